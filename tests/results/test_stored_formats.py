"""Results and cases stored by a released format keep opening, whole."""

import pytest
from builders import ROOT, solve

import pricemaker as pm


@pytest.mark.parametrize("name", ["format-1", "format-1.xlsx"])
def test_a_stored_result_opens_passes_its_audit_and_solves_again(name):
    result = pm.load_result(ROOT / "tests" / "stored" / name)
    assert pm.audit(result).passed
    assert result.variables["emissions"]["value"].tolist() == [0, 36, 54]
    stored_templates = ROOT / "tests" / "stored" / "format-1" / "templates"
    assert solve(result.case, templates=stored_templates).profit == pytest.approx(result.profit)


@pytest.mark.parametrize("name", ["format-2", "format-2.xlsx"])
def test_a_stored_result_of_format_2(name):
    result = pm.load_result(ROOT / "tests" / "stored" / name)
    assert pm.audit(result).passed
    assert (result.summary["format"], result.interconnector_flows["flow"].tolist()) == (2, [40] * 4)
    assert solve(result.case).profit == result.profit == 2275


def test_a_stored_equilibrium():
    result = pm.load_result(ROOT / "tests" / "stored" / "equilibrium")
    assert pm.audit(result).passed
    assert (result.status, result.companies["profit"].tolist()) == ("equilibrium", [800, 900])


@pytest.mark.parametrize("name", ["format-3", "format-3.xlsx"])
def test_a_stored_result_of_format_3(name):
    result = pm.load_result(ROOT / "tests" / "stored" / name)
    assert pm.audit(result).passed
    assert (result.summary["format"], result.storage_levels["storage"].tolist()) == (3, ["S1", "S2"] * 3)
    assert [solve(result.case).profit, result.profit] == pytest.approx([5104.31] * 2, abs=0.01)


@pytest.mark.parametrize("name", ["format-4", "format-4.xlsx"])
def test_a_stored_result_of_format_4(name):
    result = pm.load_result(ROOT / "tests" / "stored" / name)
    assert pm.audit(result).passed
    assert (result.summary["format"], result.summary["starts"], result.case.operator_keeps_limits) == (4, 1, False)
    assert solve(result.case).profit == result.profit == 6600


@pytest.mark.parametrize("name", ["format-5", "format-5.xlsx"])
def test_a_stored_result_of_format_5(name):
    result = pm.load_result(ROOT / "tests" / "stored" / name)
    assert pm.audit(result).passed and "phase-shifts" in " ".join(result.summary["notes"])
    assert (result.summary["format"], result.case.units["initial_hours"][0]) == (5, 1)
    assert solve(result.case).profit == result.profit == 4900  # the unit must stay off for two more hours


def test_a_stored_result_whose_templates_use_names_that_later_formats_took():
    stored = ROOT / "tests" / "stored" / "taken-names"
    result = pm.load_result(stored)
    assert pm.audit(result).passed and sorted(result.templates) == ["my_stores.j2", "staircases.j2"]
    assert result.variables["my_energy_held"]["value"].max() > 0
    assert solve(result.case, templates=result.save("again") / "templates").profit == pytest.approx(9000)
    with pytest.raises(pm.InputError, match="stores.j2: it would replace the bundled template"):
        solve(result.case, templates=stored / "templates")
