"""The ways of offering that are tried, and the offers that each makes from some of the days."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...market.matrix import Vector
from ...market.model import Market
from ...market.records import Index
from .. import effort
from ..plants.as_planned import LEAST
from ..residual_demand import Day, ResidualDemand
from ..scenarios.as_seller import PLANNED
from ..scenarios.curves import Rules, Submission, offerers
from ..scenarios.one_subproblem import Start
from .auction import has_one_price
from .merit_order import MeritOrder, best_steps, merit_order
from .smoothing import Blur, PriceGrid, chance_unsold, price_grid, slice_values
from .water import rationed


class Markup(NamedTuple):
    """Each MW asks its cost plus the slope times the MW offered more cheaply, net of contracts."""

    slope: float


Method = Markup | Blur
AT_COST = Markup(0.0)
BLURS = (Blur(0.1, 0.01), Blur(0.04, 0.0))
_MEMORY = 0.75  # with one price. Across borders the curves are only a rough guide, and equal weights did as well
_SLOPES, _STEEPEST, _SLOPE_RATIO = 15, 4.0, 1.35  # the steepest adds four times the usual price to the last MW


def methods_for(market: Market, days: list[Day]) -> list[Method]:
    """The slopes are whole powers of one ratio, so the days decide only which of them are tried."""
    must_run = [b for t in market.periods for b in market.supply[t] if b.holder.startswith(PLANNED) and b.name == LEAST]
    capacity = sum(block.size for block in (*market.own_blocks.values(), *must_run)) / len(market.periods)
    price = np.median([abs(hour.price_for(np.zeros(1))[0]) for day in days for hour in day.values()])
    steepest = round(math.log(_STEEPEST * (price or 1.0) / (capacity or 1.0), _SLOPE_RATIO))
    slopes = [_SLOPE_RATIO**power for power in range(steepest - _SLOPES + 1, steepest + 1)]
    memory = _MEMORY if has_one_price(market) else 1.0
    return [AT_COST, *map(Markup, slopes), *(blur._replace(memory=memory) for blur in BLURS)]


def likeliest_markup(market: Market, days: list[Day], methods: list[Method]) -> Markup:
    """The slope that earns most on the days' residual demand. It needs no clearing, and sees no network or ramps."""
    markups = [method for method in methods if isinstance(method, Markup)]
    slopes, profits = np.array([[markup.slope] for markup in markups]), np.zeros(len(markups))
    for order in (order for t in market.periods if (order := merit_order(market, t)).size.any()):
        asked = np.clip(order.cost + slopes * order.exposed, market.floor, market.cap)
        for hour in (day[order.period] for day in days):
            sold = np.clip(hour.at(asked) - order.edges[:-1], order.forced, order.size)
            total, dearest = sold.sum(axis=1), np.where(sold > order.forced, asked, -np.inf).max(axis=1)
            price = np.maximum(dearest, hour.price_for(total, highest=False))
            profits += price * (total - order.contracted) - sold @ order.cost
    return markups[int(profits.argmax())]


class Bidder:
    """For the periods of one market. It remembers what several choices of days share."""

    def __init__(self, market: Market, rules: Rules, days: list[Day]) -> None:
        self.market, self.rules, self.days, self.units = market, rules, days, offerers(market)
        self.most_steps = rules.max_steps or effort.SLICES_OF_THE_CAPACITY
        self._orders = [order for t in market.periods if (order := merit_order(market, t)).size.any()]
        self._grids: dict[int, PriceGrid] = {}
        self._markups: dict[Markup, Submission] = {}
        self._values: dict[tuple, Vector] = {}

    def submissions(self, methods: list[Method], fitted: list[int]) -> list[Submission]:
        """One for each method, from the days at these positions."""
        orders = rationed(self._orders, self.market, [self.days[at] for at in fitted]) if self._orders else []
        if self.market.own_hydro:  # other days ration the water in another way
            self._markups.clear()
            self._values.clear()
        return [
            self._marked_up(orders, method)
            if isinstance(method, Markup)
            else self._conformed(self._best(order, method, fitted) for order in orders)
            for method in methods
        ]

    def _conformed(self, by_period: Iterable[Start]) -> Submission:
        points = {key: curve for each in by_period for key, curve in each.items()}
        return {
            key: self.rules.conform(self._minimum(key) + points.get(key, []), unit, self.most_steps)
            for key, unit in self.units.items()
        }

    def _minimum(self, key: Index) -> list[tuple[float, float]]:
        """At the floor, so that an exchange takes it even if its operator does not know of it."""
        least = min(self.market.units[key[1]].min_output, self.units[key].least)
        return [(self.rules.floor, self.rules.mw_at_least(least))] if least and self.rules.floor > -math.inf else []

    def _marked_up(self, orders: list[MeritOrder], markup: Markup) -> Submission:
        def steps(order: MeritOrder) -> Start:
            asked = order.cost + markup.slope * order.exposed
            prices = np.unique(asked)
            return best_steps(order, prices, -order.size[:, None] * (prices - asked[:, None]) ** 2, self.most_steps)

        if markup not in self._markups:
            self._markups[markup] = self._conformed(map(steps, orders))
        return self._markups[markup]

    def _best(self, order: MeritOrder, blur: Blur, fitted: list[int]) -> Start:
        if order.period not in self._grids:
            self._grids[order.period] = self._grid(next(each for each in self._orders if each.period == order.period))
        grid = self._grids[order.period]
        if (key := (order.period, blur)) not in self._values:
            unsold = (chance_unsold(order, grid, _around(day, order.period), blur) for day in self.days)
            self._values[key] = np.array([slice_values(order, grid.prices, each) for each in unsold])
        weights = np.zeros(len(self.days))
        weights[fitted] = blur.memory ** (len(self.days) - np.array(fitted))
        values = np.tensordot(weights / weights.sum(), self._values[key], 1)
        return best_steps(order, grid.prices, values, self.most_steps, is_a_trial=len(fitted) < len(self.days))

    def _grid(self, order: MeritOrder) -> PriceGrid:
        """Only a company that has sold ahead has a reason to ask less than its cost."""
        ends = np.array([0.0, order.size.sum()])
        reached = np.array([hour.price_for(ends) for day in self.days for hour in _around(day, order.period)])
        low = min(order.cost.min(), reached.min()) if order.contracted > 0 else order.cost.min()
        high = max(order.cost.max(), reached.max() + effort.ABOVE_PAST_PRICES * abs(reached.max()))
        allowed = self.market.allowed
        costs = np.clip(order.cost, self.market.floor, self.market.cap)
        return price_grid((allowed(low), allowed(high)), costs, self.rules.tick)


def _around(day: Day, t: int) -> list[ResidualDemand]:
    """Neighbouring hours have like curves, so they count as more samples of this one."""
    reach = round(effort.SHARE_OF_THE_DAY_AROUND * len(day))
    return [day[near] for near in range(t - reach, t + reach + 1) if near in day]
