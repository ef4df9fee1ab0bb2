"""The audit of a whole result, of a case or of a market in AMPL."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ..ampl.rendering.library import PLANTS, Templates, bundled_sources
from ..ampl.scripts.conditions import Conditions
from ..case import views
from ..edits.analysis import Edits, analyse
from ..edits.changes import AddedProfit, tells_blocks_apart
from ..engines.translator import market_matrix, translate
from ..errors import InputError
from ..market.from_case import market_of
from ..market.linear_market import LinearMarket, row_signs
from ..market.matrix import Mask, Matrix, Vector
from ..market.model import Market
from ..market.records import Values
from ..results.from_clearing import profit_of_offers, under_offers
from ..results.result import Result, has_edited_files, is_at_cost, with_its_companies
from ..results.scripts import ScriptResult, steps_in
from ..results.settlement import member_texts, subscripts_text
from ..runtime.deadline import Deadline
from ..runtime.workers import Workers, available_cores, worth_starting
from . import agreement
from .answer import (
    COVERED,
    GUARANTEE,
    NO_GUARANTEE,
    PROFIT_AT_COST,
    Claim,
    at_cost_agrees,
    bound_agrees,
    concluded,
    guarantee_holds,
    not_covered,
    optimality_checks,
    payments_add_up,
    profit_agrees,
    steps_follow_prices,
)
from .arrays import ResultArrays
from .case_lp import claim_of_a_case
from .edited import AddedMoney, added_money, claim_under_edits, edited_rows
from .findings import Audit, Check, Incomplete, Residual, judge
from .model import audit_model
from .verdict import SECONDS, check_of_the_files, truth_of_a_case

_BLOCKS_AS_SLOW_AS_A_SOLVED_ONE = 30
_ROWS = "rows of the edited model"
_NOT_AS_BLOCKS = "the operator saw steps, which the templates do not treat as they do blocks"
_EXACT = 1e-9


def audit_with_its_model(result: Result, deadline: Deadline | None) -> Audit:
    """Audit a result and its model. The `deadline` is for the search that judges an edited model.mod."""
    if result.summary.get("form") != "market" and has_edited_files(result):
        checked = audit_result(replace(result, files={}))
        if checked.passed and (truth := truth_of_a_case(result)):
            return checked.with_check(check_of_the_files(result, truth, deadline or Deadline.after(SECONDS)))
    return with_model_checks(audit_result(result), result)


def audit_result(result: Result, edits: Edits | None = None, in_haste: bool = False) -> Audit:
    """Return the audit of the answer of a solve or a clearing with one outcome."""
    result, templates, form = (
        with_its_companies(result),
        Templates(tuple(result.templates.items())),
        result.summary.get("form", "tight"),
    )
    if edits is None:
        edits = (
            analyse(templates, market_of(result.case), "mpec" if form == "market" else form)
            if templates.own
            else Edits()
        )
    try:
        audit = CaseAudit(result, templates, edits)
        checks = [COVERED, *(audit.clearing_checks() if form == "market" else audit.solve_checks(in_haste))]
    except Incomplete as gap:
        checks = [not_covered(gap)]
    return concluded(result, checks, _ties_are_checked(result, edits), not edits.model_is_bundled)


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


def _rows_check(result: Result, market: Market, templates: Templates) -> Check:
    return judge(_ROWS, edited_rows(result, market, templates))


def _ties_are_checked(result: Result, edits: Edits) -> bool:
    return result.case.offer_floor is None and result.case.offer_cap is None and edits.market_is_bundled


class CaseAudit:
    """`CaseAudit` is the checks of one outcome of a case: in the audit's own LP, or in that of the templates if they
    change it."""

    def __init__(self, result: Result, templates: Templates, edits: Edits) -> None:
        self.result, self.templates, self.edits, self.arrays = result, templates, edits, ResultArrays(result)
        self.claim = claim_of_a_case(self.arrays) if edits.market_is_bundled else self._under_edits

    @cached_property
    def _under_edits(self) -> Claim:
        return claim_under_edits(self.arrays, self.templates, self.edits)

    @property
    def at_cost(self) -> Claim:
        """Return the claim whose market has all the limits that hold at cost."""
        return self.claim if self.edits.model_is_bundled else self._under_edits

    def clearing_checks(self) -> list[Check]:
        """Return the checks of a clearing. The company's blocks are not what it offered, so its steps stand in."""
        claim, edits, market, at_cost = self.claim, self.edits, self.claim.market, is_at_cost(self.result)
        is_checked = market.rules.is_offered.copy()
        if (
            at_cost or self._asks_its_costs()
        ):  # the company's own limits may then hold too, at prices that are not stored
            is_checked &= edits.model_is_bundled & ~market.matrix.columns_in(~market.is_known)[market.company.columns]
        if "product" not in self.result.offers and not edits.market_is_bundled:
            is_checked[len(self.arrays.market.trades) :] = False
        checks = [*optimality_checks(claim), judge("the company's steps", steps_follow_prices(claim, is_checked))]
        if not at_cost and not edits.market_is_bundled and not Audit(checks).passed and self._depends_on_the_steps():
            checks = [Check(check.name, "skipped", None, _NOT_AS_BLOCKS) for check in checks]
        if self.result.truthful_profit is not None and (not at_cost or (market.rules.is_offered & ~is_checked).any()):
            checks.append(self._at_cost_check())
        return checks + self._agreement_checks()

    def _asks_its_costs(self) -> bool:
        market, steps = self.claim.market, self.claim.steps
        prices = steps.price[market.rules.store[steps.offerer] < 0]
        return self.result.truthful_profit is None and bool(
            np.isin(prices.round(9), market.company.sold(market.matrix.cost).round(9)).all()
        )

    def _depends_on_the_steps(self) -> bool:
        """Return whether the templates state another market for these steps than for the blocks behind them."""
        market, offers = self.arrays.market, self.result.offers
        if tells_blocks_apart(self.templates, market):
            return True
        as_blocks, as_steps = (
            self.claim.market.matrix,
            market_matrix(self.templates, *under_offers(market, offers, self.templates)),
        )
        sides = ({*zip(lp.row_names, lp.row_low, lp.row_high, strict=True)} for lp in (as_blocks, as_steps))
        return any(
            name in as_blocks.row_names and name in as_steps.row_names for name, *_ in set.symmetric_difference(*sides)
        )

    def solve_checks(self, in_haste: bool) -> list[Check]:
        if self.edits.model_is_bundled:
            return self._checks_of_the_answer()
        if in_haste:
            return [
                *self._checks_of_the_answer(),
                Check(_ROWS, "skipped", None, "the time limit came first. `pricemaker audit` checks them"),
            ]
        # Translating the whole model takes as long as all the other checks.
        with Workers(
            worth_starting(min(1, available_cores() - 1), len(self.arrays.size) // _BLOCKS_AS_SLOW_AS_A_SOLVED_ONE)
        ) as workers:
            of_the_rows = workers.begin(partial(_rows_check, self.result, self.arrays.market, self.templates))
            return [*self._checks_of_the_answer(), of_the_rows()]

    def _checks_of_the_answer(self) -> list[Check]:
        try:
            guarantee = judge(GUARANTEE, self._offers_cleared_again())
        except Incomplete as fault:
            guarantee = Check(GUARANTEE, "fail", None, str(fault))
        if self.result.guaranteed_profit is None and guarantee.status == "pass":
            guarantee = NO_GUARANTEE
        big_m = judge("big-M and status", agreement.big_m_claims(self.arrays))
        return [*optimality_checks(self.claim), *self._agreement_checks(), guarantee, self._at_cost_check(), big_m]

    def _at_cost_check(self) -> Check:
        if self.result.truthful_profit is None:
            return Check(PROFIT_AT_COST, "skipped", None, "no such profit is stated")
        return judge(PROFIT_AT_COST, agreement.figures_at_cost_agree(self.arrays, self.at_cost))

    def _agreement_checks(self) -> list[Check]:
        arrays, claim, templates, edits = self.arrays, self.claim, self.templates, self.edits
        added = AddedMoney() if edits.market_is_bundled else added_money(claim, arrays.market, templates)
        tables = [
            *agreement.tables_agree(arrays),
            *agreement.surplus_adds_up(arrays, added, claim.tolerance),
            *agreement.levels_follow(arrays, claim),
        ]
        if len(self.result.payments):  # results of earlier releases have none
            tables += payments_add_up(claim, self.result.payments)
        summary = [profit_agrees(claim), *agreement.summary_agrees(arrays, edits.every_clearing_is_an_answer)]
        checks = [judge("tables agree", tables), judge("summary agrees", summary)]
        # A user's own version of the plants' template states other limits, which its rows then check.
        is_edited = templates.state_plants and (PLANTS, bundled_sources()[PLANTS]) not in templates.own
        if not is_edited and len(views.plants(arrays.case)):
            of_plants = agreement.plants_agree(arrays, templates.state_only_plants or not edits.adds_to_the_profit)
            checks.append(judge("starts and limits of the plants", of_plants))
        return checks

    def _offers_cleared_again(self) -> Iterator[Residual]:
        claim, market, steps = self.claim, self.claim.market, self.claim.steps
        is_guaranteed, is_free = self.result.guaranteed_profit is not None, _ties_are_checked(self.result, self.edits)
        if not self.edits.market_is_bundled or (
            self.edits.adds_to_the_profit and AddedProfit(self.templates, self.arrays.market).has_positions
        ):
            if is_guaranteed:  # only the templates can say what the operator makes of steps
                earned = profit_of_offers(self.arrays.market, self.result.offers, self.templates, self.edits)
                yield guarantee_holds(claim, earned / claim.money - claim.added)
            return
        stepped, is_a_unit = claim.stepped, market.rules.is_offered & (market.rules.store < 0) & (market.signs > 0)
        if is_guaranteed:
            yield guarantee_holds(claim, market.profit(stepped.x, stepped.y))
        if is_free or (is_guaranteed and self.arrays.stores.own.any()):
            misses = claim.by_trader(market.company.sold(stepped.x - claim.x)) * (
                market.rules.is_offered & (is_free | ~is_a_unit)
            )
            yield from claim.worst_of_the_company(np.abs(misses), "offers.csv does not bring its plan about")
        if is_free:
            yield from self._a_tick_on_both_sides(is_a_unit)
        if is_free and is_guaranteed:
            # Each MW is paid at least what it asks, unless it is forced or sold ahead. Only then are LPs needed.
            needs_lps = market.company.contracted.any() or (market.rules.most_below_the_floor[is_a_unit] > 0).any()
            as_asked = steps.price @ stepped.accepted - market.company.costs @ market.company.sold(stepped.x)
            yield guarantee_holds(claim, stepped.extreme_profit(best=False) if needs_lps else as_asked, "is sure of")

    def _a_tick_on_both_sides(self, is_a_unit: Mask) -> Iterator[Residual]:
        """Yield how far a unit's steps miss its plan a tick below the price, and the rest of it a tick above."""
        arrays, claim, steps = self.arrays, self.claim, self.claim.steps
        tick = arrays.case.offer_tick / arrays.per_mwh
        margin, least = (
            (claim.market.company.paid @ claim.y)[steps.offerer] - steps.price,
            max(tick * (1 - 1e-3) - 1e-8, tick / 2),
        )
        planned = claim.by_trader(claim.market.company.sold(claim.x))
        capacity = claim.by_trader(arrays.size[arrays.own] / arrays.mw, np.flatnonzero(is_a_unit))
        for sign, wanted, words in (
            (1, planned, "below the price is not its plan"),
            (-1, capacity - planned, "above the price is not the rest"),
        ):
            offered = claim.by_trader(steps.size * (sign * margin >= least), steps.offerer)
            yield from claim.worst_of_the_company(
                np.abs(offered - wanted) * is_a_unit, f"what its unit offers a tick {words}"
            )


def audit_script(result: ScriptResult, conditions: Conditions, market: LinearMarket, with_model: bool) -> Audit:
    try:
        checks = list(_answer_checks(_claim(result, conditions, market)))
    except (Incomplete, InputError) as gap:
        checks = [Check("tables cover the market", "fail", None, str(gap))]
    if result.summary["form"] != "market":
        name, too_large = "model: derived conditions", "the market is large. `pricemaker audit` checks them"
        checks.append(
            judge(name, _derived_conditions(conditions, market))
            if with_model
            else Check(name, "skipped", None, too_large)
        )
    return concluded(result, checks, ties_are_checked=False, is_the_users=True)


def stored_values(result: Result, name: str, members: dict) -> dict:
    if name not in result.variables:
        raise Incomplete(f"variables/{name}.csv is missing")
    table = result.variables[name]
    subscripts = (table[column].tolist() for column in table.columns.drop("value"))
    keys = map(",".join, zip(*subscripts, strict=True)) if table.shape[1] > 1 else [""] * len(table)
    known = dict(zip(keys, table["value"].tolist(), strict=True))
    try:
        return {index: known[",".join(texts)] for index, texts in member_texts(members).items()}
    except KeyError as error:
        raise Incomplete(f"variables/{name}.csv has no row for {error.args[0]}") from None


def stored_point(result: ScriptResult, conditions: Conditions, matrix: Matrix) -> tuple[Vector, Vector]:
    x = matrix.vector({name: stored_values(result, name, members) for name, members in matrix.columns.items()})
    duals = {name: stored_values(result, conditions.dual_of(name), members) for name, members in matrix.rows.items()}
    return x, row_signs(matrix) * matrix.row_vector(duals)


def _derived_conditions(conditions: Conditions, market: LinearMarket) -> Iterator[Residual]:
    """Check the conditions that were derived from a market in AMPL. Two linear expressions that agree at a random point
    are the same. So the text's rows and its objective are compared there with what the market's matrix says that they
    must be."""
    lp, form, chance = conditions.market.matrix, translate(conditions.problem("open")), np.random.default_rng(0)
    x, asked = chance.uniform(1, 2, (2, len(lp.cost)))
    y = chance.uniform(1, 2, len(lp.row_low)) * row_signs(lp) * (np.diff(lp.a.indptr) > 0)
    ends = {"min": lp.low, "max": lp.high}
    rents = {side: chance.uniform(1, 2, len(end)) * np.isfinite(end) * ~lp.integer for side, end in ends.items()}
    slacks = {
        "min": np.where(lp.integer, np.inf, x - lp.low),
        "max": np.where(lp.integer, np.inf, lp.high - x),
        "": np.where(np.isinf(lp.row_low), lp.row_high - lp.a @ x, lp.a @ x - lp.row_low),
    }

    def by_name(side: str, numbers: Vector) -> Values:
        return lp.values(numbers) if side else lp.row_values(numbers)

    duals = {side: by_name(side, numbers) for side, numbers in (rents | {"": np.abs(y)}).items()}
    values = lp.values(x) | {conditions.offer_of(name): lp.values(asked)[name] for name in conditions.sides}
    values |= {dual: duals[side].get(name, {}) for dual, (name, side) in conditions.origins.items()}
    point, cost = form.vector(values), lp.slopes(x).copy()
    found = form.row_values(form.a @ point - form.row_low)
    cost[market.company.columns] = market.signs * market.rules.is_offered * asked[market.company.columns]
    reduced = np.where(
        lp.integer, np.inf, cost - y @ lp.a - rents["min"] + rents["max"]
    )  # an integer has no conditions
    wanted = {conditions.named(f"{name}_stationarity"): table for name, table in lp.values(reduced).items()}
    paired, slack_tables = (
        {pair.dual: pair.name for pair in conditions.derived.pairs},
        {side: by_name(side, s) for side, s in slacks.items()},
    )
    for dual, (name, side) in conditions.origins.items():
        if dual in paired:
            wanted[f"{paired[dual]}_slack_side"] = slack_tables[side].get(name, {})
    for name, table in wanted.items():
        for index, value in ((index, value) for index, value in table.items() if value < np.inf):
            if not (miss := abs(found.get(name, {}).get(index, np.nan) - value)) <= _EXACT * 1e3 * (1 + abs(value)):
                yield Residual(miss, _EXACT, f"{name}[{subscripts_text(index)}]", " is not what the market implies")
    bounds = sum(
        sign * np.where(np.isinf(ends[side]), 0.0, ends[side]) * rents[side] for side, sign in (("min", 1), ("max", -1))
    )
    sides = np.where(np.isinf(lp.row_low), lp.row_high, lp.row_low) * y * market.is_shared
    curves = (lp.slopes(x) - lp.cost) * x * np.where(market.is_own, 1 / 2, 1)  # another's curve is a rent as well
    terms = np.r_[-lp.cost * x, -curves, bounds * ~market.is_own, sides]
    yield Residual(
        abs(form.objective(point) - terms.sum()),
        _EXACT * (1 + np.abs(terms).sum()),
        "the profit",
        " is not the welfare less the rents",
    )


def _claim(result: ScriptResult, conditions: Conditions, market: LinearMarket) -> Claim:
    """Return the stored answer. In a solve, the company asks what it faces, as far as its floor and cap allow."""
    x, y = stored_point(result, conditions, market.matrix)
    asked, offers = market.matrix.slopes(x).copy(), np.clip(market.faced(y), market.rules.floor, market.rules.cap)
    asked[market.company.columns] = np.nan if result.summary["form"] == "market" else market.signs * offers
    asked[market.matrix.integer] = np.nan
    return Claim(result, market, market.matrix.objective_unit, x, y, asked, partial(steps_in, market, result.offers))


def _answer_checks(claim: Claim) -> Iterator[Check]:
    result, market = claim.result, claim.market
    claim.read_steps()  # it refuses offers that are not allowed
    yield from optimality_checks(claim)
    payments = result.payments[
        result.payments["constraint"].isin(market.matrix.rows)
    ]  # a row that defines a cost pays none
    yield judge("tables agree", payments_add_up(claim, payments))
    yield judge(
        "summary agrees",
        [profit_agrees(claim), *(bound_agrees(result, result.profit, claim.money) if claim.is_a_solve else ())],
    )
    if not claim.is_a_solve:
        return
    if result.guaranteed_profit is None:
        yield NO_GUARANTEE
    else:
        yield judge(GUARANTEE, [guarantee_holds(claim, market.profit(claim.stepped.x, claim.stepped.y))])
    if market.has_free_offers and not market.matrix.integer.any() and result.truthful_profit is not None:
        yield judge(PROFIT_AT_COST, [at_cost_agrees(claim, result.truthful_profit, "summary.json, truthful_profit")])
