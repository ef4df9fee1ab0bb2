"""The rows that a table of a result must have, and the worst miss among them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..errors import quoted
from .findings import Residual

Array = NDArray[Any]
TOLERANCE = 1e-4  # in the working units of power and of price


class Incomplete(Exception):
    """A table does not cover the case, so no arithmetic is possible."""


@dataclass(frozen=True)
class Keys:
    """The rows that a table must have, in the order of the arrays."""

    frame: pd.DataFrame

    def describe(self, position: int) -> str:
        row = self.frame.iloc[position]
        return ", ".join(f"period {int(v)}" if k == "period" else f"{k} {quoted(v)}" for k, v in row.items())

    def worst(self, what: str, sizes: Array, unit: Array | float, scale: Array | float = 0.0) -> list[Residual]:
        """`unit` is the working unit of the sizes, and `scale` the size of the figures that they are left over from."""
        if not np.size(sizes):
            return []
        sizes = np.maximum(np.ravel(sizes), 0)
        tolerances = np.broadcast_to(TOLERANCE * np.ravel(unit) + 1e-8 * np.abs(np.ravel(scale)), sizes.shape)
        position = int(np.argmax(sizes / tolerances))
        return [Residual(sizes[position], tolerances[position], f"{what}, {self.describe(position)}")]

    @cached_property
    def _positions(self) -> dict[tuple[Any, ...], int]:
        return {
            key: i for i, key in enumerate(zip(*(column.tolist() for _, column in self.frame.items()), strict=True))
        }

    def locate(self, table: pd.DataFrame, file: str) -> Array:
        """Where each row of `table` belongs."""
        columns = list(self.frame.columns)
        if table.empty or all(table[column].equals(self.frame[column]) for column in columns):
            return np.arange(len(table))
        keys = list(zip(*(table[column].tolist() for column in columns), strict=True))
        positions = np.array([self._positions.get(key, -1) for key in keys], dtype=int)
        if (positions < 0).any():
            raise Incomplete(f"{file} has a row for {keys[int(np.argmin(positions))]}, which the case does not have")
        if len(np.unique(positions)) < len(positions):
            raise Incomplete(f"{file} has {self.describe(int(np.bincount(positions).argmax()))} twice")
        return positions

    def read(self, table: pd.DataFrame, column: str, file: str, default: float = np.nan) -> Array:
        values = np.full(len(self.frame), default)
        values[self.locate(table, file)] = table[column].to_numpy(dtype=float)
        if not np.isfinite(values).all():
            raise Incomplete(f"{file} has no finite {column} for {self.describe(int(np.argmin(np.isfinite(values))))}")
        return values


class AddedMoney(NamedTuple):
    cost_to_rivals: float = 0.0
    cost_to_consumers: float = 0.0
    other_costs: float = 0.0
