"""CSV files, in the dialects that people save them in."""

import csv
import io
import re
from collections.abc import Callable
from itertools import repeat
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError
from ..schema import MOST_ROWS
from .cells import escape_formula, unescape_formula
from .grid import Grid
from .text import File, read_text

_LINES_SNIFFED = 200


def read_grid(path: Path | File, header_score: Callable[[list[str]], int]) -> Grid:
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
    if "'" in text:
        rows = [(number, list(map(unescape_formula, row))) for number, row in rows]
    return Grid(path.name, rows, delimiter)


def csv_text(frame: pd.DataFrame) -> str:
    """Clean CSV, in which no name can run as a spreadsheet formula. Each distinct cell is written only once."""
    coded = [pd.factorize(column) for _, column in frame.items()]
    distinct = [[escape_formula(c) if isinstance(c, str) else c for c in cells.tolist()] for _, cells in coded]
    # Where semicolons or tabs separate cells, an unquoted one would start a cell that could be a formula.
    is_risky = any(re.search(r"[;\t\r]", "".join(c for c in cells if isinstance(c, str))) for cells in distinct)
    quoting = csv.QUOTE_NONNUMERIC if is_risky else csv.QUOTE_MINIMAL
    columns = [
        np.array(_written([*cells, None], quoting), dtype=object)[codes].tolist()  # an empty cell has the code -1
        for (codes, _), cells in zip(coded, distinct, strict=True)
    ]
    rows = [row or '""' for row in map(",".join, zip(*columns, strict=True))]  # a blank line would be skipped
    return "\n".join([",".join(map(str, frame.columns)), *rows, ""])


def _written(cells: list[Any], quoting: Any) -> list[str]:
    lines: list[str] = []
    writer = csv.writer(SimpleNamespace(write=lines.append), lineterminator="\n", quoting=quoting)
    writer.writerows(zip(cells, repeat(0)))  # alone in its row, an empty cell would be quoted
    return [line.removesuffix(",0\n") for line in lines]
