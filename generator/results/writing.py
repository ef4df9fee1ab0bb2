"""A result as a folder or as a workbook."""

import json
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from ..case.case import Case, source_of
from ..case.files import SETTINGS_FILE, case_files, case_sheets, clean_tables
from ..case.tables import workbook
from ..case.tables.parsing import csv_text
from ..case.tables.workbook import is_workbook
from ..runtime.folders import replace_files, write_file
from .targets import SUMMARY_FILE, Origin, claim, sealed_workbook

_DEVICES_ON_WINDOWS = re.compile(r"con|prn|aux|nul|com\d|lpt\d")


def claim_for_a_case(
    out: Path, command: str, case: Case, names: list[str], inputs: Iterable[object], force: bool
) -> None:
    """Claim a place for a result that holds this case and the files with these `names`."""
    of_the_case = [SETTINGS_FILE, *(f"{name}.csv" for name in clean_tables(case, ()))]
    names = [SUMMARY_FILE, *names, *(f"case/{name}" for name in of_the_case)]
    claim(out, Origin(command, case.name, source_of(case)), names, inputs, force)


def variable_files(names: Iterable[str]) -> dict[str, str]:
    """Return a file for each variable. No two differ in letter case alone, and none is a device on Windows."""
    files, seen = {}, list[str]()
    for name in names:
        seen.append(name.casefold())
        count = seen.count(seen[-1]) + bool(_DEVICES_ON_WINDOWS.fullmatch(seen[-1]))
        files[name] = f"variables/{name}.csv" if count == 1 else f"variables/{name}-{count}.csv"
    return files


def write_result(
    out: Path,
    case: Case | None,
    summary: dict[str, Any],
    tables: dict[str, pd.DataFrame],
    variables: dict[str, pd.DataFrame],
    files: dict[str, str],
    templates: dict[str, str],
    source: Path | str | None = None,
) -> Path:
    """The place has been claimed. `source` is where the case or the market was read from."""
    origin = Origin.of(summary, source).seen_from(out)
    if is_workbook(out):
        rows: list[list[Any]] = [
            [key, value if isinstance(value, str | int | float | None) else json.dumps(value)]
            for key, value in summary.items()
        ]
        sheets: dict[str, list[list[Any]]] = {"summary": [["key", "value"], *rows]} | {
            name: workbook.frame_rows(table) for name, table in tables.items()
        }
        sheets |= {
            f"variable {number}": [[name], *workbook.frame_rows(table)]
            for number, (name, table) in enumerate(variables.items(), 1)
        }
        sheets |= case_sheets(case) if case else {}
        if templates:
            sheets["templates"] = [
                ["file", "line"],
                *([name, f"|{line}"] for name, text in templates.items() for line in text.split("\n")),
            ]
        return write_file(out, sealed_workbook(workbook.workbook_bytes(sheets), origin))
    return replace_files(
        out,
        files
        | {f"{name}.csv": csv_text(table) for name, table in tables.items()}
        | {f"case/{name}": text for name, text in (case_files(case) if case else {}).items()}
        | {file: csv_text(variables[name]) for name, file in variable_files(variables).items()}
        | {f"templates/{name}": text for name, text in templates.items()}
        | _summary_file(summary),
        source=str(origin.source) if origin.source else None,
    )


def update_result(
    folder: Path, summary: dict[str, Any], tables: dict[str, pd.DataFrame], files: dict[str, str]
) -> None:
    """The folder's other files stay."""
    texts = {f"{name}.csv": csv_text(table) for name, table in tables.items()}
    replace_files(folder, files | texts | _summary_file(summary), keep_others=True)


def _summary_file(summary: dict[str, Any]) -> dict[str, str]:
    return {SUMMARY_FILE: json.dumps(summary, indent=2, allow_nan=False) + "\n"}
