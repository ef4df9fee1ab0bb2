"""The best plan of the company's stores under one price, from each period's price-quota curve.

That curve is a period's best profit as a function of what the stores sell. On one step of the residual demand the price
is fixed, and the profit is concave and piecewise linear. The curve is the highest of those over all steps.

A price on what they sell in each period bounds the whole, and shows how much each piece must lose against that bound.
So a MILP over the pieces that lose little is exact, once its answer is no further from the bound than they are.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..ampl.rendering.library import Templates
from ..engines.highs import NO_NODE_LIMIT, LinearProgram, polish, solve_mip
from ..market.components.stores import Stores, earnings
from ..market.linear_market import Outcome
from ..market.lp_builder import LPBuilder
from ..market.matrix import Mask, Matrix, Vector
from ..market.model import Market, without_own_stores
from ..market.records import Index, Values
from ..runtime.deadline import Deadline
from .case_clearing import CaseClearing
from .one_price import OwnSupply, Period, residual_steps, supplies_by_price

GROWTH_OF_THE_LOSS_ALLOWED = 4  # from one MILP over the pieces to the next
GAP_OF_A_TAKERS_PLAN = 1e-6  # of the whole profit, of which a store's may be a small part
NODES_FOR_A_POOLED_PLAN = 500  # a limit that, unlike the clock, always stops at the same point
_CELLS = 400  # in which pieces are compared; more leave fewer that only come near the curve
_ROUNDING = 1e-9
_ZONE = "zone"


class ProfitPieces(NamedTuple):
    """`ProfitPieces` holds straight lines. All but the price have a column for each end."""

    net: Vector  # what the stores sell, less what they buy
    profit: Vector  # before the stores' own costs
    others: Vector  # the total of the company's other trades
    price: Vector

    def only(self, kept: Mask | list[int]) -> "ProfitPieces":
        return ProfitPieces(*(part[kept] for part in self))


def joined(parts: list[ProfitPieces]) -> ProfitPieces:
    return ProfitPieces(*map(np.concatenate, zip(*parts, strict=True)))


class _Steps(NamedTuple):
    """`_Steps` holds the steps at which the other trades have one supply curve. On each, the company sells from `least`
    to `most`."""

    price: Vector
    least: Vector
    most: Vector
    supply: OwnSupply


class QuotaCurve:
    def __init__(self, period: Period) -> None:
        self.period, market = period, period.market
        self.is_stored = np.array([trade.is_of_a_store for trade in market.trades.values()], dtype=bool)
        self.ends = period.least[self.is_stored].sum(), period.size[self.is_stored].sum()
        prices, wanted = residual_steps(period)
        self._steps = []
        for at, supply in supplies_by_price(period, prices, ~self.is_stored):
            reach = supply.kinks[0] + self.ends[0] - _ROUNDING, supply.kinks[-1] + self.ends[1] + _ROUNDING
            at = at & (wanted[:-1] >= reach[0]) & (wanted[1:] <= reach[1])
            self._steps.append(_Steps(prices[at], wanted[1:][at], wanted[:-1][at], supply))

    def _profit(self, price: Vector, net: Vector, others: Vector, supply: OwnSupply) -> Vector:
        period = self.period
        return price * (net + others - period.contracted.sum()) - supply.cost_of(others) + period.market.contract_value

    def by_step(self, nets: Vector) -> tuple[Vector, Vector]:
        """Return the steps' prices, and for each a row of profits. They are minus infinity where it cannot be
        reached."""
        rows = []
        for price, least, most, supply in self._steps:
            low = np.maximum(least[:, None] - nets, supply.kinks[0])
            high = np.minimum(most[:, None] - nets, supply.kinks[-1])
            others = np.clip(supply.at(price)[:, None], low, high)
            rows.append(np.where(low <= high + _ROUNDING, self._profit(price[:, None], nets, others, supply), -np.inf))
        return np.concatenate([steps.price for steps in self._steps]), np.vstack(rows)

    def pieces(self) -> ProfitPieces:
        """Return pieces that hold the curve, and little else."""
        return self._near_the_curve(joined([self._pieces_of(steps) for steps in self._steps]))

    def _pieces_of(self, steps: _Steps) -> ProfitPieces:
        """Return the pieces of some steps. As the stores sell more, the other trades first give way at the step's
        start, down to their supply at its price. Then the total crosses the step, and at its end they give way
        again."""
        price, least, most, supply = steps
        count, wanted = len(supply.kinks), np.searchsorted(supply.costs, price)[:, None]
        vertex = np.arange(count + 1)
        at_the_start = vertex < count - wanted
        others = supply.kinks[count - vertex - at_the_start]
        net = np.where(at_the_start, least[:, None], most[:, None]) - others
        step, first = np.nonzero((net[:, 1:] >= self.ends[0] - _ROUNDING) & (net[:, :-1] <= self.ends[1] + _ROUNDING))
        both = step[:, None], first[:, None] + np.arange(2)
        kept = np.clip(net[both], *self.ends)
        others = others[both] - (kept - net[both]) * (np.diff(others[both], axis=1) != 0)
        return ProfitPieces(kept, self._profit(price[step, None], kept, others, supply), others, price[step])

    def _near_the_curve(self, pieces: ProfitPieces) -> ProfitPieces:
        """Keep the pieces near the curve. Within a cell, a step's profit lies above its chord. A piece below the best
        chord is of no use there."""
        market, edges = self.period.market, np.linspace(*self.ends, _CELLS + 1)
        prices, profits = self.by_step(edges)
        profits = profits[(prices >= market.floor) & (prices <= market.cap)]  # the others restrict the stores
        if not len(profits) or self.ends[0] == self.ends[1]:
            return pieces
        best, cells = np.argmax(profits[:, :-1] + profits[:, 1:], axis=0), np.arange(_CELLS)
        chords = np.c_[profits[best, cells], profits[best, cells + 1]]
        has_a_chord = np.isfinite(chords).all(axis=1)

        first, last = np.clip(np.searchsorted(edges, pieces.net, side="right") - 1, 0, _CELLS - 1).T
        piece = np.repeat(np.arange(len(first)), last - first + 1)
        cell = first[piece] + np.arange(len(piece)) - np.searchsorted(piece, piece)
        sides = np.c_[edges[cell], edges[cell + 1]]
        nets = np.clip(pieces.net[piece], sides[:, :1], sides[:, 1:])
        own = along(pieces.net[piece], pieces.profit[piece], nets)
        chord = along(sides, np.where(has_a_chord[:, None], chords, 0.0)[cell], nets)
        is_of_use = ~has_a_chord[cell] | (own >= chord - _ROUNDING * (1 + np.abs(chord))).any(axis=1)
        return pieces.only(np.bincount(piece, is_of_use, len(first)) > 0)

    def other_trades(self, price: float, total: float) -> Vector:
        ((_, supply),) = supplies_by_price(self.period, np.array([price]), ~self.is_stored)
        return supply.by_trade(total)


def along(nets: Vector, values: Vector, at: Vector) -> Vector:
    """Return the values on the line through two points, row by row."""
    widths = np.diff(nets, axis=1)
    return values[:, :1] + np.diff(values, axis=1) * (at - nets[:, :1]) / np.where(widths > 0, widths, 1.0)


class StorePlan(NamedTuple):
    profit: float
    values: Values  # of the stores' variables
    prices: dict[int, float]
    others: dict[int, float]  # the total of the company's other trades


def store_plans(
    market: Market, curves: dict[int, ProfitPieces], gap: float, deadline: Deadline, most_nodes: int = NO_NODE_LIMIT
) -> Iterator[tuple[StorePlan | None, float]]:
    """Yield better and better plans, each with a bound on all."""
    stores = {name: store._replace(bus=_ZONE) for name, store in market.own_stores.items()}
    market = replace(market, stores=stores)
    if not all(len(pieces.price) for pieces in curves.values()):
        return
    relaxed, losses = _relaxation(market, curves, deadline)
    allowed, most = max(gap, _ROUNDING) * (1 + abs(relaxed)), max(loss.max() for loss in losses.values())
    while True:
        kept = {t: pieces.only(losses[t] <= allowed) for t, pieces in curves.items()}
        matrix = _matrix(market, kept, is_exact=True)
        result = solve_mip(matrix, gap, deadline, mip_max_nodes=most_nodes)
        x = None if result.x is None else polish(matrix, result.x)
        beyond = relaxed - allowed if allowed < most else -math.inf
        bound = min(relaxed, max(beyond, -math.inf if result.status == "infeasible" else result.bound))
        found = None if x is None else _plan(matrix, x, kept)
        yield found, bound
        reached = found.profit if found else -math.inf
        if deadline.expired or allowed >= most or bound - reached <= gap * abs(bound) or result.status == "limit":
            return
        allowed = min(GROWTH_OF_THE_LOSS_ALLOWED * allowed, max(relaxed - reached, 2 * allowed))


def _relaxation(market: Market, curves: dict[int, ProfitPieces], deadline: Deadline) -> tuple[float, dict[int, Vector]]:
    """Return a bound, and each piece's loss. An LP over the best ends so far gives the prices."""
    alone = LinearProgram(_matrix(market, {}, is_exact=False))
    sides = [list(alone.matrix.columns[side].values()) for side in ("mw_discharged", "mw_charged")]
    costs, periods = alone.matrix.cost[sides[0]].copy(), market.periods
    known = {t: {int(pieces.net.argmin()), int(pieces.net.argmax())} for t, pieces in curves.items()}
    best: tuple[float, dict[int, Vector]] = math.inf, {t: np.zeros(len(each.price)) for t, each in curves.items()}
    while not deadline.expired:
        mixed = LinearProgram(_matrix(market, {t: _ends(curves[t], known[t]) for t in periods}, is_exact=False))
        if not mixed.solve():
            break
        prices = -mixed.duals[[mixed.matrix.rows["balance"][t, _ZONE] for t in periods]]
        paid = np.repeat(prices, len(market.stores))
        alone.set_costs(np.r_[costs + paid, -paid], sides[0] + sides[1])
        worth = {t: curves[t].profit - price * curves[t].net for t, price in zip(periods, prices, strict=True)}
        if alone.solve() and (bound := alone.safe_bound() + sum(each.max() for each in worth.values())) < best[0]:
            best = bound, {t: each.max() - each.max(axis=1) for t, each in worth.items()}
        new = {t: {int(each.argmax())} - known[t] for t, each in worth.items()}
        if not any(new.values()):
            break
        known = {t: known[t] | new[t] for t in periods}
    return best


def _ends(pieces: ProfitPieces, positions: set[int]) -> ProfitPieces:
    """Return ends of pieces as pieces of no length. The positions count both ends of each."""
    piece, end = np.divmod(sorted(positions), 2)
    net, profit, others = (part[piece, end].repeat(2).reshape(-1, 2) for part in pieces[:3])
    return ProfitPieces(net, profit, others, pieces.price[piece])


def _matrix(market: Market, curves: dict[int, ProfitPieces], is_exact: bool) -> Matrix:
    """Return the program over the pieces. Each period takes one piece, and a share of the way along it. With no
    `curves`, the stores trade freely."""
    lp, side = LPBuilder({}, with_company=True), 0.0 if curves else math.inf
    lp.add_rows("balance", market.in_every_period([_ZONE]), -side, side)
    Stores().add_to_lp(market, lp)
    tops = {t: pieces.profit.max() for t, pieces in curves.items()}  # counted from these, the costs stay small
    if curves:
        indices = [(t, at) for t, pieces in curves.items() for at in range(len(pieces.price))]
        pieces, places = joined(list(curves.values())), [(t, _ZONE) for t, _ in indices]
        losses = [tops[t] for t, _ in indices] - pieces.profit[:, 0]
        taken = lp.add_columns("taken", indices, losses.tolist(), 0.0, 1.0)
        gone = lp.add_columns("gone", indices, (-np.diff(pieces.profit)).ravel().tolist(), 0.0, 1.0)
        balances = [lp.rows["balance"][place] for place in places]
        lp.add_entries(balances, taken, (-pieces.net[:, 0]).tolist())
        lp.add_entries(balances, gone, (-np.diff(pieces.net)).ravel().tolist())
        lp.add_rows("one_piece", market.in_every_period([_ZONE]), 1.0, 1.0)
        lp.add_entries(map(lp.rows["one_piece"].__getitem__, places), taken, 1.0)
        only_if_taken = lp.add_rows("only_if_taken", indices, -math.inf, 0.0)
        lp.add_entries(only_if_taken, gone, 1.0)
        lp.add_entries(only_if_taken, taken, -1.0)
    if is_exact:
        _add_store_rules(market, lp, curves)
    matrix = lp.matrix()
    for name in ("taken", "selling") if is_exact else ():
        matrix.integer[list(matrix.columns[name].values())] = True
    return replace(matrix, maximise=True, cost=-matrix.cost, offset=float(sum(tops.values())))


def _add_store_rules(market: Market, lp: LPBuilder, curves: dict[int, ProfitPieces]) -> None:
    """Add the stores' rules. A store goes one way, does not sell below the floor, and does not buy above the cap."""
    every = market.in_every_period(market.stores)
    selling = lp.add_columns("selling", every, 0.0, 0.0, 1.0)
    for variable, limit, sign in (("mw_discharged", market.floor, -1.0), ("mw_charged", market.cap, 1.0)):
        powers = [market.stores[name].charge_power if sign > 0 else market.stores[name].power for _, name in every]
        one_way = lp.add_rows(f"{variable}_one_way", every, -math.inf, powers if sign > 0 else 0.0)
        lp.add_entries(one_way, selling, [sign * power for power in powers])
        allowed = lp.add_rows(f"{variable}_allowed", every, -math.inf, powers)
        for rows in (one_way, allowed):
            lp.add_entries(rows, lp.columns[variable].values(), 1.0)
        for row, (t, _), power in zip(allowed, every, powers, strict=True):
            beyond = np.flatnonzero(sign * curves[t].price > sign * limit).tolist()
            lp.add_entries([row] * len(beyond), [lp.columns["taken"][t, at] for at in beyond], power)


def _plan(matrix: Matrix, x: Vector, curves: dict[int, ProfitPieces]) -> StorePlan:
    values = matrix.values(x)
    taken, gone = values.pop("taken"), values.pop("gone")
    chosen = {t: at for (t, at), share in taken.items() if share > 1 / 2}
    others = {t: float(np.interp(gone[t, at], (0, 1), curves[t].others[at])) for t, at in chosen.items()}
    return StorePlan(matrix.objective(x), values, {t: float(curves[t].price[at]) for t, at in chosen.items()}, others)


class PriceTaker(NamedTuple):
    """`PriceTaker` holds what the stores alone would earn at given prices, in working units."""

    promised: float
    earned: float
    outcome: Outcome | None  # None if the floor or cap keeps offers from bringing it about


def price_taker(market: Market, deadline: Deadline) -> PriceTaker | None:
    """Plan the stores as a price taker. The prices are those without the stores, and the rest of the company is at
    cost. Return None if the market cannot be cleared without them, or with that plan."""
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
    found = store_plans(alone, lines, GAP_OF_A_TAKERS_PLAN, deadline, NODES_FOR_A_POOLED_PLAN)
    return next((plan.values for plan, _ in found if plan), None)
