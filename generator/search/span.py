"""What is known about some periods. Each step of a search takes a span and returns one that knows more."""

import math
from dataclasses import dataclass, replace

from ..bounds.ranges import Ranges
from ..market.model import Market
from ..market.outcomes import Outcome, best_of
from .ties import Tie


@dataclass(frozen=True)
class Span:
    """Periods that are solved together."""

    market: Market
    truthful: Outcome | None = None
    best: Outcome | None = None
    most_welfare: float = math.inf
    least_profit: float = -math.inf  # the ranges keep an optimum, provided that it earns this much
    ranges: Ranges | None = None
    bound: float = math.inf  # only `proof.accept` sets it
    rests_on: str = ""  # likewise
    truthful_tie: Tie | None = None
    is_bounded: bool = True  # false if the profit could not be shown to have a limit
    hard: bool = False  # tightening has left it many binaries
    finished: bool = False  # more time would change nothing
    notes: tuple[str, ...] = ()

    @property
    def profit(self) -> float:
        return self.best.value if self.best else -math.inf

    @property
    def reached(self) -> float:
        """It counts trial offers that are kept out of the answer."""
        return max(self.least_profit, self.profit)

    def closed(self, gap: float) -> bool:
        return self.best is not None and relative_gap(self.best.value, self.bound) <= gap

    def with_answer(self, *outcomes: Outcome | None) -> "Span":
        return replace(self, best=best_of(self.best, *outcomes))

    def with_note(self, note: str) -> "Span":
        return replace(self, notes=(*self.notes, note))


def relative_gap(profit: float, bound: float) -> float:
    return max(0.0, bound - profit) / max(abs(profit), 1.0)
