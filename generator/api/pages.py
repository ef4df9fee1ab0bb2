"""The report of a result, and where it goes."""

import logging
from pathlib import Path

from ..auditing.answer import audit_result, with_model_checks
from ..auditing.findings import Audit
from ..case.case import Case
from ..case.tables.workbook import is_workbook
from ..errors import InputError
from ..results.foreign import with_a_case
from ..results.result import Result
from ..results.targets import REPORT_FILE, Origin, claim, claim_a_page, sealed_page
from ..runtime.folders import replace_files, write_file

log = logging.getLogger("pricemaker")
SECONDS_FOR_THE_CHARTS, _SECONDS_A_ROW, _SECONDS_A_BRANCH = 3.0, 1.5e-5, 1e-3


def seconds_for_a_report(case: Case) -> float:
    """The network counts since the report has the audit of the model, which translates it."""
    rows = len(case.supply) + len(case.demand)
    return SECONDS_FOR_THE_CHARTS + _SECONDS_A_ROW * rows + _SECONDS_A_BRANCH * len(case.lines)


def page_of(result: Result, hour: int | None, checked: Audit | None = None) -> str:
    """`checked` is the audit of the answer, if it has just been made."""
    from ..reporting.page import report_html  # matplotlib is slow to import

    with_a_case(result, "report")
    checked = audit_result(result) if checked is None else with_model_checks(checked, result)
    if checked.checks[0].status == "fail":
        raise InputError(f"The result is not whole: {checked.checks[0].where}.")
    if not checked.passed:
        log.warning("The result fails its audit, and the report says so.")
    return report_html(result, checked, hour)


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


def write_report(
    result: Result, stored_at: Path, hour: int | None = None, out: Path | None = None, checked: Audit | None = None
) -> Path:
    return store_page(page_of(result, hour, checked), stored_at, out)


def store_page(page: str, stored_at: Path, out: Path | None = None) -> Path:
    """By default the page joins its result, so that the next run there takes it away with the rest."""
    if out is None and stored_at.is_dir():
        return replace_files(stored_at, {REPORT_FILE: page}, keep_others=True) / REPORT_FILE
    return write_file(_page_path(stored_at, out), sealed_page(page))
