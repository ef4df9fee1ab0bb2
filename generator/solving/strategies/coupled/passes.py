"""A long coupled subproblem: improve the answer by windows, and the bound by multipliers, side by side."""

import math
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from ....market.matrix import Vector
from ....market.model import Market, merge_values
from ....market.outcomes import Outcome
from ....market.ranges import Ranges, merge_ranges, with_margin
from ....market.records import Values
from ....runtime.deadline import Deadline
from ....runtime.workers import Job
from ... import effort
from ...bound import Basis
from ...certificate import accept
from ...first_clearings import is_small, start_subproblem
from ...formulations import rough_ranges
from ...heuristics.windows import from_prices, improve, scan_subproblem
from ...subproblem import Subproblem, relative_gap
from ...task import Task
from .. import milp
from ..interface import Schedule, Strategy
from .hours import Hour, guess_hour, narrow_hour, solve_hour, trial_hour
from .multipliers import Multipliers


class CoupledSearch:
    def __init__(self, task: Task, subproblem: Subproblem, schedule: Schedule) -> None:
        self.task, self.subproblem, self.market = task, subproblem, subproblem.market
        self.workers, self.deadline, self.report = schedule.workers, schedule.deadline, schedule.report
        self.hour_prices: Values = {}
        self.passes = self.improved_at = self.bound_moved_at = 0
        self.narrowed_at = math.inf  # the gap at the time
        self.started = time.monotonic()
        self.seconds_a_pass = self.seconds_closing = 0.0

    def solve(self) -> Subproblem:
        multipliers = self._begin(with_multipliers=True)
        if multipliers is None:
            return self.subproblem
        y, self.started = multipliers.centre, time.monotonic()
        while not self._is_over:
            self._timed_pass(multipliers, y)
            if self._is_near and self._unexplained < effort.NARROW_AGAIN_BELOW * self.narrowed_at:
                self._narrow(multipliers)
            if self._is_over:
                break
            until = self.deadline.at_most(effort.SHARE_FOR_PROPOSALS * self.seconds_a_pass)
            y = self._next_multipliers(multipliers, until)
            if seconds := self._seconds_for_closing():
                self._close(multipliers, seconds)
        return self.subproblem

    def prove_ranges(self) -> Subproblem:
        """Ranges for the exported model. With rivals linked, a pass is slow and narrows little."""
        rivals_linked = any(not self.market.units[u].own for u in self.market.linked_units)
        if multipliers := self._begin(with_multipliers=not rivals_linked):
            self._run_pass(multipliers, multipliers.centre, self._scanning(self.deadline))
            self._narrow(multipliers)
        return self.subproblem

    @property
    def ranges(self) -> Ranges:
        assert self.subproblem.ranges is not None
        return self.subproblem.ranges

    @property
    def _is_over(self) -> bool:
        return self.deadline.expired or self.subproblem.finished or self.subproblem.closed(self.task.gap)

    @property
    def _unexplained(self) -> float:
        return self.subproblem.bound - self.subproblem.profit

    @property
    def _is_near(self) -> bool:
        """Once the gap is smaller than the profit of one hour, it says something about each hour's prices."""
        return self._unexplained < abs(self.subproblem.profit) / len(self.market.periods)

    def _timed_pass(self, multipliers: Multipliers, y: Vector) -> None:
        before, began = multipliers.bound, time.monotonic()
        self._run_pass(multipliers, y, self._side_job(multipliers))
        self.seconds_a_pass = time.monotonic() - began
        if before - multipliers.bound > effort.LEAST_PROGRESS * self._unexplained:
            self.bound_moved_at = self.passes

    def _side_job(self, multipliers: Multipliers) -> Job:
        if not self.passes:
            return self._scanning(self.deadline.share(effort.SHARE_FOR_THE_FIRST_SCAN))
        fruitful = self.passes - self.improved_at < effort.FRUITLESS_PASSES
        share = effort.SHARE_FOR_WINDOWS if fruitful else effort.SHARE_FOR_FRUITLESS_WINDOWS
        return self._improving(multipliers, self.deadline.at_most(share * self.seconds_a_pass))

    def _seconds_for_closing(self) -> float:
        """How long to try the whole subproblem as one MILP now. Zero if it is not the time."""
        elapsed = time.monotonic() - self.started
        if self.passes - self.bound_moved_at >= effort.STALLED_PASSES:
            return max(effort.LEAST_SECONDS_TO_CLOSE, elapsed)
        has_time = self.seconds_closing < effort.SHARE_FOR_CLOSING * elapsed
        if self._is_near and self.passes > effort.PASSES_BEFORE_CLOSING and has_time:
            return max(effort.LEAST_SECONDS_TO_CLOSE, effort.CLOSING_ATTEMPT * elapsed)
        return 0.0

    @property
    def _best(self) -> Outcome:
        assert self.subproblem.best is not None
        return self.subproblem.best

    def _offer(self, outcome: Outcome | None) -> None:
        if outcome and relative_gap(self._best.value, outcome.value) > self.task.gap:
            self.improved_at = self.passes
        self.subproblem = self.subproblem.with_answer(outcome)
        self.report(self.subproblem)

    def _begin(self, with_multipliers: bool) -> Multipliers | None:
        task, market, deadline = self.task, self.market, self.deadline
        trials = ((t, partial(trial_hour, market.within([t]), deadline)) for t in market.periods)
        found = dict(self.workers.run(trials, deadline))
        self.hour_prices = merge_values([self._best.values, *found.values()])
        ranges = rough_ranges(task, self.subproblem, deadline)
        jobs: list[Job] = [("offers", partial(from_prices, task, market, self.hour_prices, False, deadline))]
        if with_multipliers:
            jobs.append(("multipliers", partial(Multipliers, task, market, ranges, deadline)))
        results = dict(self.workers.run(jobs, deadline))
        self._offer(results.get("offers"))
        self.subproblem = replace(self.subproblem, ranges=rough_ranges(task, self.subproblem, deadline))
        return results.get("multipliers")

    def _scanning(self, deadline: Deadline) -> Job:
        return None, partial(
            scan_subproblem, self.task, self.market, self.ranges, self._best, self.hour_prices, deadline
        )

    def _improving(self, multipliers: Multipliers, deadline: Deadline) -> Job:
        start = self.task, self.market, self.ranges, self._best
        return None, partial(improve, *start, multipliers.plan, self.passes, deadline)

    def _hour(self, t: int, multipliers: Multipliers, y: Vector) -> Hour:
        return Hour(self.market.within([t]), self.ranges.within([t]), multipliers.shift(t, y))

    def _next_multipliers(self, multipliers: Multipliers, until: Deadline) -> Vector:
        """A pass is slow, so a proposal first has to survive the points that LPs find under it."""
        y = multipliers.propose() if multipliers.bound < math.inf else None
        while y is not None and not until.expired:
            known = {t: multipliers.best_points(t, y, effort.STARTS_OF_A_GUESS) for t in self.market.periods}
            jobs = ((t, partial(guess_hour, self._hour(t, multipliers, y), known[t], self.deadline)) for t in known)
            promised = multipliers.known_worth(y)
            for t, outcome in self.workers.run(jobs, self.deadline):
                if outcome:
                    multipliers.add(t, y, outcome)
            if multipliers.known_worth(y) - promised < effort.SMALL_SURPRISE * (
                multipliers.bound - multipliers.model_bound
            ):
                break
            y = multipliers.propose()
        return multipliers.centre if y is None else y

    def _hour_gap(self, multipliers: Multipliers) -> float:
        """If only the company's limits join the hours, the first pass may already close the subproblem."""
        finest = effort.HOUR_GAP_OF_THE_TARGET * self.task.gap
        if self.passes == 1 and "link_excess_max" not in multipliers.links.rows:
            return finest
        left = relative_gap(self.subproblem.profit, self.subproblem.bound)
        return max(finest, min(effort.WIDEST_HOUR_GAP, effort.HOUR_GAP_OF_WHAT_IS_LEFT * left))

    def _run_pass(self, multipliers: Multipliers, y: Vector, side_job: Job) -> None:
        """Solve every hour under `y`, while one worker looks for a better answer."""
        self.passes += 1
        periods, deadline = self.market.periods, self.deadline
        gap = self._hour_gap(multipliers)

        def jobs() -> Iterator[Job]:
            yield side_job
            for done, t in enumerate(periods):
                even = self.workers.count / (len(periods) - done + self.workers.count)
                share = min(effort.MOST_SHARE_FOR_AN_HOUR, effort.GENEROSITY_TO_AN_HOUR * even)
                at_best = {
                    name: {i: v for i, v in table.items() if i and i[0] == t}
                    for name, table in self._best.values.items()
                }
                known = [at_best, *multipliers.best_points(t, y, effort.STARTS_OF_AN_HOUR)]
                yield t, partial(solve_hour, self._hour(t, multipliers, y), known, gap, deadline.share(share))

        bounds = {}
        for t, result in self.workers.run(jobs(), deadline):
            if t is None:
                self._offer(result)
            elif result[1] is not None:
                bounds[t] = result[0]
                multipliers.add(t, y, result[1])
        if len(bounds) == len(periods):
            multipliers.evaluate(y, dict(sorted(bounds.items())))
            self.subproblem = accept(self.task, self.subproblem, multipliers.bound, Basis.MULTIPLIERS)
        self.report(self.subproblem)

    def _narrow(self, multipliers: Multipliers) -> None:
        """An optimum falls short of each hour's bound by no more than the whole gap."""
        shortfall = max(0.0, multipliers.bound - with_margin(self._best.value))
        jobs = (
            (t, partial(narrow_hour, self._hour(t, multipliers, multipliers.centre), bound - shortfall, self.deadline))
            for t, bound in multipliers.hour_bounds.items()
        )
        narrowed = dict(self.workers.run(jobs, self.deadline))
        self.subproblem = replace(
            self.subproblem, ranges=merge_ranges([self.ranges, *(narrowed[t] for t in sorted(narrowed))])
        )
        self.narrowed_at = shortfall
        multipliers.forget_points_outside(self.ranges)

    def _close(self, multipliers: Multipliers, seconds: float) -> None:
        began = time.monotonic()
        if multipliers.bound - self._best.value < effort.NARROW_BEFORE_CLOSING_BELOW * self.narrowed_at:
            self._narrow(multipliers)
        until = self.deadline.at_most(seconds)
        jobs: list[Job] = [("whole", partial(milp.solve_subproblem, self.task, self.subproblem, until))]
        if self.workers.count > 1:
            jobs.append(self._improving(multipliers, until))
        for tag, result in self.workers.run(jobs, self.deadline):
            if tag == "whole":
                self.subproblem, result = result.with_answer(self.subproblem.best), result.best
            self._offer(result)
            if tag == "whole" or self.subproblem.closed(self.task.gap):
                self.workers.stop()
        self.seconds_closing += time.monotonic() - began


def _suits(task: Task, market: Market) -> bool:
    return not is_small(market) and not task.shows_the_form and task.edits.may_price_the_links


def _decomposes(task: Task, subproblem: Subproblem) -> bool:
    """The hours need proved ranges, and the windows an answer to start from."""
    return subproblem.best is not None and not rough_ranges(task, subproblem, Deadline()).assumed


def _solve(task: Task, subproblems: list[Subproblem], schedule: Schedule) -> list[Subproblem]:
    solved: list[Subproblem] = []
    for subproblem in subproblems:
        turn = schedule.until(schedule.deadline.share(1 / (len(subproblems) - len(solved))))
        whole = not _decomposes(task, subproblem)
        solved += (
            milp.STRATEGY.solve(task, [subproblem], turn) if whole else [CoupledSearch(task, subproblem, turn).solve()]
        )
    return solved


def _prove_ranges(task: Task, subproblems: list[Subproblem], schedule: Schedule) -> list[Subproblem]:
    proved = []
    for subproblem in subproblems:
        whole = not _decomposes(task, subproblem)
        proved += (
            milp.STRATEGY.prove_ranges(task, [subproblem], schedule)
            if whole
            else [CoupledSearch(task, subproblem, schedule).prove_ranges()]
        )
    return proved


STRATEGY = Strategy(_suits, start_subproblem, _solve, _prove_ranges, effort.COUPLED_WEIGHT)
