"""Edits that are valid, and probably do less than their author meant."""

import re

from ...errors import did_you_mean, quoted
from ...market.matrix import Matrix
from ...market.model import Market
from ..language.declarations import declarations
from ..language.linear import terms_of
from ..language.tree import walk
from ..rendering.forms import model_text
from ..rendering.library import Rendered, Templates


def likely_slips(templates: Templates, market: Market, changed: Matrix | None) -> tuple[str, ...]:
    """`changed` holds the market's rows that the templates change, if there are any."""
    rendered = model_text(templates, "mpec", "open", market.features)
    return (*(_in_no_balance(templates, market, changed) if changed else ()), *_unknown_names(rendered, market))


def _in_no_balance(templates: Templates, market: Market, conditions: Matrix) -> list[str]:
    edited, bundled = (_in_the_balance(source, market) for source in (templates, Templates()))
    entries = abs(conditions.a[list(conditions.rows.get("balance", {}).values())]).sum(axis=0)
    idle = [
        name for name in sorted(edited - bundled) if not entries[list(conditions.columns.get(name, {}).values())].any()
    ]
    if not idle:
        return []
    return [
        f"extra_balance_terms: the term with {', '.join(idle)} is in no balance, since its condition holds at no bus. "
        f"Names are text in quotes, and this case has buses such as '{market.buses[0]}'."
    ]


def _in_the_balance(templates: Templates, market: Market) -> set[str]:
    items = declarations(model_text(templates, "market", "open", market.features).text)
    variables = {item.name for item in items if item.kind == "variable"}
    sides = [side for item in items if item.name == "balance" for side in item.chains[0].sides]
    return {term.variable.word for side in sides for term in terms_of(side, variables) if term.variable}


def _unknown_names(rendered: Rendered, market: Market) -> list[str]:
    """A comparison with a name that nothing has is never true, and no translator says so."""
    known = {*market.buses, *market.units, *market.lines, *market.consumers, *market.stores}
    for t in market.periods:
        known |= {*market.borders[t], *(block.name for block in market.supply[t] + market.demand[t])}
    compared: dict[str, None] = {}
    for item in declarations(rendered.text):
        expressions = [item.statement.indexing, *(side for chain in item.chains for side in chain.sides)]
        values = [value for _, value in item.statement.attributes]
        nodes = [node for root in expressions + values if root for node in walk(root)]
        here = [part.word for node in nodes if node.kind in ("=", "<>") for part in node.parts if part.kind == "string"]
        compared |= dict.fromkeys(here)
        if item.kind in ("set", "parameter"):
            known |= {_unquoted(node.word) for node in nodes if node.kind == "string" and node.word not in here}
    return [
        f"{_origin_of(rendered, literal)}: the case has nothing called {quoted(name)}.{did_you_mean(name, known)}"
        for literal in compared
        if (name := _unquoted(literal)) not in known
    ]


def _unquoted(literal: str) -> str:
    return literal[1:-1].replace(literal[0] * 2, literal[0])


def _origin_of(rendered: Rendered, literal: str) -> str:
    found = re.search(rf"^[^#\n]*{re.escape(literal)}", rendered.text, re.M)
    return rendered.origin(rendered.text.count("\n", 0, found.start() if found else 0) + 1)
