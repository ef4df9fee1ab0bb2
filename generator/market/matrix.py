"""A linear or quadratic program as arrays, with a label for each row and column."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .records import Index, Values, converted

_PLAIN_WORD = re.compile(r"(?!Infinity$)[A-Za-z_][\w+\-.]*", re.ASCII)
Vector = NDArray[np.float64]
Mask = NDArray[np.bool_]
Key = tuple[str, Index]
_ROUNDING = 1e-10  # as a share of the largest curvature


class Label(str):
    """`Label` is a name such as `flow[3,'A b']`."""

    __slots__ = ("family", "members")
    family: str
    members: Index

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle it briefly, since workers are sent many thousands."""
        return _label, (str(self), self.family, self.members)


def _label(text: str, family: str, members: Index) -> Label:
    label = Label(text)
    label.family, label.members = family, members
    return label


def literal(value: str | float) -> str:
    """Write a member or a number so that AMPL reads it back exactly."""
    if isinstance(value, str):
        return "'" + value.replace("'", "''") + "'"
    return repr(value + 0.0).removesuffix(".0").replace("inf", "Infinity")


@lru_cache(maxsize=100_000)
def member_text(member: str | float) -> str:
    """Write a member, in quotes only if it could be taken for another."""
    return member if isinstance(member, str) and _PLAIN_WORD.fullmatch(member) else literal(member)


def label_text(family: str, members: Index) -> str:
    return f"{family}[{','.join(map(member_text, members))}]" if members else family


def labels(family: str, indices: Iterable[Index]) -> list[Label]:
    return [_label(label_text(family, members), family, members) for members in indices]


def renamed(name: str, family: str) -> Label:
    """Return the member of another family that has the same subscripts."""
    return labels(family, [key_of(name)[1]])[0]


def key_of(name: str) -> tuple[str, Index]:
    """Return the family and the subscripts of a row or a column. One that the search adds has only a family."""
    return (name.family, name.members) if isinstance(name, Label) else (name, ())


def _by_family(names: Iterable[str]) -> dict[str, dict[Index, int]]:
    families: dict[str, dict[Index, int]] = {}
    for position, (family, index) in enumerate(map(key_of, names)):
        if family not in families:
            families[family] = {}
        families[family][index] = position
    return families


@dataclass(frozen=True)
class Matrix:
    """Optimise `cost @ x + offset` with `row_low <= a @ x <= row_high` and `low <= x <= high`."""

    maximise: bool
    cost: Vector
    offset: float
    a: sparse.csr_array
    row_low: Vector
    row_high: Vector
    low: Vector
    high: Vector
    integer: Mask
    column_names: NDArray[np.object_]
    row_names: NDArray[np.object_]
    # The working units of the families that a user's templates add, and of the objective.
    own_units: dict[str, float] = field(default_factory=dict)
    own_row_units: dict[str, float] = field(default_factory=dict)
    objective_unit: float = 1.0
    hessian: sparse.csr_array | None = None  # of a market whose objective also has the term x @ hessian @ x / 2
    # A matrix that was not translated has its positions at hand, and only its families' names.
    known_columns: dict[str, dict[Index, int]] | None = None
    known_rows: dict[str, dict[Index, int]] | None = None

    @cached_property
    def columns(self) -> dict[str, dict[Index, int]]:
        return self.known_columns or _by_family(self.column_names)

    @cached_property
    def rows(self) -> dict[str, dict[Index, int]]:
        return self.known_rows or _by_family(self.row_names)

    def columns_among(self, variables: Iterable[tuple[str, Index]]) -> list[int]:
        """Return the positions of those of these variables that the matrix has."""
        return [at for name, index in variables if (at := self.columns.get(name, {}).get(index)) is not None]

    def columns_in(self, rows: Mask) -> Mask:
        """Return the columns that have a term in one of these rows."""
        return np.asarray(rows @ abs(self.a) > 0)

    def objective(self, x: Vector) -> float:
        return float(self.cost @ x + self.offset + (0.0 if self.hessian is None else x @ self.hessian @ x / 2))

    def values(self, x: Vector) -> Values:
        return _named(self.columns, x, self.own_units)

    def row_values(self, y: Vector) -> Values:
        """Return duals by the name and subscripts of their rows."""
        return _named(self.rows, y, {name: self.objective_unit / unit for name, unit in self.own_row_units.items()})

    def vector(self, values: Values) -> Vector:
        """Return values as a vector, with zero for every column that they lack."""
        x = np.zeros(len(self.cost))
        for family, positions in self.columns.items():
            if given := values.get(family):
                unit = self.own_units.get(family, 1.0)
                x[list(positions.values())] = np.fromiter(map(given.get, positions, repeat(0.0)), float) / unit
        return x

    def rates(self, per_column: Vector) -> Values:
        """Return amounts for each unit of a column, such as costs, by name and subscripts."""
        return _named(self.columns, per_column, {name: 1 / unit for name, unit in self.own_units.items()})

    def rates_as_vector(self, rates: Values) -> Vector:
        """Return the reverse of `rates`."""
        return self.vector(converted(rates, {name: unit**2 for name, unit in self.own_units.items()}))

    def row_vector(self, row_duals: Values) -> Vector:
        """Return the reverse of `row_values`."""
        y = np.zeros(len(self.row_low))
        for family, positions in self.rows.items():
            unit, given = (
                self.objective_unit / self.own_row_units.get(family, self.objective_unit),
                row_duals.get(family, {}),
            )
            y[list(positions.values())] = [given.get(index, 0.0) / unit for index in positions]
        return y

    def with_rows(self, kept: Mask | NDArray[np.int_] | slice) -> "Matrix":
        return replace(
            self,
            a=self.a[kept],
            row_low=self.row_low[kept],
            row_high=self.row_high[kept],
            row_names=self.row_names[kept],
            known_rows=None,
        )

    def with_columns(self, kept: NDArray[np.int_] | slice) -> "Matrix":
        by_column = {name: getattr(self, name)[kept] for name in ("cost", "low", "high", "integer", "column_names")}
        hessian = None if self.hessian is None else self.hessian[kept][:, kept]
        return replace(self, a=self.a[:, kept], hessian=hessian, known_columns=None, **by_column)

    def costing_only(self, is_counted: Mask) -> "Matrix":
        """Return the model in which all other columns cost nothing."""
        hessian = None if self.hessian is None else sparse.csr_array(self.hessian.multiply(is_counted[:, None]))
        return replace(self, cost=self.cost * is_counted, hessian=hessian)

    def slopes(self, x: Vector) -> Vector:
        """Return the objective's gradient at this point."""
        return self.cost if self.hessian is None else self.cost + self.hessian @ x

    def fixing(self, fixed: Mask, x: Vector) -> "Matrix":
        return replace(self, low=np.where(fixed, x, self.low), high=np.where(fixed, x, self.high))

    def bounded(self, intervals: dict[str, dict[Index, tuple[float, float]]]) -> "Matrix":
        """Narrow the columns that have an interval."""
        low, high = self.low.copy(), self.high.copy()
        for family, table in intervals.items():
            for index, at in self.columns.get(family, {}).items():
                if index in table:
                    low[at], high[at] = max(low[at], table[index][0]), min(high[at], table[index][1])
        return replace(self, low=low, high=high)

    def pair_rows(self, names: Iterable[str]) -> tuple[list[int], list[int]]:
        """Return the rows of the slacks, and those of their duals, in a model that was rendered with open pairs."""
        sides = [
            (at, self.rows[f"{name}_dual_side"][index])
            for name in names
            for index, at in self.rows.get(f"{name}_slack_side", {}).items()
        ]
        return [slack for slack, _ in sides], [dual for _, dual in sides]

    def with_pattern(self, pairs: Iterable[str], x: Vector, tolerance: float = 0.0) -> "Matrix":
        """Hold at zero the side of each open pair that is the smaller at `x`. A slack within `tolerance` is zero."""
        slacks, duals = (np.array(rows, dtype=int) for rows in self.pair_rows(pairs))
        sides, row_high = self.a @ x - self.row_low, self.row_high.copy()
        zero = np.where(sides[slacks] <= np.maximum(sides[duals], tolerance), slacks, duals)
        row_high[zero] = self.row_low[zero]
        return replace(self, row_high=row_high)

    def extended(
        self, cost: Vector, low: Vector, high: Vector, name: str = "added", hessian: sparse.csr_array | None = None
    ) -> "Matrix":
        """Add continuous columns that stand in no row yet."""
        a = sparse.csr_array(self.a, copy=True)
        a.resize((a.shape[0], a.shape[1] + len(cost)))
        own = sparse.csr_array((len(cost), len(cost))) if hessian is None else hessian
        return replace(
            self,
            a=a,
            hessian=None if self.hessian is None else sparse.block_diag([self.hessian, own], format="csr"),
            cost=np.r_[self.cost, cost],
            low=np.r_[self.low, low],
            high=np.r_[self.high, high],
            integer=np.r_[self.integer, np.zeros(len(cost), dtype=bool)],
            column_names=np.append(self.column_names, [name] * len(cost)),
        )

    def with_more_rows(self, rows: sparse.sparray, low: Vector, high: Vector, names: str | Sequence[str]) -> "Matrix":
        """Add the rows `low <= rows @ x <= high`, under one name or one each."""
        return replace(
            self,
            a=sparse.vstack([self.a, rows], format="csr"),
            row_low=np.r_[self.row_low, low],
            row_high=np.r_[self.row_high, high],
            row_names=np.append(
                self.row_names, np.array([names] * len(low) if isinstance(names, str) else names, object)
            ),
        )

    def relaxed(self) -> "Matrix":
        return replace(self, integer=np.zeros_like(self.integer))

    def with_cutoff(self, least: float) -> "Matrix":
        """Add the row `objective >= least`."""
        row = sparse.csr_array(self.cost[None, :])
        return self.with_more_rows(row, np.array([least - self.offset]), np.array([np.inf]), "objective_cutoff")

    def with_floors(self, columns: list[int], least: Vector) -> "Matrix":
        """Add a row `x >= least` for each of these columns."""
        rows = sparse.eye_array(len(self.cost), format="csr")[columns]
        return self.with_more_rows(rows, least, np.full(len(least), np.inf), "floor")

    def folded(self) -> "Matrix":
        """Return the same model with fewer rows: those with at most one unfixed column become bounds."""
        low, high, kept = self.low.copy(), self.high.copy(), np.ones(len(self.row_low), dtype=bool)
        rows = np.repeat(np.arange(len(kept)), np.diff(self.a.indptr))
        columns, entries = self.a.indices, self.a.data
        while True:
            unfixed = (low < high)[columns] & (entries != 0)
            counts = np.bincount(rows[unfixed], minlength=len(kept))
            single = unfixed & ((counts == 1) & kept)[rows]
            if not single.any():
                break
            constant = self.a @ np.where(low < high, 0.0, low)
            row, column, entry = rows[single], columns[single], entries[single]
            ends = (self.row_low[row] - constant[row]) / entry, (self.row_high[row] - constant[row]) / entry
            np.maximum.at(low, column, np.minimum(*ends))
            np.minimum.at(high, column, np.maximum(*ends))
            kept[row] = False
            touching = (low > high) & (low < high + 1e-9)
            high[touching] = low[touching]
        constant = self.a @ np.where(low < high, 0.0, low)
        kept &= (counts > 0) | (constant < self.row_low - 1e-6) | (constant > self.row_high + 1e-6)
        return replace(self.with_rows(kept), low=low, high=high)

    def rows_of(self, *wanted: str) -> Mask:
        """Return which rows belong to one of these families."""
        return _is_among(self.row_names, wanted)

    def columns_of(self, *wanted: str) -> Mask:
        return _is_among(self.column_names, wanted)

    def negated(self) -> "Matrix":
        """Return the model with the sign of its objective reversed, and the same sense."""
        hessian = None if self.hessian is None else -self.hessian
        return replace(self, cost=-self.cost, offset=-self.offset, hessian=hessian)

    def with_constants_folded(self) -> "Matrix":
        """Return the model in which a product with a fixed column is a cost, and has no place in `hessian`."""
        if self.hessian is None:
            return self
        is_free = self.low < self.high
        fixed = np.where(is_free, 0.0, self.low)
        rest = sparse.csr_array(self.hessian.multiply(is_free[:, None]).multiply(is_free[None, :]))
        slopes = self.hessian @ fixed
        return replace(
            self,
            cost=self.cost + slopes * is_free,
            offset=self.offset + float(slopes @ fixed) / 2,
            hessian=rest if rest.count_nonzero() else None,
        )


def blocks_of(a: sparse.sparray) -> tuple[NDArray[np.int_], NDArray[np.int_]]:
    """Number the rows and the columns, so that those which some chain of entries joins have the same number."""
    entries = sparse.csr_array(a != 0)
    graph = sparse.block_array([[None, entries], [entries.T, None]], format="csr")
    numbers = sparse.csgraph.connected_components(graph, directed=False)[1]
    return numbers[: a.shape[0]], numbers[a.shape[0] :]


def _named(families: dict[str, dict[Index, int]], array: Vector, units: dict[str, float]) -> Values:
    numbers = array.tolist()
    named = {name: {index: numbers[at] for index, at in positions.items()} for name, positions in families.items()}
    return converted(named, units)


def is_curved(matrix: Matrix) -> Mask:
    return np.zeros(len(matrix.cost), dtype=bool) if matrix.hessian is None else matrix.hessian.diagonal() != 0


def is_used(matrix: Matrix) -> Mask:
    """Return the columns that stand in a row or in the objective."""
    found = (matrix.cost != 0) | is_curved(matrix)
    found[matrix.a.indices] = True
    return found


def tangent(matrix: Matrix, x: Vector) -> Matrix:
    """Return the LP with the slopes at this point. The point and its duals are optimal in both, or in neither."""
    return matrix if matrix.hessian is None else replace(matrix, cost=matrix.slopes(x), hessian=None)


def with_typical_slopes(matrix: Matrix) -> Matrix:
    """Return an LP in which a column whose whole cost is a square costs something, for telling who sells."""
    if matrix.hessian is None:
        return matrix
    return replace(matrix, cost=np.where(matrix.cost != 0, matrix.cost, matrix.hessian.diagonal()), hessian=None)


def columns_not_convex(hessian: sparse.csr_array) -> Mask:
    """Return the columns along which the objective can curve downwards."""
    is_concave = hessian.diagonal() < 0
    groups = sparse.csgraph.connected_components(hessian, directed=False)[1]
    for group in np.flatnonzero(np.bincount(groups) > 1):
        columns = np.flatnonzero(groups == group)
        curvatures = np.linalg.eigvalsh(hessian[columns][:, columns].toarray())
        is_concave[columns] |= curvatures[0] < -_ROUNDING * np.abs(curvatures).max()
    return np.asarray(is_concave)


def families_of(names: Iterable[str]) -> NDArray[np.object_]:
    """Return the family of each of these rows or columns."""
    return np.array([name.partition("[")[0] for name in names], dtype=object)


def families_among(names: Iterable[str]) -> list[str]:
    """Return the families of these rows or columns, each once and in order."""
    return list(dict.fromkeys(families_of(names)))


def _is_among(names: Iterable[str], wanted: Iterable[str]) -> Mask:
    return np.fromiter(map(set(wanted).__contains__, families_of(names)), bool)


def from_entries(entries: Sequence[tuple[float, int, int]], shape: tuple[int, int]) -> sparse.csr_array:
    """Return the sparse array that has these values, each with its row and its column."""
    values, rows, columns = np.array(entries).reshape(-1, 3).T
    return sparse.csr_array((values, (rows.astype(int), columns.astype(int))), shape)
