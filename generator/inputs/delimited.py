"""CSV files, in the encodings and dialects that people save them in."""

import codecs
import csv
import io
import re
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from ..errors import InputError
from .cells import escape_formula
from .grid import Grid
from .schema import MOST_BYTES, MOST_ROWS

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LINES_SNIFFED = 200


def read_text(path: Path) -> str:
    try:
        if not path.is_file():
            raise InputError(f"{path}: there is no such file.")
        if path.stat().st_size > MOST_BYTES:
            raise InputError(f"{path.name}: the file is larger than the limit of {MOST_BYTES // 10**6} MB.")
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path.name}: this is a workbook, not text. Save it as CSV.")
    for encoding in _likely_encodings(raw):
        try:
            text = raw.decode(encoding).lstrip("\ufeff").rstrip("\x1a\x00")
        except UnicodeDecodeError:
            continue
        if "\x00" not in text:
            return text
    raise InputError(f"{path.name}: this is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8.")


def _likely_encodings(raw: bytes) -> list[str]:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return [encoding]
    head = raw[:2000]
    if head.count(0) > len(head) / 4:
        return ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    return ["utf-8", "cp1252"]


def read_grid(path: Path, header_score: Callable[[list[str]], int]) -> Grid:
    """Split a file at the delimiter under which some row looks most like the expected header."""
    text = read_text(path).replace("\r\r\n", "\r\n")
    if max(text.count("\n"), text.count("\r")) > MOST_ROWS:
        raise InputError(f"{path.name}: the file has more than the limit of {MOST_ROWS:,} rows.")
    head = [line[:5000] for line in re.split(r"\r\n|\r|\n", text[:200_000]) if line.strip(" \t,;")][:_LINES_SNIFFED]

    def score(delimiter: str) -> int:
        return max((header_score(next(csv.reader([line], delimiter=delimiter))) for line in head), default=0)

    delimiter = max(",;\t|", key=score)
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    rows: list[tuple[int, list[str]]] = []
    try:
        rows.extend(enumerate(reader, start=1))
    except csv.Error as error:
        raise InputError(f"{path.name}, row {len(rows) + 1}: {error}. Is a quote left open?") from None
    return Grid(path.name, rows, delimiter)


def csv_text(frame: pd.DataFrame) -> str:
    """Clean CSV, in which no name can run as a spreadsheet formula."""
    columns = []
    for _, column in frame.items():
        cells = column.astype(object).where(column.notna(), None).tolist()
        if not pd.api.types.is_numeric_dtype(column):
            cells = [escape_formula(cell) if isinstance(cell, str) else cell for cell in cells]
        columns.append(cells)
    text = io.StringIO()
    # Where semicolons or tabs separate cells, an unquoted one would start a cell that could be a formula.
    risky = any(isinstance(cell, str) and re.search(r"[;\t\r]", cell) for cells in columns for cell in cells)
    writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC if risky else csv.QUOTE_MINIMAL)
    text.write(",".join(map(str, frame.columns)) + "\n")
    writer.writerows(zip(*columns, strict=True))
    return text.getvalue()
