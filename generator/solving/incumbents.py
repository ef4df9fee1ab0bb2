"""The first incumbent and bound of a subproblem, from clearings alone, and incumbents as exact points of a form."""

import math
from dataclasses import replace

import numpy as np

from ..ampl.rendering.big_m import Staircases
from ..ampl.rendering.forms import Problem, open_problem
from ..engines.highs import LinearProgram, improve_start, relaxation_bound
from ..engines.translator import translate
from ..market.linear_market import LinearMarket, Point
from ..market.model import Market
from ..market.outcomes import Outcome, best_of, outcome_at, with_block_duals
from ..market.records import Values
from ..runtime.deadline import Deadline
from .case_clearing import CaseClearing, no_dispatch
from .case_market import all_values, linear_market
from .certificate import accept, is_doubtful
from .clearing import no_limit, point_at, welfare_of
from .heuristics import challenge, climb, scan_prices
from .near_offers import is_proved_bounded, least_paid_to_others
from .plants import runnable_outcomes
from .price_quota import price_taker
from .subproblem import Basis, Subproblem, Task, has_few_blocks

NODES_FOR_OWN_BINARIES = 200  # with the market's pattern fixed, a user's on-or-off decisions are easy
_TOLERANCE = 1e-6


def binaries_for(market: Market, problem: Problem, stairs: Staircases | None, values: Values) -> Values:
    """The values with the binaries that go with them. A user's own integer variables keep theirs."""
    if stairs is None and "offer" not in values:
        values = with_block_duals(market, values)
    binaries: Values = {
        pair.name: {index: float(dual > _TOLERANCE) for index, dual in values.get(pair.dual, {}).items()}
        for pair in problem.pairs
    }
    reached, passed = binaries.setdefault("reached", {}), binaries.setdefault("passed", {})
    for stair in stairs.all if stairs else ():
        t, bus = stair.period, market.units[stair.unit].bus if stair.unit else stair.buses[0]
        level = values["price"].get((t, bus), 0.0) - values.get("link_value", {}).get((t, stair.unit), 0.0)
        for k, price in enumerate(stair.steps, start=1):
            reached[t, stair.number, k] = float(level >= price - _TOLERANCE)
            passed[t, stair.number, k] = float(level > price + _TOLERANCE)
    return values | binaries


def settle(market: Market, opened: Problem, values: Values) -> Outcome | None:
    """The best exact point of an MPEC at which the same limits bind as in `values`, if there is one."""
    matrix = translate(opened)
    x = matrix.vector(values)
    pattern = matrix.with_pattern((pair.name for pair in opened.pairs), x, _TOLERANCE)
    if any(name not in values and matrix.integer[list(at.values())].any() for name, at in matrix.columns.items()):
        found = improve_start(pattern, None, Deadline(), NODES_FOR_OWN_BINARIES)  # a clearing gives them no values
        x = x if found is None else found
    lp = LinearProgram(pattern.fixing(matrix.integer, np.round(x)))
    if not lp.solve() and lp.unbounded:  # every point of this LP is an equilibrium
        raise no_limit(math.isfinite(market.floor), math.isfinite(market.cap))
    return outcome_at(matrix, lp.x if lp.is_optimal else None)


def is_small(market: Market) -> bool:
    return len(market.periods) == 1 or has_few_blocks(market)


def start_subproblem(task: Task, market: Market, deadline: Deadline) -> Subproblem:
    """Offers at cost and a first bound, whatever the deadline; then trial offers, while it lasts."""
    clearing = CaseClearing(task.templates, market, with_company=task.edits.company_fits_the_market)
    subproblem = at_cost(task, clearing, deadline)
    if market.own_stores and task.edits.model_is_bundled and not task.shows_the_form:
        taker = price_taker(market, deadline)
        subproblem = subproblem.with_answer(taker.outcome if taker else None)
    if market.plants and task.templates.state_plants and not task.shows_the_form:
        for outcome in runnable_outcomes(clearing):
            if subproblem.best is None or not deadline.expired:
                subproblem = subproblem.with_answer(as_answer(task, market, outcome))
    return with_trials(task, subproblem, clearing, deadline)


def at_cost(task: Task, clearing: CaseClearing, deadline: Deadline) -> Subproblem:
    market = clearing.market
    if clearing.clear(clearing.costs) is None:
        raise no_dispatch(task.templates, market, clearing.matrix)
    most_welfare, tie, truthful = clearing.welfare, None, None
    if clearing.clear(clearing.allowed(clearing.costs)) is not None:
        tie, truthful = clearing.tie(), clearing.outcome(operator_runs_the_stores=True)
    allowed = truthful
    if market.own_stores:
        is_cleared = clearing.clear_within_the_rules(clearing.costs) is not None
        allowed = clearing.outcome() if is_cleared else None
    best, bound = as_answer(task, market, allowed), _welfare_bound(task, clearing, most_welfare)
    is_bounded = bound < math.inf or (task.edits.may_bound_by_rents and is_proved_bounded(market, deadline))
    # With no profit reached, take a very low one. An answer that earns more proves it harmless.
    all_costs = float(np.abs(clearing.costs) @ (clearing.sizes - np.minimum(clearing.forced, 0)))
    least_profit = best.value if best else min(bound, 0.0) - abs(most_welfare) - all_costs
    subproblem = Subproblem(
        market,
        truthful,
        best,
        most_welfare,
        least_profit,
        truthful_tie=tie if truthful else None,
        is_bounded=is_bounded,
    )
    return accept(task, subproblem, bound, Basis.WELFARE)


def with_trials(task: Task, subproblem: Subproblem, clearing: CaseClearing, deadline: Deadline) -> Subproblem:
    market = subproblem.market
    if not is_small(market):
        return subproblem
    reached = best_of(subproblem.best, as_answer(task, market, scan_prices(clearing, deadline)))
    if reached is None:
        return subproblem
    if is_doubtful(market):
        reached = best_of(reached, as_answer(task, market, challenge(clearing, reached, deadline))) or reached
    return replace(subproblem, best=subproblem.best if task.shows_the_form else reached, least_profit=reached.value)


def with_climbs(task: Task, subproblem: Subproblem, deadline: Deadline, restarts: int, seed: int = 0) -> Subproblem:
    market = subproblem.market
    return subproblem.with_answer(
        as_answer(task, market, climb(task, market, subproblem.best, restarts, deadline, seed))
    )


def _welfare_bound(task: Task, clearing: CaseClearing, most_welfare: float) -> float:
    """The others' rents are at least the welfare that they reach without the company."""
    if not task.edits.every_clearing_is_an_answer:
        if not task.edits.is_a_linear_market:
            return relaxation_bound(translate(open_problem(task.templates, clearing.market)))
        welfare = welfare_of(linear_market(task.templates, clearing.market))
        return welfare.bound if welfare else math.inf
    if clearing.market.has_fixed_quantities:
        return most_welfare - least_paid_to_others(task.templates, clearing.market)
    nothing = 0 * clearing.sizes
    return most_welfare - (0.0 if clearing.clear(clearing.costs, nothing, nothing) is None else clearing.least_welfare)


def as_answer(task: Task, market: Market, outcome: Outcome | None) -> Outcome | None:
    """A clearing is an answer to a freely edited model only if it meets that model's own rows."""
    if outcome is None or task.edits.every_clearing_is_an_answer:
        return outcome
    if not task.edits.is_a_linear_market:
        values = with_block_duals(market, outcome.values)
        return settle(market, open_problem(task.templates, market), values | outcome.values)
    linear = linear_market(task.templates, market)
    point = point_at(linear, linear.matrix.vector(outcome.values))
    return point and outcome_of(market, linear, point)


def outcome_of(market: Market, linear: LinearMarket, point: Point) -> Outcome:
    return Outcome(point.profit, all_values(market, linear, point.x, point.y))
