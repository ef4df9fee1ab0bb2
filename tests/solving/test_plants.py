"""Case format 4 in `solve`, `clear` and the audit."""

import itertools

import numpy as np
import pandas as pd
import pytest
from builders import blocks, edit, optimum_of, seeds, slow_but, solve, table
from mixed_markets import FIRST_SEED_WITH_PLANTS, mixed_case
from plants import broken, random_unit, starts

import pricemaker as pm
from pricemaker.solving import subproblem

RIVALS = [(30, 15), (30, 35), (200, 70)]


def market(unit, demand, hours=1.0, **settings):
    units = pd.DataFrame([{"unit": "G", "bus": "A", "owner": "us"} | unit, {"unit": "R", "bus": "A", "owner": "them"}])
    supply = [("G", 1, 20, 20), ("G", 2, 20, 30)] + [("R", n, *step) for n, step in enumerate(RIVALS)]
    bids = pd.DataFrame(
        {"consumer": "C", "bus": "A", "period": range(1, len(demand) + 1), "block": 1, "quantity": demand, "price": 200}
    )
    offers = pd.DataFrame(supply, columns=["unit", "block", "quantity", "price"])
    return pm.Case(
        units, offers, bids, strategic_owner="us", periods=len(demand), period_hours=hours, format=4, **settings
    )


def by_brute_force(unit, demand, hours=1.0):
    def profit(outputs):
        prices = [
            next(p for p, top in zip((15, 35, 70), (30, 60, 260), strict=True) if d - q < top)
            for d, q in zip(demand, outputs, strict=True)
        ]
        margin = sum(p * q - 20 * q - 10 * max(q - 20, 0) for p, q in zip(prices, outputs, strict=True))
        return hours * margin - unit["start_cost"] * starts(unit, outputs)

    paths = itertools.product(range(0, 41, 10), repeat=len(demand))
    return max(profit(path) for path in paths if not broken(unit, path, path, hours))


def drawn(seed):
    chance = np.random.default_rng(seed)
    return random_unit(chance), (10 * chance.integers(4, 12, 5)).tolist(), (1.0, 1.0, 2.0)[seed % 3]


@pytest.mark.parametrize("seed", seeds(4, 24))
def test_the_optimum_is_that_of_brute_force(seed):
    unit, demand, hours = drawn(seed)
    result = solve(market(unit, demand, hours, operator_keeps_limits=bool(seed % 2)))
    assert (result.status, result.profit) == ("optimal", pytest.approx(by_brute_force(unit, demand, hours), abs=1e-3))
    assert result.summary["limits_broken"] == 0 and result.summary["format"] == 4


@pytest.mark.parametrize("form", slow_but(["bigm", "mpec"], "bigm"))
def test_the_other_forms_and_the_files_have_that_optimum(form):
    unit, demand, _ = drawn(7)
    case, best = market(unit, demand), by_brute_force(unit, demand)
    assert solve(case, form=form).profit == pytest.approx(best)
    assert optimum_of(pm.render(case, form="bigm")) == pytest.approx(best, abs=1e-2)


@pytest.mark.parametrize("seed", seeds(1, 6))
def test_the_way_of_large_cases_has_that_optimum(seed, monkeypatch):
    monkeypatch.setattr(subproblem, "SMALL_SUBPROBLEM_BLOCKS", 1)
    unit, demand, _ = drawn(seed)
    result = solve(market(unit, demand), jobs=1)
    assert (result.status, result.profit) == ("optimal", pytest.approx(by_brute_force(unit, demand), abs=1e-3))


def test_with_no_time_there_is_an_answer_that_keeps_the_limits():
    unit = {"min_stable_output": 30, "start_cost": 100, "min_up_hours": 3, "ramp_up": 5, "initial_output": 0}
    result = solve(market(unit, [40, 110, 110, 50, 110]), time_limit=1e-3)
    assert result.profit > 0 and broken(unit, *[result.periods["strategic_mw"]] * 2) == []


def test_a_unit_with_no_stable_output_stays_on_by_giving_a_little():
    result = solve(market({"start_cost": 900}, [110, 20, 110]))
    assert result.summary["starts"] == 1 and 0 < result.periods["strategic_mw"][1] < 1e-3
    assert result.profit == pytest.approx(2 * (40 * 70 - 1000) - 900, abs=0.01)


def test_the_columns_give_what_the_manuals_template_gave():
    case = pm.load_case("three-bus")
    result = solve(
        case.replace(units=case.units.assign(start_cost=[500, 0, 0], min_stable_output=[55, 0, 0]), format=4)
    )
    assert result.profit == 6600 and pm.audit(result.save("stored")).passed


def test_a_clearing_charges_the_starts_and_names_the_broken_limits():
    unit = {"min_stable_output": 20, "start_cost": 100, "min_down_hours": 2, "ramp_up": 10, "initial_output": 0}
    offers = table("period,unit,step,quantity,price\n1,G,1,10,0\n3,G,1,40,0")
    simple, kept = (market(unit, [110] * 3, operator_keeps_limits=keeps) for keeps in (False, True))
    result = pm.clear(simple, offers)
    assert result.profit == 50 * 70 - 200 - 1000 - 2 * 100
    assert (result.summary["starts"], result.summary["limits_broken"]) == (2, 3)
    for words in ("min_stable_output in period 1", "ramp_up in period 3", "min_down_hours in period 3"):
        assert f'Unit "G" breaks its {words}.' in result.summary["notes"]
    assert pm.clear(kept, offers).periods["strategic_mw"].tolist() == [10, 0, 20]


@pytest.mark.parametrize(
    ("file", "old", "new", "fault"),
    [
        ("case/units.csv", "300.0", "250.0", "periods.csv, added_profit, period 1"),
        ("case/units.csv", ",1.0", ",3.0", "summary.json, limits_broken"),
    ],
)
def test_the_audit_counts_starts_and_limits_again(file, old, new, fault):
    offers = table("period,unit,step,quantity,price\n1,G,1,40,0")
    folder = pm.clear(market({"start_cost": 300, "min_up_hours": 1}, [100] * 3), offers).save("result")
    assert pm.audit(folder).passed
    edit(folder / file, old, new)
    assert [check.where for check in pm.audit(folder).failures] == [fault]


def test_plants_beside_a_users_template_a_store_and_rules_for_steps():
    unit = {"min_stable_output": 30, "start_cost": 200, "min_up_hours": 2}
    case = market(unit, [110, 40, 110])
    fee = blocks(extra_profit="- sum {(t,u,b) in OWN_SUPPLY} output[t,u,b]")
    plain, charged = solve(case), solve(case, templates=fee)
    assert charged.profit == pytest.approx(plain.profit - plain.periods["strategic_mw"].sum())
    assert pm.clear(case, charged.offers, templates=fee).profit == pytest.approx(charged.profit, rel=1e-3)
    assert solve(case.replace(storage=table("storage,bus,owner,power,energy\nS,A,us,10,10"))).profit > plain.profit
    assert solve(case.replace(max_steps=2, quantity_tick=1)).profit == pytest.approx(plain.profit, rel=1e-2)


def test_the_case_is_stored_in_the_lowest_format_and_is_read_under_any():
    case = market({"start_cost": 5}, [50])
    assert pm.load_case(pm.save_case(case, "book.xlsx")).units["start_cost"][0] == 5
    assert pm.load_case(pm.save_case(market({}, [50]), "plain")).format == 1
    simple = pm.save_case(market({}, [50], operator_keeps_limits=False), "simple")
    assert (pm.load_case(simple).format, pm.load_case(simple).operator_keeps_limits) == (4, False)
    edit(simple / "case.toml", "format = 4", "format = 3")
    assert not pm.load_case(simple).operator_keeps_limits
    assert case.replace(format=1).units["start_cost"][0] == 5


def test_what_cannot_be_meant_is_named():
    case = market({}, [50])
    rivals = case.replace(units=case.units.assign(start_cost=[None, 10]))
    assert 'row 3, start_cost: unit "R" is a rival\'s' in rivals.warnings[0] and not solve(rivals).templates
    with pytest.raises(pm.InputError, match="min_stable_output: unit .G. has 40 MW, and could never give 50"):
        market({"min_stable_output": 50}, [50])
    with pytest.raises(pm.InputError, match="initial_output: unit .G. gives 0 MW or at least"):
        market({"min_stable_output": 30, "initial_output": 10}, [50])
    with pytest.raises(pm.InputError, match="`equilibrium` cannot take the starts of unit .G."):
        pm.equilibrium(market({"start_cost": 5}, [50]), ["us", "them"])


@pytest.mark.parametrize(
    ("before", "demand", "outputs"),
    [
        ({"initial_output": 40, "min_up_hours": 3}, 45, [True, True, False]),
        ({"min_down_hours": 3}, 90, [False, False, True]),
    ],
)
def test_the_hours_before_the_first_period_count(before, demand, outputs):
    case = market({"min_stable_output": 30, "initial_hours": 1} | before, [demand] * 3)
    result = solve(case)
    assert (result.periods["strategic_mw"] > 0).tolist() == outputs and result.summary["format"] == 5
    early = result.offers.iloc[:0] if outputs[0] else result.offers.query("period == 3").drop(columns="period")
    assert pm.clear(case, early).summary["limits_broken"] == 1


def test_a_clearing_at_cost_that_breaks_a_plants_limit_still_keeps_the_energy_limit():
    result = pm.clear(mixed_case(FIRST_SEED_WITH_PLANTS + 66), engine="embedded")
    assert (result.summary["limits_broken"], result.truthful_profit, pm.audit(result).passed) == (1, None, True)
