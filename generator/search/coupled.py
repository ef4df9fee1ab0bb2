"""A long coupled span: improve the answer by windows, and the bound by multipliers, side by side."""

import math
import random
import time
from collections.abc import Callable, Iterator
from functools import partial

from ..bounds.market import merge_values
from ..bounds.ranges import Ranges, merge_ranges
from ..engines.deadline import Deadline
from ..engines.matrix import Vector
from ..engines.workers import Task, Workers
from .clearing import Outcome, best_of
from .direct import accept_bound, rough_ranges, solve_span
from .hours import Hour, narrow_hour, solve_hour, trial_hour
from .multipliers import Multipliers
from .setup import Setup, Span, relative_gap, with_margin
from .windows import from_prices, improve, sweep_windows

_STALLED_PASSES = 6
_LEAST_SECONDS_TO_CLOSE = 5.0


class CoupledSearch:
    def __init__(
        self, setup: Setup, span: Span, workers: Workers, deadline: Deadline, report: Callable[[], None]
    ) -> None:
        self.setup, self.span, self.workers, self.deadline, self.report = setup, span, workers, deadline, report
        self.market = span.market
        self.rough = Ranges()
        self.passes = 0

    def solve(self) -> None:
        multipliers, started = self._begin(), time.monotonic()
        if multipliers is None:
            return
        y, since_gain, closing, last_pass = multipliers.centre, 0, 0.0, 0.0
        while not self.deadline.expired:
            before, pass_started = multipliers.bound, time.monotonic()
            self._run_pass(multipliers, y, seconds_to_improve=last_pass)
            last_pass = time.monotonic() - pass_started
            if self.span.closed(self.setup.gap):
                self._narrow(multipliers)
                return
            proposal = None if self.deadline.expired or math.isinf(multipliers.bound) else multipliers.propose()
            y = multipliers.centre if proposal is None else proposal
            unexplained = self.span.bound - self._best.value
            since_gain = 0 if before - multipliers.bound > 0.002 * unexplained else since_gain + 1
            stalled = since_gain >= _STALLED_PASSES
            spent = time.monotonic() - started - closing
            # The whole MILP has a chance once the gap is smaller than the profit of one hour.
            if stalled or (
                self.passes > 2 and unexplained < abs(self._best.value) / len(self.market.periods) and closing < spent
            ):
                attempt = time.monotonic()
                self._close(multipliers, math.inf if stalled else max(_LEAST_SECONDS_TO_CLOSE, spent))
                closing += time.monotonic() - attempt
                if self.span.finished or self.span.closed(self.setup.gap):
                    return

    def prove_ranges(self) -> None:
        """Ranges for the exported model. With rivals linked, one pass is slow and narrows little."""
        rivals_linked = any(not self.market.units[u].own for u in self.market.linked_units)
        if multipliers := self._begin(with_multipliers=not rivals_linked):
            self._run_pass(multipliers, multipliers.centre, seconds_to_improve=0.0)
            self._narrow(multipliers)

    @property
    def _best(self) -> Outcome:
        assert self.span.best is not None
        return self.span.best

    def _offer(self, outcome: Outcome | None) -> None:
        self.span.best = best_of(self.span.best, outcome)
        self.span.least_profit = max(self.span.least_profit, self._best.value)
        self.report()

    def _begin(self, with_multipliers: bool = True) -> Multipliers | None:
        setup, market, deadline = self.setup, self.market, self.deadline
        trials = ((t, partial(trial_hour, market.within([t]), deadline)) for t in market.periods)
        found = dict(self.workers.run(trials, deadline))
        prices = merge_values(found[t] for t in sorted(found))
        if len(prices.get("price", ())) == len(market.periods) * len(market.buses):
            for _, outcome in self.workers.run(
                [(0, partial(from_prices, setup, market, prices, False, deadline))], deadline
            ):
                self._offer(outcome)
        self.rough = rough_ranges(setup, self.span, deadline)
        self.span.ranges = self.rough.copy()
        tasks: list[Task] = [
            ("scan", partial(_scan_and_polish, setup, self.span, prices, deadline.at_most(deadline.remaining / 3)))
        ]
        if with_multipliers:
            tasks.append(("multipliers", partial(Multipliers, setup, market, self.rough.copy(), deadline)))
        results = dict(self.workers.run(tasks, deadline))
        self._offer(results.get("scan"))
        return results.get("multipliers")

    def _improving(self, multipliers: Multipliers, deadline: Deadline) -> Task:
        ranges = self.span.ranges or self.rough
        return None, partial(
            improve, self.setup, self.market, ranges, self._best, multipliers.plan, self.passes, deadline
        )

    def _hour(self, t: int, multipliers: Multipliers, y: Vector) -> Hour:
        return Hour(self.market.within([t]), self.rough.within([t]), multipliers.shift(t, y))

    def _run_pass(self, multipliers: Multipliers, y: Vector, seconds_to_improve: float) -> None:
        """Solve every hour under `y`, while one worker looks for a better answer."""
        self.passes += 1
        periods, deadline = self.market.periods, self.deadline
        # An hour needs no more precision than the gap that is left.
        gap = max(self.setup.gap / 4, min(1e-3, relative_gap(self._best.value, self.span.bound) / 20))
        gap = gap if self.passes > 1 or "link_excess_max" in multipliers.links.rows else self.setup.gap / 4

        def tasks() -> Iterator[Task]:
            if seconds_to_improve:
                yield self._improving(multipliers, deadline.at_most(seconds_to_improve / 2))
            for done, t in enumerate(periods):
                share = deadline.remaining * min(
                    0.8, 1.5 * self.workers.count / (len(periods) - done + self.workers.count)
                )
                at_best = {
                    name: {i: v for i, v in table.items() if i and i[0] == t}
                    for name, table in self._best.values.items()
                }
                known = [at_best, *multipliers.best_points(t, y)]
                yield t, partial(solve_hour, self._hour(t, multipliers, y), known, gap, deadline.at_most(share))

        bounds = {}
        for t, result in self.workers.run(tasks(), deadline):
            if t is None:
                self._offer(result)
            elif result[1] is not None:
                bounds[t] = result[0]
                multipliers.add(t, y, result[1])
        if len(bounds) == len(periods):
            multipliers.evaluate(y, dict(sorted(bounds.items())))
            accept_bound(self.span, multipliers.bound)
        self.report()

    def _narrow(self, multipliers: Multipliers) -> None:
        """An optimum falls short of each hour's bound by no more than the whole gap."""
        shortfall = max(0.0, multipliers.bound - with_margin(self._best.value))
        tasks = (
            (t, partial(narrow_hour, self._hour(t, multipliers, multipliers.centre), bound - shortfall, self.deadline))
            for t, bound in multipliers.hour_bounds.items()
        )
        narrowed = dict(self.workers.run(tasks, self.deadline))
        self.span.ranges = merge_ranges([self.rough, *(narrowed[t] for t in sorted(narrowed))])

    def _close(self, multipliers: Multipliers, seconds: float) -> None:
        self._narrow(multipliers)
        until = self.deadline.at_most(seconds)
        tasks: list[Task] = [("whole", partial(solve_span, self.setup, self.span, until))]
        if self.workers.count > 1:
            tasks.append(
                self._improving(multipliers, until.at_most(_LEAST_SECONDS_TO_CLOSE if seconds < math.inf else 60))
            )
        for tag, result in self.workers.run(tasks, self.deadline):
            if tag == "whole":
                self.span.bound, self.span.finished = min(self.span.bound, result.bound), result.finished
                self.span.notes = result.notes
                result = result.best
            self._offer(result)
            if self.span.closed(self.setup.gap):
                self.workers.stop()


def _scan_and_polish(setup: Setup, span: Span, prices: dict, deadline: Deadline) -> Outcome | None:
    complete = len(prices.get("price", ())) == len(span.market.periods) * len(span.market.buses)
    best = best_of(span.best, from_prices(setup, span.market, prices, True, deadline) if complete else None)
    assert best is not None and span.ranges is not None
    return sweep_windows(setup, span.market, span.ranges, best, 0, 0.01, random.Random(0), Deadline())
