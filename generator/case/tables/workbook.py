"""The settings sheet of a workbook, and writing `.xlsx` files."""

import io
import re
from pathlib import Path
from typing import Any

import pandas as pd

from ...errors import InputError, quoted
from ..settings import Settings
from .cells import is_empty
from .grid import Grid, Problems, place
from .headers import split_header
from .measures import is_own_unit, refusal

SETTINGS_SHEET = "settings"
CREATOR = "pricemaker"
_LONGEST_CELL = 32_767
_UNITS = dict.fromkeys(("offer_floor", "offer_cap", "offer_tick"), "per MWh") | {"period_hours": "hours"}
_UNITS |= {"angle_limit": "radians", "quantity_tick": "MW", "risk_weight": "share", "risk_share": "share"}


def is_workbook(path: Path) -> bool:
    return path.suffix.lower() == ".xlsx"


def read_settings(grid: Grid, problems: Problems) -> dict[str, Any]:
    """A key and its value in each row. `parameters.NAME` takes one value, or one per period."""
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
