"""Good outputs from clearings alone, however large the network and whatever joins the hours.

Let W(q) be the others' welfare when the company sells q. It is concave, and its slopes are the prices. So the revenue
is at most (W(q) - W(t q)) / (1 - t) for any share t below 1, and equal to it once t is near 1. That difference of
concave functions is climbed with two LPs a step: read the prices at t q, then clear offers of (1 - t) cost + t price.
A small t sees far and roughly, so each climb raises it by stages.
"""

import math
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np

from ...market.linear_market import Positions
from ...market.matrix import Vector
from ...market.model import Market
from ...market.outcomes import Outcome
from ...runtime.deadline import Deadline
from .. import effort
from ..case_clearing import HAIR, CaseClearing
from ..clearing import Clearing
from ..subproblem import Task
from .price_scan import within_contracts

Kept = TypeVar("Kept")
_DECIMALS = 4  # outputs that agree to these lead the same way


def restarts_for(subproblems: int) -> int:
    return max(effort.LEAST_CLIMBS_IN_VAIN, effort.CLIMBS_IN_VAIN // max(subproblems, 1))


def climb(
    task: Task, market: Market, known: Outcome | None, restarts: int, deadline: Deadline, seed: int = 0
) -> Outcome | None:
    """From offering at cost and from a `known` outcome. Then from the best outputs, shaken, until that many `restarts`
    in a row gain nothing."""
    if not market.trades or deadline.expired:
        return None
    offered, fixed = (
        CaseClearing(task.templates, market, deadline, task.edits.company_fits_the_market) for _ in range(2)
    )
    climber = Climber(
        offered,
        # Under other edits a block may not face its bus's price, so no offers might bring fixed outputs about.
        fixed if task.edits.blocks_follow_the_bundled_conditions else None,
        # A share of a store's plan need not keep its levels, and prices are read without them.
        CaseClearing(task.templates, market, deadline, False) if market.own_stores else fixed,
        # What is sold ahead gains nothing from a higher price, so outputs shrink towards it.
        np.where(within_contracts(fixed), fixed.sizes, np.maximum(fixed.forced, 0)),
        np.unique([unit for _, unit, _ in market.trades], return_inverse=True)[1],
        CaseClearing.outcome,
    )
    climber.start(np.array(market.traded(known.values)) if known else None)
    climber.restart(restarts, task.gap, deadline, seed)
    return climber.best


class Climber(Generic[Kept]):
    """Keeps the best outcome. Each of its LPs changes little from step to step, so all start warm."""

    def __init__(
        self,
        offered: Clearing,
        fixed: Clearing | None,
        probe: Clearing,
        anchor: Vector,
        units: Positions,
        answer_of: Callable[[Any], Kept | None],
    ) -> None:
        self._answer_of = answer_of
        self._offered, self._fixed, self._probe, self._anchor, self._unit = offered, fixed, probe, anchor, units
        self.costs, self._least, self._most, self._period = (
            offered.costs,
            offered.forced,
            offered.sizes,
            offered.periods,
        )
        self._span = sum(np.nan_to_num(end, posinf=0.0, neginf=0.0) for end in (self._most, np.minimum(self._least, 0)))
        self._tried: set[tuple[float, bytes]] = set()
        self.best: Kept | None = None
        self.profit, self._outputs = -math.inf, self._least

    def start(self, known: Vector | None) -> None:
        starts = [start for start in (self.sold_under(self.costs), known) if start is not None]
        for stage in effort.STAGES_OF_THE_FIRST_CLIMBS:
            for start in starts:
                self.climb(start, stage)

    def restart(self, restarts: int, gap: float, deadline: Deadline, seed: int) -> None:
        chance, fruitless = np.random.default_rng(seed), 0
        while self.best and fruitless < restarts and not deadline.expired:
            before = self.profit
            self.climb(self.shaken(chance), int(chance.integers(len(effort.SHARES_OF_A_CLIMB) - 1)))
            fruitless = 0 if self.profit > before + gap * abs(before) else fruitless + 1

    def climb(self, outputs: Vector, stage: int) -> None:
        for share in effort.SHARES_OF_A_CLIMB[stage:]:
            if not self._is_new(outputs, share):
                return
            for _ in range(effort.STEPS_AT_A_SHARE):
                moved = self._step(outputs, share)
                if moved is None or np.abs(moved - outputs).max() < HAIR:
                    break
                outputs = moved
            if self._fixed is not None and self._is_new(outputs, 1.0):
                self._keep(self._fixed, self._fixed.clear_at_best_prices(outputs))

    def _is_new(self, outputs: Vector, share: float) -> bool:
        """True only the first time that it is asked."""
        point = share, (outputs.round(_DECIMALS) + 0.0).tobytes()  # adding zero takes the sign off a minus zero
        is_new = point not in self._tried
        self._tried.add(point)
        return is_new

    def _step(self, outputs: Vector, share: float) -> Vector | None:
        if self._probe.clear_at(share * outputs + (1 - share) * self._anchor) is None:
            return None
        return self.sold_under((1 - share) * self.costs + share * self._probe.prices)

    def sold_under(self, offers: Vector) -> Vector | None:
        earned = self._offered.clear_within_the_rules(offers)
        self._keep(self._offered, earned)
        return None if earned is None else self._offered.sold

    def _keep(self, clearing: Clearing, earned: float | None) -> None:
        if earned is not None and earned > self.profit and (outcome := self._answer_of(clearing)):
            self.best, self.profit, self._outputs = outcome, earned, clearing.sold

    def shaken(self, chance: np.random.Generator) -> Vector:
        """The best outputs, with those of some units scaled or set anew in a few hours in a row."""
        units = self._unit.max() + 1
        is_moved = chance.random(units) < chance.choice(effort.SHARES_OF_THE_UNITS_SHAKEN)
        is_moved[chance.integers(units)] = True
        is_near = np.abs(self._period - chance.choice(self._period)) <= chance.integers(effort.HOURS_SHAKEN_AROUND + 1)
        factors = chance.uniform(0, 1.5, units)[self._unit]
        moved = factors * (self._outputs if chance.random() < 1 / 2 else self._span)
        return np.clip(np.where(is_moved[self._unit] & is_near, moved, self._outputs), self._least, self._most)
