"""A day that only the company's stores join, in a market with one price. It is solved exactly, with no ranges."""

from dataclasses import replace
from functools import partial

import numpy as np

from ....engines.highs import NO_NODE_LIMIT
from ....market.islands import islands_of
from ....market.model import Market
from ....market.outcomes import Outcome
from ....runtime.deadline import Deadline
from ... import effort
from ...case_clearing import CaseClearing
from ...certificate import accept
from ...driver import Schedule, Strategy
from ...first_clearings import at_cost, is_small
from ...subproblem import Basis, Subproblem, Task
from .. import milp
from ..single_period.arrays import Period
from ..single_period.one_price import is_bounded, residual_steps
from .curves import QuotaCurve
from .store_plans import StorePlan, store_plans


def _periods(market: Market) -> list[Period]:
    return [Period(market.within([t]), islands_of(market)) for t in market.periods]


def _suits(task: Task, market: Market) -> bool:
    if not market.own_stores or task.form != "tight" or not task.may_take_shortcuts:
        return False
    if market.rival_stores or market.ramps_up or market.ramps_down or market.hydro or market.features.interconnectors:
        return False
    if len(islands := islands_of(market)) > 1 or islands[0].effect is None:
        return False
    return all(p.has_one_price(p.everything()) and is_bounded(p, residual_steps(p)[1]) for p in _periods(market))


def _start(task: Task, market: Market, deadline: Deadline) -> Subproblem:
    return replace(at_cost(task, CaseClearing(task.templates, market), deadline), pinned=True)


def solve_day(task: Task, subproblem: Subproblem, deadline: Deadline, most_nodes: int = NO_NODE_LIMIT) -> Subproblem:
    market, gap = subproblem.market, task.gap * effort.SHARE_OF_THE_GAP_FOR_A_SOLVER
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


def _solve(task: Task, subproblems: list[Subproblem], schedule: Schedule) -> list[Subproblem]:
    return schedule.once_each(solve_day, task, subproblems)


def _prove_ranges(task: Task, subproblems: list[Subproblem], schedule: Schedule) -> list[Subproblem]:
    """A small model is exported with all that its proved ranges hold. A large one is drawn close around its optimum."""
    if all(is_small(subproblem.market) for subproblem in subproblems):
        return milp.STRATEGY.prove_ranges(task, [subproblem.unpinned() for subproblem in subproblems], schedule)
    return schedule.each(partial(solve_day, most_nodes=effort.NODES_IN_A_RENDER), task, subproblems)


STRATEGY = Strategy(_suits, _start, _solve, _prove_ranges)
