"""The declarations of a rendered model, each with the comment above it."""

import re
from functools import lru_cache
from typing import NamedTuple

_KINDS = {
    "set": "set",
    "param": "parameter",
    "var": "variable",
    "maximize": "objective",
    "minimize": "objective",
    "subject to": "constraint",
    "subj to": "constraint",
    "s.t.": "constraint",
}
_PIECE = re.compile(r"""#[^\n]*|/\*.*?\*/|'(?:[^'\n]|'')*'|"(?:[^"\n]|"")*"|;|[^#;'"/]+|.""", re.S)
_HEAD = re.compile(r"(?:(set|param|var|maximize|minimize|subject to|subj to|s\.t\.) )?(\w+) ?")
_EQUATIONS = re.compile(r"(\(\d+\)(?:(?:, |-)\(\d+\))*) ")
_NOT_DECLARATIONS = {"end", "check", "solve", "display", "printf", "for", "table", "data", "option"}


class Declaration(NamedTuple):
    kind: str
    keyword: str
    name: str
    indexing: str  # without its braces
    body: str
    equations: str
    meaning: str
    section: str

    @property
    def dummies(self) -> list[str]:
        """`(t,u) in RAMPS_UP, l in LINES: ...` has t, u and l."""
        outermost = re.sub(r"\{[^{}]*\}|\[[^\[\]]*\]", "", self.indexing).partition(":")[0]
        return [name for group in re.findall(r"(\([\w, ]+\)|\w+) in ", outermost) for name in re.findall(r"\w+", group)]


@lru_cache(maxsize=32)
def declarations(model: str) -> tuple[Declaration, ...]:
    found: list[Declaration] = []
    section, code = "", ""
    comments: list[str] = []
    for piece in _PIECE.findall(model):
        if piece.startswith("###"):
            section, comments = piece.strip("# "), []
        elif piece.startswith("#"):
            if found and not code:  # on the line of the statement before
                found[-1] = found[-1]._replace(meaning=piece.strip("# "))
            elif not code.strip():
                comments.append(piece.strip("# "))
        elif piece == ";":
            if item := _declaration(" ".join(code.split()), " ".join(comments), section):
                found.append(item)
            code, comments = "", []
        elif not piece.startswith("/*"):
            if not code.strip() and re.match(r"\s*\n\s*\n", piece) and not piece.strip():
                comments = []
            if code or piece.strip(" "):
                code += piece
    return tuple(found)


def _declaration(code: str, comment: str, section: str) -> Declaration | None:
    head = _HEAD.match(code)
    if head is None or (head[1] is None and head[2] in _NOT_DECLARATIONS):
        return None
    keyword, rest, indexing = head[1] or "subject to", code[head.end() :], ""
    if rest.startswith("{"):
        end = next((i for i in range(len(rest)) if rest.count("{", 0, i + 1) == rest.count("}", 0, i + 1)), 0)
        indexing, rest = rest[1:end], rest[end + 1 :]
    kind = _KINDS[keyword]
    body = rest.strip().removeprefix(":").strip() if kind in ("constraint", "objective") else rest.strip()
    equations = _EQUATIONS.match(comment)
    meaning = comment[equations.end() :] if equations else comment
    return Declaration(
        kind, keyword, head[2], indexing.strip(), body, equations[1] if equations else "", meaning, section
    )
