"""Bid tables as they come: times, gaps, spellings, currencies and spreadsheets."""

import datetime as dt
import unicodedata
import zipfile

import openpyxl
import pandas as pd
import pytest
from builders import FAULTS, ROOT, case, edit, solve, table

import pricemaker as pm

UNITS, SUPPLY = "unit,bus,owner\nA,1,us", "unit,block,quantity,price\nA,1,80,10"


def timed(times, header="period", periods=None, **settings):
    """The demand in the nth of these times is n MW."""
    demand = pd.DataFrame({"consumer": "D", "bus": 1, header: times, "block": 1, "price": 90})
    demand["quantity"] = range(1, len(times) + 1)
    return pm.Case(table(UNITS), table(SUPPLY), demand, strategic_owner="us", periods=periods or len(times), **settings)


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(path.name for path in FAULTS.glob("tables/demand-*")))
def test_three_bus_in_other_layouts(name):
    loaded = pm.load_case(FAULTS / "tables" / name)
    assert (solve(loaded).profit, loaded.warnings) == (9400, [])


@pytest.mark.parametrize(("name", "spellings"), [("bus-typo", ("North", "NORTH")), ("owner-case", ("Acme", "ACME"))])
def test_names_that_look_alike_are_both_shown(name, spellings):
    with pytest.raises(pm.InputError) as refusal:
        pm.solve(FAULTS / "tables" / name)
    assert all(f'"{spelling}"' in str(refusal.value) for spelling in spellings)


def test_two_unicode_spellings_are_one_name():
    composed, apart = "Carvão", unicodedata.normalize("NFD", "Carvão")
    demand = "consumer,bus,block,quantity,price\nD,1,1,50,90"
    market = case(UNITS.replace("A,", f"{composed},"), SUPPLY.replace("A,", f"{apart},"), demand)
    assert (market.supply["unit"][0], market.warnings) == (composed, [])


@pytest.mark.parametrize(
    ("times", "first"),
    [
        (["2025-06-21T23:00:00+02:00", "2025-06-21T22:00Z"], "2025-06-21 23:00+02:00"),
        (["21/06/2025 23:00", "21/06/2025 24:00"], "2025-06-21 23:00"),
        (["6/21/2025 11:00 PM", "6/22/2025 12:00 AM"], "2025-06-21 23:00"),
        (["06/01/2025 23:00", "06/02/2025 00:00"], "2025-06-01 23:00"),
        (["01.06.2025 23:00 - 02.06.2025 00:00", "02.06.2025 00:00 - 02.06.2025 01:00"], "2025-06-01 23:00"),
        (["21-Jun-25 23:00", "22-Jun-25 00:00"], "2025-06-21 23:00"),
        ([45829.958333, 45830], "2025-06-21 23:00"),
        ([dt.datetime(2025, 6, 21, 22, 59, 59, 999_000), dt.datetime(2025, 6, 22)], "2025-06-21 23:00"),
        (["23:00-24:00", "24:00"], "23:00"),
    ],
)
def test_times_as_people_write_them(times, first):
    market = timed(times, "Time")
    assert (market.demand["period"].tolist(), market.times[0], market.warnings) == ([1, 2], first, [])


@pytest.mark.parametrize("with_offsets", [True, False])
@pytest.mark.parametrize(("day", "hours"), [("2025-03-30", 23), ("2025-10-26", 25)])
@pytest.mark.parametrize("per_hour", [1, 4])
def test_days_on_which_the_clocks_change(day, hours, per_hour, with_offsets):
    times = pd.date_range(day, periods=hours * per_hour, freq=f"{60 // per_hour}min", tz="Europe/Madrid")
    market = timed(times if with_offsets else times.strftime("%d/%m/%Y %H:%M"), period_hours=1 / per_hour)
    assert market.demand["period"].tolist() == market.demand["quantity"].tolist()
    assert [time[11:16] for time in market.times] == times.strftime("%H:%M").tolist()
    assert pm.load_case(pm.save_case(market, "copy")).times == market.times


@pytest.mark.parametrize(
    ("times", "settings", "message"),
    [
        (["00:00", "00:15", "00:30"], {}, "15 minutes apart, but period_hours is 1. Set period_hours = 0.25"),
        (["H1Q1", "H1Q2"], {}, "periods of 15 minutes, but period_hours is 1"),
        ([1, 2], {"header": "hour", "periods": 8, "period_hours": 0.25}, "periods of 60 minutes"),
        ([0, 1, 2], {"header": "hour"}, "add 1 to a column that counts from 0"),
        (["10:00", "11:00"], {"periods": 3}, "makes 2 periods, and the case has 3"),
        (["2025-06-21 10:00", "2025-06-21 11:00Z"], {}, "some times have an offset"),
        (["13/01/2025 10:00", "01/13/2025 11:00"], {}, "some dates have the day first and some the month"),
        ([f"{hour % 24}:00" for hour in range(1, 25)], {}, "start at 01:00 and pass midnight"),
        (["noon", "one", "two"], {}, "2 more rows of this column"),
    ],
)
def test_a_doubtful_column_of_times_is_named_once(times, settings, message):
    with pytest.raises(pm.InputError) as caught:
        timed(times, **settings)
    assert [message in problem for problem in caught.value.problems] == [True]


def test_a_date_that_reads_both_ways_is_said():
    assert "2025-02-01 or 2025-01-02" in timed(["01/02/2025 10:00", "01/02/2025 11:00"]).warnings[0]


def test_quarters_of_hours_and_columns_for_each_period():
    assert timed(["H1Q4", "H2Q1"], periods=5, period_hours=0.25).demand["period"].tolist() == [4, 5]
    wide = "consumer,bus,block,quantity H1,price H1,quantity H2,price H2\nD,1,1,5,90,6,80\nE,1,1,,,7,70"
    demand = case(UNITS, SUPPLY, wide, periods=2).demand
    assert demand[["period", "quantity", "price"]].values.tolist() == [[1, 5, 90], [2, 6, 80], [2, 7, 70]]
    with pytest.raises(pm.InputError, match="could hold quantity or price"):
        case(UNITS, SUPPLY, "consumer,bus,block,1,2\nD,1,1,5,6", periods=2)


@pytest.mark.parametrize("out", ["result", "result.xlsx"])
def test_results_charts_and_offers_carry_the_times(out):
    result = pm.load_result(solve(FAULTS / "tables" / "demand-iso").save(out))
    assert result.periods["time"].tolist() == result.case.times == [f"2025-06-21 0{h}:00" for h in (1, 2, 3)]
    assert pm.chart(result, "output").axes[0].get_xticklabels()[1].get_text() == "02:00"
    offers = table("time,unit,step,quantity,price\n21/06/2025 02:00,Coal,1,20,0")
    assert pm.clear(result.case, offers, engine="embedded").periods["strategic_mw"].tolist() == [0, 20, 0]


def test_currencies(folder):
    edit(folder / "supply.csv", "60,10", '60,"10,00 €"')
    edit(folder / "supply.csv", "60,20", "60,-EUR 20/MWh")
    assert pm.load_case(folder).supply["price"].tolist()[:2] == [10, -20]
    edit(folder / "demand.csv", "price", "Price (£/MWh)")
    with pytest.raises(pm.InputError, match="demand.csv, row 1, price: this price is in GBP, and supply.csv, row 2"):
        pm.load_case(folder)


def test_two_currencies_in_the_formats_of_cells():
    book = openpyxl.load_workbook(pm.save_case(pm.load_case("three-bus"), "a.xlsx"))
    book["supply"]["D2"].number_format, book["supply"]["D3"].number_format = "0.00\\ [$€-407]", '"$"0.00'
    book.save("a.xlsx")
    with pytest.raises(pm.InputError, match=r"row 3, price: this price is in \$, .* is in EUR"):
        pm.load_case("a.xlsx")


def test_merged_cells_hold_for_their_whole_range():
    assert pm.load_case(FAULTS / "tables" / "merged-cells.xlsx").lines["capacity"].tolist() == [40] * 3


@pytest.mark.parametrize("suffix", ["xls", "ods"])
def test_other_workbooks_with_dates_and_merged_cells(suffix):
    loaded = pm.load_case(ROOT / "tests" / "workbooks" / f"three-bus.{suffix}")
    assert (solve(loaded).profit, loaded.times[0], loaded.warnings) == (9400, "2025-06-21 01:00", [])


@pytest.mark.parametrize(
    ("name", "profit"), [("hour-ending-shift", 1000), ("ods-padded/case.ods", 1632), ("hourly-range-in-quarters", 3200)]
)
def test_ends_ranges_and_displayed_values(name, profit):
    assert pm.clear(FAULTS / "tables" / name, engine="embedded").profit == pytest.approx(profit)


@pytest.mark.parametrize(
    ("name", "prices"), [("repeated-hour-flag", [10, 10, 30, 10]), ("hour-3a-3b", [10, 10, 10, 30, 10])]
)
def test_the_repeated_hour_of_autumn(name, prices):
    result = pm.clear(FAULTS / "tables" / name, engine="embedded")
    assert (result.prices["price"].tolist(), result.case.warnings) == (prices, [])


def by_period(columns, periods, **settings):
    """The nth row has n MW. Returns the MW of each period, and the time of the first."""
    demand = pd.DataFrame(columns | {"consumer": "D", "bus": 1, "block": 1, "price": 90})
    demand["quantity"] = range(1, len(demand) + 1)
    market = pm.Case(table(UNITS), table(SUPPLY), demand, strategic_owner="us", periods=periods, **settings)
    return market.demand.sort_values("period")["quantity"].tolist(), "".join(market.times[:1])


HALVES = {"period_hours": 0.5}


@pytest.mark.parametrize(
    ("columns", "settings", "quantities", "first"),
    [
        ({"HE": ["23:00", "24:00"]}, {}, [1, 2], "22:00"),
        ({"HE": ["23:00", "00:00"]}, {}, [1, 2], "22:00"),
        ({"date": ["2025-06-21"] * 2, "Hour Ending": ["23:00", "00:00"]}, {}, [1, 2], "2025-06-21 22:00"),
        ({"Interval End": ["2025-06-21 00:00", "2025-06-21 00:30"]}, HALVES, [1, 2], "2025-06-20 23:30"),
        ({"Hour Ending": ["01:00", "02:00"]}, HALVES, [1, 1, 2, 2], "00:00"),
        ({"time": ["08:00 - 11:00", "11:00 - 11:59"]}, {}, [1, 1, 1, 2], "08:00"),
        ({"time": ["22:00-23:00", "23:00-00:00"]}, HALVES, [1, 1, 2, 2], "22:00"),
        ({"start": [dt.time(8), dt.time(10)], "end": [dt.time(10), dt.time(11)]}, {}, [1, 1, 2], "08:00"),
        ({"date": ["2025-06-21", "2025-06-22"]}, {"period_hours": 12}, [1, 1, 2, 2], "2025-06-21 00:00"),
        ({"time": ["01:00 - 02:00", "02:00 - 02:00", "02:00 - 03:00"]}, {}, [1, 2, 3], "01:00"),
        ({"time": ["1:00", "2B:00", "2A:00", "3:00"]}, {}, [1, 3, 2, 4], "01:00"),
        ({"hour": ["01", "02X", "02", "03"]}, {}, [1, 3, 2, 4], ""),
        ({"hour": [1, 2, 2, 3], "DST": [1, 0, 1, 0]}, {}, [1, 3, 2, 4], ""),
        ({"Hour Ending": ["01:00", "02:00", "02:00", "03:00"], "DSTFlag": list("NYNN")}, {}, [1, 3, 2, 4], "00:00"),
    ],
)
def test_each_row_lands_in_its_periods(columns, settings, quantities, first):
    assert by_period(columns, len(quantities), **settings) == (quantities, first)


def test_the_range_in_which_the_clocks_go_forward_is_one_period():
    starts = [0, 1, *range(3, 24)]
    ranges = [f"{start:02}:00 - {end:02}:00" for start, end in zip(starts, [*starts[1:], 0], strict=True)]
    assert by_period({"time": ranges}, 23)[0] == list(range(1, 24))


def test_doubts_about_ranges_and_the_repeated_hour_are_named():
    with pytest.raises(pm.InputError, match="row 2, time: the row lasts 0.25 hours, which is not a whole number"):
        by_period({"time": ["10:00 - 10:15", "11:00 - 11:15"]}, 2)
    autumn = table(
        "consumer,bus,hour,block,quantity,price" + "".join(f"\nD,1,{h},1,9,90" for h in ["1", "2A", "2B", "3"])
    )
    with pytest.raises(pm.InputError, match="3 here may be period 3 or 4"):
        contracts = table("hour,bus,quantity,price\n3,1,5,20")
        pm.Case(table(UNITS), table(SUPPLY), autumn, contracts=contracts, strategic_owner="us", periods=4)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("uncalculated-formula/case.xlsx", r"no stored value \(cell D3\)"),
        ("empty-workbook/x.xlsx", "the file is empty"),
    ],
)
def test_a_workbook_without_values_says_so(name, message):
    with pytest.raises(pm.InputError, match=message):
        pm.load_case(FAULTS / "tables" / name)


def test_offers_end_with_the_time_and_are_read_back(caplog):
    result = solve(FAULTS / "tables" / "offers-lack-time", out="result")
    assert pd.read_csv("result/offers.csv").iloc[0].to_dict().popitem() == ("time", "2025-03-04 23:30")
    assert pm.clear(result.case, "result", engine="embedded").profit >= result.guaranteed_profit
    assert "unknown" not in caplog.text


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("name", ["São João", "Köln-Süd", "Réseau Côte", "ÆØÅÄÖÜ", "Peña €"])
def test_a_name_keeps_its_accents(folder, name, encoding):
    demand = folder / "demand.csv"
    demand.write_bytes(demand.read_text().replace("Town", name).encode(encoding))
    assert name in set(pm.load_case(folder).demand["consumer"])


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ('<table:table-cell table:formula="of:=1+1"/>', r'the formula "of:=1\+1" has no stored value'),
        (
            '<table:table-cell table:number-columns-repeated="90000" office:value-type="float" office:value="1"/>',
            "limit",
        ),
    ],
)
def test_an_ods_cell_that_cannot_be_read(cell, message):
    with zipfile.ZipFile(ROOT / "tests" / "workbooks" / "three-bus.ods") as old, zipfile.ZipFile("a.ods", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"</table:table-row>", cell.encode() + b"</table:table-row>", 1))
    with pytest.raises(pm.InputError, match=message):
        pm.load_case("a.ods")
