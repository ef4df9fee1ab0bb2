"""The statements of AMPL as trees, read by the grammar in ampl.lark, each with the comment above it."""

import re
from collections.abc import Callable
from functools import lru_cache, reduce
from importlib.resources import files
from typing import Any, NamedTuple

from ...errors import quoted
from .statements import READS_A_FILE, File, Piece, Scanner
from .tree import ALWAYS, Node, members, operation, text

MOST_DEPTH = 200  # of operators and brackets within each other
ACTION, CHECK, EXPRESSION = "\x01", "\x02", "\x03"  # which part of the grammar a text is read by
_TERMS_IN_A_GROUP = 100
_ADVICE = {
    r"==>|<==": "State an implication with a binary, as in x <= most * on.",
    r"^\s*(node|arc)\s|\b(coeff|to_come)\b|^\s*m(in|ax)imize\b[^:]*$": (
        "A model is read row by row, with no `node`, `arc` or `coeff`. Write out each objective and constraint."
    ),
    r"^\s*(set|param)\b[^{(]*:=\s*[-\w.']+\s+[-\w.']": "If this is data, put `data;` before it.",
    r"": "Is a semicolon or a bracket missing?",
}
_SPELLINGS = {"==": "=", "!=": "<>", "**": "^", "! in": "not in", "! within": "not within"}
_KINDS = {"set": "set", "param": "parameter", "var": "variable", "maximize": "objective", "minimize": "objective"}
_COMMANDS = ("let", "fix", "unfix", "drop", "option", "solve", "for", "if", "repeat", "table", *READS_A_FILE)
_BESIDE = re.compile(r" *(#(?!##).*)")
_EQUATIONS = re.compile(r"(\(\d+\)(?:(?:, |-)\(\d+\))*) ")


class Chain(NamedTuple):
    """`Chain` holds expressions with the relations between them, as in `a <= x <= b`."""

    sides: tuple[Node, ...]
    relations: tuple[str, ...] = ()


class Statement(NamedTuple):
    keyword: str
    name: str
    indexing: Node | None
    attributes: tuple[tuple[str, Node | None], ...] = ()  # of a set, a parameter or a variable
    chains: tuple[Chain, ...] = ()  # one, or the two sides of `complements`

    @property
    def roots(self) -> list[Node]:
        """Return all of its expressions."""
        values = [self.indexing, *(value for _, value in self.attributes)]
        return [node for node in values if node] + [side for chain in self.chains for side in chain.sides]

    def attribute(self, *words: str) -> Node | None:
        """Return the expression after one of these words."""
        return next((value for word, value in self.attributes if word in words), None)

    def has(self, *words: str) -> bool:
        return any(word in words for word, _ in self.attributes)


def written(statement: Statement) -> str:
    """Return a statement as AMPL text."""
    head = f"{statement.keyword} {statement.name}" + (f" {text(statement.indexing)}" if statement.indexing else "")
    if statement.chains:
        return f"{head}: {' complements '.join(map(_chain_text, statement.chains))};"
    attributes = ", ".join(word if value is None else f"{word} {text(value)}" for word, value in statement.attributes)
    return f"{head} {attributes}".rstrip() + ";"


def mapped(statement: Statement, change: Callable[[Node], Node]) -> Statement:
    """Return the statement with each of its expressions changed."""
    return statement._replace(
        indexing=statement.indexing and change(statement.indexing),
        attributes=tuple((word, value and change(value)) for word, value in statement.attributes),
        chains=tuple(chain._replace(sides=tuple(map(change, chain.sides))) for chain in statement.chains),
    )


def _chain_text(chain: Chain) -> str:
    others = zip(chain.relations, chain.sides[1:], strict=True)
    return " ".join([text(chain.sides[0]), *(f"{relation} {text(side)}" for relation, side in others)])


class Unreadable(ValueError):
    def __init__(self, offset: int, cause: str) -> None:
        super().__init__(cause)
        self.offset = offset


class _Build:
    """The parser builds trees by calling the method of this class that has a rule's name."""

    def __getattr__(self, rule: str) -> Any:
        if not rule.islower() or rule.startswith("_"):
            raise AttributeError(rule)
        return lambda words: _SPELLINGS.get(" ".join(words), " ".join(words))  # an operator

    def data(self, parts: list[Any]) -> Statement:
        attributes = tuple(each for part in parts[2:] for each in part)
        return Statement(str(parts[0]), *parts[1], attributes=attributes)  # type: ignore[misc]

    variable = data

    def objective(self, parts: list[Any]) -> Statement:
        return Statement(str(parts[0]), *parts[1], chains=(Chain((parts[-1],)),))  # type: ignore[misc]

    def constraint(self, parts: list[Any]) -> Statement:
        head, *chains = (part for part in parts if not isinstance(part, str))
        return Statement("subject to", head[0], head[1], chains=tuple(chains))

    def head(self, parts: list[Any]) -> tuple[str, Node | None]:
        return str(parts[0]), parts[-1] if isinstance(parts[-1], Node) else None

    def attribute(self, parts: list[Any]) -> list[tuple[str, Node | None]]:
        """Return the attributes that this one stands for: an interval is two bounds."""
        word, *values = (part for part in parts if part != ",")
        if not isinstance(word, str):
            return [word]
        if word == "in" and len(values[0].parts) == 2 and (brackets := _brackets_of(values[0])):
            low, high = values[0].parts
            bounds: list[Any] = [(">=" if "[" in brackets else ">", low), ("<=" if "]" in brackets else "<", high)]
            return [("integer", None), *bounds] if values[0].word.startswith("integer") else bounds
        return [(str(word), values[0] if values else None)]

    def order(self, parts: list[Any]) -> tuple[str, Node | None]:
        return (" ".join([parts[0], "by", *parts[1:-1]]), parts[-1]) if parts[1:] else (parts[0], None)

    def action(self, parts: list[Node]) -> Statement:
        """Return what `let`, `fix` and the like apply to, and then any value, as the sides of a chain."""
        domain = parts.pop(0) if parts[0].kind == "indexing" else None
        return Statement("action", parts[0].word, domain, chains=(Chain(tuple(parts)),))

    def check(self, parts: list[Node]) -> Statement:
        return Statement("check", "check", parts[0] if parts[1:] else None, chains=(Chain((parts[-1],)),))

    def chain(self, parts: list[Any]) -> Chain:
        return Chain(tuple(parts[::2]), tuple(parts[1::2]))

    def binary(self, parts: list[Any]) -> Node:
        return operation(parts[1], parts[0], parts[2])

    def two_comparisons(self, parts: list[Any]) -> Node:
        return operation("and", self.binary(parts[:3]), self.binary(parts[2:]))

    def total(self, parts: list[Any]) -> Node:
        """Put a long row of terms in groups, so that its tree stays shallow."""
        terms = list(zip(["+", *parts[1::2]], parts[::2], strict=True))
        while len(terms) > _TERMS_IN_A_GROUP and "less" not in parts[1::2]:
            size = _TERMS_IN_A_GROUP // 4
            terms = [("+", _added(terms[at : at + size])) for at in range(0, len(terms), size)]
        return _added(terms)

    def either(self, parts: list[Node]) -> Node:
        return operation("or", *parts)

    def both(self, parts: list[Node]) -> Node:
        return operation("and", *parts)

    def untrue(self, parts: list[Node]) -> Node:
        return operation("not", *parts)

    def range(self, parts: list[Node]) -> Node:
        return operation("..", *parts)

    def interval(self, parts: list[Any]) -> Node:
        return Node("interval", tuple(parts[-2]), "".join([*parts[:-2], parts[-1]]))

    def piecewise(self, parts: list[Node]) -> Node:
        return operation("piecewise", *parts)

    def points(self, parts: list[Node]) -> Node:
        return operation("points", *parts)

    def listed(self, parts: list[Node]) -> Node:
        return Node("iterated", tuple(parts))

    def minus(self, parts: list[Node]) -> Node:
        return operation("minus", *parts)

    def conditional(self, parts: list[Node]) -> Node:
        return operation("if", *parts)

    def number(self, parts: list[str]) -> Node:
        return Node("number", word=str(parts[0]))

    def string(self, parts: list[str]) -> Node:
        return Node("string", word=str(parts[0]))

    def reference(self, parts: list[Any]) -> Node:
        suffix = str(parts.pop()) if parts[1:] and isinstance(parts[-1], str) else ".val"
        named = Node("name", tuple(parts[1]) if parts[1:] else (), str(parts[0]))
        return named if suffix == ".val" else Node("suffix", (named,), suffix)

    def call(self, parts: list[Any]) -> Node:
        return self.reference(parts)._replace(kind="call")

    def group(self, parts: list[list[Node]]) -> Node:
        return parts[0][0] if len(parts[0]) == 1 else operation("tuple", *parts[0])

    def iterated(self, parts: list[Any]) -> Node:
        return Node("iterated", tuple(parts[1:]), str(parts[0]).replace("product", "prod"))

    def indexing(self, parts: list[Any]) -> Node:
        items = parts[0] if parts and isinstance(parts[0], list) else []
        return operation("indexing", *items, parts[-1] if parts and isinstance(parts[-1], Node) else ALWAYS)

    def expressions(self, parts: list[Node]) -> list[Node]:
        return parts


def _added(terms: list[tuple[str, Node]]) -> Node:
    first = terms[0][1] if terms[0][0] == "+" else operation("minus", terms[0][1])
    return reduce(lambda total, term: operation(term[0], total, term[1]), terms[1:], first)


def _brackets_of(node: Node) -> str:
    """Return the brackets of an interval. Some are read as a tuple, a call or a name with subscripts."""
    if node.kind in ("name", "call") and node.word not in ("interval", "integer"):
        return ""
    return {"interval": node.word, "name": "[]", "call": "()", "tuple": "()"}.get(node.kind, "")


@lru_cache(maxsize=1)
def _parser() -> Any:
    import lark  # a case that needs no text is solved without it

    grammar = files("pricemaker.ampl.language").joinpath("ampl.lark").read_text(encoding="utf-8")
    return lark.Lark(grammar, parser="lalr", transformer=_Build(), maybe_placeholders=False)


@lru_cache(maxsize=4096)
def parse(code: str, start: str = "") -> Statement:
    """Read a declaration, or what `start` names. An expression comes as the only side of a statement."""
    from lark.exceptions import UnexpectedInput

    if code.lstrip()[:1] in (ACTION, CHECK, EXPRESSION):
        raise Unreadable(0, "this is no text. Is it a file of AMPL?")
    try:
        found = _parser().parse(start + code)
    except UnexpectedInput as error:
        word = str(getattr(error, "token", None) or getattr(error, "char", ""))
        cause = f"at {quoted(word)}" if word else "where the statement ends too early"
        advice = next(advice for pattern, advice in _ADVICE.items() if re.search(pattern, code[:10_000]))
        raise Unreadable(max(error.pos_in_stream or 0, 0), f"syntax error {cause}. {advice}") from None
    statement = Statement("", "", None, chains=(Chain((found,)),)) if start == EXPRESSION else found
    level = statement.roots
    for _ in range(MOST_DEPTH):
        if not (level := [part for node in level for part in node.parts]):
            return statement
    raise Unreadable(0, f"this is nested more than {MOST_DEPTH} deep. Give some of its parts names of their own.")


def parsed(piece: Piece, code: str | None = None, start: str = "") -> Statement:
    """Read a statement, or this part of it. An error names its file and line."""
    try:
        return parse(piece.code if code is None else code, start)
    except Unreadable as error:
        raise piece.error(str(error), offset=error.offset) from None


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
        """Return the dummies of the indexing, such as t, u and l for `(t,u) in RAMPS_UP, l in LINES`."""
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
