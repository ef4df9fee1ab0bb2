"""Reading and writing `.xlsx` workbooks."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import InputError, quoted
from .cells import is_empty
from .grid import Grid, Problems, place
from .schema import MOST_BYTES, MOST_COLUMNS, MOST_ROWS
from .settings import Settings
from .tables import split_header

SETTINGS_SHEET = "settings"
CREATOR = "pricemaker"
_LONGEST_CELL = 32_767
_ESCAPED = re.compile(r"_x([0-9A-Fa-f]{4})_")


def read_sheets(path: Path, wanted: Callable[[str], bool]) -> dict[str, Grid]:
    """The cells of each wanted sheet, under its title in lower case."""
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MOST_BYTES:
                raise InputError(
                    f"{path.name}: the workbook unpacks to more than the limit of {MOST_BYTES // 10**6} MB."
                )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            values, formulas = (_cells(path, wanted, data_only) for data_only in (True, False))
    except InputError:
        raise
    except Exception as error:  # openpyxl lets a dozen kinds through for a damaged file
        raise InputError(f"{path.name}: this cannot be read as an .xlsx workbook ({error}).") from None
    grids = {}
    for title, rows in values.items():
        source = f"{path.name}, sheet {title}"
        for (number, row), (_, typed) in zip(rows, formulas[title], strict=True):
            for position, (value, formula) in enumerate(zip(row, typed, strict=True), start=1):
                if value is None and formula is not None:
                    raise InputError(
                        f"{place(source, number, f'column {position}')}: the formula has no stored value. "
                        "Open the workbook in a spreadsheet and save it."
                    )
        grids[_sheet_name(title)] = Grid(source, rows)
    return grids


def _sheet_name(title: str) -> str:
    return title.strip().lower().removesuffix(".csv")


def _cells(path: Path, wanted: Callable[[str], bool], data_only: bool) -> dict[str, list[tuple[int, list[Any]]]]:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(path.read_bytes()), read_only=True, data_only=data_only)
    sheets: dict[str, list[tuple[int, list[Any]]]] = {}
    for sheet in (sheet for sheet in book.worksheets if wanted(_sheet_name(sheet.title))):
        if _sheet_name(sheet.title) in map(_sheet_name, sheets):
            raise InputError(f"{path.name}: two sheets are called {quoted(_sheet_name(sheet.title))}. Keep one.")
        sheet.reset_dimensions()
        rows = sheets[sheet.title] = []
        for number, row in enumerate(sheet.iter_rows(), start=1):
            if number > MOST_ROWS or any(cell.value is not None for cell in row[MOST_COLUMNS:]):
                raise InputError(
                    f"{path.name}, sheet {sheet.title}: beyond the limit of "
                    f"{MOST_ROWS:,} rows by {MOST_COLUMNS:,} columns."
                )
            if row:
                rows.append((number, [_value(cell) for cell in row[:MOST_COLUMNS]]))
    return sheets


def _value(cell: Any) -> Any:
    if cell.value is None:
        return "" if cell.data_type == "str" else None  # a formula whose result is the empty text
    if isinstance(cell.value, str):
        return _ESCAPED.sub(lambda match: chr(int(match[1], 16)), cell.value)
    if isinstance(cell.value, int) and re.fullmatch("00+", cell.number_format or ""):
        return f"{cell.value:0{len(cell.number_format)}d}"  # 7 shown as 007
    return cell.value


def read_settings(grid: Grid, problems: Problems) -> dict[str, Any]:
    """A key and its value in each row. `parameters.NAME` takes one value, or one per period."""
    filled = [(number, row) for number, row in grid.rows if not all(map(is_empty, row))]
    start = next((i for i, (_, row) in enumerate(filled) if sum(not is_empty(cell) for cell in row) > 1), 0)
    settings: dict[str, Any] = {}
    for number, row in filled[start:]:
        label, *values = row[next(i for i, cell in enumerate(row) if not is_empty(cell)) :]
        key, text = split_header(label)[0], str(label).strip()
        if key in ("key", "setting") or text.startswith("#"):
            continue
        if not values or is_empty(values[0]):
            if key not in Settings.model_fields:
                problems.warnings.append(f"{place(grid.source, number)}: {quoted(label)} has no value and is not used.")
            continue
        target, value = settings, values[0]
        if key.startswith("parameters."):
            numbers = [cell for cell in values if not is_empty(cell)]
            target, key = settings.setdefault("parameters", {}), text.partition(".")[2]
            value = numbers if len(numbers) > 1 else value
        if key in target:
            problems.errors.append(f"{place(grid.source, number)}: {quoted(label)} is set twice.")
        target[key] = value
    return settings


def settings_rows(settings: Settings, comments: dict[str, str]) -> list[list[Any]]:
    values = settings.stored()
    parameters = values.pop("parameters")
    rows: list[list[Any]] = [["key", "value"], *([key, value, comments.get(key)] for key, value in values.items())]
    return rows + [[f"parameters.{k}", *(v if isinstance(v, list) else [v])] for k, v in parameters.items()]


def frame_rows(frame: pd.DataFrame) -> list[list[Any]]:
    return [row for _, row in Grid.from_frame("", frame).rows]


def workbook_bytes(sheets: dict[str, list[list[Any]]], comments: dict[str, str] | None = None) -> bytes:
    """Each sheet's rows, header first. Text is stored as text, so that `=1+1` is never a formula."""
    import openpyxl
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Font

    book = openpyxl.Workbook(write_only=True)
    book.properties.creator = CREATOR

    def cell(sheet: Any, value: Any, font: Font | None = None) -> Any:
        if not isinstance(value, str):
            return value
        text = re.sub(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]", lambda match: f"_x{ord(match[0]):04X}_", value)
        if len(text) > _LONGEST_CELL:
            raise InputError(f"The name {quoted(value)} is too long for a workbook's cell. Write a folder instead.")
        made = WriteOnlyCell(sheet, text)
        made.data_type, made.number_format = "s", "@"
        if font:
            made.font = font
        return made

    for title, (header, *rows) in sheets.items():
        sheet = book.create_sheet(title[:31])
        for letter in "ABCDEFGHIJKLMNOP":
            sheet.column_dimensions[letter].width = 20
        comment = (comments or {}).get(title, "").splitlines()
        sheet.freeze_panes = f"A{len(comment) + 2}"
        for line in comment:
            sheet.append([cell(sheet, line, Font(italic=True, color="666666"))])
        sheet.append([cell(sheet, name, Font(bold=True)) for name in header])
        for row in rows:
            sheet.append([cell(sheet, value) for value in row])
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()
