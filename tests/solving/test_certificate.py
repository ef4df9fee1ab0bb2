"""What a bound must rest on, and first ranges worked by hand."""

import math
from dataclasses import replace

import pytest
from builders import case, table

from pricemaker.ampl.rendering.big_m import big_m_values
from pricemaker.ampl.rendering.library import Templates
from pricemaker.edits.analysis import Edits
from pricemaker.engines.choice import EmbeddedEngine
from pricemaker.market.from_case import market_of
from pricemaker.market.linear_market import Outcome
from pricemaker.market.ranges import Ranges, round_down, round_up, with_margin
from pricemaker.runtime.deadline import Deadline
from pricemaker.solving.case_clearing import CaseClearing
from pricemaker.solving.certificate import accept, status
from pricemaker.solving.formulations import rough_ranges
from pricemaker.solving.heuristics import at_cost
from pricemaker.solving.subproblem import Basis, Bound, Subproblem, Task
from pricemaker.stochastic.curves import Rules
from pricemaker.stochastic.submission import foresee

TASK = Task(Templates(), Edits(), "tight", EmbeddedEngine(), 1e-4)
NEED_RANGES = {Basis.RELAXATION, Basis.MULTIPLIERS, Basis.BRANCHING, Basis.MILP, Basis.SCENARIO_MODEL}
NEED_THE_BUNDLED_MODEL = {Basis.NO_PLANTS, Basis.SCAN, Basis.BRANCHING, Basis.SCENARIO_MODEL, Basis.QUOTAS}


def two_buses(rival="R,2,them,,", periods=1, **more):
    """At cost the line is full, the company earns nothing, and the welfare is 100 x 90 - 50 x 10 - 50 x 30 = 7,000."""
    return market_of(
        case(
            f"unit,bus,owner,ramp_up,energy_limit\nA,1,us,,\n{rival}",
            "unit,block,quantity,price\nA,1,80,10\nR,1,70,30",
            "consumer,bus,block,quantity,price\nD,2,1,100,90",
            "line,from_bus,to_bus,susceptance,capacity\nL,1,2,1000,50",
            periods=periods,
            angle_limit="none",
            **more,
        )
    )


def opened(market):
    subproblem = at_cost(TASK, CaseClearing(Templates(), market), Deadline())
    return replace(subproblem, ranges=rough_ranges(TASK, subproblem, Deadline()))


@pytest.fixture
def subproblem():
    return replace(opened(two_buses()), best=Outcome(1000, {}))


def accepted(task, subproblem):
    return {basis for basis in Basis if accept(task, subproblem, 2000, basis).bound == 2000}


def test_each_basis_needs_its_premises(subproblem):
    assert accepted(TASK, subproblem) == set(Basis)
    assert accepted(TASK, replace(subproblem, ranges=None)) == set(Basis) - NEED_RANGES
    assert accepted(TASK, replace(subproblem, ranges=Ranges(assumed={"price"}))) == set(Basis) - NEED_RANGES
    edited, restated = Edits(model_is_bundled=False), Edits(may_trust_the_form=False)
    assert accepted(replace(TASK, edits=edited), subproblem) == set(Basis) - NEED_THE_BUNDLED_MODEL
    assert Basis.PATH not in accepted(
        replace(TASK, edits=Edits(model_is_bundled=False, may_merge_buses=False)), subproblem
    )
    assert Basis.PATH not in accepted(
        replace(TASK, edits=Edits(model_is_bundled=False, adds_to_the_profit=True)), subproblem
    )
    assert Basis.SCENARIO_MODEL not in accepted(replace(TASK, big_m=1e9), subproblem)
    assert accepted(replace(TASK, edits=restated), subproblem) == set(Basis) - {Basis.MILP, Basis.SOS1}


def test_a_guessed_big_m_must_reach_the_largest_proved_one(subproblem):
    largest = max(
        dual
        for pairs in big_m_values(subproblem.market, subproblem.ranges, True).values()
        for _, dual in pairs.values()
    )
    assert Basis.MILP in accepted(replace(TASK, big_m=largest), subproblem)
    assert Basis.MILP not in accepted(replace(TASK, big_m=largest - 0.01), subproblem)
    assert status(replace(TASK, big_m=largest - 0.01), [subproblem], 1000, 1000, 1) == "feasible"


def test_a_bound_below_a_profit_reached_is_refused_with_a_note(subproblem, claims):
    for known in (subproblem, replace(subproblem, best=None, least_profit=1000)):
        refused = accept(TASK, known, 999.99, Basis.SCAN)
        assert (refused.bound, "below a profit reached" in refused.notes[0]) == (subproblem.bound, True)
    claims.clear()
    assert accept(TASK, subproblem, 1000 - 1e-5, Basis.SCAN).bound == 1000


def test_a_weaker_bound_changes_nothing(subproblem):
    assert accept(TASK, subproblem, subproblem.bound + 1, Basis.SCAN) is subproblem


@pytest.mark.parametrize(
    ("profit", "bound", "money", "verdict"),
    [
        (1000, 1000.09, 1, "optimal"),
        (1000, 1000.11, 1, "feasible"),
        (-1000, -999.89, 1, "feasible"),
        (1000, math.inf, 1, "feasible"),
        (0.001, 0.00105, 1e-6, "feasible"),
    ],
)
def test_optimal_means_a_closed_gap_in_both_units(subproblem, profit, bound, money, verdict):
    assert status(TASK, [subproblem], profit, bound, money) == verdict


def test_a_restated_form_is_never_optimal(subproblem):
    assert status(replace(TASK, edits=Edits(may_trust_the_form=False)), [subproblem], 1000, 1000, 1) == "feasible"
    assert not Subproblem(subproblem.market, best=Outcome(1000, {}), proved=Bound(1000.11, (1,), Basis.MILP)).closed(
        1e-4
    )


def test_the_first_bound_and_ranges_by_hand():
    subproblem = opened(two_buses())
    assert (subproblem.profit, subproblem.most_welfare, subproblem.bound) == pytest.approx((0, 7000, 7000 - 70 * 60))
    spread = 7000 / 50
    assert subproblem.ranges["flow_max_dual"][1, "L"] == pytest.approx((0, spread), abs=0.01)
    assert subproblem.ranges["price"][1, "1"] == pytest.approx(
        (90 - 7000 / 100 - spread, 30 + 7000 / 70 + spread), abs=0.01
    )
    pairs = {
        name: next(iter(t.values()))
        for name, t in big_m_values(subproblem.market, subproblem.ranges, True).items()
        if t
    }
    assert pairs["line_full"] == pytest.approx((100, spread), abs=0.01)
    assert (*pairs["demand_full"], *pairs["demand_idle"]) == pytest.approx((100, 90 + 120, 100, 270 - 90), abs=0.01)
    rival = {
        name: t[1, "R", "1"]
        for name, t in big_m_values(subproblem.market, subproblem.ranges, True).items()
        if "supply" in name
    }
    assert (*rival["supply_full"], *rival["supply_idle"]) == pytest.approx((70, 270 - 30, 70, 30 + 120), abs=0.01)


def test_the_ranges_of_a_rivals_ramp_and_water_by_hand():
    ranges = opened(two_buses("R,2,them,20,125", periods=2)).ranges
    assert ranges["rise_max_dual"][2, "R"] == pytest.approx((0, 14_000 / 20), abs=0.01)
    assert ranges["energy_max_dual"][("R",)] == pytest.approx((0, 14_000 / 125), abs=0.01)
    assert ranges["link_value"][1, "R"] == pytest.approx((-700, 112), abs=0.01)
    assert ranges["link_value"][2, "R"] == pytest.approx((0, 812), abs=0.01)


def test_the_ranges_with_a_contract_by_hand():
    """Delivering its 20 MW at 40 leaves the line 60% free. With that share, the dispatch found has a known welfare."""
    subproblem = opened(two_buses(contracts=table("bus,quantity,price\n1,20,40")))
    assert (subproblem.profit, subproblem.bound) == pytest.approx((600, 7000 - (90 * 90 - 70 * 30) + 800))
    most_dual = subproblem.ranges["flow_max_dual"][1, "L"][1]
    assert most_dual >= (7000 - 600 + 800 - 6000) / 0.6 / 50
    assert subproblem.ranges["price"][1, "2"] == pytest.approx((30 - most_dual, 90 + most_dual), abs=0.01)


@pytest.mark.parametrize("value", [-123456.789, -1, 0, 0.0004, 37.5, 1e7])
def test_rounding_widens(value):
    assert round_down(value) < with_margin(value) < value < round_up(value) < value + 2e-3 + 2e-5 * abs(value)


def test_unfinished_foresight_gives_its_bound_and_not_its_profit():
    """The best is to leave the line to 30 MW, so that the price is the bid: 30 x (90 - 10)."""
    cut_short = foresee(TASK, two_buses(), Rules(0.01, 0.0, None, -math.inf, math.inf), Deadline(0.0))
    assert cut_short.reached < 2400 <= cut_short.bounds[1]
