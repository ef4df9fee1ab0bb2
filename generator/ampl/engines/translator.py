"""A generated model and its data, as a matrix in working units."""

from functools import lru_cache

import numpy as np

from ...market.matrix import Matrix
from ...market.quadratic import is_curved
from ...runtime.memory import without_collections
from ..language.statements import File, Piece, Scanner
from ..rendering.forms import DATA_FILE, MODEL_FILE, Problem
from .scaling import in_given_units, in_working_units

_WHERE_DATA_GO = "Give it in the case, as a param_ column or under [parameters]."


@lru_cache(maxsize=32)
def _statements(model: File) -> list[Piece]:
    return [piece for piece in Scanner(model) if piece.word not in ("display", "printf")]


@lru_cache(maxsize=2)  # a step that has just looked at a problem often hands it to an engine
def translate(problem: Problem) -> Matrix:
    """A variable that stands in no row and costs nothing has no column."""
    from ..evaluator.data import read_data  # a case that needs no text is solved without these
    from ..evaluator.generation import generate
    from ..evaluator.instance import Instance, faults_placed
    from ..evaluator.limits import Budget

    instance = Instance(Budget(), _WHERE_DATA_GO)
    with without_collections():
        for piece in _statements(File(MODEL_FILE, problem.model, problem.rendered.origins)):
            instance.declare(piece)
        for piece in Scanner(File(DATA_FILE, problem.data), is_data=True):
            if not piece.is_data:
                raise piece.error("this is no data statement. Declare it in the model's templates.")
            with faults_placed(piece):
                read_data(instance, piece)
        matrix = _without_idle_columns(generate(instance).linear(in_the_objective=False))
    return in_given_units(matrix, dict(problem.units)) if problem.units else in_working_units(matrix, problem.scale)


def _without_idle_columns(matrix: Matrix) -> Matrix:
    is_used = (matrix.cost != 0) | is_curved(matrix)
    is_used[matrix.a.indices] = True
    return matrix if is_used.all() else matrix.with_columns(np.flatnonzero(is_used))
