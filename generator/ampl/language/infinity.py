"""A limit of Infinity, or of 1e15 and more, is no limit. It has no dual and no rent."""

from .domains import Declared
from .linear import terms_of, total
from .tree import Node, operation, value_of

NO_LIMIT = 1e15


def while_finite(slack: Node, variables: set[str]) -> Node:
    """Return the condition under which this slack has a limit."""
    constants = [term for term in terms_of(slack, variables) if term.variable is None]
    return operation("<", total(constants), Node("number", word="1e15"))


def may_be_infinite(node: Node, declared: Declared) -> bool:
    """Return whether an expression, or the default or definition of a parameter in it, holds such a number."""
    waiting, seen = [node], set[str]()
    while waiting:
        source = waiting.pop()
        if any(_is_huge(part) for part in _summands(source)):
            return True
        for word in {part.word for part in _summands(source) if part.kind == "name"} & declared.keys() - seen:
            seen.add(word)
            if declared[word].keyword == "param" and (value := declared[word].attribute("default", ":=", "=")):
                waiting.append(value)
    return False


def _summands(node: Node) -> list[Node]:
    """Return the parts that give an expression its size, which those of a condition or an indexing do not."""
    parts = () if node.kind == "name" else node.parts[1:] if node.kind in ("if", "iterated") else node.parts
    return [node, *(each for part in parts for each in _summands(part))]


def _is_huge(node: Node) -> bool:
    return node.word == "Infinity" or (node.kind == "number" and float(value_of(node.word)) >= NO_LIMIT)
