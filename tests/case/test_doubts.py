"""A case is solved as it was meant, or refused with the remedy."""

import json
import shutil
from pathlib import Path

import openpyxl
import pytest
from builders import FAULTS, case, edit, solve, table

import pricemaker as pm

CASES = FAULTS / "cases"


@pytest.mark.parametrize(("name", "profit"), [("columns-of-a-later-format", 6600), ("dearer-first-block", 0)])
def test_what_is_known_is_read(name, profit):
    result = solve(CASES / name)
    assert (result.status, result.profit) == ("optimal", profit)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("owner-case", 'units.csv, row 3, owner: "ACME" and "Acme"'),
        ("total-row", 'demand.csv, row 4, consumer: "Total" looks like a row of sums'),
        ("per-unit", "lines.csv, row 4, susceptance: 10 MW per radian.*state angle_limit"),
        ("stores-csv", 'stores.csv: this file is not read. Did you mean "storage.csv"'),
        ("no-templates", "corridor_limit.*--templates none"),
        ("outage-from-the-start", "row 2, initial_output: .*its availability is 0 MW"),
    ],
)
def test_what_is_in_doubt_is_refused(name, message, run):
    for command in (pm.solve, pm.clear, pm.render):
        with pytest.raises(pm.InputError, match=message):
            command(CASES / name)
    run("solve", CASES / name, code=2)


def test_a_case_in_doubt_opens_and_its_remedy_lasts():
    mended = pm.load_case(CASES / "per-unit").replace(angle_limit=3.141592653589793)
    assert solve(pm.save_case(mended, "mended")).profit == pytest.approx(4029, abs=1)
    assert solve(CASES / "no-templates", templates="none").profit == 9400
    assert pm.sweep(CASES / "no-templates", templates="none", engine="embedded")["profit"].tolist() == [9400]


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("units.csv", "Gas,East", "Gas,Eats", 'no line reaches bus "Eats". Did you mean "East"'),
        ("units.csv", "Gas,East,Rival", "Gas,East,Acmee", '"Acmee" is not the company'),
        ("units.csv", "owner", "owner,Pmin", 'Did you mean "min_output".*put # before its header'),
        ("units.csv", "owner", "owner,Min up time", 'Did you mean "min_up_hours"'),
        ("lines.csv", "1000,80", "1000,0", "capacity: 0 would hold the flow at zero"),
        ("demand.csv", "Town,City,3,1,170,100\n", "", "its rows end in period 2 of 3"),
    ],
)
def test_other_slips_that_would_change_the_answer(folder, run, file, old, new, message):
    edit(folder / file, old, new)
    with pytest.raises(pm.InputError, match=message):
        solve(folder)
    run("check", folder, code=2)


def test_what_only_looks_like_a_slip_is_solved(folder):
    edit(folder / "units.csv", "owner", "owner,# startup year")
    shutil.copy(folder / "supply.csv", folder / "supply-old.csv")
    known = pm.load_case(folder)
    series = known.replace(
        units=known.units.assign(owner=["Company A", "Company B", "Company 2"]), strategic_owner="Company A"
    )
    assert (solve(series).profit, series.warnings) == (9400, [])


def test_a_table_is_known_by_its_header_and_a_sheet_by_its_name(folder):
    book = openpyxl.load_workbook(pm.save_case(pm.load_case(folder), "book.xlsx"))
    book.create_sheet("Batteries").append(["storage"])
    book.save("book.xlsx")
    with pytest.raises(pm.InputError, match='batteries: this sheet is not read. Did you mean "storage"'):
        pm.load_case("book.xlsx")
    shutil.copy(CASES / "stores-csv" / "stores.csv", folder / "bess.csv")
    with pytest.raises(pm.InputError, match='bess.csv: this file is not read. Did you mean "storage.csv"'):
        pm.load_case(folder)


def test_a_profile_needs_every_period_and_a_list_of_outages_does_not():
    tables = (
        "unit,bus,owner\nA,1,us",
        "unit,block,quantity,price\nA,1,10,0",
        "consumer,bus,block,quantity,price\nD,1,1,20,9",
    )
    outage = case(*tables, availability="unit,period,factor\nA,2,0", periods=4)
    assert solve(outage).profit == 3 * 90
    with pytest.raises(pm.InputError, match='the profile of unit "A" lacks period 4'):
        solve(outage.replace(availability=table("unit,period,factor\nA,1,0.2\nA,2,0.5\nA,3,0.4")))


def test_the_warnings_that_remain_reach_the_summary_and_the_report(folder, run):
    edit(folder / "units.csv", "owner", "owner,fuel")
    run("solve", folder, "--report", "--out", "result")
    (note,) = [note for note in json.loads(Path("result/summary.json").read_text())["notes"] if "fuel" in note]
    assert (
        "is unknown and is not used" in note and "is unknown and is not used" in Path("result/report.html").read_text()
    )
    assert note in pm.clear(folder).summary["notes"] and note not in solve("three-bus").summary["notes"]


def test_where_a_tie_decides_both_figures_lead_and_so_they_do_at_cost(run):
    lines = [" ".join(line.split()) for line in run("solve", CASES / "tie-at-the-cap", "--report").stdout.splitlines()]
    start = lines.index("Profit 179,400.00")
    assert lines[start + 1 : start + 5] == [
        "if ties go against it 2,399.39",
        "At cost 600.00",
        "if ties go against it 600.00",
        "if ties go its way 179,400.00",
    ]
    page = Path("out/tie-at-the-cap/report.html").read_text()
    assert "is sure of only <b>2,399" in page and "anything from 600 up to 179,400" in page
    assert "ties go" not in run("solve", "three-bus").stdout


@pytest.mark.parametrize(("price", "profit"), [(45, 0), (50, 2 * (100 * 50 - 40 * 60 - 60 * 40))])
def test_a_plants_stable_output_runs_first_whatever_it_costs(price, profit):
    known = pm.load_case(CASES / "dearer-first-block")
    market = known.replace(supply=known.supply.assign(price=[60, 40, price, price]))
    result = solve(market)
    assert result.profit == profit and pm.audit(result).passed
    full = table("unit,step,quantity,price\nPlant,1,100,0")
    assert pm.clear(market, full).profit == 2 * (100 * price - 40 * 60 - 60 * 40)
    with pytest.raises(pm.InputError, match='block "1" of unit "Plant" is dearer.*Set that to 40 MW'):
        solve(market.replace(units=market.units.assign(min_stable_output=[30, None])))
