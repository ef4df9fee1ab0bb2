"""The whole horizon: split it, give every span a first answer, then share out the time."""

import math
import time
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

from ..ampl.edits.analysis import reduced
from ..market.model import Market
from ..runtime.deadline import Deadline
from ..runtime.workers import Workers, worth_starting
from . import effort
from .formulations import rough_ranges
from .strategies.choice import WAYS, way_for
from .strategies.interface import Crew, Way
from .subproblem import Span, relative_gap
from .task import Task

_SPANS_ALWAYS_REPORTED = 100  # a report sums over all spans, so with more of them it waits a moment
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
        self.task, self.on_progress, self.money = task, on_progress, market.scale.money
        market = task.posed(reduced(market, task.edits))
        self.is_split = len(spans := market.spans() if task.edits.may_split_the_horizon else [market]) > 1
        groups = _alike(spans, task)
        self.markets, self.periods = [alike[0] for alike in groups], len(market.periods)
        self.copies = {alike[0].periods[0]: alike[1:] for alike in groups}
        self.ways = [way_for(task, span) for span in self.markets]
        blocks = sum(span.block_count for span in self.markets)
        self.processes = worth_starting(min(jobs, self.periods), blocks)
        self.spans: dict[int, Span] = {}  # by first period
        self._reported_at = -math.inf

    def solve(self, deadline: Deadline, with_ranges: bool = True) -> list[Span]:
        """Only an export needs the ranges of spans that were solved without any."""
        with Workers(self.processes) as workers:
            crew = self._opened(workers, deadline)
            ways = [way for way in reversed(WAYS) if way in self.ways]
            weights = [way.weight * self.ways.count(way) for way in ways]
            for position, way in enumerate(ways):
                share = deadline.share(weights[position] / sum(weights[position:]))
                self._keep(way.solve(self.task, self._spans_of(way), crew.until(share)))
            for way in ways[:-1]:  # with what the others have left over
                self._keep(way.solve(self.task, self._spans_of(way), crew))
        self._report()
        spans = list(self.spans.values())
        return self._with_copies([self._with_ranges(span, deadline) for span in spans] if with_ranges else spans)

    def prove(self) -> list[Span]:
        """Ranges only. No step depends on the clock, so the same case always gives the same ranges."""
        with Workers(self.processes) as workers:
            crew = self._opened(workers, Deadline())
            for way in (way for way in WAYS if way in self.ways):
                self._keep(way.prove_ranges(self.task, self._spans_of(way), crew))
        return self._with_copies([self._with_ranges(span, Deadline()) for span in self.spans.values()])

    def _with_copies(self, spans: list[Span]) -> list[Span]:
        copies = [span.in_period(market) for span in spans for market in self.copies.get(span.market.periods[0], ())]
        return sorted(spans + copies, key=lambda span: span.market.periods[0])

    def _opened(self, workers: Workers, deadline: Deadline) -> Crew:
        trials = deadline.share(effort.SHARE_FOR_FIRST_OFFERS)
        jobs = (
            (market.periods[0], partial(way.open, self.task, market, trials.at_most(trials.remaining)))
            for market, way in zip(self.markets, self.ways, strict=True)
        )
        for _, span in workers.run(jobs, None):
            self._keep([span])
        self.spans = dict(sorted(self.spans.items()))
        return Crew(workers, deadline, lambda span: self._keep([span]), self.is_split)

    def _spans_of(self, way: Way) -> list[Span]:
        chosen = zip(self.markets, self.ways, strict=True)
        return [self.spans[market.periods[0]] for market, its_way in chosen if its_way is way]

    def _with_ranges(self, span: Span, deadline: Deadline) -> Span:
        if span.ranges is not None or self.task.form == "mpec":
            return span
        return replace(span, ranges=rough_ranges(self.task, span, deadline))

    def _keep(self, newer: list[Span]) -> None:
        self.spans.update({span.market.periods[0]: span for span in newer})
        if len(self.markets) <= _SPANS_ALWAYS_REPORTED or time.monotonic() > self._reported_at + _SECONDS_A_REPORT:
            self._report()

    def _report(self) -> None:
        if self.on_progress is not None:
            spans = [(span, 1 + len(self.copies.get(first, ()))) for first, span in self.spans.items()]
            done = sum(n * len(s.market.periods) for s, n in spans if s.finished or s.closed(self.task.gap))
            profit = sum(n * span.profit for span, n in spans)
            is_whole = sum(n * len(span.market.periods) for span, n in spans) == self.periods
            bound = sum(n * span.bound for span, n in spans) if is_whole else math.inf
            self.on_progress(Progress(done, self.periods, profit * self.money, bound * self.money))
            self._reported_at = time.monotonic()


def _alike(spans: list[Market], task: Task) -> list[list[Market]]:
    """Single periods with the same data are solved once."""
    kinds: dict[Hashable, list[Market]] = {}
    for span in spans:
        t, key = span.periods[0], cast(Hashable, span.periods)
        if len(span.periods) == 1 and not task.templates.own and not span.hydro:
            key = tuple(map(tuple, (span.supply[t], span.demand[t], span.contracts[t], span.borders[t].values())))
        kinds.setdefault(key, []).append(span)
    return list(kinds.values())
