"""SCIP on a matrix whose pairs become SOS1 sets: at most one side of each is nonzero. No big-M is involved."""

import math
import threading

import numpy as np
import pyscipopt

from .deadline import Deadline
from .highs import MipResult
from .matrix import Matrix

_NO_LIMIT = 1e19


def solve_with_sos1(matrix: Matrix, pairs: list[str], gap: float, deadline: Deadline) -> MipResult:
    model = pyscipopt.Model()
    model.hideOutput()
    columns = [
        model.addVar(lb=_finite(low), ub=_finite(high), obj=cost, vtype="I" if integer else "C")
        for low, high, cost, integer in zip(matrix.low, matrix.high, matrix.cost, matrix.integer, strict=True)
    ]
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
    _optimise_until(model, deadline)
    status = model.getStatus()
    x = np.array([model.getVal(column) for column in columns]) if model.getNSols() else None
    bound = model.getDualbound() if abs(model.getDualbound()) < _NO_LIMIT else math.inf
    if status in ("optimal", "gaplimit"):
        return MipResult("optimal", x, bound)
    if status in ("timelimit", "userinterrupt"):
        return MipResult("limit", x, bound)
    return MipResult("infeasible" if status == "infeasible" else "failed", None, math.inf)


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _optimise_until(model: pyscipopt.Model, deadline: Deadline) -> None:
    # In a thread, so that this one can still hear Ctrl-C.
    solving = threading.Thread(target=model.optimizeNogil, daemon=True)
    solving.start()
    while solving.is_alive():
        solving.join(0.05)
        if deadline.expired and model.getStage() == pyscipopt.SCIP_STAGE.SOLVING:
            model.interruptSolve()
