"""Good offers from clearings alone: a scan of one price for each hour, and a climb on the others' welfare.

Good outputs from clearings alone, however large the network and whatever joins the hours.

Let W(q) be the others' welfare when the company sells q. It is concave, and its slopes are the prices. So the revenue
is at most (W(q) - W(t q)) / (1 - t) for any share t below 1, and equal to it once t is near 1. That difference of
concave functions is climbed with two LPs a step: read the prices at t q, then clear offers of (1 - t) cost + t price.
A small t sees far and roughly, so each climb raises it by stages.
"""

import math
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np

from ..market.linear_market import Positions
from ..market.matrix import Mask, Vector
from ..market.model import Market
from ..market.outcomes import Outcome
from ..runtime.deadline import Deadline
from .case_clearing import HAIR, CaseClearing
from .clearing import Clearing
from .subproblem import Task

COARSE_TRIALS = 12  # prices tried before a scan closes in on the best two
LEAP = 1.5  # a price this many times the one below is always tried: the company may be pivotal there
MOST_LEAPS = 6  # prices near zero would otherwise all count
SHARES_OF_A_CLIMB = (0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.98, 0.99, 0.999)  # of the outputs, at which prices are read
STAGES_OF_THE_FIRST_CLIMBS = (0, 4)  # the positions among those from which they start
STEPS_AT_A_SHARE = 6  # a climb nearly always stands still sooner
SHARES_OF_THE_UNITS_SHAKEN = (0.1, 0.3, 0.6)  # before a climb starts again
HOURS_SHAKEN_AROUND = 2  # at most, on each side of one
CLIMBS_IN_VAIN = 120  # in a row, after which the climbing ends; several subproblems share them
LEAST_CLIMBS_IN_VAIN = 15  # for each of many subproblems
SHARE_FOR_CLIMBING_BEFORE_A_MILP = 1 / 4  # only the MILP gives a bound
POLISHING_BAND = 0.01  # enough for one LP to move prices to the next offer
_UNDERCUT = 1e-3  # far above a solver's tolerance, and far below the distance between offers
Kept = TypeVar("Kept")
_DECIMALS = 4  # outputs that agree to these lead the same way


def undercutting(clearing: CaseClearing, prices: Vector | float, below_cost: bool = False) -> Vector:
    """Offers just below the given prices and not below cost, with the cheaper blocks first in line. Stores and the
    company's demand stay at cost."""
    costs = clearing.costs
    order = (costs - costs.min(initial=0)) / (np.ptp(costs) + 1 if len(costs) else 1)
    asked = np.minimum(prices, clearing.market.cap) - _UNDERCUT * (1 - 0.9 * order)
    asked = np.where(below_cost & within_contracts(clearing), asked, np.maximum(costs, asked))
    return clearing.allowed(np.where(clearing.is_stored | (clearing.forced < 0), costs, asked))


def within_contracts(clearing: CaseClearing) -> Mask:
    """The cheapest blocks of each period, as far as they are needed to cover what is sold ahead."""
    market, covered = clearing.market, np.zeros(len(clearing.costs), dtype=bool)
    if market.features.contracts:
        periods, order = clearing.periods.tolist(), np.argsort(clearing.costs)
        left = {t: sum(contract.size for contract in market.contracts[t]) for t in market.periods}
        for at in order.tolist():
            covered[at] = left[periods[at]] > 0
            left[periods[at]] -= clearing.sizes[at]
    return covered


def scan_prices(clearing: CaseClearing, deadline: Deadline, offers: Vector | None = None) -> Outcome | None:
    """Hour by hour, with the other hours' offers held at the best so far."""
    market = clearing.market
    best = clearing.allowed(clearing.costs) if offers is None else offers
    periods = clearing.periods
    for t in market.periods:
        if (periods == t).any() and not deadline.expired:
            best = _scan_hour(clearing, best, periods == t, t, deadline)
    return None if clearing.clear_within_the_rules(best) is None else clearing.outcome()


def challenge(clearing: CaseClearing, best: Outcome, deadline: Deadline) -> Outcome | None:
    """Try to beat an answer by other means than found it: each bus of the company in turn asks a price at which
    it would be pivotal, or its cost, while the others keep their offers or ask that price too."""
    market, base = clearing.market, undercutting(clearing, clearing.offers_behind(best))
    places = np.array([f"{index[0]} {trade.block.bus}" for index, trade in market.trades.items()])
    periods = clearing.periods
    winner, most = None, best.value
    for t in market.periods:
        prices = _others_prices(market, t, -np.inf)
        for position in _leaps(prices):
            high = np.where(periods == t, undercutting(clearing, prices[position]), base)
            for here in (places == place for place in np.unique(places[periods == t])):
                for offers in (np.where(here, high, base), np.where(here, clearing.allowed(clearing.costs), high)):
                    earned = None if deadline.expired else clearing.clear_within_the_rules(offers)
                    if earned is not None and earned > most and (outcome := clearing.outcome()):
                        winner, most = outcome, earned
    return winner


def _others_prices(market: Market, t: int, lowest: float) -> list[float]:
    others = market.demand[t] + market.rival_blocks(t)
    return sorted({market.allowed(block.price) for block in others if block.price >= lowest})


def _leaps(prices: list[float]) -> list[int]:
    """The highest price, and those far above the one before."""
    leaps = [i for i in range(1, len(prices) - 1) if prices[i] > LEAP * abs(prices[i - 1])]
    return [*leaps[-MOST_LEAPS:], len(prices) - 1] if prices else []


def _scan_hour(clearing: CaseClearing, offers: Vector, in_hour: Mask, t: int, deadline: Deadline) -> Vector:
    market, profit = clearing.market, clearing.clear_within_the_rules(offers)
    if profit is None:
        return offers
    lowest = min(clearing.prices[in_hour].min(), offers[in_hour].max())
    # A company that has sold ahead may gain from a price below its costs.
    sold_ahead = any(contract.size > 0 for contract in market.contracts[t])
    prices = _others_prices(market, t, -np.inf if sold_ahead else lowest)
    profits: dict[int, float] = {}

    def trial(position: int) -> Vector:
        return np.where(in_hour, undercutting(clearing, prices[position], sold_ahead), offers)

    def try_out(position: int) -> None:
        if 0 <= position < len(prices) and position not in profits and not deadline.expired:
            earned = clearing.clear_within_the_rules(trial(position))
            profits[position] = -np.inf if earned is None else earned

    stride = max(1, len(prices) // COARSE_TRIALS)
    for position in [*range(0, len(prices), stride), *_leaps(prices)]:
        try_out(position)
    while stride > 1:
        stride = (stride + 1) // 2
        for position in sorted(profits, key=profits.__getitem__)[-2:]:
            try_out(position - stride)
            try_out(position + stride)
    winner = max(profits, key=profits.__getitem__, default=None)
    return trial(winner) if winner is not None and profits[winner] > profit else offers


def restarts_for(subproblems: int) -> int:
    return max(LEAST_CLIMBS_IN_VAIN, CLIMBS_IN_VAIN // max(subproblems, 1))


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
        for stage in STAGES_OF_THE_FIRST_CLIMBS:
            for start in starts:
                self.climb(start, stage)

    def restart(self, restarts: int, gap: float, deadline: Deadline, seed: int) -> None:
        chance, fruitless = np.random.default_rng(seed), 0
        while self.best and fruitless < restarts and not deadline.expired:
            before = self.profit
            self.climb(self.shaken(chance), int(chance.integers(len(SHARES_OF_A_CLIMB) - 1)))
            fruitless = 0 if self.profit > before + gap * abs(before) else fruitless + 1

    def climb(self, outputs: Vector, stage: int) -> None:
        for share in SHARES_OF_A_CLIMB[stage:]:
            if not self._is_new(outputs, share):
                return
            for _ in range(STEPS_AT_A_SHARE):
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
        is_moved = chance.random(units) < chance.choice(SHARES_OF_THE_UNITS_SHAKEN)
        is_moved[chance.integers(units)] = True
        is_near = np.abs(self._period - chance.choice(self._period)) <= chance.integers(HOURS_SHAKEN_AROUND + 1)
        factors = chance.uniform(0, 1.5, units)[self._unit]
        moved = factors * (self._outputs if chance.random() < 1 / 2 else self._span)
        return np.clip(np.where(is_moved[self._unit] & is_near, moved, self._outputs), self._least, self._most)
