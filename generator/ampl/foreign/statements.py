"""A user's AMPL files, cut into declarations and data. No command is ever passed on, so none can be run."""

import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ...case.tables.text import read_text
from ...errors import InputError, quoted
from ..rendering.library import Rendered, code_of

MOST_MEGABYTES = 50
_TOKEN = re.compile(r"""#[^\n]*|/\*.*?\*/|'(?:[^'\n]|'')*'|"(?:[^"\n]|"")*"|[;{}'"]|/\*|[^#;{}'"/]+|/""", re.S)
_COMMENT = re.compile(r"""('(?:[^'\n]|'')*'|"(?:[^"\n]|"")*")|#[^\n]*|/\*.*?\*/""", re.S)
_ONLY_LOOKS = "solve option options display csvdisplay print printf expand solexpand show xref check write shell close"
_ONLY_LOOKS += " remove cd quit exit reset model data"
_CHANGES = "let fix unfix drop restore objective problem include commands read table update delete purge redeclare"
_CHANGES += " load function call suffix node arc"
_BLOCKS = ("for", "repeat", "if", "else")
_DECLARES_DATA = re.compile(r"param\s*(?:default\s+\S+\s*)?:([^=]*):=|(?:set|param)\s+(\w+)")
_INFINITY = re.compile(r"""('(?:[^'\n]|'')*'|"(?:[^"\n]|"")*")|(?<![\w.])Infinity\b""")


class Datum(NamedTuple):
    """One statement of data, without comments."""

    text: str
    file: str
    line: int
    names: frozenset[str]  # of the sets and parameters that it gives
    has_infinity: bool


class Source(NamedTuple):
    model: Rendered  # the declarations with their comments, each line where it was
    data: list[Datum]
    notes: list[str]


class _Piece(NamedTuple):
    comments: str  # and the space before the code
    code: str
    line: int  # of the code

    @property
    def word(self) -> str:
        found = re.match(r"\w+", self.code)
        return found[0] if found else ""


def read_files(model: Path, data: list[Path]) -> Source:
    for path in (model, *data):
        if not path.is_file():
            raise InputError(f"{path}: there is no such file.")
        if path.stat().st_size > MOST_MEGABYTES * 1e6:
            raise InputError(f"{path.name}: it has more than the {MOST_MEGABYTES} MB that a file of AMPL may have.")
    return read_texts((model.name, read_text(model)), [(path.name, read_text(path)) for path in data])


def read_texts(model: tuple[str, str], data: list[tuple[str, str]]) -> Source:
    """Each file is its name and its text."""
    whole = _read(*model, is_data=False)
    for name, text in data:
        part = _read(name, text, is_data=True)
        if declared := re.search(r"\S", code_of(part.model.text)):
            line = part.model.text.count("\n", 0, declared.start()) + 1
            raise InputError(f"{name}, line {line}: this is neither data nor a command. Declare it in {model[0]}.")
        whole = whole._replace(data=whole.data + part.data, notes=whole.notes + part.notes)
    return whole


def _read(file: str, text: str, is_data: bool) -> Source:
    text, kept, data, not_run = re.sub(r"\r\n?", "\n", text), list[str](), list[Datum](), dict[str, int]()
    for piece in _pieces(file, text):
        word, code = piece.word, _without_comments(piece.code)
        is_command, stays = word in (*_ONLY_LOOKS.split(), *_CHANGES.split(), *_BLOCKS), False
        if word == "end":
            break
        if is_data and word in ("set", "param"):
            data.append(_datum(code, file, piece.line))
        elif re.fullmatch(r"(data|model)\s*;", code):
            is_data = word == "data"
        elif is_command or (is_data and word == "var") or "solve" in not_run:
            if "solve" not in not_run:
                _refuse_a_change(code, word, f"{file}, line {piece.line}")
            not_run.setdefault(word, piece.line)
        else:
            stays = code.strip() != ";"
        whole = piece.comments + piece.code
        kept.append(whole if stays else "\n" * whole.count("\n"))
    model = "".join(kept) + "\n"
    origins = tuple(f"{file}, line {line}" for line in range(1, model.count("\n") + 2))
    listed = ", ".join(f"{word} (line {line})" for word, line in not_run.items() if word)
    return Source(Rendered(model, (), origins), data, [f"{file}: these were not run: {listed}."] * bool(listed))


def _refuse_a_change(code: str, word: str, where: str) -> None:
    """To pass over it would be to solve another model than was meant."""
    inside = re.findall(r"(?:[{};]|\bthen|\belse)\s*(\w+)", code_of(code)) if word in _BLOCKS else []
    if word == "table" and re.search(r"\bOUT\b", code):
        return
    if changing := next((each for each in (word, *inside) if each in _CHANGES.split()), None):
        raise InputError(
            f"{where}: {quoted(changing)} would change the model or its data, and commands are never run. "
            "State it as a declaration or as data, or give the file with --data."
        )


def _pieces(file: str, text: str) -> Iterator[_Piece]:
    """Each ends at a semicolon outside all braces, or with a block of commands."""
    start, code_starts, depth, has_block, line = 0, -1, 0, False, 1
    for token in _TOKEN.finditer(text):
        word = token[0]
        if word in ("'", '"', "/*"):
            opened = text.count("\n", 0, token.start()) + 1
            raise InputError(f"{file}, line {opened}: this {'comment' if word == '/*' else 'quote'} is never closed.")
        if code_starts < 0 and word.strip() and not word.startswith(("#", "/*")):
            code_starts = token.end() - len(word.lstrip())
        depth += (word == "{") - (word == "}")
        has_block |= word == ";" and depth > 0 and text.startswith(_BLOCKS, code_starts)
        if (word == ";" and not (has_block and depth > 0)) or (word == "}" and has_block and depth == 0):
            line += text.count("\n", start, code_starts)
            yield _Piece(text[start:code_starts], text[code_starts : token.end()], line)
            line += text.count("\n", code_starts, token.end())
            start, code_starts, depth, has_block = token.end(), -1, 0, False
    if code_starts >= 0 and _without_comments(text[code_starts:]).strip() != "end":
        opened = line + text.count("\n", start, code_starts)
        raise InputError(f"{file}, line {opened}: this statement has no semicolon. Is the file cut short?")


def _without_comments(code: str) -> str:
    if "#" not in code and "/*" not in code:
        return code
    return _COMMENT.sub(lambda found: found[1] or " " + "\n" * found[0].count("\n"), code)


def _datum(code: str, file: str, line: int) -> Datum:
    code = re.sub(r"^((?:set|param)\s+\w+\s*(?:\[[^\]]*\]\s*)?)=", r"\1:=", code)
    header = _DECLARES_DATA.match(code)
    names = frozenset(re.findall(r"\w+", header[1] or header[2])) if header else frozenset()
    # MathProg has no word for it in data, and its own Infinity is the largest number.
    text = _INFINITY.sub(lambda found: found[1] or repr(sys.float_info.max), code) if "Infinity" in code else code
    return Datum(text, file, line, names, text != code)


def data_text(data: list[Datum]) -> tuple[str, tuple[str, ...]]:
    """With the origin of each line."""
    origins = [f"{each.file}, line {each.line + at}" for each in data for at in range(each.text.count("\n") + 1)]
    return "\n".join(["data;", *(each.text for each in data), ""]), ("the data", *origins)
