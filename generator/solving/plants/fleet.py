"""The corridors of all plants. Each start lowers the price for the others, so they are planned in turn, and again."""

from typing import NamedTuple

import numpy as np

from ...errors import InputError, quoted
from ...market.components.plants import available
from ...market.matrix import Vector
from ...market.model import Market
from .. import effort
from ..residual_demand import Day, ResidualDemand
from .corridors import Corridor, CorridorSearch

Corridors = dict[str, Corridor]
FINEST_QUANTUM = 1e-4


class Prices(NamedTuple):
    """What the company expects. Each array is by scenario and period."""

    totals: Vector  # an even grid of the company's MW
    by_total: Vector  # the price at each of them, if all buses are one
    at_cost: Vector  # that price if the company offers at cost
    added: dict[str, Vector]  # to those, at each bus of the company's

    def at(self, sold: Vector) -> Vector:
        """`sold` has a last axis of its own."""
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
    totals = np.linspace(ends[0].min(), max(ends[1].max(), FINEST_QUANTUM), effort.POINTS_OF_A_PRICE_CURVE)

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
        """Unless it `moves_prices`, each plant takes the prices at cost as given. `stored` is what the stores sell."""
        outputs = {name: self._at_cost(name, prices) for name in self._blocks}
        found: Corridors = {}
        for _ in range(effort.ROUNDS_OF_THE_PLANTS if moves_prices and len(self._costs) > 1 else 1):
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
        """With its output in each scenario."""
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
