"""A market whose objective has squares and products."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from .matrix import Mask, Matrix, Vector

_ROUNDING = 1e-10  # as a share of the largest curvature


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
