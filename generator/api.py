"""The library's functions. They check their arguments and compose the steps; the work is done elsewhere."""

import logging
import math
import os
import time
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from .auditing.answer import audit_model, audit_result
from .auditing.findings import Audit
from .defaults import ENGINES, FORMS, GAP, SOLVED_FORMS, TIME_LIMIT
from .edits.analysis import Edits, analyse
from .engines.choice import check_solver_name, with_engine
from .engines.embedded import EmbeddedEngine
from .engines.interface import Engine
from .engines.translator import translate
from .errors import InputError, SolveError, check_choice, check_number
from .inputs.case import Case
from .inputs.offers import OffersSource, read_offers
from .inputs.storage import SETTINGS_FILE, bundled_cases, load_case
from .market.from_case import market_of
from .market.model import Market
from .rendering.forms import DATA_FILE, MODEL_FILE, RUN_FILE, Problem, market_problem, mpec_problem, unused_parameters
from .rendering.library import Templates
from .reporting.formulation import WRITERS, listing_of
from .results.export import ampl_files, exported, whole_problem
from .results.from_clearing import cleared_result, numbered_steps
from .results.from_search import solved_result
from .results.reading import load_result
from .results.result import TABLES, Result
from .running.deadline import Deadline, stopping_on_signals
from .running.staging import recover
from .running.workers import available_cores
from .search.horizon import Horizon, Progress
from .search.task import Setup
from .storage.folder import check_writable, replace_files
from .storage.writing import REPORT_FILE, SUMMARY_FILE, check_target, write_page

log = logging.getLogger("pricemaker")

PathLike = str | os.PathLike[str]
CaseSource = Case | PathLike

_AMPL_FILES = [MODEL_FILE, DATA_FILE, RUN_FILE]
_RESULT_FILES = [*_AMPL_FILES, *(f"{name}.csv" for name in TABLES)]
_NODES_IN_A_RENDER = 5000
_SECONDS_TO_FINISH_A_BLOCK = 1e-4  # for the tables, the export and the audit, which follow the search


def solve(
    case: CaseSource,
    *,
    form: str | None = None,
    engine: str = "auto",
    solver: str | None = None,
    time_limit: float | None = TIME_LIMIT,
    gap: float = GAP,
    jobs: int | None = None,
    big_m: float | None = None,
    templates: PathLike | None = None,
    out: PathLike | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> Result:
    """Find the company's most profitable offers, and audit the answer.

    The form is `tight`, or `bigm` if `big_m` is given. At the time limit (seconds; None for no limit), or on Ctrl-C,
    the best answer so far comes back with the status `feasible`. Nothing is written unless `out` is given.
    """
    started = time.monotonic()
    form = check_solve_options(form, engine, solver, time_limit, gap, big_m)
    cores = job_count(jobs)
    case, sources = as_case(case), Templates.from_folder(templates)
    if out is not None:
        check_target(Path(out), case, _RESULT_FILES)
    market = _market_for(case, sources)
    edits = _audited_edits(sources, market, form)
    notes = edits.notes(form)
    seconds = math.inf if time_limit is None else time_limit - market.block_count * _SECONDS_TO_FINISH_A_BLOCK

    def run(chosen: Engine) -> Result:
        setup = Setup(sources, edits, _usable_form(form, edits), chosen, gap, big_m)
        spans = Horizon(setup, market, cores, progress).solve(Deadline(started + seconds))
        return solved_result(case, setup, market, spans, notes)

    with stopping_on_signals():
        split = len(market.without_idle_links().spans()) > 1
        result = with_engine(engine, solver, form, 1 if split else cores, run)
        _insist_on_audit(result, edits)
        for note in result.summary["notes"][len(notes) :]:
            log.warning("%s", note)
        return _finish(result, started, out)


def clear(
    case: CaseSource,
    offers: OffersSource | None = None,
    *,
    engine: str = "auto",
    solver: str | None = None,
    templates: PathLike | None = None,
    out: PathLike | None = None,
) -> Result:
    """Clear the market, with the company at cost or with `offers`: a file or DataFrame like `offers.csv`."""
    started = time.monotonic()
    case, sources = as_case(case), Templates.from_folder(templates)
    steps = None
    if offers is not None:
        steps, warnings = read_offers(offers, case)
        steps = numbered_steps(steps)
        for warning in warnings:
            log.warning("%s", warning)
    if out is not None:
        check_target(Path(out), case, _RESULT_FILES)
    market = _market_for(case, sources)
    edits = analyse(sources, market, "mpec")
    result = with_engine(
        engine, solver, "market", None, lambda chosen: cleared_result(case, market, steps, sources, edits, chosen)
    )
    _insist_on_audit(result, edits)
    return _finish(result, started, out)


def render(
    case: CaseSource,
    *,
    form: str | None = None,
    solver: str | None = None,
    jobs: int | None = None,
    big_m: float | None = None,
    templates: PathLike | None = None,
    out: PathLike | None = None,
) -> dict[str, str]:
    """The text of `model.mod`, `data.dat` and `solve.run`, by file name. They are also written if `out` is given."""
    form, cores = _form(form, FORMS, big_m), job_count(jobs)
    check_solver_name(solver)
    case, sources = as_case(case), Templates.from_folder(templates)
    if out is not None:
        check_writable(Path(out), _AMPL_FILES)
    files = ampl_files(sources, _problem(_market_for(case, sources), form, sources, cores, big_m), solver, GAP)
    if out is not None:
        replace_files(Path(out), files)
    return files


def audit(source: Result | CaseSource, *, templates: PathLike | None = None) -> Audit:
    """Check a result, or its folder or workbook. Given a case, check the model alone."""
    if isinstance(source, Case) or templates is not None or (not isinstance(source, Result) and _is_case(source)):
        if isinstance(source, str | os.PathLike) and Path(source, SUMMARY_FILE).is_file():
            source = load_result(source)
        case = source.case if isinstance(source, Result) else as_case(source)
        checks = audit_model(Templates.from_folder(templates), market_of(case), "bigm")
        proved = all(check.status == "pass" for check in checks)
        proves = ["on this case, the single-level form is the market's optimality system."] * proved
        return Audit(checks, proves, ["any answer. Only the model was audited."])
    return audit_result(source if isinstance(source, Result) else load_result(source))


def report(source: Result | PathLike, *, hour: int | None = None, out: PathLike | None = None) -> str:
    """A result as one HTML page. `hour` picks the supply and demand curves. It is also written if `out` is given."""
    from .reporting.page import report_html  # matplotlib is slow to import

    result = source if isinstance(source, Result) else load_result(source)
    checked = audit_result(result)
    if checked.checks[0].status == "fail":
        raise InputError(f"The result is not whole: {checked.checks[0].where}.")
    if not checked.passed:
        log.warning("The result fails its audit, and the report says so.")
    page = report_html(result, checked, hour)
    if out is not None:
        write_page(Path(out), page)
    return page


def listing(case: CaseSource, *, form: str = "mpec", templates: PathLike | None = None) -> pd.DataFrame:
    """Every family of variables and constraints, with its equation number, size, dual and meaning."""
    market, sources = market_of(as_case(case)), Templates.from_folder(templates)
    return listing_of(
        _problem(market, _form(form, FORMS, None), sources, job_count(None)), mpec_problem(sources, market)
    )


def formulation(
    case: CaseSource, *, form: str = "mpec", format: str = "markdown", templates: PathLike | None = None
) -> str:
    """The model's algebra, as `markdown` or as a `latex` document."""
    check_choice("format", format, WRITERS)
    market, sources = market_of(as_case(case)), Templates.from_folder(templates)
    return WRITERS[format](_problem(market, _form(form, FORMS, None), sources, job_count(None)))


def write_report(result: Result, stored_at: Path, hour: int | None = None, out: Path | None = None) -> Path:
    """By default the page joins its result, so that the next solve there takes it away with the rest."""
    if out is None and stored_at.is_dir():
        return replace_files(stored_at, {REPORT_FILE: report(result, hour=hour)}, keep_others=True) / REPORT_FILE
    out = out or stored_at.with_suffix(".html")
    out = out / REPORT_FILE if out.is_dir() else out
    report(result, hour=hour, out=out)
    return out


def _is_case(source: PathLike) -> bool:
    path = Path(source)
    recover(path)
    return (path / SETTINGS_FILE).is_file() or (not path.exists() and str(source) in bundled_cases())


def as_case(source: CaseSource) -> Case:
    """A `Case` is checked again, because its DataFrames may have been changed in place."""
    if isinstance(source, Case):
        return source.replace()
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"case: expected a Case, a path or a bundled name, not {type(source).__name__}.")
    case = load_case(source)
    for warning in case.warnings:
        log.warning("%s", warning)
    return case


def job_count(jobs: int | None) -> int:
    check_number("jobs", jobs, at_least=1)
    return available_cores() if jobs is None else int(jobs)


def check_solve_options(
    form: str | None, engine: str, solver: str | None, time_limit: float | None, gap: float, big_m: float | None = None
) -> str:
    """Returns the form to use."""
    check_choice("engine", engine, ENGINES)
    check_solver_name(solver)
    check_number("time_limit", time_limit, above=0, at_most=math.inf)
    check_number("gap", gap, at_least=0)
    return _form(form, SOLVED_FORMS, big_m)


def _form(form: str | None, known: tuple[str, ...], big_m: float | None) -> str:
    check_number("big_m", big_m, above=0, at_most=1e14)
    form = form or ("tight" if big_m is None else "bigm")
    check_choice("form", form, known)
    if big_m is not None and form != "bigm":
        raise InputError(f"big_m: it sets the dual bounds of the bigm form, and does not go with the {form} form.")
    return form


def _problem(market: Market, form: str, templates: Templates, cores: int, big_m: float | None = None) -> Problem:
    if form == "market":
        problem = market_problem(templates, market, market.offers_at_cost())
    elif form == "mpec":
        problem = mpec_problem(templates, exported(templates, market))
    else:
        edits = _audited_edits(templates, market, form)
        setup = Setup(
            templates, edits, _usable_form(form, edits), EmbeddedEngine(most_nodes=_NODES_IN_A_RENDER), GAP, big_m
        )
        problem, ranges = whole_problem(setup, market, Horizon(setup, market, cores, None).prove())
        if ranges is not None and ranges.assumed:
            log.warning("No bound could be proved for %s, so the model assumes one.", ", ".join(sorted(ranges.assumed)))
    if templates.own:
        translate(problem.opened or problem)  # so that a slip in a template shows now
    return problem


def _usable_form(form: str, edits: Edits) -> str:
    return "bigm" if form == "tight" and edits.reach == "other" else form


def _audited_edits(templates: Templates, market: Market, form: str) -> Edits:
    if templates.own and (failures := Audit(audit_model(templates, market, form)).failures):
        raise SolveError("The templates fail the model's audit:\n" + "\n".join(map(str, failures)))
    edits = analyse(templates, market, form)
    edits = edits if _usable_form(form, edits) == form else analyse(templates, market, "bigm")
    for note in edits.notes(form):
        log.warning("%s", note)
    return edits


def _insist_on_audit(result: Result, edits: Edits) -> None:
    checked = audit_result(result, with_model=False, edits=edits)
    if not checked.passed:
        raise SolveError("The answer failed its audit, so it is not kept:\n" + "\n".join(map(str, checked.failures)))
    result.summary.update({"checks": len(checked.checks), "checks_skipped": len(checked.skipped)})


def _market_for(case: Case, templates: Templates) -> Market:
    market = market_of(case)
    for name in unused_parameters(templates, market):
        log.warning('The case gives the parameter "%s", but no template uses it. Is --templates missing?', name)
    return market


def _finish(result: Result, started: float, out: PathLike | None) -> Result:
    result.summary["seconds"] = round(time.monotonic() - started, 3)
    if out is not None:
        result.save(out)
    return result
