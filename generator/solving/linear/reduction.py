"""A linear market with fewer rows: those on one column become bounds, and flows and angles give way to shift factors.

Each step keeps the prices that every column faces, so the company's profit is the same before and after.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy  # which loads its linear algebra only when it is first used
from scipy import sparse

from ...market.linear_market import LinearMarket, Positions
from ...market.matrix import Mask, Vector, blocks_of
from .. import effort

_NOISE = 1e-11
_INDEPENDENT = 1e-9  # the least pivot, as a share of the largest
_PREFERENCE = 1e3  # for a free column over a bounded one, among those that could be eliminated


class Fold(NamedTuple):
    """Rows that became bounds, each with its column and its entry there."""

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
    """A row whose dual is paid to the company stays, and so does one that the operator does not know."""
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
    """The least and the most of each of the company's columns. A bound may be written as a row."""
    fold = folded(market)
    return market.sold_within(fold.low, fold.high)


class TooLarge(Exception):
    """Its shift factors would not fit in memory."""


class ShiftFactors:
    """The shared rows, once equations have been solved for the columns that only carry power. What is left are the
    other rows, and then the bounds of those columns as rows: `low <= terms @ x <= high`."""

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
        """For columns over all the market's rows: the terms of each distinct one, the part of its price that the
        eliminated columns' costs fix, and which of them each column is."""
        columns = sparse.csr_array(columns)
        used = np.r_[self._solved, self.rows]
        marks = np.random.default_rng(0).uniform(1, 2, (2, len(used))) @ columns[used]
        _, firsts, kind = np.unique(marks[0] + 1j * marks[1], return_index=True, return_inverse=True)
        if len(firsts) * len(self.low) > effort.MOST_SHIFT_FACTORS:
            raise TooLarge
        distinct = columns[:, firsts]
        carried = self._solve(distinct[self._solved].toarray())
        terms = np.vstack([distinct[self.rows].toarray() - self._others_terms @ carried, -carried])
        terms[np.abs(terms) < _NOISE * np.abs(terms).max(axis=0, initial=0)] = 0.0
        return terms, self._costs @ carried, kind


def _pivots(a: sparse.csr_array, preference: Vector) -> tuple[Positions, Positions]:
    """Rows and columns of a largest square part that can be solved, block by block."""
    rows, columns = [np.zeros(0, dtype=int)], [np.zeros(0, dtype=int)]
    if a.count_nonzero():
        of_row, of_column = blocks_of(a)
        for block in np.intersect1d(of_row, of_column):
            its_rows, its_columns = np.flatnonzero(of_row == block), np.flatnonzero(of_column == block)
            if len(its_rows) * len(its_columns) > effort.MOST_SHIFT_FACTORS:
                raise TooLarge
            dense = a[its_rows][:, its_columns].toarray()
            dense /= np.abs(dense).max(axis=0)
            chosen = independent_columns(dense * preference[its_columns])
            solved = scipy.linalg.qr(dense[:, chosen].T, mode="r", pivoting=True)[1][: len(chosen)]
            rows.append(its_rows[solved])
            columns.append(its_columns[chosen])
    return np.concatenate(rows), np.concatenate(columns)


def independent_columns(dense: Vector) -> Positions:
    """As many as there are, the largest first."""
    if not dense.size:
        return np.zeros(0, dtype=int)
    triangle, order = scipy.linalg.qr(dense, mode="r", pivoting=True)
    sizes = np.abs(np.diag(triangle))
    return np.asarray(order[: np.count_nonzero(sizes > _INDEPENDENT * sizes.max())])
