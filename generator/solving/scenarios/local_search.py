"""Better offers by small random changes, each judged by clearing the scenarios."""

import random
from collections.abc import Callable

import numpy as np

from ...market.matrix import Vector
from ...market.records import Index
from ...runtime.deadline import Deadline
from .. import effort
from .clearings import Cleared, ScenarioClearings
from .curves import HAIR, Submission
from .objective import Objective

Points = list[tuple[float, float]]
_GAIN = 1e-7


class LocalSearch:
    """`elsewhere` has each scenario's profit in the other subproblems, which decides which scenarios are the worst."""

    def __init__(
        self, clearings: ScenarioClearings, objective: Objective, elsewhere: Vector, best: Cleared, seed: int
    ) -> None:
        self.clearings, self.objective, self.elsewhere, self.best = clearings, objective, elsewhere, best
        self.chance, self.keys = random.Random(seed), list(clearings.units)

    def value(self, cleared: Cleared) -> float:
        return self.objective(cleared.profits + self.elsewhere)

    def run(self, moves: int, deadline: Deadline) -> None:
        """Until that many moves in a row gain next to nothing, or several times as many in all."""
        fruitless = 0
        self._try(self._changed(self._staggered()))
        for _ in range(effort.PATIENCES_IN_A_SEARCH * moves if self.keys else 0):
            if deadline.expired or fruitless >= moves:
                return
            before = self.value(self.best)
            self._try(self._changed(self._random_move()))
            gained = self.value(self.best) - before > effort.GAIN_OF_A_MOVE * np.abs(self.best.profits).mean()
            fruitless = 0 if gained else fruitless + 1

    def restart(self, start: Cleared | None, moves: int, deadline: Deadline) -> bool:
        """Search again from other offers, or else from the best ones after a leap in each curve of some period.
        Whether that has found better ones."""
        incumbent = self.best
        self.best = start or self._after_leaps()
        if self.value(self.best) > -np.inf:
            self.run(moves, deadline)
        gain = self.value(self.best) - self.value(incumbent)
        self.best = self.best if gain > 0 else incumbent
        return bool(gain > effort.GAIN_OF_A_MOVE * np.abs(incumbent.profits).mean())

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
        """The unit's price and output in some scenario."""
        at = self.chance.randrange(len(self.best.profits)), self.clearings.position[key]
        return float(self.best.faced[at]), float(self.best.outputs[at])

    def _shift(self, scale: float) -> float:
        return scale * self.chance.gauss(0, self.chance.choice(effort.SIZES_OF_A_MOVE))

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
        if self.chance.random() < effort.SHARE_OF_LEAPS:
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
        return [*((p, min(mw, output)) for p, mw in points), (self.clearings.rules.price_at_most(price - HAIR), most)]

    def _reprice_together(self, key: Index, _: Points) -> dict[Index, Points]:
        """A unit that asks more alone is undercut by the company's others."""
        price, units = self._sample(key)[0], self.clearings.units
        shift, reach = self._price_shift(price), abs(self._shift(abs(price) + 1)) + 3 * self.clearings.rules.tick
        everywhere = self.chance.random() < 0.5
        return {
            other: [(p + shift * (abs(p - price) <= reach), mw) for p, mw in self._points(other)]
            for other in self.keys
            if other[0] == key[0] and (everywhere or units[other].bus == units[key].bus)
        }

    def _staggered(self) -> dict[Index, Points]:
        """No two steps at one price, and of those that shared one the cheaper to run goes lower."""
        tick, units = self.clearings.rules.tick, self.clearings.units
        steps = [(p, units[key].marginal_cost(mw - HAIR), mw, key) for key in self.keys for p, mw in self._points(key)]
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
            points = [(max(p, min(lowest, unit.marginal_cost(mw - HAIR))), mw) for p, mw in points]
            if len(points) < self.clearings.slots and key[1] not in hydro:
                points.append((max(highest, unit.blocks[-1].price), unit.most))
            changes[key] = points
        self._try(self._changed(changes), -_GAIN)

    def untie(self) -> bool:
        """Move steps by a tick or a hair until no tie matters. Whether that has worked."""
        tied = self.clearings.tied(self.best)
        if not self.keys:
            return not tied
        for _ in range(effort.ROUNDS_AGAINST_TIES + len(tied)):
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
        """Of the steps that this scenario's outcome touches: all alike, each by its own chance amount, and in a single
        period one by one."""
        rules, units = self.clearings.rules, self.clearings.units
        faced, outputs = self.best.faced[scenario], self.best.outputs[scenario]

        def nudged(key: Index, ticks: int, hairs: int) -> Points:
            price, output = faced[self.clearings.position[key]], outputs[self.clearings.position[key]]
            return [
                (
                    p + ticks * rules.tick * (abs(p - price) < rules.tick),
                    mw + hairs * (rules.quantum or HAIR) * (abs(mw - output) < HAIR / 2),
                )
                for p, mw in self._points(key)
            ]

        touched = [key for key in self.keys if nudged(key, 1, 1) != self._points(key)]
        touched.sort(key=lambda key: -units[key].blocks[0].price)
        moves = ((-1, 0), (1, 0), (0, -1), (0, 1), (-1, -1))
        changes = [self._staggered(), *({key: nudged(key, *move) for key in touched} for move in moves)]
        changes.append({key: nudged(key, -1 - behind, -1) for behind, key in enumerate(touched)})
        for reach in effort.REACHES_OF_A_NUDGE:
            ticks, hairs = (
                [-self.chance.randint(0, most) for _ in touched] for most in (reach, 1 if rules.quantum else reach)
            )
            changes.append({key: nudged(key, *move) for key, *move in zip(touched, ticks, hairs, strict=True)})
        alone = [{key: nudged(key, *move)} for key in touched for move in moves] * (self.keys[0][0] == self.keys[-1][0])
        return changes + self.chance.sample(alone, min(len(alone), effort.MOST_NUDGES))
