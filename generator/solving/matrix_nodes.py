"""Any linear market as nodes: rows on one column become bounds, and columns that face one price form a staircase.

Flows and angles give way to shift factors. Each step keeps the prices that every column faces, so the company's profit
is the same before and after.
"""

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy  # which loads its linear algebra only when it is first used
from scipy import sparse

from ..market.linear_market import LinearMarket, Positions
from ..market.matrix import Mask, Vector, blocks_of
from ..market.ranges import round_all_up
from .relaxation import Balances, Box, Nodes, OwnRows

MOST_SHIFT_FACTORS = 4_000_000  # rows times distinct columns; beyond it, only the climbs and the MILP are left
_NOISE = 1e-11
_INDEPENDENT = 1e-9  # the least pivot, as a share of the largest
_PREFERENCE = 1e3  # for a free column over a bounded one, among those that could be eliminated
_SAME = 1e-10


class Fold(NamedTuple):
    """`Fold` holds rows that became bounds, each with its column and its entry there."""

    rows: Positions
    columns: Positions
    entries: Vector


@dataclass(frozen=True)
class Folded:
    low: Vector
    high: Vector
    is_kept: Mask  # of the rows
    is_live: Mask  # the company's columns, and the others' that are not fixed
    folds: list[Fold]  # in turn: one can fix a column, and so leave another row with a single one


def folded(market: LinearMarket) -> Folded:
    """Fold the rows on one column into bounds. A row whose dual is paid to the company stays, and so does one that the
    operator does not know."""
    matrix, is_own, at = market.matrix, market.is_own, market.matrix.a.tocoo()
    low, high, is_kept, folds = (
        matrix.low.copy(),
        matrix.high.copy(),
        np.ones(len(matrix.row_low), dtype=bool),
        list[Fold](),
    )
    may_go = market.is_known & (market.company.contracted == 0)
    while True:
        is_live = (low < high) | is_own
        counted = is_live[at.col] & (at.data != 0)
        counts = np.bincount(at.row[counted], minlength=len(is_kept))
        single = counted & (is_kept & may_go & (counts == 1))[at.row] & ~(is_own[at.col] & market.is_shared[at.row])
        if not single.any():
            return Folded(low, high, is_kept & ((counts > 0) | ~may_go), is_live, folds)
        fold, fixed = Fold(at.row[single], at.col[single], at.data[single]), matrix.a @ np.where(is_live, 0.0, low)
        ends = [(side - fixed)[fold.rows] / fold.entries for side in (matrix.row_low, matrix.row_high)]
        np.maximum.at(low, fold.columns, np.minimum(*ends))
        np.minimum.at(high, fold.columns, np.maximum(*ends))
        high = np.maximum(low, high)  # the market has a dispatch, so they cross only by rounding
        is_kept[fold.rows] = False
        folds.append(fold)


def range_sold(market: LinearMarket) -> tuple[Vector, Vector]:
    """Return the least and the most of each of the company's columns. A bound may be written as a row."""
    fold = folded(market)
    return market.sold_within(fold.low, fold.high)


class TooLarge(Exception):
    """The market's shift factors would not fit in memory."""


class ShiftFactors:
    """`ShiftFactors` holds the shared rows, once equations have been solved for the columns that only carry power. What
    is left are the other rows, and then the bounds of those columns as rows: `low <= terms @ x <= high`."""

    def __init__(self, market: LinearMarket, fold: Folded) -> None:
        matrix = market.matrix
        rows, fixed = np.flatnonzero(fold.is_kept & market.is_shared), matrix.a @ np.where(fold.is_live, 0.0, fold.low)
        row_low, row_high = matrix.row_low - fixed, matrix.row_high - fixed
        is_free = np.isinf(fold.low) & np.isinf(fold.high)
        carries = ~market.is_own & (is_free | ((matrix.cost == 0) & (fold.low < 0) & (fold.high > 0)))
        equations, candidates = rows[(row_low == row_high)[rows]], np.flatnonzero(carries)
        pivots = _pivots(matrix.a[equations][:, candidates], np.where(is_free[candidates], _PREFERENCE, 1.0))
        self._solved, self.eliminated = equations[pivots[0]], candidates[pivots[1]]
        self.rows, columns = np.setdiff1d(rows, self._solved), matrix.a[:, self.eliminated]
        self._factors = sparse.linalg.splu(columns[self._solved].tocsc()) if len(self._solved) else None
        self._others_terms, self._costs = columns[self.rows], matrix.cost[self.eliminated]
        at_rest = self._solve(row_low[self._solved])
        moved = self._others_terms @ at_rest
        self.low = np.r_[row_low[self.rows] - moved, fold.low[self.eliminated] - at_rest]
        self.high = np.r_[row_high[self.rows] - moved, fold.high[self.eliminated] - at_rest]

    def _solve(self, sides: Vector) -> Vector:
        return sides if self._factors is None else self._factors.solve(sides)

    def of(self, columns: sparse.sparray) -> tuple[Vector, Vector, Positions]:
        """Return, for columns over all the market's rows, the terms of each distinct one, the part of its price that
        the eliminated columns' costs fix, and which of them each column is."""
        columns = sparse.csr_array(columns)
        used = np.r_[self._solved, self.rows]
        marks = np.random.default_rng(0).uniform(1, 2, (2, len(used))) @ columns[used]
        _, firsts, kind = np.unique(marks[0] + 1j * marks[1], return_index=True, return_inverse=True)
        if len(firsts) * len(self.low) > MOST_SHIFT_FACTORS:
            raise TooLarge
        distinct = columns[:, firsts]
        carried = self._solve(distinct[self._solved].toarray())
        terms = np.vstack([distinct[self.rows].toarray() - self._others_terms @ carried, -carried])
        terms[np.abs(terms) < _NOISE * np.abs(terms).max(axis=0, initial=0)] = 0.0
        return terms, self._costs @ carried, kind


def _pivots(a: sparse.csr_array, preference: Vector) -> tuple[Positions, Positions]:
    """Return rows and columns of a largest square part that can be solved, block by block."""
    rows, columns = [np.zeros(0, dtype=int)], [np.zeros(0, dtype=int)]
    if a.count_nonzero():
        of_row, of_column = blocks_of(a)
        for block in np.intersect1d(of_row, of_column):
            its_rows, its_columns = np.flatnonzero(of_row == block), np.flatnonzero(of_column == block)
            if len(its_rows) * len(its_columns) > MOST_SHIFT_FACTORS:
                raise TooLarge
            dense = a[its_rows][:, its_columns].toarray()
            dense /= np.abs(dense).max(axis=0)
            chosen = independent_columns(dense * preference[its_columns])
            solved = scipy.linalg.qr(dense[:, chosen].T, mode="r", pivoting=True)[1][: len(chosen)]
            rows.append(its_rows[solved])
            columns.append(its_columns[chosen])
    return np.concatenate(rows), np.concatenate(columns)


def independent_columns(dense: Vector) -> Positions:
    """Return as many independent columns as there are, the largest first."""
    if not dense.size:
        return np.zeros(0, dtype=int)
    triangle, order = scipy.linalg.qr(dense, mode="r", pivoting=True)
    sizes = np.abs(np.diag(triangle))
    return np.asarray(order[: np.count_nonzero(sizes > _INDEPENDENT * sizes.max())])


class MatrixNodes(Nodes):
    """`MatrixNodes` is any linear market as nodes. `ends` are finite bounds on the columns, which stand in where a
    column has none and are never reached."""

    balances: Balances

    def __init__(self, market: LinearMarket, fold: Folded, factors: ShiftFactors, ends: tuple[Vector, Vector]) -> None:
        self.market, self.fold, self.factors, self.ends = market, fold, factors, ends
        matrix, company, owned = market.matrix, market.company, len(market.company.columns)
        others = np.setdiff1d(np.flatnonzero(fold.is_live & ~market.is_own), factors.eliminated)
        # What the company has sold ahead is priced as a column too, one that delivers nothing.
        columns = sparse.hstack([company.paid.T, sparse.csr_array(company.contracted[:, None]), matrix.a[:, others]])
        terms, fixed_prices, kind = factors.of(columns)
        self._choose_rows(terms, kind[:owned])
        signs = np.r_[np.ones(owned + 1), self._signs_of(terms)[kind[owned + 1 :]]]
        turned, kind_turned = np.unique(2 * kind + (signs < 0), return_inverse=True)
        node = self._lay_nodes(terms[:, turned // 2] * np.where(turned % 2, -1.0, 1.0))[kind_turned]
        fixed_prices, is_priced = fixed_prices[kind], np.count_nonzero(terms, axis=0).astype(bool)[kind[owned + 1 :]]
        self._lay_company(node[:owned], fixed_prices[:owned])
        self.contracted = self.by_bus(node[[owned]], np.ones(1))
        self.contract_value = company.contract_value - fixed_prices[owned]
        at = owned + 1 + np.flatnonzero(is_priced)
        self._lay_others(others[is_priced], node[at], signs[at], fixed_prices[at])
        self.start = self.end = np.zeros(0, dtype=int)
        self.forward = self.reverse = np.zeros(0)

    def _choose_rows(self, terms: Vector, own: Positions) -> None:
        """Choose the equations that get duals. One that follows from others needs none."""
        low, high = self.factors.low, self.factors.high
        self._size = np.abs(terms).max(axis=1, initial=0)
        equations = np.flatnonzero((low == high) & (self._size > 0))
        self._equations = np.sort(equations[independent_columns((terms[equations] / self._size[equations, None]).T)])
        uppers, lowers = (np.flatnonzero(np.isfinite(side) & (low < high)) for side in (high, low))
        self.limit_rows, self.sides = np.r_[uppers, lowers], np.repeat([1.0, -1.0], [len(uppers), len(lowers)])
        self.limit = np.r_[high[uppers], -low[lowers]]
        self.weight, self.matters = np.maximum(np.abs(self.limit), 1.0), np.zeros(len(self.limit), dtype=bool)
        # A term that sells has the sign of the company's terms in its row.
        sales = terms[:, own].sum(axis=1)
        self._selling = np.where(np.abs(sales) > _SAME, np.sign(sales), np.where(np.isinf(low), -1.0, 1.0))
        rows = np.r_[self._equations, np.unique(self.limit_rows)]
        self._telling = rows[np.lexsort((-np.count_nonzero(terms[rows], axis=1), (low < high)[rows]))]

    def _signs_of(self, terms: Vector) -> Vector:
        """Return minus one for a column that buys in its most telling row, so that supply and demand share a
        staircase."""
        if not len(self._telling):
            return np.ones(terms.shape[1])
        entries = terms[self._telling] * self._selling[self._telling, None]
        return np.where(entries[np.argmax(entries != 0, axis=0), np.arange(terms.shape[1])] < 0, -1.0, 1.0)

    def in_equations(self, terms: Vector) -> Vector:
        return terms[self._equations] * (self._selling / np.maximum(self._size, _SAME))[self._equations, None]

    def in_limits(self, terms: Vector) -> Vector:
        return terms[self.limit_rows] * self.sides[:, None]

    def keys_of(self, terms: Vector, only_equations: bool = False) -> list[bytes]:
        """Return keys that are equal for columns that face the same price, or that stand alike in every equation."""
        rows = self._equations if only_equations else self._telling
        rounded = np.round(terms[rows] / (_SAME * np.maximum(self._size[rows, None], _SAME))) + 0.0
        return [column.tobytes() for column in rounded.T]

    def _lay_nodes(self, terms: Vector) -> Positions:
        """Lay out the nodes, and return that of each column."""
        self.node_of, node = _numbered(self.keys_of(terms))
        terms = terms[:, np.unique(node, return_index=True)[1]]
        self.island_of, self.island = _numbered(self.keys_of(terms, only_equations=True))
        self.effect = self.in_limits(terms)
        of_islands = self.in_equations(terms)[:, np.unique(self.island, return_index=True)[1]]
        sides = self.in_equations(self.factors.low[:, None]).ravel()
        self.balances = Balances(of_islands, sides, np.full(len(sides), -np.inf), np.full(len(sides), np.inf))
        self.totals = np.full(len(self.island_of), np.nan)
        for equation in np.flatnonzero(np.count_nonzero(of_islands, axis=1) == 1):
            (island,) = np.flatnonzero(of_islands[equation])
            self.totals[island] = sides[equation] / of_islands[equation, island]
        return node

    def _lay_company(self, nodes: Positions, fixed_prices: Vector) -> None:
        market, rules, matrix = self.market, self.market.rules, self.market.matrix
        self.own_bus, self.cost = nodes, market.company.costs - fixed_prices
        self.least, self.size = market.sold_within(*self.ends)
        self.most_below_the_floor, self.least_above_the_cap = (
            np.clip(mw, self.least, self.size) for mw in (rules.most_below_the_floor, rules.least_above_the_cap)
        )
        rows = np.flatnonzero(self.fold.is_kept & ~market.is_shared)
        terms = sparse.csr_array(matrix.a[rows][:, market.company.columns].multiply(market.signs[None, :]))
        self.own_rows = OwnRows(terms.tocoo(), matrix.row_low[rows], matrix.row_high[rows])
        # The tree knows one floor and one cap. It leaves the others out, which can only raise its bound.
        self.floors, self.caps = rules.floor - fixed_prices, rules.cap - fixed_prices
        of_trades = zip(self.floors[rules.is_offered], self.caps[rules.is_offered], strict=True)
        limited = [ends for ends in of_trades if np.isfinite(ends).any()]
        self.floor, self.cap = Counter(limited or [(-np.inf, np.inf)]).most_common(1)[0][0]
        self.is_in_a_known_row = market.is_known[rows] @ abs(terms) > 0
        self.own_is_linked = (self.floors != self.floor) | (self.caps != self.cap) | self.is_in_a_known_row

    def _lay_others(self, columns: Positions, nodes: Positions, signs: Vector, fixed_prices: Vector) -> None:
        def turned(low: Vector, high: Vector) -> tuple[Vector, Vector]:
            ends = signs * low[columns], signs * high[columns]
            return np.minimum(*ends), np.maximum(*ends)

        self.others, self.other_signs = columns, signs
        self.other_bus, self.other_price = nodes, signs * (self.market.matrix.cost[columns] - fixed_prices)
        (least, most), (true_least, true_most) = turned(*self.ends), turned(self.fold.low, self.fold.high)
        self.other_size, self.base = most - least, self.by_bus(nodes, least)
        self.rent_at_zero = self.by_bus(nodes, -self.other_price * least)  # of the base, at a price of zero
        self.other_is_linked = np.zeros(len(columns), dtype=bool)
        # The price cannot pass a column that has no end.
        self.lowest, self.highest = np.full(len(self.island), -np.inf), np.full(len(self.island), np.inf)
        np.maximum.at(self.lowest, nodes[np.isinf(true_least)], self.other_price[np.isinf(true_least)])
        np.minimum.at(self.highest, nodes[np.isinf(true_most)], self.other_price[np.isinf(true_most)])

    def everything(self) -> Box:
        """Return a box with no limit on any price, but for those that a column with no end sets."""
        least = self.base + self.by_bus(self.own_bus, self.least)
        most = self.base + self.by_bus(self.other_bus, self.other_size) + self.by_bus(self.own_bus, self.size)
        slacks = round_all_up(np.maximum(self.limit + self._most_effect(-self.effect, least, most), 0))
        return self.drop_unreachable_limits(
            Box(self.lowest, self.highest, np.where(self.effect.any(axis=1), np.inf, 0.0), slacks)
        )


def _numbered(keys: list[bytes]) -> tuple[dict[bytes, int], Positions]:
    numbers: dict[bytes, int] = {}
    return numbers, np.array([numbers.setdefault(key, len(numbers)) for key in keys], dtype=int)
