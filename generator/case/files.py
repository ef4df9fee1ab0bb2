"""Cases on disk: folders, workbooks and the bundled ones."""

import contextlib
import os
from importlib.resources import files
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import InputError, check_path, did_you_mean, nearest, quoted
from ..runtime.file_swaps import recover
from ..runtime.memory import without_collections
from .case import Case, Sources, case_from, settings_of
from .schema import CASE_TABLES, TIMES
from .settings import LATER_KEYS, Settings, read_toml, stated_format
from .tables import workbook
from .tables.delimited import csv_text
from .tables.grid import Grid, Problems
from .tables.parsing import parse, read_csv
from .tables.sheets import SUFFIXES, read_sheets

SETTINGS_FILE = "case.toml"
_NETWORKS = (".m", ".mat", ".nc")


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
    """A case that needs no rivals, demand or network. That of the bundled history is its last day's."""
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
        path = bundled[name]
    if os.path.isfile(path) and path.name == SETTINGS_FILE:
        path = path.parent
    if os.path.isdir(path):
        return _load_folder(path, is_fleet=is_fleet)
    if not os.path.exists(path):
        raise InputError(
            f"{source}: there is no such folder, workbook or bundled case.{did_you_mean(path.name, bundled)} "
            f"The bundled cases are {', '.join(bundled)}."
        )
    if path.suffix.lower() in SUFFIXES:
        return _load_workbook(path, is_fleet=is_fleet)
    advice = (
        "Convert it with `pricemaker import`." if path.suffix in _NETWORKS else "Give its folder, or save it as .xlsx."
    )
    raise InputError(f"{source}: a case is a folder or a workbook. {advice}")


def load_stored_case(path: Path) -> Case:
    """The case within a result."""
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
            if places[table.name] in present and table.since > stated_format(settings):
                grids[table.name] = Grid(places[table.name], [])
                with contextlib.suppress(InputError):  # it is only named, whatever it holds
                    grids[table.name] = read_csv(present[places[table.name]], table)
            elif places[table.name] in present:
                grids[table.name] = read_csv(present[places[table.name]], table)
        except InputError as error:
            problems.errors += error.problems
    _warn_of_near_names(list(places.values()), list(present), problems)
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
    _warn_of_near_names(names, titles, problems)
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


def _warn_of_near_names(expected: list[str], present: list[str], problems: Problems) -> None:
    for name in expected:
        if name not in present and (near := nearest(name, set(present) - set(expected), cutoff=0.8)):
            problems.warnings.append(f"{quoted(near)} is not read. Did you mean {quoted(name)}?")


def clean_tables(case: Case, keep: tuple[str, ...]) -> dict[str, pd.DataFrame]:
    """The tables to store, without optional columns and tables that hold nothing. Those to `keep` stay whole."""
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


def lowest_format(case: Case) -> int:
    """The oldest format that holds all of the case."""
    formats = [1, *(LATER_KEYS[key] for key in settings_of(case).of_later_formats)]
    for table in CASE_TABLES:
        frame = getattr(case, table.name)
        later = (column for column in table.columns if max(column.since, table.since) > 1 and column.name in frame)
        formats += [max(column.since, table.since) for column in later if frame[column.name].notna().any()]
    return max(formats)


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
