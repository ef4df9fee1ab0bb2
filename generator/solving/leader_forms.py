"""Two kinds of leader that a faster search knows: one that makes offers, and one that injects quantities.

Each gives a bound and some decisions to try. A leader of another kind gets neither.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..engines.highs import LinearProgram, solve_without_leaks
from ..engines.optima import maximum_of
from ..errors import InputError, SolveError
from ..market.linear_market import LinearMarket, OfferRules, Seller, shared_rows, terms_paid
from ..market.matrix import Mask, Matrix, Vector, blocks_of
from ..runtime.deadline import Deadline
from .bilevel import ZERO, Bilevel
from .clearing import at_cost, with_limits_as_ranges
from .matrix_search import BlockSearch
from .subproblem import SHARE_OF_THE_GAP_FOR_A_SOLVER, Basis, Task

_SAME = 1e-9
_BEYOND = 1e-4  # of its range: how far a curve is traced past each end, where another price may begin
_MOST_PIECES = 2000  # of one curve
_MOST_STARTS = 8


class Found(NamedTuple):
    """`Found` holds a bound on the leader's objective, and decisions that may come near it."""

    bound: float
    basis: Basis
    decisions: list[Vector]


def _payment_weights(problem: Bilevel, columns: np.ndarray, terms: sparse.csr_array) -> Vector | None:
    """Return how often the objective counts what each column is paid for its `terms` in the market's rows.

    Return None if the objective has any other product, or a price by itself."""
    stated, sizes = problem.as_stated, terms.multiply(terms).sum(axis=1)
    if stated.cost[problem.is_dual].any() or not sizes.all():
        return None
    if stated.hessian is None:
        return np.zeros(len(columns))
    if stated.hessian[problem.is_dual][:, problem.is_dual].count_nonzero():
        return None
    paid = stated.hessian @ problem.from_row_duals
    weights = np.asarray(paid[columns].multiply(terms).sum(axis=1) / sizes)
    counted = sparse.csr_array((weights, (columns, np.arange(len(columns)))), (paid.shape[0], len(columns))) @ terms
    total = abs(stated.hessian).sum()
    return weights if abs(paid - counted).sum() + abs(total - 2 * abs(paid).sum()) <= _SAME * total else None


def as_offers(task: Task, problem: Bilevel, deadline: Deadline) -> Found | None:
    """Solve for a company with its own offer on each column whose cost the leader sets.

    That is the leader's problem if it has one free offer for each, and otherwise the bound of perfect foresight."""
    market, is_operators, stated = problem.market, problem.is_operators, problem.as_stated
    if market.hessian is None or market.a[:, problem.is_leaders].nnz:
        return None
    moves = market.hessian[is_operators]
    own = np.flatnonzero(abs(moves).sum(axis=1) > 0)
    if moves[:, is_operators].count_nonzero() or not len(own):
        return None
    lp = replace(market.with_columns(np.flatnonzero(is_operators)), hessian=None, offset=0.0).relaxed()
    is_shared, costs = shared_rows(lp, own), -stated.cost[is_operators]
    paid = terms_paid(lp, own, np.ones(len(own)), is_shared)
    weights, blocks = _payment_weights(problem, np.flatnonzero(is_operators)[own], paid), blocks_of(lp.a)[1]
    if weights is None or (weights <= 0).any() or np.delete(costs, own).any():
        return None
    of_block = np.ones(blocks.max() + 1)
    of_block[blocks[own]] = weights
    if not np.allclose(of_block[blocks[own]], weights, rtol=_SAME, atol=0):
        return None
    choices, moves = problem.choices.folded(), moves[own]
    rises, falls = (sparse.csr_array(moves.multiply(side)) for side in (moves > 0, moves < 0))
    for part in (rises, falls):
        part.eliminate_zeros()
    floor, cap = (
        weights * (lp.cost[own] + rises @ near + falls @ far)
        for near, far in ((choices.low, choices.high), (choices.high, choices.low))
    )
    scaled = of_block[blocks] * lp.cost  # so that each block's prices count as often as the objective has them
    scaled[own] = costs[own]
    none, count = np.full(len(own), -1), len(own)
    rules = OfferRules(
        np.ones(count, dtype=bool), floor, cap, np.zeros(count), lp.low[own], lp.high[own], none, np.arange(count), none
    )
    company = Seller(own, paid, costs[own], np.zeros(len(is_shared)), 0.0)
    linear = LinearMarket(replace(lp, cost=scaled), company, rules, is_shared, np.ones(len(is_shared), dtype=bool))
    extras = maximum_of(replace(choices, cost=stated.cost * problem.is_leaders), deadline, True)
    try:
        found = BlockSearch(task, with_limits_as_ranges(linear), at_cost(linear, deadline)).solve(0, deadline)
    except (InputError, SolveError):  # the company has no limit or no clearing, which the leader may still have
        return None
    bound = (
        math.inf if extras is None else found.bound + stated.offset + float((stated.cost * problem.is_leaders) @ extras)
    )
    asked = np.clip(linear.faced(found.best.y * is_shared), floor, cap) / weights - lp.cost[own]
    return Found(bound, Basis.MATRIX, list(_decisions_asking(moves, asked, found.best.x[own] > lp.low[own] + ZERO)))


def _decisions_asking(moves: sparse.csr_array, asked: Vector, is_sold: Mask) -> Iterator[Vector]:
    """Yield decisions in which each variable asks what one of its columns does.

    The first is the curve through all the outcomes: each asks the least at which one of its columns sells. The others
    each follow one column of every variable, as one scenario has them."""
    terms = sparse.csr_array(moves.T)
    counts, values = np.diff(terms.indptr), asked[terms.indices] / terms.data
    ranks = np.where(is_sold[terms.indices], asked[terms.indices], -asked[terms.indices])
    in_order = np.lexsort((ranks, ~is_sold[terms.indices], np.repeat(np.arange(len(counts)), counts)))
    starts, counts, is_used = terms.indptr[:-1][counts > 0], counts[counts > 0], counts > 0
    turns = range(min(counts.max(), _MOST_STARTS) if counts.max() > 1 else 0)
    for chosen in [in_order[starts], *(starts + turn % counts for turn in turns)]:
        decision = np.full(len(is_used), np.nan)
        decision[is_used] = values[chosen]
        yield decision


def as_injections(task: Task, problem: Bilevel, deadline: Deadline) -> Found | None:
    """Solve over each block's exact curve of price against the one quantity that the leader puts into it."""
    market, stated, facing = problem.market, problem.as_stated, np.flatnonzero(problem.is_facing)
    if market.hessian is not None or problem.is_coupling.any() or stated.cost[problem.is_operators].any():
        return None
    of_row, of_column = blocks_of(market.a.multiply(problem.is_operators[None, :]))
    entries = market.a[:, facing].tocoo()
    blocks, which = np.unique(np.c_[of_row[entries.row], facing[entries.col]], axis=0).reshape(-1, 2).T
    if not len(blocks) or len(np.unique(blocks)) < len(blocks):
        return None
    terms = sparse.csr_array(market.a[:, which].T.multiply(blocks[:, None] == of_row[None, :]))
    weights = _payment_weights(problem, which, terms)
    if weights is None:
        return None
    milp = replace(problem.choices, cost=stated.cost * problem.is_leaders, offset=stated.offset)
    milp, alone = milp.with_columns(np.flatnonzero(problem.is_leaders)), LinearProgram(problem.choices, deadline)
    places = np.cumsum(problem.is_leaders) - 1
    for block, column, weight in zip(blocks, which, weights, strict=True):
        columns = np.r_[np.flatnonzero((of_column == block) & problem.is_operators), column]
        part = market.with_rows(of_row == block).with_columns(columns).relaxed()
        pieces = _price_curve(part, _range_of(alone, column), weight, deadline)
        if pieces is None:
            return None
        milp = _with_curve(milp, places[column], pieces, weight)
    found = solve_without_leaks(milp, task.gap * SHARE_OF_THE_GAP_FOR_A_SOLVER, deadline, None)
    decision = np.full(len(places), np.nan)
    if found.x is not None:
        decision[problem.is_leaders] = found.x[: problem.is_leaders.sum()]
    return Found(found.bound, Basis.QUOTAS, [] if found.x is None else [decision])


def _range_of(lp: LinearProgram, column: int) -> tuple[float, float]:
    """Return the least and the most of a column. An end that no LP proves is infinite."""
    ends, sense = [], 1.0 if lp.matrix.maximise else -1.0
    for sign in (-1.0, 1.0):
        lp.set_costs(sense * sign * (np.arange(len(lp.matrix.cost)) == column))
        ends.append(float(lp.x[column]) if lp.solve() else sign * math.inf)
    return ends[0], ends[1]


def _price_curve(part: Matrix, allowed: tuple[float, float], weight: float, deadline: Deadline) -> Vector | None:
    """Return the start, the end and the slope of each piece of the market's cost in its last column.

    Return None if the leader can take the market to an end at which the price runs away in its favour."""
    last, lp = len(part.cost) - 1, LinearProgram(part, deadline, presolve=False)
    lp.set_bounds([last], -np.inf, np.inf)
    least, most = _range_of(lp, last)
    low, high = max(allowed[0], least), min(allowed[1], most)
    if not -math.inf < low <= high < math.inf:
        return None
    margin = _BEYOND * (high - low + 1)
    if (least > low - margin and weight * low > 0) or (most < high + margin and weight * high < 0):
        return None
    lp.set_costs(np.r_[part.cost[:-1], 0.0])
    terms = part.a[:, [last]].toarray().ravel()

    def tangent_at(quantity: float) -> tuple[float, float, float] | None:
        lp.set_bounds([last], quantity, quantity)
        return (quantity, lp.objective, -float(lp.duals @ terms)) if lp.solve() else None

    waiting = [(tangent_at(max(low - margin, least)), tangent_at(min(high + margin, most)))]
    pieces: list[tuple[float, float, float]] = []
    while waiting:
        left, right = waiting.pop()
        if left is None or right is None or len(pieces) > _MOST_PIECES:
            return None
        (start, cost, slope), (end, last_cost, last_slope) = left, right
        if last_slope - slope <= _SAME * (1 + abs(slope)):
            pieces.append((start, end, slope))
            continue
        corner = min(max(start + (last_cost - cost - last_slope * (end - start)) / (slope - last_slope), start), end)
        middle = tangent_at(corner)
        if middle is not None and middle[1] - cost - slope * (corner - start) <= _SAME * (1 + abs(cost)):
            pieces += [(start, corner, slope), (corner, end, last_slope)]
        else:
            waiting += [(middle, right), (left, middle)]
    starts, ends, slopes = np.array(pieces).T
    is_new = np.r_[True, np.diff(slopes) > _SAME * (1 + np.abs(slopes[1:]))]
    return np.array([starts[is_new], ends[np.r_[is_new[1:], True]], slopes[is_new]])


def _with_curve(milp: Matrix, column: int, pieces: Vector, weight: float) -> Matrix:
    """Add a curve on which the column lies. Each piece has a binary that says that it is reached, and a length used."""
    starts, ends, slopes = pieces
    count, width, lengths, prices = len(starts), len(milp.cost), ends - starts, -weight * slopes
    # Reaching a piece reprices all that is injected up to its start.
    gains = np.r_[prices, prices[0] * starts[0], np.diff(prices) * starts[1:]]
    low, high = np.r_[np.zeros(count), 1.0, np.zeros(count - 1)], np.r_[lengths, np.ones(count)]
    wider = milp.extended(gains, low, high)
    wider = replace(wider, integer=np.r_[milp.integer, np.repeat([False, True], count)])
    each = sparse.eye_array(len(wider.cost), format="csr")
    used, reached = each[width : width + count], each[width + count :]
    total = each[[column]] - sparse.csr_array(np.ones((1, count))) @ used
    wider = wider.with_more_rows(total, starts[:1], starts[:1], "on_the_curve")
    within, filled = used - reached.multiply(lengths[:, None]), used[:-1] - reached[1:].multiply(lengths[:-1, None])
    in_order = sparse.vstack([-within, filled, reached[:-1] - reached[1:]])
    return wider.with_more_rows(in_order, np.zeros(3 * count - 2), np.full(3 * count - 2, np.inf), "in_order")
