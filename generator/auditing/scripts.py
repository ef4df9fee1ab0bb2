"""The audit of a result whose market a user wrote in AMPL: its tables against that market's LP, cleared afresh."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ..ampl.scripts.conditions import Conditions
from ..engines.translator import translate
from ..errors import InputError
from ..market.linear_market import LinearMarket, row_signs
from ..market.matrix import Matrix, Vector
from ..market.records import Values
from ..results.scripts import ForeignResult, steps_in
from ..results.settlement import member_texts, subscripts_text
from .answer import (
    GUARANTEE,
    NO_GUARANTEE,
    PROFIT_AT_COST,
    Claim,
    at_cost_agrees,
    bound_agrees,
    concluded,
    guarantee_holds,
    optimality_checks,
    payments_add_up,
    profit_agrees,
)
from .findings import Audit, Check, Incomplete, Residual, judge

_EXACT = 1e-9


def audit_foreign(result: ForeignResult, conditions: Conditions, market: LinearMarket, with_model: bool) -> Audit:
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


def _stored(result: ForeignResult, name: str, members: dict) -> dict:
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


def stored_point(result: ForeignResult, conditions: Conditions, matrix: Matrix) -> tuple[Vector, Vector]:
    x = matrix.vector({name: _stored(result, name, members) for name, members in matrix.columns.items()})
    duals = {name: _stored(result, conditions.dual_of(name), members) for name, members in matrix.rows.items()}
    return x, row_signs(matrix) * matrix.row_vector(duals)


def _derived_conditions(conditions: Conditions, market: LinearMarket) -> Iterator[Residual]:
    """Two linear expressions that agree at a random point are the same. So the text's rows and its objective are
    compared there with what the market's matrix says that they must be."""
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
    point, cost = form.vector(values), lp.cost.copy()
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
    terms = np.r_[-lp.cost * x, bounds * ~market.is_own, sides]
    yield Residual(
        abs(form.objective(point) - terms.sum()),
        _EXACT * (1 + np.abs(terms).sum()),
        "the profit",
        " is not the welfare less the rents",
    )


def _claim(result: ForeignResult, conditions: Conditions, market: LinearMarket) -> Claim:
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
