"""`offer` and `backtest`."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from builders import seeds, solve, table
from mixed_markets import mixed_case

import pricemaker as pm
from pricemaker.case.files import bundled_history
from pricemaker.case.scenarios import each_scenario
from pricemaker.past_days.day import in_periods, of_length
from pricemaker.runtime import workers

WHOLE_DAYS = [pm.load_case(folder) for folder in sorted(bundled_history().iterdir())[:6]]
DAYS = [in_periods(day, [8, 13, 19]).replace() for day in WHOLE_DAYS]


@pytest.fixture(autouse=True)
def in_one_process(monkeypatch):
    """A pool costs more than these small days do."""
    monkeypatch.setattr("pricemaker.runtime.cluster.Workers", lambda _: workers.Workers(0))


@pytest.fixture(scope="module")
def offered():
    return pm.offer(DAYS[:4])


def gain_in(day, offers):
    return pm.clear(day, offers, engine="embedded").profit - pm.clear(day, engine="embedded").profit


def test_an_exchange_would_take_the_offers(offered):
    offers = offered.offers
    assert list(offers) == ["period", "unit", "step", "quantity", "price", "zone", "date"]
    assert offers.groupby(["period", "unit"]).size().max() <= 10
    assert offers["quantity"].equals(offers["quantity"].round(1)) and offers["price"].equals(offers["price"].round(2))
    assert gain_in(DAYS[4], offers) > 0


@pytest.mark.slow
def test_the_forecast_is_what_offers_made_without_each_day_earn_in_it(offered):
    earned = [gain_in(DAYS[at], pm.offer(DAYS[:at] + DAYS[at + 1 : 4]).offers) for at in range(4)]
    assert offered.days["gain"].tolist() == pytest.approx(earned, abs=1)
    low, mean, high = (offered.summary[f"expected_gain{end}"] for end in ("_low", "", "_high"))
    assert low < mean == pytest.approx(np.average(earned, weights=[1, 2, 3, 4]), abs=1) and mean < high


@pytest.mark.parametrize(("count", "note"), [(1, "One day cannot test a method"), (2, "needs 3 days or more")])
def test_too_few_days_give_no_forecast(count, note):
    summary = pm.offer(DAYS[:count]).summary
    assert summary["expected_gain"] is summary["expected_gain_low"] is None and note in summary["notes"][0]
    assert (summary["method"] == "at cost") == (count == 1)


def test_with_no_time_the_offers_are_the_markup_rules():
    result = pm.offer(DAYS[:4], time_limit=1e-3)
    assert result.summary["method"].startswith("markup rule") and result.summary["expected_gain"] is None
    assert f"0 of {DAYS[0].periods} periods tried" in result.summary["notes"][0]
    assert gain_in(DAYS[4], result.offers) > 1000


def test_a_company_that_cannot_move_the_price_offers_at_cost():
    def flat(day):
        rivals = day.supply["unit"].str.startswith("R")
        return day.replace(
            supply=day.supply.assign(
                price=day.supply["price"].mask(rivals, 64.5), quantity=day.supply["quantity"].mask(rivals, 500)
            )
        )

    assert pm.offer(list(map(flat, DAYS[:4]))).summary["method"] == "at cost"


@pytest.mark.slow
def test_the_fleets_rules_limits_and_contracts_are_kept():
    units = DAYS[4].units.assign(min_output=None)
    units.loc[0, ["min_output", "ramp_up", "ramp_down"]] = 100, 50, 50
    units.loc[1, "energy_limit"] = 200
    own = {"units": units, "contracts": table("bus,quantity,price\nZone,400,50")}
    rules = {"max_steps": 3, "quantity_tick": 5, "offer_tick": 0.5, "offer_floor": 30, "operator_keeps_limits": True}
    offers = pm.offer(DAYS[:4], fleet=DAYS[4].replace(**own, **rules)).offers
    assert offers.groupby(["period", "unit"]).size().max() <= 3
    assert not (offers["quantity"] % 5).any() and not (offers["price"] % 0.5).any()
    assert 190 <= offers.loc[offers["unit"] == "Gas", "quantity"].sum() <= 200
    notes = pm.clear(DAYS[4].replace(**own, **rules), offers, engine="embedded").summary["notes"]
    assert all("stays off" in note for note in notes)


def test_nothing_but_the_company_is_read_from_the_fleet(offered):
    day = DAYS[4]
    other = day.replace(
        demand=day.demand.assign(quantity=1.0), supply=day.supply[day.supply["unit"].isin(["Coal", "Gas"])]
    )
    assert pm.offer(DAYS[:4], fleet=other).offers.equals(offered.offers)


def days_around(seed):
    """Four days, or none if the market is impossible or has no demand."""
    try:
        market = next(iter(each_scenario(mixed_case(seed)).values())).replace()
        drawn = each_scenario(pm.scenarios(market, count=4, outage_rate=0))
        return [pm.clear(day.replace(name=name), engine="embedded").case for name, day in drawn.items()]
    except pm.InputError:
        return []


@pytest.mark.slow
@pytest.mark.parametrize("first", seeds(1, 15))
def test_any_market_gets_offers_that_can_be_cleared(first):
    cleared = 0
    for days in filter(None, map(days_around, range(4 * first, 4 * first + 4))):
        try:
            offers = pm.offer(days[:3]).offers
        except pm.InputError as error:
            assert re.match("(quantity|offer)_tick: ", str(error))
            continue
        cleared += pm.clear(days[3], offers, engine="embedded").status == "optimal"
    assert cleared


def test_a_day_that_cannot_take_the_fleet_is_named():
    quiet = DAYS[1].replace(demand=DAYS[1].demand.assign(quantity=50.0))
    fleet = DAYS[0].replace(format=2, units=DAYS[0].units.assign(min_output=[100] + [None] * (len(DAYS[0].units) - 1)))
    with pytest.raises(pm.InputError, match="2025-03-04: with this fleet it cannot be cleared"):
        pm.offer([DAYS[0], quiet, DAYS[2]], fleet=fleet.replace(operator_keeps_limits=True))


def test_a_forced_output_that_whole_ticks_cannot_cover_is_named():
    units = DAYS[0].units.assign(min_output=[499] + [None] * (len(DAYS[0].units) - 1))
    with pytest.raises(pm.InputError, match='quantity_tick: unit "Coal" must make 499 MW in period 1, but .* only 497'):
        pm.offer(DAYS[:3], fleet=DAYS[0].replace(units=units, quantity_tick=7))


@pytest.mark.slow
def test_a_backtest_is_offer_and_then_clear(offered):
    result = pm.backtest(DAYS, window=4)
    first, summary = result.days.iloc[0], result.summary
    assert result.days["day"].tolist() == ["2025-03-07", "2025-03-08"]
    assert (
        result.offers.query("day == '2025-03-07'")
        .drop(columns="day")
        .equals(offered.offers.drop(columns=["zone", "date"]))
    )
    assert first["profit"] - first["truthful_profit"] == pytest.approx(gain_in(DAYS[4], offered.offers))
    assert first["foresight_profit"] == pytest.approx(solve(DAYS[4]).profit)
    assert first["expected_gain"] == offered.summary["expected_gain"]
    earned, at_cost, foreseen = result.days[["profit", "truthful_profit", "foresight_profit"]].sum()
    assert summary["gain_kept"] == pytest.approx((earned - at_cost) / (foreseen - at_cost))
    assert summary["days_below_cost"] == (result.days["profit"] < result.days["truthful_profit"]).sum()


def test_a_backtest_never_sees_the_day_that_it_offers_for(offered):
    scarce = DAYS[4].replace(demand=DAYS[4].demand.assign(quantity=3400.0))
    result = pm.backtest([*DAYS[:4], scarce], window=4)
    assert result.offers.drop(columns="day").equals(offered.offers.drop(columns=["zone", "date"]))
    assert result.days["foresight_profit"][0] > 5 * solve(DAYS[4]).profit


@pytest.mark.slow
def test_a_stopped_backtest_keeps_its_days_and_resumes(caplog):
    def stop_after_one(done, total):
        if done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        pm.backtest(DAYS[:5], window=3, out="out", progress=stop_after_one)
    assert json.loads(Path("out/summary.json").read_text())["status"] == "partial"
    assert len(pd.read_csv("out/days.csv")) == 1
    assert pm.backtest(DAYS[:5], window=3, out="out").summary["status"] == "complete"
    assert "1 of 2 days are already in out" in caplog.text
    caplog.clear()
    pm.backtest([*DAYS[:2], DAYS[5].replace(name=DAYS[2].name), *DAYS[3:5]], window=3, out="out")
    assert "already" not in caplog.text


@pytest.mark.slow
def test_days_of_23_and_25_hours():
    hours = {"2025-03-29": 24, "2025-03-30": 23, "2025-03-31": 24, "2025-10-26": 25, "2025-10-27": 24}
    days = [of_length(day, hours[date], "").replace(name=date) for day, date in zip(WHOLE_DAYS, hours, strict=False)]
    assert pm.backtest(days, window=3).offers.groupby("day")["period"].max().tolist() == [25, 24]
    assert pm.offer(days[:4]).offers["period"].max() == 24


@pytest.mark.slow
def test_a_backtest_on_dask_gives_the_same():
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, dashboard_address=None) as cluster:
        on_dask = pm.backtest(DAYS[:5], window=3, scheduler=cluster.scheduler_address)
    assert on_dask.days.equals(pm.backtest(DAYS[:5], window=3).days)


@pytest.mark.slow
def test_the_commands_and_their_pages(run):
    for day in DAYS[:5]:
        units, supply = (rows.replace({"Gas": "=<b>Gas"}) for rows in (day.units, day.supply))
        pm.save_case(day.replace(units=units, supply=supply), f"days/{day.name}")
    assert "Expected gain over cost" in run("offer", "days", "--report").output
    page, offers = Path("out/offer/report.html").read_text("utf-8"), pd.read_csv("out/offer/offers.csv")
    printed = sorted((float(mw), float(price)) for mw, price in re.findall(r">([\d.]+) @ ([\d.]+)<", page))
    assert printed == sorted(zip(offers["quantity"], offers["price"], strict=True))
    assert "<b>Gas" not in page and "EUR" in page and page.index("What to offer") < page.index("<svg")
    run("clear", "days/2025-03-07", "--offers", "out/offer")
    assert "run that command again with --report" in run("report", "out/offer", code=2).output
    assert (
        "of what perfect foresight gains"
        in run("backtest", "days", "--window", 3, "--out", "b.xlsx", "--report").output
    )
    assert "Promised against earned" in Path("b.html").read_text("utf-8")
    assert len(pd.read_excel("b.xlsx", "days", engine="openpyxl")) == 2
    assert "5 days leave none of the 5" in run("backtest", "days", "--window", 5, code=2).output
