"""What every strategy offers, and what it is given to work with."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from ...market.model import Market
from ...runtime.deadline import Deadline
from ...runtime.workers import Workers
from .. import effort
from ..subproblem import Subproblem
from ..task import Task

Step = Callable[[Task, Subproblem, Deadline], Subproblem]


@dataclass(frozen=True)
class Schedule:
    workers: Workers
    deadline: Deadline
    report: Callable[[Subproblem], None]  # for the progress shown; call it whenever a subproblem knows more
    horizon_is_split: bool
    solve_apart: Callable[[Task, Market, Deadline], list[Subproblem]]  # another problem, by the strategies that suit it

    def until(self, deadline: Deadline) -> "Schedule":
        return replace(self, deadline=deadline)

    def each(self, step: Step, task: Task, subproblems: list[Subproblem]) -> list[Subproblem]:
        """One step on every subproblem, side by side and with no clock."""
        return self.workers.map(partial(step, task, subproblem, Deadline()) for subproblem in subproblems)

    def sharing_the_time(self, step: Step, task: Task, subproblems: list[Subproblem]) -> list[Subproblem]:
        """One step on every unfinished subproblem, side by side. What is cut short gets another turn."""
        for number, generosity in enumerate(effort.GENEROSITY_BY_ROUND):
            if number > 0 and self.deadline.remaining < effort.LEAST_SECONDS_FOR_A_RETRY:
                break
            subproblems = self.once_each(step, task, subproblems, generosity)
        return subproblems

    def once_each(
        self, step: Step, task: Task, subproblems: list[Subproblem], generosity: float = 1.0
    ) -> list[Subproblem]:
        """Each unfinished subproblem gets its even share of the time left, times the `generosity`."""
        subproblems = list(subproblems)
        waiting = [at for at, subproblem in enumerate(subproblems) if not subproblem.finished]
        work = [partial(step, task, subproblems[at]) for at in waiting]
        for turn, subproblem in self.workers.in_turn(work, self.deadline, generosity, whole=False):
            subproblems[waiting[turn]] = subproblem
            self.report(subproblem)
        return subproblems


Search = Callable[[Task, list[Subproblem], Schedule], list[Subproblem]]


@dataclass(frozen=True)
class Strategy:
    suits: Callable[[Task, Market], bool]
    start: Callable[[Task, Market, Deadline], Subproblem]  # an answer and a bound, however little time there is
    solve: Search  # as far as the schedule's deadline allows
    prove_ranges: Search  # for an export; it must not depend on the clock
    weight: float = 1.0  # the time that one of its subproblems gets, against one of another strategy
