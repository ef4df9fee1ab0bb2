"""Strategies for a subproblem that try a special search first, and leave any gap to the MILP.

A company whose plants have starts. Without those it has a bound and outputs to begin from, which schedules then
make runnable. The MILP closes what is left of the gap, if it can.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..engines.highs import NO_NODE_LIMIT
from ..market.linear_market import Point
from ..market.model import Market
from ..market.outcomes import Outcome
from ..market.ranges import islands_of
from ..market.records import merge_values
from ..runtime.deadline import Deadline
from ..runtime.workers import way_to_hand_back
from . import milp
from .case_clearing import CaseClearing
from .case_market import linear_market
from .certificate import accept
from .clearing import point_at
from .driver import NODES_IN_A_RENDER, Schedule, Strategy
from .formulations import ranges_within
from .incumbents import as_answer, at_cost, is_small, outcome_of, start_subproblem
from .matrix_search import NODES_BEFORE_MORE_CLIMBS, BlockSearch
from .one_price import Period, has_one_price, is_bounded, residual_steps
from .plants import ascent
from .price_quota import QuotaCurve, StorePlan, store_plans
from .subproblem import SHARE_OF_THE_GAP_FOR_A_SOLVER, Basis, Subproblem, Task, has_few_blocks, plain_task

SHARE_WITHOUT_THE_PLANTS = 0.4  # of a solve's time, for the bound and the start that it gives
SolveApart = Callable[[Task, Market, int, Deadline], list[Subproblem]]  # another problem, on that many cores


def _periods(market: Market) -> list[Period]:
    return [Period(market.within([t]), islands_of(market)) for t in market.periods]


def _quota_suits(task: Task, market: Market) -> bool:
    if not market.own_stores or task.form != "tight" or not task.may_take_shortcuts:
        return False
    if market.rival_stores or market.ramps_up or market.ramps_down or market.hydro or market.features.interconnectors:
        return False
    return has_one_price(market) and all(is_bounded(p, residual_steps(p)[1]) for p in _periods(market))


def _quota_start(task: Task, market: Market, deadline: Deadline) -> Subproblem:
    return replace(at_cost(task, CaseClearing(task.templates, market), deadline), pinned=True)


def solve_day(task: Task, subproblem: Subproblem, deadline: Deadline, most_nodes: int = NO_NODE_LIMIT) -> Subproblem:
    market, gap = subproblem.market, task.gap * SHARE_OF_THE_GAP_FOR_A_SOLVER
    curves = {period.t: QuotaCurve(period) for period in _periods(market)}
    pieces = {t: curve.pieces() for t, curve in curves.items()}
    if not (found := list(store_plans(market, pieces, gap, deadline, most_nodes))):
        return subproblem
    if best := max((plan for plan, _ in found if plan), key=lambda each: each.profit, default=None):
        subproblem = subproblem.with_answer(_outcome_of(best, curves, CaseClearing(task.templates, market)))
    proved = accept(task, subproblem, min(bound for _, bound in found), Basis.QUOTAS)
    if proved.closed(task.gap) or deadline.expired or most_nodes < NO_NODE_LIMIT:
        return replace(proved, finished=proved.closed(task.gap))
    # There is no plan, or a solver has failed. The MILP starts afresh.
    return milp.solve_subproblem(task, replace(subproblem if proved.notes else proved, pinned=False), deadline)


def _outcome_of(plan: StorePlan, curves: dict[int, QuotaCurve], clearing: CaseClearing) -> Outcome | None:
    """None unless the plan's prices are valid ones at its trades."""
    market = clearing.market
    sold = np.array(market.traded_by_stores(plan.values))
    for t, curve in curves.items():
        sold[(clearing.periods == t) & ~clearing.is_stored] = curve.other_trades(plan.prices[t], plan.others[t])
    if clearing.clear_at(np.clip(sold, clearing.forced, clearing.sizes)) is None:
        return None
    duals = np.zeros(len(clearing.matrix.row_low))
    for t, bus in market.in_every_period(market.buses):
        duals[clearing.matrix.rows["balance"][t, bus]] = plan.prices[t]
    return clearing.outcome() if clearing.adopt(duals) else None


def _quota_solve(task: Task, subproblems: list[Subproblem], schedule: Schedule) -> list[Subproblem]:
    return schedule.once_each(solve_day, task, subproblems)


def _quota_prove_ranges(task: Task, subproblems: list[Subproblem], schedule: Schedule) -> list[Subproblem]:
    """A small model is exported with all that its proved ranges hold. A large one is drawn close around its optimum."""
    if all(is_small(subproblem.market) for subproblem in subproblems):
        return milp.STRATEGY.prove_ranges(task, [subproblem.unpinned() for subproblem in subproblems], schedule)
    return schedule.each(partial(solve_day, most_nodes=NODES_IN_A_RENDER), task, subproblems)


PRICE_QUOTA = Strategy(_quota_suits, _quota_start, _quota_solve, _quota_prove_ranges)


def _matrix_suits(task: Task, market: Market) -> bool:
    edits = task.edits
    return (
        not edits.model_is_bundled and edits.is_a_linear_market and edits.may_trust_the_form and task.may_leave_the_text
    )


def _matrix_start(task: Task, market: Market, deadline: Deadline) -> Subproblem:
    return at_cost(task, CaseClearing(task.templates, market), deadline)


def _searched(task: Task, subproblem: Subproblem, deadline: Deadline, most_nodes: float) -> tuple[Subproblem, bool]:
    """Run branch and bound on the matrix. Return the subproblem, and whether the trees are exhausted."""
    market, linear = subproblem.market, linear_market(task.templates, subproblem.market)
    start = point_at(linear, linear.matrix.vector(subproblem.best.values)) if subproblem.best else None
    if start is None:
        return subproblem, True
    hand_back = way_to_hand_back()

    def with_point(point: Point) -> Subproblem:
        return subproblem.with_answer(outcome_of(market, linear, point))

    is_large = not has_few_blocks(market)  # so a later step could overrun
    keep = (lambda point: hand_back(with_point(point))) if is_large else None
    found = BlockSearch(task, linear, start).solve(0, deadline, most_nodes, keep)
    subproblem = with_point(found.best)
    if found.extremes is not None and np.isfinite(found.extremes.duals).any():
        ranges = ranges_within(task.templates, task.edits, market, linear.matrix, found.extremes)
        subproblem = replace(subproblem, ranges=ranges or subproblem.ranges)
    return accept(task, subproblem, found.bound, Basis.MATRIX), found.finished


def _prove(task: Task, subproblem: Subproblem, deadline: Deadline) -> Subproblem:
    subproblem, is_exhausted = _searched(task, subproblem, deadline, math.inf)
    if subproblem.closed(task.gap) or not is_exhausted or deadline.expired:
        return replace(subproblem, finished=subproblem.closed(task.gap))
    way_to_hand_back()(subproblem)
    return milp.solve_subproblem(task, subproblem, deadline)


def _with_ranges(task: Task, subproblem: Subproblem, deadline: Deadline) -> Subproblem:
    return _searched(task, subproblem, deadline, NODES_BEFORE_MORE_CLIMBS)[0]


def _matrix_solve(task: Task, subproblems: list[Subproblem], schedule: Schedule) -> list[Subproblem]:
    return schedule.sharing_the_time(_prove, task, subproblems)


def _matrix_prove_ranges(task: Task, subproblems: list[Subproblem], schedule: Schedule) -> list[Subproblem]:
    return schedule.each(_with_ranges, task, subproblems)


ON_THE_MATRIX = Strategy(_matrix_suits, _matrix_start, _matrix_solve, _matrix_prove_ranges)


def _plants_suits(task: Task, market: Market) -> bool:
    has_starts = task.templates.state_only_plants and not task.edits.is_a_linear_market
    return has_starts and task.may_leave_the_text and not is_small(market)


def _scheduled(solve_apart: SolveApart, task: Task, subproblem: Subproblem, schedule: Schedule) -> Subproblem:
    market, deadline = subproblem.market, schedule.deadline
    free = solve_apart(
        replace(plain_task(), gap=task.gap),
        market,
        schedule.workers.count,
        deadline.share(SHARE_WITHOUT_THE_PLANTS),
    )
    subproblem = accept(task, subproblem, sum(part.bound for part in free), Basis.NO_PLANTS, "")
    starts = [subproblem.best.values] if subproblem.best else []
    if all(part.best for part in free):
        starts.insert(0, merge_values(part.best.values for part in free if part.best))
    clearing = CaseClearing(task.templates, market, with_company=False)
    for values in starts:
        for outcome in ascent(clearing, np.array(market.traded(values)), deadline):
            subproblem = subproblem.with_answer(as_answer(task, market, outcome))
    return replace(subproblem, finished=subproblem.closed(task.gap))


def _plants_solve(
    solve_apart: SolveApart, task: Task, subproblems: list[Subproblem], schedule: Schedule
) -> list[Subproblem]:
    if not schedule.deadline.expired:
        subproblems = [_scheduled(solve_apart, task, each, schedule) for each in subproblems]
    return schedule.sharing_the_time(milp.solve_subproblem, task, subproblems)


def with_plants(solve_apart: SolveApart) -> Strategy:
    return Strategy(_plants_suits, start_subproblem, partial(_plants_solve, solve_apart), milp.STRATEGY.prove_ranges)
