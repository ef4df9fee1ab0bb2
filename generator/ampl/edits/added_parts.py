"""The money that a user's additions to the market move."""

from typing import NamedTuple

import numpy as np

from ...market.matrix import Matrix, Vector
from ...market.model import Market
from ...market.outcomes import dual_name
from ...market.records import Values
from ..engines.market_matrix import market_matrix
from ..rendering.library import Templates


class AddedMoney(NamedTuple):
    """In working units. What the operator's cost adds on the company's own output is paid by nobody."""

    cost_to_rivals: float
    cost_to_consumers: float
    other_costs: float
    paid_for_requirements: float


def added_money(templates: Templates, market: Market, values: Values) -> AddedMoney:
    edited, bundled = (market_matrix(source, market) for source in (templates, Templates()))
    x, costs = edited.vector(values), edited.cost.copy()
    is_added, borne_by = np.ones(len(x), dtype=bool), np.full(len(x), "others", dtype=object)
    for name, positions in bundled.columns.items():
        for index, at in positions.items():
            if (column := edited.columns.get(name, {}).get(index)) is not None:
                costs[column], is_added[column] = costs[column] - bundled.cost[at], False
                is_own = name == "output" and index in market.own_blocks
                borne_by[column] = "nobody" if is_own else name if name in ("output", "consumption") else "others"
    rivals, consumers, others = (
        float((costs * x)[borne_by == who].sum()) for who in ("output", "consumption", "others")
    )
    return AddedMoney(rivals, consumers, others + edited.offset, _requirements(edited, is_added, values))


def _requirements(matrix: Matrix, is_added: Vector, values: Values) -> float:
    """A limit on added variables alone that forces the operator to buy, as a reserve does, is paid its dual."""
    signs = np.where(np.isinf(matrix.row_low), -1.0, 1.0)
    row_duals = signs * matrix.row_vector({name: values.get(dual_name(name), {}) for name in matrix.rows})
    payments = row_duals * np.where(signs > 0, matrix.row_low, matrix.row_high)
    on_added_alone = abs(matrix.a) @ np.logical_not(is_added) == 0
    return float(payments[on_added_alone & (payments > 0)].sum())
