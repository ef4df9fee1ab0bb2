"""A table as a grid of cells, and the names and numbers in those cells."""

import datetime
import math
import numbers
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import compress
from typing import Any

import pandas as pd

from ...errors import InputError, quoted
from ..schema import LARGEST_NUMBER, Column, Table

_SPACED_THOUSANDS = re.compile(r"[+-]?\d{1,3}([ \u00a0\u202f\u2009'\u2019]\d{3})+([.,]\d*)?")
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_PLAIN = {mark: re.compile(rf"[+-]?(\d+[{mark}]?\d*|[{mark}]\d+)([eE][+-]?\d+)?", re.ASCII) for mark in ".,"}
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{group}]\d{{3}})+([{mark}]\d*)?", re.ASCII) for mark, group in (".,", ",.")
}
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_WHOLE_WITH_ZEROS = re.compile(r"(-?(?:0|[1-9]\d*))[.,]0{1,2}")
_FRACTION = re.compile(r"-?\d+[.,]\d*[1-9]\d*")
_TYPES = {"name": "str", "period": "Int64", "number": "float64"}


class CellError(ValueError):
    """A `CellError` says what is wrong with a cell, and the caller adds where it is."""


def is_empty(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def _tidy_number(text: str) -> str:
    text = text.strip().replace("\u2212", "-")
    return re.sub(r"[^\d.,+-]", "", text) if _SPACED_THOUSANDS.fullmatch(text) else text


def decimal_mark_shown(cell: Any) -> str | None:
    """Return the decimal mark that this cell proves its file to use, if it proves one."""
    if not isinstance(cell, str) or ("." not in cell and "," not in cell):
        return None
    text = _tidy_number(cell)
    marks = [mark for mark in ".," if _PLAIN[mark].fullmatch(text) or _GROUPED[mark].fullmatch(text)]
    return marks[0] if len(marks) == 1 else None


def reads_either_way(cell: Any) -> bool:
    return isinstance(cell, str) and bool(_EITHER_WAY.fullmatch(_tidy_number(cell)))


def to_number(cell: Any, decimal_mark: str | None) -> float:
    if isinstance(cell, str):
        value = _text_to_number(cell, decimal_mark)
    elif isinstance(cell, numbers.Number) and not isinstance(cell, bool | complex):
        value = float(str(cell))
    else:
        raise CellError(f"{quoted(cell)} is not a number.")
    if not math.isfinite(value):
        raise CellError(f"{quoted(cell)} is not a finite number.")
    if abs(value) > LARGEST_NUMBER:
        raise CellError(f"{value:g} is beyond the limit of {LARGEST_NUMBER:g}.")
    return value


def to_share(cell: Any, decimal_mark: str | None) -> float:
    """Read a number, a percentage or a fraction."""
    if isinstance(cell, str) and cell.strip().endswith("%"):
        number = cell.strip().removesuffix("%")
        return round(to_number(number, decimal_mark_shown(number) or ("," if "," in number else ".")) / 100, 15)
    if isinstance(cell, str) and (fraction := re.fullmatch(r"\s*(\d{1,9})\s*/\s*([1-9]\d{0,8})\s*", cell)):
        return int(fraction[1]) / int(fraction[2])
    return to_number(cell, decimal_mark)


def _text_to_number(cell: str, mark: str | None) -> float:
    if mark == "." and _PLAIN["."].fullmatch(cell):
        return float(cell)
    text = _tidy_number(cell)
    if mark is None and _EITHER_WAY.fullmatch(text):
        whole, fraction = re.sub("[.,]", "", text), text.replace(",", ".")
        raise CellError(
            f"{quoted(cell)} is ambiguous: the separator may mark thousands ({whole}) or decimals ({fraction}). "
            f"Write {whole} or {text}0."
        )
    mark = mark or "."
    if _PLAIN[mark].fullmatch(text) or _GROUPED[mark].fullmatch(text):
        return float(text.replace("," if mark == "." else ".", "").replace(mark, "."))
    if decimal_mark_shown(cell):
        raise CellError(f'{quoted(cell)} is ambiguous: the other numbers in this table mark decimals with "{mark}".')
    if text.lstrip("+-").lower() in ("nan", "inf", "infinity"):
        raise CellError(f"{quoted(cell)} is not a finite number.")
    raise CellError(f"{quoted(cell)} is not a number.")


def to_name(cell: Any) -> str:
    if isinstance(cell, str):
        if re.search("[\x00\ud800-\udfff]", cell):
            raise CellError(f"{quoted(cell)} holds a character that no text file can store.")
        return cell.strip()
    if isinstance(cell, datetime.date | datetime.time):
        raise CellError(f"the spreadsheet made a date of this name ({cell}). Format the column as text and retype it.")
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return str(cell)


def whole_number_spellings(names: Iterable[str]) -> dict[str, str]:
    """Map `1.0` to `1`, unless names such as `1.1` show that the decimals are meant."""
    known = set(names)
    decimals_are_meant = any(_FRACTION.fullmatch(name) for name in known)
    matches = filter(None, map(_WHOLE_WITH_ZEROS.fullmatch, known))
    return {match[0]: match[1] for match in matches if not decimals_are_meant or match[1] in known}


def escape_formula(name: str) -> str:
    return "'" + name if _FORMULA.match(name) and not _PLAIN["."].fullmatch(name) else name


def unescape_formula(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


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


@dataclass
class Rows:
    """`Rows` holds a table's good rows. `complete` is false if some were left out for their errors."""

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
        """Yield each row's number, then its values in these columns."""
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


def unify_spellings(tables: list[Rows], known: dict[str, list[str]], as_stored: bool) -> dict[str, dict[str, str]]:
    """Respell `1.0` as `1`, and each Unicode form of a name as the first, in every table alike. Returns the changes
    by domain. A stored result's tables refer to its case's names `as_stored`, so their forms stay apart."""
    named = [(rows, column) for rows in tables for column in rows.columns if column.kind == "name"]
    names = {domain: dict.fromkeys(members) for domain, members in known.items()}
    for rows, column in named:
        names.setdefault(column.domain, {}).update(dict.fromkeys(rows.values(column.name)))
    spellings = {}
    for domain, members in names.items():
        present = [name for name in members if name is not None]
        forms = {} if as_stored else _other_forms(present, set(known.get(domain, ())))
        spellings[domain] = whole_number_spellings(present) | forms
    for rows, column in named:
        if changes := spellings[column.domain]:
            rows.cells[column.name] = [changes.get(name, name) for name in rows.values(column.name)]
    return spellings


def _other_forms(names: list[str], fixed: set[str]) -> dict[str, str]:
    first: dict[str, str] = {}
    forms = {name: first.setdefault(composed(name), name) for name in names if not name.isascii()}
    return {name: form for name, form in forms.items() if name != form and name not in fixed}


def composed(name: str) -> str:
    return unicodedata.normalize("NFC", name)


def _folded(name: str) -> str:
    plain = name if name.isascii() else unicodedata.normalize("NFKD", name)
    return "".join(c for c in plain.casefold() if not c.isspace() and unicodedata.category(c) not in ("Mn", "Cf"))


def lookalikes(tables: list[Rows], domains: tuple[str, ...]) -> list[str]:
    places: dict[tuple[str, str], dict[str, str]] = defaultdict(dict)
    for rows in tables:
        for column in (c for c in rows.columns if c.kind == "name" and c.domain in domains):
            first_rows = dict(zip(reversed(rows.values(column.name)), reversed(rows.numbers), strict=True))
            for name, number in sorted(first_rows.items(), key=lambda item: item[1]):
                if name is not None:
                    places[column.domain, _folded(name)].setdefault(name, place(rows.source, number, column.name))
    return [
        f"{where}: {quoted(name)} and {quoted(first)} ({first_place}) differ only in letter case, spaces or accents. "
        f"If they are one {domain}, spell them alike, and if not, give them names that differ more."
        for (domain, _), spelt in places.items()
        for (first, first_place), *others in [spelt.items()]
        for name, where in others
    ]
