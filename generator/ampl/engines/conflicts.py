"""Which rows keep an LP from having a solution."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ...market.matrix import Mask, Matrix, Vector
from .highs import LinearProgram

_MISSED = 1e-6


def least_misses(matrix: Matrix, soft: Mask) -> Vector | None:
    """By how much each row lies above (+) or below (-) its bounds, when the soft rows may be missed but as little
    as can be. None if the other rows conflict by themselves."""
    rows, width = np.flatnonzero(soft), len(matrix.cost)
    miss = sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), shape=(len(soft), len(rows)))
    added = 2 * len(rows)
    lp = LinearProgram(
        replace(
            matrix,
            maximise=False,
            cost=np.r_[np.zeros(width), np.ones(added)],
            a=sparse.hstack([matrix.a, -miss, miss], format="csr"),
            low=np.r_[matrix.low, np.zeros(added)],
            high=np.r_[matrix.high, np.full(added, np.inf)],
            integer=np.zeros(width + added, dtype=bool),
        )
    )
    if not lp.solve():
        return None
    above, below = np.split(lp.x[width:], 2)
    misses = miss @ (above - below)
    return np.where(np.abs(misses) > _MISSED, misses, 0.0)
