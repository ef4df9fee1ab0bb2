"""Users' text files, plain or packed in .gz or .zip. Nothing is unpacked to disk."""

import gzip
import io
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import IO, NamedTuple

import charset_normalizer

from ...errors import InputError
from ..schema import MOST_BYTES, MOST_UNPACKED_BYTES

_ENCODINGS = ["utf_8", "utf_16", "utf_32", "utf_16_le", "utf_16_be", "cp1252"]
PACKED = (".gz", ".zip")
_DAMAGE = (EOFError, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile)


class File(NamedTuple):
    """A `File` has been read, or unpacked."""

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


def files_in(path: Path) -> Iterator[File]:
    whole, total = File(path.name, read_bytes(path)), 0
    for file in map(_gunzipped, _members(whole) if path.suffix.lower() == ".zip" else [whole]):
        if (total := total + len(file.raw)) > MOST_UNPACKED_BYTES:
            raise InputError(f"{path.name}: it unpacks to more than the limit of {MOST_UNPACKED_BYTES // 10**9} GB.")
        yield file


def _members(archive: File) -> Iterator[File]:
    try:
        with zipfile.ZipFile(io.BytesIO(archive.raw)) as opened:
            parts = {name: PurePosixPath(name).parts for name in sorted(opened.namelist()) if not name.endswith("/")}
            names = [name for name in parts if not any(part.startswith((".", "__MACOSX")) for part in parts[name])]
            if not names:
                raise InputError(f"{archive.name}: the archive holds no file.")
            for name in names:
                if name.lower().endswith(".zip"):
                    raise InputError(f"{archive.name}, {name}: an archive within an archive is not read. Unpack one.")
                with opened.open(name) as stream:
                    yield _within_the_limit(f"{archive.name}, {name}", stream)
    except _DAMAGE as error:
        raise _damaged(archive.name, error) from None
    except (RuntimeError, NotImplementedError) as error:  # a password, or a rare way of packing
        raise InputError(f"{archive.name}: it cannot be unpacked ({error}). Unpack it yourself.") from None


def _gunzipped(file: File) -> File:
    """Unpack a file if its content is gzip, since a browser may unpack a download and keep its name."""
    if not file.raw.startswith(b"\x1f\x8b"):
        return file
    try:
        with gzip.open(io.BytesIO(file.raw)) as stream:
            return _within_the_limit(file.name, stream)
    except _DAMAGE as error:
        raise _damaged(file.name, error) from None


def _within_the_limit(name: str, stream: IO[bytes] | gzip.GzipFile) -> File:
    if len(raw := stream.read(MOST_BYTES + 1)) > MOST_BYTES:
        raise InputError(f"{name}: it unpacks to more than the limit of {MOST_BYTES // 10**6} MB.")
    return File(name, raw)


def _damaged(name: str, error: Exception) -> InputError:
    return InputError(f"{name}: the file is cut short or damaged ({error}). Download it again.")
