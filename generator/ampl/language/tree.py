"""Expressions as trees, and back as AMPL text."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple


class Node(NamedTuple):
    """A `Node` is an expression. `kind` is an operator, or one of: number, string, name (with its subscripts as parts),
    call, tuple, minus, not, if, iterated (an indexing and a body), indexing (its items, and last its condition or
    `ALWAYS`), suffix, interval, piecewise (two lists of points, and an argument), and constant (a parameter that picks
    a slice)."""

    kind: str
    parts: tuple["Node", ...] = ()
    word: str = ""


ALWAYS, ZERO, ONE = Node("always"), Node("number", word="0"), Node("number", word="1")
RELATIONS = ("<=", ">=", "=", "<>", "<", ">")
_LEVELS = (
    ("or",),
    ("and",),
    ("not",),
    (*RELATIONS, "in", "not in", "within", "not within"),
    ("union", "diff", "symdiff"),
    ("inter",),
    ("cross",),
    ("..",),
    ("&",),
    ("+", "-", "less"),
    ("iterated",),
    ("*", "/", "div", "mod"),
    ("minus",),
    ("^",),
)
_STRENGTH = {kind: level for level, kinds in enumerate(_LEVELS) for kind in kinds}


def name(word: str, *subscripts: Node) -> Node:
    return Node("name", subscripts, word)


def operation(kind: str, *parts: Node) -> Node:
    return Node(kind, parts)


def as_member(parts: Sequence[Node]) -> Node:
    """Return these subscripts as a member of a set: one alone, or a tuple."""
    return parts[0] if len(parts) == 1 else operation("tuple", *parts)


def indexing(items: Iterable[Node], conditions: Iterable[Node] = ()) -> Node:
    return Node("indexing", (*items, all_of(conditions)))


def with_condition(domain: Node | None, condition: Node) -> Node:
    """Return an indexing with one more condition. Where there was none, that is `{if condition}`."""
    *items, earlier = domain.parts if domain else [ALWAYS]
    return indexing(items, [earlier, condition])


def all_of(conditions: Iterable[Node]) -> Node:
    joined = ALWAYS
    for condition in (c for c in conditions if c != ALWAYS):
        joined = condition if joined == ALWAYS else operation("and", joined, condition)
    return joined


def conjuncts(condition: Node) -> list[Node]:
    if condition.kind == "and":
        return [part for side in condition.parts for part in conjuncts(side)]
    return [] if condition == ALWAYS else [condition]


def walk(node: Node) -> Iterator[Node]:
    waiting = [node]
    while waiting:
        yield (node := waiting.pop())
        waiting += node.parts[::-1]


def value_of(word: str) -> str | float:
    """Return what a number or a quoted string stands for."""
    if word[0] in "'\"":
        return word[1:-1].replace(word[0] * 2, word[0])
    return float(word.lower().replace("d", "e"))


def names_in(*nodes: Node) -> set[str]:
    return {part.word for node in nodes for part in walk(node) if part.kind == "name"}


def members(item: Node) -> tuple[Node, ...]:
    """Return what stands before `in` in an item of an indexing: one name, those of a tuple, or nothing."""
    if item.kind != "in":
        return ()
    return item.parts[0].parts if item.parts[0].kind == "tuple" else item.parts[:1]


def substituted(node: Node, values: Mapping[str, Node]) -> Node:
    if node.kind == "name" and not node.parts and node.word in values:
        return values[node.word]
    return node._replace(parts=tuple(substituted(part, values) for part in node.parts))


def needs_brackets(node: Node, position: int) -> bool:
    """Return whether a part of this operation would be read differently without them."""
    part = node.parts[position]
    if part.kind == "iterated" and part.word in ("exists", "forall", "setof", "union", "inter"):
        return True
    outer, inner = _STRENGTH[node.kind], _STRENGTH.get(part.kind, len(_LEVELS))
    groups_leftwards = len(node.parts) == 2 and node.kind != "iterated" and position == (node.kind != "^")
    return inner < outer or (inner == outer and (groups_leftwards or node.kind == "minus"))


def text(node: Node, tight: bool = False) -> str:
    """Return an expression as AMPL text. `tight` leaves out the spaces, as within subscripts."""
    kind, parts = node.kind, node.parts
    if kind in ("number", "string", "constant"):
        return node.word
    if kind == "suffix":
        return text(parts[0], tight) + node.word
    if kind in ("points", "interval"):
        return node.word[:-1] + ", ".join(map(text, parts)) + node.word[-1:]
    if kind == "piecewise":
        argument = text(parts[2]) if parts[2].kind in ("name", "tuple") else f"({text(parts[2])})"
        return f"<<{text(parts[0])}; {text(parts[1])}>> {argument}"
    if kind == "indexing" and len(parts) == 1 and parts[0] != ALWAYS:
        return f"{{if {text(parts[0])}}}"
    if kind in ("name", "call", "tuple"):
        inner = ",".join(text(part, tight=True) for part in parts)
        return node.word + ((f"[{inner}]" if parts else "") if kind == "name" else f"({inner})")
    if kind == "indexing":
        return "{" + ", ".join(map(text, parts[:-1])) + (f": {text(parts[-1])}" if parts[-1] != ALWAYS else "") + "}"
    if kind == "if":
        return (
            "("
            + " ".join(f"{word} {text(part)}" for word, part in zip(("if", "then", "else"), parts, strict=False))
            + ")"
        )
    sides = [
        f"({text(part, tight)})" if needs_brackets(node, at) else text(part, tight) for at, part in enumerate(parts)
    ]
    if kind == "iterated":
        return f"{node.word} {sides[0]} {sides[1]}".lstrip()
    if kind == "..":
        return f"{sides[0]}..{' by '.join(sides[1:])}"
    if kind in ("minus", "not"):
        return ("-" if kind == "minus" else "not ") + sides[0]
    return (kind if tight and kind in "+-" else f" {kind} ").join(sides)
