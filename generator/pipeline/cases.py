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
from ..edits.analysis import Edits, added_at_cost, analyse, reduced
from ..edits.changes import AddedProfit
from ..engines.choice import EmbeddedEngine, with_engine
from ..engines.interface import Engine
from ..engines.translator import translate
from ..errors import InputError, NoDispatch, SolveError, quoted, warn
from ..market.components.stores import least_held
from ..market.linear_market import link_values, with_block_duals, without_own_ramp_duals
from ..market.model import Market, describe, runs_of
from ..market.records import Index, Values, merge_values
from ..market.scale import decimals_for
from ..results.export import Written, export_of, exported
from ..results.from_clearing import beside_cost, cleared_result
from ..results.offers import SafeOffers
from ..results.result import Result, with_files
from ..results.settlement import Settlement
from ..results.summary import plants_run, search_summary, tied_prices
from ..results.tables import Tables, added_variables, big_m_table, result_of_a_case
from ..runtime.deadline import Deadline
from ..runtime.workers import Background
from ..solving import certificate
from ..solving.case_clearing import with_least_spill
from ..solving.case_market import all_values, operators_market, row_duals_in
from ..solving.driver import NODES_IN_A_RENDER
from ..solving.horizon import Horizon
from ..solving.subproblem import Subproblem, Task
from .run import SECONDS_TO_FINISH_A_BLOCK, Answer, Request, audited_edits, check_slips, market_for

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
    """A `Clearer` holds a case's edits, its clearing under some offers or none, and the audit of that."""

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


def answer_of(task: Task, market: Market, subproblems: list[Subproblem]) -> Values:
    if missing := [subproblem for subproblem in subproblems if subproblem.best is None]:
        subproblem = missing[0]
        cause = (
            "No offers meet all of the company's limits"
            if subproblem.finished and not subproblem.notes
            else "No answer was found"
        )
        raise SolveError(" ".join([f"{cause} in {describe(subproblem.market)}.", *subproblem.notes]))
    values = merge_values(subproblem.best.values for subproblem in subproblems if subproblem.best)
    # A bus at which nothing can be traded is in no row, so a solver gives it no price.
    values["price"] = {(t, bus): 0.0 for t in market.periods for bus in market.buses} | values.get("price", {})
    if market.own_stores:  # nor is the level of a cyclic store that has one period and no loss
        least = {index: least_held(market, *index) for index in market.in_every_period(market.own_stores)}
        values["energy_held"] = least | values.get("energy_held", {})
    values = with_least_spill(market, values) if task.edits.model_is_bundled else values
    if not task.edits.may_use_staircases:
        is_free = market.free_offers and task.edits.is_a_linear_market and not task.edits.market_is_bundled
        return merge_values([values, _asking_what_is_paid(task.templates, market, values)]) if is_free else values
    values = without_own_ramp_duals(market, values)
    return with_block_duals(market, values | {"link_value": link_values(market, values)})


def _asking_what_is_paid(templates: Templates, market: Market, values: Values) -> Values:
    """Return the values with the company asking what it is paid. A solver may leave prices on the company's own limits.
    Offers below what it is paid would guarantee less."""
    linear = operators_market(templates, market)
    y = row_duals_in(linear.matrix, values) * linear.is_shared
    return all_values(market, linear, linear.matrix.vector(values), y)


def _at_cost(case: Case, task: Task, market: Market, subproblems: list[Subproblem]) -> Tables | None:
    """Return the tables at cost, or None if that dispatch breaks a limit of the company's."""
    if not all(subproblem.truthful for subproblem in subproblems):
        return None
    values = merge_values(subproblem.truthful.values for subproblem in subproblems if subproblem.truthful)
    if (added := added_at_cost(task.templates, task.edits, market, values)) is None:
        return None
    return Tables(
        case, Settlement(task.templates, task.edits, market, values), added if task.edits.adds_to_the_profit else None
    )


def solved_result(
    case: Case,
    task: Task,
    market: Market,
    subproblems: list[Subproblem],
    values: Values,
    notes: list[str],
    in_haste: bool = False,
) -> Result:
    edits, money = task.edits, market.scale.money
    extra = AddedProfit(task.templates, market) if edits.adds_to_the_profit else None
    values = {name: dict[Index, float]() for name in added_variables(task.templates, market.features)} | values
    tables = Tables(case, Settlement(task.templates, edits, market, values), extra.at(values) if extra else None)
    offers, at_cost, guaranteed = (
        SafeOffers(tables.settlement, case.offer_tick),
        _at_cost(case, task, market, subproblems),
        None,
    )
    if edits.company_limits_only_its_output and not in_haste:
        own_limits = edits.concern_the_company or bool(reduced(market, edits).own_hydro or market.own_stores)
        guaranteed = offers.guaranteed_profit(own_limits, extra)
    profit = round(tables.profit, decimals_for(money, 6))
    bound = round(profit + money * certificate.unexplained(subproblems), decimals_for(money, 6))
    searched = search_summary(
        task,
        subproblems,
        status=certificate.status(task, subproblems, profit, bound, money),
        objective=profit,
        bound=bound,
        guaranteed=guaranteed,
    )
    notes = _with_notes_on_the_bound(notes, task, subproblems, searched["status"])
    if at_cost is None:
        notes.append("There is no profit at cost, since that dispatch would break a limit of the company's.")
    if in_haste:
        notes.append("offers.csv has no guarantee, since the time limit left no room to prove one. Give a longer one.")
    elif guaranteed is None:
        notes.append(
            "offers.csv has no guarantee: a tie could break a limit of the company's or leave a price open, or the "
            "market treats the company's blocks differently."
        )
    result = result_of_a_case(tables, task.templates, task.engine, offers.table(), at_cost, notes)
    ties = [subproblem.truthful_tie for subproblem in subproblems if at_cost]
    tied, profit_range = tied_prices(
        ties, result.truthful_profit or 0.0, money, "truthful_profit_range", "At cost, prices are"
    )
    return result.with_summary(
        *tied, **searched | profit_range | (plants_run(market, values).figures if market.plants else {})
    )


def with_export(task: Task, market: Market, values: Values, written: Callable[[], Written], result: Result) -> Result:
    files, pairs, proved = written()
    return replace(with_files(result, files), big_m=big_m_table(market, proved, pairs, values, task.form, task.big_m))


def _with_notes_on_the_bound(notes: list[str], task: Task, subproblems: list[Subproblem], status: str) -> list[str]:
    notes = [*notes, *dict.fromkeys(note for subproblem in subproblems for note in subproblem.notes)]
    assumed = {name for each in subproblems if each.ranges and task.form != "mpec" for name in each.ranges.assumed}
    stuck = [each for each in subproblems if each.finished and not each.closed(task.gap)]
    if any(certificate.cuts_off(task, subproblem) for subproblem in subproblems):
        notes.append(f"A big-M of {task.big_m:g} is below the proved value, so optimality is not proved.")
    elif assumed:
        notes.append(
            f"No bound could be proved for {', '.join(sorted(assumed))}, so the {task.form} form assumes one. "
            "The bound reported does not: it comes from the mpec form or from the welfare."
        )
    elif status != "optimal" and stuck and not notes:
        notes.append(
            f"The solver ended in {stuck[0].where} with a bound that no exact answer reaches. That happens "
            "when prices lie orders of magnitude apart. The bound holds, and more time would not lower it."
        )
    return notes
