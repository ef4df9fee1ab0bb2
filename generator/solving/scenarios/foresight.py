"""Each scenario by itself: its profit at cost, and the most that it could earn if it were known beforehand."""

import math
from typing import NamedTuple

from ...ampl.edits.added_profit import added_at_cost
from ...market.model import Market
from ...runtime.deadline import Deadline
from ..horizon import Horizon
from ..subproblem import Subproblem
from ..task import Task
from .curves import Rules


class Foresight(NamedTuple):
    at_cost: float  # NaN if no offers at cost keep the company's limits
    reached: float
    bounds: dict[int, float]  # by the first period of each subproblem
    most_welfare: float


def foresee(task: Task, market: Market, rules: Rules, deadline: Deadline) -> Foresight:
    offerable = rules.offerable(market)
    subproblems = _solve(task, offerable, deadline)
    at_cost = subproblems if offerable is market else _solve(task, market, Deadline(0.0))
    return Foresight(
        sum(_profit_at_cost(task, subproblem) for subproblem in at_cost),
        sum(subproblem.profit for subproblem in subproblems),
        {subproblem.market.periods[0]: subproblem.bound for subproblem in subproblems},
        sum(subproblem.most_welfare for subproblem in subproblems),
    )


def _profit_at_cost(task: Task, subproblem: Subproblem) -> float:
    if subproblem.truthful is None:
        return math.nan
    added = added_at_cost(task.templates, task.edits, subproblem.market, subproblem.truthful.values)
    return math.nan if added is None else subproblem.truthful.value + float(added.sum())


def _solve(task: Task, market: Market, deadline: Deadline) -> list[Subproblem]:
    return Horizon(task, market, 1, None).solve(deadline, with_ranges=False)
