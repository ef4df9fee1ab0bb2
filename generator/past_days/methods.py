"""The methods of pricing the company's capacity, and the offers that each makes from some past days.

A curve fitted to a few days puts a step just under each day's price, and tomorrow's price is none of those. What
carries over is how steep residual demand is at each price. So every past hour is blurred, which gives the chance
psi(q, p) that the company cannot sell q MW at the price p (Anderson and Philpott, 2002). Letting the MW at q, of cost
c, sell at p as well as above it then gains

    (p - c) dpsi/dp - (q - contracts) dpsi/dq:

its own margin where that sells it, less what the lower price takes from the MW before it.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d

from ..market.matrix import Vector
from ..market.model import Market
from ..market.ranges import Interval
from ..market.records import Index
from ..solving.one_price import Day, ResidualDemand, has_one_price
from ..stochastic.clearings import PLANNED
from ..stochastic.curves import Rules, Submission, offerers
from ..stochastic.local_search import Start
from .plans import LEAST

SLICES_OF_THE_CAPACITY = 60  # each gets a price of its own, before they are merged into steps
FINEST_PRICE_SPACING = 0.0025  # between the prices that a slice may ask, as a share of them
MOST_PRICES_TRIED = 400  # a wider range of prices is spaced more widely
ABOVE_PAST_PRICES = 0.1  # how far beyond the highest price of the past days a slice may ask
SHARE_OF_THE_DAY_AROUND = 1 / 12  # the periods on each side whose curves count too: two hours
_LOGISTIC = 0.85  # tanh of this times z is within 0.02 of the normal distribution's curve, and much quicker
_PULL_DOWN_TO_COST, _PULL_UP_TO_COST = 1e-9, 1e-3  # they decide where no past day comes near
_ROUND_STEPS = np.array([1, 2, 5])
_MEMORY = 0.75  # with one price. Across borders the curves are only a rough guide, and equal weights did as well
_SLOPES, _STEEPEST, _SLOPE_RATIO = 15, 4.0, 1.35  # the steepest adds four times the usual price to the last MW


class MeritOrder(NamedTuple):
    """A `MeritOrder` holds the company's capacity in slices, cheapest first."""

    period: int
    unit: NDArray[np.str_]
    cost: Vector
    size: Vector
    forced: Vector  # the part of each size that a minimum or an initial output forces
    contracted: float

    @property
    def edges(self) -> Vector:
        return np.r_[0.0, np.cumsum(self.size)]

    @property
    def exposed(self) -> Vector:
        """Return the MW whose revenue moves with the price, in the middle of each slice."""
        return self.edges[1:] - self.size / 2 - self.contracted


def merit_order(market: Market, t: int) -> MeritOrder:
    blocks = sorted((b for index, b in market.own_blocks.items() if index[0] == t), key=lambda block: block.price)
    sizes, forced = np.array([(block.size, block.least) for block in blocks]).reshape(-1, 2).T
    counts = np.maximum(1, np.round(SLICES_OF_THE_CAPACITY * sizes / (sizes.sum() or 1.0))).astype(int)
    return MeritOrder(
        t,
        unit=np.repeat(np.array([block.holder for block in blocks], dtype=str), counts),
        cost=np.repeat([block.price for block in blocks], counts),
        size=np.repeat(sizes / counts, counts),
        forced=np.repeat(forced / counts, counts),
        contracted=sum(contract.size for contract in market.contracts[t]),
    )


def best_steps(order: MeritOrder, prices: Vector, values: Vector, most_steps: int, is_a_trial: bool = False) -> Start:
    """Return each unit's best steps. `values` says what each slice is worth when it asks each of the `prices`. In a
    trial, the steps keep to prices that the slices would ask if steps were free, which is many times quicker and all
    but as good."""
    curves: dict[Index, list[tuple[float, float]]] = {}
    for unit in dict.fromkeys(order.unit[order.size > 0].tolist()):
        slices = np.flatnonzero((order.unit == unit) & (order.size > 0))
        path = free_path(values[slices])
        if len(asked := sorted(set(path))) > most_steps:
            columns = np.array(asked) if is_a_trial else np.arange(len(prices))
            path = columns[rising_path(values[slices][:, columns], most_steps)].tolist()
        tops = dict(zip(prices[path].tolist(), np.cumsum(order.size[slices]).tolist(), strict=True))
        curves[order.period, unit] = list(tops.items())
    return curves


def free_path(values: Vector) -> list[int]:
    """Return what `rising_path` would with no limit on the steps."""
    best = values.copy()
    for row in range(1, len(values)):
        best[row] += np.maximum.accumulate(best[row - 1])
    path = [values.shape[1] - 1]
    for totals in best[::-1]:
        path.append(int(totals[: path[-1] + 1].argmax()))
    return path[:0:-1]


def rising_path(values: Vector, most_steps: int) -> list[int]:
    """Choose a column for each row, so that their values add up to the most. None is to the left of the one before, and
    at most `most_steps` differ. The method is dynamic programming over the rows and the steps used."""
    best = np.full((len(values), min(most_steps, len(values)), values.shape[1]), -np.inf)
    best[0, 0] = values[0]
    for row in range(1, len(values)):
        best[row] = best[row - 1]
        after_a_rise = np.maximum.accumulate(best[row - 1, :-1], axis=1)
        np.maximum(best[row, 1:], after_a_rise, out=best[row, 1:])
        best[row] += values[row]
    step, column = divmod(int(best[-1].argmax()), values.shape[1])
    path = [column]
    for before in best[-2::-1]:
        if step:
            lower = int(before[step - 1, : column + 1].argmax())
            if before[step - 1, lower] > before[step, column]:
                step, column = step - 1, lower
        path.append(column)
    return path[::-1]


class Blur(NamedTuple):
    mw: float  # the standard deviation of the shift, as a share of the MW traded
    price: float  # that in price, as a share of it
    memory: float = 1.0  # the weight of each day, against that of the day after it


class PriceGrid(NamedTuple):
    prices: Vector
    spacing: float  # as a share of the price


def price_grid(ends: Interval, costs: Vector, tick: float) -> PriceGrid:
    """Return the prices to try, each a tick below a round price, where rivals' steps gather. Only its ends depend on
    the past days, so that a day which is left out cannot put its own price into it."""
    low, high = (end / tick for end in ends)
    even_below = 10.0 ** max(0, math.floor(math.log10(max(abs(low), abs(high), 1.0))) - 1)
    first, last = np.arcsinh(np.array([low, high]) / even_below)
    spacing = FINEST_PRICE_SPACING
    while (last - first) / spacing > MOST_PRICES_TRIED:
        spacing *= 1.5
    ticks = even_below * np.sinh(spacing * np.arange(math.floor(first / spacing) - 1, math.ceil(last / spacing) + 2))
    widths = np.maximum(1.0, spacing * np.hypot(ticks, even_below))
    decades = 10.0 ** np.floor(np.log10(widths))
    steps = decades * _ROUND_STEPS[np.searchsorted(_ROUND_STEPS, widths / decades, side="right") - 1]
    return PriceGrid(tick * np.unique(np.r_[np.round(ticks / steps) * steps - 1, np.round(costs / tick)]), spacing)


def chance_unsold(order: MeritOrder, grid: PriceGrid, hours: list[ResidualDemand], blur: Blur) -> Vector:
    """Return the chance that a MW is not sold, by edge of a slice and by price, as the mean over these hours."""
    edges = order.edges
    left = np.array([hour.at(grid.prices) for hour in hours])
    if blur.price:
        left = gaussian_filter1d(left, blur.price / grid.spacing, axis=1, mode="nearest")
    widths = blur.mw * np.array([[hour.traded or edges[-1] or 1.0] for hour in hours]) / _LOGISTIC
    surplus = (edges / widths).astype(np.float32)[:, :, None] - (left / widths).astype(np.float32)[:, None, :]
    return (1 + np.tanh(surplus).mean(axis=0, dtype=float)) / 2


def slice_values(order: MeritOrder, prices: Vector, unsold: Vector) -> Vector:
    """Return what each slice gains by asking each price, against asking the highest."""
    by_price, by_mw = np.diff(unsold, axis=1), np.diff(unsold, axis=0)
    margins = (prices[1:] + prices[:-1]) / 2 - order.cost[:, None]
    earned = margins * order.size[:, None] * (by_price[1:] + by_price[:-1]) / 2
    lost = order.exposed[:, None] * np.diff(prices) * (by_mw[:, 1:] + by_mw[:, :-1]) / 2
    from_the_top = np.cumsum((earned - lost)[:, ::-1], axis=1)[:, ::-1]
    markups = prices - order.cost[:, None]
    is_a_loss = (markups < 0) & (order.exposed[:, None] > 0)
    pull = np.where(is_a_loss, _PULL_UP_TO_COST, _PULL_DOWN_TO_COST) * order.size[:, None] * np.abs(markups)
    return np.c_[from_the_top, np.zeros(len(order.size))] - pull


def rationed(orders: list[MeritOrder], market: Market, days: list[Day]) -> list[MeritOrder]:
    """Ration the water. Each limited unit keeps the slices that would have had the best margins on these days."""
    if not market.own_hydro:
        return orders
    margins = np.concatenate([_mean_margins(order, days) for order in orders])
    unit, size, forced = (np.concatenate([getattr(o, name) for o in orders]) for name in ("unit", "size", "forced"))
    for name in market.own_hydro:
        slices = np.flatnonzero(unit == name)
        slices = slices[np.argsort(-margins[slices], kind="stable")]
        free, to_spare = size[slices] - forced[slices], market.units[name].energy_limit - forced[slices].sum()
        size[slices] = forced[slices] + np.clip(to_spare - (np.cumsum(free) - free), 0, free)
    sizes = np.split(size, np.cumsum([len(order.size) for order in orders])[:-1])
    return [order._replace(size=each) for order, each in zip(orders, sizes, strict=True)]


def _mean_margins(order: MeritOrder, days: list[Day]) -> np.ndarray:
    prices = np.array([day[order.period].price_for(order.edges[1:]) for day in days])
    return np.maximum(prices - order.cost, 0).mean(axis=0)


class Markup(NamedTuple):
    """A `Markup` is a rule for offers. Each MW asks its cost plus the slope times the MW offered more cheaply, net of
    contracts."""

    slope: float


Method = Markup | Blur
AT_COST = Markup(0.0)
BLURS = (Blur(0.1, 0.01), Blur(0.04, 0.0))


def methods_for(market: Market, days: list[Day]) -> list[Method]:
    """Return the methods to try. The slopes are whole powers of one ratio, so the days decide only which of them are
    tried."""
    must_run = [b for t in market.periods for b in market.supply[t] if b.holder.startswith(PLANNED) and b.name == LEAST]
    capacity = sum(block.size for block in (*market.own_blocks.values(), *must_run)) / len(market.periods)
    price = np.median([abs(hour.price_for(np.zeros(1))[0]) for day in days for hour in day.values()])
    steepest = round(math.log(_STEEPEST * (price or 1.0) / (capacity or 1.0), _SLOPE_RATIO))
    slopes = [_SLOPE_RATIO**power for power in range(steepest - _SLOPES + 1, steepest + 1)]
    memory = _MEMORY if has_one_price(market) else 1.0
    return [AT_COST, *map(Markup, slopes), *(blur._replace(memory=memory) for blur in BLURS)]


def likeliest_markup(market: Market, days: list[Day], methods: list[Method]) -> Markup:
    """Return the slope that earns most on the days' residual demand. It needs no clearing, and sees no network or
    ramps."""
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
    """A `Bidder` makes the offers for the periods of one market. It remembers what several choices of days share."""

    def __init__(self, market: Market, rules: Rules, days: list[Day]) -> None:
        self.market, self.rules, self.days, self.units = market, rules, days, offerers(market)
        self.most_steps = rules.max_steps or SLICES_OF_THE_CAPACITY
        self._orders = [order for t in market.periods if (order := merit_order(market, t)).size.any()]
        self._grids: dict[int, PriceGrid] = {}
        self._markups: dict[Markup, Submission] = {}
        self._values: dict[tuple, Vector] = {}

    def submissions(self, methods: list[Method], fitted: list[int]) -> list[Submission]:
        """Return a submission for each method, from the days at these positions."""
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
        """Offer a unit's minimum output at the floor, so that an exchange takes it even if its operator does not know
        of it."""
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
        """Return a period's prices to try. Only a company that has sold ahead has a reason to ask less than its
        cost."""
        ends = np.array([0.0, order.size.sum()])
        reached = np.array([hour.price_for(ends) for day in self.days for hour in _around(day, order.period)])
        low = min(order.cost.min(), reached.min()) if order.contracted > 0 else order.cost.min()
        high = max(order.cost.max(), reached.max() + ABOVE_PAST_PRICES * abs(reached.max()))
        allowed = self.market.allowed
        costs = np.clip(order.cost, self.market.floor, self.market.cap)
        return price_grid((allowed(low), allowed(high)), costs, self.rules.tick)


def _around(day: Day, t: int) -> list[ResidualDemand]:
    """Return an hour with its neighbours. Neighbouring hours have like curves, so they count as more samples of this
    one."""
    reach = round(SHARE_OF_THE_DAY_AROUND * len(day))
    return [day[near] for near in range(t - reach, t + reach + 1) if near in day]
