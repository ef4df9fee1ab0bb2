"""What the bids leave to the company at each price, once its rivals have sold. All buses count as one."""

from typing import NamedTuple

import numpy as np

from ...market.matrix import Vector
from ...market.model import Market


class ResidualDemand(NamedTuple):
    prices: Vector  # of the rivals' offers and the bids, rising
    left: Vector  # MW below the first price, and then from each price on
    traded: float  # MW that would be consumed without the company

    def at(self, prices: Vector) -> Vector:
        return self.left[np.searchsorted(self.prices, prices, side="right")]

    def price_for(self, sold: Vector) -> Vector:
        """The highest price at which the company sells that much."""
        return self.prices[np.minimum(np.searchsorted(-self.left[1:], -sold, side="right"), len(self.prices) - 1)]


def residual_demand(market: Market, t: int) -> ResidualDemand:
    rivals, bids = market.rival_blocks(t), market.demand[t]
    prices, sizes = np.array([(block.price, block.free) for block in rivals + bids] or [(0.0, 0.0)]).T
    order = np.argsort(prices, kind="stable")
    wanted = sum(block.size for block in bids)
    left = wanted - sum(block.least for block in rivals) - np.r_[0.0, np.cumsum(sizes[order])]
    curve = ResidualDemand(prices[order], left, wanted)
    price = curve.price_for(np.zeros(1))[0]
    return curve._replace(traded=sum(block.size for block in bids if block.price >= price))


Day = dict[int, ResidualDemand]  # by period
