"""From a CSV file or raw cells to typed rows: find the delimiter and the header, then read each column."""

import contextlib
import csv
import io
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from itertools import repeat
from operator import itemgetter
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError, quoted
from ..schema import LARGEST_NUMBER, MOST_ROWS, Column, Table
from . import grid as cells
from .grid import Grid, Problems, Rows, escape_formula, place, unescape_formula
from .headers import (
    Layout,
    LayoutError,
    Money,
    currency_named,
    depends_on_the_period,
    header_score,
    match_columns,
    split_currency,
    split_header,
    with_period_column,
)
from .text import File, read_text
from .time_cells import read_period

_LINES_SNIFFED = 200
_ROWS_SEARCHED_FOR_HEADER = 200
_ONLY_PLAIN_NUMBERS = re.compile(r"[-0-9. ]*")
_BAD = object()


def read_grid(path: Path | File, header_score: Callable[[list[str]], int]) -> Grid:
    """Split a file at the delimiter under which some row looks most like the expected header."""
    text = read_text(path).replace("\r\r\n", "\r\n")
    if max(text.count("\n"), text.count("\r")) > MOST_ROWS:
        raise InputError(f"{path.name}: the file has more than the limit of {MOST_ROWS:,} rows.")
    head = [line[:5000] for line in re.split(r"\r\n|\r|\n", text[:200_000]) if line.strip(" \t,;")][:_LINES_SNIFFED]

    def score(delimiter: str) -> int:
        return max((header_score(next(csv.reader([line], delimiter=delimiter))) for line in head), default=0)

    delimiter = max(",;\t|", key=score)
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    rows: list[tuple[int, list[str]]] = []
    try:
        rows.extend(enumerate(reader, start=1))
    except csv.Error as error:
        raise InputError(f"{path.name}, row {len(rows) + 1}: {error}. Is a quote left open?") from None
    if "'" in text:
        rows = [(number, list(map(unescape_formula, row))) for number, row in rows]
    return Grid(path.name, rows, delimiter)


def csv_text(frame: pd.DataFrame) -> str:
    """Clean CSV, in which no name can run as a spreadsheet formula. Each distinct cell is written only once."""
    coded = [pd.factorize(column) for _, column in frame.items()]
    distinct = [[escape_formula(c) if isinstance(c, str) else c for c in cells.tolist()] for _, cells in coded]
    # Where semicolons or tabs separate cells, an unquoted one would start a cell that could be a formula.
    is_risky = any(re.search(r"[;\t\r]", "".join(c for c in cells if isinstance(c, str))) for cells in distinct)
    quoting = csv.QUOTE_NONNUMERIC if is_risky else csv.QUOTE_MINIMAL
    columns = [
        np.array(_written([*cells, None], quoting), dtype=object)[codes].tolist()  # an empty cell has the code -1
        for (codes, _), cells in zip(coded, distinct, strict=True)
    ]
    rows = [row or '""' for row in map(",".join, zip(*columns, strict=True))]  # a blank line would be skipped
    return "\n".join([",".join(map(str, frame.columns)), *rows, ""])


def _written(cells: list[Any], quoting: Any) -> list[str]:
    lines: list[str] = []
    writer = csv.writer(SimpleNamespace(write=lines.append), lineterminator="\n", quoting=quoting)
    writer.writerows(zip(cells, repeat(0)))  # alone in its row, an empty cell would be quoted
    return [line.removesuffix(",0\n") for line in lines]


def read_csv(path: Path, table: Table) -> Grid:
    return read_grid(path, lambda row: header_score(table, row))


def has_rows_of(grid: Grid, table: Table) -> bool:
    """Return whether it has the table's header, and something below that."""
    filled = [item for item in grid.rows if not all(map(cells.is_empty, item[1]))]
    start, needed = _header_position(table, filled), sum(not column.optional for column in table.columns)
    return start is not None and header_score(table, filled[start][1]) >= needed and start + 1 < len(filled)


def parse(grid: Grid, table: Table, problems: Problems) -> Rows:
    """Parse a table. Its period column may still hold labels and times: `timeline.number_periods` follows."""
    rows, errors_before = Rows(table, grid.source, complete=False), len(problems.errors)
    found = _layout(grid, table, problems)
    positions = found and match_columns(grid.source, found[0], found[1].header, table, problems)
    if not found or not positions:
        return rows
    header_number, layout = found
    rows = replace(rows, numbers=layout.numbers, period_header=layout.period_header)
    rows.columns = [*table.columns, *(column for column in positions if column not in table.columns)]
    raw = {column: _as_keys(layout.columns[position]) for column, position in positions.items()}
    measures = {column: split_header(layout.header[position])[1] for column, position in positions.items()}
    rows.measures = {
        column: (place(grid.source, header_number, column.name), measure)
        for column, measure in measures.items()
        if column.kind == "number" and depends_on_the_period(measure, column.unit)
    }
    unread = (at for at, cell in enumerate(layout.header) if at not in positions.values() and not cells.is_empty(cell))
    rows.unknown = {str(layout.header[at]): _as_keys(layout.columns[at]) for at in unread}
    for column in (column for column in raw if column.unit == "per MWh"):
        if currency := currency_named(measures[column]):
            rows.currencies[currency] = place(grid.source, header_number, column.name)
        raw[column] = _without_currencies(raw[column], rows)
    distinct = {column: set(values) for column, values in raw.items()}
    mark = _decimal_mark(grid, rows, raw, distinct, problems)
    faults: list[tuple[int, str]] = []
    for column, values in raw.items():
        rows.cells[column.name] = _read_column(values, distinct[column], column, mark, rows, faults)
    if faults:
        problems.errors += [message for _, message in sorted(faults, key=lambda fault: fault[0])]
        rows.keep([_BAD not in row for row in zip(*rows.cells.values(), strict=True)])
    rows.complete = len(problems.errors) == errors_before
    return rows


def _layout(grid: Grid, table: Table, problems: Problems) -> tuple[int, Layout] | None:
    """Return the number of the header's row, and the cells below it."""
    filled = [
        item
        for item in grid.rows
        if (item[1] and not cells.is_empty(item[1][0])) or not all(map(cells.is_empty, item[1]))
    ]
    if len(filled) > MOST_ROWS:
        problems.errors.append(f"{grid.source}: the table has more than the limit of {MOST_ROWS:,} rows.")
        return None
    start = _header_position(table, filled)
    if start is None:
        expected = ", ".join(column.name for column in table.columns if not column.optional)
        problems.errors.append(f"{grid.source}: no header row was found. It needs the columns {expected}.")
        return None
    number, header = filled[start]
    body = _without_strays(grid.source, header, [item for item in filled[start + 1 :] if item[1] != header], problems)
    full = [row if len(row) >= len(header) else row + [None] * (len(header) - len(row)) for _, row in body]
    columns = [list(map(itemgetter(position), full)) for position in range(len(header))]
    try:
        return number, with_period_column(Layout(header, [n for n, _ in body], columns), table)
    except LayoutError as error:
        problems.errors.append(f"{place(grid.source, number)}: {error}")
        return None


def _header_position(table: Table, filled: list[tuple[int, list[Any]]]) -> int | None:
    best, most, needed = None, 0, sum(not column.optional for column in table.columns)
    for position, (_, row) in enumerate(filled[:_ROWS_SEARCHED_FOR_HEADER]):
        if (score := header_score(table, row)) > most:
            best, most = position, score
        elif most >= needed:
            break
    return best


def _without_strays(
    source: str, header: list[Any], body: list[tuple[int, list[Any]]], problems: Problems
) -> list[tuple[int, list[Any]]]:
    """Return the rows that fit the header. Rows with a cell under no header are errors."""
    named = {position for position, cell in enumerate(header) if not cells.is_empty(cell)}
    if len(named) == len(header) and max(map(len, map(itemgetter(1), body)), default=0) <= len(header):
        return body
    kept = []
    for number, row in body:
        stray = [p for p, cell in enumerate(row) if p not in named and not cells.is_empty(cell)]
        if not stray or (stray == [0] and str(row[0]).strip().isdigit()):  # the unnamed index that pandas and R write
            kept.append((number, row[: len(header)]))
        else:
            problems.errors.append(
                f"{place(source, number, f'column {stray[0] + 1}')}: {quoted(row[stray[0]])} has no header. "
                "If a decimal comma or a name split a cell in two, put that cell in quotes."
            )
    return kept


def _as_keys(values: list[Any]) -> list[Any]:
    """Return the cells as keys of a dict. Equal cells are read once. So none may be unhashable, and `True` must not
    pass for 1."""
    odd = {kind for kind in set(map(type, values)) if kind is bool or kind.__hash__ is None}
    return [str(value) if type(value) in odd else value for value in values] if odd else values


def _are_plain(distinct: set[Any]) -> bool:
    return set(map(type, distinct)) <= {str} and bool(_ONLY_PLAIN_NUMBERS.fullmatch(" ".join(distinct)))


def _without_currencies(values: list[Any], rows: Rows) -> list[Any]:
    kinds = set(map(type, values))
    if not kinds & {str, Money} or (kinds == {str} and _are_plain(set(values))):
        return values
    amounts = []
    for number, (amount, currency) in zip(rows.numbers, map(split_currency, values), strict=True):
        amounts.append(amount)
        if currency and currency not in rows.currencies:
            rows.currencies[currency] = place(rows.source, number, "price")
    return amounts


def _decimal_mark(
    grid: Grid, rows: Rows, raw: dict[Column, list[Any]], distinct: dict[Column, set[Any]], problems: Problems
) -> str | None:
    """Return the mark that most of the table's numbers prove, or None if `1,234` could go either way."""
    numeric = [column for column in raw if column.kind == "number"]
    texts = {cell for column in numeric for cell in distinct[column] if isinstance(cell, str)}
    if grid.delimiter == "," and _are_plain(texts) and not re.search(r"\.\d*\.", " ".join(texts)):
        return "."
    shown = Counter(filter(None, map(cells.decimal_mark_shown, texts)))
    doubtful = set(filter(cells.reads_either_way, texts))
    if not shown:
        return "." if grid.delimiter == "," and not any("," in text for text in doubtful) else None
    mark = max(".,", key=shown.__getitem__)
    if grouped := {text for text in doubtful if mark not in text}:
        number, name, text = min(
            (n, c.name, cell) for c in numeric for n, cell in zip(rows.numbers, raw[c], strict=True) if cell in grouped
        )
        problems.warnings.append(
            f"{place(grid.source, number, name)}: {quoted(text)} is read as {cells.to_number(text, mark):g}, "
            f'because other numbers in this table mark decimals with "{mark}".'
        )
    return mark


def _read_column(
    values: list[Any], distinct: set[Any], column: Column, mark: str | None, rows: Rows, faults: list[tuple[int, str]]
) -> list[Any]:
    if column.kind == "number" and (numbers := _plain_numbers(values, distinct, column, mark)) is not None:
        return numbers
    read, errors = {}, {}
    for cell in distinct:
        try:
            read[cell] = _read_cell(cell, column, mark)
        except cells.CellError as error:
            read[cell], errors[cell] = _BAD, f"{error} {column.hint}".strip()
    name = rows.period_header if column.kind == "period" else column.name
    bad = [(n, errors[cell]) for n, cell in zip(rows.numbers, values, strict=True) if cell in errors] if errors else []
    if column.kind == "period" and len(bad) > 1:  # the cause is the column's, so it is said once
        bad = [(bad[0][0], f"{bad[0][1]} {len(bad) - 1} more rows of this column cannot be read either.")]
    faults += [(number, f"{place(rows.source, number, name)}: {cause}") for number, cause in bad]
    return list(map(read.__getitem__, values))


def _plain_numbers(values: list[Any], distinct: set[Any], column: Column, mark: str | None) -> list[float] | None:
    """Read a column of plain numbers quickly, or return None if it has anything unusual."""
    if values and ((mark == "." and _are_plain(distinct)) or set(map(type, distinct)) <= {int, float}):
        with contextlib.suppress(ValueError, OverflowError):
            numbers = list(map(float, values))
            least = 0 if column.non_negative else -LARGEST_NUMBER
            if least <= min(numbers) and max(numbers) <= LARGEST_NUMBER and (total := sum(numbers)) == total:
                return numbers
    return None


def _read_cell(cell: Any, column: Column, mark: str | None) -> Any:
    if cells.is_empty(cell):
        if column.may_be_empty:
            return None
        raise cells.CellError("the cell is empty or NaN.")
    if column.kind == "name":
        return cells.to_name(cell)
    if column.kind == "period":
        return read_period(cell)
    if column.word and isinstance(cell, str) and cell.strip().lower() == column.word:
        return column.word
    value = cells.to_share(cell, mark) if column.is_share else cells.to_number(cell, mark)
    if column.non_negative and value < 0:
        raise cells.CellError(f"{value:g} is negative.")
    return value
