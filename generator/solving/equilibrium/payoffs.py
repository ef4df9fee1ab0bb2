"""The market cleared under all the companies' steps, and what each is sure to earn."""

import math

from ...ampl.engines.alternative_optima import extreme_profit
from ...ampl.rendering.library import Templates
from ...market.model import Market, with_own_blocks
from ...market.records import Index
from ..clearing import Clearing
from ..levels import levels_under
from ..ties import company_in
from .companies import Companies, Steps
from .plans import totals_of

_ROUNDING = 1e-6


def least_profit(joint: Market, companies: Companies, steps: Steps, name: str) -> float:
    """Over all optimal clearings. Minus infinity if there is no such limit, or the company cannot deliver."""
    offered = with_own_blocks(joint, *steps)
    clearing = Clearing(Templates(), offered, with_company=False, asked=steps.asked)
    clearing.clear_as_asked()
    if not can_deliver(companies.owned_by(joint, [name]), totals_of(offered, clearing.values())):
        return -math.inf
    seller = company_in(companies.owned_by(offered, [name]), clearing.matrix)
    least = extreme_profit(clearing.matrix, clearing.x, clearing.row_duals, seller, best=False)
    return -math.inf if least is None else least


def can_deliver(alone: Market, totals: dict[Index, float]) -> bool:
    """The operator knows neither a company's energy limits nor the levels of its stores."""
    for unit in alone.own_hydro:
        if sum(totals[t, unit, 1] for t in alone.periods) > alone.units[unit].energy_limit + _ROUNDING:
            return False
    stores, sides = alone.in_every_period(alone.own_stores), (("mw_discharged", 1), ("mw_charged", -1))
    return not levels_under(alone, {name: {i: totals[*i, sign] for i in stores} for name, sign in sides})[1]
