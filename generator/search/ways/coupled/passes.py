"""A long coupled span: improve the answer by windows, and the bound by multipliers, side by side."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from ....bounds.ranges import Ranges, merge_ranges
from ....engines.matrix import Vector
from ....market.model import Values, merge_values
from ....running.deadline import Deadline
from ....running.workers import Task, Workers
from ...task import Setup, Span, relative_gap, with_margin
from ...trial_market import Outcome, best_of
from ..direct import accept_bound, rough_ranges, solve_span
from .hours import Hour, guess_hour, narrow_hour, solve_hour, trial_hour
from .multipliers import Multipliers
from .windows import from_prices, improve, scan_span

_STALLED_PASSES = 6
_FRUITLESS_PASSES = 2
_STARTS_OF_A_GUESS = 8
_SMALL_SURPRISE = 0.1  # as a share of the gain that a proposal promises
_LEAST_SECONDS_TO_CLOSE = 5.0


class CoupledSearch:
    def __init__(
        self, setup: Setup, span: Span, workers: Workers, deadline: Deadline, report: Callable[[], None]
    ) -> None:
        self.setup, self.span, self.workers, self.deadline, self.report = setup, span, workers, deadline, report
        self.market = span.market
        self.ranges = Ranges()
        self.hour_prices: Values = {}
        self.passes, self.improved_at, self.narrowed_at = 0, 0, math.inf

    def solve(self) -> None:
        multipliers, started = self._begin(with_multipliers=True), time.monotonic()
        if multipliers is None:
            return
        y, since_gain, closing, last_pass = multipliers.centre, 0, 0.0, 0.0
        while not self.deadline.expired:
            before, pass_started = multipliers.bound, time.monotonic()
            scanning = self._scanning(self.deadline.at_most(self.deadline.remaining / 3))
            # While the answer stands still, the bound gets more of the time.
            share = 1 / 2 if self.passes - self.improved_at < _FRUITLESS_PASSES else 1 / 8
            side = self._improving(multipliers, self.deadline.at_most(share * last_pass)) if self.passes else scanning
            self._run_pass(multipliers, y, side)
            last_pass = time.monotonic() - pass_started
            unexplained = self.span.bound - self._best.value
            # Once the gap is smaller than the profit of one hour, it says something about each hour's prices.
            near = unexplained < abs(self._best.value) / len(self.market.periods)
            if near and unexplained < self.narrowed_at / 4:
                self._narrow(multipliers)
            if self.span.closed(self.setup.gap) or self.deadline.expired:
                return
            y = self._next_multipliers(multipliers, self.deadline.at_most(last_pass / 3))
            since_gain = 0 if before - multipliers.bound > 0.002 * unexplained else since_gain + 1
            stalled, elapsed = since_gain >= _STALLED_PASSES, time.monotonic() - started
            if stalled or (near and self.passes > 2 and closing < elapsed / 3):
                self._close(multipliers, max(_LEAST_SECONDS_TO_CLOSE, elapsed if stalled else elapsed / 2))
                closing += time.monotonic() - started - elapsed
                if self.span.finished or self.span.closed(self.setup.gap):
                    return

    def prove_ranges(self) -> None:
        """Ranges for the exported model. With rivals linked, a pass is slow and narrows little."""
        rivals_linked = any(not self.market.units[u].own for u in self.market.linked_units)
        if multipliers := self._begin(with_multipliers=not rivals_linked):
            self._run_pass(multipliers, multipliers.centre, self._scanning(self.deadline))
            self._narrow(multipliers)

    @property
    def _best(self) -> Outcome:
        assert self.span.best is not None
        return self.span.best

    def _offer(self, outcome: Outcome | None) -> None:
        if outcome and relative_gap(self._best.value, outcome.value) > self.setup.gap:
            self.improved_at = self.passes
        self.span.best = best_of(self.span.best, outcome)
        self.span.least_profit = max(self.span.least_profit, self._best.value)
        self.report()

    def _begin(self, with_multipliers: bool) -> Multipliers | None:
        setup, market, deadline = self.setup, self.market, self.deadline
        trials = ((t, partial(trial_hour, market.within([t]), deadline)) for t in market.periods)
        found = dict(self.workers.run(trials, deadline))
        self.hour_prices = merge_values([self._best.values, *found.values()])
        ranges = rough_ranges(setup, self.span, deadline)
        tasks: list[Task] = [("offers", partial(from_prices, setup, market, self.hour_prices, False, deadline))]
        if with_multipliers:
            tasks.append(("multipliers", partial(Multipliers, setup, market, ranges, deadline)))
        results = dict(self.workers.run(tasks, deadline))
        self._offer(results.get("offers"))
        self.span.ranges = self.ranges = rough_ranges(setup, self.span, deadline)
        return results.get("multipliers")

    def _scanning(self, deadline: Deadline) -> Task:
        return None, partial(scan_span, self.setup, self.market, self.ranges, self._best, self.hour_prices, deadline)

    def _improving(self, multipliers: Multipliers, deadline: Deadline) -> Task:
        start = self.setup, self.market, self.ranges, self._best
        return None, partial(improve, *start, multipliers.plan, self.passes, deadline)

    def _hour(self, t: int, multipliers: Multipliers, y: Vector) -> Hour:
        return Hour(self.market.within([t]), self.ranges.within([t]), multipliers.shift(t, y))

    def _next_multipliers(self, multipliers: Multipliers, until: Deadline) -> Vector:
        """A pass is slow, so a proposal first has to survive the points that LPs find under it."""
        y = multipliers.propose() if multipliers.bound < math.inf else None
        while y is not None and not until.expired:
            known = {t: multipliers.best_points(t, y, _STARTS_OF_A_GUESS) for t in self.market.periods}
            tasks = ((t, partial(guess_hour, self._hour(t, multipliers, y), known[t], self.deadline)) for t in known)
            promised = multipliers.known_worth(y)
            for t, outcome in self.workers.run(tasks, self.deadline):
                if outcome:
                    multipliers.add(t, y, outcome)
            if multipliers.known_worth(y) - promised < _SMALL_SURPRISE * (multipliers.bound - multipliers.model_bound):
                break
            y = multipliers.propose()
        return multipliers.centre if y is None else y

    def _run_pass(self, multipliers: Multipliers, y: Vector, side_task: Task) -> None:
        """Solve every hour under `y`, while one worker looks for a better answer."""
        self.passes += 1
        periods, deadline = self.market.periods, self.deadline
        # An hour needs no more precision than the gap that is left.
        gap = max(self.setup.gap / 4, min(1e-3, relative_gap(self._best.value, self.span.bound) / 100))
        gap = gap if self.passes > 1 or "link_excess_max" in multipliers.links.rows else self.setup.gap / 4

        def tasks() -> Iterator[Task]:
            yield side_task
            for done, t in enumerate(periods):
                share = deadline.remaining * min(
                    0.8, 1.5 * self.workers.count / (len(periods) - done + self.workers.count)
                )
                at_best = {
                    name: {i: v for i, v in table.items() if i and i[0] == t}
                    for name, table in self._best.values.items()
                }
                known = [at_best, *multipliers.best_points(t, y, 2)]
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
        self.span.ranges = self.ranges = merge_ranges([self.ranges, *(narrowed[t] for t in sorted(narrowed))])
        self.narrowed_at = shortfall
        multipliers.forget_points_outside(self.ranges)

    def _close(self, multipliers: Multipliers, seconds: float) -> None:
        if multipliers.bound - self._best.value < 0.9 * self.narrowed_at:
            self._narrow(multipliers)
        until = self.deadline.at_most(seconds)
        tasks: list[Task] = [
            ("whole", partial(solve_span, self.setup, replace(self.span, ranges=self.ranges.copy()), until))
        ]
        if self.workers.count > 1:
            tasks.append(self._improving(multipliers, until))
        for tag, result in self.workers.run(tasks, self.deadline):
            if tag == "whole":
                self.span.bound, self.span.finished = min(self.span.bound, result.bound), result.finished
                self.span.notes = result.notes
                result = result.best
            self._offer(result)
            if tag == "whole" or self.span.closed(self.setup.gap):
                self.workers.stop()
