"""The LP relaxation of the tight form, rewritten so that the simplex method is quick on it.

Along a staircase the variables only fall, which takes three rows a step and a pivot for each. Writing them as
sums of weights on the staircase's corners gives the same polytope with one row a staircase.
"""

from collections import defaultdict
from dataclasses import replace

import numpy as np
from scipy import sparse

from ...ampl.rendering.staircases import Staircase, Staircases
from ...market.matrix import Key, Matrix, Vector
from ...market.model import Market
from ...market.records import Index
from ...runtime.deadline import Deadline
from .tightening_lp import TighteningLP


class CornerLP(TighteningLP):
    def __init__(self, matrix: Matrix, market: Market, stairs: Staircases, deadline: Deadline) -> None:
        self._columns = matrix.columns
        self._corners: dict[Index, tuple[int, Vector]] = {}
        substitution, origin, self._position = self._substitution(matrix, market, stairs)
        starts = [start for start, _ in self._corners.values()]
        weights, size = sum(len(prices) for _, prices in self._corners.values()), substitution.shape[1]
        one_each = sparse.csr_array(
            (np.ones(weights), np.arange(weights), [*starts, weights]), shape=(len(starts), size)
        )
        a, shift, kept = matrix.a @ substitution, matrix.a @ origin, self._position >= 0
        a.eliminate_zeros()
        rewritten = replace(
            matrix,
            cost=np.zeros(size),
            a=sparse.vstack([a, one_each], format="csr"),
            row_low=np.r_[matrix.row_low - shift, np.ones(len(starts))],
            row_high=np.r_[matrix.row_high - shift, np.ones(len(starts))],
            row_names=np.r_[matrix.row_names, [""] * len(starts)],
            low=np.r_[np.zeros(weights), matrix.low[kept]],
            high=np.r_[np.ones(weights), matrix.high[kept]],
            integer=np.zeros(size, dtype=bool),
        )
        super().__init__(rewritten.folded(), deadline)

    def _substitution(
        self, matrix: Matrix, market: Market, stairs: Staircases
    ) -> tuple[sparse.csr_array, Vector, Vector]:
        """`x = substitution @ (weights, other columns) + origin`, and where each other column went."""
        columns, occupants = matrix.columns, _occupants(matrix, market, stairs)
        origin, corner = np.zeros(len(matrix.cost)), 0
        tails: list[tuple[int, int, int, float]] = []  # a column is scale x the weights from one corner to another
        for stair in stairs.all:
            key, prices = (stair.period, stair.number), [stair.bottom]
            chain = [(columns["climbed"][*key, 0], 1, 1.0)]
            for k, price in enumerate(stair.steps, start=1):
                prices.append(price)
                chain.append((columns["reached"][*key, k], len(prices), 1.0))
                (block, size), *others = occupants[*key, k]
                if size and not others:  # the only block on a step moves with it
                    chain.append((block, len(prices), size))
                    origin[block] = matrix.low[block] + max(0.0, -size)
                else:
                    prices.append(price)
                chain.append((columns["passed"][*key, k], len(prices), 1.0))
                prices.append(price)
                chain.append((columns["climbed"][*key, k], len(prices), 1.0))
            prices.append(stair.top)
            self._corners[key] = (corner, np.array(prices))
            tails += [(column, corner + first, corner + len(prices), scale) for column, first, scale in chain]
            corner += len(prices)
        rows, firsts, ends, scales = map(np.array, zip(*tails, strict=True))
        lengths, kept = ends - firsts, np.setdiff1d(np.arange(len(origin)), rows)
        position = np.full(len(origin), -1)
        position[kept] = corner + np.arange(len(kept))
        weights = np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - ends, lengths)
        entries = np.r_[np.repeat(scales, lengths), np.ones(len(kept))]
        where = np.r_[np.repeat(rows, lengths), kept], np.r_[weights, position[kept]]
        return sparse.csr_array((entries, where), shape=(len(origin), corner + len(kept))), origin, position

    def column(self, name: str, index: Index) -> int:
        return int(self._position[self._columns[name][index]])

    def cap(self, variables: list[Key], highs: list[float]) -> None:
        """Of variables that are never negative."""
        self.lp.set_bounds([self.column(*variable) for variable in variables], np.zeros(len(highs)), highs)

    def confine(self, stair: Staircase, low: float, high: float) -> None:
        """Give no weight to corners beyond the first one outside the range, on either side."""
        start, prices = self._corners[stair.period, stair.number]
        beyond = start + np.append(np.flatnonzero(prices < low)[:-1], np.flatnonzero(prices > high)[1:])
        self.lp.set_bounds(beyond, np.zeros(len(beyond)), np.zeros(len(beyond)))
        self.lp.set_bounds([self.column("level", (stair.period, stair.number))], [low], [high])


def _occupants(matrix: Matrix, market: Market, stairs: Staircases) -> dict[Index, list[tuple[int, float]]]:
    """The column and signed size of the blocks on each step. The company's floor and cap have size zero."""
    found: dict[Index, list[tuple[int, float]]] = defaultdict(list)
    for t in market.periods:
        for block in market.supply[t]:
            stair, column = stairs.facing(t, block), matrix.columns["output"][t, block.holder, block.name]
            own = market.units[block.holder].own
            for price in (market.floor, market.cap) if own else (block.price,):
                found[t, stair.number, stair.step_of(price)].append((column, 0.0 if own else block.free))
        for block in market.demand[t]:
            stair, column = stairs.of_bus[t, block.bus], matrix.columns["consumption"][t, block.holder, block.name]
            found[t, stair.number, stair.step_of(block.price)].append((column, -block.size))
    return found
