"""A generated model and its data, as a matrix in working units."""

from functools import lru_cache

import numpy as np

from ...market.matrix import Matrix
from ...market.quadratic import is_used
from ..language.statements import File
from ..rendering.forms import DATA_FILE, MODEL_FILE, Problem
from .scaling import in_given_units, in_working_units


@lru_cache(maxsize=2)  # a step that has just looked at a problem often hands it to an engine
def translate(problem: Problem) -> Matrix:
    """A variable that stands in no row and costs nothing has no column."""
    from ..evaluator.rendered import read_rendered  # a case that needs no text is solved without it

    model, data = File(MODEL_FILE, problem.model, problem.rendered.origins), File(DATA_FILE, problem.data)
    matrix = _without_idle_columns(read_rendered(model, data).linear(in_the_objective=False))
    return in_given_units(matrix, dict(problem.units)) if problem.units else in_working_units(matrix, problem.scale)


def _without_idle_columns(matrix: Matrix) -> Matrix:
    kept = is_used(matrix)
    return matrix if kept.all() else matrix.with_columns(np.flatnonzero(kept))
