"""What is known about some periods. Each step of a search takes a subproblem and returns one that knows more."""

import math
from dataclasses import dataclass, replace
from typing import Any

from ..market.model import Market
from ..market.outcomes import Outcome, best_of
from ..market.ranges import Ranges
from ..market.records import Index
from .bound import Bound
from .ties import Tie


@dataclass(frozen=True)
class Subproblem:
    """Periods that are solved together."""

    market: Market
    truthful: Outcome | None = None
    best: Outcome | None = None
    most_welfare: float = math.inf
    least_profit: float = -math.inf  # the ranges keep an optimum, provided that it earns this much
    ranges: Ranges | None = None
    proved: Bound | None = None  # only `certificate.accept` sets it
    truthful_tie: Tie | None = None
    is_bounded: bool = True  # false if the profit could not be shown to have a limit
    hard: bool = False  # tightening has left it many binaries
    pinned: bool = False  # its ranges are too wide to export, so the files get some close around its optimum
    finished: bool = False  # more time would change nothing
    notes: tuple[str, ...] = ()

    @property
    def profit(self) -> float:
        return self.best.value if self.best else -math.inf

    @property
    def bound(self) -> float:
        return self.proved.value if self.proved else math.inf

    @property
    def reached(self) -> float:
        """It counts trial offers that are kept out of the answer."""
        return max(self.least_profit, self.profit)

    def closed(self, gap: float) -> bool:
        return self.best is not None and relative_gap(self.best.value, self.bound) <= gap

    def with_answer(self, *outcomes: Outcome | None) -> "Subproblem":
        return replace(self, best=best_of(self.best, *outcomes))

    def unpinned(self) -> "Subproblem":
        return replace(self, pinned=False, hard=False)

    def in_period(self, market: Market) -> "Subproblem":
        """What is known of one period holds for another with the same data."""
        (t,) = head = tuple(market.periods)

        def moved(tables: dict[str, dict[Index, Any]]) -> dict[str, dict[Index, Any]]:
            return {name: {head + index[1:]: value for index, value in table.items()} for name, table in tables.items()}

        truthful, best = (o and Outcome(o.value, moved(o.values)) for o in (self.truthful, self.best))
        ranges = self.ranges and replace(self.ranges, of=moved(self.ranges.of))
        tie = self.truthful_tie and replace(self.truthful_tie, periods=(t,) * len(self.truthful_tie.periods))
        proved = self.proved and self.proved._replace(periods=(t,))
        return replace(
            self, market=market, truthful=truthful, best=best, ranges=ranges, truthful_tie=tie, proved=proved
        )

    def with_note(self, note: str) -> "Subproblem":
        return replace(self, notes=(*self.notes, note))


def relative_gap(profit: float, bound: float) -> float:
    return max(0.0, bound - profit) / max(abs(profit), 1.0)
