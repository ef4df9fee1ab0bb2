"""The best offers in a linear market: climbs, first ranges, narrowing, and then the tree, block by block."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..engines.highs import LinearProgram
from ..errors import NoLimit
from ..market.linear_market import LinearMarket, Point
from ..market.matrix import Vector
from ..runtime.deadline import Deadline
from ..runtime.workers import Workers, way_to_hand_back, worth_starting
from .branching import SHARE_FOR_NARROWING, Tree, tighten_bounds
from .certificate import accept, refutes
from .clearing import LEEWAY, Clearing, clearing_of, nearest_with_integers, point_at, welfare_of
from .driver import Driver, Progress
from .heuristics import MIN_RESTARTS_WITHOUT_GAIN, SHARE_FOR_CLIMBING_BEFORE_A_MILP, Climber
from .matrix_nodes import MatrixNodes, TooLarge
from .matrix_ranges import Extremes, extremes_within, first_box, unproved_extremes
from .relaxation import Relaxation
from .subproblem import SHARE_OF_THE_GAP_FOR_A_SOLVER, Basis, Standing, Task

NODES_BEFORE_MORE_CLIMBS = 300  # a tree that is still open then gains more from better offers and narrower ranges


@dataclass(frozen=True)
class LinearSubproblem(Standing):
    """`LinearSubproblem` is a linear market, or one of its blocks."""

    market: LinearMarket
    best: Point
    number: int = 0
    extremes: Extremes | None = None
    assumed: frozenset[str] = frozenset()  # the pairs of its MILP whose big-M values could not be proved

    @property
    def periods(self) -> tuple[int, ...]:
        return (self.number,)

    @property
    def profit(self) -> float:
        return self.best.profit

    @property
    def has_proved_ranges(self) -> bool:
        return not self.assumed


Keep = Callable[[LinearSubproblem], None]


class BlockSearch(Driver[LinearSubproblem]):
    """A `BlockSearch` solves the independent blocks of a linear market. None gets a worse answer than it has at
    `start`."""

    def __init__(
        self, task: Task, market: LinearMarket, start: Point, on_progress: Callable[[Progress], None] | None = None
    ) -> None:
        self.market, self.parts = market, market.parts()
        super().__init__(task, dict.fromkeys(range(len(self.parts)), 1), market.matrix.objective_unit, on_progress)
        for number, (part, rows, columns) in enumerate(self.parts):
            x, y = start.x[columns], start.y[rows]
            self.subproblems[number] = LinearSubproblem(part, Point(part.company.profit(x, y), x, y), number)

    def solve(
        self, cores: int, deadline: Deadline, most_nodes: float = math.inf, keep: Callable[[Point], None] | None = None
    ) -> LinearSubproblem:
        """Return what is known of the whole market. With no cores, `keep` is given the answer after each block's
        climbs."""

        def keep_the_whole(so_far: LinearSubproblem) -> None:
            assert keep is not None
            self.keep(so_far)
            keep(self._joined())

        with Workers(worth_starting(min(cores, len(self.parts)), len(self.market.matrix.cost))) as workers:
            step = partial(_search_block, most_nodes, keep_the_whole if keep else None)
            blocks = self.schedule(workers, deadline).sharing_the_time(step, self.task, [*self.subproblems.values()])
        self.report()
        extremes = Extremes.joined(self.parts, [each.extremes or unproved_extremes(each.market) for each in blocks])
        whole = LinearSubproblem(
            self.market, self._joined(), extremes=extremes, finished=all(each.finished for each in blocks)
        )
        return accept(self.task, whole, sum(each.bound for each in blocks), Basis.MATRIX, "")

    def _joined(self) -> Point:
        x, y = np.zeros(len(self.market.is_own)), np.zeros(len(self.market.is_shared))
        for (_, rows, columns), each in zip(self.parts, self.subproblems.values(), strict=True):
            x[columns], y[rows] = each.best.x, each.best.y
        return Point(self.market.company.profit(x, y), x, y)


class _Incumbent:
    """The `_Incumbent` keeps the best point. Each is a clearing of the market's own LP, so its profit is really
    reached."""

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
    most_nodes: float, keep: Keep | None, task: Task, known: LinearSubproblem, deadline: Deadline
) -> LinearSubproblem:
    """Climb, prove first ranges, tighten them, and then branch and bound."""
    market, gap, keep = known.market, task.gap, keep or way_to_hand_back()
    if market.matrix.integer.any():
        return _search_with_integers(most_nodes, keep, task, known, deadline)
    if (welfare := welfare_of(market)) is None:
        return replace(known, finished=True)
    incumbent = _Incumbent(market, known.best, deadline)
    if welfare.bound == math.inf:
        incumbent.try_the_least_needed()
    incumbent.climb(0, gap, deadline)
    keep(known := accept(task, replace(known, best=incumbent.best), welfare.bound, Basis.WELFARE, ""))
    first = first_box(market, welfare, incumbent.best.profit, deadline)
    if first is None:
        incumbent.climb(MIN_RESTARTS_WITHOUT_GAIN, gap, deadline)
        return replace(known, best=incumbent.best, finished=not deadline.expired)
    relaxation, nodes, by_welfare = Relaxation(*first), float(NODES_BEFORE_MORE_CLIMBS), known.proved
    while True:
        relaxation = tighten_bounds(relaxation, incumbent.best.profit, deadline.share(SHARE_FOR_NARROWING))
        offer = partial(incumbent.try_point, relaxation)
        tree = Tree(relaxation, offer, incumbent.best.profit, gap * SHARE_OF_THE_GAP_FOR_A_SOLVER)
        tree.grow(deadline, min(nodes, most_nodes))
        known = accept(task, replace(known, best=incumbent.best), tree.bound, Basis.MATRIX, "")
        if refutes(known.profit, tree.bound):  # a numerical failure, so its ranges are in doubt too
            return replace(known, proved=by_welfare, extremes=None, finished=True)
        if not tree.open or deadline.expired or nodes >= most_nodes:
            return replace(known, extremes=_extremes(relaxation), finished=not tree.open or not deadline.expired)
        incumbent.climb(MIN_RESTARTS_WITHOUT_GAIN, gap, deadline.share(SHARE_FOR_CLIMBING_BEFORE_A_MILP))
        keep(known := replace(known, best=incumbent.best))
        nodes = math.inf


def _search_with_integers(
    most_nodes: float, keep: Keep, task: Task, known: LinearSubproblem, deadline: Deadline
) -> LinearSubproblem:
    """Take the bound from the market with fractions, and the answer from one with the nearest integers fixed."""
    market, start = known.market, known.best
    relaxed = LinearSubproblem(replace(market, matrix=market.matrix.relaxed()), start)
    with suppress(NoLimit):  # a fraction may make the company pivotal where no integer does
        relaxed = _search_block(most_nodes, lambda _: None, task, relaxed, deadline.share(1 / 3))
    known, nodes = (
        accept(task, known, relaxed.bound, Basis.MATRIX, ""),
        min(most_nodes, NODES_BEFORE_MORE_CLIMBS),
    )
    for x in (nearest_with_integers(market, relaxed.best, deadline.share(1 / 4)), start.x):
        if x is not None and not known.closed(task.gap) and (point := point_at(market, x)):
            found = _search_block(
                nodes, lambda _: None, task, LinearSubproblem(market.with_integers_at(x), point), deadline.share(1 / 4)
            )
            keep(known := replace(known, best=max(known.best, found.best, key=lambda each: each.profit)))
    return replace(known, extremes=first_extremes(relaxed.market, known.profit, deadline.share(1 / 3)), finished=True)


def first_extremes(market: LinearMarket, reached: float, deadline: Deadline) -> Extremes | None:
    """Return extremes with no search, from a profit that is known to be reached."""
    welfare = welfare_of(market)
    first = welfare and first_box(market, welfare, reached, deadline)
    return _extremes(tighten_bounds(Relaxation(*first), reached, deadline, few_choices=0)) if first else None


def _extremes(relaxation: Relaxation[MatrixNodes]) -> Extremes | None:
    try:
        return extremes_within(relaxation.period, relaxation.box)
    except TooLarge:
        return None
