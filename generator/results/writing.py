"""A result as a folder or as a workbook."""

import json
import zipfile
from pathlib import Path
from typing import Any

import pandas as pd

from ..case.case import Case
from ..case.files import SETTINGS_FILE, case_files, case_sheets, clean_tables
from ..case.tables import workbook
from ..case.tables.delimited import csv_text
from ..case.tables.workbook import is_workbook
from ..errors import InputError
from ..runtime.folders import check_writable, replace_files, write_file

SUMMARY_FILE = "summary.json"
REPORT_FILE = "report.html"


def check_target(out: Path, case: Case | None, names: list[str]) -> None:
    if not is_workbook(out):
        of_the_case = [SETTINGS_FILE, *(f"{name}.csv" for name in clean_tables(case, ()))] if case else []
        check_writable(out, [SUMMARY_FILE, *names, *(f"case/{name}" for name in of_the_case)])
        return
    check_writable(out.parent, [])
    if out.exists() and not _is_result_workbook(out):
        raise InputError(
            f"{out}: this is not a result that pricemaker wrote, so it is not replaced. Choose another name."
        )


def _is_result_workbook(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return workbook.CREATOR.encode() in archive.read("docProps/core.xml") and b'name="summary"' in archive.read(
                "xl/workbook.xml"
            )
    except (OSError, KeyError, zipfile.BadZipFile):
        return False


def write_page(path: Path, page: str) -> Path:
    """An earlier report may be replaced; any other file may not."""
    if path.exists() and (
        path.is_dir() or b'<meta name="generator" content="pricemaker">' not in path.read_bytes()[:500]
    ):
        raise InputError(
            f"{path}: this is not a report that pricemaker wrote, so it is not replaced. Choose another name."
        )
    return write_file(path, page)


def write_result(
    out: Path,
    case: Case | None,
    summary: dict[str, Any],
    tables: dict[str, pd.DataFrame],
    variables: dict[str, pd.DataFrame],
    files: dict[str, str],
    templates: dict[str, str],
) -> Path:
    if is_workbook(out):
        check_target(out, case, [])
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
        return write_file(out, workbook.workbook_bytes(sheets))
    return replace_files(
        out,
        files
        | {f"{name}.csv": csv_text(table) for name, table in tables.items()}
        | {f"case/{name}": text for name, text in (case_files(case) if case else {}).items()}
        | {f"variables/{name}.csv": csv_text(table) for name, table in variables.items()}
        | {f"templates/{name}": text for name, text in templates.items()}
        | _summary_file(summary),
    )


def update_result(
    folder: Path, summary: dict[str, Any], tables: dict[str, pd.DataFrame], files: dict[str, str]
) -> None:
    """The folder's other files stay."""
    texts = {f"{name}.csv": csv_text(table) for name, table in tables.items()}
    replace_files(folder, files | texts | _summary_file(summary), keep_others=True)


def _summary_file(summary: dict[str, Any]) -> dict[str, str]:
    return {SUMMARY_FILE: json.dumps(summary, indent=2, allow_nan=False) + "\n"}
