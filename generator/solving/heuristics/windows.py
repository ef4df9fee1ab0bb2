"""Better offers for a coupled subproblem: solve a few hours at a time, with prices near those of the best answer."""

import random

import numpy as np

from ...engines.highs import improve_start, polish
from ...market.matrix import key_of
from ...market.model import Market
from ...market.outcomes import Outcome, best_of
from ...market.ranges import Ranges
from ...market.records import Index, Values
from ...runtime.deadline import Deadline
from .. import effort
from ..bounds.neighbourhood import ranges_near
from ..case_clearing import CaseClearing
from ..exact_points import binaries_for, outcome_at
from ..formulations import tight_model
from ..subproblem import Task
from .price_scan import scan_prices, undercutting


def from_prices(task: Task, market: Market, prices: Values, scan: bool, deadline: Deadline) -> Outcome | None:
    """Ask just below the prices that the hours reach alone, and let the whole subproblem clear."""
    clearing = CaseClearing(task.templates, market, deadline)
    asked = np.array([prices["price"].get((index[0], trade.block.bus), 0.0) for index, trade in market.trades.items()])
    offers = undercutting(clearing, asked)
    plain = None if clearing.clear_within_the_rules(offers) is None else clearing.outcome()
    return best_of(plain, scan_prices(clearing, deadline, offers) if scan else None)


def from_plan(task: Task, market: Market, plan: dict[Index, float], deadline: Deadline) -> Outcome | None:
    """Offer no more than the planned output, and buy no more than is planned."""
    clearing = CaseClearing(task.templates, market, deadline)
    planned = clearing.held_back(np.array([plan[index] for index in market.trades]))
    least = np.where(clearing.forced < 0, planned, clearing.forced)
    earned = clearing.clear_within_the_rules(clearing.costs, np.maximum(planned, 0), least)
    return None if earned is None else clearing.outcome()


def scan_subproblem(
    task: Task, market: Market, ranges: Ranges, best: Outcome, prices: Values, deadline: Deadline
) -> Outcome:
    best = best_of(best, from_prices(task, market, prices, True, deadline)) or best
    return sweep_windows(task, market, ranges, best, 0, effort.POLISHING_BAND, random.Random(0), Deadline())


def improve(
    task: Task, market: Market, ranges: Ranges, best: Outcome, plan: dict[Index, float], seed: int, deadline: Deadline
) -> Outcome:
    """Try a plan, then sweep windows of changing width and reach until the deadline."""
    chance = random.Random(seed)
    if plan and (planned := from_plan(task, market, plan, deadline)):
        best = (
            best_of(best, sweep_windows(task, market, ranges, planned, 0, effort.POLISHING_BAND, chance, deadline))
            or best
        )
    while not deadline.expired:
        width, band = chance.choice(effort.NEIGHBOURHOODS)
        best = sweep_windows(task, market, ranges, best, width, band, chance, deadline)
    return best


def sweep_windows(
    task: Task,
    market: Market,
    ranges: Ranges,
    best: Outcome,
    width: int,
    band: float,
    chance: random.Random,
    deadline: Deadline,
) -> Outcome:
    """The ranges used here are guesses, so this finds answers and proves nothing. Width 0 only makes `best` exact."""
    built = tight_model(task, market, ranges_near(market, ranges, best.values, band)).build()
    matrix = built.matrix.folded()
    x = polish(matrix, matrix.vector(binaries_for(market, built.problem, built.stairs, best.values)), deadline)
    if x is None:
        return best
    firsts = (next(iter(key_of(name)[1]), None) for name in matrix.column_names)
    period = np.array([first if isinstance(first, int) else np.nan for first in firsts])
    starts = list(range(market.periods[0] - chance.randrange(width or 1), market.periods[-1] + 1, max(1, width - 1)))
    chance.shuffle(starts)
    for first in starts if width else ():
        if deadline.expired:
            break
        distance = np.maximum(first - period, period - (first + width - 1))
        fixed = np.where(matrix.integer, distance > 0, distance > effort.WINDOW_MARGIN)
        window = matrix.fixing(fixed, np.where(matrix.integer, np.round(x), x)).folded()
        found = improve_start(window, x, deadline.at_most(effort.SECONDS_A_WINDOW), effort.NODES_A_WINDOW)
        if found is not None and matrix.objective(found) > matrix.objective(x) + 1e-6:
            exact = polish(window, found)
            x = exact if exact is not None and matrix.objective(exact) > matrix.objective(x) else x
    return best_of(outcome_at(matrix, polish(matrix, x, deadline)), outcome_at(matrix, x), best) or best
