"""What a table's header says: which column each cell names, and in what measure."""

import datetime
import re
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

from ...errors import nearest, quoted
from ..schema import OTHER_NAMES_OF_COLUMNS, PARAMETER_PREFIX, Column, Table
from . import grid
from .grid import Problems, Rows, place
from .time_cells import Described, Stamp, read_period

_SIGNS = {"€": "EUR", "£": "GBP", "R$": "BRL", "US$": "USD", "A$": "AUD", "AU$": "AUD", "C$": "CAD", "CA$": "CAD"}
_SIGNS |= {"NZ$": "NZD", "₹": "INR", "₩": "KRW", "₺": "TRY", "ZŁ": "PLN", "KČ": "CZK", "EURO": "EUR", "EUROS": "EUR"}
_SHARED_SIGNS = {
    "$": ("USD", "AUD", "CAD", "NZD", "SGD", "MXN", "CLP", "COP", "ARS", "BRL"),
    "¥": ("JPY", "CNY"),
    "KR": ("SEK", "NOK", "DKK"),
}
_CODES = {*_SIGNS.values(), *(code for codes in _SHARED_SIGNS.values() for code in codes), "CHF", "HUF", "RON", "ZAR"}
_ANY = "|".join(map(re.escape, sorted({*_SIGNS, *_SHARED_SIGNS, *_CODES}, key=len, reverse=True)))
_PER_MWH = r"(?:\s*/\s*MWh)?"
_BEFORE = re.compile(rf"\s*([-+\u2212]?)\s*({_ANY})\s*([-+\u2212]?[\d.,].*?){_PER_MWH}\s*", re.I)
_AFTER = re.compile(rf"\s*(.*?\d)\s*({_ANY}){_PER_MWH}\s*", re.I)
_NAMED = re.compile(rf"(?<![^\W\d_])({_ANY})(?![^\W\d_])", re.I)
# Words that say nothing about the size of a number.
_REMARKS = re.compile(r"\b(in|optional|required|net|gross|max|maximum|min(?=\.? mw)|nominal|real|(19|20)\d\d)\b")
_SPELLINGS = {
    r"megawatt[ -]?hours?|mw[ ·*-]h\b": "mwh",
    r"megawatts?|\bmw ?(el?|ac)\b": "mw",
    r"\b(hours?|hrs?)\b": "h",
    r"\bradians?\b": "rad",
    r"\bper\b(?! unit)": "/",
    r"\b(fraction|ratio|probability)\b|\b0 ?(-|–|to|\.\.+|,) ?1\b": "share",
}
_LENGTH_OF_A_PERIOD = re.compile(r"(\d+)[ -]?(min|h)")
_NAMED_LENGTHS = {"quarter": 0.25, "half": 0.5}
_PER = r"(?:/|[\s_]per[\s_])"
_UNIT_OF_MEASURE = re.compile(
    rf"\s*[(\[](.*)[)\]]\s*$|[\s_]+((?:in[\s_])?(?:[^\s_/]*/|(?:[^\s_]+[\s_])??per[\s_])?[kmg]wh?(?:{_PER}\w+)?)$"
)
_PARAMETER_NAME = re.compile(PARAMETER_PREFIX + r"[a-z]\w*", re.ASCII)
HOUR_NAMES = {"hour", "hours", "hr", "h", "he", "hourending", "hourofday", "hora", "heure", "stunde", "ora", "uur"}
HOUR_NAMES |= {"hourend", "hourended", "hourbeginning", "hourstarting"}
END_NAMES = {"he", "hourending", "hourend", "hourended", "end", "endtime", "timeend", "timeending", "deliveryend"}
END_NAMES |= {"intervalend", "intervalending", "intervalendtime", "periodend", "periodending", "mtuend"}
FLAG_NAMES = {"dst", "dstflag", "isdst", "repeatedhour", "repeatedhourflag"}
DATE_NAMES = {"date", "day", "deliveryday", "deliverydate", "fecha", "data", "datum"}
_TIME_NAMES = {"time", "times", "timestamp", "datetime", "t", "snapshot", "snapshots", "timestep", "interval", "mtu"}
_TIME_NAMES |= {"start", "starttime", "intervalstart", "deliverystart", "utc", "timeutc", "datetimeutc", "localtime"}
_TIME_NAMES |= {"periodo", "período", "période", "periode", "zeit", "quarterhour", "halfhour", "slot"}
_TIME_NAMES |= {"settlementperiod", "tradingperiod", "deliveryperiod", "tradinginterval", "periodstart"}
_BESIDE_AN_OFFER = ("time", "zone", "date", "day")  # as offers.csv has them, for whoever submits it
_SPREAD_COLUMNS = ("quantity", "price", "factor", "capacity")
_MEASURE = re.compile(r"\s*[(\[]([^()\[\]]*(?:[kmg]w|%)[^()\[\]]*)[)\]]\s*$", re.I)  # and not a time zone
# By period and occurrence, since a long day repeats an hour: the position for each name, or for None.
Spread = dict[tuple[Any, int], dict[str | None, int]]
_YES, _NO = {"y", "yes", "true", "1", "x"}, {"n", "no", "false", "0", ""}


class Money(float):
    """`Money` is a spreadsheet's number that is shown with a currency."""

    currency = ""


def _code(sign: str) -> str:
    return _SIGNS.get(sign.upper(), sign.upper())


def split_currency(cell: object) -> tuple[object, str]:
    """Return the cell without its currency, and that currency if it has one."""
    if not isinstance(cell, str):
        return cell, getattr(cell, "currency", "")
    if before := _BEFORE.fullmatch(cell):
        return before[1] + before[3], _code(before[2])
    after = _AFTER.fullmatch(cell)
    return (after[1], _code(after[2])) if after else (cell, "")


def currency_named(text: str) -> str:
    """Return the currency in a header's unit of measure, or in a cell's number format."""
    found = _NAMED.search(re.sub(r"\[\$([^-\]]*)[^\]]*\]", r" \1 ", text))
    return _code(found[1]) if found else ""


def without_currency(text: str) -> str:
    """Return a measure without its currency. A thousand or a cent of one stays, as in `k€`."""
    return re.sub(r"\b(money|currency)\b", "", _NAMED.sub("", text))


def shown_as(value: float, number_format: str) -> float:
    money = Money(value)
    money.currency = currency_named(number_format)
    return money if money.currency else value


def check_one_currency(places: dict[str, str], problems: Problems) -> None:
    """Refuse prices in more than one currency. `places` has each currency with where it first appears."""
    distinct = [name for name in places if not set(_SHARED_SIGNS.get(name, ())) & set(places)]
    if len(distinct) > 1:
        first, second = distinct[:2]
        problems.errors.append(
            f"{places[second]}: this price is in {second}, and {places[first]} is in {first}. Convert them to one "
            "currency."
        )


def currency_of_one(name: str, codes: tuple[str, ...]) -> bool:
    return name in codes or not set(_SHARED_SIGNS.get(name, ())).isdisjoint(codes)


class _Reading(NamedTuple):
    always: tuple[str, ...]
    hourly: tuple[str, ...] = ()  # the same as the column's own unit if a period is an hour


_READINGS = {
    "MW": _Reading(("mw", "mva", "mwh/h"), ("mwh", "mwh/period")),
    "MW or MWh in a period": _Reading(("mw", "mwh/h"), ("mwh", "mwh/period")),
    "MWh": _Reading(("mwh",)),
    "MW per hour": _Reading(("mw/h",), ("mw", "mw/period")),
    "MW per radian": _Reading(("mw/rad",)),
    "per MWh": _Reading(("/mwh", "mwh", "/mw/h"), ("/mw",)),
    "per start": _Reading(("/start", "/startup", "start")),
    "share": _Reading(("share",)),
    "share per hour": _Reading(("share", "share/h", "/h", "1/h"), ("share/period", "/period")),
    "hours": _Reading(("h",)),
    "radians": _Reading(("rad",)),
}


def _plain(measure: str, unit: str) -> str:
    text = measure.replace("_", " ")
    text = _REMARKS.sub("", without_currency(text) if unit.startswith("per ") else text)
    for spelling, plain in _SPELLINGS.items():
        text = re.sub(spelling, plain, text)
    return re.sub(r"[\s,;:.()\[\]-]", "", text)


def is_own_unit(measure: str, unit: str) -> bool:
    return _plain(measure, unit) in ("", *_READINGS[unit].always)


def depends_on_the_period(measure: str, unit: str) -> bool:
    return _plain(measure, unit) in _READINGS[unit].hourly


def refusal(where: str, measure: str, hint: str) -> str:
    return f"{where}: the header gives the values in {quoted(measure)}. Convert them, or correct it. {hint}".strip()


def hours_named(measure: str) -> float | None:
    """Return the length of a period, if the header of a column of periods gives one."""
    if found := _LENGTH_OF_A_PERIOD.search(measure):
        return int(found[1]) / (60 if found[2] == "min" else 1)
    return next((hours for word, hours in _NAMED_LENGTHS.items() if word in measure), None)


def convert_by_the_period(rows: Rows, hours: float, spans_periods: bool, problems: Problems) -> None:
    """Convert the columns whose measure depends on the length of a period. Energy in a period becomes MW. What could be
    meant for an hour or for a period is refused where those differ."""
    for column, (where, measure) in rows.measures.items():
        is_energy = _plain(measure, column.unit).startswith("mwh")
        if hours == 1 and not (spans_periods and is_energy):
            continue
        if column.unit != "MW or MWh in a period" or spans_periods:
            problems.errors.append(refusal(where, measure, column.hint))
        elif column.name in rows.cells:
            rows.cells[column.name] = [value and value / hours for value in rows.cells[column.name]]
            problems.warnings.append(energy_note(where, hours))


def energy_note(where: str, hours: float) -> str:
    return f"{where}: MWh are read as those of a period of {60 * hours:g} minutes, so 1 MWh is {1 / hours:g} MW."


def split_header(cell: Any) -> tuple[str, str]:
    """Split a header into name and measure: `Ramp Up (MW/h)` becomes `ramp_up` and `mw/h`."""
    text = " ".join(str(cell).lower().replace("\ufeff", "").split())[:200]
    measure = _UNIT_OF_MEASURE.search(text)
    name = text[: measure.start()] if measure else text
    return re.sub(r"[\s_-]+", "_", name.strip("#*: ")), (measure[1] or measure[2] or "") if measure else ""


def squashed(cell: Any) -> str:
    return _squashed(str(cell))


@lru_cache(maxsize=2000)  # the same names stand in many of the rows that are tried as a header
def _squashed(text: str) -> str:
    return split_header(text)[0].replace("_", "")


def known_column(table: Table, cell: Any) -> Column | None:
    if isinstance(cell, str) and not any(map(str.isalpha, cell)):
        return None  # most cells tried as a header are numbers
    name = squashed(cell)
    return next((column for column in table.columns if column.name.replace("_", "") == name), None)


def header_score(table: Table, row: list[Any]) -> int:
    return len({known_column(table, cell) for cell in row if not grid.is_empty(cell)} - {None})


def time_positions(header: list[Any]) -> tuple[list[int], list[int]]:
    """Return the columns that may give the period, and those that give only a date. `period` itself comes before
    all."""
    names = [squashed(cell) for cell in header]
    if "period" in names:
        return [names.index("period")], []
    times = [at for at, name in enumerate(names) if name in (HOUR_NAMES | _TIME_NAMES) - END_NAMES]
    times = times or [at for at, name in enumerate(names) if name in END_NAMES]
    dates = [at for at, name in enumerate(names) if name in DATE_NAMES]
    return (times, dates) if times else (dates, [])


def unused(cell: Any) -> str:
    return f"column {quoted(cell)} is unknown and is not used."


def _can_be_read(measure: str, column: Column) -> bool:
    return is_own_unit(measure, column.unit) or depends_on_the_period(measure, column.unit)


def _nearly(name: str, absent: Collection[str]) -> str | None:
    """Return the absent column that an unknown header may stand for."""
    patterns = ((column, OTHER_NAMES_OF_COLUMNS.get(column)) for column in absent)
    alike = (column for column, pattern in patterns if pattern and re.search(pattern, name.replace("_", "")))
    return nearest(name, absent, cutoff=0.7) or next(alike, None)


def match_columns(
    source: str, number: int, header: list[Any], table: Table, problems: Problems
) -> dict[Column, int] | None:
    positions: dict[Column, int] = {}
    errors, unknown = [], []
    for position, cell in enumerate(header):
        if grid.is_empty(cell):
            continue
        name, measure = split_header(cell)
        column = known_column(table, cell)
        if column is None and table.key and _PARAMETER_NAME.fullmatch(name):
            column = Column(name, "number", optional=True, may_be_empty=True)
        is_beside_an_offer = name in _BESIDE_AN_OFFER and table.name == "offers"
        if column is None and (is_beside_an_offer or str(cell).lstrip().startswith("#")):
            continue
        if column is None:
            unknown.append((cell, name))
        elif column in positions:
            errors.append(f"{place(source, number, column.name)}: the column appears twice.")
        else:
            positions[column] = position
            if column.kind == "number" and column in table.columns and not _can_be_read(measure, column):
                errors.append(refusal(place(source, number, column.name), measure, column.hint))
    absent = {column.name: column for column in table.columns if column not in positions}
    for cell, name in unknown:
        if meant := _nearly(name, absent):
            remedy = " If it is only a remark, put # before its header." if absent[meant].optional else ""
            errors.append(
                f"{place(source, number)}: unknown column {quoted(cell)}. Did you mean {quoted(meant)}?{remedy}"
            )
            del absent[meant]
        else:
            problems.warnings.append(f"{place(source, number)}: {unused(cell)}")
    errors += [
        f"{place(source, number)}: the column {quoted(name)} is missing."
        for name, column in absent.items()
        if not column.optional
    ]
    problems.errors += errors
    return None if errors else positions


@dataclass
class Layout:
    header: list[Any]
    numbers: list[int]
    columns: list[list[Any]]  # one for each cell of the header
    period_header: str = "period"


class LayoutError(ValueError):
    """A `LayoutError` says what is wrong with a header, and the caller adds where it is."""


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
    """Return the times with what other columns say of them. Another column may give the end of each time, or flag the
    hour that comes twice. Its header is then removed."""
    ends: list[Any] = [None] * len(times)
    turns = [0] * len(times)
    for at, name in enumerate(map(squashed, header)):
        if name in END_NAMES and _are_times(times) and _are_times(columns[at]):
            ends, header[at] = [None if grid.is_empty(end) else end for end in columns[at]], None
        elif name in FLAG_NAMES:
            turns, header[at] = _turns(times, columns[at], header[at]), None
    return [
        Described(time, end, turn) if (end is not None or turn) and not grid.is_empty(time) else time
        for time, end, turn in zip(times, ends, turns, strict=True)
    ]


def _are_times(column: list[Any]) -> bool:
    return all(isinstance(_period_or_none(cell), Stamp) for cell in set(column) if not grid.is_empty(cell))


def _turns(times: list[Any], flags: list[Any], name: str) -> list[int]:
    """Return 1 or 2 for each time in the repeated hour, and otherwise 0. Some markets flag the second of the two hours.
    Others flag all of summer time, and so the first."""
    words = ["" if flag is None else grid.to_name(flag).lower() for flag in flags]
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
    read = {time: _period_or_none(time) for time in set(times) if not grid.is_empty(time)}
    clock_only = {time for time, stamp in read.items() if isinstance(stamp, Stamp) and not stamp.dated}
    numbered = any(not isinstance(stamp, Stamp) for stamp in read.values())
    if numbered and len({date for date in dates if not grid.is_empty(date)}) > 1:
        raise LayoutError(
            f"{quoted(date_name)} has several days, and {quoted(time_name)} has numbers, which may start again each "
            'day. Number the periods through in a column named "period", or give clock times.'
        )
    return [
        f"{date.date() if isinstance(date, datetime.datetime) else date} {time}"
        if time in clock_only and not grid.is_empty(date)
        else time
        for time, date in zip(times, dates, strict=True)
    ]


def _period_or_none(cell: Any) -> Any:
    try:
        return read_period(cell)
    except grid.CellError:
        return None


def _unfolded(layout: Layout, table: Table) -> Layout:
    """Unfold a wide table. A column for each period becomes a row for each. An empty cell gives no row."""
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
        filled = [i for i, row in enumerate(zip(*values, strict=True)) if not all(map(grid.is_empty, row))]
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
        if not grid.is_empty(period) and _period_or_none(period) is not None:
            occurrence = sum(key[0] == period and name in named for key, named in found.items())
            found[period, occurrence][name] = at
    return found
