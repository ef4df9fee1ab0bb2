"""Good offers from clearings alone: ask one price for everything in an hour, and scan that price."""

import numpy as np

from ...market.matrix import Mask, Vector
from ...market.model import Market
from ...market.outcomes import Outcome
from ...runtime.deadline import Deadline
from .. import effort
from ..case_clearing import CaseClearing

_UNDERCUT = 1e-3  # far above a solver's tolerance, and far below the distance between offers


def undercutting(clearing: CaseClearing, prices: Vector | float, below_cost: bool = False) -> Vector:
    """Offers just below the given prices and not below cost, with the cheaper blocks first in line. Stores and the
    company's demand stay at cost."""
    costs = clearing.costs
    order = (costs - costs.min(initial=0)) / (np.ptp(costs) + 1 if len(costs) else 1)
    asked = np.minimum(prices, clearing.market.cap) - _UNDERCUT * (1 - 0.9 * order)
    asked = np.where(below_cost & within_contracts(clearing), asked, np.maximum(costs, asked))
    return clearing.allowed(np.where(clearing.is_stored | (clearing.forced < 0), costs, asked))


def within_contracts(clearing: CaseClearing) -> Mask:
    """The cheapest blocks of each period, as far as they are needed to cover what is sold ahead."""
    market, covered = clearing.market, np.zeros(len(clearing.costs), dtype=bool)
    if market.features.contracts:
        periods, order = clearing.periods.tolist(), np.argsort(clearing.costs)
        left = {t: sum(contract.size for contract in market.contracts[t]) for t in market.periods}
        for at in order.tolist():
            covered[at] = left[periods[at]] > 0
            left[periods[at]] -= clearing.sizes[at]
    return covered


def scan_prices(clearing: CaseClearing, deadline: Deadline, offers: Vector | None = None) -> Outcome | None:
    """Hour by hour, with the other hours' offers held at the best so far."""
    market = clearing.market
    best = clearing.allowed(clearing.costs) if offers is None else offers
    periods = clearing.periods
    for t in market.periods:
        if (periods == t).any() and not deadline.expired:
            best = _scan_hour(clearing, best, periods == t, t, deadline)
    return None if clearing.clear_within_the_rules(best) is None else clearing.outcome()


def challenge(clearing: CaseClearing, best: Outcome, deadline: Deadline) -> Outcome | None:
    """Try to beat an answer by other means than found it: each bus of the company in turn asks a price at which
    it would be pivotal, or its cost, while the others keep their offers or ask that price too."""
    market, base = clearing.market, undercutting(clearing, clearing.offers_behind(best))
    places = np.array([f"{index[0]} {trade.block.bus}" for index, trade in market.trades.items()])
    periods = clearing.periods
    winner, most = None, best.value
    for t in market.periods:
        prices = _others_prices(market, t, -np.inf)
        for position in _leaps(prices):
            high = np.where(periods == t, undercutting(clearing, prices[position]), base)
            for here in (places == place for place in np.unique(places[periods == t])):
                for offers in (np.where(here, high, base), np.where(here, clearing.allowed(clearing.costs), high)):
                    earned = None if deadline.expired else clearing.clear_within_the_rules(offers)
                    if earned is not None and earned > most and (outcome := clearing.outcome()):
                        winner, most = outcome, earned
    return winner


def _others_prices(market: Market, t: int, lowest: float) -> list[float]:
    others = market.demand[t] + market.rival_blocks(t)
    return sorted({market.allowed(block.price) for block in others if block.price >= lowest})


def _leaps(prices: list[float]) -> list[int]:
    """The highest price, and those far above the one before."""
    leaps = [i for i in range(1, len(prices) - 1) if prices[i] > effort.LEAP * abs(prices[i - 1])]
    return [*leaps[-effort.MOST_LEAPS :], len(prices) - 1] if prices else []


def _scan_hour(clearing: CaseClearing, offers: Vector, in_hour: Mask, t: int, deadline: Deadline) -> Vector:
    market, profit = clearing.market, clearing.clear_within_the_rules(offers)
    if profit is None:
        return offers
    lowest = min(clearing.prices[in_hour].min(), offers[in_hour].max())
    # A company that has sold ahead may gain from a price below its costs.
    sold_ahead = any(contract.size > 0 for contract in market.contracts[t])
    prices = _others_prices(market, t, -np.inf if sold_ahead else lowest)
    profits: dict[int, float] = {}

    def trial(position: int) -> Vector:
        return np.where(in_hour, undercutting(clearing, prices[position], sold_ahead), offers)

    def try_out(position: int) -> None:
        if 0 <= position < len(prices) and position not in profits and not deadline.expired:
            earned = clearing.clear_within_the_rules(trial(position))
            profits[position] = -np.inf if earned is None else earned

    stride = max(1, len(prices) // effort.COARSE_TRIALS)
    for position in [*range(0, len(prices), stride), *_leaps(prices)]:
        try_out(position)
    while stride > 1:
        stride = (stride + 1) // 2
        for position in sorted(profits, key=profits.__getitem__)[-2:]:
            try_out(position - stride)
            try_out(position + stride)
    winner = max(profits, key=profits.__getitem__, default=None)
    return trial(winner) if winner is not None and profits[winner] > profit else offers
