"""Each scenario by itself: its profit at cost, and the most that it could earn if it were known beforehand."""

import math
from dataclasses import replace
from typing import NamedTuple

from ..market.model import Market
from ..running.deadline import Deadline
from ..search.horizon import Horizon
from ..search.span import Span
from ..search.task import Task
from .curves import Rules, offerers


class Foresight(NamedTuple):
    at_cost: float  # NaN if no offers at cost keep the company's limits
    reached: float
    bounds: dict[int, float]  # by the first period of each span
    most_welfare: float


def foresee(task: Task, market: Market, rules: Rules, deadline: Deadline) -> Foresight:
    spans = solved = _solve(task, market, deadline)
    leaves_some = any(rules.mw_at_most(unit.most) < unit.most - 1e-9 for unit in offerers(market).values())
    if leaves_some and market.cap < math.inf:  # what a quantum leaves over is withheld, whatever the cap
        solved = _solve(task, replace(market, cap=math.inf), deadline)
    return Foresight(
        sum(span.truthful.value if span.truthful else math.nan for span in spans),
        sum(span.profit for span in spans),
        {span.market.periods[0]: span.bound for span in solved},
        sum(span.most_welfare for span in spans),
    )


def _solve(task: Task, market: Market, deadline: Deadline) -> list[Span]:
    return Horizon(task, market, 1, None).solve(deadline, with_ranges=False)
