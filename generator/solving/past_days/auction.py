"""The company's steps in one period, cleared against residual demand as an exchange with one price would."""

from typing import NamedTuple

import numpy as np

from ...case.connected import islands
from ...market.matrix import Vector
from ...market.model import Market
from ...market.records import Block
from ..residual_demand import ResidualDemand
from ..scenarios.curves import LAST_IN_LINE, Curve, Submission, points_of
from ..strategies.single_period.one_price import OwnSupply

_ROUNDING = 1e-7


def has_one_price(market: Market) -> bool:
    """Whether no line or border can ever part its buses."""
    for t in market.periods if len(market.buses) > 1 else ():
        bought = sum(block.size for block in market.demand[t] + market.purchases[t])
        most = bought + sum(store.charge_power for store in market.stores.values())
        ample = [b[:2] for b in market.borders[t].values() if min(b.capacity, b.reverse_capacity) >= most]
        if market.lines or len(islands(market.buses, ample)) > 1:
            return False
    return True


class Sale(NamedTuple):
    price: float
    sold: Vector  # by trader, less what it buys
    profit: float


class Auction:
    """A tie goes to the rival, and then to the company's dearer unit."""

    def __init__(self, market: Market, t: int) -> None:
        blocks: dict[str, list[Block]] = {}
        for (period, name, _), trade in market.trades.items():
            if period == t:
                blocks.setdefault(name, []).append(trade.block)
        self.t, self.traders = t, sorted(blocks, key=lambda name: -min(block.price for block in blocks[name]))
        columns = [np.array([(b.price, b.least, b.size) for b in blocks[name]]).T for name in self.traders]
        self._supplies = [OwnSupply(*each) for each in columns]
        self._ends = [(max(least.sum(), 0.0), size.sum()) for _, least, size in columns]
        self._contracted = sum(contract.size for contract in market.contracts[t])
        self._agreed = sum(contract.size * contract.price for contract in market.contracts[t])
        self.at_cost: Submission = {
            (t, name): Curve(
                *zip(*points_of([(market.allowed(b.price), b.size or b.least) for b in each]), strict=True)
            )
            for name, each in blocks.items()
            if name not in market.stores
        }

    def clear(self, submission: Submission, hour: ResidualDemand, nudges: Vector | None = None) -> Sale:
        """A bid counts as bought, and offered back at its price. A trader that sets the price adds its nudge to it."""
        steps, surely = [], np.zeros(len(self.traders))
        for at, (name, (least, most)) in enumerate(zip(self.traders, self._ends, strict=True)):
            curve, below = submission.get((self.t, name), Curve()), 0.0
            for price, top in zip(*curve, strict=True):
                free = below - top if top < below else min(max(top, least), most) - min(max(below, least), most)
                steps.append((price, at, free))
                below = top
            surely[at] = min(below, least)
        prices, traders, sizes = np.array(sorted(steps), dtype=float).reshape(-1, 3).T
        taken = np.clip(hour.at(prices + LAST_IN_LINE) - surely.sum() - (np.cumsum(sizes) - sizes), 0, sizes)
        sold = surely + np.bincount(traders.astype(int), taken, len(surely))
        total = sold.sum()
        of_a_rival = hour.price_for(np.array([total + _ROUNDING]), highest=False)[0]
        asked = prices if nudges is None else prices + nudges[traders.astype(int)]
        price = float(asked[taken > _ROUNDING].max(initial=of_a_rival))
        costs = sum(float(supply.cost_of(mw)) for supply, mw in zip(self._supplies, sold, strict=True))
        return Sale(price, sold, price * (total - self._contracted) + self._agreed - costs)
