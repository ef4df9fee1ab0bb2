"""One submission for many scenarios."""

import random
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from ampl_rules import faults
from builders import EXAMPLES, FAULTS, ROOT, case, edit, expected, seeds, slow_but, solve, table
from random_markets import in_other_units, on_one_bus, random_case

import pricemaker as pm
from pricemaker.ampl.rendering.library import bundled_sources
from pricemaker.auditing.arrays import ResultArrays
from pricemaker.auditing.case_lp import claim_of_a_case
from pricemaker.case.scenarios import each_scenario, probabilities
from pricemaker.market.from_case import case_scale
from pricemaker.stochastic import local_search, submission
from pricemaker.stochastic.local_search import LocalSearch

REFERENCES = ROOT / "tests" / "scenarios"
TWO = EXAMPLES / "two-scenarios"


@pytest.fixture(autouse=True)
def short_searches(monkeypatch):
    monkeypatch.setattr(local_search, "PATIENCE", 20)
    monkeypatch.setattr(submission, "MOST_RESTARTS", 0)


@pytest.fixture(scope="module")
def two():
    return solve(TWO)


def drawn(market, count=3, **settings):
    return pm.scenarios(market.replace(format=2, **settings), count=count, demand_error=0.1, price_error=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["steps-1", "steps-2", "steps-3"])
def test_reference_cases(name):
    result, profit = solve(REFERENCES / name), expected(REFERENCES / name)
    assert (result.status, result.profit) == (
        "optimal",
        pytest.approx(profit, abs=expected(REFERENCES / name, "within")),
    )
    assert pm.clear(result.case, result.offers, engine="embedded").profit == result.profit == result.guaranteed_profit


@pytest.mark.slow
@pytest.mark.parametrize(("name", "form"), [("steps-1", "mpec"), ("steps-2", "bigm")])
def test_the_bound_of_the_model_is_not_below_the_reference(name, form):
    bound = solve(REFERENCES / name, form=form).summary["model_bound"]
    assert bound == pytest.approx(expected(REFERENCES / name) + 0.74, abs=0.75)


def test_two_scenarios_by_hand(two):
    assert two.scenario_profits["profit"].tolist() == pytest.approx([1000, 3000], abs=0.7)
    assert two.scenario_profits["foresight_profit"].tolist() == [1000, 3000]
    assert set(two.prices["scenario"]) == {"mild", "cold"}
    assert list(two.offers) == ["period", "unit", "step", "quantity", "price"]


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(2, 16))
def test_the_longest_path_is_held_to_the_model(seed, claims):
    """With one unit of the company's, both are exact but for the tick."""
    chance = random.Random(seed)
    market = on_one_bus(random_case(chance.choice(["negative", "limits", "contracts", "minimum"]), seed, periods=1))
    rules = {"max_steps": chance.choice([1, 2, None]), "quantity_tick": chance.choice([None, 0.5])}
    market = drawn(market.replace(units=market.units.assign(owner=["us", "they", "them", "them"])), **rules)
    path, model = solve(market), solve(market, form="mpec")
    assert path.summary["objective"] == pytest.approx(model.summary["model_bound"], abs=1.5)
    money = case_scale(next(iter(each_scenario(market).values()))).money
    by_path = [claim.bound * money for claim in claims if claim.basis == "the longest path"]
    assert model.profit - 1e-3 <= min(by_path) <= model.summary["model_bound"] + 0.5


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["mesh", "ramps", "limits", "hydro-wind", "zones", "mixture"])
def test_any_market_keeps_the_rules_and_beats_the_plain_ways(kind):
    market = drawn(random_case(kind, 1), max_steps=3, quantity_tick=0.1 if kind == "mesh" else None)
    result = solve(market)
    assert pm.audit(result).passed
    assert result.offers.groupby(["period", "unit"]).size().max() <= 3
    plain = [result.summary[key] or -np.inf for key in ("truthful_profit", "forecast_profit")]
    # At cost, the operator keeps the company's water for it, which no submission can rely on.
    assert result.bound >= result.profit >= max(plain[kind == "hydro-wind" :]) - 0.1


@pytest.mark.slow
def test_both_forms_agree_on_a_network():
    market = drawn(random_case("mesh", 0, periods=1), count=2, max_steps=1)
    bigm, mpec = (solve(market, form=form).summary["model_bound"] for form in ("bigm", "mpec"))
    assert bigm == pytest.approx(mpec, rel=2e-4)


@pytest.mark.slow
def test_a_weight_on_risk_gives_up_mean_for_the_worst_case():
    bold = solve(REFERENCES / "steps-1")
    careful = solve(bold.case.replace(risk_weight=0.9, risk_share=0.3))
    worst = [result.scenario_profits["profit"].min() for result in (bold, careful)]
    assert (careful.profit < bold.profit, worst[1] > worst[0]) == (True, True)
    model_bound = solve(careful.case, form="bigm").summary["model_bound"]
    assert careful.summary["objective"] == pytest.approx(model_bound, rel=0.01)
    assert careful.bound >= model_bound - 1.5


def test_other_units_give_the_same_answer(two):
    assert solve(in_other_units(two.case, 4000, 100)).profit == pytest.approx(two.profit * 400_000, rel=1e-5)


def test_the_rules_hold_without_scenarios():
    result = solve(pm.load_case("three-bus").replace(max_steps=1, quantity_tick=20))
    assert (set(result.offers["quantity"] % 20), len(result.offers), "scenario" in result.prices) == ({0}, 3, False)
    assert result.profit == pytest.approx(9400, abs=2)
    assert "The company earns" in pm.report(result)


@pytest.mark.slow
@pytest.mark.parametrize("out", slow_but(["result", "result.xlsx"], "result"))
def test_held_out_scenarios_are_stored_audited_and_reported(out):
    result = pm.load_result(solve(drawn(pm.load_case("three-bus"), count=5), holdout=0.4).save(out))
    profits = result.scenario_profits
    assert profits["held_out"].tolist() == [0, 0, 0, 1, 1]
    assert [result.profit, result.summary["holdout"]["profit"]] == pytest.approx(
        profits.groupby("held_out")["profit"].mean().tolist()
    )
    page = pm.report(result)
    assert ("fails its audit" in page, "the fairer figure" in page, page.count("<svg")) == (False, True, 5)


@pytest.mark.parametrize(
    ("file", "old", "new", "check"),
    [
        ("scenario_profits.csv", "mild,0.5,", "mild,0.5,1", "summary agrees"),
        ("offers.csv", ",10.0", ",10.005", "rules for steps"),
        ("summary.json", '"objective": ', '"objective": 5', "scenarios and summary agree"),
    ],
)
def test_the_audit_can_fail(two, file, old, new, check):
    edit(two.save("result") / file, old, new)
    assert check in [failure.name for failure in pm.audit("result").failures]


def test_a_step_that_ends_at_a_corner_fails_the_check_on_ties(two):
    rounded = replace(two, offers=two.offers.round({"quantity": 2}))
    assert "no tie changes the profit" in [failure.name for failure in pm.audit(rounded).failures]


def test_the_audit_of_the_scenario_model_can_fail(tmp_path):
    assert pm.audit(drawn(random_case("mixture", 1))).passed
    wrong = bundled_sources()["scenario_profit.j2"].replace("in DEMAND: scenario_of[t] = w", "in DEMAND")
    (tmp_path / "scenario_profit.j2").write_text(wrong)
    assert "model: one submission" in [failure.name for failure in pm.audit(TWO, templates=tmp_path).failures]


@pytest.mark.parametrize("form", ["mpec", "bigm"])
def test_the_files_keep_to_what_ampl_reads(form):
    for market in (TWO, drawn(random_case("hydro-wind", 0), quantity_tick=1)):
        assert faults(*pm.render(market, form=form).values()) == []
    assert "step_size" in set(pm.listing(TWO, form=form)["name"])


def test_drawn_errors_are_seeded_persist_and_have_their_size():
    flat = pm.load_case("three-bus").replace(
        periods=24, demand=table("consumer,bus,block,quantity,price\nD,City,1,100,99")
    )
    many = pm.scenarios(flat, count=400, seed=3, outage_rate=0.2)
    errors = many.demand.pivot(index="scenario", columns="period", values="quantity") / 100 - 1
    assert [errors.std().mean(), errors[1].corr(errors[2])] == pytest.approx([0.03, 0.9], rel=0.1)
    assert (many.supply["quantity"] == 0).mean() == pytest.approx(0.2, abs=0.04)
    assert pm.scenarios(flat, count=2, seed=3, outage_rate=0.2).supply.equals(many.supply.head(2 + 2 * 48))
    assert many.supply.query("unit == 'Coal'")["scenario"].isna().all()


def test_days_with_other_lines_are_refused_unless_those_are_left_out():
    first = pm.load_case("three-bus")
    for lines in (first.lines.assign(capacity=first.lines["capacity"] + 1), first.lines[:-1]):
        days = [first, first.replace(lines=lines)]
        with pytest.raises(pm.InputError, match="--without other-lines"):
            pm.scenarios(days)
        assert "other-lines" in pm.scenarios(days, without="other-lines").warnings[0]
    assert not pm.scenarios([first, first.replace(lines=first.lines[::-1])]).warnings


@pytest.mark.slow
def test_past_days_and_stress_on_other_scenarios(run, folder):
    edit(folder / "demand.csv", "110", "170")
    edit(folder / "supply.csv", "Coal,1,60,10", "Coal,1,1,10")
    run("scenarios", "three-bus", folder, "--out", "days")
    days = pm.load_case("days")
    assert days.supply.query("unit == 'Coal'")["quantity"].tolist() == [60, 60]
    offers = solve("three-bus").offers
    cleared = pm.clear(days, offers, engine="embedded")
    assert cleared.scenario_profits["profit"][0] == pytest.approx(9398.4)
    assert pm.stress(days, offers, engine="embedded", jobs=1)["offers_profit"].tolist() == [cleared.profit]


@pytest.mark.parametrize(
    ("scenarios", "supply", "message"),
    [
        ("a,0.5\nb,0.6", "B,1,9,9,a", "they sum to 1.1, and must sum to 1"),
        ("a,1\nb,", "B,1,9,9,a", "row 3, probability: the cell is empty"),
        ("mild,", "B,1,9,9,mlid", 'row 3, scenario: "mlid" is not in scenarios. Did you mean "mild"'),
        ("a,", "A,2,9,9,a", 'unit "A" is the company\'s'),
        ("a,", "B,1,9,9,\nB,1,9,9,a", "is a duplicate of row 3"),
        ("\n".join(f"s{n}," for n in range(1001)), "B,1,9,9,", "1,001 scenarios are beyond the limit of 1,000"),
    ],
    ids=range(6),
)
def test_faults_are_named(scenarios, supply, message):
    with pytest.raises(pm.InputError, match=message):
        case(
            "unit,bus,owner\nA,1,us\nB,1,them",
            f"unit,block,quantity,price,scenario\nA,1,9,1,\n{supply}",
            "consumer,bus,block,quantity,price\nD,1,1,9,90",
            scenarios=table(f"scenario,probability\n{scenarios}"),
        )


def test_the_company_offers_only_the_wind_that_every_scenario_has(two):
    wind = pd.DataFrame({"unit": "Coal", "factor": [0.25, 1], "scenario": ["mild", "cold"]})
    windy = two.case.replace(availability=wind)
    assert "its lowest factor" in windy.warnings[0]
    assert solve(windy).offers["quantity"].sum() == pytest.approx(30)


def test_an_edit_that_the_search_would_ignore_is_refused(tmp_path):
    edited = bundled_sources()["scenario_profit.j2"].replace(
        "step_size[hour_of[t],u,b] <= 0", "step_size[hour_of[t],u,b] <= -1"
    )
    (tmp_path / "scenario_profit.j2").write_text(edited)
    with pytest.raises(pm.InputError, match=r"change the scenario model \(sold_as_offered\)"):
        solve(TWO, templates=tmp_path)


SCENARIO_FAULTS = FAULTS / "scenarios"


@pytest.mark.parametrize("form", ["tight", "mpec"])
def test_a_tick_of_quantity_may_lie_beyond_the_first_ramp(form):
    result = solve(SCENARIO_FAULTS / "first-ramp-quantity-tick-bound", form=form)
    assert (result.status, result.profit, result.bound) == ("optimal", 29 * 20, 29 * 20)
    assert result.offers["quantity"].tolist() == [30]
    assert result.summary.get("model_bound") == (None if form == "tight" else pytest.approx(580))


@pytest.mark.parametrize(("name", "with_ties_won"), [("tie-at-floor", 1400), ("tie-bound-below-own-offers", 2015.562)])
def test_the_bound_covers_ties_that_are_won(name, with_ties_won):
    result = solve(SCENARIO_FAULTS / name)
    assert (result.status, result.bound) == ("feasible", pytest.approx(with_ties_won))


def test_forced_outputs_take_the_total_of_two_units_off_the_tick():
    """A is forced to sell 3 MW, so B's 10 bring the total to 13, just short of the 14 that end the high price."""
    market = case(
        "unit,bus,owner,min_output\nA,1,us,3\nB,1,us,\nR,1,them,",
        "unit,block,quantity,price\nA,1,10,0\nB,1,10,0\nR,1,50,1\nR,2,50,100",
        "consumer,bus,block,quantity,price\nD,1,1,64,500",
        quantity_tick=10,
        max_steps=1,
    )
    offers = table("unit,step,quantity,price\nA,1,10,200\nB,1,10,0")
    assert solve(market).bound >= pm.clear(market, offers, engine="embedded").profit == 1300


@pytest.mark.parametrize("dearer", [10.5, 20])
def test_a_tie_on_a_step_across_cost_blocks_is_not_optimal_or_guaranteed(dearer):
    """The first block costs just the price, so only the second shows that the tie matters."""
    market = case(
        "unit,bus,owner\nA,1,us\nR,1,them",
        f"unit,block,quantity,price\nA,1,50,10\nA,2,50,{dearer}\nR,1,100,10",
        "consumer,bus,block,quantity,price\nD,1,1,80,90",
        offer_floor=10,
        offer_cap=10,
        max_steps=1,
    )
    result = solve(market)
    assert (result.status, result.guaranteed_profit, result.bound) == ("feasible", None, 0)


@pytest.mark.parametrize("first", ["A", "B"])
def test_a_tie_between_two_blocks_of_one_cost_passes_the_audit(first):
    """Either unit's second block may serve the last 10 MW, and the other then stands at the end of its first."""
    second = "AB".replace(first, "")
    market = case(
        "unit,bus,owner\nA,1,us\nB,1,us\nR,1,them",
        f"unit,block,quantity,price\n{first},1,20,5\n{first},2,20,10\n{second},1,20,7\n{second},2,20,10\nR,1,90,10.005",
        "consumer,bus,block,quantity,price\nD,1,1,50,90",
        max_steps=2,
    )
    at_cost = market.supply[market.supply["unit"] != "R"].rename(columns={"block": "step"})
    stepped = claim_of_a_case(ResultArrays(pm.clear(market, at_cost, engine="embedded"))).stepped
    assert stepped.extreme_profit(best=True) == pytest.approx(stepped.extreme_profit(best=False), abs=1e-6)


def test_offers_with_a_tie_left_are_not_optimal_however_near_their_bound(monkeypatch):
    monkeypatch.setattr(LocalSearch, "untie", lambda self: False)
    result = solve(REFERENCES / "steps-1", gap=0.05)
    assert (result.status, result.guaranteed_profit, result.gap < 0.05) == ("feasible", None, True)


def test_a_coarse_tick_does_not_pass_for_optimal():
    market = pm.load_case(SCENARIO_FAULTS / "bundled-periods-scenario-gap" / "case20").replace(offer_tick=5)
    result = solve(market)
    assert (result.status, result.summary["gap_target"], result.gap > 0.01) == ("feasible", 1e-4, True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "profit"),
    [
        ("consumer-absent-in-first-scenario", 800),
        ("no-demand-in-a-scenario", 400),
        ("percent-probabilities", 31_956.525),
    ],
)
def test_absent_consumers_and_percentages(name, profit):
    result = solve(SCENARIO_FAULTS / name)
    assert (result.status, result.profit, pm.audit(result).passed) == ("optimal", pytest.approx(profit), True)


@pytest.mark.parametrize("chances", [["0.333"] * 3, ["33%"] * 3, ["1/3"] * 3, ["33,3 %"] * 3])
def test_rounded_probabilities(two, chances):
    listed = pd.DataFrame({"scenario": ["mild", "cold", "other"], "probability": chances})
    assert probabilities(two.case.replace(scenarios=listed)) == pytest.approx(dict.fromkeys(listed["scenario"], 1 / 3))


@pytest.mark.slow
@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_anything_may_be_absent_from_a_day_or_change_its_place(order):
    days = [
        case(
            "unit,bus,owner,ramp_down,initial_output\nA,1,us,,\nOld,1,them,5,20\nB,1,them,,",
            "unit,block,quantity,price\nA,1,40,10\nOld,1,20,5\nB,1,90,30",
            "consumer,bus,block,quantity,price\nD,1,1,70,90\nAbroad,3,1,5,80",
            interconnectors=table("interconnector,from_bus,to_bus,capacity\nX,1,3,5"),
            name="monday",
        ),
        case(
            "unit,bus,owner\nA,1,us\nB,2,them",
            "unit,block,quantity,price\nA,1,40,10\nB,1,90,50",
            "consumer,bus,block,quantity,price\nD,2,1,70,90",
            "line,from_bus,to_bus,susceptance,capacity\nL,1,2,900,",
            name="tuesday",
        ),
    ]
    result = solve(pm.scenarios([days[at] for at in order]), form="mpec")
    profits = result.scenario_profits.set_index("scenario")["profit"].to_dict()
    assert profits == {"monday": 40 * 20, "tuesday": 40 * 40}
    assert (result.status, pm.audit(result).passed) == ("optimal", True)


@pytest.mark.slow
def test_many_tiny_periods_are_as_exact_as_few():
    result = solve(SCENARIO_FAULTS / "bundled-periods-scenario-gap" / "case")
    assert (result.status, list(result.summary["solved_by"])) == ("optimal", ["the longest path"])


@pytest.mark.slow
def test_a_small_search_starts_again(monkeypatch):
    market = pm.load_case(SCENARIO_FAULTS / "search-stops-short")
    known = pm.clear(market, SCENARIO_FAULTS / "search-stops-short.offers.csv", engine="embedded").profit
    once = solve(market).profit
    monkeypatch.setattr(submission, "MOST_RESTARTS", 8)
    assert solve(market).profit > max(once, known)
