"""Several companies in one market, and the offers with which they bring a joint plan about.

In the joint market, all that any of the companies has is marked as own.

What is to be sold is offered at cost or lower, so that nobody can take it away by asking a tick less. Only a sliver of
it is offered just under the price, which holds the price up. The conduct says what becomes of the rest. Bids are the
mirror of offers: a trade's sign turns each comparison round.
"""

import math
import random
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..ampl.rendering.library import Templates
from ..errors import NoLimit
from ..market.linear_market import link_values
from ..market.model import Market, with_own_blocks
from ..market.records import Block, Index, Trade, Values
from ..runtime.deadline import Deadline
from ..solving.case_clearing import CaseClearing
from ..solving.heuristics import at_cost
from ..solving.steps import DUST
from ..solving.subproblem import plain_task

LEAST_SHARE_AT_A_START = 0.3  # of its output at cost, which a unit sells at a later start
SHARE_THAT_IS_ALIKE, AMOUNT_THAT_IS_ALIKE = 2e-3, 0.02  # by which MW and prices may differ, and still close a cycle
SLIVER = 1e-3  # working MW: a solver sees it, and taking it from a rival is worth next to nothing
_FEW_SLIVERS = 20 * SLIVER
_LEAST_MARGIN = 1e-5  # a solver cannot tell a smaller difference of prices from a tie


class Pieces(NamedTuple):
    """`Pieces` holds offers, each a piece of a block with that block's true cost. A bid has a negative size."""

    pieces: dict[Index, Block]
    asked: dict[Index, float]


@dataclass(frozen=True)
class Companies:
    names: tuple[str, ...]
    of_trader: dict[str, str]  # by the label of each of their units, stores and consumers
    of_contract: dict[Index, str]  # by its period and number
    bidder: dict[str, str]  # for each of their stores and consumers, the consumer whose bids the others see

    def owned_by(self, joint: Market, names: Collection[str]) -> Market:
        """Return the market with only these as the company. The others' units and stores stay, at cost; their demand
        and contracts go."""
        traders = {trader for trader, name in self.of_trader.items() if name in names}
        return replace(
            joint,
            units={u: unit._replace(own=u in traders) if unit.own else unit for u, unit in joint.units.items()},
            stores={s: store._replace(own=store.own and s in traders) for s, store in joint.stores.items()},
            purchases={t: [b for b in blocks if b.holder in traders] for t, blocks in joint.purchases.items()},
            contracts={
                t: [contract for contract in contracts if self.of_contract[t, contract.holder] in names]
                for t, contracts in joint.contracts.items()
            },
        )

    def faced_by(self, name: str, joint: Market, steps: Pieces) -> Market:
        """Return the problem of one company. Of the others it sees what the operator sees: their steps, ramps and
        minimum outputs, and not their costs, contracts, energy limits or levels."""
        alone, others = self.owned_by(joint, [name]), self.owned_by(joint, set(self.names) - {name})
        theirs = {i: b._replace(price=steps.asked[i]) for i, b in steps.pieces.items() if self.of_trader[i[1]] != name}
        offered = with_own_blocks(others, theirs, steps.asked)
        bids = {t: [b._replace(holder=self.bidder[b.holder]) for b in offered.purchases[t]] for t in joint.periods}
        return replace(
            offered,
            units={
                u: unit._replace(own=False, energy_limit=math.inf) if unit.own else alone.units[u]
                for u, unit in offered.units.items()
            },
            stores={store: alone.stores[store] for store in offered.stores},
            consumers=joint.consumers | {self.bidder[s]: store.bus for s, store in others.own_stores.items()},
            demand={t: joint.demand[t] + bids[t] for t in joint.periods},
            purchases=alone.purchases,
            contracts=alone.contracts,
        )


class JointPlan(NamedTuple):
    mw: tuple[float, ...]  # of each of the joint market's trades, without a sign
    prices: tuple[float, ...]  # that each faces
    is_firm: bool = False  # whether a company that no other can undercut asks the price for all of its MW

    def is_like(self, other: "JointPlan") -> bool:
        """Return whether two plans are nearly the same. A cycle seldom closes exactly, since each turn takes a sliver
        or a tick."""
        mine, theirs = (np.array(plan.mw + plan.prices) for plan in (self, other))
        return np.allclose(mine, theirs, rtol=SHARE_THAT_IS_ALIKE, atol=AMOUNT_THAT_IS_ALIKE)


def most_of(trade: Trade) -> float:
    return trade.block.size if trade.sign > 0 else trade.block.free


def merit_of(trade: Trade) -> float:
    """Return a trade's place in its trader's merit order. A trader sells from its cheapest blocks first, and buys for
    its most valuable."""
    return trade.sign * trade.block.price


def plan_of(joint: Market, totals: dict[Index, float], values: Values) -> JointPlan:
    """Return the plan that has these totals, at the prices in `values`."""
    left, mw = defaultdict(float, totals), {}
    for index, trade in sorted(joint.trades.items(), key=lambda item: merit_of(item[1])):
        most, trader = most_of(trade), (*index[:2], trade.sign)
        mw[index] = most if left[trader] > most - DUST else left[trader] if left[trader] > DUST else 0.0
        left[trader] -= mw[index]
    # With free offers a company can fold the prices of its ramps into what it asks.
    price, link = values.get("price", {}), {} if joint.free_offers else link_values(joint, values)
    faced = (price.get((i[0], trade.block.bus), 0.0) - link.get(i[:2], 0.0) for i, trade in joint.trades.items())
    return JointPlan(tuple(mw[index] for index in joint.trades), tuple(map(joint.allowed, faced)))


def plan_at_cost(templates: Templates, joint: Market) -> JointPlan:
    _check_that_prices_have_a_ceiling(joint)
    clearing = CaseClearing(templates, joint)
    if clearing.clear_within_the_rules(clearing.costs) is None:
        clearing = CaseClearing(templates, joint)
        clearing.clear_as_asked()
    return _as_cleared(clearing)


def held_back(templates: Templates, joint: Market, plan: JointPlan, chance: random.Random) -> JointPlan:
    """Return each trader's MW in all periods, times a share drawn by chance. That reaches other patterns of
    congestion."""
    traders = dict.fromkeys(index[1] for index in joint.trades)
    share = {trader: chance.uniform(LEAST_SHARE_AT_A_START, 1.0) for trader in traders}
    factors = np.array([trade.sign * share[index[1]] for index, trade in joint.trades.items()])
    clearing = CaseClearing(templates, joint)
    return plan if clearing.clear_at(np.maximum(factors * plan.mw, clearing.forced)) is None else _as_cleared(clearing)


def _as_cleared(clearing: CaseClearing) -> JointPlan:
    values = clearing.values()
    return plan_of(clearing.market, clearing.market.totals_traded(values), values)


def _check_that_prices_have_a_ceiling(joint: Market) -> None:
    """Refuse a market whose price the companies can raise without limit. Unless someone must trade at any price, the
    bids are that ceiling."""
    if joint.has_fixed_quantities and joint.cap == math.inf:
        try:
            at_cost(plain_task(), CaseClearing(Templates(), plain_task().posed(joint)), Deadline())
        except NoLimit as error:
            if error.price_rises:  # a fall matters only if one company can bring it about, and its answer shows that
                raise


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

    def steps(self, joint: Market, companies: Companies, plan: JointPlan) -> Pieces:
        trades = [
            _Planned(index, trade, companies.of_trader[index[1]], mw, price)
            for (index, trade), mw, price in zip(joint.trades.items(), plan.mw, plan.prices, strict=True)
        ]
        steps, (inside, beyond) = Pieces({}, {}), _slivers(joint, companies, trades)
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
        """Return the nearest whole tick that is surely above the price, or for a negative side below it."""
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
        """Return the share of what is not sold that is offered. The rest is left out, or offered at a cap. A store's
        level counts on its plan."""
        if self.sets_quantities or planned.trade.is_of_a_store:
            return 0.0
        return deliverable.get(planned.trade.block.holder, 1.0)


def _shares_with_water(joint: Market, trades: list[_Planned]) -> dict[str, float]:
    """Return, for each unit with an energy limit, the share of its unsold MW that it could still deliver."""
    left = {unit: joint.units[unit].energy_limit for unit in joint.own_hydro}
    unsold = dict.fromkeys(left, DUST)
    for each in (each for each in trades if each.key[1] in left):
        left[each.key[1]] -= each.mw
        unsold[each.key[1]] += each.spare + each.trade.block.out_of_reach
    return {unit: min(1.0, left[unit] / unsold[unit]) if left[unit] > _FEW_SLIVERS else 0.0 for unit in left}


def _slivers(joint: Market, companies: Companies, trades: list[_Planned]) -> tuple[set[Index], set[Index]]:
    """Return the trades with a sliver just inside the price, and those with one just beyond it.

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
