"""What each MW is worth at each price, if tomorrow's residual demand is a past one moved by an unknown amount.

A curve fitted to a few days puts a step just under each day's price, and tomorrow's price is none of those. What
carries over is how steep residual demand is at each price. So every past hour is blurred, which gives the chance
psi(q, p) that the company cannot sell q MW at the price p (Anderson and Philpott, 2002). Letting the MW at q, of cost
c, sell at p as well as above it then gains

    (p - c) dpsi/dp - (q - contracts) dpsi/dq:

its own margin where that sells it, less what the lower price takes from the MW before it.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ...market.matrix import Vector
from ...market.ranges import Interval
from .. import effort
from ..residual_demand import ResidualDemand
from .merit_order import MeritOrder

_LOGISTIC = 0.85  # tanh of this times z is within 0.02 of the normal distribution's curve, and much quicker
_PULL_DOWN_TO_COST, _PULL_UP_TO_COST = 1e-9, 1e-3  # they decide where no past day comes near
_ROUND_STEPS = np.array([1, 2, 5])


class Blur(NamedTuple):
    mw: float  # the standard deviation of the shift, as a share of the MW traded
    price: float  # that in price, as a share of it
    memory: float = 1.0  # the weight of each day, against that of the day after it


class PriceGrid(NamedTuple):
    prices: Vector
    spacing: float  # as a share of the price


def price_grid(ends: Interval, costs: Vector, tick: float) -> PriceGrid:
    """A tick below round prices, where rivals' steps gather. Only its ends depend on the past days, so that a day
    which is left out cannot put its own price into it."""
    low, high = (end / tick for end in ends)
    even_below = 10.0 ** max(0, math.floor(math.log10(max(abs(low), abs(high), 1.0))) - 1)
    first, last = np.arcsinh(np.array([low, high]) / even_below)
    spacing = effort.FINEST_PRICE_SPACING
    while (last - first) / spacing > effort.MOST_PRICES_TRIED:
        spacing *= 1.5
    ticks = even_below * np.sinh(spacing * np.arange(math.floor(first / spacing) - 1, math.ceil(last / spacing) + 2))
    widths = np.maximum(1.0, spacing * np.hypot(ticks, even_below))
    decades = 10.0 ** np.floor(np.log10(widths))
    steps = decades * _ROUND_STEPS[np.searchsorted(_ROUND_STEPS, widths / decades, side="right") - 1]
    return PriceGrid(tick * np.unique(np.r_[np.round(ticks / steps) * steps - 1, np.round(costs / tick)]), spacing)


def chance_unsold(order: MeritOrder, grid: PriceGrid, hours: list[ResidualDemand], blur: Blur) -> Vector:
    """By edge of a slice and by price, as the mean over these hours."""
    edges = order.edges
    left = np.array([hour.at(grid.prices) for hour in hours])
    if blur.price:
        left = gaussian_filter1d(left, blur.price / grid.spacing, axis=1, mode="nearest")
    widths = blur.mw * np.array([[hour.traded or edges[-1] or 1.0] for hour in hours]) / _LOGISTIC
    surplus = (edges / widths).astype(np.float32)[:, :, None] - (left / widths).astype(np.float32)[:, None, :]
    return (1 + np.tanh(surplus).mean(axis=0, dtype=float)) / 2


def slice_values(order: MeritOrder, prices: Vector, unsold: Vector) -> Vector:
    """By slice and by the price that it asks, against asking the highest."""
    by_price, by_mw = np.diff(unsold, axis=1), np.diff(unsold, axis=0)
    margins = (prices[1:] + prices[:-1]) / 2 - order.cost[:, None]
    earned = margins * order.size[:, None] * (by_price[1:] + by_price[:-1]) / 2
    lost = order.exposed[:, None] * np.diff(prices) * (by_mw[:, 1:] + by_mw[:, :-1]) / 2
    from_the_top = np.cumsum((earned - lost)[:, ::-1], axis=1)[:, ::-1]
    markups = prices - order.cost[:, None]
    is_a_loss = (markups < 0) & (order.exposed[:, None] > 0)
    pull = np.where(is_a_loss, _PULL_UP_TO_COST, _PULL_DOWN_TO_COST) * order.size[:, None] * np.abs(markups)
    return np.c_[from_the_top, np.zeros(len(order.size))] - pull
