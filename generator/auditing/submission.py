"""The whole audit of a result with scenarios."""

from functools import partial

import numpy as np

from ..ampl.edits.analysis import analyse_all
from ..ampl.edits.permissions import Edits
from ..ampl.rendering.library import Templates
from ..case import views
from ..case.case import Case
from ..case.scenarios import each_scenario
from ..market.from_case import case_scale, market_of
from ..results.from_scenarios import OUTCOMES, apart
from ..results.result import Result
from ..runtime.workers import Workers, available_cores, worth_starting
from . import scenarios
from .arrays import ResultArrays
from .edited import edited_at_cost, edited_submission
from .findings import Audit, Check, judge
from .independent_market import Reclearing, submitted_steps
from .keys import Incomplete
from .outcome import clearing_checks

_ROWS_AS_SLOW_AS_A_SOLVED_BLOCK = 100


def edits_in(case: Case, templates: Templates) -> Edits:
    if not templates.own:
        return Edits()
    return analyse_all(templates, [market_of(each) for each in each_scenario(case).values()], "mpec", available_cores())


def audit_scenarios(result: Result, templates: Templates, edits: Edits | None) -> Audit:
    """Each scenario is audited as a clearing of the one set of offers."""
    table, is_solve, case = result.scenario_profits, result.summary.get("form") != "market", result.case
    whole = [name for name in OUTCOMES if len(rows := getattr(result, name)) and "scenario" not in rows]
    if table.empty or table["scenario"].duplicated().any() or (whole and len(case.scenarios)):
        return Audit([Check("tables cover the case", "fail", None, "they do not give each scenario once")])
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
        checks = scenarios.worst_of(dict(zip(parts, workers.map(work), strict=True)))
    checks.append(judge("scenarios and summary agree", scenarios.summary_agrees(result, case_scale(first).money)))
    if is_solve:
        checks.append(judge("rules for steps", scenarios.rules_are_kept(result)))
    if any(check.status == "fail" for check in checks):
        return Audit(checks)
    ties = ", however ties fall" * (result.guaranteed_profit is not None)
    proves = [f"cleared in every scenario, these offers earn {result.profit:,.2f} on average{ties}."]
    rests_on = ["the bound, the profit with foresight, and that of one forecast's offers."] * is_solve
    return Audit(checks, proves, rests_on + ["what the offers earn in other scenarios."])


def _scenario_checks(part: Result, templates: Templates, edits: Edits, at_cost: float, is_strict: bool) -> list[Check]:
    try:
        arrays = ResultArrays(part)
        steps = submitted_steps(arrays)[0]
        checks = [Check("tables cover the case", "pass", 0.0), *clearing_checks(arrays, steps, templates, edits)]
        needs_clearing = edits.market_is_bundled and (is_strict or np.isfinite(at_cost))
        again = Reclearing(arrays, steps) if needs_clearing else None
    except Incomplete as gap:
        return [Check("tables cover the case", "fail", None, str(gap))]
    if is_strict:
        checks += _guarantee_checks(arrays, again, templates, edits)
    if np.isfinite(at_cost) and (edits.adds_to_the_profit or len(views.plants(part.case))):
        checks.append(Check("profit at cost", "skipped", None, "what starts or templates add to it is not stored"))
    elif np.isfinite(at_cost):
        if again and edits.model_is_bundled:
            cleared = again.at_cost()
        else:
            cleared = edited_at_cost(market_of(part.case), templates, edits)
        miss = cleared.distance_to(at_cost, arrays.money(0.0, "").tolerance)
        checks.append(judge("profit at cost", [arrays.money(miss, "scenario_profits.csv, truthful_profit")]))
    return checks


def _guarantee_checks(
    arrays: ResultArrays, again: Reclearing | None, templates: Templates, edits: Edits
) -> list[Check]:
    used = arrays.per_unit(arrays.output).sum(axis=0)
    checks = [judge("the company's energy limits", arrays.horizon.worst("energy", used - arrays.energy, arrays.mw))]
    if arrays.stores.own.any():
        checks.append(judge("the company's stores", arrays.stores.own_limits(arrays.mw)))
    if not edits.model_is_bundled:
        checks.append(judge("offers.csv under the templates", edited_submission(arrays.result, templates, edits)))
    name = "no tie changes the profit"
    if again is None:
        return [Check(name, "skipped", None, "the templates change the market"), *checks]
    return [judge(name, [arrays.money(again.spread_over_ties(), "offers.csv")]), *checks]
