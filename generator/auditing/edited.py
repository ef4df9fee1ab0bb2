"""Checks that only a user's own templates make possible: the answer against the edited model's rows."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from ..ampl.rendering.forms import open_problem
from ..ampl.rendering.library import Templates
from ..edits.permissions import Edits
from ..engines.choice import EmbeddedEngine
from ..engines.highs import LinearProgram
from ..engines.translator import market_matrix, translate, translated_market
from ..market.from_case import market_of
from ..market.linear_market import row_signs
from ..market.matrix import Matrix, Vector
from ..market.model import Market
from ..market.outcomes import dual_name, link_values
from ..market.records import Index, Values, converted
from ..results.from_clearing import cleared_result, profit_of_offers
from ..results.result import Result
from ..solving.case_market import operators_market, row_duals_in
from .at_cost import AtCost
from .findings import Residual
from .keys import TOLERANCE


def _stored_values(result: Result) -> dict[str, dict[tuple[str, ...], float]]:
    def by_text(table: pd.DataFrame, keys: list[str], column: str) -> dict[tuple[str, ...], float]:
        parts = [
            table[key].astype(object).where(table[key].notna(), "").tolist() for key in keys if table[key].notna().any()
        ]
        indices = zip(*(map(_text, part) for part in parts), strict=True) if parts else [()] * len(table)
        return dict(zip(indices, table[column].tolist(), strict=True))

    blocks = ["period", "unit", "block"]
    values = {
        "output": by_text(result.dispatch, blocks, "quantity"),
        "offer": by_text(result.dispatch, blocks, "offer"),
        "consumption": by_text(result.consumption, ["period", "consumer", "block"], "quantity"),
        "price": by_text(result.prices, ["period", "bus"], "price"),
        "angle": by_text(result.angles, ["period", "bus"], "angle"),
        "flow": by_text(result.flows, ["period", "line"], "flow"),
        "transfer": by_text(result.interconnector_flows, ["period", "interconnector"], "flow"),
    }
    levels = result.storage_levels.assign(level=result.storage_levels["level"] / result.case.period_hours)
    columns = {"mw_charged": "charge", "mw_discharged": "discharge", "mw_spilt": "spill", "energy_held": "level"}
    values |= {name: by_text(levels, ["period", "storage"], column) for name, column in columns.items()}
    values["mw_bought"] = values["consumption"]
    values |= {
        str(name): by_text(rows, ["period", "item", "block"], "value") for name, rows in result.duals.groupby("name")
    }
    return values | {
        name: by_text(table, list(table.columns.drop("value")), "value") for name, table in result.variables.items()
    }


@lru_cache(maxsize=10_000)
def _text(part: object) -> str:
    return part if isinstance(part, str) else f"{part:g}"


def values_in(matrix: Matrix, result: Result, market: Market) -> Values:
    """The stored values of a matrix's columns, of its rows' duals and of the offers, in working units."""
    stored = _stored_values(result)
    wanted: dict[str, Iterable[Index]] = {dual_name(name): rows for name, rows in matrix.rows.items()}
    values = {
        name: {
            index: stored.get(name, {}).get(tuple(_text(market.name_of(p)) for p in index), 0.0) for index in positions
        }
        for name, positions in (wanted | {"offer": market.own_blocks} | matrix.columns).items()
        if name in stored or name in matrix.columns
    }
    return converted(values, {name: 1 / unit for name, unit in market.scale.variables.items()})


def _worst(what: str, names: Any, sizes: Vector, fault: str) -> Iterator[Residual]:
    if len(sizes):
        at = int(np.argmax(sizes))
        yield Residual(max(sizes[at], 0.0), TOLERANCE, f"{what} {names[at]}".strip(), fault)


def edited_conditions(result: Result, market: Market, templates: Templates) -> dict[str, list[Residual]]:
    """The optimality conditions, worked out from the edited market's LP and not from any that were written or derived.
    The duals of bounds are what the other duals leave of each cost."""
    lp = market_matrix(templates, market)
    values, cost = values_in(lp, result, market), lp.cost.copy()
    for index, at_cost in market.offers_at_cost().items():
        cost[lp.columns["output"][index]] += values["offer"][index] - at_cost
    lp = replace(lp, cost=cost, known_columns=lp.columns, known_rows=lp.rows)
    x, y = lp.vector(values), row_duals_in(lp, values)
    chosen = operators_market(templates, market).company.columns[
        len(market.own_blocks) :
    ]  # they are offered at their prices
    lp = lp.fixing(np.isin(np.arange(len(x)), chosen), x)
    return conditions_of_the_lp(lp, x, y, market.scale.money)


def conditions_of_the_lp(lp: Matrix, x: Vector, y: Vector, money: float) -> dict[str, list[Residual]]:
    """Whether a dispatch and its rows' duals are optimal in it."""
    signs, activity, reduced = row_signs(lp), lp.a @ x, lp.cost - lp.a.T @ y
    terms, by_row, by_column = lp.a.tocoo(), np.ones(len(y)), np.ones(len(x))
    np.maximum.at(by_row, terms.row, np.abs(terms.data))
    np.maximum.at(by_column, terms.col, np.abs(terms.data))
    slack, is_limit = np.minimum(activity - lp.row_low, lp.row_high - activity) / by_row, lp.row_low < lp.row_high
    room, end = np.where(reduced > 0, x - lp.low, lp.high - x), np.where(reduced > 0, lp.low, lp.high)
    rents = y @ np.where(signs > 0, lp.row_low, lp.row_high) + reduced @ np.where(np.isinf(end), x, end) + lp.offset
    again = LinearProgram(lp)
    tolerance = money * (1e-3 + 5e-8 * float((np.abs(lp.cost) + abs(lp.a).T @ np.abs(y)) @ np.abs(x)))
    least = again.objective if again.solve() else np.nan
    return {
        "primal feasibility": [
            *_worst("", lp.row_names, -slack, " is broken"),
            *_worst("", lp.column_names, np.maximum(lp.low - x, x - lp.high), " is out of bounds"),
        ],
        "dual feasibility": [*_worst("the price of", lp.row_names, -signs * y * is_limit, " is negative")],
        "stationarity": [*_worst("", lp.column_names, np.minimum(np.abs(reduced) / by_column, room), " could gain")],
        "complementarity": [*_worst("", lp.row_names, np.minimum(slack, np.abs(y)), " has both slack and a price")],
        "strong duality": [
            Residual(money * abs(lp.objective(x) - rents), tolerance, "declared cost against the rents")
        ],
        "re-cleared with model's offers": [
            Residual(money * abs(lp.objective(x) - least), tolerance, "declared cost against the least possible")
        ],
    }


def edited_rows(result: Result, market: Market, templates: Templates) -> Iterator[Residual]:
    problem = open_problem(templates, market)
    matrix = translate(problem)
    values = values_in(matrix, result, market)
    x = matrix.vector(values | {"link_value": link_values(market, values)})
    activity, scale = matrix.a @ x, np.maximum(1, abs(matrix.a).max(axis=1).toarray().ravel())
    slacks, duals = matrix.pair_rows(pair.name for pair in problem.pairs)
    sides = activity - matrix.row_low
    for what, names, sizes in (
        ("is broken", matrix.row_names, np.maximum(matrix.row_low - activity, activity - matrix.row_high) / scale),
        ("is out of bounds", matrix.column_names, np.maximum(matrix.low - x, x - matrix.high)),
        ("is not whole", matrix.column_names, np.abs(x - np.round(x)) * matrix.integer),
        ("has both slack and a price", matrix.row_names[slacks], np.minimum(sides[slacks], sides[duals])),
    ):
        worst = int(np.argmax(sizes))
        yield Residual(max(sizes[worst], 0.0), TOLERANCE, names[worst].replace("_slack_side", ""), f" {what}")
    money = market.scale.money
    tolerance = money * (1e-3 + 5e-8 * float(np.abs(matrix.cost) @ np.abs(x)))
    yield Residual(
        abs(money * matrix.objective(x) - result.profit), tolerance, "the edited objective against the profit"
    )


def edited_clearing(
    result: Result, market: Market, offers: pd.DataFrame, templates: Templates, edits: Edits
) -> Iterator[Residual]:
    if result.guaranteed_profit is not None:
        earned = cleared_result(result.case, market, offers, templates, edits, EmbeddedEngine(), False).profit
        what = f"offers.csv earns {earned:.2f} in the edited market, and {result.guaranteed_profit:.2f} is guaranteed"
        yield Residual(max(0.0, result.guaranteed_profit - earned), 1e-3 * market.scale.money, what)


def edited_submission(result: Result, templates: Templates, edits: Edits) -> Iterator[Residual]:
    """Of one scenario: cleared again, the offers keep the company's limits and earn what is stated."""
    market, offers = market_of(result.case), result.offers[["period", "unit", "step", "quantity", "price"]]
    earned = profit_of_offers(market, offers, templates, edits)
    what = " break a limit of the company's" if np.isnan(earned) else f" earn {earned:.2f}"
    yield Residual(abs(earned - result.profit), 1e-3 * market.scale.money, "the offers", what)


def edited_at_cost(market: Market, templates: Templates, edits: Edits) -> AtCost:
    """The edited market cleared at cost, by the templates' own LP."""
    has_own_limits = edits.limits_the_company or bool(market.own_hydro or market.own_stores)
    with_company = has_own_limits and edits.company_fits_the_market  # or else another check's matrix serves
    matrix = translated_market(templates, market, market.offers_at_cost(), with_company)
    lp = LinearProgram(matrix)
    x, y = (lp.x, lp.duals) if lp.solve() else (np.full(len(matrix.cost), np.nan), np.zeros(len(matrix.row_low)))
    return AtCost(matrix, x, y, operators_market(templates, market, with_company).company, market.scale.money)
