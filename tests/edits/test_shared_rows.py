"""Rows that the company shares with others: reserves, caps and positions that are settled at a price."""

import shutil
from pathlib import Path

import pandas as pd
import pytest
import shared_rows
from builders import EXAMPLES, FAULTS, ROOT, blocks, edit, expected, optimum_of, seeds, slow_but, solve

import pricemaker as pm
from pricemaker.ampl.rendering.library import Templates
from pricemaker.auditing import results
from pricemaker.pipeline import cases
from pricemaker.solving import milp

OWN = ROOT / "tests" / "own_models"
RESERVE, PERMITS = ((EXAMPLES / name / "case", EXAMPLES / name / "templates") for name in ("reserve", "permits"))
TEMPLATES = {"cap": PERMITS[1], "reserve": RESERVE[1]}
BY_HAND = {"reserve": 3400, "permits": 5166.67, "flow-based": 2311.11, "losses": 2187.17}
NAMES = [*BY_HAND, *sorted(path.parent.name for path in OWN.glob("*/expected.json"))]


def model(name):
    if name in BY_HAND:
        return EXAMPLES / name / "case", EXAMPLES / name / "templates", BY_HAND[name]
    kind = name.split("-")[0]
    return OWN / name, TEMPLATES.get(kind, OWN / "templates" / kind), expected(OWN / name)


def with_block(folder, name, text):
    shutil.copytree(folder, "templates")
    with open("templates/more.j2", "w") as file:
        file.write(f"{{% block {name} %}}\n{text}\n{{% endblock %}}\n")
    return "templates"


@pytest.mark.parametrize("name", NAMES)
def test_the_matrix_proves_each_model_and_its_files_have_that_optimum(name, monkeypatch):
    monkeypatch.delattr(milp, "solve_subproblem")
    case, templates, profit = model(name)
    result = solve(case, templates=templates)
    assert (result.status, result.profit) == ("optimal", pytest.approx(profit, abs=0.01))
    assert set(result.big_m["origin"]) == {"proved"}
    assert optimum_of(result.files) == pytest.approx(profit, rel=1e-4)


@pytest.mark.parametrize("form", ["bigm", "mpec"])
@pytest.mark.parametrize("name", slow_but(NAMES, "both-26"))
def test_the_other_forms_agree(name, form):
    case, templates, profit = model(name)
    result = solve(case, templates=templates, form=form)
    assert (result.status, result.profit) == ("optimal", pytest.approx(profit, abs=0.01))
    if name == "investment":  # a step is tied with the price at the cap, and could break the limit
        assert result.guaranteed_profit is None
    else:
        assert result.guaranteed_profit > profit - 2


def test_a_reserve_is_offered_paid_and_cleared_again():
    case, templates = RESERVE
    solve(case, templates=templates, out="result")
    result = pm.load_result("result")
    assert result.payments.to_numpy().tolist() == [
        ["balance", "1,Town", 70, 40, 2800],
        ["reserve_met", "1", 25, 40, 1000],
    ]
    assert result.offers.query("product == 'reserve'")[["quantity", "price"]].to_numpy().tolist() == [[40, 24.99]]
    surplus = dict(zip(result.surplus["group"], result.surplus["surplus"], strict=True))
    assert (surplus["rivals"], surplus["paid for added requirements"]) == (80 * 40, -50 * 25)
    assert pm.clear(case, "result", templates=templates).profit == pytest.approx(40 * 59.99 + 40 * 25)
    assert "What the company is paid" in pm.report(result) and pm.audit(result).passed
    result.payments.loc[1, "payment"] += 1
    assert "payments.csv" in pm.audit(result).failures[0].where


def test_steps_of_reserve_are_taken_in_merit_order_and_what_is_not_offered_is_not_taken():
    case, templates = RESERVE
    rows = [(1, "Coal", 1, 100, 10, "Energy"), (1, "Coal", 1, 5, 2, "reserve"), (1, "Coal", 2, 35, 26, "reserve")]
    offers = pd.DataFrame(rows, columns=["period", "unit", "step", "quantity", "price", "product"])

    def held(given):
        return pm.clear(case, given, templates=templates).variables["reserve"].query("unit == 'Coal'")["value"].item()

    assert (held(offers), held(offers[:1]), held(offers[:1].drop(columns="product"))) == (5, 0, 20)
    with pytest.raises(pm.InputError, match='no "reserves" to offer in period 1.*Did you mean "reserve"'):
        held(offers.replace("reserve", "reserves"))
    with pytest.raises(pm.InputError, match="Is --templates missing"):
        pm.clear(case, offers, templates="none")


@pytest.mark.parametrize("hours", [1, 0.25])
def test_free_permits_are_worth_their_price(hours):
    case = pm.load_case(PERMITS[0]).replace(period_hours=hours, parameters={"emission_cap": 60 * hours})
    templates = with_block(PERMITS[1], "extra_profit", "+ 20 * period_hours * period_hours * emissions_dual")
    result = solve(case, templates=templates)
    assert (result.status, result.profit) == ("optimal", pytest.approx(hours * (5166.667 + 20 * 70), rel=1e-6))
    assert result.payments.iloc[1, 2:4].tolist() == pytest.approx([70, -100 / 3 * hours])
    assert result.profit - 2 < result.guaranteed_profit < result.profit


def test_a_price_in_extra_profit_is_a_contract():
    contracts = pd.DataFrame({"bus": ["North"], "quantity": [40], "price": [0]})
    sold_ahead = solve(pm.load_case("three-bus").replace(format=2, contracts=contracts))
    by_template = solve("three-bus", templates=blocks(extra_profit="- sum {t in PERIODS} 40 * price[t,'North']"))
    assert (by_template.status, by_template.profit) == ("optimal", pytest.approx(sold_ahead.profit))
    costs = sold_ahead.dispatch.query("unit == 'Coal'").eval("quantity * 10 * (1 + (block == '2'))").sum()
    assert sold_ahead.payments["payment"].sum() - costs == pytest.approx(sold_ahead.profit)


@pytest.mark.slow
@pytest.mark.parametrize(("most", "is_idle"), [(110.1, True), (110, False), (100, False)])
@pytest.mark.parametrize("form", ["tight", "bigm"])
def test_only_a_limit_that_cannot_bind_is_left_out_of_the_search(most, is_idle, form):
    limit = f"s.t. rivals {{t in PERIODS}}: sum {{(t,u,b) in RIVAL_SUPPLY}} output[t,u,b] <= {most};"
    result = solve("three-bus", templates=blocks(market_constraints=limit), form=form)
    assert ("cannot bind in this case (rivals)" in " ".join(result.summary["notes"])) == is_idle
    assert (result.profit == pytest.approx(9400)) == (most > 100)
    assert "rivals_dual" in result.files["model.mod"] and pm.audit(result).passed
    assert optimum_of(result.files) == pytest.approx(result.profit, rel=1e-4)


def test_a_cap_that_goes_by_the_blocks_costs_gives_steps_no_guarantee():
    cap = blocks(market_constraints="s.t. cap: sum {(t,u,b) in SUPPLY: supply_price[t,u,b] > 25} output[t,u,b] <= 100;")
    result = solve("three-bus", templates=cap)
    assert (result.status, result.guaranteed_profit) == ("optimal", None)


def test_a_block_that_a_template_names():
    folder = FAULTS / "templates" / "named-block"
    assert solve(folder / "case", templates=folder / "templates").profit == pytest.approx(2100)


def test_a_limit_that_cannot_hold_is_named_and_does_not_cost_the_search(monkeypatch, caplog):
    monkeypatch.setattr(cases, "SECONDS_TO_FINISH_A_BLOCK", 100)  # as if the case were large
    result = solve(RESERVE[0], templates=RESERVE[1], time_limit=10)
    assert (result.status, result.guaranteed_profit, result.summary["checks_skipped"]) == ("optimal", None, 2)
    assert "no room to prove one" in " ".join(result.summary["notes"])
    assert [check.name for check in pm.audit(result).skipped] == ["offers.csv and guaranteed profit"]
    assert "The time limit may not hold" in caplog.text


@pytest.mark.slow
def test_a_worker_checks_the_rows_of_a_large_edited_model(monkeypatch):
    result = solve(RESERVE[0], templates=RESERVE[1])
    monkeypatch.setattr(results, "worth_starting", lambda jobs, size: 1)
    assert pm.audit(result).passed
    result.variables["reserve"].loc[0, "value"] += 100
    assert "rows of the edited model" in [check.name for check in pm.audit(result).failures]


@pytest.mark.parametrize("seconds", [1e-3, 300])
def test_an_edited_market_is_never_left_below_cost(seconds):
    folder = FAULTS / "templates" / "worse-than-cost"
    result = solve(folder / "case", templates=folder / "templates", time_limit=seconds)
    assert result.profit >= result.truthful_profit == pytest.approx(34_041, abs=1)
    assert seconds < 1 or (result.status, result.profit) == ("optimal", pytest.approx(34_795.07, abs=0.01))


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*seeds(2, 24), *slow_but([196, 307])])
def test_random_markets_agree_in_every_form_and_with_brute_force(seed):
    assert shared_rows.findings(seed)[0] == []


@pytest.mark.slow
def test_offer_and_backtest_clear_under_the_templates():
    tax = blocks(extra_cost_terms="+ sum {(t,u,b) in RIVAL_SUPPLY} 15 * output[t,u,b]")
    days = sorted((ROOT / "cases" / "history").glob("20*"))[:3]
    plain, taxed = (pm.backtest(days, window=len(days) - 1, templates=folder).days for folder in (None, tax))
    assert taxed["truthful_profit"].item() == pytest.approx(pm.clear(days[-1], templates=tax).profit)
    assert plain["profit"].item() < taxed["profit"].item() <= taxed["foresight_bound"].item()
    assert "judged in the edited market" in taxed["notes"].item()


@pytest.mark.slow
def test_offer_says_that_it_cannot_plan_for_the_companys_limits():
    limit = blocks(company_constraints="s.t. few {t in PERIODS}: sum {(t,u,b) in OWN_SUPPLY} output[t,u,b] <= 1;")
    with pytest.raises(pm.InputError, match="`offer` cannot plan for such limits"):
        pm.offer(sorted((ROOT / "cases" / "history").glob("20*"))[:2], templates=limit)


@pytest.mark.slow
def test_an_equilibrium_in_an_edited_market_is_that_of_the_same_market_as_a_case():
    case, owners = pm.load_case("duopoly"), ["North", "South"]
    cheaper = blocks(extra_cost_terms="+ sum {(t,c,b) in DEMAND} 10 * consumption[t,c,b]")
    result = pm.equilibrium(case, owners, "quantities", templates=cheaper)
    same = pm.equilibrium(case.replace(demand=case.demand.eval("price = price - 10")), owners, "quantities")
    assert result.status == same.status == "equilibrium" and Templates(tuple(result.templates.items())).own
    assert result.companies["profit"].tolist() == pytest.approx(same.companies["profit"].tolist(), rel=1e-3)
    assert pm.audit(result).passed
    cap = blocks(market_constraints="s.t. cap: sum {(t,u,b) in SUPPLY} output[t,u,b] <= 30;")
    with pytest.raises(pm.InputError, match="cannot take these edits .cap.. They limit a company, or pay it"):
        pm.equilibrium(case, owners, templates=cap)


def test_a_product_that_takes_no_capacity_is_paid_too():
    """Of the 50 MW of reserve, the company sells the 20 that Gas leaves, at Oil's 25."""
    case, templates = RESERVE
    shutil.copytree(templates, "templates")
    edit(Path("templates/reserve.j2"), '{{ unit_output("t") }} + reserve[t,u]', "reserve[t,u]")
    result = solve(case, templates="templates", out="result")
    assert result.status == "optimal"
    assert result.periods["profit_beyond_energy"].tolist() == [20 * 25]
    assert pm.audit("result").passed
