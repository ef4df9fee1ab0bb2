"""One statement of AMPL, read by the grammar in ampl.lark."""

from collections.abc import Callable
from functools import lru_cache
from importlib.resources import files
from typing import Any, NamedTuple

from .tree import ALWAYS, Node, operation, text

_SPELLINGS = {"==": "=", "!=": "<>", "**": "^", "! in": "not in", "! within": "not within"}


class Chain(NamedTuple):
    """Expressions with the relations between them, as in `a <= x <= b`."""

    sides: tuple[Node, ...]
    relations: tuple[str, ...] = ()


class Statement(NamedTuple):
    keyword: str
    name: str
    indexing: Node | None
    attributes: tuple[tuple[str, Node | None], ...] = ()  # of a set, a parameter or a variable
    chains: tuple[Chain, ...] = ()  # one, or the two sides of `complements`


def written(statement: Statement) -> str:
    """As AMPL text."""
    head = f"{statement.keyword} {statement.name}" + (f" {text(statement.indexing)}" if statement.indexing else "")
    if statement.chains:
        return f"{head}: {' complements '.join(map(_chain_text, statement.chains))};"
    attributes = ", ".join(word if value is None else f"{word} {text(value)}" for word, value in statement.attributes)
    return f"{head} {attributes}".rstrip() + ";"


def mapped(statement: Statement, change: Callable[[Node], Node]) -> Statement:
    """With each of its expressions changed."""
    return statement._replace(
        indexing=statement.indexing and change(statement.indexing),
        attributes=tuple((word, value and change(value)) for word, value in statement.attributes),
        chains=tuple(chain._replace(sides=tuple(map(change, chain.sides))) for chain in statement.chains),
    )


def _chain_text(chain: Chain) -> str:
    others = zip(chain.relations, chain.sides[1:], strict=True)
    return " ".join([text(chain.sides[0]), *(f"{relation} {text(side)}" for relation, side in others)])


class Unreadable(ValueError):
    def __init__(self, line: int, cause: str) -> None:
        super().__init__(cause)
        self.line = line  # from 1, within the text that was given


class _Build:
    """The parser calls the method that has a rule's name."""

    def __getattr__(self, rule: str) -> Any:
        if not rule.islower() or rule.startswith("_"):
            raise AttributeError(rule)
        return lambda words: _SPELLINGS.get(" ".join(words), " ".join(words))  # an operator

    def data(self, parts: list[Any]) -> Statement:
        return Statement(str(parts[0]), *parts[1], attributes=tuple(parts[2:]))  # type: ignore[misc]

    variable = data

    def objective(self, parts: list[Any]) -> Statement:
        return Statement(str(parts[0]), *parts[1], chains=(Chain((parts[-1],)),))  # type: ignore[misc]

    def constraint(self, parts: list[Any]) -> Statement:
        head, *chains = (part for part in parts if not isinstance(part, str))
        return Statement("subject to", head[0], head[1], chains=tuple(chains))

    def head(self, parts: list[Any]) -> tuple[str, Node | None]:
        return str(parts[0]), parts[-1] if isinstance(parts[-1], Node) else None

    def attribute(self, parts: list[Any]) -> tuple[str, Node | None]:
        word, *value = (part for part in parts if part != ",")
        return str(word), value[0] if value else None

    def chain(self, parts: list[Any]) -> Chain:
        return Chain(tuple(parts[::2]), tuple(parts[1::2]))

    def binary(self, parts: list[Any]) -> Node:
        return operation(parts[1], parts[0], parts[2])

    def either(self, parts: list[Node]) -> Node:
        return operation("or", *parts)

    def both(self, parts: list[Node]) -> Node:
        return operation("and", *parts)

    def untrue(self, parts: list[Node]) -> Node:
        return operation("not", *parts)

    def interval(self, parts: list[Node]) -> Node:
        return operation("..", *parts)

    def minus(self, parts: list[Node]) -> Node:
        return operation("minus", *parts)

    def conditional(self, parts: list[Node]) -> Node:
        return operation("if", *parts)

    def number(self, parts: list[str]) -> Node:
        return Node("number", word=str(parts[0]))

    def string(self, parts: list[str]) -> Node:
        return Node("string", word=str(parts[0]))

    def reference(self, parts: list[Any]) -> Node:
        return Node("name", tuple(parts[1]) if parts[1:] else (), str(parts[0]))

    def call(self, parts: list[Any]) -> Node:
        return self.reference(parts)._replace(kind="call")

    def group(self, parts: list[list[Node]]) -> Node:
        return parts[0][0] if len(parts[0]) == 1 else operation("tuple", *parts[0])

    def iterated(self, parts: list[Any]) -> Node:
        return Node("iterated", tuple(parts[1:]), parts[0])

    def indexing(self, parts: list[Any]) -> Node:
        items = parts[0] if parts and isinstance(parts[0], list) else []
        return operation("indexing", *items, parts[-1] if parts and isinstance(parts[-1], Node) else ALWAYS)

    def expressions(self, parts: list[Node]) -> list[Node]:
        return parts


@lru_cache(maxsize=1)
def _parser() -> Any:
    import lark  # only a user's templates and `describe` need it

    grammar = files("pricemaker.ampl.language").joinpath("ampl.lark").read_text(encoding="utf-8")
    return lark.Lark(grammar, parser="lalr", transformer=_Build(), maybe_placeholders=False)


@lru_cache(maxsize=4096)
def parse(code: str) -> Statement:
    from lark.exceptions import UnexpectedInput

    try:
        return _parser().parse(code)
    except UnexpectedInput as error:
        found = str(getattr(error, "token", None) or getattr(error, "char", ""))
        cause = f'at "{found[:40]}"' if found else "where the statement ends too early"
        raise Unreadable(
            max(error.line, 1),
            f"syntax error {cause}. Is a semicolon or a bracket missing? "
            "What is read is the linear AMPL that MathProg reads too.",
        ) from None
