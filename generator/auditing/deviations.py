"""Each company's problem, made again from the case and offers.csv alone, and solved again."""

from dataclasses import replace

import pandas as pd

from ..ampl.edits.analysis import analyse
from ..ampl.rendering.library import Templates
from ..case import views
from ..case.case import Case, acting_as_one, with_tables
from ..errors import quoted
from ..market.from_case import market_of
from ..results.result import Result
from ..runtime.deadline import Deadline
from ..runtime.workers import kept_between_pools
from ..solving.horizon import Horizon
from ..solving.task import task_under
from .equilibrium import RESTS_ON_THE_SOLVES
from .findings import Audit, Residual, judge

SECONDS = 60.0  # for all companies together


def case_faced_by(name: str, result: Result) -> Case:
    """The other companies' steps stand in for all that they have."""
    case, others = result.case, [owner for owner in result.summary["strategic"] if owner != name]
    theirs = acting_as_one(case, others or [""])
    units, stores, demand = (views.is_the_companys(theirs, table) for table in (case.units, case.storage, case.demand))
    homes = ((case.units[units], "unit"), (case.storage[stores], "storage"), (case.demand[demand], "consumer"))
    bus = {trader: at for table, column in homes for trader, at in zip(table[column], table["bus"], strict=True)}
    steps = result.offers[result.offers["unit"].isin(bus)]
    steps = steps[["period", "unit", "quantity", "price"]].assign(block="step " + steps["step"].astype(str))
    bids = steps[steps["quantity"] < 0]
    bids = bids.assign(consumer=bids["unit"] + " bids", bus=bids["unit"].map(bus), quantity=-bids["quantity"])
    as_units = case.storage.loc[stores, ["storage", "bus", "owner"]].rename(columns={"storage": "unit"})
    tables = {
        "units": _stacked(case.units.assign(energy_limit=case.units["energy_limit"].mask(units)), as_units),
        "supply": _stacked(
            case.supply[~case.supply["unit"].isin(case.units["unit"][units])], steps[steps["quantity"] > 0]
        ),
        "availability": case.availability[~case.availability["unit"].isin(case.units["unit"][units])],
        "demand": _stacked(case.demand[~demand], bids.drop(columns="unit")),
        "storage": case.storage[~stores],
        "inflows": case.inflows[~case.inflows["storage"].isin(case.storage["storage"][stores])],
    }
    return acting_as_one(with_tables(case, tables, case.times), [name])


def _stacked(table: pd.DataFrame, rows: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([table, rows] if len(rows) else [table], ignore_index=True)


def with_answers_solved_again(checked: Audit, result: Result, cores: int) -> Audit:
    """A better answer refutes a company's bound. A new bound that is as low confirms it."""
    if not checked.passed:
        return checked
    claimed, residuals, unconfirmed = result.companies.dropna(subset="bound"), [], []
    templates, deadline = Templates(tuple(result.templates.items())), Deadline.after(SECONDS)
    with kept_between_pools():
        for at, (name, stated) in enumerate(zip(claimed["owner"], claimed["bound"], strict=True)):
            market = market_of(case_faced_by(name, result))
            edits = analyse(templates, market, "bigm")
            task = task_under(templates, edits)
            solved = Horizon(task, market, cores, None).solve(
                deadline.share(1 / (len(claimed) - at)), with_ranges=False
            )
            best, bound = (market.scale.money * sum(getattr(s, key) for s in solved) for key in ("profit", "bound"))
            rounding = 2e-3 * market.scale.money + 1e-6 * abs(stated)
            where, fault = f"companies.csv, bound of {quoted(name)}", f": other offers earn {best:.2f}"
            residuals.append(Residual(max(0.0, best - stated), rounding, where, fault))
            if bound > stated + rounding + task.gap * abs(stated):
                unconfirmed.append(quoted(name))
    checks = [*checked.checks, judge("best answers solved again", residuals)]
    if checks[-1].status == "fail":
        return Audit(checks)
    rests_on = [text for text in checked.rests_on if text != RESTS_ON_THE_SOLVES]
    if unconfirmed:
        doubt = f"the bound of {', '.join(unconfirmed)}. In {SECONDS:g} s, a second solve neither beat nor proved it."
        return replace(checked, checks=checks, rests_on=[doubt, *rests_on])
    proved = "no company can gain more than its deviation_bound, by the solver's bounds in a second solve."
    return replace(checked, checks=checks, proves=[*checked.proves, proved], rests_on=rests_on)
