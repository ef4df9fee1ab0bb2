"""The checks of what the library's functions are given, and of a case against its templates."""

import logging
import math
import numbers
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from ..ampl.rendering.forms import check_names, parameters_not_given, unused_parameters
from ..ampl.rendering.library import Templates
from ..auditing.findings import Audit
from ..auditing.model import audit_model
from ..case import views
from ..case.case import Case, beyond_doubt, rechecked
from ..case.doubts import is_about_islands
from ..case.files import load_case
from ..defaults import ENGINES, SOLVED_FORMS
from ..edits.analysis import Edits, analyse, with_form_checked
from ..edits.changes import changes_in
from ..engines.choice import check_solver_name
from ..engines.interface import Engine
from ..errors import InputError, SolveError, check_choice, check_number, check_path, check_type, nearest, quoted
from ..market.from_case import market_of
from ..market.model import Market
from ..runtime.notes import warn
from ..runtime.workers import available_cores
from ..solving.driver import Progress
from ..solving.subproblem import SMALL_SUBPROBLEM_BLOCKS
from .finishing import claim_for_a_report

PathLike = str | os.PathLike[str]
CaseSource = Case | PathLike
log = logging.getLogger("pricemaker")
SECONDS_TO_FINISH_A_BLOCK = 1e-4  # for the tables, the export and the audit, which follow the search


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


@dataclass(frozen=True)
class Request:
    """The checked options of a solve."""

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
    """What does nothing in one of several scenarios may do something in another."""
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
