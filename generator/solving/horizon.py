"""The whole horizon: split it, give every subproblem a first answer, then share out the time."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial

from ..edits.analysis import reduced
from ..market.model import Market
from ..runtime.deadline import Deadline
from ..runtime.workers import Workers, worth_starting
from . import coupled, milp, single_period, strategies
from .driver import Driver, Progress, Schedule, Strategy
from .formulations import rough_ranges
from .subproblem import Subproblem, Task

SHARE_FOR_FIRST_OFFERS = 1 / 2  # of the time limit, so that some is always left for a bound


class Horizon(Driver[Subproblem]):
    """The periods of a case as subproblems. Each is solved by the first of the `STRATEGIES` that suits it."""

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
        """Only an export needs the ranges of subproblems that were solved without any."""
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
        """Ranges only. No step depends on the clock, so the same case always gives the same ranges."""
        with Workers(self.processes) as workers:
            schedule = self._started(workers, Deadline())
            for strategy in (strategy for strategy in STRATEGIES if strategy in self.strategies):
                self.keep(*strategy.prove_ranges(self.task, self._subproblems_of(strategy), schedule))
            return self._with_copies(self._ranged(workers, Deadline()))

    def _ranged(self, workers: Workers, deadline: Deadline) -> list[Subproblem]:
        """An edited model's ranges need its text translated. The bundled one's take less time than the trip."""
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
    """With the ranges that an export needs."""
    if subproblem.ranges is not None or task.form == "mpec":
        return subproblem
    return replace(subproblem, ranges=rough_ranges(task, subproblem, deadline))


def _alike(subproblems: list[Market], task: Task) -> list[list[Market]]:
    """Single periods with the same data are solved once."""
    kinds: dict[Hashable, list[Market]] = {}
    for subproblem in subproblems:
        may_repeat = subproblem.is_one_free_period and not task.templates.own
        key = subproblem.data_of_period(subproblem.periods[0]) if may_repeat else subproblem.periods
        kinds.setdefault(key, []).append(subproblem)
    return list(kinds.values())


def _solve_apart(task: Task, market: Market, cores: int, deadline: Deadline) -> list[Subproblem]:
    return Horizon(task, market, cores, None).solve(deadline, with_ranges=False)


# The first that suits is taken. The last suits all.
STRATEGIES = (
    single_period.STRATEGY,
    strategies.PRICE_QUOTA,
    coupled.STRATEGY,
    strategies.ON_THE_MATRIX,
    strategies.with_plants(_solve_apart),
    milp.STRATEGY,
)
