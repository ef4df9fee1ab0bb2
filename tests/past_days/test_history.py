"""Past days as people keep them."""

import datetime as dt
import shutil
from pathlib import Path

import pandas as pd
import pytest
from builders import edit, table

import pricemaker as pm
from pricemaker.case import views
from pricemaker.case.files import bundled_history, load_fleet
from pricemaker.past_days.day import in_periods, of_length
from pricemaker.past_days.fleet import fleet_of
from pricemaker.past_days.reading import History, read_history
from pricemaker.past_days.side_tables import without_own_offers

FOLDERS = sorted(bundled_history().iterdir())[:3]
DAYS = [pm.load_case(folder) for folder in FOLDERS]
FLEET = fleet_of(DAYS[0])


def published(days=DAYS, with_own=False):
    """The days' steps as an exchange lists them."""
    parts = []
    for day in days:
        supply = views.supply_blocks(day)
        for side, blocks in (("supply", supply[with_own | ~supply["own"]]), ("demand", views.demand_blocks(day))):
            parts.append(blocks.assign(date=day.name, side=side, zone=blocks["bus"]))
    return pd.concat(parts, ignore_index=True)[["date", "period", "zone", "side", "price", "quantity"]]


def starts(curves):
    return pd.to_datetime(curves["date"]) + pd.to_timedelta(curves["period"] - 1, unit="h")


def timed(curves, times):
    return curves.drop(columns=["date", "period"]).assign(time=times)


def outcomes(days):
    """Prices and profit at cost show whether all steps are there, each in its period."""
    cleared = [pm.clear(day, engine="embedded") for day in days]
    return [(round(result.profit, 3), result.prices["price"].tolist()) for result in cleared]


@pytest.fixture(scope="module")
def expected():
    return outcomes(DAYS)


def read(*sources, fleet=FLEET, own=None):
    days, warnings = read_history(sources, fleet)
    days, more = (days, []) if own is None else without_own_offers(days, own, fleet or days[-1].case)
    return History(days, warnings + more)


LAYOUTS = {
    "date and period": lambda c: c,
    "other words": lambda c: c.replace({"supply": "Sell", "demand": "BUY"}).set_axis(
        ["Day", "Hour", "Area", "Type", "Price (EUR/MWh)", "MW"], axis=1
    ),
    "times": lambda c: timed(c, starts(c)),
    "times in a column of dates": lambda c: timed(c, starts(c)).rename(columns={"time": "date"}),
    "date and clock": lambda c: c.assign(time=starts(c).dt.strftime("%H:%M")).drop(columns="period"),
    "hours by their end": lambda c: timed(c, starts(c) + pd.Timedelta(hours=1)),
    "UTC": lambda c: timed(c, (starts(c) - pd.Timedelta(hours=1)).dt.strftime("%Y-%m-%dT%H:%MZ")),
    "day first": lambda c: c.assign(date=starts(c).dt.strftime("%d/%m/%Y")),
    "month first": lambda c: c.assign(date=starts(c).dt.strftime("%m/%d/%Y")),
    "dates as numbers": lambda c: c.assign(date=starts(c).dt.strftime("%Y%m%d")),
    "no zone": lambda c: c.drop(columns="zone"),
    "MWh in hours": lambda c: c.rename(columns={"quantity": "Volume (MWh)"}),
    "shuffled": lambda c: c.sample(frac=1, random_state=0),
}


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_table_of_curves_reads_as_the_days(layout, expected):
    LAYOUTS[layout](published()).to_csv("curves.csv", index=False, sep=";", decimal=",")
    days = read("curves.csv").days
    assert [day.name for day in days] == [day.name for day in DAYS]
    assert outcomes([days[1].case]) == expected[1:2]


@pytest.mark.slow
def test_a_workbook_of_curves_and_a_case_of_several_days(expected):
    published().to_excel("curves.xlsx", index=False)
    assert outcomes([day.case for day in read("curves.xlsx").days]) == expected
    tables = {
        name: pd.concat([view(day).assign(period=view(day)["period"] + 24 * n) for n, day in enumerate(DAYS)])[columns]
        for name, view, columns in (
            ("supply", views.supply_blocks, DAYS[0].supply.columns),
            ("demand", views.demand_blocks, DAYS[0].demand.columns),
        )
    }
    tables["units"] = pd.concat([day.units for day in DAYS]).drop_duplicates()
    whole = DAYS[0].replace(**tables, periods=72, times=pd.date_range("2025-03-03", periods=72, freq="h"))
    days = read(whole, fleet=None).days
    assert [day.date for day in days] == [dt.date(2025, 3, number) for number in (3, 4, 5)]
    assert outcomes([day.case for day in days]) == expected


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["date and period", "times"])
def test_own_offers_are_taken_out(layout, expected):
    everyone = published(with_own=True)
    own = published([day.replace(supply=FLEET.supply) for day in DAYS], with_own=True).query("side == 'supply'")
    curves, own = LAYOUTS[layout](everyone), LAYOUTS[layout](own).drop(columns="side")
    assert outcomes([read(curves).days[0].case]) != expected[:1]
    assert outcomes([day.case for day in read(curves, own=own).days]) == expected
    with pytest.raises(pm.InputError, match=r"row 2: 301 MW at 35 cannot be taken out .* has 300 MW left"):
        read(curves, own=own.assign(quantity=own["quantity"] + 1))


@pytest.mark.parametrize(
    ("hours", "sources"), [(23, [1, 2, *range(4, 25)]), (25, [1, 2, 3, *range(3, 25)])], ids=["spring", "autumn"]
)
def test_a_change_of_clocks_keeps_the_evening_in_its_place(hours, sources):
    changed = of_length(DAYS[0], hours, "day")
    assert changed.demand.equals(in_periods(DAYS[0], sources).demand)
    back, usual = (views.demand_blocks(day)["quantity"].tolist() for day in (of_length(changed, 24, "day"), DAYS[0]))
    assert back[3:] == usual[3:]
    summer = pd.date_range("2025-03-30" if hours == 23 else "2025-10-26", periods=hours, freq="h", tz="Europe/Rome")
    curves = published([changed])
    with_offsets = timed(curves, summer[curves["period"] - 1].strftime("%Y-%m-%d %H:%M%z"))
    assert outcomes([day.case for day in read(with_offsets).days]) == outcomes([changed])


def test_an_unmarked_repeated_hour_is_named():
    curves = published([of_length(DAYS[0], 25, "day")])
    curves["period"] -= curves["period"] > 3
    with pytest.raises(pm.InputError, match="02:00 has twice the MW of the hours beside it"):
        read(timed(curves, starts(curves)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: c.replace({"demand": "both"}), r'row \d+, side: "both" is no side'),
        (lambda c: c.drop(columns="date"), "the row has no date"),
        (lambda c: c.query("period != 7 or side == 'supply'"), "2025-03-03: period 7 has no demand"),
        (lambda c: c.query("period < 20"), "curves: 2025-03-03 lacks period 20, period 21, period 22 and 2 more"),
        (lambda c: c.assign(zone="Other"), 'unit "Coal" is at bus "Zone", which no day has'),
        (lambda c: timed(c, starts(c)).query("time.dt.hour != 12"), "2025-03-03 lacks 12:00"),
        (lambda c: c.iloc[:0], "the table has no rows"),
    ],
)
def test_faults_in_a_table_are_named(change, message):
    with pytest.raises(pm.InputError, match=message):
        read(change(published()))


def elsewhere(day):
    return day.replace(units=day.units.assign(bus="B"), demand=day.demand.assign(bus="B"))


@pytest.mark.parametrize(
    ("sources", "message"),
    [
        (FOLDERS[::-1], "2025-03-04: it is given after 2025-03-05, so the days are out of order"),
        ([*FOLDERS, FOLDERS[2]], "2025-03-05: this day is given twice"),
        (["three-bus", "three-bus"], "three-bus: this day is given twice"),
        ([DAYS[0], DAYS[1].replace(period_hours=0.5)], "2025-03-04: its periods last 30 minutes"),
        ([DAYS[0], "three-bus"], "three-bus: it has 3 periods, where 24 are needed"),
        ([DAYS[0], elsewhere(DAYS[1])], '2025-03-04: its zones, such as "B", are not those of 2025-03-03'),
        ([pm.scenarios(DAYS[0], count=2)], "it has scenarios"),
        ([published()], "does not say what the company owns"),
        (["nowhere"], "nowhere: there is no such folder"),
        ([], "give at least one"),
    ],
)
def test_faults_in_a_run_of_days_are_named(sources, message):
    with pytest.raises(pm.InputError, match=message):
        read(*sources, fleet=None)


def test_doubts_get_a_warning():
    wider = DAYS[2].replace(interconnectors=table("interconnector,from_bus,to_bus,capacity\nX,Zone,Abroad,10"))
    said = " ".join(read(DAYS[0], wider, DAYS[0].replace(name="2025-03-06")).warnings)
    assert "Days are missing between 2025-03-03 and 2025-03-05" in said
    assert "2025-03-06 repeats 2025-03-03" in said and '2025-03-03 lacks "Abroad"' in said


def test_a_fault_within_a_day_names_the_day():
    shutil.copytree(FOLDERS[0], "days/day 2")
    shutil.copytree(FOLDERS[1], "days/day 10")
    assert [day.name for day in read("days").days] == ["day 2", "day 10"]
    edit(Path("days/day 10/supply.csv"), "300", "-300")
    with pytest.raises(pm.InputError, match="day 10: supply.csv, row 2, quantity"):
        read("days")


def test_a_fleet_needs_no_rivals_demand_or_lines():
    Path("fleet").mkdir()
    for name, text in {
        "case.toml": 'format = 2\nstrategic_owner = "Acme"\nperiods = 24',
        "units.csv": "unit,bus,owner,min_output\nA,North,Acme,5\nB,South,Acme,",
        "supply.csv": "unit,block,quantity,price\nA,1,10,5\nB,1,10,5",
        "contracts.csv": "bus,quantity,price\nCity,5,40",
    }.items():
        Path("fleet", name).write_text(text)
    assert load_fleet("fleet").contracts["bus"].tolist() == ["City"]
    with pytest.raises(pm.InputError, match="demand.csv: the table is missing"):
        pm.load_case("fleet")


def test_the_bundled_history_has_a_fleet_and_a_fleets_demand_is_named():
    assert fleet_of(load_fleet("history")).units.equals(FLEET.units)
    assert "only the company's own is read" in load_fleet(FOLDERS[0]).warnings[0]
