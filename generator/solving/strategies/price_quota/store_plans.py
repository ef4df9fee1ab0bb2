"""The stores' best plan, given each period's profit as pieces over what they sell.

A price on what they sell in each period bounds the whole, and shows how much each piece must lose against that bound.
So a MILP over the pieces that lose little is exact, once its answer is no further from the bound than they are.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ....engines.highs import NO_NODE_LIMIT, LinearProgram, polish, solve_mip
from ....market.components.stores import Stores
from ....market.lp_builder import LPBuilder
from ....market.matrix import Matrix, Vector
from ....market.model import Market
from ....market.records import Values
from ....runtime.deadline import Deadline
from ... import effort
from .curves import ProfitPieces, joined

_ZONE = "zone"
_ROUNDING = 1e-9


class StorePlan(NamedTuple):
    profit: float
    values: Values  # of the stores' variables
    prices: dict[int, float]
    others: dict[int, float]  # the total of the company's other trades


def store_plans(
    market: Market, curves: dict[int, ProfitPieces], gap: float, deadline: Deadline, most_nodes: int = NO_NODE_LIMIT
) -> Iterator[tuple[StorePlan | None, float]]:
    """Better and better ones, each with a bound on all."""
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
        allowed = min(effort.GROWTH_OF_THE_LOSS_ALLOWED * allowed, max(relaxed - reached, 2 * allowed))


def _relaxation(market: Market, curves: dict[int, ProfitPieces], deadline: Deadline) -> tuple[float, dict[int, Vector]]:
    """A bound, and each piece's loss. An LP over the best ends so far gives the prices."""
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
    """As pieces of no length. The positions count both ends of each."""
    piece, end = np.divmod(sorted(positions), 2)
    net, profit, others = (part[piece, end].repeat(2).reshape(-1, 2) for part in pieces[:3])
    return ProfitPieces(net, profit, others, pieces.price[piece])


def _matrix(market: Market, curves: dict[int, ProfitPieces], is_exact: bool) -> Matrix:
    """Each period takes one piece, and a share of the way along it. With no `curves`, the stores trade freely."""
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
    for name in ("taken", "selling") * is_exact:
        matrix.integer[list(matrix.columns[name].values())] = True
    return replace(matrix, maximise=True, cost=-matrix.cost, offset=float(sum(tops.values())))


def _add_store_rules(market: Market, lp: LPBuilder, curves: dict[int, ProfitPieces]) -> None:
    """A store goes one way, does not sell below the floor, and does not buy above the cap."""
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
