"""Edits that are valid AMPL, but do other than their author meant, or cannot hold for steps as for blocks."""

import re
from typing import Any

from ..ampl.language.linear import terms_of
from ..ampl.language.parser import declarations
from ..ampl.language.tree import value_of, walk
from ..ampl.rendering.forms import market_problem, model_text, products_of
from ..ampl.rendering.library import Rendered, Templates
from ..engines.translator import market_matrix, translate
from ..errors import InputError, did_you_mean, quoted
from ..market.matrix import Matrix
from ..market.model import Market, with_own_blocks
from ..market.records import Block, Index, Trade
from .changes import changes_in, with_only

_FAR = 1e9  # a price beyond any that a template would name


def likely_slips(templates: Templates, market: Market, changed: Matrix | None) -> tuple[str, ...]:
    """`changed` holds the market's rows that the templates change, if there are any."""
    rendered = model_text(templates, "mpec", "open", market.features)
    slips = _unknown_names(rendered, market)
    if changed is not None:
        slips = _in_no_balance(templates, market, changed) + slips + _stores_taken_for_units(templates, market)
    return tuple(slips)


def _stores_taken_for_units(templates: Templates, market: Market) -> list[str]:
    """To the operator, the steps of a store of the company's are a unit's. The templates must then pass it by."""
    stores = {name: market.stores[name] for name in market.own_stores if market.stores[name].power}
    steps = {(t, n, "1"): Block(n, "1", s.bus, s.power, 0.0) for t in market.periods for n, s in stores.items()}
    if not steps:
        return []
    asked = market.offers_at_cost() | dict.fromkeys(steps, 0.0)
    matrix = market_matrix(templates, with_own_blocks(market, market.own_blocks | steps, asked), asked)
    plain, outputs = matrix.folded(), matrix.columns_among(("output", index) for index in steps)
    is_moved = (plain.low != matrix.low) | (plain.high != matrix.high) | (matrix.cost != 0)
    is_moved |= plain.columns_in(~plain.rows_of("balance"))
    products = [
        at
        for name, product in products_of(templates, market.features).items()
        for index, at in matrix.columns.get(name, {}).items()
        if index[product.unit] in stores
    ]
    if not is_moved[outputs].any() and not (plain.low != plain.high)[products].any():
        return []
    return [
        f"templates: when its offers are cleared, store {quoted(market.name_of(next(iter(stores))))} counts among "
        "UNITS, and these edits would reach it. That cannot be combined with the company's stores. Let a parameter "
        "of the units, with a default of 0, say which units they hold for."
    ]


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
    """A comparison with a name that nothing has is never true, and AMPL does not say so."""
    known = {*market.buses, *market.units, *market.lines, *market.consumers, *market.stores}
    for t in market.periods:
        known |= {*market.borders[t], *(block.name for block in market.supply[t] + market.demand[t])}
    compared: dict[str, None] = {}
    for item in declarations(rendered.text):
        nodes = [node for root in item.statement.roots for node in walk(root)]
        here = [part.word for node in nodes if node.kind in ("=", "<>") for part in node.parts if part.kind == "string"]
        compared |= dict.fromkeys(here)
        if item.kind in ("set", "parameter"):
            known |= {str(value_of(node.word)) for node in nodes if node.kind == "string" and node.word not in here}
    return [
        f"{_origin_of(rendered, literal)}: the case has nothing called {quoted(name)}.{did_you_mean(name, known)}"
        for literal in compared
        if (name := str(value_of(literal))) not in known
    ]


def _origin_of(rendered: Rendered, literal: str) -> str:
    found = re.search(rf"^[^#\n]*{re.escape(literal)}", rendered.text, re.M)
    return rendered.origin(rendered.text.count("\n", 0, found.start() if found else 0) + 1)


def tells_blocks_apart(templates: Templates, market: Market) -> bool:
    """Whether the market names a block of the company's, goes by its cost, or treats it otherwise than the rest of its
    unit. A step has another name, and its price is what it asks."""
    market = market.in_user_units()
    try:
        as_blocks = _terms_by_unit(templates, market)
        if any(len(kinds) > 1 for kinds in as_blocks.values()):
            return True
        return any(as_blocks != _terms_by_unit(templates, _in_steps(market, price)) for price in (_FAR, -_FAR))
    except InputError:  # a block that it names is gone
        return True


def _in_steps(market: Market, price: float) -> Market:
    steps = {
        (*i[:2], f"step {i[2]}"): b._replace(name=f"step {i[2]}", price=price) for i, b in market.own_blocks.items()
    }
    return with_own_blocks(market, steps, dict.fromkeys(steps, price))


def _terms_by_unit(templates: Templates, market: Market) -> dict[Index, set[Any]]:
    rows, free = changes_in(templates, market.features).market_rows, dict.fromkeys(market.own_blocks, 0.0)
    matrix = translate(with_only(market_problem(templates, market, free), rows))
    columns, found = matrix.a.T.tocsr(), dict[Index, set[Any]]()
    for index in market.own_blocks:
        at = matrix.columns.get("output", {}).get(index)
        entries = slice(0, 0) if at is None else slice(*columns.indptr[at : at + 2])
        terms = zip(matrix.row_names[columns.indices[entries]], columns.data[entries].round(9), strict=True)
        found.setdefault(index[:2], set()).add((0.0 if at is None else round(matrix.cost[at], 9), frozenset(terms)))
    return found


def reaches_trades(templates: Templates, market: Market, trades: dict[Index, Trade]) -> bool:
    """Whether the templates change the cost of one of these trades, or a row in which it stands."""
    market = market.in_user_units()

    def columns(source: Templates) -> list[Any]:
        matrix = translate(market_problem(source, market, market.offers_at_cost()))
        terms, places = matrix.a.T.tocsr(), (matrix.columns[t.variable][t.subscripts] for t in trades.values())
        spans = ((at, slice(*terms.indptr[at : at + 2])) for at in places)
        return [
            (matrix.cost[at], {*zip(matrix.row_names[terms.indices[s]], terms.data[s], strict=True)}) for at, s in spans
        ]

    return columns(templates) != columns(Templates())
