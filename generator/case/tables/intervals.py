"""Rows that name their time by its end, that last longer than a period, or that number an hour which comes twice."""

import datetime as dt
from itertools import pairwise

from ..schema import MOST_ROWS
from .grid import Problems, place
from .headers import DATE_NAMES, END_NAMES, HOUR_NAMES, squashed
from .rows import Rows
from .time_cells import DAY, HOUR, NIGHT, Label, Stamp

_INCLUSIVE_ENDS = (dt.timedelta(0), dt.timedelta(seconds=1), dt.timedelta(minutes=1))  # as in 13:00 - 13:59


def number_past_the_repeat(tables: list[Rows], periods: int, problems: Problems) -> None:
    """With the hours 1, 2, 3A, 3B and 4, hour 4 is period 5."""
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
    """Rewrites a column of times so that each row has the start of one period. Whether that has worked."""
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
    """The header may say that the times are ends, or whole days."""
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
    """A period in which the clocks change looks an hour longer or shorter than it is."""
    if start.length is None:
        return 1
    is_at_night = start.moment.hour in NIGHT and start.moment.tzinfo is None
    if is_at_night and (start.length == step + HOUR) and has_a_short_day:
        return 1
    if start.length % DAY == (step - HOUR) % DAY and start.length < DAY and is_at_night:
        return 1
    length = start.length or DAY
    return next(((length + rest) // step for rest in _INCLUSIVE_ENDS if not (length + rest) % step), None)
