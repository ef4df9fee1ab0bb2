"""Reading cases: as people save them, and with the faults that people make."""

import zipfile

import openpyxl
import pandas as pd
import pytest
from builders import case, edit

import pricemaker as pm

TABLES = ("units", "supply", "demand", "lines", "availability")
CLEAN = "unit,block,quantity,price\nCoal,1,1200.5,10\nCoal,2,60,20.25\nGas,1,60,30\nOil,1,50,70\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def assert_same(first, second):
    for name in TABLES:
        pd.testing.assert_frame_equal(getattr(first, name), getattr(second, name))


def problems(source):
    with pytest.raises(pm.InputError) as caught:
        pm.load_case(source)
    return caught.value.problems


@pytest.mark.parametrize(
    "content",
    [
        EUROPEAN.encode(),
        EUROPEAN.replace("1200,5", "1.200,5").encode(),
        EUROPEAN.replace("1200,5", "1\u00a0200,5").encode("cp1252"),
        CLEAN.replace("1200.5", '"1,200.5"').encode(),
        CLEAN.replace("1200.5", '"1200,5"').replace("20.25", '"20,25"').encode(),
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.replace("\n", "\r\n\r\n").encode(),
        ("Preços, versão 2\n;;;\n" + EUROPEAN + ";;;\n").encode("cp1252"),
        ("sep=;\n" + EUROPEAN).encode(),
        "".join(f",{line},,\n" for line in CLEAN.splitlines()).encode(),
        CLEAN.replace("unit,block,quantity,price", " Unit , BLOCK,Quantity (MW),Price [R$/MWh]").encode(),
        CLEAN.replace(",1,", ",1.0,").replace(",2,", ",2.0,").encode(),
    ],
    ids=range(15),
)
def test_a_table_as_people_save_it(folder, content):
    (folder / "supply.csv").write_text(CLEAN)
    clean = pm.load_case(folder)
    (folder / "supply.csv").write_bytes(content)
    assert_same(pm.load_case(folder), clean)
    assert clean.supply["quantity"][0] == 1200.5


def test_accents_in_windows_1252(folder):
    for name in ("units.csv", "supply.csv"):
        (folder / name).write_bytes((folder / name).read_text().replace("Coal", "Carvão").encode("cp1252"))
    assert pm.load_case(folder).units["unit"][0] == "Carvão"


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("supply.csv", "Coal,1,60", "Coal,1,-20", "supply.csv, row 2, quantity: -20 is negative"),
        ("supply.csv", "Coal,1,60", 'Coal,1,"1,234"', 'row 2, quantity: "1,234" is ambiguous'),
        ("supply.csv", "Coal,1,60,10", "Coal,1,60,10,5", 'row 2, column 5: "5" has no header'),
        ("supply.csv", "Gas,1,60,30", "Gas,1,60,NaN", 'row 4, price: "NaN" is not a finite number'),
        ("supply.csv", "Gas,1,60,30", "Gas,1,inf,30", 'row 4, quantity: "inf" is not a finite number'),
        ("supply.csv", "Gas,1,60,30", "Gas,1,,30", "row 4, quantity: the cell is empty"),
        ("supply.csv", "Coal,2", "Coal,1", 'row 3, block: unit "Coal", block "1" is a duplicate of row 2'),
        ("supply.csv", "Gas,", "Gass,", 'row 4, unit: "Gass" is not in units.csv. Did you mean "Gas"?'),
        ("supply.csv", "quantity", "quantity (kW)", 'quantity: the header gives the values in "kw"'),
        ("supply.csv", ",price", "", 'supply.csv, row 1: the column "price" is missing'),
        ("units.csv", "owner", "owner,ramp_upp", 'unknown column "ramp_upp". Did you mean "ramp_up"?'),
        ("demand.csv", "City,3", "City,4", "row 4, period: 4 is past the case's last period"),
        ("demand.csv", "City,3", "East,3", 'row 4, bus: consumer "Town" is at bus "City" in row 2'),
        ("lines.csv", "North,City", "North,North", "row 2, to_bus: the line starts and ends at"),
        ("lines.csv", "City,1000", "City,0", "row 2, susceptance: a line with no susceptance"),
        (
            "case.toml",
            "Acme",
            "Acne",
            '"Acne" owns no unit in units.csv, and no store or consumer. Did you mean "Acme"?',
        ),
        ("case.toml", "periods", "perods", 'unknown key "perods". Did you mean "periods"?'),
        ("case.toml", "periods = 3", "periods = 1000000000", "periods: 1000000000 is beyond the limit"),
        ("case.toml", "periods = 3", "periods = 3\noffer_floor = 9\noffer_cap = 5", "9 is above offer_cap"),
        ("case.toml", "periods = 3", 'periods = 3\nreference_bus = "Nort"', 'there is no bus "Nort"'),
        ("case.toml", "format = 1", "format = 6", "in format 6, and this release reads formats 1 to 5"),
        ("case.toml", "periods = 3", "periods = ", "line 3"),
    ],
)
def test_a_fault_is_named_with_its_place(folder, file, old, new, message):
    edit(folder / file, old, new)
    assert any(message in problem for problem in problems(folder)), problems(folder)


def test_a_point_between_semicolons_is_ambiguous(folder):
    (folder / "supply.csv").write_text("unit;block;quantity;price\nCoal;1;1.200;10\n")
    assert '"1.200" is ambiguous' in problems(folder)[0]


def test_all_faults_come_together(folder, run):
    edit(folder / "supply.csv", "Coal,1,60", "Coal,1,x")
    edit(folder / "lines.csv", ",80", ",-80")
    edit(folder / "case.toml", "periods", "tick = 1\nperiods")
    (folder / "demand.csv").unlink()
    lines = run("check", folder, code=2).stderr.splitlines()
    assert sorted(line.split(".")[0] for line in lines) == ["case", "demand", "lines", "supply"]


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("units.csv", "Gas,East", "Gas,Isle", 'row 3, bus: no line reaches bus "Isle", so it is an island.'),
        ("supply.csv", "60,20", "60,5", 'row 2, price: the price of unit "Coal" falls from 10 to 5'),
        ("demand.csv", "Town,City,2,1,110,100\n", "", '1 consumer has no rows in some periods (1 in all; "Town" in'),
        ("units.csv", "owner", "owner,fuel", 'column "fuel" is unknown and is not used'),
    ],
)
def test_a_likely_slip_gets_a_warning(folder, run, file, old, new, message):
    assert not pm.load_case(folder).warnings
    edit(folder / file, old, new)
    assert message in run("check", folder).stderr


def test_dataframes_with_numbers_for_names():
    made = pm.Case(
        pd.DataFrame({"unit": [7], "bus": [1.0], "owner": ["us"]}).set_index("unit"),
        pd.DataFrame({"unit": ["7"], "block": [1], "quantity": [5], "price": [1]}),
        pd.DataFrame({"consumer": ["007"], "bus": [1], "block": [1], "quantity": [5], "price": [9]}),
        strategic_owner="us",
        periods=1,
    )
    assert (made.units["bus"][0], made.demand["consumer"][0]) == ("1", "007")
    made.supply.loc[0, "quantity"] = -1
    with pytest.raises(pm.InputError, match="supply, row 2, quantity: -1 is negative"):
        pm.solve(made)


def test_a_factor_in_percent_is_refused():
    with pytest.raises(pm.InputError, match="availability, row 2, factor: 80 is above 1"):
        case(
            "unit,bus,owner\nW,1,us",
            "unit,block,quantity,price\nW,1,9,0",
            "consumer,bus,block,quantity,price\nD,1,1,9,9",
            availability="unit,period,factor\nW,1,80",
        )


@pytest.mark.parametrize("target", ["copy", "copy.xlsx"])
def test_a_saved_case_reads_the_same(target):
    original = pm.load_case("rts24-hydro-wind").replace(offer_cap=99.5, parameters={"a": 1, "b": list(range(24))})
    copy = pm.load_case(pm.save_case(original, target))
    assert_same(copy, original)
    assert (copy.offer_cap, copy.parameters) == (99.5, original.parameters)
    with pytest.raises(pm.InputError, match="exists already"):
        pm.save_case(original, target)


@pytest.mark.parametrize("target", ["starter", "starter.xlsx"])
def test_the_starter_is_the_three_bus_case(run, target):
    run("init", target)
    assert_same(pm.load_case(target), pm.load_case("three-bus"))
    assert not pm.load_case(target).warnings


def test_a_workbook_fault_names_its_sheet(run):
    run("init", "a.xlsx")
    book = openpyxl.load_workbook("a.xlsx")
    book["supply"]["C4"] = -1
    book.save("a.xlsx")
    assert problems("a.xlsx")[0].startswith("a.xlsx, sheet supply, row 4, quantity: -1 is negative")
    book["lines"]["E4"] = "=40*2"
    book.save("a.xlsx")
    assert "sheet lines, row 4, column 5: the formula has no stored value" in problems("a.xlsx")[0]


def test_a_workbook_that_unpacks_too_far_or_not_at_all(tmp_path):
    with (
        zipfile.ZipFile("big.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("x", "w") as member,
    ):
        for _ in range(210):
            member.write(bytes(10**6))
    assert "unpacks to more than the limit" in problems("big.xlsx")[0]
    (tmp_path / "text.xlsx").write_text("unit,bus")
    assert "cannot be read as an .xlsx workbook" in problems("text.xlsx")[0]


def test_offers_are_read_like_any_table(tmp_path):
    offers = tmp_path / "offers.csv"
    offers.write_bytes("Ofertas\r\nUnit;Step;Quantity (MW);Price\r\nCoal;1;50,0;25,5\r\n".encode("utf-16"))
    assert pm.clear("three-bus", offers, engine="embedded").periods["strategic_mw"].tolist() == [50, 50, 50]
    for row, message in (
        ("Gas,1,5,9", '"Gas" is not a unit of "Acme"'),
        ("Coal,1,121,9", "offers 121 MW in period 1 but has 120"),
    ):
        offers.write_text(f"unit,step,quantity,price\n{row}\n")
        with pytest.raises(pm.InputError, match=f"offers.csv, row 2, .*{message}"):
            pm.clear("three-bus", offers)
