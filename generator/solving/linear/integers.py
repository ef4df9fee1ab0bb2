"""The company's integer variables. It fixes them before the market clears, so the operator still solves an LP."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ...defaults import GAP
from ...engines.highs import solve_mip
from ...errors import InputError, SolveError
from ...market.linear_market import LinearMarket, Point
from ...market.matrix import Vector
from ...runtime.deadline import Deadline


def committed_at_cost(market: LinearMarket, deadline: Deadline) -> LinearMarket:
    """Return the market with the company's integers fixed where the whole market costs least."""
    if not market.matrix.integer.any():
        return market
    found = solve_mip(market.matrix, GAP, deadline)
    if found.status == "infeasible":
        raise InputError("company: the market has no dispatch in which the company's integer variables are whole.")
    if found.status == "limit":
        raise SolveError("time_limit: it ended before the market was cleared at cost. Give a longer one.")
    if found.x is None:
        raise SolveError(f"The market could not be cleared at cost. {found.message}")
    return market.with_integers_at(found.x)


def nearest_with_integers(market: LinearMarket, relaxed: Point, deadline: Deadline) -> Vector | None:
    """Return a dispatch with whole integers whose trades are near those of a point that has fractions."""
    matrix, trades = market.matrix, market.company.columns[np.diff(market.company.paid.indptr) > 0]
    penalty, count = 1 + np.abs(relaxed.y @ matrix.a).max() + np.abs(matrix.cost[trades]).max(initial=0), len(trades)
    with_misses = matrix.extended(np.full(2 * count, penalty), np.zeros(2 * count), np.full(2 * count, np.inf))
    ones, picked = sparse.eye_array(count), sparse.eye_array(len(matrix.cost), format="csr")[trades]
    near = with_misses.with_more_rows(
        sparse.hstack([picked, ones, -ones]), relaxed.x[trades], relaxed.x[trades], "near"
    )
    found = solve_mip(replace(near, offset=0.0), GAP, deadline).x
    return None if found is None else found[: len(matrix.cost)]
