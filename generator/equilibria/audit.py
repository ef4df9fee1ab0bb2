"""The audit of an equilibrium: its clearing, each company's figures, and its best response solved again."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..ampl.rendering.library import Templates
from ..auditing.agreement import figures_at_cost_agree, withheld_range
from ..auditing.answer import COVERED, Claim, at_cost_agrees, not_covered
from ..auditing.arrays import ResultArrays
from ..auditing.case_lp import claim_of_a_case
from ..auditing.findings import Audit, Check, Incomplete, Residual, judge, refuted, same_sum
from ..auditing.results import CaseAudit
from ..case import views
from ..case.case import Case, acting_as_one, with_tables
from ..edits.analysis import analyse
from ..errors import quoted
from ..market.from_case import market_of
from ..market.linear_market import Seller
from ..results.result import AMPL_FILES, APPROXIMATE, EQUILIBRIUM, PROBLEMS_FOLDER, UNAUDITED, Result, fingerprint
from ..runtime.deadline import Deadline
from ..runtime.folders import safe_name
from ..runtime.workers import kept_between_pools
from ..solving.horizon import Horizon
from ..solving.subproblem import task_under

_COLUMNS = "profit truthful_profit deviation_bound tolerance guaranteed_profit best_profit bound"
_COLUMNS += " capacity_mwh output_mwh withheld_mwh"
_SHARE_OF_THE_PROFIT, _TICKS = 1e-3, 3
_CLEARED_AGAIN, _AT_COST = "offers.csv cleared again", "profits at cost"
RESTS_ON_THE_SOLVES = "that each company's bound holds. `pricemaker audit` solves their problems again."
SECONDS = 60.0  # for all companies together


class _Company(NamedTuple):
    """`_Company` holds one company's row of companies.csv, beside what the other tables say of it."""

    row: pd.Series
    arrays: ResultArrays
    seller: Seller
    profit: float

    @classmethod
    def of(cls, alone: Result, row: pd.Series) -> "_Company":
        claim = claim_of_a_case(arrays := ResultArrays(alone))
        return cls(row, arrays, claim.market.company, claim.money * claim.market.profit(claim.x, claim.y))


def audit_equilibrium(result: Result) -> Audit:
    try:
        checks = [COVERED, *_checks(result, _owners(result))]
    except Incomplete as gap:
        checks = [not_covered(gap)]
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


def _as_a_clearing(result: Result, owners: list[str], **summary: object) -> Result:
    """Return the result with these owners as the company."""
    return replace(
        result, case=acting_as_one(result.case, owners), summary=result.summary | {"status": "optimal"} | summary
    )


def _checks(result: Result, names: list[str]) -> list[Check]:
    joint, templates = _as_a_clearing(result, names, truthful_profit=None), Templates(tuple(result.templates.items()))
    audit = CaseAudit(joint, templates, analyse(templates, market_of(joint.case), "mpec"))
    claim, checks = audit.claim, audit.clearing_checks()
    companies = [_Company.of(_as_a_clearing(result, [row["owner"]]), row) for _, row in result.companies.iterrows()]
    figures = chain(*map(_figures_agree, companies), _totals_agree(audit.arrays, result, claim.tolerance))
    checks.append(judge("companies.csv and the totals", figures))
    if audit.edits.market_is_bundled:
        at_cost = [*figures_at_cost_agree(ResultArrays(_as_a_clearing(result, names)), claim)]
        at_cost += [
            at_cost_agrees(claim, c.row["truthful_profit"], _where(c.row, "truthful_profit"), c.seller)
            for c in companies
        ]
        checks += [judge(_CLEARED_AGAIN, (_is_guaranteed(claim, each) for each in companies)), judge(_AT_COST, at_cost)]
    else:
        checks += [
            Check(name, "skipped", None, "the templates change the market") for name in (_CLEARED_AGAIN, _AT_COST)
        ]
    return [*checks, judge("deviation bounds and status", _claims_hold(result, companies, claim.tolerance))]


def _where(row: pd.Series, column: str) -> str:
    return f"companies.csv, {column} of {quoted(row['owner'])}"


def _capacity(company: ResultArrays) -> float:
    of_stores = np.maximum(company.stores.power, company.stores.charge_power) @ company.stores.own * company.periods
    return company.period_hours * float(company.size @ company.own + company.wanted @ company.own_demand + of_stores)


def _figures_agree(company: _Company) -> Iterator[Residual]:
    arrays, row = company.arrays, company.row
    least, most = (arrays.period_hours * mw.sum() for mw in withheld_range(arrays))
    energy = {
        "capacity_mwh": _capacity(arrays),
        "output_mwh": arrays.period_hours * float(arrays.output @ arrays.own),
        "withheld_mwh": float(np.clip(row["withheld_mwh"], least, most)),
    }
    yield same_sum(arrays.scale.money, row["profit"], company.profit, _where(row, "profit"))
    for column, found in energy.items():
        yield Residual(abs(row[column] - found), 1e-3 * arrays.mw * arrays.period_hours, _where(row, column))


def _totals_agree(joint: ResultArrays, result: Result, tolerance: float) -> Iterator[Residual]:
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
        miss = abs(amount - stated) if isinstance(stated, int | float) else np.nan
        yield Residual(miss, tolerance + 0.01 * joint.scale.money, f"summary.json, {key}")


def _claims_hold(result: Result, companies: list[_Company], tolerance: float) -> Iterator[Residual]:
    is_known = result.status in (EQUILIBRIUM, APPROXIMATE, UNAUDITED)
    yield refuted(not is_known, "summary.json, status is neither equilibrium nor approximate")
    for row, arrays, _, profit in companies:
        money, allowed = (
            arrays.scale.money,
            _SHARE_OF_THE_PROFIT * abs(profit) + _TICKS * arrays.case.offer_tick * _capacity(arrays),
        )
        yield same_sum(money, row["tolerance"], allowed, _where(row, "tolerance"))
        is_beyond = not row["deviation_bound"] <= allowed + 1e-5 * money
        yield refuted(
            result.status == EQUILIBRIUM and is_beyond, f"{_where(row, 'deviation_bound')} allows no equilibrium"
        )
        if pd.notna(row["deviation_bound"]):
            gain, reached = row["bound"] - row["guaranteed_profit"], np.fmax(profit, row["best_profit"])
            yield same_sum(money, row["deviation_bound"], gain, _where(row, "deviation_bound"))
            yield Residual(
                max(0.0, reached - row["bound"]), tolerance, f"{_where(row, 'bound')}, against a profit reached"
            )
    yield from _problems_are_unchanged(result)


def _problems_are_unchanged(result: Result) -> Iterator[Residual]:
    """Check that each company's AMPL files are as they were written. A workbook holds none."""
    stated = result.summary.get("problems")
    for folder in problem_folders(result.summary["strategic"]).values() if result.files and stated else ():
        if isinstance(stated, dict) and folder not in stated and f"{folder}/{AMPL_FILES[0]}" not in result.files:
            continue
        found = fingerprint({name: result.files.get(f"{folder}/{name}", "") for name in AMPL_FILES})
        yield refuted(
            not isinstance(stated, dict) or stated.get(folder) != found, f"{folder} has changed since the solve"
        )


def case_faced_by(name: str, result: Result) -> Case:
    """Return the case of one company. The other companies' steps stand in for all that they have."""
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
    """Solve each company's best response again. A better answer refutes a company's bound. A new bound that is as low
    confirms it."""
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
    """Return each company's folder. They are numbered if two names would share one."""
    safe = [safe_name(name) for name in names]
    are_distinct = len({name.casefold() for name in safe}) == len(safe)
    return {
        name: f"{PROBLEMS_FOLDER}/{folder if are_distinct else f'{number} {folder}'}"
        for number, (name, folder) in enumerate(zip(names, safe, strict=True), start=1)
    }


def _is_guaranteed(claim: Claim, company: _Company) -> Residual:
    stated, least = company.row["guaranteed_profit"], claim.money * claim.stepped.extreme_profit(False, company.seller)
    shortfall = 0.0 if pd.isna(stated) else float(np.maximum(stated - least, 0.0))
    return Residual(
        shortfall, claim.tolerance, _where(company.row, "guaranteed_profit"), f": a clearing gives only {least:.2f}"
    )
