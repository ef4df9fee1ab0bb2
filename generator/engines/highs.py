"""HiGHS on a matrix."""

import math
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from ..errors import SolveError
from ..market.matrix import Matrix, Vector
from ..runtime import workers
from ..runtime.deadline import Deadline, stop_requested

_Status = highspy.HighsModelStatus
_PRIMAL_SIMPLEX = 4
_LEAST_ITERATIONS, _ITERATIONS_A_ROW = 1000, 6
_FEASIBLE = 2
_AT_A_BOUND = 1e-6
_NOISE = 1e-7
_EMPTY_BY = 1e-9
_REACH_OF_A_FREE_COLUMN = 100  # times the largest value in the solution
_ROWS_WORTH_PRESOLVING = 300  # with few rows and many columns, presolve takes far longer than the solve
_SECONDS_FOR_SQUARES = 20.0  # the active-set method can cycle
_ENTRIES_OF_A_LONG_RUN = 1_000_000
NO_NODE_LIMIT = 2**31 - 1
# With a good start in hand, the search for better points and the strong branching cost more than they save.
_PROVE_ONLY: dict[str, Any] = {
    "mip_heuristic_effort": 0.0,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_allow_restart": False,
    "mip_detect_symmetry": False,
    "mip_allow_cut_separation_at_nodes": False,
}


class SolverRefused(SolveError):
    """A call into a solver returned an error."""


def checked(status: Any, what: str) -> None:
    if status == highspy.HighsStatus.kError:
        raise SolverRefused(f"HiGHS refused {what}.")


def _set_options(highs: Any, **options: Any) -> None:
    for name, value in options.items():
        checked(highs.setOptionValue(name, value), f"the option {name} = {value}")


def _load(matrix: Matrix, **options: Any) -> Any:
    highs = highspy.Highs()
    # HiGHS allows one thread count per process, so a user's process keeps its own.
    _set_options(highs, output_flag=False, threads=int(workers.serving), **options)
    a = matrix.a
    sense = highspy.ObjSense.kMaximize if matrix.maximise else highspy.ObjSense.kMinimize
    status = highs.passModel(
        *(a.shape[1], a.shape[0], a.nnz, int(highspy.MatrixFormat.kRowwise), int(sense), matrix.offset),
        *(matrix.cost, matrix.low, matrix.high, matrix.row_low, matrix.row_high),
        *(a.indptr, a.indices, a.data, matrix.integer.astype(np.int32)),
    )
    checked(status, f"a model whose entries reach {np.abs(a.data).max(initial=0):g}")
    return highs


def _primal_method(matrix: Matrix) -> dict[str, Any]:
    """Return the options for the primal simplex method, with a limit on its iterations, since it can stall for
    minutes."""
    most = _LEAST_ITERATIONS + _ITERATIONS_A_ROW * len(matrix.row_low)
    return {"simplex_strategy": _PRIMAL_SIMPLEX, "simplex_iteration_limit": most}


class LinearProgram:
    """`LinearProgram` is an LP that is solved again and again, each time from the last basis."""

    def __init__(
        self, matrix: Matrix, deadline: Deadline | None = None, new_costs: bool = False, presolve: bool = True
    ) -> None:
        options, self._is_primal = _primal_method(matrix) if new_costs else {}, new_costs
        if new_costs or not presolve or len(matrix.row_low) < _ROWS_WORTH_PRESOLVING:
            options["presolve"] = "off"
        self._highs = _load(self._held(matrix).relaxed(), **options)
        self.deadline = deadline
        self._all = np.arange(len(matrix.cost), dtype=np.int32)
        changing = ("cost", "low", "high", "row_low", "row_high")
        self.matrix = replace(matrix, **{name: getattr(matrix, name).copy() for name in changing})
        self.is_optimal = self.infeasible = self.unbounded = False
        self.proved_limit = math.inf
        self._cutoff: float | None = None
        self.reduced_costs = np.zeros(0)  # behind the last safe bound

    def _held(self, matrix: Matrix) -> Matrix:
        """Return what the solver starts with."""
        return matrix

    def set_costs(self, costs: Vector, columns: Any = None) -> None:
        columns = self._all if columns is None else np.asarray(columns, dtype=np.int32)
        self.matrix.cost[columns] = costs
        checked(self._highs.changeColsCost(len(columns), columns, costs), "new costs")

    def set_bounds(self, columns: Any, low: Any, high: Any) -> None:
        columns, matrix = np.asarray(columns, dtype=np.int32), self.matrix
        matrix.low[columns], matrix.high[columns] = low, high
        status = self._highs.changeColsBounds(len(columns), columns, matrix.low[columns], matrix.high[columns])
        checked(status, "new bounds")

    def solve(self, cutoff: float | None = None) -> bool:
        """Return whether an optimum was found. With a `cutoff`, a proof that the maximum is no higher ends the search
        too, and sets `proved_limit`."""
        self.proved_limit = math.inf
        if cutoff != self._cutoff:
            _set_options(self._highs, objective_bound=-math.inf if cutoff is None else cutoff)
            self._cutoff = cutoff
        self.is_optimal = self._solved()
        return self.is_optimal

    def _solved(self) -> bool:
        """Run the solver, and return whether it has an optimum. A warm start can fail where a cold one does not, so
        both are tried."""
        for _ in range(2):
            if self.deadline is not None:
                if self.deadline.expired:
                    return False
                # The limit counts all runs of this instance.
                _set_options(self._highs, time_limit=self._highs.getRunTime() + self.deadline.remaining)
            status = _run(self._highs)
            self.infeasible = status == _Status.kInfeasible
            if self._cutoff is not None and self._ends_early(status, self._cutoff):
                break
            if status == _Status.kModelEmpty:  # rows on no column are not looked at
                self.infeasible = bool((self.matrix.row_low > 0).any() or (self.matrix.row_high < 0).any())
                return not self.infeasible
            if status == _Status.kOptimal:
                return True
            self.unbounded = status == _Status.kUnbounded
            if self.unbounded:
                break
            checked(self._highs.clearSolver(), "a cold start")
        return status == _Status.kUnknown and not self._is_primal and self._solved_by_the_primal_method()

    def _solved_by_the_primal_method(self) -> bool:
        """Try the primal method, since the dual one can end undecided where costs of many sizes nearly tie."""
        before, primal = self._highs.getOptions(), _primal_method(self.matrix)
        usual = {name: getattr(before, name) for name in primal}
        _set_options(self._highs, **primal)
        status = _run(self._highs)
        _set_options(self._highs, **usual)
        return bool(status == _Status.kOptimal)

    def _ends_early(self, status: Any, cutoff: float) -> bool:
        """Return whether the solve has proved enough to stop. A ray proves the LP empty if it shows that an objective
        of zero stays below zero."""
        if status == _Status.kInfeasible and (ray := self._ray()) is not None:
            self.proved_limit = -math.inf if self._most(0 * self.matrix.cost, ray, None) < -_EMPTY_BY else math.inf
        elif status == _Status.kObjectiveBound and (bound := self.safe_bound()) <= cutoff + _NOISE * (1 + abs(cutoff)):
            self.proved_limit = bound
        return self.proved_limit < math.inf

    @property
    def objective(self) -> float:
        return float(self._highs.getObjectiveValue())

    @property
    def x(self) -> Vector:
        return np.array(self._highs.getSolution().col_value, dtype=float)

    @property
    def duals(self) -> Vector:
        """Return each row's slope of the objective in its bound."""
        return np.array(self._highs.getSolution().row_dual, dtype=float)

    def is_degenerate(self, x: Vector) -> bool:
        """Return whether a basic column or row is at a bound. If none is, the duals are unique."""
        if not self.matrix.a.count_nonzero():  # HiGHS has no basis then, and asking for it ends the process
            return True
        status, basic = self._highs.getBasicVariables()
        if status == highspy.HighsStatus.kError:  # there is no basis to tell by
            return True
        matrix, activity = self.matrix, self.matrix.a @ x
        columns, rows = basic[basic >= 0], -1 - basic[basic < 0]
        room = (
            np.minimum(x - matrix.low, matrix.high - x),
            np.minimum(activity - matrix.row_low, matrix.row_high - activity),
        )
        return bool((room[0][columns] < _AT_A_BOUND).any() or (room[1][rows] < _AT_A_BOUND).any())

    def has_other_optima(self, x: Vector) -> bool:
        """Return False only if both the solution and its duals are unique."""
        matrix, y = self.matrix, self.duals
        free_columns = (np.abs(matrix.cost - self._transposed @ y) < _NOISE) & (matrix.low < matrix.high)
        free_rows = (np.abs(y) < _NOISE) & (matrix.row_low < matrix.row_high)
        return self.is_degenerate(x) or int(free_columns.sum() + free_rows.sum()) > len(y)

    @cached_property
    def _transposed(self) -> Any:
        return self.matrix.a.T.tocsr()

    def safe_bound(self, x: Vector | None = None) -> float:
        """Return a limit on the objective that holds however inexact the duals are (Neumaier and Shcherbina, 2004).

        Any duals give one, if what they leave of each cost is charged at the far end of its column's range.
        """
        sense = 1.0 if self.matrix.maximise else -1.0
        return sense * self._most(sense * self.matrix.cost, sense * self.duals, x) + self.matrix.offset

    def _ray(self) -> Vector | None:
        status, has_ray, ray = self._highs.getDualRay()
        if status == highspy.HighsStatus.kError or not has_ray or not np.any(ray):
            return None
        return -np.array(ray) / np.abs(ray).max()

    def _most(self, cost: Vector, y: Vector, x: Vector | None) -> float:
        matrix = self.matrix
        sides = np.where(y > 0, matrix.row_high, matrix.row_low)
        open_sided = np.isinf(sides)
        y[open_sided] = sides[open_sided] = 0.0
        reduced = self.reduced_costs = cost - self._transposed @ y
        ends = np.where(reduced > 0, matrix.high, matrix.low)
        if (free := np.isinf(ends)).any():
            reach = _REACH_OF_A_FREE_COLUMN * (1 + np.abs(self.x if x is None else x).max(initial=0))
            ends[free] = np.copysign(reach, ends[free])
        return float(y @ sides + reduced @ ends)


def _run(highs: Any) -> Any:
    """Return the model's status. A run that ends in an error has none that counts."""
    ended = _run_in_a_thread(highs) if highs.getNumNz() > _ENTRIES_OF_A_LONG_RUN else highs.run()
    return _Status.kSolveError if ended == highspy.HighsStatus.kError else highs.getModelStatus()


def _run_in_a_thread(highs: Any) -> Any:
    """Run HiGHS in a thread. Python handles Ctrl-C only in its main thread, and only while that is not inside HiGHS."""
    highs.HandleUserInterrupt, thread = True, ThreadPoolExecutor(1)
    run = thread.submit(highs.run)
    thread.shutdown(wait=False)
    try:
        while not wait([run], 0.1).done:  # on Windows, a wait with no end cannot be interrupted
            pass
    except KeyboardInterrupt:
        highs.cancelSolve()
        raise
    return run.result()


def solve_with_squares(matrix: Matrix) -> tuple[Vector, Vector] | None:
    """Return the optimum of a convex quadratic program and its duals, by the active-set method."""
    highs, lower = _load(matrix, time_limit=_SECONDS_FOR_SQUARES), sparse.tril(matrix.hessian, format="csc")
    shape = len(matrix.cost), lower.nnz, int(highspy.HessianFormat.kTriangular)
    checked(highs.passHessian(*shape, lower.indptr, lower.indices, lower.data), "the squares of the objective")
    if _run(highs) != _Status.kOptimal:
        return None
    return np.array(highs.getSolution().col_value), np.array(highs.getSolution().row_dual)


def relaxation_bound(matrix: Matrix, deadline: Deadline | None = None) -> float:
    """Return the LP relaxation's bound on a maximised objective, which is infinite unless the LP is solved."""
    lp = LinearProgram(matrix, deadline)
    return lp.safe_bound() if lp.solve() else math.inf


@dataclass(frozen=True)
class MipResult:
    status: str  # "optimal", "limit", "infeasible", "unbounded" or "failed"
    x: Vector | None
    bound: float
    message: str = ""


def solve_mip(matrix: Matrix, gap: float, deadline: Deadline, start: Vector | None = None, **options: Any) -> MipResult:
    """Maximise a MILP until the gap, the deadline or a request to stop."""
    if deadline.expired:
        return MipResult("limit", None, math.inf)
    highs = _load(matrix, mip_rel_gap=gap, mip_abs_gap=_NOISE, time_limit=deadline.remaining, **options)
    if start is not None:
        solution = highspy.HighsSolution()
        solution.col_value = np.clip(start, matrix.low, matrix.high).tolist()
        checked(highs.setSolution(solution), "a start")

    def interrupt_if_asked(event: Any) -> None:
        if stop_requested.is_set():
            event.interrupt()

    highs.cbMipInterrupt.subscribe(interrupt_if_asked)
    status, info = _run(highs), highs.getInfo()
    highs.cbMipInterrupt.clear()
    x = np.array(highs.getSolution().col_value) if info.primal_solution_status == _FEASIBLE else None
    if status == _Status.kOptimal:
        bound = info.mip_dual_bound if matrix.integer.any() else relaxation_bound(matrix)
        return MipResult("optimal", x, bound)
    if status in (_Status.kTimeLimit, _Status.kInterrupt, _Status.kSolutionLimit):
        proved = matrix.integer.any() and math.isfinite(info.mip_dual_bound)
        return MipResult("limit", x, info.mip_dual_bound if proved else math.inf)
    return MipResult(
        "infeasible" if status == _Status.kInfeasible else "failed", None, math.inf, f"HiGHS says {status.name}."
    )


def polish(matrix: Matrix, x: Vector, deadline: Deadline | None = None) -> Vector | None:
    """Fix the binaries at their rounded values and solve the LP, so that no tolerance leaks through a big-M."""
    lp = LinearProgram(matrix.fixing(matrix.integer, np.round(x)), deadline)
    return lp.x if lp.solve() else None


def solve_without_leaks(
    matrix: Matrix, gap: float, deadline: Deadline, start: Vector | None, most_nodes: int = NO_NODE_LIMIT
) -> MipResult:
    """Solve again with a stricter tolerance if the first optimum does not survive rounding its binaries."""
    options = {"mip_max_nodes": most_nodes} | (_PROVE_ONLY if start is not None else {})
    result = solve_mip(matrix, gap, deadline, start, **options)
    if result.status == "limit":
        return result
    exact = None if result.x is None else polish(matrix, result.x)
    if exact is not None and result.bound - matrix.objective(exact) <= 1.5 * gap * abs(result.bound) + 1e-5:
        return result
    strict = solve_mip(matrix, gap, deadline, start, mip_feasibility_tolerance=1e-9, presolve="off", **options)
    return strict if strict.x is not None or result.x is None else result


def improve_start(matrix: Matrix, start: Vector | None, deadline: Deadline, nodes: int) -> Vector | None:
    """Run a short search from a known point if there is one."""
    return solve_mip(matrix, 1e-7, deadline, start, mip_max_nodes=nodes, **_PROVE_ONLY).x
