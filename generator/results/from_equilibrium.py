"""From the searches for an equilibrium to a `Result`: the clearing of their offers, and each company's proof."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from ..ampl.engines.embedded import EmbeddedEngine
from ..ampl.rendering.forms import DATA_FILE
from ..case.case import Case, acting_as_one
from ..errors import quoted
from ..market.records import Values
from ..market.scale import Scale, decimals_for
from ..runtime.deadline import Deadline
from ..runtime.folders import safe_name
from ..solving.equilibrium.answers import Game, tested_against, tolerance
from ..solving.equilibrium.companies import Steps
from ..solving.equilibrium.payoffs import can_deliver
from ..solving.equilibrium.rounds import Ending, Search
from ..solving.horizon import ranged
from .export import Export, export_of
from .from_clearing import beside_cost, clear_offers, result_of
from .from_search import fingerprint
from .remarks import periods_text
from .result import APPROXIMATE, EQUILIBRIUM, PROBLEMS_FOLDER, Result
from .safe_offers import steps_table
from .withheld import blocks_of, withheld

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


def final_steps(searches: list[Search]) -> Steps:
    steps = Steps({}, {})
    for pieces, asked in (search.game.steps(search.best.plan) for search in searches):
        steps.pieces.update(pieces)
        steps.asked.update(asked)
    return steps


def equilibrium_result(case: Case, whole: Game, searches: list[Search], steps: Steps, conduct: str) -> Result:
    market, names = whole.joint, whole.companies.names
    joint, rules = acting_as_one(case, names), (whole.task.templates, whole.task.edits, EmbeddedEngine())
    offers = steps_table(market, *steps, case.offer_tick)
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
    """By owner."""
    blocks = blocks_of(result)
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
    """One that has no limit is left empty."""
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


def problem_folders(names: Sequence[str]) -> dict[str, str]:
    """Numbered, if two names would share a folder."""
    safe = [safe_name(name) for name in names]
    are_distinct = len({name.casefold() for name in safe}) == len(safe)
    return {
        name: f"{PROBLEMS_FOLDER}/{folder if are_distinct else f'{number} {folder}'}"
        for number, (name, folder) in enumerate(zip(names, safe, strict=True), start=1)
    }


def exports_of(whole: Game, searches: list[Search], steps: Steps) -> dict[str, Export]:
    """By folder: each company's problem against the others' final offers, as `solve` would export it. One that time
    left unanswered has no ranges to write."""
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
