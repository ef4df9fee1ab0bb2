"""The days and periods that a table of curves has. A day that is not whole is named, and never stretched to fit."""

import datetime as dt
import math
from collections import defaultdict
from itertools import pairwise
from typing import Any, NamedTuple

from ...errors import InputError
from ..case import Case
from ..tables.time_cells import DAY, HOUR
from .clocks import by_the_markets_clock, faults_of_a_day, may_last
from .curve_table import Curves
from .day import is_a_whole_day

Key = tuple[Any, ...]  # of a period as it is written: its start, or its date and number, and whether it is a repeat
_USUAL_STEPS = tuple(dt.timedelta(minutes=minutes) for minutes in (60, 30, 15, 5))
_MOST_NAMED = 3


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
    """With any warnings. Less than half of a day at either end is left out."""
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
    """That which makes a day of these periods, and is no longer than the one before."""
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
        more = f" and {len(lacking) - _MOST_NAMED} more" * (len(lacking) > _MOST_NAMED)
        named = ", ".join(map(day.name_of, lacking[:_MOST_NAMED])) + more
        raise InputError(f"{where} lacks {named}. Add those rows, or leave the day out.")
    if extra:
        due = "no clocks go back on that date" if is_a_whole_day(fleet) else f"offers are for {fleet.periods} periods"
        raise InputError(
            f"{where} has {len(day.keys)} periods, but {due}. The first too many is {day.name_of(extra[0])}."
        )
