"""The audit of a result whose market a user wrote in AMPL: its tables against that market's LP, cleared afresh."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..ampl.scripts.conditions import Conditions
from ..engines.translator import translate
from ..errors import InputError
from ..market.linear_market import LinearMarket, row_signs
from ..market.matrix import Matrix, Vector, tangent
from ..market.records import Values
from ..results.foreign import ForeignResult, steps_in
from ..results.payments import member_texts, subscripts_text
from ..solving.linear.steps import SteppedMarket
from .edited import conditions_of_the_lp
from .findings import Audit, Check, Residual, judge
from .keys import Incomplete

_EXACT = 1e-9


def audit_foreign(result: ForeignResult, conditions: Conditions, market: LinearMarket, with_model: bool) -> Audit:
    try:
        checks = list(_answer_checks(result, conditions, market))
    except (Incomplete, InputError) as gap:
        checks = [Check("tables cover the market", "fail", None, str(gap))]
    is_a_solve = result.summary["form"] != "market"
    if is_a_solve:
        name, too_large = "model: derived conditions", "the market is large. `pricemaker audit` checks them"
        checks.append(
            judge(name, _derived_conditions(conditions, market))
            if with_model
            else Check(name, "skipped", None, too_large)
        )
    if not Audit(checks).passed:
        return Audit(checks, big_m=result.big_m)
    proves = [
        f"this dispatch and these prices clear the market under offers that are allowed, and earn {result.profit:,.2f}."
    ]
    if result.guaranteed_profit is not None:
        proves.append(f"offers.csv earns at least {result.guaranteed_profit:,.2f} however ties fall.")
    bounded = (
        f"that no offers earn more than {result.bound:,.2f}. That rests on the search's bound."
        if result.bound is not None
        else "that other offers would earn no more."
    )
    return Audit(checks, proves, [bounded, "that the market says what its author meant."], result.big_m)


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


def _answer_checks(result: ForeignResult, conditions: Conditions, market: LinearMarket) -> Iterator[Check]:
    (x, y), is_a_solve = stored_point(result, conditions, market.matrix), result.summary["form"] != "market"
    matrix, company, money = tangent(market.matrix, x), market.company, market.matrix.objective_unit
    steps, cost = steps_in(market, result.offers), matrix.cost.copy()
    asked = np.clip(company.sold(y @ matrix.a), market.rules.floor, market.rules.cap)
    cost[company.columns] = market.signs * asked
    under_offers = (
        replace(matrix, cost=cost).fixing(matrix.integer, x) if is_a_solve else matrix.fixing(market.is_own, x)
    )
    for name, residuals in conditions_of_the_lp(under_offers, x, y, money).items():
        yield judge(name, residuals)
    if matrix.integer.any():
        misses = np.abs(x - np.clip(np.round(x), np.ceil(matrix.low), np.floor(matrix.high))) * matrix.integer
        yield judge(
            "the company's integers",
            [Residual(misses.max(), 1e-6, matrix.column_names[misses.argmax()], " is not whole")],
        )
    tolerance = money * (1e-3 + 5e-8 * float(np.abs(company.net_sales(x)) @ np.abs(y)))
    payments = result.payments[result.payments["constraint"].isin(matrix.rows)]  # a row that defines a cost pays none
    paid = payments["payment"].sum(skipna=False) - money * (company.costs @ company.sold(x) + market.curved_cost(x))
    figures = {"summary.json, profit": money * market.profit(x, y), "payments.csv, less the costs": paid}
    yield judge(
        "tables agree", (Residual(abs(found - result.profit), tolerance, where) for where, found in figures.items())
    )
    if not is_a_solve:
        return
    if result.guaranteed_profit is None:
        yield Check("offers.csv and guaranteed profit", "skipped", None, "no profit is guaranteed")
    else:
        cleared = SteppedMarket(market, steps).point()
        short = np.nan if cleared is None else max(0.0, result.guaranteed_profit - money * cleared.profit)
        yield judge("offers.csv and guaranteed profit", [Residual(short, tolerance, "offers.csv, cleared again")])
    bound = np.inf if result.bound is None else result.bound
    is_open = (bound - result.profit) / max(abs(result.profit), 1.0) > result.summary["gap_target"] + 1e-8
    claims = [
        Residual(max(0.0, result.profit - bound), tolerance, "summary.json, bound", " is below the profit"),
        Residual(
            np.inf if is_open and result.status == "optimal" else 0.0, 1.0, "summary.json says optimal, but has a gap"
        ),
    ]
    yield judge("bound and status", claims)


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
