"""One past day, and how the periods of one day stand for those of another."""

import datetime as dt
from dataclasses import dataclass, replace

import pandas as pd

from ...errors import InputError
from ..case import Case, with_tables
from ..tables.time_cells import Stamp, read_period
from .exchanges.layout import Exchange

HOURS_OF_A_DAY = 24
_CLOCKS_CHANGE_AT = 2
_BY_PERIOD = ("supply", "demand", "availability", "interconnectors", "contracts", "inflows")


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
    """Of its periods. Empty unless its times have dates."""
    stamps = [read_period(time) for time in case.times]
    return [stamp.moment for stamp in stamps if isinstance(stamp, Stamp) and stamp.dated]


def in_periods(case: Case, sources: list[int], times: list[str] | None = None) -> Case:
    """A case whose periods are copies of these."""
    copies = pd.DataFrame({"period": sources, "copy": range(1, len(sources) + 1)}, dtype="Int64")
    tables = {}
    for name in _BY_PERIOD:
        table = getattr(case, name)
        copied = table.merge(copies, on="period")
        copied = copied.assign(period=copied.pop("copy"))
        tables[name] = pd.concat([table[table["period"].isna()], copied], ignore_index=True)
    return with_tables(case, tables, times or [], periods=len(sources), parameters={})


def in_shorter_periods(day: Day, hours: float) -> Day:
    """Each period stands for all those of this length within it."""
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
    """Its period for each of a day with that many. With 23 or 25 hours, the clocks are taken to change at 02:00."""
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
    """The hour at which each period starts. None unless they make a day."""
    extra = round(periods * hours - HOURS_OF_A_DAY, 6)
    if extra not in (-1, 0, 1):
        return None
    change = _CLOCKS_CHANGE_AT + max(extra, 0)
    return [t * hours - extra * (round(t * hours, 6) >= change) for t in range(periods)]
