"""The library's `equilibrium`: several companies, each of which answers the others as `solve` would."""

import math
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from ..ampl.edits.permissions import Edits
from ..case.case import acting_as_one
from ..case.companies import Names, strategic_owners
from ..defaults import CONDUCTS, TIME_LIMIT
from ..errors import InputError, NoLimit, check_choice, check_progress
from ..market.from_case import market_of
from ..results.from_equilibrium import equilibrium_result, final_steps, problem_folders, with_problems
from ..results.result import AMPL_FILES, RESULT_FILES, Result
from ..runtime.deadline import Deadline, stopping_on_signals
from ..runtime.workers import kept_between_pools
from ..solving.equilibrium.from_case import whole_game
from ..solving.equilibrium.schedule import Round, search_all
from .arguments import CaseSource, PathLike, as_case, check_run_options, job_count
from .finishing import Answer, finish_solve, keeping
from .pages import seconds_for_a_report, write_report
from .request import SECONDS_TO_FINISH_A_BLOCK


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
) -> Result:
    """Find offers of several companies from which none can gain alone, prove that, and audit the result.

    Args:
        case: A `Case`, a folder, a workbook, or the name of a bundled case.
        strategic: The owners who choose their offers. By default those with 5% or more of the capacity.
        conduct: What they do with capacity that they do not sell. `prices` offers it just above the price, and
            `quantities` leaves it out.
        time_limit: Seconds, or None. At the limit, or on Ctrl-C, the best offers seen come back.
        jobs, out, report: As in `solve`.
        scheduler: The address of a Dask scheduler.
        progress: Called after each round with an object that has `number`, `periods_settled`, `periods` and `gain`.

    Example:
        >>> result = pricemaker.equilibrium("duopoly", ["North", "South"], "quantities")
        >>> result.status, result.companies["profit"].tolist()
        ('equilibrium', [1500.0, 1800.0])
    """
    started, cores = time.monotonic(), job_count(jobs)
    check_progress(progress)
    check_choice("conduct", conduct, CONDUCTS)
    case = as_case(case)
    if len(case.scenarios):
        raise InputError("scenarios: an equilibrium is found for a day that is known. Give a case without scenarios.")
    names = strategic_owners(case, strategic)
    problems = [f"{folder}/{file}" for folder in problem_folders(names).values() for file in AMPL_FILES]
    check_run_options(time_limit, out, report, [*RESULT_FILES, "companies.csv", *problems], case)
    path, joint = None if out is None else Path(out), acting_as_one(case, names)
    whole = whole_game(joint, market_of(joint), names, conduct)
    # Two clearings with their audit follow the search, and an export for each company.
    finishing = whole.joint.block_count * SECONDS_TO_FINISH_A_BLOCK * (1 + len(names)) / 4
    deadline = Deadline(started + (time_limit or math.inf) - finishing - seconds_for_a_report(case) * report)
    with stopping_on_signals():
        try:
            with kept_between_pools():
                searches = search_all(whole.parts(), cores, scheduler, deadline, progress)
        except NoLimit as cause:
            raise _without_a_limit(cause) from None
        steps = final_steps(searches)
        found = equilibrium_result(case, whole, searches, steps, conduct)
        answer = Answer(found, partial(with_problems, whole, searches, steps))
        result, checked = finish_solve(answer, Edits(), started, path)
        if report and path is not None:
            with keeping(result, path, "The report could not be made"):
                write_report(result, path, checked=checked)
    return result


def _without_a_limit(cause: NoLimit) -> InputError:
    move, setting = ("raise", "offer_cap") if cause.price_rises else ("lower", "offer_floor")
    return InputError(
        f"{setting}: with none, the companies together can {move} the price without limit.",
        f"Taken as one company, {cause}",
    )
