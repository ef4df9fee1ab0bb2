"""Importing MATPOWER networks."""

import shutil
from pathlib import Path

import pytest
from builders import EXAMPLES, edit

import pricemaker as pm


@pytest.fixture
def file(tmp_path):
    return Path(shutil.copy(EXAMPLES / "network.m", tmp_path))


def blocks(case, unit):
    return case.supply.loc[case.supply["unit"] == unit, ["quantity", "price"]].values.tolist()


def test_lines_costs_and_defaults(file):
    case = pm.import_matpower(file, blocks=2)
    assert case.lines["susceptance"].tolist() == [2000, 1250, 1000, 2500, 100 / (0.1 * 1.25), 500]
    assert case.lines["capacity"].isna().tolist() == [False, False, False, True, False, False]
    assert blocks(case, "G1") == [[100, 12 + 0.02 * 100], [100, 12 + 0.02 * 300]]
    assert blocks(case, "G2") == [[100, 22], [60, 30]]
    assert case.units.query("owner == 'price-maker'")["unit"].tolist() == ["G3"]
    assert (case.periods, case.reference_bus, set(case.demand["price"])) == (1, "1", {1000})
    assert "Minimum outputs are not modelled, so these units may fall to zero: G1." in case.warnings


def test_options(file, run, tmp_path):
    (tmp_path / "shape.csv").write_text("Period;Factor\n2;1\n1;0,5\n")
    run(
        "import",
        file,
        "--out",
        "c.xlsx",
        "--strategic",
        "1,G2",
        "--profile",
        "shape.csv",
        "--bids",
        "0.75:300,0.25:40",
        "--ramp",
        0.5,
    )
    case = pm.load_case("c.xlsx")
    assert case.units[["owner", "ramp_up"]].values.tolist() == [
        ["price-maker", 100],
        ["price-maker", 80],
        ["rival", 120],
    ]
    assert case.demand.query("consumer == 'D5'")[["quantity", "price"]].values.tolist() == [
        [15, 300],
        [5, 40],
        [30, 300],
        [10, 40],
    ]


def test_what_the_model_cannot_hold_is_said(file):
    edit(file, "2\t3\t0\t0.10\t0\t100\t0\t0\t0\t0\t1", "2\t3\t0\t-0.10\t0\t100\t0\t0\t0\t5\t1")
    edit(
        file,
        "60\t0\t0\t0\t0\t1\t-360\t360;",
        "60\t0\t0\t0\t0\t0\t-360\t360; 1, 2, 0, ...\n0.05, 0, 9, 0, 0, 0, 0, 1, 0, 0",
    )
    edit(file, "5\t1\t40", "5\t1\t-40")
    edit(file, "1\t160\t0", "0\t160\t0")
    edit(file, "mpc.gencost", "mpc.dcline = [1 4 1 10 10];\nmpc.gencost")
    case = pm.import_matpower(file)
    assert case.lines["line"].tolist() == ["L1", "L2", "L3", "L4", "L5", "L7"]
    assert case.lines["susceptance"].tolist()[2] == -1000
    assert case.units["unit"].tolist() == ["G1", "G3", "N5"]
    said = "\n".join(case.warnings)
    for words in ("taken as zero: L3.", "left out: L6.", "left out: G2.", "left out: 1 to 4.", "highest bid: N5."):
        assert words in said
    cleared = pm.clear(case, engine="embedded")
    assert cleared.dispatch.query("unit == 'N5'")["quantity"].tolist() == [40]


def test_an_island_clears_by_itself(file):
    edit(file, "1.25\t0\t1", "1.25\t0\t0")
    edit(file, "60\t0\t0\t0\t0\t1", "60\t0\t0\t0\t0\t0")
    result = pm.solve(pm.import_matpower(file), engine="embedded")
    assert (result.status, result.consumption.query("consumer == 'D5'")["quantity"].tolist()) == ("optimal", [0])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("mpc.gencost", "mpc.bus(:, 3) = mpc.bus(:, 3) / 1e3;\nmpc.gencost", "line 33: code changes the bus matrix"),
        ("mpc.gencost", "mpc.other", "no plain value was found for mpc.gencost"),
        ("2\t2\t60", "2\t2\tsixty", 'line 9, bus: "sixty" is not a number'),
        ("2\t2\t60", "2\t2\tNaN", "line 9, bus, column 3: NaN is not a finite number"),
        ("2\t5\t0\t0.20", "2\t9\t0\t0.20", "line 29: there is no bus 9"),
        ("100\t2200\t160", "100\t2200\t90", "line 35, gencost: this is neither model 1 with rising points"),
    ],
)
def test_a_fault_is_named_with_its_line(file, run, old, new, message):
    edit(file, old, new)
    assert message in run("import", file, "--out", "c", code=2).stderr
    assert not Path("c").exists()
