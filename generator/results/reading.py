"""A stored result, read back and brought up to today's templates."""

import json
import math
import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from ..ampl.rendering.additions import STORE_AND_PURCHASE_NAMES
from ..ampl.rendering.library import bundled_sources, only_shares_a_name
from ..case.files import load_stored_case
from ..case.schema import FORMAT
from ..case.tables import grid as cells
from ..case.tables.grid import Grid, place
from ..case.tables.parsing import read_grid
from ..case.tables.text import read_text
from ..case.tables.workbook import is_workbook, read_sheets
from ..errors import InputError, check_path, quoted
from ..runtime.folders import recover
from .result import AMPL_FILES, OPTIONAL_TABLES, PROBLEMS_FOLDER, TABLES, TEXT_COLUMNS, Result, as_whole, variable_files
from .scripts import LEADER_FILE, SCRIPT_TABLES, SOURCE_FILES, ScriptResult, stored_texts
from .targets import SUMMARY_FILE

_WHOLE_COLUMNS = ("period", "step")
_NUMBERS: tuple[str, ...] = (
    "profit",
    "bound",
    "gap",
    "truthful_profit",
    "guaranteed_profit",
    "gap_target",
    "big_m",
    "seconds",
)
_NUMBERS += ("objective", "forecast_profit", "foresight_bound")
_JSON_IN_A_CELL: tuple[str, ...] = (
    "notes",
    "versions",
    "variables",
    "profit_range",
    "truthful_profit_range",
    "solved_by",
    "holdout",
)
_JSON_IN_A_CELL += ("strategic", "unsettled", "problems")


def load_result(source: str | os.PathLike[str]) -> Result:
    """Read a stored result.

    Args:
        source: Its folder or workbook.

    Example:
        >>> pricemaker.load_result(pricemaker.solve("three-bus").save("out/mine"))
        Result('three-bus': optimal, profit 9,400.00)
    """
    check_path("source", source, optional=False)
    path = Path(source)
    recover(path)
    if is_workbook(path) and path.is_file():
        return migrated(_from_workbook(path))
    if not (path / SUMMARY_FILE).is_file():
        raise InputError(f"{source}: this is not a result: it has no {SUMMARY_FILE}. `pricemaker solve` writes one.")
    try:
        summary = _checked(json.loads(read_text(path / SUMMARY_FILE)), SUMMARY_FILE)
    except ValueError as error:
        raise InputError(f"{SUMMARY_FILE}: this is not JSON ({error}).") from None

    def table(file: str, required: str) -> pd.DataFrame:
        grid = read_grid(path / file, lambda row: len(set(row) & set(required.split())))
        return _frame(Grid(file, grid.rows), required)

    # Earlier releases named every file as its variable.
    files = variable_files(summary.get("variables", [])).items()
    variables = {
        name: table(file if (path / file).is_file() else f"variables/{name}.csv", "value") for name, file in files
    }
    if "market" in summary:
        if missing := [name for name in SOURCE_FILES if not (path / name).is_file()]:
            raise InputError(f"{source}: this is not a whole result: it has no {missing[0]}.")
        return ScriptResult.of(
            summary,
            **{name: table(f"{name}.csv", columns) for name, columns in SCRIPT_TABLES.items()},
            variables=variables,
            files=stored_texts(path, AMPL_FILES),
            source=stored_texts(path, (*SOURCE_FILES, LEADER_FILE)),
        )
    folders = [path, *sorted(path.glob(f"{PROBLEMS_FOLDER}/*") if "strategic" in summary else ())]
    ampl_files = [folder / name for folder in folders for name in AMPL_FILES]
    stored = Result(
        load_stored_case(path / "case"),
        summary,
        **{name: table(f"{name}.csv", columns) for name, columns in TABLES.items()},
        **{
            name: table(f"{name}.csv", columns)
            for name, columns in OPTIONAL_TABLES.items()
            if (path / f"{name}.csv").is_file() and (name != "companies" or "strategic" in summary)
        },
        variables=variables,
        files={file.relative_to(path).as_posix(): read_text(file) for file in ampl_files if file.is_file()},
        templates={name: read_text(path / "templates" / name) for name in summary.get("templates", [])},
    )
    return migrated(stored)


def _from_workbook(path: Path) -> Result:
    sheets = read_sheets(path, bool)
    if missing := [name for name in ("summary", *TABLES) if name not in sheets]:
        raise InputError(f"{path.name}: this is not a whole result: it has no sheet {quoted(missing[0])}.")
    summary: dict[str, Any] = {row[0]: [*row, None][1] for _, row in sheets["summary"].rows[1:]}
    try:
        summary |= {key: json.loads(summary[key]) for key in (*_JSON_IN_A_CELL, "templates") if key in summary}
    except (ValueError, TypeError) as error:
        raise InputError(f"{sheets['summary'].source}: a list is not JSON ({error}).") from None
    lines: dict[str, list[str]] = {}
    for _, (name, line, *_) in sheets["templates"].rows[1:] if "templates" in sheets else ():
        lines.setdefault(name, []).append(line[1:])
    extras = [grid for title, grid in sheets.items() if title.startswith("variable ")]
    return Result(
        load_stored_case(path),
        _checked(summary, sheets["summary"].source),
        **{
            name: _frame(sheets[name], columns)
            for name, columns in (TABLES | OPTIONAL_TABLES).items()
            if name in sheets
        },
        variables={grid.rows[0][1][0]: _frame(Grid(grid.source, grid.rows[1:]), "value") for grid in extras},
        files={},
        templates={name: "\n".join(text) for name, text in lines.items()},
    )


def _checked(summary: Any, source: str) -> dict[str, Any]:
    if isinstance(summary, dict) and summary.get("command") in ("offer", "backtest"):
        raise InputError(
            f"{source}: this was written by `{summary['command']}`, and holds no clearing. For its page, run that "
            "command again with --report."
        )
    if not isinstance(summary, dict) or not {"format", "status", "profit"} <= set(summary):
        raise InputError(f"{source}: format, status and profit must all be there.")
    if summary["format"] not in range(1, FORMAT + 1):
        raise InputError(
            f"{source}: the result is in format {summary['format']}, and this release reads formats 1 to {FORMAT}. "
            "Upgrade pricemaker."
        )
    for key in _NUMBERS:
        value = summary.get(key)
        if not (isinstance(value, int | float) and math.isfinite(value)) and (value is not None or key == "profit"):
            raise InputError(f"{source}, {key}: {quoted(value)} is not a finite number.")
    for key in ("notes", "variables", "templates"):
        names = summary.get(key, [])
        if not isinstance(names, list) or not all(
            isinstance(n, str) and (key == "notes" or Path(n).name == n) for n in names
        ):
            raise InputError(f"{source}, {key}: this must be a list of plain names.")
    return summary


def _frame(grid: Grid, required: str) -> pd.DataFrame:
    (_, header), *body = [(n, row) for n, row in grid.rows if not all(map(cells.is_empty, row))] or [(1, [])]
    if missing := [name for name in required.split() if name not in header]:
        raise InputError(f"{grid.source}: the column {quoted(missing[0])} is missing.")
    columns = {}
    for position, name in enumerate(header):
        if cells.is_empty(name):
            continue
        raw = [(n, row[position] if position < len(row) and row[position] != "" else None) for n, row in body]
        if name in TEXT_COLUMNS or (required == "value" and name not in ("value", "period")):
            columns[name] = pd.Series([None if cell is None else cells.to_name(cell) for _, cell in raw], dtype="str")
            continue
        numbers = pd.Series([_number(cell, grid.source, n, name) for n, cell in raw], dtype="float64")
        columns[name] = as_whole(numbers) if name in _WHOLE_COLUMNS else numbers
    return pd.DataFrame(columns)


def _number(cell: Any, source: str, row: int, column: str) -> float:
    try:
        return math.nan if cell is None else float(cell.replace(",", ".") if isinstance(cell, str) else cell)
    except (ValueError, TypeError):
        raise InputError(f"{place(source, row, column)}: {quoted(cell)} is not a number.") from None


def migrated(result: Result) -> Result:
    """Return the result with `my_` before each such name of a file, a variable or a constraint."""
    if not result.templates:
        return result
    declared = set(re.findall(r"\b(?:var|subject to|s\.t\.)\s+(\w+)", " ".join(_additions(result.templates))))
    taken = "|".join(sorted(declared & STORE_AND_PURCHASE_NAMES))

    def renamed(text: str) -> str:
        return re.sub(rf"\b({taken})(?=\b|_(m(in|ax)_)?(dual|stationarity|binds))", r"my_\1", text) if taken else text

    templates = {
        f"my_{name}" if only_shares_a_name(name, text) else name: renamed(text).replace("for_multipliers", "false")
        for name, text in result.templates.items()
    }
    variables = {renamed(name): table for name, table in result.variables.items()}
    return replace(
        result,
        summary=result.summary | {"templates": list(templates), "variables": list(variables)},
        templates=templates,
        variables=variables,
        payments=result.payments.assign(constraint=result.payments["constraint"].map(renamed)),
    )


def _additions(templates: dict[str, str]) -> list[str]:
    """Return the texts without the lines that the bundled file of the same name has too."""
    bundled = {name: set(text.splitlines()) for name, text in bundled_sources().items()}
    return [line for name, text in templates.items() for line in text.splitlines() if line not in bundled.get(name, ())]
