"""An edited model that is a linear market: the search on its matrix, and the MILP for what that leaves open."""

import math
from dataclasses import replace

import numpy as np

from ...market.linear_market import Point
from ...market.model import Market
from ...runtime.deadline import Deadline
from ...runtime.workers import way_to_hand_back
from .. import effort
from ..bounds.edited_ranges import ranges_within
from ..case_clearing import CaseClearing
from ..case_market import linear_market
from ..certificate import accept
from ..clearing import point_at
from ..driver import Schedule, Strategy
from ..first_clearings import at_cost, outcome_of
from ..linear.search import BlockSearch
from ..subproblem import Basis, Subproblem, Task
from . import milp


def _suits(task: Task, market: Market) -> bool:
    edits = task.edits
    return (
        not edits.model_is_bundled and edits.is_a_linear_market and edits.may_trust_the_form and task.may_leave_the_text
    )


def _start(task: Task, market: Market, deadline: Deadline) -> Subproblem:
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

    is_large = market.block_count > effort.SMALL_SUBPROBLEM_BLOCKS  # so a later step could overrun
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
    return _searched(task, subproblem, deadline, effort.NODES_BEFORE_MORE_CLIMBS)[0]


def _solve(task: Task, subproblems: list[Subproblem], schedule: Schedule) -> list[Subproblem]:
    return schedule.sharing_the_time(_prove, task, subproblems)


def _prove_ranges(task: Task, subproblems: list[Subproblem], schedule: Schedule) -> list[Subproblem]:
    return schedule.each(_with_ranges, task, subproblems)


STRATEGY = Strategy(_suits, _start, _solve, _prove_ranges)
