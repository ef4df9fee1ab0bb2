"""The market cleared under all the companies' steps, and what each is sure to earn."""

import math
from collections.abc import Iterator

import numpy as np

from ...ampl.engines.alternative_optima import extreme_profit, least_along
from ...ampl.rendering.library import Templates
from ...market.matrix import Vector
from ...market.model import Market, with_own_blocks
from ...market.records import Index
from ..clearing import Clearing
from ..levels import levels_under
from ..ties import company_in
from .companies import Companies, Steps

_ROUNDING = 1e-6


def least_profit(templates: Templates, joint: Market, companies: Companies, steps: Steps, name: str) -> float:
    """Over all optimal clearings. Minus infinity if it has no limit, or one takes what the company cannot deliver."""
    offered = with_own_blocks(joint, *steps)
    clearing = Clearing(templates, offered, with_company=False, asked=steps.asked)
    clearing.clear_as_asked()
    alone = companies.owned_by(joint, [name])
    for x in _hardest_dispatches(alone, clearing):
        if x is None or not can_deliver(alone, offered.totals_traded(clearing.matrix.values(x))):
            return -math.inf
    seller = company_in(companies.owned_by(offered, [name]), clearing.matrix)
    least = extreme_profit(clearing.matrix, clearing.x, clearing.row_duals, seller, best=False)
    return -math.inf if least is None else least


def _hardest_dispatches(alone: Market, clearing: Clearing) -> Iterator[Vector | None]:
    """Of the optimal ones: that which takes least of its stores' plan, and that which takes most from each of its
    units with an energy limit."""
    for traders, weight in [(alone.own_stores, 1.0)] + [([unit], -1.0) for unit in alone.own_hydro]:
        weights = np.zeros(len(clearing.x))
        weights[clearing.own] = [weight * (index[1] in traders) for index in clearing.market.trades]
        if traders:
            yield least_along(clearing.matrix, clearing.x, clearing.row_duals, weights)


def can_deliver(alone: Market, totals: dict[Index, float]) -> bool:
    """The operator knows neither a company's energy limits nor the levels of its stores."""
    for unit in alone.own_hydro:
        if sum(totals[t, unit, 1] for t in alone.periods) > alone.units[unit].energy_limit + _ROUNDING:
            return False
    stores, sides = alone.in_every_period(alone.own_stores), (("mw_discharged", 1), ("mw_charged", -1))
    return not levels_under(alone, {name: {i: totals[*i, sign] for i in stores} for name, sign in sides})[1]
