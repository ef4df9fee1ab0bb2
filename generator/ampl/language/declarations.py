"""The declarations of a rendered model, each with its tree and the comment above it."""

import re
from functools import lru_cache
from typing import NamedTuple

from .parser import Chain, Statement, Unreadable, parse
from .tree import Node, members

_KINDS = {"set": "set", "param": "parameter", "var": "variable", "maximize": "objective", "minimize": "objective"}
# Comments are no part of the grammar, so the text is first cut into comments and statements.
_PIECE = re.compile(r"""#[^\n]*|/\*.*?\*/|'(?:[^'\n]|'')*'|"(?:[^"\n]|"")*"|;|[^#;'"/]+|.""", re.S)
_COMMAND = re.compile(r"[\s}]*(?:$|(?:end|check|solve|display|printf|for|table|data|option)\b)")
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
def declarations(model: str) -> tuple[Declaration, ...]:
    """Raises `Unreadable` with the line of the model."""
    found: list[Declaration] = []
    section, code, start = "", "", 0
    comments: list[str] = []
    for match in _PIECE.finditer(model):
        piece = match[0]
        if piece.startswith("###"):
            section, comments = piece.strip("# "), []
        elif piece.startswith("#"):
            if found and not code:  # on the line of the statement before
                found[-1] = found[-1]._replace(meaning=piece.strip("# "))
            elif not code.strip():
                comments.append(piece.strip("# "))
        elif piece == ";":
            if not _COMMAND.match(code):
                found.append(_declaration(model, code.strip(), (start, match.end()), " ".join(comments), section))
            code, comments = "", []
        elif piece.startswith("/*"):
            code += " " + "\n" * piece.count("\n")
        else:
            if not code.strip():
                comments = [] if re.match(r"\s*\n\s*\n", piece) and not piece.strip() else comments
                start = match.end() - len(piece.lstrip())
            code += piece if code or piece.strip(" ") else ""
    return tuple(found)


def _declaration(model: str, code: str, span: tuple[int, int], comment: str, section: str) -> Declaration:
    line = model.count("\n", 0, span[0]) + 1
    try:
        statement = parse(code.lstrip("} "))
    except Unreadable as error:
        raise Unreadable(line + error.line - 1, str(error)) from None
    equations = _EQUATIONS.match(comment)
    meaning = comment[equations.end() :] if equations else comment
    return Declaration(statement, equations[1] if equations else "", meaning, section, line, span)
