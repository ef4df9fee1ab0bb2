"""What is fixed before any MW is priced: when the plants run, and what the stores do.

Plants within their corridors are restated as units with no limits. Their least MW are sold at any price, as a store's
plan is, and only the MW up to their most are left to be priced.
"""

from dataclasses import replace
from enum import Enum
from functools import partial
from typing import NamedTuple

import numpy as np

from ..errors import SolveError
from ..market.components.supply import start_costs
from ..market.matrix import Vector
from ..market.model import Market
from ..market.records import Block
from ..runtime.deadline import Deadline
from ..runtime.workers import Workers
from ..solving.one_price import residual_demand
from ..solving.plants import Corridors, FleetPlanner
from ..solving.subproblem import Task
from ..stochastic.clearings import Restated, StoreSteps, as_seller, as_submitted, rules_as_seller
from ..stochastic.curves import LAST_IN_LINE, Curve, Rules, Submission
from ..stochastic.stores import SECONDS_TO_ROUND_A_PLAN, PooledProfits, at_any_price, extreme_prices, nearest_allowed
from .outlook import Forecast, Outlook, Past, profit_at_cost, sold_at_cost

LEAST = "least"  # the name of that block
_DUST = 1e-7
_SHORTEST_DAY = 23  # hours


def within_corridors(market: Market, corridors: Corridors, floor: float) -> Market:
    if not corridors:
        return market
    restated = Restated(market)
    for at, t in enumerate(market.periods):
        restated.supply[t] = [block for block in market.supply[t] if block.holder not in corridors]
        for name, corridor in corridors.items():
            least, most, below, cost = float(corridor.least[at]), float(corridor.most[at]), 0.0, 0.0
            for block in sorted((b for b in market.supply[t] if b.holder == name), key=lambda block: block.price):
                forced, offered = (min(max(end - below, 0.0), block.size) for end in (least, most))
                below, cost = below + block.size, cost + forced * block.price
                if offered - forced > _DUST:
                    restated.supply[t].append(block._replace(size=offered - forced))
            if least > 0:
                planned = Block(name, LEAST, market.units[name].bus, least, 0.0)
                restated.add_planned(t, planned, floor - LAST_IN_LINE, cost / least)
    hydro = tuple(name for name in market.hydro if name not in corridors)  # a corridor keeps the energy limit
    return replace(market, hydro=hydro, plants={}, **vars(restated))


def with_least_at_the_floor(submission: Submission, corridors: Corridors, floor: float) -> Submission:
    whole = dict(submission)
    for name, corridor in corridors.items():
        for t, least in ((t, least) for t, least in enumerate(corridor.least.tolist(), start=1) if least > 0):
            above = zip(*submission.get((t, name), Curve()), strict=True)
            tops = {floor: least} | {max(price, floor): least + top for price, top in above}
            whole[t, name] = Curve(tuple(tops), tuple(tops.values()))
    return dict(sorted(whole.items())) if corridors else submission


class StorePlanner:
    """A `StorePlanner` plans the company's stores. A plan fits the mean of several days, so it leans on no one day's
    prices."""

    def __init__(self, markets: list[Market], rules: Rules) -> None:
        self.market, self.rules, self.extremes = markets[0], rules, extreme_prices(markets, rules, ticks_beyond=0)
        if (at_rest := nearest_allowed(self.market, {}, rules, Deadline())) is None:
            raise SolveError(
                "No plan was found that keeps the stores' limits in whole quantity ticks. Set a finer one."
            )
        self._at_rest, self._profits = at_rest, PooledProfits(markets, rules)

    def steps(self, is_fitted: np.ndarray, deadline: Deadline, shifts: Vector | None = None) -> tuple[StoreSteps, bool]:
        """Return the stores' steps, and whether the search ended in time. With no better plan the stores rest, as far
        as their limits allow. `shifts` are added to the prices, by period."""
        best = self._profits.best_plan(is_fitted / is_fitted.sum(), deadline, shifts)
        is_finished, soon = not deadline.expired, deadline.at_least(SECONDS_TO_ROUND_A_PLAN)
        allowed = nearest_allowed(self.market, best, self.rules, soon) if best else None
        # The extremes of real days are the exchange's own limits, so no step may lie beyond them.
        return at_any_price(self._at_rest if allowed is None else allowed, self.extremes), is_finished


class Basis(Enum):
    MAKER = "by the past days' curves"
    FORECAST = "by the forecast"


class Plan(NamedTuple):
    steps: StoreSteps
    corridors: Corridors
    floor: float  # what the plants' least MW ask

    def restating(self, market: Market, rules: Rules) -> Market:
        """Restate a market as one in which the company only sells, and has no limits of plants or stores."""
        return as_seller(within_corridors(market, self.corridors, self.floor), self.steps, rules)

    def submitted(self, priced: Submission) -> Submission:
        return with_least_at_the_floor(as_submitted(priced, self.steps), self.corridors, self.floor)

    def sold_at_cost(self, task: Task, market: Market) -> dict[str, Vector]:
        """Return what each trader sells in a day within these corridors, with the operator running the stores."""
        sold = sold_at_cost(task, within_corridors(market, self.corridors, self.floor))
        return sold | {name: sold.get(name, 0.0) + corridor.least for name, corridor in self.corridors.items()}

    def profit_at_cost(self, task: Task, market: Market, rules: Rules | None = None) -> float:
        """Return a day's profit at cost under this plan, less its starts. With no `rules`, the operator runs the
        stores."""
        restated = self.restating(market, rules) if rules else within_corridors(market, self.corridors, self.floor)
        starts = start_costs(market, {name: corridor.least for name, corridor in self.corridors.items()})
        return profit_at_cost(task, restated) - float(starts.sum())


def planner_of_plants(market: Market, rules: Rules) -> FleetPlanner:
    is_a_whole_day = len(market.periods) * market.scale.hours > _SHORTEST_DAY - 1e-6
    return FleetPlanner(market, rules.quantum, rules.max_steps == 1, goes_on=is_a_whole_day)


class Planner:
    def __init__(self, outlook: Outlook, rules: Rules) -> None:
        self.outlook, self.rules, markets = outlook, rules, outlook.past.markets
        self.market = market = markets[0]
        self._stores = StorePlanner(markets, rules) if market.own_stores else None
        self._plants = planner_of_plants(market, rules) if market.plants else None
        self._floor = rules.floor
        if market.plants:
            self._floor = (
                rules.nearest_price(rules.floor) if rules.floor > -np.inf else extreme_prices(markets, rules)[0]
            )

    @property
    def has_work(self) -> bool:
        return bool(self._stores or self._plants)

    def at_cost(self, is_fitted: np.ndarray) -> Plan:
        """Return the nearest to offering at cost that plants can run."""
        corridors = self._plants.corridors(self.outlook.prices.of(is_fitted), False) if self._plants else {}
        return Plan({}, corridors, self._floor)

    def plan(self, is_fitted: np.ndarray, forecast: Forecast | None, deadline: Deadline) -> tuple[Plan, bool]:
        """Return the plan, and whether the search ended in time. The stores come first, and the plants are planned
        around them."""
        steps: StoreSteps = {}
        if self._plants is None and forecast is None:  # this needs no prices by bus
            steps, is_finished = self._stores.steps(is_fitted, deadline) if self._stores else ({}, True)
            return Plan(steps, {}, self._floor), is_finished
        (kept, prices), is_finished = self.outlook.expected(is_fitted, forecast), True
        if self._stores:
            buses, unmoved = {store.bus for store in self.market.own_stores.values()}, self.outlook.prices.of(kept)
            shifts = np.mean([prices.added[bus] - unmoved.added[bus] for bus in sorted(buses)], axis=(0, 1))
            steps, is_finished = self._stores.steps(kept, deadline, shifts)
        stored = np.zeros(len(self.market.periods))
        for (t, _), (_, mw) in steps.items():
            stored[t - 1] += mw
        return Plan(
            steps, self._plants.corridors(prices, True, stored) if self._plants else {}, self._floor
        ), is_finished

    def gains(
        self, folds: np.ndarray, with_forecast: bool, workers: Workers, deadline: Deadline
    ) -> dict[Basis, Vector]:
        """Return each day's gain under the plans that were made without it, or nothing if time ran out."""
        jobs = (
            (fold, partial(self._gains_in, folds != fold, with_forecast, deadline))
            for fold in np.unique(folds).tolist()
        )
        rows = [row for _, each in sorted(workers.run(jobs, deadline), key=lambda job: job[0]) for row in each]
        bases = [Basis.MAKER, Basis.FORECAST][: 1 + with_forecast]
        return dict(zip(bases, np.array(rows).T, strict=False)) if len(rows) == len(folds) else {}

    def _gains_in(self, is_fitted: np.ndarray, with_forecast: bool, deadline: Deadline) -> list[tuple[float, float]]:
        """Return the plans' gains on the days left out, with all else at cost. The operator runs the stores at cost,
        which it does knowing the day."""
        (plain, is_finished), taker, past = (
            self.plan(is_fitted, None, deadline),
            self.at_cost(is_fitted),
            self.outlook.past,
        )
        task, is_trusted, rows = self.outlook.task, with_forecast and self.outlook.trust(is_fitted) > 0, []
        for at in np.flatnonzero(~is_fitted).tolist():
            if deadline.expired or not is_finished:
                return []
            market, forecast = past.markets[at], past.forecasts[at]
            base = taker.profit_at_cost(task, market)
            steered = earned = plain.profit_at_cost(task, market, self.rules)
            if is_trusted and forecast is not None:
                plan, is_finished = self.plan(is_fitted, forecast, deadline)
                steered = plan.profit_at_cost(task, market, self.rules)
            rows.append((earned - base, steered - base))
        return rows if is_finished else []


def profit_knowing_the_day(task: Task, market: Market, rules: Rules, deadline: Deadline) -> float:
    """Return the profit of the fixed schedule that is planned on the day's own curves."""
    outlook = Outlook(task, Past([market], [{t: residual_demand(market, t) for t in market.periods}], [None]))
    rules = rules_as_seller([market], replace(rules, max_steps=1))
    return Planner(outlook, rules).plan(np.array([True]), None, deadline)[0].profit_at_cost(task, market, rules)
