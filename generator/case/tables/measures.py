"""The unit of measure in a header. It is the column's own, or is converted, or is refused. None is dropped."""

import re
from typing import NamedTuple

from ...errors import quoted
from .currencies import without_currency
from .grid import Problems
from .rows import Rows

# Words that say nothing about the size of a number.
_REMARKS = re.compile(r"\b(in|optional|required|net|gross|max|maximum|min(?=\.? mw)|nominal|real|(19|20)\d\d)\b")
_SPELLINGS = {
    r"megawatt[ -]?hours?|mw[ ·*-]h\b": "mwh",
    r"megawatts?|\bmw ?(el?|ac)\b": "mw",
    r"\b(hours?|hrs?)\b": "h",
    r"\bradians?\b": "rad",
    r"\bper\b(?! unit)": "/",
    r"\b(fraction|ratio|probability)\b|\b0 ?(-|–|to|\.\.+|,) ?1\b": "share",
}
_LENGTH_OF_A_PERIOD = re.compile(r"(\d+)[ -]?(min|h)")
_NAMED_LENGTHS = {"quarter": 0.25, "half": 0.5}


class _Reading(NamedTuple):
    always: tuple[str, ...]
    hourly: tuple[str, ...] = ()  # the same as the column's own unit if a period is an hour


_READINGS = {
    "MW": _Reading(("mw", "mva", "mwh/h"), ("mwh", "mwh/period")),
    "MW or MWh in a period": _Reading(("mw", "mwh/h"), ("mwh", "mwh/period")),
    "MWh": _Reading(("mwh",)),
    "MW per hour": _Reading(("mw/h",), ("mw", "mw/period")),
    "MW per radian": _Reading(("mw/rad",)),
    "per MWh": _Reading(("/mwh", "mwh", "/mw/h"), ("/mw",)),
    "per start": _Reading(("/start", "/startup", "start")),
    "share": _Reading(("share",)),
    "share per hour": _Reading(("share", "share/h", "/h", "1/h"), ("share/period", "/period")),
    "hours": _Reading(("h",)),
    "radians": _Reading(("rad",)),
}


def _plain(measure: str, unit: str) -> str:
    text = measure.replace("_", " ")
    text = _REMARKS.sub("", without_currency(text) if unit.startswith("per ") else text)
    for spelling, plain in _SPELLINGS.items():
        text = re.sub(spelling, plain, text)
    return re.sub(r"[\s,;:.()\[\]-]", "", text)


def is_own_unit(measure: str, unit: str) -> bool:
    return _plain(measure, unit) in ("", *_READINGS[unit].always)


def depends_on_the_period(measure: str, unit: str) -> bool:
    return _plain(measure, unit) in _READINGS[unit].hourly


def refusal(where: str, measure: str, hint: str) -> str:
    return f"{where}: the header gives the values in {quoted(measure)}. Convert them, or correct it. {hint}".strip()


def hours_named(measure: str) -> float | None:
    """The length of a period, if the header of a column of periods gives one."""
    if found := _LENGTH_OF_A_PERIOD.search(measure):
        return int(found[1]) / (60 if found[2] == "min" else 1)
    return next((hours for word, hours in _NAMED_LENGTHS.items() if word in measure), None)


def convert_by_the_period(rows: Rows, hours: float, spans_periods: bool, problems: Problems) -> None:
    """Energy in a period becomes MW. What could be meant for an hour or for a period is refused where those differ."""
    for column, (where, measure) in rows.measures.items():
        is_energy = _plain(measure, column.unit).startswith("mwh")
        if hours == 1 and not (spans_periods and is_energy):
            continue
        if column.unit != "MW or MWh in a period" or spans_periods:
            problems.errors.append(refusal(where, measure, column.hint))
        elif column.name in rows.cells:
            rows.cells[column.name] = [value and value / hours for value in rows.cells[column.name]]
            problems.warnings.append(energy_note(where, hours))


def energy_note(where: str, hours: float) -> str:
    return f"{where}: MWh are read as those of a period of {60 * hours:g} minutes, so 1 MWh is {1 / hours:g} MW."
