"""An LP with many dense limits, of which the solver holds only those that have turned out to matter."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..market.linear_market import Positions
from ..market.matrix import Mask, Matrix, Vector
from ..runtime.deadline import Deadline
from .highs import LinearProgram, checked

_MATTERS = 1e-7
_TAKEN_AT_ONCE = 4  # of each kind: lines in a row are nearly alike, and the first settles the others


class Limits(NamedTuple):
    """`Limits` holds the columns and rows of each limit. Left out, its dual is zero, and its slack is whatever its row
    leaves."""

    duals: Positions
    slacks: Positions
    rows: Positions  # equations, in which the slack has a coefficient of one
    hulls: Positions  # rows on its dual and slack alone, or -1


class GrowingProgram(LinearProgram):
    """A `GrowingProgram` is maximised over the limits that matter. Points, duals and safe bounds are those of the whole
    matrix, so leaving a limit out proves nothing false. It is taken in once a point breaks it, or its dual would raise
    the objective."""

    def __init__(
        self, matrix: Matrix, limits: Limits, held: Mask, deadline: Deadline | None = None, new_costs: bool = False
    ) -> None:
        self.limits, self.is_held = limits, np.zeros(len(limits.rows), dtype=bool)
        self._columns = np.setdiff1d(np.arange(len(matrix.cost)), np.r_[limits.duals, limits.slacks])
        self._rows = np.setdiff1d(np.arange(len(matrix.row_low)), np.r_[limits.rows, limits.hulls])
        self._place = np.full(len(matrix.cost), -1, dtype=np.int32)
        self._place[self._columns] = np.arange(len(self._columns))
        self._limit_rows = matrix.a[limits.rows]
        self._x: Vector | None = None
        self._wanted = np.zeros(0, dtype=int)
        super().__init__(matrix, deadline, new_costs, presolve=False)
        self._take(np.flatnonzero(held))

    def _held(self, matrix: Matrix) -> Matrix:
        rows, columns = self._rows, self._columns
        by_column = {name: getattr(matrix, name)[columns] for name in ("cost", "low", "high", "integer")}
        by_row = {name: getattr(matrix, name)[rows] for name in ("row_low", "row_high")}
        return replace(matrix, a=matrix.a[rows][:, columns], **by_column, **by_row)

    def _take(self, wanted: Positions) -> None:
        if not len(wanted):
            return
        limits, matrix = self.limits, self.matrix
        columns, hulls = np.r_[limits.duals[wanted], limits.slacks[wanted]], limits.hulls[wanted]
        a = self._transposed[columns][:, self._rows]
        numbers = matrix.cost[columns], matrix.low[columns], matrix.high[columns]
        checked(self._highs.addCols(len(columns), *numbers, a.nnz, a.indptr[:-1], a.indices, a.data), "more columns")
        self._place[columns] = len(self._columns) + np.arange(len(columns))
        self._columns = np.r_[self._columns, columns]
        rows = np.r_[limits.rows[wanted], hulls[hulls >= 0]]
        a, sides = matrix.a[rows][:, self._columns], (matrix.row_low[rows], matrix.row_high[rows])
        checked(self._highs.addRows(len(rows), *sides, a.nnz, a.indptr[:-1], a.indices, a.data), "more rows")
        self._rows = np.r_[self._rows, rows]
        self.is_held[wanted] = True

    def set_costs(self, costs: Vector, columns: Any = None) -> None:
        columns = np.asarray(columns, dtype=int)
        self.matrix.cost[columns] = costs
        self._take(np.flatnonzero(~self.is_held & (self.matrix.cost[self.limits.slacks] != 0)))
        held = columns[self._place[columns] >= 0]
        checked(self._highs.changeColsCost(len(held), self._place[held], self.matrix.cost[held]), "new costs")

    def set_bounds(self, columns: Any, low: Any, high: Any) -> None:
        columns, matrix = np.asarray(columns, dtype=int), self.matrix
        matrix.low[columns], matrix.high[columns] = low, high
        held = columns[self._place[columns] >= 0]
        status = self._highs.changeColsBounds(len(held), self._place[held], matrix.low[held], matrix.high[held])
        checked(status, "new bounds")

    def solve(self, cutoff: float | None = None) -> bool:
        """Solve the program. There is always a cutoff, since an LP that is empty for want of a dual must not end the
        search."""
        return super().solve(-np.inf if cutoff is None else cutoff)

    def _solved(self) -> bool:
        while True:
            self._x, self._wanted = None, np.zeros(0, dtype=int)
            if is_optimal := super()._solved():
                gaining = self._gaining(self.matrix.cost - self._transposed @ self.duals)
                self._wanted = np.union1d(self._broken(), gaining)
            if not len(self._wanted):
                return is_optimal
            self._take(self._wanted)

    def _ends_early(self, status: Any, cutoff: float) -> bool:
        """An attempt also ends if its proof fails on duals that are left out."""
        self.reduced_costs = np.zeros(0)
        if super()._ends_early(status, cutoff):
            return True
        if len(self.reduced_costs):
            self._wanted = self._gaining(self.reduced_costs)
        return bool(len(self._wanted))

    def _broken(self) -> Positions:
        slacks = self.limits.slacks
        return self._foremost(np.maximum(-self.x[slacks], self.x[slacks] - self.matrix.high[slacks]))

    def _gaining(self, reduced_costs: Vector) -> Positions:
        duals = self.limits.duals
        return self._foremost(reduced_costs[duals] * (self.matrix.high[duals] > 0))

    def _foremost(self, excess: Vector) -> Positions:
        wanted = np.flatnonzero((excess > _MATTERS) & ~self.is_held)
        shares = excess[wanted] / (1 + np.abs(self.matrix.row_high[self.limits.rows[wanted]]))
        return wanted[np.argsort(-shares)[:_TAKEN_AT_ONCE]]

    @property
    def x(self) -> Vector:
        if self._x is None:
            x, out = np.zeros(len(self.matrix.cost)), ~self.is_held
            x[self._columns] = super().x
            x[self.limits.slacks[out]] = (self.matrix.row_high[self.limits.rows] - self._limit_rows @ x)[out]
            self._x = x
        return self._x

    @property
    def duals(self) -> Vector:
        return self._on_all_rows(super().duals)

    def _ray(self) -> Vector | None:
        ray = super()._ray()
        return None if ray is None else self._on_all_rows(ray)

    def _on_all_rows(self, held: Vector) -> Vector:
        y = np.zeros(len(self.matrix.row_low))
        y[self._rows] = held
        return y
