"""The steps of `clear`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import pandas as pd

from ..ampl.rendering.library import Templates
from ..auditing.findings import Audit
from ..auditing.results import audit_result
from ..case.case import Case, acting_as_one
from ..case.offers import OffersSource, numbered_steps, owners_offering, read_offers
from ..edits.analysis import analyse
from ..edits.permissions import Edits
from ..engines.choice import EmbeddedEngine, with_engine
from ..engines.interface import Engine
from ..errors import InputError, NoDispatch, quoted
from ..results.from_clearing import beside_cost, cleared_result
from ..results.result import Result
from ..runtime.notes import warn
from .arguments import check_slips, market_for


class Clearer(NamedTuple):
    """How a kind of case is cleared: its edits, the clearing under some offers or none, and the audit of that."""

    edits: Edits
    clear: Callable[[pd.DataFrame | None, Engine], Result]
    audit: Callable[[Result, Edits], Audit]


def one_outcome(case: Case, templates: Templates, of_several: bool) -> Clearer:
    market = market_for(case, templates)
    edits = analyse(templates, market, "mpec")

    def clear(offers: pd.DataFrame | None, engine: Engine) -> Result:
        return cleared_result(
            case, market, offers, templates, edits, engine, of_several=of_several and offers is not None
        )

    return Clearer(edits, clear, audit_result)


def clear_under(
    case: Case,
    offers: OffersSource | None,
    sources: Templates,
    engine: str,
    solver: str | None = None,
    clearer: Callable[[Case, Templates, bool], Clearer] = one_outcome,
) -> tuple[Result, Audit]:
    sources = sources.with_plants(False)  # their starts and limits are counted, with no model
    steps, stored, owners = None, case, [] if offers is None or len(case.scenarios) else owners_offering(offers, case)
    case = acting_as_one(case, owners)
    if offers is not None:
        steps, warnings = read_offers(offers, case, sources.may_have_products)
        steps = numbered_steps(steps)
        warn(*warnings)
    edits, cleared, audit = clearer(case, sources, bool(owners))
    check_slips(edits)
    result = with_engine(engine, solver, "market", None, partial(cleared, steps))
    if steps is not None:
        try:
            result = beside_cost(result, cleared(None, EmbeddedEngine()))
        except (InputError, NoDispatch) as error:  # the company's own limits hold only there
            warn(f"There is no clearing at cost to compare with. {error}")
    if owners:
        note = f"These are the offers of {', '.join(map(quoted, owners))}. The profit is theirs together."
        summary = result.summary | {"strategic": owners, "notes": [note, *result.summary["notes"]]}
        result = replace(result, case=stored, summary=summary)
    return result, audit(result, edits)
