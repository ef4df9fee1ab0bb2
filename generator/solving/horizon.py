"""The whole horizon: split it, give every subproblem a first answer, then share out the time."""

import math
import time
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial

from ..edits.analysis import reduced
from ..market.model import Market
from ..runtime.deadline import Deadline
from ..runtime.workers import Workers, worth_starting
from . import effort
from .formulations import rough_ranges
from .strategies.choice import STRATEGIES, strategy_for
from .strategies.interface import Schedule, Strategy
from .subproblem import Subproblem, relative_gap
from .task import Task

_SUBPROBLEMS_ALWAYS_REPORTED = 100  # a report sums over all subproblems, so with more of them it waits a moment
_SECONDS_A_REPORT = 0.2


@dataclass(frozen=True)
class Progress:
    """Where a solve stands. Once every period has a first answer, `profit` and `bound` cover the whole horizon."""

    periods_done: int
    periods: int
    profit: float
    bound: float

    @property
    def gap(self) -> float:
        return relative_gap(self.profit, self.bound)


class Horizon:
    def __init__(self, task: Task, market: Market, jobs: int, on_progress: Callable[[Progress], None] | None) -> None:
        self.task = task = task.in_effect()
        self.on_progress, self.money = on_progress, market.scale.money
        market = task.posed(reduced(market, task.edits))
        parts = market.independent_parts() if task.edits.may_split_the_horizon else [market]
        self.is_split, groups = len(parts) > 1, _alike(parts, task)
        self.markets, self.periods = [alike[0] for alike in groups], len(market.periods)
        self.copies = {alike[0].periods[0]: alike[1:] for alike in groups}
        self.strategies = [strategy_for(task, subproblem) for subproblem in self.markets]
        blocks = sum(subproblem.block_count for subproblem in self.markets)
        # On a network, one core can prove a period while another looks for better offers.
        self.processes = worth_starting(min(jobs, self.periods * (2 if market.lines else 1)), blocks)
        self.subproblems: dict[int, Subproblem] = {}  # by first period
        self._reported_at = -math.inf

    def solve(self, deadline: Deadline, with_ranges: bool = True) -> list[Subproblem]:
        """Only an export needs the ranges of subproblems that were solved without any."""
        with Workers(self.processes) as workers:
            schedule = self._started(workers, deadline)
            strategies = [strategy for strategy in reversed(STRATEGIES) if strategy in self.strategies]
            weights = [strategy.weight * self.strategies.count(strategy) for strategy in strategies]
            for position, strategy in enumerate(strategies):
                share = deadline.share(weights[position] / sum(weights[position:]))
                self._keep(strategy.solve(self.task, self._subproblems_of(strategy), schedule.until(share)))
            for strategy in strategies[:-1]:  # with what the others have left over
                self._keep(strategy.solve(self.task, self._subproblems_of(strategy), schedule))
            self._report()
            return self._with_copies(self._ranged(workers, deadline) if with_ranges else [*self.subproblems.values()])

    def prove(self) -> list[Subproblem]:
        """Ranges only. No step depends on the clock, so the same case always gives the same ranges."""
        with Workers(self.processes) as workers:
            schedule = self._started(workers, Deadline())
            for strategy in (strategy for strategy in STRATEGIES if strategy in self.strategies):
                self._keep(strategy.prove_ranges(self.task, self._subproblems_of(strategy), schedule))
            return self._with_copies(self._ranged(workers, Deadline()))

    def _ranged(self, workers: Workers, deadline: Deadline) -> list[Subproblem]:
        """An edited model's ranges need its text translated. The bundled one's take less time than the trip."""
        lacking = [each for each in self.subproblems.values() if each.ranges is None and self.task.form != "mpec"]
        work = (partial(ranged, self.task, subproblem, deadline) for subproblem in lacking)
        found = (Workers(0) if self.task.edits.may_bound_by_rents else workers).map(work)
        return list((self.subproblems | {each.market.periods[0]: each for each in found}).values())

    def _with_copies(self, subproblems: list[Subproblem]) -> list[Subproblem]:
        copies = [
            subproblem.in_period(market)
            for subproblem in subproblems
            for market in self.copies.get(subproblem.market.periods[0], ())
        ]
        return sorted(subproblems + copies, key=lambda subproblem: subproblem.market.periods[0])

    def _started(self, workers: Workers, deadline: Deadline) -> Schedule:
        trials = deadline.share(effort.SHARE_FOR_FIRST_OFFERS)
        jobs = (
            (market.periods[0], partial(strategy.start, self.task, market, trials.at_most(trials.remaining)))
            for market, strategy in zip(self.markets, self.strategies, strict=True)
        )
        for _, subproblem in workers.run(jobs, None):
            self._keep([subproblem])
        self.subproblems = dict(sorted(self.subproblems.items()))
        return Schedule(workers, deadline, lambda each: self._keep([each]), self.is_split, self._solve_apart)

    def _solve_apart(self, task: Task, market: Market, deadline: Deadline) -> list[Subproblem]:
        return Horizon(task, market, self.processes or 1, None).solve(deadline, with_ranges=False)

    def _subproblems_of(self, strategy: Strategy) -> list[Subproblem]:
        chosen = zip(self.markets, self.strategies, strict=True)
        return [self.subproblems[market.periods[0]] for market, its_strategy in chosen if its_strategy is strategy]

    def _keep(self, newer: list[Subproblem]) -> None:
        self.subproblems.update({subproblem.market.periods[0]: subproblem for subproblem in newer})
        if (
            len(self.markets) <= _SUBPROBLEMS_ALWAYS_REPORTED
            or time.monotonic() > self._reported_at + _SECONDS_A_REPORT
        ):
            self._report()

    def _report(self) -> None:
        if self.on_progress is not None:
            subproblems = [
                (subproblem, 1 + len(self.copies.get(first, ()))) for first, subproblem in self.subproblems.items()
            ]
            done = sum(n * len(s.market.periods) for s, n in subproblems if s.finished or s.closed(self.task.gap))
            profit = sum(n * subproblem.profit for subproblem, n in subproblems)
            is_whole = sum(n * len(subproblem.market.periods) for subproblem, n in subproblems) == self.periods
            bound = sum(n * subproblem.bound for subproblem, n in subproblems) if is_whole else math.inf
            self.on_progress(Progress(done, self.periods, profit * self.money, bound * self.money))
            self._reported_at = time.monotonic()


def ranged(task: Task, subproblem: Subproblem, deadline: Deadline) -> Subproblem:
    """With the ranges that an export needs."""
    if subproblem.ranges is not None or task.form == "mpec":
        return subproblem
    return replace(subproblem, ranges=rough_ranges(task, subproblem, deadline))


def _alike(subproblems: list[Market], task: Task) -> list[list[Market]]:
    """Single periods with the same data are solved once."""
    kinds: dict[Hashable, list[Market]] = {}
    for subproblem in subproblems:
        may_repeat = subproblem.is_one_free_period and not task.templates.own
        key = subproblem.data_of_period(subproblem.periods[0]) if may_repeat else subproblem.periods
        kinds.setdefault(key, []).append(subproblem)
    return list(kinds.values())
