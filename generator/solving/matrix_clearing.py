"""A market's LP, cleared again and again under the company's offers or at its outputs."""

from typing import Generic, TypeVar

import numpy as np

from ..engines.highs import LinearProgram
from ..market.linear_market import Positions, Seller
from ..market.matrix import Matrix, Vector
from ..runtime.deadline import Deadline

Kept = TypeVar("Kept")


class MatrixClearing(Generic[Kept]):
    """Every vector is over the `offered` ones among the company's columns, in what they sell."""

    forced: Vector
    sizes: Vector
    periods: Positions

    def __init__(self, matrix: Matrix, company: Seller, offered: Positions, deadline: Deadline | None) -> None:
        self.matrix, self.company, self._offered = matrix, company, offered
        self.own, self.costs = company.columns[offered], company.costs[offered]
        self._signs = np.broadcast_to(company.signs, len(company.columns))[offered]
        self.surcharges = np.zeros(len(offered))  # what the operator adds to each offer
        self._lp = LinearProgram(matrix, deadline)
        self.x = self.row_duals = np.zeros(0)

    @property
    def sold(self) -> Vector:
        """In the last clearing."""
        return self._signs * self.x[self.own]

    @property
    def prices(self) -> Vector:
        """What each is paid in the last clearing."""
        return (self.company.paid @ self.row_duals)[self._offered]

    def clear(self, offers: Vector, most: Vector | None = None, least: Vector | None = None) -> float | None:
        """The company's profit, or None if the LP has no optimum in time."""
        costs, low = self._signs * (offers + self.surcharges), self.forced if least is None else least
        changed = self._lp.matrix.cost[self.own] != costs
        self._lp.set_costs(costs[changed], self.own[changed])
        self._hold_within(low, self.sizes if most is None else np.maximum(most, low))
        return self._cleared()

    def clear_at(self, outputs: Vector) -> float | None:
        """With the company's outputs fixed, as offers at the resulting prices would bring about."""
        self._hold_within(outputs, outputs)
        return self._cleared()

    def clear_within_the_rules(self, offers: Vector) -> float | None:
        """Under the nearest offers that are allowed."""
        raise NotImplementedError

    def clear_at_best_prices(self, outputs: Vector) -> float | None:
        """Where these outputs end at a step of the others', the price is the top of that step."""
        raise NotImplementedError

    def outcome(self) -> Kept | None:
        """The last clearing, unless no offers that are allowed would bring it about."""
        raise NotImplementedError

    def _hold_within(self, least: Vector, most: Vector) -> None:
        now, own, buys = self._lp.matrix, self.own, np.less(self._signs, 0)
        low, high = np.where(buys, -most, least), np.where(buys, -least, most)
        if (changed := (now.low[own] != low) | (now.high[own] != high)).any():
            self._lp.set_bounds(own[changed], low[changed], high[changed])

    def _cleared(self) -> float | None:
        if not self._lp.solve():
            return None
        self.x, self.row_duals = self._lp.x, self._lp.duals
        return self.company.profit(self.x, self.row_duals)
