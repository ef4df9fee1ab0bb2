"""A day and its periods: where it begins, when the clocks change, and which periods stand for another day's."""

import datetime as dt
from collections import Counter
from dataclasses import dataclass, replace
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

import pandas as pd

from ..case.case import Case, with_tables
from ..case.tables.grid import place
from ..case.tables.time_cells import DAY, HOUR, Stamp, read_period
from ..errors import InputError, check_type, did_you_mean, quoted
from .exchanges import Exchange

# One place for each rule by which markets change their clocks, and for each offset under it.
_PLACES = (
    "Europe/Berlin Europe/London Europe/Athens America/New_York America/Chicago America/Denver America/Los_Angeles "
    "Australia/Sydney Pacific/Auckland America/Santiago Asia/Jerusalem"
)
ZONES = tuple(map(ZoneInfo, _PLACES.split()))
HOURS_OF_A_DAY = 24
_CLOCKS_CHANGE_AT = 2
_BY_PERIOD = ("supply", "demand", "availability", "interconnectors", "contracts", "inflows")


def hours_in(date: dt.date, zone: ZoneInfo | None) -> float:
    """Return the length of a day by this clock. With none, the clocks never change."""
    start, end = (dt.datetime.combine(day, dt.time(), zone or dt.UTC).astimezone(dt.UTC) for day in (date, date + DAY))
    return (end - start) / HOUR


@cache
def may_last(date: dt.date, hours: float) -> bool:
    """Return whether the day has that many hours somewhere."""
    return round(hours, 6) in {hours_in(date, zone) for zone in (None, *ZONES)}


def by_the_markets_clock(starts: list[dt.datetime], step: dt.timedelta) -> list[dt.datetime]:
    """Return these rising times by the market's clock. The last of them lasts `step`. On that clock each day begins at
    00:00.

    It is the clock that they are written in, unless another cuts them into whole days and that one does not: a place's
    own, for times in UTC, or one that starts with the first time, as where hours are named by their end. Times in UTC
    need only come nearer to whole days.
    """
    first, end, offsets = starts[0], starts[-1] + step, {start.utcoffset() for start in starts}
    shift = _since_midnight(first) - DAY * (_since_midnight(first) > DAY / 2)
    zones = ZONES if len(offsets) == 1 and None not in offsets else ()
    clocks = [(None, dt.timedelta()), *((zone, dt.timedelta()) for zone in zones), (None, shift)]

    def shown(moment: dt.datetime, zone: ZoneInfo | None, shift: dt.timedelta) -> dt.datetime:
        return (moment.astimezone(zone) if zone else moment).replace(tzinfo=None, fold=0) - shift

    def misfit(clock: tuple[ZoneInfo | None, dt.timedelta]) -> tuple[dt.timedelta, dt.timedelta]:
        ends = [_since_midnight(shown(moment, *clock)) for moment in (first, end)]
        before, after = (min(time, DAY - time) for time in ends)
        return before + after, before

    is_utc = offsets == {dt.timedelta()}
    if is_utc and any(not misfit(clock)[1] for clock in clocks[:-1]):
        clocks.pop()  # or a stray hour would hide a short day
    best = min(clocks, key=misfit)
    if misfit(best)[0] and (not is_utc or misfit(best)[1]):
        best = clocks[0]
    return [shown(start, *best) for start in starts]


def _since_midnight(moment: dt.datetime) -> dt.timedelta:
    return moment - moment.replace(hour=0, minute=0, second=0)


def faults_of_a_day(
    date: dt.date, times: list[dt.timedelta], step: dt.timedelta, has_offsets: bool = False
) -> tuple[list[dt.timedelta], list[dt.timedelta]]:
    """Return the times since midnight that a day lacks, and those that it has too often. One whole hour of the night is
    no fault if clocks can change on that date, or if offsets from UTC show that they did."""
    given, usual = Counter(times), Counter(t * step for t in range(DAY // step))
    lacking, extra = sorted(usual - given), sorted((given - usual).elements())
    odd = lacking + extra
    is_an_hour = bool(odd) and odd == [odd[0] + t * step for t in range(HOUR // step)] and not odd[0] % HOUR
    if is_an_hour and not (lacking and extra):
        is_at_night = odd[0] // HOUR in ((1, 2, 3) if lacking else (23, 0, 1, 2, 3))
        if has_offsets or (is_at_night and may_last(date, 23 if lacking else 25)):
            return [], []
    return lacking, extra


@dataclass(frozen=True)
class Day:
    name: str
    case: Case
    date: dt.date | None = None
    # If it comes from a table, the number that each period has there, and whether that is marked as a repeat.
    numbered: tuple[tuple[int, bool], ...] = ()
    split: int = 1  # the periods that each one given stands for
    is_of_curves: bool = False  # so the company came on top of the market, and all has one price
    published: tuple[float, ...] = ()  # the price of each period, if its files hold that
    exchange: Exchange | None = None
    area: str = ""  # the fleet's, if it has its own curves in some period
    unpriced: tuple[int, ...] = ()  # the periods whose curves have yet to be moved to their published price


def starts_of(case: Case) -> list[dt.datetime]:
    """Return the starts of a case's periods, or nothing unless its times have dates."""
    stamps = [read_period(time) for time in case.times]
    return [stamp.moment for stamp in stamps if isinstance(stamp, Stamp) and stamp.dated]


def in_periods(case: Case, sources: list[int], times: list[str] | None = None) -> Case:
    """Return a case whose periods are copies of these."""
    copies = pd.DataFrame({"period": sources, "copy": range(1, len(sources) + 1)}, dtype="Int64")
    tables = {}
    for name in _BY_PERIOD:
        table = getattr(case, name)
        copied = table.merge(copies, on="period")
        copied = copied.assign(period=copied.pop("copy"))
        tables[name] = pd.concat([table[table["period"].isna()], copied], ignore_index=True)
    return with_tables(case, tables, times or [], periods=len(sources), parameters={})


def in_shorter_periods(day: Day, hours: float) -> Day:
    """Split a day's periods. Each period stands for all those of this length within it."""
    split = round(day.case.period_hours / hours)
    times = [
        (start + part * dt.timedelta(hours=hours)).isoformat(" ", "minutes")
        for start in starts_of(day.case)
        for part in range(split)
    ]
    case = in_periods(day.case, [t for t in range(1, day.case.periods + 1) for _ in range(split)], times)
    case = with_tables(case, {}, times, period_hours=hours, format=max(case.format, 2))
    numbered, published = (tuple(item for item in each for _ in range(split)) for each in (day.numbered, day.published))
    unpriced = tuple((t - 1) * split + part + 1 for t in day.unpriced for part in range(split))
    return replace(day, case=case, split=split, numbered=numbered, published=published, unpriced=unpriced)  # type: ignore[arg-type]


def of_length(case: Case, periods: int, name: str) -> Case:
    return case if case.periods == periods else in_periods(case, standing_for(case, periods, name))


def standing_for(case: Case, periods: int, name: str) -> list[int]:
    """Return its period for each of a day with that many. With 23 or 25 hours, the clocks are taken to change at
    02:00."""
    if case.periods == periods:
        return list(range(1, periods + 1))
    own, wanted = (clock_hours(count, case.period_hours) for count in (case.periods, periods))
    if own is None or wanted is None:
        raise InputError(
            f"{name}: it has {case.periods} periods, where {periods} are needed. Days must be equally long, but for "
            "the 23 and 25 hours of a change of clocks."
        )
    return [1 + min(range(len(own)), key=lambda at: abs(own[at] - time)) for time in wanted]


def is_a_whole_day(case: Case) -> bool:
    return clock_hours(case.periods, case.period_hours) is not None


def usual_length(case: Case) -> int:
    return round(HOURS_OF_A_DAY / case.period_hours) if is_a_whole_day(case) else case.periods


def clock_hours(periods: int, hours: float) -> list[float] | None:
    """Return the hour at which each period starts. Return None unless they make a day."""
    extra = round(periods * hours - HOURS_OF_A_DAY, 6)
    if extra not in (-1, 0, 1):
        return None
    change = _CLOCKS_CHANGE_AT + max(extra, 0)
    return [t * hours - extra * (round(t * hours, 6) >= change) for t in range(periods)]


def rows_in(day: Day, rows: pd.DataFrame, source: str) -> pd.DataFrame:
    """Return the rows of a day, each with its `period`. One that lasts several stands in the first."""
    return _by_time(day, rows) if "start" in rows else _by_number(day, rows[rows["date"] == day.date], source)


def _by_number(day: Day, rows: pd.DataFrame, source: str) -> pd.DataFrame:
    numbered = day.numbered or [(t // day.split + 1, False) for t in range(day.case.periods)]
    first = {key: t for t, key in reversed(list(enumerate(numbered, start=1)))}
    rows = rows.assign(period=[first.get(key, 0) for key in zip(rows["period"], rows["is_repeat"], strict=True)])
    for row in rows.loc[rows["period"] == 0, "row"][:1]:
        raise InputError(f"{place(source, row)}: {day.name} has no such period. Number them as its curves do.")
    return rows


def _by_time(day: Day, rows: pd.DataFrame) -> pd.DataFrame:
    assert day.date is not None
    midnight, step = dt.datetime.combine(day.date, dt.time()), dt.timedelta(hours=day.case.period_hours)
    starts = starts_of(day.case) or [midnight + t * step for t in range(day.case.periods)]
    by_clock = starts[0].tzinfo is None or rows["start"].iloc[0].tzinfo is None
    number: dict[tuple[dt.datetime, bool], int] = {}
    for t, start in enumerate(starts, start=1):
        start = start.replace(tzinfo=None) if by_clock else start
        number[start, (start, False) in number] = t
    keys = zip(rows["start"], rows["is_repeat"], strict=True)
    periods = [number.get((start.replace(tzinfo=None) if by_clock else start, again), 0) for start, again in keys]
    return rows.assign(period=periods).query("period > 0")


def date_of(given: dt.date | str | None) -> dt.date | None:
    check_type("date", given, dt.date | str | None, "a date")
    try:
        return None if given is None else dt.date.fromisoformat(str(given)[:10])
    except ValueError:
        raise InputError(f"date: {quoted(given)} is no date. Write it as in 2025-06-21.") from None


def day_to_come(days: list[Day], fleet: Case, date: dt.date | str | None, time_zone: str | None) -> Day:
    """Return the day of delivery, with the fleet in its periods.

    By default it has the date of the fleet's own times, or else follows the last day."""
    last, own, clocks = days[-1], starts_of(fleet), _clocks(days, time_zone)
    stated = own[len(own) // 2].date() if own else None
    stated = stated if stated and last.date and stated > last.date else None
    when = date_of(date) or stated or (last.date and last.date + DAY)
    if when and last.date and when <= last.date:
        raise InputError(f"date: the offers are for {when}, which is not after the last past day, {last.date}.")
    if when is None:
        return Day("the day to come", fleet)
    periods, hours = fleet.periods, _hours_of(fleet)
    if is_a_whole_day(fleet):
        if when == stated or hours != HOURS_OF_A_DAY:  # the fleet was written for this very day
            clocks = [clock for clock in clocks if hours_in(when, clock) == hours] or clocks
        periods = round(_hours_on(when, clocks) / fleet.period_hours)
    if last.date and (when != stated or periods != fleet.periods):
        times = _times(last, when, periods, None if None in clocks else clocks[0])
        fleet = with_tables(of_length(fleet, periods, fleet.name), {}, times)
    return Day(str(when), of_length(fleet, periods, fleet.name), when)


def _hours_of(case: Case) -> float:
    return round(case.periods * case.period_hours, 6)


def _clocks(days: list[Day], time_zone: str | None) -> list[ZoneInfo | None]:
    """Return the clocks that the market may keep. None stands for one that never changes."""
    check_type("time_zone", time_zone, str | None, "a name such as Europe/Madrid")
    if time_zone is not None and time_zone not in (known := available_timezones()):
        hint = did_you_mean(time_zone, known) or " Write it as in Europe/Madrid."
        raise InputError(f"time_zone: there is no {quoted(time_zone)}.{hint}")
    if named := time_zone or (days[-1].exchange and days[-1].exchange.time_zone):
        return [ZoneInfo(named)]
    clocks: list[ZoneInfo | None] = [None, *ZONES]
    for day in (day for day in days if day.date and is_a_whole_day(day.case)):
        first = [start for start in starts_of(day.case)[:1] if start.tzinfo]
        clocks = [clock for clock in clocks if _fits(day, first, clock)] or clocks
    return clocks


def _fits(day: Day, starts: list[dt.datetime], clock: ZoneInfo | None) -> bool:
    assert day.date
    begins_at_midnight = clock is None or all(start.astimezone(clock).time() == dt.time() for start in starts)
    return begins_at_midnight and hours_in(day.date, clock) == _hours_of(day.case)


def _hours_on(date: dt.date, clocks: list[ZoneInfo | None]) -> float:
    lengths = {hours_in(date, clock): clock for clock in reversed(clocks)}
    if len(lengths) > 1:
        choices = " and ".join(f"{hours:g} in {clock or 'UTC'}" for hours, clock in sorted(lengths.items()))
        raise InputError(
            f"date: the clocks change on {date} in some places, so its hours are {choices}. Name the market's with "
            "--time-zone."
        )
    return min(lengths)


def _times(last: Day, date: dt.date, periods: int, clock: ZoneInfo | None) -> list[str]:
    """Return the starts of that day's periods, written as those of the last day are."""
    assert last.date
    first, hours = next(iter(starts_of(last.case)), None), last.case.period_hours
    if first is None:
        return []
    if clock and first.tzinfo and is_a_whole_day(last.case):
        midnight = dt.datetime.combine(date, dt.time(), clock).astimezone(dt.UTC)
        shown = clock if first.utcoffset() == first.astimezone(clock).utcoffset() else first.tzinfo
        starts = [(midnight + t * hours * HOUR).astimezone(shown) for t in range(periods)]
    else:
        since_first = clock_hours(periods, hours) or [t * hours for t in range(periods)]
        starts = [first + (date - last.date) + hour * HOUR for hour in since_first]
    return [start.isoformat(" ", "minutes") for start in starts]
