"""CSV files, in the dialects that people save them in."""

import csv
import io
import re
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from ...errors import InputError
from ...runtime.memory import without_collections
from ..schema import MOST_ROWS
from .cells import escape_formula, unescape_formula
from .grid import Grid
from .text import File, decoded, decoded_bytes

_LINES_SNIFFED = 200


def read_grid(path: Path | File, header_score: Callable[[list[str]], int]) -> Grid:
    """Split a file at the delimiter under which some row looks most like the expected header."""
    text, warnings = decoded_bytes(path, path.raw) if isinstance(path, File) else decoded(path)
    text = text.replace("\r\r\n", "\r\n")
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
    if "'" in text:
        rows = [(number, list(map(unescape_formula, row))) for number, row in rows]
    return Grid(path.name, rows, delimiter, warnings)


@without_collections()
def csv_text(frame: pd.DataFrame) -> str:
    """Clean CSV, in which no name can run as a spreadsheet formula."""
    columns, risky = [], False
    for _, column in frame.items():
        cells = (column.astype(object).where(column.notna(), None) if column.hasnans else column).tolist()
        if not pd.api.types.is_numeric_dtype(column):
            escaped = {cell: escape_formula(cell) for cell in set(cells) if isinstance(cell, str)}
            # Where semicolons or tabs separate cells, an unquoted one would start a cell that could be a formula.
            risky |= any(re.search(r"[;\t\r]", cell) for cell in escaped)
            cells = [escaped.get(cell, cell) for cell in cells]
        columns.append(cells)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC if risky else csv.QUOTE_MINIMAL)
    text.write(",".join(map(str, frame.columns)) + "\n")
    writer.writerows(zip(*columns, strict=True))
    return text.getvalue()
