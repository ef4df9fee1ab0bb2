"""The steps of `solve` for a case with one forecast and free steps."""

from dataclasses import replace
from functools import partial

from ..ampl.rendering.library import Templates
from ..auditing.results import audit_result
from ..case.case import Case
from ..edits.permissions import Edits
from ..engines.choice import with_engine
from ..engines.interface import Engine
from ..market.model import Market, runs_of
from ..results.export import export_of
from ..results.from_search import answer_of, solved_result, with_export
from ..runtime.deadline import Deadline
from ..runtime.notes import warn
from ..runtime.workers import Background
from ..solving.horizon import Horizon
from ..solving.subproblem import Task
from .arguments import SECONDS_TO_FINISH_A_BLOCK, Request, audited_edits, market_for
from .finishing import Answer

# As multiples of the time that is allowed for finishing a solve of the bundled model.
_TO_FINISH_AN_EDIT, _TO_FINISH_IN_HASTE, _SHORTEST_SEARCH = 1.5, 0.35, 0.5
_SECONDS_WORTH_HASTE = 2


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
