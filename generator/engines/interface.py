"""What every engine offers, and the option names of AMPL's solver drivers."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from ..ampl.rendering.forms import Problem
from ..market.records import Values
from ..runtime.deadline import Deadline

_LEAST_SECONDS = 0.1


@dataclass(frozen=True)
class Solution:
    """A `Solution` is what an engine returns. `values` is empty if there is no point. `bound` limits a maximised
    objective from above."""

    status: str  # "optimal", "limit", "infeasible", "unbounded" or "failed"
    bound: float = math.inf
    values: Values = field(default_factory=dict)
    row_duals: Values = field(default_factory=dict)  # of the objective in each row's bound; for the market form only
    message: str = ""
    is_doubted: bool = False  # by the solver itself, which stopped before any limit


class Engine(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def solver(self) -> str: ...

    def solve(self, problem: Problem, gap: float, deadline: Deadline, start: Values | None = None) -> Solution: ...


class SolverDriver(NamedTuple):
    gap: str
    integrality: str
    threads: str | None
    reports_bound: bool
    takes_unbounded_pairs: bool  # it has indicator constraints, so `complements` needs no big-M
    always: str = ""


# In order of preference.
DRIVERS = {
    "gurobi": SolverDriver("mip:gap", "inttol", "threads", True, True),
    "cplex": SolverDriver("mip:gap", "inttol", "threads", True, True),
    # By default Xpress cuts off answers that are up to 0.01% better than its own, and its bound leaves them out.
    "xpress": SolverDriver("mip:gap", "inttol", "threads", True, True, always="alg:relcutoff=0"),
    "highs": SolverDriver("mip:gap", "inttol", "threads", True, False),
    "scip": SolverDriver("mip:gap", "feastol", None, True, True),
    "cbc": SolverDriver("ratioGap", "integerTolerance", None, False, False),
}


def solver_options(solver: str, gap: float, seconds: float = math.inf, threads: int | None = None) -> str:
    """Return a solver's options. One that is not listed gets none, because an unknown option is an error."""
    driver = DRIVERS.get(solver)
    if driver is None:
        return ""
    words = [f"{driver.gap}={gap:g}", f"{driver.integrality}=1e-07", *driver.always.split()]
    if seconds < math.inf:
        words.append(f"lim:time={max(_LEAST_SECONDS, math.floor(10 * seconds) / 10):g}")
    if threads and driver.threads:
        words.append(f"{driver.threads}={threads}")
    if driver.reports_bound:
        words.append("bestbound=1")
    return " ".join(words)
