"""Text files, in the encodings that people save them in."""

from pathlib import Path
from typing import NamedTuple

import charset_normalizer

from ...errors import InputError
from ..schema import MOST_BYTES

_ENCODINGS = ["utf_8", "utf_16", "utf_32", "utf_16_le", "utf_16_be", "cp1252"]


class File(NamedTuple):
    """One that has been read, or unpacked."""

    name: str
    raw: bytes


def read_text(path: Path | File) -> str:
    """Return the text of a file, in whichever of the usual encodings it was saved."""
    raw = path.raw if isinstance(path, File) else read_bytes(path)
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path.name}: this is a workbook, not text. Save it as CSV.")
    readings = charset_normalizer.from_bytes(raw.rstrip(b"\x1a"), cp_isolation=_ENCODINGS, threshold=1.0)
    for reading in sorted(readings, key=lambda each: each.encoding != "utf_8"):  # valid UTF-8 is no accident
        if "\x00" not in (text := str(reading).lstrip("\ufeff").rstrip("\x1a\x00")):
            return text
    raise InputError(f"{path.name}: this is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8.")


def read_bytes(path: Path) -> bytes:
    try:
        if not path.is_file():
            raise InputError(f"{path}: there is no such file.")
        if path.stat().st_size > MOST_BYTES:
            raise InputError(f"{path.name}: the file is larger than the limit of {MOST_BYTES // 10**6} MB.")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None
