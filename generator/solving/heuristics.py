"""Incumbents from clearings alone: the offers at cost, a scan of prices, and a climb on welfare.

Let W(q) be the others' welfare when the company sells q. It is concave, and its slopes are the prices. So the revenue
is at most (W(q) - W(t q)) / (1 - t) for any share t below 1, and equal to it once t is near 1. That difference of
concave functions is climbed with two LPs a step: read the prices at t q, then clear offers of (1 - t) cost + t price.
A small t sees far and roughly, so each climb raises it by stages.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Generic, TypeVar

import numpy as np

from ..ampl.rendering.big_m import Staircases
from ..ampl.rendering.forms import Problem, open_problem
from ..engines.highs import LinearProgram, improve_start, relaxation_bound
from ..engines.translator import translate
from ..market.linear_market import LinearMarket, Outcome, Point, Positions, best_of, outcome_at, with_block_duals
from ..market.matrix import Mask, Vector
from ..market.model import Market
from ..market.records import Values
from ..runtime.deadline import Deadline
from .case_clearing import EPSILON_MW, CaseClearing, no_dispatch
from .case_market import all_values, linear_market
from .certificate import accept, is_doubtful
from .clearing import Clearing, no_limit, point_at, welfare_of
from .near_offers import is_proved_bounded, least_paid_to_others
from .plants import runnable_outcomes
from .price_quota import price_taker
from .subproblem import Basis, Subproblem, Task, has_few_blocks

COARSE_TRIALS = 12  # prices tried before a scan closes in on the best two
LEAP = 1.5  # a price this many times the one below is always tried: the company may be pivotal there
MOST_LEAPS = 6  # prices near zero would otherwise all count
SHARES_OF_A_CLIMB = (0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.98, 0.99, 0.999)  # of the outputs, at which prices are read
STAGES_OF_THE_FIRST_CLIMBS = (0, 4)  # the positions among those from which they start
STEPS_AT_A_SHARE = 6  # a climb nearly always stands still sooner
SHARES_OF_THE_UNITS_SHAKEN = (0.1, 0.3, 0.6)  # before a climb starts again
HOURS_SHAKEN_AROUND = 2  # at most, on each side of one
MAX_RESTARTS_WITHOUT_GAIN = 120  # in a row, after which the climbing ends; several subproblems share them
MIN_RESTARTS_WITHOUT_GAIN = 15  # for each of many subproblems
SHARE_FOR_CLIMBING_BEFORE_A_MILP = 1 / 4  # only the MILP gives a bound
POLISHING_BAND = 0.01  # enough for one LP to move prices to the next offer
_UNDERCUT = 1e-3  # far above a solver's tolerance, and far below the distance between offers
Kept = TypeVar("Kept")
_DECIMALS = 4  # outputs that agree to these lead the same way
NODES_FOR_OWN_BINARIES = 200  # with the market's pattern fixed, a user's on-or-off decisions are easy
_TOLERANCE = 1e-6


def undercutting(clearing: CaseClearing, prices: Vector | float, below_cost: bool = False) -> Vector:
    """Return offers just below the given prices and not below cost, with the cheaper blocks first in line. Stores and
    the company's demand stay at cost."""
    costs = clearing.costs
    order = (costs - costs.min(initial=0)) / (np.ptp(costs) + 1 if len(costs) else 1)
    asked = np.minimum(prices, clearing.market.cap) - _UNDERCUT * (1 - 0.9 * order)
    asked = np.where(below_cost & within_contracts(clearing), asked, np.maximum(costs, asked))
    return clearing.allowed(np.where(clearing.is_stored | (clearing.forced < 0), costs, asked))


def within_contracts(clearing: CaseClearing) -> Mask:
    """Return the cheapest blocks of each period, as far as they are needed to cover what is sold ahead."""
    market, covered = clearing.market, np.zeros(len(clearing.costs), dtype=bool)
    if market.features.contracts:
        periods, order = clearing.periods.tolist(), np.argsort(clearing.costs)
        left = {t: sum(contract.size for contract in market.contracts[t]) for t in market.periods}
        for at in order.tolist():
            covered[at] = left[periods[at]] > 0
            left[periods[at]] -= clearing.sizes[at]
    return covered


def scan_prices(clearing: CaseClearing, deadline: Deadline, offers: Vector | None = None) -> Outcome | None:
    """Scan the prices hour by hour, with the other hours' offers held at the best so far."""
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
    """Return the highest price, and those far above the one before."""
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
    return max(MIN_RESTARTS_WITHOUT_GAIN, MAX_RESTARTS_WITHOUT_GAIN // max(subproblems, 1))


def climb(
    task: Task, market: Market, known: Outcome | None, restarts: int, deadline: Deadline, seed: int = 0
) -> Outcome | None:
    """Climb from offering at cost and from a `known` outcome. Then restart from the best outputs, shaken, until that
    many `restarts` in a row gain nothing."""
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
    """A `Climber` keeps the best outcome. Each of its LPs changes little from step to step, so all start warm."""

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
                if moved is None or np.abs(moved - outputs).max() < EPSILON_MW:
                    break
                outputs = moved
            if self._fixed is not None and self._is_new(outputs, 1.0):
                self._keep(self._fixed, self._fixed.clear_at_best_prices(outputs))

    def _is_new(self, outputs: Vector, share: float) -> bool:
        """Return True only the first time that it is asked about a point."""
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
        """Return the best outputs, with those of some units scaled or set anew in a few hours in a row."""
        units = self._unit.max() + 1
        is_moved = chance.random(units) < chance.choice(SHARES_OF_THE_UNITS_SHAKEN)
        is_moved[chance.integers(units)] = True
        is_near = np.abs(self._period - chance.choice(self._period)) <= chance.integers(HOURS_SHAKEN_AROUND + 1)
        factors = chance.uniform(0, 1.5, units)[self._unit]
        moved = factors * (self._outputs if chance.random() < 1 / 2 else self._span)
        return np.clip(np.where(is_moved[self._unit] & is_near, moved, self._outputs), self._least, self._most)


def binaries_for(market: Market, problem: Problem, stairs: Staircases | None, values: Values) -> Values:
    """Return the values with the binaries that go with them. A user's own integer variables keep theirs."""
    if stairs is None and "offer" not in values:
        values = with_block_duals(market, values)
    binaries: Values = {
        pair.name: {index: float(dual > _TOLERANCE) for index, dual in values.get(pair.dual, {}).items()}
        for pair in problem.pairs
    }
    reached, passed = binaries.setdefault("reached", {}), binaries.setdefault("passed", {})
    for stair in stairs.all if stairs else ():
        t, bus = stair.period, market.units[stair.unit].bus if stair.unit else stair.buses[0]
        level = values["price"].get((t, bus), 0.0) - values.get("link_value", {}).get((t, stair.unit), 0.0)
        for k, price in enumerate(stair.steps, start=1):
            reached[t, stair.number, k] = float(level >= price - _TOLERANCE)
            passed[t, stair.number, k] = float(level > price + _TOLERANCE)
    return values | binaries


def settle(market: Market, opened: Problem, values: Values) -> Outcome | None:
    """Return the best exact point of an MPEC at which the same limits bind as in `values`, if there is one."""
    matrix = translate(opened)
    x = matrix.vector(values)
    pattern = matrix.with_pattern((pair.name for pair in opened.pairs), x, _TOLERANCE)
    if any(name not in values and matrix.integer[list(at.values())].any() for name, at in matrix.columns.items()):
        found = improve_start(pattern, None, Deadline(), NODES_FOR_OWN_BINARIES)  # a clearing gives them no values
        x = x if found is None else found
    lp = LinearProgram(pattern.fixing(matrix.integer, np.round(x)))
    if not lp.solve() and lp.unbounded:  # every point of this LP is an equilibrium
        raise no_limit(math.isfinite(market.floor), math.isfinite(market.cap))
    return outcome_at(matrix, lp.x if lp.is_optimal else None)


def is_small(market: Market) -> bool:
    return len(market.periods) == 1 or has_few_blocks(market)


def start_subproblem(task: Task, market: Market, deadline: Deadline) -> Subproblem:
    """Return the offers at cost and a first bound, whatever the deadline, and then try other offers while it lasts."""
    clearing = CaseClearing(task.templates, market, with_company=task.edits.company_fits_the_market)
    subproblem = at_cost(task, clearing, deadline)
    if market.own_stores and task.edits.model_is_bundled and not task.shows_the_form:
        taker = price_taker(market, deadline)
        subproblem = subproblem.with_answer(taker.outcome if taker else None)
    if market.plants and task.templates.state_plants and not task.shows_the_form:
        for outcome in runnable_outcomes(clearing):
            if subproblem.best is None or not deadline.expired:
                subproblem = subproblem.with_answer(as_answer(task, market, outcome))
    return with_trials(task, subproblem, clearing, deadline)


def at_cost(task: Task, clearing: CaseClearing, deadline: Deadline) -> Subproblem:
    market = clearing.market
    if clearing.clear(clearing.costs) is None:
        raise no_dispatch(task.templates, market, clearing.matrix)
    most_welfare, tie, truthful = clearing.welfare, None, None
    if clearing.clear(clearing.allowed(clearing.costs)) is not None:
        tie, truthful = clearing.tie(), clearing.outcome(operator_runs_the_stores=True)
    allowed = truthful
    if market.own_stores:
        is_cleared = clearing.clear_within_the_rules(clearing.costs) is not None
        allowed = clearing.outcome() if is_cleared else None
    best, bound = as_answer(task, market, allowed), _welfare_bound(task, clearing, most_welfare)
    is_bounded = bound < math.inf or (task.edits.may_bound_by_rents and is_proved_bounded(market, deadline))
    # With no profit reached, take a very low one. An answer that earns more proves it harmless.
    all_costs = float(np.abs(clearing.costs) @ (clearing.sizes - np.minimum(clearing.forced, 0)))
    least_profit = best.value if best else min(bound, 0.0) - abs(most_welfare) - all_costs
    subproblem = Subproblem(
        market,
        truthful,
        best,
        most_welfare,
        least_profit,
        truthful_tie=tie if truthful else None,
        is_bounded=is_bounded,
    )
    return accept(task, subproblem, bound, Basis.WELFARE)


def with_trials(task: Task, subproblem: Subproblem, clearing: CaseClearing, deadline: Deadline) -> Subproblem:
    market = subproblem.market
    if not is_small(market):
        return subproblem
    reached = best_of(subproblem.best, as_answer(task, market, scan_prices(clearing, deadline)))
    if reached is None:
        return subproblem
    if is_doubtful(market):
        reached = best_of(reached, as_answer(task, market, challenge(clearing, reached, deadline))) or reached
    return replace(subproblem, best=subproblem.best if task.shows_the_form else reached, least_profit=reached.value)


def with_climbs(task: Task, subproblem: Subproblem, deadline: Deadline, restarts: int, seed: int = 0) -> Subproblem:
    market = subproblem.market
    return subproblem.with_answer(
        as_answer(task, market, climb(task, market, subproblem.best, restarts, deadline, seed))
    )


def _welfare_bound(task: Task, clearing: CaseClearing, most_welfare: float) -> float:
    """Return the bound from the welfare. The others' rents are at least the welfare that they reach without the
    company."""
    if not task.edits.every_clearing_is_an_answer:
        if not task.edits.is_a_linear_market:
            return relaxation_bound(translate(open_problem(task.templates, clearing.market)))
        welfare = welfare_of(linear_market(task.templates, clearing.market))
        return welfare.bound if welfare else math.inf
    if clearing.market.has_fixed_quantities:
        return most_welfare - least_paid_to_others(task.templates, clearing.market)
    nothing = 0 * clearing.sizes
    return most_welfare - (0.0 if clearing.clear(clearing.costs, nothing, nothing) is None else clearing.least_welfare)


def as_answer(task: Task, market: Market, outcome: Outcome | None) -> Outcome | None:
    """Return a clearing as an incumbent, or None. A clearing is an answer to a freely edited model only if it meets
    that model's own rows."""
    if outcome is None or task.edits.every_clearing_is_an_answer:
        return outcome
    if not task.edits.is_a_linear_market:
        values = with_block_duals(market, outcome.values)
        return settle(market, open_problem(task.templates, market), values | outcome.values)
    linear = linear_market(task.templates, market)
    point = point_at(linear, linear.matrix.vector(outcome.values))
    return point and outcome_of(market, linear, point)


def outcome_of(market: Market, linear: LinearMarket, point: Point) -> Outcome:
    return Outcome(point.profit, all_values(market, linear, point.x, point.y))
