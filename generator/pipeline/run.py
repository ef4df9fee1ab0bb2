"""What every run does before and after its work: check its arguments, then save, export and audit its answer."""

import logging
import math
import numbers
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from ..ampl.rendering.forms import check_names, parameters_not_given, unused_parameters
from ..ampl.rendering.library import Templates
from ..auditing.findings import Audit
from ..auditing.model import audit_model
from ..case import views
from ..case.case import Case, beyond_doubt, rechecked
from ..case.doubts import is_about_islands
from ..case.files import load_case
from ..case.tables.workbook import is_workbook
from ..defaults import ENGINES, SOLVED_FORMS
from ..edits.analysis import Edits, analyse, with_form_checked
from ..edits.changes import changes_in
from ..engines.choice import check_solver_name
from ..engines.interface import Engine
from ..errors import (
    InputError,
    PricemakerError,
    SolveError,
    check_choice,
    check_number,
    check_path,
    check_type,
    nearest,
    quoted,
    warn,
    with_warnings,
)
from ..market.from_case import market_of
from ..market.model import Market
from ..results.result import FAILED, UNAUDITED, Result, update_result
from ..results.targets import REPORT_FILE, Origin, claim, claim_a_page, sealed_page
from ..runtime.folders import replace_files, write_file
from ..runtime.workers import available_cores
from ..solving.driver import Progress
from ..solving.subproblem import SMALL_SUBPROBLEM_BLOCKS

PathLike = str | os.PathLike[str]
CaseSource = Case | PathLike
log = logging.getLogger("pricemaker")
SECONDS_TO_FINISH_A_BLOCK = 1e-4  # for the tables, the export and the audit, which follow the search
_NO_FILES = "The AMPL files could not be made"
SECONDS_FOR_THE_CHARTS, _SECONDS_A_ROW, _SECONDS_A_BRANCH = 3.0, 1.5e-5, 1e-3


def as_case(source: CaseSource, joins_buses: bool = False) -> Case:
    """Return a checked case. A `Case` is checked again if its DataFrames were changed in place. Its warnings are
    logged, but for those on islands if the templates may join the buses."""
    check_type("case", source, Case | str | os.PathLike, "a Case, a path or a bundled name")
    case = beyond_doubt(rechecked(source) if isinstance(source, Case) else load_case(source))
    warn(*(warning for warning in case.warnings if not (joins_buses and is_about_islands(warning))))
    return case


def case_and_templates(source: CaseSource, folder: PathLike | None) -> tuple[Case, Templates]:
    templates = Templates.from_folder(folder)
    case = as_case(source, any("extra_balance_terms" in text for _, text in templates.own))
    return case, templates.with_plants(len(views.plants(case)) > 0)


def job_count(jobs: int | None) -> int:
    check_number("jobs", jobs, at_least=1)
    return available_cores() if jobs is None else int(jobs)


def check_run_options(time_limit: float | None, out: PathLike | None, report: bool, force: bool) -> None:
    check_number("time_limit", time_limit, above=0, at_most=math.inf)
    check_path("out", out)
    if report and out is None:
        raise InputError("report: it is written beside the result, so give out too.")
    if report and out is not None:
        claim_for_a_report(Path(out), None, force)


def check_solve_options(
    form: str | None, engine: str, solver: str | None, time_limit: float | None, gap: float, big_m: float | None = None
) -> str:
    """Check the options of a solve, and return the form to use."""
    check_type("gap", gap, numbers.Real, "a number")
    check_choice("engine", engine, ENGINES)
    check_solver_name(solver)
    check_number("time_limit", time_limit, above=0, at_most=math.inf)
    check_number("gap", gap, at_least=0)
    return chosen_form(form, SOLVED_FORMS, big_m)


def chosen_form(form: str | None, known: tuple[str, ...], big_m: float | None) -> str:
    check_number("big_m", big_m, above=0, at_most=1e14)
    form = form or ("tight" if big_m is None else "bigm")
    check_choice("form", form, known)
    if big_m is not None and form != "bigm":
        raise InputError(f"big_m: it sets the dual bounds of the bigm form, and does not go with the {form} form.")
    return form


@dataclass(frozen=True)
class Request:
    """`Request` holds the checked options of a solve."""

    form: str
    engine: str
    solver: str | None
    gap: float
    big_m: float | None
    cores: int
    progress: Callable[[Progress], None] | None
    ends_at: float  # on the monotonic clock

    def insists_on(self, engine: Engine, size: int) -> bool:
        """Return whether the engine must solve the text. Under `auto`, AMPL gets only the small markets."""
        return (
            self.engine == "ampl" or self.form != "tight" or (engine.name == "ampl" and size <= SMALL_SUBPROBLEM_BLOCKS)
        )


def audited_edits(templates: Templates, market: Market, form: str, is_one_of_several: bool = False) -> Edits:
    """Audit the templates' model, and return their edits. What does nothing in one of several scenarios may do
    something in another."""
    edits = analyse(templates, market, form, keeps_idle_rows=is_one_of_several)
    if not is_one_of_several:
        check_slips(edits)
    if edits.usable_form(form) != form:
        edits = with_form_checked(edits, templates, market, "bigm")
    check_names(templates, edits.usable_form(form), market.features)
    needs_audit = not edits.model_is_bundled or changes_in(templates, market.features).has_conditions_by_hand
    if needs_audit and (failures := Audit(audit_model(templates, market, form)).failures):
        raise SolveError("The templates fail the model's audit:\n" + "\n".join(map(str, failures)))
    warn(*edits.notes(templates, form))
    return edits


def market_for(case: Case, templates: Templates) -> Market:
    market = market_of(case)
    check_parameters(templates, market)
    return market


def check_parameters(templates: Templates, market: Market) -> None:
    """Refuse a case whose parameters would be dropped for want of templates, or for a slip in a name."""
    unused = unused_parameters(templates, market)
    if unused and not templates.were_chosen:
        raise InputError(
            f"templates: the case gives the parameter {quoted(unused[0])}, which only a template can use. Give their "
            "folder with --templates, or solve it with the bundled model by --templates none."
        )
    for name in unused:
        if meant := nearest(name, parameters_not_given(templates, market), cutoff=0.8):
            raise InputError(f"templates: none uses the case's parameter {quoted(name)}. Did you mean {quoted(meant)}?")
        warn(f"The case gives the parameter {quoted(name)}, which the model does not use.")


def check_slips(edits: Edits) -> None:
    if edits.slips:
        raise InputError(*edits.slips)


class Answer(NamedTuple):
    result: Result
    with_export: Callable[[Result], Result]  # adds the AMPL files, and what follows from them
    audit: Callable[[Result], Audit]


def finish_solve(answer: Answer, started: float, out: Path | None) -> tuple[Result, Audit]:
    result, status = replace(answer.result, summary=with_warnings(answer.result.summary)), answer.result.status
    saved = _stamped(result, started, status=UNAUDITED)
    if out is not None:
        saved.write(out)
    export_error = None
    try:
        with keeping(saved, out, _NO_FILES):
            result = answer.with_export(result)
    except SolveError as error:  # the answer is worth its audit all the same
        export_error = error.__cause__
        result = result.with_summary(f"{_NO_FILES}.")
    with keeping(saved, out, "The audit could not be finished"):
        checked = answer.audit(result)
        result = _stamped(result, started, status=status if checked.passed else FAILED, **_counts(checked))
        if out is not None and is_workbook(out):
            result.write(out)
        elif out is not None:
            update_result(out, result.summary, {"big_m": result.big_m}, result.files)
    if not checked.passed:
        failures = "\n".join(map(str, checked.failures))
        raise SolveError(
            f"The answer failed its audit. Do not use it. {_where(result, out)}\n{failures}", result=result
        )
    if export_error is not None:
        raise _error(_NO_FILES, export_error, result, out) from export_error
    return result, checked


def finish_clearing(result: Result, checked: Audit, started: float, out: Path | None) -> Result:
    """Audit and save a clearing. A clearing is quick to repeat, so none is kept that fails its audit."""
    if not checked.passed:
        raise SolveError("The clearing failed its audit, so it is not kept:\n" + "\n".join(map(str, checked.failures)))
    result = _stamped(result, started, **with_warnings(result.summary) | _counts(checked))
    if out is not None:
        result.write(out)
    return result


@contextmanager
def keeping(result: Result, out: Path | None, what_failed: str) -> Iterator[None]:
    """Whatever goes wrong within, the user learns the cause and where the answer is."""
    try:
        yield
    except KeyboardInterrupt as interrupt:
        interrupt.add_note(_where(result, out))
        raise
    except Exception as error:
        raise _error(what_failed, error, result, out) from error


def _error(what_failed: str, cause: BaseException, result: Result, out: Path | None) -> SolveError:
    words = str(cause) if isinstance(cause, PricemakerError) else f"{type(cause).__name__}: {cause}"
    return SolveError(f"{what_failed} ({words.rstrip('.: ')}). {_where(result, out)}", result=result)


def _where(result: Result, out: Path | None) -> str:
    place = "this error's `result`" if out is None else out
    return f'The answer is in {place}, with the status "{result.status}".'


def _counts(checked: Audit) -> dict[str, int]:
    return {"checks": len(checked.checks), "checks_skipped": len(checked.skipped)}


def _stamped(result: Result, started: float, **entries: Any) -> Result:
    return result.with_summary(**entries | {"seconds": round(time.monotonic() - started, 3)})


def seconds_for_a_report(case: Case) -> float:
    """Return the time to keep for a report. The network counts since the report has the audit of the model, which
    translates it."""
    rows = len(case.supply) + len(case.demand)
    return SECONDS_FOR_THE_CHARTS + _SECONDS_A_ROW * rows + _SECONDS_A_BRANCH * len(case.lines)


def report_path(stored_at: Path) -> Path:
    return stored_at.with_suffix(".html") if is_workbook(stored_at) else stored_at / REPORT_FILE


def claim_for_a_report(stored_at: Path, out: Path | None, force: bool) -> None:
    if out is None and not is_workbook(stored_at):
        claim(stored_at, Origin("report"), [REPORT_FILE], force=force)
    else:
        claim_a_page(_page_path(stored_at, out), force)


def _page_path(stored_at: Path, out: Path | None) -> Path:
    out = out or report_path(stored_at)
    return out / REPORT_FILE if out.is_dir() else out


def store_page(page: str, stored_at: Path, out: Path | None = None) -> Path:
    """Write a page. By default the page joins its result, so that the next run there takes it away with the rest."""
    if out is None and stored_at.is_dir():
        return replace_files(stored_at, {REPORT_FILE: page}, keep_others=True) / REPORT_FILE
    return write_file(_page_path(stored_at, out), sealed_page(page))
