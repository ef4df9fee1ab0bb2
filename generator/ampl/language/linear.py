"""The subscripts of a declaration, and a linear expression as a list of terms over them."""

import itertools
from collections.abc import Collection, Iterable, Mapping
from functools import partial, reduce
from itertools import chain, compress, count, repeat
from typing import NamedTuple

from .parser import Statement, mapped
from .tree import (
    ONE,
    ZERO,
    Node,
    all_of,
    conjuncts,
    indexing,
    members,
    name,
    names_in,
    operation,
    substituted,
    text,
    value_of,
    walk,
)

_WORDS = """
    all binary by check complements contains Current default dimen div else environ exists forall if IN in Infinity
    Initial INOUT integer less LOCAL logical max min option OUT setof shell_exitcode solve_exitcode solve_message
    solve_result solve_result_num suffix sum symbolic table then union until while within
    and cross diff inter mod not or symdiff
    abs card data display end maximize minimize model param set solve subject var
"""
_REDECLARABLE = """
    arc node subj to from obj coeff cover net_in net_out to_come ordered circular reversed interval prod product for
    repeat break continue xor call cd close commands delete drop exit expand fix include let load objective print printf
    problem purge quit read redeclare reload remove reset restore shell show snapshot solexpand solution unfix unload
    update write xref alias arity ceil char ctime date exp first floor gsub ichar indexarity last length log log10 match
    member next nextw num num0 ord ord0 precision prev prevw round sprintf sqrt sub substr time trunc sin cos tan asin
    acos atan atan2 sinh cosh tanh asinh acosh atanh alldiff atleast atmost count exactly numberof
"""
RESERVED = frozenset(_WORDS.split())
Declared = Mapping[str, Statement]
_USUAL_DUMMIES = {"period": "t", "unit": "u", "block": "b", "consumer": "c", "bus": "n", "line": "l"}
_MEANINGS = {
    "PERIODS": "period",
    "BUSES": "bus",
    "LINES": "line",
    "UNITS": "unit",
    "CONSUMERS": "consumer",
    "INTERCONNECTORS": "interconnector",
    "SUPPLY": "period unit block",
    "DEMAND": "period consumer block",
    "CONTRACTS": "period contract",
}
_MEANINGS |= dict.fromkeys(("RAMPS_UP", "RAMPS_DOWN"), "period unit")
_MEANINGS |= dict.fromkeys(("UNIT_BLOCKS", "CONSUMER_BLOCKS"), "block")
_MEANINGS |= dict.fromkeys(("LINES_FROM", "LINES_TO"), "line") | {"UNITS_AT": "unit", "CONSUMERS_AT": "consumer"}
_UNKNOWN = ""
_OF_AN_ORDER = ("prev", "next", "prevw", "nextw", "ord", "ord0")
_GIVE_SETS = ("..", "indexing", "union", "inter", "diff", "symdiff", "cross")
TWO = Node("number", word="2")
NO_LIMIT = 1e15


def is_reserved(name: str) -> bool:
    return name in RESERVED or name.startswith("_")


def has_a_meaning(name: str) -> bool:
    """Return whether AMPL knows this word, so that a name which is made up should not be it."""
    return is_reserved(name) or name in _REDECLARABLE.split()


def free_name(word: str, taken: Collection[str]) -> str:
    while word in taken:
        word += "_"
    return word


def _sets_in(declared: Declared) -> set[str]:
    return {word for word, each in declared.items() if each.keyword == "set"} | (_MEANINGS.keys() - declared.keys())


def _is_a_set(node: Node, sets: Collection[str]) -> bool:
    if node.kind == "if":
        return _is_a_set(node.parts[1], sets)
    if node.kind == "iterated":
        return node.word in ("setof", "union", "inter")
    return node.word in sets if node.kind == "name" else node.kind in _GIVE_SETS


def with_orders_named(node: Node, domains: list[Node], sets: Collection[str]) -> Node:
    """Write `prev(t)` as `prev(t, T)`, where t runs over T in one of these indexings or in one of the node's own."""
    if not any(part.kind == "call" and part.word in _OF_AN_ORDER for part in walk(node)):
        return node
    if node.kind in ("iterated", "indexing"):
        domains = [*domains, node.parts[0] if node.kind == "iterated" else node]
    parts = tuple(with_orders_named(part, domains, sets) for part in node.parts)
    if node.kind == "call" and node.word in _OF_AN_ORDER and parts and not (parts[1:] and _is_a_set(parts[1], sets)):
        homes = [item.parts[1] for domain in domains for item in domain.parts[:-1] if members(item) == parts[:1]]
        parts = (parts[0], *homes[-1:], *parts[1:])
    return node._replace(parts=parts)


def with_plain_dummies(statements: Iterable[Statement]) -> dict[str, Statement]:
    """Return statements whose expressions keep their meaning in any other place of the model, by name."""
    declared, constants = {each.name: each for each in statements}, set[str]()
    sets, found = _sets_in(declared), {}
    for word, statement in declared.items():
        domains, taken = list(filter(None, [statement.indexing])), {*declared, *names_in(*statement.roots)}
        found[word] = mapped(statement, partial(with_orders_named, domains=domains, sets=sets))
        heads = dummies_in(*statement.roots) & declared.keys()
        found[word] = mapped(found[word], partial(with_heads_apart, heads=heads, constants=constants, taken=taken))
        constants |= {word} if statement.keyword == "param" else set()
    return found


def dummies_in(*nodes: Node) -> set[str]:
    """Return the plain names that stand before `in` in any indexing."""
    items = (item for node in nodes for part in walk(node) if part.kind == "indexing" for item in part.parts[:-1])
    return {head.word for item in items for head in members(item) if _is_plain(head)}


def with_heads_apart(node: Node, heads: set[str], constants: Collection[str], taken: Collection[str]) -> Node:
    """Tell the heads of an indexing apart from declared names. These `heads` are declared names too. One of the
    `constants` picks a slice, and any other gets a new name."""
    if not heads:
        return node
    if _is_plain(node) and node.word in heads:
        return node._replace(kind="constant") if node.word in constants else name(free_name(node.word, taken))
    return node._replace(parts=tuple(with_heads_apart(part, heads, constants, taken) for part in node.parts))


def dummies_of(domain: Node | None) -> list[str]:
    items = domain.parts[:-1] if domain else ()
    return list(dict.fromkeys(m.word for item in items for m in members(item) if _is_plain(m)))


def _is_plain(member: Node) -> bool:
    return member.kind == "name" and not member.parts


def _items(domain: Node, declared: Declared) -> list[Node]:
    """Return the items of an indexing. `{'a', 'b'}` is one set, and not two."""
    items = list(domain.parts[:-1])
    is_literal = items and not any(map(members, items)) and not _is_a_set(items[0], _sets_in(declared))
    return [indexing(items)] if is_literal else items


def with_dummies(statement: Statement, declared: Declared) -> Node | None:
    """Return a statement's indexing, with dummies for a set that is given without any, as in `{PERIODS, LINES}`."""
    if statement.indexing is None:
        return None
    taken = {*declared, *names_in(*statement.roots)}

    def fresh(meaning: str) -> Node:
        candidates = chain([_USUAL_DUMMIES.get(meaning), meaning], (f"j{number}" for number in count(1)))
        word = next(word for word in candidates if word and word not in taken and not has_a_meaning(word))
        taken.add(word)
        return name(word)

    items = _items(statement.indexing, declared)
    for at, item in enumerate(items):
        if not members(item):
            head = [fresh(meaning) for meaning in _meanings(item, declared)]
            items[at] = operation("in", head[0] if len(head) == 1 else operation("tuple", *head), item)
    return indexing(items, statement.indexing.parts[-1:])


def subscript_names(statement: Statement, declared: Declared) -> list[str]:
    """Return the names of a statement's subscripts, as the headers of a table. A dummy of the user's own choosing keeps
    its name."""
    by_letter = {letter: meaning for meaning, letter in _USUAL_DUMMIES.items()}
    domain, names = with_dummies(statement, declared), dict[str, str]()
    for item in domain.parts[:-1] if domain else ():
        for member, meaning in zip(members(item), chain(_meanings(item.parts[1], declared), count()), strict=False):
            word = member.word
            if _is_plain(member) and word not in names:
                header = (str(meaning) or by_letter[word]) if word in by_letter else word
                is_free = header not in (*names.values(), "value", "scenario")
                names[word] = header if is_free else f"{header}_{len(names) + 1}"
    return list(names.values())


def _meanings(node: Node, declared: Declared) -> list[str]:
    """Return a word for each subscript of a member of this set."""
    usual = _MEANINGS.get(node.word, "").split() if node.kind == "name" else []
    if usual and node.word not in declared:
        return usual
    if node.kind == "name" and node.word in declared:
        given = {word: value for word, value in declared[node.word].attributes if value}
        source = declared[node.word].attribute("within", "in", ":=", "=", "default") or ONE
        declared = {word: each for word, each in declared.items() if word != node.word}  # it may refer to itself
        found = _meanings(source, declared)
        if "dimen" in given and len(found) != int(given["dimen"].word):
            found = [_UNKNOWN] * int(given["dimen"].word)
        if len(usual) == len(found):  # another modeler's set of this name may have other members
            return usual
        own = node.word.lower()
        return [word or (own if len(found) == 1 else f"{own}_{at}") for at, word in enumerate(found, start=1)]
    if node.kind == "indexing" and (members(node.parts[0]) or _is_a_set(node.parts[0], _sets_in(declared))):
        return _meanings_of_items(node, declared)
    if node.kind == "cross":
        return [word for part in node.parts for word in _meanings(part, declared)]
    if node.kind == "tuple":
        return [_UNKNOWN] * len(node.parts)
    if node.kind == "if" or (node.kind == "iterated" and node.word in ("setof", "union", "inter")):
        return _meanings(node.parts[1], declared)
    if node.kind in ("union", "diff", "inter", "symdiff", "indexing"):
        return _meanings(node.parts[0], declared)
    return [_UNKNOWN]


def _meanings_of_items(domain: Node, declared: Declared) -> list[str]:
    """Return a word for each new dummy of an indexing. A part that picks a slice is no subscript."""
    words, seen = list[str](), {*declared}
    for item in domain.parts[:-1]:
        heads, meanings = members(item), _meanings(item.parts[1] if members(item) else item, declared)
        is_new = [_is_plain(head) and head.word not in seen for head in heads] or [True] * len(meanings)
        words += compress(chain(meanings, repeat(_UNKNOWN)), is_new)
        seen |= {head.word for head in heads}
    return words


def position_of(meaning: str, statement: Statement, declared: Declared) -> int | None:
    """Return the position of the subscript that has a meaning, such as the unit. Failing a set that is known to hold
    those, the usual dummy tells."""
    domain, meanings = with_dummies(statement, declared), dict[str, str]()
    for item in domain.parts[:-1] if domain else ():
        for member, word in zip(members(item), _meanings(item.parts[1], declared), strict=False):
            meanings.setdefault(member.word, word)
    dummies = dummies_of(domain)
    found = [dummy for dummy in dummies if meanings.get(dummy) == meaning]
    dummy = found[0] if len(found) == 1 else _USUAL_DUMMIES[meaning]
    return dummies.index(dummy) if dummy in dummies else None


def with_inner_dummies_renamed(node: Node, taken: Collection[str]) -> Node:
    """Rename inner dummies, so that a sum within a coefficient does not slice on a dummy of the row that it moves
    to."""
    if node.kind not in ("iterated", "indexing"):
        return node._replace(parts=tuple(with_inner_dummies_renamed(part, taken) for part in node.parts))
    inner, used = dummies_in(node), {*taken, *names_in(node)}
    fresh = {word: next(w for n in count(2) if (w := f"{word}{n}") not in used) for word in inner if word in taken}
    return substituted(node, {word: name(new) for word, new in fresh.items()})


class Step(NamedTuple):
    """`Step` is an item of a sum, such as `l in LINES`, or a condition. Each may rely on those before it."""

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
        """Return the term without its sign, as one expression. Conditions join the sum before them, or else become an
        `if`."""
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
    """Return the terms of a linear expression. With `with_products`, a product of variables or a square stands whole in
    the place of a term's variable."""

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
