"""What every run starts with."""

import logging
from collections.abc import Callable
from dataclasses import dataclass

from ..ampl.edits.analysis import analyse, with_form_checked
from ..ampl.edits.changes import changes_in
from ..ampl.edits.permissions import Edits
from ..ampl.rendering.forms import check_names, unused_parameters
from ..ampl.rendering.library import Templates
from ..auditing.findings import Audit
from ..auditing.model import audit_model
from ..case.case import Case
from ..errors import SolveError
from ..market.from_case import market_of
from ..market.model import Market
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


def audited_edits(templates: Templates, market: Market, form: str, keeps_idle_rows: bool = False) -> Edits:
    edits = analyse(templates, market, form, keeps_idle_rows)
    if edits.usable_form(form) != form:
        edits = with_form_checked(edits, templates, market, "bigm")
    check_names(templates, edits.usable_form(form), market.features)
    needs_audit = not edits.model_is_bundled or changes_in(templates, market.features).has_conditions_by_hand
    if needs_audit and (failures := Audit(audit_model(templates, market, form)).failures):
        raise SolveError("The templates fail the model's audit:\n" + "\n".join(map(str, failures)))
    for note in edits.notes(templates, form):
        log.warning("%s", note)
    return edits


def market_for(case: Case, templates: Templates) -> Market:
    market = market_of(case)
    warn_of_unused_parameters(templates, market)
    return market


def warn_of_unused_parameters(templates: Templates, market: Market) -> None:
    for name in unused_parameters(templates, market):
        log.warning('The case gives the parameter "%s", but no template uses it. Is --templates missing?', name)
