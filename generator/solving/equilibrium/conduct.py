"""From an outcome that the companies plan to the offers with which all of them bring it about.

What is to be sold is offered at cost or lower, so that nobody can take it away by asking a tick less. Only a sliver of
it is offered just under the price, which holds the price up. The conduct says what becomes of the rest.
"""

import math
from collections import defaultdict
from typing import NamedTuple

from ...market.model import Market
from ...market.outcomes import link_values
from ...market.records import Index, Trade, Values
from .companies import Companies, Steps

SLIVER = 1e-3  # working MW: a solver sees it, and taking it from a rival is worth next to nothing
_DUST = 1e-7
_LEAST_MARGIN = 1e-5  # a solver cannot tell a smaller difference of prices from a tie


class Plan(NamedTuple):
    """For each of the joint market's trades, its MW without a sign and the price that it faces."""

    mw: tuple[float, ...]
    prices: tuple[float, ...]


def plan_of(joint: Market, totals: dict[Index, float], values: Values) -> Plan:
    """`totals` are by period, trader and sign. Each sells from its cheapest blocks, and buys for its most valuable."""
    left, mw = defaultdict(float, totals), {}
    for index, trade in sorted(joint.trades.items(), key=lambda item: item[1].sign * item[1].block.price):
        whole, trader = _whole(trade), (*index[:2], trade.sign)
        mw[index] = whole if left[trader] > whole - _DUST else left[trader] if left[trader] > _DUST else 0.0
        left[trader] -= mw[index]
    # With free offers a company can fold the prices of its ramps into what it asks.
    price, link = values.get("price", {}), {} if joint.free_offers else link_values(joint, values)
    faced = (price.get((i[0], trade.block.bus), 0.0) - link.get(i[:2], 0.0) for i, trade in joint.trades.items())
    return Plan(tuple(mw[index] for index in joint.trades), tuple(map(joint.allowed, faced)))


def _whole(trade: Trade) -> float:
    return trade.block.size if trade.sign > 0 else trade.block.free


class Conduct(NamedTuple):
    withholds: bool  # whether what is not sold is left out, or else offered just above the price
    tick: float  # in working units

    def steps(self, joint: Market, companies: Companies, plan: Plan) -> Steps:
        steps, (under, over) = Steps({}, {}), _slivers(joint, companies, plan)
        deep = self._deep_prices(joint, plan)
        for (index, trade), mw, price in zip(joint.trades.items(), *plan, strict=True):
            block, sign = trade.block, trade.sign
            # For a bid, "taken" lies above the price and "left" below it.
            taken, left = self._beside(price, -sign), self._beside(price, sign)
            planned, spare = mw - SLIVER * (index in under), _whole(trade) + block.out_of_reach - mw
            spare -= SLIVER * (index in over)
            parts = [
                ("planned", planned, sign * min(sign * deep[index], sign * taken)),
                ("last", SLIVER * (index in under), taken),
                ("next", SLIVER * (index in over), left),
                ("spare", spare, self._price_of_the_spare(joint, trade, left)),
            ]
            for part, size, asked in parts:
                if size > _DUST and asked is not None:
                    piece = (*index[:2], f"{part} {block.name}")
                    steps.pieces[piece] = block._replace(name=piece[2], size=sign * size, least=0.0, out_of_reach=0.0)
                    steps.asked[piece] = joint.allowed(asked)
        return steps

    def _beside(self, price: float, side: int) -> float:
        """The nearest whole tick that is surely above the price, or for a negative side below it."""
        margin = max(_LEAST_MARGIN, self.tick / 10)
        return side * math.ceil((side * price + margin) / self.tick) * self.tick

    def _deep_prices(self, joint: Market, plan: Plan) -> dict[Index, float]:
        """What each trade asks for its planned MW. A company that sets quantities cannot be undercut by another, so
        it asks the lowest cost that any has. A store's purchases have no value of their own, so it bids the highest
        price that it faces."""
        lowest: dict[int, float] = defaultdict(lambda: math.inf)
        highest: dict[str, float] = defaultdict(lambda: -math.inf)
        for (t, trader, _), trade, price in zip(joint.trades, joint.trades.values(), plan.prices, strict=True):
            highest[trader] = max(highest[trader], price)
            if trade.sign > 0:
                lowest[t] = min(lowest[t], trade.block.price)

        def deep(t: int, trade: Trade) -> float:
            if trade.variable == "mw_charged":
                return self._beside(highest[trade.block.holder], 1)
            return lowest[t] if self.withholds and trade.sign > 0 else trade.block.price

        return {index: deep(index[0], trade) for index, trade in joint.trades.items()}

    def _price_of_the_spare(self, joint: Market, trade: Trade, beside: float) -> float | None:
        """None if it is left out. A store offers its plan alone, since its level counts on that."""
        if trade.is_of_a_store:
            return None
        if self.withholds:
            return joint.cap if trade.sign > 0 and joint.cap < math.inf else None
        return trade.sign * max(trade.sign * beside, trade.sign * trade.block.price)


def _slivers(joint: Market, companies: Companies, plan: Plan) -> tuple[set[Index], set[Index]]:
    """The trades with a sliver just inside the price, and those with one just beyond it.

    One of the first kind is enough for each company at each bus, unless a unit's ramps give it a price of its own. The
    second kind holds the price down for a company that has sold ahead.
    """
    sold_ahead = {
        (t, companies.of_contract[t, contract.holder])
        for t, contracts in joint.contracts.items()
        for contract in contracts
        if contract.size > 0
    }
    linked, under, over = set(joint.linked_units), dict[Index, Index](), dict[Index, Index]()
    in_merit_order = sorted(zip(joint.trades.items(), plan.mw, strict=True), key=lambda each: _merit(each[0][1]))
    for (index, trade), mw in in_merit_order:
        (t, trader, _), block = index, trade.block
        name = companies.of_trader[trader]
        place = (t, name, trade.sign, block.bus, trader if trader in linked else None)
        if mw - max(block.least, 0.0) > 2 * SLIVER:
            under[place] = index
        if (t, name) in sold_ahead and trade.variable == "output" and block.size - mw > 2 * SLIVER:
            over.setdefault(place, index)
    return set(under.values()), set(over.values())


def _merit(trade: Trade) -> float:
    return trade.sign * trade.block.price
