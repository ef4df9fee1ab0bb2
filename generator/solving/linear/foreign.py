"""A user's own market as a linear one in working units."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...ampl.scripts.conditions import Conditions
from ...ampl.scripts.market import ForeignMarket
from ...engines.highs import LinearProgram
from ...engines.optima import least_misses
from ...engines.quadratic import program_for
from ...engines.translator import in_given_units
from ...errors import InputError, SolveError
from ...market.linear_market import LinearMarket, OfferRules, Positions, Seller, shared_rows, terms_paid
from ...market.matrix import Mask, Matrix, Vector, is_curved, key_of, with_typical_slopes
from ...market.ownership import inferred_sides
from ...market.records import Index
from ...market.scale import decimals_for, scale_for
from ...runtime.deadline import Deadline

_MOST_NAMED = 4
_MOST_WORSENING = 1000
_LEAST_SECONDS_TO_CLEAR = 2  # so that a small market has an answer under any time limit


def linear_of(market: ForeignMarket, deadline: Deadline | None) -> tuple[LinearMarket, Mask]:
    """Return the market, whose `Values` are in the user's units, and the trades whose side is only a guess."""
    own, is_shared = market.own, shared_rows(market.matrix, market.own)
    is_integer = market.matrix.integer[own]
    is_trade = market.matrix.columns_in(is_shared)[own] & ~is_integer
    matrix = _in_working_units(market, own[is_trade], deadline and deadline.at_least(_LEAST_SECONDS_TO_CLEAR))
    inferred, is_sure = inferred_sides(with_typical_slopes(market.matrix), np.isin(np.arange(len(matrix.cost)), own))
    signs = np.where(is_trade, np.where(market.stated_sides != 0, market.stated_sides, inferred[own]), 1.0)
    paid = terms_paid(matrix, own, signs, is_shared)
    company = Seller(own, paid, signs * matrix.cost[own], np.zeros(len(is_shared)), 0.0, signs)
    per_unit, keys = per_unit_sold(matrix, own), [key_of(name) for name in matrix.column_names[own]]
    floor, cap = market.floor / per_unit, market.cap / per_unit
    if np.isfinite([market.floor, market.cap]).any():  # the operator sees no cost on what is no trade
        floor[~is_trade] = cap[~is_trade] = 0.0
        floor[is_integer], cap[is_integer] = -np.inf, np.inf  # the company sets them as it likes
    ends = signs * matrix.low[own], signs * matrix.high[own]
    # Nothing says which subscript is a unit, so trials move the columns together that share their last one.
    traders = np.unique([f"{name} {index[-1:]}" for name, index in keys], return_inverse=True)[1]
    none = np.full(len(own), -1)
    rules = OfferRules(
        is_trade, floor, cap, np.zeros(len(own)), np.minimum(*ends), np.maximum(*ends), none, traders, none
    )
    is_guessed = is_trade & ~is_sure[own] & (market.stated_sides == 0)
    return LinearMarket(matrix, company, rules, is_shared, np.ones(len(is_shared), dtype=bool)), is_guessed


def per_unit_sold(matrix: Matrix, columns: Positions) -> Vector:
    """A working unit of each column's price, in the user's units."""
    return np.array(
        [matrix.objective_unit / matrix.own_units.get(key_of(n)[0], 1.0) for n in matrix.column_names[columns]]
    )


def _in_working_units(market: ForeignMarket, trades: Positions, deadline: Deadline | None) -> Matrix:
    """They follow from the costs, and from what passes through the rows that the company stands in."""
    matrix, lp = market.matrix, program_for(market.matrix, deadline=deadline)
    if not lp.solve():
        if deadline and deadline.expired:
            raise SolveError("time_limit: it ended before the market was cleared at cost. Give a longer one.")
        raise _without_an_optimum(market)
    sizes, counted = abs(matrix.a), trades if len(trades) else np.flatnonzero(matrix.cost)
    is_counted = shared_rows(matrix, market.own) & (sizes[:, counted].sum(axis=1) > 0)
    through = (
        (sizes @ np.abs(lp.x))[is_counted] / sizes[is_counted][:, counted].max(axis=1).toarray().ravel()
        if is_counted.any()
        else np.zeros(0)
    )
    peak = float(np.quantile(through, 0.75)) / 2 if through.any() else float(np.abs(lp.x).max(initial=0))
    scale = scale_for(matrix.slopes(lp.x), peak, 1.0)
    if scale.price == scale.power == 1:
        return matrix
    known = dict.fromkeys((key_of(name)[0] for name in matrix.column_names[counted[:1]]), scale.power)
    scaled = in_given_units(matrix, known | {"": scale.price * scale.power})
    return scaled if _most_extreme(scaled) < _MOST_WORSENING * _most_extreme(matrix) else matrix


def _most_extreme(matrix: Matrix) -> float:
    """Return the factor by which an entry or a cost is furthest from 1. Units can worsen it where sizes are mixed."""
    sizes = np.abs(np.r_[matrix.a.data, matrix.cost[matrix.cost != 0], 1.0])
    return float(max(sizes.max(), 1 / sizes.min()))


def _without_an_optimum(market: ForeignMarket) -> InputError | SolveError:
    matrix, model = market.matrix, market.model
    misses = least_misses(replace(matrix, hessian=None), np.ones(len(matrix.row_low), dtype=bool))
    if (crossed := matrix.column_names[matrix.low > matrix.high]).size:
        names, cause = crossed, "the market is infeasible, since the bounds of {} cross"
    elif misses is not None and misses.any():
        names, cause = matrix.row_names[misses != 0], "the market is infeasible. It comes nearest by breaking {}"
    elif (boxed := LinearProgram(_rays(matrix))).solve() and boxed.objective < 0:
        names, cause = (
            matrix.column_names[np.abs(boxed.x) > 1e-7],
            "the market is unbounded, since {} can move without end at a gain",
        )
    else:
        return SolveError(f"{model.file}: the solver found no optimum of the market.")
    more = f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
    return InputError(f"{model.where(key_of(names[0])[0])}: {cause.format(', '.join(names[:_MOST_NAMED]) + more)}.")


def _rays(matrix: Matrix) -> Matrix:
    row_low, row_high = (np.where(np.isinf(side), side, 0.0) for side in (matrix.row_low, matrix.row_high))
    is_straight = ~is_curved(matrix)
    low, high = ((np.isinf(end) & is_straight).astype(float) for end in (matrix.low, matrix.high))
    return replace(matrix, offset=0.0, hessian=None, low=-low, high=high, row_low=row_low, row_high=row_high)


def sides_in(market: LinearMarket) -> dict[str, dict[Index, float]]:
    """Return each variable that trades, with -1 for its members that buy and 0 for those that are no trade."""
    keys = [key_of(name) for name in market.matrix.column_names[market.company.columns]]
    sides = (market.signs * market.rules.is_offered).tolist()
    found: dict[str, dict[Index, float]] = {name: {} for (name, _), side in zip(keys, sides, strict=True) if side}
    for (name, index), side in zip(keys, sides, strict=True):
        if name in found and side != 1:
            found[name][index] = side
    return found


class ScriptMarket(NamedTuple):
    conditions: Conditions
    linear: LinearMarket
    source: dict[str, str]
    understood: list[str]
    read_from: Path | None = None

    @property
    def money(self) -> float:
        return self.linear.matrix.objective_unit

    def stated(self, amount: float) -> float:
        return round(amount * self.money, decimals_for(self.money, 6)) + 0.0
