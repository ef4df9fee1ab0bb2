"""The whole audit of a result."""

from collections.abc import Iterable
from functools import partial
from itertools import chain

import numpy as np

from ..edits.analysis import analyse
from ..edits.permissions import Edits
from ..market.from_case import case_scale, market_of
from ..market.model import Market
from ..rendering.library import Templates
from ..results.from_scenarios import OUTCOMES, apart
from ..results.result import Result
from ..running.workers import Workers, available_cores, worth_starting
from ..uncertainty.scenarios import sample_model
from . import agreement, conditions, scenarios
from .at_cost import at_cost_agrees
from .edited import edited_at_cost, edited_clearing, edited_conditions, edited_rows
from .findings import Audit, Check, Residual, judge
from .independent_market import Reclearing, Steps, steps_follow_prices, submitted_steps
from .ledger import Incomplete, Ledger
from .model import ModelAudit

_SAMPLED_PERIODS = 3
_ROWS_AS_SLOW_AS_A_SOLVED_BLOCK = 100
_EDITED = "the templates change the market, which this arithmetic does not know"


def audit_model(templates: Templates, market: Market, form: str) -> list[Check]:
    """Edited templates on the whole horizon. The bundled ones treat all periods alike, so a few serve."""
    if not templates.own and not market.sharing and len(market.periods) > _SAMPLED_PERIODS and not market.hydro:
        market = market.within(market.periods[:_SAMPLED_PERIODS])
    return ModelAudit(templates, market, form).checks()


def audit_result(result: Result, with_model: bool = True, edits: Edits | None = None) -> Audit:
    templates, form = Templates(tuple(result.templates.items())), result.summary.get("form", "tight")
    if len(result.scenario_profits) or len(result.case.scenarios):
        return _audit_scenarios(result, with_model, templates, edits)
    if edits is None:
        edits = (
            analyse(templates, market_of(result.case), "mpec" if form == "market" else form)
            if templates.own
            else Edits()
        )
    try:
        checks = [Check("tables cover the case", "pass", 0.0), *_answer_checks(Ledger(result), templates, edits)]
    except Incomplete as gap:
        checks = [Check("tables cover the case", "fail", None, str(gap))]
    if with_model and form != "market":
        checks += audit_model(templates, market_of(result.case), form)
    if any(check.status == "fail" for check in checks):
        return Audit(checks, big_m=result.big_m)
    return Audit(checks, *_claims(result, edits), result.big_m)


def _audit_scenarios(result: Result, with_model: bool, templates: Templates, edits: Edits | None) -> Audit:
    """Each scenario is audited as a clearing of the one set of offers."""
    table, is_solve, case = result.scenario_profits, result.summary.get("form") != "market", result.case
    whole = [name for name in OUTCOMES if len(rows := getattr(result, name)) and "scenario" not in rows]
    if table.empty or table["scenario"].duplicated().any() or (whole and len(case.scenarios)):
        return Audit([Check("tables cover the case", "fail", None, "they do not give each scenario once")])
    parts, at_cost = (
        apart(result),
        dict(zip(table["scenario"], table.get("truthful_profit", table["profit"] * np.nan), strict=True)),
    )
    first = next(iter(parts.values())).case
    edits = edits or (analyse(templates, market_of(first), "mpec") if templates.own else Edits())
    held_out = set(table["scenario"][table.get("held_out", 0 * table["profit"]) > 0])
    jobs = (
        (
            name,
            partial(
                _scenario_checks,
                part,
                templates,
                edits,
                at_cost.get(name, np.nan),
                result.guaranteed_profit is not None and name not in held_out,
            ),
        )
        for name, part in parts.items()
    )
    with Workers(worth_starting(available_cores(), len(result.dispatch) // _ROWS_AS_SLOW_AS_A_SOLVED_BLOCK)) as workers:
        checks = scenarios.worst_of(dict(workers.run(jobs, None)))
    checks.append(judge("scenarios and summary agree", scenarios.summary_agrees(result, case_scale(first).money)))
    if is_solve:
        checks.append(judge("rules for steps", scenarios.rules_are_kept(result)))
        checks += audit_model(templates, sample_model(case), "mpec") if with_model else []
    if any(check.status == "fail" for check in checks):
        return Audit(checks)
    ties = ", however ties fall" * (result.guaranteed_profit is not None)
    proves = [f"cleared in every scenario, these offers earn {result.profit:,.2f} on average{ties}."]
    rests_on = ["the bound, the profit with foresight, and that of one forecast's offers."] * is_solve
    return Audit(checks, proves, rests_on + ["what the offers earn in other scenarios."])


def _scenario_checks(part: Result, templates: Templates, edits: Edits, at_cost: float, is_strict: bool) -> list[Check]:
    try:
        book = Ledger(part)
        steps = submitted_steps(book)[0]
        checks = [Check("tables cover the case", "pass", 0.0), *_clearing_checks(book, steps, templates, edits)]
        again = Reclearing(book, steps) if is_strict or np.isfinite(at_cost) else None
    except Incomplete as gap:
        return [Check("tables cover the case", "fail", None, str(gap))]
    if again and is_strict:
        checks.append(judge("no tie changes the profit", [book.money(again.spread_over_ties(), "offers.csv")]))
        used = book.per_unit(book.output).sum(axis=0)
        checks.append(judge("the company's energy limits", book.horizon.worst("energy", used - book.energy, book.mw)))
    if again and np.isfinite(at_cost):
        miss = again.at_cost().distance_to(at_cost, book.money(0.0, "").tolerance)
        checks.append(judge("profit at cost", [book.money(miss, "scenario_profits.csv, truthful_profit")]))
    return checks


def _judged(planned: list[tuple[str, bool, Iterable[Residual]]]) -> list[Check]:
    """Each check with whether this arithmetic knows the market that it is about."""
    return [
        judge(name, residuals) if known else Check(name, "skipped", None, _EDITED) for name, known, residuals in planned
    ]


def _optimality_checks(book: Ledger, edits: Edits, with_own: bool) -> list[Check]:
    whole, limits = edits.market_is_bundled, edits.blocks_follow_the_bundled_conditions
    stationarity = chain(
        conditions.block_stationarity(book, with_own), conditions.network_stationarity(book) if whole else ()
    )
    return _judged(
        [
            ("primal feasibility", limits, conditions.primal_feasibility(book, with_own)),
            ("offers allowed", True, conditions.allowed_offers(book, with_own)),
            ("dual feasibility", limits, conditions.dual_feasibility(book)),
            ("stationarity" if whole else "stationarity of the blocks", limits, stationarity),
            ("complementarity", limits, conditions.complementarity(book, with_own)),
        ]
    )


def _agreement_checks(book: Ledger, edits: Edits) -> list[Check]:
    return [
        judge("tables agree", agreement.tables_agree(book)),
        judge(
            "summary agrees",
            agreement.summary_agrees(book, edits.company_fits_the_market and edits.every_clearing_is_an_answer),
        ),
    ]


def _at_cost_check(book: Ledger, again: Reclearing | None, templates: Templates, edits: Edits) -> Check:
    name = "profit at cost"
    if book.result.truthful_profit is None:
        return Check(name, "skipped", None, "no such profit is stated")
    if again is not None and edits.model_is_bundled:
        return judge(name, at_cost_agrees(book, again.at_cost(), True))
    return judge(name, at_cost_agrees(book, edited_at_cost(market_of(book.case), templates, edits), again is not None))


def _clearing_checks(book: Ledger, steps: Steps, templates: Templates, edits: Edits) -> list[Check]:
    """The company's blocks are not what it offered, so its steps stand in for them."""
    at_cost = book.result.truthful_profit is not None
    checks = _optimality_checks(book, edits, with_own=False)
    # At cost, the company's own limits hold too, and their prices are not stored.
    unlimited = book.own_unit & ~(at_cost & (np.isfinite(book.energy) | (not edits.model_is_bundled)))
    known = edits.blocks_follow_the_bundled_conditions
    checks += _judged([("the company's steps", known, steps_follow_prices(book, steps, unlimited))])
    if at_cost and (book.own_unit & ~unlimited).any():
        checks.append(
            _at_cost_check(book, None if not edits.market_is_bundled else Reclearing(book, steps), templates, edits)
        )
    return checks + _agreement_checks(book, edits)


def _answer_checks(book: Ledger, templates: Templates, edits: Edits) -> list[Check]:
    result, whole = book.result, edits.market_is_bundled
    if result.summary.get("form") == "market":
        return _clearing_checks(book, submitted_steps(book)[0], templates, edits)
    checks = _optimality_checks(book, edits, with_own=True)
    if whole:
        checks += [
            judge("strong duality", conditions.strong_duality(book)),
            judge("linear profit", conditions.linear_profit(book)),
        ]
    else:
        by_its_lp = edited_conditions(result, market_of(result.case), templates)
        checks = [
            check
            for check in checks
            if check.status != "skipped" and not (check.status == "pass" and check.name in by_its_lp)
        ]
        checks += [judge(name, residuals) for name, residuals in by_its_lp.items()]
    checks += _agreement_checks(book, edits)
    guarantee = "offers.csv and guaranteed profit"
    try:
        steps, offers = submitted_steps(book)
    except Incomplete as fault:
        return [*checks, Check(guarantee, "fail", None, str(fault))]
    again = Reclearing(book, steps) if whole else None
    checks += [judge("re-cleared with model's offers", again.with_model_offers())] if again else []
    earned = (
        again.with_submitted_offers()
        if again
        else edited_clearing(result, market_of(result.case), offers.drop(columns="bus"), templates, edits)
    )
    checks.append(judge(guarantee, earned))
    if result.guaranteed_profit is None and checks[-1].status == "pass":
        checks[-1] = Check(guarantee, "skipped", None, "no profit is guaranteed")
    checks.append(_at_cost_check(book, again, templates, edits))
    if not edits.model_is_bundled:
        checks.append(judge("rows of the edited model", edited_rows(result, market_of(result.case), templates)))
    return [*checks, judge("big-M and status", agreement.big_m_claims(book))]


def _claims(result: Result, edits: Edits) -> tuple[list[str], list[str]]:
    if result.summary.get("form") == "market" and not edits.market_is_bundled:
        return [], ["the conditions of the edited market, beyond the checks above."]
    if result.summary.get("form") == "market":
        return ["this dispatch and these prices clear the market under these offers."], [
            "that other offers would earn no more: this is a clearing, not a solve."
        ]
    market = "the edited market, by the templates' own rows" if not edits.market_is_bundled else "the market"
    proves = [f"these offers, dispatch and prices are an equilibrium of {market}, and earn {result.profit:,.2f}."]
    if result.guaranteed_profit is not None:
        free = result.case.offer_floor is None and result.case.offer_cap is None and edits.market_is_bundled
        when = "however ties fall" if free else "when it is cleared again"
        proves.append(f"offers.csv earns at least {result.guaranteed_profit:,.2f} {when}.")
    if result.bound is None:
        rests_on = ["how far this is from the best. There is no bound."]
    else:
        rests_on = [
            f"that no offers earn more than {result.bound:,.2f}. That rests on the solver's bound and the ranges."
        ]
    if result.status != "optimal":
        rests_on.append("optimality, which is not proved.")
    if result.summary.get("form") == "tight":
        rests_on.append(
            "the staircases as a model. The model checks read the mpec form, which shares every other part."
        )
    if not edits.model_is_bundled:
        rests_on.append("that the added rows say what their author meant.")
    return proves, rests_on
