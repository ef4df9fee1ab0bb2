"""The optima of a market's linear or quadratic program: one of them, what the others give, and why there is none.

PIQP's interior-point method solves a convex quadratic program. It stalls on about one degenerate market in a hundred.
HiGHS then takes over, whose own method is far slower.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise, starmap

import numpy as np
from scipy import sparse

from ..errors import SolveError
from ..market.linear_market import Positions, Seller
from ..market.matrix import Mask, Matrix, Vector, blocks_of, columns_not_convex, is_curved, tangent
from ..runtime.deadline import Deadline
from .highs import LinearProgram, solve_mip, solve_with_squares

_ON_A_BOUND = 1e-8
_TOLERANCES = (1e-10, 1e-8)  # the second, where rounding keeps the first out of reach
_EXACT = 1e-9
_SECONDS_FOR_PRODUCTS = 10
_TIE = 1e-7
_AT_A_BOUND = 1e-6
_MISSED = 1e-6
_COLUMNS_AT_ONCE = 800


class Unbounded(SolveError):
    """An objective has no limit."""


class QuadraticProgram:
    """A `QuadraticProgram` has `x` and `duals` once it is solved, as a `LinearProgram` has."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix, self.x, self.duals = matrix, np.zeros(0), np.zeros(0)

    def solve(self) -> bool:
        """Return whether an optimum was found. Among several, two LPs then move it to a corner."""
        matrix = self.matrix
        if (matrix.low > matrix.high).any():
            return False
        attempts = (_by_interior_points(matrix, tolerance) for tolerance in _TOLERANCES)
        if not (found := next(filter(None, attempts), None) or solve_with_squares(matrix)):
            if LinearProgram(replace(matrix, hessian=None)).solve():  # so it does have an optimum
                raise SolveError("Neither PIQP nor HiGHS reached the optimum of this quadratic market.")
            return False
        self.x, self.duals = found
        if (rest := LinearProgram(tangent(matrix, self.x).fixing(is_curved(matrix), self.x))).solve():
            self.x = rest.x
        if (prices := LinearProgram(tangent(matrix, self.x))).solve():
            self.duals = prices.duals
        return True


def _by_interior_points(matrix: Matrix, tolerance: float) -> tuple[Vector, Vector] | None:
    import piqp  # most markets are linear

    solver = piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = tolerance
    solver.settings.eps_rel, solver.settings.eps_duality_gap_rel = tolerance / 100, tolerance / 1000
    # A fixed column leaves no interior, so it is taken as a constant.
    free, x = np.flatnonzero(matrix.low < matrix.high), np.where(matrix.low < matrix.high, 0.0, matrix.low)
    rest, constants, equal = matrix.with_columns(free), matrix.a @ x, matrix.row_low == matrix.row_high
    low, high, duals = matrix.row_low - constants, matrix.row_high - constants, np.zeros(len(equal))
    equations = sparse.csc_matrix(rest.a[equal]), low[equal]
    limits = sparse.csc_matrix(rest.a[~equal]), low[~equal], high[~equal]
    solver.setup(sparse.csc_matrix(rest.hessian), matrix.slopes(x)[free], *equations, *limits, rest.low, rest.high)
    if solver.solve() != piqp.PIQP_SOLVED:
        return None
    x[free] = _on_its_bounds(rest, solver.result.x)
    duals[equal], duals[~equal] = -solver.result.y, solver.result.z_l - solver.result.z_u
    return x, duals


def _on_its_bounds(matrix: Matrix, x: Vector) -> Vector:
    return np.where(x < matrix.low + _ON_A_BOUND, matrix.low, np.where(x > matrix.high - _ON_A_BOUND, matrix.high, x))


def program_for(
    matrix: Matrix, presolve: bool = True, deadline: Deadline | None = None
) -> LinearProgram | QuadraticProgram:
    is_fixed = matrix.low == matrix.high
    if (is_curved(matrix) & ~is_fixed).any():
        return QuadraticProgram(matrix)
    return LinearProgram(tangent(matrix, np.where(is_fixed, matrix.low, 0.0)), deadline, presolve=presolve)


def extreme_profit(
    matrix: Matrix, x: Vector, y: Vector, seller: Seller, best: bool, held: Mask | None = None
) -> float | None:
    """Return the least or the most profit over all optima, given one. It is infinite if prices have no limit, and None
    if an LP fails.

    Revenue is what the offers ask plus the rents of the seller's limits, so the extreme dispatch and the extreme
    prices can be found one after the other. The columns that are `held` keep their values.
    """
    margins, paid = np.zeros(len(x)), seller.net_sales(x)
    margins[seller.columns] = matrix.cost[seller.columns] - seller.signs * seller.costs
    total = seller.contract_value - float(matrix.cost[seller.columns] @ x[seller.columns])
    if margins.any():
        optima = _optimal_dispatches(matrix if held is None else matrix.fixing(held, x), x, y)
        dispatch = LinearProgram(replace(optima, cost=margins, maximise=best, offset=0.0))
        if not dispatch.solve():
            return None
        total += dispatch.objective
    prices = LinearProgram(replace(optimal_duals(matrix, x), cost=paid, maximise=best).folded())
    if prices.solve():
        return total + prices.objective
    return (np.inf if best else -np.inf) if prices.unbounded else None


def least_along(matrix: Matrix, x: Vector, y: Vector, weights: Vector) -> Vector | None:
    """Return the optimal dispatch with the least weighted sum, given one optimal solution. Return None if the LP
    fails."""
    lp = LinearProgram(replace(_optimal_dispatches(matrix, x, y), cost=weights, maximise=False, offset=0.0))
    return lp.x if lp.solve() else None


def _optimal_dispatches(matrix: Matrix, x: Vector, y: Vector) -> Matrix:
    activity, priced = matrix.a @ x, np.abs(y) > _TIE
    return replace(
        matrix.fixing(np.abs(matrix.cost - matrix.a.T @ y) > _TIE, x),
        row_low=np.where(priced, activity, matrix.row_low),
        row_high=np.where(priced, activity, matrix.row_high),
    )


def optimal_duals(matrix: Matrix, x: Vector) -> Matrix:
    """Return all duals that go with `x`: only a limit that binds has a price, and its sign is fixed."""
    activity, rows = matrix.a @ x, len(matrix.row_low)
    return Matrix(
        maximise=False,
        cost=np.zeros(rows),
        offset=0.0,
        a=matrix.a.T.tocsr(),
        row_low=np.where(x <= matrix.low + _AT_A_BOUND, -np.inf, matrix.cost),
        row_high=np.where(x >= matrix.high - _AT_A_BOUND, np.inf, matrix.cost),
        low=np.where(activity >= matrix.row_high - _AT_A_BOUND, -np.inf, 0.0),
        high=np.where(activity <= matrix.row_low + _AT_A_BOUND, np.inf, 0.0),
        integer=np.zeros(rows, dtype=bool),
        column_names=np.full(rows, "", dtype=object),
        row_names=np.full(len(x), "", dtype=object),
    )


def are_optimal_duals(matrix: Matrix, x: Vector, y: Vector) -> bool:
    duals = optimal_duals(matrix, x)
    activity = duals.a @ y
    slack = 100 * _TIE * (1 + abs(duals.a) @ np.abs(y))
    signed = (y >= duals.low - 100 * _TIE) & (y <= duals.high + 100 * _TIE)
    return bool(signed.all() and ((activity >= duals.row_low - slack) & (activity <= duals.row_high + slack)).all())


def least_misses(matrix: Matrix, soft: Mask) -> Vector | None:
    """Return by how much each row lies above (+) or below (-) its bounds, when the soft rows may be missed but as
    little as can be. Return None if the other rows conflict by themselves."""
    rows, width = np.flatnonzero(soft), len(matrix.cost)
    miss = sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), shape=(len(soft), len(rows)))
    added = 2 * len(rows)
    lp = LinearProgram(
        replace(
            matrix,
            maximise=False,
            cost=np.r_[np.zeros(width), np.ones(added)],
            a=sparse.hstack([matrix.a, -miss, miss], format="csr"),
            low=np.r_[matrix.low, np.zeros(added)],
            high=np.r_[matrix.high, np.full(added, np.inf)],
            integer=np.zeros(width + added, dtype=bool),
        )
    )
    if not lp.solve():
        return None
    above, below = np.split(lp.x[width:], 2)
    misses = miss @ (above - below)
    return np.where(np.abs(misses) > _MISSED, misses, 0.0)


class Optimum:
    """`Optimum` is an optimal solution of a market's program, found block by block. It is NaN where a block has
    none."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix, self.x, self.y = matrix, np.full(len(matrix.cost), np.nan), np.zeros(len(matrix.row_low))
        self._tied: list[tuple[Positions, Positions, Matrix]] = []
        for rows, columns, block in _blocks(matrix):
            if (program := program_for(block)).solve():
                self.x[columns], self.y[rows] = program.x, program.duals
                if not isinstance(program, LinearProgram) or program.has_other_optima(self.x[columns]):
                    self._tied.append((rows, columns, _straightened(block, self.x[columns], self.y[rows])))

    @property
    def exists(self) -> bool:
        return not np.isnan(self.x).any()

    def moved_by_ties(self, seller: Seller, best: bool, held: Mask | None = None) -> float:
        """Return how far the best or the worst optimum moves a seller's profit from this one. NaN if an LP fails."""
        moved, held = 0.0, is_curved(self.matrix) | (False if held is None else held)  # no tie moves along a curve
        for rows, columns, block in self._tied if self.exists else ():
            x, y, part = self.x[columns], self.y[rows], seller.within(rows, columns)
            extreme = extreme_profit(block, x, y, part, best, held[columns])
            moved += np.nan if extreme is None else extreme - part.profit(x, y)
        return moved if self.exists else np.nan


def _straightened(matrix: Matrix, x: Vector, y: Vector) -> Matrix:
    """Return the tangent at an optimum. Slopes that an interior point left a hair from their prices are set to them."""
    if matrix.hessian is None:
        return matrix
    straight, prices = tangent(matrix, x), y @ matrix.a
    is_inside = (x > matrix.low + _AT_A_BOUND) & (x < matrix.high - _AT_A_BOUND)
    return replace(straight, cost=np.where(is_inside, prices, straight.cost))


def _blocks(matrix: Matrix) -> Iterator[tuple[Positions, Positions, Matrix]]:
    """Cut a program where nothing joins its parts. Several small LPs are quicker than one large one."""
    rows = np.flatnonzero(np.isfinite(matrix.row_low) | np.isfinite(matrix.row_high))
    of_row, of_column = blocks_of(matrix.a[rows])
    sizes = np.bincount(of_column, minlength=of_row.max(initial=0) + 1) * (matrix.hessian is None)
    batch = np.minimum(np.cumsum(sizes) - sizes, max(sizes.sum() - 1, 0)) // _COLUMNS_AT_ONCE
    by_row, columns = np.argsort(batch[of_row], kind="stable"), np.argsort(batch[of_column], kind="stable")
    ordered, numbers = matrix.with_rows(rows[by_row]).with_columns(columns), np.unique(batch)
    row_ends, column_ends = (
        np.searchsorted(np.sort(batch[each]), np.append(numbers, np.inf)).tolist() for each in (of_row, of_column)
    )
    for its_rows, its_columns in zip(
        starmap(slice, pairwise(row_ends)), starmap(slice, pairwise(column_ends)), strict=True
    ):
        yield rows[by_row[its_rows]], columns[its_columns], ordered.with_rows(its_rows).with_columns(its_columns)


def maximum_of(matrix: Matrix, deadline: Deadline, may_be_unbounded: bool = False) -> Vector | None:
    """Return a point that maximises any model without pairs, or None if none is found.

    An objective with no limit raises `Unbounded`, unless it `may_be_unbounded`."""
    matrix = matrix.folded().with_constants_folded()
    is_open = matrix.integer & (matrix.low < matrix.high)
    if matrix.hessian is None and not is_open.any():
        lp = LinearProgram(matrix, deadline)
        if lp.solve():
            return lp.x
        if not (lp.unbounded or deadline.expired):  # presolve can take a degenerate optimum for infeasible
            (lp := LinearProgram(matrix, deadline, presolve=False)).solve()
        if lp.unbounded and not may_be_unbounded:
            raise Unbounded
        return lp.x if lp.is_optimal else None
    if matrix.hessian is not None and not is_open.any() and not columns_not_convex(-matrix.hessian).any():
        with contextlib.suppress(SolveError):  # it may have no limit, which SCIP then shows
            program = QuadraticProgram(replace(matrix.negated(), maximise=False).relaxed())
            return program.x if program.solve() else None
    if matrix.hessian is None:
        x = solve_mip(matrix, _EXACT, deadline).x
    else:
        from .scip import solve_with_scip  # slow to import

        x = solve_with_scip(matrix, [], _EXACT, deadline.at_most(_SECONDS_FOR_PRODUCTS)).x
    return (
        maximum_of(matrix.fixing(is_open, np.round(x)), deadline, may_be_unbounded)
        if x is not None and is_open.any()
        else x
    )
