"""The operator's LP, built straight from the numbers. Translating its text would take far longer than solving it, and a
test holds the two to the same matrix."""

import math
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .components import COMPONENTS
from .matrix import Matrix
from .model import Market
from .records import Index


def bundled_lp(market: Market, offers: dict[Index, float], with_company: bool) -> Matrix:
    lp = LPBuilder(offers, with_company)
    lp.add_rows("balance", market.in_every_period(market.buses), 0.0, 0.0)
    for component in COMPONENTS:
        component.add_to_lp(market, lp)
    return lp.matrix()


class LPBuilder:
    """An `LPBuilder` takes costs, bounds and entries as lists, or as one number for all."""

    def __init__(self, offers: dict[Index, float], with_company: bool) -> None:
        self.offers, self.with_company = offers, with_company  # whether the LP has the company's own limits too
        self.columns: dict[str, dict[Index, int]] = {}
        self.rows: dict[str, dict[Index, int]] = {}
        self._column_data: tuple[list[float], ...] = ([], [], [])
        self._row_data: tuple[list[float], ...] = ([], [])
        self._entries: tuple[list[Any], ...] = ([], [], [])

    def add_columns(
        self, name: str, indices: list[Index], cost: Any = 0.0, low: Any = -math.inf, high: Any = math.inf
    ) -> range:
        return _add(self.columns, self._column_data, name, indices, (cost, low, high))

    def add_rows(self, name: str, indices: list[Index], low: Any, high: Any) -> range:
        return _add(self.rows, self._row_data, name, indices, (low, high))

    def add_entries(self, rows: Iterable[int], columns: Iterable[int], values: Any) -> None:
        _extend(self._entries, (listed := list(rows), list(columns), values), len(listed))

    def add_limits(self, name: str, indices: list[Index], least: Any, most: Any) -> None:
        """Add the rows `<name>_max` and `<name>_min` on a variable."""
        for side, ends in (("max", (-math.inf, most)), ("min", (least, math.inf))):
            rows = self.add_rows(f"{name}_{side}", indices, *ends)
            self.add_entries(rows, (self.columns[name][index] for index in indices), 1.0)

    def add_injections(self, places: Iterable[Index], columns: Iterable[int], sign: float) -> None:
        """Add columns to the balance of each period and bus."""
        self.add_entries(map(self.rows["balance"].__getitem__, places), columns, sign)

    def add_output(self, row: int, t: int, unit: str, sign: float) -> None:
        """Add all of a unit's output in a period to a row."""
        columns = self._outputs.get((t, unit), [])
        self.add_entries([row] * len(columns), columns, sign)

    @cached_property
    def _outputs(self) -> dict[Index, list[int]]:
        outputs: dict[Index, list[int]] = {}
        for index, column in self.columns.get("output", {}).items():
            outputs.setdefault(index[:2], []).append(column)
        return outputs

    def matrix(self) -> Matrix:
        (cost, low, high), (row_low, row_high) = (map(np.array, data) for data in (self._column_data, self._row_data))
        rows, columns, values = self._entries
        a = sparse.csr_array((np.array(values, float), (np.array(rows), np.array(columns))), (len(row_low), len(cost)))
        names = (np.repeat(np.array(list(x), object), list(map(len, x.values()))) for x in (self.columns, self.rows))
        integer = np.zeros(len(cost), dtype=bool)
        return Matrix(
            False,
            cost,
            0.0,
            a,
            row_low,
            row_high,
            low,
            high,
            integer,
            next(names),
            next(names),
            known_columns=self.columns,
            known_rows=self.rows,
        )


def _add(families: dict[str, Any], data: tuple[list[float], ...], name: str, indices: list[Index], new: Any) -> range:
    positions = range(len(data[0]), len(data[0]) + len(indices))
    if indices:
        families[name] = dict(zip(indices, positions, strict=True))
    _extend(data, new, len(indices))
    return positions


def _extend(lists: tuple[list[Any], ...], additions: Iterable[Any], count: int) -> None:
    for target, addition in zip(lists, additions, strict=True):
        target += addition if isinstance(addition, list) else [addition] * count
