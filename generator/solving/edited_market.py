"""A case under a user's templates as a linear market."""

import math
from dataclasses import replace

import numpy as np

from ..ampl.rendering.forms import products_of
from ..ampl.rendering.library import Templates
from ..edits.changes import AddedProfit, changes_in, extra_profit
from ..engines.translator import market_matrix, translated_market
from ..market.components.stores import OWN_LEVEL_ROWS
from ..market.linear_market import LinearMarket, OfferRules, Positions, Seller, shared_rows, terms_paid
from ..market.matrix import Key, Mask, Matrix, Vector
from ..market.model import Market
from ..market.outcomes import dual_name
from ..market.records import Values
from .ties import company_in


def own_products(templates: Templates, market: Market, matrix: Matrix) -> dict[Key, int]:
    """The company's columns among the `unit_variables`."""
    return {
        (name, index): at
        for name, product in products_of(templates, market.features).items()
        for index, at in matrix.columns.get(name, {}).items()
        if market.is_own(index[product.unit])
    }


def _own_business(templates: Templates, market: Market, matrix: Matrix) -> list[int]:
    """The company's columns that the operator pays nothing: levels, its own variables, and the steps of products."""
    families = {*changes_in(templates, market.features).companys}
    if market.product_steps is not None:
        families |= {f"{name}_step" for name in products_of(templates, market.features)}
    levels = matrix.columns_among(market.own_columns[len(market.trades) :])
    added = (at for name in sorted(families) for at in matrix.columns.get(name, {}).values())
    return [*levels, *added]


def known_rows(templates: Templates, market: Market, matrix: Matrix) -> Mask:
    companys = changes_in(templates, market.features).companys | {"own_energy_max", OWN_LEVEL_ROWS}
    return ~matrix.row_mask(companys.__contains__)


def company_under(templates: Templates, market: Market, matrix: Matrix, whole: bool = False) -> Seller:
    """Its trades, then its other products, then the rest of its columns. It is paid for every row that it shares.
    With no templates its trades say all, unless the `whole` of it is asked for."""
    plain = company_in(market, matrix)
    if not templates.own and not whole:
        return plain
    products, rest = own_products(templates, market, matrix), _own_business(templates, market, matrix)
    columns = np.array([*plain.columns, *products.values(), *rest], dtype=int)
    signs = np.r_[plain.signs, np.ones(len(products) + len(rest))]
    costs = matrix.cost[list(products.values())]
    if market.product_steps is not None and products:  # this matrix has what they ask
        at_cost = market_matrix(templates, replace(market, product_steps=None))
        costs = matrix.rates_as_vector(at_cost.rates(at_cost.cost))[list(products.values())]
    paid = terms_paid(matrix, columns, signs, paying_rows(matrix, columns))
    return replace(plain, columns=columns, paid=paid, costs=np.r_[plain.costs, costs, np.zeros(len(rest))], signs=signs)


def is_paid_beyond_energy(templates: Templates, market: Market) -> bool:
    """Whether the company is paid anything but its bus's price for its MW."""
    matrix = market_matrix(templates, market)
    in_every_row, in_the_balances = company_under(templates, market, matrix).paid, company_in(market, matrix).paid
    differs = in_every_row[: len(market.trades)] != in_the_balances
    return bool(differs.nnz or own_products(templates, market, matrix))


def paying_rows(matrix: Matrix, own: Positions) -> Mask:
    return shared_rows(matrix, own) | matrix.row_mask("balance".__eq__)


def row_signs(matrix: Matrix) -> Vector:
    """From a solver's duals to the model's, in which a limit's is positive."""
    return np.where(np.isinf(matrix.row_low), -1.0, 1.0)


def row_duals_in(matrix: Matrix, values: Values) -> Vector:
    return row_signs(matrix) * matrix.row_vector({name: values.get(dual_name(name), {}) for name in matrix.rows})


def with_positions(company: Seller, matrix: Matrix, added: AddedProfit) -> Seller:
    """With the terms of `extra_profit` that are settled at a price."""
    per_unit, one_of_each = added.per_unit(added.duals), matrix.row_values(row_signs(matrix))
    held = np.zeros(len(matrix.row_low))
    for name, rows in matrix.rows.items():
        for index, amount in per_unit.get(dual_name(name), {}).items():
            held[rows[index]] += amount * one_of_each[name][index]
    return replace(company, contracted=company.contracted - held)


def linear_market(templates: Templates, market: Market) -> LinearMarket:
    trades = market.trades.values()
    matrix = translated_market(templates, market, {i: trade.block.price for i, trade in market.trades.items()}, True)
    company, products = company_under(templates, market, matrix, whole=True), own_products(templates, market, matrix)
    surcharges = company.sold(matrix.cost) - company.costs
    if extra_profit(templates, market.features):
        added = AddedProfit(templates, market)
        by_column = matrix.rates_as_vector(added.per_unit(~added.duals))
        company = with_positions(company, matrix, added)
        company = replace(
            company,
            costs=company.costs - company.sold(by_column),
            contract_value=company.contract_value + added.constant,
        )
    cost = matrix.cost.copy()
    cost[company.columns] = company.signs * company.costs

    def of_trades(values: object, others: float) -> Vector:
        return np.r_[np.array(values, dtype=float), np.full(len(company.columns) - len(trades), others)]

    kinds = products_of(templates, market.features)
    places = [index[:2] for index in market.trades]
    places += [(kinds[name].period_of(i, market.periods[0]), i[kinds[name].unit]) for name, i in products]
    places += [(market.periods[0], "")] * (len(company.columns) - len(places))
    stores = {place: number for number, place in enumerate(market.in_every_period(market.own_stores))}
    rules = OfferRules(
        np.arange(len(company.columns)) < len(trades) + len(products),
        of_trades([market.floor] * len(trades), -math.inf) + surcharges,
        of_trades([market.cap] * len(trades), math.inf) + surcharges,
        of_trades([trade.most_below_the_floor for trade in trades], math.inf),
        of_trades([trade.least_above_the_cap for trade in trades], -math.inf),
        np.array([t for t, _ in places], dtype=int),
        np.unique([unit for _, unit in places], return_inverse=True)[1],
        of_trades([stores[i[:2]] if t.is_of_a_store else -1 for i, t in market.trades.items()], -1).astype(int),
    )
    is_shared, is_known = paying_rows(matrix, company.columns), known_rows(templates, market, matrix)
    return LinearMarket(replace(matrix, cost=cost), company, rules, is_shared, is_known)
