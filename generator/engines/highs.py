"""HiGHS on a matrix."""

import math
from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np

from .deadline import Deadline, stop_requested
from .matrix import Matrix, Vector

_Status = highspy.HighsModelStatus
_PRIMAL_SIMPLEX = 4
_FEASIBLE = 2
NO_NODE_LIMIT = 2**31 - 1
# With a good start in hand, the search for better points and the strong branching cost more than they save.
_PROVE_ONLY: dict[str, Any] = {
    "mip_heuristic_effort": 0.0,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_allow_restart": False,
    "mip_pscost_minimum_reliable": 0,
    "mip_detect_symmetry": False,
    "mip_allow_cut_separation_at_nodes": False,
}

# Worker processes set this to 1. HiGHS allows one thread count per process, so a user's process keeps its own.
threads = 0


def _load(matrix: Matrix, **options: Any) -> Any:
    highs = highspy.Highs()
    for name, value in {"output_flag": False, "threads": threads, **options}.items():
        highs.setOptionValue(name, value)
    a = matrix.a
    sense = highspy.ObjSense.kMaximize if matrix.maximise else highspy.ObjSense.kMinimize
    highs.passModel(
        *(a.shape[1], a.shape[0], a.nnz, int(highspy.MatrixFormat.kRowwise), int(sense), matrix.offset),
        *(matrix.cost, matrix.low, matrix.high, matrix.row_low, matrix.row_high),
        *(a.indptr, a.indices, a.data, matrix.integer.astype(np.int32)),
    )
    return highs


class LinearProgram:
    """An LP that is solved again and again, each time from the last basis."""

    def __init__(self, matrix: Matrix, deadline: Deadline | None = None, new_costs: bool = False) -> None:
        options = {"simplex_strategy": _PRIMAL_SIMPLEX, "presolve": "off"} if new_costs else {}
        self._highs = _load(matrix.relaxed(), **options)
        self._deadline = deadline
        self._all = np.arange(len(matrix.cost), dtype=np.int32)
        self.infeasible = self.unbounded = False

    def set_costs(self, costs: Vector, columns: Any = None) -> None:
        columns = self._all if columns is None else np.asarray(columns, dtype=np.int32)
        self._highs.changeColsCost(len(columns), columns, costs)

    def set_bounds(self, columns: Any, low: Any, high: Any) -> None:
        self._highs.changeColsBounds(
            len(columns),
            np.asarray(columns, dtype=np.int32),
            np.asarray(low, dtype=float),
            np.asarray(high, dtype=float),
        )

    def solve(self) -> bool:
        """Whether an optimum was found. A warm start can fail where a cold one does not, so both are tried."""
        for _ in range(2):
            if self._deadline is not None:
                if self._deadline.expired:
                    return False
                # The limit counts all runs of this instance.
                self._highs.setOptionValue("time_limit", self._highs.getRunTime() + self._deadline.remaining)
            self._highs.run()
            status = self._highs.getModelStatus()
            self.infeasible = status == _Status.kInfeasible
            if status in (_Status.kOptimal, _Status.kModelEmpty):
                return True
            self.unbounded = status == _Status.kUnbounded
            if self.unbounded:
                break
            self._highs.clearSolver()
        return False

    @property
    def objective(self) -> float:
        return float(self._highs.getObjectiveValue())

    @property
    def x(self) -> Vector:
        return np.array(self._highs.getSolution().col_value, dtype=float)

    @property
    def duals(self) -> Vector:
        """Each row's slope of the objective in its bound."""
        return np.array(self._highs.getSolution().row_dual, dtype=float)


@dataclass(frozen=True)
class MipResult:
    status: str  # "optimal", "limit", "infeasible" or "failed"
    x: Vector | None
    bound: float


def solve_mip(matrix: Matrix, gap: float, deadline: Deadline, start: Vector | None = None, **options: Any) -> MipResult:
    """Maximise, until the gap, the deadline or a request to stop."""
    if deadline.expired:
        return MipResult("limit", None, math.inf)
    highs = _load(matrix, mip_rel_gap=gap, time_limit=deadline.remaining, **options)
    if start is not None:
        solution = highspy.HighsSolution()
        solution.col_value = start.tolist()
        highs.setSolution(solution)

    def interrupt_if_asked(event: Any) -> None:
        if stop_requested.is_set():
            event.interrupt()

    highs.cbMipInterrupt.subscribe(interrupt_if_asked)
    highs.run()
    highs.cbMipInterrupt.clear()
    status, info = highs.getModelStatus(), highs.getInfo()
    x = np.array(highs.getSolution().col_value) if info.primal_solution_status == _FEASIBLE else None
    if status == _Status.kOptimal:
        return MipResult("optimal", x, info.mip_dual_bound if matrix.integer.any() else info.objective_function_value)
    if status in (_Status.kTimeLimit, _Status.kInterrupt, _Status.kSolutionLimit):
        proved = matrix.integer.any() and math.isfinite(info.mip_dual_bound)
        return MipResult("limit", x, info.mip_dual_bound if proved else math.inf)
    return MipResult("infeasible" if status == _Status.kInfeasible else "failed", None, math.inf)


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


def improve_start(matrix: Matrix, start: Vector, deadline: Deadline, nodes: int) -> Vector | None:
    """A short search from a known point."""
    return solve_mip(matrix, 1e-7, deadline, start, mip_max_nodes=nodes, **_PROVE_ONLY).x
