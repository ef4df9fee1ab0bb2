"""The company's offers in a linear market, as steps that survive ties, and the market cleared under such steps."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...ampl.engines.alternative_optima import extreme_profit
from ...ampl.engines.highs import LinearProgram
from ...market.linear_market import LinearMarket, Point
from ...market.matrix import Matrix, Vector
from ...market.seller import Seller
from .reduction import range_sold

_DUST = 1e-7
_OFF_THE_GRID = 1e-6  # ticks


class Step(NamedTuple):
    """In working units. A negative size is a bid."""

    offerer: int  # among the company's columns
    size: float
    price: float


def steps_for(market: LinearMarket, point: Point, ticks: Vector) -> list[Step]:
    """What is planned asks a tick less than it faces. Under a cap the rest is offered too, a tick above."""
    rules, sold, faced = market.rules, market.company.sold(point.x), market.company.sold(point.y @ market.matrix.a)
    below, above = np.floor(faced / ticks + _OFF_THE_GRID) - 1, np.ceil(faced / ticks - _OFF_THE_GRID) + 1
    below, above = (np.clip(count * ticks, rules.floor, rules.cap) for count in (below, above))
    steps, most = [], range_sold(market)[1]
    for at in np.flatnonzero(rules.is_offered).tolist():
        planned = sold[at] if abs(sold[at]) > _DUST else 0.0
        spare = most[at] - max(planned, 0.0) if rules.cap[at] < math.inf else 0.0
        has_a_rest = _DUST < spare < math.inf
        steps += [Step(at, planned, below[at] if planned > 0 else above[at])] * bool(planned or not has_a_rest)
        steps += [Step(at, spare, above[at])] * bool(has_a_rest)
    return steps


def steps_at_cost(market: LinearMarket, point: Point) -> list[Step]:
    """All that each column can sell or buy. One with no bound shows what it does at this point."""
    (least, most), sold = range_sold(market), market.company.sold(point.x)
    prices = np.clip(market.company.costs, market.rules.floor, market.rules.cap)
    sides = np.minimum(np.where(np.isinf(least), sold, least), 0), np.maximum(np.where(np.isinf(most), sold, most), 0)
    return [
        Step(at, side[at], prices[at])
        for at in np.flatnonzero(market.rules.is_offered).tolist()
        for side in sides
        if side[at]
    ]


class SteppedMarket:
    """Each of the company's columns that is paid is the sum of its steps. They follow the market's own columns."""

    def __init__(self, market: LinearMarket, steps: list[Step]) -> None:
        matrix, company, offered = market.matrix, market.company, np.flatnonzero(market.rules.is_offered)
        offerers, sizes, prices = np.array(steps, dtype=float).reshape(-1, 3).T
        self.height, self.width = matrix.a.shape
        sums = np.searchsorted(offered, offerers), np.arange(len(steps))
        of_columns = market.signs[offered], (np.arange(len(offered)), company.columns[offered])
        links = [
            sparse.csr_array(of_columns, (len(offered), self.width)),
            sparse.csr_array((-np.ones(len(steps)), sums), (len(offered), len(steps))),
        ]
        cost, nothing = matrix.cost.copy(), np.zeros(len(offered))
        cost[company.columns[offered]] = 0.0
        self.matrix = Matrix(
            False,
            np.r_[cost, prices],
            0.0,
            sparse.block_array([[matrix.a, None], links], format="csr"),
            np.r_[matrix.row_low, nothing],
            np.r_[matrix.row_high, nothing],
            np.r_[matrix.low, np.minimum(sizes, 0)],
            np.r_[matrix.high, np.maximum(sizes, 0)],
            np.zeros(self.width + len(steps), dtype=bool),
            np.append(matrix.column_names, ["step"] * len(steps)),
            np.append(matrix.row_names, ["offered"] * len(offered)),
        )
        paid = sparse.csr_array(company.paid, copy=True)
        paid.resize((len(company.columns) + len(steps), self.height + len(offered)))
        self.company = Seller(
            np.r_[company.columns, self.width + np.arange(len(steps))],
            paid,
            np.r_[company.costs, np.zeros(len(steps))],
            np.r_[company.contracted, nothing],
            company.contract_value,
            np.r_[market.signs, np.ones(len(steps))],
        )
        self._lp = LinearProgram(self.matrix)

    def cleared(self) -> Point | None:
        if not self._lp.solve():
            return None
        x, y = self._lp.x, self._lp.duals
        return Point(self.company.profit(x, y), x[: self.width], y[: self.height])

    def least_profit(self) -> float | None:
        """However ties fall. None if that has no limit, or the market cannot be cleared."""
        least = (
            extreme_profit(self.matrix, self._lp.x, self._lp.duals, self.company, False) if self._lp.solve() else None
        )
        return least if least is not None and math.isfinite(least) else None
