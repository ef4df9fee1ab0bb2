"""What the bids leave to the company at each price, once its rivals have sold. All buses count as one."""

from typing import NamedTuple

import numpy as np

from ..market.matrix import Vector
from ..market.model import Market


class ResidualDemand(NamedTuple):
    prices: Vector  # of the rivals' offers and the bids, rising
    left: Vector  # MW below the first price, and then from each price on
    traded: float  # MW that would be consumed without the company

    def at(self, prices: Vector) -> Vector:
        return self.left[np.searchsorted(self.prices, prices, side="right")]

    def price_for(self, sold: Vector, highest: bool = True) -> Vector:
        """At which the company sells that much. At a corner that is a range, of which this is one end."""
        step = np.searchsorted(-self.left[1:], -sold, side="right" if highest else "left")
        return np.r_[self.prices, self.prices.max(initial=0.0)][step]


def falling_from(wanted: float, prices: Vector, sizes: Vector) -> ResidualDemand:
    """It falls by each offer's or bid's size as the price passes it."""
    levels, step = np.unique(prices, return_inverse=True)
    return ResidualDemand(levels, wanted - np.r_[0, np.cumsum(np.bincount(step.astype(int), sizes, len(levels)))], 0.0)


def residual_demand(market: Market, t: int) -> ResidualDemand:
    rivals, bids = market.rival_blocks(t), market.demand[t]
    wanted = sum(block.size for block in bids) - sum(block.least for block in rivals)
    curve = falling_from(wanted, *np.array([(b.price, b.free) for b in rivals + bids], dtype=float).reshape(-1, 2).T)
    price = float(curve.price_for(np.zeros(1))[0])
    return curve._replace(traded=sum(block.size for block in bids if block.price >= price))


Day = dict[int, ResidualDemand]  # by period
