"""What follows a search: the export, the audit and the report. The answer is saved first, so that none can lose it."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from ..auditing.findings import Audit
from ..case.case import Case
from ..case.tables.workbook import is_workbook
from ..errors import PricemakerError, SolveError
from ..results.result import FAILED, UNAUDITED, Result, update_result
from ..results.targets import REPORT_FILE, Origin, claim, claim_a_page, sealed_page
from ..runtime.folders import replace_files, write_file
from ..runtime.notes import with_warnings

_NO_FILES = "The AMPL files could not be made"
SECONDS_FOR_THE_CHARTS, _SECONDS_A_ROW, _SECONDS_A_BRANCH = 3.0, 1.5e-5, 1e-3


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
    """A clearing is quick to repeat, so none is kept that fails its audit."""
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
    """The network counts since the report has the audit of the model, which translates it."""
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
    """By default the page joins its result, so that the next run there takes it away with the rest."""
    if out is None and stored_at.is_dir():
        return replace_files(stored_at, {REPORT_FILE: page}, keep_others=True) / REPORT_FILE
    return write_file(_page_path(stored_at, out), sealed_page(page))
