"""What follows a search. The answer is saved first, so that no failure in the export or the audit can lose it."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from ..auditing.answer import audit_result
from ..auditing.findings import Audit
from ..case.tables.workbook import is_workbook
from ..edits.permissions import Edits
from ..errors import PricemakerError, SolveError
from ..results.result import FAILED, UNAUDITED, Result
from ..results.writing import update_result
from ..runtime.notes import with_warnings

_NO_FILES = "The AMPL files could not be made"


class Answer(NamedTuple):
    result: Result
    with_export: Callable[[Result], Result]  # adds the AMPL files, and what follows from them
    in_haste: bool = False  # the time limit leaves no room for the longest check


def finish_solve(answer: Answer, edits: Edits, started: float, out: Path | None) -> tuple[Result, Audit]:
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
        result = replace(result, summary=result.summary | {"notes": [*result.summary["notes"], f"{_NO_FILES}."]})
    with keeping(saved, out, "The audit could not be finished"):
        checked = audit_result(result, with_model=False, edits=edits, in_haste=answer.in_haste)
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


def finish_clearing(result: Result, edits: Edits, started: float, out: Path | None) -> Result:
    """A clearing is quick to repeat, so none is kept that fails its audit."""
    checked = audit_result(result, with_model=False, edits=edits)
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


def _stamped(result: Result, started: float, **entries: object) -> Result:
    return replace(result, summary=result.summary | entries | {"seconds": round(time.monotonic() - started, 3)})
