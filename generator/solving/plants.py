"""Outputs that the company's plants can run, found by dynamic programming for one plant at a time.

A simple bid may be accepted in any part. So in each period a plant is off, or has a corridor from `least` to `most` MW.
Every path through the corridors keeps the ramps if most[t+1] - least[t] and most[t] - least[t+1] do. A state is a
corridor or being off, with the periods since the last start or stop.

A day that is followed by others is planned together with copies of itself. So a late start pays for its hours after
midnight, and a late stop for the next start.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..ampl.rendering.library import Templates
from ..errors import InputError, quoted
from ..market.components.supply import available
from ..market.linear_market import Outcome
from ..market.matrix import Vector
from ..market.model import Market
from ..market.records import Plant
from ..runtime.deadline import Deadline
from .case_clearing import CaseClearing
from .one_price import Day, ResidualDemand, residual_demand

LEVELS_OF_A_PLANT = 6  # steps from its least stable output to its capacity, at which a corridor may end
MOST_LEVELS_OF_A_PLANT = 60  # a slow ramp needs finer ones
POINTS_OF_A_PRICE_CURVE = 13  # over the company's MW; more would only fit the steps of past days
ROUNDS_OF_THE_PLANTS = 2  # in which each is planned against the others
ROUNDS_OF_SCHEDULES = 6  # in a solve, where it mostly ends sooner
HALVINGS_OF_A_WATER_VALUE = 30
_ROUNDING = 1e-7
_DEARER_AT_THE_TOP = 0.2
_MOST_DAYS_AFTER = 3
FINEST_QUANTUM = 1e-4
_BEYOND_ANY_PROFIT = 1e12


class Corridor(NamedTuple):
    """A `Corridor` holds a plant's least and most MW by period. Both are zero while it is off."""

    least: Vector
    most: Vector


def levels_of(plant: Plant, available: Vector, quantum: float) -> Vector:
    """Return the MW that a corridor may end at, in whole quanta. Their spacing divides the slower ramp."""

    def down(mw: Vector | float) -> Vector:
        return np.floor(np.divide(mw, quantum) + _ROUNDING) * quantum

    top, bottom = float(down(available.max())), -float(down(-max(plant.stable, quantum * plant.is_committed)))
    ramp, span = float(down(min(plant.rise, plant.fall))), max(top - bottom, quantum)
    spacing = span / LEVELS_OF_A_PLANT
    if 0 < ramp < math.inf:
        spacing = max(ramp / math.ceil(ramp / spacing), span / MOST_LEVELS_OF_A_PLANT)
    spacing = max(float(down(spacing)), quantum)
    grid = spacing * np.arange(int(span / spacing) + 1)
    forced = -down(-np.minimum(plant.minimum, available))
    parts = [bottom + grid, top - grid, forced, down(np.quantile(available, np.linspace(0, 1, 5), method="lower"))]
    if not math.isnan(plant.initial) and ramp < spacing:  # a plant so slow moves only near where it starts
        reach = MOST_LEVELS_OF_A_PLANT // 2
        parts.append(down(plant.initial) + ramp * np.arange(-reach, reach + 1))
    levels = np.unique(np.round(np.concatenate(parts) / quantum)) * quantum
    return levels[(levels > bottom - _ROUNDING) & (levels < top + _ROUNDING)]


def _with_the_days_after(plant: Plant, available: Vector) -> np.ndarray:
    """Return the periods of the day, and then the one that stands for each later period. No outage comes again."""
    own, days = np.arange(len(available)), math.ceil(max(plant.periods_up, plant.periods_down) / len(available))
    later = np.where(available >= available[-1], own, own[-1])
    return np.r_[own, np.tile(later, min(days, _MOST_DAYS_AFTER))]


class CorridorSearch:
    """A `CorridorSearch` finds one plant's best corridor. With `is_a_schedule`, each corridor is a single level. With
    `goes_on`, days like this one follow it."""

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
        """Lay out the states. The first are the corridors in each period of a run, and the last the periods of a
        stop."""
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
        """Return the best corridor. `worth` says what each level adds to being off, by scenario and period. In each
        scenario the plant is taken to reach the best level within its corridor. Return None if no corridor keeps the
        limits."""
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
        """Return the best corridor under the least price on each MW offered that keeps it within the energy limit."""
        # It rises a little with the MW, or equal margins would have the plant offer all or nothing.
        offered, kept = np.r_[self._most * (1 + _DEARER_AT_THE_TOP * self._most / self.levels[-1]), 0.0], None
        low, high = (
            0.0,
            (np.ptp(values) * len(self._copied) + self.plant.start_cost + 1) / self.levels[self.levels > 0].min(),
        )
        price = high
        for _ in range(HALVINGS_OF_A_WATER_VALUE):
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


Corridors = dict[str, Corridor]


class Prices(NamedTuple):
    """`Prices` holds what the company expects. Each array is by scenario and period."""

    totals: Vector  # an even grid of the company's MW
    by_total: Vector  # the price at each of them, if all buses are one
    at_cost: Vector  # that price if the company offers at cost
    added: dict[str, Vector]  # to those, at each bus of the company's

    def at(self, sold: Vector) -> Vector:
        """Return the prices when the company sells that much. `sold` has a last axis of its own."""
        place = np.clip((sold - self.totals[0]) / (self.totals[1] - self.totals[0]), 0, len(self.totals) - 1)
        below = np.minimum(place.astype(int), len(self.totals) - 2)
        left, right = (np.take_along_axis(self.by_total, below + side, axis=2) for side in (0, 1))
        return np.asarray(left + (right - left) * (place - below))

    def of(self, scenarios: np.ndarray) -> "Prices":
        added = {bus: each[scenarios] for bus, each in self.added.items()}
        return Prices(self.totals, self.by_total[scenarios], self.at_cost[scenarios], added)


def prices_along(market: Market, days: list[Day], at_cost: Vector, added: dict[str, Vector]) -> Prices:
    ends = np.zeros((2, len(market.periods)))
    for (t, *_), trade in market.trades.items():
        ends[:, t - market.periods[0]] += min(trade.block.least, 0.0), trade.block.size
    totals = np.linspace(ends[0].min(), max(ends[1].max(), FINEST_QUANTUM), POINTS_OF_A_PRICE_CURVE)

    def along(hour: ResidualDemand) -> Vector:
        """MW that nobody bids for fetch the floor."""
        unwanted = market.floor if market.floor > -np.inf else -np.abs(hour.prices).max(initial=0.0)
        return np.where(totals > hour.left[0], unwanted, hour.price_for(totals))

    added = {market.units[name].bus: 0 * at_cost for name in market.plants} | added
    return Prices(totals, np.array([[along(day[t]) for t in market.periods] for day in days]), at_cost, added)


class FleetPlanner:
    def __init__(self, market: Market, quantum: float, is_a_schedule: bool = False, goes_on: bool = False) -> None:
        self.market = market
        self._searches = {
            name: CorridorSearch(plant, available(market, name), quantum or FINEST_QUANTUM, is_a_schedule, goes_on)
            for name, plant in market.plants.items()
        }
        self._blocks: dict[str, list[tuple[int, float, float]]] = {}
        for (t, name, _), block in sorted(market.own_blocks.items(), key=lambda item: item[1].price):
            self._blocks.setdefault(name, []).append((t - market.periods[0], block.size, block.price))
        self._blocks |= {name: [] for name in market.plants if name not in self._blocks}
        self._costs = {name: self._cost_of_levels(name) for name in self._blocks if name in market.plants}
        self._contracted = np.array([sum(contract.size for contract in market.contracts[t]) for t in market.periods])

    def _cost_of_levels(self, name: str) -> Vector:
        levels = self._searches[name].levels
        costs, below = np.zeros((len(self.market.periods), len(levels))), np.zeros(len(self.market.periods))
        for at, size, price in self._blocks[name]:
            costs[at] += price * np.clip(levels - below[at], 0, size)
            below[at] += size
        return costs + np.outer(self.market.plants[name].no_load_in(self.market.periods), levels > 0)

    def corridors(self, prices: Prices, moves_prices: bool, stored: Vector | float = 0.0) -> Corridors:
        """Return each plant's corridor. Unless it `moves_prices`, each plant takes the prices at cost as given.
        `stored` is what the stores sell."""
        outputs = {name: self._at_cost(name, prices) for name in self._blocks}
        found: Corridors = {}
        for _ in range(ROUNDS_OF_THE_PLANTS if moves_prices and len(self._costs) > 1 else 1):
            for name in reversed(self._costs):
                others = sum(outputs.values()) - outputs[name] + stored
                found[name], outputs[name] = self._best(name, prices, others[:, :, None] if moves_prices else None)
        return {name: found[name] for name in self._costs}

    def _at_cost(self, name: str, prices: Prices) -> Vector:
        paid = prices.at_cost + prices.added[self.market.units[name].bus]
        outputs = np.zeros_like(paid)
        for at, size, price in self._blocks[name]:
            outputs[:, at] += size * (paid[:, at] > price)
        return outputs

    def _best(self, name: str, prices: Prices, others: Vector | None) -> tuple[Corridor, Vector]:
        """Return a plant's best corridor, with its output in each scenario."""
        search, unit = self._searches[name], self.market.units[name]
        levels = search.levels
        worth = levels * prices.added[unit.bus][:, :, None] - self._costs[name]
        if others is None:
            worth += levels * prices.at_cost[:, :, None]
        else:
            exposed = others - self._contracted[:, None]
            worth += (exposed + levels) * prices.at(others + levels) - exposed * prices.at(others)
        if (corridor := search.best(worth, unit.energy_limit)) is None:
            raise InputError(
                f"units: no plan keeps all limits of unit {quoted(self.market.name_of(name))}. Its ramps may not let "
                "it follow its availability or its min_output, or its energy_limit may end before it can stop."
            )
        if not len(levels):
            return corridor, 0 * prices.at_cost
        is_within = (levels >= corridor.least[:, None]) & (levels <= corridor.most[:, None])
        return corridor, levels[np.where(is_within, worth, -np.inf).argmax(axis=2)] * (corridor.most > 0)


def runnable_outcomes(clearing: CaseClearing) -> Iterator[Outcome | None]:
    """Yield outcomes that the plants can run, planned as a price taker would and against the residual demand. All else
    trades as it does at cost."""
    market = clearing.market
    if clearing.clear_within_the_rules(clearing.costs) is None:
        return
    sold, at = clearing.sold, clearing.periods - market.periods[0]
    day, totals = {t: residual_demand(market, t) for t in market.periods}, np.bincount(at, sold, len(market.periods))
    one_price = np.array([[day[t].price_for(totals[[t - market.periods[0]]].astype(float))[0] for t in market.periods]])
    added = {trade.block.bus: np.zeros_like(one_price) for trade in market.trades.values()}
    for trade, period, price in zip(market.trades.values(), at.tolist(), clearing.prices.tolist(), strict=True):
        added[trade.block.bus][0, period] = price - one_price[0, period]
    planner, prices = FleetPlanner(market, 0.0, is_a_schedule=True), prices_along(market, [day], one_price, added)
    for moves_prices in (False, True):
        try:
            schedules = planner.corridors(prices, moves_prices)
        except InputError:  # its levels are only some of those that a solve may take
            return
        yield None if clearing.clear_at(_by_block(clearing, schedules, sold)) is None else clearing.outcome()


def _by_block(clearing: CaseClearing, schedules: Corridors, otherwise: Vector) -> Vector:
    """Spread the plants' schedules over their blocks, cheapest first."""
    outputs, first, indexes = otherwise.copy(), clearing.market.periods[0], list(clearing.market.trades)
    left = {name: schedule.least.copy() for name, schedule in schedules.items()}
    for at in np.argsort(clearing.costs, kind="stable").tolist():
        t, name, _ = indexes[at]
        if name in left:
            outputs[at] = min(left[name][t - first], clearing.sizes[at])
            left[name][t - first] -= outputs[at]
    return outputs


def ascent(clearing: CaseClearing, start: Vector, deadline: Deadline) -> Iterator[Outcome | None]:
    """Ascend from outputs that need not keep the limits. Each plant in turn takes its best schedule beside the others',
    with every level cleared in every period's own market. Each round gives an outcome, until one changes nothing."""
    market, outputs = clearing.market, clearing.held_back(start)
    hours = [
        CaseClearing(Templates(), market.within([t]).stated_in_working_units(), deadline, False) for t in market.periods
    ]
    indexes = {index: at for at, index in enumerate(market.trades)}
    places = [[indexes[index] for index in hour.market.trades] for hour in hours]
    searches = {
        name: CorridorSearch(plant, available(market, name), FINEST_QUANTUM, True)
        for name, plant in market.plants.items()
    }
    for _ in range(ROUNDS_OF_SCHEDULES):
        before = outputs
        for name, search in searches.items():
            worth = np.array(
                [_worth(hour, outputs[at], name, search.levels) for hour, at in zip(hours, places, strict=True)]
            )
            worth -= np.outer(market.plants[name].no_load_in(market.periods), search.levels > 0)
            if deadline.expired or (schedule := search.best(worth[None], market.units[name].energy_limit)) is None:
                return
            outputs = _by_block(clearing, {name: schedule}, outputs)
        if np.allclose(outputs, before):
            return
        yield None if clearing.clear_at(outputs) is None else clearing.outcome()


def _worth(hour: CaseClearing, outputs: Vector, name: str, levels: Vector) -> Vector:
    """Return what each level adds to being off. One that cannot be cleared is a loss beyond any profit."""
    cleared = (hour.clear_at(_by_block(hour, {name: Corridor(mw, mw)}, outputs)) for mw in np.r_[0.0, levels][:, None])
    profits = np.array([-_BEYOND_ANY_PROFIT if profit is None else profit for profit in cleared])
    return np.asarray(profits[1:] - profits[0])
