"""The answer under a user's templates: against their own LP and rows, and who pays whom in them."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..ampl.rendering.forms import open_problem, products_of
from ..ampl.rendering.library import Templates
from ..edits.analysis import Edits
from ..engines.translator import translate
from ..market.linear_market import dual_name, link_values
from ..market.matrix import Mask, Matrix, Vector
from ..market.model import Market
from ..market.records import Index, Values, converted
from ..results.offers import place_of
from ..results.result import Result
from ..solving.case_market import company_in, operators_market, own_products, row_duals_in
from .answer import Claim
from .arrays import ResultArrays
from .case_lp import BID, OFFER, offers_in_the_table
from .findings import TOLERANCE, Residual


class AddedMoney(NamedTuple):
    """`AddedMoney` holds what the templates cost each group in working units, net of what shared rows pay it."""

    rivals: float = 0.0
    consumers: float = 0.0
    others: float = 0.0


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
    """Return the stored values of a matrix's columns, of its rows' duals and of the offers, in working units."""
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


def _parties(lp: Matrix, market: Market, templates: Templates) -> tuple[np.ndarray, list[str | None], Mask]:
    """Return each column's group, its unit if it has one, and whether it is a product."""
    places = {name: product.unit for name, product in products_of(templates, market.features).items()}
    groups, is_product = np.full(len(lp.cost), "others", dtype=object), np.zeros(len(lp.cost), dtype=bool)
    units: list[str | None] = [None] * len(lp.cost)
    for name, columns in lp.columns.items():
        for index, at in columns.items():
            is_product[at] = name in places
            if name == "output" or name in places:
                units[at] = unit = index[places.get(name, 1)]
                groups[at] = "company" if market.is_own(unit) else "rivals"
            elif name == "consumption":
                groups[at] = "consumers"
    groups[lp.columns_among(market.own_columns)] = "company"  # the operator may not see its stores' levels
    return groups, units, is_product


def _added_costs(lp: Matrix, bundled: Matrix) -> Vector:
    added = lp.cost.copy()
    for name, columns in bundled.columns.items():
        for index, at in columns.items():
            if index in lp.columns.get(name, {}):
                added[lp.columns[name][index]] -= bundled.cost[at]
    return added


def added_money(claim: Claim, market: Market, templates: Templates) -> AddedMoney:
    """Return what the templates cost each group, entry by entry. It shares no arithmetic with the settlement."""
    lp, x, y, balances = claim.market.matrix, claim.x, claim.y, set(claim.market.matrix.rows["balance"].values())
    groups, units, is_product = _parties(lp, market, templates)
    paid: dict[str, float] = defaultdict(float)
    for row in np.flatnonzero(y):
        span = slice(lp.a.indptr[row], lp.a.indptr[row + 1])
        columns, amounts = lp.a.indices[span], y[row] * lp.a.data[span] * x[lp.a.indices[span]]
        is_own = groups[columns] == "company"
        if row in balances or not is_own.all():
            paid["company"] += amounts[is_own].sum()
        is_traded = (is_own | is_product[columns]).any() and len({units[at] for at in columns}) > 1
        for group in ("rivals", "consumers") if is_traded and row not in balances else ():
            paid[group] += amounts[groups[columns] == group].sum()
    energy = company_in(market, lp)
    beyond_energy = paid["company"] - (energy.paid @ y) @ energy.sold(x)
    added = _added_costs(lp, operators_market(Templates(), market).matrix) * x
    rivals, consumers, others = (float(added[groups == group].sum()) for group in ("rivals", "consumers", "others"))
    others += lp.offset + beyond_energy + paid["rivals"] + paid["consumers"]
    return AddedMoney(rivals - paid["rivals"], consumers - paid["consumers"], others)


def claim_under_edits(arrays: ResultArrays, templates: Templates, edits: Edits) -> Claim:
    """Return the stored answer in the LP that the templates state, with the company's limits if that can hold them."""
    market, result = arrays.market, arrays.result
    has_own_limits = edits.limits_the_company or bool(market.own_hydro or market.own_stores)
    linear = operators_market(templates, market, has_own_limits and edits.company_fits_the_market)
    matrix, values, blocks = linear.matrix, values_in(linear.matrix, result, market), len(market.own_blocks)
    asked = np.where(linear.is_own, np.nan, matrix.cost)
    if result.summary.get("form") != "market":
        asked[linear.company.columns[:blocks]] = linear.rules.surcharge[:blocks] + [
            values["offer"][i] for i in market.own_blocks
        ]
    sellers = [
        (t, market.name_of(u), OFFER if trade.sign > 0 else BID, arrays.mw)
        for (t, u, _), trade in market.trades.items()
    ]
    sellers += [
        (*place_of(templates, market, *key), matrix.own_units.get(key[0], 1.0))
        for key in own_products(templates, market, matrix)
    ]
    table = pd.DataFrame(sellers, columns=["period", "unit", "side", "size"]).astype(
        {"period": int, "unit": "str", "side": "str"}
    )
    return Claim(
        result,
        linear,
        market.scale.money,
        matrix.vector(values),
        row_duals_in(matrix, values),
        asked,
        *offers_in_the_table(arrays, linear, table),
        added=arrays.extra_profit.sum() / market.scale.money,
    )
