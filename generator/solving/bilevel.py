"""A leader's problem as one matrix: the market's KKT conditions with open pairs, and the leader's rows and objective.

A decision of the leader's always gives an exact answer: one clearing, and then one program over the market's optima.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..engines.optima import maximum_of, program_for
from ..market.linear_market import Positions
from ..market.matrix import Mask, Matrix, Vector, blocks_of
from ..runtime.deadline import Deadline

ZERO = 1e-7  # a slack or a dual below this is none
_SAME_WEIGHT = 1e-7
_MOST_ROWS_TESTED = 200  # against ties, at two LPs each


@dataclass(frozen=True)
class Bilevel:
    """A `Bilevel` has matrices over one set of columns: the leader's variables, the operator's, and the duals."""

    kkt: Matrix  # it maximises the leader's objective, without the products that could be taken out
    pairs: list[str]
    as_stated: Matrix  # the same objective as the leader wrote it, with no rows
    market: Matrix  # the operator's program. The leader's columns are constants to it, and no dual stands in it
    is_leaders: Mask
    is_dual: Mask
    is_leaders_row: Mask  # of `kkt`
    from_row_duals: sparse.csr_array  # each dual as a multiple of that of a row of `market`
    from_reduced_costs: sparse.csr_array  # or of a reduced cost, for the dual of a bound
    given: Vector  # the market's own values for the leader's columns, or NaN

    @cached_property
    def sides(self) -> tuple[Positions, Positions]:
        """Return the rows of the pairs' slacks, and those of their duals."""
        slacks, duals = self.kkt.pair_rows(self.pairs)
        return np.array(slacks, dtype=int), np.array(duals, dtype=int)

    @cached_property
    def is_operators(self) -> Mask:
        return ~self.is_leaders & ~self.is_dual

    @cached_property
    def is_facing(self) -> Mask:
        """Return the leader's columns that the market depends on."""
        stands = abs(self.market.a).sum(axis=0) > 0
        if self.market.hessian is not None:
            stands |= abs(self.market.hessian) @ self.is_operators > 0
        return np.asarray(self.is_leaders & stands)

    @cached_property
    def is_coupling(self) -> Mask:
        """Return the leader's rows that hold a quantity or a price of the market."""
        return np.asarray(self.is_leaders_row & (abs(self.kkt.a) @ ~self.is_leaders > 0))

    @cached_property
    def choices(self) -> Matrix:
        """Return what the leader may choose, as far as that does not depend on the clearing."""
        alone = self.kkt.with_rows(self.is_leaders_row & ~self.is_coupling)
        return replace(alone.fixing(~self.is_leaders, np.zeros(len(self.given))), cost=0 * alone.cost, hessian=None)

    def at_sides(self, z: Vector) -> tuple[Vector, Vector]:
        """Return each pair's slack and dual at a point."""
        values = self.kkt.a @ z - self.kkt.row_low
        return values[self.sides[0]], values[self.sides[1]]

    def with_zeros(self, slacks: Mask, duals: Mask) -> Matrix:
        """Return the conditions with these sides of the pairs held at zero."""
        rows, high = np.r_[self.sides[0][slacks], self.sides[1][duals]], self.kkt.row_high.copy()
        high[rows] = self.kkt.row_low[rows]
        return replace(self.kkt, row_high=high)

    def market_under(self, decision: Vector) -> Matrix:
        return self.market.fixing(~self.is_operators, np.where(self.is_leaders, decision, 0.0)).relaxed()

    def cleared(self, decision: Vector, deadline: Deadline | None = None) -> Vector | None:
        """Return one optimum of the market under a decision, with its duals. Return None if it has none."""
        market = self.market_under(decision)
        if not (program := program_for(market, deadline=deadline)).solve():
            return None
        x, y = program.x, program.duals
        duals = self.from_row_duals @ y + self.from_reduced_costs @ (market.slopes(x) - y @ market.a)
        return np.where(self.is_dual, np.maximum(duals, self.kkt.low), x)

    def optima_like(self, z: Vector, held: Mask) -> Matrix:
        """Return all optima of the market, given one. The leader's columns that are `held` keep their values."""
        slacks, duals = self.at_sides(z)
        optima = self.with_zeros((duals > ZERO) & (duals > slacks), (slacks > ZERO) & (slacks >= duals)).fixing(held, z)
        if self.market.hessian is None:
            return optima
        curves = sparse.csr_array(self.market.hessian.multiply(self.is_operators[None, :]))[self.is_operators]
        curves = curves[abs(curves).sum(axis=1) > 0]
        return optima.with_more_rows(curves, curves @ z, curves @ z, "curvature")

    def response(self, decision: Vector, deadline: Deadline, held: Mask | None = None) -> Vector | None:
        """Return the optimum of the market that suits the leader best, or None if none keeps its constraints."""
        z = self.cleared(decision, deadline)
        return (
            None if z is None else maximum_of(self.optima_like(z, self.is_facing if held is None else held), deadline)
        )

    def worst(self, z: Vector, deadline: Deadline) -> float | None:
        """Return the least objective over the market's optima, or None if a tie could break a leader's constraint."""
        optima = self.optima_like(z, self.is_leaders)
        rows = np.flatnonzero(self.is_coupling)
        optima = optima.with_rows(~np.isin(np.arange(len(optima.row_low)), rows))
        linear = replace(optima, hessian=None, offset=0.0)
        if len(rows) > _MOST_ROWS_TESTED:
            return None
        for row in rows.tolist():
            terms = self.kkt.a[[row]].toarray().ravel()
            for sign, end in ((1.0, self.kkt.row_high[row]), (-1.0, -self.kkt.row_low[row])):
                furthest = maximum_of(replace(linear, cost=sign * terms), deadline, True) if end < math.inf else z
                if furthest is None or sign * terms @ furthest > end + 100 * ZERO * (1 + abs(end)):
                    return None
        least = maximum_of(optima.negated(), deadline, True)
        return None if least is None else optima.objective(least)

    def blocks(self) -> list[tuple[Positions, "Bilevel"]]:
        """Return the problems that nothing joins, each with its columns. Those with no choice go with the last."""
        links = [self.kkt.a, self.market.a]
        for hessian in (self.kkt.hessian, self.as_stated.hessian, self.market.hessian):
            links += [] if hessian is None else [abs(hessian) + sparse.eye_array(len(self.is_dual))]
        of_row, of_column = blocks_of(sparse.vstack([*links, _with_each_limit(self)], format="csr"))
        numbers = np.unique(of_column[self.is_facing])
        if len(numbers) < 2:
            return [(np.arange(len(of_column)), self)]
        of_row, of_column = (np.where(np.isin(each, numbers), each, numbers[-1]) for each in (of_row, of_column))
        of_kkt, of_market, _ = np.split(of_row, np.cumsum([len(self.kkt.row_low), len(self.market.row_low)]))
        return [self._block(of_column == n, of_kkt == n, of_market == n, n == numbers[-1]) for n in numbers]

    def _block(self, is_in: Mask, rows: Mask, market_rows: Mask, is_last: bool) -> tuple[Positions, "Bilevel"]:
        columns = np.flatnonzero(is_in)
        kkt, as_stated = self.kkt.with_rows(rows).with_columns(columns), self.as_stated.with_columns(columns)
        return columns, Bilevel(
            replace(kkt, offset=kkt.offset * is_last),
            self.pairs,
            replace(as_stated, offset=as_stated.offset * is_last),
            self.market.with_rows(market_rows).with_columns(columns),
            self.is_leaders[columns],
            self.is_dual[columns],
            self.is_leaders_row[rows],
            self.from_row_duals[columns][:, market_rows],
            self.from_reduced_costs[columns][:, columns],
            self.given[columns],
        )


def _with_each_limit(problem: Bilevel) -> sparse.csr_array:
    """Return a row for each dual that joins it to the columns of its limit, which the pairs do in no row."""
    of_rows = abs(problem.from_row_duals) @ abs(problem.market.a)
    return sparse.csr_array(of_rows + abs(problem.from_reduced_costs) + sparse.eye_array(len(problem.is_dual)))


def with_leaders_equations_used(hessian: sparse.csr_array, problem: Bilevel) -> sparse.csr_array:
    """Restate products with the leader's own variables as products with those that the market faces.

    An equation such as `injection = discharge - charge` is zero, and so is any multiple of it."""
    kkt, is_own = problem.kkt, problem.is_leaders & ~problem.is_facing
    is_zero = problem.is_leaders_row & ~problem.is_coupling & (kkt.row_low == 0) & (kkt.row_high == 0)
    equations, others = kkt.a[is_zero], np.flatnonzero(~problem.is_leaders & (abs(hessian) @ is_own > 0))
    if not len(others) or not equations.nnz:
        return hessian
    from scipy.sparse.linalg import lsqr  # slow to import, and seldom needed

    of_own = equations[:, is_own].T.tocsr()
    multiples = [lsqr(of_own, -hessian[[at]][:, is_own].toarray().ravel(), atol=0, btol=0)[0] for at in others]
    added = (
        sparse.eye_array(len(is_own), format="csr")[:, others] @ sparse.csr_array(np.round(multiples, 12)) @ equations
    )
    return sparse.csr_array(hessian + added + added.T)


def cancelling_weights(
    hessian: sparse.csr_array, zeros: sparse.csr_array, kinds: Positions
) -> Vector | tuple[int, int]:
    """Return weights under which all products of unlike columns cancel, or the two columns of one that cannot.

    Each column times its row of `zeros` is subtracted with its weight. So the product of columns i and j needs
    `weight[i] * zeros[i,j] + weight[j] * zeros[j,i] = hessian[i,j]`. A walk from each weight that is known solves that.
    """
    pattern = sparse.triu(abs(hessian) + abs(zeros) + abs(zeros.T), format="coo")
    first, second = (ends[kinds[pattern.row] != kinds[pattern.col]] for ends in (pattern.row, pattern.col))
    if not len(first):
        return np.zeros(len(kinds))
    ahead, back, wanted = zeros[first, second], zeros[second, first], hessian[first, second]
    weights = np.full(len(kinds), np.nan)
    weights[abs(zeros).sum(axis=1) == 0] = 0.0
    is_open = np.ones(len(first), dtype=bool)
    while is_open.any():
        found = False
        for one, other, its, others in ((first, second, ahead, back), (second, first, back, ahead)):
            rest = np.where(others != 0, others * weights[other], 0.0)
            solves = is_open & (its != 0) & np.isnan(weights[one]) & ~np.isnan(rest)
            weights[one[solves]] = (wanted - rest)[solves] / its[solves]
            found |= bool(solves.any())
        is_open = ((ahead != 0) & np.isnan(weights[first])) | ((back != 0) & np.isnan(weights[second]))
        if not found and is_open.any():  # nothing fixes these, so one of each group may be anything
            links = sparse.csr_array((np.ones(is_open.sum()), (first[is_open], second[is_open])), zeros.shape)
            groups = sparse.csgraph.connected_components(links, directed=False)[1]
            weights[first[is_open][np.unique(groups[first[is_open]], return_index=True)[1]]] = 0.0
    weights = np.round(np.nan_to_num(weights), 12) + 0.0
    parts = ahead * weights[first], back * weights[second], -wanted
    missed = np.flatnonzero(np.abs(sum(parts)) > _SAME_WEIGHT * sum(map(np.abs, parts)) + 1e-11)
    if not len(missed):
        return weights
    at = max(missed, key=lambda at: wanted[at] != 0)
    return int(first[at]), int(second[at])
