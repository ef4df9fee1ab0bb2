"""The offers of one subproblem: starts from several sources, improved by small random changes."""

import math
import random
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..market.matrix import Vector
from ..market.model import Market
from ..market.records import Index
from ..runtime.deadline import Deadline
from ..solving.one_price import has_one_price
from ..solving.subproblem import Task
from .clearings import Cleared, ScenarioClearings
from .curves import CORNER_MARGIN_MW, Objective, Rules, Submission, offerers, points_of
from .longest_path import Zone, split_over_units

MOST_GRID_POINTS = 30_000  # on either axis of the longest path; beyond it the grid is thinned, and gives no bound
SURE_GRID_POINTS = 1500  # for the path that loses ties: on a finer grid it gains little over the one that wins them
THIN_GRID_POINTS = 400  # for a path that is only a start
STEPS_IN_A_NETWORK = 6  # if no rule limits them: more would only fit the scenarios' noise
NEAR_ITS_BOUND = 3e-4  # a start this near gains too little from a local search
PATIENCE = 150  # moves in a row without a gain that end a local search, for each period
SHARE_OF_LEAPS = 0.3  # of the new steps; without them a search cannot find that the company is pivotal
PATIENCES_IN_A_SEARCH = 5  # so that the time is linear in the number of scenarios
GAIN_OF_A_MOVE = 2e-4  # the share of the profit below which a move does not count as a gain
SIZES_OF_A_MOVE = (0.003, 0.02, 0.1)  # as a share of the price; quantities move three times as far
ROUNDS_AGAINST_TIES = 3  # beyond one for each tied scenario
MOST_NUDGES = 24  # single steps tried against one tie
REACHES_OF_A_NUDGE = (3, 10, 30)  # in ticks: a rival's water can tie steps of many periods, which must all differ
Points = list[tuple[float, float]]
_GAIN = 1e-7
Start = dict[Index, Points]


class LocalSearch:
    """A `LocalSearch` improves offers by small random changes. `elsewhere` has each scenario's profit in the other
    subproblems, which decides which scenarios are the worst."""

    def __init__(
        self, clearings: ScenarioClearings, objective: Objective, elsewhere: Vector, best: Cleared, seed: int
    ) -> None:
        self.clearings, self.objective, self.elsewhere, self.best = clearings, objective, elsewhere, best
        self.chance, self.keys = random.Random(seed), list(clearings.units)

    def value(self, cleared: Cleared) -> float:
        return self.objective(cleared.profits + self.elsewhere)

    def run(self, moves: int, deadline: Deadline) -> None:
        """Search until that many moves in a row gain next to nothing, or for several times as many in all."""
        fruitless = 0
        self._try(self._changed(self._staggered()))
        for _ in range(PATIENCES_IN_A_SEARCH * moves if self.keys else 0):
            if deadline.expired or fruitless >= moves:
                return
            before = self.value(self.best)
            self._try(self._changed(self._random_move()))
            gained = self.value(self.best) - before > GAIN_OF_A_MOVE * np.abs(self.best.profits).mean()
            fruitless = 0 if gained else fruitless + 1

    def restart(self, start: Cleared | None, moves: int, deadline: Deadline) -> bool:
        """Search again from other offers, or else from the best ones after a leap in each curve of some period. Return
        whether that has found better ones."""
        incumbent = self.best
        self.best = start or self._after_leaps()
        if self.value(self.best) > -np.inf:
            self.run(moves, deadline)
        gain = self.value(self.best) - self.value(incumbent)
        self.best = self.best if gain > 0 else incumbent
        return bool(gain > GAIN_OF_A_MOVE * np.abs(incumbent.profits).mean())

    def _after_leaps(self) -> Cleared:
        period = self.chance.choice(self.keys)[0]
        leaps = {key: self._leap(key, self._points(key)) for key in self.keys if key[0] == period}
        return self.clearings.clear(self._changed(leaps))

    def _random_move(self) -> dict[Index, Points]:
        kinds: list[Callable[[Index, Points], dict[Index, Points]]]
        kinds = [self._reprice, self._resize, self._new_step, self._reprice_together, self._reprice_together]
        key = self.chance.choice(self.keys)
        return self.chance.choice(kinds)(key, self._points(key))

    def _points(self, key: Index) -> Points:
        return list(zip(*self.best.submission[key], strict=True))

    def _changed(self, changes: dict[Index, Points]) -> Submission:
        return self.best.submission | {key: self.clearings.conform(key, points) for key, points in changes.items()}

    def _try(self, submission: Submission, least_gain: float = _GAIN) -> None:
        if submission != self.best.submission:
            feasible = self.best.is_allowed and least_gain > 0
            weights = self.objective.weights_at(self.best.profits + self.elsewhere) if feasible else None
            cleared = self.clearings.clear(submission, self.best, weights)
            if self.value(cleared) > self.value(self.best) + least_gain:
                self.best = cleared

    def _sample(self, key: Index) -> tuple[float, float]:
        """Return the unit's price and output in some scenario."""
        at = self.chance.randrange(len(self.best.profits)), self.clearings.position[key]
        return float(self.best.faced[at]), float(self.best.outputs[at])

    def _shift(self, scale: float) -> float:
        return scale * self.chance.gauss(0, self.chance.choice(SIZES_OF_A_MOVE))

    def _price_shift(self, price: float) -> float:
        return self._shift(abs(price) + 1) + self.chance.choice((-1, 1)) * self.clearings.rules.tick

    def _step_near(self, key: Index, points: Points) -> int:
        price = self._sample(key)[0]
        return min(range(len(points)), key=lambda at: abs(points[at][0] - price) * self.chance.expovariate(1))

    def _reprice(self, key: Index, points: Points) -> dict[Index, Points]:
        if not points:
            return self._new_step(key, points)
        price, top = points[at := self._step_near(key, points)]
        moved = price + self._price_shift(price)
        return {
            key: [(min(p, moved), mw) for p, mw in points[:at]]
            + [(moved, top)]
            + [(max(p, moved), mw) for p, mw in points[at + 1 :]]
        }

    def _resize(self, key: Index, points: Points) -> dict[Index, Points]:
        if not points:
            return self._new_step(key, points)
        price, top = points[at := self._step_near(key, points)]
        top += self._shift(3 * self.clearings.units[key].most)
        return {key: [(p, min(mw, top)) for p, mw in points[:at]] + [(price, top), *points[at + 1 :]]}

    def _new_step(self, key: Index, points: Points) -> dict[Index, Points]:
        """Make the curve pass through a point near some scenario's outcome."""
        price, output = self._sample(key)
        price, output = price + self._price_shift(price), output + self._shift(3 * self.clearings.units[key].most)
        if self.chance.random() < SHARE_OF_LEAPS:
            return {key: self._leap(key, points)}
        lower = [(p, min(mw, output)) for p, mw in points if p < price]
        return {key: [*lower, (price, output), *((p, mw) for p, mw in points if p > price)]}

    def _leap(self, key: Index, points: Points) -> Points:
        """Beyond some output, ask just below another's price, however far away that is."""
        market, most = self.chance.choice(self.clearings.markets), self.clearings.units[key].most
        others = market.supply[key[0]] + market.demand[key[0]]
        price = self.chance.choice(others).price
        if not self.clearings.edits.company_limits_only_its_output:  # a limit on prices may lie between two
            price = self.chance.uniform(price, self.chance.choice(others).price)
        output = self.chance.uniform(0, most)
        return [
            *((p, min(mw, output)) for p, mw in points),
            (self.clearings.rules.price_at_most(price - CORNER_MARGIN_MW), most),
        ]

    def _reprice_together(self, key: Index, _: Points) -> dict[Index, Points]:
        """Move the steps of several units together, since one that asks more alone is undercut by the company's
        others."""
        price, units = self._sample(key)[0], self.clearings.units
        shift, reach = self._price_shift(price), abs(self._shift(abs(price) + 1)) + 3 * self.clearings.rules.tick
        everywhere = self.chance.random() < 0.5
        return {
            other: [(p + shift * (abs(p - price) <= reach), mw) for p, mw in self._points(other)]
            for other in self.keys
            if other[0] == key[0] and (everywhere or units[other].bus == units[key].bus)
        }

    def _staggered(self) -> dict[Index, Points]:
        """Return curves with no two steps at one price. Of those that shared one, the cheaper to run goes lower."""
        tick, units = self.clearings.rules.tick, self.clearings.units
        steps = [
            (p, units[key].marginal_cost(mw - CORNER_MARGIN_MW), mw, key)
            for key in self.keys
            for p, mw in self._points(key)
        ]
        changes: dict[Index, Points] = {key: [] for key in self.keys}
        last = np.inf
        for price, _, mw, key in sorted(steps, reverse=True):
            changes[key].append((last := min(price, last - tick), mw))
        return changes

    def tidy(self) -> None:
        """Where no scenario says what to ask, ask the cost: below all their prices, and above them."""
        changes, tick, hydro = {}, self.clearings.rules.tick, self.clearings.markets[0].hydro
        for at, (key, unit) in enumerate(self.clearings.units.items()):
            points, faced = self._points(key), self.best.faced[:, at]
            lowest, highest = faced.min() - 2 * tick, max([faced.max(), *(p for p, _ in points)]) + 2 * tick
            points = [(max(p, min(lowest, unit.marginal_cost(mw - CORNER_MARGIN_MW))), mw) for p, mw in points]
            if len(points) < self.clearings.slots and key[1] not in hydro:
                points.append((max(highest, unit.blocks[-1].price), unit.most))
            changes[key] = points
        self._try(self._changed(changes), -_GAIN)

    def untie(self) -> bool:
        """Move steps by a tick or a hair until no tie matters. Return whether that has worked."""
        tied = self.clearings.tied(self.best)
        if not self.keys:
            return not tied
        for _ in range(ROUNDS_AGAINST_TIES + len(tied)):
            if not tied:
                return True
            nudged = [self.clearings.clear(self._changed(change), self.best) for change in self._nudges(tied[0])]
            for cleared in sorted(nudged, key=self.value, reverse=True):
                loosens = self.value(cleared) > -np.inf and not self.clearings.tied(cleared, tied[:1])
                if loosens and len(still := self.clearings.tied(cleared)) < len(tied):
                    self.best, tied = cleared, still
                    break
            else:
                return False
        return not tied

    def _nudges(self, scenario: int) -> list[dict[Index, Points]]:
        """Return nudges of the steps that this scenario's outcome touches: all alike, each by its own chance amount,
        and in a single period one by one."""
        rules, units = self.clearings.rules, self.clearings.units
        faced, outputs = self.best.faced[scenario], self.best.outputs[scenario]

        def nudged(key: Index, ticks: int, hairs: int) -> Points:
            price, output = faced[self.clearings.position[key]], outputs[self.clearings.position[key]]
            return [
                (
                    p + ticks * rules.tick * (abs(p - price) < rules.tick),
                    mw + hairs * (rules.quantum or CORNER_MARGIN_MW) * (abs(mw - output) < CORNER_MARGIN_MW / 2),
                )
                for p, mw in self._points(key)
            ]

        touched = [key for key in self.keys if nudged(key, 1, 1) != self._points(key)]
        touched.sort(key=lambda key: -units[key].blocks[0].price)
        moves = ((-1, 0), (1, 0), (0, -1), (0, 1), (-1, -1))
        changes = [self._staggered(), *({key: nudged(key, *move) for key in touched} for move in moves)]
        changes.append({key: nudged(key, -1 - behind, -1) for behind, key in enumerate(touched)})
        for reach in REACHES_OF_A_NUDGE:
            ticks, hairs = (
                [-self.chance.randint(0, most) for _ in touched] for most in (reach, 1 if rules.quantum else reach)
            )
            changes.append({key: nudged(key, *move) for key, *move in zip(touched, ticks, hairs, strict=True)})
        alone = (
            [{key: nudged(key, *move)} for key in touched for move in moves]
            if self.keys[0][0] == self.keys[-1][0]
            else []
        )
        return changes + self.chance.sample(alone, min(len(alone), MOST_NUDGES))


@dataclass(frozen=True)
class Brief:
    task: Task
    markets: list[Market]  # the same periods in each scenario
    rules: Rules
    objective: Objective
    weights: Vector  # for the longest path, which needs a plain weighted sum
    elsewhere: Vector  # each scenario's profit in the other subproblems
    starts: list[Start] = field(default_factory=list)
    searches: bool = True  # false to take the best start as it is
    seed: int = 0
    restarts: int = 0  # how many in a row may gain nothing before the search ends


class Offers(NamedTuple):
    submission: Submission
    profits: Vector
    is_strict: bool  # no tie changes a profit


def search_subproblem(brief: Brief, deadline: Deadline) -> tuple[list[Offers], float]:
    """Return offers worth keeping, and a bound on the subproblem's weighted profit."""
    markets = brief.markets
    one_price = brief.task.edits.may_bound_by_rents and all(m.is_one_free_period and has_one_price(m) for m in markets)
    usual = len(markets) + 2 if one_price else STEPS_IN_A_NETWORK
    most_blocks = max((len(unit.blocks) for unit in offerers(markets[0]).values()), default=1)
    slots = max(usual, most_blocks + 1)
    clearings = ScenarioClearings(brief.task, markets, brief.rules, min(brief.rules.max_steps or slots, slots))
    paths, bound = _longest_paths(brief, one_price, deadline) if brief.searches else ([], math.inf)
    starts = [*brief.starts, *paths, *_plain_starts(clearings)]
    cleared = [_within_limits(clearings, start, deadline) for start in starts]
    searches = [LocalSearch(clearings, brief.objective, brief.elsewhere, each, brief.seed) for each in cleared]
    search = max(searches, key=lambda search: search.value(search.best))
    if search.value(search.best) == -math.inf:
        return [], bound
    reached = float(brief.weights @ search.best.profits)
    if brief.searches and (bound - reached > NEAR_ITS_BOUND * abs(reached) or brief.objective.risk_weight):
        _improve(search, [each for each in cleared if each is not search.best], brief.restarts, deadline)
    search.tidy()
    is_strict = search.untie()
    return [Offers(search.best.submission, search.best.profits, is_strict)], bound


def _within_limits(clearings: ScenarioClearings, start: Start, deadline: Deadline) -> Cleared:
    """Clear a start within the company's limits. A start knows nothing of a user's limit on prices or offers. If it
    breaks one, it is cut off at the highest price that does not."""
    submission = clearings.conform_all(start)
    best = clearings.clear(submission)
    if clearings.edits.company_limits_only_its_output or best.is_allowed:
        return best
    prices = [price for curve in submission.values() for price in curve.prices]
    low, high = min(prices, default=0.0), max(prices, default=0.0)
    while high - low > clearings.rules.tick and not deadline.expired:
        ceiling = (low + high) / 2
        cut = {
            key: [(min(price, ceiling), mw) for price, mw in zip(*curve, strict=True)]
            for key, curve in submission.items()
        }
        cleared = clearings.clear({key: clearings.conform(key, points) for key, points in cut.items()})
        if cleared.is_allowed:
            best, low = cleared, ceiling
        else:
            high = ceiling
    return best


def _improve(search: LocalSearch, other_starts: list[Cleared], restarts: int, deadline: Deadline) -> None:
    """Search with restarts. A search ends in the optimum nearest to its start. So the other starts take turns with
    leaps from the best."""
    moves, fruitless = PATIENCE * len(search.clearings.markets[0].periods), 0
    search.run(moves, deadline)
    while search.keys and fruitless < restarts and not deadline.expired:
        start = other_starts.pop(0) if other_starts and fruitless % 2 else None
        fruitless = 0 if search.restart(start, moves, deadline) else fruitless + 1


def _plain_starts(clearings: ScenarioClearings) -> list[Start]:
    """Return the offers at cost, and the same with each unit's water spread evenly, which keeps its limit in any
    scenario. Where the company has limits, one more start has nothing on offer."""
    market, units = clearings.markets[0], clearings.units
    at_cost = {key: points_of([(b.price, b.size) for b in unit.blocks]) for key, unit in units.items()}
    spread = dict(at_cost)
    for u in market.own_hydro:
        held = {key: unit for key, unit in units.items() if key[1] == u}
        least, most = sum(unit.least for unit in held.values()), sum(unit.most for unit in held.values())
        share = (market.units[u].energy_limit - least) / (most - least) if most > least else 1.0
        for key, unit in held.items():
            spread[key] = [(p, min(mw, unit.least + share * (unit.most - unit.least))) for p, mw in at_cost[key]]
    starts = [at_cost] if spread == at_cost else [at_cost, spread]
    return [*starts, {}] if len(starts) > 1 or clearings.edits.concern_the_company else starts


def _longest_paths(brief: Brief, one_price: bool, deadline: Deadline) -> tuple[list[Start], float]:
    """Return the longest paths, and their bound. With one price these are exact. Otherwise they are starts, with the
    water used as the first start uses it."""
    markets, rules, bound = brief.markets, brief.rules, math.inf
    starts: dict[tuple[int, bool], Start] = {}
    for t in markets[0].periods:
        units = {key for key in offerers(markets[0]) if key[0] == t}
        if not units or (deadline.expired and not one_price):
            continue
        zone = Zone(markets, t, rules)
        # Several units may each have their steps, so together they have any number.
        counts = [rules.max_steps] if len(units) == 1 else list(dict.fromkeys([None, rules.max_steps]))
        proves = one_price and not deadline.expired
        sizes = [SURE_GRID_POINTS if proves else THIN_GRID_POINTS, THIN_GRID_POINTS]
        paths = [zone.best_curve(brief.weights, count, most, False) for count, most in zip(counts, sizes, strict=False)]
        if proves:
            most = MOST_GRID_POINTS // math.isqrt(counts[0] or 1)
            paths.append(zone.best_curve(brief.weights, counts[0], most, wins_ties=True))
            bound = paths[-1].bound
        for number, path in enumerate(paths):
            for staggered in (True, False)[: len(units)]:
                start = starts.setdefault((number, staggered), {})
                start |= split_over_units(rules.offerable(markets[0]), t, path, rules.tick, staggered)
    water = {key: points for start in brief.starts[:1] for key, points in start.items() if key[1] in markets[0].hydro}
    return [start | water for start in starts.values()], bound
