"""A company whose plants have starts. Without those it has a bound and outputs to begin from, which schedules then
make runnable. The MILP closes what is left of the gap, if it can."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ...market.model import Market
from ...market.records import merge_values
from ...runtime.deadline import Deadline
from .. import effort
from ..case_clearing import CaseClearing
from ..certificate import accept
from ..driver import Schedule, Strategy
from ..first_clearings import as_answer, is_small, start_subproblem
from ..heuristics.schedules import ascent
from ..subproblem import Basis, Subproblem, Task, plain_task
from . import milp

SolveApart = Callable[[Task, Market, int, Deadline], list[Subproblem]]  # another problem, on that many cores


def _suits(task: Task, market: Market) -> bool:
    has_starts = task.templates.state_only_plants and not task.edits.is_a_linear_market
    return has_starts and task.may_leave_the_text and not is_small(market)


def _scheduled(solve_apart: SolveApart, task: Task, subproblem: Subproblem, schedule: Schedule) -> Subproblem:
    market, deadline = subproblem.market, schedule.deadline
    free = solve_apart(
        replace(plain_task(), gap=task.gap),
        market,
        schedule.workers.count,
        deadline.share(effort.SHARE_WITHOUT_THE_PLANTS),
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


def _solve(solve_apart: SolveApart, task: Task, subproblems: list[Subproblem], schedule: Schedule) -> list[Subproblem]:
    if not schedule.deadline.expired:
        subproblems = [_scheduled(solve_apart, task, each, schedule) for each in subproblems]
    return schedule.sharing_the_time(milp.solve_subproblem, task, subproblems)


def strategy(solve_apart: SolveApart) -> Strategy:
    return Strategy(_suits, start_subproblem, partial(_solve, solve_apart), milp.STRATEGY.prove_ranges)
