"""Outputs that the company's plants can run. The dispatch at cost seldom is, so these are a solve's first answer."""

from collections.abc import Iterator

import numpy as np

from ...ampl.rendering.library import Templates
from ...errors import InputError
from ...market.components.plants import available
from ...market.matrix import Vector
from ...market.outcomes import Outcome
from ...runtime.deadline import Deadline
from .. import effort
from ..case_clearing import CaseClearing
from ..plants.corridors import Corridor, CorridorSearch
from ..plants.fleet import FINEST_QUANTUM, Corridors, FleetPlanner, prices_along
from ..residual_demand import residual_demand

_BEYOND_ANY_PROFIT = 1e12


def runnable_outcomes(clearing: CaseClearing) -> Iterator[Outcome | None]:
    """Planned as a price taker would, and against the residual demand. All else trades as it does at cost."""
    market = clearing.market
    if clearing.clear_within_the_rules(clearing.costs) is None:
        return
    sold, at = clearing.sold, clearing.periods - market.periods[0]
    day, totals = {t: residual_demand(market, t) for t in market.periods}, np.bincount(at, sold, len(market.periods))
    one_price = np.array([[day[t].price_for(totals[[t - market.periods[0]]].astype(float))[0] for t in market.periods]])
    added = {trade.block.bus: np.zeros_like(one_price) for trade in market.trades.values()}
    for trade, period, price in zip(market.trades.values(), at.tolist(), clearing.prices.tolist(), strict=True):
        added[trade.block.bus][0, period] = price - one_price[0, period]
    planner, prices = FleetPlanner(market, 0.0, is_a_schedule=True), prices_along(market, [day], one_price, added)
    for moves_prices in (False, True):
        try:
            schedules = planner.corridors(prices, moves_prices)
        except InputError:  # its levels are only some of those that a solve may take
            return
        yield None if clearing.clear_at(_by_block(clearing, schedules, sold)) is None else clearing.outcome()


def _by_block(clearing: CaseClearing, schedules: Corridors, otherwise: Vector) -> Vector:
    """Cheapest first."""
    outputs, first, indexes = otherwise.copy(), clearing.market.periods[0], list(clearing.market.trades)
    left = {name: schedule.least.copy() for name, schedule in schedules.items()}
    for at in np.argsort(clearing.costs, kind="stable").tolist():
        t, name, _ = indexes[at]
        if name in left:
            outputs[at] = min(left[name][t - first], clearing.sizes[at])
            left[name][t - first] -= outputs[at]
    return outputs


def ascent(clearing: CaseClearing, start: Vector, deadline: Deadline) -> Iterator[Outcome | None]:
    """From outputs that need not keep the limits. Each plant in turn takes its best schedule beside the others', with
    every level cleared in every period's own market. Each round gives an outcome, until one changes nothing."""
    market, outputs = clearing.market, clearing.held_back(start)
    hours = [
        CaseClearing(Templates(), market.within([t]).stated_in_working_units(), deadline, False) for t in market.periods
    ]
    indexes = {index: at for at, index in enumerate(market.trades)}
    places = [[indexes[index] for index in hour.market.trades] for hour in hours]
    searches = {
        name: CorridorSearch(plant, available(market, name), FINEST_QUANTUM, True)
        for name, plant in market.plants.items()
    }
    for _ in range(effort.ROUNDS_OF_SCHEDULES):
        before = outputs
        for name, search in searches.items():
            worth = np.array(
                [_worth(hour, outputs[at], name, search.levels) for hour, at in zip(hours, places, strict=True)]
            )
            worth -= np.outer(market.plants[name].no_load_in(market.periods), search.levels > 0)
            if deadline.expired or (schedule := search.best(worth[None], market.units[name].energy_limit)) is None:
                return
            outputs = _by_block(clearing, {name: schedule}, outputs)
        if np.allclose(outputs, before):
            return
        yield None if clearing.clear_at(outputs) is None else clearing.outcome()


def _worth(hour: CaseClearing, outputs: Vector, name: str, levels: Vector) -> Vector:
    """What each level adds to being off. One that cannot be cleared is a loss beyond any profit."""
    cleared = (hour.clear_at(_by_block(hour, {name: Corridor(mw, mw)}, outputs)) for mw in np.r_[0.0, levels][:, None])
    profits = np.array([-_BEYOND_ANY_PROFIT if profit is None else profit for profit in cleared])
    return np.asarray(profits[1:] - profits[0])
