"""A climb proves nothing, but what it reaches cuts the ranges, so it must be a point of the model."""

import pytest
from builders import EXAMPLES, seeds, solve
from random_markets import ADDITIONS, KINDS, pivotal_hour, random_case

from pricemaker.ampl.rendering.forms import open_problem
from pricemaker.ampl.rendering.library import Templates
from pricemaker.edits.analysis import Edits
from pricemaker.engines.choice import EmbeddedEngine
from pricemaker.market.from_case import case_scale, market_of
from pricemaker.market.linear_market import with_block_duals
from pricemaker.runtime.deadline import Deadline
from pricemaker.solving import heuristics, milp
from pricemaker.solving.heuristics import climb, settle
from pricemaker.solving.subproblem import Task

TASK = Task(Templates(), Edits(), "tight", EmbeddedEngine(), 1e-4)


def climbed(case, restarts):
    market = TASK.posed(market_of(case))
    return market, climb(TASK, market, None, restarts, Deadline())


@pytest.mark.parametrize("seed", seeds(1, 2))
@pytest.mark.parametrize("kind", KINDS + ADDITIONS)
def test_what_is_reached_is_a_point_of_the_mpec(kind, seed):
    market, reached = climbed(random_case(kind, seed), restarts=10)
    exact = settle(market, open_problem(Templates(), market), with_block_duals(market, reached.values))
    assert exact.value >= reached.value - 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(2, 6))
def test_it_comes_near_the_optimum_of_a_congested_hour(seed):
    _, reached = climbed(pivotal_hour(seed), heuristics.MAX_RESTARTS_WITHOUT_GAIN)
    result = solve(pivotal_hour(seed))
    assert 0.97 * result.profit <= reached.value * case_scale(result.case).money <= result.bound + 1e-3


def test_a_large_model_with_binaries_is_climbed_before_its_milp(monkeypatch):
    reached = []

    def watched(*arguments):
        reached.append(climb(*arguments))
        return reached[-1]

    monkeypatch.setattr(milp, "COUPLED_BLOCKS_WORTH_CLIMBING", 0)
    monkeypatch.setattr(heuristics, "climb", watched)
    result = solve(EXAMPLES / "start-up" / "case", templates=EXAMPLES / "start-up" / "templates")
    assert (result.status, result.profit) == ("optimal", pytest.approx(6600))
    assert reached and all(reached)
