"""The market's LP as a matrix, with or without a user's edits."""

from ...market.lp_builder import bundled_lp
from ...market.matrix import Matrix
from ...market.model import Market
from ...market.records import Index
from ..rendering.forms import market_problem
from ..rendering.library import Templates
from .translator import translate

_KEPT = 3


def market_matrix(
    templates: Templates, market: Market, offers: dict[Index, float] | None = None, with_company: bool = False
) -> Matrix:
    """By default the company offers at cost. `with_company` adds its own limits, as if the operator knew them."""
    offers = market.offers_at_cost() if offers is None else offers
    return (
        translated_market(templates, market, offers, with_company)
        if templates.own
        else bundled_lp(market, offers, with_company)
    )


def translated_market(templates: Templates, market: Market, offers: dict[Index, float], with_company: bool) -> Matrix:
    """From the text, so that each row and column has its whole name."""
    if (key := (templates, with_company, *offers.items())) not in market.matrices:
        if len(market.matrices) >= _KEPT:
            market.matrices.clear()
        market.matrices[key] = translate(market_problem(templates, market, offers, with_company))
    matrix: Matrix = market.matrices[key]
    return matrix
