"""The best point on the residual demand curve, as if the whole period had one price.

At each offer or bid the company can sell any amount within a range, and takes that nearest to its own supply at that
price. Between two of them its output is fixed, so its profit is linear in the price and the ends are enough.
"""

import math
from typing import NamedTuple

import numpy as np

from ....market.matrix import Mask, Vector
from ...residual_demand import falling_from
from .arrays import Period

_ROUNDING = 1e-9


class Scan(NamedTuple):
    profit: float
    price: float
    outputs: Vector  # of the company's trades
    is_bounded: bool  # false if the profit may grow without end beyond the first or the last price


class OwnSupply:
    """The company's trades, cheapest first, each from its `least` to its `most`."""

    def __init__(self, costs: Vector, least: Vector, most: Vector) -> None:
        self._least, self._order = least, np.argsort(costs, kind="stable")
        self._free, self.costs = (most - least)[self._order], costs[self._order]
        self.kinks = least.sum() + np.r_[0, np.cumsum(self._free)]
        self._spent = least @ costs + np.r_[0, np.cumsum(self._free * self.costs)]

    def at(self, prices: Vector) -> Vector:
        return self.kinks[np.searchsorted(self.costs, prices)]

    def cost_of(self, totals: Vector) -> Vector:
        return np.interp(totals, self.kinks, self._spent)

    def by_trade(self, total: float) -> Vector:
        outputs = self._least.copy()
        outputs[self._order] += np.clip(total - self.kinks[:-1], 0, self._free)
        return outputs


def residual_steps(period: Period) -> tuple[Vector, Vector]:
    """The others' prices with the floor and the cap, and what is wanted from the company below, between and above."""
    limits = [limit for limit in (period.market.floor, period.market.cap) if math.isfinite(limit)]
    sizes = np.r_[period.other_size, np.zeros(len(limits))]
    curve = falling_from(-period.base.sum(), np.r_[period.other_price, limits], sizes)
    return curve.prices, curve.left


def supplies_by_price(period: Period, prices: Vector, kept: Mask | slice = slice(None)) -> list[tuple[Mask, OwnSupply]]:
    """Of the `kept` trades: at the prices below the floor, at those up to the cap, and at those above it."""
    below, above = prices < period.market.floor, prices > period.market.cap
    ranges = (
        (below, period.least, period.most_below_the_floor),
        (~below & ~above, period.least, period.size),
        (above, period.least_above_the_cap, period.size),
    )
    return [(at, OwnSupply(period.cost[kept], least[kept], most[kept])) for at, least, most in ranges if at.any()]


def is_bounded(period: Period, wanted: Vector) -> bool:
    """Whether the profit cannot grow without end beyond the first or the last price."""
    market, contracted = period.market, period.contracted.sum()
    most_far_below = (period.most_below_the_floor if market.floor > -math.inf else period.size).sum()
    least_far_above = (period.least_above_the_cap if market.cap < math.inf else period.least).sum()
    can_fall = wanted[0] <= most_far_below + _ROUNDING and wanted[0] < contracted - _ROUNDING
    can_rise = wanted[-1] >= least_far_above - _ROUNDING and wanted[-1] > contracted + _ROUNDING
    return not (can_fall or can_rise)


def scan(period: Period) -> Scan | None:
    """None if no price clears the market."""
    (prices, wanted), contracted, best = residual_steps(period), period.contracted.sum(), None
    for at, supply in supplies_by_price(period, prices):
        least, most = np.maximum(wanted[1:][at], supply.kinks[0]), np.minimum(wanted[:-1][at], supply.kinks[-1])
        sold = np.clip(supply.at(prices[at]), least, most)
        profits = prices[at] * (sold - contracted) - supply.cost_of(sold) + period.market.contract_value
        profits = np.where(least <= most + _ROUNDING, profits, -np.inf)
        step = int(np.argmax(profits))
        if profits[step] > (best.profit if best else -np.inf):
            outputs = supply.by_trade(sold[step])
            best = Scan(float(profits[step]), float(prices[at][step]), outputs, is_bounded(period, wanted))
    return best
