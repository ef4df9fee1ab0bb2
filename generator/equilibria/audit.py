"""The audit of an equilibrium: its clearing, each company's figures, and its best response solved again."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
import pandas as pd

from ..ampl.rendering.library import Templates
from ..auditing.agreement import claim, same_sum, withheld_range
from ..auditing.arrays import ResultArrays
from ..auditing.at_cost import AtCost, at_cost_agrees
from ..auditing.findings import Audit, Check, Residual, judge
from ..auditing.independent_market import Reclearing, submitted_steps
from ..auditing.keys import Incomplete
from ..auditing.outcome import EDITED, clearing_checks
from ..case import views
from ..case.case import Case, acting_as_one, with_tables
from ..edits.analysis import analyse
from ..errors import quoted
from ..market.from_case import market_of
from ..results.from_search import fingerprint
from ..results.result import AMPL_FILES, APPROXIMATE, EQUILIBRIUM, PROBLEMS_FOLDER, UNAUDITED, Result
from ..runtime.deadline import Deadline
from ..runtime.folders import safe_name
from ..runtime.workers import kept_between_pools
from ..solving.horizon import Horizon
from ..solving.task import task_under

_COLUMNS = "profit truthful_profit deviation_bound tolerance guaranteed_profit best_profit bound"
_COLUMNS += " capacity_mwh output_mwh withheld_mwh"
_SHARE_OF_THE_PROFIT, _TICKS = 1e-3, 3
_CLEARED_AGAIN, _AT_COST = "offers.csv cleared again", "profits at cost"
RESTS_ON_THE_SOLVES = "that each company's bound holds. `pricemaker audit` solves their problems again."
SECONDS = 60.0  # for all companies together


def audit_equilibrium(result: Result) -> Audit:
    try:
        checks = [Check("tables cover the case", "pass", 0.0), *_checks(result, _owners(result))]
    except Incomplete as gap:
        checks = [Check("tables cover the case", "fail", None, str(gap))]
    if not Audit(checks).passed:
        return Audit(checks)
    proves = ["this dispatch and these prices clear the market under these offers."]
    proves += ["each company earns at least its guaranteed_profit from offers.csv, however ties fall."]
    rests_on = [RESTS_ON_THE_SOLVES, "that this is the only equilibrium, or the one that the companies would reach."]
    if any(check.name == _CLEARED_AGAIN and check.status == "skipped" for check in checks):
        proves = ["the tables agree with each other."]
        rests_on.append("the clearing of the edited market, and the guaranteed profits in it.")
    if result.status == APPROXIMATE:
        rests_on[1] = "that this is an equilibrium, which is not claimed."
    return Audit(checks, proves, rests_on)


def _owners(result: Result) -> list[str]:
    names = result.companies["owner"].tolist()
    if not names or names != result.summary.get("strategic"):
        raise Incomplete("companies.csv does not list the strategic owners of summary.json")
    if unknown := set(names) - views.owners(result.case):
        raise Incomplete(f"companies.csv has the owner {quoted(unknown.pop())}, which the case does not have")
    if absent := [column for column in _COLUMNS.split() if column not in result.companies]:
        raise Incomplete(f"companies.csv has no column {quoted(absent[0])}")
    return names


def _as_a_clearing(result: Result, owners: list[str], **summary: object) -> ResultArrays:
    """With these owners as the company."""
    case, summary = acting_as_one(result.case, owners), result.summary | {"status": "optimal"} | summary
    return ResultArrays(replace(result, case=case, summary=summary))


def _checks(result: Result, names: list[str]) -> list[Check]:
    joint = _as_a_clearing(result, names, truthful_profit=None)
    steps, _ = submitted_steps(joint)
    rows, templates = [row for _, row in result.companies.iterrows()], Templates(tuple(result.templates.items()))
    edits = analyse(templates, market_of(joint.case), "mpec")
    companies = [_as_a_clearing(result, [name]) for name in names]
    checks = clearing_checks(joint, steps, templates, edits)
    figures = chain(*map(_figures_agree, companies, rows), _totals_agree(joint, result))
    checks.append(judge("companies.csv and the totals", figures))
    if edits.market_is_bundled:
        again = Reclearing(joint, steps)
        checks.append(judge(_CLEARED_AGAIN, map(_is_guaranteed, companies, rows, again.least_earned(companies))))
        checks.append(judge(_AT_COST, _at_cost_agrees(result, again, companies, rows)))
    else:
        checks += [Check(name, "skipped", None, EDITED) for name in (_CLEARED_AGAIN, _AT_COST)]
    return [*checks, judge("deviation bounds and status", _claims_hold(result, companies, rows))]


def _where(row: pd.Series, column: str) -> str:
    return f"companies.csv, {column} of {quoted(row['owner'])}"


def _capacity(company: ResultArrays) -> float:
    of_stores = np.maximum(company.stores.power, company.stores.charge_power) @ company.stores.own * company.periods
    return company.period_hours * float(company.size @ company.own + company.wanted @ company.own_demand + of_stores)


def _figures_agree(company: ResultArrays, row: pd.Series) -> Iterator[Residual]:
    least, most = (company.period_hours * mw.sum() for mw in withheld_range(company))
    energy = {
        "capacity_mwh": _capacity(company),
        "output_mwh": company.period_hours * float(company.output @ company.own),
        "withheld_mwh": float(np.clip(row["withheld_mwh"], least, most)),
    }
    yield same_sum(company, row["profit"], company.profit, _where(row, "profit"))
    for column, found in energy.items():
        yield Residual(abs(row[column] - found), 1e-3 * company.mw * company.period_hours, _where(row, column))


def _totals_agree(joint: ResultArrays, result: Result) -> Iterator[Residual]:
    periods = result.periods.reindex(columns=["truthful_price", "truthful_consumed_mw"]).fillna(0.0)
    welfare = result.surplus["surplus"].sum() if result.templates else joint.welfare  # the surplus has its own check
    found = {
        "consumers_pay": joint.period_hours * float(joint.charged @ joint.consumption),
        "truthful_consumers_pay": joint.period_hours * float(periods.prod(axis=1).sum()),
        "welfare_lost": float(np.sum(result.surplus.get("truthful_surplus", np.nan))) - welfare,
        "truthful_profit": float(result.companies["truthful_profit"].sum(skipna=False)),
    }
    stated_price, consumed = result.summary.get("price") or 0.0, joint.period_hours * joint.consumption.sum()
    yield Residual(
        abs(stated_price - found["consumers_pay"] / (consumed or np.inf)), 1e-4 * joint.per_mwh, "summary.json, price"
    )
    for key, amount in found.items():
        stated = result.summary.get(key)
        missed = joint.money(
            abs(amount - stated) if isinstance(stated, int | float) else np.nan, f"summary.json, {key}"
        )
        yield replace(missed, tolerance=missed.tolerance + 0.01 * joint.scale.money)


def _is_guaranteed(company: ResultArrays, row: pd.Series, least: float) -> Residual:
    shortfall = 0.0 if pd.isna(row["guaranteed_profit"]) else float(np.maximum(row["guaranteed_profit"] - least, 0.0))
    missed = company.money(shortfall, _where(row, "guaranteed_profit"))
    return replace(missed, fault=f": a clearing gives only {least:.2f}")


def _at_cost_agrees(
    result: Result, again: Reclearing, companies: list[ResultArrays], rows: list[pd.Series]
) -> Iterator[Residual]:
    cleared: AtCost = again.at_cost()
    yield from at_cost_agrees(_as_a_clearing(result, result.summary["strategic"]), cleared)
    for company, row in zip(companies, rows, strict=True):
        its, tolerance = replace(cleared, company=again.seller_at_cost(company)), company.money(0.0, "").tolerance
        yield Residual(its.distance_to(row["truthful_profit"], tolerance), tolerance, _where(row, "truthful_profit"))


def _claims_hold(result: Result, companies: list[ResultArrays], rows: list[pd.Series]) -> Iterator[Residual]:
    is_known = result.status in (EQUILIBRIUM, APPROXIMATE, UNAUDITED)
    yield claim(not is_known, "summary.json, status is neither equilibrium nor approximate")
    for company, row in zip(companies, rows, strict=True):
        allowed = _SHARE_OF_THE_PROFIT * abs(company.profit) + _TICKS * company.case.offer_tick * _capacity(company)
        yield same_sum(company, row["tolerance"], allowed, _where(row, "tolerance"))
        is_beyond = not row["deviation_bound"] <= allowed + 1e-5 * company.scale.money
        yield claim(
            result.status == EQUILIBRIUM and is_beyond, f"{_where(row, 'deviation_bound')} allows no equilibrium"
        )
        if pd.notna(row["deviation_bound"]):
            gain, reached = row["bound"] - row["guaranteed_profit"], np.fmax(company.profit, row["best_profit"])
            yield same_sum(company, row["deviation_bound"], gain, _where(row, "deviation_bound"))
            yield company.money(max(0.0, reached - row["bound"]), f"{_where(row, 'bound')}, against a profit reached")
    yield from _problems_are_unchanged(result)


def _problems_are_unchanged(result: Result) -> Iterator[Residual]:
    """A workbook holds no AMPL files."""
    stated = result.summary.get("problems")
    for folder in problem_folders(result.summary["strategic"]).values() if result.files and stated else ():
        if isinstance(stated, dict) and folder not in stated and f"{folder}/{AMPL_FILES[0]}" not in result.files:
            continue
        found = fingerprint({name: result.files.get(f"{folder}/{name}", "") for name in AMPL_FILES})
        yield claim(
            not isinstance(stated, dict) or stated.get(folder) != found, f"{folder} has changed since the solve"
        )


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


def problem_folders(names: Sequence[str]) -> dict[str, str]:
    """Numbered, if two names would share a folder."""
    safe = [safe_name(name) for name in names]
    are_distinct = len({name.casefold() for name in safe}) == len(safe)
    return {
        name: f"{PROBLEMS_FOLDER}/{folder if are_distinct else f'{number} {folder}'}"
        for number, (name, folder) in enumerate(zip(names, safe, strict=True), start=1)
    }
