"""The declarations of a rendered model, each with its tree and the comment above it."""

import re
from functools import lru_cache
from typing import NamedTuple

from .parser import Chain, Statement, parsed
from .statements import READS_A_FILE, File, Piece, Scanner
from .tree import Node, members

_KINDS = {"set": "set", "param": "parameter", "var": "variable", "maximize": "objective", "minimize": "objective"}
_COMMANDS = ("let", "fix", "unfix", "drop", "option", "solve", "for", "if", "repeat", "table", *READS_A_FILE)
_BESIDE = re.compile(r" *(#(?!##).*)")
_EQUATIONS = re.compile(r"(\(\d+\)(?:(?:, |-)\(\d+\))*) ")


class Declaration(NamedTuple):
    statement: Statement
    equations: str
    meaning: str
    section: str
    first_line: int  # of its code, from 1
    span: tuple[int, int]  # of its code in the text, with the semicolon

    @property
    def kind(self) -> str:
        return _KINDS.get(self.statement.keyword, "constraint")

    @property
    def name(self) -> str:
        return self.statement.name

    @property
    def chains(self) -> tuple[Chain, ...]:
        return self.statement.chains

    @property
    def items(self) -> tuple[Node, ...]:
        return self.statement.indexing.parts[:-1] if self.statement.indexing else ()

    @property
    def dummies(self) -> list[str]:
        """`(t,u) in RAMPS_UP, l in LINES: ...` has t, u and l."""
        plain = (m for item in self.items for m in members(item) if m.kind == "name" and not m.parts)
        return list(dict.fromkeys(member.word for member in plain))


@lru_cache(maxsize=32)
def declarations(model: str, origins: tuple[str, ...] = ()) -> tuple[Declaration, ...]:
    """Return the declarations of a text that holds no command. `origins` name its lines in an error."""
    found: list[Declaration] = []
    section = ""
    for piece in Scanner(File("model.mod", model, origins)):
        comments: list[str] = []
        for line in piece.comments.split("\n")[bool(found) : -1]:
            section = line.strip("# ") if line.lstrip().startswith("###") else section
            is_a_comment = line.lstrip().startswith("#") and not line.lstrip().startswith("###")
            comments = [*comments, line.strip("# \t")] if is_a_comment else []
        if piece.is_data or piece.word in _COMMANDS:
            raise piece.error(
                "templates hold declarations, and no commands or data. Give data with := or in the case, and fix a "
                "variable by a limit."
            )
        if piece.word not in ("check", "display", "printf"):
            found.append(_declaration(piece, " ".join(comments), section))
    return tuple(found)


def _declaration(piece: Piece, comment: str, section: str) -> Declaration:
    equations, beside = _EQUATIONS.match(comment), _BESIDE.match(piece.file.text, piece.span[1])
    meaning = beside[1].strip("# ") if beside else comment[equations.end() :] if equations else comment
    return Declaration(parsed(piece), equations[1] if equations else "", meaning, section, piece.line, piece.span)
