"""From a box of prices back to the market's own rows and columns: how large each slack and each dual can be."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...market.linear_market import LinearMarket, Part
from ...market.matrix import Matrix, Vector
from ...market.ranges import round_all_up
from ...market.records import Index
from ..strategies.single_period.nodes import Box
from .first_box import spans
from .nodes import MatrixNodes
from .reduction import folded


class Extremes(NamedTuple):
    """Some optimum lies within all of these. Each is the least above the most, and may be infinite."""

    columns: Vector
    reduced_costs: Vector
    activities: Vector
    duals: Vector

    @classmethod
    def joined(cls, parts: list[Part], found: list["Extremes"]) -> "Extremes":
        by_column, by_row = (
            np.argsort(np.concatenate(each)) for each in zip(*((p.columns, p.rows) for p in parts), strict=True)
        )
        orders = by_column, by_column, by_row, by_row
        return cls._make(np.hstack(each)[:, order] for *each, order in zip(*found, orders, strict=True))


def extremes_within(nodes: MatrixNodes, box: Box) -> Extremes:
    market, matrix = nodes.market, nodes.market.matrix
    height, own = len(matrix.row_low), market.company.columns
    duals = _prices(nodes, box, sparse.eye_array(height, format="csr"))
    reduced = matrix.cost - _prices(nodes, box, matrix.a)[::-1]
    # The company asks what it is paid, as far as its floor and cap allow.
    beyond = np.minimum(nodes.caps - box.high[nodes.own_bus], 0), np.maximum(nodes.floors - box.low[nodes.own_bus], 0)
    reduced[:, own] = np.sort(market.signs * np.array(beyond), axis=0)
    if len(ruled := own[nodes.is_in_a_known_row & np.isfinite([nodes.floors, nodes.caps]).any(axis=0)]):
        is_open = market.is_known & ~market.is_shared & nodes.fold.is_kept
        duals[:, is_open] = reduced[:, own[nodes.is_in_a_known_row]] = reduced[:, ruled] = [[-np.inf], [np.inf]]
    for rows, columns, entries in reversed(nodes.fold.folds):  # a row that became a bound may take that bound's dual
        taken = np.sort(reduced[:, columns] / entries, axis=0)
        duals[0, rows] = np.where(np.isfinite(matrix.row_high[rows]), np.minimum(taken[0], 0), 0)
        duals[1, rows] = np.where(np.isfinite(matrix.row_low[rows]), np.maximum(taken[1], 0), 0)
        at = matrix.a[rows].tocoo()
        passed = np.sort(-at.data * duals[:, rows[at.row]], axis=0)
        for end, amounts in zip(reduced, passed, strict=True):
            np.add.at(end, at.col, np.where(at.col == columns[at.row], 0.0, amounts))
    quantities, activities = _quantities(nodes, box)
    return Extremes(quantities, _widened(reduced), activities, _widened(duals))


def _widened(ends: Vector) -> Vector:
    """A zero stays, since it says that a limit has no price."""
    return np.where(ends == 0, 0.0, np.array([-round_all_up(-ends[0]), round_all_up(ends[1])]))


def _prices(nodes: MatrixNodes, box: Box, columns: sparse.csr_array) -> Vector:
    """The range of what each column is paid in the shared rows that were kept."""
    terms, fixed, kind = nodes.factors.of(columns)
    priced, balances = np.flatnonzero(box.priced), nodes.balances
    effect, no_price, most = nodes.in_limits(terms)[priced], np.zeros(len(priced)), box.most_dual[priced]
    ends = np.add(spans(nodes.in_equations(terms), balances.low, balances.high), spans(-effect, no_price, most))
    widths = box.high - box.low
    narrowest = {island: at for at in np.argsort(-widths).tolist() for island in [nodes.island[at]]}
    for sign in (1.0, -1.0):  # the price of its own node, or of another in its island, is known more closely
        keys = zip(nodes.keys_of(sign * terms), nodes.keys_of(sign * terms, only_equations=True), strict=True)
        near = np.array([nodes.node_of.get(key, narrowest.get(nodes.island_of.get(k), -1)) for key, k in keys], int)
        has_one, near = near >= 0, near[near >= 0]
        gaps = nodes.effect[np.ix_(priced, near)] - sign * effect[:, has_one]
        moves = spans(np.where(np.abs(gaps) < 1e-11, 0.0, gaps), no_price, most)
        low, high = np.sort(sign * np.add([box.low[near], box.high[near]], moves), axis=0)
        ends[:, has_one] = np.maximum(ends[0, has_one], low), np.minimum(ends[1, has_one], high)
    return (np.sort(ends, axis=0) + fixed)[:, kind]


def _quantities(nodes: MatrixNodes, box: Box) -> tuple[Vector, Vector]:
    """The ranges of the columns and of the rows' activities. A limit's most slack gives the end that is far from it."""
    matrix, factors = nodes.market.matrix, nodes.factors
    far = np.array([[-np.inf], [np.inf]]).repeat(len(factors.low), axis=1)
    sides = [
        np.r_[side[factors.rows], end[factors.eliminated]]
        for side, end in ((matrix.row_high, nodes.fold.high), (matrix.row_low, nodes.fold.low))
    ]
    for end, side, sign in zip(far, sides, (1.0, -1.0), strict=True):
        rows, slacks = nodes.limit_rows[nodes.sides == sign], box.most_slack[nodes.sides == sign]
        end[rows] = side[rows] - sign * slacks
    columns = np.array(nodes.ends)
    columns[:, factors.eliminated] = _narrower(columns[:, factors.eliminated], far[:, len(factors.rows) :])
    activities = _activities(matrix, columns)
    activities[:, factors.rows] = _narrower(activities[:, factors.rows], far[:, : len(factors.rows)])
    return columns, activities


def _activities(matrix: Matrix, columns: Vector) -> Vector:
    at = matrix.a.tocoo()
    with np.errstate(invalid="ignore"):
        terms = np.sort(np.where(at.data == 0, 0.0, at.data * columns[:, at.col]), axis=0)
    return np.array([np.bincount(at.row, end, len(matrix.row_low)) for end in terms], dtype=float)


def _narrower(first: Vector, second: Vector) -> Vector:
    return np.array([np.maximum(first[0], second[0]), np.minimum(first[1], second[1])])


def unproved_extremes(market: LinearMarket) -> Extremes:
    """Only what the bounds say."""
    matrix, fold = market.matrix, folded(market)
    columns, everything = np.array([fold.low, fold.high]), np.array([[-np.inf], [np.inf]])
    activities = _activities(matrix, columns)
    return Extremes(
        columns, everything.repeat(len(matrix.cost), axis=1), activities, everything.repeat(len(matrix.row_low), axis=1)
    )


def largest_of_limit(
    lp: Matrix, extremes: Extremes, name: str, side: str = ""
) -> tuple[dict[Index, float], dict[Index, float]]:
    """The largest slack and dual of each member of a constraint, or of the `min` or `max` bound of a variable.
    They are in the units that `Values` have."""
    if not side:
        positions, unit = lp.rows.get(name, {}), lp.own_row_units.get(name)
        at = list(positions.values())
        low, high, reach, duals = lp.row_low[at], lp.row_high[at], extremes.activities[:, at], extremes.duals[:, at]
        is_upper = np.isinf(low)
    else:
        ends, unit = lp.high if side == "max" else lp.low, lp.own_units.get(name)
        positions = {index: at for index, at in lp.columns.get(name, {}).items() if np.isfinite(ends[at])}
        at = list(positions.values())
        low, high, reach, duals = lp.low[at], lp.high[at], extremes.columns[:, at], extremes.reduced_costs[:, at]
        is_upper = np.full(len(at), side == "max")
    with np.errstate(invalid="ignore"):
        slacks = round_all_up(np.where(is_upper, high - reach[0], reach[1] - low)) * (unit or 1.0)
    most = np.maximum(np.where(is_upper, -duals[0], duals[1]), 0) * (lp.objective_unit / unit if unit else 1.0) + 0.0
    return dict(zip(positions, slacks.tolist(), strict=True)), dict(zip(positions, most.tolist(), strict=True))
