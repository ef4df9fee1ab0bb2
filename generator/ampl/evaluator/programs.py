"""Statements, from their trees to Python functions.

A row is a flat list of columns, each followed by its coefficient. Column 0 holds the constants, and a product of two
variables gets a column of its own below zero."""

from collections.abc import Iterable, Mapping
from functools import lru_cache
from types import CodeType
from typing import Any, NamedTuple

from ..language.linear import with_orders_named
from ..language.parser import Statement, mapped
from ..language.tree import RELATIONS, Node, name, names_in, operation
from . import functions
from .expressions import ANY_DIMENSION, NO_SET, Expressions, Kind, Scope, as_tuple, key, short
from .functions import opened
from .limits import Fault

Kinds = tuple[tuple[str, Kind], ...]
_BY_VALUE = ("Integers", "Reals", "ASCII", "EBCDIC", "Display")
_ORDERS = [f"{word}{by}" for word in ("ordered", "circular") for by in ("", " by", " by reversed")]
_ALLOWED = {
    "set": {"dimen", "within", "in", "default", ":=", "=", *_ORDERS},
    "param": {"integer", "binary", "symbolic", "logical", "in", "within", "default", ":=", *RELATIONS},
    "var": {"integer", "binary", ">=", "<=", "=", ":=", "default"},
}
_ROWS = (("<=",), (">=",), ("=",), ("<=", "<="), (">=", ">="))


class Program(NamedTuple):
    """A `Program` defines a statement's functions, once it is given its tables."""

    code: CodeType
    constants: dict[str, Any]
    tables: dict[tuple[str, str], str]
    kept: dict[str, set[str]]
    kind: Kind


class _Writer(Expressions):
    def __init__(self, kinds: Mapping[str, Kind], may_read_variables: bool = False) -> None:
        super().__init__(dict(kinds), may_read_variables)
        self.lines: list[str] = []

    def define(self, head: str, body: Iterable[str]) -> None:
        self.lines += [f"def {head}:", *_indented(body)]

    def program(self, kind: Kind) -> Program:
        for identifier, (python, _) in self.kept.items():
            self.define(f"{identifier}_formula(_)", [f"return {python}"])
        code = compile("\n".join(self.lines), "<model>", "exec")
        return Program(code, self.constants, self.tables, {each: names for each, (_, names) in self.kept.items()}, kind)

    def has_variable(self, node: Node) -> bool:
        return any(self.kinds[word].keyword == "var" for word in names_in(node) if word in self.kinds)

    def terms(self, node: Node, scope: Scope, factor: str = "1.0", row: str = "row") -> list[str]:
        """Return the lines that add `factor` times an expression to a row."""
        kind, parts = node.kind, node.parts
        if not self.has_variable(node):
            return [f"{row}+=(0,{factor}*{self.number(node, scope)})"]
        varies = [self.has_variable(part) for part in parts]
        if kind in ("+", "-", "minus"):
            first = self.terms(parts[0], scope, factor, row) if parts[1:] else []
            return first + self.terms(parts[-1], scope, factor if kind == "+" else _negated(factor), row)
        if kind == "name" and not any(varies):
            if self.kind_of(node).is_defined:
                return [f"add({row},{factor},{self.lookup(node, scope, 'columns')})"]
            return [f"{row}+=({self.lookup(node, scope, 'columns')},{factor})"]
        if (kind == "*" and not all(varies)) or (kind == "/" and not varies[1]):
            constant, rest = parts if varies[1] else parts[::-1]
            python, held = self.number(constant, scope), self.fresh("f")
            python = python if (factor, kind) == ("1.0", "*") else f"{factor}{kind}{python}"
            return [f"{held}={python}", *self.terms(rest, scope, held, row)]
        if kind == "*" or (kind == "^" and not varies[1]):
            return self._product(node, scope, factor, row)
        if kind == "iterated" and node.word == "sum" and not varies[0]:
            loops = self.loops(parts[0], scope)
            return _nested(loops.clauses, self.terms(parts[1], loops.scope, factor, row))
        if kind == "if" and not varies[0]:
            heads = f"if {self.value(parts[0], scope)}", "else"
            branches = (self.terms(part, scope, factor, row) for part in parts[1:])
            return [line for head, body in zip(heads, branches, strict=False) for line in _nested([head], body)]
        return [self._not_linear(node, scope)]

    def _product(self, node: Node, scope: Scope, factor: str, row: str) -> list[str]:
        first, second = self.fresh("r"), self.fresh("r")
        lines = [f"{first}=[]", *self.terms(node.parts[0], scope, row=first)]
        refusal = f"lambda:{self._not_linear(node, scope)}"
        if node.kind == "^":
            return [*lines, f"add_power({row},{factor},{first},{self.number(node.parts[1], scope)},{refusal})"]
        lines += [f"{second}=[]", *self.terms(node.parts[1], scope, row=second)]
        return [*lines, f"add_product({row},{factor},{first},{second},{refusal})"]

    def _not_linear(self, node: Node, scope: Scope) -> str:
        """Refuse it only when it is reached, since a script may drop the constraint or fix the variable."""
        if undeclared := [part.word for part in node.parts if part.kind == "name" and part.word not in scope]:
            self.kind_of(name(undeclared[0]))
        word = min(word for word in names_in(node) if word in self.kinds and self.kinds[word].keyword == "var")
        return self.refusal(
            f"{short(node)} is neither linear nor quadratic", "State it with further variables and constraints.", word
        )


def _negated(factor: str) -> str:
    return factor[1:] if factor.startswith("-") else f"-{factor}"


def _indented(lines: Iterable[str]) -> list[str]:
    return [f" {line}" for line in lines]


def _nested(clauses: list[str], body: list[str]) -> list[str]:
    for clause in reversed(clauses):
        body = [f"{clause}:", *_indented(body)]
    return body


def _with_orders(statement: Statement, kinds: Mapping[str, Kind], outer: tuple[Node, ...] = ()) -> Statement:
    sets_named = {word for word, kind in kinds.items() if kind.keyword == "set"}
    domains = [*outer, *filter(None, [statement.indexing])]
    return mapped(statement, lambda node: with_orders_named(node, domains, sets_named))


@lru_cache(maxsize=2048)
def declaration_program(statement: Statement, kinds: Kinds) -> Program:
    """Compile a declaration. Every declaration gets `has(key)` and `keys()`. Its other functions depend on what it
    declares."""
    writer = _Writer(dict(kinds))
    statement, keyword = _with_orders(statement, writer.kinds), statement.keyword
    if odd := [word for word, _ in statement.attributes if word not in _ALLOWED[keyword]]:
        raise Fault(f"a {keyword} cannot be declared with `{odd[0]}`", "State that with bounds or constraints.")
    loops = writer.loops(statement.indexing, {})
    unpacked = f"{key(loops.dummies)}=key"
    writer.define("has(key)", [unpacked, f"return {writer.admits(statement.indexing, loops.dummies, {})}"])
    writer.define("keys()", [f"return {loops.over(key(loops.dummies))}"])
    kind = Kind(keyword, len(loops.dummies), NO_SET, statement.has("symbolic"), statement.has("="))
    if keyword in ("set", "param"):
        kind = _write_data(writer, statement, kind, loops.scope, unpacked)
    elif keyword == "var":
        _write_variable(writer, statement, loops.clauses, loops.scope, loops.dummies)
    else:
        for at, part in enumerate(opened(statement)):
            body = [
                f"keys.append({as_tuple(loops.dummies)})",
                *_row(writer, part, loops.scope),
                "ends.append(len(row))",
            ]
            writer.define(f"rows{at}(keys,row,ends,limits)", _nested(loops.clauses, body))
    return writer.program(kind)


def _write_data(writer: _Writer, statement: Statement, kind: Kind, scope: Scope, unpacked: str) -> Kind:
    """Write `formula(key)`, `fault(key, value)` for the first condition that fails, and `ordered(key, value)`."""
    source, is_a_set = statement.attribute(":=", "=", "default"), statement.keyword == "set"
    kind = kind._replace(is_defined=statement.has(":=", "="), dimension=ANY_DIMENSION if is_a_set else NO_SET)
    kinds = writer.kinds = {**writer.kinds, statement.name: kind}  # it may refer to itself
    if is_a_set:
        kind = kinds[statement.name] = kind._replace(dimension=_dimension(writer, statement, scope))
    if source:
        writer.define("formula(key)", [unpacked, f"return {_of_kind(writer, source, kind, scope)}"])
    tests = []
    for at, (word, node) in enumerate(statement.attributes, start=1):
        if word in ("within", "in") and is_a_set and node:
            tests += [
                f"found={writer.members_outside('value', kind.dimension, node, scope)}",
                f"if found: return {at},found[0]",
            ]
        elif test := _condition(writer, word, node, scope):
            tests.append(f"if not {test}: return {at},value")
    if tests:
        writer.define("fault(key,value)", [unpacked, *tests])
    for word, by in ((word, by) for word, by in statement.attributes if word in _ORDERS):
        other = writer.members(by, scope) if by and by.word not in _BY_VALUE else "None"
        direction = 0 if by is None else -1 if word.endswith("reversed") else 1
        python = writer.call(functions.in_order, "value", str(word.startswith("circular")), other, str(direction))
        writer.define("ordered(key,value)", [unpacked, f"return {python}"])
    return kind


def _dimension(writer: _Writer, statement: Statement, scope: Scope) -> int:
    if stated := statement.attribute("dimen"):
        if stated.word not in map(str, range(1, 21)):
            raise Fault(f"`dimen` is followed by {short(stated)}", "Give a number from 1 to 20.")
        return int(stated.word)
    sources = [node for word, node in statement.attributes if node and word not in _ORDERS]
    return max([1, *(writer.dimension(node, scope) for node in sources)])


def _of_kind(writer: _Writer, node: Node, kind: Kind, scope: Scope) -> str:
    """Return an expression as the value of a set, a parameter or a variable."""
    if kind.keyword != "set":
        return (
            writer.call(functions.whole, writer.value(node, scope)) if kind.is_symbolic else writer.number(node, scope)
        )
    python = writer.members(node, scope)
    if writer.dimension(node, scope) not in (kind.dimension, ANY_DIMENSION):
        raise Fault(f"{short(node)} does not have the set's {kind.dimension} dimensions", "Correct its `dimen`.")
    return python


def _condition(writer: _Writer, word: str, node: Node | None, scope: Scope) -> str:
    if word in ("binary", "logical"):
        return "value in (0,1)"
    if word == "integer":
        return f"({writer.call(float.is_integer, '0.0+value')} or value*2==value)"
    if node and word != "=" and (word in RELATIONS or word in ("in", "within")):
        return writer.value(
            operation(word.removeprefix("with"), name("the value"), node), {**scope, "the value": "value"}
        )
    return ""


def _write_variable(
    writer: _Writer, statement: Statement, clauses: list[str], scope: Scope, dummies: list[str]
) -> None:
    """Write `columns(keys, limits)`, or `terms(key)` for a defined one, and `formula(key)` for its first value."""
    unpacked, definition = f"{key(dummies)}=key", statement.attribute("=")
    if definition and statement.attributes[1:]:
        raise Fault("a defined variable has other attributes", "State its bounds as constraints.")
    if definition and statement.name in names_in(definition):
        raise Fault(f"{statement.name} is defined by itself", "State that as a constraint.")
    if definition:
        writer.define("terms(key)", [unpacked, "row=[]", *writer.terms(definition, scope), "return row"])
    else:
        limits = []
        for relation, tightest, end in ((">=", max, 0.0), ("<=", min, 1.0)):
            given = [writer.number(node, scope) for word, node in statement.attributes if word == relation and node]
            if given[1:]:
                raise Fault(f"{statement.name} has two bounds with {relation}", "Join them with min or max.")
            given += [str(end)] if statement.has("binary") else []
            limits.append(writer.call(tightest, *given) if given[1:] else given[0] if given else f"{end - 0.5}*1e999")
        writer.define(
            "columns(keys,limits)", _nested(clauses, [f"keys.append({key(dummies)})", f"limits+={as_tuple(limits)}"])
        )
    writer.may_read_variables = True
    first = definition or statement.attribute(":=", "default")
    writer.define("formula(key)", [unpacked, f"return {writer.number(first, scope) if first else '0.0'}"])


def _row(writer: _Writer, statement: Statement, scope: Scope) -> list[str]:
    (sides, relations), *_ = statement.chains
    if statement.keyword != "subject to":
        return writer.terms(sides[0], scope)
    if relations not in _ROWS:
        raise Fault(f"{statement.name} needs one of <=, >= and =, or two alike", "A strict limit cannot be solved.")
    if len(sides) == 2:
        return writer.terms(sides[0], scope) + writer.terms(sides[1], scope, "-1.0")
    low, body, high = sides if relations[0] == "<=" else sides[::-1]
    if writer.has_variable(low) or writer.has_variable(high):
        return [writer.refusal("an end of a double inequality holds a variable", "Write two constraints.")]
    return [f"limits+=({writer.number(low, scope)},{writer.number(high, scope)})", *writer.terms(body, scope)]


@lru_cache(maxsize=2048)
def command_program(statement: Statement, outer: tuple[Node, ...], kinds: Kinds) -> Program:
    """Write `run(keys, dummies)`, for a command within loops over the `outer` indexings.

    It returns a list with an entry for each member of the command's own indexing. What that holds depends on the
    statement's keyword: a key and any value for `action`, and the values of the expressions for any other."""
    writer, scope, given = _Writer(dict(kinds), may_read_variables=statement.keyword != "check"), dict[str, str](), []
    for domain in outer:
        _, scope, dummies = writer.loops(domain, scope)  # type: ignore[assignment]
        given += dummies
    statement = _with_orders(statement, writer.kinds, outer)
    loops, sides = writer.loops(statement.indexing, scope), statement.chains[0].sides if statement.chains else ()
    if statement.keyword == "action":
        target, *value = sides
        entry = [key([writer.call(functions.whole, part) for part in writer.subscripts(target, loops.scope)])]
        entry += [_of_kind(writer, each, writer.kind_of(target), loops.scope) for each in value]
    else:
        entry = [(writer.points if side.kind == "points" else writer.value)(side, loops.scope) for side in sides]
    body = _nested(loops.clauses, [f"keys.append({as_tuple(loops.dummies)})", f"found.append({as_tuple(entry)})"])
    writer.define("run(keys,dummies)", [f"{as_tuple(given)}=dummies", "found=[]", *body, "return found"])
    return writer.program(Kind(statement.keyword, len(loops.dummies)))
