"""Tables of curves whose rows must not simply be added up, or whose days are not whole."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from builders import FAULTS

import pricemaker as pm
from pricemaker.case import views
from pricemaker.case.files import load_fleet
from pricemaker.past_days.reading import History, read_history
from pricemaker.past_days.side_tables import without_own_offers

HISTORY = FAULTS / "history"
HOURLY, QUARTERLY = (load_fleet(HISTORY / name / "fleet") for name in ("stray-hour", "hours-then-quarters"))


def curves_at(times, seed=0):
    """Steps of any size, and other ones in each period."""
    draw, rows = np.random.default_rng(seed), []
    for time in times:
        for side, count in (("sell", 9), ("buy", 5)):
            prices, sizes = draw.choice(300, count, replace=False), draw.integers(20, 90, count)
            rows += [(time, "Z", side, price, float(mw)) for price, mw in zip(prices, sizes, strict=True)]
    return pd.DataFrame(rows, columns=["time", "zone", "side", "price", "MW"])


def hours(first, days, zone=None, freq="h"):
    start = pd.Timestamp(first, tz=zone)
    return pd.date_range(start, start + pd.DateOffset(days=days), freq=freq, inclusive="left")


def numbered(curves):
    """Through each day."""
    dates = curves["time"].dt.strftime("%Y-%m-%d")
    periods = curves["time"].groupby(dates).rank(method="dense").astype(int)
    return curves.drop(columns="time").assign(date=dates, period=periods)


def as_totals(curves):
    ordered = curves.assign(merit=curves["price"].where(curves["side"] == "sell", -curves["price"])).sort_values(
        "merit"
    )
    return curves.assign(MW=ordered.groupby(["time", "side"])["MW"].cumsum())


def steps(*sources, fleet=HOURLY, own=None, **options):
    history = read_history(sources, fleet, **options)
    if own is not None:
        history = History(*without_own_offers(history.days, own, fleet))
    columns = ["period", "price", "quantity"]
    sides = ((views.supply_blocks(day.case).query("quantity > 0"), day.case.demand) for day in history.days)
    return [[sorted(side[columns].to_numpy(float).tolist()) for side in both] for both in sides]


def said(*sources, fleet=HOURLY):
    return " ".join(read_history(sources, fleet).warnings)


CURVES = curves_at(hours("2025-06-16", 3))
SECOND_DAY = CURVES[CURVES["time"].dt.day == 17]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "gain"),
    [
        ("running-totals/curves.csv", 2798.01),
        ("running-totals/exchange-headers.csv", 2780.01),  # EPEX takes 39.9, and not 39.99
        ("running-totals/header-says-cumulative.csv", 2798.01),
        ("matched-rows/curves.csv", 2798.01),
        ("mwh-in-quarters/curves.csv", 699.50),
        ("repeated-hour/curves.csv", 16088.55),
        pytest.param("utc-over-clock-change/curves.csv", 16088.55, marks=pytest.mark.slow),
        pytest.param("hours-then-quarters/curves.csv", 16088.55, marks=pytest.mark.slow),
        pytest.param("stray-hour/curves.csv", 97877.69, marks=pytest.mark.slow),
    ],
)
def test_the_gain_is_that_of_the_clean_table(file, gain):
    path = HISTORY / file
    offered = pm.offer(path, own_offers="none", fleet=path.parent / "fleet", jobs=1)
    assert offered.summary["expected_gain"] == pytest.approx(gain, abs=0.005)


@pytest.mark.parametrize(
    ("folder", "message"),
    [
        ("hour-and-quarter", 'column "quarter" is not understood'),
        ("two-auctions", 'column "sequence" is not understood'),
        ("last-hour-missing", "curves.csv: 2025-04-02 lacks 23:00"),
    ],
)
def test_what_cannot_be_read_is_named(folder, message):
    with pytest.raises(pm.InputError, match=message):
        pm.offer(HISTORY / folder / "curves.csv", own_offers="none", fleet=HISTORY / folder / "fleet")


def test_a_day_that_is_there_twice_counts_once():
    folder = HISTORY / "day-twice"
    assert (
        pm.backtest(folder / "curves.csv", own_offers="none", fleet=folder / "fleet", window=1).summary[
            "foresight_profit"
        ]
        == 108_000
    )


SAME_MARKET = {
    "running totals": (as_totals, "read as running totals"),
    "totals, shuffled": (lambda c: as_totals(c).sample(frac=1, random_state=0), "read as running totals"),
    "totals by name": (lambda c: as_totals(c).rename(columns={"MW": "Cumulative volume"}), "read as running totals"),
    "totals beside the steps": (lambda c: c.assign(cumulative_mw=as_totals(c)["MW"]), '"cumulative_mw" is unknown'),
    "a day twice": (lambda c: pd.concat([c, SECOND_DAY]), "2025-06-17, 00:00, and of 23 more"),
    "all thrice, shuffled": (lambda c: pd.concat([c] * 3).sample(frac=1, random_state=0), "copies are left out"),
    "downloads that overlap": (lambda c: pd.concat([c[:280], c[140:]]), "2025-06-16, 10:00, and of 9 more"),
    "a stray hour before": (lambda c: pd.concat([curves_at(hours("2025-06-15", 1)[-1:]), c]), "2025-06-15 has only 1"),
    "stray hours after": (lambda c: pd.concat([c, curves_at(hours("2025-06-19", 1)[:3])]), "2025-06-19 has only 3"),
    "matched rows": (
        lambda c: pd.concat([c.assign(status="Offered"), c[::3].assign(status="Matched")]),
        "matched rows repeat",
    ),
    "two bidders at each price": (
        lambda c: pd.concat([c.assign(MW=c["MW"] / 2, unit=name) for name in "AB"]),
        '"unit" is unknown',
    ),
    "a column that numbers the rows": (
        lambda c: pd.concat([c.assign(MW=1.0), c.assign(MW=c["MW"] - 1)]).assign(ref=range(2 * len(c))),
        '"ref" is unknown',
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SAME_MARKET)
def test_the_market_keeps_its_size(name):
    change, note = SAME_MARKET[name]
    assert steps(change(CURVES)) == steps(CURVES)
    assert note in said(change(CURVES)) and not said(CURVES)


REFUSED = {
    "auctions with other prices": (
        lambda c: pd.concat([c.assign(run="a"), c.assign(run="b", price=c["price"] + 0.5)]),
        'column "run" is not understood',
    ),
    "another auction of supply": (
        lambda c: pd.concat([c.assign(auction_id=1), c[c["side"] == "sell"].assign(auction_id=2)]),
        'column "auction_id" is not understood',
    ),
    "a revised day": (
        lambda c: pd.concat([c, SECOND_DAY.assign(MW=SECOND_DAY["MW"] + 30)]).sort_values("time"),
        "2025-06-17, 00:00 has twice the rows",
    ),
    "a day again, with other prices": (
        lambda c: pd.concat([c, SECOND_DAY.assign(price=SECOND_DAY["price"] + 0.5, MW=SECOND_DAY["MW"] + 30)]),
        "2025-06-17, 00:00 has twice the rows",
    ),
    "one side twice": (lambda c: pd.concat([c, SECOND_DAY.query("side == 'sell'")]), "2025-06-17, .* twice the rows"),
    "only matched rows": (lambda c: c.assign(matched="C"), "all rows are matched ones"),
    "totals on one side": (
        lambda c: c.assign(MW=as_totals(c)["MW"].where(c["side"] == "sell", c["MW"])),
        "the supply of 2025-06-16 looks like running totals",
    ),
    "totals that fall": (lambda c: c.rename(columns={"MW": "MW (cumulative)"}), r"row \d+, quantity: a running total"),
    "kW": (lambda c: c.rename(columns={"MW": "Volume (kW)"}), 'in "kw"'),
    "no first hour": (lambda c: c[14:], "2025-06-16 lacks 00:00"),
    "no 02:00 in June": (lambda c: c[c["time"] != "2025-06-17 02:00"], "2025-06-17 lacks 02:00"),
    "23 periods in June": (lambda c: numbered(c[c["time"] != "2025-06-17 02:00"]), "2025-06-17 lacks period 24"),
    "25 periods in June": (
        lambda c: pd.concat([numbered(c), numbered(c)[-14:].assign(period=25)]),
        "2025-06-18 has 25 periods, but no clocks go back",
    ),
    "no 23:00 in March": (lambda c: curves_at(hours("2025-03-29", 2)[:-1]), "2025-03-30 lacks 23:00"),
    "a short day in October": (lambda c: curves_at(hours("2025-10-26", 1).delete(2)), "2025-10-26 lacks 02:00"),
    "quarters": (lambda c: curves_at(hours("2025-06-16", 1, freq="15min")), "2025-06-16 has periods of 15 minutes"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_faults_are_laid_at_the_curves(name):
    change, message = REFUSED[name]
    with pytest.raises(pm.InputError, match=message) as refusal:
        steps(change(CURVES))
    assert "fleet" not in str(refusal.value)


@pytest.mark.slow
def test_where_totals_are_in_doubt_an_option_decides():
    short = CURVES.groupby(["time", "side"]).head(3)
    with pytest.raises(pm.InputError, match="--running-totals or --no-running-totals"):
        steps(as_totals(short))
    assert steps(as_totals(short), running_totals=True) == steps(short)
    assert steps(as_totals(short), running_totals=False) != steps(short)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("zone", "first", "lengths"),
    [
        ("Europe/Madrid", "2025-03-29", [24, 23, 24]),
        ("Europe/London", "2025-10-25", [24, 25, 24]),
        ("Europe/Helsinki", "2025-10-24", [24, 24, 25]),
        ("America/Chicago", "2025-03-09", [23, 24, 24]),
        ("Asia/Tokyo", "2025-03-29", [24, 24, 24]),
    ],
)
def test_a_change_of_clocks_reads_alike_in_every_form(zone, first, lengths):
    local = curves_at(hours(first, 3, zone))
    utc = local.assign(time=local["time"].dt.tz_convert("UTC"))
    unmarked = utc.assign(time=utc["time"].dt.tz_localize(None)).rename(columns={"time": "Time (UTC)"})
    days = read_history([local], HOURLY).days
    assert [day.case.periods for day in days] == lengths and days[0].date == dt.date.fromisoformat(first)
    assert steps(utc) == steps(unmarked) == steps(numbered(local)) == steps(local)
    assert steps(pd.concat([utc, curves_at([utc["time"].max() + pd.Timedelta(hours=1)])])) == steps(local)


@pytest.mark.parametrize("form", [lambda c: c, numbered], ids=["times", "numbers"])
def test_an_hour_stands_for_its_quarters_in_mwh_and_with_own_offers(form):
    early, late = curves_at(hours("2025-09-30", 1)), curves_at(hours("2025-10-01", 1, freq="15min"))
    parts = [early.assign(time=early["time"] + pd.Timedelta(minutes=minutes)) for minutes in (0, 15, 30, 45)]
    expected = steps(pd.concat([*parts, late]), fleet=QUARTERLY)
    own = pd.concat([early.assign(MW=8.0), late.assign(MW=2.0)]).query("side == 'sell'").assign(price=777)
    energy = pd.concat([early, late.assign(MW=late["MW"] / 4), own]).sort_values("time").reset_index(drop=True)
    energy, own = (form(table.reset_index(drop=True)).rename(columns={"MW": "MWh"}) for table in (energy, own))
    assert steps(energy, fleet=QUARTERLY, own=own) == expected


def test_a_quarter_of_a_day_does_not_pass_for_hours():
    cut = curves_at(hours("2025-10-01", 3, freq="15min").delete(range(120, 192)))
    with pytest.raises(pm.InputError, match="2025-10-02 lacks period 25"):
        steps(numbered(cut), fleet=QUARTERLY)


def test_cases_keep_to_the_same_clocks():
    day = read_history([curves_at(hours("2025-03-30", 1, "Europe/Rome"))], HOURLY).days[0].case
    assert read_history([day.replace(times=[])], None).days[0].case.periods == 23
    with pytest.raises(pm.InputError, match="2025-04-02: it has 23 hours, but no clocks change"):
        read_history([day.replace(times=[], name="2025-04-02")], None)
    with pytest.raises(pm.InputError, match="its times show no change of clocks"):
        read_history([day.replace(times=hours("2025-03-30", 1)[:-1])], None)
