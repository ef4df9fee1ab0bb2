"""Single cells: numbers in either decimal convention, and names that stay text."""

import datetime
import math
import numbers
import re
from collections.abc import Iterable
from typing import Any

from ...errors import quoted
from ..schema import LARGEST_NUMBER

_SPACED_THOUSANDS = re.compile(r"[+-]?\d{1,3}([ \u00a0\u202f\u2009'\u2019]\d{3})+([.,]\d*)?")
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_PLAIN = {mark: re.compile(rf"[+-]?(\d+[{mark}]?\d*|[{mark}]\d+)([eE][+-]?\d+)?", re.ASCII) for mark in ".,"}
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{group}]\d{{3}})+([{mark}]\d*)?", re.ASCII) for mark, group in (".,", ",.")
}
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_WHOLE_WITH_ZEROS = re.compile(r"(-?(?:0|[1-9]\d*))[.,]0{1,2}")
_FRACTION = re.compile(r"-?\d+[.,]\d*[1-9]\d*")


class CellError(ValueError):
    """Says what is wrong with a cell; the caller adds where it is."""


def is_empty(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def _tidy_number(text: str) -> str:
    text = text.strip().replace("\u2212", "-")
    return re.sub(r"[^\d.,+-]", "", text) if _SPACED_THOUSANDS.fullmatch(text) else text


def decimal_mark_shown(cell: Any) -> str | None:
    """The decimal mark that this cell proves its file to use, if it proves one."""
    if not isinstance(cell, str) or ("." not in cell and "," not in cell):
        return None
    text = _tidy_number(cell)
    marks = [mark for mark in ".," if _PLAIN[mark].fullmatch(text) or _GROUPED[mark].fullmatch(text)]
    return marks[0] if len(marks) == 1 else None


def reads_either_way(cell: Any) -> bool:
    return isinstance(cell, str) and bool(_EITHER_WAY.fullmatch(_tidy_number(cell)))


def to_number(cell: Any, decimal_mark: str | None) -> float:
    if isinstance(cell, str):
        value = _text_to_number(cell, decimal_mark)
    elif isinstance(cell, numbers.Number) and not isinstance(cell, bool | complex):
        value = float(str(cell))
    else:
        raise CellError(f"{quoted(cell)} is not a number.")
    if not math.isfinite(value):
        raise CellError(f"{quoted(cell)} is not a finite number.")
    if abs(value) > LARGEST_NUMBER:
        raise CellError(f"{value:g} is beyond the limit of {LARGEST_NUMBER:g}.")
    return value


def to_share(cell: Any, decimal_mark: str | None) -> float:
    """A number, a percentage or a fraction."""
    if isinstance(cell, str) and cell.strip().endswith("%"):
        number = cell.strip().removesuffix("%")
        return round(to_number(number, decimal_mark_shown(number) or ("," if "," in number else ".")) / 100, 15)
    if isinstance(cell, str) and (fraction := re.fullmatch(r"\s*(\d{1,9})\s*/\s*([1-9]\d{0,8})\s*", cell)):
        return int(fraction[1]) / int(fraction[2])
    return to_number(cell, decimal_mark)


def _text_to_number(cell: str, mark: str | None) -> float:
    if mark == "." and _PLAIN["."].fullmatch(cell):
        return float(cell)
    text = _tidy_number(cell)
    if mark is None and _EITHER_WAY.fullmatch(text):
        whole, fraction = re.sub("[.,]", "", text), text.replace(",", ".")
        raise CellError(
            f"{quoted(cell)} is ambiguous: the separator may mark thousands ({whole}) or decimals ({fraction}). "
            f"Write {whole} or {text}0."
        )
    mark = mark or "."
    if _PLAIN[mark].fullmatch(text) or _GROUPED[mark].fullmatch(text):
        return float(text.replace("," if mark == "." else ".", "").replace(mark, "."))
    if decimal_mark_shown(cell):
        raise CellError(f'{quoted(cell)} is ambiguous: the other numbers in this table mark decimals with "{mark}".')
    if text.lstrip("+-").lower() in ("nan", "inf", "infinity"):
        raise CellError(f"{quoted(cell)} is not a finite number.")
    raise CellError(f"{quoted(cell)} is not a number.")


def to_name(cell: Any) -> str:
    if isinstance(cell, str):
        if re.search("[\x00\ud800-\udfff]", cell):
            raise CellError(f"{quoted(cell)} holds a character that no text file can store.")
        return cell.strip()
    if isinstance(cell, datetime.date | datetime.time):
        raise CellError(f"the spreadsheet made a date of this name ({cell}). Format the column as text and retype it.")
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return str(cell)


def whole_number_spellings(names: Iterable[str]) -> dict[str, str]:
    """Map `1.0` to `1`, unless names such as `1.1` show that the decimals are meant."""
    known = set(names)
    decimals_are_meant = any(_FRACTION.fullmatch(name) for name in known)
    matches = filter(None, map(_WHOLE_WITH_ZEROS.fullmatch, known))
    return {match[0]: match[1] for match in matches if not decimals_are_meant or match[1] in known}


def escape_formula(name: str) -> str:
    return "'" + name if _FORMULA.match(name) and not _PLAIN["."].fullmatch(name) else name


def unescape_formula(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text
