"""The whole horizon: split it, give every span a first answer, then share out the time."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from ..edits.analysis import reduced
from ..market.model import Market
from ..running import workers as worker_processes
from ..running.deadline import Deadline
from ..running.workers import Workers
from . import effort
from .choice import WAYS, way_for
from .ranging import rough_ranges
from .span import Span, relative_gap
from .task import Task
from .ways.interface import Crew, Way


@dataclass(frozen=True)
class Progress:
    """Where a solve stands. `profit` and `bound` cover the whole horizon."""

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
        self.markets = market.spans() if task.edits.may_split_the_horizon else [market]
        self.ways = [way_for(task, span) for span in self.markets]
        inline = market.block_count <= effort.BLOCKS_WORTH_PROCESSES or worker_processes.serving
        self.processes = 0 if inline else min(jobs, len(market.periods))
        self.spans: dict[int, Span] = {}  # by first period

    def solve(self, deadline: Deadline) -> list[Span]:
        with Workers(self.processes) as workers:
            crew = self._opened(workers, deadline)
            ways = [way for way in reversed(WAYS) if way in self.ways]
            weights = [way.weight * self.ways.count(way) for way in ways]
            for position, way in enumerate(ways):
                share = deadline.share(weights[position] / sum(weights[position:]))
                self._keep(way.solve(self.task, self._spans_of(way), crew.until(share)))
            for way in ways[:-1]:  # with what the others have left over
                self._keep(way.solve(self.task, self._spans_of(way), crew))
        return [self._with_ranges(span, deadline) for span in self.spans.values()]

    def prove(self) -> list[Span]:
        """Ranges only. No step depends on the clock, so the same case always gives the same ranges."""
        with Workers(self.processes) as workers:
            crew = self._opened(workers, Deadline())
            for way in (way for way in WAYS if way in self.ways):
                self._keep(way.prove_ranges(self.task, self._spans_of(way), crew))
        return list(self.spans.values())

    def _opened(self, workers: Workers, deadline: Deadline) -> Crew:
        trials = deadline.share(effort.SHARE_FOR_FIRST_OFFERS)
        jobs = (
            (market.periods[0], partial(way.open, self.task, market, trials.at_most(trials.remaining)))
            for market, way in zip(self.markets, self.ways, strict=True)
        )
        self.spans = dict(sorted(workers.run(jobs, None), key=lambda opened: opened[0]))
        self._keep([])
        return Crew(workers, deadline, lambda span: self._keep([span]), len(self.markets) > 1)

    def _spans_of(self, way: Way) -> list[Span]:
        return [span for span, chosen in zip(self.spans.values(), self.ways, strict=True) if chosen is way]

    def _with_ranges(self, span: Span, deadline: Deadline) -> Span:
        if span.ranges is not None or self.task.form == "mpec":
            return span
        return replace(span, ranges=rough_ranges(self.task, span, deadline))

    def _keep(self, newer: list[Span]) -> None:
        self.spans.update({span.market.periods[0]: span for span in newer})
        if self.on_progress is not None:
            spans = self.spans.values()
            done = sum(len(s.market.periods) for s in spans if s.finished or s.closed(self.task.gap))
            profit, bound = sum(span.profit for span in spans), sum(span.bound for span in spans)
            periods = sum(len(span.market.periods) for span in spans)
            self.on_progress(Progress(done, periods, profit * self.money, bound * self.money))
