"""What a layout says about itself, and the steps that all readers of one share."""

import csv
import datetime as dt
import io
import re
from collections.abc import Callable
from typing import Literal, NamedTuple

import pandas as pd

from ....errors import InputError, quoted
from ...schema import LARGEST_NUMBER
from ...tables.grid import place
from ...tables.text import File, likely_encodings

WHOLE_MARKET = "system"  # the zone of curves that hold for all zones
_BYTES_SNIFFED = 3000


class Read(NamedTuple):
    """`rows` has `row`, `date`, `period`, `zone` and `price`, per MWh. Curves also have `sells`, `quantity` as steps in
    MW, and perhaps the price at which they `cleared`. Sensitivities have the `quantity` of demand that was added."""

    rows: pd.DataFrame
    period_hours: float
    notes: tuple[str, ...] = ()


class Layout(NamedTuple):
    exchange: str
    holds: Literal["curves", "prices", "sensitivities"]
    header: str  # a pattern for its line
    encoding: str  # the exchange's own, which is tried after UTF-8
    currencies: tuple[str, ...]
    reader: Callable[["Sheet"], Read]
    tick: float = 0.01

    def _encodings(self, file: File) -> list[str]:
        return [self.encoding if name == "cp1252" else name for name in likely_encodings(file.raw)]

    def fits(self, file: File) -> bool:
        heads = (file.raw[:_BYTES_SNIFFED].decode(encoding, "ignore") for encoding in self._encodings(file))
        return any(re.search(self.header, head, re.I) for head in heads)

    def read(self, file: File) -> Read:
        for encoding in self._encodings(file):
            try:
                text = file.raw.decode(encoding)
            except UnicodeDecodeError:
                continue
            if re.search(self.header, text[:_BYTES_SNIFFED], re.I):
                return self.reader(Sheet(file.name, text, self.header))
        raise cut_short(file.name, f"its text is neither UTF-8 nor {self.encoding} throughout")


def cut_short(name: str, sign: str) -> InputError:
    return InputError(f"{name}: the file is cut short or damaged, since {sign}. Download it again.")


class Sheet:
    """The cells below a file's header, as text, under the number of their line."""

    def __init__(self, name: str, text: str, header: str) -> None:
        lines = re.split(r"\r*\n|\r", text.lstrip("\ufeff").rstrip("\x1a\x00"))
        start = next(at for at, line in enumerate(lines) if re.search(header, line, re.I))
        self.name, self.title, self.delimiter = name, " ".join(lines[:start]), max(",;\t", key=lines[start].count)
        self.header = [cell.strip() for cell in next(csv.reader([lines[start]], delimiter=self.delimiter))]
        body = {
            number: line
            for number, line in enumerate(lines[start + 1 :], start + 2)
            if line.strip(" ,;\t*") and line != lines[start]
        }
        if not body:
            raise cut_short(name, "it has no rows")
        first, last = (body[pick(body)].count(self.delimiter) for pick in (min, max))
        if last < first and max(body) == len(lines):
            raise cut_short(name, f"it ends within row {len(lines)}")
        self.is_closed = any(line.strip() for line in lines[max(body) :])  # by a line with no cells
        self.cells = self._split(body, max(len(self.header), first + 1))

    def _split(self, body: dict[int, str], width: int) -> pd.DataFrame:
        rows = list(csv.reader(io.StringIO("\n".join(body.values()).replace('"', "")), delimiter=self.delimiter))
        for number, row in zip(body, rows, strict=True):
            if any(row[width:]):
                raise InputError(f"{place(self.name, number)}: it has more cells than the header.")
        return pd.DataFrame(rows, index=list(body), dtype=object).reindex(columns=range(width)).fillna("")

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
            except (ValueError, KeyError):
                where = place(self.name, self.cells.index[codes == code][0], self._name_of(column))
                raise InputError(f"{where}: {quoted(cell)} is not {wanted}.") from None
        return pd.Series(values).take(codes).set_axis(self.cells.index)

    def _name_of(self, column: int) -> str:
        return self.header[column] if len(self.header) > max(column, 2) else f"column {column + 1}"

    def numbers(self, column: int, marks_thousands: bool = False) -> pd.Series:
        """A comma marks decimals. With `marks_thousands`, dots then mark thousands."""
        has_commas = marks_thousands and any("," in cell for cell in self.cells[column])

        def read(cell: str) -> float:
            value = float((cell.replace(".", "") if has_commas else cell).replace(",", "."))
            if not abs(value) <= LARGEST_NUMBER:
                raise ValueError
            return value

        return self.words(column, read, "a number")

    def dates(self, column: int, day_first: bool = False) -> pd.Series:
        return self.words(column, lambda cell: _date(cell, day_first), "a date")


def _date(cell: str, day_first: bool) -> dt.date:
    parts = re.split(r"[-/.]", cell.partition(" ")[0]) if not cell.isdecimal() else [cell[:4], cell[4:6], cell[6:]]
    year, month, day = map(int, parts[::-1] if day_first and len(parts[0]) < 4 else parts)
    return dt.date(year + 2000 * (year < 100), month, day)


def check_rising(rows: pd.DataFrame, steps: pd.Series, name: str) -> None:
    for number in rows.index[steps < -1e-6][:1]:
        raise InputError(f"{place(name, number)}: a running total falls here, so this is not the exchange's layout.")
