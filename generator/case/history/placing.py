"""Which of a day's periods the rows of another table stand for."""

import datetime as dt

import pandas as pd

from ...errors import InputError
from ..tables.grid import place
from .day import Day, starts_of


def rows_in(day: Day, rows: pd.DataFrame, source: str) -> pd.DataFrame:
    """Each with its `period` of that day. One that lasts several stands in the first."""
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
