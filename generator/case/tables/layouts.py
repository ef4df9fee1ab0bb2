"""Tables that give their periods in another way than a column named `period`, rewritten so that they have one."""

import datetime
import re
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

from ...errors import quoted
from ..schema import Table
from . import cells
from .headers import END_NAMES, FLAG_NAMES, known_column, squashed, time_positions
from .time_cells import Described, Stamp, read_period

_SPREAD_COLUMNS = ("quantity", "price", "factor", "capacity")
_MEASURE = re.compile(r"\s*[(\[]([^()\[\]]*(?:[kmg]w|%)[^()\[\]]*)[)\]]\s*$", re.I)  # and not a time zone
# By period and occurrence, since a long day repeats an hour: the position for each name, or for None.
Spread = dict[tuple[Any, int], dict[str | None, int]]
_YES, _NO = {"y", "yes", "true", "1", "x"}, {"n", "no", "false", "0", ""}


@dataclass
class Layout:
    header: list[Any]
    numbers: list[int]
    columns: list[list[Any]]  # one for each cell of the header
    period_header: str = "period"


class LayoutError(ValueError):
    """Says what is wrong with a header; the caller adds where it is."""


def with_period_column(layout: Layout, table: Table) -> Layout:
    if "period" not in {column.name for column in table.columns}:
        return layout
    times, dates = time_positions(layout.header)
    if len(times) > 1 or len(dates) > 1:
        first, second = (quoted(layout.header[at]) for at in (times if len(times) > 1 else dates)[:2])
        raise LayoutError(f'both {first} and {second} could give the period. Name one of them "period".')
    if not times:
        return _unfolded(layout, table)
    header, columns, (at,) = list(layout.header), list(layout.columns), times
    if dates:
        columns[at] = _with_dates(columns[at], columns[dates[0]], header[at], header[dates[0]])
        header[dates[0]] = None
    header[at] = "period"
    columns[at] = _with_ends_and_flags(columns[at], header, columns)
    return Layout(header, layout.numbers, columns, str(layout.header[at]).strip())


def _with_ends_and_flags(times: list[Any], header: list[Any], columns: list[list[Any]]) -> list[Any]:
    """Another column may give the end of each time, or flag the hour that comes twice. Its header is then removed."""
    ends: list[Any] = [None] * len(times)
    turns = [0] * len(times)
    for at, name in enumerate(map(squashed, header)):
        if name in END_NAMES and _are_times(times) and _are_times(columns[at]):
            ends, header[at] = [None if cells.is_empty(end) else end for end in columns[at]], None
        elif name in FLAG_NAMES:
            turns, header[at] = _turns(times, columns[at], header[at]), None
    return [
        Described(time, end, turn) if (end is not None or turn) and not cells.is_empty(time) else time
        for time, end, turn in zip(times, ends, turns, strict=True)
    ]


def _are_times(column: list[Any]) -> bool:
    return all(isinstance(_period_or_none(cell), Stamp) for cell in set(column) if not cells.is_empty(cell))


def _turns(times: list[Any], flags: list[Any], name: str) -> list[int]:
    """Some markets flag the second of the two hours. Others flag all of summer time, and so the first."""
    words = ["" if flag is None else cells.to_name(flag).lower() for flag in flags]
    if odd := set(words) - _YES - _NO:
        raise LayoutError(f"{quoted(name)} holds {quoted(min(odd))}. Write Y or N.")
    flagged = {time for time, word in zip(times, words, strict=True) if word in _YES}
    twice = flagged & {time for time, word in zip(times, words, strict=True) if word in _NO}
    if "repeat" in squashed(name):
        twice = flagged
    second = _YES if flagged == twice else _NO
    return [(2 if word in second else 1) * (time in twice) for time, word in zip(times, words, strict=True)]


def _with_dates(times: list[Any], dates: list[Any], time_name: str, date_name: str) -> list[Any]:
    """Clock times get their dates. Numbers need none, if there is only one."""
    read = {time: _period_or_none(time) for time in set(times) if not cells.is_empty(time)}
    clock_only = {time for time, stamp in read.items() if isinstance(stamp, Stamp) and not stamp.dated}
    numbered = any(not isinstance(stamp, Stamp) for stamp in read.values())
    if numbered and len({date for date in dates if not cells.is_empty(date)}) > 1:
        raise LayoutError(
            f"{quoted(date_name)} has several days, and {quoted(time_name)} has numbers, which may start again each "
            'day. Number the periods through in a column named "period", or give clock times.'
        )
    return [
        f"{date.date() if isinstance(date, datetime.datetime) else date} {time}"
        if time in clock_only and not cells.is_empty(date)
        else time
        for time, date in zip(times, dates, strict=True)
    ]


def _period_or_none(cell: Any) -> Any:
    try:
        return read_period(cell)
    except cells.CellError:
        return None


def _unfolded(layout: Layout, table: Table) -> Layout:
    """A column for each period becomes a row for each. An empty cell gives no row."""
    present = {column.name for cell in layout.header if (column := known_column(table, cell))}
    lacking = [c.name for c in table.columns if c.name in _SPREAD_COLUMNS and c.name not in present]
    spread = _period_columns(layout.header, lacking)
    if not lacking or not spread:
        return layout
    if any(None in named for named in spread.values()) and len(lacking) > 1:
        raise LayoutError(
            f"there is a column for each period, but it could hold {' or '.join(lacking)}. Add a column for the one "
            f'that stays the same, or write headers such as "{lacking[0]} 1" and "{lacking[1]} 1".'
        )
    taken = {at for named in spread.values() for at in named.values()}
    kept = [at for at in range(len(layout.header)) if at not in taken]
    headers = [_with_its_measure(name, layout.header, spread) for name in lacking]
    unfolded = Layout([*(layout.header[at] for at in kept), "period", *headers], [], [], "the header")
    unfolded.columns = [[] for _ in unfolded.header]
    for (period, _), named in spread.items():
        sources = [named.get(name, named.get(None)) for name in lacking]
        values = [[None] * len(layout.numbers) if at is None else layout.columns[at] for at in sources]
        filled = [i for i, row in enumerate(zip(*values, strict=True)) if not all(map(cells.is_empty, row))]
        unfolded.numbers += [layout.numbers[i] for i in filled]
        parts = [*(layout.columns[at] for at in kept), [period] * len(layout.numbers), *values]
        for target, part in zip(unfolded.columns, parts, strict=True):
            target += [part[i] for i in filled]
    return unfolded


def _with_its_measure(name: str, header: list[Any], spread: Spread) -> str:
    positions = (named.get(name, named.get(None)) for named in spread.values())
    stated = sorted(
        {found[1].lower() for at in positions if at is not None and (found := _MEASURE.search(str(header[at])))}
    )
    if len(stated) > 1:
        raise LayoutError(f"some periods are in {quoted(stated[0])} and some in {quoted(stated[1])}. Use one unit.")
    return f"{name} ({stated[0]})" if stated else name


def _period_columns(header: list[Any], names: list[str]) -> Spread:
    found: Spread = defaultdict(dict)
    for at, cell in enumerate(header):
        name, period = None, cell
        if isinstance(cell, str) and (parts := re.fullmatch(r"\s*([A-Za-z]+)[\s_-]*(\S.*)", cell)):
            name, period = (squashed(parts[1]), parts[2]) if squashed(parts[1]) in names else (None, cell)
        if isinstance(period, str):
            period = _MEASURE.sub("", period)
        if not cells.is_empty(period) and _period_or_none(period) is not None:
            occurrence = sum(key[0] == period and name in named for key, named in found.items())
            found[period, occurrence][name] = at
    return found
