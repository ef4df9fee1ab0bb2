"""The operator sees the company's steps, where the templates speak of its blocks."""

from typing import Any

from ...errors import InputError
from ...market.model import Market, with_own_blocks
from ...market.records import Index, Trade
from ..engines.translator import translate
from ..rendering.forms import market_problem
from ..rendering.library import Templates
from .changes import changes_in, with_only

_FAR = 1e9  # a price beyond any that a template would name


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
