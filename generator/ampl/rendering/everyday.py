"""Everyday AMPL that MathProg lacks, restated in what both read. What cannot be restated gets advice."""

import re
from collections.abc import Callable

from ...errors import InputError
from ..language.declarations import Declaration, declarations
from ..language.domains import Declared, dummies_of, with_dummies
from ..language.infinity import while_finite
from ..language.linear import terms_of
from ..language.parser import Chain, Statement, Unreadable, written
from ..language.tree import indexing, name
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
_ORDER = "Only PERIODS has an order. Number the members, as in 1..3, and write i-1 for the one before."
_ADVICE = {
    r"\b(ordered|circular)\b|\b(first|last|prev|next|prevw|nextw|ord|member)\s*\(": _ORDER,
    r"\{\s*if\b": "In place of {if condition}, write {k in 1..1: condition}.",
    r"\bin\s*(interval\b|[\[(][^\])]*\])": "In place of an interval, write >= low, <= high.",
    r"==>|<==": "State an implication with a binary, as in x <= most * on.",
    r"<<": "State a piecewise cost as a variable for each piece, each with its bounds.",
    r"(^|;)\s*(let|fix|drop|option|solve|data|display|printf?|for|include)\b": (
        "Templates hold declarations, and no commands. Give data with := or in the case, and fix a variable by a limit."
    ),
}


def advice_on(line: str) -> str:
    """A sentence to append to a message about this line of a model, or nothing."""
    return next((f" {advice}" for pattern, advice in _ADVICE.items() if re.search(pattern, code_of(line))), "")


def declared_in(rendered: Rendered) -> tuple[Declaration, ...]:
    try:
        return declarations(rendered.text)
    except Unreadable as error:
        advice = advice_on(rendered.text.split("\n")[error.line - 1])
        raise InputError(f"{rendered.origin(error.line)}: {error}{advice}") from None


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


def in_mathprog(rendered: Rendered) -> Rendered:
    return restated(_with_periods_as_numbers(rendered), plain_declaration)


def _with_periods_as_numbers(rendered: Rendered) -> Rendered:
    """Periods count from 1, so `prev(t)` is `t-1`."""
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


def plain_declaration(statement: Statement, declared: Declared) -> list[Statement]:
    """`=` defines a set, a parameter or a variable. A variable's first guess changes nothing."""
    attributes = statement.attributes
    if statement.keyword in ("set", "param"):
        return [statement._replace(attributes=tuple((":=" if w == "=" else w, value) for w, value in attributes))]
    definition = next((value for word, value in attributes if word == "="), None)
    variable = statement._replace(attributes=tuple(a for a in attributes if a[0] not in ("=", ":=", "default")))
    if definition is None:
        return [variable]
    domain = with_dummies(statement, declared)
    itself = name(statement.name, *map(name, dummies_of(domain)))
    equation = Chain((itself, definition), ("=",))
    return [variable, Statement("subject to", f"{statement.name}_definition", domain, chains=(equation,))]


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
    """An indexed inequality, without the members whose limit is Infinity."""
    (sides, relations), *_ = statement.chains
    if statement.indexing is None or relations not in (("<=",), (">=",)):
        return statement
    variables = {word for word, item in declared.items() if item.keyword == "var"}
    constants = [term for side in sides for term in terms_of(side, variables) if not term.variable and not term.steps]
    conditions = [condition for term in constants for condition in while_finite(term.factor, declared)]
    domain = with_dummies(statement, declared)
    if not conditions or domain is None:
        return statement
    return statement._replace(indexing=indexing(domain.parts[:-1], [domain.parts[-1], *conditions]))
