"""A user's own market as a linear one in working units, and its clearing at cost."""

from dataclasses import replace

import numpy as np

from ...ampl.engines.conflicts import least_misses
from ...ampl.engines.highs import LinearProgram
from ...ampl.engines.scaling import in_given_units
from ...ampl.foreign.market import ForeignMarket
from ...errors import InputError, SolveError
from ...market.linear_market import LinearMarket, OfferRules, Point, Positions, shared_rows, terms_paid
from ...market.matrix import Mask, Matrix, Vector, key_of
from ...market.records import Index
from ...market.scale import scale_for
from ...market.seller import Seller

_MOST_NAMED = 4


def linear_of(market: ForeignMarket) -> LinearMarket:
    """`Values` of its matrix are in the user's units."""
    matrix, own = _in_working_units(market), market.own
    is_shared = shared_rows(matrix, own)
    signs = _selling_signs(matrix, own, is_shared)
    paid = terms_paid(matrix, own, signs, is_shared)
    company = Seller(own, paid, signs * matrix.cost[own], np.zeros(len(is_shared)), 0.0, signs)
    per_unit, keys = per_unit_sold(matrix, own), [key_of(name) for name in matrix.column_names[own]]
    ends = signs * matrix.low[own], signs * matrix.high[own]
    # Nothing says which subscript is a unit, so trials move the columns together that share their last one.
    traders = np.unique([f"{name} {index[-1:]}" for name, index in keys], return_inverse=True)[1]
    none = np.full(len(own), -1)
    rules = OfferRules(
        np.diff(paid.indptr) > 0,
        market.floor / per_unit,
        market.cap / per_unit,
        np.minimum(*ends),
        np.maximum(*ends),
        none,
        traders,
        none,
    )
    return LinearMarket(matrix, company, rules, is_shared, np.ones(len(is_shared), dtype=bool))


def per_unit_sold(matrix: Matrix, columns: Positions) -> Vector:
    """A working unit of each column's price, in the user's units."""
    return np.array(
        [matrix.objective_unit / matrix.own_units.get(key_of(n)[0], 1.0) for n in matrix.column_names[columns]]
    )


def _in_working_units(market: ForeignMarket) -> Matrix:
    """They follow from the costs, and from what passes through the rows that the company stands in."""
    matrix, lp = market.matrix, LinearProgram(market.matrix)
    if not lp.solve():
        raise _without_an_optimum(market)
    sizes, counted = abs(matrix.a), market.own if len(market.own) else np.flatnonzero(matrix.cost)
    is_counted = shared_rows(matrix, market.own) & (sizes[:, counted].sum(axis=1) > 0)
    through = (
        (sizes @ np.abs(lp.x))[is_counted] / sizes[is_counted][:, counted].max(axis=1).toarray().ravel()
        if is_counted.any()
        else np.zeros(0)
    )
    peak = float(np.quantile(through, 0.75)) / 2 if through.any() else float(np.abs(lp.x).max(initial=0))
    scale = scale_for(matrix.cost, peak, 1.0)
    if scale.price == scale.power == 1:
        return matrix
    known = dict.fromkeys((key_of(name)[0] for name in matrix.column_names[counted[:1]]), scale.power)
    return in_given_units(matrix, known | {"": scale.price * scale.power})


def _without_an_optimum(market: ForeignMarket) -> InputError | SolveError:
    matrix, model = market.matrix, market.model
    misses = least_misses(matrix, np.ones(len(matrix.row_low), dtype=bool))
    if (crossed := matrix.column_names[matrix.low > matrix.high]).size:
        names, cause = crossed, "the market is infeasible, since the bounds of {} cross"
    elif misses is not None and misses.any():
        names, cause = matrix.row_names[misses != 0], "the market is infeasible. It comes nearest by breaking {}"
    elif (boxed := LinearProgram(_rays(matrix))).solve() and boxed.objective < 0:
        names, cause = (
            matrix.column_names[np.abs(boxed.x) > 1e-7],
            "the market is unbounded, since {} can move without end at a gain",
        )
    else:
        return SolveError(f"{model.file}: HiGHS found no optimum of the market.")
    more = f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
    return InputError(f"{model.where(key_of(names[0])[0])}: {cause.format(', '.join(names[:_MOST_NAMED]) + more)}.")


def _rays(matrix: Matrix) -> Matrix:
    row_low, row_high = (np.where(np.isinf(side), side, 0.0) for side in (matrix.row_low, matrix.row_high))
    low, high = -1.0 * np.isinf(matrix.low), 1.0 * np.isinf(matrix.high)
    return replace(matrix, offset=0.0, low=low, high=high, row_low=row_low, row_high=row_high)


def _selling_signs(matrix: Matrix, own: Positions, is_shared: Mask) -> Vector:
    """A column sells if it stands in its main row as the others' columns that cost something do. That row is an
    equation if there is one. Failing all that, it sells unless it has a value."""
    of_others = np.sign(matrix.cost)
    of_others[own] = 0.0
    votes = (matrix.a.sign() @ of_others) * is_shared
    weights = np.abs(votes) + (votes != 0) * (matrix.row_low == matrix.row_high) * len(of_others)
    signs, at = np.where(matrix.cost[own] < 0, -1.0, 1.0), matrix.a[:, own].tocoo()
    for entry in np.argsort(weights[at.row]).tolist():  # the weightiest comes last, and so decides
        signs[at.col[entry]] = np.sign(at.data[entry] * votes[at.row[entry]]) or signs[at.col[entry]]
    return signs


def buyers_in(market: LinearMarket) -> dict[str, list[Index]]:
    found: dict[str, list[Index]] = {}
    for name, index in map(key_of, market.matrix.column_names[market.company.columns[market.signs < 0]]):
        found.setdefault(name, []).append(index)
    return found


def at_cost(market: LinearMarket) -> Point:
    """The company's costs are moved inside any floor and cap."""
    matrix, company = market.matrix, market.company
    cost = matrix.cost.copy()
    cost[company.columns] = market.signs * np.clip(company.costs, market.rules.floor, market.rules.cap)
    lp = LinearProgram(replace(matrix, cost=cost))
    if not lp.solve():
        raise SolveError("The market has no optimum with the company's costs moved inside the floor and the cap.")
    return Point(company.profit(lp.x, lp.duals), lp.x, lp.duals)
