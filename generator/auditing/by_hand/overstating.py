"""Whether any offers earn what a model claims at its dispatch, and if not, which conditions it has left out."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...engines.highs import LinearProgram
from ...market.linear_market import LinearMarket
from ...market.matrix import Mask, Matrix, Vector
from ...solving.clearing import best_prices, supporting_duals

_SLACK = 1e-6


class Support(NamedTuple):
    """In working units."""

    earned: float | None  # the most that the company is paid there, less its cost. None if the dispatch is no clearing
    rows: list[str]
    cause: str = ""


def support_of(market: LinearMarket, x: Vector, claimed: float, tolerance: float) -> Support:
    matrix, activity = market.matrix, market.matrix.a @ x
    misses = np.maximum(matrix.row_low - activity, activity - matrix.row_high) / (1 + abs(matrix.a) @ np.abs(x) * 1e-3)
    outside = np.maximum(matrix.low - x, x - matrix.high) / (1 + 1e-3 * np.abs(x))
    if broken := [*matrix.row_names[misses > 10 * _SLACK], *matrix.column_names[outside > 10 * _SLACK]]:
        return Support(None, broken, "Its dispatch breaks these limits of the market")
    y = best_prices(market, x)
    earned = None if y is None else market.company.profit(x, y)
    if earned is not None and earned >= claimed - tolerance:
        return Support(earned, [])
    duals = _Duals(market, x)
    if y is not None and (rows := duals.rent_left_out(y, claimed - market.company.profit(x, y), tolerance)):
        return Support(earned, rows, "The excess equals the rent of these limits. Is that missing from its profit?")
    if rows := duals.one_missing_pair(claimed, tolerance):
        return Support(earned, rows, "It needs a price on these limits, which do not bind. Is their pair missing?")
    if earned is not None:
        return Support(
            earned, [], "Its dispatch is a clearing, so look at its objective and at the signs in its stationarity"
        )
    return Support(None, duals.nearest(), "The prices that come nearest to clearing it break the conditions of these")


class _Duals:
    """An LP over the duals of every row and of the others' bounds, with stationarity and without complementarity.
    Its objective is the profit by strong duality."""

    def __init__(self, market: LinearMarket, x: Vector) -> None:
        self.market, matrix, others = market, market.matrix, ~market.is_own
        lowers, uppers = (np.flatnonzero(others & np.isfinite(end)) for end in (matrix.low, matrix.high))
        self._bounded, self._sides = np.r_[lowers, uppers], np.repeat([1.0, -1.0], [len(lowers), len(uppers)])
        ends = np.r_[matrix.low[lowers], matrix.high[uppers]]
        is_upper = np.isinf(matrix.row_low)
        self._signs, sides = np.where(is_upper, -1.0, 1.0), np.where(is_upper, matrix.row_high, matrix.row_low)
        self.slacks = np.abs(np.r_[matrix.a @ x - sides, x[self._bounded] - ends])
        self.slacks[self.slacks <= _SLACK] = 0.0
        self.names = np.r_[matrix.row_names, matrix.column_names[self._bounded]]
        words = [""] * len(sides) + ["min" if side > 0 else "max" for side in self._sides]
        self.families = np.array(
            [f"{name.partition('[')[0]} {word}" for name, word in zip(self.names, words, strict=True)]
        )
        allowed, count = supporting_duals(market, x), len(self.slacks)
        of_bounds = sparse.csr_array((self._sides, (self._bounded, np.arange(len(ends)))), (len(x), len(ends)))
        is_equation = np.r_[matrix.row_low == matrix.row_high, np.zeros(len(ends), dtype=bool)]
        has_a_dual = np.r_[market.is_known, np.ones(len(ends), dtype=bool)]
        self.lp = Matrix(
            True,
            np.r_[self._signs * sides * market.is_shared - self._signs * market.company.contracted, self._sides * ends],
            market.company.contract_value - float(matrix.cost @ x),
            sparse.hstack([matrix.a.T.multiply(self._signs[None, :]), of_bounds], format="csr"),
            np.where(others, matrix.cost, allowed.row_low),
            np.where(others, matrix.cost, allowed.row_high),
            np.where(is_equation & has_a_dual, -np.inf, 0.0),
            np.where(has_a_dual, np.inf, 0.0),
            np.zeros(count, dtype=bool),
            self.names,
            matrix.column_names,
        )

    def _only_priced_if_binding(self, apart_from: Mask) -> Matrix:
        return replace(self.lp, high=np.where((self.slacks > 0) & ~apart_from, 0.0, self.lp.high))

    def _least_broken(self, lp: Matrix) -> list[str] | None:
        least = LinearProgram(replace(lp, maximise=False, cost=self.slacks, offset=0.0))
        return list(dict.fromkeys(self.names[least.x * self.slacks > _SLACK])) if least.solve() else None

    def one_missing_pair(self, claimed: float, tolerance: float) -> list[str]:
        """Without the pairs of one family, the model's optimum at this dispatch would be that of this LP."""
        found = []
        for family in np.unique(self.families[self.slacks > 0]):
            lp = LinearProgram(without := self._only_priced_if_binding(self.families == family))
            most = lp.objective if lp.solve() else np.inf if lp.unbounded else -np.inf
            if most >= claimed - tolerance and (rows := self._least_broken(without.with_cutoff(claimed - tolerance))):
                found.append((most > claimed + tolerance, rows))
        return [row for is_above, rows in found if is_above == min(found)[0] for row in rows]

    def rent_left_out(self, y: Vector, excess: float, tolerance: float) -> list[str]:
        reduced = (self.market.matrix.cost - y @ self.market.matrix.a)[self._bounded]
        rents = -self.lp.cost * np.r_[self._signs * y, np.maximum(self._sides * reduced, 0)]
        for family in np.unique(self.families[np.abs(rents) > _SLACK]):
            if abs(rents[self.families == family].sum() - excess) <= tolerance:
                return list(self.names[(self.families == family) & (np.abs(rents) > _SLACK)])
        return []

    def nearest(self) -> list[str]:
        rows = self._least_broken(self.lp)
        return rows or list(self.market.matrix.column_names[self.market.company.columns])
