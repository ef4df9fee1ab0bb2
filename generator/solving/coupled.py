"""The strategy for a long coupled subproblem: windows of hours improve the answer, and multipliers the bound."""

import itertools
import math
import random
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..engines.highs import improve_start, polish
from ..market.linear_market import Outcome, best_of, outcome_at
from ..market.matrix import Vector, key_of
from ..market.model import Market
from ..market.ranges import Ranges, islands_of, merge_ranges, with_margin
from ..market.records import Index, Values, merge_values
from ..runtime.deadline import Deadline
from ..runtime.workers import Job
from . import milp
from .case_clearing import CaseClearing
from .certificate import accept
from .driver import Schedule, Strategy
from .formulations import rough_ranges, tight_model
from .heuristics import (
    MIN_RESTARTS_WITHOUT_GAIN,
    POLISHING_BAND,
    binaries_for,
    climb,
    is_small,
    scan_prices,
    start_subproblem,
    undercutting,
)
from .hours import Hour, narrow_hour, solve_hour, trial_hour
from .lagrangian import Linking, Multipliers
from .ranges import ranges_near
from .subproblem import Basis, Subproblem, Task, relative_gap

COUPLED_WEIGHT = 8  # it gets the time of this many plain subproblems
SHARE_FOR_THE_FIRST_SEARCH = 1 / 6  # of the time left; it gives the first good answer
SHARE_FOR_SEARCHES = 0.4  # of the time so far, while they still improve the answer
SHARE_FOR_FRUITLESS_SEARCHES = 1 / 8  # and once they do not, so that the bound gets the rest
FRUITLESS_SEARCHES = 2  # in a row, before that switch
SECONDS_A_SEARCH = 5.0  # a shorter one would mostly build its models
LEAST_PROGRESS = 0.002  # the share of the gap that a pass must close to count as progress
STALLED_PASSES = 6  # passes without progress before the whole subproblem is tried as one MILP
NEAR_ENOUGH_TO_CLOSE = 1 / 2  # of an hour's profit; with a wider gap, the ranges are too wide for that MILP
SETTLED_BELOW = 0.3  # the share of the gap that the next multipliers promise to close, below which it is tried
SHARE_FOR_CLOSING = 1 / 3  # of the time so far, unless the passes have stalled
CLOSING_ATTEMPT = 1 / 2  # one attempt lasts this share of the time so far, so attempts grow
LEAST_SECONDS_TO_CLOSE = 5.0  # translating the whole subproblem alone takes seconds
NARROW_AGAIN_BELOW = 1 / 4  # of the gap at the last narrowing, which costs as much as a pass
NARROW_BEFORE_CLOSING_BELOW = 0.9  # before a closing attempt, a small gain is worth it
SLACK_OF_THE_TARGET = 1 / 4  # the hours' bounds together may be too high by this share of the gap asked for
SLACK_OF_WHAT_IS_LEFT = 1 / 300  # or by this share of the gap that is still open
MOST_SLACK = 2e-4  # of the profit; beyond it, the noise would mislead the multipliers
GENEROSITY_TO_AN_HOUR = 1.5  # times its even share of the time left
MOST_SHARE_FOR_AN_HOUR = 0.8  # a pass counts only if every hour has returned
NEIGHBOURHOODS = ((2, 0.3), (3, 0.15), (3, 0.06), (5, 0.04))  # hours and price band: the wider, the narrower
WINDOW_MARGIN = 2  # hours on each side in which quantities and prices may still adjust
SECONDS_A_WINDOW = 1.5  # a window that improves does so early
NODES_A_WINDOW = 200  # a window that improves does so early, on a fast machine too


def from_prices(task: Task, market: Market, prices: Values, scan: bool, deadline: Deadline) -> Outcome | None:
    """Ask just below the prices that the hours reach alone, and let the whole subproblem clear."""
    clearing = CaseClearing(task.templates, market, deadline)
    asked = np.array([prices["price"].get((index[0], trade.block.bus), 0.0) for index, trade in market.trades.items()])
    offers = undercutting(clearing, asked)
    plain = None if clearing.clear_within_the_rules(offers) is None else clearing.outcome()
    return best_of(plain, scan_prices(clearing, deadline, offers) if scan else None)


def from_plan(task: Task, market: Market, plan: dict[Index, float], deadline: Deadline) -> Outcome | None:
    """Offer no more than the planned output, and buy no more than is planned."""
    clearing = CaseClearing(task.templates, market, deadline)
    planned = clearing.held_back(np.array([plan[index] for index in market.trades]))
    least = np.where(clearing.forced < 0, planned, clearing.forced)
    earned = clearing.clear_within_the_rules(clearing.costs, np.maximum(planned, 0), least)
    return None if earned is None else clearing.outcome()


def scan_subproblem(
    task: Task, market: Market, ranges: Ranges, best: Outcome, prices: Values, deadline: Deadline
) -> Outcome:
    best = best_of(best, from_prices(task, market, prices, True, deadline)) or best
    return sweep_windows(task, market, ranges, best, 0, POLISHING_BAND, random.Random(0), Deadline())


def improve(
    task: Task, market: Market, ranges: Ranges, best: Outcome, plan: dict[Index, float], seed: int, deadline: Deadline
) -> Outcome:
    """Try a plan, then sweep windows of changing width and reach until the deadline."""
    chance = random.Random(seed)
    if plan and (planned := from_plan(task, market, plan, deadline)):
        best = best_of(best, sweep_windows(task, market, ranges, planned, 0, POLISHING_BAND, chance, deadline)) or best
    while not deadline.expired:
        width, band = chance.choice(NEIGHBOURHOODS)
        best = sweep_windows(task, market, ranges, best, width, band, chance, deadline)
    return best


def sweep_windows(
    task: Task,
    market: Market,
    ranges: Ranges,
    best: Outcome,
    width: int,
    band: float,
    chance: random.Random,
    deadline: Deadline,
) -> Outcome:
    """Improve an answer window by window. The ranges used here are guesses, so this finds answers and proves nothing.
    Width 0 only makes `best` exact."""
    built = tight_model(task, market, ranges_near(market, ranges, best.values, band)).build()
    matrix = built.matrix.folded()
    x = polish(matrix, matrix.vector(binaries_for(market, built.problem, built.stairs, best.values)), deadline)
    if x is None:
        return best
    firsts = (next(iter(key_of(name)[1]), None) for name in matrix.column_names)
    period = np.array([first if isinstance(first, int) else np.nan for first in firsts])
    starts = list(range(market.periods[0] - chance.randrange(width or 1), market.periods[-1] + 1, max(1, width - 1)))
    chance.shuffle(starts)
    for first in starts if width else ():
        if deadline.expired:
            break
        distance = np.maximum(first - period, period - (first + width - 1))
        fixed = np.where(matrix.integer, distance > 0, distance > WINDOW_MARGIN)
        window = matrix.fixing(fixed, np.where(matrix.integer, np.round(x), x)).folded()
        found = improve_start(window, x, deadline.at_most(SECONDS_A_WINDOW), NODES_A_WINDOW)
        if found is not None and matrix.objective(found) > matrix.objective(x) + 1e-6:
            exact = polish(window, found)
            x = exact if exact is not None and matrix.objective(exact) > matrix.objective(x) else x
    return best_of(outcome_at(matrix, polish(matrix, x, deadline)), outcome_at(matrix, x), best) or best


class CoupledSearch:
    def __init__(self, task: Task, subproblem: Subproblem, schedule: Schedule) -> None:
        self.task, self.subproblem, self.market = task, subproblem, subproblem.market
        self.workers, self.deadline, self.report = schedule.workers, schedule.deadline, schedule.report
        self.hour_prices: Values = {}
        self.passes = self.bound_moved_at = self.fruitless_searches = 0
        self.trails: dict[str, Outcome] = {}  # how far the searches have come from each first answer
        self.seeds = itertools.count(1)
        self.narrowed_at = math.inf  # the gap at the time
        self.started = time.monotonic()
        self.seconds_searching = self.seconds_closing = 0.0

    def solve(self) -> Subproblem:
        multipliers = self._begin(with_multipliers=True)
        if multipliers is None:
            return self.subproblem
        self._run_pass(multipliers, multipliers.centre, self._first_searches())
        while not self._is_over:
            self._narrow(multipliers, NARROW_AGAIN_BELOW)
            y = multipliers.propose()
            if seconds := self._seconds_for_closing(multipliers):
                self._close(multipliers, seconds)
            if not self._is_over:
                self._run_pass(multipliers, y, self._searches_due(multipliers))
        return self.subproblem

    def prove_ranges(self) -> Subproblem:
        """Prove ranges for the exported model. With rivals linked, a pass narrows little."""
        rivals_linked = any(not self.market.units[u].own for u in self.market.linked_units)
        if multipliers := self._begin(with_multipliers=not rivals_linked):
            self._run_pass(multipliers, multipliers.centre, self._first_searches())
            self._narrow(multipliers, NARROW_AGAIN_BELOW)
        return self.subproblem

    @property
    def ranges(self) -> Ranges:
        assert self.subproblem.ranges is not None
        return self.subproblem.ranges

    @property
    def _best(self) -> Outcome:
        assert self.subproblem.best is not None
        return self.subproblem.best

    @property
    def _is_over(self) -> bool:
        return self.deadline.expired or self.subproblem.finished or self.subproblem.closed(self.task.gap)

    @property
    def _unexplained(self) -> float:
        return self.subproblem.bound - self.subproblem.profit

    @property
    def _is_near(self) -> bool:
        """Return whether the bound is near the answer. Once the gap is well below the profit of one hour, it says
        something about each hour's prices."""
        return self._unexplained < NEAR_ENOUGH_TO_CLOSE * abs(self.subproblem.profit) / len(self.market.periods)

    def _seconds_for_closing(self, multipliers: Multipliers) -> float:
        """Return how long to try the whole subproblem as one MILP now, which is zero if it is not the time."""
        elapsed = time.monotonic() - self.started
        if self.passes - self.bound_moved_at >= STALLED_PASSES:
            return max(LEAST_SECONDS_TO_CLOSE, elapsed)
        has_settled = multipliers.bound - multipliers.model_bound < SETTLED_BELOW * self._unexplained
        if self._is_near and has_settled and self.seconds_closing < SHARE_FOR_CLOSING * elapsed:
            return max(LEAST_SECONDS_TO_CLOSE, CLOSING_ATTEMPT * elapsed)
        return 0.0

    def _offer(self, outcome: Outcome | None) -> None:
        if outcome and relative_gap(self._best.value, outcome.value) > self.task.gap:
            self.fruitless_searches = 0
        self.subproblem = self.subproblem.with_answer(outcome)
        self.report(self.subproblem)

    def _begin(self, with_multipliers: bool) -> Multipliers | None:
        task, market, deadline = self.task, self.market, self.deadline
        hours = ((t, partial(trial_hour, market.within([t]), deadline)) for t in market.periods)
        trials = {t: outcome for t, outcome in self.workers.run(hours, deadline) if outcome}
        alone = ({"price": outcome.values["price"]} for outcome in trials.values())
        self.hour_prices = merge_values([self._best.values, *alone])
        jobs: list[Job] = [("offers", partial(from_prices, task, market, self.hour_prices, False, deadline))]
        if with_multipliers:
            jobs.append(("linking", partial(Linking, task, market, rough_ranges(task, self.subproblem, deadline))))
        results = dict(self.workers.run(jobs, deadline))
        self._offer(results.get("offers"))
        self.subproblem = replace(self.subproblem, ranges=rough_ranges(task, self.subproblem, deadline))
        return (
            Multipliers(results["linking"], self.hour_prices["price"], trials, self._best)
            if "linking" in results
            else None
        )

    def _first_searches(self) -> Iterator[Job]:
        task, market, share = self.task, self.market, SHARE_FOR_THE_FIRST_SEARCH
        start = task, market, self.ranges, self._best
        yield "scan", partial(scan_subproblem, *start, self.hour_prices, self.deadline.share(share))
        yield "climb", partial(climb, task, market, self._best, MIN_RESTARTS_WITHOUT_GAIN, self.deadline.share(share))

    def _searches_due(self, multipliers: Multipliers) -> Iterator[Job]:
        """Yield a search along each trail, unless the searches have had their share of the time."""
        fruitful = self.fruitless_searches < FRUITLESS_SEARCHES and not self._is_near
        share = SHARE_FOR_SEARCHES if fruitful else SHARE_FOR_FRUITLESS_SEARCHES
        seconds = SECONDS_A_SEARCH * math.ceil(len(self.trails) / self.workers.count)
        if self.seconds_searching + seconds / 2 > share * (time.monotonic() - self.started):
            return
        self.seconds_searching += seconds
        self.fruitless_searches += 1
        for trail, start in list(self.trails.items()):
            yield trail, self._improving(start, multipliers, self.deadline.at_most(SECONDS_A_SEARCH))

    def _improving(self, start: Outcome, multipliers: Multipliers, until: Deadline) -> Callable[[], Outcome]:
        """Return a search for a better answer. The multipliers' plan is worth a try only if the bound is nearly
        reached."""
        plan = multipliers.plan if self._is_near else {}
        return partial(improve, self.task, self.market, self.ranges, start, plan, next(self.seeds), until)

    def _follow(self, trail: str, outcome: Outcome | None) -> None:
        """Follow a trail of answers. The better first answer need not lead to the better last one. So each is followed
        until it leads nowhere."""
        self._offer(outcome)
        before = self.trails.get(trail)
        has_led_on = outcome and (before is None or relative_gap(before.value, outcome.value) > self.task.gap)
        self.trails[trail] = outcome if outcome and has_led_on else self._best

    def _hour(self, t: int, linking: Linking, y: Vector) -> Hour:
        return Hour(self.market.within([t]), self.ranges.within([t]), linking.units[t], linking.gains(t, y))

    def _slack_of_an_hour(self, linking: Linking) -> float:
        """Return how far an hour's bound may be too high. If only the company's limits join the hours, the first pass
        may already close the subproblem."""
        profit = abs(self.subproblem.profit)
        finest = SLACK_OF_THE_TARGET * self.task.gap * profit
        left = 0.0 if self.passes == 1 and not linking.ends else self._unexplained
        return max(finest, min(MOST_SLACK * profit, SLACK_OF_WHAT_IS_LEFT * left)) / len(linking.units)

    def _run_pass(self, multipliers: Multipliers, y: Vector, searches: Iterator[Job]) -> None:
        """Solve every hour under `y`, while the `searches` look for a better answer."""
        self.passes += 1
        periods, deadline, linking = self.market.periods, self.deadline, multipliers.linking
        slack, before = self._slack_of_an_hour(linking), multipliers.bound

        def jobs() -> Iterator[Job]:
            yield from searches
            for done, t in enumerate(periods):
                even = self.workers.count / (len(periods) - done + self.workers.count)
                until = deadline.share(min(MOST_SHARE_FOR_AN_HOUR, GENEROSITY_TO_AN_HOUR * even))
                yield t, partial(solve_hour, self._hour(t, linking, y), multipliers.known(t, y), slack, until)

        bounds = {}
        for t, result in self.workers.run(jobs(), deadline):
            if isinstance(t, str):
                self._follow(t, result)
            else:
                bounds[t], points = result
                multipliers.points[t] += points
        if len(bounds) == len(periods):
            multipliers.evaluate(y, dict(sorted(bounds.items())))
            self.subproblem = accept(self.task, self.subproblem, multipliers.bound, Basis.MULTIPLIERS)
        if before - multipliers.bound > LEAST_PROGRESS * self._unexplained:
            self.bound_moved_at = self.passes
        self.report(self.subproblem)

    def _narrow(self, multipliers: Multipliers, below: float) -> None:
        """Tighten the hours' ranges. An optimum falls short of each hour's bound by no more than the whole gap. That is
        worth using again once the gap is `below` this share of what it was."""
        shortfall = max(0.0, multipliers.bound - with_margin(self._best.value))
        if shortfall >= below * self.narrowed_at:
            return
        linking, y = multipliers.linking, multipliers.centre
        jobs = (
            (t, partial(narrow_hour, self._hour(t, linking, y), bound - shortfall, self.deadline))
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
        self._narrow(multipliers, NARROW_BEFORE_CLOSING_BELOW)
        until = self.deadline.at_most(seconds)
        jobs: list[Job] = [("whole", partial(milp.solve_subproblem, self.task, self.subproblem, until))]
        if self.workers.count > 1:
            jobs.append(("search", self._improving(self._best, multipliers, until)))
        for tag, result in self.workers.run(jobs, self.deadline):
            if tag == "whole":
                self.subproblem, result = result.with_answer(self.subproblem.best), result.best
            self._offer(result)
            if tag == "whole" or self.subproblem.closed(self.task.gap):
                self.workers.stop()
        self.seconds_closing += time.monotonic() - began


def _suits(task: Task, market: Market) -> bool:
    has_bundled_hours = task.edits.may_bound_by_rents and task.edits.may_trust_the_form
    if is_small(market) or task.shows_the_form or not has_bundled_hours or market.rival_stores:
        return False
    return all(island.effect is not None for island in islands_of(market))


def _decomposes(task: Task, subproblem: Subproblem) -> bool:
    """Return whether a subproblem can be cut into hours. The hours need proved ranges, and the windows an answer to
    start from."""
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


STRATEGY = Strategy(_suits, start_subproblem, _solve, _prove_ranges, COUPLED_WEIGHT)
