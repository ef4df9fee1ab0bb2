"""The steps on one period: a first answer, better ones near it, and the proof."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ....market.islands import islands_of
from ....market.matrix import Vector
from ....market.model import Market
from ....market.outcomes import Outcome
from ....market.ranges import Ranges
from ....runtime.deadline import Deadline
from ... import effort
from ...bounds.tightening import first_round
from ...certificate import Basis, accept
from ...clearing import TrialMarket
from ...first_clearings import at_cost, with_trials
from ...formulations import rough_ranges, tight_model
from ...second_solves import is_doubtful
from ...subproblem import Span
from ...task import Task
from .. import milp
from .arrays import Box, Period
from .branching import Tree
from .incumbent import Answers
from .one_price import scan
from .relaxation import Relaxation
from .tightening import narrowed


def open_period(task: Task, market: Market, deadline: Deadline) -> Span:
    """The scan is exact if nothing can split the price. Otherwise it is one more trial."""
    trial, period = TrialMarket(task.templates, market), Period(market, islands_of(market))
    span = at_cost(task, trial, deadline)
    if deadline.expired or not period.buses:
        return span
    answers, scanned, box = Answers(period, trial, span.best), scan(period), period.everything()
    if scanned is not None:
        answers.try_scan(scanned)
    span = span.with_answer(answers.best)
    if period.has_one_price(box) and scanned is not None and scanned.is_bounded:
        span = accept(task, span, scanned.profit, Basis.SCAN, "")
    if span.closed(task.gap):
        return replace(span, pinned=True, finished=True)
    entries = int(np.count_nonzero(box.priced)) * len(period.buses)
    if entries > effort.TINY_NETWORK or is_doubtful(market):
        span = with_trials(task, span, trial, deadline)
    return replace(span, pinned=True, hard=entries > effort.LARGE_NETWORK and _is_congested(period, span.best))


def _is_congested(period: Period, outcome: Outcome | None) -> bool:
    """If the best trial leaves every limit without a price, it is nearly always the optimum already."""
    duals = (outcome.values[f"{family}_dual"][period.t, name] for family, name in period.limit_names) if outcome else ()
    return any(dual > 0 for dual in duals)


def _answers(task: Task, span: Span, deadline: Deadline) -> Answers:
    market = span.market
    return Answers(Period(market, islands_of(market)), TrialMarket(task.templates, market, deadline), span.best)


def improve(task: Task, span: Span, deadline: Deadline) -> Span:
    """Two descents, since each ends in the pattern of congestion that is nearest to its start."""
    plain, shaken = (_answers(task, span, deadline) for _ in range(2))
    _descend(plain, task.gap, deadline.share(1 / 2))
    _shake(shaken, deadline)
    _descend(shaken, task.gap, deadline)
    return span.with_answer(plain.best, shaken.best)


def try_plans(task: Task, span: Span, plans: Sequence[Vector], deadline: Deadline) -> Span:
    """Search around what other periods' outputs give here."""
    answers = _answers(task, span, deadline)
    for plan in plans:
        if not deadline.expired and (centre := answers.try_outputs(plan)):
            _search_near(answers, centre, min(effort.BANDS), task.gap, deadline)
    return span.with_answer(answers.best)


def _descend(answers: Answers, gap: float, deadline: Deadline) -> None:
    bands = list(effort.BANDS)
    while bands and answers.best and not deadline.expired:
        before = answers.profit
        _search_near(answers, answers.best, bands[0], gap, deadline)
        bands = bands if answers.profit > before + effort.GAIN_WORTH_REPEATING * abs(before) else bands[1:]


def _shake(answers: Answers, deadline: Deadline) -> None:
    """Move the output at a few buses far. That reaches patterns of congestion which no small box holds."""
    period, chance = answers.period, np.random.default_rng(0)
    order = np.lexsort((period.cost, period.own_bus))
    buses, bus = np.unique(period.own_bus, return_inverse=True)
    capacity, ahead = np.bincount(bus, period.size), np.zeros(len(order))
    ahead[order] = np.cumsum(period.size[order]) - period.size[order] - (np.cumsum(capacity) - capacity)[bus[order]]
    for _ in range(min(effort.MOST_SHAKES, effort.SHAKES_A_BUS * len(buses))):
        if deadline.expired or answers.best is None:
            return
        sold = np.bincount(bus, [answers.best.values["output"][i] for i in period.market.own_blocks]).astype(float)
        moved = chance.choice(len(buses), min(len(buses), int(chance.integers(1, 4))), replace=False)
        sold[moved] += capacity[moved] * chance.normal(0, chance.choice(effort.SHAKE_SIZES), len(moved))
        answers.try_outputs(sold[bus] - ahead, only_if_better=True)


def _search_near(answers: Answers, centre: Outcome, band: float, gap: float, deadline: Deadline) -> None:
    """Only limits that some trial has nearly reached are in this model, so it finds answers and proves nothing."""
    period, values = answers.period, centre.values
    prices = np.array([values["price"][period.t, bus] for bus in period.buses])
    duals = np.array([values[f"{family}_dual"][period.t, name] for family, name in period.limit_names])
    reach, near = band * (np.abs(prices).mean() + 1), answers.nearly_reached(centre)
    box = Box(prices - reach, prices + reach, (duals + effort.DUAL_REACH * reach) * near, 2 * period.limit)
    relaxation = Relaxation(period, period.released(box))
    tree = Tree(relaxation, partial(answers.try_point, relaxation), answers.profit, gap, exploring=True)
    tree.grow(deadline, effort.NODES_NEARBY)


def prove(task: Task, span: Span, deadline: Deadline, most_nodes: float = math.inf) -> Span:
    ranges = span.ranges or rough_ranges(task, span, deadline)
    if ranges.assumed or span.best is None or not span.market.block_count:
        return milp.solve_span(task, span, deadline)
    answers, narrowing = _answers(task, span, deadline), deadline.share(effort.SHARE_FOR_NARROWING)
    period, rough = answers.period, ranges
    if _entries(period, ranges) > effort.DENSE_ENOUGH:
        model = tight_model(task, span.market, ranges)
        first_round(model, span.reached, narrowing)
        ranges = model.ranges
    relaxation = _narrowest(Relaxation(period, period.box_of(ranges)), span.reached, narrowing)
    gap = task.gap * effort.SHARE_OF_THE_GAP_FOR_A_SOLVER
    tree = Tree(relaxation, partial(answers.try_point, relaxation), answers.profit, gap)
    tree.grow(deadline, most_nodes)
    if tree.nodes > effort.NODES_WITH_NO_GAP and answers.best:  # a trial may have stopped a hair short of its vertex
        _search_near(answers, answers.best, effort.POLISHING_BAND, 0.0, deadline)
    span = replace(span.with_answer(answers.best), ranges=period.narrowed(ranges, relaxation.box))
    proved = accept(task, span, tree.bound, Basis.BRANCHING)
    if proved.closed(task.gap) or tree.open or deadline.expired:
        return replace(proved, finished=proved.closed(task.gap))
    # An LP has failed, or the bound is refuted. The MILP starts afresh.
    return milp.solve_span(task, replace(span if proved.notes else proved, ranges=rough), deadline)


def _entries(period: Period, ranges: Ranges) -> int:
    return int(np.count_nonzero(period.box_of(ranges).priced)) * len(period.buses)


def _narrowest(relaxation: Relaxation, least_profit: float, deadline: Deadline) -> Relaxation:
    while relaxation.choices > effort.FEW_CHOICES and not deadline.expired:
        before, relaxation = relaxation, Relaxation(relaxation.period, narrowed(relaxation, least_profit, deadline))
        has_fewer_limits = len(relaxation.priced) < effort.WORTH_A_SMALLER_LP * len(before.priced)
        if relaxation.choices >= effort.WORTH_NARROWING_AGAIN * before.choices and not has_fewer_limits:
            break
    return relaxation
