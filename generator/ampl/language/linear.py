"""A linear expression as a list of terms, and whether its constant may be infinite."""

import itertools
from collections.abc import Collection
from functools import reduce
from typing import NamedTuple

from .domains import Declared, dummies_in, with_inner_dummies_renamed
from .tree import ONE, ZERO, Node, all_of, conjuncts, indexing, members, names_in, operation, text, value_of

TWO = Node("number", word="2")
NO_LIMIT = 1e15


class Step(NamedTuple):
    """An item of a sum, such as `l in LINES`, or a condition. Each may rely on those before it."""

    node: Node
    is_sum: bool


class Term(NamedTuple):
    sign: int
    factor: Node
    variable: Node | None
    steps: tuple[Step, ...] = ()

    def negated(self) -> "Term":
        return self._replace(sign=-self.sign)

    def within(self, steps: list[Step]) -> "Term":
        return self._replace(steps=(*steps, *self.steps))

    def unsigned(self) -> Node:
        """As one expression. Conditions join the sum before them, or else become an `if`."""
        body = product(self.factor, self.variable or ONE)
        conditions: list[Node] = []
        for step in reversed(self.steps):
            if not step.is_sum:
                conditions.insert(0, step.node)
            elif body.word == "sum" and body.kind == "iterated" and not conditions:
                body = body._replace(parts=(Node("indexing", (step.node, *body.parts[0].parts)), body.parts[1]))
            else:
                body, conditions = Node("iterated", (indexing([step.node], conditions), body), "sum"), []
        return operation("if", all_of(conditions), body) if conditions else body

    def line(self) -> str:
        body = self.unsigned()
        return f"{'+' if self.sign > 0 else '-'} " + (
            f"({text(body)})" if body.kind in ("+", "-", "less") else text(body)
        )


class NotLinear(ValueError):
    def __init__(self, node: Node) -> None:
        super().__init__(text(node))
        self.node = node


def product(first: Node, second: Node) -> Node:
    return second if first == ONE else first if second == ONE else operation("*", first, second)


def steps_of(domain: Node | None) -> list[Step]:
    if domain is None:
        return []
    return [Step(item, True) for item in domain.parts[:-1]] + [Step(c, False) for c in conjuncts(domain.parts[-1])]


def total(terms: list[Term]) -> Node:
    first = terms[0].unsigned() if terms[0].sign > 0 else operation("minus", terms[0].unsigned())
    return reduce(lambda sum_, term: operation("+" if term.sign > 0 else "-", sum_, term.unsigned()), terms[1:], first)


def terms_of(node: Node, variables: Collection[str], with_products: bool = False) -> list[Term]:
    """`with_products`, a product of variables or a square stands whole in the place of a term's variable."""

    def of(part: Node) -> list[Term]:
        return terms_of(part, variables, with_products)

    def has_variable(part: Node) -> bool:
        return not names_in(part).isdisjoint(variables)

    kind, parts = node.kind, node.parts
    if kind in ("+", "-", "minus"):
        *first, last = (of(part) for part in parts)
        return (first[0] if first else []) + (last if kind == "+" else [term.negated() for term in last])
    if not has_variable(node):
        return [] if node == ZERO else [Term(1, node, None)]
    if kind == "name" and not any(map(has_variable, parts)):
        return [Term(1, ONE, node)]
    if kind == "*" and not all(map(has_variable, parts)):
        factor, rest = parts if has_variable(parts[1]) else parts[::-1]
        sign, factor = (-1, factor.parts[0]) if factor.kind == "minus" else (1, factor)
        return [t._replace(sign=sign * t.sign, factor=product(factor, t.factor)) for t in of(rest)]
    if kind == "/" and not has_variable(parts[1]):
        return [term._replace(factor=operation("/", term.factor, parts[1])) for term in of(parts[0])]
    if kind == "iterated" and node.word == "sum" and not has_variable(parts[0]):
        return [term.within(steps_of(parts[0])) for term in of(parts[1])]
    if kind == "if" and not has_variable(parts[0]):
        branches = zip(parts[1:], (conjuncts(parts[0]), [operation("not", parts[0])]), strict=False)
        return [
            term.within([Step(condition, False) for condition in conditions])
            for branch, conditions in branches
            for term in of(branch)
        ]
    if with_products and (kind == "*" or (kind == "^" and parts[1] == TWO)):
        return [Term(1, ONE, node)]
    raise NotLinear(node)


def monomials(node: Node, variables: Collection[str]) -> list[tuple[Term, Node | None]]:
    """Return the terms of a quadratic expression, each with its second variable if it has one."""
    found: list[tuple[Term, Node | None]] = []
    for term in terms_of(node, variables, with_products=True):
        if term.variable is None or term.variable.kind == "name":
            found.append((term, None))
            continue
        first, second = term.variable.parts if term.variable.kind == "*" else term.variable.parts[:1] * 2
        outer = {head.word for step in term.steps if step.is_sum for head in members(step.node)}
        second = with_inner_dummies_renamed(second, dummies_in(first) - outer)
        for a, b in itertools.product(terms_of(first, variables), terms_of(second, variables)):
            factor, steps = product(product(term.factor, a.factor), b.factor), (*term.steps, *a.steps, *b.steps)
            found.append(
                (Term(term.sign * a.sign * b.sign, factor, a.variable or b.variable, steps), a.variable and b.variable)
            )
    return found


def differential(term: Term, second: Node | None) -> list[Term]:
    """Return terms whose factors are the slopes of a monomial in its variables."""
    if second is None or term.variable is None:
        return [term]
    if second == term.variable:
        return [term._replace(factor=product(product(TWO, term.factor), second))]
    both = (term.variable, second), (second, term.variable)
    return [term._replace(factor=product(term.factor, other), variable=one) for one, other in both]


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
