"""The steps of `solve`, `clear` and `render` for a case with scenarios, or with rules for its steps."""

import contextlib
import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..ampl.language.parser import declarations
from ..ampl.rendering.forms import Problem, model_text
from ..ampl.rendering.library import Templates
from ..case.case import Case
from ..case.scenarios import each_scenario, first_scenario, mean_forecast
from ..edits.analysis import Edits, analyse, analyse_all, strictest
from ..engines.choice import EmbeddedEngine, with_engine
from ..engines.interface import Engine
from ..errors import InputError, NoOffers, SolveError
from ..market.from_case import case_scale, market_of
from ..market.linear_market import Steps
from ..market.model import Market
from ..market.scale import decimals_for
from ..pipeline.cases import Clearer, answer_of, readable
from ..pipeline.run import Answer, Request, audited_edits, check_parameters, check_slips, job_count, market_for
from ..results.export import ampl_files, exported
from ..results.from_clearing import cleared_result, profit_of_offers
from ..results.offers import SafeOffers
from ..results.result import Result, with_files
from ..results.settlement import Settlement
from ..results.summary import search_summary
from ..runtime.deadline import Deadline
from ..runtime.workers import Workers, worth_starting
from ..solving import certificate
from ..solving.certificate import is_doubtful
from ..solving.horizon import Horizon
from ..solving.subproblem import SHARE_OF_THE_GAP_FOR_A_SOLVER, Basis, Subproblem, Task, relative_gap, task_under
from .clearings import StoreSteps, as_submitted, only_sells, rules_as_seller, seller_key
from .curves import CORNER_MARGIN_MW, Rules, largest_price, points_of, prices_in, rules_under_edits
from .local_search import Start
from .results import audit_scenarios, edits_in, joined, mean_of, offers_table
from .scenario_model import Scenarios, objective_of, offers_in, scenario_problem, scenario_ranges
from .stores import (
    SECONDS_TO_ROUND_A_PLAN,
    SHARE_FOR_A_POOLED_PLAN,
    Plan,
    PooledProfits,
    at_any_price,
    extreme_prices,
    nearest_allowed,
)
from .submission import SubmissionSearch

SHARE_FOR_THE_FORECAST = 0.15  # of the time limit: its offers are only a start
SHARE_FOR_THE_ONLY_FORECAST = 0.4  # with no other scenario they are nearly the answer
SHARE_FOR_THE_STORES_PLAN = 1 / 4  # of what is left, to try several
SHARE_FOR_THE_SUBMISSION = 0.7  # of what is left; foresight, which gives the bound, gets the rest
SHARE_FOR_THE_SCENARIO_MODEL = 0.6  # of what is left, when that model is to be solved
_SCENARIO_TEMPLATES = ("scenarios.j2", "scenario_profit.j2")
log = logging.getLogger("pricemaker")
# Each scenario is cleared several times and audited, after the search.
_SECONDS_TO_FINISH_A_BLOCK, _SECONDS_TO_FINISH_A_PERIOD, _SECONDS_TO_FINISH_A_LINE = 2.2e-5, 0.006, 1.1e-4
_MOST_FOR_THE_TICK = 9  # times the gap asked for: a coarse tick must not pass poor offers off as optimal
_MOST_BLOCKS_EXPORTED = 300_000  # a solver would get nowhere on more, and the file would dwarf the result
_FAR_BEYOND_ALL_PRICES = 10  # times the largest of them
_ENOUGH_SCENARIOS = 30
_NO_STORES_IN_THE_MODEL = "The scenario model cannot hold stores or the company's own demand"
_TOO_FEW = (
    "{} scenarios are too few for this profit to be believed, unless they are all that can happen: the offers fit "
    "their very prices, and another day will earn less. For past days, use `pricemaker offer`."
)
_EDITED = (
    "The templates change the model ({}). The search clears every scenario under them. The scenario model cannot hold "
    "them, so it is neither solved nor exported."
)


def templates_for_the_search(templates: Templates, markets: list[Market], cores: int) -> tuple[Templates, Edits]:
    """Check the templates, and return those to search with. Templates that leave the model as it is give way to the
    bundled ones, which are quicker."""
    check_parameters(templates, markets[0])
    edits = analyse_all(templates, markets, "bigm", cores) if templates.own else Edits()
    check_slips(edits)
    if edits.model_is_bundled:
        _refuse_an_edited_scenario_model(templates, markets[0])
        return Templates(), Edits()
    if not only_sells(markets[0]) or (markets[0].plants and not templates.state_plants):
        if templates.state_only_plants:
            raise InputError(
                "units: with scenarios or rules for steps, `solve` cannot take plants' starts or limits together with "
                "stores or demand of the company's. `offer` takes both."
            )
        raise InputError(
            f"templates: they change the model ({', '.join(edits.touched)}). With scenarios, past days or rules "
            "for steps, that cannot be combined with stores or demand of the company's, nor `offer` with its plants. "
            "A unit that has only ramps or a minimum is no plant under operator_keeps_limits = true."
        )
    of_scenarios = Templates(tuple(item for item in templates.own if item[0] in _SCENARIO_TEMPLATES))
    _refuse_an_edited_scenario_model(of_scenarios, markets[0])
    return templates, strictest([edits, audited_edits(templates, markets[0], "tight", is_one_of_several=True)])


def task_for_submissions(templates: Templates, markets: list[Market], cores: int) -> Task:
    templates, edits = templates_for_the_search(templates, markets, cores)
    return task_under(templates, edits)


def _refuse_an_edited_scenario_model(templates: Templates, market: Market) -> None:
    """Refuse an edit of the scenario model. The search clears each scenario by itself, so it would never see one."""
    if not templates.own:
        return
    features = market.features._replace(scenarios=True)
    own, bundled = (
        {item.statement for item in declarations(model_text(source, "bigm", "every_binary", features).text)}
        for source in (templates, Templates())
    )
    if touched := sorted({item.name for item in own ^ bundled if item.keyword not in ("set", "param")}):
        raise InputError(
            f"templates: they change the scenario model ({', '.join(touched)}), which the search for offers does not "
            "read. Edit the market or the company instead, or `render` the model and solve it in AMPL."
        )


def refuse_edits_in_the_scenario_model(templates: Templates, market: Market) -> None:
    """Refuse edits in the scenario model. Its periods are those of all scenarios, end to end, so an edit's `t-1` or sum
    over PERIODS would cross them."""
    if touched := analyse(templates, market, "mpec", keeps_idle_rows=True).touched:
        raise InputError(
            f"templates: they change the model ({', '.join(touched)}), and the scenario model cannot hold such edits. "
            "`solve`, `clear` and `render --form market` take them."
        )


class Forecast(NamedTuple):
    starts: list[Start]
    store_plan: Plan
    offers: pd.DataFrame | None


def offers_for_the_forecast(scenarios: Scenarios, task: Task, jobs: int, deadline: Deadline) -> Forecast:
    """Return the offers for the mean forecast. Its starts are their planned part alone, which keeps the water, and all
    of them."""
    cases = list(scenarios.cases.values())[: scenarios.fitted]
    market = market_of(mean_forecast(cases, scenarios.objective.probabilities.tolist()), scenarios.scale)
    try:
        values = answer_of(task, market, Horizon(task, market, jobs, None).solve(deadline, with_ranges=False))
    except (InputError, SolveError):  # the mean can force an output, or free a price, in a way that no scenario does
        if len(cases) == len(scenarios.cases) == 1:
            raise
        return Forecast([], {}, None)
    safe = SafeOffers(Settlement(Templates(), Edits(), market, values), scenarios.case.offer_tick)
    starts: list[Start] = []
    for pieces, hair in ((safe.planned, CORNER_MARGIN_MW), (Steps.joined(safe.planned, safe.spare), 0.0)):
        steps: dict[tuple, list[tuple[float, float]]] = {}
        for index, size, price in safe.of_trades(pieces):
            if key := seller_key(market, index[:2]):
                steps.setdefault(key, []).append((price, abs(size)))
        starts.append({key: [(p, mw - hair) for p, mw in points_of(each)] for key, each in steps.items()})
    if task.edits.concern_the_company:
        # A plan that takes any price is the same in every scenario, and keeps the company's limits.
        lowest = min(price for each in scenarios.markets for price in prices_in(each))
        any_price = lowest - abs(lowest) - scenarios.rules.tick
        starts.append({key: [(any_price, points[-1][1] + CORNER_MARGIN_MW)] for key, points in starts[0].items()})
    of_stores = {i[:2]: size for i, size, _ in safe.of_trades(safe.planned) if i[1] in market.own_stores}
    return Forecast(starts, of_stores, safe.table())


def best_store_steps(
    scenarios: Scenarios,
    rules: Rules,
    forecast: Forecast,
    search_with: Callable[[StoreSteps], SubmissionSearch],
    deadline: Deadline,
) -> StoreSteps:
    """Return the stores' best steps. Each plan is judged with the best of the starts. Past the deadline, the first that
    can be kept is taken."""
    values: list[tuple[bool, float, StoreSteps]] = []
    for steps in _store_steps(scenarios, rules, forecast.store_plan, deadline):
        if values and deadline.expired:
            break
        with contextlib.suppress(NoOffers):  # some scenario does not take these steps
            search = search_with(steps)
            search.consider(*forecast.starts)
            values.append((search.is_strict, search.value, steps))
    if not values:
        raise SolveError("No plan was found that every scenario takes and that keeps the stores within their limits.")
    return max(values, key=lambda each: each[:2])[2]


def _store_steps(scenarios: Scenarios, rules: Rules, of_the_forecast: Plan, deadline: Deadline) -> Iterator[StoreSteps]:
    """Yield the stores' steps to try, the likeliest first. The forecast's plan ends at corners, where prices are not
    unique, so it stops short."""
    markets, short = scenarios.markets, rules.quantum or CORNER_MARGIN_MW
    foreseen = {key: math.copysign(max(abs(mw) - short, 0.0), mw) for key, mw in of_the_forecast.items()}
    at_rest, pooled = nearest_allowed(markets[0], {}, rules, Deadline()), None
    if not deadline.expired:
        profits = PooledProfits(markets[: scenarios.fitted], rules)
        pooled = profits.best_plan(scenarios.objective.probabilities, deadline.share(SHARE_FOR_A_POOLED_PLAN))
    wanted = [foreseen, pooled] if len(markets) == 1 else [pooled, foreseen]
    soon = deadline.at_least(SECONDS_TO_ROUND_A_PLAN)
    plans = [*(nearest_allowed(markets[0], plan, rules, soon) if plan else at_rest for plan in wanted), at_rest]
    for at, plan in enumerate(plans):
        if plan is not None and plan not in plans[:at]:
            yield at_any_price(plan, extreme_prices(markets, rules))


def solve_scenarios(case: Case, templates: Templates, request: Request, holdout: float | None) -> Answer:
    scenarios = Scenarios(case, holdout)
    templates, edits = templates_for_the_search(templates, scenarios.markets, request.cores)
    clearings = len(scenarios.markets) * case.periods
    for_a_clearing = _SECONDS_TO_FINISH_A_PERIOD + len(case.lines) * _SECONDS_TO_FINISH_A_LINE
    reserved = scenarios.block_count * _SECONDS_TO_FINISH_A_BLOCK + clearings * for_a_clearing
    form = "bigm" if request.engine == "ampl" and request.form == "tight" else request.form
    deadline = Deadline(request.ends_at - reserved)
    searching = Task(templates, edits, edits.usable_form("tight"), EmbeddedEngine(), request.gap)

    def with_the_model(engine: Engine) -> Answer:
        return _solve(
            scenarios, searching, Task(templates, edits, form, engine, request.gap, request.big_m), request, deadline
        )

    if form == "tight" or not edits.model_is_bundled or not scenarios.fit_the_model:
        return _solve(scenarios, searching, None, request, deadline)
    return with_engine(request.engine, request.solver, form, request.cores, with_the_model)


def _solve(scenarios: Scenarios, task: Task, model_task: Task | None, request: Request, deadline: Deadline) -> Answer:
    """Search for one submission. `task` is that of the search. With a `model_task`, the scenario model is solved as
    well."""
    case, fitted, money = scenarios.case, scenarios.fitted, scenarios.scale.money
    rules = rules_as_seller(scenarios.markets, rules_under_edits(task, scenarios.markets, scenarios.rules))
    share = SHARE_FOR_THE_ONLY_FORECAST if len(scenarios.markets) == 1 else SHARE_FOR_THE_FORECAST
    forecast = offers_for_the_forecast(scenarios, task, request.cores, deadline.share(share))
    with Workers(worth_starting(request.cores, scenarios.block_count)) as workers:
        search_with = partial(SubmissionSearch, task, scenarios.markets[:fitted], rules, scenarios.objective, workers)
        steps: StoreSteps = {}
        if scenarios.markets[0].own_stores:
            soon = deadline.share(SHARE_FOR_THE_STORES_PLAN)
            steps = best_store_steps(scenarios, rules, forecast, partial(search_with, None), soon)
        search = search_with(request.progress, steps)
        until = deadline.share(1 - SHARE_FOR_THE_SCENARIO_MODEL) if model_task else deadline
        search.search(forecast.starts, task.gap, until.share(SHARE_FOR_THE_SUBMISSION))
        foresights = search.foresee(scenarios.markets[fitted:], until)
        notes, figures = _by_the_model(scenarios, search, model_task, deadline) if model_task else ([], {})
        offers = offers_table(scenarios.markets[0], as_submitted(search.submission, steps), case.offer_tick)
        # The search kept the company's limits with ties lost. Won, they could sell water that is not there.
        clear = partial(_clear_one, offers, task.templates, task.edits, EmbeddedEngine(), not search.is_strict)
        result = _cleared(case, scenarios.cases, clear, workers)
        compared = workers.map(partial(_profit_under, forecast.offers, task, market) for market in scenarios.markets)
    table = result.scenario_profits.assign(
        truthful_profit=[each.at_cost * money for each in foresights],
        forecast_profit=compared,
        foresight_profit=np.maximum([each.reached * money for each in foresights], result.scenario_profits["profit"]),
        foresight_bound=[sum(each.bounds.values()) * money for each in foresights],
    ).replace([np.inf, -np.inf], np.nan)
    table = table.round({column: decimals_for(money, 6) for column in table.columns[2:]})
    if fitted < len(table):
        table["held_out"] = 1.0 * (table.index >= fitted)
        figures["holdout"] = _figures(case, table[fitted:], money)
    if 1 < fitted < _ENOUGH_SCENARIOS:
        notes.append(_TOO_FEW.format(fitted))
    if scenarios.block_count > _MOST_BLOCKS_EXPORTED:
        notes.append("The scenario model is too large to be of use, so its files are left out. `render` writes them.")
    if not task.edits.model_is_bundled:
        notes.append(_EDITED.format(", ".join(task.edits.touched)))
    elif not scenarios.fit_the_model:
        notes.append(f"{_NO_STORES_IN_THE_MODEL}, so it is neither solved nor exported.")
    fit = _figures(case, table[:fitted], money)
    summary = _summary(result.summary, fit, search, model_task or task, notes, _tick_cost(result)) | figures
    return Answer(
        replace(result, summary=summary, scenario_profits=table),
        partial(_with_export, scenarios, model_task or task),
        partial(audit_scenarios, edits=task.edits),
    )


def _by_the_model(
    scenarios: Scenarios, search: SubmissionSearch, task: Task, deadline: Deadline
) -> tuple[list[str], dict[str, Any]]:
    """Solve the scenario model. Its offers join the search's, and its bound counts if its ranges are proved and its
    numbers are tame."""
    whole = task.posed(scenarios.whole())
    ranges = None if task.form == "mpec" else scenario_ranges(whole, search.objective, search.value, search.foresights)
    problem = scenario_problem(task.templates, whole, ranges, task.big_m)
    solution = task.engine.solve(problem, task.gap * SHARE_OF_THE_GAP_FOR_A_SOLVER, deadline)
    # An offer that decides nothing may lie at the far end of an assumed range.
    far = _FAR_BEYOND_ALL_PRICES * largest_price(scenarios.markets)
    for start in offers_in(solution.values, scenarios.rules.tick) if solution.values else ():
        search.consider({key: [(min(max(p, -far), far), mw) for p, mw in points] for key, points in start.items()})
    # The model lets ties fall the company's way, so its bound is above what strict offers can earn.
    known = Subproblem(search.markets[0], least_profit=search.surely_reached, ranges=ranges)
    if not certificate.holds(Basis.SCENARIO_MODEL, task, known) or is_doubtful(whole):
        return ["The scenario model rests on assumed ranges or doubtful numbers, so its bound is not used."], {}
    by = task.engine.solver + (" through AMPL" if task.engine.name == "ampl" else "")
    search.by_the_model = certificate.accept(task, known, solution.bound, Basis.SCENARIO_MODEL, by)
    if search.by_the_model.proved is None:
        return [f"The scenario model gave no bound that holds. {solution.message}".strip()], {}
    return [], {"model_bound": round(solution.bound * search.money, decimals_for(search.money, 6))}


def _tick_cost(cleared: Result) -> float:
    """Return one tick on each MWh that the price moves, in the scenario with most of them."""
    periods = cleared.periods
    sold = periods["strategic_mw"] + periods.get("storage_mw", 0.0) - periods.get("own_demand_mw", 0.0)
    exposed = (sold - periods.get("contract_mw", 0.0)).abs()
    most = exposed.groupby(periods["scenario"]).sum().max() if "scenario" in periods else exposed.sum()
    return float(most) * cleared.case.period_hours * cleared.case.offer_tick


def _figures(case: Case, rows: pd.DataFrame, money: float) -> dict[str, Any]:
    columns = ("profit", "truthful_profit", "forecast_profit", "foresight_bound")
    objective = round(objective_of(case, rows)(rows["profit"].to_numpy()), decimals_for(money, 6))
    return {column: mean_of(rows, column, money) for column in columns} | {"objective": objective}


def _summary(
    cleared: dict[str, Any],
    figures: dict[str, Any],
    search: SubmissionSearch,
    task: Task,
    notes: list[str],
    tick_cost: float,
) -> dict[str, Any]:
    whole, objective = search.whole(), figures["objective"]
    bound = max(round(whole.bound * search.money, decimals_for(search.money, 6)), objective)
    is_strict = search.is_strict
    if not is_strict:
        notes.append("A tie could change the profit in some scenario, so offers.csv has no guarantee.")
    # The bound counts ties that are won, and offers that are sure of their profit give up a tick to stay clear of them.
    lenient = replace(task, gap=task.gap + min(tick_cost / max(abs(objective), 1.0), _MOST_FOR_THE_TICK * task.gap))
    status = certificate.status(lenient, [], objective, bound, search.money) if is_strict else "feasible"
    if status == "optimal" and relative_gap(objective, bound) > task.gap:
        task = lenient
    guaranteed = figures["profit"] if is_strict and task.edits.company_limits_only_its_output else None
    searched = search_summary(task, [whole], status=status, objective=objective, bound=bound, guaranteed=guaranteed)
    return cleared | figures | searched | {"notes": cleared["notes"] + notes}


def _with_export(scenarios: Scenarios, task: Task, result: Result) -> Result:
    if scenarios.block_count > _MOST_BLOCKS_EXPORTED or not task.edits.model_is_bundled or not scenarios.fit_the_model:
        return with_files(result, {})
    problem = scenario_problem(task.templates, exported(task.templates, scenarios.whole()), None, None)
    return with_files(result, ampl_files(task.templates, problem, None, task.gap))


def _profit_under(offers: pd.DataFrame | None, task: Task, market: Market) -> float:
    return math.nan if offers is None else profit_of_offers(market, offers, task.templates, task.edits)


def _clear_one(
    offers: pd.DataFrame | None, templates: Templates, edits: Edits, engine: Engine, loses_ties: bool, case: Case
) -> Result:
    market = market_of(case)
    return cleared_result(case, market, offers, templates, edits, engine, with_files=False, loses_ties=loses_ties)


def _cleared(case: Case, cases: dict[str, Case], clear: Callable[[Case], Result], workers: Workers) -> Result:
    done = workers.map(partial(clear, each) for each in cases.values())
    return joined(case, dict(zip(cases, done, strict=True)), case_scale(next(iter(cases.values()))).money)


def scenario_model(case: Case, form: str, templates: Templates, big_m: float | None) -> Problem:
    """Return the scenario model. Its ranges rest on the plainest offers and on LPs alone, so the same case always gives
    the same text."""
    refuse_edits_in_the_scenario_model(templates, market_for(first_scenario(case), templates))
    scenarios = Scenarios(case)
    if not scenarios.fit_the_model:
        raise InputError(f"{_NO_STORES_IN_THE_MODEL}. `solve`, `clear` and `render --form market` take them.")
    whole = exported(templates, scenarios.whole()) if big_m is None else scenarios.whole()
    if form == "mpec":
        return readable(templates, scenario_problem(templates, whole, None, None))
    with Workers(worth_starting(1, scenarios.block_count)) as workers:
        task = Task(Templates(), Edits(), "tight", EmbeddedEngine(), 1.0)
        search = SubmissionSearch(task, scenarios.markets, scenarios.rules, scenarios.objective, workers, None)
        search.consider({})
        search.foresee([], Deadline(0.0))
    ranges = scenario_ranges(whole, search.objective, search.value, search.foresights)
    if ranges.assumed:
        log.warning("No bound could be proved for %s, so the model assumes one.", ", ".join(sorted(ranges.assumed)))
    return readable(templates, scenario_problem(templates, whole, ranges, big_m, for_export=True))


def all_scenarios(case: Case, templates: Templates, _: bool) -> Clearer:
    """Return how a case with scenarios is cleared."""
    check_parameters(templates, market_of(first_scenario(case)))
    edits = edits_in(case, templates)

    def clear(offers: pd.DataFrame | None, engine: Engine) -> Result:
        with Workers(worth_starting(job_count(None), len(case.supply) + len(case.demand))) as workers:
            return _cleared(
                case, each_scenario(case), partial(_clear_one, offers, templates, edits, engine, False), workers
            )

    return Clearer(edits, clear, audit_scenarios)
