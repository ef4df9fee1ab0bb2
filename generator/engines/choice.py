"""Which engine runs: AMPL, or the embedded one, in which HiGHS or SCIP solves what the evaluator reads."""

import logging
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from ..ampl.rendering.forms import Problem
from ..defaults import ENGINES
from ..errors import EngineUnavailable, InputError, SolveError, check_choice, quoted, warn
from ..market.records import Values
from ..runtime.deadline import Deadline
from . import highs
from .ampl import AmplEngine, NoAmpl, find_solver
from .interface import DRIVERS, Engine, Solution
from .translator import translate

_INSTALL = "Install it with `python -m amplpy.modules install highs`, or use the embedded engine."
log = logging.getLogger("pricemaker")
T = TypeVar("T")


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


def check_solver_name(solver: str | None) -> None:
    if solver is not None and not (isinstance(solver, str) and re.fullmatch(r"[A-Za-z]\w*", solver, re.ASCII)):
        raise InputError(f"solver: {quoted(solver)} is not the name of a solver, such as {', '.join(DRIVERS)}.")


def with_engine(name: str, solver: str | None, form: str, threads: int | None, work: Callable[[Engine], T]) -> T:
    """Run `work` on the named engine. `auto` turns to the embedded one when AMPL will not do the job."""
    check_choice("engine", name, ENGINES)
    check_solver_name(solver)
    embedded = EmbeddedEngine("scip" if form == "mpec" else "highs")
    if name == "embedded":
        if solver not in (None, embedded.solver):
            raise InputError(
                f"solver: the embedded engine solves the {form} form with {embedded.solver}, not {solver}."
            )
        return work(embedded)
    instead = f", not {solver}" if solver not in (None, embedded.solver) else ""
    try:
        engine = AmplEngine(find_solver(solver, form, threads), threads)
        if engine.solver not in DRIVERS:
            warn(f"{engine.solver} gets no gap or time limit, and its answer is not taken as proved.")
        return work(engine if name == "ampl" else _GivingWay(engine))
    except EngineUnavailable as reason:
        if name == "ampl":
            raise EngineUnavailable(f"{reason}. {_INSTALL}") from None
        say = log.warning if isinstance(reason, NoAmpl) else warn  # a result names its engine anyway
        say(f"{reason}; using the embedded engine with {embedded.solver}{instead}.")
    return work(embedded)


@dataclass(frozen=True)
class _GivingWay:
    """`_GivingWay` is AMPL under `auto`. Whatever goes wrong with it or its solver hands the job to the embedded
    engine."""

    ampl: AmplEngine
    name: str = "ampl"

    @property
    def solver(self) -> str:
        return self.ampl.solver

    def solve(self, problem: Problem, gap: float, deadline: Deadline, start: Values | None = None) -> Solution:
        try:
            solution = self.ampl.solve(problem, gap, deadline, start)
        except EngineUnavailable:
            raise
        except (InputError, SolveError) as error:
            raise EngineUnavailable(f"AMPL did not solve the model ({str(error).rstrip('.')})") from None
        is_proved = problem.form == "market" or solution.bound < math.inf or self.solver not in DRIVERS
        if solution.status == "optimal" and is_proved:
            return solution
        if solution.status == "limit" and not solution.is_doubted:
            return solution
        raise EngineUnavailable(f"AMPL's {self.solver} did not solve the model ({solution.message.rstrip('.')})")
