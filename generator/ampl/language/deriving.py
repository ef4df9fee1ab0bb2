"""The KKT conditions of a linear market, as AMPL text: duals, stationarity, complementarity and rents.

A term of a constraint adds to the stationarity of its variable the sum of coefficient x dual, over all dummies for
which the subscripts match. A dummy that the match fixes is substituted, which turns its sum into a condition and gives
the text that a person would write.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial, reduce
from itertools import count
from typing import NamedTuple

from ...market.linear_market import dual_name
from .linear import (
    Step,
    Term,
    dummies_of,
    may_be_infinite,
    product,
    steps_of,
    terms_of,
    total,
    while_finite,
    with_dummies,
    with_inner_dummies_renamed,
    with_plain_dummies,
)
from .parser import Declaration, Statement, parse
from .tree import (
    ALWAYS,
    ONE,
    ZERO,
    Node,
    all_of,
    indexing,
    members,
    name,
    names_in,
    operation,
    substituted,
    text,
    walk,
    with_condition,
)

_TRUE = operation("=", ZERO, ZERO)
# What the domains of the bundled variables make true, beyond their own items.
_FACTS = {
    "output": "t in PERIODS, u in UNITS, b in BLOCKS[t,u], b in UNIT_BLOCKS[u]",
    "consumption": "t in PERIODS, c in CONSUMERS, b in CONSUMER_BLOCKS[c]",
}
NEVER = operation("=", ZERO, ONE)
Ownership = Callable[[Node], Node]  # from a variable with its subscripts, to the condition that it is the company's


def transposed(
    term: Term, dual: Node | None, target: list[str], is_implied: Callable[[Node], bool], taken: Collection[str]
) -> Term:
    """Return what a constraint's term adds to the stationarity of its variable. `term` lies within its constraint's own
    indexing. `target` are the dummies of the variable's declaration, and `is_implied` says which conditions its domain
    makes true. Without a `dual` it is a term of the objective."""
    assert term.variable is not None
    steps, nodes, dummies = _apart(term, dual or ZERO)
    factor, variable, multiplier = (with_inner_dummies_renamed(node, target) for node in nodes)
    steps = [Step(with_inner_dummies_renamed(step.node, target), step.is_sum) for step in steps]
    wanted = list(zip(variable.parts, map(name, target), strict=True))
    values = _fixed_dummies(wanted, steps, dummies)
    matches = [
        operation("=", goal, found) for sub, goal in wanted if (found := _tidy(substituted(sub, values))) != goal
    ]
    steps = [Step(substituted(step.node, values), step.is_sum and not _binds(step) & values.keys()) for step in steps]
    steps, solved = _with_equations_solved(steps + [Step(match, False) for match in matches])
    names = _readable(steps, {*target, *taken} | _unmarked(factor, *(step.node for step in steps)))

    def final(node: Node) -> Node:
        return _tidy(substituted(substituted(substituted(node, values), solved), names))

    kept = dict.fromkeys(Step(final(step.node), step.is_sum) for step in steps)
    steps = [step for step in kept if step.is_sum or not is_implied(step.node)]
    return Term(term.sign, final(factor), dual and final(multiplier), tuple(steps))


def _apart(term: Term, dual: Node) -> tuple[list[Step], list[Node], list[str]]:
    """Put a mark on every dummy of a term, so that none is taken for one of the target's."""
    marked: dict[str, Node] = {}
    steps = []
    for step in term.steps:
        new = [m.word for m in members(step.node) if m.kind == "name" and not m.parts] if step.is_sum else []
        marked |= {word: name(f"{word}'") for word in new if word not in marked}
        steps.append(Step(substituted(step.node, marked), step.is_sum))
    nodes = [substituted(node, marked) for node in (term.factor, term.variable or ZERO, dual)]
    return _with_slices_as_conditions(steps), nodes, [node.word for node in marked.values()]


def _with_slices_as_conditions(steps: list[Step]) -> list[Step]:
    """Restate each slice of a set as a condition. In `sum {(t,u) in SET}` with t already bound, only u is new. Here t
    gets a copy that must equal it."""
    bound: set[str] = set()
    plain, copies = [], count(1)
    for step in steps:
        if not step.is_sum or not members(step.node):
            plain.append(step)
            continue
        own, equal = [], []
        for member in members(step.node):
            is_new = member.kind == "name" and not member.parts and member.word not in bound
            own.append(member if is_new else name(f"i{next(copies)}'"))
            equal += [] if is_new else [Step(operation("=", own[-1], member), False)]
            bound.add(own[-1].word)
        head = own[0] if len(own) == 1 else operation("tuple", *own)
        plain += [Step(operation("in", head, step.node.parts[1]), True), *equal]
    return plain


def _binds(step: Step) -> set[str]:
    return {member.word for member in members(step.node)} if step.is_sum else set()


def _is_marked(node: Node) -> bool:
    return any(word.endswith("'") for word in names_in(node))


def _unmarked(*nodes: Node) -> set[str]:
    return {word for word in names_in(*nodes) if not word.endswith("'")}


def _fixed_dummies(wanted: list[tuple[Node, Node]], steps: list[Step], dummies: list[str]) -> dict[str, Node]:
    """Return the dummies that subscripts such as `t` and `t-1` fix. The dummies of a tuple are substituted together or
    not at all."""
    values: dict[str, Node] = {}
    for subscript, goal in wanted:
        if subscript.kind in ("+", "-") and not _is_marked(subscript.parts[1]):
            subscript, goal = (
                subscript.parts[0],
                operation("-" if subscript.kind == "+" else "+", goal, subscript.parts[1]),
            )
        if subscript.kind == "name" and subscript.word in dummies:
            values.setdefault(subscript.word, goal)
    for step in (step for step in steps if step.node.kind == "=" and not step.is_sum):
        copy, original = step.node.parts
        if copy.kind == "name" and copy.word.endswith("'") and copy.word not in dummies and original.word in values:
            values[copy.word] = values[original.word] if original.kind == "name" else substituted(original, values)
    partly = [bound for bound in map(_binds, steps) if not bound <= values.keys()]
    return {word: value for word, value in values.items() if not any(word in bound for bound in partly)}


def _with_equations_solved(steps: list[Step]) -> tuple[list[Step], dict[str, Node]]:
    """Drop each sum whose dummy an equation fixes. `sum {n in BUSES: home[j] = n}` has one term, in which n is
    home[j]."""
    solved: dict[str, Node] = {}
    for at in range(len(steps)):
        equation = steps[at]
        for dummy, value in (equation.node.parts, equation.node.parts[::-1]) if equation.node.kind == "=" else ():
            source = next((i for i in range(at) if dummy.kind == "name" and _binds(steps[i]) == {dummy.word}), None)
            if source is None or dummy.word in names_in(value, *(step.node for step in steps[source + 1 : at])):
                continue
            change = {dummy.word: value}
            solved = {word: substituted(node, change) for word, node in solved.items()} | change
            steps = [
                *steps[:source],
                *steps[source + 1 : at],
                Step(steps[source].node, False),
                Step(_TRUE, False),
                *steps[at + 1 :],
            ]
            steps = [Step(substituted(step.node, change), step.is_sum) for step in steps]
            break
    return [
        step for step in steps if step.is_sum or step.node.kind != "=" or len(set(map(_tidy, step.node.parts))) > 1
    ], solved


def _readable(steps: list[Step], taken: set[str]) -> dict[str, Node]:
    """Each dummy that is left gets its own name back, or that with a number if it is taken."""
    names = {}
    for word in (node.word for step in steps if step.is_sum for node in members(step.node)):
        stem = word.removesuffix("'")
        free = next(candidate for n in count(1) if (candidate := stem + str(n) * (n > 1)) not in taken)
        names[word] = name(free)
        taken.add(free)
    return names


def _tidy(node: Node) -> Node:
    """Simplify a subscript, so that `t+1-1` becomes `t`."""
    node = node._replace(parts=tuple(map(_tidy, node.parts)))
    if (
        node.kind in ("+", "-")
        and {node.kind, node.parts[0].kind} == {"+", "-"}
        and node.parts[0].parts[1] == node.parts[1]
    ):
        return node.parts[0].parts[0]
    return node


class Limit(NamedTuple):
    """`Limit` is a constraint, or one bound of a variable. Its slack is zero or more, or zero if it is an equation."""

    name: str
    source: str  # in words, for the comments
    domain: Node | None
    slack: Node
    is_equation: bool
    dual_word: str

    @property
    def dual(self) -> Node:
        return name(self.dual_word, *map(name, dummies_of(self.domain)))


class DerivedPair(NamedTuple):
    comment: str
    name: str
    indexing: str
    subscripts: str
    slack: str
    dual: str


@dataclass
class Derived:
    """`Derived` holds lines of text for the templates. `terms` are those to add to the stationarity of each older
    variable."""

    duals: list[str] = field(default_factory=list)
    terms: dict[str, list[str]] = field(default_factory=dict)
    stationarity: list[str] = field(default_factory=list)
    pairs: list[DerivedPair] = field(default_factory=list)
    profit: list[str] = field(default_factory=list)


def _difference(larger: Node, smaller: Node) -> Node:
    if smaller.kind == "minus":
        return operation("+", larger, smaller.parts[0])
    return (
        larger
        if smaller == ZERO
        else operation("minus", smaller)
        if larger == ZERO
        else operation("-", larger, smaller)
    )


def slack_of(constraint: Statement) -> Node:
    """Return what a constraint with one relation keeps at zero or more."""
    (left, right), (relation,) = constraint.chains[0]
    return _difference(right, left) if relation == "<=" else _difference(left, right)


def by_unit(position: int, variable: Node) -> Node:
    return operation("in", variable.parts[position], name("OWN_UNITS"))


def negated(condition: Node) -> Node:
    return operation("not in", *condition.parts) if condition.kind == "in" else operation("not", condition)


class Derivation:
    """A `Derivation` gives the KKT conditions of a market's LP, from its declarations. The company asks what it likes
    for its part of the `freely_offered` variables, so that part needs no conditions."""

    is_of_templates = True  # so `output` and `balance` mean what they do in the bundled model

    def __init__(
        self,
        market: Iterable[Declaration],
        owned: Mapping[str, Ownership] | None = None,
        freely_offered: Collection[str] = (),
    ) -> None:
        self.declared = with_plain_dummies(item.statement for item in market)
        self.owned = ({"output": partial(by_unit, 1)} if self.is_of_templates else {}) | dict(owned or {})
        self.variables = {
            word: with_dummies(s, self.declared) for word, s in self.declared.items() if s.keyword == "var"
        }
        for word in freely_offered:
            if domain := self.variables[word]:
                of_others = negated(self.owned[word](self.member_of(word)))
                self.variables[word] = indexing(domain.parts[:-1], [domain.parts[-1], of_others])

    def named(self, word: str) -> str:
        """Return the name for something that is derived."""
        return word

    def dual_of(self, limit: str) -> str:
        return dual_name(limit)

    def member_of(self, variable: str) -> Node:
        return name(variable, *map(name, dummies_of(self.variables[variable])))

    def limit(self, constraint: str) -> Limit:
        statement = self.declared[constraint]
        return Limit(
            constraint,
            constraint,
            with_dummies(statement, self.declared),
            slack_of(statement),
            statement.chains[0].relations == ("=",),
            self.dual_of(constraint),
        )

    def bounds(self, variable: str) -> list[Limit]:
        domain, itself, limits = self.variables[variable], self.member_of(variable), []
        for relation, bound in self.declared[variable].attributes:
            if bound is None or relation not in (">=", "<=") or self.is_never_finite(variable, relation, bound):
                continue
            side, words = ("min", "lower") if relation == ">=" else ("max", "upper")
            slack, where = _difference(itself, bound) if relation == ">=" else _difference(bound, itself), domain
            if self.may_be_infinite(variable, relation, bound):
                where = with_condition(domain, while_finite(slack, {variable}))
            word = self.named(f"{variable}_{side}")
            limits.append(Limit(word, f"the {words} bound of {variable}", where, slack, False, self.dual_of(word)))
        return limits

    def is_never_finite(self, variable: str, relation: str, bound: Node) -> bool:
        return bound in (name("Infinity"), operation("minus", name("Infinity")))

    def may_be_infinite(self, variable: str, relation: str, bound: Node) -> bool:
        return may_be_infinite(bound, self.declared)

    def terms(self, node: Node) -> list[Term]:
        return terms_of(node, self.variables)

    def derive(self, new: list[Limit], rows: list[tuple[Limit | None, list[Term]]], variables: list[str]) -> Derived:
        """Return the derived conditions as text. `new` limits get duals and pairs, and `variables` get whole rows of
        stationarity. `rows` hold every term that is still to be accounted for, with its limit, or with None if it is
        the operator's cost."""
        derived, added = Derived(), defaultdict[str, list[str]](list)
        for added_limit in new:
            self._declare(added_limit, derived)
        for limit, terms in rows:
            for term in (term for term in terms if term.variable):
                assert term.variable is not None
                added[term.variable.word].append(self._stationarity_line(limit, term))
            derived.profit += self._rent(limit, terms) if limit else self._cost(terms)
        for variable in variables:
            domain, lines = self.variables[variable], added.pop(variable, [])
            derived.stationarity += [
                f"# Stationarity in {variable}, derived from the market.",
                f"subject to {self.named(variable + '_stationarity')}{f' {text(domain)}' if domain else ''}:",
                *(f"  {line}" for line in lines or ["0"]),
                "    = 0;",
            ]
        derived.terms = dict(added)
        return derived

    def _declare(self, limit: Limit, derived: Derived) -> None:
        domain, dual = text(limit.domain) if limit.domain else "", limit.dual
        declaration = " ".join(filter(None, ["var", dual.word, domain, "" if limit.is_equation else ">= 0"]))
        derived.duals += [f"# The price of {limit.source}, derived from it.", f"{declaration};"]
        if not limit.is_equation:
            comment, index = (
                f"Derived from {limit.source}: it has a price only while it binds.",
                text(dual).removeprefix(dual.word),
            )
            derived.pairs.append(
                DerivedPair(comment, self.named(f"{limit.name}_binds"), domain, index, text(limit.slack), dual.word)
            )

    def _stationarity_line(self, limit: Limit | None, term: Term) -> str:
        assert term.variable is not None
        variable, domain = term.variable.word, self.variables[term.variable.word]
        facts = {step.node for step in steps_of(domain)}
        facts |= (
            set((parse(f"set facts {{{_FACTS[variable]}}}").indexing or ZERO).parts)
            if variable in _FACTS and self.is_of_templates
            else set()
        )

        def is_implied(condition: Node) -> bool:
            holder = self.declared.get(condition.parts[0].word) if condition.kind == "in" else None
            return condition in facts or (holder is not None and ("in", condition.parts[1]) in holder.attributes)

        inside = term.negated().within(steps_of(limit.domain)) if limit else term
        result = transposed(inside, limit.dual if limit else None, dummies_of(domain), is_implied, self.declared)
        return f"{result.line()}  # From {limit.source if limit else 'the cost'}."

    def _rent(self, limit: Limit, terms: list[Term]) -> list[str]:
        """Return the terms of the profit that take away a limit's rent. A limit on the company's variables alone earns
        the company its rent, so it is not subtracted."""
        constants = [term for term in terms if term.variable is None]
        if not constants:
            return []
        sign = constants[0].sign
        factor = total([term._replace(sign=term.sign * sign) for term in constants])
        shared = (
            ALWAYS
            if limit.name == "balance" and self.is_of_templates
            else self._holds_others([t for t in terms if t.variable])
        )
        if shared == NEVER:
            return []
        steps = list(dict.fromkeys(steps_of(limit.domain) + ([Step(shared, False)] if shared != ALWAYS else [])))
        return [f"{Term(-sign, product(factor, limit.dual), None, tuple(steps)).line()}  # The rent of {limit.source}."]

    def _holds_others(self, terms: list[Term]) -> Node:
        """Return the condition under which a row holds a variable that is not the company's, wherever it holds one that
        is."""
        owners = [self._ownership(term) for term in terms]
        if not any(owners):
            return ALWAYS
        if all(own == ALWAYS for own in owners):
            return NEVER
        bound = {member for term in terms for step in term.steps if step.is_sum for member in members(step.node)}
        if (first := owners[0]) and len(set(owners)) == 1 and first != ALWAYS and bound.isdisjoint(walk(first)):
            return negated(first)
        counted = [_counted(term, own) for term, own in zip(terms, owners, strict=True) if own != ALWAYS]
        if ALWAYS in counted:
            return ALWAYS
        return reduce(partial(operation, "or"), dict.fromkeys(counted))

    def _ownership(self, term: Term) -> Node | None:
        """Return the condition under which a term's variable is the company's. Return None if it never is."""
        if term.variable is None or term.variable.word not in self.owned:
            return None
        own = self.owned[term.variable.word](term.variable)
        is_a_rivals = self.is_of_templates and _runs_over(term, "RIVAL_SUPPLY", "UNITS diff OWN_UNITS")
        is_a_rivals |= Step(negated(own), False) in term.steps
        return None if is_a_rivals else own

    def _cost(self, terms: list[Term]) -> list[str]:
        """Return the terms of the profit for the operator's costs. What the operator counts on the company's output is
        paid by nobody."""
        lines = []
        for term in (term for term in terms if term.variable and not _runs_over(term, "OWN_SUPPLY")):
            own = self._ownership(term) if term.variable and term.variable.word == "output" else None
            steps = (*term.steps, Step(negated(own), False)) if own else term.steps
            lines.append(f"{term._replace(steps=steps).negated().line()}  # The operator's cost.")
        return lines


def _runs_over(term: Term, *sets: str) -> bool:
    """Return whether the unit of a term's output comes from one of these sets."""
    unit = term.variable.parts[1] if term.variable and term.variable.word == "output" else None
    return any(step.is_sum and unit in members(step.node) and text(step.node.parts[1]) in sets for step in term.steps)


def _counted(term: Term, own: Node | None) -> Node:
    """Return the condition under which a term holds a variable of the others'."""
    conditions = [negated(own)] if own else []
    conditions += [] if term.factor.kind == "number" else [operation("<>", term.factor, ZERO)]
    steps = (*term.steps, *(Step(condition, False) for condition in conditions))
    if not any(step.is_sum for step in steps):
        return all_of(step.node for step in steps)
    return operation(">", Term(1, ONE, None, steps).unsigned(), ZERO)
