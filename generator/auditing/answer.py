"""The whole audit of a result."""

from dataclasses import replace
from functools import partial

from ..ampl.rendering.library import Templates
from ..edits.analysis import analyse
from ..edits.changes import AddedProfit
from ..edits.permissions import Edits
from ..market.from_case import market_of
from ..market.model import Market
from ..results.result import Result, with_its_companies
from ..runtime.deadline import Deadline
from ..runtime.workers import Workers, available_cores, worth_starting
from . import agreement, conditions
from .arrays import ResultArrays
from .by_hand.edited_files import SECONDS, check_of_the_files, has_edited_files, truth_of_a_case
from .edited import edited_clearing, edited_conditions, edited_rows
from .findings import Audit, Check, judge
from .independent_market import Reclearing, submitted_steps
from .keys import Incomplete
from .model import audit_model
from .outcome import agreement_checks, at_cost_check, clearing_checks, optimality_checks

_BLOCKS_AS_SLOW_AS_A_SOLVED_ONE = 30
_ROWS = "rows of the edited model"


def audit_with_its_model(result: Result, deadline: Deadline | None) -> Audit:
    """The `deadline` is for the search that judges an edited model.mod."""
    if result.summary.get("form") != "market" and has_edited_files(result):
        checked = audit_result(replace(result, files={}))
        if checked.passed and (truth := truth_of_a_case(result)):
            return checked.with_check(check_of_the_files(result, truth, deadline or Deadline.after(SECONDS)))
    return with_model_checks(audit_result(result), result)


def audit_result(result: Result, edits: Edits | None = None, in_haste: bool = False) -> Audit:
    templates, form = Templates(tuple(result.templates.items())), result.summary.get("form", "tight")
    result = with_its_companies(result)
    if edits is None:
        edits = (
            analyse(templates, market_of(result.case), "mpec" if form == "market" else form)
            if templates.own
            else Edits()
        )
    try:
        checks = [
            Check("tables cover the case", "pass", 0.0),
            *_answer_checks(ResultArrays(result), templates, edits, in_haste),
        ]
    except Incomplete as gap:
        checks = [Check("tables cover the case", "fail", None, str(gap))]
    if any(check.status == "fail" for check in checks):
        return Audit(checks, big_m=result.big_m)
    return Audit(checks, *_claims(result, edits), result.big_m)


def with_model_checks(checked: Audit, result: Result, sample: Market | None = None) -> Audit:
    """Add the audit of the templates: on the result's own market and form, or as an MPEC on a `sample`."""
    templates, form = Templates(tuple(result.templates.items())), result.summary.get("form", "tight")
    if form == "market":
        return checked
    checks = audit_model(templates, sample, "mpec") if sample else audit_model(templates, market_of(result.case), form)
    if has_edited_files(result):
        unread = "model.mod or data.dat has changed, and this check reads the templates"
        checks = [Check(check.name, "skipped", None, unread) for check in checks]
    checked = replace(checked, checks=checked.checks + checks)
    return checked if checked.passed else Audit(checked.checks, big_m=checked.big_m)


def _answer_checks(arrays: ResultArrays, templates: Templates, edits: Edits, in_haste: bool) -> list[Check]:
    if arrays.result.summary.get("form") == "market":
        return clearing_checks(arrays, submitted_steps(arrays)[0], templates, edits)
    if edits.model_is_bundled:
        checks = _solve_checks(arrays, templates, edits)
    elif in_haste:
        later = Check(_ROWS, "skipped", None, "the time limit came first. `pricemaker audit` checks them")
        checks = [*_solve_checks(arrays, templates, edits), later]
    else:  # translating the whole model takes as long as all the other checks
        size = len(arrays.size) // _BLOCKS_AS_SLOW_AS_A_SOLVED_ONE
        with Workers(worth_starting(min(1, available_cores() - 1), size)) as workers:
            of_the_rows = workers.begin(partial(_rows_check, arrays.result, arrays.market, templates))
            checks = [*_solve_checks(arrays, templates, edits), of_the_rows()]
    return [*checks, judge("big-M and status", agreement.big_m_claims(arrays))]


def _rows_check(result: Result, market: Market, templates: Templates) -> Check:
    return judge(_ROWS, edited_rows(result, market, templates))


def _solve_checks(arrays: ResultArrays, templates: Templates, edits: Edits) -> list[Check]:
    result, whole = arrays.result, edits.market_is_bundled
    checks = optimality_checks(arrays, edits, with_own=True)
    if whole:
        checks += [
            judge("strong duality", conditions.strong_duality(arrays)),
            judge("linear profit", conditions.linear_profit(arrays)),
        ]
    else:
        by_its_lp = edited_conditions(result, arrays.market, templates)
        checks = [
            check
            for check in checks
            if check.status != "skipped" and not (check.status == "pass" and check.name in by_its_lp)
        ]
        checks += [judge(name, residuals) for name, residuals in by_its_lp.items()]
    checks += agreement_checks(arrays, templates, edits)
    guarantee = "offers.csv and guaranteed profit"
    try:
        steps, offers = submitted_steps(arrays)
    except Incomplete as fault:
        return [*checks, Check(guarantee, "fail", None, str(fault))]
    again = Reclearing(arrays, steps) if whole else None
    checks += [judge("re-cleared with model's offers", again.with_model_offers())] if again else []
    earned = (
        again.with_submitted_offers()
        if again and not (edits.adds_to_the_profit and AddedProfit(templates, arrays.market).has_positions)
        else edited_clearing(result, arrays.market, offers.drop(columns="bus"), templates, edits)
    )
    checks.append(judge(guarantee, earned))
    if result.guaranteed_profit is None and checks[-1].status == "pass":
        checks[-1] = Check(guarantee, "skipped", None, "no profit is guaranteed")
    return [*checks, at_cost_check(arrays, again, templates, edits)]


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
