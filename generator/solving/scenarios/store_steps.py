"""One plan of the company's stores for all scenarios or past days, as steps that keep the rules."""

from dataclasses import replace

import numpy as np

from ...ampl.engines.highs import solve_mip
from ...market.components.stores import add_levels
from ...market.islands import Island
from ...market.lp_builder import LPBuilder
from ...market.matrix import Vector
from ...market.model import Market
from ...market.records import Index
from ...runtime.deadline import Deadline
from .. import effort
from ..levels import let_cycles_end_higher
from ..strategies.price_quota.curves import Pieces, QuotaCurve
from ..strategies.price_quota.store_plans import store_plans
from ..strategies.single_period.arrays import Period
from .as_seller import StoreSteps
from .curves import Rules
from .edited import prices_in

Plan = dict[Index, float]  # by period and store, the MW that it sells less those that it buys
_DUST = 1e-7
_COST_OF_TRADING_MORE = 10  # against trading less than planned, which cannot push a price over its next step


class PooledProfits:
    """What the company earns in each market and period, over a grid of what its stores sell. All buses count as one."""

    def __init__(self, markets: list[Market]) -> None:
        self.market, stores = markets[0], markets[0].own_stores.values()
        ends = -sum(store.charge_power for store in stores), sum(store.power for store in stores)
        self.nets = np.unique([np.linspace(0, end, effort.POINTS_ON_A_SIDE_OF_A_STORE + 1) for end in ends])
        self.profits = {t: np.array([self._of(market, t) for market in markets]) for t in self.market.periods}

    def _of(self, market: Market, t: int) -> Vector:
        one_zone = Island(list(market.buses), [], np.zeros(0), np.zeros((0, len(market.buses))))
        prices, profits = QuotaCurve(Period(market.within([t]), [one_zone])).by_step(self.nets)
        is_barred = np.outer(prices <= market.floor, self.nets > 0) | np.outer(prices >= market.cap, self.nets < 0)
        return np.where(is_barred, -np.inf, profits).max(axis=0, initial=-np.inf)

    def best_plan(self, weights: Vector, deadline: Deadline) -> Plan | None:
        """For the weighted mean. It must be possible in every market that counts."""
        curves = {t: self._pieces(weights[weights > 0] @ each[weights > 0]) for t, each in self.profits.items()}
        unlimited = replace(self.market, floor=-np.inf, cap=np.inf)  # the profits have taken those in
        found = store_plans(unlimited, curves, effort.GAP_OF_A_POOLED_PLAN, deadline, effort.NODES_FOR_A_POOLED_PLAN)
        best = max((plan for plan, _ in found if plan), key=lambda plan: plan.profit, default=None)
        if best is None:
            return None
        return {index: mw - best.values["mw_charged"][index] for index, mw in best.values["mw_discharged"].items()}

    def _pieces(self, profits: Vector) -> Pieces:
        """The lines between possible neighbours, and resting, which may stand alone."""
        is_possible, at = np.isfinite(profits), np.arange(len(profits))
        ends = np.r_[np.c_[at[:-1], at[1:]], np.c_[at, at][self.nets == 0]]
        ends = ends[is_possible[ends].all(axis=1)]
        return Pieces(self.nets[ends], profits[ends], np.zeros(ends.shape), np.zeros(len(ends)))


def nearest_allowed(market: Market, plan: Plan, rules: Rules) -> Plan | None:
    """It keeps the stores' limits, in whole quantity ticks. A store that rests in the plan may only be charged."""
    every, lp, tick = market.in_every_period(market.own_stores), LPBuilder({}, with_company=True), rules.quantum
    nets = np.array([plan.get(index, 0.0) for index in every])
    sells = nets > _DUST
    powers = np.array([(market.stores[name].power, market.stores[name].charge_power) for _, name in every])
    lp.add_columns("mw_discharged", every, 0.0, 0.0, (powers[:, 0] * sells).tolist())
    lp.add_columns("mw_charged", every, 0.0, 0.0, (powers[:, 1] * ~sells).tolist())
    add_levels(market, lp, market.own_stores)
    planned = lp.add_rows("planned", every, np.abs(nets).tolist(), np.abs(nets).tolist())
    lp.add_entries(planned, lp.add_columns("less", every, 1.0, 0.0), 1.0)
    lp.add_entries(planned, lp.add_columns("more", every, _COST_OF_TRADING_MORE, 0.0), -1.0)
    whole = lp.add_rows("whole", every, 0.0, 0.0)
    ticks = lp.add_columns("ticks", every, 0.0, 0.0)
    lp.add_entries(whole, ticks, -(tick or 1.0))
    for rows in (planned, whole):
        for side in ("mw_discharged", "mw_charged"):
            lp.add_entries(rows, lp.columns[side].values(), 1.0)
    if tick:
        let_cycles_end_higher(market, lp, cost=1.0, most=tick)
    matrix = lp.matrix()
    matrix.integer[ticks] = bool(tick)
    matrix = replace(matrix, maximise=True, cost=-matrix.cost)
    x = solve_mip(
        matrix, 0.5, Deadline(), mip_max_nodes=effort.NODES_FOR_A_POOLED_PLAN, mip_feasibility_tolerance=1e-8
    ).x
    if x is None:
        return None
    sizes = np.round(x[ticks]) * tick if tick else x[ticks]
    return {
        index: mw for index, mw in zip(every, np.where(sells, sizes, -sizes).tolist(), strict=True) if abs(mw) > _DUST
    }


def at_any_price(plan: Plan, markets: list[Market], rules: Rules, ticks_beyond: int = 1) -> StoreSteps:
    """Beyond all offers and bids, as far as the floor and cap allow."""
    prices = [price for market in markets for price in prices_in(market)]
    prices += [block.price for blocks in markets[0].purchases.values() for block in blocks]
    beyond = ticks_beyond * rules.tick
    low, high = rules.nearest_price(min(prices) - beyond), rules.nearest_price(max(prices) + beyond)
    return {index: (low if mw > 0 else high, mw) for index, mw in plan.items()}
