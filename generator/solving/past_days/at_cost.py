"""A past day with the company at cost."""

import numpy as np

from ...ampl.edits.added_profit import added_at_cost
from ...market.matrix import Vector
from ...market.model import Market
from ...market.records import Index
from ..clearing import Clearing
from ..task import Task


def _cleared(task: Task, market: Market) -> Clearing:
    clearing = Clearing(task.templates, market, asked=market.offers_at_cost())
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
    """By bus, then by period."""
    prices: dict[Index, float] = {}
    for part in market.independent_parts() if task.edits.may_split_the_horizon else [market]:
        prices |= _cleared(task, part).values()["price"]
    return {bus: np.array([prices.get((t, bus), 0.0) for t in market.periods]) for bus in market.buses}
