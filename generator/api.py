"""The library's functions. They check their arguments and compose the steps; the work is done elsewhere."""

import datetime as dt
import math
import os
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Literal, Unpack

import pandas as pd

from .ampl.rendering.forms import Problem
from .ampl.rendering.library import Templates
from .ampl.scripts.conditions import Conditions
from .auditing.findings import Audit
from .auditing.model import audit_model
from .auditing.results import audit_with_its_model, with_model_checks
from .case.case import Case, source_of
from .case.files import SETTINGS_FILE, bundled_cases
from .case.offers import OffersSource, offers_file
from .defaults import FORMS, GAP, TIME_LIMIT
from .engines.choice import check_solver_name
from .equilibria.audit import audit_equilibrium, with_answers_solved_again
from .errors import InputError, check_choice, check_number, check_path, check_progress, check_type, keeps_warnings
from .market.from_case import market_of
from .pipeline.cases import clear_under, one_outcome, problem_for, solve_one_outcome
from .pipeline.leader import (
    audit_against_a_leader,
    audit_stored_leader,
    clear_leader,
    leader_at,
    leader_problem,
    solve_leader,
)
from .pipeline.run import (
    CaseSource,
    PathLike,
    Request,
    as_case,
    case_and_templates,
    check_run_options,
    check_solve_options,
    chosen_form,
    finish_clearing,
    finish_solve,
    job_count,
    keeping,
    seconds_for_a_report,
    store_page,
)
from .pipeline.scripts import (
    ClaimBeside,
    InAmpl,
    audit_by_hand,
    audit_stored,
    claim_for_a_script,
    clear_script,
    is_in_ampl,
    market_at,
    script_problem,
    solve_script,
)
from .reporting.formulation import WRITERS, listing_of
from .results.export import ampl_files
from .results.reading import load_result
from .results.result import (
    AMPL_FILES,
    RESULT_FILES,
    Result,
    claim_for_a_case,
    is_of_several_companies,
    with_its_companies,
)
from .results.scripts import ScriptResult, files_of, with_a_case
from .results.targets import SUMMARY_FILE, Origin, claim, claim_a_page, sealed_page
from .runtime.deadline import Deadline, stopping_on_signals
from .runtime.folders import recover, replace_files, write_file
from .runtime.workers import Background, kept_between_pools
from .solving.driver import Progress
from .stochastic.results import audit_scenarios, has_scenarios, with_scenario_model_checks
from .stochastic.scenario_model import needs_one_submission, sample_model
from .stochastic.solving import all_scenarios, scenario_model, solve_scenarios

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@keeps_warnings
def solve(
    case: CaseSource,
    *,
    form: str | None = None,
    engine: str = "auto",
    solver: str | None = None,
    time_limit: float | None = TIME_LIMIT,
    gap: float = GAP,
    jobs: int | None = None,
    big_m: float | None = None,
    templates: PathLike | None = None,
    out: PathLike | None = None,
    progress: Callable[[Progress], None] | None = None,
    holdout: float | None = None,
    report: bool = False,
    force: bool = False,
    **given: Unpack[InAmpl],
) -> Result:
    """Find the company's most profitable offers, and audit the answer.

    Args:
        case: A `Case`, a folder, a workbook, or the name of a bundled case. Or a market in AMPL, as a script.
        form: `tight`, `bigm` or `mpec`. By default `tight`, or `bigm` if `big_m` is given.
        engine: `ampl`, `embedded`, or `auto` to take AMPL if it works.
        solver: One of AMPL's solvers. By default the best one found.
        time_limit: Seconds, or None. At the limit, or on Ctrl-C, the best answer so far comes back as `feasible`.
        gap: The relative gap at which an answer counts as optimal.
        jobs: Processes. By default one for each core.
        big_m: A guessed bound on every dual, in place of the proved ones.
        templates: A folder of your own templates or blocks.
        out: A folder or `.xlsx` workbook to write. Without it, nothing is written.
        progress: Called with an object that has `periods_done`, `periods`, `profit`, `bound` and `gap`.
        force: Replace files in `out` that were changed, another case's result, or this run's own input.
        holdout: The share of the scenarios, from the end, that is kept back to judge the offers on.
        report: Also write `report.html` into `out`, within the time limit.
        data: For a market in AMPL: its data file, or several.
        company: For such a market: the company's variables, such as `{g in FIRM} p[g]`, or several such texts.
        sells, buys: Like `company`, and they state the side on which those variables trade.
        offer_floor, offer_cap: For such a market: the lowest and the highest offer allowed.
        set: For such a market: parameters to change just before the solve, as `{"limit['l13']": 40}` or as texts
            such as `load=90`.
        leader: For such a market, in place of `company`: a file that states who moves first.
        objective, solve: For a script with several objectives, or several solves: the name or the number to take.

    Example:
        >>> pricemaker.solve("three-bus").profit
        9400.0
    """
    check_progress(progress)
    started = time.monotonic()
    form = check_solve_options(form, engine, solver, time_limit, gap, big_m)
    check_number("holdout", holdout, at_least=0, at_most=1)
    check_run_options(time_limit, out, report, force)
    path, ends_at = None if out is None else Path(out), started + (time_limit or math.inf)
    request = Request(form, engine, solver, gap, big_m, job_count(jobs), progress, ends_at)
    with stopping_on_signals(), kept_between_pools(), Background(request.cores) as background:
        if is_in_ampl(case, given, big_m=big_m, templates=templates, holdout=holdout, report=report):
            of_the_folder = claim_for_a_script(out, "solve", case, force)
            if given.get("leader") is None:
                answer = solve_script(market_at(case, given, Deadline(ends_at), claim=of_the_folder), request)
            else:
                answer = solve_leader(leader_at(case, given, Deadline(ends_at), of_the_folder), request)
        else:
            case, sources = case_and_templates(case, templates)
            if path is not None:
                claim_for_a_case(path, "solve", case, RESULT_FILES, [templates], force)
            request = replace(request, ends_at=ends_at - (seconds_for_a_report(case) if report else 0.0))
            if holdout or needs_one_submission(case):
                answer = solve_scenarios(case, sources, request, holdout)
            else:
                answer = solve_one_outcome(case, sources, request, background)
        result, checked = finish_solve(answer, started, path)  # it saves, exports and audits
        if report and path is not None:
            with keeping(result, path, "The report could not be made"):
                store_page(page_of(result, checked=checked), path)
    return result


@keeps_warnings
def clear(
    case: CaseSource,
    offers: OffersSource | None = None,
    *,
    engine: str = "auto",
    solver: str | None = None,
    templates: PathLike | None = None,
    out: PathLike | None = None,
    fleet: CaseSource | None = None,
    date: dt.date | str | None = None,
    force: bool = False,
    own_offers: pd.DataFrame | PathLike | None = None,
    zones: Literal["merged", "own"] | None = None,
    prices: pd.DataFrame | PathLike | None = None,
    **given: Unpack[InAmpl],
) -> Result:
    """Clear the market, and audit the outcome.

    Args:
        case: A `Case`, a folder, a workbook, or the name of a bundled case.
        offers: A file or DataFrame like `offers.csv`. By default the company offers at cost. Given offers get the
            figures at cost beside their own. With a `leader`, a result or its folder, whose decisions are taken.
        engine, solver, templates, out, force, data, company, sells, buys, offer_floor, offer_cap: As in `solve`.
        set, objective, solve, leader: As in `solve`.
        fleet, own_offers, zones, prices: As in `offer`. With a fleet, `case` may be any past day that `offer` takes.
        date: Which day, if that holds several. By default the one that the offers are for.

    Example:
        >>> pricemaker.clear("three-bus").profit
        1200.0
    """
    check_path("out", out)
    started, path = time.monotonic(), None if out is None else Path(out)
    if is_in_ampl(case, given, templates=templates, fleet=fleet):
        of_the_folder = claim_for_a_script(out, "clear", case, force, offers)
        if given.get("leader") is not None:
            return finish_clearing(*clear_leader(leader_at(case, given, None, of_the_folder), offers), started, path)
        market = market_at(case, given, None, offers is not None, of_the_folder)
        return finish_clearing(*clear_script(market, offers, engine, solver), started, path)
    options = {"date": date, "own_offers": own_offers, "zones": zones, "prices": prices}
    of_a_past_day = [name for name, value in options.items() if value is not None]
    inputs = [case, offers_file(offers), templates, fleet, own_offers, prices]
    if fleet is not None:
        from .past_days.preparing import Beside, day_with_fleet  # slow to import

        case, offers = day_with_fleet(case, fleet, Beside(own_offers, prices=prices, zones=zones), offers, date)
        sources = Templates.from_folder(templates)
    elif of_a_past_day:
        raise InputError(f"{of_a_past_day[0]}: it is for a past day, so give fleet too.")
    else:
        case, sources = case_and_templates(case, templates)
    if out is not None:
        claim_for_a_case(Path(out), "clear", case, RESULT_FILES, inputs, force)
    clearer = all_scenarios if len(case.scenarios) else one_outcome
    return finish_clearing(*clear_under(case, offers, sources, engine, solver, clearer), started, path)


@keeps_warnings
def render(
    case: CaseSource,
    *,
    form: str | None = None,
    solver: str | None = None,
    jobs: int | None = None,
    big_m: float | None = None,
    templates: PathLike | None = None,
    out: PathLike | None = None,
    force: bool = False,
    **given: Unpack[InAmpl],
) -> dict[str, str]:
    """Return the text of `model.mod`, `data.dat` and `solve.run`, by file name.

    Args:
        case: A `Case`, a folder, a workbook, or the name of a bundled case.
        form: `tight`, `bigm`, `mpec` or `market`.
        solver: The solver that `solve.run` names.
        jobs, big_m, templates, force, data, company, sells, buys, offer_floor, offer_cap: As in `solve`.
        set, objective, solve, leader: As in `solve`.
        out: A folder to write the three files to.

    Example:
        >>> list(pricemaker.render("three-bus", form="mpec"))
        ['model.mod', 'data.dat', 'solve.run']
    """
    check_path("out", out)
    form, cores = chosen_form(form, FORMS, big_m), job_count(jobs)
    check_solver_name(solver)
    if is_in_ampl(case, given, big_m=big_m, templates=templates):
        of_the_folder = claim_for_a_script(out, "render", case, force)
        files = files_of(*_script_problem(case, given, form, cores, True, of_the_folder), solver, GAP)
    else:
        case, sources = case_and_templates(case, templates)
        if out is not None:
            claim(Path(out), Origin("render", case.name, source_of(case)), AMPL_FILES, [templates], force)
        files = ampl_files(sources, _problem_for(case, form, sources, cores, big_m), solver, GAP)
    if out is not None:
        replace_files(Path(out), files)
    return files


def audit(
    source: Result | CaseSource,
    *,
    templates: PathLike | None = None,
    market: PathLike | None = None,
    time_limit: float | None = TIME_LIMIT,
    **given: Unpack[InAmpl],
) -> Audit:
    """Check a result, or its folder or workbook. Given a case, check the model alone. Given a `.mod` file, check that
    single-level model against its `market`: the audit then also has `verdict`, `claimed`, `proved` and `rows`.

    Args:
        source: A `Result`, a `Case`, or the path of either. Or a MILP that was written by hand.
        templates: Your own templates, whose model is then audited on the source's case.
        market: The linear program that such a MILP stands for, as a `.mod` file.
        data, company, sells, buys, offer_floor, offer_cap: As in `solve`. Both models read the data.
        set, objective, solve, leader: As in `solve`.
        time_limit: Seconds for the audit of such a MILP or of an edited `model.mod`, or None.

    Example:
        >>> pricemaker.audit(pricemaker.solve("three-bus")).passed
        True
    """
    check_type("source", source, Result | Case | str | os.PathLike, "a Result, a Case or a path")
    check_number("time_limit", time_limit, above=0, at_most=math.inf)
    deadline = Deadline.after(time_limit or math.inf)
    if is_in_ampl(source, given, templates=templates):
        if market is None:
            raise InputError(
                "market: a model is audited against the linear program that it stands for. Give that file."
            )
        judged = audit_by_hand if given.get("leader") is None else audit_against_a_leader
        return judged(source, market, given, job_count(None), deadline)
    if market is not None:
        raise InputError("market: it goes with a model that was written by hand, a file that ends in .mod.")
    if isinstance(source, Case) or templates is not None or (not isinstance(source, Result) and _is_case(source)):
        if isinstance(source, str | os.PathLike) and Path(source, SUMMARY_FILE).is_file():
            source = load_result(source)
        case = with_a_case(source, "templates").case if isinstance(source, Result) else as_case(source)
        sample = sample_model(case) if needs_one_submission(case) else market_of(case)
        checks = audit_model(
            Templates.from_folder(templates).with_plants(bool(sample.plants) and not sample.sharing), sample, "bigm"
        )
        proved = all(check.status == "pass" for check in checks)
        proves = ["on this case, the single-level form is the market's optimality system."] if proved else []
        return Audit(checks, proves, ["any answer. Only the model was audited."])
    result = source if isinstance(source, Result) else load_result(source)
    if isinstance(result, ScriptResult):
        return (audit_stored_leader if "leader" in result.summary else audit_stored)(result, deadline)
    checked = _audited(result, deadline=deadline)
    return with_answers_solved_again(checked, result, job_count(None)) if is_of_several_companies(result) else checked


def report(
    source: Result | PathLike, *, hour: int | None = None, out: PathLike | None = None, force: bool = False
) -> str:
    """Return a result as one HTML page.

    Args:
        source: A `Result`, or its folder or workbook.
        hour: The period whose supply and demand curves are drawn. By default the one that gains most.
        out: A file to write the page to.
        force: Replace an earlier report there that was changed.

    Example:
        >>> "The company earns" in pricemaker.report(pricemaker.solve("three-bus"))
        True
    """
    check_type("source", source, Result | str | os.PathLike, "a Result or its path")
    check_path("out", out)
    if out is not None:
        claim_a_page(Path(out), force)
    page = page_of(source if isinstance(source, Result) else load_result(source), hour)
    if out is not None:
        write_file(Path(out), sealed_page(page))
    return page


def listing(
    case: CaseSource,
    *,
    form: str = "mpec",
    templates: PathLike | None = None,
    **given: Unpack[InAmpl],
) -> pd.DataFrame:
    """Return every family of variables and constraints, with its equation number, size, dual and meaning.

    Args:
        case: A `Case`, a folder, a workbook, or the name of a bundled case.
        form, templates, data, company, sells, buys, offer_floor, offer_cap: As in `render`.
        set, objective, solve, leader: As in `render`.

    Example:
        >>> pricemaker.listing("three-bus").set_index("name").loc["balance", "dual"]
        'price'
    """
    if is_in_ampl(case, given, templates=templates):
        conditions, problem = _script_problem(case, given, chosen_form(form, FORMS, None), job_count(None))
        return listing_of(problem, conditions.problem("mpec"))
    case, sources = case_and_templates(case, templates)
    return listing_of(
        _problem_for(case, chosen_form(form, FORMS, None), sources, job_count(None)),
        _problem_for(case, "mpec", sources, 1),
    )


def formulation(
    case: CaseSource,
    *,
    form: str = "mpec",
    format: str = "markdown",
    templates: PathLike | None = None,
    **given: Unpack[InAmpl],
) -> str:
    """Return the model's algebra.

    Args:
        case: A `Case`, a folder, a workbook, or the name of a bundled case.
        form, templates, data, company, sells, buys, offer_floor, offer_cap: As in `render`.
        set, objective, solve, leader: As in `render`.
        format: `markdown`, or `latex` for a whole document.

    Example:
        >>> pricemaker.formulation("three-bus").splitlines()[0]
        '# The mpec form'
    """
    check_choice("format", format, WRITERS)
    if is_in_ampl(case, given, templates=templates):
        return WRITERS[format](_script_problem(case, given, chosen_form(form, FORMS, None), job_count(None))[1])
    case, sources = case_and_templates(case, templates)
    return WRITERS[format](_problem_for(case, chosen_form(form, FORMS, None), sources, job_count(None)))


def _is_case(source: PathLike) -> bool:
    path = Path(source)
    recover(path)
    return (path / SETTINGS_FILE).is_file() or (not path.exists() and str(source) in bundled_cases())


def chart(result: Result, name: str, *, hour: int | None = None) -> "Figure":
    """Return one of the report's charts, as a matplotlib figure.

    Args:
        result: A `Result`.
        name: `output`, `withheld`, `offers`, `prices`, `curves`, `surplus`, `borders`, `power` or `storage`. With
            scenarios: `comparison`, `spread`, `curves`, `prices`, `output` or `storage`. Of an equilibrium: `price`,
            `profits`, `output`, `withheld`, `prices`, `curves` or `borders`.
        hour: The period that `curves` shows. By default the one that gains most.

    Example:
        >>> pricemaker.chart(pricemaker.solve("three-bus"), "prices").savefig("prices.png")
    """
    from .equilibria.page import EQUILIBRIUM_CHARTS  # matplotlib is slow to import
    from .reporting.charts import CHARTS, drawn
    from .stochastic.page import SCENARIO_CHARTS

    check_type("result", result, Result, "a Result, as solve returns it")
    with_a_case(result, "chart")
    charts = SCENARIO_CHARTS if "scenario" in result.periods else CHARTS
    return drawn(
        EQUILIBRIUM_CHARTS if is_of_several_companies(result) else charts, with_its_companies(result), name, hour
    )


def page_of(result: Result, hour: int | None = None, checked: Audit | None = None) -> str:
    """Return the report of any result. `checked` is the audit of its answer, if that has just been made."""
    from .equilibria.page import equilibrium_page  # matplotlib is slow to import
    from .reporting.charts import outcome_page
    from .stochastic.page import scenarios_page

    with_a_case(result, "report")
    page = (
        equilibrium_page
        if is_of_several_companies(result)
        else scenarios_page
        if has_scenarios(result)
        else outcome_page
    )
    return page(result, _audited(result, checked), hour)


def _audited(result: Result, of_the_answer: Audit | None = None, deadline: Deadline | None = None) -> Audit:
    """Return the audit of a case's result and of the model behind it."""
    if is_of_several_companies(result):
        return of_the_answer or audit_equilibrium(result)
    if has_scenarios(result):
        return with_scenario_model_checks(of_the_answer or audit_scenarios(result), result)
    return with_model_checks(of_the_answer, result) if of_the_answer else audit_with_its_model(result, deadline)


def _problem_for(case: Case, form: str, templates: Templates, cores: int, big_m: float | None = None) -> Problem:
    if form != "market" and needs_one_submission(case):
        return scenario_model(case, form, templates, big_m)
    return problem_for(case, form, templates, cores, big_m)


def _script_problem(
    path: PathLike, given: InAmpl, form: str, cores: int, needs_a_limit: bool = False, claim: ClaimBeside | None = None
) -> tuple[Conditions, Problem]:
    if given.get("leader") is None:
        return script_problem(path, given, form, cores, needs_a_limit, claim)
    return leader_problem(path, given, form, cores, claim)
