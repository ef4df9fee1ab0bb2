"""The rows and columns of a model, as a labelled matrix."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...errors import InputError
from ...market.labels import Label, labels
from ...market.matrix import Matrix, Vector
from ...runtime.memory import without_collections
from ..language.infinity import NO_LIMIT
from .instance import Entity, Instance, faults_placed
from .limits import check_size
from .pairs import SIDES, opened

_ENDS = {("<=",): (-np.inf, 0.0), (">=",): (0.0, np.inf), ("=",): (0.0, 0.0), (): (-np.inf, np.inf)}


class Generated(NamedTuple):
    """`matrix` has the objective and the rows' linear terms. `squares` has a column for each of the `factors`."""

    matrix: Matrix
    pairs: list[str]  # of `complements`, whose sides are rows
    factors: np.ndarray  # the two columns of each product
    squares: sparse.csr_array  # by row
    objective_squares: Vector
    unlimited: set[str]  # constraints of which some member has no limit, and so has no row
    declared_by: dict[str, Entity]  # each family of rows, and the objective

    def linear(self, in_the_objective: bool = True) -> Matrix:
        """Return the matrix, and refuse a product of variables that it would lack."""
        for row in np.flatnonzero(np.diff(self.squares.indptr))[:1]:
            label = self.matrix.row_names[row]
            raise self._not_linear(self.declared_by[label.family], label, self.squares[[row]].indices[0])
        for product in np.flatnonzero(self.objective_squares)[: int(in_the_objective)]:
            *_, objective = self.declared_by.values()
            raise self._not_linear(objective, objective.name, product)
        return self.matrix

    def _not_linear(self, entity: Entity, row: str, product: int) -> InputError:
        first, second = self.matrix.column_names[self.factors[product]]
        return entity.piece.error(
            f"{first} * {second} is not linear, so {row} cannot be solved. Make one of them a parameter, or fix it.",
            second.family,
        )


class _Rows:
    def __init__(self) -> None:
        self.terms: list[Any] = []
        self.ends: list[int] = [0]
        self.limits: list[float] = []
        self.labels: list[Label] = []
        self.entities: dict[str, Entity] = {}  # by family

    def add(self, entity: Entity) -> None:
        for at, part in enumerate(opened(entity.statement)):
            keys: list[Any] = []
            with faults_placed(entity.piece, entity.name, keys):
                entity.functions[f"rows{at}"](keys, self.terms, self.ends, self.limits)
                check_size(len(keys))
            self.limits += _ENDS.get(part.chains[0].relations, ()) * len(keys)
            self.labels += labels(part.name, entity.instance.budget.loop(keys))
            self.entities[part.name] = entity

    def refuse(self, rows: np.ndarray, cause: str) -> None:
        for label in (self.labels[at] for at in rows[:1]):
            raise self.entities[label.family].piece.error(f"{label} {cause}")


def generate(instance: Instance) -> Generated:
    """The model has one objective with no subscripts, or none."""
    with without_collections():
        instance.validate()
        entities, rows = list(instance.entities.values()), _Rows()
        names, bounds, integer = _columns([each for each in entities if "columns" in each.functions])
        objectives = [each for each in entities if each.kind.keyword in ("minimize", "maximize")][:1]
        for entity in [each for each in entities if each.kind.keyword == "subject to"] + objectives:
            rows.add(entity)
        a, constants = _entries(rows, len(names), len(instance.products.columns))
    limits = np.array(rows.limits, dtype=float).reshape(-1, 2)
    height, width = len(limits) - len(objectives), len(names)
    objective = a[height:].toarray().sum(axis=0)
    low, high = _limits(rows, limits[:height], constants[:height])
    row_names, is_free = np.array(rows.labels[:height], dtype=object), np.isinf(low) & np.isinf(high)
    unlimited = {label.family for label in row_names[is_free]}
    if sides := [at for at in np.flatnonzero(is_free) if _is_a_side(rows, row_names[at])]:
        # A side that has no limit is never zero, so its row becomes 0 >= -1.
        a = sparse.csr_array(a.multiply(~np.isin(np.arange(len(limits)), sides)[:, None]))
        low[sides], is_free[sides] = -1.0, False
    kept = np.flatnonzero(~is_free)
    a = a[kept]
    rows.refuse(height + np.flatnonzero(np.isinf(constants[height:])), "is infinite. Leave out its constant.")
    factors = np.array(list(instance.products.columns), dtype=int).reshape(-1, 2) - 1
    half = sparse.csr_array((objective[width:], tuple(factors.T)), (width, width))
    matrix = Matrix(
        maximise=any(each.kind.keyword == "maximize" for each in objectives),
        cost=objective[:width],
        offset=float(constants[height:].sum()),
        a=a[:, :width],
        row_low=low[kept],
        row_high=high[kept],
        low=bounds[0],
        high=bounds[1],
        integer=integer,
        column_names=np.array(names, dtype=object),
        row_names=row_names[kept],
        hessian=sparse.csr_array(half + half.T) if half.count_nonzero() else None,
    )
    pairs = [word.removesuffix(SIDES[0]) for word, each in rows.entities.items() if word != each.name]
    pairs = [word for word in pairs if not word.endswith(SIDES[1])]
    return Generated(matrix, pairs, factors, a[:, width:], objective[width:], unlimited, rows.entities)


def _is_a_side(rows: _Rows, label: Label) -> bool:
    return label.family != rows.entities[label.family].name


def _columns(variables: list[Entity]) -> tuple[list[Label], tuple[Vector, Vector], np.ndarray]:
    names, limits, integer = list[Label](), list[float](), list[bool]()
    for entity in variables:
        keys: list[Any] = []
        with faults_placed(entity.piece, entity.name, keys):
            entity.functions["columns"](keys, limits)
            check_size(len(keys))
        entity.columns.update(zip(keys, range(len(names) + 1, len(names) + len(keys) + 1), strict=True))
        names += labels(
            entity.name, entity.instance.budget.loop([(key,) for key in keys] if entity.kind.width == 1 else keys)
        )
        integer += [entity.statement.has("integer", "binary")] * len(keys)
    low, high = _without_huge(*np.array(limits, dtype=float).reshape(-1, 2).T)
    for at in np.flatnonzero(~(low < np.inf) | ~(high > -np.inf))[:1]:
        entity = next(each for each in variables if each.name == names[at].family)
        raise entity.piece.error(f"{names[at]} has the bounds {low[at]:g} and {high[at]:g}, which no number keeps.")
    return names, (low, high), np.array(integer, dtype=bool)


def _entries(rows: _Rows, width: int, products: int) -> tuple[sparse.csr_array, Vector]:
    """Return the matrix, in which the products follow the variables, and the constant of each row."""
    columns, entries = np.array(rows.terms, dtype=float).reshape(-1, 2).T
    columns, height = columns.astype(np.int32), len(rows.labels)
    of_row, is_constant = np.repeat(np.arange(height, dtype=np.int32), np.diff(rows.ends) // 2), columns == 0
    rows.refuse(
        of_row[~is_constant & ~np.isfinite(entries)],
        "has Infinity as a coefficient. Leave that member out, with a condition such as most < Infinity.",
    )
    constants = np.bincount(of_row[is_constant], entries[is_constant], height).astype(float)
    rows.refuse(np.flatnonzero(np.isnan(constants)), "takes Infinity times zero, or less Infinity. Give it a value.")
    places = of_row[~is_constant], np.where(columns > 0, columns - 1, width - columns - 1)[~is_constant]
    a = sparse.csr_array((entries[~is_constant], places), (height, width + products))
    a.eliminate_zeros()
    return a, constants


def _limits(rows: _Rows, limits: np.ndarray, constants: Vector) -> tuple[Vector, Vector]:
    with np.errstate(invalid="ignore"):
        low, high = _without_huge(*np.where(np.isinf(limits), limits, limits - constants[:, None]).T)
    rows.refuse(np.flatnonzero(~(low < np.inf) | ~(high > -np.inf)), "asks for Infinity. Leave that member out.")
    return low, high


def _without_huge(low: Vector, high: Vector) -> tuple[Vector, Vector]:
    is_open = low != high
    return np.where(is_open & (low <= -NO_LIMIT), -np.inf, low), np.where(is_open & (high >= NO_LIMIT), np.inf, high)
