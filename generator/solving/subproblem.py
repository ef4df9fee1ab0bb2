"""What a search is told, and what it knows of each subproblem. Each step returns a subproblem that knows more."""

import math
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any, NamedTuple, Self

from ..ampl.rendering.library import Templates
from ..defaults import GAP
from ..edits.analysis import Edits
from ..engines.choice import EmbeddedEngine
from ..engines.interface import Engine
from ..market.linear_market import Outcome, best_of
from ..market.model import Market, describe
from ..market.ranges import Ranges
from ..market.records import Index
from .case_clearing import Tie

SMALL_SUBPROBLEM_BLOCKS = 400  # up to here, one MILP is quicker than cutting a coupled subproblem into hours
SHARE_OF_THE_GAP_FOR_A_SOLVER = 1 / 2  # so that the answer still closes the gap once it is made exact


class Basis(Enum):
    WELFARE = "the welfare, by LP"  # the profit is welfare less rents; it needs no premise
    RELAXATION = "the LP relaxation"  # it needs proved ranges
    MULTIPLIERS = "the hours alone, under multipliers"  # it needs proved ranges; any multipliers will do
    SCAN = "a scan of the residual demand"  # it needs the bundled model, and one price
    QUOTAS = "the price-quota curves"  # likewise, and only the company's stores may join the periods
    BRANCHING = "branching on prices"  # it needs the bundled model, and proved ranges
    MATRIX = "branching on the matrix's prices"  # it needs a model that is a linear market
    SOS1 = "branching on the pairs"  # it needs no ranges, but the form as it was audited
    MILP = "the MILP"  # it needs proved ranges, no guessed big-M below them, and the form as it was audited
    NO_PLANTS = "a solve without the plants' starts and limits"  # they must be all that is added, and only cost
    FORESIGHT = "perfect foresight"  # a sum of bounds that were each accepted; it needs no premise
    PATH = "the longest path"  # it needs one price, and edits that only restrict the company
    SCENARIO_MODEL = "the scenario model"  # it needs the bundled model, no assumed range and no guessed big-M


class Bound(NamedTuple):
    value: float  # in working units
    periods: tuple[int, ...]
    basis: Basis
    by: str = ""  # the solver that computed it, if one did

    @property
    def source(self) -> str:
        return f"{self.basis.value} ({self.by})" if self.by else self.basis.value


@dataclass(frozen=True)
class Task:
    templates: Templates
    edits: Edits
    form: str
    engine: Engine
    gap: float
    big_m: float | None = None
    insists_on_engine: bool = False

    @property
    def may_leave_the_text(self) -> bool:
        """Return whether a strategy may solve the model by other means than handing its text to the engine."""
        return not self.insists_on_engine and not self.shows_the_form

    @property
    def may_take_shortcuts(self) -> bool:
        """Return whether it may also work from the bundled model's numbers."""
        return self.may_leave_the_text and not self.templates.own

    def in_effect(self) -> "Task":
        return replace(self, templates=self.edits.in_effect(self.templates))

    @property
    def shows_the_form(self) -> bool:
        """Return whether the form gets no help. The mpec form and a guessed big-M are there to show what it finds by
        itself."""
        return self.form == "mpec" or self.big_m is not None

    def posed(self, market: Market) -> Market:
        """Return the market as the engine gets it. A user's own numbers, in templates or as a big-M, need text in the
        user's units."""
        return market if self.templates.own or self.big_m is not None else market.stated_in_working_units()


def task_under(templates: Templates, edits: Edits) -> Task:
    return Task(templates, edits, edits.usable_form("tight"), EmbeddedEngine(), GAP)


def plain_task() -> Task:
    return task_under(Templates(), Edits())


@dataclass(frozen=True, kw_only=True)
class Standing:
    """A `Standing` says where the search of one independent part of any market stands: its incumbent's profit, and its
    bound."""

    proved: Bound | None = None  # only `certificate.accept` sets it
    finished: bool = False  # more time would change nothing
    notes: tuple[str, ...] = ()

    @property
    def periods(self) -> tuple[int, ...]:
        """Return its periods. A block of a matrix has its number instead."""
        raise NotImplementedError

    @property
    def profit(self) -> float:
        raise NotImplementedError

    @property
    def has_proved_ranges(self) -> bool:
        raise NotImplementedError

    @property
    def where(self) -> str:
        return "the market"

    @property
    def bound(self) -> float:
        return self.proved.value if self.proved else math.inf

    @property
    def reached(self) -> float:
        return self.profit

    def closed(self, gap: float) -> bool:
        return self.profit > -math.inf and relative_gap(self.profit, self.bound) <= gap

    def with_note(self, note: str) -> Self:
        return replace(self, notes=(*self.notes, note))


@dataclass(frozen=True)
class Subproblem(Standing):
    """A `Subproblem` holds periods of a case that are solved together."""

    market: Market
    truthful: Outcome | None = None
    best: Outcome | None = None
    most_welfare: float = math.inf
    least_profit: float = -math.inf  # the ranges keep an optimum, provided that it earns this much
    ranges: Ranges | None = None
    truthful_tie: Tie | None = None
    is_bounded: bool = True  # false if the profit could not be shown to have a limit
    hard: bool = False  # tightening has left it many binaries
    pinned: bool = False  # its ranges are too wide to export, so the files get some close around its optimum

    @property
    def periods(self) -> tuple[int, ...]:
        return self.market.periods

    @property
    def profit(self) -> float:
        return self.best.value if self.best else -math.inf

    @property
    def has_proved_ranges(self) -> bool:
        return self.ranges is not None and not self.ranges.assumed

    @property
    def where(self) -> str:
        return describe(self.market)

    @property
    def reached(self) -> float:
        """Return the most that is known to be reached, by trial offers that are kept out of the answer too."""
        return max(self.least_profit, self.profit)

    def with_answer(self, *outcomes: Outcome | None) -> "Subproblem":
        return replace(self, best=best_of(self.best, *outcomes))

    def unpinned(self) -> "Subproblem":
        return replace(self, pinned=False, hard=False)

    def in_period(self, market: Market) -> "Subproblem":
        """Return what is known of this period for another with the same data."""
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


def relative_gap(profit: float, bound: float) -> float:
    return max(0.0, bound - profit) / max(abs(profit), 1.0)


def has_few_blocks(market: Market) -> bool:
    return market.block_count <= SMALL_SUBPROBLEM_BLOCKS
