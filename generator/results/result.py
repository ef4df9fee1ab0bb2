"""What a solve or a clearing returns, and how it is written to a folder or a workbook."""

import hashlib
import json
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import pandas as pd

from ..ampl.rendering.forms import (
    DATA_FILE,
    MODEL_FILE,
    RUN_FILE,
)
from ..case.case import Case, acting_as_one, source_of
from ..case.files import SETTINGS_FILE, case_files, case_sheets, clean_tables
from ..case.tables import workbook
from ..case.tables.parsing import csv_text
from ..case.tables.workbook import is_workbook
from ..errors import check_path
from ..runtime.folders import replace_files, write_file
from .targets import SUMMARY_FILE, Origin, claim, sealed_workbook

_DEVICES_ON_WINDOWS = re.compile(r"con|prn|aux|nul|com\d|lpt\d")
# The statuses of an answer that is saved, and not to be trusted.
UNAUDITED, FAILED = "unaudited", "failed"
EQUILIBRIUM, APPROXIMATE = "equilibrium", "approximate"
PROBLEMS_FOLDER = "companies"  # within it, each company of an equilibrium has a folder with its AMPL files
# Each stored table, with the columns that it always has.
TABLES = {
    "periods": "period strategic_mw rival_mw consumed_mw strategic_capacity_mw withheld_mw price profit",
    "offers": "period unit step quantity price",
    "prices": "period bus price",
    "dispatch": "period unit owner block quantity offer",
    "consumption": "period consumer block quantity",
    "flows": "period line flow shadow_price",
    "angles": "period bus angle",
    "duals": "name period item block value",
    "surplus": "group surplus",
    "big_m": "family side smallest largest proved origin reason nearest where",
}
# Those that are stored only if they have rows.
OPTIONAL_TABLES = {
    "interconnector_flows": "period interconnector flow shadow_price",
    "scenario_profits": "scenario probability profit",
    "storage_levels": "period storage charge discharge spill level",
    "market_power": "period zone owner residual_supply_index pivotal",
    "payments": "constraint subscripts price quantity payment",
    "companies": "owner profit truthful_profit deviation_bound",
}
AMPL_FILES = [MODEL_FILE, DATA_FILE, RUN_FILE]
RESULT_FILES = [*AMPL_FILES, *(f"{name}.csv" for name in TABLES | OPTIONAL_TABLES if name != "companies")]
TEXT_COLUMNS = {"interconnector", "unit", "owner", "block", "bus", "consumer", "line", "name", "item", "group"}
TEXT_COLUMNS |= {"family", "side", "origin", "reason", "where", "time", "scenario", "storage", "zone"}
TEXT_COLUMNS |= {"constraint", "subscripts", "product", "variable"}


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
    """Write a result to a place that has been claimed. `source` is where the case or the market was read from."""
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
    """Replace some files of a result. The folder's other files stay."""
    texts = {f"{name}.csv": csv_text(table) for name, table in tables.items()}
    replace_files(folder, files | texts | _summary_file(summary), keep_others=True)


def _summary_file(summary: dict[str, Any]) -> dict[str, str]:
    return {SUMMARY_FILE: json.dumps(summary, indent=2, allow_nan=False) + "\n"}


def as_whole(numbers: pd.Series) -> pd.Series:
    return numbers.astype("int64") if (numbers % 1 == 0).all() else numbers


def as_text(names: pd.Series) -> pd.Series:
    """Return names as text, and leave missing ones missing. Before pandas 3, a plain cast would turn it into the text
    "None"."""
    return names.astype("str").where(names.notna())


def is_of_several_companies(result: "Result") -> bool:
    return result.summary.get("command") == "equilibrium"


def is_at_cost(result: "Result") -> bool:
    """Return whether a clearing is at cost. One under given offers has the figures at cost only to compare with."""
    return result.truthful_profit is not None and "truthful_price" not in result.periods


def empty_table(name: str) -> pd.DataFrame:
    return pd.DataFrame(columns=OPTIONAL_TABLES[name].split())


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """`Result` is an answer: its summary, its tables as DataFrames, and the AMPL files of the whole horizon."""

    case: Case
    summary: dict[str, Any]
    periods: pd.DataFrame
    offers: pd.DataFrame
    prices: pd.DataFrame
    dispatch: pd.DataFrame
    consumption: pd.DataFrame
    flows: pd.DataFrame
    angles: pd.DataFrame
    duals: pd.DataFrame
    surplus: pd.DataFrame
    big_m: pd.DataFrame
    variables: dict[str, pd.DataFrame] = field(default_factory=dict)  # those that a user's templates add
    files: dict[str, str] = field(default_factory=dict)
    templates: dict[str, str] = field(default_factory=dict)  # a user's own
    interconnector_flows: pd.DataFrame = field(default_factory=lambda: empty_table("interconnector_flows"))
    scenario_profits: pd.DataFrame = field(default_factory=lambda: empty_table("scenario_profits"))
    storage_levels: pd.DataFrame = field(default_factory=lambda: empty_table("storage_levels"))
    companies: pd.DataFrame = field(default_factory=lambda: empty_table("companies"))  # of an equilibrium
    market_power: pd.DataFrame = field(default_factory=lambda: empty_table("market_power"))
    payments: pd.DataFrame = field(default_factory=lambda: empty_table("payments"))

    @property
    def status(self) -> str:
        return str(self.summary["status"])

    @property
    def profit(self) -> float:
        return float(self.summary["profit"])

    @property
    def bound(self) -> float | None:
        return self.summary.get("bound")

    @property
    def gap(self) -> float | None:
        return self.summary.get("gap")

    @property
    def truthful_profit(self) -> float | None:
        return self.summary.get("truthful_profit")

    @property
    def guaranteed_profit(self) -> float | None:
        return self.summary.get("guaranteed_profit")

    def save(self, out: str | os.PathLike[str], force: bool = False) -> Path:
        """Write a result folder, or one workbook if `out` ends in `.xlsx`. `force` is as in `solve`."""
        check_path("out", out, optional=False)
        self._claim(Path(out), force)
        return self.write(Path(out))

    def _claim(self, out: Path, force: bool) -> None:
        claim_for_a_case(out, Origin.of(self.summary).command, self.case, [], (), force)

    def write(self, out: Path) -> Path:
        """Write to a place that the run has claimed."""
        return write_result(
            out,
            self.case,
            self.summary,
            {
                name: getattr(self, name)
                for name in TABLES | OPTIONAL_TABLES
                if name in TABLES or len(getattr(self, name))
            },
            self.variables,
            self.files,
            self.templates,
            source_of(self.case),
        )

    def __repr__(self) -> str:
        return f"Result({self.case.name!r}: {self.status}, profit {self.profit:,.2f})"

    def with_summary(self, *notes: str, **entries: Any) -> Self:
        """Return the result with these entries in its summary, and these notes after its own."""
        return replace(self, summary=self.summary | {"notes": [*self.summary["notes"], *notes]} | entries)


def with_its_companies(result: Result) -> Result:
    """Return the result with all the owners whose offers it holds as the one company of its case."""
    owners = result.summary.get("strategic")
    return replace(result, case=acting_as_one(result.case, owners)) if isinstance(owners, list) else result


def fingerprint(files: dict[str, str]) -> str:
    """Return a digest of the model and its data, whatever their line ends."""
    text = "\0".join(files.get(name, "").replace("\r", "") for name in (MODEL_FILE, DATA_FILE))
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def with_files(result: Result, files: dict[str, str]) -> Result:
    return replace(result, files=files, summary=result.summary | {"fingerprint": fingerprint(files)})


def has_edited_files(result: Result) -> bool:
    return bool(result.files) and fingerprint(result.files) != result.summary.get(
        "fingerprint", fingerprint(result.files)
    )
