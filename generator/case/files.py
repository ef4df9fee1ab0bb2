"""Cases on disk: reading folders, workbooks and the bundled ones, and writing a case for a user to edit."""

import contextlib
import os
import re
from collections.abc import Iterator, Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import InputError, check_path, check_type, did_you_mean, nearest, quoted
from ..runtime.folders import Manifest, recover, write_new
from ..runtime.workers import without_collections
from .case import Case, Sources, case_from, lowest_format, read_from, renamed, settings_of
from .schema import (
    AVAILABILITY,
    CASE_TABLES,
    INFLOWS,
    INTERCONNECTORS,
    LINES,
    OTHER_NAMES_OF_TABLES,
    STORAGE,
    TIMES,
    Table,
)
from .settings import Settings, read_toml
from .tables import workbook
from .tables.grid import Grid, Problems
from .tables.headers import squashed
from .tables.parsing import csv_text, has_rows_of, parse, read_csv
from .tables.workbook import SUFFIXES, is_workbook, read_sheets, workbook_bytes

SETTINGS_FILE = "case.toml"
_TABULAR = (".csv", ".tsv", ".txt", *SUFFIXES)
_TOLD_BY_THE_HEADER = (LINES, AVAILABILITY, INTERCONNECTORS, STORAGE, INFLOWS)
_MOST_BYTES_TRIED = 1_000_000
_NETWORKS = (".m", ".mat", ".nc")
_TABLE_FILES = [f"{table.name}.csv" for table in (*CASE_TABLES, TIMES)]
_SETTINGS = {
    "format": "The version of the case format.",
    "name": "Optional: results go to out/<name>. By default it is the name of this folder or workbook.",
    "strategic_owner": "The owner, in the units table, whose offers are to be found.",
    "periods": "How many there are. They are hours, unless period_hours is set.",
    "reference_bus": "Optional: the bus whose angle is zero.",
    "offer_floor": "Optional: the lowest offer that the company may make, per MWh.",
    "offer_cap": "Optional: the highest offer that the company may make, per MWh.",
    "offer_tick": "Optional: the smallest step between offer prices.",
}
_TABLES = {
    "units": "One row for each generating unit.\n"
    "Ramps are MW per hour and an energy limit is MWh in all. Empty is no limit.",
    "supply": "Blocks in MW. The price is the company's marginal cost or a rival's offer.\n"
    "Add a period column if they vary by hour.",
    "demand": "Blocks in MW. The price is the bid per MWh.",
    "lines": "Susceptance is MW per radian: 100 / x for a reactance x in per unit on 100 MVA.\n"
    "Capacity is MW. Empty is no limit.",
}


def bundled_cases() -> dict[str, Path]:
    root = Path(str(files("pricemaker.cases")))
    return {path.parent.name: path.parent for path in sorted(root.glob(f"*/{SETTINGS_FILE}"))}


def bundled_history() -> Path:
    return Path(str(files("pricemaker.cases"))) / "history"


def load_bundled(name: str) -> Case:
    return _load_folder(bundled_cases()[name])


def load_case(source: str | os.PathLike[str]) -> Case:
    """Read a case from a folder, a workbook (`.xlsx`, `.xls` or `.ods`), or the name of a bundled case.

    Args:
        source: The path, or the name.

    Example:
        >>> pricemaker.load_case("three-bus")
        Case('three-bus': 3 units, 3 lines, 3 periods)
    """
    check_path("source", source, optional=False)
    return _load(source, is_fleet=False)


def load_fleet(source: str | os.PathLike[str]) -> Case:
    """Load a case that needs no rivals, demand or network. That of the bundled history is its last day's."""
    if Path(source) in (Path("history"), Path("cases/history")) and not Path(source).exists():
        source = max(bundled_history().glob("20*"))
    return _load(source, is_fleet=True)


def is_case_workbook(path: Path) -> bool:
    return bool(read_sheets(path, workbook.SETTINGS_SHEET.__eq__))


def _load(source: str | os.PathLike[str], is_fleet: bool) -> Case:
    path, bundled = Path(source), bundled_cases()
    recover(path)
    name = path.name if path.parent in (Path(), Path("cases")) else ""
    if name in bundled and not os.path.isfile(path) and not any(path.glob("*.toml")) and not any(path.glob("units.*")):
        return read_from(_load_folder(bundled[name], is_fleet=is_fleet), f"bundled {name}")
    if os.path.isfile(path) and path.name == SETTINGS_FILE:
        path = path.parent
    if os.path.isdir(path):
        return read_from(_load_folder(path, is_fleet=is_fleet), path.resolve())
    if not os.path.exists(path):
        raise InputError(
            f"{source}: there is no such folder, workbook or bundled case.{did_you_mean(path.name, bundled)} "
            f"The bundled cases are {', '.join(bundled)}."
        )
    if path.suffix.lower() in SUFFIXES:
        return read_from(_load_workbook(path, is_fleet=is_fleet), path.resolve())
    advice = (
        "Convert it with `pricemaker import`." if path.suffix in _NETWORKS else "Give its folder, or save it as .xlsx."
    )
    raise InputError(f"{source}: a case is a folder or a workbook. {advice}")


def load_stored_case(path: Path) -> Case:
    """Return the case within a result."""
    if not path.exists():
        raise InputError(f"{path}: the result's case is missing.")
    return (_load_folder if path.is_dir() else _load_workbook)(path, as_stored=True)


def _times(grid: Grid | None, problems: Problems) -> list[str]:
    rows = None if grid is None else parse(grid, TIMES, problems)
    return [time for _, time in sorted(rows.tuples("period", "time"), key=lambda row: row[0] or 0)] if rows else []


@without_collections()
def _load_folder(folder: Path, as_stored: bool = False, is_fleet: bool = False) -> Case:
    present = {path.name.lower(): path for path in sorted(folder.iterdir())}
    places = {table.name: f"{table.name}.csv" for table in (*CASE_TABLES, TIMES)}
    if not {SETTINGS_FILE, *places.values()} & set(present):
        inner = f" The case of a result is in {folder / 'case'}." if "case" in present else ""
        raise InputError(f"{folder}: this is not a case: it has no {SETTINGS_FILE} and no tables.{inner}")
    problems, grids = Problems(), {}
    settings: dict[str, Any] | None = None
    try:
        settings = {"name": folder.resolve().name.strip() or None}
        settings |= read_toml(present.get(SETTINGS_FILE, folder / SETTINGS_FILE))
    except InputError as error:
        settings = None
        problems.errors += error.problems
    for table in (*CASE_TABLES, TIMES):
        try:
            if places[table.name] in present:
                grids[table.name] = read_csv(present[places[table.name]], table)
        except InputError as error:
            problems.errors += error.problems
    ours = {*places.values(), *Manifest.of(folder).digests}
    others = {path.name: path for name, path in present.items() if name not in ours and path.suffix.lower() in _TABULAR}
    problems.errors += _unread_tables("file", others, {name for name, file in places.items() if file in present})
    times = _times(grids.get(TIMES.name), problems)
    return case_from(Sources(grids, settings, SETTINGS_FILE, places, times, as_stored, is_fleet), problems)


def _load_workbook(path: Path, as_stored: bool = False, is_fleet: bool = False) -> Case:
    names = [workbook.SETTINGS_SHEET, TIMES.name, *(table.name for table in CASE_TABLES)]
    titles: list[str] = []

    def wanted(title: str) -> bool:
        titles.append(title)
        return title in names

    grids, problems = read_sheets(path, wanted), Problems()
    places = {name: f"{path.name}, sheet {name}" for name in names}
    if "summary" not in titles:  # a result has many other sheets
        problems.errors += _unread_tables("sheet", {title: None for title in titles if title not in names}, {*titles})
    settings = None
    if workbook.SETTINGS_SHEET in grids:
        settings = {"name": path.stem} | workbook.read_settings(grids[workbook.SETTINGS_SHEET], problems)
    else:
        problems.errors.append(f"{places[workbook.SETTINGS_SHEET]}: the sheet is missing.")
    optional = {table.name for table in CASE_TABLES if table.optional}
    grids = {name: grid for name, grid in grids.items() if name not in optional or _has_cells(grid)}
    times = _times(grids.get(TIMES.name), problems)
    return case_from(
        Sources(grids, settings, places[workbook.SETTINGS_SHEET], places, times, as_stored, is_fleet), problems
    )


def _has_cells(grid: Grid) -> bool:
    return any(cell is not None for _, row in grid.rows for cell in row)


def _unread_tables(kind: str, others: Mapping[str, Path | None], present: set[str]) -> Iterator[str]:
    """Name each other file or sheet that seems, by its name or its header, to hold a table which the case lacks."""
    absent = {table.name: table for table in CASE_TABLES if table.name not in present}
    for name, path in others.items():
        word = squashed(name.partition(".")[0])
        alike = (table for table in absent if re.fullmatch(OTHER_NAMES_OF_TABLES.get(table, table), word))
        held = (
            table.name for table in absent.values() if path and table in _TOLD_BY_THE_HEADER and _holds(path, table)
        )
        if meant := nearest(word, absent, cutoff=0.8) or next(alike, None) or next(held, None):
            known = f"{meant}.csv" if path else meant
            yield (
                f"{name}: this {kind} is not read. Did you mean {quoted(known)}? If it is no part of the case, "
                "take it out."
            )


def _holds(path: Path, table: Table) -> bool:
    with contextlib.suppress(InputError):  # what cannot be read is no table
        return (
            path.suffix.lower() == ".csv"
            and path.stat().st_size < _MOST_BYTES_TRIED
            and has_rows_of(read_csv(path, table), table)
        )
    return False


def clean_tables(case: Case, keep: tuple[str, ...]) -> dict[str, pd.DataFrame]:
    """Return the tables to store, without optional columns and tables that hold nothing. Those to `keep` stay whole."""
    tables = {}
    for table in CASE_TABLES:
        frame = getattr(case, table.name)
        unused = [
            column.name
            for column in table.columns
            if column.optional and column.name in frame and frame[column.name].isna().all()
        ]
        if len(frame) or table.name == "lines" and case.interconnectors.empty:
            tables[table.name] = frame if table.name in keep else frame.drop(columns=unused)
    if case.times:
        tables[TIMES.name] = pd.DataFrame({"period": range(1, case.periods + 1), "time": case.times})
    return tables


def _stored_settings(case: Case) -> Settings:
    return settings_of(case).model_copy(update={"format": lowest_format(case)})


def case_files(case: Case, keep: tuple[str, ...] = ()) -> dict[str, str]:
    tables = {f"{name}.csv": csv_text(frame) for name, frame in clean_tables(case, keep).items()}
    return {SETTINGS_FILE: _stored_settings(case).toml()} | tables


def case_sheets(
    case: Case, comments: dict[str, str] | None = None, keep: tuple[str, ...] = ()
) -> dict[str, list[list[Any]]]:
    tables = {name: workbook.frame_rows(frame) for name, frame in clean_tables(case, keep).items()}
    return {workbook.SETTINGS_SHEET: workbook.settings_rows(_stored_settings(case), comments or {})} | tables


def save_case(case: Case, out: str | os.PathLike[str], force: bool = False) -> Path:
    """Write a case, and return its path.

    Args:
        case: A `Case`.
        out: A folder, or a workbook if it ends in `.xlsx`.
        force: Replace a case that is there already.

    Example:
        >>> pricemaker.save_case(pricemaker.load_case("three-bus"), "mine.xlsx").name
        'mine.xlsx'
    """
    check_type("case", case, Case, "a Case")
    check_path("out", out, optional=False)
    path = Path(out)
    case = renamed(case, None) if case.name == _name_of(path) else case  # so that a copy takes its own name
    if is_workbook(path):
        return write_new(path.parent, {path.name: workbook_bytes(case_sheets(case))}, force) / path.name
    return write_new(path, case_files(case), force, _TABLE_FILES)


def _name_of(path: Path) -> str | None:
    return (path.stem if is_workbook(path) else path.resolve().name).strip() or None


def named_after(case: Case, path: Path) -> Case:
    """Return the case under the name of its path. Results go to out/<name>, so two cases made from one source must not
    share a name."""
    return renamed(case, _name_of(path))


def write_starter(path: Path, force: bool = False) -> Path:
    """Write the three-bus case, with its optional columns and a comment on each part."""
    case = renamed(load_bundled("three-bus"), None)
    if is_workbook(path):
        sheets = case_sheets(case, _SETTINGS, keep=("units",))
        return write_new(path.parent, {path.name: workbook_bytes(sheets, _TABLES)}, force) / path.name
    files = case_files(case, keep=("units",))
    stated = {line.partition(" = ")[0]: line for line in files[SETTINGS_FILE].splitlines()}
    examples = {"name": '"my-case"', "reference_bus": '"North"', "offer_floor": "0", "offer_cap": "500"}
    files[SETTINGS_FILE] = "\n".join(
        f"# {comment}\n{stated.get(key) or f'# {key} = {examples[key]}'}\n" for key, comment in _SETTINGS.items()
    )
    for name, comment in _TABLES.items():
        files[f"{name}.csv"] = "".join(f"# {line}\n" for line in comment.splitlines()) + files[f"{name}.csv"]
    return write_new(path, files, force, _TABLE_FILES)
