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

    def rescaled(self, price: float, power: float) -> "ResidualDemand":
        return ResidualDemand(self.prices * price, self.left * power, self.traded * power)

    def deepened(self, factor: float, sold: float) -> "ResidualDemand":
        """From where the company sells that much, it takes `factor` times the MW to move the price."""
        return self._replace(left=sold + factor * (self.left - sold))


def falling_from(wanted: float, prices: Vector, sizes: Vector) -> ResidualDemand:
    """It falls by each offer's or bid's size as the price passes it."""
    levels, step = np.unique(prices, return_inverse=True)
    return ResidualDemand(levels, wanted - np.r_[0, np.cumsum(np.bincount(step.astype(int), sizes, len(levels)))], 0.0)


def residual_of(offers: Vector, bids: Vector, forced: float = 0.0) -> ResidualDemand:
    """Each row has a price and a size."""
    curve = falling_from(bids[:, 1].sum() - forced, *np.r_[offers, bids].T)
    return curve._replace(traded=float(bids[bids[:, 0] >= curve.price_for(np.zeros(1))[0], 1].sum()))


def residual_demand(market: Market, t: int) -> ResidualDemand:
    rivals = market.rival_blocks(t)
    offers, bids = (
        np.array([(b.price, b.free) for b in side], float).reshape(-1, 2) for side in (rivals, market.demand[t])
    )
    return residual_of(offers, bids, sum(block.least for block in rivals))


Day = dict[int, ResidualDemand]  # by period
