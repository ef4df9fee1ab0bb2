"""The steps of `clear`."""

import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import pandas as pd

from ..ampl.rendering.library import Templates
from ..case.case import Case, acting_as_one
from ..case.offers import OffersSource, numbered_steps, owners_offering, read_offers
from ..case.scenarios import first_scenario
from ..edits.analysis import analyse
from ..engines.choice import EmbeddedEngine, with_engine
from ..engines.interface import Engine
from ..errors import InputError, NoDispatch, quoted
from ..results.from_clearing import beside_cost, cleared_result
from ..results.result import Result
from ..runtime.notes import warn
from ..stochastic.audit import edits_in
from ..stochastic.solving import clear_scenarios
from .arguments import PathLike, job_count
from .finishing import finish_clearing
from .request import check_slips, market_for


def clear_under(
    case: Case,
    offers: OffersSource | None,
    sources: Templates,
    engine: str,
    solver: str | None = None,
    out: PathLike | None = None,
) -> Result:
    started = time.monotonic()
    sources = sources.with_plants(False)  # their starts and limits are counted, with no model
    steps, stored, owners = None, case, [] if offers is None or len(case.scenarios) else owners_offering(offers, case)
    case = acting_as_one(case, owners)
    if offers is not None:
        steps, warnings = read_offers(offers, case, sources.may_have_products)
        steps = numbered_steps(steps)
        warn(*warnings)
    market = market_for(first_scenario(case), sources)
    edits = edits_in(case, sources) if len(case.scenarios) else analyse(sources, market, "mpec")

    check_slips(edits)

    def cleared(given: pd.DataFrame | None, chosen: Engine) -> Result:
        if len(case.scenarios):
            return clear_scenarios(case, given, sources, edits, chosen, job_count(None))
        return cleared_result(
            case, market, given, sources, edits, chosen, of_several=bool(owners and given is not None)
        )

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
    return finish_clearing(result, edits, started, None if out is None else Path(out))
