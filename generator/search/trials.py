"""Good offers from clearings alone: ask one price for everything in an hour, and scan that price."""

import numpy as np

from ..engines.deadline import Deadline
from ..engines.matrix import Mask, Vector
from .clearing import Clearing, Outcome

_UNDERCUT = 1e-3
_COARSE_TRIALS = 12


def undercutting(clearing: Clearing, prices: Vector | float) -> Vector:
    """Offers just below the given prices and not below cost, with the cheaper blocks first in line."""
    costs = clearing.costs
    order = (costs - costs.min(initial=0)) / (np.ptp(costs) + 1 if len(costs) else 1)
    asked = np.minimum(prices, clearing.market.cap) - _UNDERCUT * (1 - 0.9 * order)
    return clearing.allowed(np.maximum(costs, asked))


def scan_prices(clearing: Clearing, deadline: Deadline, offers: Vector | None = None) -> Outcome | None:
    """Hour by hour, with the other hours' offers held at the best so far."""
    market = clearing.market
    best = clearing.allowed(clearing.costs) if offers is None else offers
    periods = np.array([index[0] for index in market.own_blocks])
    for t in market.periods:
        if (periods == t).any() and not deadline.expired:
            best = _scan_hour(clearing, best, periods == t, t, deadline)
    return None if clearing.clear(best) is None else clearing.outcome()


def _scan_hour(clearing: Clearing, offers: Vector, in_hour: Mask, t: int, deadline: Deadline) -> Vector:
    market, profit = clearing.market, clearing.clear(offers)
    if profit is None:
        return offers
    lowest = min(clearing.slopes[clearing.own_rows[in_hour]].min(), offers[in_hour].max())
    others = market.demand[t] + [block for block in market.supply[t] if not market.units[block.holder].own]
    prices = sorted({market.allowed(block.price) for block in others if block.price >= lowest})
    profits: dict[int, float] = {}

    def trial(position: int) -> Vector:
        return np.where(in_hour, undercutting(clearing, prices[position]), offers)

    def try_out(position: int) -> None:
        if 0 <= position < len(prices) and position not in profits and not deadline.expired:
            earned = clearing.clear(trial(position))
            profits[position] = -np.inf if earned is None else earned

    stride = max(1, len(prices) // _COARSE_TRIALS)
    for position in range(0, len(prices), stride):
        try_out(position)
    while stride > 1:
        stride = (stride + 1) // 2
        for position in sorted(profits, key=profits.__getitem__)[-2:]:
            try_out(position - stride)
            try_out(position + stride)
    winner = max(profits, key=profits.__getitem__, default=None)
    return trial(winner) if winner is not None and profits[winner] > profit else offers
