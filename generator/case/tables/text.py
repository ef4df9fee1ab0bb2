"""Text files, in the encodings that people save them in."""

import codecs
import re
from pathlib import Path
from typing import NamedTuple

from ...errors import InputError, quoted
from ..schema import MOST_BYTES

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


# The letters beyond ASCII of each language that Windows-1252 serves.
_ALPHABETS = ("àâæçéèêëîïôœùûüÿ", "äöüßé", "áéíñóúü", "áàâãçéêíóôõúü", "àèéìíòóù", "åäöæøé", "áðéíóúýþæö", "àçèéíïòóúü")
_WORD = re.compile(r"[^\x00-\x40\x5b-\x60\x7b-\x7f\xa0]+")
_SIGNS = "€£¥¢°ºª²µ§©®™–—‘’“”«»…·×"


def read_text(path: Path) -> str:
    return decoded(path)[0]


def decoded(path: Path) -> tuple[str, list[str]]:
    """The text, and a warning if it seems to be in another code page than the one that it was read in."""
    return decoded_bytes(path, read_bytes(path))


def read_bytes(path: Path) -> bytes:
    try:
        if not path.is_file():
            raise InputError(f"{path}: there is no such file.")
        if path.stat().st_size > MOST_BYTES:
            raise InputError(f"{path.name}: the file is larger than the limit of {MOST_BYTES // 10**6} MB.")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None


class File(NamedTuple):
    """One that has been read, or unpacked."""

    name: str
    raw: bytes


def decoded_bytes(path: Path | File, raw: bytes) -> tuple[str, list[str]]:
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path.name}: this is a workbook, not text. Save it as CSV.")
    for encoding in likely_encodings(raw):
        try:
            text = raw.decode(encoding).lstrip("\ufeff").rstrip("\x1a\x00")
        except UnicodeDecodeError as error:
            if encoding == "utf-8" and _is_mostly_utf_8(raw):
                line = raw.count(b"\n", 0, error.start) + 1
                raise InputError(
                    f"{path.name}, line {line}: a character here is not UTF-8, as the rest is. Retype it."
                ) from None
            continue
        if "\x00" not in text:
            return text, _garbled(path, text) if encoding == "cp1252" else []
    raise InputError(f"{path.name}: this is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8.")


def _garbled(path: Path | File, text: str) -> list[str]:
    """Words of another script come out as runs of accents, or as mixes of them that no language has."""
    for word in dict.fromkeys(_WORD.findall(text)):
        accents = [letter for letter in word.lower() if not letter.isascii() and letter not in _SIGNS]
        is_western = any(set(accents) <= set(alphabet) for alphabet in _ALPHABETS)
        if not is_western or (len(accents) > 2 and len(accents) == len(word)) or re.match("£[a-zó]{2}", word):
            return [
                f"{path.name}: the file is not in UTF-8, so it is read as Windows-1252, and {quoted(word)} looks "
                "garbled. If it is in another code page, save it as UTF-8."
            ]
    return []


def _is_mostly_utf_8(raw: bytes) -> bool:
    """Reading such a file as Windows-1252 would garble all its other accents."""
    text = raw.decode("utf-8", "replace")
    return len(text) - len(text.encode("ascii", "ignore")) >= 2 * text.count("\ufffd")


def likely_encodings(raw: bytes) -> list[str]:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return [encoding]
    head = raw[:2000]
    if head.count(0) > len(head) / 4:
        return ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    return ["utf-8", "cp1252"]
