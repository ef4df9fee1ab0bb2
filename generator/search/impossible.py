"""Why a market cannot be cleared, in the user's terms."""

import numpy as np

from ..engines.conflicts import least_misses
from ..engines.matrix import Matrix
from ..engines.translator import translate
from ..errors import PricemakerError, SolveError
from ..language.declarations import declarations
from ..market.model import ALL_FEATURES, Market
from ..rendering.forms import market_problem, model_text
from ..rendering.library import Templates

_MOST_ROWS_NAMED = 4


def describe(market: Market) -> str:
    first, last = market.periods[0], market.periods[-1]
    return f"period {first}" if first == last else f"periods {first} to {last}"


def no_dispatch(templates: Templates, market: Market, matrix: Matrix) -> PricemakerError:
    """`matrix` is the market's LP that has no solution, with the company's own limits if they were added."""
    operators = translate(market_problem(templates, market, market.offers_at_cost())).rows
    bundled = {item.name for item in declarations(model_text(Templates(), "market", "open", ALL_FEATURES).text)}
    suspects = (
        (lambda name: name not in operators, "The market has a dispatch, but none meets the company's own limit"),
        (lambda name: name not in bundled, "The market has no dispatch that meets the added limit"),
    )
    for is_soft, cause in suspects:
        soft = matrix.row_mask(is_soft)
        misses = least_misses(matrix, soft) if soft.any() else None
        if misses is not None and misses.any():
            names = matrix.row_names[np.flatnonzero(misses)].tolist()
            more = f" and {len(names) - _MOST_ROWS_NAMED} more" * (len(names) > _MOST_ROWS_NAMED)
            return SolveError(f"{cause} {', '.join(names[:_MOST_ROWS_NAMED])}{more}. Ease it, or change its data.")
    return SolveError(f"The market has no dispatch that meets all its limits in {describe(market)}.")
