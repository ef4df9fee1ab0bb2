"""A case as a labelled linear market, with or without a user's templates, and its points under the model's names."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..ampl.rendering.forms import products_of
from ..ampl.rendering.library import Templates
from ..edits.changes import AddedProfit, changes_in, extra_profit
from ..engines.translator import market_matrix, translated_market
from ..market.components.stores import OWN_LEVEL_ROWS
from ..market.linear_market import (
    LinearMarket,
    OfferRules,
    Seller,
    dual_name,
    link_values,
    one_row_each,
    row_signs,
    shared_rows,
    terms_paid,
    with_block_duals,
)
from ..market.matrix import Key, Matrix, Vector
from ..market.model import Market
from ..market.records import Index, Values, merge_values


def own_products(templates: Templates, market: Market, matrix: Matrix) -> dict[Key, int]:
    """Return the company's columns among the `unit_variables`."""
    return {
        (name, index): at
        for name, product in products_of(templates, market.features).items()
        for index, at in matrix.columns.get(name, {}).items()
        if market.is_own(index[product.unit])
    }


def _own_business(templates: Templates, market: Market, matrix: Matrix) -> list[int]:
    """Return the company's columns that the operator pays nothing: levels, its own variables, and the steps of
    products."""
    families = {*changes_in(templates, market.features).companys}
    if market.product_steps is not None:
        families |= {f"{name}_step" for name in products_of(templates, market.features)}
    levels = matrix.columns_among(market.own_columns[len(market.trades) :])
    added = (at for name in sorted(families) for at in matrix.columns.get(name, {}).values())
    return [*levels, *added]


def is_paid_beyond_energy(market: Market, linear: LinearMarket) -> bool:
    """Return whether the company is paid anything but its bus's price for its MW."""
    differs = linear.company.paid[: len(market.trades)] != company_in(market, linear.matrix).paid
    return bool(differs.nnz or linear.rules.is_offered[len(market.trades) :].any())


def row_duals_in(matrix: Matrix, values: Values) -> Vector:
    return row_signs(matrix) * matrix.row_vector({name: values.get(dual_name(name), {}) for name in matrix.rows})


def with_positions(company: Seller, matrix: Matrix, added: AddedProfit) -> Seller:
    """Return the company with the terms of `extra_profit` that are settled at a price."""
    per_unit, one_of_each = added.per_unit(added.duals), matrix.row_values(row_signs(matrix))
    held = np.zeros(len(matrix.row_low))
    for name, rows in matrix.rows.items():
        for index, amount in per_unit.get(dual_name(name), {}).items():
            held[rows[index]] += amount * one_of_each[name][index]
    return replace(company, contracted=company.contracted - held)


def linear_market(templates: Templates, market: Market) -> LinearMarket:
    """Return the market at its true costs, with the company's own limits and all that is added to its profit."""
    at_cost = {index: trade.block.price for index, trade in market.trades.items()}
    matrix = translated_market(templates, market, at_cost, with_company=True)
    linear = marked(templates, market, matrix, at_cost)
    company, cost = linear.company, matrix.cost.copy()
    if extra_profit(templates, market.features):
        added = AddedProfit(templates, market)
        costs = company.costs - company.sold(matrix.rates_as_vector(added.per_unit(~added.duals)))
        company = replace(
            with_positions(company, matrix, added), costs=costs, contract_value=company.contract_value + added.constant
        )
    cost[company.columns] = company.signs * company.costs
    return replace(linear, matrix=replace(matrix, cost=cost), company=company)


def company_in(market: Market, matrix: Matrix) -> Seller:
    trades, balance, contracted = market.trades, matrix.rows["balance"], np.zeros(len(matrix.row_low))
    contracted[[balance[index] for index in market.contracted]] = list(market.contracted.values())
    return Seller(
        np.array([matrix.columns[trade.variable][trade.subscripts] for trade in trades.values()], dtype=int),
        one_row_each(np.array([balance[i[0], t.block.bus] for i, t in trades.items()], dtype=int), len(contracted)),
        np.array([trade.block.price for trade in trades.values()]),
        contracted,
        market.contract_value,
        np.array([trade.sign for trade in trades.values()], dtype=float),
    )


def named_values(market: Market, matrix: Matrix, x: Vector, y: Vector) -> Values:
    """Return the columns, the rows' duals and the link values. A limit's dual is positive."""
    duals = matrix.row_values(np.where(matrix.row_low == matrix.row_high, y, np.abs(y)))
    values = matrix.values(x) | {dual_name(name): table for name, table in duals.items()}
    return values | {"link_value": link_values(market, values)}


def all_values(market: Market, linear: LinearMarket, x: Vector, y: Vector) -> Values:
    """Return every variable of the single-level form. The company asks what it faces, within its floor and cap."""
    matrix, y, blocks = linear.matrix, y * linear.is_known, len(market.own_blocks)
    counted = np.clip(linear.faced(y), linear.rules.floor, linear.rules.cap)[:blocks]
    cost = matrix.cost.copy()
    cost[linear.company.columns[:blocks]] = counted
    of_bounds = duals_of_bounds(market, replace(linear, matrix=replace(matrix, cost=cost)), y, with_blocks=True)
    offers = dict(zip(market.own_blocks, (counted - linear.rules.surcharge[:blocks]).tolist(), strict=True))
    return merge_values([with_block_duals(market, named_values(market, matrix, x, y)), of_bounds, {"offer": offers}])


def duals_of_bounds(market: Market, linear: LinearMarket, y: Vector, with_blocks: bool) -> Values:
    """Return the duals of the bounds, which in an edited market do not follow from the prices alone.

    Of the company's columns, only its blocks have any, and only `with_blocks`.
    """
    matrix, units = linear.matrix, market.scale.variables
    reduced_costs = (matrix.cost - y @ matrix.a).tolist()
    chosen = set(linear.company.columns[len(market.own_blocks) * with_blocks :].tolist())
    duals: Values = {}
    for name, positions in matrix.columns.items():
        for side, sign, ends in (("min", 1.0, matrix.low), ("max", -1.0, matrix.high)):
            dual = f"{name}_{side}_dual"
            unit = 1.0 if dual in units else matrix.objective_unit / matrix.own_units.get(name, units.get(name, 1.0))
            for index, at in positions.items():
                if math.isfinite(ends[at]) and at not in chosen:
                    duals.setdefault(dual, {})[index] = max(0.0, sign * reduced_costs[at] * unit)
    return duals


def marked(templates: Templates, market: Market, matrix: Matrix, asked: dict[Index, float]) -> LinearMarket:
    """Mark the company in a case's LP, which was built with these offers and keeps them as its costs.

    Its columns are its trades, then its other products, then its own business.
    """
    company, trades = company_in(market, matrix), market.trades
    offers = [asked.get(index, trade.block.price) for index, trade in trades.items()]
    surcharges, products = company.sold(matrix.cost) - offers, own_products(templates, market, matrix)
    columns = np.array([*company.columns, *products.values(), *_own_business(templates, market, matrix)], dtype=int)

    def of_trades(values: Any, others: float) -> Vector:
        return np.r_[np.broadcast_to(values, len(trades)), np.full(len(columns) - len(trades), others)]

    is_shared = shared_rows(matrix, columns) | matrix.rows_of("balance")
    if templates.own or len(columns) > len(trades):
        signs, costs = of_trades(company.signs, 1.0), of_trades(company.costs, 0.0)
        costs[len(trades) : len(trades) + len(products)] = _costs_of(templates, market, matrix)[list(products.values())]
        company = replace(
            company, columns=columns, paid=terms_paid(matrix, columns, signs, is_shared), costs=costs, signs=signs
        )
    kinds, first = products_of(templates, market.features), market.periods[0]
    places = [index[:2] for index in trades] + [(kinds[n].period_of(i, first), i[kinds[n].unit]) for n, i in products]
    periods, units = (
        zip(*places, *[(first, "")] * (len(columns) - len(places)), strict=True) if len(columns) else ((), ())
    )
    stores = {place: number for number, place in enumerate(market.in_every_period(market.own_stores))}
    store = np.array([stores.get(index[:2], -1) for index in trades] if stores else [-1] * len(trades))
    rules = OfferRules(
        np.arange(len(columns)) < len(places),
        of_trades(market.floor + surcharges, -math.inf),
        of_trades(market.cap + surcharges, math.inf),
        of_trades(surcharges, 0.0),
        of_trades([trade.most_below_the_floor for trade in trades.values()], math.inf),
        of_trades([trade.least_above_the_cap for trade in trades.values()], -math.inf),
        np.array(periods, dtype=int),
        np.unique(units, return_inverse=True)[1],
        of_trades(store, -1).astype(int),
    )
    companys = changes_in(templates, market.features).companys | {"own_energy_max", OWN_LEVEL_ROWS}
    return LinearMarket(matrix, company, rules, is_shared, ~matrix.rows_of(*companys))


def range_of_trades(market: Market) -> tuple[Vector, Vector]:
    blocks = [trade.block for trade in market.trades.values()]
    return np.array([block.least for block in blocks]), np.array([block.size for block in blocks])


def _costs_of(templates: Templates, market: Market, matrix: Matrix) -> Vector:
    """Return the costs of a matrix's columns. One with steps for the company's products has what those ask instead."""
    if market.product_steps is None:
        return matrix.cost
    at_cost = market_matrix(templates, replace(market, product_steps=None))
    return matrix.rates_as_vector(at_cost.rates(at_cost.cost))


def operators_market(templates: Templates, market: Market, with_company: bool = False) -> LinearMarket:
    """Return the market with the company's offers at cost, and `with_company` its own limits too."""
    if (key := ("marked", templates, with_company)) not in market.matrices:
        matrix = market_matrix(templates, market, with_company=with_company)
        market.matrices[key] = marked(templates, market, matrix, market.offers_at_cost() | market.bids_at_cost())
    return market.matrices[key]
