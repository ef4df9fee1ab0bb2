"""Clearings whose prices are not unique, as when demand ends exactly at a step."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..engines.highs import LinearProgram
from ..engines.optima import extreme_profit, optimal_duals
from ..market.linear_market import Seller
from ..market.matrix import Matrix, Vector
from ..runtime.deadline import Deadline
from . import effort

_DIFFERENT = 1e-5
_TRADED = 1e-7
_TRADING = ("output", "consumption", "mw_discharged", "mw_charged", "mw_bought")


@dataclass(frozen=True)
class Tie:
    """The periods whose prices are not unique, and how far the company's profit can lie below and above the stated."""

    periods: tuple[int, ...]
    below: float
    above: float


UNCHECKED = Tie((), 0.0, 0.0)  # the LP that would tell took too long


def tie_in(matrix: Matrix, x: Vector, y: Vector, company: Seller) -> Tie | None:
    """Of one optimal solution of the market's LP. The price of a bus at which nothing is traded does not count."""
    periods = _periods_with_other_prices(matrix, x, company)
    if not periods:
        return UNCHECKED if periods is None else None
    # The dispatch is held, so the range is that of the prices alone.
    paid_alike = replace(company, costs=company.signs * matrix.cost[company.columns])
    least, most = (extreme_profit(matrix, x, y, paid_alike, best) for best in (False, True))
    stated = paid_alike.profit(x, y)
    below, above = (math.inf if end is None else abs(end - stated) for end in (least, most))
    return Tie(periods, below, above)


def least_split(matrix: Matrix, x: Vector, y: Vector) -> Vector:
    """Of the valid prices, those that split least across borders, and among those the lowest."""
    return _least_in_turn(matrix, x, y, _splits_and_levels(matrix))


def best_paid(matrix: Matrix, x: Vector, y: Vector, company: Seller) -> Vector:
    """Of the valid prices, those that pay the company most, and among those the least split."""
    return _least_in_turn(matrix, x, y, [-company.net_sales(x), *_splits_and_levels(matrix)])


def _splits_and_levels(matrix: Matrix) -> list[Vector]:
    if "transfer_max" not in matrix.rows:
        return []
    splits, levels = np.zeros((2, len(matrix.row_low)))
    for side, sign in (("max", -1.0), ("min", 1.0)):
        splits[list(matrix.rows[f"transfer_{side}"].values())] = sign
    levels[list(matrix.rows["balance"].values())] = 1.0
    return [splits, levels]


def _least_in_turn(matrix: Matrix, x: Vector, y: Vector, costs: list[Vector]) -> Vector:
    if not costs:
        return y
    duals = optimal_duals(matrix, x)
    for cost in costs:
        lp = LinearProgram(replace(duals, cost=cost).folded())
        if not lp.solve():
            break
        y, duals = lp.x, replace(duals, cost=-cost).with_cutoff(-lp.objective)
    return y


def _periods_with_other_prices(matrix: Matrix, x: Vector, company: Seller) -> tuple[int, ...] | None:
    blocks = [at for name in _TRADING for at in matrix.columns.get(name, {}).values()]
    traded = (abs(matrix.a[:, blocks]) @ x[blocks] > _TRADED) | (company.contracted != 0)
    period_of = {row: t for (t, _), row in matrix.rows["balance"].items() if traded[row]}
    first, is_paid = next(iter(matrix.rows["balance"]))[0], np.abs(company.net_sales(x)) > _TRADED
    for positions in (positions for name, positions in matrix.rows.items() if name != "balance"):
        period_of |= {
            row: i[0] if i and isinstance(i[0], int) else first for i, row in positions.items() if is_paid[row]
        }
    rows, weights = list(period_of), np.zeros(len(traded))
    weights[rows] = np.random.default_rng(0).uniform(1, 2, len(rows))  # so that no two moves cancel
    duals = replace(optimal_duals(matrix, x), cost=weights).folded()
    # A price with no limit is not unique either, and a wide box shows that as well as any.
    far = 1e3 * (1 + np.abs(matrix.cost).max(initial=0))
    duals.low[rows], duals.high[rows] = np.maximum(duals.low[rows], -far), np.minimum(duals.high[rows], far)
    deadline = Deadline.after(effort.SECONDS_TO_LOOK_FOR_A_TIE)
    ends = [
        lp.x[rows] for best in (False, True) if (lp := LinearProgram(replace(duals, maximise=best), deadline)).solve()
    ]
    if len(ends) < 2 and deadline.expired:
        return None
    moved = np.flatnonzero(np.ptp(ends, axis=0) > _DIFFERENT).tolist() if ends else []
    return tuple(sorted({period_of[rows[at]] for at in moved}))
