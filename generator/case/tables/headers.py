"""Which column each header cell stands for."""

import re
from collections.abc import Collection
from functools import lru_cache
from typing import Any

from ...errors import nearest, quoted
from ..schema import OTHER_NAMES_OF_COLUMNS, PARAMETER_PREFIX, Column, Table
from . import cells
from .grid import Problems, place
from .measures import depends_on_the_period, is_own_unit, refusal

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


def split_header(cell: Any) -> tuple[str, str]:
    """`Ramp Up (MW/h)` becomes `ramp_up` and `mw/h`."""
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
    return len({known_column(table, cell) for cell in row if not cells.is_empty(cell)} - {None})


def time_positions(header: list[Any]) -> tuple[list[int], list[int]]:
    """The columns that may give the period, and those that give only a date. `period` itself comes before all."""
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
        if cells.is_empty(cell):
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
            remedy = " If it is only a remark, put # before its header." * absent[meant].optional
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
