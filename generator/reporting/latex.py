"""AMPL expressions as LaTeX. Whatever is not recognised is kept as it is written."""

import re
from collections.abc import Iterator

from ..language.declarations import Declaration

_TOKEN = re.compile(r"""'(?:[^']|'')*'|"[^"]*"|not in\b|\d+(?:\.\d+)?(?:[eE][+-]?\d+)?|\w+|\.\.|:=|<=|>=|<>|!=|==|\S""")
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_SYMBOLS = {
    "<=": r"\le",
    ">=": r"\ge",
    "<>": r"\ne",
    "!=": r"\ne",
    "==": "=",
    "*": r"\cdot",
    "..": r"\ldots",
    ":": r"\colon",
    "in": r"\in",
    "not in": r"\notin",
    "within": r"\subseteq",
    "diff": r"\setminus",
    "inter": r"\cap",
    "union": r"\cup",
    "cross": r"\times",
    "and": r"\wedge",
    "or": r"\vee",
    "complements": r"\;\perp\;",
    "Infinity": r"\infty",
    "binary": r"\in \{0, 1\}",
    "integer": r"\in \mathbb{Z}",
}
_BREAK_BEFORE = {"+", "-", "complements", "<=", ">=", "="}
_LINE_WIDTH = 62

Node = str | tuple[str, list["Node"]]


def escape(text: str) -> str:
    special = {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
    }
    return re.sub(r"[\\~^<>&%$#_{}]", lambda match: special.get(match[0], "\\" + match[0]), text)


def _tree(tokens: Iterator[str], closer: str = "") -> list[Node]:
    nodes: list[Node] = []
    for token in tokens:
        if token == closer:
            break
        nodes.append((token, _tree(tokens, _CLOSERS[token])) if token in _CLOSERS else token)
    return nodes


def _parse(code: str) -> list[Node]:
    return _tree(iter(_TOKEN.findall(code)))


def _write(nodes: list[Node]) -> str:
    if "if" in nodes and "then" in nodes:
        start, then = nodes.index("if"), nodes.index("then")
        end = nodes.index("else") if "else" in nodes else len(nodes)
        condition, value, otherwise = nodes[start + 1 : then], nodes[then + 1 : end], nodes[end + 1 :]
        if not otherwise:
            factor = (
                _write(value) if not {"+", "-"} & {n for n in value if isinstance(n, str)} else f"({_write(value)})"
            )
            return rf"{_write(nodes[:start])} [\![{_write(condition)}]\!] \, {factor}".strip()
        cases = rf"{_write(value)} & \text{{if }} {_write(condition)} \\ {_write(otherwise)} & \text{{otherwise}}"
        return rf"{_write(nodes[:start])} \begin{{cases}} {cases} \end{{cases}}".strip()
    return " ".join(_write_one(node, before) for before, node in zip(["", *nodes], nodes, strict=False)).replace(
        " _{", "_{"
    )


def _write_one(node: Node, before: Node) -> str:
    if isinstance(node, str):
        if node in ("sum", "max", "min"):
            return "\\" + node
        if node in _SYMBOLS or re.fullmatch(r"[A-Za-z]|[\d.eE+-]+|[,/<>=^]", node):
            return _SYMBOLS.get(node, node)
        return rf"\mathrm{{{escape(node)}}}" if node.isidentifier() else rf"\text{{{escape(node)}}}"
    opener, inner = node
    if opener == "[" or (opener == "{" and before in ("sum", "max", "min")):
        return f"_{{{_write(inner)}}}"
    if opener == "{":
        return rf"\{{{_write(inner)}\}}"
    return _write(inner) if inner[:1] == ["if"] else f"({_write(inner)})"


def _width(node: Node) -> float:
    return (
        min(len(node), 24) + 1
        if isinstance(node, str)
        else sum(map(_width, node[1])) * (0.8 if node[0] == "(" else 0.55)
    )


def _variable(item: Declaration, attributes: list[Node]) -> str:
    name = rf"\mathrm{{{escape(item.name)}}}" + (f"_{{{','.join(item.dummies)}}}" if item.dummies else "")
    comma = attributes.index(",") if attributes.count(",") == 1 else 0
    if comma and (attributes[0], *attributes[comma + 1 : comma + 2]) == (">=", "<="):
        return rf"{_write(attributes[1:comma])} \le {name} {_write(attributes[comma + 1 :])}"
    return f"{name} " + (_write(attributes) if attributes else r"\in \mathbb{R}")


def lines_of(item: Declaration) -> list[str]:
    """A variable, constraint or objective, broken between terms so that it fits a page."""
    nodes = _parse(item.body)
    domain = rf"\forall\, {_write(_parse(item.indexing))}" if item.indexing else ""
    if item.kind == "variable":
        return [_variable(item, nodes)] + [rf"\quad {domain}"] * bool(domain)
    terms: list[list[Node]] = [[]]
    for before, node in zip(["+", *nodes], nodes, strict=False):
        if isinstance(node, str) and node in _BREAK_BEFORE and before not in list(_BREAK_BEFORE) and "if" not in nodes:
            terms.append([])
        terms[-1].append(node)
    rows: list[list[Node]] = [[]]
    for term in terms:
        if rows[-1] and sum(map(_width, rows[-1] + term)) > _LINE_WIDTH and sum(map(_width, term)) > 6:
            rows.append([])
        rows[-1] += term
    lines = [("{} " if number else "") + _write(row) for number, row in enumerate(rows)]
    if item.kind == "objective":
        lines[0] = rf"\{item.keyword[:3]} \; {lines[0]}"
    return lines + [rf"\quad {domain}"] * bool(domain)
