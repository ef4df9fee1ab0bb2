"""How far each of many expressions can go over one LP."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ...engines.highs import LinearProgram
from ...market.matrix import Matrix, Vector
from ...runtime.deadline import Deadline

_REACHED = 1e-7
_BY_PRIMAL = partial(LinearProgram, new_costs=True)


class TighteningLP:
    """Maximises one expression after another over an LP, and remembers the extremes that it has seen."""

    def __init__(
        self, matrix: Matrix, deadline: Deadline, program: Callable[[Matrix, Deadline], LinearProgram] = _BY_PRIMAL
    ) -> None:
        size = len(matrix.cost)
        self.lp = program(replace(matrix, maximise=True, cost=np.zeros(size), offset=0.0), deadline)
        self.seen = {1: np.full(size, -np.inf), -1: np.full(size, -np.inf)}
        self._last: list[int] = []
        self.empty = False

    @property
    def has_no_time(self) -> bool:
        return self.lp.deadline is not None and self.lp.deadline.expired

    def forget(self) -> None:
        """For when the LP has shrunk, and the points seen may no longer be in it."""
        for seen in self.seen.values():
            seen.fill(-np.inf)

    def most(self, columns: list[int], weights: Vector) -> float:
        """Infinite unless the LP proves a limit."""
        if self.empty or self.has_no_time:
            return np.inf
        self.lp.set_costs(np.zeros(len(self._last)), self._last)
        self.lp.set_costs(weights, columns)
        self._last = columns
        if not self.lp.solve():
            self.empty = self.lp.infeasible
            return np.inf
        x = self.lp.x
        for sign, seen in self.seen.items():
            np.maximum(seen, sign * x, out=seen)
        return self.lp.safe_bound(x)

    def furthest(self, column: int, sign: int, known: float) -> float:
        """The most of `sign * x[column]`. No LP is solved if an earlier point has reached the `known` limit."""
        if self.seen[sign][column] >= known - _REACHED:
            return np.inf
        return self.most([column], np.array([float(sign)]))
