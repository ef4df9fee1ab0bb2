"""One plant's best corridor, by dynamic programming.

A simple bid may be accepted in any part. So in each period a plant is off, or has a corridor from `least` to `most` MW.
Every path through the corridors keeps the ramps if most[t+1] - least[t] and most[t] - least[t+1] do. A state is a
corridor or being off, with the periods since the last start or stop.

A day that is followed by others is planned together with copies of itself. So a late start pays for its hours after
midnight, and a late stop for the next start.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ...market.matrix import Vector
from ...market.records import Plant
from .. import effort

_ROUNDING = 1e-7
_DEARER_AT_THE_TOP = 0.2
_MOST_DAYS_AFTER = 3


class Corridor(NamedTuple):
    """By period. Both are zero while the plant is off."""

    least: Vector
    most: Vector


def levels_of(plant: Plant, available: Vector, quantum: float) -> Vector:
    """The MW that a corridor may end at, in whole quanta. Their spacing divides the slower ramp."""

    def down(mw: Vector | float) -> Vector:
        return np.floor(np.divide(mw, quantum) + _ROUNDING) * quantum

    top, bottom = float(down(available.max())), -float(down(-max(plant.stable, quantum * plant.is_committed)))
    ramp, span = float(down(min(plant.rise, plant.fall))), max(top - bottom, quantum)
    spacing = span / effort.LEVELS_OF_A_PLANT
    if 0 < ramp < math.inf:
        spacing = max(ramp / math.ceil(ramp / spacing), span / effort.MOST_LEVELS_OF_A_PLANT)
    spacing = max(float(down(spacing)), quantum)
    grid = spacing * np.arange(int(span / spacing) + 1)
    forced = -down(-np.minimum(plant.minimum, available))
    parts = [bottom + grid, top - grid, forced, down(np.quantile(available, np.linspace(0, 1, 5), method="lower"))]
    if not math.isnan(plant.initial) and ramp < spacing:  # a plant so slow moves only near where it starts
        reach = effort.MOST_LEVELS_OF_A_PLANT // 2
        parts.append(down(plant.initial) + ramp * np.arange(-reach, reach + 1))
    levels = np.unique(np.round(np.concatenate(parts) / quantum)) * quantum
    return levels[(levels > bottom - _ROUNDING) & (levels < top + _ROUNDING)]


def _with_the_days_after(plant: Plant, available: Vector) -> np.ndarray:
    """Return the periods of the day, and then the one that stands for each later period. No outage comes again."""
    own, days = np.arange(len(available)), math.ceil(max(plant.periods_up, plant.periods_down) / len(available))
    later = np.where(available >= available[-1], own, own[-1])
    return np.r_[own, np.tile(later, min(days, _MOST_DAYS_AFTER))]


class CorridorSearch:
    """With `is_a_schedule`, each corridor is a single level. With `goes_on`, days like this one follow it."""

    def __init__(
        self, plant: Plant, available: Vector, quantum: float, is_a_schedule: bool = False, goes_on: bool = False
    ) -> None:
        self.plant, self.levels, self._periods = plant, levels_of(plant, available, quantum), len(available)
        self._copied = _with_the_days_after(plant, available) if goes_on else np.arange(len(available))
        available = available[self._copied]
        low, high = np.triu_indices(len(self.levels))
        widest = 0.0 if is_a_schedule else max(plant.rise, plant.fall)
        is_kept = self.levels[high] - self.levels[low] <= widest + _ROUNDING
        self._low, self._high = low[is_kept], high[is_kept]
        self._least, self._most = self.levels[self._low], self.levels[self._high]
        forced = np.minimum(plant.minimum, np.floor(available / quantum + _ROUNDING) * quantum)[:, None]
        forced[self._periods :] = forced[self._periods - 1]  # an outage that lasts to midnight forces no jump after it
        fits = (self._least >= forced - _ROUNDING) & (self._most <= available[:, None] + _ROUNDING)
        self._is_allowed = np.c_[fits, (forced <= _ROUNDING) & (plant.is_committed or not len(self.levels))]
        self._is_allowed[: plant.periods_held] &= (np.arange(len(self._least) + 1) < len(self._least)) == (
            plant.initial > 0
        )
        self._lay_states(min(plant.periods_up, len(available)), min(plant.periods_down, len(available)))

    def _lay_states(self, up: int, down: int) -> None:
        """The first are the corridors in each period of a run, and the last the periods of a stop."""
        plant, least, most, count = self.plant, self._least, self._most, len(self._least)
        self._choice = np.r_[np.tile(np.arange(count), up), np.full(down, count)]
        settled, stopped, rested = (up - 1) * count, up * count, up * count + down - 1
        may_start = most <= max(plant.rise, plant.stable) + _ROUNDING
        may_stop = most <= max(plant.fall, plant.stable) + _ROUNDING
        before, after = np.nonzero(self._may_follow(least[:, None], most[:, None]))
        moves: list[tuple[Any, Any, float]]  # from some states to some others, with what that gains
        moves = [(age * count + before, min(age + 1, up - 1) * count + after, 0.0) for age in range(up)]
        moves += [(stopped + age, stopped + min(age + 1, down - 1), 0.0) for age in range(down)]
        moves += [
            (rested, np.flatnonzero(may_start), -plant.start_cost),
            (settled + np.flatnonzero(may_stop), stopped, 0.0),
        ]
        moves += [(np.arange(rested + 1), np.arange(rested + 1), -np.inf)]  # so that each state has a way in
        parts = [np.broadcast_arrays(np.atleast_1d(start), end, gain) for start, end, gain in moves]
        sources, targets, gains = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(targets, kind="stable")
        self._sources, self._gains = sources[order], gains[order]
        self._ways_in = np.searchsorted(targets[order], np.arange(rested + 2))

        self._first = np.full(rested + 1, -np.inf)
        if plant.initial > 0:
            self._first[settled + np.flatnonzero(self._may_follow(plant.initial, plant.initial))] = 0.0
            self._first[stopped] = 0.0 if plant.initial <= max(plant.fall, plant.stable) + _ROUNDING else -np.inf
        else:
            self._first[np.flatnonzero(may_start | math.isnan(plant.initial))] = -plant.start_cost
            self._first[rested] = 0.0

    def _may_follow(self, least: Vector | float, most: Vector | float) -> np.ndarray:
        return (self._most - least <= self.plant.rise + _ROUNDING) & (most - self._least <= self.plant.fall + _ROUNDING)

    def best(self, worth: Vector, energy_limit: float = math.inf) -> Corridor | None:
        """`worth` says what each level adds to being off, by scenario and period. In each scenario the plant is taken
        to reach the best level within its corridor. None if no corridor keeps the limits."""
        values = np.zeros((self._periods, self._is_allowed.shape[1]))
        for low in np.unique(self._low).tolist():
            at = np.flatnonzero(self._low == low)
            within = np.maximum.accumulate(worth[:, :, low : self._high[at[-1]] + 1], axis=2)
            values[:, at] = within.mean(axis=0)[:, self._high[at] - low]
        found = self._path(values)
        if found is None or found.most.sum() <= energy_limit + _ROUNDING:
            return found
        return self._within_the_energy(values, energy_limit)

    def _within_the_energy(self, values: Vector, limit: float) -> Corridor | None:
        """By the least price on each MW offered under which it offers no more than the limit."""
        # It rises a little with the MW, or equal margins would have the plant offer all or nothing.
        offered, kept = np.r_[self._most * (1 + _DEARER_AT_THE_TOP * self._most / self.levels[-1]), 0.0], None
        low, high = (
            0.0,
            (np.ptp(values) * len(self._copied) + self.plant.start_cost + 1) / self.levels[self.levels > 0].min(),
        )
        price = high
        for _ in range(effort.HALVINGS_OF_A_WATER_VALUE):
            found = self._path(values - price * offered)
            if found is not None and found.most.sum() <= limit + _ROUNDING:
                kept, high = found, price
            else:
                low = price
            price = (low + high) / 2
        return kept

    def _path(self, values: Vector) -> Corridor | None:
        earned = np.where(self._is_allowed, values[self._copied], -np.inf)[:, self._choice]
        earned[0] += self._first
        for t in range(1, len(earned)):
            earned[t] += np.maximum.reduceat(earned[t - 1][self._sources] + self._gains, self._ways_in[:-1])
        if earned[-1].max() == -np.inf:
            return None
        states = [int(earned[-1].argmax())]
        for before in earned[-2::-1]:
            ways = slice(*self._ways_in[states[-1] : states[-1] + 2])
            states.append(int(self._sources[ways][(before[self._sources[ways]] + self._gains[ways]).argmax()]))
        chosen = self._choice[states[::-1][: self._periods]]
        return Corridor(np.r_[self._least, 0.0][chosen], np.r_[self._most, 0.0][chosen])
