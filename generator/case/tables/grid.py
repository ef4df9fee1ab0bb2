"""Raw cells from any source, and the list of problems found in them."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from ...errors import InputError


@dataclass
class Grid:
    source: str
    rows: list[tuple[int, list[Any]]]  # each with the row number that the user sees
    delimiter: str = ","

    @classmethod
    def from_frame(cls, source: str, frame: pd.DataFrame) -> "Grid":
        if not isinstance(frame, pd.DataFrame):
            raise InputError(f"{source}: expected a pandas DataFrame, not {type(frame).__name__}.")
        if any(name is not None and name not in frame.columns for name in frame.index.names):
            frame = frame.reset_index()
        cells = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
        return cls(source, list(enumerate([list(frame.columns), *cells], start=1)))


@dataclass
class Problems:
    errors: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def raise_if_any(self) -> None:
        if self.errors:
            raise InputError(*self.errors)


def place(source: str, row: int | None = None, column: str | None = None) -> str:
    return ", ".join(part for part in (source, row and f"row {row}", column) if part)
