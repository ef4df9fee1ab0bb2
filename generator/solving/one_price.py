"""One period of the bundled model as arrays, the scan of its residual demand, and the incumbents that follow.

At each offer or bid the company can sell any amount within a range, and takes that nearest to its own supply at that
price. Between two of them its output is fixed, so its profit is linear in the price and the ends are enough.
"""

import math
from typing import NamedTuple

import numpy as np

from ..case.connected import islands
from ..market.linear_market import Outcome, Positions, best_of
from ..market.matrix import Mask, Matrix, Vector
from ..market.model import Market
from ..market.ranges import Island, Ranges, islands_of
from ..market.records import Block
from .case_clearing import EPSILON_MW, CaseClearing
from .relaxation import Box, Nodes, Relaxation

NEARLY_REACHED = 0.9  # the share of its limit from which a limit joins a search nearby
_ROUNDING = 1e-9


class ResidualDemand(NamedTuple):
    prices: Vector  # of the rivals' offers and the bids, rising
    left: Vector  # MW below the first price, and then from each price on
    traded: float  # MW that would be consumed without the company

    def at(self, prices: Vector) -> Vector:
        return self.left[np.searchsorted(self.prices, prices, side="right")]

    def price_for(self, sold: Vector, highest: bool = True) -> Vector:
        """Return the price at which the company sells that much. At a corner that is a range, of which this is one
        end."""
        step = np.searchsorted(-self.left[1:], -sold, side="right" if highest else "left")
        return np.r_[self.prices, self.prices.max(initial=0.0)][step]

    def rescaled(self, price: float, power: float) -> "ResidualDemand":
        return ResidualDemand(self.prices * price, self.left * power, self.traded * power)

    def deepened(self, factor: float, sold: float) -> "ResidualDemand":
        """Return a deeper curve. From where the company sells that much, it takes `factor` times the MW to move the
        price."""
        return self._replace(left=sold + factor * (self.left - sold))


def falling_from(wanted: float, prices: Vector, sizes: Vector) -> ResidualDemand:
    """Return a residual demand that falls by each offer's or bid's size as the price passes it."""
    levels, step = np.unique(prices, return_inverse=True)
    return ResidualDemand(levels, wanted - np.r_[0, np.cumsum(np.bincount(step.astype(int), sizes, len(levels)))], 0.0)


def residual_of(offers: Vector, bids: Vector, forced: float = 0.0) -> ResidualDemand:
    """Return the residual demand of offers and bids whose rows each have a price and a size."""
    curve = falling_from(bids[:, 1].sum() - forced, *np.r_[offers, bids].T)
    return curve._replace(traded=float(bids[bids[:, 0] >= curve.price_for(np.zeros(1))[0], 1].sum()))


def residual_demand(market: Market, t: int) -> ResidualDemand:
    rivals = market.rival_blocks(t)
    offers, bids = (
        np.array([(b.price, b.free) for b in side], float).reshape(-1, 2) for side in (rivals, market.demand[t])
    )
    return residual_of(offers, bids, sum(block.least for block in rivals))


Day = dict[int, ResidualDemand]  # by period


class Period(Nodes):
    """A `Period` is one period of the bundled model as arrays. Only buses at which something is traded are kept."""

    def __init__(self, market: Market, islands: list[Island]) -> None:
        self.market, (self.t,) = market, market.periods
        supply, demand, borders = market.supply[self.t], market.demand[self.t], list(market.borders[self.t].values())
        trades = market.trades.values()
        own = [trade.block for trade in trades]
        used = {block.bus for block in supply + demand + own + market.contracts[self.t]}
        used |= {bus for border in borders for bus in border[:2]}
        self.buses = [bus for island in islands for bus in island.buses if bus in used]
        self.position = {bus: at for at, bus in enumerate(self.buses)}
        self._lay_limits(islands)
        self.floor, self.cap, self.contract_value = market.floor, market.cap, market.contract_value
        rivals = market.rival_blocks(self.t)
        self.own_bus, self.cost, self.least, self.size = self._columns(own)
        self.most_below_the_floor = np.array([trade.most_below_the_floor for trade in trades], dtype=float)
        self.least_above_the_cap = np.array([trade.least_above_the_cap for trade in trades], dtype=float)
        self.other_bus, self.other_price, least, size = self._columns(rivals + demand)
        self.other_size = size - least
        self.base = self.by_bus(self.other_bus, np.r_[least[: len(rivals)], -size[len(rivals) :]])
        self.other_is_linked, self.own_is_linked = np.zeros(len(size), dtype=bool), np.zeros(len(own), dtype=bool)
        contract_bus, _, _, sold = self._columns(market.contracts[self.t])
        self.contracted = self.by_bus(contract_bus, sold)
        self.start = np.array([self.position[border.start] for border in borders], dtype=int)
        self.end = np.array([self.position[border.end] for border in borders], dtype=int)
        self.forward, self.reverse = (np.array([b[side] for b in borders], dtype=float) for side in (2, 3))
        self._islands, self.all_buses = islands, [bus for island in islands for bus in island.buses]

    def _columns(self, blocks: list[Block]) -> tuple[Positions, Vector, Vector, Vector]:
        price, least, size = np.array([(b.price, b.least, b.size) for b in blocks], dtype=float).reshape(-1, 3).T
        return np.array([self.position[b.bus] for b in blocks], dtype=int), price, least, size

    def _lay_limits(self, islands: list[Island]) -> None:
        self.island = np.zeros(len(self.buses), dtype=int)
        effect, row = np.zeros((sum(len(island.limited) for island in islands), len(self.buses))), 0
        for number, island in enumerate(islands):
            assert island.effect is not None
            kept = [at for at, bus in enumerate(island.buses) if bus in self.position]
            columns = [self.position[island.buses[at]] for at in kept]
            self.island[columns] = number
            effect[row : row + len(island.limited), columns] = island.effect[:, kept]
            row += len(island.limited)
        self.effect = np.vstack([effect, -effect])
        self.limit = self.weight = np.tile(np.concatenate([island.limits for island in islands]), 2)
        self.totals, self.matters = np.zeros(len(islands)), np.zeros(len(self.limit), dtype=bool)
        limited = [item for island in islands for item in island.limited]
        self.limit_names = [(f"{kind}_{side}", name) for side in ("max", "min") for kind, name in limited]

    def at_every_bus(self, prices: Vector, duals: Vector) -> Vector:
        """Return the prices of `all_buses`, from those of the kept ones. An island with none of those has price
        zero."""
        net, row, parts = np.subtract(*np.split(duals, 2)), 0, []
        for island in self._islands:
            assert island.effect is not None
            drops, row = net[row : row + len(island.limited)] @ island.effect, row + len(island.limited)
            kept = next((at for at, bus in enumerate(island.buses) if bus in self.position), None)
            parts.append(0 * drops if kept is None else prices[self.position[island.buses[kept]]] + drops[kept] - drops)
        return np.concatenate(parts)

    def everything(self) -> Box:
        """Return a box with no limit on any price."""
        wide = np.full(len(self.buses), np.inf)
        return self.drop_unreachable_limits(Box(-wide, wide, np.full(len(self.limit), np.inf), 2 * self.limit))

    def box_of(self, ranges: Ranges) -> Box:
        low, high = np.array([ranges["price"][self.t, bus] for bus in self.buses]).reshape(-1, 2).T
        duals = np.array([ranges.most(f"{family}_dual", (self.t, name)) for family, name in self.limit_names])
        return self.drop_unreachable_limits(Box(low, high, duals, 2 * self.limit))

    def narrowed(self, ranges: Ranges, box: Box) -> Ranges:
        narrow = ranges.copy()
        for bus, low, high in zip(self.buses, box.low.tolist(), box.high.tolist(), strict=True):
            narrow.narrow("price", (self.t, bus), low, high)
        for (family, name), most in zip(self.limit_names, box.most_dual.tolist(), strict=True):
            narrow.narrow(f"{family}_dual", (self.t, name), high=most)
        return narrow


class Scan(NamedTuple):
    profit: float
    price: float
    outputs: Vector  # of the company's trades
    is_bounded: bool  # false if the profit may grow without end beyond the first or the last price


class OwnSupply:
    """`OwnSupply` holds the company's trades, cheapest first, each from its `least` to its `most`."""

    def __init__(self, costs: Vector, least: Vector, most: Vector) -> None:
        self._least, self._order = least, np.argsort(costs, kind="stable")
        self._free, self.costs = (most - least)[self._order], costs[self._order]
        self.kinks = least.sum() + np.r_[0, np.cumsum(self._free)]
        self._spent = least @ costs + np.r_[0, np.cumsum(self._free * self.costs)]

    def at(self, prices: Vector) -> Vector:
        return self.kinks[np.searchsorted(self.costs, prices)]

    def cost_of(self, totals: Vector) -> Vector:
        return np.interp(totals, self.kinks, self._spent)

    def by_trade(self, total: float) -> Vector:
        outputs = self._least.copy()
        outputs[self._order] += np.clip(total - self.kinks[:-1], 0, self._free)
        return outputs


def residual_steps(period: Period) -> tuple[Vector, Vector]:
    """Return the others' prices with the floor and the cap, and what is wanted from the company below, between and
    above."""
    limits = [limit for limit in (period.market.floor, period.market.cap) if math.isfinite(limit)]
    sizes = np.r_[period.other_size, np.zeros(len(limits))]
    curve = falling_from(-period.base.sum(), np.r_[period.other_price, limits], sizes)
    return curve.prices, curve.left


def supplies_by_price(period: Period, prices: Vector, kept: Mask | slice = slice(None)) -> list[tuple[Mask, OwnSupply]]:
    """Return the supply of the `kept` trades at the prices below the floor, at those up to the cap, and at those above
    it."""
    below, above = prices < period.market.floor, prices > period.market.cap
    ranges = (
        (below, period.least, period.most_below_the_floor),
        (~below & ~above, period.least, period.size),
        (above, period.least_above_the_cap, period.size),
    )
    return [(at, OwnSupply(period.cost[kept], least[kept], most[kept])) for at, least, most in ranges if at.any()]


def is_bounded(period: Period, wanted: Vector) -> bool:
    """Return whether the profit cannot grow without end beyond the first or the last price."""
    market, contracted = period.market, period.contracted.sum()
    most_far_below = (period.most_below_the_floor if market.floor > -math.inf else period.size).sum()
    least_far_above = (period.least_above_the_cap if market.cap < math.inf else period.least).sum()
    can_fall = wanted[0] <= most_far_below + _ROUNDING and wanted[0] < contracted - _ROUNDING
    can_rise = wanted[-1] >= least_far_above - _ROUNDING and wanted[-1] > contracted + _ROUNDING
    return not (can_fall or can_rise)


def scan(period: Period) -> Scan | None:
    """Return the best point on the residual demand, or None if no price clears the market."""
    (prices, wanted), contracted, best = residual_steps(period), period.contracted.sum(), None
    for at, supply in supplies_by_price(period, prices):
        least, most = np.maximum(wanted[1:][at], supply.kinks[0]), np.minimum(wanted[:-1][at], supply.kinks[-1])
        sold = np.clip(supply.at(prices[at]), least, most)
        profits = prices[at] * (sold - contracted) - supply.cost_of(sold) + period.market.contract_value
        profits = np.where(least <= most + _ROUNDING, profits, -np.inf)
        step = int(np.argmax(profits))
        if profits[step] > (best.profit if best else -np.inf):
            outputs = supply.by_trade(sold[step])
            best = Scan(float(profits[step]), float(prices[at][step]), outputs, is_bounded(period, wanted))
    return best


class Candidate(NamedTuple):
    period: Period
    profit: float
    outputs: Vector  # of the company's blocks
    prices: Vector  # of the period's buses
    duals: Vector  # of its limits

    @classmethod
    def of_scan(cls, period: Period, scan: Scan) -> "Candidate":
        prices = np.full(len(period.buses), scan.price)
        return cls(period, scan.profit, scan.outputs, prices, np.zeros(len(period.limit)))

    @classmethod
    def at(cls, relaxation: Relaxation, x: Vector) -> "Candidate":
        period, duals = relaxation.period, np.zeros(len(relaxation.period.limit))
        duals[relaxation.priced] = np.maximum(x[relaxation.duals[: len(relaxation.priced)]], 0)
        prices = x[relaxation.prices][relaxation.zone]
        return cls(period, relaxation.matrix.objective(x), x[relaxation.outputs], prices, duals)


def outcome_of(plan: Candidate, clearing: CaseClearing) -> Outcome | None:
    """Return a plan's outcome, or None unless its prices are valid ones at its outputs."""
    outputs = np.clip(plan.outputs, plan.period.least, plan.period.size)
    if clearing.clear_at(outputs) is None or not clearing.adopt(_row_duals(plan, clearing.matrix)):
        return None
    return clearing.outcome()


def _row_duals(plan: Candidate, matrix: Matrix) -> Vector:
    """Return the dual of every row of the market's LP. Those of flows, borders and references follow from the rest."""
    period, t, prices, duals = plan.period, plan.period.t, plan.prices, plan.duals
    rows, y = matrix.rows, np.zeros(len(matrix.row_low))
    for at in np.flatnonzero(duals).tolist():
        family, name = period.limit_names[at]
        y[rows[family][t, name]] = -duals[at] if family.endswith("max") else duals[at]
    y[[rows["balance"][t, bus] for bus in period.all_buses]] = period.at_every_bus(prices, duals)
    splits = (prices[period.end] - prices[period.start]).tolist()
    for name, split in zip(period.market.borders[t], splits, strict=True):
        y[rows["transfer_max" if split > 0 else "transfer_min"][t, name]] = -split
    for family, variable in (("flow_law", "flow"), ("reference_angle", "angle")):
        unmet = y @ matrix.a
        for index, row in rows.get(family, {}).items():
            y[row] = -unmet[matrix.columns[variable][index]]
    return y


class Incumbent:
    """The `Incumbent` keeps the best outcome. Each one is a clearing of the market's own LP, so its profit is really
    reached."""

    def __init__(self, period: Period, clearing: CaseClearing, best: Outcome | None) -> None:
        self.period, self.clearing, self.best = period, clearing, best
        limits = [(*family.split("_"), name) for family, name in period.limit_names]
        self._limited = np.array([clearing.matrix.columns[kind][period.t, name] for kind, _, name in limits], dtype=int)
        self._signs = np.repeat([1.0, -1.0], len(limits) // 2)
        self._were_full = np.zeros(len(limits), dtype=bool)  # in any trial

    def nearly_reached(self, outcome: Outcome) -> Mask:
        used = self._signs * self.clearing.matrix.vector(outcome.values)[self._limited]
        return self._were_full | (used >= NEARLY_REACHED * self.period.limit)

    @property
    def profit(self) -> float:
        return self.best.value if self.best else -np.inf

    def try_outputs(self, outputs: Vector, only_if_better: bool = False) -> Outcome | None:
        if (earned := self.clearing.clear_at_best_prices(outputs)) is None:
            return None
        self._were_full |= self._signs * self.clearing.x[self._limited] >= self.period.limit - EPSILON_MW
        if only_if_better and earned <= self.profit:
            return None
        self.best = best_of(self.best, outcome := self.clearing.outcome())
        return outcome

    def try_scan(self, scan: Scan) -> None:
        if not self._try_prices(Candidate.of_scan(self.period, scan)):
            self.try_outputs(scan.outputs)

    def try_point(self, relaxation: Relaxation, x: Vector, is_equilibrium: bool) -> float:
        plan = Candidate.at(relaxation, x)
        if not (is_equilibrium and self._try_prices(plan)):
            self.try_outputs(plan.outputs, only_if_better=True)
        return self.profit

    def _try_prices(self, plan: Candidate) -> bool:
        """Return whether these are prices of the market when the company sells that much."""
        if plan.profit <= self.profit:
            return True
        self.best = best_of(self.best, outcome := outcome_of(plan, self.clearing))
        return outcome is not None


def has_one_price(market: Market) -> bool:
    """Return whether no line or border can ever part the prices of the market's buses."""
    if market.lines:
        parts = islands_of(market)
        if market.features.interconnectors or market.rival_stores or len(parts) > 1 or parts[0].effect is None:
            return False
        return not any(Period(market.within([t]), parts).everything().priced.any() for t in market.periods)
    for t in market.periods if len(market.buses) > 1 else ():
        bought = sum(block.size for block in market.demand[t] + market.purchases[t])
        most = bought + sum(store.charge_power for store in market.stores.values())
        ample = [border[:2] for border in market.borders[t].values() if min(border[2:4]) > most]
        if len(islands(market.buses, ample)) > 1:
            return False
    return True
