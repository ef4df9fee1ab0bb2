"""The company's own limits and integers in a linear market: what they let it trade, and the clearing at cost."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ..defaults import GAP
from ..engines.highs import LinearProgram, solve_mip
from ..engines.optima import QuadraticProgram, optimal_duals, program_for
from ..errors import InputError, SolveError
from ..market.linear_market import LinearMarket, Point, Positions
from ..market.matrix import Mask, Matrix, Vector, is_curved, tangent
from ..market.ownership import own_groups
from ..runtime.deadline import Deadline
from .matrix_nodes import range_sold


def committed_at_cost(market: LinearMarket, deadline: Deadline) -> LinearMarket:
    """Return the market with the company's integers fixed where the whole market costs least."""
    if not market.matrix.integer.any():
        return market
    found = solve_mip(market.matrix, GAP, deadline)
    if found.status == "infeasible":
        raise InputError("company: the market has no dispatch in which the company's integer variables are whole.")
    if found.status == "limit":
        raise SolveError("time_limit: it ended before the market was cleared at cost. Give a longer one.")
    if found.x is None:
        raise SolveError(f"The market could not be cleared at cost. {found.message}")
    return market.with_integers_at(found.x)


def nearest_with_integers(market: LinearMarket, relaxed: Point, deadline: Deadline) -> Vector | None:
    """Return a dispatch with whole integers whose trades are near those of a point that has fractions."""
    matrix, trades = market.matrix, market.company.columns[np.diff(market.company.paid.indptr) > 0]
    penalty, count = 1 + np.abs(relaxed.y @ matrix.a).max() + np.abs(matrix.cost[trades]).max(initial=0), len(trades)
    with_misses = matrix.extended(np.full(2 * count, penalty), np.zeros(2 * count), np.full(2 * count, np.inf))
    ones, picked = sparse.eye_array(count), sparse.eye_array(len(matrix.cost), format="csr")[trades]
    near = with_misses.with_more_rows(
        sparse.hstack([picked, ones, -ones]), relaxed.x[trades], relaxed.x[trades], "near"
    )
    found = solve_mip(replace(near, offset=0.0), GAP, deadline).x
    return None if found is None else found[: len(matrix.cost)]


def groups_of(market: LinearMarket) -> Positions:
    """Number the company's columns so that those which its own limits join have the same number."""
    return own_groups(market.matrix.a, market.is_own)[market.company.columns]


def has_costs_behind(market: LinearMarket) -> Mask:
    """Return the company's columns that are joined to a costly one which is no trade, such as a block or a fuel,
    or to one whose cost curves."""
    groups, curves = groups_of(market), is_curved(market.matrix)[market.company.columns]
    return np.isin(groups, groups[curves | (~market.rules.is_offered & (market.company.costs != 0))])


def _alone(market: LinearMarket) -> Matrix:
    """Return the company's own limits on its own columns, at their true costs."""
    return replace(market.matrix.with_rows(~market.is_shared).with_columns(market.company.columns), offset=0.0)


def _is_sole_trade(market: LinearMarket) -> Mask:
    groups, is_trade = groups_of(market), market.rules.is_offered
    return is_trade & (np.bincount(groups, is_trade)[groups] == 1)


def range_traded(market: LinearMarket) -> tuple[Vector, Vector]:
    """Return the least and the most that each of the company's columns can sell.

    Its own limits count for a trade that they join to no other, and for one that has no bound."""
    ends, alone, groups = range_sold(market), _alone(market), groups_of(market)
    is_joined, is_sole = np.bincount(groups)[groups] > 1, _is_sole_trade(market)
    lp = LinearProgram(alone, presolve=False)
    for end, sense in zip(ends, (1.0, -1.0), strict=True):
        shares_a_group = np.flatnonzero(market.rules.is_offered & ~is_sole & np.isinf(end))
        batches = [np.flatnonzero(is_sole & is_joined), *shares_a_group[:, None]]
        while batches:
            if not len(batch := batches.pop()):
                continue
            lp.set_costs(sense * market.signs * np.isin(np.arange(len(end)), batch))
            if lp.solve():
                end[batch] = (market.signs * lp.x)[batch]
            elif len(batch) > 1:  # some of them have no end
                batches += np.array_split(batch, 2)
    return ends


def with_limits_as_ranges(market: LinearMarket) -> LinearMarket:
    """Return a market with the same outcomes, in which the search can apply the floor and the cap to more trades.

    Where its own limits hold only one trade, all that the operator needs to know of them is that trade's range."""
    if market.has_free_offers or market.matrix.integer.any():  # a range would depend on the integers
        return market
    rules, groups, (least, most) = market.rules, groups_of(market), range_traded(market)
    is_sole = _is_sole_trade(market)
    is_behind = ~rules.is_offered & np.isin(groups, groups[is_sole])
    is_hidden = abs(market.matrix.a[:, market.company.columns[is_behind]]).sum(axis=1) > 0
    rules = rules._replace(
        floor=np.where(is_behind, -np.inf, rules.floor),
        cap=np.where(is_behind, np.inf, rules.cap),
        most_below_the_floor=np.where(is_sole, least, rules.most_below_the_floor),
        least_above_the_cap=np.where(is_sole, most, rules.least_above_the_cap),
    )
    return replace(market, rules=rules, is_known=market.is_known & ~is_hidden)


def at_least_cost(market: LinearMarket, x: Vector) -> tuple[Vector, Vector]:
    """Choose the company's other columns at their least cost for the trades in `x`.

    Return that dispatch, and the marginal cost of each trade there."""
    columns, is_trade = market.company.columns, market.rules.is_offered
    if not has_costs_behind(market).any():
        return x, market.company.costs
    alone = _alone(market)
    activity = alone.a @ x[columns]  # which may miss a limit by a solver's tolerance
    eased = replace(alone, row_low=np.minimum(alone.row_low, activity), row_high=np.maximum(alone.row_high, activity))
    lp = program_for(eased.fixing(is_trade, x[columns]), presolve=False)
    if not lp.solve():
        raise SolveError("The least cost of the company's trades could not be found.")
    cheapest = x.copy()
    cheapest[columns] = lp.x
    return cheapest, market.signs * (alone.slopes(lp.x) - lp.duals @ alone.a)


def at_cost(market: LinearMarket, deadline: Deadline | None = None) -> Point:
    """Clear the market with the company at its marginal costs, moved inside any floor and cap."""
    market = committed_at_cost(market, deadline or Deadline())
    lp, (height, width) = _cleared_at_cost(market), market.matrix.a.shape
    x, y = lp.x[:width], lp.duals[:height]
    x = x if market.has_free_offers else at_least_cost(market, x)[0]
    return Point(market.profit(x, y), x, y)


def range_at_cost(market: LinearMarket) -> tuple[float, float] | None:
    """Return the least and the most that the valid prices at cost pay. None if they all pay the same."""
    lp, (height, width) = _cleared_at_cost(market), market.matrix.a.shape
    if isinstance(lp, LinearProgram) and not lp.is_degenerate(lp.x):
        return None
    x, sales = at_least_cost(market, lp.x[:width])[0], np.zeros(len(lp.matrix.row_low))
    sales[:height] = market.company.net_sales(x)
    duals, ends = replace(optimal_duals(tangent(lp.matrix, lp.x), lp.x), cost=sales).folded(), []
    for is_best, no_end in ((False, -np.inf), (True, np.inf)):
        prices = LinearProgram(replace(duals, maximise=is_best))
        if not prices.solve() and prices.infeasible:  # rounding in a curved cost has left no exact prices
            return None
        ends.append(market.profit(x, prices.x[:height]) if prices.is_optimal else no_end)
    return None if np.isclose(ends[0], ends[1]) else (ends[0], ends[1])


def _cleared_at_cost(market: LinearMarket) -> LinearProgram | QuadraticProgram:
    lp = program_for(market.matrix if market.has_free_offers else _with_costs_moved_inside(market))
    if not lp.solve():
        raise SolveError("The market has no optimum with the company's costs moved inside the floor and the cap.")
    return lp


def _with_costs_moved_inside(market: LinearMarket) -> Matrix:
    """The costs lie on a copy of the company. A trade may exceed its copy at the cap, or fall short at the floor."""
    matrix, alone, rules = market.matrix, _alone(market), market.rules
    trades = np.flatnonzero(rules.is_offered)
    prices = np.r_[rules.cap[trades], -rules.floor[trades]]
    is_allowed, zero, ones = np.isfinite(prices), np.zeros(len(trades)), sparse.eye_array(len(trades))
    whole = matrix.costing_only(~market.is_own).extended(alone.cost, alone.low, alone.high, hessian=alone.hessian)
    whole = whole.extended(np.where(is_allowed, prices, 0.0), np.r_[zero, zero], np.where(is_allowed, np.inf, 0.0))
    sold = sparse.diags_array(market.signs, format="csr")[trades]
    placed = sparse.eye_array(len(matrix.cost), format="csr")[market.company.columns]
    rows = sparse.block_array([[None, alone.a, None, None], [sold @ placed, -sold, -ones, ones]])
    return whole.with_more_rows(rows, np.r_[alone.row_low, zero], np.r_[alone.row_high, zero], "copy")
