"""Declarations, restated in the form from which their conditions are derived."""

import re
from collections.abc import Callable

from ..language.declarations import Declaration, declarations
from ..language.deriving import slack_of
from ..language.domains import Declared, dummies_of, with_dummies
from ..language.infinity import while_finite
from ..language.parser import Chain, Statement, written
from ..language.tree import ONE, ZERO, Node, name, with_condition
from .library import Rendered, code_of

Rewrite = Callable[[Statement, Declared], list[Statement]]

_END_OF_PERIODS = re.compile(r"\b(first|last)\s*\(\s*PERIODS\s*\)")
_NEIGHBOUR = re.compile(r"\b(prev|next|prevw|nextw|ord)\s*\(\s*(\w+)\s*(,\s*PERIODS\s*)?(?:,\s*(\d+)\s*)?\)")
_NEIGHBOURS = {
    "prev": "({t}-{k})",
    "next": "({t}+{k})",
    "ord": "{t}",
    "prevw": "(if {t} > {k} then {t}-{k} else {t}-{k}+card(PERIODS))",
    "nextw": "(if {t}+{k} <= card(PERIODS) then {t}+{k} else {t}+{k}-card(PERIODS))",
}


def declared_in(rendered: Rendered) -> tuple[Declaration, ...]:
    return declarations(rendered.text, rendered.origins)


def restated(rendered: Rendered, rewrite: Rewrite) -> Rendered:
    """What takes a statement's place keeps its origin."""
    items = declared_in(rendered)
    declared, model, origins = {item.name: item.statement for item in items}, rendered.text, list(rendered.origins)
    for item in reversed(items):
        if (new := rewrite(item.statement, declared)) != [item.statement]:
            first, lines = item.first_line - 1, model.count("\n", *item.span) + 1
            origins[first : first + lines] = [origins[first]] * max(len(new), 1)
            model = model[: item.span[0]] + "\n".join(map(written, new)) + model[item.span[1] :]
    return rendered._replace(text=model, origins=tuple(origins))


def with_periods_as_numbers(rendered: Rendered) -> Rendered:
    """Write `prev(t)` as `t-1`. A subproblem's PERIODS hold only some of the periods, so their order would mislead."""
    model, code = rendered.text, code_of(rendered.text)
    changes = {m.span(): "1" if m[1] == "first" else "card(PERIODS)" for m in _END_OF_PERIODS.finditer(code)}
    for call in _NEIGHBOUR.finditer(code):
        function, dummy, names_the_set, distance = call.groups()
        statement = code[code.rfind(";", 0, call.start()) + 1 : call.start()]
        if names_the_set or re.search(
            rf"\b{dummy}\s+in\s+PERIODS\b|\({dummy},[\w, ]+\)\s*in\s+\w*(SUPPLY|DEMAND)", statement
        ):
            changes[call.span()] = _NEIGHBOURS[function].format(t=dummy, k=distance or 1)
    for (start, end), text in sorted(changes.items(), reverse=True):
        model = model[:start] + text + "\n" * model.count("\n", start, end) + model[end:]
    return rendered._replace(text=model)


def with_a_defining_row(statement: Statement, declared: Declared) -> list[Statement]:
    """State a defined variable as a variable and an equation. A variable's first guess changes nothing."""
    attributes = statement.attributes
    if statement.keyword != "var":
        return [statement]
    definition = statement.attribute("=")
    variable = statement._replace(attributes=tuple(a for a in attributes if a[0] not in ("=", ":=", "default")))
    if definition is None:
        return [variable]
    domain = with_dummies(statement, declared)
    itself = name(statement.name, *map(name, dummies_of(domain)))
    equation = Chain((itself, definition), ("=",))
    return [variable, Statement("subject to", f"{statement.name}_definition", domain, chains=(equation,))]


def relaxed(statement: Statement) -> Statement:
    """Return a variable's declaration without `integer` or `binary`, and with the bounds that those give."""
    if statement.keyword != "var":
        return statement
    kept = {word: value for word, value in statement.attributes if word not in ("integer", "binary")}
    for relation, tightest, end in ((">=", "max", ZERO), ("<=", "min", ONE)) if statement.has("binary") else ():
        bound = kept.get(relation)
        kept[relation] = Node("call", (bound, end), tightest) if bound else end
    return statement._replace(attributes=tuple(kept.items()))


def with_two_sides_apart(statement: Statement) -> list[Statement]:
    """`a <= x <= b` becomes two constraints, since each side has a dual of its own."""
    (sides, relations), *_ = statement.chains
    if len(sides) < 3:
        return [statement]
    low, middle, high = sides if relations[0] == "<=" else sides[::-1]
    return [
        statement._replace(name=f"{statement.name}_min", chains=(Chain((middle, low), (">=",)),)),
        statement._replace(name=f"{statement.name}_max", chains=(Chain((middle, high), ("<=",)),)),
    ]


def only_where_finite(statement: Statement, declared: Declared) -> Statement:
    """Return an inequality without the members that have no limit."""
    slack = slack_of(statement)
    variables = {word for word, item in declared.items() if item.keyword == "var"}
    return statement._replace(
        indexing=with_condition(with_dummies(statement, declared), while_finite(slack, variables))
    )
