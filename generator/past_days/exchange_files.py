"""What a layout says about itself, and the steps that all readers of one share."""

import csv
import datetime as dt
import re
from collections.abc import Callable
from itertools import chain
from typing import Literal, NamedTuple

import pandas as pd

from ..case.tables.cells import CellError, decimal_mark_shown, to_number
from ..case.tables.grid import place
from ..case.tables.text import File
from ..errors import InputError, quoted

WHOLE_MARKET = "system"  # the zone of curves that hold for all zones
_BYTES_SNIFFED = 3000
_ROWS_SNIFFED = 200


class Read(NamedTuple):
    """`rows` has `row`, `date`, `period`, `zone` and `price`, per MWh. Curves also have `sells`, `quantity` as steps in
    MW, and perhaps the price at which they `cleared`. Sensitivities have the `quantity` of demand that was added.
    Areas have no price, and give the `area` that the curves of each `zone` hold."""

    rows: pd.DataFrame
    period_hours: float
    notes: tuple[str, ...] = ()


class Exchange(NamedTuple):
    """Its tick, floor and cap are per MWh."""

    name: str
    currencies: tuple[str, ...]
    time_zone: str
    tick: float
    floor: float
    cap: float
    areas: dict[str, str]  # each with a pattern for the names of a bus in it
    least_cost: float = 0.0  # a fleet whose dearest block costs less has its costs per kWh

    def area_of(self, bus: str) -> str | None:
        return next((area for area, names in self.areas.items() if re.search(names, bus, re.I)), None)


class Layout(NamedTuple):
    exchange: Exchange
    holds: Literal["curves", "areas", "prices", "sensitivities"]
    header: str  # a pattern for its line
    encoding: str  # the exchange's own, which is tried after UTF-8
    reader: Callable[["Sheet"], Read]

    @property
    def _encodings(self) -> tuple[str, ...]:
        """Return those to try. The one that shows the header is the file's."""
        return "utf-8", "utf-16", self.encoding

    def fits(self, file: File) -> bool:
        heads = (file.raw[:_BYTES_SNIFFED].decode(encoding, "ignore") for encoding in self._encodings)
        return any(re.search(self.header, head, re.I) for head in heads)

    def read(self, file: File, with_areas: bool = False) -> Read:
        for encoding in self._encodings:
            try:
                text = file.raw.decode(encoding)
            except UnicodeError:
                continue
            if re.search(self.header, text[:_BYTES_SNIFFED], re.I):
                return self.reader(Sheet(file.name, text, self.header, with_areas))
        raise cut_short(file.name, f"its text is neither UTF-8 nor {self.encoding} throughout")


def cut_short(name: str, sign: str) -> InputError:
    return InputError(f"{name}: the file is cut short or damaged, since {sign}. Download it again.")


class Sheet:
    """The cells below a file's header, as text, under the number of their line."""

    def __init__(self, name: str, text: str, header: str, with_areas: bool) -> None:
        self.with_areas = with_areas  # the curves of split areas are wanted too, where they repeat the whole market's
        lines = re.split(r"\r*\n|\r", text.lstrip("\ufeff").rstrip("\x1a\x00"))
        start = next(at for at, line in enumerate(lines) if re.search(header, line, re.I))
        self.name, self.title, self.delimiter = name, " ".join(lines[:start]), max(",;\t", key=lines[start].count)
        self.header = [cell.strip() for cell in self._split(start + 1, lines[start])]
        body = {
            number: self._split(number, line)
            for number, line in enumerate(lines[start + 1 :], start + 2)
            if line.strip(' ,;\t*"') and line != lines[start]
        }
        if not body:
            raise cut_short(name, "it has no rows")
        first, last = body[min(body)], body[max(body)]
        if len(last) < len(first) and max(body) == len(lines):
            raise cut_short(name, f"it ends within row {len(lines)}")
        self.is_closed = any(line.strip() for line in lines[max(body) :])  # by a line with no cells
        width = len(self.header if self._names_its_columns else first)
        for number, row in body.items():
            if any(row[width:]):
                raise InputError(f"{place(name, number)}: it has more cells than the header.")
        self.cells = pd.DataFrame(body.values(), list(body), dtype=object).reindex(columns=range(width)).fillna("")

    @property
    def _names_its_columns(self) -> bool:
        return any(self.header[1:])

    def _split(self, number: int, line: str) -> list[str]:
        try:
            return next(csv.reader([line], delimiter=self.delimiter)) if '"' in line else line.split(self.delimiter)
        except csv.Error as error:
            raise InputError(f"{place(self.name, number)}: {error}.") from None

    def position(self, pattern: str) -> int:
        for at, cell in enumerate(self.header):
            if re.match(pattern, cell, re.I):
                return at
        raise InputError(f"{self.name}: the header has no column like {quoted(pattern)}.")

    def words(self, column: int, read: Callable[[str], object], wanted: str) -> pd.Series:
        """Each distinct cell is read once. One that gives a ValueError or a KeyError is an error."""
        codes, distinct = pd.factorize(self.cells[column])
        values = []
        for code, cell in enumerate(distinct):
            try:
                values.append(read(cell.strip()))
            except (ValueError, KeyError) as error:
                name = self.header[column] if self._names_its_columns else f"column {column + 1}"
                cause = error if isinstance(error, CellError) else f"{quoted(cell)} is not {wanted}."
                raise InputError(f"{place(self.name, self.cells.index[codes == code][0], name)}: {cause}") from None
        return pd.Series(values).take(codes).set_axis(self.cells.index)

    def numbers(self, column: int) -> pd.Series:
        """The column's own cells say what marks decimals, or else those beside them."""
        shown = map(decimal_mark_shown, chain(self.cells[column].unique(), self.cells[:_ROWS_SNIFFED].to_numpy().flat))
        mark = next(filter(None, shown), None)
        return self.words(column, lambda cell: to_number(cell, mark), "a number")

    def dates(self, column: int, day_first: bool = False) -> pd.Series:
        return self.words(column, lambda cell: _date(cell, day_first), "a date")


def _date(cell: str, day_first: bool) -> dt.date:
    parts = re.split(r"[-/.]", cell.partition(" ")[0]) if not cell.isdecimal() else [cell[:4], cell[4:6], cell[6:]]
    year, month, day = map(int, parts[::-1] if day_first and len(parts[0]) < 4 else parts)
    return dt.date(year + 2000 * (year < 100), month, day)


def check_rising(rows: pd.DataFrame, steps: pd.Series, name: str) -> None:
    for number in rows.index[steps < -1e-6][:1]:
        raise InputError(f"{place(name, number)}: a running total falls here, so this is not the exchange's layout.")
