"""Scenarios and step rules under a user's templates."""

import itertools

import pandas as pd
import pytest
from builders import EXAMPLES, blocks, slow_but, solve

import pricemaker as pm
from pricemaker.stochastic import local_search, submission

TWO = EXAMPLES / "two-scenarios"
OPTIMA = {"corridor": 7000, "battery": 9000, "start-up": 6600, "emissions-cap": 7800}
SOLD = "sum {b in BLOCKS[t,'Coal']} output[t,'Coal',b]"
CARBON = "sum {(t,u,b) in SUPPLY: u = 'Coal'} 15 * output[t,u,b]"
EDITS = {
    "line": {"market_constraints": "subject to most {t in PERIODS}: flow[t,'North-City'] <= 45;"},
    "least output": {"company_constraints": f"subject to least {{t in PERIODS}}: {SOLD} >= 45;"},
    "most output": {"company_constraints": f"subject to most {{t in PERIODS}}: {SOLD} <= 40;"},
    "price": {"company_constraints": "subject to fair {t in PERIODS}: price[t,'City'] <= 50;"},
    "offer": {"company_constraints": "subject to fair {(t,u,b) in OWN_SUPPLY}: offer[t,u,b] <= 50;"},
    "carbon": {"extra_cost_terms": f"+ {CARBON}", "extra_profit": f"- {CARBON}"},
    "reserve": {
        "market_constraints": "subject to spare {t in PERIODS}: "
        "sum {b in BLOCKS[t,'Coal']} (supply_size[t,'Coal',b] - output[t,'Coal',b]) >= 75;"
    },
}


@pytest.fixture
def short_searches(monkeypatch):
    monkeypatch.setattr(local_search, "PATIENCE", 40)
    monkeypatch.setattr(submission, "MOST_RESTARTS", 1)


def example(name):
    return pm.load_case(EXAMPLES / name / "case"), EXAMPLES / name / "templates"


@pytest.mark.slow
@pytest.mark.parametrize("name", OPTIMA)
def test_step_rules_reach_the_optimum_of_the_edited_model(name, short_searches):
    market, templates = example(name)
    result = solve(market.replace(format=2, max_steps=3), templates=templates)
    assert result.profit == pytest.approx(OPTIMA[name], abs=4)
    assert result.bound == pytest.approx(OPTIMA[name], abs=1)
    assert result.offers.groupby(["period", "unit"]).size().max() <= 3


@pytest.mark.slow
@pytest.mark.parametrize("name", slow_but(OPTIMA, "start-up"))
def test_scenarios_are_cleared_under_the_edit(name, short_searches):
    market, templates = example(name)
    drawn = pm.scenarios(market.replace(format=2), count=3, outage_rate=0)
    result = solve(drawn, templates=templates, holdout=0.3, out="out", report=True)
    again = pm.clear(drawn, result.offers, templates=templates, engine="embedded").scenario_profits["profit"]
    assert result.scenario_profits["profit"].tolist() == pytest.approx(again.tolist())
    assert 0.85 * result.bound < result.profit <= result.bound
    assert result.profit == pytest.approx(OPTIMA[name], rel=0.15)
    assert not pm.audit("out").failures


@pytest.mark.parametrize("name", slow_but(["offer", "price"], "offer"))
def test_the_search_asks_as_much_as_a_limit_allows(name, short_searches):
    """Coal sells 50 MW in each: at Gas's 30 when it is mild, and at the limit of 50 when it is cold."""
    assert solve(TWO, templates=blocks(**EDITS[name])).profit == pytest.approx((50 * 20 + 50 * 40) / 2, abs=1.5)


@pytest.mark.slow
@pytest.mark.parametrize("name", EDITS)
def test_no_offers_on_a_grid_beat_the_search_or_its_bound(name):
    templates = blocks(**EDITS[name])
    result = solve(TWO, templates=templates)
    assert pm.clear(TWO, result.offers, templates=templates, engine="embedded").profit == pytest.approx(result.profit)
    allowed = []
    for mw, (low, high) in itertools.product((40, 50), ((14.99, 49.99), (24.99, 69.99), (29.99, 99.99))):
        offers = {"period": 1, "unit": "Coal", "step": [1, 2], "quantity": [mw, 120 - mw], "price": [low, high]}
        cleared = pm.clear(TWO, pd.DataFrame(offers), templates=templates, engine="embedded")
        if not any("break" in note for note in cleared.summary["notes"]):
            allowed.append(cleared.profit)
    assert allowed and max(allowed) <= result.profit + 2 <= result.bound + 2


@pytest.mark.slow
def test_a_limit_on_offers_holds_for_every_step(short_searches):
    fair = "subject to fair {(t,u,b) in OWN_SUPPLY}: offer[t,u,b] <= 2.5 * supply_price[t,u,b];"
    result = solve(TWO, templates=blocks(company_constraints=fair))
    assert result.offers["quantity"].sum() == pytest.approx(120) and result.offers["price"].max() <= 50
    assert result.offers["price"].iloc[0] <= 25


def test_the_scenario_model_steps_aside(short_searches):
    templates = blocks(**EDITS["line"])
    result = solve(TWO, templates=templates, form="bigm")
    assert "model_bound" not in result.summary
    assert any("neither solved nor exported" in note for note in result.summary["notes"])
    with pytest.raises(pm.InputError, match="the scenario model cannot hold such edits"):
        pm.render(TWO, form="mpec", templates=templates)


@pytest.mark.parametrize("first", ["output[t,'Coal','1']", "sum {b in BLOCKS[t,'Coal']: b = '1'} output[t,'Coal',b]"])
def test_a_market_that_tells_the_companys_blocks_apart_is_refused(first):
    templates = blocks(market_constraints=f"subject to early {{t in PERIODS}}: {first} <= 30;")
    with pytest.raises(pm.InputError, match="tells the blocks of the company's units apart"):
        solve(TWO, templates=templates)


def test_a_row_that_only_one_scenario_has_pays_nothing_in_the_others():
    """When it is cold Coal and Gas may sell 40 MW. Demand sets the price of 100, and the row charges all above 10."""
    is_cold = "sum {(s,c,b) in DEMAND: s = t} demand_size[s,c,b] > 100"
    smog = f"subject to smog {{t in PERIODS: {is_cold}}}: {SOLD} + output[t,'Gas','1'] <= 40;"
    templates = blocks(market_constraints=smog)
    offers = pd.DataFrame({"period": [1], "unit": "Coal", "step": 1, "quantity": 120, "price": 10})
    result = pm.clear(TWO, offers, templates=templates, engine="embedded", out="out")
    assert result.periods["profit_beyond_energy"].tolist() == [0, -40 * 90]
    assert not result.periods.filter(like="beyond_energy").isna().any(axis=None)
    assert pm.audit("out").passed
