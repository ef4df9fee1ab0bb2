"""A table that has been read, held by column, since real bid tables have millions of cells."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import compress
from typing import Any

import pandas as pd

from ..schema import Column, Table

_TYPES = {"name": "str", "period": "Int64", "number": "float64"}


@dataclass
class Rows:
    """A table's good rows. `complete` is false if some were left out for their errors."""

    table: Table
    source: str
    columns: list[Column] = field(default_factory=list)
    numbers: list[int] = field(default_factory=list)  # of the rows, as the user sees them
    cells: dict[str, list[Any]] = field(default_factory=dict)
    complete: bool = True
    period_header: str = "period"
    # The headers whose unit depends on a period's length, each with its place and as written.
    measures: dict[Column, tuple[str, str]] = field(default_factory=dict)
    unknown: dict[str, list[Any]] = field(default_factory=dict)  # the raw cells of the columns that are not read
    currencies: dict[str, str] = field(default_factory=dict)  # each with the place where it first appears

    def values(self, column: str) -> list[Any]:
        return self.cells.get(column) or [None] * len(self.numbers)

    def tuples(self, *columns: str) -> Iterator[tuple[Any, ...]]:
        return zip(*map(self.values, columns), strict=True)

    def numbered(self, *columns: str) -> Iterator[tuple[Any, ...]]:
        """Each row's number, then its values in these columns."""
        return zip(self.numbers, *map(self.values, columns), strict=True)

    def keep(self, kept: list[bool]) -> None:
        self.numbers = list(compress(self.numbers, kept))
        self.cells = {name: list(compress(values, kept)) for name, values in self.cells.items()}

    def take(self, positions: list[int]) -> None:
        self.numbers = [self.numbers[at] for at in positions]
        self.cells = {name: [values[at] for at in positions] for name, values in self.cells.items()}

    def drop_all(self) -> None:
        self.numbers, self.cells, self.complete = [], {}, False

    def frame(self) -> pd.DataFrame:
        columns = self.columns or self.table.columns
        unused = "scenario" not in self.table.key and not any(self.values("scenario"))
        columns = [column for column in columns if column.name != "scenario" or not unused]
        return pd.DataFrame({column.name: self._series(column) for column in columns})

    def _series(self, column: Column) -> pd.Series:
        values = self.values(column.name)
        return pd.Series(values, dtype=object if column.word and column.word in values else _TYPES[column.kind])
