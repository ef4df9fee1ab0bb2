"""A period's best profit as a function of what the stores sell, with the company's other trades at their best.

On one step of the residual demand the price is fixed, and that profit is concave and piecewise linear. The curve is
the highest of those over all steps.
"""

from typing import NamedTuple

import numpy as np

from ....market.matrix import Mask, Vector
from ..single_period.arrays import Period
from ..single_period.one_price import OwnSupply, residual_steps, supplies_by_price

_CELLS = 400  # in which pieces are compared; more leave fewer that only come near the curve
_ROUNDING = 1e-9


class ProfitPieces(NamedTuple):
    """Straight lines. All but the price have a column for each end."""

    net: Vector  # what the stores sell, less what they buy
    profit: Vector  # before the stores' own costs
    others: Vector  # the total of the company's other trades
    price: Vector

    def only(self, kept: Mask | list[int]) -> "ProfitPieces":
        return ProfitPieces(*(part[kept] for part in self))


def joined(parts: list[ProfitPieces]) -> ProfitPieces:
    return ProfitPieces(*map(np.concatenate, zip(*parts, strict=True)))


class _Steps(NamedTuple):
    """Those at which the other trades have one supply curve. On each, the company sells from `least` to `most`."""

    price: Vector
    least: Vector
    most: Vector
    supply: OwnSupply


class QuotaCurve:
    def __init__(self, period: Period) -> None:
        self.period, market = period, period.market
        self.is_stored = np.array([trade.is_of_a_store for trade in market.trades.values()], dtype=bool)
        self.ends = period.least[self.is_stored].sum(), period.size[self.is_stored].sum()
        prices, wanted = residual_steps(period)
        self._steps = []
        for at, supply in supplies_by_price(period, prices, ~self.is_stored):
            reach = supply.kinks[0] + self.ends[0] - _ROUNDING, supply.kinks[-1] + self.ends[1] + _ROUNDING
            at = at & (wanted[:-1] >= reach[0]) & (wanted[1:] <= reach[1])
            self._steps.append(_Steps(prices[at], wanted[1:][at], wanted[:-1][at], supply))

    def _profit(self, price: Vector, net: Vector, others: Vector, supply: OwnSupply) -> Vector:
        period = self.period
        return price * (net + others - period.contracted.sum()) - supply.cost_of(others) + period.market.contract_value

    def by_step(self, nets: Vector) -> tuple[Vector, Vector]:
        """The steps' prices, and for each a row of profits. They are minus infinity where it cannot be reached."""
        rows = []
        for price, least, most, supply in self._steps:
            low = np.maximum(least[:, None] - nets, supply.kinks[0])
            high = np.minimum(most[:, None] - nets, supply.kinks[-1])
            others = np.clip(supply.at(price)[:, None], low, high)
            rows.append(np.where(low <= high + _ROUNDING, self._profit(price[:, None], nets, others, supply), -np.inf))
        return np.concatenate([steps.price for steps in self._steps]), np.vstack(rows)

    def pieces(self) -> ProfitPieces:
        """They hold the curve, and little else."""
        return self._near_the_curve(joined([self._pieces_of(steps) for steps in self._steps]))

    def _pieces_of(self, steps: _Steps) -> ProfitPieces:
        """As the stores sell more, the other trades first give way at the step's start, down to their supply at its
        price. Then the total crosses the step, and at its end they give way again."""
        price, least, most, supply = steps
        count, wanted = len(supply.kinks), np.searchsorted(supply.costs, price)[:, None]
        vertex = np.arange(count + 1)
        at_the_start = vertex < count - wanted
        others = supply.kinks[count - vertex - at_the_start]
        net = np.where(at_the_start, least[:, None], most[:, None]) - others
        step, first = np.nonzero((net[:, 1:] >= self.ends[0] - _ROUNDING) & (net[:, :-1] <= self.ends[1] + _ROUNDING))
        both = step[:, None], first[:, None] + np.arange(2)
        kept = np.clip(net[both], *self.ends)
        others = others[both] - (kept - net[both]) * (np.diff(others[both], axis=1) != 0)
        return ProfitPieces(kept, self._profit(price[step, None], kept, others, supply), others, price[step])

    def _near_the_curve(self, pieces: ProfitPieces) -> ProfitPieces:
        """Within a cell, a step's profit lies above its chord. A piece below the best chord is of no use there."""
        market, edges = self.period.market, np.linspace(*self.ends, _CELLS + 1)
        prices, profits = self.by_step(edges)
        profits = profits[(prices >= market.floor) & (prices <= market.cap)]  # the others restrict the stores
        if not len(profits) or self.ends[0] == self.ends[1]:
            return pieces
        best, cells = np.argmax(profits[:, :-1] + profits[:, 1:], axis=0), np.arange(_CELLS)
        chords = np.c_[profits[best, cells], profits[best, cells + 1]]
        has_a_chord = np.isfinite(chords).all(axis=1)

        first, last = np.clip(np.searchsorted(edges, pieces.net, side="right") - 1, 0, _CELLS - 1).T
        piece = np.repeat(np.arange(len(first)), last - first + 1)
        cell = first[piece] + np.arange(len(piece)) - np.searchsorted(piece, piece)
        sides = np.c_[edges[cell], edges[cell + 1]]
        nets = np.clip(pieces.net[piece], sides[:, :1], sides[:, 1:])
        own = along(pieces.net[piece], pieces.profit[piece], nets)
        chord = along(sides, np.where(has_a_chord[:, None], chords, 0.0)[cell], nets)
        is_of_use = ~has_a_chord[cell] | (own >= chord - _ROUNDING * (1 + np.abs(chord))).any(axis=1)
        return pieces.only(np.bincount(piece, is_of_use, len(first)) > 0)

    def other_trades(self, price: float, total: float) -> Vector:
        ((_, supply),) = supplies_by_price(self.period, np.array([price]), ~self.is_stored)
        return supply.by_trade(total)


def along(nets: Vector, values: Vector, at: Vector) -> Vector:
    """Row by row, the line through two points."""
    widths = np.diff(nets, axis=1)
    return values[:, :1] + np.diff(values, axis=1) * (at - nets[:, :1]) / np.where(widths > 0, widths, 1.0)
