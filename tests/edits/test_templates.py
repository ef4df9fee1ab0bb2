"""A user's own templates, and the audit of the model."""

from pathlib import Path

import pytest
from builders import EXAMPLES, FAULTS, MARKETS, blocks, edit, slow_but, solve
from random_markets import random_case

import pricemaker as pm
from pricemaker.solving import subproblem

RAMPS = MARKETS / "ramps-1"
PRINTED_18 = """{% block network_stationarity %}
subject to flow_stationarity {t in PERIODS, l in LINES}:
    price[t,from_bus[l]] - price[t,to_bus[l]]
  + (if l in LIMITED_LINES then flow_max_dual[t,l] - flow_max_dual[t,l] + flow_min_dual[t,l] - flow_min_dual[t,l])
  - flow_law_dual[t,l] = 0;
subject to angle_stationarity {t in PERIODS, n in BUSES}:
    sum {l in LINES_FROM[n]} (susceptance[l] * flow_law_dual[t,l] + angle_max_dual[t,n] - angle_min_dual[t,n])
  + sum {l in LINES_TO[n]} (-susceptance[l] * flow_law_dual[t,l] + angle_max_dual[t,n] - angle_min_dual[t,n])
  - (if n in REFERENCE_BUSES then reference_angle_dual[t,n]) = 0;
{% endblock %}"""
TWICE = """{% block company_constraints %}
{{ complementarity("again", "{(t,u,b) in SUPPLY}", "[t,u,b]", "output[t,u,b]", "output_min_dual") }}
{% endblock %}"""
PRINTED_33 = """{% block ramp_rents %}
  - sum {(t,u) in RAMPS_UP} ramp_up[u] * rise_max_dual[t,u]
  - sum {(t,u) in RAMPS_DOWN} ramp_down[u] * fall_max_dual[t,u]
{% endblock %}"""


def own(text, name="mine.j2"):
    Path("templates").mkdir(exist_ok=True)
    Path("templates", name).write_text(text)
    return "templates"


def company(text):
    return own(f"{{% block company_constraints %}}\n{text}\n{{% endblock %}}")


def failures(templates, case=RAMPS):
    return {check.name: check.where for check in pm.audit(case, templates=templates).failures}


@pytest.fixture
def copied(run):
    run("templates", "copied")
    return Path("copied")


@pytest.mark.slow
def test_the_bundled_templates_pass_and_a_copy_changes_nothing(copied):
    for case in (RAMPS, random_case("hydro-wind", 0), random_case("degenerate", 3), "rts24-hydro-wind"):
        assert not failures(copied, case)
    edit(copied / "dispatch.j2", "What enters a bus leaves it.", "Kirchhoff.")
    result = solve("three-bus", templates=copied)
    assert (result.status, result.profit, result.summary["notes"]) == ("optimal", 9400, [])
    assert "Kirchhoff." in result.files["model.mod"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "old", "new", "check", "where"),
    [
        (
            "block_conditions.j2",
            "+ output_max_dual",
            "- output_max_dual",
            "stationarity",
            "output_max_dual[1,G1,'1'] has the coefficient -1, and should have 1",
        ),
        (
            "network_conditions.j2",
            "- (if (t+1,u) in RAMPS_UP then rise_max_dual[t+1,u])",
            "",
            "stationarity",
            "output_stationarity[1,G1,'1']: rise_max_dual[2,G1] has the coefficient 0",
        ),
        (
            "network_conditions.j2",
            "capacity[l] + flow",
            "capacity[l] - flow",
            "one pair per limit",
            "the slack of pair line_full_back[1,L1]: flow[1,L1]",
        ),
        (
            "network_conditions.j2",
            "n in BUSES};\n# What one",
            "n in BUSES} >= 0;\n# What one",
            "one pair per limit",
            "price[1,'1'] has a bound",
        ),
        ("profit.j2", "(flow_max_dual[t,l] +", "(flow_max_dual[t,l] -", "linear profit", "profit: flow_min_dual"),
    ],
)
def test_a_slip_in_a_template_is_named(copied, run, file, old, new, check, where):
    edit(copied / file, old, new)
    assert where in failures(copied)[f"model: {check}"]
    assert where in run("solve", RAMPS, "--templates", copied, code=1).stderr


@pytest.mark.parametrize(
    ("text", "check", "where"),
    [
        ("{% block ramp_pairs %}{% endblock %}", "one pair per limit", "rise_max[2,G1] has no pair"),
        (
            TWICE,
            "one pair per limit",
            "has 2 pairs",
        ),
        (PRINTED_18, "stationarity", "_stationarity[1,"),
        (PRINTED_33, "linear profit", "_max_dual[2,G2] has the coefficient -17, and should have 0"),
        (
            "{% block market_constraints %}s.t. low {t in PERIODS}: flow[t,'L1'] <= 5;\n{% endblock %}"
            "{% block extra_duals %}var low_dual {t in PERIODS} >= 0;\n{% endblock %}",
            "one pair per limit",
            "low[1] has no pair with its dual low_dual[1]",
        ),
    ],
    ids=["missing pair", "pair twice", "(18) as printed", "(33) as printed", "dual with no pair"],
)
def test_a_wrong_block_is_named(text, check, where):
    assert where in failures(own(text))[f"model: {check}"]


@pytest.mark.slow
@pytest.mark.parametrize("form", ["tight", "bigm", "mpec"])
def test_the_emissions_cap(form):
    """The cap allows 100 MWh. They go to the hours that pay 90 and 60 a MWh."""
    example = EXAMPLES / "emissions-cap"
    result = solve(example / "case", templates=example / "templates", form=form, out="result")
    assert (result.status, result.profit) == ("optimal", pytest.approx(60 * 90 + 40 * 60))
    emissions = pm.load_result("result").variables["emissions"]
    assert emissions.to_dict("list") == {"period": [1, 2, 3], "value": [0, 36, 54]}
    assert "The edits join the periods, so the horizon is not split." in result.summary["notes"]
    assert {check.status for check in pm.audit("result").checks} == {"pass"}


def test_the_emissions_cap_priced_by_multipliers(monkeypatch):
    monkeypatch.setattr(subproblem, "SMALL_SUBPROBLEM_BLOCKS", 0)
    result = solve(EXAMPLES / "emissions-cap" / "case", templates=EXAMPLES / "emissions-cap" / "templates")
    assert (result.status, result.profit) == ("optimal", pytest.approx(7800))


@pytest.mark.parametrize("form", slow_but(["tight", "bigm", "mpec"], "tight"))
def test_the_corridor(form):
    """At most 100 MW reach the city. The company sells 40 beside the gas unit's 60, at the city's price."""
    example = EXAMPLES / "corridor"
    result = solve(example / "case", templates=example / "templates", form=form, out="result.xlsx")
    assert (result.status, result.profit) == ("optimal", pytest.approx(50 * 20 + 40 * 60 + 40 * 90))
    assert result.flows.query("line != 'North-East'").groupby("period")["flow"].sum().tolist() == pytest.approx(
        [50, 100, 100]
    )
    checks = {check.name: check.status for check in pm.audit("result.xlsx").checks}
    assert (checks["strong duality"], checks["rows of the edited model"]) == ("pass", "pass")
    result.variables["corridor_max_dual"].loc[0, "value"] = 5
    assert {"stationarity", "complementarity", "strong duality"} <= {check.name for check in pm.audit(result).failures}


def test_a_limit_on_offers_turns_the_staircases_off():
    templates = company("subject to modest {(t,u,b) in OWN_SUPPLY}: offer[t,u,b] <= 50;")
    result = solve("three-bus", templates=templates)
    capped = solve(pm.load_case("three-bus").replace(offer_cap=50))
    assert (result.status, result.summary["form"], result.profit) == ("optimal", "bigm", pytest.approx(capped.profit))
    assert "The bigm form is used in place of the tight one." in result.summary["notes"]


def test_a_row_that_looks_hourly_but_is_not_stops_the_split():
    templates = company("subject to calm {t in PERIODS}: output[t,'Coal','1'] <= 10 * card(PERIODS);")
    result = solve("three-bus", templates=templates)
    assert result.dispatch.query("unit == 'Coal' and block == '1'")["quantity"].tolist() == [30, 30, 30]


def test_an_edited_reformulation_is_never_called_optimal(copied):
    edit(
        copied / "staircases.j2",
        "# A step is passed only",
        "s.t. low {t in PERIODS}: price[t,'City'] <= 70;\n# A step is passed only",
    )
    result = solve("three-bus", templates=copied)
    assert result.status == "feasible"
    assert result.bound >= 9400


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("param c := 5;", 'mine.j2, line 3: the model uses "c" as a subscript'),
        ("{% if %}", "mine.j2, line 3: Expected an expression"),
        ("{{ nothing }}", "mine.j2, line 3: 'nothing' is undefined"),
        ("subject to x: outptu[1] <= 5;", "mine.j2, line 3: outptu is not declared"),
        ("param p; subject to x: flow[1,'North-City'] <= p;", "mine.j2, line 3: no value for p"),
        (
            '{{ complementarity("x", "{t in PERIODS}", "[t]", "wrong[t]", "price") }}',
            "mine.j2, line 3: wrong is not declared",
        ),
        ("{% endblock %}{% block compny %}", 'mine.j2, line 3: the block "compny" is in no bundled template'),
    ],
)
def test_an_error_names_the_file_and_line(run, line, message):
    assert message in run("solve", "three-bus", "--templates", company(f"# fine\n{line}"), code=2).stderr


def test_a_file_that_would_do_nothing_is_refused(run):
    stderr = run("render", "three-bus", "--templates", own("text", "proft.j2"), code=2).stderr
    assert 'Did you mean "profit.j2"?' in stderr


@pytest.mark.slow
@pytest.mark.parametrize(("name", "profit"), [("at-cost-slack-limit", 9400), ("at-cost-rival-limit", 11_800)])
def test_at_cost_under_a_limit_on_rivals_is_what_clear_says(name, profit):
    folder = FAULTS / "templates" / name
    result = solve(folder / "case", templates=folder / "templates")
    assert (result.profit, result.truthful_profit) == pytest.approx((profit, 1200))
    assert pm.clear(folder / "case", templates=folder / "templates", engine="embedded").profit == pytest.approx(1200)
    assert "is broken" not in str(pm.audit(result))


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("company-min-infeasible", "none meets the company's own limit min_out[1,Coal]"),
        ("forward-contract", "contracts"),
    ],
)
def test_an_edit_that_cannot_work_says_why(run, name, message):
    folder = FAULTS / "templates" / name
    assert message in run("solve", folder / "case", "--templates", folder / "templates", code=1).stderr


def test_a_parameter_may_have_capitals():
    case = pm.load_case("three-bus")
    case = case.replace(units=case.units.assign(param_H=[40, None, None]))
    limit = "param H {u in UNITS}; subject to most {t in PERIODS, u in OWN_UNITS}: {{ unit_output('t') }} <= H[u];"
    solve(case, templates=blocks(company_constraints=limit), out="out")
    assert pm.load_result("out").periods["strategic_mw"].max() == 40 and pm.audit("out").passed


def test_the_companys_store_may_be_in_its_profit():
    folder = FAULTS / "templates" / "store-in-extra-profit"
    assert solve(folder / "case", templates=folder / "templates").profit == pytest.approx(350)


def test_the_names_of_stores_are_taken_in_a_case_without_any():
    with pytest.raises(pm.InputError, match='the name "energy_held" has a meaning'):
        solve("three-bus", templates=blocks(company_constraints="var energy_held >= 0;"))
