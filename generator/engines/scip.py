"""SCIP on a matrix. Its pairs, if it has any, become SOS1 sets: at most one side of each is nonzero."""

import math
import threading
from dataclasses import replace

import numpy as np
import pyscipopt

from ..market.matrix import Matrix
from ..runtime.deadline import Deadline
from .highs import LinearProgram, MipResult

_NO_LIMIT = 1e19
_RAISED_BY, _HIGHEST_CEILING = 10, 1e15


def solve_with_scip(
    matrix: Matrix, pairs: list[str], gap: float, deadline: Deadline, to_beat: float = -math.inf
) -> MipResult:
    """Maximise a matrix with SCIP. With `to_beat`, only better points are looked for, and the bound is never below it.

    Where an LP in its tree is unbounded, SCIP's bound can be false. So such a problem is solved under a ceiling on its
    objective, which is raised until the optimum lies below it, or until one pattern of the pairs has no limit.
    """
    is_linear = matrix.hessian is None
    if is_linear and (not pairs or LinearProgram(matrix, deadline).solve()):
        return _solved(matrix, pairs, gap, deadline, to_beat)
    ceiling, best = _RAISED_BY * (1 + np.abs(matrix.cost).max(initial=0)) ** 2 + abs(matrix.offset), None
    ceiling = max(min(ceiling, _HIGHEST_CEILING / _RAISED_BY**2), _RAISED_BY * to_beat)
    while ceiling < _HIGHEST_CEILING:
        found = _solved(matrix, pairs, gap, deadline, to_beat, ceiling)
        x = found.x
        if x is not None and (best is None or matrix.objective(x) > matrix.objective(best)):
            best = x
        if found.bound < ceiling * (1 - 1e-3):
            return replace(found, x=best)
        if x is not None and is_linear:
            pattern = matrix.with_pattern(pairs, x).fixing(matrix.integer, np.round(x))
            if (lp := LinearProgram(pattern, presolve=False)).solve():
                ceiling = max(ceiling, lp.objective)
            elif lp.unbounded:
                return MipResult("unbounded", x, math.inf)
        if found.status != "optimal":
            return replace(found, x=best, bound=math.inf)
        ceiling *= _RAISED_BY
    return MipResult("unbounded", best, math.inf)  # points were found that pass any figure which floats can check


def _solved(
    matrix: Matrix, pairs: list[str], gap: float, deadline: Deadline, to_beat: float, ceiling: float = math.inf
) -> MipResult:
    if deadline.expired:
        return MipResult("limit", None, math.inf)
    model = pyscipopt.Model()
    model.hideOutput()
    columns = [
        model.addVar(
            lb=_finite(low), ub=_finite(high), obj=0.0 if ceiling < math.inf else cost, vtype="I" if integer else "C"
        )
        for low, high, cost, integer in zip(matrix.low, matrix.high, matrix.cost, matrix.integer, strict=True)
    ]
    if ceiling < math.inf:
        model.addCons(model.addVar(lb=None, ub=ceiling, obj=1.0) <= _objective(matrix, columns))
    else:
        model.addObjoffset(matrix.offset)
    model.setMaximize()
    slack_rows, dual_rows = matrix.pair_rows(pairs)
    sides = {row: model.addVar(lb=0) for row in slack_rows + dual_rows}
    a = matrix.a
    for row, (low, high) in enumerate(zip(matrix.row_low, matrix.row_high, strict=True)):
        terms = slice(a.indptr[row], a.indptr[row + 1])
        body = pyscipopt.quicksum(entry * columns[j] for j, entry in zip(a.indices[terms], a.data[terms], strict=True))
        if row in sides:
            model.addCons(body - sides[row] == low)
        else:
            model.addCons(pyscipopt.ExprCons(body, lhs=_finite(low), rhs=_finite(high)))
    for slack, dual in zip(slack_rows, dual_rows, strict=True):
        model.addConsSOS1([sides[slack], sides[dual]])
    model.setParams({"limits/gap": gap, "limits/time": min(deadline.remaining, _NO_LIMIT), "misc/catchctrlc": False})
    model.setParam("nlp/disable", True)  # its derivatives crash once they have been used from some dozens of threads
    if to_beat > -math.inf:
        model.setObjlimit(to_beat)
    if error := _optimise_until(model, deadline):
        return MipResult("failed", None, math.inf, error)
    status = model.getStatus()
    if status == "infeasible" and to_beat > -math.inf:
        return MipResult("optimal", None, to_beat)
    if status not in ("optimal", "gaplimit", "timelimit", "userinterrupt"):
        return MipResult("infeasible" if status == "infeasible" else "failed", None, math.inf, f"SCIP says {status}.")
    best = model.getBestSol() if model.getNSols() else None
    x = None if best is None else np.array([model.getSolVal(best, column) for column in columns])
    bound = max(to_beat, model.getDualbound()) if abs(model.getDualbound()) < _NO_LIMIT else math.inf
    return MipResult("optimal" if status in ("optimal", "gaplimit") else "limit", x, bound)


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _optimise_until(model: pyscipopt.Model, deadline: Deadline) -> str:
    """Return SCIP's error, if it ends in one."""
    errors: list[str] = []

    def optimise() -> None:
        try:
            model.optimizeNogil()
        except Exception as error:  # pyscipopt raises a bare Exception for each of SCIP's error codes
            errors.append(str(error))

    # In a thread, so that this one can still hear Ctrl-C.
    solving = threading.Thread(target=optimise, daemon=True)
    solving.start()
    while solving.is_alive():
        solving.join(0.05)
        if deadline.expired and model.getStage() == pyscipopt.SCIP_STAGE.SOLVING:
            model.interruptSolve()
    return " ".join(errors)


def _objective(matrix: Matrix, columns: list[pyscipopt.Variable]) -> pyscipopt.Expr:
    terms = [matrix.cost[at] * columns[at] for at in np.flatnonzero(matrix.cost)]
    if matrix.hessian is not None:
        each = matrix.hessian.tocoo()
        terms += [
            value / 2 * columns[i] * columns[j] for i, j, value in zip(each.row, each.col, each.data, strict=True)
        ]
    return pyscipopt.quicksum(terms) + matrix.offset
