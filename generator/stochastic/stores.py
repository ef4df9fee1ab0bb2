"""One plan of the company's stores for all scenarios or past days, as steps that keep their levels.

The plan is found by dynamic programming over each store's level. On stepped curves the profit is a saw's edge in what
the stores sell, and a MILP would take seconds to prove a plan, again for each day that is left out.
"""

from dataclasses import replace

import numpy as np

from ..engines.highs import solve_mip
from ..market.components.stores import add_levels, must_charge
from ..market.lp_builder import LPBuilder
from ..market.matrix import Vector
from ..market.model import Market
from ..market.ranges import Island
from ..market.records import Index, Store
from ..runtime.deadline import Deadline
from ..solving.case_clearing import let_cycles_end_higher
from ..solving.one_price import Period, residual_steps
from ..solving.price_quota import NODES_FOR_A_POOLED_PLAN, QuotaCurve
from .clearings import StoreSteps
from .curves import CORNER_MARGIN_MW, Rules, prices_in

POINTS_ON_A_SIDE_OF_A_STORE = 20  # at which the mean profit is worked out; more would only fit the scenarios' noise
SHARE_FOR_A_POOLED_PLAN = 1 / 3  # of what is left; the curves and the judging get the rest
SECONDS_TO_ROUND_A_PLAN = 0.5  # to whole ticks, which mostly takes a tenth of that
LEVELS_OF_A_STORE = 201  # between which the worth of its energy is taken to be straight
STARTS_OF_A_CYCLE = 9  # levels that a cyclic store is tried from
ROUNDS_OF_THE_STORES = 3  # in which each is planned against the others
Profits = list[tuple[Vector, Vector]]  # for each period: a rising grid of what the stores sell, and what each earns
_ROUNDING = 1e-9
_OUT_OF_REACH = 1e6  # times the largest profit: what a trade costs that the market cannot take
_SHORT_AT_THE_END = 100  # likewise, for a whole power's worth of energy
Plan = dict[Index, float]  # by period and store, the MW that it sells less those that it buys
_DUST = 1e-7
_COST_OF_TRADING_MORE = 10  # against trading less than planned, which cannot push a price over its next step


def best_paths(market: Market, profits: Profits, deadline: Deadline) -> dict[str, Vector] | None:
    """Return what each store sells, less what it buys. Several are planned in turn. Return None if no plan is possible
    in time."""
    largest = max(np.abs(each[np.isfinite(each)]).max(initial=0.0) for _, each in profits) or 1.0
    profits = [(nets, np.nan_to_num(each, neginf=-_OUT_OF_REACH * largest)) for nets, each in profits]
    stores = market.own_stores
    sold = {name: np.zeros(len(profits)) for name in stores}
    for _ in range(ROUNDS_OF_THE_STORES if len(stores) > 1 else 1):
        for name, store in stores.items():
            if deadline.expired:
                return None
            others = sum(sold.values(), np.zeros(len(profits))) - sold[name]
            inflows = np.array([market.inflows[t].get(name, 0.0) for t in market.periods])
            path = _Path(store, inflows, [(nets - mw, each) for (nets, each), mw in zip(profits, others, strict=True)])
            starts = np.linspace(store.final, store.energy, STARTS_OF_A_CYCLE) if store.is_cyclic else [store.initial]
            value, sold[name] = max((path.best(start, largest) for start in starts), key=lambda found: found[0])
    return sold if value > -_OUT_OF_REACH * largest / 2 else None


class _Path:
    def __init__(self, store: Store, inflows: Vector, profits: Profits) -> None:
        self.store, self.inflows, self.profits = store, inflows, profits
        ends = [0.0, -store.charge_power, store.power]
        self._nets = [np.r_[ends, nets[(nets > ends[1]) & (nets < ends[2])]] for nets, _ in profits]

    def best(self, start: float, largest: float) -> tuple[float, Vector]:
        """Return what the best path from this level earns, and its MW. A cyclic store must come back to it."""
        store, count = self.store, len(self.profits)
        final = start if store.is_cyclic else store.final
        lowest = start * store.retention**count + count * store.gain(0.0, store.power)
        highest = start + count * store.gain(store.charge_power, 0.0) + self.inflows.sum()
        grid = np.linspace(max(lowest, 0.0), min(highest, store.energy), LEVELS_OF_A_STORE)
        levels = np.unique(np.r_[grid, start, final])
        per_mwh = _SHORT_AT_THE_END * largest / (max(store.power, store.charge_power) or 1.0)
        to_come = [-per_mwh * np.maximum(final - levels, 0.0)]
        for t in reversed(range(1, count)):
            to_come.insert(0, self._choices(t, levels, final, levels, to_come[0])[0].max(axis=1))
        level, sold, worth = start, np.zeros(count), []
        for t in range(count):
            values, nets, after = (each[0] for each in self._choices(t, np.array([level]), final, levels, to_come[t]))
            chosen = int((values >= values.max() - _ROUNDING * largest).argmax())  # so that it rests in a tie
            worth.append(float(values[chosen]))
            level, sold[t] = after[chosen], nets[chosen]
        return worth[0], sold

    def _choices(self, t: int, before: Vector, final: float, levels: Vector, to_come: Vector) -> tuple[Vector, ...]:
        """Return the worth, the MW and the level after it, by level and choice. Three choices end at a level that
        matters."""
        store, held = self.store, self.store.retention * before[:, None] + self.inflows[t]
        lacking = np.array([0.0, final, store.energy]) - held
        exact = -np.where(lacking > 0, lacking / store.charge_efficiency, lacking * store.discharge_efficiency)
        nets = np.c_[np.tile(self._nets[t], (len(before), 1)), np.clip(exact, -store.charge_power, store.power)]
        given = np.maximum(nets, 0.0)
        after = held + store.charge_efficiency * (given - nets) - given / store.discharge_efficiency
        is_possible = (after > -_ROUNDING) & (after < store.energy + self.inflows[t] + _ROUNDING)
        after = np.clip(after, 0.0, store.energy)
        values = np.interp(nets, *self.profits[t]) - store.cost * given + np.interp(after, levels, to_come)
        return np.where(is_possible, values, -np.inf), nets, after


class PooledProfits:
    """`PooledProfits` holds what the company earns in each market and period, over a grid of what its stores sell. All
    buses count as one."""

    def __init__(self, markets: list[Market], rules: Rules) -> None:
        self.market, self.nets, self.profits = markets[0], dict[int, Vector](), dict[int, Vector]()
        for t in self.market.periods:
            periods = [Period(market.within([t]), [one_zone(market)]) for market in markets]
            curves = list(map(QuotaCurve, periods))
            self.nets[t] = _nets_to_try(curves, rules.quantum or CORNER_MARGIN_MW)
            self.profits[t] = np.array([_profits(curve, self.nets[t]) for curve in curves])

    def best_plan(self, weights: Vector, deadline: Deadline, shifts: Vector | None = None) -> Plan | None:
        """Return the best plan for the weighted mean, with `shifts` added to each period's prices. It must be possible
        in every market that counts. Return None if the stores do best to rest."""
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
    """Return the stores' net sales to try. An even grid is too coarse for stores as large as the market. Those get the
    points on either side of its steps, `short` of them so that the price is not left open."""
    steps = np.concatenate([residual_steps(curve.period)[1] for curve in curves])
    (least, most), count = curves[0].ends, POINTS_ON_A_SIDE_OF_A_STORE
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
    """Return the nearest plan that keeps the stores' limits, in whole quantity ticks. A store that rests in the plan
    may only be charged."""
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
    x = solve_mip(matrix, 0.5, deadline, mip_max_nodes=NODES_FOR_A_POOLED_PLAN, mip_feasibility_tolerance=1e-8).x
    if x is None:
        return None
    sizes = np.round(x[ticks]) * tick if tick else x[ticks]
    return {
        index: mw for index, mw in zip(every, np.where(sells, sizes, -sizes).tolist(), strict=True) if abs(mw) > _DUST
    }


def at_any_price(plan: Plan, extremes: tuple[float, float]) -> StoreSteps:
    return {index: (extremes[mw <= 0], mw) for index, mw in plan.items()}


def extreme_prices(markets: list[Market], rules: Rules, ticks_beyond: int = 1) -> tuple[float, float]:
    """Return prices beyond all offers and bids, as far as the floor and cap allow."""
    prices = [price for market in markets for price in prices_in(market)]
    prices += [block.price for blocks in markets[0].purchases.values() for block in blocks]
    beyond = ticks_beyond * rules.tick
    return rules.nearest_price(min(prices) - beyond), rules.nearest_price(max(prices) + beyond)
