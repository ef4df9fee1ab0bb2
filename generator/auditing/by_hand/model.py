"""A single-level model as a matrix, of which nothing is known but that it keeps the names of the market's variables."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ...ampl.scripts.model import Model
from ...engines.highs import LinearProgram, MipResult, polish, solve_without_leaks
from ...market.linear_market import Positions
from ...market.matrix import Mask, Matrix, Vector, labels
from ...runtime.deadline import Deadline

GAP = 1e-7
_BIG_M = "a big-M"  # no constraint has this name


@dataclass(frozen=True)
class SingleLevel:
    """`matrix` maximises the profit. `pairs` name its complementarity constraints, if it states any as such."""

    model: Model
    matrix: Matrix
    pairs: list[str]
    safe_big_m: float = math.inf  # above this, a solver's tolerance on a binary would hide a whole price or quantity

    def solve(self, matrix: Matrix, deadline: Deadline, gap: float = GAP) -> MipResult:
        """Solve this model or one made from it. The point is exact: no tolerance leaks through a big-M."""
        if not self.pairs and not self.unsafe_rows(matrix).any():
            found = solve_without_leaks(matrix, gap, deadline, None)
            return replace(found, x=None if found.x is None else polish(matrix, found.x))
        from ...engines.scip import solve_with_scip  # slow to import, and seldom needed

        opened, pairs = _with_big_m_as_pairs(matrix, self.unsafe_rows(matrix)), [*self.pairs, _BIG_M]
        found = solve_with_scip(opened, pairs, gap, deadline)
        x = None if found.x is None else polish(opened.with_pattern(pairs, found.x), found.x)
        return replace(found, x=None if x is None else x[: len(matrix.cost)])

    def unsafe_rows(self, matrix: Matrix) -> Mask:
        return (np.abs(_big_m(matrix)[1]) > self.safe_big_m) & (np.isinf(matrix.row_low) != np.isinf(matrix.row_high))

    def is_unbounded(self, deadline: Deadline) -> bool:
        anywhere = self.solve(replace(self.matrix, cost=0 * self.matrix.cost), deadline).x
        lp = (
            LinearProgram(self.matrix.fixing(self.matrix.integer, np.round(anywhere)))
            if anywhere is not None and not self.pairs
            else None
        )
        return lp is not None and not lp.solve() and lp.unbounded


def _big_m(matrix: Matrix) -> tuple[Positions, Vector]:
    """Return the binary of each row that has one and no other integer, and its coefficient. That is 0 elsewhere."""
    terms, is_binary = matrix.a != 0, matrix.integer & (matrix.low == 0) & (matrix.high == 1)
    has_one = (terms @ matrix.integer.astype(int) == 1) & (np.diff(terms.indptr) > 1)
    return terms @ (is_binary * np.arange(len(is_binary))), has_one * (matrix.a @ is_binary)


def _with_big_m_multiplied_out(matrix: Matrix) -> Matrix:
    """`dual / M <= z` becomes `dual <= M * z`, since a solver takes a tiny coefficient for zero."""
    largest = abs(matrix.a.multiply(~matrix.integer[None, :])).max(axis=1).toarray().ravel()
    factors = 1 / np.where((np.abs(_big_m(matrix)[1]) == 1) & (largest > 0) & (largest < 1), largest, 1.0)
    a = sparse.csr_array(matrix.a.multiply(factors[:, None]))
    return replace(matrix, a=a, row_low=matrix.row_low * factors, row_high=matrix.row_high * factors)


def _with_big_m_as_pairs(matrix: Matrix, is_unsafe: Mask) -> Matrix:
    """In each of these rows, a new column of at most M takes the place of `M * z`. It is zero unless z allows it."""
    rows, width = np.flatnonzero(is_unsafe), len(matrix.cost)
    binary, entry = (each[rows] for each in _big_m(matrix))
    count, towards = len(rows), np.where(np.isinf(matrix.row_low[rows]), 1.0, -1.0)
    opens_at_one, each, added = entry * towards < 0, np.arange(count), width + np.arange(count)
    wider = matrix.extended(np.zeros(count), np.zeros(count), np.abs(entry))
    changes = sparse.csr_array((-np.r_[entry, towards], (np.r_[rows, rows], np.r_[binary, added])), wider.a.shape)
    moved = np.zeros(len(is_unsafe))
    moved[rows] = entry * ~opens_at_one
    wider = replace(wider, a=wider.a + changes, row_low=wider.row_low - moved, row_high=wider.row_high - moved)
    sides = {
        "slack": (np.ones(count), added, np.zeros(count)),
        "dual": (np.where(opens_at_one, -1.0, 1.0), binary, np.where(opens_at_one, -1.0, 0.0)),
    }
    for side, (entries, columns, least) in sides.items():
        terms = sparse.csr_array((entries, (each, columns)), (count, width + count))
        wider = wider.with_more_rows(
            terms, least, np.full(count, np.inf), labels(f"{_BIG_M}_{side}_side", zip(range(count)))
        )
    return wider


def single_level(model: Model, deadline: Deadline) -> SingleLevel:
    generated = model.generated(deadline)
    matrix, pairs = generated.linear(), generated.pairs
    if not matrix.maximise:
        matrix = replace(matrix, maximise=True, cost=-matrix.cost, offset=-matrix.offset)
        model = replace(
            model, notes=[*model.notes, f"{model.file} minimises, so its objective is taken as minus the profit."]
        )
    return SingleLevel(model, _with_big_m_multiplied_out(matrix), pairs)
