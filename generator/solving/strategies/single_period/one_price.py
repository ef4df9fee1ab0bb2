"""The best point on the residual demand curve, as if the whole period had one price.

At each offer or bid the company can sell any amount within a range, and takes that nearest to its own supply at that
price. Between two of them its output is fixed, so its profit is linear in the price and the ends are enough.
"""

import math
from typing import NamedTuple

import numpy as np

from ....market.matrix import Vector
from .arrays import Period

_ROUNDING = 1e-9


class Scan(NamedTuple):
    profit: float
    price: float
    outputs: Vector  # of the company's blocks
    is_bounded: bool  # false if the profit may grow without end beyond the first or the last price


def scan(period: Period) -> Scan | None:
    """None if no price clears the market."""
    floor, cap = period.market.floor, period.market.cap
    limits = [limit for limit in (floor, cap) if math.isfinite(limit)]
    prices, step = np.unique(np.r_[period.other_price, limits], return_inverse=True)
    sizes = np.bincount(step[: len(period.other_size)], period.other_size, len(prices))
    wanted = -period.base.sum() - np.r_[0, np.cumsum(sizes)]  # from the company, between one price and the next
    order = np.argsort(period.cost, kind="stable")
    free, costs = (period.size - period.least)[order], period.cost[order]
    outputs = period.least.sum() + np.r_[0, np.cumsum(free)]
    spent = period.least @ period.cost + np.r_[0, np.cumsum(free * costs)]
    least = np.maximum(wanted[1:], np.where(prices > cap, outputs[-1], outputs[0]))
    most = np.minimum(wanted[:-1], np.where(prices < floor, outputs[0], outputs[-1]))
    if not (possible := least <= most + _ROUNDING).any():
        return None
    sold, contracted = np.clip(outputs[np.searchsorted(costs, prices)], least, most), period.contracted.sum()
    profits = prices * (sold - contracted) - np.interp(sold, outputs, spent) + period.market.contract_value
    best = int(np.argmax(np.where(possible, profits, -np.inf)))
    by_block = period.least.copy()
    by_block[order] += np.clip(sold[best] - outputs[:-1], 0, free)
    can_fall = wanted[0] <= outputs[0 if floor > -math.inf else -1] + _ROUNDING and wanted[0] < contracted - _ROUNDING
    can_rise = wanted[-1] >= outputs[-1 if cap < math.inf else 0] - _ROUNDING and wanted[-1] > contracted + _ROUNDING
    return Scan(float(profits[best]), float(prices[best]), by_block, not (can_fall or can_rise))
