"""The best offers in a linear market: climbs, first ranges, narrowing, and then the tree, block by block."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...market.linear_market import LinearMarket, Point
from ...market.matrix import Vector
from ...runtime.deadline import Deadline
from ...runtime.workers import Workers
from .. import effort
from ..certificate import refutes
from ..heuristics.climbing import Climber
from ..strategies.single_period.branching import Tree
from ..strategies.single_period.relaxation import Relaxation
from ..strategies.single_period.tightening import narrowest
from .big_m import Extremes, extremes_within, unproved_extremes
from .clearing import LinearClearing, welfare_of
from .first_box import first_box
from .nodes import MatrixNodes
from .reduction import TooLarge


@dataclass(frozen=True)
class Found:
    """What is known of a linear market."""

    point: Point
    bound: float = math.inf
    extremes: Extremes | None = None
    is_exhausted: bool = False  # more time for this search would change nothing

    def closed(self, gap: float) -> bool:
        return self.bound - self.point.profit <= gap * max(abs(self.point.profit), 1.0)


def search(
    market: LinearMarket,
    start: Point,
    gap: float,
    deadline: Deadline,
    workers: Workers | None = None,
    most_nodes: float = math.inf,
) -> Found:
    """Never worse than `start`. Every block gets a turn before a hard one gets what time is left."""
    parts = market.parts()
    found = [
        Found(Point(part.market.company.profit(x := start.x[part.columns], y := start.y[part.rows]), x, y))
        for part in parts
    ]
    for generosity in effort.GENEROSITY_BY_ROUND if len(parts) > 1 else (1,):
        waiting = [at for at, each in enumerate(found) if not each.is_exhausted]
        work = [partial(_search_block, parts[at].market, found[at], gap, most_nodes) for at in waiting]
        for turn, more in (workers or Workers(0)).in_turn(work, deadline, generosity, whole=False):
            found[waiting[turn]] = more
    x, y = start.x.copy(), start.y.copy()
    for part, each in zip(parts, found, strict=True):
        x[part.columns], y[part.rows] = each.point.x, each.point.y
    extremes = [each.extremes or unproved_extremes(part.market) for part, each in zip(parts, found, strict=True)]
    return Found(
        Point(market.company.profit(x, y), x, y),
        sum(each.bound for each in found),
        Extremes.joined(parts, extremes),
        all(each.is_exhausted for each in found),
    )


class _Incumbent:
    """Keeps the best point. Each is a clearing of the market's own LP, so its profit is really reached."""

    def __init__(self, market: LinearMarket, best: Point, deadline: Deadline) -> None:
        self.market, self.best, self._offered = market, best, market.rules.is_offered
        self._fixed = LinearClearing.for_outputs(market, deadline)
        anchor = np.clip(0.0, self._fixed.forced, self._fixed.sizes)
        probe, units = LinearClearing(market, deadline, math.inf), market.rules.unit[self._offered]
        self._climber = Climber(LinearClearing(market, deadline), self._fixed, probe, anchor, units)

    def climb(self, restarts: int, gap: float, deadline: Deadline, seed: int = 0) -> None:
        if self._offered.any():
            self._climber.start(self.market.company.sold(self.best.x)[self._offered])
            self._climber.restart(restarts, gap, deadline, seed)
            self._keep(self._climber.best)

    def try_point(self, relaxation: Relaxation, x: Vector, is_equilibrium: bool) -> float:
        earned = self._fixed.clear_at_best_prices(x[relaxation.outputs][self._offered])
        if earned is not None and earned > self.best.profit:
            self._keep(self._fixed.outcome())
        return self.best.profit

    def _keep(self, point: Point | None) -> None:
        if point is not None and point.profit > self.best.profit:
            self.best = point


def _search_block(market: LinearMarket, known: Found, gap: float, most_nodes: float, deadline: Deadline) -> Found:
    if (welfare := welfare_of(market)) is None:
        return replace(known, is_exhausted=True)
    incumbent = _Incumbent(market, known.point, deadline)
    incumbent.climb(0, gap, deadline)
    bound, first = min(known.bound, welfare.bound), first_box(market, welfare, incumbent.best.profit, deadline)
    if first is None:
        incumbent.climb(effort.LEAST_CLIMBS_IN_VAIN, gap, deadline)
        return Found(incumbent.best, bound, known.extremes, not deadline.expired)
    relaxation, nodes = Relaxation(*first), float(effort.NODES_BEFORE_MORE_CLIMBS)
    while True:
        relaxation = narrowest(relaxation, incumbent.best.profit, deadline.share(effort.SHARE_FOR_NARROWING))
        offer = partial(incumbent.try_point, relaxation)
        tree = Tree(relaxation, offer, incumbent.best.profit, gap * effort.SHARE_OF_THE_GAP_FOR_A_SOLVER)
        tree.grow(deadline, min(nodes, most_nodes))
        if refutes(incumbent.best.profit, tree.bound):  # a numerical failure, which proves nothing
            return Found(incumbent.best, welfare.bound, None, True)
        bound = min(bound, tree.bound)
        if not tree.open or deadline.expired or nodes >= most_nodes:
            break
        incumbent.climb(effort.LEAST_CLIMBS_IN_VAIN, gap, deadline.share(effort.SHARE_FOR_CLIMBING_BEFORE_A_MILP))
        nodes = math.inf
    return Found(incumbent.best, bound, _extremes(relaxation), not tree.open or not deadline.expired)


def first_extremes(market: LinearMarket, reached: float, deadline: Deadline) -> Extremes | None:
    """With no search, from a profit that is known to be reached."""
    welfare = welfare_of(market)
    first = welfare and first_box(market, welfare, reached, deadline)
    return _extremes(narrowest(Relaxation(*first), reached, deadline, few_choices=0)) if first else None


def _extremes(relaxation: Relaxation[MatrixNodes]) -> Extremes | None:
    try:
        return extremes_within(relaxation.period, relaxation.box)
    except TooLarge:
        return None
