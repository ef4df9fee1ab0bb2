"""From solved subproblems to a `Result`."""

import hashlib
from collections.abc import Callable
from dataclasses import replace

from ..ampl.rendering.forms import DATA_FILE, MODEL_FILE
from ..ampl.rendering.library import Templates
from ..case.case import Case
from ..edits.analysis import added_at_cost, reduced
from ..edits.changes import AddedProfit
from ..errors import SolveError
from ..market.components.stores import least_held
from ..market.model import Market, describe
from ..market.outcomes import link_values, with_block_duals, without_own_ramp_duals
from ..market.records import Index, Values, merge_values
from ..market.scale import decimals_for
from ..solving import certificate
from ..solving.case_market import all_values, operators_market, row_duals_in
from ..solving.levels import with_least_spill
from ..solving.subproblem import Subproblem, Task
from .export import Written, big_m_table
from .offers import SafeOffers
from .result import Result
from .settlement import Settlement
from .summary import plants_run, search_summary, tied_prices
from .tables import Tables, added_variables, result_of_a_case


def fingerprint(files: dict[str, str]) -> str:
    """Of the model and its data, whatever their line ends."""
    text = "\0".join(files.get(name, "").replace("\r", "") for name in (MODEL_FILE, DATA_FILE))
    return hashlib.sha256(text.encode()).hexdigest()[:16]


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
    """A solver may leave prices on the company's own limits. Offers below what it is paid would guarantee less."""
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


def with_files(result: Result, files: dict[str, str]) -> Result:
    return replace(result, files=files, summary=result.summary | {"fingerprint": fingerprint(files)})


def has_edited_files(result: Result) -> bool:
    return bool(result.files) and fingerprint(result.files) != result.summary.get(
        "fingerprint", fingerprint(result.files)
    )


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
