"""Why a market cannot be cleared, in the user's terms."""

from dataclasses import replace

import numpy as np

from ..ampl.language.parser import declarations
from ..ampl.rendering.forms import market_problem, model_text
from ..ampl.rendering.library import Templates
from ..engines.optima import least_misses
from ..engines.translator import translate
from ..errors import InputError, NoDispatch, PricemakerError, SolveError, quoted
from ..market.lp_builder import bundled_lp
from ..market.matrix import Matrix
from ..market.model import Market, describe

_MOST_ROWS_NAMED = 4


def no_dispatch(templates: Templates, market: Market, matrix: Matrix) -> PricemakerError:
    """`matrix` is the market's LP that has no solution, with the company's own limits if they were added."""
    operators = translate(market_problem(templates, market, market.offers_at_cost())).rows
    if error := _store_not_filled(market) or _forced_output_not_taken(market):
        return error
    bundled = {item.name for item in declarations(model_text(Templates(), "market", "open", market.features).text)}
    suspects = (
        (~matrix.rows_of(*operators), "The market has a dispatch, but none meets the company's own limit"),
        (~matrix.rows_of(*bundled), "The market has no dispatch that meets the added limit"),
    )
    for soft, cause in suspects:
        misses = least_misses(matrix, soft) if soft.any() else None
        if misses is not None and misses.any():
            names = matrix.row_names[np.flatnonzero(misses)].tolist()
            more = f" and {len(names) - _MOST_ROWS_NAMED} more" * (len(names) > _MOST_ROWS_NAMED)
            return SolveError(f"{cause} {', '.join(names[:_MOST_ROWS_NAMED])}{more}. Ease it, or change its data.")
    return NoDispatch(f"The market has no dispatch that meets all its limits in {describe(market)}.")


def _store_not_filled(market: Market) -> InputError | None:
    """Let each store end below its final level at a cost, and see which must. A cyclic one must also make up for its
    losses, which it can stop by running empty."""
    ends = [(market.periods[-1], name) for name, store in market.stores.items() if store.final > 0]
    if not ends:
        return None
    matrix = bundled_lp(market, market.offers_at_cost(), with_company=True)
    misses = _misses_of_floors(matrix, [matrix.columns["energy_held"][index] for index in ends])
    name = next((index[1] for index, missed in zip(ends, misses, strict=False) if missed > 0), None)
    if name is None:
        return None
    return InputError(
        f"storage, final_energy: the market cannot deliver what store {quoted(market.name_of(name))} needs to reach "
        "its final level. Lower that, or add supply that can reach its bus."
    )


def _misses_of_floors(matrix: Matrix, columns: list[int]) -> list[float]:
    """How far these columns must fall below their lower bounds. Empty if that does not help."""
    least, low = matrix.low[columns], matrix.low.copy()
    low[columns] = 0.0
    eased = replace(matrix, low=low).with_floors(columns, least)
    misses = least_misses(eased, np.arange(len(eased.row_low)) >= len(matrix.row_low))
    return [] if misses is None else (-misses[len(matrix.row_low) :]).tolist()


def _forced_output_not_taken(market: Market) -> InputError | None:
    """Let each forced block fall below its least at a cost, and see which must."""
    matrix = bundled_lp(market, market.offers_at_cost(), with_company=True)
    blocks = {(t, b.holder, b.name): b for t in market.periods for b in market.supply[t] if b.least > 0}
    if not blocks:
        return None
    missed = zip(blocks, _misses_of_floors(matrix, [matrix.columns["output"][index] for index in blocks]), strict=False)
    t, unit, _ = next((index for index, mw in missed if mw > 0), (0, "", ""))
    if not t:
        return None
    column = "min_output" if market.units[unit].min_output > 0 else "initial_output"
    return InputError(
        f"units, {column}: the demand and the network cannot take all that unit "
        f"{quoted(market.name_of(unit))} is forced to produce, in period {t} or as it ramps down from "
        "there. Lower it, widen the lines, or add a block of demand near it at a low price."
    )
