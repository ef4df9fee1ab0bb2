"""The generated AMPL text."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from ampl_rules import faults
from builders import EXAMPLES, FAULTS, MARKETS, NAMES, awkward_case, expected, optimum_of, solve
from random_markets import random_case

import pricemaker as pm
from pricemaker.ampl.rendering.forms import Problem
from pricemaker.ampl.rendering.library import Rendered
from pricemaker.engines.translator import translate

FORMS = ["market", "tight", "bigm", "mpec"]


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_the_files_keep_to_what_ampl_reads(form):
    cases = [awkward_case(NAMES), random_case("hydro-wind", 0), MARKETS / "offer-limits-3"]
    rendered = [pm.render(case, form=form) for case in cases]
    rendered += [
        pm.render(example / "case", form=form, templates=example / "templates")
        for example in (path.parent for path in EXAMPLES.glob("*/templates"))
    ]
    assert [faults(*files.values()) for files in rendered] == [[]] * 11


@pytest.mark.parametrize(
    ("old", "new", "fault"),
    [
        ("set LINES;", "set LINES; param floor;", "reserved name floor"),
        ("set LINES;", "set LINES; param t;", "dummy t is a name"),
        ("sum {l in LINES_TO[n]}", "sum {(t,l) in ARCS}", "dummy t is taken, so it slices"),
        ("angle_limit :=", "angle_limit =", "= where := is meant"),
        ("set LINES;", "set LINES; check {l in LINES} 1 > 0;", "check without a colon"),
        ("'Gas'", "Gas", "unquoted Gas"),
        ("'Gas'", "007", "unquoted 007"),
    ],
)
def test_those_rules_can_fail(old, new, fault):
    assert fault in faults(*(text.replace(old, new) for text in pm.render("three-bus", form="market").values()))


@pytest.mark.skipif(not shutil.which("glpsol"), reason="glpsol is not installed")
@pytest.mark.parametrize("form", FORMS[:3])
def test_glpsol_accepts_the_files(form):
    pm.render(awkward_case(NAMES), form=form, out="m")
    assert (
        subprocess.run(["glpsol", "--check", "-m", "m/model.mod", "-d", "m/data.dat"], capture_output=True).returncode
        == 0
    )


@pytest.mark.slow
@pytest.mark.parametrize("form", ["tight", "bigm"])
@pytest.mark.parametrize("market", ["angles-2", "negative-4", "ramps-1", "all-20", "store-by-hand"])
def test_the_exported_files_reach_the_optimum_alone(market, form):
    for files in (pm.render(MARKETS / market, form=form), solve(MARKETS / market, form=form).files):
        assert optimum_of(files) == pytest.approx(expected(MARKETS / market), abs=0.01)


@pytest.mark.slow
def test_congested_hours_render_the_same_bytes_and_solve_as_one_milp():
    day = pm.load_case("rts24-congested")
    shifted = day.demand.assign(period=day.demand["period"] - 18)
    evening = day.replace(periods=6, demand=shifted[shifted["period"] > 0])
    files = pm.render(evening, jobs=2)
    assert files == pm.render(evening, jobs=1)
    assert optimum_of(files) == pytest.approx(solve(evening).profit, rel=1e-4)


def test_the_model_holds_no_data():
    assert pm.render("three-bus", form="bigm")["model.mod"] == pm.render(MARKETS / "ramps-1", form="bigm")["model.mod"]


@pytest.mark.slow
@pytest.mark.parametrize("out", ["result", "result.xlsx"])
def test_any_name_survives_the_round_trip(out):
    result = solve(awkward_case(NAMES), out=out)
    assert result.profit == solve(awkward_case([f"n{i}" for i in range(len(NAMES))])).profit > 0
    loaded = pm.load_result(out)
    assert loaded.dispatch["unit"].tolist() == loaded.case.units["bus"].tolist() == NAMES
    for name in ("prices", "dispatch", "consumption", "flows", "offers", "periods", "duals", "big_m"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(result, name))
    assert loaded.summary == result.summary
    assert pm.audit(out).passed


@pytest.mark.slow
def test_names_stay_text_in_spreadsheets_and_pages():
    result = solve(awkward_case(NAMES[9:] + NAMES[:9]), out="result")
    assert pd.read_csv("result/offers.csv")["unit"][0] == "'=1+1"
    assert pm.clear("result/case", "result/offers.csv", engine="embedded").profit >= result.guaranteed_profit
    book = openpyxl.load_workbook(result.save("result.xlsx"))
    assert {cell.data_type for sheet in book for row in sheet.iter_rows() for cell in row if cell.value == "=1+1"} == {
        "s"
    }
    page = pm.report(result)
    assert "<script" not in page
    assert "&lt;script&gt;" in page


def test_a_case_name_cannot_leave_the_out_folder(folder, run):
    (folder / "case.toml").write_text((folder / "case.toml").read_text() + 'name = "../../up"\n')
    run("render", folder)
    assert [path.parent.parent for path in Path().rglob("model.mod")] == [Path("out")]


def test_the_listing_and_the_algebra_follow_the_text():
    listing = pm.listing("three-bus").set_index("name")
    assert listing.loc["balance", ["equation", "size", "dual"]].tolist() == ["(3)", 9, "price"]
    assert listing.loc["line_full", ["equation", "size", "dual"]].tolist() == ["(22)", 9, "flow_max_dual"]
    for form in FORMS:
        assert pm.listing(random_case("hydro-wind", 0), form=form)["meaning"].str.len().min() > 5
    example = EXAMPLES / "corridor"
    for style in ("markdown", "latex"):
        text = pm.formulation(example / "case", format=style, templates=example / "templates")
        assert r"\sum_{l \in \mathrm{LINES}} \mathrm{corridor}_{l} \cdot \mathrm{flow}_{t , l}" in text
        assert text.count("{") == text.count("}")


@pytest.mark.parametrize("form", ["tight", "bigm"])
@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("2 'Town' '1' 110 100", "2 'Town' '1' 70 100"),
        ("1 'Gas' '1' 60 30", "1 'Gas' '1' 60 30.01"),
        ("'North-City' 80", "'North-City' 81"),
        ("'Gas' 'East'", "'Gas' 'City'"),
        ("'East' 'City' 1000", "'East' 'City' 900"),
        ("set OWN_UNITS := 'Coal'", "set OWN_UNITS := 'Coal' 'Oil'"),
        ("param emission_cap := 90", "param emission_cap := 95"),
        ("emission_rate :=\n    'Coal' 0.9", "emission_rate :=\n    'Coal' 0.8"),
    ],
)
def test_edited_market_data_stops_the_run(form, old, new):
    example = EXAMPLES / "emissions-cap"
    files = pm.render(example / "case", form=form, templates=example / "templates")
    assert all(files[name].startswith("# DO NOT EDIT THE MARKET DATA") for name in ("model.mod", "data.dat"))
    assert optimum_of(files) == pytest.approx(7800)
    assert old in files["data.dat"]
    with pytest.raises(pm.InputError, match="check.* failed"):
        optimum_of(files | {"data.dat": files["data.dat"].replace(old, new)})


def test_a_parameter_that_no_template_uses_is_refused_unless_none_are_asked_for(caplog):
    example = EXAMPLES / "emissions-cap"
    pm.render(example / "case", templates=example / "templates")
    assert "does not use" not in caplog.text
    with pytest.raises(pm.InputError, match="only a template can use.*--templates none"):
        pm.render(example / "case")
    pm.render(example / "case", templates="none")
    assert all(f'"{name}", which the model does not use' in caplog.text for name in ("emission_cap", "emission_rate"))


@pytest.mark.parametrize("form", ["tight", "bigm"])
def test_no_row_is_tight_only_in_exact_arithmetic(form):
    """AMPL's presolve allows no rounding by default."""
    case = pm.load_case(FAULTS / "ampl" / "presolve-rounding")
    files = pm.render(case, form=form)
    matrix = translate(Problem("", Rendered(files["model.mod"], (), ()), files["data.dat"]))
    a = matrix.a.toarray()
    with np.errstate(invalid="ignore"):
        ends = np.nan_to_num([a * matrix.low, a * matrix.high], posinf=np.inf, neginf=-np.inf)
    assert (ends.min(axis=0).sum(axis=1) <= matrix.row_high).all()
    assert (ends.max(axis=0).sum(axis=1) >= matrix.row_low).all()
    assert optimum_of(files) == pytest.approx(1910) and "option presolve_eps" in files["solve.run"]
