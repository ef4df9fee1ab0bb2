"""Importing MATPOWER networks."""

import shutil
from pathlib import Path

import pytest
from builders import EXAMPLES, FAULTS, edit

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
    assert case.units["min_output"].notna().tolist() == [True, False, False]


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
    with pytest.raises(pm.InputError, match="phase-shifts: .*L3.\nTo import the rest, give --without phase-shifts."):
        pm.import_matpower(file, without="dc-lines")
    case = pm.import_matpower(file, without=["dc-lines", "phase-shifts"])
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


def cleared(name, **options):
    return pm.clear(pm.import_matpower(FAULTS / "matpower" / name, strategic=["G1"], **options), engine="embedded")


@pytest.mark.parametrize(
    ("name", "options", "prices", "said"),
    [
        ("pmax-9999-quadratic.m", {}, [22] * 3, ""),
        ("pmax-inf.m", {}, [40] * 3, "A limit of Inf becomes"),
        ("other-struct-brackets.m", {}, [10] * 3, ""),
        ("saved.mat", {}, [10] * 3, ""),
        ("dc-line.m", {"without": "dc-lines"}, [10, 40], "imported without these parts of its network: dc-lines"),
        ("dc-line.m", {}, [10, 10], ""),
        ("angle-difference.m", {"without": "angle-differences"}, [10] * 3, "angle-differences"),
        ("angle-difference.m", {}, [10, 40, 70], ""),
        ("phase-shift.m", {"without": "phase-shifts"}, [10, 40, 70], "Phase shifts are taken as zero"),
    ],
)
def test_prices_of_files_as_they_come(name, options, prices, said):
    result = cleared(name, **options)
    assert result.prices["price"].tolist() == pytest.approx(prices)
    assert said in "\n".join(result.case.warnings)


@pytest.mark.parametrize(("name", "outputs"), [("pmax-9999-quadratic.m", [120, 0]), ("pmax-inf.m", [100, 20])])
def test_units_of_no_real_limit(name, outputs):
    assert cleared(name).dispatch.groupby("unit")["quantity"].sum().tolist() == pytest.approx(outputs)


@pytest.mark.parametrize(("name", "code"), [("code-scale-load.m", "scale_load"), ("code-whole-matrix.m", "gen = g")])
def test_code_that_may_change_the_case_is_refused_by_name(name, code):
    with pytest.raises(pm.InputError, match=rf"line 2\d: code changes .*{code}"):
        cleared(name)


@pytest.mark.parametrize("code", ["if 1, x = 2; end", "fix_case", "x = eval('mpc.bus = 1')", "mpc.('bus') = b"])
def test_no_statement_is_passed_over(file, code):
    file.write_text(f"{file.read_text()}\n{code}\n")
    with pytest.raises(pm.InputError, match="Code is not run here"):
        pm.import_matpower(file)


def test_plain_arithmetic_and_harmless_statements(file):
    plain = pm.import_matpower(file)
    edit(file, "mpc.bus =", "define_constants; half = 1/2; mpc.bus_name = {'50%'; 'a;b'};\nmpc.bus =")
    edit(file, "2\t2\t60", "2\t2\thalf * (mpc.baseMVA + 4^2) + 2")
    assert pm.import_matpower(file).demand.equals(plain.demand)


def test_dispatchable_loads_follow_the_profile():
    result = cleared("dispatchable-loads-profile.m", profile=[0.5, 1], bids=300)
    assert result.periods["consumed_mw"].tolist() == [100, 200]
    assert "These keep the bids of their cost curves: G3." in "\n".join(result.case.warnings)


def test_angles_have_no_limit_unless_one_is_given():
    assert "The limit on angles has a price" in cleared("angle-bound.m", angle_limit=3).summary["notes"][0]
    free = cleared("angle-bound.m")
    assert set(free.prices["price"]) == {10}
    assert pm.solve(free.case, engine="embedded").profit == pytest.approx(18_000)


def test_minimum_outputs_can_be_kept(file, run):
    run("import", file, "--out", "c")
    assert pm.load_case("c").units["min_output"].notna().tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("name", "warnings"),
    [
        ("stranded-load.m", ['"3", "4" has no unit']),
        ("per-unit-warning-after-import.m", []),
        ("pwl-nearly-straight.m", []),
    ],
)
def test_warnings_after_an_import(name, warnings):
    found = pm.load_case(pm.save_case(cleared(name).case, "c")).warnings
    assert len(found) == len(warnings)
    assert all(words in warning for words, warning in zip(warnings, found, strict=True))


def test_another_kind_of_file_gets_one_line():
    Path("notes.m").write_text("unit,bus,owner\n" * 80)
    with pytest.raises(pm.InputError, match="this is no MATPOWER case") as refusal:
        pm.import_matpower("notes.m")
    assert len(refusal.value.problems) == 1
