"""What the company's variables mean in a market that a user wrote, read from its matrix and not from its style."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .linear_market import Positions
from .matrix import Mask, Matrix, Vector, blocks_of, families_of

_ROUNDING = 1e-9


class Definition(NamedTuple):
    """`Definition` is a variable that stands in one family of equations, and otherwise only in the objective and in its
    own bounds."""

    variable: str
    equation: str
    bounds: set[str]  # the constraints that hold nothing else
    is_free: bool  # it has no bound, or only one that its equation implies


def own_groups(a: sparse.csr_array, is_own: Mask) -> Positions:
    """Number the columns so that those which the company's own limits join have the same number."""
    return blocks_of(a[~_holds(a, ~is_own)])[1]


def _holds(a: sparse.csr_array, columns: Mask) -> Mask:
    """Return which rows have a term in one of these columns."""
    return np.asarray(abs(a) @ columns > 0)


def _stands_in(a: sparse.csr_array, rows: Mask) -> Mask:
    """Return which columns have a term in one of these rows."""
    return np.asarray(rows @ abs(a) > 0)


def definitions(matrix: Matrix, is_own: Mask) -> list[Definition]:
    """Find the others' variables that only give a name to a cost, or to a sum that holds the company's variables.

    An import at a fixed price has the same shape. It is told apart by being all that pays the company."""
    a, plain, families = sparse.csr_array(matrix.a != 0), matrix.folded(), families_of(matrix.row_names)
    is_a_bound = (np.diff(a.indptr) == 1) & (matrix.row_low < matrix.row_high)
    by_column = sparse.csc_array(a.multiply(~is_a_bound[:, None]))
    by_column.eliminate_zeros()
    groups, is_shared, found = own_groups(matrix.a, is_own), _holds(matrix.a, ~is_own), []
    for variable, members in matrix.columns.items():
        columns = np.array(list(members.values()))
        if (is_own | (np.diff(by_column.indptr) != 1) | (matrix.low == matrix.high))[columns].any():
            continue
        rows = by_column.indices[by_column.indptr[columns]]
        is_its_equation = families == families[rows[0]]
        is_one_each = sorted(rows) == np.flatnonzero(is_its_equation).tolist()
        if not is_one_each or (matrix.row_low < matrix.row_high)[rows].any():
            continue
        held = _stands_in(matrix.a, is_its_equation) & is_own
        paid_elsewhere = _stands_in(matrix.a, is_shared & ~is_its_equation) & is_own
        matters = np.isin(groups[held], groups[paid_elsewhere]).any() if held.any() else matrix.cost[columns].any()
        is_its_bound = is_a_bound & _holds(matrix.a, np.isin(np.arange(len(is_own)), columns))
        bounds = set(families[is_its_bound])
        if matters and np.isin(families, list(bounds)).sum() == is_its_bound.sum():
            found.append(Definition(variable, families[rows[0]], bounds, _is_free(matrix, plain, columns, rows)))
    return found


def _is_free(matrix: Matrix, plain: Matrix, columns: Positions, rows: Positions) -> bool:
    """Return whether a defined variable's bounds cannot bind. A cost that is a sum of terms with lower bounds gains
    nothing from a lower bound of its own."""
    low, high = plain.low[columns], plain.high[columns]
    is_constant = np.diff((matrix.a[rows] != 0).indptr) == 1
    if (is_constant | (np.isinf(low) & np.isinf(high))).all():
        return True
    factors, terms = matrix.a[rows][:, columns].diagonal(), matrix.a[rows].tocoo()
    is_other = (terms.col != columns[terms.row]) & (terms.data != 0)
    row, column = terms.row[is_other], terms.col[is_other]
    weights = -terms.data[is_other] / factors[row]
    if (weights < 0).any() or (matrix.cost[columns] < 0).any():
        return False
    least = matrix.row_low[rows] / factors + np.bincount(row, weights * plain.low[column], len(rows))
    return bool((is_constant | (np.isinf(high) & (least >= low - _ROUNDING))).all())


class _Live(NamedTuple):
    """`_Live` is a market in which rows on one column are bounds, and fixed columns are constants."""

    a: sparse.csr_array
    cost: Vector
    row_low: Vector
    row_high: Vector
    families: np.ndarray
    is_bounded: Mask
    is_fixed: Mask
    at_rest: Vector  # of each row, with every column as near zero as it may be
    direction: Vector  # minus one for a column that is never positive, which `a` and `cost` have turned round

    @classmethod
    def of(cls, matrix: Matrix) -> "_Live":
        plain = matrix.folded()
        is_live, direction = plain.low < plain.high, np.where((plain.high <= 0) & (plain.low < 0), -1.0, 1.0)
        a = sparse.csr_array(plain.a.multiply((direction * is_live)[None, :]))
        a.eliminate_zeros()
        constant = plain.a @ np.where(is_live, 0.0, plain.low)
        return cls(
            a,
            plain.cost * direction * is_live,
            plain.row_low - constant,
            plain.row_high - constant,
            families_of(plain.row_names),
            np.isfinite(plain.low) | np.isfinite(plain.high),
            ~is_live,
            plain.a @ np.clip(0.0, plain.low, plain.high) - constant,
            direction,
        )


def parts_of_the_company(matrix: Matrix, is_own: Mask) -> tuple[Mask, Mask]:
    """Return the columns that are plainly part of the named ones, such as their blocks, and those that may be.

    Without the named columns, the others fall into blocks. A block is a market if it has a rival, a demand of its own
    or customers. One that is not, beside a company that trades in a market, only serves the company."""
    live = _Live.of(matrix)
    a, is_other = live.a, ~is_own
    of_row, of_column = blocks_of(a.multiply(is_other[None, :]))
    is_touched = _holds(a, is_own)
    is_shared = _holds(a, is_other)

    def blocks_with(columns: Mask) -> Mask:
        return np.isin(of_row, of_column[columns & is_other])

    def spread(rows: Mask) -> Mask:
        return np.isin(of_row, of_row[rows])

    has_costs, has_values = blocks_with(live.cost > 0), blocks_with(live.cost < 0)
    may_compete = is_other & live.is_bounded  # an epigraph's variable does not
    stands_alike = spread(
        np.logical_or.reduce([_holds(side, is_own) & _holds(side, may_compete) for side in (a > 0, a < 0)])
    )
    needs_something = (live.row_low > live.at_rest + _ROUNDING) | (live.row_high < live.at_rest - _ROUNDING)
    is_market = is_shared & (
        (stands_alike & has_costs)
        | spread(~is_touched & (needs_something | (has_values & (has_costs | stands_alike))))
        | (has_values & spread(_holds(a, is_own & (live.cost != 0))))
    )
    trades = _stands_in(a, is_market) & is_own
    groups = blocks_of(a[~is_market])[1]
    is_beside_a_market = _holds(a, np.isin(groups, groups[trades]))
    is_open = is_shared & spread(is_touched) & ~is_market
    only_supplies = ~stands_alike & ~has_values
    is_part = is_open & is_beside_a_market & (spread(_holds(a, trades)) | only_supplies)
    # A column between two blocks, of which neither is plainly a market, may have its parts in either.
    entries = sparse.coo_array(a.multiply((is_open & ~is_beside_a_market)[:, None]).multiply(is_own[None, :]))
    met = np.unique(np.c_[entries.col, of_row[entries.row]][entries.data != 0], axis=0)
    is_between = np.bincount(met[:, 0], minlength=len(is_own)) > 1
    is_doubtful = is_open & spread(_holds(a, is_between))
    parts = _stands_in(a, is_part) & is_other
    # A fixed column that costs nothing, such as a store's first level, must not make its row look shared.
    is_own_row = ~_holds(matrix.a, is_other & ~parts & ~(live.is_fixed & (matrix.cost == 0)))
    is_own_row &= _holds(matrix.a, np.isin(groups, groups[trades]))
    return (parts | _stands_in(matrix.a, is_own_row)) & is_other, _stands_in(a, is_doubtful) & is_other


def inferred_sides(matrix: Matrix, is_own: Mask) -> tuple[Vector, Mask]:
    """Return, for each column, 1 if it seems to sell and -1 if it seems to buy, and whether that is beyond doubt.

    A column takes its side from the families of equations that it shares, or if there are none, of inequalities. The
    family that is clearest decides."""
    live = _Live.of(matrix)
    is_shared, is_equation = _holds(live.a, ~is_own), live.row_low == live.row_high
    in_an_equation = _stands_in(live.a, is_shared & is_equation)
    sells, buys = np.zeros((2, len(is_own)))
    for family in set(live.families[is_shared & _holds(live.a, is_own)]):
        rows = (live.families == family) & is_shared
        selling, clarity = _selling_sign(live, rows)
        terms = live.a[rows].tocoo()
        counts = is_equation[rows][terms.row] | ~in_an_equation[terms.col]
        np.maximum.at(sells, terms.col[counts & (selling * terms.data > 0)], clarity)
        np.maximum.at(buys, terms.col[counts & (selling * terms.data < 0)], clarity)
    sides = np.where(sells != buys, np.sign(sells - buys), np.where(live.cost < 0, -1.0, 1.0))
    return sides * live.direction, live.is_fixed | ((sells != buys) & (np.maximum(sells, buys) > 1))


def _selling_sign(live: _Live, rows: Mask) -> tuple[float, float]:
    """Return the sign of a seller's term in these rows, and its clarity, which is above 1 if it is beyond doubt.

    There are three witnesses: what costs money sells, the price that is largest in size is positive, and a fixed
    quantity is a demand. It is beyond doubt if two of them agree, and the third does not contradict them."""
    terms = live.a[rows].tocoo()
    costs = _costs_behind(live, rows)[terms.col]
    costly, prices = np.sign(terms.data[costs > 0]), costs / terms.data
    fixed = np.where(np.isinf(live.row_low), live.row_high, live.row_low)[rows]
    verdict = np.sign([costly.sum(), prices.max() + prices.min(), fixed[np.isfinite(fixed)].sum().round(9)]).sum()
    agreement = (1 + abs(costly.sum())) / (1 + len(costly))
    return float(np.sign(verdict)), float(abs(verdict) >= 2) + agreement


def _costs_behind(live: _Live, rows: Mask) -> Vector:
    """Return the cost behind each column. A column of these rows that has no cost takes the largest of its blocks, its
    fuel or its epigraph."""
    is_in_them = _stands_in(live.a, rows)
    behind = live.a[~rows & ((live.a != 0) @ is_in_them.astype(int) == 1)]
    column, factor = ((behind != 0) @ (is_in_them * np.arange(len(is_in_them))), behind @ is_in_them)
    terms = behind.tocoo()
    prices = -live.cost[terms.col] * ~is_in_them[terms.col] * factor[terms.row] / terms.data
    highest, lowest = np.zeros((2, len(is_in_them)))
    np.maximum.at(highest, column[terms.row], prices)
    np.minimum.at(lowest, column[terms.row], prices)
    return np.where(live.cost != 0, live.cost, np.where(highest >= -lowest, highest, lowest))
