"""From raw cells to typed rows: find the header, then read each cell by its column."""

import re
from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import nearest, quoted
from . import cells
from .delimited import read_grid
from .grid import Grid, Problems, place
from .schema import MOST_ROWS, PARAMETER_PREFIX, SET_FORMAT_2, Column, Table

_UNIT_OF_MEASURE = re.compile(r"\s*[(\[](.*)[)\]]\s*$|[\s_]+(mwh?(?:/h|/rad)?|\S*/mwh)$")
_OTHER_SCALE = re.compile(
    r"\b([kgt]wh?|wh?|p\.?u|per unit|min(ute)?s?|deg(ree)?s?|cents?|ct|siemens|ohms?)\b|%|\bk[$€]"
)
_PARAMETER_NAME = re.compile(PARAMETER_PREFIX + r"[a-z]\w*", re.ASCII)
_ROWS_SEARCHED_FOR_HEADER = 200


@dataclass
class Rows:
    """A table's good rows. `complete` is false if some were left out for their errors."""

    table: Table
    source: str
    columns: list[Column] = field(default_factory=list)
    numbered: list[tuple[int, dict[str, Any]]] = field(default_factory=list)
    complete: bool = True

    def values(self, column: str) -> list[Any]:
        return [row[column] for _, row in self.numbered]

    def frame(self) -> pd.DataFrame:
        types = {"name": "str", "period": "Int64", "number": "float64"}
        columns = self.columns or self.table.columns
        return pd.DataFrame({c.name: pd.Series(self.values(c.name), dtype=types[c.kind]) for c in columns})


def split_header(cell: Any) -> tuple[str, str]:
    """`Ramp Up (MW/h)` becomes `ramp_up` and `mw/h`."""
    text = " ".join(str(cell).lower().replace("\ufeff", "").split())[:200]
    measure = _UNIT_OF_MEASURE.search(text)
    name = text[: measure.start()] if measure else text
    return re.sub(r"[\s_-]+", "_", name.strip("#*: ")), (measure[1] or measure[2] or "") if measure else ""


def _known_column(table: Table, cell: Any) -> Column | None:
    if isinstance(cell, str) and not any(map(str.isalpha, cell)):
        return None  # most cells tried as a header are numbers
    squashed = split_header(cell)[0].replace("_", "")
    return next((column for column in table.columns if column.name.replace("_", "") == squashed), None)


def _header_score(table: Table, row: list[Any]) -> int:
    return len({_known_column(table, cell) for cell in row if not cells.is_empty(cell)} - {None})


def read_csv(path: Path, table: Table) -> Grid:
    grid = read_grid(path, lambda row: _header_score(table, row))
    return replace(grid, rows=[(number, list(map(cells.unescape_formula, row))) for number, row in grid.rows])


def parse(grid: Grid, table: Table, problems: Problems) -> Rows:
    result = Rows(table, grid.source, complete=False)
    filled = [(number, row) for number, row in grid.rows if not all(map(cells.is_empty, row))]
    if len(filled) > MOST_ROWS:
        problems.errors.append(f"{grid.source}: the table has more than the limit of {MOST_ROWS:,} rows.")
        return result
    scores = [_header_score(table, row) for _, row in filled[:_ROWS_SEARCHED_FOR_HEADER]]
    if not any(scores):
        expected = ", ".join(column.name for column in table.columns if not column.optional)
        problems.errors.append(f"{grid.source}: no header row was found. It needs the columns {expected}.")
        return result
    start = scores.index(max(scores))
    (header_number, header), body = filled[start], filled[start + 1 :]
    positions = _match_columns(grid.source, header_number, header, table, problems)
    if positions is None:
        return result
    result.columns = [*table.columns, *(column for column in positions if column not in table.columns)]
    errors_before = len(problems.errors)
    mark = _decimal_mark(grid, body, positions, problems)
    named = {position for position, cell in enumerate(header) if not cells.is_empty(cell)}
    for number, row in body:
        if row == header:
            continue
        if stray := [p for p, cell in enumerate(row) if p not in named and not cells.is_empty(cell)]:
            if stray == [0] and _is_row_count(row[0]):
                pass  # the unnamed index that pandas and R write
            else:
                problems.errors.append(
                    f"{place(grid.source, number, f'column {stray[0] + 1}')}: {quoted(row[stray[0]])} has no header. "
                    "If a decimal comma or a name split a cell in two, put that cell in quotes."
                )
                continue
        values = _read_row(row, positions, mark, (grid.source, number), problems)
        if values is not None:
            result.numbered.append((number, dict.fromkeys(column.name for column in table.columns) | values))
    result.complete = len(problems.errors) == errors_before
    return result


def _is_row_count(cell: Any) -> bool:
    return str(cell).strip().isdigit()


def _match_columns(
    source: str, number: int, header: list[Any], table: Table, problems: Problems
) -> dict[Column, int] | None:
    positions: dict[Column, int] = {}
    errors, unknown = [], []
    for position, cell in enumerate(header):
        if cells.is_empty(cell):
            continue
        name, measure = split_header(cell)
        column = _known_column(table, cell)
        if column is None and table.key and _PARAMETER_NAME.fullmatch(name):
            column = Column(name, "number", optional=True, may_be_empty=True)
        if column is None:
            unknown.append((cell, name))
        elif column in positions:
            errors.append(f"{place(source, number, column.name)}: the column appears twice.")
        else:
            positions[column] = position
            if column in table.columns and _OTHER_SCALE.search(measure):
                errors.append(
                    f"{place(source, number, column.name)}: the header gives the values in {quoted(measure)}. "
                    f"Convert them. {column.hint}".strip()
                )
    absent = {column.name: column for column in table.columns if column not in positions}
    for cell, name in unknown:
        if name in {column.name for column in table.later}:
            problems.warnings.append(f"{place(source, number)}: column {quoted(cell)} is not used. {SET_FORMAT_2}")
        elif meant := nearest(name, absent, cutoff=0.7):
            errors.append(f"{place(source, number)}: unknown column {quoted(cell)}. Did you mean {quoted(meant)}?")
            del absent[meant]
        else:
            problems.warnings.append(f"{place(source, number)}: column {quoted(cell)} is unknown and is not used.")
    errors += [
        f"{place(source, number)}: the column {quoted(name)} is missing."
        for name, column in absent.items()
        if not column.optional
    ]
    problems.errors += errors
    return None if errors else positions


def _decimal_mark(
    grid: Grid, body: list[tuple[int, list[Any]]], positions: dict[Column, int], problems: Problems
) -> str | None:
    """The mark that most of the table's numbers prove, or None if `1,234` could go either way."""
    numeric = [(column.name, position) for column, position in positions.items() if column.kind == "number"]
    texts = {row[p] for _, row in body for _, p in numeric if p < len(row) and isinstance(row[p], str)}
    shown = Counter(filter(None, map(cells.decimal_mark_shown, texts)))
    doubtful = set(filter(cells.reads_either_way, texts))
    if not shown:
        return "." if grid.delimiter == "," and not any("," in text for text in doubtful) else None
    mark = max(".,", key=shown.__getitem__)
    if grouped := {text for text in doubtful if mark not in text}:
        number, name, text = next(
            (n, c, row[p]) for n, row in body for c, p in numeric if p < len(row) and row[p] in grouped
        )
        problems.warnings.append(
            f"{place(grid.source, number, name)}: {quoted(text)} is read as {cells.to_number(text, mark):g}, "
            f'because other numbers in this table mark decimals with "{mark}".'
        )
    return mark


def _read_row(
    row: list[Any], positions: dict[Column, int], mark: str | None, where: tuple[str, int], problems: Problems
) -> dict[str, Any] | None:
    values = {}
    for column, position in positions.items():
        try:
            values[column.name] = _read_cell(row[position] if position < len(row) else None, column, mark)
        except cells.CellError as error:
            problems.errors.append(f"{place(*where, column.name)}: {error} {column.hint}".strip())
    return values if len(values) == len(positions) else None


def _read_cell(cell: Any, column: Column, mark: str | None) -> Any:
    if cells.is_empty(cell):
        if column.may_be_empty:
            return None
        raise cells.CellError("the cell is empty or NaN.")
    if column.kind == "name":
        return cells.to_name(cell)
    if column.kind == "period":
        value = cells.to_number(cell, cells.decimal_mark_shown(cell) or mark)
        if not value.is_integer() or value < 1:
            raise cells.CellError(f"{value:g} is no period. Periods are whole numbers from 1.")
        return int(value)
    value = cells.to_number(cell, mark)
    if column.non_negative and value < 0:
        raise cells.CellError(f"{value:g} is negative.")
    return value


def unify_spellings(tables: list[Rows], known: dict[str, list[str]]) -> dict[str, dict[str, str]]:
    """Respell `1.0` as `1` in every table alike, and return the changes by domain."""
    named = [(rows, column) for rows in tables for column in rows.columns if column.kind == "name"]
    names = {domain: set(members) for domain, members in known.items()}
    for rows, column in named:
        names.setdefault(column.domain, set()).update(rows.values(column.name))
    spellings = {domain: cells.whole_number_spellings(members) for domain, members in names.items()}
    for rows, column in named:
        if changes := spellings[column.domain]:
            for _, row in rows.numbered:
                row[column.name] = changes.get(row[column.name], row[column.name])
    return spellings
