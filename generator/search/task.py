"""What a search is told, and what it knows about each span of periods."""

import math
from dataclasses import dataclass, field

from ..bounds.ranges import Ranges
from ..edits.analysis import Edits
from ..engines.interface import Engine
from ..market.model import Market
from ..rendering.library import Templates
from .trial_market import Outcome


@dataclass(frozen=True)
class Setup:
    templates: Templates
    edits: Edits
    form: str
    engine: Engine
    gap: float
    big_m: float | None = None

    def posed(self, market: Market) -> Market:
        """As the engine gets it. A user's own numbers, in templates or as a big-M, need text in the user's units."""
        return market if self.templates.own or self.big_m is not None else market.stated_in_working_units()


@dataclass
class Span:
    """Periods that are solved together."""

    market: Market
    truthful: Outcome | None = None
    best: Outcome | None = None
    most_welfare: float = math.inf
    bound: float = math.inf
    ranges: Ranges | None = None
    least_profit: float = -math.inf  # the ranges keep an optimum, provided that it earns this much
    hard: bool = False  # tightening has left it many binaries
    finished: bool = False  # more time would change nothing
    notes: list[str] = field(default_factory=list)

    def closed(self, gap: float) -> bool:
        return self.best is not None and relative_gap(self.best.value, self.bound) <= gap


def relative_gap(profit: float, bound: float) -> float:
    return max(0.0, bound - profit) / max(abs(profit), 1.0)


def refutes(profit: float, bound: float) -> bool:
    """Whether a profit really reached lies above a bound by more than rounding."""
    return bound < profit - 1e-4 - 1e-6 * abs(profit)


def with_margin(profit: float) -> float:
    """Slightly below a profit reached, so that rounding in an LP cannot cut its own point off."""
    return profit - 1e-5 - 1e-7 * abs(profit)
