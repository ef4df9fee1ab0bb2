"""The steps of `solve`, `clear` and `render` for a case with one forecast."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import pandas as pd

from ..ampl.rendering.forms import Problem, market_problem, mpec_problem
from ..ampl.rendering.library import Templates
from ..auditing.findings import Audit
from ..auditing.results import audit_result
from ..case.case import Case, acting_as_one
from ..case.offers import OffersSource, numbered_steps, owners_offering, read_offers
from ..case.scenarios import first_scenario
from ..defaults import GAP
from ..edits.analysis import Edits, analyse
from ..engines.choice import EmbeddedEngine, with_engine
from ..engines.interface import Engine
from ..engines.translator import translate
from ..errors import InputError, NoDispatch, quoted
from ..market.model import Market, runs_of
from ..results.export import export_of, exported
from ..results.from_clearing import beside_cost, cleared_result
from ..results.from_search import answer_of, solved_result, with_export
from ..results.result import Result
from ..runtime.deadline import Deadline
from ..runtime.notes import warn
from ..runtime.workers import Background
from ..solving.driver import NODES_IN_A_RENDER
from ..solving.horizon import Horizon
from ..solving.subproblem import Task
from .arguments import SECONDS_TO_FINISH_A_BLOCK, Request, audited_edits, check_slips, market_for
from .finishing import Answer

# As multiples of the time that is allowed for finishing a solve of the bundled model.
_TO_FINISH_AN_EDIT, _TO_FINISH_IN_HASTE, _SHORTEST_SEARCH = 1.5, 0.35, 0.5
_SECONDS_WORTH_HASTE = 2
log = logging.getLogger("pricemaker")


def solve_one_outcome(case: Case, templates: Templates, request: Request, background: Background) -> Answer:
    market = market_for(case, templates)
    edits, form = audited_edits(templates, market, request.form), request.form
    deadline, in_haste = _end_of_the_search(market, edits, request.ends_at)

    def run(engine: Engine) -> Answer:
        insists = request.insists_on(engine, market.block_count)
        task = Task(templates, edits, edits.usable_form(form), engine, request.gap, request.big_m, insists)
        needs_ranges = insists or not in_haste
        subproblems = Horizon(task, market, request.cores, request.progress).solve(deadline, needs_ranges)
        notes = edits.notes(templates, form)
        if not needs_ranges and any(each.ranges is None for each in subproblems):
            task = replace(task, form="mpec")
            notes.append("The files have the mpec form, since the time limit left no room to prove big-M values.")
        written = background.start(market.block_count, lambda: export_of(task, market, subproblems).written)
        values = answer_of(task, market, subproblems)
        result = solved_result(case, task, market, subproblems, values, notes, in_haste)
        return Answer(
            result,
            partial(with_export, task, market, values, written),
            partial(audit_result, edits=edits, in_haste=in_haste),
        )

    is_split = len(runs_of(market.periods, market.without_idle_links().joined_periods)) > 1
    threads = 1 if is_split else request.cores
    return with_engine(request.engine, request.solver, form, threads, run)


def _end_of_the_search(market: Market, edits: Edits, ends_at: float) -> tuple[Deadline, bool]:
    """Return when the search must end, and whether the guarantee and the longest check must then be left out.

    An edited market always gets a short search. Without one, its ranges would take as long by other means."""
    finishing = market.block_count * SECONDS_TO_FINISH_A_BLOCK
    if edits.market_is_bundled:
        return Deadline(ends_at - finishing), False
    in_full, shortest = Deadline(ends_at - _TO_FINISH_AN_EDIT * finishing), Deadline.after(_SHORTEST_SEARCH * finishing)
    if in_full.moment > shortest.moment or finishing < _SECONDS_WORTH_HASTE:
        return Deadline(max(in_full.moment, shortest.moment)), False
    # One long subproblem is also slow to stop.
    in_haste = Deadline(ends_at - _TO_FINISH_IN_HASTE * finishing * (1 if edits.may_split_the_horizon else 1.5))
    if in_haste.remaining < shortest.remaining / 2:
        warn(f"The time limit may not hold: under these templates, the rest takes about {finishing:.0f} s.")
    return Deadline(max(in_haste.moment, shortest.moment)), True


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


def problem_for(case: Case, form: str, templates: Templates, cores: int, big_m: float | None = None) -> Problem:
    market = market_for(first_scenario(case), templates)
    if form == "market":
        if len(case.scenarios):
            warn("The market form holds one scenario. This is the first.")
        problem = market_problem(templates, market, market.offers_at_cost())
    elif form == "mpec":
        problem = mpec_problem(templates, exported(templates, market))
    else:
        edits = audited_edits(templates, market, form)
        task = Task(templates, edits, edits.usable_form(form), EmbeddedEngine(most_nodes=NODES_IN_A_RENDER), GAP, big_m)
        export = export_of(task, market, Horizon(task, market, cores, None).prove())
        problem, ranges = export.problem(), export.proved
        if ranges is not None and ranges.assumed:
            warn(f"No bound could be proved for {', '.join(sorted(ranges.assumed))}, so the model assumes one.")
    return readable(templates, problem)


def readable(templates: Templates, problem: Problem) -> Problem:
    """Return the problem once it has been translated, so that a slip in a user's template shows now."""
    if templates.own:
        translate(problem.opened or problem)
    return problem
