"""The best offers in a linear market: climbs, first ranges, narrowing, and then the tree, block by block."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...engines.highs import LinearProgram
from ...errors import NoLimit
from ...market.linear_market import LinearMarket, Point
from ...market.matrix import Vector
from ...runtime.deadline import Deadline
from ...runtime.workers import Workers, way_to_hand_back
from .. import effort
from ..bound import Basis, Bound
from ..certificate import stands
from ..clearing import LEEWAY, Clearing, clearing_of, point_at, welfare_of
from ..heuristics.climbing import Climber
from ..strategies.single_period.branching import Tree
from ..strategies.single_period.relaxation import Relaxation
from ..strategies.single_period.tightening import narrowest
from .big_m import Extremes, extremes_within, unproved_extremes
from .first_box import first_box
from .integers import nearest_with_integers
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
    keep: Callable[[Point], None] | None = None,
) -> Found:
    """Never worse than `start`. Every block gets a turn before a hard one gets what time is left.

    With no workers, `keep` is given the answer so far after each block's climbs."""
    parts = market.parts()
    found = [
        Found(Point(part.market.company.profit(x := start.x[part.columns], y := start.y[part.rows]), x, y))
        for part in parts
    ]

    def joined() -> Point:
        x, y = start.x.copy(), start.y.copy()
        for part, each in zip(parts, found, strict=True):
            x[part.columns], y[part.rows] = each.point.x, each.point.y
        return Point(market.company.profit(x, y), x, y)

    def keep_the_whole(at: int, so_far: Found) -> None:
        assert keep is not None
        found[at] = so_far
        keep(joined())

    for generosity in effort.GENEROSITY_BY_ROUND if len(parts) > 1 else (1,):
        waiting = [at for at, each in enumerate(found) if not each.is_exhausted]
        work = [
            partial(
                _search_block,
                parts[at].market,
                found[at],
                gap,
                most_nodes,
                partial(keep_the_whole, at) if keep else None,
            )
            for at in waiting
        ]
        for turn, more in (workers or Workers(0)).in_turn(work, deadline, generosity, whole=False):
            found[waiting[turn]] = more
    extremes = [each.extremes or unproved_extremes(part.market) for part, each in zip(parts, found, strict=True)]
    return Found(
        joined(),
        sum(each.bound for each in found),
        Extremes.joined(parts, extremes),
        all(each.is_exhausted for each in found),
    )


class _Incumbent:
    """Keeps the best point. Each is a clearing of the market's own LP, so its profit is really reached."""

    def __init__(self, market: LinearMarket, best: Point, deadline: Deadline) -> None:
        self.market, self.best, self._offered = market, best, market.rules.is_offered
        self._fixed, self._deadline = clearing_of(market, deadline, LEEWAY), deadline
        anchor = np.clip(0.0, self._fixed.forced, self._fixed.sizes)
        probe, units = clearing_of(market, deadline, math.inf), market.rules.unit[self._offered]
        self._climber = Climber(clearing_of(market, deadline), self._fixed, probe, anchor, units, Clearing.point)

    def climb(self, restarts: int, gap: float, deadline: Deadline, seed: int = 0) -> None:
        if self._offered.any():
            self._climber.start(self.market.company.sold(self.best.x)[self._offered])
            self._climber.restart(restarts, gap, deadline, seed)
            self._keep(self._climber.best)

    def try_the_least_needed(self) -> None:
        """Clear where the market only just gets by. That is where prices run away if the company is pivotal."""
        matrix, company = self.market.matrix, self.market.company
        sales = np.zeros(len(matrix.cost))
        sales[company.columns] = self.market.signs * self._offered
        if (lp := LinearProgram(replace(matrix, cost=sales), self._deadline)).solve():
            self._try_outputs(company.sold(lp.x)[self._offered])

    def try_point(self, relaxation: Relaxation, x: Vector, is_equilibrium: bool) -> float:
        self._try_outputs(x[relaxation.outputs][self._offered])
        return self.best.profit

    def _try_outputs(self, outputs: Vector) -> None:
        earned = self._fixed.clear_at_best_prices(outputs)
        if earned is not None and earned > self.best.profit:
            self._keep(self._fixed.point())

    def _keep(self, point: Point | None) -> None:
        if point is not None and point.profit > self.best.profit:
            self.best = point


def climbed(market: LinearMarket, start: Point, deadline: Deadline) -> Point:
    """Return the best point of the first climbs, after a look for prices that have no limit."""
    incumbent = _Incumbent(market, start, deadline)
    incumbent.try_the_least_needed()
    incumbent.climb(0, 0.0, deadline)
    return incumbent.best


def _search_block(
    market: LinearMarket,
    known: Found,
    gap: float,
    most_nodes: float,
    keep: Callable[[Found], None] | None,
    deadline: Deadline,
) -> Found:
    keep = keep or way_to_hand_back()
    if market.matrix.integer.any():
        return _search_with_integers(market, known, gap, most_nodes, keep, deadline)
    if (welfare := welfare_of(market)) is None:
        return replace(known, is_exhausted=True)
    incumbent = _Incumbent(market, known.point, deadline)
    if welfare.bound == math.inf:
        incumbent.try_the_least_needed()
    incumbent.climb(0, gap, deadline)
    bound = min(known.bound, welfare.bound)
    keep(Found(incumbent.best, bound, known.extremes))
    first = first_box(market, welfare, incumbent.best.profit, deadline)
    if first is None:
        incumbent.climb(effort.LEAST_CLIMBS_IN_VAIN, gap, deadline)
        return Found(incumbent.best, bound, known.extremes, not deadline.expired)
    relaxation, nodes = Relaxation(*first), float(effort.NODES_BEFORE_MORE_CLIMBS)
    while True:
        relaxation = narrowest(relaxation, incumbent.best.profit, deadline.share(effort.SHARE_FOR_NARROWING))
        offer = partial(incumbent.try_point, relaxation)
        tree = Tree(relaxation, offer, incumbent.best.profit, gap * effort.SHARE_OF_THE_GAP_FOR_A_SOLVER)
        tree.grow(deadline, min(nodes, most_nodes))
        if not stands(Bound(tree.bound, (), Basis.MATRIX), incumbent.best.profit):  # a numerical failure
            return Found(incumbent.best, welfare.bound, None, True)
        bound = min(bound, tree.bound)
        if not tree.open or deadline.expired or nodes >= most_nodes:
            break
        incumbent.climb(effort.LEAST_CLIMBS_IN_VAIN, gap, deadline.share(effort.SHARE_FOR_CLIMBING_BEFORE_A_MILP))
        keep(Found(incumbent.best, bound, known.extremes))
        nodes = math.inf
    return Found(incumbent.best, bound, _extremes(relaxation), not tree.open or not deadline.expired)


def _search_with_integers(
    market: LinearMarket, known: Found, gap: float, most_nodes: float, keep: Callable[[Found], None], deadline: Deadline
) -> Found:
    """Take the bound from the market with fractions, and the answer from one with the nearest integers fixed."""
    with_fractions, best = replace(market, matrix=market.matrix.relaxed()), known.point
    try:
        relaxed = _search_block(with_fractions, Found(best), gap, most_nodes, lambda _: None, deadline.share(1 / 3))
    except NoLimit:  # a fraction may make the company pivotal where no integer does
        relaxed = Found(best)
    bound, nodes = min(known.bound, relaxed.bound), min(most_nodes, effort.NODES_BEFORE_MORE_CLIMBS)
    for x in (nearest_with_integers(market, relaxed.point, deadline.share(1 / 4)), known.point.x):
        if x is not None and not Found(best, bound).closed(gap) and (start := point_at(market, x)):
            fixed = market.with_integers_at(x)
            found = _search_block(fixed, Found(start), gap, nodes, lambda _: None, deadline.share(1 / 4))
            best = max(best, found.point, key=lambda point: point.profit)
            keep(Found(best, bound, known.extremes))
    return Found(best, bound, first_extremes(with_fractions, best.profit, deadline.share(1 / 3)), True)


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
