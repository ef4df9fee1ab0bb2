"""The prices to expect of a day: those of the past days, each moved by as much as a forecast deserves.

Write p for a past day's price and f for what was forecast for it. Its price is moved by trust x (tomorrow's f - f). The
trust is the slope of p on f over the past days, so the moved prices scatter as the forecast's errors did. A forecast
that has not told those days apart gets none.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...market.matrix import Vector
from ...market.model import Market
from .. import effort
from ..plants.fleet import Prices, prices_along
from ..residual_demand import Day
from ..task import Task
from .at_cost import prices_at_cost
from .auction import Auction, has_one_price

Forecast = dict[str, Vector]  # by each bus of the company's, then by period
LEAST_DAYS_FOR_TRUST = 3


class Past(NamedTuple):
    """The past days, oldest first, in working units."""

    markets: list[Market]  # with the fleet
    days: list[Day]  # what the others leave to it
    forecasts: list[Forecast | None]


def trust_in(forecast: Vector, actual: Vector) -> float:
    """Both have a row for each day. Leaving out each in turn gives the slope's standard error."""

    def slope(kept: np.ndarray) -> float:
        expected, came = (each[kept] - each[kept].mean(axis=0) for each in (forecast, actual))
        spread = float((expected**2).sum())
        return float((expected * came).sum()) / spread if spread > 1e-12 else 0.0

    days = np.arange(len(forecast))
    if len(days) < LEAST_DAYS_FOR_TRUST:
        return 0.0
    found, error = slope(days >= 0), np.std([slope(days != day) for day in days]) * np.sqrt(len(days) - 1)
    return min(1.0, found) if found > effort.STANDARD_ERRORS_TO_TRUST * error else 0.0


class Outlook:
    def __init__(self, task: Task, past: Past) -> None:
        self.task, self.past, market = task, past, past.markets[0]
        self.auctions = [Auction(market, t) for t in market.periods]
        self.buses = sorted({trade.block.bus for trade in market.trades.values()})
        self.is_forecast = np.array([forecast is not None for forecast in past.forecasts])

    @cached_property
    def _has_one_price(self) -> list[bool]:
        return [self.task.edits.market_is_bundled and has_one_price(market) for market in self.past.markets]

    @property
    def knows_the_prices(self) -> bool:
        """Without clearing a network again."""
        return "prices" in vars(self) or all(self._has_one_price)

    @cached_property
    def prices(self) -> Prices:
        """A bus's price lies as far from the one price as it did at cost."""
        markets, days, _ = self.past
        at_cost = np.array([[each.clear(each.at_cost, day[each.t]).price for each in self.auctions] for day in days])
        added = {bus: np.zeros_like(at_cost) for bus in self.buses}
        for at, market in enumerate(markets):
            if not self._has_one_price[at]:
                for bus, prices in prices_at_cost(self.task, market).items():
                    if bus in added:
                        added[bus][at] = prices - at_cost[at]
        return prices_along(markets[0], days, at_cost, added)

    def _forecasts(self, is_fitted: np.ndarray, bus: str) -> Vector:
        return np.array([each[bus] for each, kept in zip(self.past.forecasts, is_fitted, strict=True) if each and kept])

    def trust(self, is_fitted: np.ndarray) -> float:
        kept, prices = is_fitted & self.is_forecast, self.prices
        if not kept.any() or not self.buses:
            return 0.0
        actual = np.hstack([(prices.at_cost + prices.added[bus])[kept] for bus in self.buses])
        return trust_in(np.hstack([self._forecasts(kept, bus) for bus in self.buses]), actual)

    def expected(self, is_fitted: np.ndarray, forecast: Forecast | None) -> tuple[np.ndarray, Prices]:
        """The days that count, and their prices as this forecast moves them."""
        if forecast is None or not (trust := self.trust(is_fitted)):
            return is_fitted, self.prices.of(is_fitted)
        kept = is_fitted & self.is_forecast
        prices = self.prices.of(kept)
        moved = {bus: prices.added[bus] + trust * (forecast[bus] - self._forecasts(kept, bus)) for bus in self.buses}
        return kept, prices._replace(added=prices.added | moved)
