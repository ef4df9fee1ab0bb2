"""The engine that needs no licence: the evaluator reads the text, and HiGHS or SCIP solves it."""

from dataclasses import dataclass

from ...market.records import Values
from ...runtime.deadline import Deadline
from ..rendering.forms import Problem
from . import highs
from .interface import Solution
from .translator import translate


@dataclass(frozen=True)
class EmbeddedEngine:
    solver: str = "highs"
    name: str = "embedded"
    most_nodes: int = highs.NO_NODE_LIMIT  # a limit that, unlike the clock, always stops at the same point

    def solve(self, problem: Problem, gap: float, deadline: Deadline, start: Values | None = None) -> Solution:
        if problem.opened is not None:
            from .scip import solve_with_scip

            matrix = translate(problem.opened)
            result = solve_with_scip(matrix, [pair.name for pair in problem.pairs], gap, deadline)
        elif problem.form == "market":
            matrix = translate(problem)
            lp = highs.LinearProgram(matrix, deadline)
            if not lp.solve():
                return Solution("infeasible" if lp.infeasible else "limit" if deadline.expired else "failed")
            return Solution("optimal", lp.objective, matrix.values(lp.x), matrix.row_values(lp.duals))
        else:
            matrix = translate(problem).folded()
            result = highs.solve_without_leaks(
                matrix, gap, deadline, None if start is None else matrix.vector(start), self.most_nodes
            )
        values = {} if result.x is None else matrix.values(result.x)
        return Solution(result.status, result.bound, values, message=result.message)
