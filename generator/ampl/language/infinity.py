"""A limit of Infinity is no limit. It has no dual and no rent, and MathProg cannot compute with it."""

from collections.abc import Iterator

from .domains import Declared
from .tree import Node, name, names_in, operation, walk

INFINITY = name("Infinity")


def while_finite(limit: Node, declared: Declared) -> list[Node]:
    """The conditions under which an expression without variables is finite. None, if it always is."""
    conditions = []
    for part in dict.fromkeys(_doubtful_parts(limit, declared)):
        may_be_negative = any(node.kind == "minus" for source in _sources(part, declared) for node in walk(source))
        conditions.append(operation("<", Node("call", (part,), "abs") if may_be_negative else part, INFINITY))
    return conditions


def _doubtful_parts(node: Node, declared: Declared) -> Iterator[Node]:
    if node.kind in ("+", "-", "*", "minus", "/"):
        for part in node.parts[:1] if node.kind == "/" else node.parts:
            yield from _doubtful_parts(part, declared)
    elif "Infinity" in names_in(*_sources(node, declared)):
        yield node


def _sources(node: Node, declared: Declared) -> Iterator[Node]:
    """The expression, and those that give its parameters their values."""
    yield node
    for word in names_in(node):
        statement = declared.get(word)
        for attribute, value in statement.attributes if statement and statement.keyword == "param" else ():
            if attribute in ("default", ":=") and value and word not in names_in(value):
                yield from _sources(value, declared)
