"""From the labels, times and intervals of all tables to period numbers. The earliest time is period 1."""

import datetime as dt
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from ...errors import quoted
from ..schema import MOST_ROWS
from .grid import Problems, Rows, place
from .headers import DATE_NAMES, END_NAMES, HOUR_NAMES, convert_by_the_period, hours_named, split_header, squashed
from .time_cells import DAY, HOUR, NIGHT, NO_DATE, Label, Stamp, read_period

_INCLUSIVE_ENDS = (dt.timedelta(0), dt.timedelta(seconds=1), dt.timedelta(minutes=1))  # as in 13:00 - 13:59
_ORDERS = ("day_first", "month_first")


def number_past_the_repeat(tables: list[Rows], periods: int, problems: Problems) -> None:
    """Number the periods through a repeated hour. With the hours 1, 2, 3A, 3B and 4, hour 4 is period 5."""
    marked = [{cell for cell in set(rows.values("period")) if isinstance(cell, Label) and cell.turn} for rows in tables]
    repeated = {label.number for labels in marked for label in labels}
    if not repeated:
        return
    last, length = max(repeated), next(label.hours for labels in marked for label in labels)
    shift = round(1 / length)
    for rows, labels in zip(tables, marked, strict=True):
        where, cells = place(rows.source, None, rows.period_header), rows.values("period")
        numbered = {cell: Label(cell, length) if isinstance(cell, int) else cell for cell in set(cells)}
        highest = max((label.number for label in numbered.values() if isinstance(label, Label)), default=0)
        if labels and last - min(repeated) >= shift:
            problems.errors.append(
                f"{where}: more than one hour is marked as coming twice. Number the periods through."
            )
        elif labels:
            for cell, label in numbered.items():
                if isinstance(label, Label) and (label.turn == 2 or label.number > last):
                    numbered[cell] = Label(label.number + shift, label.hours)
            rows.cells["period"] = [numbered[cell] for cell in cells]
        elif last < highest < periods:
            problems.errors.append(
                f"{where}: an hour comes twice in another table, so {highest} here may be period {highest} or "
                f"{highest + shift}. Mark that hour here too, or number the periods through in every table."
            )


def as_starts_of_periods(rows: Rows, step: dt.timedelta, periods: int, problems: Problems) -> bool:
    """Rewrite a column of times so that each row has the start of one period. Return whether that has worked."""
    stamps = [stamp for stamp in dict.fromkeys(rows.values("period")) if stamp]
    has_a_short_day = (periods * step) % DAY == DAY - HOUR
    starts: dict[Stamp | None, list[Stamp | None]] = {None: [None]}
    for stamp, start in zip(stamps, _with_lengths(stamps, squashed(rows.period_header), step), strict=True):
        count = _period_count(start, step, has_a_short_day)
        if count is None or count > periods:
            assert start.length is not None
            fault = "longer than the whole case" if count else f"not a whole number of periods of {step / HOUR:g} hours"
            where = place(rows.source, rows.numbers[rows.values("period").index(stamp)], rows.period_header)
            problems.errors.append(
                f"{where}: the row lasts {start.length / HOUR:g} hours, which is {fault}. Correct it, or set periods "
                "and period_hours under format = 2."
            )
            return False
        starts[stamp] = [start.later(number * step) for number in range(count)]
    each_row = [starts[stamp] for stamp in rows.values("period")]
    if (total := sum(map(len, each_row))) > MOST_ROWS:
        problems.errors.append(
            f"{rows.source}: a row for each period makes {total:,}, beyond the limit of {MOST_ROWS:,}."
        )
        return False
    if total > len(each_row):
        rows.take([at for at, own in enumerate(each_row) for _ in own])
    rows.cells["period"] = [start for own in each_row for start in own]
    return True


def _with_lengths(stamps: list[Stamp], header: str, step: dt.timedelta) -> list[Stamp]:
    """Give each time its length. The header may say that the times are ends, or whole days."""
    if any(stamp.length is not None for stamp in stamps):
        return stamps
    if header in DATE_NAMES and step < DAY and all(stamp.moment.time() == dt.time() for stamp in stamps):
        return [stamp._replace(length=DAY) for stamp in stamps]
    if header not in END_NAMES:
        return stamps
    are_hours = header in HOUR_NAMES and not any(stamp.moment.minute for stamp in stamps)
    length = max(step, HOUR) if are_hours else step
    # An end at 00:00 closes its own day if it has no date, or if it follows that day's last time.
    closing = {
        stamp
        for before, stamp in pairwise([stamps[0], *stamps])
        if stamp.moment.time() == dt.time()
        and (before.later(length - DAY)[:2] == stamp[:2] or (not stamp.dated and stamp.moment.day == 1))
    }
    return [stamp.later(DAY * (stamp in closing) - length)._replace(length=length) for stamp in stamps]


def _period_count(start: Stamp, step: dt.timedelta, has_a_short_day: bool) -> int | None:
    """Return how many periods an interval spans. A period in which the clocks change looks an hour longer or shorter
    than it is."""
    if start.length is None:
        return 1
    is_at_night = start.moment.hour in NIGHT and start.moment.tzinfo is None
    if is_at_night and (start.length == step + HOUR) and has_a_short_day:
        return 1
    if start.length % DAY == (step - HOUR) % DAY and start.length < DAY and is_at_night:
        return 1
    length = start.length or DAY
    return next(((length + rest) // step for rest in _INCLUSIVE_ENDS if not (length + rest) % step), None)


class _Misfit(ValueError):
    """The times do not fit the periods. It holds the whole message."""


@dataclass
class _Reading:
    """A `_Reading` holds each table's periods and each period's time, under one order of day and month."""

    periods: list[list[int | None]]
    times: list[str]
    remark: str = ""


def number_periods(
    tables: list[Rows], periods: int, hours: float, known: Sequence[str], problems: Problems, must_fit: bool = False
) -> list[str]:
    """Rewrite the period columns, and return each period's time if any is given. `known` are earlier such times, which
    place a table that covers only some periods. Other times replace them, unless they `must_fit`."""
    number_past_the_repeat(tables, periods, problems)
    stamped = [rows for rows in tables if _labels_numbered(rows, periods, hours, problems)]
    step = dt.timedelta(seconds=round(3600 * hours))
    written = [len(rows.numbers) for rows in tables]
    are_starts = all(as_starts_of_periods(rows, step, periods, problems) for rows in stamped)
    for rows, count in zip(tables, written, strict=True):
        convert_by_the_period(rows, hours, len(rows.numbers) > count, problems)
    if not are_starts:
        for rows in stamped:
            rows.drop_all()
        return []
    if not stamped:
        return list(known)
    attempts = [known] if must_fit or not known else [known, ()]
    for attempt in attempts:
        try:
            reading = _best_reading(stamped, attempt, periods, hours, problems)
        except _Misfit as misfit:
            fault = str(misfit)
            continue
        for rows, numbers in zip(stamped, reading.periods, strict=False):
            rows.cells["period"] = numbers
        if reading.remark and not attempt:
            problems.warnings.append(reading.remark)
        return reading.times
    if all(rows.complete for rows in stamped):  # or the rows that were left out may be all that is missing
        problems.errors.append(fault)
    for rows in stamped:
        rows.drop_all()
    return []


def _where(rows: Rows) -> str:
    return place(rows.source, None, rows.period_header)


def _labels_numbered(rows: Rows, periods: int, hours: float, problems: Problems) -> bool:
    """Turn labels into numbers, and return whether times are left."""
    distinct = set(rows.values("period")) - {None}
    kinds, lengths = set(map(type, distinct)), {cell.hours for cell in distinct if isinstance(cell, Label)}
    if kinds == {int} and squashed(rows.period_header) in HOUR_NAMES and max(distinct) != periods:
        lengths = {1.0}
    if kinds == {int} and (named := hours_named(split_header(rows.period_header)[1])):
        lengths = {named}
    if Stamp in kinds and len(kinds) > 1:
        problems.errors.append(f"{_where(rows)}: some periods are times and some are numbers. Use one kind.")
    elif lengths - {hours}:
        problems.errors.append(
            f"{_where(rows)}: these are periods of {60 * (lengths - {hours}).pop():g} minutes, but period_hours is "
            f"{hours:g}. Set period_hours under format = 2, or give a row for each period."
        )
    else:
        if Label in kinds:
            rows.cells["period"] = [cell.number if isinstance(cell, Label) else cell for cell in rows.values("period")]
        return Stamp in kinds
    rows.drop_all()
    return False


def _best_reading(tables: list[Rows], known: Sequence[str], periods: int, hours: float, problems: Problems) -> _Reading:
    if known:
        cells = {"period": [read_period(time) for time in known]}
        tables = [*tables, Rows(tables[0].table, "the case's times", numbers=[0] * len(known), cells=cells)]
    stamps = {stamp for rows in tables for stamp in set(rows.values("period")) if stamp}
    orders = [order for order in _ORDERS if all(getattr(stamp, order) for stamp in stamps)]
    if not orders:
        raise _Misfit(f"{_where(tables[0])}: some dates have the day first and some the month. Write 2025-06-21.")
    readings, misfits = [], []
    for order in orders if any(stamp.day_first != stamp.month_first for stamp in stamps) else orders[:1]:
        try:
            readings.append(_Timeline(tables, stamps, order, periods, hours).reading())
        except _Misfit as misfit:
            misfits.append(misfit)
    if not readings:
        raise misfits[0]
    if len(readings) > 1:
        doubt = f"{_where(tables[0])}: the first day is {readings[0].times[0][:10]} or {readings[1].times[0][:10]}"
        if readings[0].periods != readings[1].periods:
            raise _Misfit(f"{doubt}, as the day or the month comes first. Write dates as in 2025-06-21.")
        problems.warnings.append(f"{doubt}. The periods are the same either way; results show the first.")
    return readings[0]


class _Timeline:
    def __init__(self, tables: list[Rows], stamps: set[Stamp], order: str, periods: int, hours: float) -> None:
        self.tables, self.periods, self.hours = tables, periods, hours
        self.step, self.where = dt.timedelta(seconds=round(3600 * hours)), _where(tables[0])
        self.moments: dict[Any, dt.datetime] = {stamp: getattr(stamp, order) for stamp in stamps}
        if len({moment.tzinfo is None for moment in self.moments.values()}) > 1:
            raise _Misfit(f"{self.where}: some times have an offset from UTC and some have none. Write all alike.")
        dated = [moment for stamp, moment in self.moments.items() if stamp.dated]
        self.is_dated = bool(dated)
        if dated:
            days = dt.timedelta(min(dated).toordinal() - NO_DATE.toordinal())
            self.moments = {stamp: moment + days * (not stamp.dated) for stamp, moment in self.moments.items()}
        self.distinct = sorted(set(self.moments.values()))

    def reading(self) -> _Reading:
        first, last = self.distinct[0], self.distinct[-1]
        self._check_spacing("", self.distinct)
        for rows in self.tables:
            self._check_order(rows)
            self._check_spacing(_where(rows), sorted({self.moments[s] for s in set(rows.values("period")) if s}))
        excess = last - first - (self.periods - 1) * self.step
        columns = [[stamp and self.moments[stamp] for stamp in rows.values("period")] for rows in self.tables]
        shown, remark = {moment: moment for moment in self.distinct}, ""
        if excess == HOUR and (gap := self._skipped_hour()):
            shown = {moment - HOUR * (moment > gap): moment for moment in self.distinct}
            columns = [[moment and moment - HOUR * (moment > gap) for moment in column] for column in columns]
            remark = f"{self.where}: an hour is missing after {self._text(gap)}, so the clocks go forward there."
        elif excess == -HOUR and (hour := self._repeated_hour(columns)):
            moved = [self._after_the_repeat(*both, hour) for both in zip(self.tables, columns, strict=True)]
            shown = {new: old for pair in zip(moved, columns, strict=True) for new, old in zip(*pair, strict=True)}
            columns = moved
            remark = f"{self.where}: the hour from {self._text(hour)} comes twice, so the clocks go back there."
        elif excess:
            raise _Misfit(
                f"{self.where}: the times run from {self._text(first)} to {self._text(last)}, which makes "
                f"{(last - first) // self.step + 1} periods, and the case has {self.periods}. Correct periods, or give "
                "rows for the first and the last, so that it is clear which is which."
            )
        number = {moment: (moment - first) // self.step + 1 for moment in set().union(*columns) if moment}
        by_number = {t: shown[moment] for moment, t in number.items()}
        times = [first]
        for t in range(2, self.periods + 1):
            times.append(by_number.get(t) or times[-1] + self.step)
        return _Reading([list(map(number.get, column)) for column in columns], list(map(self._text, times)), remark)

    def _text(self, moment: dt.datetime) -> str:
        if not self.is_dated:
            return f"{(moment.replace(tzinfo=None) - NO_DATE) // HOUR:02d}:{moment:%M%z}"
        return moment.isoformat(" ", "seconds" if moment.second else "minutes")

    def _check_spacing(self, where: str, moments: list[dt.datetime]) -> None:
        """Refuse times whose spacing is not the periods'. One table may skip periods, but not all periods of a kind."""
        spacing = dt.timedelta(seconds=math.gcd(*(int((b - a).total_seconds()) for a, b in pairwise(moments))))
        if spacing and spacing != self.step and (spacing % self.step or len(moments) > 2):
            raise _Misfit(
                f"{where or self.where}: the times are {spacing.total_seconds() / 60:g} minutes apart, but "
                f"period_hours is {self.hours:g}. Set period_hours = {spacing / HOUR:g} under format = 2, or give a "
                "row for each period."
            )

    def _check_order(self, rows: Rows) -> None:
        clocks = [self.moments[stamp] for stamp in dict.fromkeys(rows.values("period")) if stamp and not stamp.dated]
        wraps = sum(later < earlier for earlier, later in pairwise(clocks)) == 1 and clocks[-1] < clocks[0]
        if wraps and max(clocks) - min(clocks) + self.step == dt.timedelta(days=1):
            raise _Misfit(
                f"{_where(rows)}: the times start at {clocks[0]:%H:%M} and pass midnight, so the first period is not "
                "clear. Add the dates, or write the end of the day as 24:00."
            )

    def _skipped_hour(self) -> dt.datetime | None:
        gaps = [(a, b - a) for a, b in pairwise(self.distinct) if b - a > self.step]
        if len(gaps) != 1 or gaps[0][1] != self.step + HOUR or self.distinct[0].tzinfo is not None:
            return None
        return gaps[0][0] if (gaps[0][0] + self.step).hour in NIGHT else None

    def _keys(self, rows: Rows) -> list[tuple[Any, ...]]:
        names = [column.name for column in rows.table.columns if column.kind == "name"]
        return list(rows.tuples(*names)) if names else [()] * len(rows.numbers)

    def _repeated_hour(self, columns: list[list[Any]]) -> dt.datetime | None:
        twice = {
            moment.replace(minute=0, second=0)
            for rows, column in zip(self.tables, columns, strict=True)
            for (moment, _), count in Counter(zip(column, self._keys(rows), strict=True)).items()
            if moment and count > 1 and (rows.table.key or not any(rows.numbers))
        }
        twice |= {moment.replace(minute=0, second=0) for stamp, moment in self.moments.items() if stamp.is_repeat}
        hour = twice.pop() if len(twice) == 1 else None
        return hour if hour and hour.hour in NIGHT and hour.tzinfo is None else None

    def _after_the_repeat(self, rows: Rows, column: list[Any], hour: dt.datetime) -> list[Any]:
        """Place the rows of the repeated hour. Of two rows that are alike in the repeated hour, the marked one is an
        hour later, or else the second."""
        marks = [bool(stamp and stamp.is_repeat) for stamp in rows.values("period")]
        if any(marks):
            return [
                m and m + HOUR * (is_marked or m >= hour + HOUR) for m, is_marked in zip(column, marks, strict=True)
            ]
        keys = list(zip(column, self._keys(rows), strict=True))
        counts, seen, moved = Counter(keys), set(), []
        for number, key in zip(rows.numbers, keys, strict=True):
            moment = key[0]
            if moment and hour <= moment < hour + HOUR and counts[key] != 2:
                raise _Misfit(
                    f"{place(rows.source, number, rows.period_header)}: {quoted(self._text(moment))} comes twice on "
                    "this day, and this row could be in either. Give the offsets from UTC, or number the periods."
                )
            moved.append(moment and moment + HOUR * (moment >= hour + HOUR or (moment >= hour and key in seen)))
            seen.add(key)
        return moved
