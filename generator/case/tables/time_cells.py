"""One cell of a period column: a number, a label such as `H1Q2`, or a time."""

import datetime as dt
import re
from typing import Any, NamedTuple

from ...errors import quoted
from .grid import CellError, decimal_mark_shown, to_number

NO_DATE = dt.datetime(1900, 1, 1)
HOUR, DAY = dt.timedelta(hours=1), dt.timedelta(days=1)
NIGHT = (23, 0, 1, 2, 3)  # the hours at which clocks are changed
_SPREADSHEET_EPOCH = dt.datetime(1899, 12, 30)
_SPREADSHEET_DAYS = range(20_000, 80_000)  # from 1954 to 2119, and beyond any period's number
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "bst": 1, "west": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")

_LABEL = re.compile(r"(?:(h|he|hr|hour)|p|t|period|(q|qh))[ _-]?(\d{1,5})(?:[ _-]?q([1-4]))?")
# The hour that comes twice in autumn: 3A and 3B, 2 and 2X or 2*, and 2B:15.
_TURN = re.compile(r"(?:(?<=\d)|(?<=\d ))([abx*])(?=$|:\d\d|[ _-]?q[1-4]$)")
_DATE = re.compile(r"(?P<a>\d{1,4}|[a-z]{3,9})(?P<mark>[-/. ])(?P<b>\d{1,2}|[a-z]{3,9}),?[-/. ](?P<c>\d{4}|\d{1,2})\b")
_DATE_BEFORE_T = re.compile(r"(?<=\d)t(?=\d)")
_CLOCK = re.compile(
    r"(?P<h>\d{1,2})[:h.](?P<m>\d\d)(?::(?P<s>\d\d)(?:\.\d+)?)? ?(?P<half>am|pm)?"
    r" ?\(?(?P<zone>[a-z]{1,4})?(?:(?P<sign>[+-])(?P<oh>\d{1,2}):?(?P<om>\d\d)?)?\)?"
)
_RANGE = re.compile(r" [-–] |–| to |(?<=^\d\d:\d\d)-(?=\d\d:\d\d$)|(?<=^\d:\d\d)-(?=\d\d?:\d\d$)")
_FORMS = "Write a whole number from 1, a label such as H1 or H1Q2, or a time such as 2025-06-21 13:00."


class Label(NamedTuple):
    """`Label` is a period's number, and the length in hours that its label implies."""

    number: int
    hours: float
    turn: int = 0  # 1 or 2 in an hour that comes twice


class Stamp(NamedTuple):
    """`Stamp` is a time under either order of day and month. A reading that gives no date is None."""

    day_first: dt.datetime | None
    month_first: dt.datetime | None
    dated: bool = True
    length: dt.timedelta | None = None  # of a range
    is_repeat: bool = False  # it is marked as the second time that the clock shows this

    @property
    def moment(self) -> dt.datetime:
        """Return the time under either order, for what does not depend on the date."""
        moment = self.day_first or self.month_first
        assert moment is not None
        return moment

    @property
    def since_midnight(self) -> dt.timedelta:
        """Return the span since midnight of a time with no date. 24:00 is a whole day."""
        return self.moment.replace(tzinfo=None) - NO_DATE

    def later(self, by: dt.timedelta) -> "Stamp":
        day_first, month_first = (moment and moment + by for moment in self[:2])
        return Stamp(day_first, month_first, self.dated, is_repeat=self.is_repeat)


class Described(NamedTuple):
    """`Described` is a cell with what other columns of its row say about it."""

    cell: Any
    end: Any = None
    turn: int = 0


def read_period(cell: Any) -> int | Label | Stamp:
    if isinstance(cell, Described):
        return _in_turn(_until(read_period(cell.cell), None if cell.end is None else read_period(cell.end)), cell.turn)
    if isinstance(cell, dt.date | dt.time | dt.timedelta):
        return _from_a_program(cell)
    text = " ".join(str(cell).lower().split())
    mark = _TURN.search(_RANGE.split(text)[0])
    return _in_turn(_unmarked(_TURN.sub("", text).strip(), cell), 0 if mark is None else 1 if mark[1] == "a" else 2)


def _in_turn(period: int | Label | Stamp, turn: int) -> int | Label | Stamp:
    if isinstance(period, Stamp):
        return period._replace(is_repeat=period.is_repeat or turn == 2)
    if not turn:
        return period
    return (period if isinstance(period, Label) else Label(period, 1.0))._replace(turn=turn)


def _until(start: int | Label | Stamp, end: Any) -> int | Label | Stamp:
    if not isinstance(start, Stamp) or not isinstance(end, Stamp):
        return start
    pairs = [(first, last) for first, last in zip(start[:2], end[:2], strict=True) if first and last]
    if None in (start.moment.tzinfo, end.moment.tzinfo):
        pairs = [(first.replace(tzinfo=None), last.replace(tzinfo=None)) for first, last in pairs]
    # The wrong order of day and month makes a range last for weeks.
    length = min((last - first for first, last in pairs), key=abs, default=None)
    is_exact = start.dated and end.dated and length is not None and length >= -HOUR
    return start._replace(length=length if is_exact or length is None else length % DAY)


def _unmarked(text: str, cell: Any) -> int | Label | Stamp:
    if label := _LABEL.fullmatch(text):
        return _from_label(cell, *label.groups())
    first, *others = _RANGE.split(text)
    if isinstance(cell, str) and (stamp := _from_text(first, cell)):
        return _until(stamp, _from_text(others[0], cell) if others else None)
    try:
        value = to_number(text if isinstance(cell, str) else cell, decimal_mark_shown(text) or ".")
    except CellError:
        raise CellError(f"{quoted(cell)} is no period. {_FORMS}") from None
    if int(value) in _SPREADSHEET_DAYS:
        return _from_a_program(_SPREADSHEET_EPOCH + dt.timedelta(minutes=round(value * 24 * 60)))
    return _counted_from_1(value)


def _counted_from_1(value: float) -> int:
    if value == 0:
        raise CellError("0 is no period. Periods are whole numbers from 1, so add 1 to a column that counts from 0.")
    if value != int(value) or value < 1:
        raise CellError(f"{value:g} is no period. Periods are whole numbers from 1.")
    return int(value)


def _from_label(cell: Any, hourly: str | None, quarterly: str | None, digits: str, quarter: str | None) -> int | Label:
    number = _counted_from_1(int(digits))
    if quarter and not hourly:
        raise CellError(f"{quoted(cell)} is no period. {_FORMS}")
    if quarter:
        return Label(4 * (number - 1) + int(quarter), 0.25)
    return Label(number, 1.0 if hourly else 0.25) if hourly or quarterly else number


def _from_a_program(value: dt.date | dt.time | dt.timedelta) -> Stamp:
    if isinstance(value, dt.timedelta):
        moment = NO_DATE + value
    elif isinstance(value, dt.time):
        moment = dt.datetime.combine(NO_DATE, value)
    elif isinstance(value, dt.datetime):
        offset = value.utcoffset()  # a named zone would make differences ignore a change of the clocks
        zone = None if offset is None else dt.timezone(offset)
        moment = dt.datetime.combine(value.date(), value.time(), zone)
    else:
        moment = dt.datetime.combine(value, dt.time())
    moment = (moment + dt.timedelta(seconds=0.5)).replace(microsecond=0, fold=0)
    return Stamp(moment, moment, isinstance(value, dt.date))


def _from_text(text: str, cell: str) -> Stamp | None:
    text = _DATE_BEFORE_T.sub(" ", text)
    date = _DATE.match(text)
    rest = text[date.end() :].strip(" ,") if date else text
    clock = _CLOCK.fullmatch(rest or "0:00")
    if clock is None or (date is None and ":" not in rest and "h" not in rest):
        return None
    since_midnight, zone = _clock(clock, cell)
    days = _days(date) if date else (NO_DATE, NO_DATE)
    if days == (None, None):
        raise CellError(f"{quoted(cell)} has no such date, with either the day or the month first.")
    day_first, month_first = (day and (day + since_midnight).replace(tzinfo=zone) for day in days)
    return Stamp(day_first, month_first, date is not None)


def _clock(clock: re.Match[str], cell: str) -> tuple[dt.timedelta, dt.timezone | None]:
    hour, minute, second = (int(clock[part] or 0) for part in "hms")
    offset = dt.timedelta(hours=int(clock["oh"] or 0), minutes=int(clock["om"] or 0))
    if (hour, minute, second) > (12 if clock["half"] else 24, 59 * bool(clock["half"]), 59) or max(minute, second) > 59:
        raise CellError(f"{quoted(cell)} has no such time of day.")
    if (clock["zone"] or "z") not in _ZONES or offset > dt.timedelta(hours=14):
        raise CellError(f"{quoted(cell)} has an unknown time zone. Write an offset, such as +02:00.")
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"] == "pm")
    offset = offset * (-1 if clock["sign"] == "-" else 1) + dt.timedelta(hours=_ZONES[clock["zone"] or "z"])
    zone = dt.timezone(offset) if clock["zone"] or clock["sign"] else None
    return dt.timedelta(hours=hour, minutes=minute, seconds=second), zone


def _days(date: re.Match[str]) -> tuple[dt.datetime | None, dt.datetime | None]:
    """Read a date with the day first, and with the month first. They are the same where the text leaves no doubt."""
    a, b, c = date["a"], date["b"], date["c"]
    if a.isdigit() and len(a) == 4:
        return _day(a, b, c), _day(a, b, c)
    day_first, month_first = _day(c, b, a), _day(c, a, b)
    if a.isalpha() or b.isalpha() or date["mark"] == ".":
        return day_first or month_first, day_first or month_first
    return day_first, month_first


def _day(year: str, month: str, day: str) -> dt.datetime | None:
    try:
        number = _MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month)
        return dt.datetime(int(year) + 2000 * (len(year) <= 2), number, int(day))
    except ValueError:
        return None
