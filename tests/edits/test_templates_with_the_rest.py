"""Templates together with the other features of a case, and with each other."""

import shutil
from pathlib import Path

import pytest
from builders import EXAMPLES, FAULTS, ROOT, blocks, edit, expected, optimum_of, slow_but, solve, table

import pricemaker as pm

PROFITS = {"cap-and-energy-limit": 3760, "reserve-and-first-ramp": 3400, "harmless-variable": 496.44}
PROFITS["scenarios-and-starts"] = 4757.33


def fault(name):
    return FAULTS / "templates" / name / "case", FAULTS / "templates" / name / "templates"


@pytest.mark.parametrize("name", slow_but(PROFITS, *list(PROFITS)[:3]))
def test_the_profit_and_the_offers_cleared_again(name):
    case, templates = fault(name)
    result = solve(case, templates=templates)
    assert (result.status, result.profit) == ("optimal", pytest.approx(PROFITS[name], abs=0.02))
    assert pm.clear(case, result.offers, templates=templates).profit == pytest.approx(result.profit, abs=0.5)


def test_a_cap_over_the_day_holds_in_a_clearing_of_offers():
    case, templates = fault("cap-and-energy-limit")
    made = pm.clear(case, case.parent / "offers.csv", templates=templates).dispatch.groupby("unit")["quantity"].sum()
    assert 0.4 * made["Coal"] + made["Gas"] == pytest.approx(100)


@pytest.mark.parametrize("form", ["bigm", "mpec"])
def test_supply_size_is_the_capacity_in_the_files_too(form):
    case, templates = fault("reserve-and-first-ramp")
    result = solve(case, templates=templates, form=form, out="result")
    assert result.profit == 3400 and pm.audit("result").passed
    assert form == "mpec" or optimum_of(result.files) == pytest.approx(3400)


def test_blocks_that_add_to_the_model_add_up_over_files():
    Path("both").mkdir()
    for example in ("reserve", "permits"):
        for file in (EXAMPLES / example / "templates").iterdir():
            shutil.copy(file, "both")
    case = ROOT / "tests" / "own_models" / "both-23"
    assert solve(case, templates="both").profit == pytest.approx(expected(case), rel=2e-4)


def test_terms_add_up_over_files_and_bundled_text_is_replaced_once():
    folder = blocks(extra_profit="if card(PERIODS) > 9 then 1000 # Never.")
    Path(folder, "second.j2").write_text("{% block extra_profit %}{{ super() }} 7{% endblock %}")
    assert solve("three-bus", templates=folder).profit == 9407
    for name in ("a.j2", "b.j2"):
        Path(folder, name).write_text("{% block ramp_limits %}{{ super() }}{% endblock %}")
    with pytest.raises(pm.InputError, match='b.j2, line 1: the block "ramp_limits" replaces bundled text'):
        solve("three-bus", templates=folder)


def test_a_misspelt_parameter_is_not_left_at_its_default():
    case = pm.load_case(EXAMPLES / "permits" / "case")
    case = case.replace(units=case.units.rename(columns={"param_emission_rate": "param_emision_rate"}))
    with pytest.raises(pm.InputError, match='"emision_rate". Did you mean "emission_rate"'):
        solve(case, templates=EXAMPLES / "permits" / "templates")


def test_a_store_of_the_companys_is_not_taken_for_a_unit():
    case, templates = pm.load_case(EXAMPLES / "reserve" / "case"), EXAMPLES / "reserve" / "templates"
    case = case.replace(
        storage=table("storage,bus,owner,power,energy,initial_energy,final_energy\nB,Town,Acme,5,5,5,0")
    )
    result = solve(case, templates=templates)
    assert pm.clear(case, result.offers, templates=templates).profit >= result.guaranteed_profit > 3400
    edit(Path(shutil.copytree(templates, "open"), "reserve.j2"), "UNITS} default 0", "UNITS} default 9")
    with pytest.raises(pm.InputError, match='store "B" counts among UNITS'):
        solve(case, templates="open")
