"""Which engine runs."""

import logging
import re
from collections.abc import Callable
from typing import TypeVar

from ...defaults import ENGINES
from ...errors import EngineUnavailable, InputError, check_choice, quoted
from .ampl import AmplEngine, find_solver
from .embedded import EmbeddedEngine
from .interface import Engine
from .solver_options import DRIVERS

_INSTALL = "Install it with `python -m amplpy.modules install highs`, or use the embedded engine."

log = logging.getLogger("pricemaker")
T = TypeVar("T")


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
    try:
        engine = AmplEngine(find_solver(solver, form), threads)
        if engine.solver not in DRIVERS:
            log.warning("%s gets no gap or time limit, and its answer is not taken as proved.", engine.solver)
        return work(engine)
    except EngineUnavailable as reason:
        if name == "ampl":
            raise EngineUnavailable(f"{reason}. {_INSTALL}") from None
        instead = f", not {solver}" if solver not in (None, embedded.solver) else ""
        log.warning("%s; using the embedded engine with %s%s.", reason, embedded.solver, instead)
    return work(embedded)
