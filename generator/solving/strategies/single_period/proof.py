"""The bounds of one period: a rough one, and the proof."""

import math
from dataclasses import replace
from functools import partial

from ....engines.highs import relaxation_bound
from ....market.islands import islands_of
from ....runtime.deadline import Deadline
from ... import effort
from ...certificate import accept
from ...formulations import rough_ranges
from ...subproblem import Basis, Subproblem, Task
from .. import milp
from .arrays import Period
from .branching import Tree
from .incumbent import Incumbent
from .relaxation import Relaxation
from .steps import incumbent_of, search_near
from .tightening import narrowest, roughly_narrowed


def bound_roughly(task: Task, subproblem: Subproblem, deadline: Deadline) -> Subproblem:
    """By one LP within the first ranges. On a small network that is far below the welfare, and takes milliseconds."""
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
        relaxation = roughly_narrowed(relaxation, known.reached, deadline.share(effort.SHARE_FOR_ROUGH_NARROWING))
        tree = _tree(task, relaxation, incumbent)
        _grow_before_narrowing(tree, deadline)
        known = accept(task, known.with_answer(incumbent.best), tree.bound, Basis.BRANCHING)
    if tree is None or (tree.open and not deadline.expired):
        relaxation = narrowest(relaxation, known.reached, deadline.share(effort.SHARE_FOR_NARROWING))
        tree = _tree(task, relaxation, incumbent)
        tree.grow(deadline, most_nodes)
    if tree.nodes > effort.NODES_WITH_NO_GAP and incumbent.best:  # a trial may have stopped a hair short of its vertex
        search_near(incumbent, incumbent.best, effort.POLISHING_BAND, 0.0, deadline)
    known = replace(known.with_answer(incumbent.best), ranges=period.narrowed(rough, relaxation.box))
    proved = accept(task, known, tree.bound, Basis.BRANCHING)
    if proved.closed(task.gap) or tree.open or deadline.expired:
        return replace(proved, finished=proved.closed(task.gap))
    # An LP has failed, or the bound is refuted. The MILP starts afresh.
    doubted = subproblem.with_answer(incumbent.best)
    return milp.solve_subproblem(task, replace(doubted if proved.notes else proved, ranges=rough), deadline)


def _tree(task: Task, relaxation: Relaxation, incumbent: Incumbent) -> Tree:
    gap = task.gap * effort.SHARE_OF_THE_GAP_FOR_A_SOLVER
    return Tree(relaxation, partial(incumbent.try_point, relaxation), incumbent.profit, gap)


def _grow_before_narrowing(tree: Tree, deadline: Deadline) -> None:
    """Narrowing takes LPs for every zone and limit, and a tree often ends sooner without it. So the tree first gets
    about that much work. If that is slow, there is no time to narrow, and it goes on."""
    turn = deadline.share(effort.SHARE_FOR_A_FIRST_TREE)
    tree.grow(turn, effort.NODES_A_ZONE * tree.relaxation.count, evenly=True)
    if turn.expired:
        tree.grow(deadline, evenly=True)
