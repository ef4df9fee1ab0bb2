"""The whole horizon: split it, give every span a first answer, then share out the time."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from ..edits.analysis import reduced
from ..market.model import Market
from ..running import workers as worker_processes
from ..running.deadline import Deadline
from ..running.workers import Task, Workers
from .task import Setup, Span, relative_gap
from .ways.coupled.passes import CoupledSearch
from .ways.direct import is_pinned, is_small, open_span, prove_ranges, rough_ranges, solve_span, solve_within_ranges

_BLOCKS_WORTH_PROCESSES = 400
_LEAST_SECONDS_FOR_A_RETRY = 1.0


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
    def __init__(self, setup: Setup, market: Market, jobs: int, on_progress: Callable[[Progress], None] | None) -> None:
        self.money = market.scale.money
        market = setup.posed(reduced(market, setup.edits))
        self.setup, self.on_progress = setup, on_progress
        self.markets = market.spans() if setup.edits.splits else [market]
        inline = market.block_count <= _BLOCKS_WORTH_PROCESSES or worker_processes.serving
        self.processes = 0 if inline else min(jobs, len(market.periods))
        self.spans: list[Span] = []

    def solve(self, deadline: Deadline) -> list[Span]:
        with Workers(self.processes) as workers:
            self._open(workers, deadline)
            long = [span for span in self.spans if self._decomposes(span)]
            short = [i for i, span in enumerate(self.spans) if not self._decomposes(span)]
            self._solve_directly(short, workers, self._share(deadline, len(short), len(short) + 8 * len(long)))
            for done, span in enumerate(long):
                CoupledSearch(
                    self.setup, span, workers, self._share(deadline, 1, len(long) - done), self._report
                ).solve()
            self._solve_directly(short, workers, deadline)
        return self._with_ranges(deadline)

    def prove(self) -> list[Span]:
        """Ranges only. No step depends on the clock, so the same case always gives the same ranges."""
        never = Deadline()
        with Workers(self.processes) as workers:
            self._open(workers, never)
            short = [(i, span) for i, span in enumerate(self.spans) if not self._decomposes(span)]
            for i, span in workers.run(
                ((i, partial(prove_ranges, self.setup, span, never)) for i, span in short), None
            ):
                self.spans[i] = span
            hard = [(i, span) for i, span in enumerate(self.spans) if is_pinned(self.setup, span, len(self.spans))]
            for i, span in workers.run(
                ((i, partial(solve_within_ranges, self.setup, s, never)) for i, s in hard), None
            ):
                self.spans[i] = span
            for span in filter(self._decomposes, self.spans):
                CoupledSearch(self.setup, span, workers, never, self._report).prove_ranges()
        return self.spans

    def _open(self, workers: Workers, deadline: Deadline) -> None:
        trials = self._share(deadline, 1, 2)
        tasks = (
            (i, partial(open_span, self.setup, m, trials.at_most(trials.remaining))) for i, m in enumerate(self.markets)
        )
        opened = dict(workers.run(tasks, None))
        self.spans = [opened[i] for i in range(len(self.markets))]
        self._report()

    def _decomposes(self, span: Span) -> bool:
        setup = self.setup
        return (
            not is_small(span.market)
            and span.best is not None
            and setup.form != "mpec"
            and setup.big_m is None
            and setup.edits.reach in ("none", "company")
            and not setup.edits.reformulation_edited
            and not rough_ranges(setup, span, Deadline()).assumed
        )

    @staticmethod
    def _share(deadline: Deadline, parts: float, of: float) -> Deadline:
        return deadline if parts >= of or not parts else deadline.at_most(deadline.remaining * parts / of)

    def _solve_directly(self, positions: list[int], workers: Workers, deadline: Deadline) -> None:
        """A span may take a few times its share, since most need far less. What is cut short gets another turn."""

        def tasks(waiting: list[int], generosity: float) -> Iterator[Task]:
            for done, i in enumerate(waiting):
                share = self._share(deadline, generosity * workers.count, len(waiting) - done)
                yield i, partial(solve_span, self.setup, self.spans[i], share)

        for generosity in (2, 1, math.inf):
            waiting = [i for i in positions if not self.spans[i].finished]
            if generosity != 2 and deadline.remaining < _LEAST_SECONDS_FOR_A_RETRY:
                return
            for i, span in workers.run(tasks(waiting, generosity), deadline):
                self.spans[i] = span
                self._report()

    def _with_ranges(self, deadline: Deadline) -> list[Span]:
        for span in self.spans:
            if span.ranges is None and self.setup.form != "mpec":
                span.ranges = rough_ranges(self.setup, span, deadline)
        return self.spans

    def _report(self) -> None:
        if self.on_progress is not None:
            spans = self.spans
            done = sum(len(s.market.periods) for s in spans if s.finished or s.closed(self.setup.gap))
            profit = sum(span.best.value if span.best else -math.inf for span in spans)
            periods, bound = sum(len(s.market.periods) for s in spans), sum(s.bound for s in spans)
            self.on_progress(Progress(done, periods, profit * self.money, bound * self.money))
