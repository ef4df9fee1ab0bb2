"""A long table of published curves, with a row for each step, and the days and periods that it has."""

import datetime as dt
import math
import os
import re
from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ..case.case import Case, currencies_of
from ..case.schema import CURVES, Table
from ..case.tables.grid import Grid, Problems, Rows, place, unify_spellings
from ..case.tables.headers import (
    DATE_NAMES,
    check_one_currency,
    header_score,
    hours_named,
    refusal,
    split_header,
    squashed,
    time_positions,
)
from ..case.tables.parsing import parse, read_grid
from ..case.tables.text import File
from ..case.tables.time_cells import DAY, HOUR, Label, Stamp
from ..case.tables.workbook import SUFFIXES, read_sheets
from ..errors import InputError, first_few, quoted
from .day import by_the_markets_clock, faults_of_a_day, is_a_whole_day, may_last

CurvesSource = str | os.PathLike[str] | pd.DataFrame
_OTHER_NAMES = dict.fromkeys(("bus", "area", "node", "biddingzone", "zona"), "zone")
_OTHER_NAMES |= dict.fromkeys(("mw", "mwh", "volume", "size", "power"), "quantity")
_OTHER_NAMES |= dict.fromkeys(("forecast", "priceforecast", "forecastprice", "expectedprice", "clearingprice"), "price")
_OTHER_NAMES |= dict.fromkeys(("type", "curve", "direction", "buysell", "sellbuy", "salepurchase", "purpose"), "side")
_TOTALS = re.compile(r"(?<![a-z])(?:(?:ac)?cum(?:ul[a-z]*)?|running[ _]totals?)(?![a-z])\.?", re.I)
_SELLS = dict.fromkeys(("supply", "sell", "sale", "offer", "off", "ask", "s"), True)
_SELLS |= dict.fromkeys(("demand", "buy", "purchase", "bid", "b", "d"), False)
_IN_UTC = re.compile(r"(utc|gmt)(?!\s*[+-])", re.I)
_ROWS_SEARCHED_FOR_HEADER = 200
Key = tuple[Any, ...]  # of a period as it is written: its start, or its date and number, and whether it is a repeat
_USUAL_STEPS = tuple(dt.timedelta(minutes=minutes) for minutes in (60, 30, 15, 5))
_MOST_NAMED = 3


@dataclass(frozen=True)
class Curves:
    """`Curves` holds a table of published steps. `rows` has the columns `row`, `zone`, `sells`, `price`, `quantity` and
    `is_repeat`, and either `start`, or `date` and `period`."""

    source: str
    rows: pd.DataFrame
    unknown: pd.DataFrame  # the other columns, under the same index
    has_zones: bool
    in_mwh: bool
    says_totals: bool  # its header says that the quantities are running totals
    period_hours: float | None  # if the periods' labels or header give it


def read_curves(source: CurvesSource | File, fleet: Case, all_sell: bool = False) -> tuple[Curves, list[str]]:
    """Read a table of curves, and return it with any warnings. With `all_sell`, the table needs no side."""
    columns = tuple(
        replace(c, optional=True, may_be_empty=True) if all_sell and c.name == "side" else c for c in CURVES.columns
    )
    rows, table, says_totals, warnings = read_by_time(source, replace(CURVES, columns=columns), fleet)
    table = table.assign(sells=_sides(rows))
    measured = {column.name: where_and_how for column, where_and_how in rows.measures.items()}
    if "price" in measured and fleet.period_hours != 1:
        raise InputError(refusal(*measured["price"], "A price is per MWh."))
    unknown = pd.DataFrame(rows.unknown, index=table.index, dtype=object).fillna("").astype(str)
    has_zones, in_mwh = "zone" in rows.cells, "quantity" in measured
    table = table if has_zones else table.assign(zone="")
    return Curves(rows.source, table, unknown, has_zones, in_mwh, says_totals, _stated_hours(rows)), warnings


def read_by_time(source: CurvesSource | File, schema: Table, fleet: Case) -> tuple[Rows, pd.DataFrame, bool, list[str]]:
    """Read any table with a time and a price in each row. Return it as it was parsed, then with its times as `Curves`
    has them, then whether its header speaks of running totals, and last any warnings."""
    problems = Problems()
    grid, says_totals = _with_our_names(_grid(source, schema.name))
    rows = parse(grid, schema, problems)
    check_one_currency(currencies_of(fleet) | rows.currencies, problems)
    if rows.complete and not rows.numbers:
        problems.errors.append(f"{rows.source}: the table has no rows.")
    problems.raise_if_any()
    unify_spellings([rows], {"zone": fleet.units["bus"].tolist()}, as_stored=False)
    table = pd.DataFrame({"row": rows.numbers} | {name: rows.values(name) for name in ("zone", "price", "quantity")})
    return rows, table.assign(**_when(rows, problems)), says_totals, problems.warnings


def _stated_hours(rows: Rows) -> float | None:
    """Return the length of a period, if the table states one. A table may go from hours to quarter-hours, and then
    states no one length."""
    periods = set(rows.values("period"))
    lengths = {period.hours if isinstance(period, Label) else None for period in periods}
    return hours_named(split_header(rows.period_header)[1]) or (lengths.pop() if len(lengths) == 1 else None)


def _grid(source: CurvesSource | File, name: str) -> Grid:
    if isinstance(source, pd.DataFrame):
        return Grid.from_frame(name, source)
    if isinstance(source, File):
        return read_grid(source, _score)
    path = Path(source)
    if path.suffix.lower() not in SUFFIXES or not path.is_file():
        return read_grid(path, _score)
    sheets = read_sheets(path, name.__eq__) or read_sheets(path, bool)
    if len(sheets) != 1:
        raise InputError(f'{path.name}: name the sheet with the {name} "{name}".')
    return next(iter(sheets.values()))


def _our_name(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    word, measure = squashed(cell).replace("/", ""), split_header(cell)[1]
    name = _OTHER_NAMES.get(word)
    return f"{name} ({measure or ('mwh' if word == 'mwh' else '')})" if name else cell


def _without_the_word_for_totals(cell: Any) -> Any:
    return _TOTALS.sub("", cell) if isinstance(cell, str) else cell


def _gives_the_quantity(cell: Any) -> bool:
    return squashed(_our_name(cell)) == "quantity"


def _score(row: list[Any]) -> int:
    return header_score(CURVES, [_our_name(_without_the_word_for_totals(cell)) for cell in row])


def _with_our_names(grid: Grid) -> tuple[Grid, bool]:
    """Return the grid under our names for its columns, and whether the header calls the quantities running totals. A
    date beside a period becomes a column of its own, since periods start again each day."""
    if not grid.rows:
        return grid, False
    header = written = max((row for _, row in grid.rows[:_ROWS_SEARCHED_FOR_HEADER]), key=_score)
    if not any(_gives_the_quantity(cell) and not _TOTALS.search(cell) for cell in written):
        bare = map(_without_the_word_for_totals, written)
        header = [new if _gives_the_quantity(new) else old for old, new in zip(written, bare, strict=True)]
    says_totals, taken = header != written, set(map(squashed, header))
    header = [
        cell if squashed(_our_name(cell)) in taken or _TOTALS.search(str(cell)) else _our_name(cell) for cell in header
    ]
    times = time_positions(header)[0]
    header = [
        "delivery" if squashed(cell) in DATE_NAMES and at not in times else cell for at, cell in enumerate(header)
    ]
    return replace(grid, rows=[(number, header if row == written else row) for number, row in grid.rows]), says_totals


def _sides(rows: Rows) -> list[bool]:
    sells = {side: _SELLS.get((side or "supply").lower()) for side in set(rows.values("side"))}
    for number, side in rows.numbered("side") if None in sells.values() else ():
        if sells[side] is None:
            raise InputError(
                f"{place(rows.source, number, 'side')}: {quoted(side)} is no side. Write supply or demand."
            )
    return [bool(sells[side]) for side in rows.values("side")]


def _when(rows: Rows, problems: Problems) -> dict[str, Any]:
    pairs = list(rows.tuples("delivery", "period"))
    first_rows = dict(zip(reversed(pairs), reversed(rows.numbers), strict=True))
    dates = {pair: _date_in(pair[0], pair[1], place(rows.source, number)) for pair, number in first_rows.items()}
    order = _order_of_day_and_month(set(dates.values()), rows.source, problems)
    days = {pair: getattr(stamp, order) for pair, stamp in dates.items()}
    kinds = {isinstance(period, Stamp) for _, period in first_rows}
    if len(kinds) > 1:
        raise InputError(f"{rows.source}, {rows.period_header}: some are times and some are numbers. Use one kind.")
    if kinds == {False}:
        numbers = [period.number if isinstance(period, Label) else period for _, period in pairs]
        repeats = [isinstance(period, Label) and period.turn == 2 for _, period in pairs]
        return {"date": [days[pair].date() for pair in pairs], "period": numbers, "is_repeat": repeats}
    starts = {pair: day if pair[1].dated else day + pair[1].since_midnight for pair, day in days.items()}
    named = dt.UTC if _IN_UTC.search(rows.period_header) else None
    starts = {pair: start.replace(tzinfo=pair[1].moment.tzinfo or named) for pair, start in starts.items()}
    if len({start.tzinfo is None for start in starts.values()}) > 1:
        raise InputError(f"{rows.source}: some times have an offset from UTC and some have none. Write all alike.")
    return {
        "start": pd.Series([starts[pair] for pair in pairs], dtype=object),
        "is_repeat": [period.is_repeat for _, period in pairs],
    }


def _date_in(delivery: Any, period: Any, where: str) -> Stamp:
    for cell in (period, delivery):
        if isinstance(cell, Stamp) and cell.dated:
            return cell
    try:
        day = dt.datetime.strptime(f"{delivery:08d}", "%Y%m%d")
    except (TypeError, ValueError):
        raise InputError(f"{where}: the row has no date. Give one as in 2025-06-21, in a column named date.") from None
    return Stamp(day, day)


def _order_of_day_and_month(stamps: set[Stamp], source: str, problems: Problems) -> str:
    """Return whether the day or the month comes first. Where both can be read, the days lie closer together under the
    right one."""
    spans = {}
    for order in ("day_first", "month_first"):
        if all(getattr(stamp, order) for stamp in stamps):
            days = [getattr(stamp, order).date() for stamp in stamps]
            spans[order] = (max(days) - min(days), min(days), max(days))
    if not spans:
        raise InputError(f"{source}: some dates have the day first and some the month. Write 2025-06-21.")
    order = min(spans, key=lambda order: spans[order][0])
    if len(set(spans.values())) > 1:
        problems.warnings.append(
            f"{source}: the day or the month could come first. The days are read as {spans[order][1]} to "
            f"{spans[order][2]}."
        )
    return order


class DayOfCurves(NamedTuple):
    date: dt.date
    keys: list[Key]  # in order
    times: list[dt.timedelta]  # by the clock, since midnight
    step: dt.timedelta

    @property
    def is_timed(self) -> bool:
        return isinstance(self.keys[0][0], dt.datetime)

    def name_of(self, time: dt.timedelta) -> str:
        if not self.is_timed:
            return f"period {time // self.step + 1}"
        written = self.keys[0][0] - self.times[0] + time
        return f"{written:%H:%M}"


def key_columns(curves: Curves) -> list[str]:
    return ["start", "is_repeat"] if "start" in curves.rows else ["date", "period", "is_repeat"]


def days_in(curves: Curves, fleet: Case) -> tuple[list[DayOfCurves], list[str]]:
    """Return the table's days, and any warnings. Less than half of a day at either end is left out."""
    keys = list(curves.rows[key_columns(curves)].drop_duplicates().itertuples(index=False, name=None))
    days = _timed(keys, fleet) if "start" in curves.rows else _numbered(keys, fleet, curves.period_hours)
    length, warnings = DAY if is_a_whole_day(fleet) else fleet.periods * _step_of(fleet), []
    for end in (-1, 0):
        if len(days) > 1 and len(days[end].keys) * days[end].step < length / 2:
            stray = days.pop(end)
            count = f"{len(stray.keys)} of its {length // stray.step} periods"
            warnings.append(f"{curves.source}: {stray.date} has only {count}, and is left out.")
    for day in days:
        _check(day, fleet, curves.source)
    return days, warnings


def _step_of(fleet: Case) -> dt.timedelta:
    return dt.timedelta(seconds=round(3600 * fleet.period_hours))


def _timed(keys: list[Key], fleet: Case) -> list[DayOfCurves]:
    keys = sorted(keys, key=lambda key: (key[0].replace(minute=0, second=0), key[1], key[0]))
    starts = [start for start, _ in keys]
    last_step = _spacing(starts[-2:], _step_of(fleet))
    shown = by_the_markets_clock(starts, min(last_step, max(HOUR, _step_of(fleet))))
    by_date: dict[dt.date, list[tuple[Key, dt.timedelta]]] = defaultdict(list)
    for key, moment in zip(keys, shown, strict=True):
        by_date[moment.date()].append((key, moment - dt.datetime.combine(moment.date(), dt.time())))
    days, step = [], max(HOUR, _step_of(fleet))
    for date, periods in by_date.items():
        its_keys, times = map(list, zip(*periods, strict=True))
        # Periods only ever get shorter, so longer ones later on are periods that are missing.
        step = min(step, _spacing([start for start, _ in its_keys], step))
        days.append(DayOfCurves(date, its_keys, times, step))
    return days


def _spacing(starts: list[dt.datetime], default: dt.timedelta) -> dt.timedelta:
    seconds = math.gcd(*(int((later - earlier).total_seconds()) for earlier, later in pairwise(starts)))
    return dt.timedelta(seconds=seconds) or default


def _numbered(keys: list[Key], fleet: Case, stated_hours: float | None) -> list[DayOfCurves]:
    by_date: dict[dt.date, list[Key]] = defaultdict(list)
    for key in sorted(keys):
        by_date[key[0]].append(key)
    days = list[DayOfCurves]()
    for date, its_keys in by_date.items():
        step = dt.timedelta(hours=stated_hours) if stated_hours else _likely_step(its_keys[-1][1], fleet, days[-1:])
        its_keys.sort(key=lambda key: ((key[1] - 1) * step // HOUR, key[2], key[1]))
        days.append(DayOfCurves(date, its_keys, [(number - 1) * step for _, number, _ in its_keys], step))
    return days


def _likely_step(last_number: int, fleet: Case, before: list[DayOfCurves]) -> dt.timedelta:
    """Return that which makes a day of these periods, and is no longer than the one before."""
    steps = (_step_of(fleet), *_USUAL_STEPS) if is_a_whole_day(fleet) else ()
    longest = min([DAY, *(day.step for day in before if len(day.keys) * day.step > DAY / 2)])
    fitting = (step for step in steps if step <= longest and abs(last_number * step - DAY) <= HOUR)
    return next(fitting, longest if longest < DAY else _step_of(fleet))


def _check(day: DayOfCurves, fleet: Case, source: str) -> None:
    where, own_step = f"{source}: {day.date}", _step_of(fleet)
    if day.step % own_step:
        raise InputError(
            f"{where} has periods of {60 * (day.step / HOUR):g} minutes, and offers are to be made for periods of "
            f"{60 * fleet.period_hours:g}. Give curves of that length, or set period_hours = {day.step / HOUR:g} and "
            "periods to match."
        )
    length = len(day.keys) * day.step
    if not is_a_whole_day(fleet):
        first = day.times[0] * day.is_timed
        wanted = [first + t * day.step for t in range(fleet.periods * own_step // day.step)]
        lacking = [time for time in wanted if time not in day.times]
        extra = day.times[len(wanted) :] * (not lacking)
    elif not day.is_timed and day.times[-1] + day.step == length and may_last(day.date, length / HOUR):
        return  # numbered through a change of clocks
    else:
        has_offsets = day.is_timed and day.keys[0][0].utcoffset() != day.keys[-1][0].utcoffset()
        lacking, extra = faults_of_a_day(day.date, day.times, day.step, has_offsets)
    if lacking:
        named = first_few([*map(day.name_of, lacking)], _MOST_NAMED)
        raise InputError(f"{where} lacks {named}. Add those rows, or leave the day out.")
    if extra:
        due = "no clocks go back on that date" if is_a_whole_day(fleet) else f"offers are for {fleet.periods} periods"
        raise InputError(
            f"{where} has {len(day.keys)} periods, but {due}. The first too many is {day.name_of(extra[0])}."
        )
