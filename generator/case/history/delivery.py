"""The day that the offers are for: its date, its number of periods, and their times."""

import datetime as dt
from zoneinfo import ZoneInfo, available_timezones

from ...errors import InputError, check_type, did_you_mean, quoted
from ..case import Case, with_tables
from ..tables.time_cells import DAY, HOUR
from .clocks import ZONES, hours_in
from .day import HOURS_OF_A_DAY, Day, clock_hours, is_a_whole_day, of_length, starts_of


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
