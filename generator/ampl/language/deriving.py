"""The optimality conditions of a linear market, as AMPL text: duals, terms of stationarity, pairs and rents."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import NamedTuple

from ...market.outcomes import dual_name
from .declarations import Declaration
from .domains import dummies_of, with_dummies, with_plain_dummies
from .infinity import may_be_infinite, while_finite
from .linear import Step, Term, product, steps_of, terms_of, total
from .parser import Statement, parse
from .transposing import transposed
from .tree import ALWAYS, ONE, ZERO, Node, all_of, indexing, members, name, operation, text, walk, with_condition

# What the domains of the bundled variables make true, beyond their own items.
_FACTS = {
    "output": "t in PERIODS, u in UNITS, b in BLOCKS[t,u], b in UNIT_BLOCKS[u]",
    "consumption": "t in PERIODS, c in CONSUMERS, b in CONSUMER_BLOCKS[c]",
}


NEVER = operation("=", ZERO, ONE)


class Limit(NamedTuple):
    """A constraint, or one bound of a variable. Its slack is zero or more, or zero if it is an equation."""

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
    """Lines of text for the templates. `terms` are those to add to the stationarity of each older variable."""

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


Ownership = Callable[[Node], Node]  # from a variable with its subscripts, to the condition that it is the company's


def by_unit(position: int, variable: Node) -> Node:
    return operation("in", variable.parts[position], name("OWN_UNITS"))


def negated(condition: Node) -> Node:
    return operation("not in", *condition.parts) if condition.kind == "in" else operation("not", condition)


class Derivation:
    """Of a market's LP, from its declarations. The company asks what it likes for its part of the `freely_offered`
    variables, so that part needs no conditions."""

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
        """The name for something that is derived."""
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
        """`new` limits get duals and pairs, and `variables` get whole rows of stationarity. `rows` hold every term
        that is still to be accounted for, with its limit, or with None if it is the operator's cost."""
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
        """A limit on the company's variables alone earns the company its rent, so it is not subtracted."""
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
        steps = list(dict.fromkeys(steps_of(limit.domain) + [Step(shared, False)] * (shared != ALWAYS)))
        return [f"{Term(-sign, product(factor, limit.dual), None, tuple(steps)).line()}  # The rent of {limit.source}."]

    def _holds_others(self, terms: list[Term]) -> Node:
        """The condition under which a row holds a variable that is not the company's, wherever it holds one that is."""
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
        """The condition under which a term's variable is the company's. None if it never is."""
        if term.variable is None or term.variable.word not in self.owned:
            return None
        own = self.owned[term.variable.word](term.variable)
        is_a_rivals = self.is_of_templates and _runs_over(term, "RIVAL_SUPPLY", "UNITS diff OWN_UNITS")
        is_a_rivals |= Step(negated(own), False) in term.steps
        return None if is_a_rivals else own

    def _cost(self, terms: list[Term]) -> list[str]:
        """What the operator counts on the company's output is paid by nobody."""
        lines = []
        for term in (term for term in terms if term.variable and not _runs_over(term, "OWN_SUPPLY")):
            own = self._ownership(term) if term.variable and term.variable.word == "output" else None
            steps = (*term.steps, Step(negated(own), False)) if own else term.steps
            lines.append(f"{term._replace(steps=steps).negated().line()}  # The operator's cost.")
        return lines


def _runs_over(term: Term, *sets: str) -> bool:
    """Whether the unit of its output comes from one of these sets."""
    unit = term.variable.parts[1] if term.variable and term.variable.word == "output" else None
    return any(step.is_sum and unit in members(step.node) and text(step.node.parts[1]) in sets for step in term.steps)


def _counted(term: Term, own: Node | None) -> Node:
    """The condition under which a term holds a variable of the others'."""
    conditions = [negated(own)] if own else []
    conditions += [] if term.factor.kind == "number" else [operation("<>", term.factor, ZERO)]
    steps = (*term.steps, *(Step(condition, False) for condition in conditions))
    if not any(step.is_sum for step in steps):
        return all_of(step.node for step in steps)
    return operation(">", Term(1, ONE, None, steps).unsigned(), ZERO)
