"""AMPL's ordered sets, which MathProg lacks, restated with two parameters: each member's place, and the reverse."""

import re
from collections.abc import Callable

from ...errors import InputError
from ...market.records import Index
from ..language.declarations import declarations
from ..language.domains import Declared
from ..language.parser import Statement, mapped, parse
from ..language.tree import ONE, Node, members, name, operation, text, walk
from ..rendering import data
from ..rendering.everyday import restated
from ..rendering.library import Rendered, code_of
from .statements import Datum

_ORDER = re.compile(r"\b(ordered|circular)\b(?:\s+by\s+(reversed\s+)?(\w+))?")
_FUNCTIONS = ("first", "last", "member", "ord", "prev", "next", "prevw", "nextw")
MembersOf = Callable[[Rendered, list[Datum], str], list[Index]]


def without_the_words(model: Rendered) -> tuple[Rendered, set[str]]:
    """And the names of the sets that are circular."""
    code, written, circular = code_of(model.text), model.text, set[str]()
    for found in reversed(list(_ORDER.finditer(code))):
        head = re.match(r"\s*set\s+(\w+)", code[code.rfind(";", 0, found.start()) + 1 :])
        if head is None:
            continue
        if found[3]:
            raise InputError(
                f"{model.origin(code.count(chr(10), 0, found.start()) + 1)}: the order of {head[1]} is taken from "
                "another set. List its members in their order, and declare it as just ordered."
            )
        circular |= {head[1]} if found[1] == "circular" else set()
        start = len(code[: found.start()].rstrip(" ").removesuffix(","))
        written = written[:start] + " " * (found.end() - start) + written[found.end() :]
    return model._replace(text=written), circular


def with_orders_as_data(
    model: Rendered, given: list[Datum], circular: set[str], members_of: MembersOf
) -> tuple[Rendered, list[Datum]]:
    ordered: list[str] = []

    def rewrite(statement: Statement, declared: Declared) -> list[Statement]:
        line = next(item.first_line for item in declarations(model.text) if item.name == statement.name)
        calls = _Calls(statement, declared, circular, model.origin(line))
        new = calls.restated()
        ordered.extend(word for word in calls.sets if word not in ordered)
        return [new]

    def with_parameters(statement: Statement, _: Declared) -> list[Statement]:
        if (word := statement.name) not in ordered:
            return [statement]
        return [
            statement,
            parse(f"param {word}_place {{{word}}}"),
            parse(f"param {word}_member {{1..card({word})}} symbolic"),
        ]

    model = restated(restated(model, rewrite), with_parameters)
    for word in (item.name for item in declarations(model.text) if item.name in ordered):
        listed = [member for (member,) in members_of(model, given, word)]
        tables = {
            f"{word}_place": [(m, at) for at, m in enumerate(listed, 1)],
            f"{word}_member": list(enumerate(listed, 1)),
        }
        given = given + [
            Datum(data.table(key, rows).strip(), f"the order of {word}", 1, frozenset([key]), False)
            for key, rows in tables.items()
        ]
    return model, given


class _Calls:
    """Those of one statement."""

    def __init__(self, statement: Statement, declared: Declared, circular: set[str], where: str) -> None:
        self.statement, self.declared, self.circular, self.where = statement, declared, circular, where
        self.sets: list[str] = []

    def restated(self) -> Statement:
        scope = self._scope(self.statement.indexing, {})
        return mapped(self.statement, lambda node: self._restated(node, scope))

    def _scope(self, domain: Node | None, outer: dict[str, Node]) -> dict[str, Node]:
        """The set of each dummy."""
        items = domain.parts[:-1] if domain else ()
        return outer | {members(item)[0].word: item.parts[1] for item in items if len(members(item)) == 1}

    def _restated(self, node: Node, scope: dict[str, Node]) -> Node:
        if not any(part.kind == "call" and part.word in _FUNCTIONS for part in walk(node)):
            return node
        if node.kind in ("iterated", "indexing"):
            scope = self._scope(node.parts[0] if node.kind == "iterated" else node, scope)
        parts = tuple(self._restated(part, scope) for part in node.parts)
        if node.kind != "call" or node.word not in _FUNCTIONS:
            return node._replace(parts=parts)
        named = parts[:1] if node.word in ("first", "last") else parts[1:2]
        is_a_set = bool(named) and (named[0].kind == ".." or self._is_declared_set(named[0]))
        order = named[0] if is_a_set else scope.get(parts[0].word) if parts else None
        if order is None or not (self._is_declared_set(order) or (order.kind == ".." and len(order.parts) == 2)):
            raise InputError(
                f"{self.where}: {text(node)} needs an ordered set that has a name and no subscript, or a plain range."
            )
        return self._call(node.word, order, parts[0], (*parts[1 + is_a_set :], ONE)[0])

    def _is_declared_set(self, node: Node) -> bool:
        statement = self.declared.get(node.word) if node.kind == "name" and not node.parts else None
        return statement is not None and statement.keyword == "set"

    def _call(self, function: str, order: Node, argument: Node, distance: Node) -> Node:
        if order.kind == "..":
            before = operation("-", order.parts[0], ONE)
            count, place = operation("-", order.parts[1], before), operation("-", argument, before)
        else:
            self.sets.append(order.word)
            count, place = Node("call", (order,), "card"), name(f"{order.word}_place", argument)
        if function == "ord":
            return place
        wanted = {"first": ONE, "last": count, "member": argument}.get(function)
        if wanted is None:
            wanted = operation("-" if function.startswith("prev") else "+", place, distance)
            if function.endswith("w") or order.word in self.circular:
                from_zero = operation("+", operation("-", wanted, ONE), count)
                wanted = operation("+", operation("mod", from_zero, count), ONE)
        return operation("+", before, wanted) if order.kind == ".." else name(f"{order.word}_member", wanted)
