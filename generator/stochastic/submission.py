"""The search over the whole horizon: offers for every subproblem, and the bound from perfect foresight."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ..edits.analysis import Edits, added_at_cost, reduced
from ..errors import NoOffers
from ..market.matrix import Vector
from ..market.model import Market, describe, runs_of
from ..runtime.deadline import Deadline
from ..runtime.workers import Workers
from ..solving.certificate import accept
from ..solving.driver import Progress
from ..solving.horizon import Horizon
from ..solving.subproblem import Basis, Subproblem, Task, relative_gap
from .clearings import StoreSteps, as_seller, only_sells
from .curves import LAST_IN_LINE, Objective, Rules, Submission
from .local_search import Brief, Offers, Start, search_subproblem

MOST_RESTARTS = 8  # in a row without a gain
BLOCKS_IN_ALL_RESTARTS = 6000  # a larger case gets fewer, since each takes as long as the first search
ROUNDS_FOR_RISK = 8  # of weights on the worst scenarios
ROUNDS_GIVEN_TIME = 3  # a round gets at least this part of the time left, since the first ones gain most
_ROUNDING = 1e-3  # in working units of money
_NUDGES_IN_A_PRICE = 10  # congestion can multiply them


class Foresight(NamedTuple):
    at_cost: float  # NaN if no offers at cost keep the company's limits
    reached: float
    bounds: dict[int, float]  # by the first period of each subproblem
    most_welfare: float


def foresee(task: Task, market: Market, rules: Rules, deadline: Deadline) -> Foresight:
    offerable = rules.offerable(market)
    subproblems = _solve(task, offerable, deadline)
    at_cost = subproblems if offerable is market else _solve(task, market, Deadline(0.0))
    return Foresight(
        sum(_profit_at_cost(task, subproblem) for subproblem in at_cost),
        sum(subproblem.profit for subproblem in subproblems),
        {subproblem.market.periods[0]: subproblem.bound for subproblem in subproblems},
        sum(subproblem.most_welfare for subproblem in subproblems),
    )


def _profit_at_cost(task: Task, subproblem: Subproblem) -> float:
    if subproblem.truthful is None:
        return math.nan
    added = added_at_cost(task.templates, task.edits, subproblem.market, subproblem.truthful.values)
    return math.nan if added is None else subproblem.truthful.value + float(added.sum())


def _solve(task: Task, market: Market, deadline: Deadline) -> list[Subproblem]:
    return Horizon(task, market, 1, None).solve(deadline, with_ranges=False)


def common_subproblems(edits: Edits, markets: list[Market]) -> list[list[Market]]:
    """Return the markets by subproblem, then by scenario. Periods are joined if a limit or an edit joins them in any
    scenario."""
    markets = [reduced(market, edits) for market in markets]
    if not edits.may_split_the_horizon:
        return [markets]
    joined = {t for market in markets for t in market.joined_periods}
    return [[market.within(run) for market in markets] for run in runs_of(markets[0].periods, joined)]


class SubmissionSearch:
    """A `SubmissionSearch` finds one set of offers for all scenarios. All figures are in working units."""

    def __init__(
        self,
        task: Task,
        markets: list[Market],
        rules: Rules,
        objective: Objective,
        workers: Workers,
        on_progress: Callable[[Progress], None] | None,
        store_steps: StoreSteps | None = None,
    ) -> None:
        self.task, self.rules, self.objective, self.workers = task, rules, objective, workers
        self.on_progress, self.money = on_progress, markets[0].scale.money
        self._as_given = [task.posed(market) for market in markets]
        self.markets = [as_seller(market, store_steps or {}, rules) for market in self._as_given]
        self.subproblems = common_subproblems(task.edits, self.markets)
        self.pools: list[list[Offers]] = [[] for _ in self.subproblems]
        self.chosen: dict[int, Offers] = {}
        self._weighted: list[tuple[Vector, Vector]] = []  # weights, and each subproblem's bound under them
        self.foresights: list[Foresight] = []
        self.by_the_model = Subproblem(self.markets[0])  # with the bound of the scenario model, if that is solved

    @property
    def profits(self) -> Vector:
        return sum((offers.profits for offers in self.chosen.values()), np.zeros(len(self.markets)))

    @property
    def value(self) -> float:
        return self.objective(self.profits)

    @property
    def submission(self) -> Submission:
        return {key: curve for _, offers in sorted(self.chosen.items()) for key, curve in offers.submission.items()}

    @property
    def is_strict(self) -> bool:
        return all(offers.is_strict for offers in self.chosen.values())

    def closed(self, gap: float) -> bool:
        return relative_gap(self.value, self.whole().bound) <= gap

    def search(self, starts: list[Start], gap: float, deadline: Deadline) -> None:
        """Search every subproblem. With a weight on risk, each round leans further towards the scenarios that have come
        out worst."""
        weights, rounds = self.objective.probabilities, ROUNDS_FOR_RISK if self.objective.risk_weight else 1
        for number in range(1, rounds + 1):
            share = 1 / min(rounds - number + 1, ROUNDS_GIVEN_TIME)
            self._round(weights, starts if number == 1 else [], deadline.share(share))
            if deadline.expired or self.closed(gap):
                return
            weights = weights + (self.objective.weights_at(self.profits) - weights) / number

    def consider(self, *starts: Start) -> None:
        """Take these offers in each subproblem where they are better."""
        self._round(self.objective.probabilities, list(starts), Deadline(), searches=False)

    def _round(self, weights: Vector, starts: list[Start], deadline: Deadline, searches: bool = True) -> None:
        work: list[Callable[[Deadline], Any]] = []
        searchers = max(1, self.workers.count // len(self.subproblems)) if searches else 1  # so that no core idles
        blocks = sum(market.block_count for market in self.markets)
        restarts = 0 if self.chosen else min(MOST_RESTARTS, BLOCKS_IN_ALL_RESTARTS // max(blocks, 1))
        for (at, markets), seed in product(enumerate(self.subproblems), range(searchers)):
            inside, known = set(markets[0].periods), self.chosen.get(at)
            own = [{key: points for key, points in start.items() if key[0] in inside} for start in starts]
            own += [{key: list(zip(*curve, strict=True)) for key, curve in known.submission.items()}] if known else []
            elsewhere = self.profits - (known.profits if known else 0.0)
            brief = Brief(
                self.task, markets, self.rules, self.objective, weights, elsewhere, own, searches, seed, restarts
            )
            work.append(partial(search_subproblem, brief))
        bounds = np.full(len(self.subproblems), np.inf)
        for job, (found, bound) in self.workers.in_turn(work, deadline):
            at = job // searchers
            bounds[at] = min(bounds[at], bound)
            self.pools[at] += found
            if not self.pools[at]:
                raise NoOffers(
                    f"No offers were found that keep the rules for steps and the company's limits in every scenario, "
                    f"in {describe(self.subproblems[at][0])}."
                )
            self.chosen.setdefault(at, self.pools[at][0])
            self.report()
        self._weighted.append((weights, bounds))
        self._choose()

    def _choose(self) -> None:
        """Part by part, take the offers that do most for the whole, until none does. Strict ones come first."""
        while True:
            before, totals = self.value, self.profits
            for at, pool in enumerate(self.pools):
                totals -= self.chosen[at].profits
                self.chosen[at] = max(pool, key=lambda each: (each.is_strict, self.objective(totals + each.profits)))
                totals += self.chosen[at].profits
            if not self.value > before:
                return

    def foresee(self, others: list[Market], deadline: Deadline) -> list[Foresight]:
        """Solve these scenarios with perfect foresight, and some `others`, whose figures come last."""
        markets = self._as_given + [self.task.posed(market) for market in others]
        found = dict(self.workers.in_turn([partial(foresee, self.task, m, self.rules) for m in markets], deadline))
        self.foresights = [found[at] for at in range(len(self.markets))]
        self.report()
        return [found[at] for at in range(len(markets))]

    def whole(self) -> Subproblem:
        """Return the horizon with its best bound. The objective is at most the weighted sum under any weights used so
        far."""
        foreseen = np.full((len(self.subproblems), len(self.markets)), np.inf)
        for at, markets in enumerate(self.subproblems if self.foresights else ()):
            foreseen[at] = [sum(each.bounds.get(t, 0.0) for t in markets[0].periods) for each in self.foresights]
        whole = replace(self.by_the_model, least_profit=self.surely_reached)
        whole = accept(self.task, whole, self.objective(foreseen.sum(axis=0)), Basis.FORESIGHT, "")
        for weights, paths in self._weighted if only_sells(self._as_given[0]) else ():  # else the paths saw one plan
            if np.isfinite(paths).any():
                by_part = np.minimum(paths, foreseen[:, weights > 0] @ weights[weights > 0])
                whole = accept(self.task, whole, float(by_part.sum()), Basis.PATH, "")
        return whole

    @property
    def surely_reached(self) -> float:
        """Return a value that is surely reached. The search's own prices are nudged off their ties, which can add a
        little to its value."""
        market = self.markets[0]
        exposed = sum(block.size for block in market.own_blocks.values()) + sum(map(abs, market.contracted.values()))
        return self.value - _ROUNDING - _NUDGES_IN_A_PRICE * LAST_IN_LINE * exposed

    def report(self) -> None:
        if self.on_progress is not None:
            done = sum(len(self.subproblems[at][0].periods) for at in self.chosen)
            bound = self.whole().bound if len(self.chosen) == len(self.subproblems) else math.inf
            self.on_progress(Progress(done, len(self.markets[0].periods), self.value * self.money, bound * self.money))
