"""From a plan to the offers with which all the companies bring it about.

What is to be sold is offered at cost or lower, so that nobody can take it away by asking a tick less. Only a sliver of
it is offered just under the price, which holds the price up. The conduct says what becomes of the rest. Bids are the
mirror of offers: a trade's sign turns each comparison round.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from ...market.model import Market
from ...market.records import Index, Trade
from .companies import Companies, Steps
from .plans import DUST, Plan, merit_of, most_of

SLIVER = 1e-3  # working MW: a solver sees it, and taking it from a rival is worth next to nothing
_FEW_SLIVERS = 20 * SLIVER
_LEAST_MARGIN = 1e-5  # a solver cannot tell a smaller difference of prices from a tie


class _Planned(NamedTuple):
    key: Index
    trade: Trade
    company: str
    mw: float
    price: float

    @property
    def period(self) -> int:
        return self.key[0]

    @property
    def arena(self) -> Index:
        """Trades on the same side and at the same price can take each other's place."""
        return self.period, self.trade.sign, round(self.price, 6)

    @property
    def pays(self) -> bool:
        return self.trade.sign * (self.price - self.trade.block.price) > _LEAST_MARGIN

    @property
    def spare(self) -> float:
        return most_of(self.trade) - self.mw


@dataclass(frozen=True)
class Conduct:
    sets_quantities: bool  # then what is not sold is left out, and otherwise it is offered just above the price
    tick: float  # in working units

    def steps(self, joint: Market, companies: Companies, plan: Plan) -> Steps:
        trades = [
            _Planned(index, trade, companies.of_trader[index[1]], mw, price)
            for (index, trade), mw, price in zip(joint.trades.items(), plan.mw, plan.prices, strict=True)
        ]
        steps, (inside, beyond) = Steps({}, {}), _slivers(joint, companies, trades)
        deliverable = _shares_with_water(joint, trades)
        for each, deep in zip(trades, self._prices_of_the_planned(trades, plan.is_firm), strict=True):
            block, sign = each.trade.block, each.trade.sign
            taken, not_taken = self._beside(each.price, -sign), self._beside(each.price, sign)
            last, following = SLIVER * (each.key in inside), SLIVER * (each.key in beyond)
            unsold = each.spare + block.out_of_reach - following
            spare = unsold * self._share_offered(each, deliverable)
            parts = {
                "planned": (each.mw - last, sign * min(sign * deep, sign * taken)),
                "last": (last, taken),
                "next": (following, not_taken),
                "spare": (spare, sign * max(sign * not_taken, merit_of(each.trade)) if each.pays else block.price),
                "capped": ((unsold - spare) * (each.trade.variable == "output"), joint.cap),
            }
            for part, (size, asked) in parts.items():
                if size > DUST and asked < math.inf:
                    piece = (*each.key[:2], f"{part} {block.name}")
                    steps.pieces[piece] = block._replace(name=piece[2], size=sign * size, least=0.0, out_of_reach=0.0)
                    steps.asked[piece] = joint.allowed(asked)
        return steps

    def _beside(self, price: float, side: int) -> float:
        """The nearest whole tick that is surely above the price, or for a negative side below it."""
        margin = max(_LEAST_MARGIN, self.tick / 10)
        return side * math.ceil((side * price + margin) / self.tick) * self.tick

    def _prices_of_the_planned(self, trades: list[_Planned], is_firm: bool) -> Iterator[float]:
        lowest_cost: dict[int, float] = defaultdict(lambda: math.inf)
        highest_price: dict[str, float] = defaultdict(lambda: -math.inf)
        holding_back: dict[Index, set[str]] = defaultdict(set)
        for each in trades:
            block, sign = each.trade.block, each.trade.sign
            highest_price[block.holder] = max(highest_price[block.holder], each.price)
            if sign > 0:
                lowest_cost[each.period] = min(lowest_cost[each.period], block.price)
            if each.spare > _FEW_SLIVERS and sign * (each.price - block.price) > self.tick:
                holding_back[each.arena] |= set() if each.trade.is_of_a_store else {each.company}
        for each in trades:
            trade = each.trade
            if trade.variable == "mw_charged":  # what a store buys has no value of its own
                yield self._beside(highest_price[trade.block.holder], 1)
            elif is_firm and not trade.is_of_a_store and holding_back[each.arena] <= {each.company}:
                yield each.price
            elif self.sets_quantities and trade.sign > 0:  # not even a cheaper company can then take its place
                yield lowest_cost[each.period]
            else:
                yield trade.block.price

    def _share_offered(self, planned: _Planned, deliverable: dict[str, float]) -> float:
        """Of what is not sold. The rest is left out, or offered at a cap. A store's level counts on its plan."""
        if self.sets_quantities or planned.trade.is_of_a_store:
            return 0.0
        return deliverable.get(planned.trade.block.holder, 1.0)


def _shares_with_water(joint: Market, trades: list[_Planned]) -> dict[str, float]:
    """For each unit with an energy limit, the share of its unsold MW that it could still deliver."""
    left = {unit: joint.units[unit].energy_limit for unit in joint.own_hydro}
    unsold = dict.fromkeys(left, DUST)
    for each in (each for each in trades if each.key[1] in left):
        left[each.key[1]] -= each.mw
        unsold[each.key[1]] += each.spare + each.trade.block.out_of_reach
    return {unit: min(1.0, left[unit] / unsold[unit]) if left[unit] > _FEW_SLIVERS else 0.0 for unit in left}


def _slivers(joint: Market, companies: Companies, trades: list[_Planned]) -> tuple[set[Index], set[Index]]:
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
    linked, inside, beyond = set(joint.linked_units), dict[Index, Index](), dict[Index, Index]()
    for each in sorted(trades, key=lambda each: merit_of(each.trade)):
        block = each.trade.block
        place = (
            each.period,
            each.company,
            each.trade.sign,
            block.bus,
            block.holder if block.holder in linked else None,
        )
        if each.mw - max(block.least, 0.0) > 2 * SLIVER:
            inside[place] = each.key
        if (each.period, each.company) in sold_ahead and each.trade.variable == "output" and each.spare > 2 * SLIVER:
            beyond.setdefault(place, each.key)
    return set(inside.values()), set(beyond.values())
