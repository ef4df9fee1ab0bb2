"""The MW that an exchange's own simulation shows, and its curves do not.

Published curves hold accepted block orders as fixed MW. When the price moves, other blocks would come in or drop out.
So MW are added that make the curves pass through each simulated price, evenly between those. Where the curves alone
move the price no further than the simulation does, nothing is added.
"""

import numpy as np

from ...market.matrix import Vector
from ..residual_demand import ResidualDemand

_MOST_STEPS_BETWEEN_TWO_PRICES = 100


def hidden_steps(hour: ResidualDemand, more_demand: Vector, prices: Vector, tick: float) -> tuple[Vector, Vector]:
    """The offers and the bids to add, each row with a price and a size. `prices` are those with `more_demand`."""
    is_base = more_demand == 0
    base = prices[is_base][0] if is_base.any() else hour.price_for(np.zeros(1), highest=False)[0]
    above, below = (more_demand > 0) & (prices > base), (more_demand < 0) & (prices < base)
    lacking = more_demand[above] + hour.at(prices[above] + tick / 2)
    in_excess = -more_demand[below] - hour.at(prices[below] - tick / 2)
    offers, bids = _steps(prices[above] - base, lacking, tick), _steps(base - prices[below], in_excess, tick)
    return np.c_[base + offers[:, 0], offers[:, 1]], np.c_[base - bids[:, 0] + tick, bids[:, 1]]


def _steps(distances: Vector, totals: Vector, tick: float) -> Vector:
    """From the MW that must have been added within each distance of the price."""
    order = np.lexsort((totals, distances))
    distances, totals = np.r_[0, distances[order]], np.maximum.accumulate(np.r_[0, totals[order]])
    steps = [np.zeros((0, 2))]
    for near, far, size in zip(distances, distances[1:], np.diff(totals), strict=False):
        count = int(np.clip(round((far - near) / tick), 1, _MOST_STEPS_BETWEEN_TWO_PRICES))
        ends = tick * np.maximum(1, np.round(np.linspace(near, far, count + 1)[1:] / tick))
        steps += [np.c_[ends, np.full(count, size / count)]] * bool(size > 0)
    return np.concatenate(steps)
