"""What every run starts with."""

import logging
from collections.abc import Callable
from dataclasses import dataclass

from ..ampl.rendering.forms import check_names, parameters_not_given, unused_parameters
from ..ampl.rendering.library import Templates
from ..auditing.findings import Audit
from ..auditing.model import audit_model
from ..case.case import Case
from ..edits.analysis import analyse, with_form_checked
from ..edits.changes import changes_in
from ..edits.permissions import Edits
from ..errors import InputError, SolveError, nearest, quoted
from ..market.from_case import market_of
from ..market.model import Market
from ..runtime.notes import warn
from ..solving.horizon import Progress

log = logging.getLogger("pricemaker")
SECONDS_TO_FINISH_A_BLOCK = 1e-4  # for the tables, the export and the audit, which follow the search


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
