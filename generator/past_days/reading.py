"""From what a user names to checked days: cases, tables of curves, and an exchange's own files."""

import datetime as dt
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from ..case.case import Case, beyond_doubt, currencies_of, rechecked, renamed, with_tables
from ..case.files import SETTINGS_FILE, bundled_history, is_case_workbook, load_case
from ..case.tables.headers import currency_of_one
from ..case.tables.parsing import csv_text
from ..case.tables.text import PACKED, File, files_in
from ..case.tables.workbook import SUFFIXES
from ..errors import InputError, check_path, check_type, warn
from ..runtime.folders import write_new
from .curve_table import Curves, CurvesSource
from .curves import Zones, day_of_an_exchange, days_of_curves, of_the_area
from .day import (
    HOURS_OF_A_DAY,
    Day,
    by_the_markets_clock,
    in_periods,
    in_shorter_periods,
    is_a_whole_day,
    may_last,
    starts_of,
)
from .exchanges import EXCHANGES, JEPX, WHOLE_MARKET, Exchange, Layout, Read, layout_of
from .fleet import buses_of, check_days, check_fleet, fingerprint

_STEP = ["date", "period", "zone", "sells", "price"]
DaySource = Case | CurvesSource
_DATE_IN_A_NAME = re.compile(r"(?<!\d)((?:19|20)\d\d)[-_.]?(\d\d)[-_.]?(\d\d)(?!\d)")
_TEXT_TABLES = (".csv", ".tsv", ".txt")
_Path = str | os.PathLike[str]


class _Part(NamedTuple):
    name: str
    rows: pd.DataFrame  # of one day
    period_hours: float


def read_as(layout: Layout, file: File, fleet: Case | None, with_areas: bool = False) -> Read:
    for currency, where in currencies_of(fleet).items() if fleet else ():
        if not currency_of_one(currency, layout.exchange.currencies):
            raise InputError(
                f"{file.name}: this file is from another market. It is {layout.exchange.name}'s, in "
                f"{' or '.join(layout.exchange.currencies)}, and the fleet's prices are in {currency} ({where})."
            )
    return layout.read(file, with_areas)


class PublishedCurves:
    """`PublishedCurves` gathers an exchange's files. Files may come in any order, and each may hold an hour, a day or
    several."""

    def __init__(self, fleet: Case | None, zones: Zones = None) -> None:
        self.fleet, self.warnings = fleet, list[str]()
        self.exchange: Exchange | None = None
        self._first_name, self._passed_over = "", list[str]()
        self._parts: dict[dt.date, list[_Part]] = {}
        self._groups: list[pd.DataFrame] = []
        self._buses = buses_of(fleet) if fleet and zones != "merged" else []

    def add(self, file: File, layout: Layout) -> None:
        exchange = layout.exchange
        if layout.holds == "areas":
            self._groups.append(read_as(layout, file, self.fleet).rows)
            return
        if layout.holds != "curves":
            self._passed_over.append(
                f"{file.name}: it holds {exchange.name}'s {layout.holds}, and no curves. `offer` and `backtest` take "
                f"it with --{layout.holds}."
            )
            return
        if self.exchange and self.exchange != exchange:
            raise InputError(
                f"{file.name}: this file is {exchange.name}'s, and {self._first_name} is {self.exchange.name}'s. Give "
                "files of one market."
            )
        self.exchange, self._first_name = exchange, self._first_name or file.name
        read = read_as(layout, file, self.fleet, any(exchange.area_of(bus) != WHOLE_MARKET for bus in self._buses))
        self.warnings += read.notes
        totals = {"row": "min", "quantity": "sum"} | ({"cleared": "min"} if "cleared" in read.rows else {})
        steps = read.rows.groupby(_STEP, as_index=False).agg(totals).round({"quantity": 6}).query("quantity > 0")
        for _, rows in steps.groupby("date"):
            self._add_part(_Part(file.name, rows.reset_index(drop=True), read.period_hours))

    def _add_part(self, part: _Part) -> None:
        date = part.rows["date"].iloc[0]
        for earlier in self._parts.setdefault(date, []):
            if earlier.rows.drop(columns="row").equals(part.rows.drop(columns="row")):
                self.warnings.append(f"{part.name}: it repeats {date} of {earlier.name}. The copy is left out.")
                return
            if earlier.period_hours != part.period_hours or earlier.rows["period"].isin(part.rows["period"]).any():
                raise InputError(f"{part.name}: it has other curves for {date} than {earlier.name}. Keep one of them.")
        self._parts[date].append(part)

    def checked(self, has_other_days: bool = False) -> list[str]:
        """Return the warnings. A folder may hold an exchange's prices beside its curves, but not in their place."""
        if self._passed_over and not self._parts and not has_other_days:
            raise InputError(*self._passed_over)
        return self.warnings + self._passed_over

    def days(self) -> Iterator[Curves]:
        """Yield the days, oldest first, each under the names of its files."""
        for date, parts in sorted(self._parts.items()):
            rows = pd.concat([part.rows for part in parts], ignore_index=True).assign(is_repeat=False)
            source = parts[0].name + (f" to {parts[-1].name}" if len(parts) > 1 else "")
            if self.exchange is JEPX and (rows["zone"] != WHOLE_MARKET).any():
                groups = [each[each["date"] == date] for each in self._groups]
                rows = of_the_area(rows, pd.concat(groups) if groups else None, self._buses, source)
            yield Curves(source, rows, pd.DataFrame(index=rows.index), True, False, False, parts[0].period_hours)


class History(NamedTuple):
    days: list[Day]
    warnings: list[str]


def read_history(
    sources: Sequence[DaySource],
    fleet: Case | None,
    running_totals: bool | None = None,
    zones: Zones = None,
) -> History:
    days, warnings, of_cases, published = [], [], [], PublishedCurves(fleet, zones)
    for source in (each for named in sources for each in _within(named)):
        if isinstance(source, Case) or not _is_a_table(source):
            case = _loaded(source)  # type: ignore[arg-type]
            found, more = _without_stray_ends(_days_of_case(case), case.name)
            of_cases += [(case.name, warning) for warning in case.warnings]
        elif fleet is None:
            name = source if isinstance(source, Path) else "days"
            raise InputError(f"{name}: a table of curves does not say what the company owns. Give --fleet too.")
        else:
            found, more = _days_of_tables(source, fleet, running_totals, zones, published)
        days += found
        warnings += more
    warnings += published.checked(has_other_days=bool(days))
    if published.exchange and fleet:
        days += [day_of_an_exchange(each, fleet, published.exchange, zones) for each in published.days()]
        days.sort(key=lambda day: day.date or dt.date.min)
    if not days:
        raise InputError("days: give at least one.")
    if zones and not any(day.is_of_curves for day in days):
        raise InputError("zones: it is for curves. These days are cases, whose borders say which zones share a price.")
    days = _in_the_latest_periods(_told_apart(days), (fleet or days[-1].case).period_hours)
    warnings += [
        f"The days up to {day.name} have periods of {60 * day.case.period_hours * day.split:g} minutes. Each stands "
        f"for its {day.split} shorter ones."
        for day in [day for day in days if day.split > 1][-1:]
    ]
    warnings += _of_the_first_case(of_cases) + check_days(days)
    if fleet:
        check_fleet(fleet, days)
    return History(days, list(dict.fromkeys(warnings)))


def _days_of_tables(
    source: pd.DataFrame | Path, fleet: Case, running_totals: bool | None, zones: Zones, published: PublishedCurves
) -> tuple[list[Day], list[str]]:
    """Return the days in a table or an archive, and any warnings. An exchange's own files are kept for later, since
    several may make one day."""
    if isinstance(source, pd.DataFrame) or source.suffix.lower() in SUFFIXES:
        return days_of_curves(source, fleet, running_totals, zones)
    days, warnings = [], []
    for file in files_in(source):
        if layout := layout_of(file):
            published.add(file, layout)
        else:
            found, more = days_of_curves(file, fleet, running_totals, zones)
            days += found
            warnings += more
    return days, warnings


def _within(source: DaySource) -> Sequence[Case | pd.DataFrame | Path]:
    check_type("days", source, Case | pd.DataFrame | str | os.PathLike, "cases, paths or DataFrames of curves")
    if isinstance(source, Case | pd.DataFrame):
        return [source]
    path = Path(source)
    is_bundled = path in (Path("history"), Path("cases/history")) and not path.exists()
    return paths_within(bundled_history() if is_bundled else path)


def paths_within(path: Path) -> list[Path]:
    """A folder that is no case stands for the days in it, in the order of their names."""
    if not path.is_dir() or {SETTINGS_FILE, "units.csv"} & {inner.name.lower() for inner in path.iterdir()}:
        return [path]
    inside = sorted((p for p in path.iterdir() if not p.name.startswith((".", "~", "_"))), key=_with_numbers_in_order)
    folders = [each for inner in inside if inner.is_dir() for each in paths_within(inner)]
    files = [p for p in inside if p.suffix.lower() in (*SUFFIXES, *_TEXT_TABLES, *PACKED) or p.suffix[1:].isdecimal()]
    holds_cases = any(folder.is_dir() for folder in folders)  # files beside those are notes, and no days
    return folders + [file for file in files if file.is_file() and not holds_cases] or [path]


def _with_numbers_in_order(path: Path) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(12), path.name)


def _is_a_table(source: pd.DataFrame | Path) -> bool:
    if not isinstance(source, Path):
        return isinstance(source, pd.DataFrame)
    if source.suffix.lower() in SUFFIXES:
        return source.is_file() and not is_case_workbook(source)
    return source.suffix.lower() in (*_TEXT_TABLES, *PACKED) or (source.is_file() and source.name != SETTINGS_FILE)


def _loaded(source: Case | Path) -> Case:
    """Load a day's case. A day goes by the name of its folder, since copies of one case.toml share theirs."""
    if isinstance(source, Case):
        return beyond_doubt(rechecked(source))
    try:
        case = beyond_doubt(load_case(source))
    except InputError as error:
        named = (text if text.startswith(str(source)) else f"{source}: {text}" for text in error.problems)
        raise InputError(*named) from None
    folder = source.resolve().parent if source.name == SETTINGS_FILE else source.resolve()
    return renamed(case, folder.stem if folder.is_file() else folder.name)


def _days_of_case(case: Case) -> list[Day]:
    if len(case.scenarios):
        raise InputError(f"{case.name}: it has scenarios, and a past day has one outcome. Give the days themselves.")
    starts = starts_of(case)
    if not starts or case.periods * case.period_hours <= HOURS_OF_A_DAY + 1:
        return [Day(case.name, case, starts[len(starts) // 2].date() if starts else _date_in(case.name))]
    dates = [moment.date() for moment in by_the_markets_clock(starts, dt.timedelta(hours=case.period_hours))]
    days = list[Day]()
    for date, run in groupby(range(1, case.periods + 1), key=lambda t: dates[t - 1]):
        periods = list(run)
        part = in_periods(case, periods, [case.times[t - 1] for t in periods])
        units = case.units.assign(energy_limit=case.units["energy_limit"] * len(periods) / case.periods)
        units = units.assign(initial_output=float("nan")) if days and "initial_output" in units else units
        days.append(Day(str(date), with_tables(part, {"units": units}, part.times, name=str(date)), date))
    return days


def _without_stray_ends(days: list[Day], source: str) -> tuple[list[Day], list[str]]:
    """Return the days without ends that are less than half a day, and any warnings."""
    ends = (days[0], days[-1]) if len(days) > 1 else ()
    strays = {day.name for day in ends if day.case.periods * day.case.period_hours < HOURS_OF_A_DAY / 2}
    warnings = [f"{source}: it has less than half of {name}, which is left out." for name in sorted(strays)]
    return [day for day in days if day.name not in strays], warnings


def _in_the_latest_periods(days: list[Day], hours: float) -> list[Day]:
    """Split longer periods into the latest day's. A market may go from hours to quarter-hours. Other mixes are left for
    the checks to name."""

    def divides(day: Day) -> bool:
        split = day.case.period_hours / hours
        return split > 1 and split.is_integer() and is_a_whole_day(day.case)

    if not is_a_whole_day(days[-1].case):
        return days
    return [in_shorter_periods(day, hours) if divides(day) else day for day in days]


def _date_in(name: str) -> dt.date | None:
    found = _DATE_IN_A_NAME.search(name)
    try:
        return dt.date(*map(int, found.groups())) if found else None
    except ValueError:
        return None


def _told_apart(days: list[Day]) -> list[Day]:
    """Different days under one name, as a program makes them, are called by their dates or numbered."""
    names = [day.name for day in days]
    if len(set(names)) == len(days) or len({day.date or fingerprint(day.case) for day in days}) < len(days):
        return days
    return [replace(day, name=str(day.date or f"{day.name} {n}")) for n, day in enumerate(days, start=1)]


def _of_the_first_case(warnings: list[tuple[str, str]]) -> list[str]:
    """Return the warnings of the first case only, since days from one source share theirs."""
    names = list(dict.fromkeys(name for name, _ in warnings))
    more = f"{len(names) - 1} more days have warnings, which `pricemaker check` shows."
    return [f"{name}: {text}" for name, text in warnings if name == names[0]] + ([more] if len(names) > 1 else [])


def import_curves(files: _Path | Sequence[_Path], *, out: _Path | None = None, force: bool = False) -> pd.DataFrame:
    """Return the table that `offer` reads from an exchange's files: date, period, zone, side, price per MWh, and MW.

    Args:
        files: Curves of JEPX, OMIE or EPEX as published: files or folders, each plain or in `.gz` or `.zip`.
        out: A new CSV file to write the table to.
        force: Replace that file if it exists.

    Example:
        >>> import pathlib
        >>> rows = ["Date,Week,Week Day,Hour,Price,Volume,Sale/Purchase", "02/06/2025,23,1,1,40,500,Sell"]
        >>> _ = pathlib.Path("epex.csv").write_text("\\n".join(rows))
        >>> pricemaker.import_curves("epex.csv")["MW"].tolist()
        [500.0]
    """
    check_type("files", files, str | os.PathLike | Sequence, "a path, or a list of them")
    check_path("out", out)
    if out is not None and Path(out).suffix.lower() != ".csv":
        raise InputError(f"out: an exchange's curves become one table. Name a .csv file, and not {out}.")
    published, days = PublishedCurves(None), []
    for given in [files] if isinstance(files, str | os.PathLike) else files:
        check_path("files", given, optional=False)
        for file in (file for path in paths_within(Path(given)) for file in files_in(path)):
            if (layout := layout_of(file)) is None:
                known = ", ".join(each.name for each in EXCHANGES)
                raise InputError(f"{file.name}: this is no file of curves from an exchange that is known ({known}).")
            published.add(file, layout)
    for curves in published.days():
        rows, count = curves.rows.sort_values("period", kind="stable"), curves.rows["period"].nunique()
        if not may_last(date := rows["date"].iloc[0], count * (curves.period_hours or 1)):
            published.warnings.append(f"{curves.source}: {date} has only {count} of its periods. Is it cut short?")
        sides = rows["sells"].map({True: "supply", False: "demand"})
        days.append(
            rows[["date", "period", "zone"]].assign(
                date=str(date), side=sides, price=rows["price"], MW=rows["quantity"]
            )
        )
    warn(*published.checked())
    if not days:
        raise InputError("files: give at least one with curves.")
    if (exchange := published.exchange) and exchange is not JEPX:
        warn(
            f"The table does not say that it is {exchange.name}'s. A fleet that is used with it needs "
            f"offer_tick = {exchange.tick:g} and offer_floor = {exchange.floor:g}."
        )
    table = pd.concat(days, ignore_index=True)
    if out is not None:
        write_new(Path(out).parent, {Path(out).name: csv_text(table)}, force)
    return table


def holds_curves(path: Path) -> bool:
    """Return whether the first file of a path is an exchange's."""
    first = paths_within(path)[0]
    is_text = first.is_file() and first.suffix.lower() not in (".mat", ".nc", ".nc4", ".h5", *SUFFIXES)
    return is_text and layout_of(next(files_in(first))) is not None
