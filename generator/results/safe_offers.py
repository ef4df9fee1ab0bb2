"""Offers that bring the plan about however ties fall, and the least that they earn."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from ..bounds.market import Block, Index, Market, Values
from ..engines.highs import LinearProgram
from ..engines.matrix import Matrix, Vector
from ..engines.translator import translate
from ..rendering.forms import market_problem
from ..rendering.library import Templates

_DUST = 1e-7  # MW
_TIE = 1e-7


class SafeOffers:
    """Each own block becomes two pieces: the planned output a tick below its offer, and the rest a tick above."""

    def __init__(self, market: Market, values: Values, tick: float) -> None:
        self.market = market
        self.pieces: dict[Index, Block] = {}
        self.asked: dict[Index, float] = {}
        self.strict = True  # whether every piece has its tick
        self.planned_margin = 0.0
        for (t, unit, name), block in market.own_blocks.items():
            price, output = values["price"][t, block.bus], min(max(values["output"][t, unit, name], 0.0), block.size)
            output = 0.0 if output < _DUST else block.size if output > block.size - _DUST else output
            offer = values["offer"][t, unit, name]
            below = market.allowed(round(math.floor(offer / tick - 1 + 1e-6) * tick, 9))
            above = market.allowed(max(round(math.ceil(offer / tick + 1 - 1e-6) * tick, 9), block.price))
            for part, size, asked, sign in (("planned", output, below, 1), ("spare", block.size - output, above, -1)):
                if size > 0:
                    index = (t, unit, f"{part} {name}")
                    self.pieces[index], self.asked[index] = block._replace(name=index[2], size=size), asked
                    self.strict &= sign * (price - asked) > _TIE
            self.planned_margin += (below - block.price) * output

    def table(self) -> pd.DataFrame:
        sizes: dict[Index, dict[float, float]] = {}
        for index, piece in self.pieces.items():
            steps = sizes.setdefault(index[:2], {})
            steps[self.asked[index]] = steps.get(self.asked[index], 0.0) + piece.size
        rows = [
            (t, self.market.renamed.get(unit, unit), number, round(steps[price], 9), price)
            for (t, unit), steps in sizes.items()
            for number, price in enumerate(sorted(steps), start=1)
        ]
        frame = pd.DataFrame(rows, columns=["period", "unit", "step", "quantity", "price"])
        return frame.astype(
            {"period": "int64", "unit": "str", "step": "int64", "quantity": "float64", "price": "float64"}
        )

    def guaranteed_profit(self, templates: Templates, plain_market: bool, own_limits: bool) -> float | None:
        """None if a tie could break one of the company's `own_limits`, or the worst case cannot be found."""
        if self.strict and plain_market and self.market.free_offers:
            worst: float | None = self.planned_margin
        elif own_limits and not self.strict:
            return None
        else:
            worst = self._worst_case(templates, plain_market)
        return None if worst is None else math.floor(100 * worst - 1e-3 - 1e-7 * abs(worst)) / 100 if worst else 0.0

    def _worst_case(self, templates: Templates, splits: bool) -> float | None:
        market = with_own_blocks(self.market, self.pieces)
        total = 0.0
        for span in market.without_idle_links().spans() if splits else [market]:
            matrix = translate(market_problem(templates, span, {index: self.asked[index] for index in span.own_blocks}))
            worst = _least_profit(span, matrix)
            if worst is None:
                return None
            total += worst
        return total


def with_own_blocks(market: Market, blocks: dict[Index, Block]) -> Market:
    """The market as the operator sees it: the company's steps in place of its blocks, and none of its own limits."""
    supply = {t: [b for b in market.supply[t] if not market.units[b.holder].own] for t in market.periods}
    for index, block in blocks.items():
        supply[index[0]].append(block)
    parameters = {
        name: parameter._replace(values={i: v for i, v in parameter.values.items() if i not in market.own_blocks})
        for name, parameter in market.parameters.items()
    }
    return replace(
        market, supply=supply, parameters=parameters, hydro=tuple(u for u in market.hydro if not market.units[u].own)
    )


def _least_profit(market: Market, matrix: Matrix) -> float | None:
    """Over all optimal clearings. Revenue is what the offers ask plus the rents of the company's limits, so the
    worst dispatch and the worst prices can be found one after the other."""
    lp = LinearProgram(matrix)
    if not lp.solve():
        return None
    x, y = lp.x, lp.duals
    margins, paid = np.zeros(len(x)), np.zeros(len(y))
    for index, block in market.own_blocks.items():
        column = matrix.columns["output"][index]
        margins[column] = matrix.cost[column] - block.price
        paid[matrix.rows["balance"][index[0], block.bus]] += x[column]
    activity, priced = matrix.a @ x, np.abs(y) > _TIE
    same_cost = replace(
        matrix.fixing(np.abs(matrix.cost - matrix.a.T @ y) > _TIE, x),
        cost=margins,
        row_low=np.where(priced, activity, matrix.row_low),
        row_high=np.where(priced, activity, matrix.row_high),
    )
    dispatch, prices = LinearProgram(same_cost), LinearProgram(_optimal_duals(matrix, x, paid))
    if not (dispatch.solve() and prices.solve()):
        return None
    own = [matrix.columns["output"][index] for index in market.own_blocks]
    return dispatch.objective + prices.objective - float(matrix.cost[own] @ x[own])


def _optimal_duals(matrix: Matrix, x: Vector, cost: Vector) -> Matrix:
    """All duals that go with `x`: only a limit that binds has a price, and its sign is fixed."""
    activity, near = matrix.a @ x, 10 * _DUST
    return replace(
        matrix,
        cost=cost,
        a=matrix.a.T.tocsr(),
        low=np.where(activity >= matrix.row_high - near, -np.inf, 0.0),
        high=np.where(activity <= matrix.row_low + near, np.inf, 0.0),
        row_low=np.where(x <= matrix.low + near, -np.inf, matrix.cost),
        row_high=np.where(x >= matrix.high - near, np.inf, matrix.cost),
        integer=np.zeros(len(cost), dtype=bool),
    )
