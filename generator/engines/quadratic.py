"""A convex quadratic program, solved by PIQP's interior-point method.

That stalls on about one degenerate market in a hundred. HiGHS then takes over, whose own method is far slower."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ..errors import SolveError
from ..market.matrix import Matrix, Vector, is_curved, tangent
from ..runtime.deadline import Deadline
from .highs import LinearProgram, solve_with_squares

_AT_A_BOUND = 1e-8
_TOLERANCES = (1e-10, 1e-8)  # the second, where rounding keeps the first out of reach


class QuadraticProgram:
    """Once it is solved, it has `x` and `duals` as a `LinearProgram` has."""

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
    return np.where(x < matrix.low + _AT_A_BOUND, matrix.low, np.where(x > matrix.high - _AT_A_BOUND, matrix.high, x))


def program_for(
    matrix: Matrix, presolve: bool = True, deadline: Deadline | None = None
) -> LinearProgram | QuadraticProgram:
    is_fixed = matrix.low == matrix.high
    if (is_curved(matrix) & ~is_fixed).any():
        return QuadraticProgram(matrix)
    return LinearProgram(tangent(matrix, np.where(is_fixed, matrix.low, 0.0)), deadline, presolve=presolve)
