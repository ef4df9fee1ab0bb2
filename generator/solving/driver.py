"""The one driver of every search. It shares the time among independent subproblems, and reports what is known."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, TypeVar

from ..market.model import Market
from ..runtime.deadline import Deadline
from ..runtime.workers import Workers
from .subproblem import Standing, Subproblem, Task, relative_gap

GENEROSITY_BY_ROUND = (2, 1, float("inf"))  # a subproblem first gets twice its share, as most need far less; last, all
LEAST_SECONDS_FOR_A_RETRY = 1.0  # a second attempt starts afresh, and gets nowhere in less
NODES_IN_A_RENDER = 5000  # a limit that, unlike the clock, always stops at the same point
S = TypeVar("S", bound=Standing)
Step = Callable[[Task, S, Deadline], S]
_SUBPROBLEMS_ALWAYS_REPORTED = 100  # a report sums over all subproblems, so with more of them it waits a moment
_SECONDS_A_REPORT = 0.2


@dataclass(frozen=True)
class Progress:
    """`Progress` says where a solve stands. Once every period has a first answer, `profit` and `bound` cover the whole
    horizon."""

    periods_done: int
    periods: int
    profit: float
    bound: float

    @property
    def gap(self) -> float:
        return relative_gap(self.profit, self.bound)


@dataclass(frozen=True)
class Schedule:
    """`Schedule` holds the workers and the time that a strategy is given."""

    workers: Workers
    deadline: Deadline
    report: Callable[[Any], None]  # call it whenever a subproblem knows more
    horizon_is_split: bool = False

    def until(self, deadline: Deadline) -> "Schedule":
        return replace(self, deadline=deadline)

    def each(self, step: Step[S], task: Task, subproblems: list[S]) -> list[S]:
        """Take one step on every subproblem, side by side and with no clock."""
        return self.workers.map(partial(step, task, subproblem, Deadline()) for subproblem in subproblems)

    def sharing_the_time(self, step: Step[S], task: Task, subproblems: list[S]) -> list[S]:
        """Take one step on every unfinished subproblem, side by side. What is cut short gets another turn."""
        for number, generosity in enumerate(GENEROSITY_BY_ROUND):
            if number > 0 and self.deadline.remaining < LEAST_SECONDS_FOR_A_RETRY:
                break
            subproblems = self.once_each(step, task, subproblems, generosity)
        return subproblems

    def once_each(self, step: Step[S], task: Task, subproblems: list[S], generosity: float = 1.0) -> list[S]:
        """Give each unfinished subproblem its even share of the time left, times the `generosity`."""
        subproblems = list(subproblems)
        waiting = [at for at, subproblem in enumerate(subproblems) if not subproblem.finished]
        work = [partial(step, task, subproblems[at]) for at in waiting]
        for turn, subproblem in self.workers.in_turn(work, self.deadline, generosity, whole=False):
            subproblems[waiting[turn]] = subproblem
            self.report(subproblem)
        return subproblems


class Driver(Generic[S]):
    """`Driver` holds what is known of each subproblem, by its first period. `sizes` has the number of periods that each
    stands for."""

    def __init__(
        self, task: Task, sizes: dict[int, int], money: float, on_progress: Callable[[Progress], None] | None
    ) -> None:
        self.task, self.subproblems = task, dict[int, S]()
        self._sizes, self._money, self._on_progress, self._reported_at = sizes, money, on_progress, -math.inf

    def schedule(self, workers: Workers, deadline: Deadline) -> Schedule:
        return Schedule(
            workers, deadline, self.keep, sum(self._sizes.values()) > len(next(iter(self.subproblems.values())).periods)
        )

    def keep(self, *newer: S) -> None:
        self.subproblems.update({subproblem.periods[0]: subproblem for subproblem in newer})
        if len(self._sizes) <= _SUBPROBLEMS_ALWAYS_REPORTED or time.monotonic() > self._reported_at + _SECONDS_A_REPORT:
            self.report()

    def report(self) -> None:
        if self._on_progress is None:
            return
        known = [
            (each, self._sizes[first], self._sizes[first] / len(each.periods))
            for first, each in self.subproblems.items()
        ]
        done = sum(size for each, size, _ in known if each.finished or each.closed(self.task.gap))
        profit = sum(copies * each.profit for each, _, copies in known)
        bound = sum(copies * each.bound for each, _, copies in known) if len(known) == len(self._sizes) else math.inf
        self._on_progress(Progress(done, sum(self._sizes.values()), profit * self._money, bound * self._money))
        self._reported_at = time.monotonic()


Search = Callable[[Task, list[Subproblem], Schedule], list[Subproblem]]


@dataclass(frozen=True)
class Strategy:
    """`Strategy` is one way to solve some periods of a case."""

    suits: Callable[[Task, Market], bool]
    start: Callable[[Task, Market, Deadline], Subproblem]  # an answer and a bound, however little time there is
    solve: Search  # as far as the schedule's deadline allows
    prove_ranges: Search  # for an export; it must not depend on the clock
    weight: float = 1.0  # the time that one of its subproblems gets, against one of another strategy
