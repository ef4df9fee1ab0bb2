"""The best offer curve in one price zone, as a longest path.

On a grid of prices and quantities, a curve is a path that moves right or up. Each scenario's residual demand crosses it
once, and that edge gets the scenario's weighted profit. Between two offers the profit is linear in the price, and
between two corners concave in the quantity, so the grid needs only points beside those, and the kinks of the cost.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..engines.matrix import Vector
from ..market.model import Market
from .curves import HAIR, Rules

_GAIN = 1e-9
_ROUNDING = 1e-7


class Path(NamedTuple):
    points: list[tuple[float, float]]  # each price with the MW offered up to it
    bound: float  # on any curve with that many steps; infinite if the grid was thinned


class Zone:
    """One period of every scenario, as if it had one price."""

    def __init__(self, markets: list[Market], t: int, rules: Rules) -> None:
        own = sorted((b for b in markets[0].supply[t] if markets[0].units[b.holder].own), key=lambda b: b.price)
        free, costs = np.array([b.free for b in own]), np.array([b.price for b in own])
        self.kinks = sum(b.least for b in own) + np.r_[0, np.cumsum(free)]
        self.spent = sum(b.least * b.price for b in own) + np.r_[0, np.cumsum(free * costs)]
        contracts, self.rules = markets[0].contracts[t], rules
        self.contracted, self.agreed = sum(c.size for c in contracts), sum(c.size * c.price for c in contracts)
        self.residuals = [residual_demand(market, t) for market in markets]
        self.lowest_cost = float(costs.min(initial=0.0))

    def _grid(self, most: int) -> tuple[Vector, Vector, bool]:
        """Prices, quantities, and whether none was left out."""
        rules, low, high = self.rules, self.kinks[0], self.kinks[-1]
        near = [(left[:-1] >= low) & (left[1:] <= high) for _, left in self.residuals]
        steps = np.concatenate([prices[kept] for (prices, _), kept in zip(self.residuals, near, strict=True)])
        corners = np.concatenate([left[(left >= low) & (left <= high + HAIR)] for _, left in self.residuals])
        ticks = np.ceil(np.r_[steps, self.lowest_cost] / rules.tick - _ROUNDING)
        ends = [rules.nearest_price(end) for end in (rules.floor, rules.cap) if math.isfinite(end)]
        sold_ahead = self.contracted > 0  # it may then want the price just above a rival's instead
        prices = np.r_[ticks - 1, ticks[: len(ticks) * sold_ahead], (ticks + 1)[: len(ticks) * sold_ahead]] * rules.tick
        lowest, highest = (rules.nearest_price(end) if math.isfinite(end) else end for end in (rules.floor, rules.cap))
        prices = np.clip(prices, lowest, highest)
        quantities = np.r_[self.kinks, corners - HAIR, (corners + HAIR)[: len(corners) * sold_ahead]]
        if rules.quantum:
            multiples = quantities / rules.quantum
            quantities = np.r_[np.floor(multiples + _ROUNDING), np.ceil(multiples - _ROUNDING)] * rules.quantum
        prices = np.unique(np.r_[prices, ends])
        quantities = np.unique(np.r_[low, quantities[(quantities >= low) & (quantities <= high + _ROUNDING)]])
        return _thinned(prices, most), _thinned(quantities, most), max(len(prices), len(quantities)) <= most

    def _profit(self, price: Vector | float, sold: Vector) -> Vector:
        return price * (sold - self.contracted) - np.interp(sold, self.kinks, self.spent) + self.agreed

    def best_curve(self, weights: Vector, most_steps: int | None, most_points: int) -> Path:
        prices, quantities, is_whole = self._grid(most_points)
        # What each scenario leaves at each price once its rivals have sold, and how many quantities lie below that.
        left = np.array([mw[np.searchsorted(at, prices + _ROUNDING * self.rules.tick)] for at, mw in self.residuals]).T
        below = np.searchsorted(quantities, left)
        across = weights * self._profit(prices[:, None], left)
        upwards = np.array([self._profit(_price_of(*residual, quantities), quantities) for residual in self.residuals])
        upwards *= weights[:, None]
        walk = _Walk(len(quantities), most_steps, float(upwards[below[0] == 0, 0].sum()))
        for row, (here, above) in enumerate(zip(below, [*below[1:], 0 * below[0]], strict=True)):
            walk.move_right(here, across[row], first=row == 0)
            for s in np.flatnonzero(above < here).tolist():
                walk.values[:, above[s] : here[s]] += upwards[s, above[s] : here[s]]
        # Under a cap all is offered in the end. A quantum may leave each unit a remainder, so that is not asked here.
        value, moves = walk.best(at_the_end=self.rules.cap < math.inf and not self.rules.quantum)
        hair_lost = HAIR * (
            np.abs(prices).max() + np.abs(np.diff(self.spent) / np.diff(self.kinks).clip(HAIR)).max(initial=0)
        )
        points = [(float(prices[row]), float(quantities[column])) for row, column in moves]
        return Path(points, value + hair_lost * (not self.rules.quantum) if is_whole else math.inf)


def residual_demand(market: Market, t: int) -> tuple[Vector, Vector]:
    """The others' prices in order, and what they leave to the company before, between and after them."""
    rivals, demand = [b for b in market.supply[t] if not market.units[b.holder].own], market.demand[t]
    prices, step = np.unique([b.price for b in rivals + demand], return_inverse=True)
    sizes = np.bincount(step.astype(int), [b.size - b.least for b in rivals + demand], len(prices))
    wanted = sum(b.size for b in demand) - sum(b.least for b in rivals) - _ROUNDING  # so a corner gets the lower price
    return prices, wanted - np.r_[0, np.cumsum(sizes)]


def _price_of(prices: Vector, left: Vector, quantities: Vector) -> Vector:
    """The first price at which no more than each quantity is left."""
    return np.r_[prices, prices.max(initial=0.0)][np.searchsorted(-left[1:], -quantities)]


def _thinned(values: Vector, most: int) -> Vector:
    return values if len(values) <= most else values[np.linspace(0, len(values) - 1, most).round().astype(int)]


class _Walk:
    """The best value of a path to each quantity at the current price: a row for each number of steps, or one row."""

    def __init__(self, width: int, most_steps: int | None, start: float) -> None:
        self.counted = most_steps is not None
        self.values = np.full(((most_steps or 0) + 1, width), -np.inf)
        self.values[:, 0] = start
        self._trail: list[tuple[int, Any, Any]] = []

    def move_right(self, below: Vector, gains: Vector, first: bool) -> None:
        """Left of every residual demand nothing has been crossed, so only the count of steps can change there."""
        width = self.values.shape[1]
        start = 0 if first or self.counted else max(int(below.min()) - 1, 0)
        crossed = np.cumsum(np.bincount(below - start, gains * (below > start), width - start + 1)[:-1])
        window = self.values[:, start:]
        sources, targets = (window[:-1], window[1:]) if self.counted else (window, window)
        leaving = sources - crossed
        best = np.maximum.accumulate(leaving, axis=1)
        arrived = best + crossed
        took = arrived > targets + _GAIN
        np.copyto(targets, arrived, where=took)
        self._trail.append((start, np.packbits(took, axis=1), np.packbits(leaving >= best, axis=1)))

    def best(self, at_the_end: bool) -> tuple[float, list[tuple[int, int]]]:
        """Its value, and the row and the column at which each move to the right ends."""
        last, layer = self.values[-1], len(self.values) - 1 - self.counted
        column = len(last) - 1 if at_the_end else int(np.argmax(last >= last.max() - _GAIN))
        value, moves = float(last[column] if at_the_end else last.max()), []
        for row in reversed(range(len(self._trail))):
            start, took, is_source = self._trail[row]
            at = column - start
            if layer >= 0 and at >= 0 and took[layer, at >> 3] >> (7 - (at & 7)) & 1:
                moves.append((row, column))
                column = start + int(np.flatnonzero(np.unpackbits(is_source[layer])[: at + 1])[-1])
                layer -= self.counted
        return value, moves[::-1]


def split_over_units(market: Market, t: int, path: Path, tick: float, staggered: bool) -> dict[tuple, list]:
    """Cheapest blocks first. `staggered` puts the units that share a step a tick apart, so that no tie decides which
    of them sells."""
    own = sorted((b for b in market.supply[t] if market.units[b.holder].own), key=lambda b: b.price)
    held = {b.holder: 0.0 for b in own}
    for block in own:
        held[block.holder] += block.least
    points: dict[tuple, list] = {(t, unit): [] for unit in held}
    queue: list[list[Any]] = [[b.holder, b.free] for b in own]
    reached = sum(held.values())
    for price, top in path.points:
        sharing: dict[str, None] = {}
        while queue and top > reached + _ROUNDING:
            unit, size = queue[0][0], min(queue[0][1], top - reached)
            held[unit], reached, sharing[unit] = held[unit] + size, reached + size, None
            queue[0][1] -= size
            queue = queue[queue[0][1] <= _ROUNDING :]
        for behind, unit in enumerate(reversed(sharing)):
            points[t, unit].append((price - tick * behind * staggered, held[unit]))
    return points
