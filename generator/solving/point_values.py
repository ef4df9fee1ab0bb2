"""A point of the market's LP under the names of the single-level forms."""

import math
from dataclasses import replace

import numpy as np

from ..ampl.rendering.library import Templates
from ..market.components.stores import Stores
from ..market.matrix import Matrix, Vector
from ..market.model import Market
from ..market.outcomes import dual_name, link_values, with_block_duals
from ..market.records import Index, Values, merge_values
from .edited_market import known_rows, own_products
from .ties import company_in


def faced_by_trades(market: Market, matrix: Matrix, y: Vector, surcharges: Vector) -> Vector:
    """The offer at which each trade is at the margin, under these duals of the operator's rows."""
    plain = company_in(market, matrix)
    return np.asarray(plain.sold(y @ matrix.a) - surcharges)


def surcharges_in(market: Market, matrix: Matrix, asked: dict[Index, float]) -> Vector:
    """What the operator's cost adds to each trade's offer, in a matrix that was built with the offers `asked`."""
    offers = [asked.get(index, trade.block.price) for index, trade in market.trades.items()]
    return company_in(market, matrix).surcharges(matrix.cost, offers)


def named_values(market: Market, matrix: Matrix, x: Vector, y: Vector) -> Values:
    """The columns, the rows' duals and the link values. A limit's dual is positive."""
    duals = matrix.row_values(np.where(matrix.row_low == matrix.row_high, y, np.abs(y)))
    values = matrix.values(x) | {dual_name(name): table for name, table in duals.items()}
    return values | {"link_value": link_values(market, values)}


def all_values(
    templates: Templates, market: Market, matrix: Matrix, x: Vector, y: Vector, surcharges: Vector
) -> Values:
    """Every variable of the single-level form. The company asks what it faces, as far as its floor and cap allow."""
    y = y * known_rows(templates, market, matrix)
    values, blocks = named_values(market, matrix, x, y), len(market.own_blocks)
    offers = np.clip(faced_by_trades(market, matrix, y, surcharges), market.floor, market.cap)[:blocks]
    cost = matrix.cost.copy()
    cost[company_in(market, matrix).columns[:blocks]] = offers + surcharges[:blocks]
    of_bounds = duals_of_bounds(templates, market, replace(matrix, cost=cost), y, with_blocks=True)
    asked = {"offer": dict(zip(market.own_blocks, offers.tolist(), strict=True))}
    return merge_values([with_block_duals(market, values), of_bounds, asked])


def duals_of_bounds(templates: Templates, market: Market, matrix: Matrix, y: Vector, with_blocks: bool) -> Values:
    """In an edited market they do not follow from the prices alone. `with_blocks` adds those of the company's."""
    reduced_costs, units = (matrix.cost - y @ matrix.a).tolist(), market.scale.variables
    chosen = {(t.variable, t.subscripts) for t in market.trades.values() if t.variable != "output" or not with_blocks}
    chosen |= {(name, index) for name in Stores.in_mw for index in market.in_every_period(market.own_stores)}
    chosen |= own_products(templates, market, matrix).keys()
    duals: Values = {}
    for name, positions in matrix.columns.items():
        for side, sign, ends in (("min", 1.0, matrix.low), ("max", -1.0, matrix.high)):
            dual = f"{name}_{side}_dual"
            unit = 1.0 if dual in units else matrix.objective_unit / matrix.own_units.get(name, units.get(name, 1.0))
            for index, at in positions.items():
                if math.isfinite(ends[at]) and (name, index) not in chosen:
                    duals.setdefault(dual, {})[index] = max(0.0, sign * reduced_costs[at] * unit)
    return duals
