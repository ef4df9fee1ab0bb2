"""From solved subproblems to a `Result`."""

import hashlib
from collections.abc import Callable
from dataclasses import replace

import pandas as pd

from ..ampl.language.domains import subscript_names
from ..ampl.language.parser import declarations
from ..ampl.rendering.forms import DATA_FILE, MODEL_FILE, model_text
from ..ampl.rendering.library import Templates
from ..case.case import Case
from ..edits.analysis import reduced
from ..edits.changes import AddedProfit, added_at_cost
from ..errors import SolveError
from ..market.components.stores import least_held
from ..market.model import Features, Market
from ..market.outcomes import link_values, with_block_duals, without_own_ramp_duals
from ..market.records import Values, merge_values
from ..market.scale import decimals_for
from ..solving import certificate
from ..solving.case_market import all_values, operators_market, row_duals_in
from ..solving.infeasibility import describe
from ..solving.levels import with_least_spill
from ..solving.subproblem import Subproblem
from ..solving.task import Task
from .big_m_table import big_m_table
from .export import Written
from .plants import plants_run
from .remarks import priced_angle_limits, tied_prices
from .result import Result
from .safe_offers import SafeOffers
from .settlement import Settlement
from .summary import outcome_summary, search_summary
from .tables import Tables, variable_table, with_times, without_idle_additions


def fingerprint(files: dict[str, str]) -> str:
    """Of the model and its data, whatever their line ends."""
    text = "\0".join(files.get(name, "").replace("\r", "") for name in (MODEL_FILE, DATA_FILE))
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def added_variables(templates: Templates, features: Features) -> dict[str, list[str]]:
    """Each with the names of its subscripts."""
    if not templates.own:
        return {}
    own, bundled = (
        declarations(model_text(source, "mpec", "open", features).text) for source in (templates, Templates())
    )
    known, declared = {item.name for item in bundled}, {item.name: item.statement for item in own}
    added = (item for item in own if item.kind == "variable" and item.name not in known)
    return {item.name: subscript_names(item.statement, declared) for item in added}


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


def _at_cost(
    case: Case, task: Task, market: Market, subproblems: list[Subproblem]
) -> tuple[Tables, pd.DataFrame] | None:
    """Its tables and its surplus. None if the dispatch at cost breaks a limit of the company's."""
    if not all(subproblem.truthful for subproblem in subproblems):
        return None
    values = merge_values(subproblem.truthful.values for subproblem in subproblems if subproblem.truthful)
    edits, added = task.edits, added_at_cost(task.templates, task.edits, market, values)
    if added is None:
        return None
    tables = Tables(
        case, Settlement(task.templates, edits, market, values), added if edits.adds_to_the_profit else None
    )
    return tables, tables.surplus()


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
    decimals = decimals_for(money, 6)
    extra = AddedProfit(task.templates, market) if edits.adds_to_the_profit else None
    tables = Tables(case, Settlement(task.templates, edits, market, values), extra.at(values) if extra else None)
    surplus, offers = tables.surplus(), SafeOffers(tables.settlement, case.offer_tick)
    steps = offers.table()
    periods, truthful_profit = tables.periods(steps), None
    if compared := _at_cost(case, task, market, subproblems):
        at_cost, surplus_at_cost = compared
        columns = (
            at_cost.totals()
            .filter(["strategic_mw", "price", "profit", "added_profit", "profit_beyond_energy"])
            .add_prefix("truthful_")
        )
        periods, truthful_profit = pd.concat([periods, columns], axis=1), round(at_cost.profit, decimals)
        surplus["truthful_surplus"] = surplus_at_cost["surplus"]

    has_own_water = bool(reduced(market, edits).own_hydro)
    own_limits = edits.concern_the_company or has_own_water or bool(market.own_stores)
    guaranteed = None
    if edits.company_limits_only_its_output and not in_haste:
        guaranteed = offers.guaranteed_profit(own_limits, extra)
    assumed = {
        name
        for subproblem in subproblems
        if subproblem.ranges and task.form != "mpec"
        for name in subproblem.ranges.assumed
    }

    profit = round(tables.profit, decimals)
    bound = round(profit + money * certificate.unexplained(subproblems), decimals)
    notes = [*notes, *dict.fromkeys(note for subproblem in subproblems for note in subproblem.notes)]
    if any(certificate.cuts_off(task, subproblem) for subproblem in subproblems):
        notes.append(f"A big-M of {task.big_m:g} is below the proved value, so optimality is not proved.")
    elif assumed:
        notes.append(
            f"No bound could be proved for {', '.join(sorted(assumed))}, so the {task.form} form assumes one. "
            "The bound reported does not: it comes from the mpec form or from the welfare."
        )
    status = certificate.status(task, subproblems, profit, bound, money)
    if (
        status != "optimal"
        and not notes
        and (stuck := [s for s in subproblems if s.finished and not s.closed(task.gap)])
    ):
        notes.append(
            f"The solver ended in {describe(stuck[0].market)} with a bound that no exact answer reaches. That happens "
            "when prices lie orders of magnitude apart. The bound holds, and more time would not lower it."
        )
    if truthful_profit is None:
        notes.append("There is no profit at cost, since that dispatch would break a limit of the company's.")
    if in_haste:
        notes.append("offers.csv has no guarantee, since the time limit left no room to prove one. Give a longer one.")
    elif guaranteed is None:
        notes.append(
            "offers.csv has no guarantee: a tie could break a limit of the company's or leave a price open, or the "
            "market treats the company's blocks differently."
        )
    ties = [subproblem.truthful_tie for subproblem in subproblems if truthful_profit is not None]
    tied, profit_range = tied_prices(
        ties, truthful_profit or 0.0, money, "truthful_profit_range", "At cost, prices are"
    )
    notes += priced_angle_limits(market, values) + tied
    extras = added_variables(task.templates, market.features)
    summary = outcome_summary(
        case,
        task.templates,
        task.engine,
        profit=profit,
        truthful_profit=truthful_profit,
        notes=notes,
        variables=list(extras),
    )
    summary |= search_summary(task, subproblems, status=status, objective=profit, bound=bound, guaranteed=guaranteed)
    return Result(
        case,
        summary | profit_range | (plants_run(market, values).figures if market.plants else {}),
        periods=periods,
        offers=with_times(case, steps),
        surplus=without_idle_additions(surplus),
        big_m=big_m_table(market, None, (), values, task.form, None),
        variables={name: variable_table(columns, tables.values.get(name, {})) for name, columns in extras.items()},
        templates=dict(task.templates.own),
        **tables.core(),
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
