"""A validated case."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import InputError, quoted
from ..runtime.workers import without_collections
from .consistency import check_case, check_storage, unreachable_levels
from .doubts import doubtful_input, likely_slips
from .scenarios import check_scenarios, each_scenario
from .schema import CASE_TABLES, NETWORK_TABLES, PARAMETER_PREFIX, TIMES
from .settings import LATER_KEYS, Settings, validate_settings
from .tables.grid import CellError, Grid, Problems, Rows, composed, unify_spellings
from .tables.headers import check_one_currency, currency_named, split_currency
from .tables.parsing import parse
from .tables.time_cells import Stamp, read_period
from .tables.timeline import number_periods
from .unit_limits import check_plants, impossible_outputs, unrunnable_plants

_NOT_OF_THE_FLEET = (
    "of a fleet's demand, only the company's own is read: rows with its name as their owner. The "
    "market's demand comes from the past days."
)


@dataclass(frozen=True)
class Sources:
    """`Sources` holds what a case is read from. `settings` is None if they could not be read."""

    grids: dict[str, Grid]
    settings: dict[str, Any] | None
    settings_place: str = "settings"
    places: dict[str, str] = field(default_factory=dict)  # where each table is looked for
    times: Sequence[Any] = ()
    as_stored: bool = False  # within a result
    is_fleet: bool = False  # only the company is wanted, so the market may be absent


class Case:
    """`Case` is a market over some hours, and the company whose offers are to be found.

    The tables have the columns of the case format. All faults are raised together as one `InputError`,
    and likely slips are listed in `warnings`.

    Args:
        units, supply, demand, lines, availability, interconnectors, contracts, scenarios, storage, inflows: The tables,
            as DataFrames.
        times: The time of each period. By default they are read from the tables, if those give times.
        format: The version of the case format. It is raised to the lowest that holds the case.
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
    scenarios: pd.DataFrame
    storage: pd.DataFrame
    inflows: pd.DataFrame
    times: list[str]  # of each period, in ISO form; empty if the tables only number them
    warnings: list[str]
    _doubts: list[str]
    _currencies: dict[str, str]
    _settings: Settings
    _as_checked: dict[str, pd.DataFrame]
    _source: Path | str | None = None  # where it was read from, or "bundled" and its name
    _acting: tuple[str, ...] = ()  # the owners who count as the company, if not the strategic owner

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
        times: Iterable[Any] | None = None,
        scenarios: pd.DataFrame | None = None,
        max_steps: int | None = None,
        quantity_tick: float | None = None,
        risk_weight: float | None = None,
        risk_share: float | None = None,
        currency: str | None = None,
        storage: pd.DataFrame | None = None,
        inflows: pd.DataFrame | None = None,
        operator_keeps_limits: bool | None = None,
        left_out: str | Sequence[str] | None = None,
    ) -> None:
        frames = {"units": units, "supply": supply, "demand": demand, "lines": lines, "availability": availability}
        later_frames = _given(interconnectors=interconnectors, contracts=contracts, scenarios=scenarios)
        later_frames |= _given(storage=storage, inflows=inflows)
        later_settings = _given(period_hours=period_hours, angle_limit=angle_limit, max_steps=max_steps)
        later_settings |= _given(quantity_tick=quantity_tick, risk_weight=risk_weight, risk_share=risk_share)
        later_settings |= _given(operator_keeps_limits=operator_keeps_limits, left_out=left_out or None)
        settings = later_settings | {
            "format": format or 1,
            "name": name,
            "strategic_owner": strategic_owner,
            "periods": periods,
            "reference_bus": reference_bus,
            "offer_floor": offer_floor,
            "offer_cap": offer_cap,
            "offer_tick": offer_tick,
            "currency": currency,
            "parameters": dict(parameters or {}),
        }
        grids = {table: Grid.from_frame(table, frame) for table, frame in _given(**frames, **later_frames).items()}
        _fill(self, Sources(grids, settings, times=() if times is None else list(times)), Problems())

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
    def currency(self) -> str | None:
        return self._settings.currency

    @property
    def format(self) -> int:
        return self._settings.format

    @property
    def period_hours(self) -> float:
        return self._settings.period_hours

    @property
    def angle_limit(self) -> float | str:
        """Return the limit on angles in radians, or "none"."""
        return self._settings.angle_limit

    @property
    def max_steps(self) -> int | None:
        return self._settings.max_steps

    @property
    def quantity_tick(self) -> float | None:
        return self._settings.quantity_tick

    @property
    def risk_weight(self) -> float:
        return self._settings.risk_weight

    @property
    def risk_share(self) -> float:
        return self._settings.risk_share

    @property
    def operator_keeps_limits(self) -> bool:
        return self._settings.operator_keeps_limits

    @property
    def parameters(self) -> dict[str, float | list[float]]:
        return dict(self._settings.parameters)

    def replace(self, **changes: Any) -> "Case":
        """Return a checked copy with some tables or settings changed."""
        tables: dict[str, Any] = {table.name: getattr(self, table.name) for table in CASE_TABLES}
        tables |= {table.name: None for table in CASE_TABLES if table.since > 1 and tables[table.name].empty}
        implied: dict[str, Any] = {}
        if all(changes.get(name, getattr(self, name)) == getattr(self, name) for name in ("periods", "period_hours")):
            implied["times"] = self.times
        return Case(**(tables | self._settings.stored() | implied | changes))

    def __repr__(self) -> str:
        return f"Case({self.name!r}: {len(self.units)} units, {len(self.lines)} lines, {self.periods} periods)"


def _given(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def lowest_format(case: Case) -> int:
    """Return the oldest format that holds all of the case."""
    formats = [1, *(LATER_KEYS[key] for key in case._settings.of_later_formats)]
    for table in CASE_TABLES:
        frame = getattr(case, table.name)
        later = (column for column in table.columns if max(column.since, table.since) > 1 and column.name in frame)
        formats += [max(column.since, table.since) for column in later if frame[column.name].notna().any()]
    return max(formats)


def case_from(sources: Sources, problems: Problems) -> Case:
    case = Case.__new__(Case)
    _fill(case, sources, problems)
    return case


def rechecked(case: Case) -> Case:
    """Return the case itself, unless its DataFrames were changed in place."""
    return (
        case if all(table.equals(getattr(case, name)) for name, table in case._as_checked.items()) else case.replace()
    )


def renamed(case: Case, name: str | None) -> Case:
    """Return the case under another name, with its warnings, which cannot all be read from the tables again."""
    named = copy.copy(case)
    named._settings = case._settings.model_copy(update={"name": name})
    return named


def with_tables(case: Case, tables: dict[str, pd.DataFrame], times: list[str], **settings: Any) -> Case:
    """Return a copy that is put together from checked parts, and so is not checked again."""
    changed = copy.copy(case)
    vars(changed).update(tables, times=times, warnings=[], _as_checked={})
    changed._settings = case._settings.model_copy(update=settings)
    return changed


def acting_as_one(case: Case, owners: Iterable[str]) -> Case:
    """Return a view in which all that these owners have counts as the company's. It is not for users, and is never
    stored."""
    joint = copy.copy(case)
    joint._acting = tuple(owners)
    return joint


def settings_of(case: Case) -> Settings:
    return case._settings


def beyond_doubt(case: Case) -> Case:
    """Refuse a case that most likely means another market. It can still be opened, so that it can be mended."""
    if case._doubts:
        raise InputError(*case._doubts)
    return case


def source_of(case: Case) -> Path | str | None:
    return case._source


def read_from(case: Case, source: Path | str) -> Case:
    case._source = source
    return case


def currencies_of(case: Case) -> dict[str, str]:
    return case._currencies


@without_collections()
def _fill(case: Case, sources: Sources, problems: Problems) -> None:
    values, source = sources.settings, sources.settings_place
    unread = bool(problems.errors)
    settings = None if values is None else validate_settings(values, source, problems)
    tables = _parsed(sources, unread, problems)
    spellings = unify_spellings(list(tables.values()), {}, sources.as_stored)
    case._currencies = _currencies(tables, values or {}, source)
    check_one_currency(case._currencies, problems)
    if settings is None:
        for rows in tables.values():
            rows.keep([not isinstance(period, tuple) for period in rows.values("period")])  # times need the settings
            rows.complete &= "period" not in rows.cells
    else:
        settings = _respelt(settings, tables, spellings)
        known = _known_times(sources.times, settings.periods, problems)
        case.times = number_periods(list(tables.values()), settings.periods, settings.period_hours, known, problems)
        _check_parameter_names(tables, settings, problems)
    check_case(tables, settings, source, problems, has_market=not sources.is_fleet)
    check_storage(tables, settings, problems)
    if settings is not None:
        check_scenarios(tables, settings.strategic_owner, settings.periods, problems)
    if problems.errors or settings is None:
        problems.raise_if_any()
        return
    for name, rows in tables.items():
        setattr(case, name, rows.frame())
    case._settings, case._as_checked = settings, {name: getattr(case, name).copy() for name in tables}
    case._settings = settings.model_copy(update={"format": max(settings.format, lowest_format(case))})
    if errors := unreachable_levels(case, tables["storage"]):
        raise InputError(*errors)
    check_plants(case, tables["units"], problems)
    case._doubts = [*doubtful_input(tables, settings, sources.is_fleet), *unrunnable_plants(case, tables["units"])]
    if settings.left_out:
        problems.warnings.append(f"The case was imported without these parts of its network: {settings.left_out}.")
    if sources.is_fleet:
        has_others = set(tables["demand"].values("owner")) - {settings.strategic_owner}
        case.warnings = problems.warnings + ([f"{tables['demand'].source}: {_NOT_OF_THE_FLEET}"] if has_others else [])
        return
    units = tables["units"]
    is_forced = any(value is not None for name in ("min_output", "initial_output") for value in units.values(name))
    for name, each in each_scenario(case).items() if is_forced else ():
        if errors := impossible_outputs(each, units.source, units.numbers):
            raise InputError(
                *(error + (f" That is in scenario {quoted(name)}." if each is not case else "") for error in errors)
            )
    case.warnings = problems.warnings + likely_slips(case, tables, settings)


def _parsed(sources: Sources, unread: bool, problems: Problems) -> dict[str, Rows]:
    """Parse each table. `unread` says that some file could not be read, so an absent table may not be absent."""
    tables = {}
    for table in CASE_TABLES:
        where = sources.places.get(table.name, table.name)
        if sources.is_fleet:
            table = replace(table, optional=True)
            if table.name in NETWORK_TABLES:
                tables[table.name] = Rows(table, where)
                continue
        if table.name in sources.grids:
            tables[table.name] = parse(sources.grids.pop(table.name), table, problems)
            continue
        tables[table.name] = Rows(table, where, complete=table.optional and not unread)
        if not table.optional and not any(error.startswith(where) for error in problems.errors):
            problems.errors.append(f"{where}: the table is missing.")
    return tables


def _currencies(tables: dict[str, Rows], values: dict[str, Any], source: str) -> dict[str, str]:
    found = [item for rows in tables.values() for item in rows.currencies.items()]
    found += [(split_currency(value)[1], f"{source}, {key}") for key, value in values.items() if "offer_" in key]
    found += [(currency_named(str(values.get("currency") or "")), f"{source}, currency")]
    first: dict[str, str] = {}
    for currency, where in found:
        if currency:
            first.setdefault(currency, where)
    return first


def _respelt(settings: Settings, tables: dict[str, Rows], spellings: dict[str, dict[str, str]]) -> Settings:
    """Return the settings with the owner and the reference bus spelt as the tables have them."""

    def respelt(name: str, domain: str) -> str:
        columns = [rows.values(c.name) for rows in tables.values() for c in rows.columns if c.domain == domain]
        forms = (
            set()
            if name.isascii()
            else {n for names in columns for n in set(names) if n and composed(n) == composed(name)}
        )
        return spellings.get(domain, {}).get(name, name) if name in forms or not forms else forms.pop()

    owner, bus = settings.strategic_owner, settings.reference_bus
    return settings.model_copy(
        update={"strategic_owner": respelt(owner, "owner"), "reference_bus": bus and respelt(bus, "bus")}
    )


def _known_times(times: Sequence[Any], periods: int, problems: Problems) -> list[str]:
    try:
        if not times or (len(times) == periods and all(isinstance(read_period(time), Stamp) for time in times)):
            return [time if isinstance(time, str) else time.isoformat(" ", "minutes") for time in times]
    except (CellError, TypeError, AttributeError):
        pass
    problems.errors.append(f"{TIMES.name}: give one time for each of the {periods} periods, as in 2025-06-21 13:00.")
    return []


def _check_parameter_names(tables: dict[str, Rows], settings: Settings, problems: Problems) -> None:
    homes = {PARAMETER_PREFIX + name: "the settings" for name in settings.parameters}
    for rows in tables.values():
        for column in rows.columns[len(rows.table.columns) :]:
            if homes.setdefault(column.name, rows.source) != rows.source:
                problems.errors.append(f"{rows.source}, {column.name}: {homes[column.name]} has this parameter too.")
