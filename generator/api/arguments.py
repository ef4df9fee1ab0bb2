"""Checks of what the library's functions are given."""

import math
import numbers
import os
from pathlib import Path

from ..ampl.rendering.library import Templates
from ..case import views
from ..case.case import Case, beyond_doubt, rechecked
from ..case.doubts import is_about_islands
from ..case.files import load_case
from ..defaults import ENGINES, SOLVED_FORMS
from ..engines.choice import check_solver_name
from ..errors import InputError, check_choice, check_number, check_path, check_type
from ..runtime.notes import warn
from ..runtime.workers import available_cores
from .pages import claim_for_a_report

PathLike = str | os.PathLike[str]
CaseSource = Case | PathLike


def as_case(source: CaseSource, joins_buses: bool = False) -> Case:
    """A `Case` is checked again if its DataFrames were changed in place. Its warnings are logged, but for those on
    islands if the templates may join the buses."""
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
    """Returns the form to use."""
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
