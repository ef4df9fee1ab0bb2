"""The library's `equilibrium`, from its arguments to a result with each company's figures."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from ..ampl.rendering.forms import DATA_FILE
from ..ampl.rendering.library import Templates
from ..case import views
from ..case.case import Case, acting_as_one
from ..case.companies import Names, strategic_owners
from ..defaults import CONDUCTS, TIME_LIMIT
from ..edits.analysis import analyse, strictest
from ..edits.changes import reaches_trades
from ..engines.choice import EmbeddedEngine
from ..errors import InputError, NoLimit, check_choice, check_progress, keeps_warnings, quoted
from ..market.from_case import label_of
from ..market.model import Market
from ..market.records import Values
from ..market.scale import Scale, decimals_for
from ..pipeline.run import (
    SECONDS_TO_FINISH_A_BLOCK,
    Answer,
    CaseSource,
    PathLike,
    audited_edits,
    case_and_templates,
    check_run_options,
    finish_solve,
    job_count,
    keeping,
    market_for,
    seconds_for_a_report,
    store_page,
)
from ..results.export import Export, export_of, files_of_each
from ..results.from_clearing import beside_cost, clear_offers, result_of
from ..results.market_power import blocks_in, withheld
from ..results.offers import steps_table
from ..results.result import AMPL_FILES, APPROXIMATE, EQUILIBRIUM, RESULT_FILES, Result, claim_for_a_case, fingerprint
from ..results.summary import periods_text
from ..runtime.deadline import Deadline, stopping_on_signals
from ..runtime.workers import Background, kept_between_pools
from ..solving.case_market import is_paid_beyond_energy, operators_market
from ..solving.horizon import ranged
from ..solving.subproblem import Task, plain_task, task_under
from .audit import audit_equilibrium, problem_folders
from .conduct import Companies, Conduct, Pieces
from .search import Ending, Game, Round, Search, can_deliver, search_all, tested_against, tolerance

_CONDUCTS = {
    "prices": "offers what it does not sell just above the price, or at its cost if that is higher",
    "quantities": "leaves out what it does not sell, or offers it at the cap if there is one",
}
_ENDINGS = {
    Ending.CYCLE: "the best answers go round in a cycle, from every start tried. There may be no equilibrium",
    Ending.UNSETTLED: "the best answers kept moving, from every start tried. There may be no equilibrium",
    Ending.UNPROVED: "no company found a better answer, but that could not be proved",
    Ending.TIME: "the search was stopped before it ended",
}
_ABOUT_THE_DATA = """\
# The problem of one company in an equilibrium. The other companies' blocks are their final offers: "planned" and
# "last" for what they sell, and "next", "spare" and "capped" for the rest. Their bids are among the demand.
"""


def companies_of(joint: Case, names: list[str]) -> Companies:
    """Return the companies of a case in which they act as one."""
    traders = views.traders(joint)
    traders = traders[traders["owner"].isin(names)]
    contracts = views.contracts(joint)
    numbers = (contracts.groupby("period").cumcount() + 1).astype(str)
    bidders = zip(traders["name"], traders["kind"], strict=True)
    return Companies(
        tuple(names),
        dict(zip(map(label_of, traders["name"]), traders["owner"], strict=True)),
        dict(zip(zip(contracts["period"].tolist(), numbers, strict=True), contracts["owner"], strict=True)),
        {
            label_of(name): label_of(name + (" charging" if kind == "store" else ""))
            for name, kind in bidders
            if kind != "unit"
        },
    )


def whole_game(joint: Case, market: Market, names: list[str], conduct: str) -> Game:
    rules = Conduct(sets_quantities=conduct == "quantities", tick=joint.offer_tick / market.scale.price)
    return Game(market, companies_of(joint, names), rules)


def final_steps(searches: list[Search]) -> Pieces:
    steps = Pieces({}, {})
    for pieces, asked in (search.game.steps(search.best.plan) for search in searches):
        steps.pieces.update(pieces)
        steps.asked.update(asked)
    return steps


def equilibrium_result(case: Case, whole: Game, searches: list[Search], steps: Pieces, conduct: str) -> Result:
    market, names = whole.joint, whole.companies.names
    joint, rules = acting_as_one(case, names), (whole.task.templates, whole.task.edits, EmbeddedEngine())
    offers = steps_table(
        market, ((i, piece.size, steps.asked[i]) for i, piece in steps.pieces.items()), case.offer_tick
    )
    cleared, at_cost = clear_offers(market, offers, *rules, "best for the company"), clear_offers(market, None, *rules)
    result = result_of(joint, market, cleared, *rules, with_files=True)
    truthful = result_of(joint, market, at_cost, *rules, with_files=False)
    companies = pd.DataFrame([_company(whole, searches, name, cleared.values, at_cost.values) for name in names])
    companies = companies.join(_use_of_power(result, market.scale), on="owner").fillna({"withheld_mwh": 0.0})
    is_proved = companies["deviation_bound"] <= companies["tolerance"]
    lost = float(truthful.surplus["surplus"].sum() - result.surplus["surplus"].sum())
    unsettled = {
        ending: [t for s in searches if s.ending is ending and not s.is_settled for t in s.game.joint.periods]
        for ending in Ending
    }
    summary = result.summary | {
        "command": "equilibrium",
        "status": EQUILIBRIUM if is_proved.all() else APPROXIMATE,
        "conduct": conduct,
        "strategic": list(names),
        "truthful_profit": truthful.profit,
        **_for_consumers(result, market.scale),
        **_for_consumers(truthful, market.scale, "truthful_"),
        "welfare_lost": round(lost, decimals_for(market.scale.money, 2)) + 0.0,
        "rounds": max(search.rounds for search in searches),
        "unsettled": {ending.value: periods for ending, periods in unsettled.items() if periods},
        "notes": _notes(case, conduct, companies[~is_proved], unsettled) + result.summary["notes"],
    }
    return replace(beside_cost(result, truthful), case=case, summary=summary, companies=companies)


def _company(whole: Game, searches: list[Search], name: str, values: Values, at_cost: Values) -> dict[str, Any]:
    alone, scale = whole.companies.owned_by(whole.joint, [name]), whole.joint.scale
    answers = [search.best.answers[name] for search in searches]
    profit, capacity = alone.profit(values), sum(answer.capacity for answer in answers)
    bound = tested_against(profit, sum(answer.bound for answer in answers))
    sure = min(profit, sum(a.sure for a in answers)) if can_deliver(alone, alone.totals_traded(values)) else -math.inf
    money = {
        "profit": profit,
        "truthful_profit": alone.profit(at_cost),
        "deviation_bound": bound - sure,
        "tolerance": tolerance(profit, whole.conduct.tick, capacity),
        "guaranteed_profit": sure,
        "best_profit": sum(answer.best for answer in answers),
        "bound": bound,
    }
    energy = {
        "capacity_mwh": capacity,
        "output_mwh": sum(values["output"][index] for index in alone.own_blocks),
        "truthful_output_mwh": sum(at_cost["output"][index] for index in alone.own_blocks),
    }
    return {"owner": name} | _stated(money, scale.money) | _stated(energy, scale.power * scale.hours)


def _use_of_power(result: Result, scale: Scale) -> pd.DataFrame:
    """Return the measures of market power by owner."""
    blocks = blocks_in(result)
    mwh = withheld(result.case, blocks, result.offers, scale).groupby(blocks["owner"]).sum() * scale.hours
    zones = result.market_power
    return pd.DataFrame(
        {
            "withheld_mwh": mwh.round(decimals_for(scale.power, 6)),
            "residual_supply_index": zones.groupby("owner")["residual_supply_index"].min(),
            "pivotal_periods": zones.groupby(["owner", "period"])["pivotal"].max().groupby("owner").sum(),
        }
    )


def _stated(figures: dict[str, float], unit: float) -> dict[str, float]:
    """Return figures in the user's units. One that has no limit is left empty."""
    return {
        key: round(figure * unit, decimals_for(unit, 6)) + 0.0 if math.isfinite(figure) else math.nan
        for key, figure in figures.items()
    }


def _for_consumers(result: Result, scale: Scale, prefix: str = "") -> dict[str, float | None]:
    periods = result.periods
    paid, consumed = float((periods["price"] * periods["consumed_mw"]).sum()), float(periods["consumed_mw"].sum())
    return {
        f"{prefix}price": round(paid / consumed, decimals_for(scale.price, 6)) if consumed else None,
        f"{prefix}consumers_pay": round(paid * scale.hours, decimals_for(scale.money, 2)),
    }


def _notes(case: Case, conduct: str, unproved: pd.DataFrame, unsettled: dict[Ending, list[int]]) -> list[str]:
    notes = [f'The conduct assumed is "{conduct}": each company {_CONDUCTS[conduct]}. Other equilibria may exist.']
    if len(unproved):
        gains = zip(unproved["owner"], unproved["deviation_bound"], strict=True)
        said = (f"{quoted(name)} {'any amount' if math.isnan(gain) else f'up to {gain:,.2f}'}" for name, gain in gains)
        notes.append(f"This is not proved an equilibrium. By other offers, these might gain: {', '.join(said)}.")
    is_by_ties = unproved["bound"] - unproved["profit"] <= unproved["tolerance"]
    if by_ties := unproved.loc[is_by_ties & unproved["guaranteed_profit"].notna(), "owner"].tolist():
        notes.append(f"For {', '.join(map(quoted, by_ties))} that is so only if a tie falls otherwise than is shown.")
    notes += [f"In {periods_text(periods)}, {_ENDINGS[ending]}." for ending, periods in unsettled.items() if periods]
    if case.max_steps or case.quantity_tick:
        notes.append("The companies' offers are not held to the case's max_steps or quantity_tick.")
    return notes


def exports_of(whole: Game, searches: list[Search], steps: Pieces) -> dict[str, Export]:
    """Return, by folder, each company's problem against the others' final offers, as `solve` would export it. One that
    time left unanswered has no ranges to write."""
    task, exports = whole.task, {}
    for name, folder in problem_folders(whole.companies.names).items():
        if all(search.best.answers[name].subproblems for search in searches):
            solved = [ranged(task, each, Deadline()) for s in searches for each in s.best.answers[name].subproblems]
            exports[folder] = export_of(task, whole.companies.faced_by(name, whole.joint, steps), solved)
    return exports


def with_problems(files_by_folder: Callable[[], dict[str, dict[str, str]]], result: Result) -> Result:
    files, problems = dict(result.files), {}
    for folder, its_files in files_by_folder().items():
        its_files[DATA_FILE] = _ABOUT_THE_DATA + its_files[DATA_FILE]
        files |= {f"{folder}/{file}": text for file, text in its_files.items()}
        problems[folder] = fingerprint(its_files)
    summary = result.summary | {"fingerprint": fingerprint(result.files), "problems": problems}
    return replace(result, files=files, summary=summary)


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
        answer = Answer(found, partial(with_problems, written), audit_equilibrium)
        result, checked = finish_solve(answer, started, path)
        if report and path is not None:
            with keeping(result, path, "The report could not be made"):
                from .page import equilibrium_page  # matplotlib is slow to import

                store_page(equilibrium_page(result, checked), path)
    return result


def _task_for(whole: Game, templates: Templates) -> Task:
    """Return the task of each best response, or refuse the templates. The market must be the same whichever company
    answers, since OWN_UNITS is each of them in turn."""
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
    is_paid = any(is_paid_beyond_energy(view, operators_market(templates, view)) for view in views)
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
