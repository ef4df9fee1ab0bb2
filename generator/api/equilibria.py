"""The library's `equilibrium`: several companies, each of which answers the others as `solve` would."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from ..ampl.edits.analysis import analyse
from ..ampl.edits.blocks import reaches_trades
from ..ampl.edits.permissions import strictest
from ..ampl.rendering.library import Templates
from ..case.case import acting_as_one
from ..case.companies import Names, strategic_owners
from ..defaults import CONDUCTS, TIME_LIMIT
from ..errors import InputError, NoLimit, check_choice, check_progress, quoted
from ..results.export import files_of_each
from ..results.from_equilibrium import equilibrium_result, exports_of, final_steps, problem_folders, with_problems
from ..results.result import AMPL_FILES, RESULT_FILES, Result
from ..results.writing import claim_for_a_case
from ..runtime.deadline import Deadline, stopping_on_signals
from ..runtime.notes import keeps_warnings
from ..runtime.workers import Background, kept_between_pools
from ..solving.edited_market import is_paid_beyond_energy
from ..solving.equilibrium.answers import Game
from ..solving.equilibrium.from_case import whole_game
from ..solving.equilibrium.schedule import Round, search_all
from ..solving.task import Task, plain_task, task_under
from .arguments import CaseSource, PathLike, case_and_templates, check_run_options, job_count
from .finishing import Answer, finish_solve, keeping
from .pages import seconds_for_a_report, write_report
from .request import SECONDS_TO_FINISH_A_BLOCK, audited_edits, market_for


@keeps_warnings
def equilibrium(
    case: CaseSource,
    strategic: Names | None = None,
    conduct: str = CONDUCTS[0],
    *,
    time_limit: float | None = TIME_LIMIT,
    jobs: int | None = None,
    scheduler: str | None = None,
    out: PathLike | None = None,
    report: bool = False,
    progress: Callable[[Round], None] | None = None,
    templates: PathLike | None = None,
    force: bool = False,
) -> Result:
    """Find offers of several companies from which none can gain alone, prove that, and audit the result.

    Args:
        case: A `Case`, a folder, a workbook, or the name of a bundled case.
        strategic: The owners who choose their offers. By default those with 5% or more of the capacity.
        conduct: What they do with capacity that they do not sell. `prices` offers it just above the price, and
            `quantities` leaves it out.
        time_limit: Seconds, or None. At the limit, or on Ctrl-C, the best offers seen come back.
        jobs, out, report, force: As in `solve`.
        scheduler: The address of a Dask scheduler.
        progress: Called after each round with an object that has `number`, `periods_settled`, `periods` and `gain`.
        templates: As in `solve`. They may change the market, as long as the companies stand only in its balances.

    Example:
        >>> result = pricemaker.equilibrium("duopoly", ["North", "South"], "quantities")
        >>> result.status, result.companies["profit"].tolist()
        ('equilibrium', [1500.0, 1800.0])
    """
    started, cores = time.monotonic(), job_count(jobs)
    check_progress(progress)
    check_choice("conduct", conduct, CONDUCTS)
    case, sources = case_and_templates(case, templates)
    sources = sources.with_plants(False)
    if len(case.scenarios):
        raise InputError("scenarios: an equilibrium is found for a day that is known. Give a case without scenarios.")
    names = strategic_owners(case, strategic)
    problems = [f"{folder}/{file}" for folder in problem_folders(names).values() for file in AMPL_FILES]
    check_run_options(time_limit, out, report, force)
    if out is not None:
        claim_for_a_case(
            Path(out), "equilibrium", case, [*RESULT_FILES, "companies.csv", *problems], [templates], force
        )
    path, joint = None if out is None else Path(out), acting_as_one(case, names)
    whole = whole_game(joint, market_for(joint, sources), names, conduct)
    whole = replace(whole, task=_task_for(whole, sources))
    # Two clearings with their audit follow the search, and an export for each company.
    finishing = whole.joint.block_count * SECONDS_TO_FINISH_A_BLOCK * (1 + len(names)) / 4
    deadline = Deadline(started + (time_limit or math.inf) - finishing - seconds_for_a_report(case) * report)
    with stopping_on_signals(), kept_between_pools(), Background(cores) as background:
        try:
            searches = search_all(whole.parts(), cores, scheduler, deadline, progress)
        except NoLimit as cause:
            raise _without_a_limit(cause) from None
        steps = final_steps(searches)
        exports = partial(exports_of, whole, searches, steps)
        written = background.start(whole.joint.block_count, lambda: partial(files_of_each, exports()))
        found = equilibrium_result(case, whole, searches, steps, conduct)
        answer = Answer(found, partial(with_problems, written))
        result, checked = finish_solve(answer, whole.task.edits, started, path)
        if report and path is not None:
            with keeping(result, path, "The report could not be made"):
                write_report(result, path, checked=checked)
    return result


def _task_for(whole: Game, templates: Templates) -> Task:
    """The market must be the same whichever company answers, since OWN_UNITS is each of them in turn."""
    for name in whole.joint.plants:
        raise InputError(
            f"units: `equilibrium` cannot take the starts of unit {quoted(whole.joint.name_of(name))}, or limits that "
            "the operator does not keep. Leave those out, or use `solve` for one company."
        )
    if not templates.own:
        return plain_task()
    joint, companies = whole.joint, whole.companies
    views = [joint, *(companies.owned_by(joint, [name]) for name in companies.names)]
    edits = strictest([audited_edits(templates, joint, "tight"), *(analyse(templates, m, "bigm") for m in views[1:])])
    if edits.model_is_bundled:
        return plain_task()
    is_paid = any(is_paid_beyond_energy(templates, view) for view in views)
    if edits.concern_the_company or is_paid or not edits.is_a_linear_market:
        cause = "They limit a company, or pay it for more than energy"
    elif joint.own_stores or joint.features.own_demand:
        cause = "The companies have stores or demand"
    elif any(reaches_trades(templates, view, joint.trades) for view in views):
        cause = "They hold the output of a strategic company"
    else:
        return task_under(templates, edits)
    raise InputError(
        f"templates: `equilibrium` cannot take these edits ({', '.join(edits.touched)}). {cause}. It takes edits of "
        "the network and of the other participants, among companies that have only units. `solve` takes these for one."
    )


def _without_a_limit(cause: NoLimit) -> InputError:
    move, setting = ("raise", "offer_cap") if cause.price_rises else ("lower", "offer_floor")
    return InputError(
        f"{setting}: with none, the companies together can {move} the price without limit.",
        f"Taken as one company, {cause}",
    )
