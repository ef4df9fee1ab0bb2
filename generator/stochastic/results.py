"""One set of offers cleared in every scenario as one result, and the audit of that result."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..ampl.rendering.library import Templates
from ..auditing.answer import COVERED, PROFIT_AT_COST, at_cost_agrees, bound_agrees, not_covered, primal_feasibility
from ..auditing.findings import Audit, Check, Incomplete, Residual, judge, refuted
from ..auditing.results import CaseAudit, with_model_checks
from ..case import views
from ..case.case import Case, lowest_format
from ..case.offers import numbered_steps
from ..case.scenarios import ONLY, each_scenario, first_scenario, probabilities
from ..edits.analysis import Edits, analyse_all
from ..market.from_case import case_scale, market_of
from ..market.model import Market
from ..market.scale import decimals_for
from ..results.from_clearing import profit_of_offers
from ..results.result import Result, empty_table, has_edited_files, is_at_cost, with_its_companies
from ..runtime.workers import Workers, available_cores, worth_starting
from .curves import Submission
from .scenario_model import objective_of, sample_model

OUTCOMES = (
    "payments",
    "periods",
    "prices",
    "dispatch",
    "consumption",
    "flows",
    "angles",
    "duals",
    "surplus",
    "interconnector_flows",
    "storage_levels",
    "market_power",
)
_MOST_NOTES = 3
COMPARED = ("truthful_profit", "forecast_profit", "foresight_bound")
_ORDER = ("fail", "skipped", "pass")
_ROWS_AS_SLOW_AS_A_SOLVED_BLOCK = 100


def offers_table(market: Market, submission: Submission, tick: float) -> pd.DataFrame:
    scale = market.scale
    rows = [
        (
            t,
            market.name_of(u),
            round(mw * scale.power, decimals_for(scale.power, 9)),
            round(p * scale.price, decimals_for(tick, 7)),
        )
        for (t, u), curve in submission.items()
        for p, mw in curve.steps()
    ]
    frame = pd.DataFrame(rows, columns=["period", "unit", "quantity", "price"])
    return numbered_steps(frame.astype({"period": "int64", "unit": "str", "quantity": "float64", "price": "float64"}))


def mean_of(table: pd.DataFrame, column: str, money: float) -> float | None:
    mean = float(np.average(table[column], weights=table["probability"]))
    return round(mean, decimals_for(money, 6)) if np.isfinite(mean) else None


def _stacked(by_scenario: dict[str, pd.DataFrame]) -> pd.DataFrame:
    parts = [table.assign(scenario=scenario) for scenario, table in by_scenario.items()]
    return pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True).astype({"scenario": "str"})


def joined(case: Case, cleared: dict[str, Result], money: float) -> Result:
    """Return the clearings of all scenarios, with the mean profit."""
    first, chances = next(iter(cleared.values())), probabilities(case)
    tables: dict[str, Any] = {name: getattr(first, name) for name in OUTCOMES}
    variables = first.variables
    if len(case.scenarios):
        tables = {name: _stacked({s: getattr(result, name) for s, result in cleared.items()}) for name in OUTCOMES}
        tables["periods"] = tables["periods"].fillna({"profit_beyond_energy": 0.0})  # a row may be in some only
        names = dict.fromkeys(name for result in cleared.values() for name in result.variables)
        variables = {n: _stacked({s: r.variables[n] for s, r in cleared.items() if n in r.variables}) for n in names}
    profits = pd.DataFrame({"scenario": pd.Series(list(chances), dtype="str"), "probability": list(chances.values())})
    profits["profit"] = [cleared[name].profit for name in chances]
    common = [
        note for note in first.summary["notes"] if all(note in each.summary["notes"] for each in cleared.values())
    ]
    notes = [
        f"In scenario {s}: {note}"
        for s, each in cleared.items()
        for note in each.summary["notes"]
        if note not in common
    ]
    if len(notes) > _MOST_NOTES:
        notes[_MOST_NOTES:] = [f"There are {len(notes) - _MOST_NOTES} more such notes."]
    mean = mean_of(profits, "profit", money)
    summary = {key: value for key, value in first.summary.items() if key != "profit_range"} | {
        "variables": list(variables),
        "format": lowest_format(case),
        "profit": mean,
        "objective": round(objective_of(case, profits)(profits["profit"].to_numpy()), decimals_for(money, 6)),
        "truthful_profit": None if any(result.truthful_profit is None for result in cleared.values()) else mean,
        "notes": common + notes,
    }
    return replace(first, case=case, summary=summary, scenario_profits=profits, variables=variables, **tables)


def apart(result: Result) -> dict[str, Result]:
    """Return each scenario as a plain clearing."""
    profits, at_cost = result.scenario_profits.set_index("scenario")["profit"], result.summary.get("form") == "market"
    at_cost &= is_at_cost(result)
    rows = {
        name: table.groupby("scenario").indices for name in OUTCOMES if "scenario" in (table := getattr(result, name))
    }
    parts = {}
    for name, case in each_scenario(result.case).items():
        tables: dict[str, Any] = {
            table: getattr(result, table).take(found.get(name, [])).drop(columns="scenario").reset_index(drop=True)
            for table, found in rows.items()
            if name != ONLY or len(result.case.scenarios)
        }
        tables["variables"] = {
            variable: table[table["scenario"] == name].drop(columns="scenario") if "scenario" in table else table
            for variable, table in result.variables.items()
        }
        profit = float(profits.get(name, np.nan))
        summary = {
            "form": "market",
            "status": "optimal",
            "profit": profit,
            "truthful_profit": profit if at_cost else None,
        }
        parts[name] = replace(
            result, case=case, summary=summary, files={}, scenario_profits=empty_table("scenario_profits"), **tables
        )
    return parts


def worst_of(by_scenario: dict[str, list[Check]]) -> list[Check]:
    """Return one line for each check: that of the scenario in which it went worst."""
    lines: dict[str, list[Check]] = {}
    for name, checks in by_scenario.items():
        for check in checks:
            where = f"scenario {name}: {check.where}" if check.where and len(by_scenario) > 1 else check.where
            lines.setdefault(check.name, []).append(Check(check.name, check.status, check.residual, where))
    return [min(found, key=lambda c: (_ORDER.index(c.status), -(c.residual or 0))) for found in lines.values()]


def _off_the_grid(values: pd.Series, tick: float, what: str) -> Residual:
    ticks = values.to_numpy() / tick
    return Residual(float(np.abs(ticks - np.round(ticks)).max(initial=0)), 1e-4, what)


def rules_are_kept(result: Result) -> Iterator[Residual]:
    """Check the rules for steps. The floor, the cap and the capacities are checked whenever offers are read."""
    case, offers = result.case, result.offers
    curves = offers.sort_values(["period", "unit", "step"]).groupby(["period", "unit"])
    yield _off_the_grid(offers["price"], case.offer_tick, "offers.csv, a price against offer_tick")
    yield Residual(float((curves["price"].diff() <= 0).sum()), 0.5, "offers.csv, prices that do not rise")
    if case.quantity_tick is not None:
        yield _off_the_grid(offers["quantity"], case.quantity_tick, "offers.csv, a quantity against quantity_tick")
    if case.max_steps is not None and len(offers):
        yield Residual(max(0, curves.size().max() - case.max_steps), 0.5, "offers.csv, steps beyond max_steps")
    if case.offer_cap is not None:
        blocks = views.supply_blocks(first_scenario(case)).query("own and period > 1")
        held = blocks.groupby(["period", "unit"])["quantity"].sum()
        left = held - curves["quantity"].sum().reindex(held.index, fill_value=0.0)
        tolerance = (case.quantity_tick or 0.0) + 1e-6 * (1 + held.to_numpy().max(initial=0))
        yield Residual(float(left.to_numpy().max(initial=0)), tolerance, "offers.csv, MW not offered under the cap")


def _objective(rows: pd.DataFrame, weight: float, share: float) -> float:
    """Return CVaR as the best threshold less the scaled shortfall, which is not how the search computes it."""
    profits, chances = rows["profit"].to_numpy(), rows["probability"].to_numpy() / rows["probability"].sum()
    tail = max(at - chances @ np.maximum(at - profits, 0) / share for at in profits)
    return float((1 - weight) * chances @ profits + weight * tail)


def summary_agrees(result: Result, money: float) -> Iterator[Residual]:
    table, summary, case = result.scenario_profits, result.summary, result.case
    stated = table.set_index("scenario")["probability"].reindex(list(chances := probabilities(case)))
    misses = np.abs(stated.to_numpy() - list(chances.values())).max() + abs(len(table) - len(chances))
    yield Residual(float(misses), 1e-9, "scenario_profits.csv, probability")
    held_out = table.get("held_out", 0 * table["profit"]) > 0

    def same(figure: float | None, found: float, what: str) -> Residual:
        size = 0.0 if figure is None and not np.isfinite(found) else abs((np.nan if figure is None else figure) - found)
        return Residual(size, 2e-3 * money + 1e-8 * np.nan_to_num(abs(found), posinf=0), f"summary.json, {what}")

    for figures, rows, prefix in (
        (summary, table[~held_out], ""),
        (summary.get("holdout", {}), table[held_out], "holdout "),
    ):
        for column in (column for column in ("profit", *COMPARED) if column in rows and len(rows)):
            yield same(
                figures.get(column), float(np.average(rows[column], weights=rows["probability"])), prefix + column
            )
        if len(rows):
            yield same(
                figures.get("objective"), _objective(rows, case.risk_weight, case.risk_share), prefix + "objective"
            )
    yield refuted(has_edited_files(result), "model.mod or data.dat has changed since the solve")
    if summary.get("form") == "market":
        return
    yield from bound_agrees(result, summary.get("objective") or 0.0, money)
    slack = 2e-3 * money + 1e-6 * table["profit"].abs().max()
    above = (table["profit"] - table["foresight_bound"]).max()
    yield Residual(
        max(0.0, np.nan_to_num(above)), slack, "scenario_profits.csv, foresight_bound", " is below the profit"
    )
    if result.guaranteed_profit is not None:
        yield Residual(max(0.0, result.guaranteed_profit - result.profit), slack, "summary.json, guaranteed_profit")


def edits_in(case: Case, templates: Templates) -> Edits:
    if not templates.own:
        return Edits()
    return analyse_all(templates, [market_of(each) for each in each_scenario(case).values()], "mpec", available_cores())


def has_scenarios(result: Result) -> bool:
    return bool(len(result.scenario_profits) or len(result.case.scenarios))


def with_scenario_model_checks(checked: Audit, result: Result) -> Audit:
    """Add the audit of the scenario model. Under a user's templates that has no part, so one scenario's is audited."""
    if result.summary.get("form") == "market":
        return checked
    return with_model_checks(
        checked, result, market_of(first_scenario(result.case)) if result.templates else sample_model(result.case)
    )


def audit_scenarios(result: Result, edits: Edits | None = None) -> Audit:
    """Audit each scenario as a clearing of the one set of offers."""
    result, templates = with_its_companies(result), Templates(tuple(result.templates.items()))
    table, is_solve, case = result.scenario_profits, result.summary.get("form") != "market", result.case
    whole = [name for name in OUTCOMES if len(rows := getattr(result, name)) and "scenario" not in rows]
    if table.empty or table["scenario"].duplicated().any() or (whole and len(case.scenarios)):
        return Audit([not_covered("they do not give each scenario once")])
    parts, edits = apart(result), edits or edits_in(case, templates)
    first = next(iter(parts.values())).case
    at_cost = dict(zip(table["scenario"], table.get("truthful_profit", table["profit"] * np.nan), strict=True))
    held_out = set(table["scenario"][table.get("held_out", 0 * table["profit"]) > 0])
    guaranteed = set() if result.guaranteed_profit is None else parts.keys() - held_out
    work = (
        partial(_scenario_checks, part, templates, edits, at_cost.get(name, np.nan), name in guaranteed)
        for name, part in parts.items()
    )
    with Workers(worth_starting(available_cores(), len(result.dispatch) // _ROWS_AS_SLOW_AS_A_SOLVED_BLOCK)) as workers:
        checks = worst_of(dict(zip(parts, workers.map(work), strict=True)))
    checks.append(judge("scenarios and summary agree", summary_agrees(result, case_scale(first).money)))
    if is_solve:
        checks.append(judge("rules for steps", rules_are_kept(result)))
    if any(check.status == "fail" for check in checks):
        return Audit(checks)
    ties = ", however ties fall" if result.guaranteed_profit is not None else ""
    proves = [f"cleared in every scenario, these offers earn {result.profit:,.2f} on average{ties}."]
    rests_on = ["the bound, the profit with foresight, and that of one forecast's offers."] if is_solve else []
    return Audit(checks, proves, rests_on + ["what the offers earn in other scenarios."])


def _scenario_checks(part: Result, templates: Templates, edits: Edits, at_cost: float, is_strict: bool) -> list[Check]:
    try:
        audit = CaseAudit(part, templates, edits)
        checks = [COVERED, *audit.clearing_checks()]
    except Incomplete as gap:
        return [not_covered(gap)]
    if is_strict:
        claim, name = audit.claim, "no tie changes the profit"
        if edits.market_is_bundled:
            spread = claim.stepped.extreme_profit(best=True) - claim.stepped.extreme_profit(best=False)
            checks.append(judge(name, [claim.missed(spread, "offers.csv")]))
            checks.append(judge("the company's own limits", primal_feasibility(claim, with_own_limits=True)))
        else:
            checks.append(Check(name, "skipped", None, "the templates change the market"))
        if not edits.model_is_bundled:
            checks.append(judge("offers.csv under the templates", edited_submission(part, templates, edits)))
    if np.isfinite(at_cost) and (edits.adds_to_the_profit or len(views.plants(part.case))):
        checks.append(Check(PROFIT_AT_COST, "skipped", None, "what starts or templates add to it is not stored"))
    elif np.isfinite(at_cost):
        checks.append(
            judge(PROFIT_AT_COST, [at_cost_agrees(audit.at_cost, at_cost, "scenario_profits.csv, truthful_profit")])
        )
    return checks


def edited_submission(result: Result, templates: Templates, edits: Edits) -> Iterator[Residual]:
    """Check that one scenario's offers, cleared again, keep the company's limits and earn what is stated."""
    market, offers = market_of(result.case), result.offers[["period", "unit", "step", "quantity", "price"]]
    earned = profit_of_offers(market, offers, templates, edits)
    what = " break a limit of the company's" if np.isnan(earned) else f" earn {earned:.2f}"
    yield Residual(abs(earned - result.profit), 1e-3 * market.scale.money, "the offers", what)
