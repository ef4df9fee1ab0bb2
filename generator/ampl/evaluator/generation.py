"""The rows and columns of a model as a labelled matrix, for a script and for rendered templates alike.

One run reads many rendered texts, which differ in a few statements. So what a data statement gave is kept, and so are
the values of a set or a parameter whose declaration and data are as they were, with all that it rests on.
"""

import re
from collections import defaultdict, deque
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...errors import InputError
from ...market.matrix import Label, Matrix, Vector, labels
from ...runtime.workers import without_collections
from ..language.linear import NO_LIMIT
from ..language.statements import File, Piece, Scanner
from .data import names_given, read_data
from .functions import SIDES, opened
from .instance import Entity, Given, Instance, faults_placed, names_used
from .limits import Budget, check_size

_ENDS = {("<=",): (-np.inf, 0.0), (">=",): (0.0, np.inf), ("=",): (0.0, 0.0), (): (-np.inf, np.inf)}
_WHERE_DATA_GO = "Give it in the case, as a param_ column or under [parameters]."
_CHARACTERS_A_MEGABYTE = 1000  # a large case has limits of its own, and may take the memory that it needs
_BEFORE_A_STATEMENT = re.compile(r"\n(?=set |param )")


class Generated(NamedTuple):
    """`Generated` is a model as arrays. `matrix` has the objective and the rows' linear terms. `squares` has a column
    for each of the `factors`."""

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
    """Return the rows and columns of a model that has one objective with no subscripts, or none."""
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


class _Remembered(NamedTuple):
    given: dict[str, dict[str, Given]]  # by the text of a statement, and by name
    values: dict[int, dict[Any, Any]]  # by fingerprint


_recent: deque[_Remembered] = deque(maxlen=3)


@lru_cache(maxsize=32)
def _declarations(model: File) -> list[Piece]:
    return [piece for piece in Scanner(model) if piece.word not in ("display", "printf")]


def read_rendered(model: File, data: File) -> Generated:
    budget = Budget(more_megabytes=len(data.text) // _CHARACTERS_A_MEGABYTE)
    instance, now, earlier = Instance(budget, _WHERE_DATA_GO), _Remembered({}, {}), _Remembered({}, {})
    for each in list(_recent):
        earlier.given.update(each.given)
        earlier.values.update(each.values)
    with without_collections():
        for piece in _declarations(model):
            instance.declare(piece)
        fingerprints = _fingerprints(instance, _read_all(instance, data, earlier, now))
        for word, fingerprint in fingerprints.items():
            if fingerprint in earlier.values:
                instance.entities[word].values.update(earlier.values[fingerprint])
                instance.entities[word].is_valid = True
        generated = generate(instance)
        now.values.update({each: dict(instance.entities[word].values) for word, each in fingerprints.items()})
    _recent.append(now)
    instance.close()
    return generated


def _read_all(instance: Instance, data: File, earlier: _Remembered, now: _Remembered) -> dict[str, list[str]]:
    """Give the instance its data. Return the statements for each name."""
    texts, line = defaultdict[str, list[str]](list), 1
    totals, entities = defaultdict[str, Given](Given), instance.entities
    kinds = {word: entity.kind for word, entity in entities.items()}
    for text in [data.text] if "/*" in data.text else _BEFORE_A_STATEMENT.split(data.text):
        found = earlier.given.get(text)
        if found is None or [word for word, given in found.items() if kinds.get(word) != given.kind]:
            found = _read_alone(instance, File(data.name, text, first_line=line))
        now.given[text] = found
        for word, given in found.items():
            total = totals[word]
            if not total.values.keys().isdisjoint(given.values):
                raise next(iter(given.sources)).error(f"{word} is given twice. Keep one of the statements.")
            total.values |= given.values
            total.sources |= given.sources
            total.default = total.default if given.default is None else given.default
            texts[word].append(text)
        line += text.count("\n") + 1
    for word, total in totals.items():
        entities[word].take(total)
    return texts


def _read_alone(instance: Instance, statements: File) -> dict[str, Given]:
    """Return what these statements give, and leave the instance without it."""
    names: dict[str, Entity] = {}
    for piece in Scanner(statements, is_data=True):
        if not piece.is_data:
            raise piece.error("this is no data statement. Declare it in the model's templates.")
        with faults_placed(piece):
            read_data(instance, piece)
        names |= {word: instance.entities[word] for word in names_given(piece)}
    found = {word: entity.given for word, entity in names.items()}
    for entity in names.values():
        entity.given.kind = entity.kind
        entity.take(Given())
    return found


def _fingerprints(instance: Instance, texts: dict[str, list[str]]) -> dict[str, int]:
    found: dict[str, int] = {}
    for word, entity in instance.entities.items():
        if entity.kind.keyword in ("set", "param"):
            behind = [found.get(each) for each in names_used(entity.statement)]
            found[word] = hash((entity.piece.code, *texts.get(word, ()), *behind))
    return found
