"""As much of MATLAB's syntax as a case file needs: statements, matrices and plain arithmetic. Nothing is run."""

import ast
import math
import operator
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

_STRING = r"""(?<![\w)\]}.'])'(?:[^'\n]|'')*'|"[^"\n]*\""""
_STRING_OR_COMMENT = re.compile(rf"{_STRING}|\.\.\.[^\n]*|[%#][^\n]*")
_BLOCK_COMMENT = re.compile(r"(?ms)^[ \t]*[%#]\{[ \t]*$.*?^[ \t]*[%#]\}[ \t]*$")
_STRUCTURE = re.compile(rf"{_STRING}|\.\.\.\n|[][(){{}};,\n]")
_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_CONSTANTS = {"pi": math.pi, "Inf": math.inf, "inf": math.inf, "NaN": math.nan, "nan": math.nan}
_LONGEST_EXPRESSION = 200


class Statement(NamedTuple):
    line: int
    text: str  # without comments


def statements(text: str) -> Iterator[Statement]:
    text = _BLOCK_COMMENT.sub(lambda block: "\n" * block[0].count("\n"), re.sub(r"\r+\n?", "\n", text))
    text = _STRING_OR_COMMENT.sub(lambda m: m[0] if m[0][0] in "'\"" else "..." * (m[0][0] == "."), text) + "\n"
    depth, start, line = 0, 0, 1
    for mark in _STRUCTURE.finditer(text):
        depth += (mark[0] in "([{") - (mark[0] in ")]}")
        if (depth <= 0 and mark[0] in ";,\n") or mark.end() == len(text):
            if piece := text[start : mark.start()].strip():
                yield Statement(line, piece)
            depth, line, start = 0, line + text.count("\n", start, mark.end()), mark.end()


def matrix_rows(body: str, first_line: int) -> Iterator[tuple[int, list[str]]]:
    """The cells of each row. As in MATLAB, `1 - 2` is one cell and `1 -2` is two."""
    carried = ""
    for number, line in enumerate(body.split("\n"), start=first_line):
        line, continued, _ = (carried + line).partition("...")
        carried = line + " " if continued else ""
        if re.search(r"[*/^(]|[-+]\s", line):
            line = re.sub(r"\s*([*/^])\s*", r"\1", re.sub(r"\s*([-+])\s+", r"\1", line))
            line = re.sub(r"\(.*?\)+", lambda group: "".join(group[0].split()), line)
        for row in line.split(";") if not continued else ():
            if cells := row.replace(",", " ").split():
                yield number, cells


def arithmetic(text: str, known: Mapping[str, float]) -> float:
    """Raises `ValueError` for anything but numbers, known names, + - * / ^ and sqrt."""
    try:
        return float(text.replace("_", "?"))
    except ValueError:
        pass

    def value(node: Any) -> float:
        if isinstance(node, ast.Constant) and type(node.value) in (int, float):
            return float(str(node.value))
        if isinstance(node, ast.UnaryOp):
            return _OPERATORS[type(node.op)](value(node.operand))
        if isinstance(node, ast.BinOp):
            return _OPERATORS[type(node.op)](value(node.left), value(node.right))
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "sqrt" and len(node.args) == 1:
            return math.sqrt(value(node.args[0]))
        return {**_CONSTANTS, **known}[ast.unparse(node)]

    # MATLAB and Python group a chain of powers in opposite ways.
    if len(text) > _LONGEST_EXPRESSION or "**" in text or re.search(r"\^[-+]?[\w.]+\^", text):
        raise ValueError(text)
    try:
        return value(ast.parse(text.replace("^", "**").strip(), mode="eval").body)
    except (SyntaxError, KeyError, ArithmeticError):
        raise ValueError(text) from None
