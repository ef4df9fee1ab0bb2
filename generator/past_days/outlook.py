"""What to expect of a day: past days' prices, each moved by a forecast, and what offers would earn there.

Write p for a past day's price and f for what was forecast for it. Its price is moved by trust x (tomorrow's f - f). The
trust is the slope of p on f over the past days, so the moved prices scatter as the forecast's errors did. A forecast
that has not told those days apart gets none.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..edits.analysis import added_at_cost
from ..market.matrix import Vector
from ..market.model import Market
from ..market.records import Block, Index
from ..solving.case_clearing import CaseClearing
from ..solving.one_price import Day, OwnSupply, ResidualDemand, has_one_price
from ..solving.plants import Prices, prices_along
from ..solving.subproblem import Task
from ..stochastic.curves import LAST_IN_LINE, Curve, Submission, points_of

STANDARD_ERRORS_TO_TRUST = 2.0  # by which a forecast must have told the past days apart
_ROUNDING = 1e-7
Forecast = dict[str, Vector]  # by each bus of the company's, then by period
LEAST_DAYS_FOR_TRUST = 3
DEEPER = 1.5  # half as deep again


def _cleared(task: Task, market: Market) -> CaseClearing:
    clearing = CaseClearing(task.templates, market, asked=market.offers_at_cost())
    clearing.clear_as_asked()
    clearing.choose_prices()
    return clearing


def profit_at_cost(task: Task, market: Market) -> float:
    clearing = _cleared(task, market)
    added = (
        added_at_cost(task.templates, task.edits, market, clearing.values()) if task.edits.adds_to_the_profit else None
    )
    return clearing.company.profit(clearing.x, clearing.row_duals) + (0.0 if added is None else float(added.sum()))


def sold_at_cost(task: Task, market: Market) -> dict[str, Vector]:
    """Return the MW that each trader sells, less what it buys, by period."""
    sold: dict[str, Vector] = {}
    for (t, name, sign), mw in market.totals_traded(_cleared(task, market).values()).items():
        sold.setdefault(name, np.zeros(len(market.periods)))[t - market.periods[0]] += sign * mw
    return sold


def prices_at_cost(task: Task, market: Market) -> dict[str, Vector]:
    """Return the prices at cost by bus, then by period."""
    prices: dict[Index, float] = {}
    for part in market.independent_parts() if task.edits.may_split_the_horizon else [market]:
        prices |= _cleared(task, part).values()["price"]
    return {bus: np.array([prices.get((t, bus), 0.0) for t in market.periods]) for bus in market.buses}


class Sale(NamedTuple):
    price: float
    sold: Vector  # by trader, less what it buys
    profit: float


class Auction:
    """An `Auction` clears one period at one price. A tie goes to the rival, and then to the company's dearer unit."""

    def __init__(self, market: Market, t: int) -> None:
        blocks: dict[str, list[Block]] = {}
        for (period, name, _), trade in market.trades.items():
            if period == t:
                blocks.setdefault(name, []).append(trade.block)
        self.t, self.traders = t, sorted(blocks, key=lambda name: -min(block.price for block in blocks[name]))
        columns = [np.array([(b.price, b.least, b.size) for b in blocks[name]]).T for name in self.traders]
        self._supplies = [OwnSupply(*each) for each in columns]
        self._ends = [(max(least.sum(), 0.0), size.sum()) for _, least, size in columns]
        self._contracted = sum(contract.size for contract in market.contracts[t])
        self._agreed = sum(contract.size * contract.price for contract in market.contracts[t])
        self.at_cost: Submission = {
            (t, name): Curve(
                *zip(*points_of([(market.allowed(b.price), b.size or b.least) for b in each]), strict=True)
            )
            for name, each in blocks.items()
            if name not in market.stores
        }

    def clear(self, submission: Submission, hour: ResidualDemand, nudges: Vector | None = None) -> Sale:
        """Clear a submission. A bid counts as bought, and offered back at its price. A trader that sets the price adds
        its nudge to it."""
        steps, surely = [], np.zeros(len(self.traders))
        for at, (name, (least, most)) in enumerate(zip(self.traders, self._ends, strict=True)):
            curve, below = submission.get((self.t, name), Curve()), 0.0
            for price, top in zip(*curve, strict=True):
                free = below - top if top < below else min(max(top, least), most) - min(max(below, least), most)
                steps.append((price, at, free))
                below = top
            surely[at] = min(below, least)
        prices, traders, sizes = np.array(sorted(steps), dtype=float).reshape(-1, 3).T
        taken = np.clip(hour.at(prices + LAST_IN_LINE) - surely.sum() - (np.cumsum(sizes) - sizes), 0, sizes)
        sold = surely + np.bincount(traders.astype(int), taken, len(surely))
        total = sold.sum()
        of_a_rival = hour.price_for(np.array([total + _ROUNDING]), highest=False)[0]
        asked = prices if nudges is None else prices + nudges[traders.astype(int)]
        price = float(asked[taken > _ROUNDING].max(initial=of_a_rival))
        costs = sum(float(supply.cost_of(mw)) for supply, mw in zip(self._supplies, sold, strict=True))
        return Sale(price, sold, price * (total - self._contracted) + self._agreed - costs)


class Past(NamedTuple):
    """`Past` holds the past days, oldest first, in working units."""

    markets: list[Market]  # with the fleet
    days: list[Day]  # what the others leave to it
    forecasts: list[Forecast | None]


def trust_in(forecast: Vector, actual: Vector) -> float:
    """Return the slope of the actual prices on the forecast, or zero if it is within its error. Both have a row for
    each day, and leaving out each in turn gives the standard error."""

    def slope(kept: np.ndarray) -> float:
        expected, came = (each[kept] - each[kept].mean(axis=0) for each in (forecast, actual))
        spread = float((expected**2).sum())
        return float((expected * came).sum()) / spread if spread > 1e-12 else 0.0

    days = np.arange(len(forecast))
    if len(days) < LEAST_DAYS_FOR_TRUST:
        return 0.0
    found, error = slope(days >= 0), np.std([slope(days != day) for day in days]) * np.sqrt(len(days) - 1)
    return min(1.0, found) if found > STANDARD_ERRORS_TO_TRUST * error else 0.0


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
        """Return whether the prices are known without clearing a network again."""
        return "prices" in vars(self) or all(self._has_one_price)

    @cached_property
    def prices(self) -> Prices:
        """Return the past days' prices. A bus's price lies as far from the one price as it did at cost."""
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
        """Return the days that count, and their prices as this forecast moves them."""
        if forecast is None or not (trust := self.trust(is_fitted)):
            return is_fitted, self.prices.of(is_fitted)
        kept = is_fitted & self.is_forecast
        prices = self.prices.of(kept)
        moved = {bus: prices.added[bus] + trust * (forecast[bus] - self._forecasts(kept, bus)) for bus in self.buses}
        return kept, prices._replace(added=prices.added | moved)


class Expected(NamedTuple):
    """`Expected` holds prices and sales by past day and period."""

    prices: dict[str, Vector]  # by bus
    sold: dict[str, Vector]  # by trader


def expected_of(submission: Submission, outlook: Outlook, forecast: Forecast | None) -> Expected:
    """Return what a submission would sell. Each bus is cleared at its own prices, as if the company's other buses had
    them too."""
    kept, moved = outlook.expected(np.ones(len(outlook.past.days), dtype=bool), forecast)
    days = [day for day, is_kept in zip(outlook.past.days, kept, strict=True) if is_kept]
    homes = {index[1]: trade.block.bus for index, trade in outlook.past.markets[0].trades.items()}
    prices, sold = ({key: np.zeros_like(moved.at_cost) for key in keys} for keys in (outlook.buses, homes))
    for bus in outlook.buses:
        for (at, t), shift in np.ndenumerate(moved.added[bus]):
            auction = outlook.auctions[t]
            hour = days[at][auction.t]
            sale = auction.clear(submission, hour._replace(prices=hour.prices + shift))
            prices[bus][at, t] = sale.price
            for name, mw in zip(auction.traders, sale.sold.tolist(), strict=True):
                sold[name][at, t] += mw * (homes[name] == bus)
    return Expected(prices, sold)


def lost_to_depth(submission: Submission, compared: dict[str, Vector], auctions: list[Auction], day: Day) -> float:
    """Return how much less the submission earns when it is cleared in a market that is `DEEPER`.

    The curves turn about the sales that its gain is `compared` with. Those keep their prices, and so their profit."""
    lost = 0.0
    for at, auction in enumerate(auctions):
        hour = day[auction.t]
        deeper = hour.deepened(DEEPER, sum(float(sold[at]) for sold in compared.values()))
        lost += auction.clear(submission, hour).profit - auction.clear(submission, deeper).profit
    return lost
