"""Finished runs kept on disk, so that a study which is stopped can go on."""

import hashlib
import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path
from typing import Any

from ...runtime.folders import write_file

Row = dict[str, Any]


def digest(*parts: Any) -> str:
    """A stored run is reused only for the very same input, options and release."""
    text = json.dumps([metadata.version("pricemaker"), *parts], sort_keys=True, default=str)
    return hashlib.sha256(text.encode()).hexdigest()[:20]


def store(folder: Path, key: str, row: Row) -> None:
    write_file(folder / "runs" / f"{key}.json", json.dumps(row))


def stored(folder: Path, key: str) -> Row | None:
    try:
        row = json.loads((folder / "runs" / f"{key}.json").read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return None
    return row if isinstance(row, dict) and "profit" in row else None


@contextmanager
def quietly() -> Iterator[None]:
    """A run's notes go into its row, and not a hundred times to the screen."""

    def never(_: logging.LogRecord) -> bool:
        return False

    logging.getLogger("pricemaker").addFilter(never)
    try:
        yield
    finally:
        logging.getLogger("pricemaker").removeFilter(never)
