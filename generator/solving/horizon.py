"""The periods of a case as subproblems, each with the strategy that suits it.

A strategy tries a special search first, and leaves any gap to the MILP. For plants with starts, a solve without those
gives a bound and outputs to begin from, which schedules then make runnable.
"""

import math
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial

import numpy as np

from ..edits.analysis import reduced
from ..engines.highs import NO_NODE_LIMIT
from ..market.linear_market import Outcome, Point
from ..market.model import Market
from ..market.ranges import islands_of
from ..market.records import merge_values
from ..runtime.deadline import Deadline
from ..runtime.workers import Workers, way_to_hand_back, worth_starting
from . import coupled, milp, single_period
from .case_clearing import CaseClearing
from .case_market import linear_market
from .certificate import accept
from .clearing import point_at
from .driver import NODES_IN_A_RENDER, Driver, Progress, Schedule, Strategy
from .formulations import ranges_within, rough_ranges
from .heuristics import as_answer, at_cost, is_small, outcome_of, start_subproblem
from .matrix_search import NODES_BEFORE_MORE_CLIMBS, BlockSearch
from .one_price import Period, has_one_price, is_bounded, residual_steps
from .plants import ascent
from .price_quota import QuotaCurve, StorePlan, store_plans
from .subproblem import SHARE_OF_THE_GAP_FOR_A_SOLVER, Basis, Subproblem, Task, has_few_blocks, plain_task

SHARE_WITHOUT_THE_PLANTS = 0.4  # of a solve's time, for the bound and the start that it gives
SHARE_FOR_FIRST_OFFERS = 1 / 2  # of the time limit, so that some is always left for a bound


def _periods(market: Market) -> list[Period]:
    return [Period(market.within([t]), islands_of(market)) for t in market.periods]


def _quota_suits(task: Task, market: Market) -> bool:
    if not market.own_stores or task.form != "tight" or not task.may_take_shortcuts:
        return False
    if market.rival_stores or market.ramps_up or market.ramps_down or market.hydro or market.features.interconnectors:
        return False
    return has_one_price(market) and all(is_bounded(p, residual_steps(p)[1]) for p in _periods(market))


def _quota_start(task: Task, market: Market, deadline: Deadline) -> Subproblem:
    return replace(at_cost(task, CaseClearing(task.templates, market), deadline), pinned=True)


def solve_day(task: Task, subproblem: Subproblem, deadline: Deadline, most_nodes: int = NO_NODE_LIMIT) -> Subproblem:
    market, gap = subproblem.market, task.gap * SHARE_OF_THE_GAP_FOR_A_SOLVER
    curves = {period.t: QuotaCurve(period) for period in _periods(market)}
    pieces = {t: curve.pieces() for t, curve in curves.items()}
    if not (found := list(store_plans(market, pieces, gap, deadline, most_nodes))):
        return subproblem
    if best := max((plan for plan, _ in found if plan), key=lambda each: each.profit, default=None):
        subproblem = subproblem.with_answer(_outcome_of(best, curves, CaseClearing(task.templates, market)))
    proved = accept(task, subproblem, min(bound for _, bound in found), Basis.QUOTAS)
    if proved.closed(task.gap) or deadline.expired or most_nodes < NO_NODE_LIMIT:
        return replace(proved, finished=proved.closed(task.gap))
    # There is no plan, or a solver has failed. The MILP starts afresh.
    return milp.solve_subproblem(task, replace(subproblem if proved.notes else proved, pinned=False), deadline)


def _outcome_of(plan: StorePlan, curves: dict[int, QuotaCurve], clearing: CaseClearing) -> Outcome | None:
    """Return a plan's outcome, or None unless its prices are valid ones at its trades."""
    market = clearing.market
    sold = np.array(market.traded_by_stores(plan.values))
    for t, curve in curves.items():
        sold[(clearing.periods == t) & ~clearing.is_stored] = curve.other_trades(plan.prices[t], plan.others[t])
    if clearing.clear_at(np.clip(sold, clearing.forced, clearing.sizes)) is None:
        return None
    duals = np.zeros(len(clearing.matrix.row_low))
    for t, bus in market.in_every_period(market.buses):
        duals[clearing.matrix.rows["balance"][t, bus]] = plan.prices[t]
    return clearing.outcome() if clearing.adopt(duals) else None


def _quota_solve(task: Task, subproblems: list[Subproblem], schedule: Schedule) -> list[Subproblem]:
    return schedule.once_each(solve_day, task, subproblems)


def _quota_prove_ranges(task: Task, subproblems: list[Subproblem], schedule: Schedule) -> list[Subproblem]:
    """Prove ranges for an export. A small model is exported with all that its proved ranges hold. A large one is drawn
    close around its optimum."""
    if all(is_small(subproblem.market) for subproblem in subproblems):
        return milp.STRATEGY.prove_ranges(task, [subproblem.unpinned() for subproblem in subproblems], schedule)
    return schedule.each(partial(solve_day, most_nodes=NODES_IN_A_RENDER), task, subproblems)


def _matrix_suits(task: Task, market: Market) -> bool:
    edits = task.edits
    return (
        not edits.model_is_bundled and edits.is_a_linear_market and edits.may_trust_the_form and task.may_leave_the_text
    )


def _matrix_start(task: Task, market: Market, deadline: Deadline) -> Subproblem:
    return at_cost(task, CaseClearing(task.templates, market), deadline)


def _searched(task: Task, subproblem: Subproblem, deadline: Deadline, most_nodes: float) -> tuple[Subproblem, bool]:
    """Run branch and bound on the matrix. Return the subproblem, and whether the trees are exhausted."""
    market, linear = subproblem.market, linear_market(task.templates, subproblem.market)
    start = point_at(linear, linear.matrix.vector(subproblem.best.values)) if subproblem.best else None
    if start is None:
        return subproblem, True
    hand_back = way_to_hand_back()

    def with_point(point: Point) -> Subproblem:
        return subproblem.with_answer(outcome_of(market, linear, point))

    is_large = not has_few_blocks(market)  # so a later step could overrun
    keep = (lambda point: hand_back(with_point(point))) if is_large else None
    found = BlockSearch(task, linear, start).solve(0, deadline, most_nodes, keep)
    subproblem = with_point(found.best)
    if found.extremes is not None and np.isfinite(found.extremes.duals).any():
        ranges = ranges_within(task.templates, task.edits, market, linear.matrix, found.extremes)
        subproblem = replace(subproblem, ranges=ranges or subproblem.ranges)
    return accept(task, subproblem, found.bound, Basis.MATRIX), found.finished


def _prove(task: Task, subproblem: Subproblem, deadline: Deadline) -> Subproblem:
    subproblem, is_exhausted = _searched(task, subproblem, deadline, math.inf)
    if subproblem.closed(task.gap) or not is_exhausted or deadline.expired:
        return replace(subproblem, finished=subproblem.closed(task.gap))
    way_to_hand_back()(subproblem)
    return milp.solve_subproblem(task, subproblem, deadline)


def _with_ranges(task: Task, subproblem: Subproblem, deadline: Deadline) -> Subproblem:
    return _searched(task, subproblem, deadline, NODES_BEFORE_MORE_CLIMBS)[0]


def _matrix_solve(task: Task, subproblems: list[Subproblem], schedule: Schedule) -> list[Subproblem]:
    return schedule.sharing_the_time(_prove, task, subproblems)


def _matrix_prove_ranges(task: Task, subproblems: list[Subproblem], schedule: Schedule) -> list[Subproblem]:
    return schedule.each(_with_ranges, task, subproblems)


def _plants_suits(task: Task, market: Market) -> bool:
    has_starts = task.templates.state_only_plants and not task.edits.is_a_linear_market
    return has_starts and task.may_leave_the_text and not is_small(market)


def _scheduled(task: Task, subproblem: Subproblem, schedule: Schedule) -> Subproblem:
    market, deadline = subproblem.market, schedule.deadline
    without_plants = Horizon(replace(plain_task(), gap=task.gap), market, schedule.workers.count, None)
    free = without_plants.solve(deadline.share(SHARE_WITHOUT_THE_PLANTS), with_ranges=False)
    subproblem = accept(task, subproblem, sum(part.bound for part in free), Basis.NO_PLANTS, "")
    starts = [subproblem.best.values] if subproblem.best else []
    if all(part.best for part in free):
        starts.insert(0, merge_values(part.best.values for part in free if part.best))
    clearing = CaseClearing(task.templates, market, with_company=False)
    for values in starts:
        for outcome in ascent(clearing, np.array(market.traded(values)), deadline):
            subproblem = subproblem.with_answer(as_answer(task, market, outcome))
    return replace(subproblem, finished=subproblem.closed(task.gap))


def _plants_solve(task: Task, subproblems: list[Subproblem], schedule: Schedule) -> list[Subproblem]:
    if not schedule.deadline.expired:
        subproblems = [_scheduled(task, each, schedule) for each in subproblems]
    return schedule.sharing_the_time(milp.solve_subproblem, task, subproblems)


class Horizon(Driver[Subproblem]):
    """`Horizon` is the periods of a case as subproblems. Each is solved by the first of the `STRATEGIES` that suits
    it."""

    def __init__(self, task: Task, market: Market, jobs: int, on_progress: Callable[[Progress], None] | None) -> None:
        task, money = task.in_effect(), market.scale.money
        market = task.posed(reduced(market, task.edits))
        groups = _alike(market.independent_parts() if task.edits.may_split_the_horizon else [market], task)
        super().__init__(
            task, {alike[0].periods[0]: len(alike) * len(alike[0].periods) for alike in groups}, money, on_progress
        )
        self.markets, self.copies = [alike[0] for alike in groups], {alike[0].periods[0]: alike[1:] for alike in groups}
        self.strategies = [next(each for each in STRATEGIES if each.suits(task, part)) for part in self.markets]
        # On a network, one core can prove a period while another looks for better offers.
        cores = min(jobs, len(market.periods) * (2 if market.lines else 1))
        self.processes = worth_starting(cores, sum(part.block_count for part in self.markets))

    def solve(self, deadline: Deadline, with_ranges: bool = True) -> list[Subproblem]:
        """Solve every subproblem. Only an export needs the ranges of subproblems that were solved without any."""
        with Workers(self.processes) as workers:
            schedule = self._started(workers, deadline)
            strategies = [strategy for strategy in reversed(STRATEGIES) if strategy in self.strategies]
            weights = [strategy.weight * self.strategies.count(strategy) for strategy in strategies]
            for position, strategy in enumerate(strategies):
                share = deadline.share(weights[position] / sum(weights[position:]))
                self.keep(*strategy.solve(self.task, self._subproblems_of(strategy), schedule.until(share)))
            for strategy in strategies[:-1]:  # with what the others have left over
                self.keep(*strategy.solve(self.task, self._subproblems_of(strategy), schedule))
            self.report()
            return self._with_copies(self._ranged(workers, deadline) if with_ranges else [*self.subproblems.values()])

    def prove(self) -> list[Subproblem]:
        """Prove ranges only. No step depends on the clock, so the same case always gives the same ranges."""
        with Workers(self.processes) as workers:
            schedule = self._started(workers, Deadline())
            for strategy in (strategy for strategy in STRATEGIES if strategy in self.strategies):
                self.keep(*strategy.prove_ranges(self.task, self._subproblems_of(strategy), schedule))
            return self._with_copies(self._ranged(workers, Deadline()))

    def _ranged(self, workers: Workers, deadline: Deadline) -> list[Subproblem]:
        """Give each subproblem ranges. An edited model's ranges need its text translated. The bundled one's take less
        time than the trip."""
        lacking = [each for each in self.subproblems.values() if each.ranges is None and self.task.form != "mpec"]
        work = (partial(ranged, self.task, subproblem, deadline) for subproblem in lacking)
        found = (Workers(0) if self.task.edits.may_bound_by_rents else workers).map(work)
        return list((self.subproblems | {each.market.periods[0]: each for each in found}).values())

    def _with_copies(self, subproblems: list[Subproblem]) -> list[Subproblem]:
        copies = [
            subproblem.in_period(market)
            for subproblem in subproblems
            for market in self.copies.get(subproblem.market.periods[0], ())
        ]
        return sorted(subproblems + copies, key=lambda subproblem: subproblem.market.periods[0])

    def _started(self, workers: Workers, deadline: Deadline) -> Schedule:
        trials = deadline.share(SHARE_FOR_FIRST_OFFERS)
        jobs = (
            (market.periods[0], partial(strategy.start, self.task, market, trials.at_most(trials.remaining)))
            for market, strategy in zip(self.markets, self.strategies, strict=True)
        )
        for _, subproblem in workers.run(jobs, None):
            self.keep(subproblem)
        self.subproblems = dict(sorted(self.subproblems.items()))
        return self.schedule(workers, deadline)

    def _subproblems_of(self, strategy: Strategy) -> list[Subproblem]:
        chosen = zip(self.markets, self.strategies, strict=True)
        return [self.subproblems[market.periods[0]] for market, its_strategy in chosen if its_strategy is strategy]


def ranged(task: Task, subproblem: Subproblem, deadline: Deadline) -> Subproblem:
    """Return the subproblem with the ranges that an export needs."""
    if subproblem.ranges is not None or task.form == "mpec":
        return subproblem
    return replace(subproblem, ranges=rough_ranges(task, subproblem, deadline))


def _alike(subproblems: list[Market], task: Task) -> list[list[Market]]:
    """Group the single periods that have the same data, so that they are solved once."""
    kinds: dict[Hashable, list[Market]] = {}
    for subproblem in subproblems:
        may_repeat = subproblem.is_one_free_period and not task.templates.own
        key = subproblem.data_of_period(subproblem.periods[0]) if may_repeat else subproblem.periods
        kinds.setdefault(key, []).append(subproblem)
    return list(kinds.values())


# The first that suits is taken. The last suits all.
STRATEGIES = (
    single_period.STRATEGY,
    Strategy(_quota_suits, _quota_start, _quota_solve, _quota_prove_ranges),
    coupled.STRATEGY,
    Strategy(_matrix_suits, _matrix_start, _matrix_solve, _matrix_prove_ranges),
    Strategy(_plants_suits, start_subproblem, _plants_solve, milp.STRATEGY.prove_ranges),
    milp.STRATEGY,
)
