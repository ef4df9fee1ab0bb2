"""What every way of solving offers, and what it is given to work with."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

from ...market.model import Market
from ...runtime.deadline import Deadline
from ...runtime.workers import Job, Workers
from .. import effort
from ..subproblem import Span
from ..task import Task

Step = Callable[[Task, Span, Deadline], Span]


@dataclass(frozen=True)
class Crew:
    workers: Workers
    deadline: Deadline
    report: Callable[[Span], None]  # for the progress shown; call it whenever a span knows more
    horizon_is_split: bool

    def until(self, deadline: Deadline) -> "Crew":
        return replace(self, deadline=deadline)

    def each(self, step: Step, task: Task, spans: list[Span]) -> list[Span]:
        """One step on every span, side by side and with no clock."""
        done = dict(self.workers.run(((i, partial(step, task, s, Deadline())) for i, s in enumerate(spans)), None))
        return [done[i] for i in range(len(spans))]

    def sharing_the_time(self, step: Step, task: Task, spans: list[Span]) -> list[Span]:
        """One step on every unfinished span, side by side. What is cut short gets another turn."""
        for number, generosity in enumerate(effort.GENEROSITY_BY_ROUND):
            if number > 0 and self.deadline.remaining < effort.LEAST_SECONDS_FOR_A_RETRY:
                break
            spans = self.once_each(step, task, spans, generosity)
        return spans

    def once_each(self, step: Step, task: Task, spans: list[Span], generosity: float = 1.0) -> list[Span]:
        """Each unfinished span gets its even share of the time left, times the `generosity`."""
        spans, waiting = list(spans), [i for i, span in enumerate(spans) if not span.finished]

        def jobs() -> Iterator[Job]:
            for done, i in enumerate(waiting):
                share = self.deadline.share(generosity * self.workers.count / (len(waiting) - done))
                yield i, partial(step, task, spans[i], share)

        for i, span in self.workers.run(jobs(), self.deadline):
            spans[i] = span
            self.report(span)
        return spans


@dataclass(frozen=True)
class Way:
    suits: Callable[[Task, Market], bool]
    open: Callable[[Task, Market, Deadline], Span]  # an answer and a bound, however little time there is
    solve: Callable[[Task, list[Span], Crew], list[Span]]  # as far as the crew's deadline allows
    prove_ranges: Callable[[Task, list[Span], Crew], list[Span]]  # for an export; it must not depend on the clock
    weight: float = 1.0  # the time that one of its spans gets, against one of another way
