"""Spreadsheet files: the cells of each sheet, the settings sheet, and writing `.xlsx`."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ...errors import InputError, quoted
from ..schema import MOST_BYTES, MOST_COLUMNS, MOST_ROWS
from ..settings import Settings
from .grid import Grid, Problems, is_empty, place
from .headers import is_own_unit, refusal, shown_as, split_header

SUFFIXES = (".xlsx", ".xlsm", ".xls", ".ods")
_ESCAPED = re.compile(r"_x([0-9A-Fa-f]{4})_")
_MERGED = re.compile(rb"<(?:\w+:)?mergeCell\s[^>]*?ref=[\"']([A-Z]+\d+:[A-Z]+\d+)")
_CALCULATE_ON_OPENING = re.compile(rb"fullCalcOnLoad=[\"'](1|true)")
_RECALCULATE = "Open the workbook in a spreadsheet, recalculate and save it."
Wanted = Callable[[str], bool]
SETTINGS_SHEET = "settings"
CREATOR = "pricemaker"
_LONGEST_CELL = 32_767
_UNITS = dict.fromkeys(("offer_floor", "offer_cap", "offer_tick"), "per MWh") | {"period_hours": "hours"}
_UNITS |= {"angle_limit": "radians", "quantity_tick": "MW", "risk_weight": "share", "risk_share": "share"}


class Sheet(NamedTuple):
    title: str
    rows: dict[int, list[Any]]  # by number, from 1
    merged: list[tuple[int, int, int, int]]  # first column, first row, last column, last row, all from 1


def read_sheets(path: Path, wanted: Wanted) -> dict[str, Grid]:
    """Return the cells of each wanted sheet, under its title in lower case."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            sheets = list(_reader_for(path)(path, lambda title: wanted(_sheet_name(title))))
    except InputError:
        raise
    except Exception as error:  # the libraries let a dozen kinds through for a damaged file
        raise InputError(f"{path.name}: this cannot be read as an {path.suffix.lower()} workbook ({error}).") from None
    grids: dict[str, Grid] = {}
    for sheet in sheets:
        if _sheet_name(sheet.title) in grids:
            raise InputError(f"{path.name}: two sheets are called {quoted(_sheet_name(sheet.title))}. Keep one.")
        _fill_merged(sheet)
        grids[_sheet_name(sheet.title)] = Grid(f"{path.name}, sheet {sheet.title}", sorted(sheet.rows.items()))
    return grids


def _sheet_name(title: str) -> str:
    return title.strip().lower().removesuffix(".csv")


def _reader_for(path: Path) -> Callable[[Path, Wanted], Iterator[Sheet]]:
    """Return a workbook's reader by its content, since files are often renamed."""
    too_large = InputError(f"{path.name}: the workbook unpacks to more than the limit of {MOST_BYTES // 10**6} MB.")
    if path.stat().st_size > MOST_BYTES:
        raise too_large
    if not path.stat().st_size:
        raise InputError(f"{path.name}: the file is empty.")
    if not zipfile.is_zipfile(path) or path.read_bytes()[:2] != b"PK":
        return _xls
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MOST_BYTES:
            raise too_large
        return _ods if "content.xml" in archive.namelist() else _xlsx


def _fill_merged(sheet: Sheet) -> None:
    """A merged cell holds for its whole range. One that is alone in its row is a title, and stays one cell."""
    last_row = max(sheet.rows, default=0)
    for left, top, right, bottom in sheet.merged:
        first = sheet.rows.get(top, [])
        if left > len(first) or sum(not is_empty(cell) for cell in first) < 2:
            continue
        for number in range(top, min(bottom, last_row) + 1):
            if not all(map(is_empty, row := sheet.rows.get(number, []))):
                row += [None] * (min(right, MOST_COLUMNS) - len(row))
                row[left - 1 : right] = [first[left - 1]] * len(row[left - 1 : right])


def _beyond_the_limit(path: Path, title: str) -> InputError:
    return InputError(
        f"{path.name}, sheet {title}: beyond the limit of {MOST_ROWS:,} rows by {MOST_COLUMNS:,} columns."
    )


def _not_calculated(path: Path, title: str, number: int, position: int) -> InputError:
    from openpyxl.utils import get_column_letter

    return InputError(
        f"{place(f'{path.name}, sheet {title}', number, f'column {position}')}: the formula has no stored value "
        f"(cell {get_column_letter(position)}{number}). {_RECALCULATE}"
    )


def _formatted(value: Any, number_format: str) -> Any:
    if isinstance(value, bool) or not isinstance(value, int | float) or number_format in ("", "General"):
        return value
    if re.fullmatch("00+", number_format) and value == int(value):
        return f"{int(value):0{len(number_format)}d}"  # 7 shown as 007
    return shown_as(value, number_format)


def _xlsx(path: Path, wanted: Wanted) -> Iterator[Sheet]:
    import openpyxl

    content = path.read_bytes()
    books = [openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=only) for only in (True, False)]
    with zipfile.ZipFile(path) as archive:
        # A script cannot calculate. It stores nothing for a formula, or 0 and a request to calculate on opening.
        no_values = (None, 0) if _CALCULATE_ON_OPENING.search(archive.read("xl/workbook.xml")) else (None,)
    for sheet, typed in zip(*(book.worksheets for book in books), strict=True):
        if not wanted(sheet.title):
            continue
        sheet.reset_dimensions()
        typed.reset_dimensions()
        rows = {}
        for number, (row, formulas) in enumerate(zip(sheet.iter_rows(), typed.values, strict=True), start=1):
            if number > MOST_ROWS or any(cell.value is not None for cell in row[MOST_COLUMNS:]):
                raise _beyond_the_limit(path, sheet.title)
            values = [_xlsx_value(cell) for cell in row[:MOST_COLUMNS]]
            for position, (cell, value, typed_in) in enumerate(zip(row, values, formulas, strict=False), start=1):
                if value != "" and cell.value in no_values and typed_in != cell.value:
                    raise _not_calculated(path, sheet.title, number, position)
            if values:
                rows[number] = values
        with zipfile.ZipFile(path) as archive:  # openpyxl's streaming reader does not list merged cells
            ranges = _MERGED.findall(archive.read(sheet._worksheet_path))
        yield Sheet(sheet.title, rows, [openpyxl.utils.range_boundaries(text.decode()) for text in ranges])


def _xlsx_value(cell: Any) -> Any:
    if cell.value is None:
        return "" if cell.data_type == "str" else None  # a formula whose result is the empty text
    if isinstance(cell.value, str):
        return _ESCAPED.sub(lambda match: chr(int(match[1], 16)), cell.value)
    return _formatted(cell.value, cell.number_format or "")


def _xls(path: Path, wanted: Wanted) -> Iterator[Sheet]:
    import xlrd

    book = xlrd.open_workbook(file_contents=path.read_bytes(), formatting_info=True, logfile=io.StringIO())

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment if cell.value > 1 else datetime.timedelta(days=cell.value)
        if cell.ctype == xlrd.XL_CELL_NUMBER:
            return _formatted(cell.value, book.format_map[book.xf_list[cell.xf_index].format_key].format_str)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value or None

    for sheet in (sheet for sheet in book.sheets() if wanted(sheet.name)):
        rows = {number: list(map(value, row)) for number, row in enumerate(sheet.get_rows(), start=1)}
        yield Sheet(sheet.name, rows, [(left + 1, top + 1, right, end) for top, end, left, right in sheet.merged_cells])


def _ods(path: Path, wanted: Wanted) -> Iterator[Sheet]:
    import odfdo

    for table in (
        table for table in odfdo.Document(io.BytesIO(path.read_bytes())).body.tables if wanted(table.name or "")
    ):
        sheet = Sheet(table.name or "", {}, [])
        for cell in table.get_elements(".//*[@table:formula and not(@office:value-type) and not(*)]")[:1]:
            formula = quoted(cell.get_attribute_string("table:formula"))
            raise InputError(
                f"{path.name}, sheet {sheet.title}: the formula {formula} has no stored value. {_RECALCULATE}"
            )
        table.rstrip(aggressive=True)  # a format can repeat an empty cell a million times
        if table.height > MOST_ROWS or table.width > MOST_COLUMNS:
            raise _beyond_the_limit(path, sheet.title)
        for number, row in enumerate(table.iter_rows(), start=1):
            cells = row.cells
            sheet.rows[number] = list(map(_ods_value, cells))
            for position, cell in enumerate(cells, start=1):
                width, height = (max(span, 1) for span in cell.span_area())
                if width * height > 1:
                    sheet.merged.append((position, number, position + width - 1, number + height - 1))
        yield sheet


def _ods_value(cell: Any) -> Any:
    value, shown = cell.value, cell.text_content
    if isinstance(value, datetime.date | datetime.timedelta):
        return value
    if cell.type not in ("float", "percentage", "currency") or re.match("#[^#]|Err:", shown):
        return shown or None
    is_padded = re.fullmatch(r"0\d+", shown) and int(shown) == value  # 7 shown as 007
    return shown if is_padded else shown_as(float(value), cell.currency or "")


def is_workbook(path: Path) -> bool:
    return path.suffix.lower() == ".xlsx"


def read_settings(grid: Grid, problems: Problems) -> dict[str, Any]:
    """Read the settings sheet, which has a key and its value in each row. `parameters.NAME` takes one value, or one per
    period."""
    filled = [(number, row) for number, row in grid.rows if not all(map(is_empty, row))]
    start = next((i for i, (_, row) in enumerate(filled) if sum(not is_empty(cell) for cell in row) > 1), 0)
    settings: dict[str, Any] = {}
    for number, row in filled[start:]:
        label, *values = row[next(i for i, cell in enumerate(row) if not is_empty(cell)) :]
        (key, measure), text = split_header(label), str(label).strip()
        if key in ("key", "setting") or text.startswith("#"):
            continue
        if not values or is_empty(values[0]):
            if key not in Settings.model_fields:
                problems.warnings.append(f"{place(grid.source, number)}: {quoted(label)} has no value and is not used.")
            continue
        if key in _UNITS and not is_own_unit(measure, _UNITS[key]):
            problems.errors.append(refusal(place(grid.source, number, key), measure, f"Its unit: {_UNITS[key]}."))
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
    """Return a workbook with each sheet's rows, header first. Text is stored as text, so that `=1+1` is never a
    formula."""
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
