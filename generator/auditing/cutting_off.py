"""A single-level model that was written by hand, and which of its rows exclude the true optimum."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..ampl.scripts.model import Model
from ..engines.highs import LinearProgram, MipResult, polish, solve_without_leaks
from ..engines.optima import maximum_of
from ..market.linear_market import Positions
from ..market.matrix import Mask, Matrix, Vector, families_among, families_of, labels, tangent
from ..runtime.deadline import Deadline

GAP = 1e-7
_BIG_M = "a big-M"  # no constraint has this name
_GIVES = 1e-6
_GAP = 1e-4
_MOST_GROWTH = 20  # of a big-M, times the largest dual or slack at the optimum


@dataclass(frozen=True)
class SingleLevel:
    """`SingleLevel` is an MPEC or a MILP that was written by hand. `matrix` maximises the profit. `pairs` name its
    complementarity constraints, if it states any as such."""

    model: Model
    matrix: Matrix
    pairs: list[str]
    minimises: bool = False  # as it was written
    option: str = "--company"  # which states the problem that it stands for
    safe_big_m: float = math.inf  # above this, a solver's tolerance on a binary would hide a whole price or quantity

    def solve(self, matrix: Matrix, deadline: Deadline, gap: float = GAP) -> MipResult:
        """Solve this model or one made from it. The point is exact: no tolerance leaks through a big-M."""
        if not self.pairs and not self.unsafe_rows(matrix).any() and matrix.hessian is None:
            found = solve_without_leaks(matrix, gap, deadline, None)
            return replace(found, x=None if found.x is None else polish(matrix, found.x))
        from ..engines.scip import solve_with_scip  # slow to import, and seldom needed

        opened, pairs = _with_big_m_as_pairs(matrix, self.unsafe_rows(matrix)), [*self.pairs, _BIG_M]
        found = solve_with_scip(opened, pairs, gap, deadline)
        x = None if found.x is None else _made_exact(opened.with_pattern(pairs, found.x), found.x)
        return replace(found, x=None if x is None else x[: len(matrix.cost)])

    def unsafe_rows(self, matrix: Matrix) -> Mask:
        return (np.abs(_big_m(matrix)[1]) > self.safe_big_m) & (np.isinf(matrix.row_low) != np.isinf(matrix.row_high))

    def is_unbounded(self, deadline: Deadline) -> bool:
        anywhere = self.solve(replace(self.matrix, cost=0 * self.matrix.cost, hessian=None), deadline).x
        lp = (
            LinearProgram(self.matrix.fixing(self.matrix.integer, np.round(anywhere)))
            if anywhere is not None and not self.pairs and self.matrix.hessian is None
            else None
        )
        return lp is not None and not lp.solve() and lp.unbounded


def _big_m(matrix: Matrix) -> tuple[Positions, Vector]:
    """Return the binary of each row that has one and no other integer, and its coefficient. That is 0 elsewhere."""
    terms, is_binary = matrix.a != 0, matrix.integer & (matrix.low == 0) & (matrix.high == 1)
    has_one = (terms @ matrix.integer.astype(int) == 1) & (np.diff(terms.indptr) > 1)
    return terms @ (is_binary * np.arange(len(is_binary))), has_one * (matrix.a @ is_binary)


def _with_big_m_multiplied_out(matrix: Matrix) -> Matrix:
    """Multiply out each big-M that divides. `dual / M <= z` becomes `dual <= M * z`, since a solver takes a tiny
    coefficient for zero."""
    largest = abs(matrix.a.multiply(~matrix.integer[None, :])).max(axis=1).toarray().ravel()
    factors = 1 / np.where((np.abs(_big_m(matrix)[1]) == 1) & (largest > 0) & (largest < 1), largest, 1.0)
    a = sparse.csr_array(matrix.a.multiply(factors[:, None]))
    return replace(matrix, a=a, row_low=matrix.row_low * factors, row_high=matrix.row_high * factors)


def _with_big_m_as_pairs(matrix: Matrix, is_unsafe: Mask) -> Matrix:
    """Restate big-M rows as pairs. In each of these rows, a new column of at most M takes the place of `M * z`. It is
    zero unless z allows it."""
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
    written = generated.linear(in_the_objective=False)
    matrix = written if written.maximise else replace(written.negated(), maximise=True)
    return SingleLevel(model, _with_big_m_multiplied_out(matrix), generated.pairs, not written.maximise)


class Blame(NamedTuple):
    rows: list[str]
    cause: str
    enough: dict[str, tuple[float, float]]  # by row, the big-M that it has and one that is enough


class _Sides:
    """`_Sides` holds every row, and every bound of a continuous variable, as `terms @ x <= most`."""

    def __init__(self, matrix: Matrix, is_a_pair: Mask) -> None:
        uppers, lowers = (np.flatnonzero(np.isfinite(side) & ~is_a_pair) for side in (matrix.row_high, matrix.row_low))
        tops, bottoms = (np.flatnonzero(np.isfinite(end) & ~matrix.integer) for end in (matrix.high, matrix.low))
        ones = sparse.eye_array(len(matrix.cost), format="csr")
        self.terms = sparse.vstack([matrix.a[uppers], -matrix.a[lowers], ones[tops], -ones[bottoms]], format="csr")
        self.most = np.r_[matrix.row_high[uppers], -matrix.row_low[lowers], matrix.high[tops], -matrix.low[bottoms]]
        self.names = np.r_[matrix.row_names[np.r_[uppers, lowers]], matrix.column_names[np.r_[tops, bottoms]]]
        self.families = families_of(self.names)
        self.is_a_bound = np.arange(len(self.most)) >= len(uppers) + len(lowers)
        self.is_an_equation = np.r_[
            (matrix.row_low == matrix.row_high)[np.r_[uppers, lowers]], np.zeros(len(tops) + len(bottoms), bool)
        ]
        of_integers = sparse.csr_array(self.terms.multiply(matrix.integer[None, :]))
        of_integers.eliminate_zeros()
        self.integers, single = np.diff(of_integers.indptr), np.diff(of_integers.indptr) == 1
        self.binary, self.big_m = np.zeros(len(self.most), dtype=int), np.zeros(len(self.most))
        self.binary[single], self.big_m[single] = (
            each[of_integers.indptr[:-1][single]] for each in (of_integers.indices, of_integers.data)
        )
        self.has_a_big_m = single & (np.diff(self.terms.indptr) > 1) & ~self.is_an_equation


class _Elastic:
    """`_Elastic` is the model with the market's variables held at the optimum, and asked for its profit."""

    def __init__(self, single: SingleLevel, held: Positions, values: Vector, profit: float, size: float) -> None:
        matrix, self.single = single.matrix, single
        is_a_pair = np.isin(np.arange(len(matrix.row_low)), np.concatenate(matrix.pair_rows(single.pairs)))
        self.sides = _Sides(matrix, is_a_pair)
        low, high = np.where(matrix.integer, matrix.low, -np.inf), np.where(matrix.integer, matrix.high, np.inf)
        low[held], high[held] = values - 1e-9 * (1 + np.abs(values)), values + 1e-9 * (1 + np.abs(values))
        at_the_optimum = np.zeros(len(low))
        at_the_optimum[held] = values
        linear = matrix.fixing(np.isin(np.arange(len(low)), held), at_the_optimum).with_constants_folded()
        base = replace(linear.with_rows(is_a_pair), low=low, high=high, hessian=None)
        self._base = base if linear.hessian is not None else base.with_cutoff(profit)
        self._most = _MOST_GROWTH * max(size, np.abs(self.sides.big_m).min(where=self.sides.has_a_big_m, initial=size))

    def holds(self, deadline: Deadline) -> bool:
        return self.giving(np.zeros(len(self.sides.most), dtype=bool), deadline) is not None

    def giving(self, soft: Mask, deadline: Deadline) -> Vector | None:
        """Return how far each side gives, when the soft ones give least. A big-M gives only where its binary lets
        it."""
        base, sides, at = self._base, self.sides, np.flatnonzero(soft)
        count, gated = len(at), np.flatnonzero(sides.has_a_big_m[at])
        gives = sparse.csr_array((-np.ones(count), (at, np.arange(count))), (len(soft), count))
        towards = np.sign(sides.big_m[at[gated]]) * self._most
        gates = sparse.csr_array(
            (towards, (np.arange(len(gated)), sides.binary[at[gated]])), (len(gated), len(base.cost))
        )
        rows = [[base.a, None], [sides.terms, gives], [gates, sparse.eye_array(count, format="csr")[gated]]]
        added = len(soft) + len(gated)
        problem = Matrix(
            True,
            np.r_[0 * base.cost, -1 / np.maximum(np.abs(sides.big_m[at]), 1)],
            0.0,
            sparse.block_array(rows, format="csr"),
            np.r_[base.row_low, np.full(added, -np.inf)],
            np.r_[base.row_high, sides.most, np.maximum(towards, 0)],
            np.r_[base.low, np.zeros(count)],
            np.r_[base.high, np.full(count, np.inf)],
            np.r_[base.integer, np.zeros(count, dtype=bool)],
            np.append(base.column_names, ["gives"] * count),
            np.append(base.row_names, ["side"] * added),
        )
        if (x := self.single.solve(problem, deadline, _GAP).x) is None:
            return None
        given = np.zeros(len(soft))
        given[at] = x[len(base.cost) :]
        return np.where(given > _GIVES, given, 0.0)


def blame(
    single: SingleLevel,
    held: Positions,
    values: Vector,
    optimum: tuple[float, float],
    size: float,
    of_the_market: set[str],
    deadline: Deadline,
) -> Blame | None:
    """Return the rows that cut an optimum off, or None if the model holds it. It lies between two profits, and `size`
    is its largest figure."""
    elastic = _Elastic(single, held, values, optimum[0], size)
    sides = elastic.sides

    def named(given: Vector) -> list[str]:
        return list(dict.fromkeys(sides.names[given > 0]))

    is_a_limit = sides.is_a_bound & (sides.most != 0)
    for soft in (sides.has_a_big_m, sides.has_a_big_m | is_a_limit):
        if (given := elastic.giving(soft, deadline)) is not None:
            sizes = np.where(sides.is_a_bound, np.abs(sides.most), np.abs(sides.big_m))
            enough = {sides.names[at]: (sizes[at], _rounded_up(sizes[at] + given[at])) for at in np.flatnonzero(given)}
            return Blame(named(given), "These big-M values or bounds are too small", enough) if given.any() else None
    is_its_own = ~np.isin(sides.families, list(of_the_market)) & (sides.integers == 0)

    def sufficient(kind: Mask) -> dict[str, Vector]:
        """Return how far each family must give, for those that let the optimum in by themselves."""
        each = {
            name: elastic.giving(kind & (sides.families == name), deadline) for name in np.unique(sides.families[kind])
        }
        found = {name: given for name, given in each.items() if given is not None}
        return dict(sorted(found.items(), key=lambda item: item[1].sum()))

    def to_blame(families: dict[str, Vector]) -> list[str]:
        """A family is to blame if the model without it has the true optimum, and no more."""
        exact = (name for name in families if _most_without(single, name, deadline) <= optimum[1])
        return [row for name in exact for row in named(families[name])]

    alone = "Without these, its optimum is the true one"
    if rows := to_blame(sufficient(is_its_own & ~sides.is_an_equation & ~sides.is_a_bound)):
        return Blame(rows, f"{alone}. They are limits that {single.option} does not have", {})
    shared, apart = _with_offers_apart(single, held)
    if shared and _Elastic(apart, held, values, optimum[0], size).holds(deadline):
        cause = f"No row is to blame, and its offers are more restricted than those of {single.option}, since "
        cause += ", ".join(shared)
        return Blame([], f"{cause} prices several trades at once. It solves another problem, and may solve it well", {})
    equations = sufficient(is_its_own & sides.is_an_equation)
    if rows := to_blame(equations):
        return Blame(rows, f"{alone}. Check their signs and terms", {})
    if families := equations or sufficient(sides.integers == 0):
        cause = "It would hold the optimum if these gave way" + (
            ", those of any one family" if len(families) > 1 else ""
        )
        return Blame(
            [row for given in families.values() for row in named(given)], f"{cause}. Check their signs and terms", {}
        )
    if (given := elastic.giving(np.ones(len(sides.most), dtype=bool), deadline)) is not None:
        return Blame(named(given), "It would hold the optimum if all of these gave way", {})
    cause = "There was no time to find the rows" if deadline.expired else "No row is to blame, so look at its objective"
    return Blame([] if deadline.expired else [single.model.objective.name], cause, {})


def _most_without(single: SingleLevel, family: str, deadline: Deadline) -> float:
    """Return a bound on the model's optimum once a family of rows is dropped."""
    return single.solve(single.matrix.with_rows(~single.matrix.rows_of(family)), deadline.share(1 / 4)).bound


def _with_offers_apart(single: SingleLevel, held: Positions) -> tuple[list[str], SingleLevel]:
    """Return the offers that stand in several rows, and the model in which each of those rows has its own.

    An offer is known by standing in one family of equations, and neither in the objective nor beside a binary."""
    matrix, terms = single.matrix, single.matrix.a.tocoo()
    is_an_equation = matrix.row_low == matrix.row_high
    is_of_a_pair = np.isin(np.arange(len(is_an_equation)), np.concatenate(matrix.pair_rows(single.pairs)))
    is_an_offer = ~matrix.columns_in(is_of_a_pair | (abs(matrix.a) @ matrix.integer > 0)) & (matrix.cost == 0)
    is_an_offer[held] = False
    families = families_among(matrix.row_names[is_an_equation])
    is_an_offer &= sum(matrix.columns_in(is_an_equation & matrix.rows_of(name)) * 1 for name in families) == 1
    is_an_offer &= is_an_equation @ (matrix.a != 0).astype(int) > 1
    is_moved = is_an_offer[terms.col] & is_an_equation[terms.row]
    offers, columns = terms.col[is_moved], terms.col.copy()
    columns[is_moved] = len(matrix.cost) + np.arange(len(offers))
    wider = matrix.extended(np.zeros(len(offers)), matrix.low[offers], matrix.high[offers])
    wider = replace(wider, a=sparse.csr_array((terms.data, (terms.row, columns)), wider.a.shape))
    return families_among(matrix.column_names[is_an_offer]), replace(single, matrix=wider)


def _rounded_up(value: float) -> float:
    """Round up to four digits. The solver's own rounding is not counted."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 3)
    return float(f"{math.ceil(value / unit - 1e-6) * unit:.4g}")


def _made_exact(matrix: Matrix, x: Vector) -> Vector | None:
    """Return the best point with the same integers. With products, that is SCIP's own if none better is found."""
    if matrix.hessian is None:
        return polish(matrix, x)
    fixed = matrix.fixing(matrix.integer, np.round(x))
    corner = maximum_of(tangent(fixed, x), Deadline(), True)
    is_as_good = corner is not None and matrix.objective(corner) >= matrix.objective(x) - _GIVES * abs(
        matrix.objective(x)
    )
    return corner if is_as_good else x
