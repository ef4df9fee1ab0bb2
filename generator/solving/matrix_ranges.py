"""The ranges of any linear market: a first box of prices by LP, and the big-M values that follow from a box.

At any optimum the others' rents are at most the most welfare less a profit reached, and those rents are a convex
function of the duals. docs/bounds.md gives the argument in full.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..engines.highs import LinearProgram
from ..market.linear_market import LinearMarket, Part, Positions
from ..market.matrix import Mask, Matrix, Vector
from ..market.ranges import round_all_up, round_up, with_margin
from ..market.records import Index
from ..runtime.deadline import Deadline
from .branching import TighteningLP
from .clearing import Welfare
from .matrix_nodes import MatrixNodes, ShiftFactors, TooLarge, folded
from .relaxation import Box


def first_box(
    market: LinearMarket, welfare: Welfare, reached: float, deadline: Deadline
) -> tuple[MatrixNodes, Box] | None:
    """Return the nodes and a first box, or None if the market is too large or an LP cannot prove a limit in time."""
    fold, reached = folded(market), with_margin(reached)
    try:
        factors = ShiftFactors(market, fold)
        needed = fold.is_live & (abs(market.matrix.a).T @ fold.is_kept + market.is_own > 0)
        needed[factors.eliminated] = False
        within = replace(market.matrix, low=fold.low, high=fold.high, offset=0.0)
        ends = _finite_ends(within, needed, welfare.least_cost + welfare.bound - reached, deadline)
        if ends is None:
            return None
        nodes = MatrixNodes(market, fold, factors, ends)
    except TooLarge:
        return None
    others = nodes.other_signs * welfare.x[nodes.others]
    cost = nodes.other_price @ others + nodes.cost @ market.company.sold(welfare.x)
    inexact = market.matrix.cost @ welfare.x - welfare.least_cost
    budget = round_up(float(inexact - cost) + nodes.contract_value - reached)
    box = _Duals(nodes, nodes.everything(), budget).box(deadline)
    if not _is_finite(nodes, box) and not market.has_free_offers:
        box = _Duals(nodes, box, budget).with_offer_limits(_most_for_others(nodes)).box(deadline)
    return (nodes, nodes.drop_unreachable_limits(box)) if _is_finite(nodes, box) else None


def _is_finite(nodes: MatrixNodes, box: Box) -> bool:
    return bool(np.isfinite(np.r_[box.low, box.high, box.most_dual, nodes.balances.low, nodes.balances.high]).all())


def _finite_ends(matrix: Matrix, needed: Mask, most_cost: float, deadline: Deadline) -> tuple[Vector, Vector] | None:
    """Return bounds that no dispatch within that cost reaches, for the `needed` columns that lack one."""
    ends = {-1: -matrix.low, 1: matrix.high.copy()}
    if np.isfinite(ends[1] + ends[-1])[needed].all():
        return matrix.low, matrix.high
    affordable = replace(matrix, cost=-matrix.cost).with_cutoff(-round_up(most_cost))
    lp = TighteningLP(
        affordable.with_rows(np.isfinite(affordable.row_low) | np.isfinite(affordable.row_high)), deadline
    )
    for column in np.flatnonzero(needed & np.isinf(ends[1]) & np.isinf(ends[-1])).tolist():
        ends[-1][column] = round_up(lp.most([column], -np.ones(1))) + 1
    for sign, end in ends.items():  # one LP bounds the sum of how far they all go beyond their other ends
        if len(open_ended := np.flatnonzero(needed & np.isinf(end))):
            start = -ends[-sign][open_ended]
            if np.isinf(start).any():
                return None
            end[open_ended] = (
                start + round_up(lp.most(open_ended.tolist(), np.full(len(start), sign)) - start.sum()) + 1
            )
    return (-ends[-1], ends[1]) if np.isfinite(ends[1] + ends[-1])[needed].all() else None


def _most_for_others(nodes: MatrixNodes) -> float:
    """Return the most welfare that the others can have, whatever the company sells."""
    cost = np.zeros(len(nodes.market.is_own))
    cost[nodes.others] = -nodes.other_signs * nodes.other_price
    low, high = nodes.ends
    lp = LinearProgram(replace(nodes.market.matrix, maximise=True, cost=cost, offset=0.0, low=low, high=high))
    return round_up(lp.safe_bound()) if lp.solve() else np.inf


class _Duals:
    """`_Duals` is an LP over the equations' duals, the limits' duals, and each node's price as a climb from step to
    step."""

    def __init__(self, nodes: MatrixNodes, box: Box, budget: float) -> None:
        self.nodes, self.known, self.priced = nodes, box, np.flatnonzero(box.priced)
        balances, count = nodes.balances, len(nodes.island)
        node, lengths, supply, start = _climbs(nodes)
        self._levels, self._duals, self._prices, _ = np.split(
            np.arange(len(balances.sides) + len(self.priced) + 2 * count + len(node)),
            np.cumsum([len(balances.sides), len(self.priced), count]),
        )
        ones, climbed = (
            sparse.eye_array(count),
            sparse.csr_array((np.ones(len(node)), (node, range(len(node)))), (count, len(node))),
        )
        formed = sparse.csr_array(np.hstack([-balances.terms[:, nodes.island].T, nodes.effect[self.priced].T]))
        a = sparse.block_array([[formed, ones, None, None], [None, ones, ones, -climbed]], format="csr")
        # Columns: the two kinds of duals, the prices, the falls below each first step, and the climbs.
        self._rents = np.r_[-balances.sides, nodes.limit[self.priced], np.zeros(count), -nodes.base, supply]
        self._at_the_start = float(nodes.rent_at_zero.sum() + start @ nodes.base)
        low = np.r_[balances.low, np.zeros(len(self.priced)), box.low, np.zeros(count + len(node))]
        high = np.r_[balances.high, box.most_dual[self.priced], box.high, np.full(count, np.inf), lengths]
        sides, whole = np.r_[np.zeros(count), start], np.zeros(len(low), dtype=bool)
        columns, rows = np.full(len(low), "", dtype=object), np.full(len(sides), "", dtype=object)
        self._matrix = Matrix(True, self._rents, 0.0, a, sides, sides, low, high, whole, columns, rows)
        self._at_most(nodes.contracted, budget)

    def _at_most(self, sold: Vector, most: float) -> None:
        """Limit the rents, with these quantities at the nodes' prices."""
        terms = self._rents.copy()
        terms[self._prices] += sold
        if most < np.inf:
            self._matrix = replace(self._matrix, cost=-terms).with_cutoff(self._at_the_start - most)

    def with_offer_limits(self, most_for_others: float) -> "_Duals":
        """Add what the floor and the cap imply. The others' welfare is their rents plus the company's revenue. Above
        its cap the company sells all that it has, so its revenue then grows with the price. Likewise below its
        floor."""
        nodes, box = self.nodes, self.known
        is_ruled = ~nodes.is_in_a_known_row
        cap = np.minimum(box.high[nodes.own_bus], np.where(is_ruled, nodes.caps, np.inf))
        floor = np.maximum(box.low[nodes.own_bus], np.where(is_ruled, nodes.floors, -np.inf))
        # Revenue is at least `sold x price - loss`. Beyond a cap or a floor, `sold` is the least favourable quantity.
        by_cap = nodes.least_above_the_cap, _loss(cap, floor, nodes.least_above_the_cap, nodes.least, nodes.size)
        by_floor = (
            nodes.most_below_the_floor,
            _loss(-floor, -cap, -nodes.most_below_the_floor, -nodes.size, -nodes.least),
        )
        for first, second in ((by_cap, by_floor), (by_floor, by_cap)):
            sold, loss = (np.where(np.isfinite(first[1]), *pair) for pair in zip(first, second, strict=True))
            self._at_most(nodes.by_bus(nodes.own_bus, sold), most_for_others + loss.sum())
        return self

    def box(self, deadline: Deadline) -> Box:
        nodes, known, lp = self.nodes, self.known, TighteningLP(self._matrix, deadline, LinearProgram)

        def furthest(columns: Positions, sign: int) -> Vector:
            return sign * round_all_up(np.array([lp.most([at], np.full(1, sign)) for at in columns.tolist()]))

        balances = nodes.balances = nodes.balances._replace(
            low=furthest(self._levels, -1), high=furthest(self._levels, 1)
        )
        duals, weights = known.most_dual.copy(), nodes.weight[self.priced]
        rent = round_up(lp.most(self._duals.tolist(), weights)) if len(weights) else 0.0
        duals[self.priced] = np.minimum(duals[self.priced], round_all_up(rent / weights))
        levels = spans(balances.terms[:, nodes.island], balances.low, balances.high)
        moves = spans(-nodes.effect[self.priced], np.zeros(len(weights)), duals[self.priced])
        if rent < np.inf:
            per_rent = -nodes.effect[self.priced] / weights[:, None]
            moves = (
                np.maximum(moves[0], rent * per_rent.min(axis=0, initial=0)),
                np.minimum(moves[1], rent * per_rent.max(axis=0, initial=0)),
            )
        low, high = -round_all_up(-levels[0] - moves[0]), round_all_up(levels[1] + moves[1])
        return Box(np.maximum(known.low, low), np.minimum(known.high, high), duals, known.most_slack)


def _loss(cap: Vector, floor: Vector, sold: Vector, least: Vector, most: Vector) -> Vector:
    """Return the most that `price x (sold - output)` can be, given an output of at least `sold` above the cap."""
    with np.errstate(invalid="ignore"):
        losses = np.maximum(cap, 0) * (sold - least), np.maximum(-floor, 0) * (most - sold)
    return np.maximum(*(np.nan_to_num(loss, nan=0.0, posinf=np.inf) for loss in losses))


def _climbs(nodes: MatrixNodes) -> tuple[Positions, Vector, Vector, Vector]:
    """Return each climb from one step to the next: its node, its length, and the others' net supply along it. Last
    comes each node's first price, which is zero for a node with no step."""
    empty = np.setdiff1d(np.arange(len(nodes.island)), nodes.other_bus)
    node, price, size = (
        np.r_[known, extra]
        for known, extra in (
            (nodes.other_bus, empty),
            (nodes.other_price, 0.0 * empty),
            (nodes.other_size, 0.0 * empty),
        )
    )
    order = np.lexsort((price, node))
    node, price, size = node[order], price[order], size[order]
    firsts, total = np.searchsorted(node, np.arange(len(nodes.island))), np.cumsum(size)
    lengths = np.where(np.diff(node, append=-1) == 0, np.diff(price, append=0.0), np.inf)
    supply = total + (nodes.base - (total - size)[firsts])[node]
    return node[lengths > 0], lengths[lengths > 0], supply[lengths > 0], price[firsts]


def spans(terms: Vector, low: Vector, high: Vector) -> tuple[Vector, Vector]:
    """Return the range of `values @ terms`, for values within their ranges. Those may be infinite."""
    with np.errstate(invalid="ignore"):
        ends = [np.where(terms == 0, 0.0, terms * end[:, None]) for end in (low, high)]
    return np.minimum(*ends).sum(axis=0), np.maximum(*ends).sum(axis=0)


class Extremes(NamedTuple):
    """`Extremes` are the ranges of a market's columns, rows and duals. Some optimum lies within all of these. Each is
    the least above the most, and may be infinite."""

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
    """Round ranges outwards. A zero stays, since it says that a limit has no price."""
    return np.where(ends == 0, 0.0, np.array([-round_all_up(-ends[0]), round_all_up(ends[1])]))


def _prices(nodes: MatrixNodes, box: Box, columns: sparse.csr_array) -> Vector:
    """Return the range of what each column is paid in the shared rows that were kept."""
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
    """Return the ranges of the columns and of the rows' activities. A limit's most slack gives the end that is far from
    it."""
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
    """Return the extremes that follow from the bounds alone."""
    matrix, fold = market.matrix, folded(market)
    columns, everything = np.array([fold.low, fold.high]), np.array([[-np.inf], [np.inf]])
    activities = _activities(matrix, columns)
    return Extremes(
        columns, everything.repeat(len(matrix.cost), axis=1), activities, everything.repeat(len(matrix.row_low), axis=1)
    )


def largest_of_limit(
    lp: Matrix, extremes: Extremes, name: str, side: str = ""
) -> tuple[dict[Index, float], dict[Index, float]]:
    """Return the largest slack and dual of each member of a constraint, or of the `min` or `max` bound of a variable.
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
