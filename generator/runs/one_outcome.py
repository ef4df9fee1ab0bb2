"""The steps of `solve` for a case with one forecast and free steps."""

from functools import partial

from ..edits.permissions import Edits
from ..engines.choice import with_engine
from ..engines.interface import Engine
from ..inputs.case import Case
from ..rendering.library import Templates
from ..results.from_search import solved_result, with_export
from ..running.deadline import Deadline
from ..search import effort
from ..search.horizon import Horizon
from ..search.task import Task
from .common import SECONDS_TO_FINISH_A_BLOCK, Request, audited_edits, market_for
from .finishing import Answer


def solve_one_outcome(case: Case, templates: Templates, request: Request) -> tuple[Answer, Edits]:
    market = market_for(case, templates)
    edits, form = audited_edits(templates, market, request.form), request.form
    deadline = Deadline(request.ends_at - market.block_count * SECONDS_TO_FINISH_A_BLOCK)

    def run(engine: Engine) -> Answer:
        # Under `auto`, AMPL gets the small cases. The shortcuts are far quicker on the rest.
        insists = request.engine == "ampl" or (engine.name == "ampl" and market.block_count <= effort.SMALL_SPAN_BLOCKS)
        task = Task(templates, edits, edits.usable_form(form), engine, request.gap, request.big_m, insists)
        spans = Horizon(task, market, request.cores, request.progress).solve(deadline)
        result = solved_result(case, task, market, spans, edits.notes(form))
        return Answer(result, partial(with_export, task, market, spans), len(edits.notes(form)))

    threads = 1 if market.without_idle_links().is_split else request.cores
    return with_engine(request.engine, request.solver, form, threads, run), edits
