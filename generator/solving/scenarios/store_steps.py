"""One plan of the company's stores for all scenarios or past days, as steps that keep the rules."""

from dataclasses import replace

import numpy as np

from ...ampl.engines.highs import solve_mip
from ...market.components.stores import add_levels, must_charge
from ...market.islands import Island
from ...market.lp_builder import LPBuilder
from ...market.matrix import Vector
from ...market.model import Market
from ...market.records import Index
from ...runtime.deadline import Deadline
from .. import effort
from ..levels import let_cycles_end_higher
from ..strategies.price_quota.curves import QuotaCurve
from ..strategies.single_period.arrays import Period
from ..strategies.single_period.one_price import residual_steps
from .as_seller import StoreSteps
from .curves import HAIR, Rules
from .edited import prices_in
from .store_paths import best_paths

Plan = dict[Index, float]  # by period and store, the MW that it sells less those that it buys
_DUST = 1e-7
_COST_OF_TRADING_MORE = 10  # against trading less than planned, which cannot push a price over its next step


class PooledProfits:
    """What the company earns in each market and period, over a grid of what its stores sell. All buses count as one."""

    def __init__(self, markets: list[Market], rules: Rules) -> None:
        self.market, self.nets, self.profits = markets[0], dict[int, Vector](), dict[int, Vector]()
        for t in self.market.periods:
            periods = [Period(market.within([t]), [one_zone(market)]) for market in markets]
            curves = list(map(QuotaCurve, periods))
            self.nets[t] = _nets_to_try(curves, rules.quantum or HAIR)
            self.profits[t] = np.array([_profits(curve, self.nets[t]) for curve in curves])

    def best_plan(self, weights: Vector, deadline: Deadline, shifts: Vector | None = None) -> Plan | None:
        """For the weighted mean, with `shifts` added to each period's prices. It must be possible in every market that
        counts. None if the stores do best to rest."""
        profits = []
        for at, (t, each) in enumerate(self.profits.items()):
            mean = weights[weights > 0] @ each[weights > 0] + (0.0 if shifts is None else shifts[at]) * self.nets[t]
            profits.append((self.nets[t], mean - np.nan_to_num(mean[self.nets[t] == 0].item(), neginf=0.0)))
        paths = best_paths(self.market, profits, deadline) or {}
        plan = {
            (t, name): mw
            for name, path in paths.items()
            for t, mw in zip(self.market.periods, path.tolist(), strict=True)
        }
        return plan if any(plan.values()) else None


def one_zone(market: Market) -> Island:
    return Island(list(market.buses), [], np.zeros(0), np.zeros((0, len(market.buses))))


def _nets_to_try(curves: list[QuotaCurve], short: float) -> Vector:
    """An even grid is too coarse for stores as large as the market. Those get the points on either side of its steps,
    `short` of them so that the price is not left open."""
    steps = np.concatenate([residual_steps(curve.period)[1] for curve in curves])
    (least, most), count = curves[0].ends, effort.POINTS_ON_A_SIDE_OF_A_STORE
    nets = [np.zeros(1)]
    for power, reach in ((most, steps.max()), (least, steps.min())):
        if abs(power) <= abs(reach) / 2 or power * reach <= 0:
            nets.append(np.linspace(0, power, count + 1))
            continue
        end = min(power, reach, key=abs)
        corners = np.unique(steps[(steps / end > 0) & (steps / end <= 1)])
        corners = corners[:: len(corners) // count + 1]
        nets += [np.linspace(0, end, count + 1), corners - short, corners + short]
    return np.unique(np.clip(np.concatenate(nets), least, most))


def _profits(curve: QuotaCurve, nets: Vector) -> Vector:
    market, (prices, profits) = curve.period.market, curve.by_step(nets)
    is_barred = np.outer(prices <= market.floor, nets > 0) | np.outer(prices >= market.cap, nets < 0)
    return np.where(is_barred, -np.inf, profits).max(axis=0, initial=-np.inf)


def may_rest(market: Market) -> bool:
    return not any(must_charge(market, name) for name in market.own_stores)


def nearest_allowed(market: Market, plan: Plan, rules: Rules, deadline: Deadline) -> Plan | None:
    """It keeps the stores' limits, in whole quantity ticks. A store that rests in the plan may only be charged."""
    if not plan and may_rest(market):
        return {}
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
    x = solve_mip(matrix, 0.5, deadline, mip_max_nodes=effort.NODES_FOR_A_POOLED_PLAN, mip_feasibility_tolerance=1e-8).x
    if x is None:
        return None
    sizes = np.round(x[ticks]) * tick if tick else x[ticks]
    return {
        index: mw for index, mw in zip(every, np.where(sells, sizes, -sizes).tolist(), strict=True) if abs(mw) > _DUST
    }


def at_any_price(plan: Plan, extremes: tuple[float, float]) -> StoreSteps:
    return {index: (extremes[mw <= 0], mw) for index, mw in plan.items()}


def extreme_prices(markets: list[Market], rules: Rules, ticks_beyond: int = 1) -> tuple[float, float]:
    """Beyond all offers and bids, as far as the floor and cap allow."""
    prices = [price for market in markets for price in prices_in(market)]
    prices += [block.price for blocks in markets[0].purchases.values() for block in blocks]
    beyond = ticks_beyond * rules.tick
    return rules.nearest_price(min(prices) - beyond), rules.nearest_price(max(prices) + beyond)
