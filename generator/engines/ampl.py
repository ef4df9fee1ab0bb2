"""The engine that hands the text to AMPL through amplpy."""

import contextlib
import io
import math
import os
import re
import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..ampl.language.parser import declarations
from ..ampl.rendering.forms import DATA_FILE, MODEL_FILE, Problem
from ..defaults import GAP
from ..errors import EngineUnavailable, ModelTextError, SolveError, warn
from ..market.records import Index, Values, converted
from ..runtime import workers
from ..runtime.deadline import Deadline
from ..runtime.sentinel import watching
from .highs import LinearProgram
from .interface import DRIVERS, Solution, solver_options
from .translator import translate

_LICENCE = re.compile(
    r"licen[sc]e.*(limit|expire|invalid|large)|(no|invalid|expired|demo).*licen[sc]e|size-limited", re.I
)
_PROBE = "var x >= 0, <= 3, integer; var y >= 0; maximize z: x + y; subject to c: x + 2 * y <= 4;"
_SECONDS_FOR_THE_PROBE = 30
_NO_BOUND = 1e19
_WARNING = re.compile(r"^[ \t-]*warning\b.*(?:\n[ \t]+\S.*)*", re.I | re.M)
_LOADS_RESERVED = 3  # generating the model and handing the answer back each take about as long as reading it
_LEAST_SECONDS_RESERVED = 0.3
_STARTING = threading.Lock()  # so that a thread knows which new process is its own


class NoAmpl(EngineUnavailable):
    """AMPL is not installed, which is no failure."""


class _Session:
    """`_Session` is one AMPL process. Its handler only collects, because what a handler raises surfaces at a later
    call."""

    def __init__(self, ampl: Any, amplpy: Any) -> None:
        self.ampl = ampl
        self.errors: list[Exception] = []
        self.warnings: list[str] = []
        session = self

        class Collector(amplpy.ErrorHandler):
            def error(self, exception: Exception) -> None:
                session.errors.append(exception)

            def warning(self, exception: Exception) -> None:
                session.warnings.append(_text_of(exception))

        self._handler = Collector()
        ampl.set_error_handler(self._handler)

    def call(self, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        result = None
        try:
            result = function(*args, **kwargs)
        except Exception as error:  # amplpy's exceptions share no base but Exception
            self.errors.append(error)
        if self.errors:
            first, self.errors = self.errors[0], []
            raise _as_our_error(first)
        return result


def _text_of(error: Exception) -> str:
    return " ".join(str(getattr(error, "get_message", lambda: error)()).split())


def _as_our_error(error: Exception) -> Exception:
    text = _text_of(error)
    if isinstance(error, SystemError) or _LICENCE.search(text):
        return EngineUnavailable(f"AMPL's licence refused the model ({text})")
    file = Path(getattr(error, "get_source_name", str)() or "").name
    if file in (MODEL_FILE, DATA_FILE):
        return ModelTextError(file, getattr(error, "get_line_number", int)(), text)
    return SolveError(f"AMPL failed: {text}")


@contextlib.contextmanager
def _started(seconds: float = math.inf) -> Iterator[_Session]:
    """Start AMPL. After `seconds`, AMPL is interrupted whatever it does."""
    try:
        import amplpy

        with _STARTING, contextlib.redirect_stderr(io.StringIO()):  # a starred banner, which the error below replaces
            before = _children()
            ampl = amplpy.AMPL()
            pids = sorted(_children() - before)
    except Exception as error:
        if isinstance(error, SystemError):
            raise EngineUnavailable(f"AMPL's licence failed ({error})") from None
        raise NoAmpl("AMPL could not be started") from None
    try:
        with watching(pids, seconds, workers.serving):
            yield _Session(ampl, amplpy)
    finally:
        ampl.close()


def _children() -> set[int]:
    import psutil

    return {child.pid for child in psutil.Process().children()}


def find_solver(wanted: str | None, form: str, threads: int | None = None) -> str:
    """Return the wanted solver, or else the first listed one, that solves a tiny model under the options to be sent."""
    fit = [name for name, driver in DRIVERS.items() if form != "mpec" or driver.takes_unbounded_pairs]
    if wanted in DRIVERS and wanted not in fit:
        raise EngineUnavailable(f"AMPL's {wanted} needs a big-M for the mpec form; {', '.join(fit)} do not")
    with _started(_SECONDS_FOR_THE_PROBE) as session:
        ampl = session.ampl
        session.call(ampl.eval, _PROBE)
        session.call(ampl.set_option, "presolve", 0)
        for solver in [wanted] if wanted else fit:
            with contextlib.suppress(SolveError):
                if options := solver_options(solver, GAP, _SECONDS_FOR_THE_PROBE, threads):
                    session.call(ampl.set_option, f"{solver}_options", options)
                session.call(ampl.solve, solver=solver, verbose=False)
                if 0 <= ampl.solve_result_num < 100:
                    return solver
    raise EngineUnavailable(f"AMPL has no working solver among {wanted or ', '.join(fit)}")


@dataclass(frozen=True)
class AmplEngine:
    solver: str
    threads: int | None = None
    name: str = "ampl"

    def solve(self, problem: Problem, gap: float, deadline: Deadline, start: Values | None = None) -> Solution:
        if deadline.expired:
            return Solution("limit")
        began = time.monotonic()
        with tempfile.TemporaryDirectory(prefix="pricemaker-") as folder, _started(deadline.remaining) as session:
            try:
                self._load(session, problem, folder, converted(start or {}, problem.scale.variables))
                reserved = _LEAST_SECONDS_RESERVED + _LOADS_RESERVED * (time.monotonic() - began)
                options = solver_options(self.solver, gap, deadline.remaining - reserved, self.threads)
                if options:
                    session.call(session.ampl.set_option, f"{self.solver}_options", options)
                output = session.call(session.ampl.solve, solver=self.solver, return_output=True)
                return self._read(session, problem, gap, output or "")
            except ModelTextError as error:
                raise problem.explain(error) from None
            except SolveError:
                if deadline.expired:  # the sentinel has ended AMPL
                    return Solution("limit")
                raise

    def _load(self, session: _Session, problem: Problem, folder: str, start: Values) -> None:
        ampl = session.ampl
        for file, text, read in ((MODEL_FILE, problem.model, ampl.read), (DATA_FILE, problem.data, ampl.read_data)):
            Path(folder, file).write_bytes(text.encode())
            session.call(read, os.path.join(folder, file))
        if problem.form == "market":
            session.call(ampl.set_option, "presolve", 0)  # or AMPL deduces some duals by itself
        else:
            session.call(ampl.set_option, "presolve_eps", 1e-9)  # as in solve.run
        if problem.form == "mpec":
            session.call(ampl.set_option, "compl_warn", 0)  # an MPEC is not square
        for name, values in start.items():
            variable = session.call(ampl.get_variable, name)
            if () in values:
                session.call(variable.set_value, values[()])
            else:
                session.call(variable.set_values, {i[0] if len(i) == 1 else i: value for i, value in values.items()})

    def _read(self, session: _Session, problem: Problem, gap: float, output: str) -> Solution:
        ampl = session.ampl
        code = int(session.call(lambda: ampl.solve_result_num))
        # Those of the solve itself come in its text, and never reach the handler.
        warnings = session.warnings + [" ".join(text.split()) for text in _WARNING.findall(output)]
        said = " ".join([str(session.call(ampl.get_value, "solve_message")), *warnings]).strip()
        status, has_point = _meaning(code)
        if status == "failed" and _LICENCE.search(f"{said}\n{output}"):
            raise EngineUnavailable(
                f"The licence of AMPL or {self.solver} refused the model ({said or output.strip()})"
            )
        for warning in warnings if has_point else ():
            warn(f"AMPL: {warning}")
        if status in ("failed", "infeasible"):
            return Solution(status, message=f"{self.solver}, code {code}: {said or output.strip()}")
        matrix, scale = translate(problem.opened or problem), problem.scale

        def tables(names: Iterable[str], get: Callable[[str], Any], units: dict[str, float]) -> Values:
            """Read the families that have members."""
            found = {name: _table(session.call(lambda n=name: get(n).get_values())) for name in names if has_point}
            return converted(found, {name: 1 / unit for name, unit in units.items()})

        values = tables(matrix.columns, ampl.get_variable, scale.variables)
        if problem.form == "market":
            per_row = {name: scale.price * scale.power / unit for name, unit in scale.limits.items()}
            duals = tables(matrix.rows, ampl.get_constraint, per_row)
            return Solution(status, values=values, row_duals=duals, message=said, is_doubted=status != "optimal")
        objective = next(item.name for item in declarations(problem.model) if item.kind == "objective")
        is_lp = problem.opened is None and not (matrix.integer & (matrix.low < matrix.high)).any()
        bound = self._bound(session, objective, code, 0.0 if is_lp else gap)
        if problem.opened is not None and not LinearProgram(matrix).solve():
            bound, said = math.inf, "Its relaxation is unbounded, so the solver's bound may be false."
        return Solution(status, bound / scale.money, values, message=said, is_doubted=100 <= code < 200)

    def _bound(self, session: _Session, objective: str, code: int, gap: float) -> float:
        """Return the solver's bound. Only a listed solver proves a global optimum, and only if it does not doubt its
        own answer."""
        if self.solver not in DRIVERS or 100 <= code < 200:
            return math.inf
        value = -math.inf if code >= 450 else float(session.call(session.ampl.get_value, objective))
        by_the_gap = value + gap * abs(value) if code < 100 else math.inf
        try:
            reported = float(session.call(session.ampl.get_value, f"{objective}.bestbound"))
        except (SolveError, TypeError, ValueError):  # the suffix exists only once a solver sets it
            return by_the_gap
        # A driver reports zero if presolve has left it no binaries.
        if 0 < abs(reported) < _NO_BOUND and reported >= value - 1e-6 * (1 + abs(value)):
            return min(reported, by_the_gap)
        return by_the_gap


def _meaning(code: int) -> tuple[str, bool]:
    """Return the status, and whether the variables hold a point. They hold numbers even after a failure."""
    if 0 <= code < 100:
        return "optimal", True
    if 100 <= code < 200 or 400 <= code < 450:
        return "limit", True
    if 200 <= code < 300:
        return "infeasible", False
    return ("limit" if 470 <= code < 500 else "failed"), False


def _table(frame: Any) -> dict[Index, float]:
    import pandas as pd

    table = frame.to_pandas()
    if table.empty:
        return {}
    values = table.iloc[:, 0].astype(float).tolist()
    if len(frame.to_list()) == 1 and not isinstance(frame.to_list()[0], tuple):
        return {(): values[0]}
    indices = table.index.tolist() if isinstance(table.index, pd.MultiIndex) else [(i,) for i in table.index.tolist()]
    return dict(zip(indices, values, strict=True))
