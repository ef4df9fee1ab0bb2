"""The best offer curve in one price zone, as a longest path.

On a grid of prices and quantities, a curve is a path that moves right or up. Each scenario's residual demand crosses it
once, and that edge gets the scenario's weighted profit. Between two offers the profit is linear in the price, and
between two corners concave in the quantity, so the grid needs only points at those, and the kinks of the cost.

The path is found under either of two rules. If every tie goes the company's way, its value is a bound. If every tie
goes against the company, it gives offers that are sure of their profit.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..market.matrix import Vector
from ..market.model import Market
from ..solving.one_price import OwnSupply, ResidualDemand, residual_demand
from .curves import CORNER_MARGIN_MW, Rules, offerers

_GAIN = 1e-9
_ROUNDING = 1e-7


class Path(NamedTuple):
    points: list[tuple[float, float]]  # each price with the MW offered up to it
    bound: float  # on any curve with that many steps; infinite if ties were lost or the grid was thinned


class Zone:
    """`Zone` is one period of every scenario, as if it had one price."""

    def __init__(self, markets: list[Market], t: int, rules: Rules) -> None:
        market = rules.offerable(markets[0].within([t]))
        self.supply = OwnSupply(
            *np.array([(b.price, b.least, b.size) for b in market.own_blocks.values()]).reshape(-1, 3).T
        )
        self.kinks = self.supply.kinks
        self.contracted, self.agreed = sum(market.contracted.values()), market.contract_value
        self.rules, self.residuals = rules, [residual_demand(market, t) for market in markets]
        self.steps = np.concatenate([self._steps_within_reach(residual) for residual in self.residuals])
        corners = np.concatenate([residual.left for residual in self.residuals])
        self.corners = corners[
            (corners > self.kinks[0] - CORNER_MARGIN_MW) & (corners < self.kinks[-1] + CORNER_MARGIN_MW)
        ]
        # A unit that is held at a least or a most between two multiples takes the company's total off them.
        ends = [mw for unit in offerers(market).values() for mw in (unit.least, unit.most)]
        self.total_keeps_the_quantum = len(ends) <= 2 or all(mw - rules.mw_at_most(mw) < _ROUNDING for mw in ends)

    def _steps_within_reach(self, residual: ResidualDemand) -> Vector:
        before, after = residual.left[:-1], residual.left[1:]
        return residual.prices[
            (before > self.kinks[0] - CORNER_MARGIN_MW) & (after < self.kinks[-1] + CORNER_MARGIN_MW)
        ]

    def _prices(self, wins_ties: bool) -> Vector:
        """Return the ticks at the top of each gap between the others' prices, and at its bottom if a low price can
        pay."""
        rules, margin = self.rules, _ROUNDING if wins_ties else -_ROUNDING
        steps = np.r_[self.steps, self.supply.costs.min(initial=0.0)] / rules.tick
        ticks = np.floor(steps + margin)
        if self.contracted > 0:
            ticks = np.r_[ticks, np.ceil(steps - margin)]
        lowest, highest = (rules.nearest_price(end) if math.isfinite(end) else end for end in (rules.floor, rules.cap))
        prices = np.clip(np.r_[ticks * rules.tick, lowest, highest], lowest, highest)
        return np.unique(prices[np.isfinite(prices)])

    def _quantities(self, wins_ties: bool) -> Vector:
        low, high, corners = self.kinks[0], self.kinks[-1], self.corners
        if not wins_ties:
            corners = np.r_[corners - CORNER_MARGIN_MW, corners[corners < self.contracted] + CORNER_MARGIN_MW]
        quantities, quantum = np.r_[self.kinks, corners], self.rules.quantum
        if quantum and (self.total_keeps_the_quantum or not wins_ties):
            multiples = quantities / quantum
            quantities = np.r_[np.floor(multiples + _ROUNDING), np.ceil(multiples - _ROUNDING)] * quantum
        inner = quantities[(quantities > low + _ROUNDING) & (quantities < high - _ROUNDING)]
        return np.unique(np.r_[low, inner, high])

    def _with_corners_decided(self, residual: ResidualDemand, wins_ties: bool) -> ResidualDemand:
        """Decide the price at each corner. A corner gets the lower of its prices, unless ties are won and the company
        sells more than its contracts."""
        gains_from_the_higher = wins_ties & (residual.left > self.contracted + _ROUNDING)
        return residual._replace(left=residual.left + np.where(gains_from_the_higher, _ROUNDING, -_ROUNDING))

    def _left_at(self, prices: Vector, residual: ResidualDemand, wins_ties: bool) -> Vector:
        """Return what the company may sell at each price. In a tie that it wins, that is as near as can be to what
        pays."""
        near = _ROUNDING * self.rules.tick
        least = residual.left[np.searchsorted(residual.prices, prices + near)]
        if not wins_ties:
            return least
        most = residual.left[np.searchsorted(residual.prices, prices - near)]
        return np.clip(self.supply.at(prices), least, most)

    def _profit(self, price: Vector | float, sold: Vector) -> Vector:
        return price * (sold - self.contracted) - self.supply.cost_of(sold) + self.agreed

    def best_curve(self, weights: Vector, most_steps: int | None, most_points: int, wins_ties: bool) -> Path:
        prices, quantities = self._prices(wins_ties), self._quantities(wins_ties)
        is_a_bound = wins_ties and max(len(prices), len(quantities)) <= most_points
        prices, quantities = _thinned(prices, most_points), _thinned(quantities, most_points)
        residuals = [self._with_corners_decided(residual, wins_ties) for residual in self.residuals]

        # A row for each price and a column for each scenario.
        left = np.array([self._left_at(prices, residual, wins_ties) for residual in residuals]).T
        below = np.searchsorted(quantities, left)
        across = weights * self._profit(prices[:, None], left)
        upwards = np.array(
            [self._profit(residual.price_for(quantities, highest=False), quantities) for residual in residuals]
        )
        upwards *= weights[:, None]

        walk = _Walk(len(quantities), most_steps, float(upwards[below[0] == 0, 0].sum()))
        for row, (here, above) in enumerate(zip(below, [*below[1:], 0 * below[0]], strict=True)):
            walk.move_right(here, across[row], first=row == 0)
            for s in np.flatnonzero(above < here).tolist():
                walk.values[:, above[s] : here[s]] += upwards[s, above[s] : here[s]]
        value, moves = walk.best(at_the_end=self.rules.cap < math.inf)
        points = [(float(prices[row]), float(quantities[column])) for row, column in moves]
        return Path(self._clear_of_ties(points) if wins_ties else points, value if is_a_bound else math.inf)

    def _clear_of_ties(self, points: list[tuple[float, float]]) -> list[tuple[float, float]]:
        """Move the points a tick under each price of another's, and a hair short of each corner."""
        tick, hair = self.rules.tick, 0.0 if self.rules.quantum else CORNER_MARGIN_MW
        return [
            (price - tick * _is_among(price, self.steps), top - hair * _is_among(top, self.corners))
            for price, top in points
        ]


def _is_among(value: float, values: Vector) -> bool:
    return bool((np.abs(values - value) < _ROUNDING).any())


def _thinned(values: Vector, most: int) -> Vector:
    return values if len(values) <= most else values[np.linspace(0, len(values) - 1, most).round().astype(int)]


class _Walk:
    """`_Walk` holds the best value of a path to each quantity at the current price: a row for each number of steps, or
    one row."""

    def __init__(self, width: int, most_steps: int | None, start: float) -> None:
        self.counted = most_steps is not None
        self.values = np.full(((most_steps or 0) + 1, width), -np.inf)
        self.values[:, 0] = start
        self._trail: list[tuple[int, Any, Any]] = []

    def move_right(self, below: Vector, gains: Vector, first: bool) -> None:
        """Let each path add a step at the current price. Left of every residual demand nothing has been crossed, so
        only the count of steps can change there."""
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
        """Return the best path's value, and the row and the column at which each move to the right ends."""
        last, layer = self.values[-1], len(self.values) - 1 - self.counted
        column = len(last) - 1 if at_the_end else int(np.argmax(last >= last.max() - _GAIN))
        value, moves = float(last[column] if at_the_end else last.max()), []
        for row in reversed(range(len(self._trail))):
            start, took, is_source = self._trail[row]
            at = column - start
            if layer >= 0 and at >= 0 and _bit(took[layer], at):
                moves.append((row, column))
                column = start + int(np.flatnonzero(np.unpackbits(is_source[layer])[: at + 1])[-1])
                layer -= self.counted
        return value, moves[::-1]


def _bit(packed: Any, position: int) -> bool:
    byte, within = divmod(position, 8)
    return bool(np.unpackbits(packed[byte : byte + 1])[within])


def split_over_units(market: Market, t: int, path: Path, tick: float, staggered: bool) -> dict[tuple, list]:
    """Split a path over the units, cheapest blocks first. `staggered` puts the units that share a step a tick apart, so
    that no tie decides which of them sells."""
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
