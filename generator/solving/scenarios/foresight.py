"""Each scenario by itself: its profit at cost, and the most that it could earn if it were known beforehand."""

import math
from typing import NamedTuple

from ...market.model import Market
from ...runtime.deadline import Deadline
from ..horizon import Horizon
from ..subproblem import Span
from ..task import Task
from .curves import Rules


class Foresight(NamedTuple):
    at_cost: float  # NaN if no offers at cost keep the company's limits
    reached: float
    bounds: dict[int, float]  # by the first period of each span
    most_welfare: float


def foresee(task: Task, market: Market, rules: Rules, deadline: Deadline) -> Foresight:
    offerable = rules.offerable(market)
    spans = _solve(task, offerable, deadline)
    at_cost = spans if offerable is market else _solve(task, market, Deadline(0.0))
    return Foresight(
        sum(span.truthful.value if span.truthful else math.nan for span in at_cost),
        sum(span.profit for span in spans),
        {span.market.periods[0]: span.bound for span in spans},
        sum(span.most_welfare for span in spans),
    )


def _solve(task: Task, market: Market, deadline: Deadline) -> list[Span]:
    return Horizon(task, market, 1, None).solve(deadline, with_ranges=False)
