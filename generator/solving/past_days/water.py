"""Keeping an energy limit on a day that is not known. The only sure way is to offer no more than it."""

import numpy as np

from ...market.model import Market
from ..residual_demand import Day
from .merit_order import MeritOrder


def rationed(orders: list[MeritOrder], market: Market, days: list[Day]) -> list[MeritOrder]:
    """Each limited unit keeps the slices that would have had the best margins on these days."""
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
