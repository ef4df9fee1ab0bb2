"""Currencies and units of measure in headers and cells. Each is the column's own, is converted, or is refused."""

import re
from typing import NamedTuple

from ...errors import quoted
from .grid import Problems, Rows

_SIGNS = {"€": "EUR", "£": "GBP", "R$": "BRL", "US$": "USD", "A$": "AUD", "AU$": "AUD", "C$": "CAD", "CA$": "CAD"}
_SIGNS |= {"NZ$": "NZD", "₹": "INR", "₩": "KRW", "₺": "TRY", "ZŁ": "PLN", "KČ": "CZK", "EURO": "EUR", "EUROS": "EUR"}
_SHARED_SIGNS = {
    "$": ("USD", "AUD", "CAD", "NZD", "SGD", "MXN", "CLP", "COP", "ARS", "BRL"),
    "¥": ("JPY", "CNY"),
    "KR": ("SEK", "NOK", "DKK"),
}
_CODES = {*_SIGNS.values(), *(code for codes in _SHARED_SIGNS.values() for code in codes), "CHF", "HUF", "RON", "ZAR"}
_ANY = "|".join(map(re.escape, sorted({*_SIGNS, *_SHARED_SIGNS, *_CODES}, key=len, reverse=True)))
_PER_MWH = r"(?:\s*/\s*MWh)?"
_BEFORE = re.compile(rf"\s*([-+\u2212]?)\s*({_ANY})\s*([-+\u2212]?[\d.,].*?){_PER_MWH}\s*", re.I)
_AFTER = re.compile(rf"\s*(.*?\d)\s*({_ANY}){_PER_MWH}\s*", re.I)
_NAMED = re.compile(rf"(?<![^\W\d_])({_ANY})(?![^\W\d_])", re.I)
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


class Money(float):
    """A spreadsheet's number that is shown with a currency."""

    currency = ""


def _code(sign: str) -> str:
    return _SIGNS.get(sign.upper(), sign.upper())


def split_currency(cell: object) -> tuple[object, str]:
    """The cell without its currency, and that currency if it has one."""
    if not isinstance(cell, str):
        return cell, getattr(cell, "currency", "")
    if before := _BEFORE.fullmatch(cell):
        return before[1] + before[3], _code(before[2])
    after = _AFTER.fullmatch(cell)
    return (after[1], _code(after[2])) if after else (cell, "")


def currency_named(text: str) -> str:
    """In a header's unit of measure, or in a cell's number format."""
    found = _NAMED.search(re.sub(r"\[\$([^-\]]*)[^\]]*\]", r" \1 ", text))
    return _code(found[1]) if found else ""


def without_currency(text: str) -> str:
    """A thousand or a cent of one stays, as in `k€`."""
    return re.sub(r"\b(money|currency)\b", "", _NAMED.sub("", text))


def shown_as(value: float, number_format: str) -> float:
    money = Money(value)
    money.currency = currency_named(number_format)
    return money if money.currency else value


def check_one_currency(places: dict[str, str], problems: Problems) -> None:
    """`places` has each currency with where it first appears."""
    distinct = [name for name in places if not set(_SHARED_SIGNS.get(name, ())) & set(places)]
    if len(distinct) > 1:
        first, second = distinct[:2]
        problems.errors.append(
            f"{places[second]}: this price is in {second}, and {places[first]} is in {first}. Convert them to one "
            "currency."
        )


def currency_of_one(name: str, codes: tuple[str, ...]) -> bool:
    return name in codes or not set(_SHARED_SIGNS.get(name, ())).isdisjoint(codes)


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
