"""The matrices of a MATPOWER file, read with as much of MATLAB's syntax as such a file needs.

Every statement is read, shown harmless, or refused. matpowercaseframes is not used: it joins rows that share a line,
and ignores code that rescales a matrix.
"""

import ast
import contextlib
import math
import operator
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..case.schema import MOST_BYTES
from ..case.tables.text import read_text
from ..errors import InputError, quoted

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
_LEAST_COLUMNS = {"bus": 5, "gen": 10, "branch": 11, "gencost": 5, "dcline": 3}
_OPTIONAL = ("dcline",)
_MAY_BE_INFINITE = {"gen": (3, 4, 8, 9), "branch": (5, 6, 7, 11, 12)}  # limits, by column from 0
_WITHOUT_EFFECT = {"baseMVA", "version", "areas", "bus_name", "gentype", "genfuel"}
_HARMLESS = re.compile(r"define_constants|clc|format\s+\w+|\[[\w\s,.~]*\]\s*=\s*idx_\w+(\(\))?")
_REACHES_OUT = re.compile(r"\b(eval\w*|assignin|feval|run|load|cellfun|str2func)\b")
_ADVICE = "Code is not run here. Load the case in MATPOWER and write it out with savecase."
Row = tuple[str, list[float]]  # where it is, such as "line 12", and its numbers


class Statement(NamedTuple):
    line: int
    text: str  # without comments


def statements(text: str) -> Iterator[Statement]:
    text = _BLOCK_COMMENT.sub(lambda block: "\n" * block[0].count("\n"), re.sub(r"\r+\n?", "\n", text))
    text = (
        _STRING_OR_COMMENT.sub(lambda m: m[0] if m[0][0] in "'\"" else ("..." if m[0][0] == "." else ""), text) + "\n"
    )
    depth, start, line = 0, 0, 1
    for mark in _STRUCTURE.finditer(text):
        depth += (mark[0] in "([{") - (mark[0] in ")]}")
        if (depth <= 0 and mark[0] in ";,\n") or mark.end() == len(text):
            if piece := text[start : mark.start()].strip():
                yield Statement(line, piece)
            depth, line, start = 0, line + text.count("\n", start, mark.end()), mark.end()


def matrix_rows(body: str, first_line: int) -> Iterator[tuple[int, list[str]]]:
    """Yield the cells of each row. As in MATLAB, `1 - 2` is one cell and `1 -2` is two."""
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
    """Evaluate numbers, known names, + - * / ^ and sqrt. Anything else raises `ValueError`."""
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


@dataclass
class MatpowerFile:
    name: str
    base_mva: float = math.nan
    matrices: dict[str, list[Row]] = field(default_factory=dict)
    other_fields: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)

    def add_row(self, matrix: str, place: str, values: list[float]) -> None:
        where, least = f"{self.name}, {place}, {matrix}", _LEAST_COLUMNS[matrix]
        used, limits = values if matrix == "gencost" else values[:least], _MAY_BE_INFINITE.get(matrix, ())
        odd = [i for i, v in enumerate(used) if math.isnan(v) or (math.isinf(v) and i not in limits)]
        if len(values) < least:
            self.problems.append(f"{where}: the row has {len(values)} columns and needs {least}.")
        elif odd:
            shown = "NaN" if math.isnan(values[odd[0]]) else "Inf"
            self.problems.append(f"{where}, column {odd[0] + 1}: {shown} is not a finite number.")
        else:
            self.matrices[matrix].append((place, values))


def read_matpower(path: Path) -> MatpowerFile:
    case = _from_binary(path) if path.suffix.lower() == ".mat" and path.is_file() else _Script(path).read()
    missing = [name for name in _LEAST_COLUMNS if name not in (*case.matrices, *_OPTIONAL)]
    if not case.matrices:
        raise InputError(
            f"{path.name}: this is no MATPOWER case, since it sets none of mpc.bus, mpc.gen and mpc.branch. `import` "
            "reads MATPOWER's .m and .mat files, and PyPSA's folders and .nc, .h5 and .xlsx files."
        )
    if missing := missing + (["baseMVA"] if not 0 < case.base_mva < math.inf else []):
        case.problems.append(
            f"{path.name}: no plain value was found for mpc.{', mpc.'.join(missing)}. "
            "A case of version 2 with costs is needed."
        )
    if case.problems:
        raise InputError(*case.problems)
    case.other_fields = [name for name in dict.fromkeys(case.other_fields) if name not in _WITHOUT_EFFECT]
    return case


def _from_binary(path: Path) -> MatpowerFile:
    from scipy.io import loadmat

    if path.stat().st_size > MOST_BYTES:
        raise InputError(f"{path.name}: the file is larger than the limit of {MOST_BYTES // 10**6} MB.")
    try:
        saved = loadmat(path, simplify_cells=True)
    except Exception as error:  # scipy lets many kinds through for a damaged file
        raise InputError(f"{path.name}: this cannot be read ({error}). In MATLAB, save it with -v7.") from None
    structs: list[Any] = [value for value in (saved, *saved.values()) if isinstance(value, dict) and "bus" in value]
    if len(structs) != 1:
        raise InputError(f"{path.name}: the file holds {len(structs)} MATPOWER cases, and must hold one.")
    case = MatpowerFile(path.name)
    for name, value in structs[0].items():
        try:
            if name == "baseMVA":
                case.base_mva = float(value)
            elif name in _LEAST_COLUMNS:
                case.matrices[name] = []
                for number, row in enumerate(np.atleast_2d(value).astype(float).tolist() if np.size(value) else [], 1):
                    case.add_row(name, f"row {number}", row)
            elif not name.startswith("__"):
                case.other_fields.append(name)
        except (TypeError, ValueError):
            case.problems.append(f"{path.name}, {name}: this does not hold plain numbers.")
    return case


class _Script:
    def __init__(self, path: Path) -> None:
        self.case, self.statements = MatpowerFile(path.name), list(statements(read_text(path)))
        self.struct = "mpc"
        self.scalars: dict[str, float] = {}

    def read(self) -> MatpowerFile:
        body = self.statements
        if body and (head := re.match(r"function\s*\[?\s*(\w+)\s*\]?\s*=", body[0].text)):
            self.struct, body = head[1], body[1:]
        while body and body[-1].text in ("end", "endfunction", "return"):
            body = body[:-1]
        for statement in body:
            self._take(statement)
        return self.case

    def _take(self, statement: Statement) -> None:
        parts = re.fullmatch(r"([A-Za-z]\w*)(?:\.(\w+))?([.({][^=]*?)?\s*=(?!=)\s*(.*)", statement.text, re.S)
        if parts is None or _REACHES_OUT.search(re.sub(r"'[^'\n]*'", "", statement.text)):
            if not _HARMLESS.fullmatch(statement.text):
                self._refuse(statement, "code may change the case")
            return
        variable, name, part, value = parts.groups()
        if variable != self.struct:
            self._remember(variable, "" if name or part else value)
        elif name is None and (value not in ("struct", "struct()", "[]") or self.case.matrices):
            self._refuse(statement, "code changes the case")
        elif name == "baseMVA":
            self._remember(f"{variable}.{name}", "" if part else value)
            self.case.base_mva = self.scalars.get(f"{variable}.{name}", math.nan)
        elif name in _LEAST_COLUMNS and (part or not re.fullmatch(r"\[[^\[\]]*\]", value)):
            self._refuse(statement, f"code changes the {name} matrix")
        elif name in _LEAST_COLUMNS:
            self._read_matrix(name, value[1:-1], statement.line + statement.text.count("\n", 0, parts.start(4)))
        elif name is not None:
            self.case.other_fields.append(name)

    def _remember(self, name: str, value: str) -> None:
        """Remember a number that the file assigns. Any other variable changes the case only if a later statement uses
        it."""
        known = dict(self.scalars)
        self.scalars.pop(name, None)
        with contextlib.suppress(ValueError):
            self.scalars[name] = arithmetic(value, known)

    def _refuse(self, statement: Statement, cause: str) -> None:
        shown = quoted(" ".join(statement.text[:200].split()))
        self.case.problems.append(f"{self.case.name}, line {statement.line}: {cause}, in {shown}. {_ADVICE}")

    def _read_matrix(self, name: str, body: str, first_line: int) -> None:
        self.case.matrices[name], width = [], 0
        for line, words in matrix_rows(body, first_line):
            where, width = f"{self.case.name}, line {line}, {name}", width or len(words)
            try:
                self.case.add_row(name, f"line {line}", [arithmetic(word, self.scalars) for word in words])
            except ValueError as error:
                self.case.problems.append(f"{where}: {quoted(error)} is not a number.")
            if len(words) != width and name != "gencost":
                self.case.problems.append(f"{where}: the row has {len(words)} columns, and the first has {width}.")
