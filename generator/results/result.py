"""What a solve or a clearing returns."""

import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import pandas as pd

from ..ampl.rendering.forms import DATA_FILE, MODEL_FILE, RUN_FILE
from ..case.case import Case, acting_as_one, source_of
from ..errors import check_path
from .targets import Origin
from .writing import claim_for_a_case, write_result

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


def is_of_several_companies(result: "Result") -> bool:
    return result.summary.get("command") == "equilibrium"


def is_at_cost(result: "Result") -> bool:
    """Of a clearing. One under given offers has the figures at cost only to compare with."""
    return result.truthful_profit is not None and "truthful_price" not in result.periods


def empty_table(name: str) -> pd.DataFrame:
    return pd.DataFrame(columns=OPTIONAL_TABLES[name].split())


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """An answer: its summary, its tables as DataFrames, and the AMPL files of the whole horizon."""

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
