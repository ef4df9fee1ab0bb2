"""The steps of `solve` for a case with one forecast and free steps."""

from functools import partial

from ..ampl.edits.permissions import Edits
from ..ampl.engines.choice import with_engine
from ..ampl.engines.interface import Engine
from ..ampl.rendering.library import Templates
from ..case.case import Case
from ..market.model import Market, runs_of
from ..results.export import export_of
from ..results.from_search import answer_of, solved_result, with_export
from ..runtime.background import Background
from ..runtime.deadline import Deadline
from ..runtime.notes import warn
from ..solving import effort
from ..solving.horizon import Horizon
from ..solving.task import Task
from .finishing import Answer
from .request import SECONDS_TO_FINISH_A_BLOCK, Request, audited_edits, market_for

_SLOWER_WITH_EDITS = 3  # the tables and the audit then translate the whole horizon's text
_SECONDS_WORTH_A_WARNING = 2


def solve_one_outcome(
    case: Case, templates: Templates, request: Request, background: Background
) -> tuple[Answer, Edits]:
    market = market_for(case, templates)
    edits, form = audited_edits(templates, market, request.form), request.form
    deadline = _end_of_the_search(market, edits, request.ends_at)

    def run(engine: Engine) -> Answer:
        # Under `auto`, AMPL gets the small cases. The shortcuts are far quicker on the rest.
        insists = (
            request.engine == "ampl"
            or form != "tight"
            or (engine.name == "ampl" and market.block_count <= effort.SMALL_SUBPROBLEM_BLOCKS)
        )
        task = Task(templates, edits, edits.usable_form(form), engine, request.gap, request.big_m, insists)
        subproblems = Horizon(task, market, request.cores, request.progress).solve(deadline)
        written = background.start(market.block_count, lambda: export_of(task, market, subproblems).written)
        values = answer_of(task, market, subproblems)
        notes = edits.notes(templates, form)
        result = solved_result(case, task, market, subproblems, values, notes)
        return Answer(result, partial(with_export, task, market, values, written))

    is_split = len(runs_of(market.periods, market.without_idle_links().joined_periods)) > 1
    threads = 1 if is_split else request.cores
    return with_engine(request.engine, request.solver, form, threads, run), edits


def _end_of_the_search(market: Market, edits: Edits, ends_at: float) -> Deadline:
    """An edited market always gets a short search. Without one, its ranges would take as long by other means."""
    finishing = market.block_count * SECONDS_TO_FINISH_A_BLOCK
    if edits.market_is_bundled:
        return Deadline(ends_at - finishing)
    in_time, shortest = Deadline(ends_at - _SLOWER_WITH_EDITS * finishing), Deadline.after(finishing)
    if in_time.remaining >= finishing:
        return in_time
    if (needed := (1 + _SLOWER_WITH_EDITS) * finishing) > _SECONDS_WORTH_A_WARNING:
        warn(f"The time limit may not hold: under these templates, the rest takes about {needed:.0f} s.")
    return shortest
