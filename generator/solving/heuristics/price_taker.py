"""What the company's stores would do if they took the prices as given, and what that plan really earns."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...ampl.rendering.library import Templates
from ...market.components.stores import earnings
from ...market.model import Market, without_own_stores
from ...market.outcomes import Outcome
from ...market.records import Index, Values
from ...runtime.deadline import Deadline
from .. import effort
from ..case_clearing import CaseClearing
from ..strategies.price_quota.curves import ProfitPieces
from ..strategies.price_quota.store_plans import store_plans


class PriceTaker(NamedTuple):
    """Of the stores alone, in working units."""

    promised: float
    earned: float
    outcome: Outcome | None  # None if the floor or cap keeps offers from bringing it about


def price_taker(market: Market, deadline: Deadline) -> PriceTaker | None:
    """The prices are those without the stores, and the rest of the company is at cost. None if the market cannot be
    cleared without them, or with that plan."""
    without = CaseClearing(Templates(), without_own_stores(market), deadline)
    if without.clear(without.allowed(without.costs)) is None:
        return None
    prices = without.values()["price"]
    plan: Values = {"price": prices, "mw_discharged": {}, "mw_charged": {}}
    for name in market.own_stores:
        if (values := _best_at(prices, market, name, deadline)) is None:
            return None
        for side in ("mw_discharged", "mw_charged"):
            plan[side] |= values[side]
    clearing = CaseClearing(Templates(), market, deadline)
    planned = market.traded_by_stores(plan)
    most, least = (np.where(clearing.is_stored, planned, end) for end in (clearing.sizes, clearing.forced))
    if clearing.clear(clearing.allowed(clearing.costs), most, least) is None:
        return None
    promised, earned = (
        sum(mw for _, mw in earnings(market, market.own_stores, at)) for at in (plan, clearing.values())
    )
    return PriceTaker(promised, earned, clearing.outcome())


def _best_at(prices: dict[Index, float], market: Market, name: str, deadline: Deadline) -> Values | None:
    store = market.stores[name]
    nets, at_its_bus = np.array([[-store.charge_power, store.power]]), {t: prices[t, store.bus] for t in market.periods}
    lines = {t: ProfitPieces(nets, price * nets, 0 * nets, np.array([price])) for t, price in at_its_bus.items()}
    alone = replace(market, stores={name: store})
    found = store_plans(alone, lines, effort.GAP_OF_A_TAKERS_PLAN, deadline, effort.NODES_FOR_A_POOLED_PLAN)
    return next((plan.values for plan, _ in found if plan), None)
