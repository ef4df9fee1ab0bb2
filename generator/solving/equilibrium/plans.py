"""What all the companies mean to sell and buy, and at which prices. Their offers follow from it."""

import math
import random
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from ...ampl.rendering.library import Templates
from ...errors import NoLimit
from ...market.model import Market
from ...market.outcomes import link_values
from ...market.records import Index, Trade, Values
from ...runtime.deadline import Deadline
from .. import effort
from ..clearing import Clearing
from ..first_clearings import at_cost
from ..task import plain_task

DUST = 1e-7  # MW


class Plan(NamedTuple):
    mw: tuple[float, ...]  # of each of the joint market's trades, without a sign
    prices: tuple[float, ...]  # that each faces
    is_firm: bool = False  # whether a company that no other can undercut asks the price for all of its MW

    def is_like(self, other: "Plan") -> bool:
        """A cycle seldom closes exactly, since each turn takes a sliver or a tick."""
        mine, theirs = (np.array(plan.mw + plan.prices) for plan in (self, other))
        return np.allclose(mine, theirs, rtol=effort.SHARE_THAT_IS_ALIKE, atol=effort.AMOUNT_THAT_IS_ALIKE)


def most_of(trade: Trade) -> float:
    return trade.block.size if trade.sign > 0 else trade.block.free


def merit_of(trade: Trade) -> float:
    """A trader sells from its cheapest blocks first, and buys for its most valuable."""
    return trade.sign * trade.block.price


def plan_of(joint: Market, totals: dict[Index, float], values: Values) -> Plan:
    """With these totals, at the prices in `values`."""
    left, mw = defaultdict(float, totals), {}
    for index, trade in sorted(joint.trades.items(), key=lambda item: merit_of(item[1])):
        most, trader = most_of(trade), (*index[:2], trade.sign)
        mw[index] = most if left[trader] > most - DUST else left[trader] if left[trader] > DUST else 0.0
        left[trader] -= mw[index]
    # With free offers a company can fold the prices of its ramps into what it asks.
    price, link = values.get("price", {}), {} if joint.free_offers else link_values(joint, values)
    faced = (price.get((i[0], trade.block.bus), 0.0) - link.get(i[:2], 0.0) for i, trade in joint.trades.items())
    return Plan(tuple(mw[index] for index in joint.trades), tuple(map(joint.allowed, faced)))


def plan_at_cost(templates: Templates, joint: Market) -> Plan:
    _check_that_prices_have_a_ceiling(joint)
    clearing = Clearing(templates, joint)
    if clearing.clear_within_store_rules(clearing.allowed(clearing.costs)) is None:
        clearing = Clearing(templates, joint)
        clearing.clear_as_asked()
    return _as_cleared(clearing)


def held_back(templates: Templates, joint: Market, plan: Plan, chance: random.Random) -> Plan:
    """Each trader's MW in all periods, times a share drawn by chance. That reaches other patterns of congestion."""
    traders = dict.fromkeys(index[1] for index in joint.trades)
    share = {trader: chance.uniform(effort.LEAST_SHARE_AT_A_START, 1.0) for trader in traders}
    factors = np.array([trade.sign * share[index[1]] for index, trade in joint.trades.items()])
    clearing = Clearing(templates, joint)
    return plan if clearing.clear_at(np.maximum(factors * plan.mw, clearing.forced)) is None else _as_cleared(clearing)


def _as_cleared(clearing: Clearing) -> Plan:
    values = clearing.values()
    return plan_of(clearing.market, clearing.market.totals_traded(values), values)


def _check_that_prices_have_a_ceiling(joint: Market) -> None:
    """Unless someone must trade at any price, the bids are that ceiling."""
    if joint.has_fixed_quantities and joint.cap == math.inf:
        try:
            at_cost(plain_task(), Clearing(Templates(), plain_task().posed(joint)), Deadline())
        except NoLimit as error:
            if error.price_rises:  # a fall matters only if one company can bring it about, and its answer shows that
                raise
