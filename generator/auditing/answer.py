"""The whole audit of a result."""

from itertools import chain

from ..bounds.from_case import market_of
from ..bounds.market import Market
from ..rendering.library import Templates
from ..results.result import Result
from ..search.edits import Edits, analyse
from . import agreement, conditions
from .edited import edited_clearing, edited_rows
from .findings import Audit, Check, judge
from .ledger import Incomplete, Ledger
from .model import ModelAudit
from .reclearing import Reclearing, submitted_steps

_SAMPLED_PERIODS = 3
_EDITED = "the templates change the market, which this arithmetic does not know"


def audit_model(templates: Templates, market: Market, form: str) -> list[Check]:
    """Edited templates on the whole horizon. The bundled ones treat all periods alike, so a few serve."""
    if not templates.own and len(market.periods) > _SAMPLED_PERIODS and not market.hydro:
        market = market.within(market.periods[:_SAMPLED_PERIODS])
    return ModelAudit(templates, market, form).checks()


def audit_result(result: Result, with_model: bool = True, edits: Edits | None = None) -> Audit:
    templates, form = Templates(tuple(result.templates.items())), result.summary.get("form", "tight")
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


def _answer_checks(book: Ledger, templates: Templates, edits: Edits) -> list[Check]:
    result = book.result
    agreeing = [
        judge("tables agree", agreement.tables_agree(book)),
        judge("summary agrees", agreement.summary_agrees(book)),
    ]
    if result.summary.get("form") == "market":
        return [judge("primal feasibility", conditions.primal_feasibility(book)), *agreeing]
    whole, limits = not edits.market_edited, not (edits.market_edited and edits.reach == "other")
    stationarity = chain(conditions.block_stationarity(book), conditions.network_stationarity(book) if whole else ())
    planned = [
        ("primal feasibility", limits, conditions.primal_feasibility(book)),
        ("offers allowed", True, conditions.allowed_offers(book)),
        ("dual feasibility", limits, conditions.dual_feasibility(book)),
        ("stationarity" if whole else "stationarity of the blocks", limits, stationarity),
        ("complementarity", limits, conditions.complementarity(book)),
        ("strong duality", whole, conditions.strong_duality(book)),
        ("linear profit", whole, conditions.linear_profit(book)),
    ]
    checks = [
        judge(name, residuals) if known else Check(name, "skipped", None, _EDITED) for name, known, residuals in planned
    ]
    checks += agreeing
    guarantee = "offers.csv and guaranteed profit"
    try:
        steps, offers = submitted_steps(book)
    except Incomplete as fault:
        return [*checks, Check(guarantee, "fail", None, str(fault))]
    if whole:
        again = Reclearing(book, steps)
        checks += [
            judge("re-cleared with model's offers", again.with_model_offers()),
            judge(guarantee, again.with_submitted_offers()),
        ]
    else:
        checks.append(Check("re-cleared with model's offers", "skipped", None, _EDITED))
        checks.append(
            judge(
                guarantee, edited_clearing(result, market_of(result.case), offers.drop(columns="bus"), templates, edits)
            )
        )
    if result.guaranteed_profit is None and checks[-1].status == "pass":
        checks[-1] = Check(guarantee, "skipped", None, "no profit is guaranteed")
    if edits.reach != "none":
        checks.append(judge("rows of the edited model", edited_rows(result, market_of(result.case), templates)))
    return [*checks, judge("big-M and status", agreement.big_m_claims(book))]


def _claims(result: Result, edits: Edits) -> tuple[list[str], list[str]]:
    if result.summary.get("form") == "market":
        return ["the dispatch keeps every limit of the market."], [
            "that it is the cheapest one: this is a clearing, not a solve."
        ]
    market = "the edited market, by the templates' own rows" if edits.market_edited else "the market"
    proves = [f"these offers, dispatch and prices are an equilibrium of {market}, and earn {result.profit:,.2f}."]
    if result.guaranteed_profit is not None:
        free = result.case.offer_floor is None and result.case.offer_cap is None and not edits.market_edited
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
    if edits.reach != "none":
        rests_on.append("that the added rows say what their author meant.")
    return proves, rests_on
