"""The steps on one period: a first answer, and better ones near it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ....market.islands import islands_of
from ....market.matrix import Vector
from ....market.model import Market
from ....market.outcomes import Outcome
from ....runtime.deadline import Deadline, stop_requested
from ... import effort
from ...case_clearing import CaseClearing
from ...certificate import accept
from ...first_clearings import at_cost, with_climbs, with_trials
from ...second_solves import is_doubtful
from ...subproblem import Basis, Subproblem, Task
from .arrays import Period
from .branching import Tree
from .incumbent import Incumbent
from .nodes import Box
from .one_price import scan
from .relaxation import Relaxation


def start_period(task: Task, market: Market, deadline: Deadline) -> Subproblem:
    """The scan is exact if nothing can split the price. Otherwise it is one more trial. With no lines it
    takes less time than the clearing at cost, so even a period that is late gets it."""
    clearing, period = CaseClearing(task.templates, market), Period(market, islands_of(market))
    subproblem, is_quick = at_cost(task, clearing, deadline), not market.lines and not stop_requested.is_set()
    if not period.buses or (deadline.expired and not is_quick):
        return subproblem
    incumbent, scanned, box = Incumbent(period, clearing, subproblem.best), scan(period), period.everything()
    if scanned is not None:
        incumbent.try_scan(scanned)
    subproblem = subproblem.with_answer(incumbent.best)
    if period.has_one_price(box) and scanned is not None and scanned.is_bounded:
        subproblem = accept(task, subproblem, scanned.profit, Basis.SCAN, "")
    if subproblem.closed(task.gap):
        return replace(subproblem, pinned=True, finished=True)
    entries = int(np.count_nonzero(box.priced)) * len(period.buses)
    if entries > effort.TINY_NETWORK or is_doubtful(market):
        subproblem = with_trials(task, subproblem, clearing, deadline)
    is_hard = entries > effort.HUGE_NETWORK or (
        entries > effort.LARGE_NETWORK and _is_congested(period, subproblem.best)
    )
    return replace(subproblem, pinned=True, hard=is_hard)


def _is_congested(period: Period, outcome: Outcome | None) -> bool:
    """If the best trial leaves every limit without a price, it is nearly always the optimum already."""
    duals = (outcome.values[f"{family}_dual"][period.t, name] for family, name in period.limit_names) if outcome else ()
    return any(dual > 0 for dual in duals)


def incumbent_of(task: Task, subproblem: Subproblem, deadline: Deadline) -> Incumbent:
    market = subproblem.market
    return Incumbent(
        Period(market, islands_of(market)), CaseClearing(task.templates, market, deadline), subproblem.best
    )


def improve(task: Task, subproblem: Subproblem, deadline: Deadline, restarts: int, seed: int = 0) -> Subproblem:
    """Climbs reach other patterns of congestion, and searches nearby find the best point of one."""
    subproblem = with_climbs(task, subproblem, deadline.share(effort.SHARE_FOR_CLIMBING), restarts, seed)
    incumbent = incumbent_of(task, subproblem, deadline)
    _descend(incumbent, task.gap, deadline)
    return subproblem.with_answer(incumbent.best)


def try_plans(task: Task, subproblem: Subproblem, plans: Sequence[Vector], deadline: Deadline) -> Subproblem:
    """Search around what other periods' outputs give here."""
    incumbent = incumbent_of(task, subproblem, deadline)
    for plan in plans:
        if not deadline.expired and (centre := incumbent.try_outputs(plan)):
            search_near(incumbent, centre, min(effort.BANDS), task.gap, deadline)
    return subproblem.with_answer(incumbent.best)


def _descend(incumbent: Incumbent, gap: float, deadline: Deadline) -> None:
    bands = list(effort.BANDS)
    while bands and incumbent.best and not deadline.expired:
        before = incumbent.profit
        search_near(incumbent, incumbent.best, bands[0], gap, deadline)
        bands = bands if incumbent.profit > before + effort.GAIN_WORTH_REPEATING * abs(before) else bands[1:]


def search_near(incumbent: Incumbent, centre: Outcome, band: float, gap: float, deadline: Deadline) -> None:
    """Only limits that some trial has nearly reached are in this model, so it finds answers and proves nothing."""
    period, values = incumbent.period, centre.values
    prices = np.array([values["price"][period.t, bus] for bus in period.buses])
    duals = np.array([values[f"{family}_dual"][period.t, name] for family, name in period.limit_names])
    reach, near = band * (np.abs(prices).mean() + 1), incumbent.nearly_reached(centre)
    box = Box(prices - reach, prices + reach, (duals + effort.DUAL_REACH * reach) * near, 2 * period.limit)
    relaxation = Relaxation(period, period.released(box))
    tree = Tree(relaxation, partial(incumbent.try_point, relaxation), incumbent.profit, gap, exploring=True)
    tree.grow(deadline, effort.NODES_NEARBY)
