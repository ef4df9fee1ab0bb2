"""Currency signs and codes beside prices. They are dropped, but a case must keep to one."""

import re

from .grid import Problems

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
