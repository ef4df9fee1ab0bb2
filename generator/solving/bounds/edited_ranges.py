"""First ranges for an edited model, from its own matrix alone: maximise each side over the conditions without
complementarity, while the profit stays high."""

import math

from ...ampl.edits.permissions import Edits
from ...ampl.engines.translator import translate
from ...ampl.rendering.forms import open_problem
from ...ampl.rendering.library import Templates
from ...market.matrix import Matrix
from ...market.model import Market
from ...market.ranges import BLOCK_PAIRS, BUNDLED_PAIRS, STORE_AND_PURCHASE_PAIRS, ZERO, Ranges, round_up, with_margin
from ...runtime.deadline import Deadline
from .links import bound_own_links, sum_link_values
from .rents import assume_the_rest
from .tightening_lp import TighteningLP

_SIDES = ("slack", "dual")
_MOST_SINGLE_PROBES = (
    400  # an LP each is too slow beyond this: in a larger family, one LP bounds the sum of all members
)


def ranges_by_lp(templates: Templates, edits: Edits, market: Market, least_profit: float, deadline: Deadline) -> Ranges:
    problem = open_problem(templates, market)
    matrix, ranges = translate(problem), Ranges()
    own_duals = {
        name: {index: ZERO for index in matrix.columns.get(name, {}) if market.units[index[1]].own}
        for name in ("output_max_dual", "output_min_dual", "rise_max_dual", "fall_max_dual")
    }
    for name in {"mw_discharged_min_dual", "mw_charged_min_dual", "mw_bought_min_dual"} - market.scale.free_names:
        own_duals[name] = {i: ZERO for i in matrix.columns.get(name, {}) if i[1] not in market.rival_stores}
    bounded = matrix.bounded(own_duals) if market.free_offers and edits.company_may_ask_the_price else matrix
    tightening = TighteningLP(bounded.with_cutoff(with_margin(least_profit)).folded(), deadline)
    guess_units: dict[str, float] = {}
    staircases_hold = edits.may_use_staircases
    ranges["price"].update({(t, bus): ZERO for t in market.periods for bus in market.buses})  # for a bus in no row
    for index, column in matrix.columns.get("price", {}).items():
        low, high = (round_up(tightening.furthest(column, sign, math.inf)) for sign in (-1, 1))
        ranges["price"][index] = (-low, high)
    for pair in problem.pairs:
        as_bundled = staircases_hold and pair.name not in market.scale.free_names
        if as_bundled and pair.name in BLOCK_PAIRS | STORE_AND_PURCHASE_PAIRS:  # they follow from the prices
            continue
        duals = _largest(tightening, bounded, matrix.rows.get(f"{pair.name}_dual_side", {}))
        if as_bundled and pair.name in BUNDLED_PAIRS:
            ranges[pair.dual].update({index: (0.0, most) for index, most in duals.items()})
        else:
            slacks = _largest(tightening, bounded, matrix.rows.get(f"{pair.name}_slack_side", {}))
            slack_unit, dual_unit = (matrix.own_row_units.get(f"{pair.name}_{side}_side", 1.0) for side in _SIDES)
            ranges.pairs[pair.name] = {i: (slacks[i] * slack_unit, duals[i] * dual_unit) for i in duals}
            guess_units[pair.name] = max(slack_unit, dual_unit)
    if staircases_hold:
        bound_own_links(market, ranges)
        sum_link_values(market, ranges)
    else:
        ranges["price"].update({i: (-1e9, 1e9) for i, ends in ranges["price"].items() if math.inf in map(abs, ends)})
    assume_the_rest(market, ranges, guess_units)
    return ranges


def _largest(tightening: TighteningLP, matrix: Matrix, rows: dict[tuple, int]) -> dict[tuple, float]:
    """The most that each of these rows can exceed its lower bound."""

    def most(chosen: list[int]) -> float:
        weights = matrix.a[chosen].sum(axis=0)
        columns = weights.nonzero()[0]
        ends = [weights[columns] * matrix.low[columns], weights[columns] * matrix.high[columns]]
        by_bounds = sum(map(max, *ends))
        value = (
            by_bounds
            if by_bounds < math.inf and len(columns) < 2
            else tightening.most(columns.tolist(), weights[columns])
        )
        excess = float(min(value, by_bounds) - matrix.row_low[chosen].sum())
        return 0.0 if by_bounds == 0 == excess else round_up(excess)

    if len(rows) > _MOST_SINGLE_PROBES and (total := most(list(rows.values()))) < math.inf:
        return dict.fromkeys(rows, total)
    return {index: most([row]) for index, row in rows.items()}
