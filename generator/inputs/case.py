"""A validated case."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from ..errors import InputError
from .consistency import check_case
from .forced_output import impossible_outputs
from .grid import Grid, Problems
from .schema import CASE_TABLES, PARAMETER_PREFIX, SET_FORMAT_2
from .settings import Settings, stated_format, validate_settings
from .slips import likely_slips
from .tables import Rows, parse, unify_spellings


class Case:
    """A market over some hours, and the company whose offers are to be found.

    The tables have the columns of the case format. All faults are raised together as one `InputError`,
    and likely slips are listed in `warnings`.

    Args:
        units, supply, demand, lines, availability, interconnectors, contracts: The tables, as DataFrames.
        format: 2 to have the columns of format 2 read. It is implied by that format's tables and settings.
        strategic_owner, periods, and the other keywords: The settings of `case.toml`.

    Example:
        >>> known = pricemaker.load_case("three-bus")
        >>> pricemaker.Case(known.units, known.supply, known.demand, known.lines, strategic_owner="Rival", periods=3)
        Case('case': 3 units, 3 lines, 3 periods)
    """

    units: pd.DataFrame
    supply: pd.DataFrame
    demand: pd.DataFrame
    lines: pd.DataFrame
    availability: pd.DataFrame
    interconnectors: pd.DataFrame
    contracts: pd.DataFrame
    warnings: list[str]
    _settings: Settings
    _as_checked: dict[str, pd.DataFrame]

    def __init__(
        self,
        units: pd.DataFrame,
        supply: pd.DataFrame,
        demand: pd.DataFrame,
        lines: pd.DataFrame | None = None,
        availability: pd.DataFrame | None = None,
        *,
        strategic_owner: str,
        periods: int,
        name: str | None = None,
        reference_bus: str | None = None,
        offer_floor: float | None = None,
        offer_cap: float | None = None,
        offer_tick: float = 0.01,
        parameters: Mapping[str, float | Sequence[float]] | None = None,
        format: int | None = None,
        interconnectors: pd.DataFrame | None = None,
        contracts: pd.DataFrame | None = None,
        period_hours: float | None = None,
        angle_limit: float | str | None = None,
    ) -> None:
        frames = {"units": units, "supply": supply, "demand": demand, "lines": lines, "availability": availability}
        later_frames = _given(interconnectors=interconnectors, contracts=contracts)
        later_settings = _given(period_hours=period_hours, angle_limit=angle_limit)
        settings = later_settings | {
            "format": format or (2 if later_frames or later_settings else 1),
            "name": name,
            "strategic_owner": strategic_owner,
            "periods": periods,
            "reference_bus": reference_bus,
            "offer_floor": offer_floor,
            "offer_cap": offer_cap,
            "offer_tick": offer_tick,
            "parameters": dict(parameters or {}),
        }
        grids = {table: Grid.from_frame(table, frame) for table, frame in _given(**frames, **later_frames).items()}
        _fill(self, grids, settings, "settings", {}, Problems())

    @property
    def name(self) -> str:
        return self._settings.name or "case"

    @property
    def strategic_owner(self) -> str:
        return self._settings.strategic_owner

    @property
    def periods(self) -> int:
        return self._settings.periods

    @property
    def reference_bus(self) -> str | None:
        return self._settings.reference_bus

    @property
    def offer_floor(self) -> float | None:
        return self._settings.offer_floor

    @property
    def offer_cap(self) -> float | None:
        return self._settings.offer_cap

    @property
    def offer_tick(self) -> float:
        return self._settings.offer_tick

    @property
    def format(self) -> int:
        return self._settings.format

    @property
    def period_hours(self) -> float:
        return self._settings.period_hours

    @property
    def angle_limit(self) -> float | str:
        """Radians, or "none"."""
        return self._settings.angle_limit

    @property
    def parameters(self) -> dict[str, float | list[float]]:
        return dict(self._settings.parameters)

    def replace(self, **changes: Any) -> "Case":
        """A checked copy with some tables or settings changed."""
        tables: dict[str, Any] = {table.name: getattr(self, table.name) for table in CASE_TABLES}
        tables |= {table.name: None for table in CASE_TABLES if table.since > 1 and tables[table.name].empty}
        implied: dict[str, Any] = {"format": None} if self.format == 1 else {}
        return Case(**(tables | self._settings.stored() | implied | changes))

    def __repr__(self) -> str:
        return f"Case({self.name!r}: {len(self.units)} units, {len(self.lines)} lines, {self.periods} periods)"


def _given(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def case_from_grids(
    grids: dict[str, Grid], settings: dict[str, Any] | None, source: str, places: dict[str, str], problems: Problems
) -> Case:
    """Build a case from files. `places` says where each table is looked for."""
    case = Case.__new__(Case)
    _fill(case, grids, settings, source, places, problems)
    return case


def rechecked(case: Case) -> Case:
    """The case itself, unless its DataFrames were changed in place."""
    return (
        case if all(table.equals(getattr(case, name)) for name, table in case._as_checked.items()) else case.replace()
    )


def settings_of(case: Case) -> Settings:
    return case._settings


def _fill(
    case: Case,
    grids: dict[str, Grid],
    values: dict[str, Any] | None,
    source: str,
    places: dict[str, str],
    problems: Problems,
) -> None:
    unread = bool(problems.errors)
    settings = None if values is None else validate_settings(values, source, problems)
    tables, version = {}, stated_format(values)
    for table in (table.in_format(max(version, table.since)) for table in CASE_TABLES):
        where = places.get(table.name, table.name)
        if table.since > version and table.name in grids:
            problems.warnings.append(f"{where}: the table is not used. {SET_FORMAT_2}")
        elif table.name in grids:
            tables[table.name] = parse(grids[table.name], table, problems)
            continue
        tables[table.name] = Rows(table, where, complete=table.optional and not unread)
        if not table.optional and not any(error.startswith(where) for error in problems.errors):
            problems.errors.append(f"{where}: the table is missing.")
    spellings = unify_spellings(list(tables.values()), {})
    if settings is not None:
        owner, bus = settings.strategic_owner, settings.reference_bus
        settings = settings.model_copy(
            update={
                "strategic_owner": spellings.get("owner", {}).get(owner, owner),
                "reference_bus": bus and spellings.get("bus", {}).get(bus, bus),
            }
        )
        _check_parameter_names(tables, settings, problems)
    check_case(tables, settings, source, problems)
    if problems.errors or settings is None:
        problems.raise_if_any()
        return
    for name, rows in tables.items():
        setattr(case, name, rows.frame())
    case._settings, case._as_checked = settings, {name: getattr(case, name).copy() for name in tables}
    if errors := impossible_outputs(case, tables["units"].source, [number for number, _ in tables["units"].numbered]):
        raise InputError(*errors)
    case.warnings = problems.warnings + likely_slips(tables, settings)


def _check_parameter_names(tables: dict[str, Rows], settings: Settings, problems: Problems) -> None:
    homes = {PARAMETER_PREFIX + name: "the settings" for name in settings.parameters}
    for rows in tables.values():
        for column in rows.columns[len(rows.table.columns) :]:
            if homes.setdefault(column.name, rows.source) != rows.source:
                problems.errors.append(f"{rows.source}, {column.name}: {homes[column.name]} has this parameter too.")
