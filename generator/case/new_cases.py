"""Writing a case for a user to edit."""

import os
from pathlib import Path

from ..errors import check_path, check_type
from ..runtime.folders import write_new
from .case import Case, renamed
from .files import SETTINGS_FILE, case_files, case_sheets, load_bundled
from .schema import CASE_TABLES, TIMES
from .tables.workbook import is_workbook, workbook_bytes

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
    """Results go to out/<name>, so two cases made from one source must not share a name."""
    return renamed(case, _name_of(path))


def write_starter(path: Path, force: bool = False) -> Path:
    """The three-bus case, with its optional columns and a comment on each part."""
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
