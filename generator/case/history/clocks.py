"""Where days begin, and which of them have 23 or 25 hours."""

import datetime as dt
from collections import Counter
from functools import cache
from zoneinfo import ZoneInfo

from ..tables.time_cells import DAY, HOUR

# One place for each rule by which markets change their clocks, and for each offset under it.
_PLACES = (
    "Europe/Berlin Europe/London Europe/Athens America/New_York America/Chicago America/Denver America/Los_Angeles "
    "Australia/Sydney Pacific/Auckland America/Santiago Asia/Jerusalem"
)
ZONES = tuple(map(ZoneInfo, _PLACES.split()))


def hours_in(date: dt.date, zone: ZoneInfo | None) -> float:
    """Return the length of a day by this clock. With none, the clocks never change."""
    start, end = (dt.datetime.combine(day, dt.time(), zone or dt.UTC).astimezone(dt.UTC) for day in (date, date + DAY))
    return (end - start) / HOUR


@cache
def may_last(date: dt.date, hours: float) -> bool:
    """Whether the day has that many hours somewhere."""
    return round(hours, 6) in {hours_in(date, zone) for zone in (None, *ZONES)}


def by_the_markets_clock(starts: list[dt.datetime], step: dt.timedelta) -> list[dt.datetime]:
    """Of these rising times, the last of which lasts `step`. On that clock each day begins at 00:00.

    It is the clock that they are written in, unless another cuts them into whole days and that one does not: a place's
    own, for times in UTC, or one that starts with the first time, as where hours are named by their end. Times in UTC
    need only come nearer to whole days."""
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
    """The times since midnight that a day lacks, and those that it has too often. One whole hour of the night is no
    fault if clocks can change on that date, or if offsets from UTC show that they did."""
    given, usual = Counter(times), Counter(t * step for t in range(DAY // step))
    lacking, extra = sorted(usual - given), sorted((given - usual).elements())
    odd = lacking + extra
    is_an_hour = bool(odd) and odd == [odd[0] + t * step for t in range(HOUR // step)] and not odd[0] % HOUR
    if is_an_hour and not (lacking and extra):
        is_at_night = odd[0] // HOUR in ((1, 2, 3) if lacking else (23, 0, 1, 2, 3))
        if has_offsets or (is_at_night and may_last(date, 23 if lacking else 25)):
            return [], []
    return lacking, extra
