"""The strategy for single periods. Every period gets a good answer before time goes into a hard proof."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from ..engines.highs import relaxation_bound
from ..market.linear_market import Outcome
from ..market.model import Market
from ..market.ranges import islands_of
from ..runtime.deadline import Deadline, stop_requested
from . import milp
from .branching import NODES_WITH_NO_GAP, SHARE_FOR_NARROWING, Tree, tighten_bounds, tighten_roughly
from .case_clearing import CaseClearing
from .certificate import accept, is_doubtful, tested_again
from .driver import NODES_IN_A_RENDER, Schedule, Step, Strategy
from .formulations import rough_ranges
from .heuristics import (
    MAX_RESTARTS_WITHOUT_GAIN,
    MIN_RESTARTS_WITHOUT_GAIN,
    POLISHING_BAND,
    at_cost,
    restarts_for,
    with_climbs,
    with_trials,
)
from .one_price import Incumbent, Period, has_one_price, scan
from .relaxation import Box, Relaxation
from .subproblem import SHARE_OF_THE_GAP_FOR_A_SOLVER, Basis, Subproblem, Task, has_few_blocks

SHARE_FOR_CLIMBING = 0.85  # of the time for good offers; searches near its answer get the rest
LARGE_NETWORK = 4000  # limits that can bind, times buses: beyond it a proof is slow, and good offers come first
HUGE_NETWORK = 50_000  # beyond it a proof is too slow to find good offers, even where trials show no congestion
SHARE_FOR_ROUGH_NARROWING = 1 / 4  # it mostly keeps the numbers tame
NODES_A_ZONE = 2  # in a tree before the ranges are narrowed
SHARE_FOR_A_FIRST_TREE = 1 / 3  # if those take longer, there is no time to narrow
SECONDS_TO_PROVE_A_PERIOD = 0.3  # with less for each, all first get a rough bound
SHARE_FOR_GOOD_OFFERS = 0.7  # of the time left, at most; the search nearby ends by itself
SHARE_BEFORE_A_PROOF_BESIDE = 0.15  # for good offers, if the climbs can go on while another core proves
BANDS = (0.1, 0.25, 0.04)  # of the mean price: how far prices may move in a search nearby
GAIN_WORTH_REPEATING = 0.002  # a search nearby that gains this share is repeated around its answer
DUAL_REACH = 4  # a line's price moves several times as far as the prices at its ends
NODES_NEARBY = 40  # a better point shows early or not at all
TINY_NETWORK = 100  # limits times buses: up to it, branching is quicker than trial offers


def start_period(task: Task, market: Market, deadline: Deadline) -> Subproblem:
    """Return a period's first answer and bound. The scan is exact if nothing can split the price. Otherwise it is one
    more trial. With no lines it takes less time than the clearing at cost, so even a period that is late gets it."""
    clearing, period = CaseClearing(task.templates, market), Period(market, islands_of(market))
    subproblem, is_quick = at_cost(task, clearing, deadline), not market.lines and not stop_requested.is_set()
    if not period.buses or (deadline.expired and not is_quick):
        return subproblem
    incumbent, scanned, box = Incumbent(period, clearing, subproblem.best), scan(period), period.everything()
    if scanned is not None:
        incumbent.try_scan(scanned)
    subproblem = subproblem.with_answer(incumbent.best)
    if scanned is not None and scanned.is_bounded and not box.priced.any() and has_one_price(market):
        subproblem = accept(task, subproblem, scanned.profit, Basis.SCAN, "")
    if subproblem.closed(task.gap):
        return replace(subproblem, pinned=True, finished=True)
    entries = int(np.count_nonzero(box.priced)) * len(period.buses)
    if entries > TINY_NETWORK or is_doubtful(market):
        subproblem = with_trials(task, subproblem, clearing, deadline)
    is_hard = entries > HUGE_NETWORK or (entries > LARGE_NETWORK and _is_congested(period, subproblem.best))
    return replace(subproblem, pinned=True, hard=is_hard)


def _is_congested(period: Period, outcome: Outcome | None) -> bool:
    """Return whether the best trial has a price on some limit. If the best trial leaves every limit without a price, it
    is nearly always the optimum already."""
    duals = (outcome.values[f"{family}_dual"][period.t, name] for family, name in period.limit_names) if outcome else ()
    return any(dual > 0 for dual in duals)


def incumbent_of(task: Task, subproblem: Subproblem, deadline: Deadline) -> Incumbent:
    market = subproblem.market
    return Incumbent(
        Period(market, islands_of(market)), CaseClearing(task.templates, market, deadline), subproblem.best
    )


def improve(task: Task, subproblem: Subproblem, deadline: Deadline, restarts: int, seed: int = 0) -> Subproblem:
    """Improve the incumbent. Climbs reach other patterns of congestion, and searches nearby find the best point of
    one."""
    subproblem = with_climbs(task, subproblem, deadline.share(SHARE_FOR_CLIMBING), restarts, seed)
    incumbent = incumbent_of(task, subproblem, deadline)
    _descend(incumbent, task.gap, deadline)
    return subproblem.with_answer(incumbent.best)


def _descend(incumbent: Incumbent, gap: float, deadline: Deadline) -> None:
    bands = list(BANDS)
    while bands and incumbent.best and not deadline.expired:
        before = incumbent.profit
        search_near(incumbent, incumbent.best, bands[0], gap, deadline)
        bands = bands if incumbent.profit > before + GAIN_WORTH_REPEATING * abs(before) else bands[1:]


def search_near(incumbent: Incumbent, centre: Outcome, band: float, gap: float, deadline: Deadline) -> None:
    """Search near an outcome. Only limits that some trial has nearly reached are in this model, so it finds answers and
    proves nothing."""
    period, values = incumbent.period, centre.values
    prices = np.array([values["price"][period.t, bus] for bus in period.buses])
    duals = np.array([values[f"{family}_dual"][period.t, name] for family, name in period.limit_names])
    reach, near = band * (np.abs(prices).mean() + 1), incumbent.nearly_reached(centre)
    box = Box(prices - reach, prices + reach, (duals + DUAL_REACH * reach) * near, 2 * period.limit)
    relaxation = Relaxation(period, period.drop_unreachable_limits(box))
    tree = Tree(relaxation, partial(incumbent.try_point, relaxation), incumbent.profit, gap, exploring=True)
    tree.grow(deadline, NODES_NEARBY)


def bound_roughly(task: Task, subproblem: Subproblem, deadline: Deadline) -> Subproblem:
    """Bound a period by one LP within the first ranges. On a small network that is far below the welfare, and takes
    milliseconds."""
    market = subproblem.market
    if subproblem.hard or subproblem.best is None or not market.block_count:
        return subproblem
    ranges = subproblem.ranges or rough_ranges(task, subproblem, deadline)
    if ranges.assumed:
        return subproblem
    period = Period(market, islands_of(market))
    bound = relaxation_bound(Relaxation(period, period.box_of(ranges)).matrix, deadline)
    proved = accept(task, replace(subproblem, ranges=ranges), bound, Basis.RELAXATION)
    return replace(proved, ranges=subproblem.ranges)


def prove(task: Task, subproblem: Subproblem, deadline: Deadline, most_nodes: float = math.inf) -> Subproblem:
    rough = subproblem.ranges or rough_ranges(task, subproblem, deadline)
    if rough.assumed or subproblem.best is None or not subproblem.market.block_count:
        return milp.solve_subproblem(task, subproblem, deadline)
    incumbent, known = incumbent_of(task, subproblem, deadline), replace(subproblem, ranges=rough)
    period = incumbent.period
    period.matters = incumbent.nearly_reached(subproblem.best)
    relaxation, tree = Relaxation(period, period.box_of(rough)), None
    if relaxation.is_large and most_nodes == math.inf:  # with a limit it is an export, which is after narrow ranges
        relaxation = tighten_roughly(relaxation, known.reached, deadline.share(SHARE_FOR_ROUGH_NARROWING))
        tree = _tree(task, relaxation, incumbent)
        _grow_before_narrowing(tree, deadline)
        known = accept(task, known.with_answer(incumbent.best), tree.bound, Basis.BRANCHING)
    if tree is None or (tree.open and not deadline.expired):
        relaxation = tighten_bounds(relaxation, known.reached, deadline.share(SHARE_FOR_NARROWING))
        tree = _tree(task, relaxation, incumbent)
        tree.grow(deadline, most_nodes)
    if tree.nodes > NODES_WITH_NO_GAP and incumbent.best:  # a trial may have stopped a hair short of its vertex
        search_near(incumbent, incumbent.best, POLISHING_BAND, 0.0, deadline)
    known = replace(known.with_answer(incumbent.best), ranges=period.narrowed(rough, relaxation.box))
    proved = accept(task, known, tree.bound, Basis.BRANCHING)
    if proved.closed(task.gap) or tree.open or deadline.expired:
        return replace(proved, finished=proved.closed(task.gap))
    # An LP has failed, or the bound is refuted. The MILP starts afresh.
    doubted = subproblem.with_answer(incumbent.best)
    return milp.solve_subproblem(task, replace(doubted if proved.notes else proved, ranges=rough), deadline)


def _tree(task: Task, relaxation: Relaxation, incumbent: Incumbent) -> Tree:
    gap = task.gap * SHARE_OF_THE_GAP_FOR_A_SOLVER
    return Tree(relaxation, partial(incumbent.try_point, relaxation), incumbent.profit, gap)


def _grow_before_narrowing(tree: Tree, deadline: Deadline) -> None:
    """Grow a tree before the bounds are tightened. Narrowing takes LPs for every zone and limit, and a tree often ends
    sooner without it. So the tree first gets about that much work. If that is slow, there is no time to narrow, and it
    goes on."""
    turn = deadline.share(SHARE_FOR_A_FIRST_TREE)
    tree.grow(turn, NODES_A_ZONE * tree.relaxation.count, evenly=True)
    if turn.expired:
        tree.grow(deadline, evenly=True)


def _suits(task: Task, market: Market) -> bool:
    if not market.is_one_free_period or task.form != "tight" or not task.may_take_shortcuts:
        return False
    return all(island.effect is not None for island in islands_of(market))


def _first_step(restarts: int, task: Task, subproblem: Subproblem, deadline: Deadline) -> Subproblem:
    return improve(task, subproblem, deadline, restarts) if subproblem.hard else prove(task, subproblem, deadline)


def _solve(task: Task, subproblems: list[Subproblem], schedule: Schedule) -> list[Subproblem]:
    waiting = sum(not subproblem.finished for subproblem in subproblems)
    if schedule.deadline.remaining * schedule.workers.count < SECONDS_TO_PROVE_A_PERIOD * waiting:
        subproblems = schedule.once_each(bound_roughly, task, subproblems, generosity=math.inf)
    hard = sum(subproblem.hard and not subproblem.finished for subproblem in subproblems)
    if hard and 2 * waiting <= schedule.workers.count:
        soon = schedule.until(schedule.deadline.share(SHARE_BEFORE_A_PROOF_BESIDE))
        subproblems = soon.once_each(partial(_first_step, MIN_RESTARTS_WITHOUT_GAIN), task, subproblems)
        return _side_by_side(task, subproblems, schedule)
    if hard:
        soon = schedule.until(schedule.deadline.share(SHARE_FOR_GOOD_OFFERS))
        subproblems = soon.once_each(partial(_first_step, restarts_for(hard)), task, subproblems)
    # The widest gaps take longest, and a core would idle at the end if they came last.
    return schedule.sharing_the_time(prove, task, sorted(subproblems, key=lambda each: each.profit - each.bound))


def _side_by_side(task: Task, subproblems: list[Subproblem], schedule: Schedule) -> list[Subproblem]:
    """Prove each period on one core while another climbs on."""
    known, deadline = list(subproblems), schedule.deadline
    proving = {at for at, subproblem in enumerate(known) if not subproblem.finished}
    steps: dict[str, Step[Subproblem]] = {
        "proof": prove,
        "climbs": partial(improve, restarts=MAX_RESTARTS_WITHOUT_GAIN, seed=1),
    }
    jobs = [((at, name), partial(step, task, known[at], deadline)) for at in proving for name, step in steps.items()]
    for (at, name), found in schedule.workers.run(jobs, deadline):
        known[at] = found.with_answer(known[at].best) if name == "proof" else known[at].with_answer(found.best)
        schedule.report(known[at])
        if name == "proof" and found.finished:
            proving.remove(at)
        if not proving:
            schedule.workers.stop()
    return [tested_again(task, subproblem) for subproblem in known]


def _solved_for_export(task: Task, subproblem: Subproblem, deadline: Deadline) -> Subproblem:
    if subproblem.finished:
        return subproblem
    if subproblem.hard:
        subproblem = improve(task, subproblem, deadline, MIN_RESTARTS_WITHOUT_GAIN)
    return prove(task, subproblem, deadline, NODES_IN_A_RENDER)


def _prove_ranges(task: Task, subproblems: list[Subproblem], schedule: Schedule) -> list[Subproblem]:
    """Prove ranges for an export. A small model is exported with all that its proved ranges hold. A large one is drawn
    close around its optimum."""
    if all(has_few_blocks(subproblem.market) for subproblem in subproblems):
        return milp.STRATEGY.prove_ranges(task, [subproblem.unpinned() for subproblem in subproblems], schedule)
    return schedule.each(_solved_for_export, task, subproblems)


STRATEGY = Strategy(_suits, start_period, _solve, _prove_ranges)
