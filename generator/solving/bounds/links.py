"""Ranges for the duals of ramps and energy limits, and for the link values that they add up to."""

import math
from itertools import accumulate

from ...market.islands import faced_price, output_range
from ...market.model import Market
from ...market.ranges import Ranges, round_down, round_up


def _ramp_duals(ranges: Ranges, unit: str) -> list[tuple[str, tuple[int, str]]]:
    return [(name, (t, u)) for name in ("rise_max_dual", "fall_max_dual") for t, u in ranges[name] if u == unit]


def bound_zero_ramps(market: Market, ranges: Ranges, most_rents: float) -> None:
    """Ramp values sum to zero over the hours, and a very negative one would hand the unit's blocks a rent."""
    for u in market.linked_units:
        unit = market.units[u]
        if unit.own or min(unit.ramp_up, unit.ramp_down) > 0:
            continue
        total, water = 0.0, ranges.most("energy_max_dual", (u,))
        for t in market.periods:
            dearest = max((block.price for block in market.supply[t] if block.holder == u), default=math.inf)
            rent_per_mw = most_rents / market.capacity[t, u] if market.capacity[t, u] else math.inf
            total += max(0.0, dearest + water + rent_per_mw - ranges["price"][t, unit.bus][0])
        for name, index in _ramp_duals(ranges, u):
            ranges.narrow(name, index, high=round_up(total))


def sum_link_values(market: Market, ranges: Ranges) -> None:
    for u in market.linked_units:
        water = ranges.most("energy_max_dual", (u,))
        for t in market.periods:
            raising = ranges.most("rise_max_dual", (t, u)) + ranges.most("fall_max_dual", (t + 1, u))
            lowering = ranges.most("fall_max_dual", (t, u)) + ranges.most("rise_max_dual", (t + 1, u))
            ranges.narrow("link_value", (t, u), -lowering + 0.0, raising + water)


def bound_own_links(market: Market, ranges: Ranges) -> None:
    """The company's ramps need a price only to make up for prices beyond its floor or cap."""
    # Where nothing is wanted the price can be as low as the offers need, unless a border, a contract or a store cares.
    plain = market.is_plain
    for u in (u for u in market.linked_units if market.units[u].own):
        total = 0.0
        for t in market.periods:
            low, high = ranges["price"][t, market.units[u].bus]
            if market.capacity[t, u] and not (plain and (not market.demand[t] or (low, high) == (-math.inf, 0))):
                total += max(0.0, high - market.cap) if market.cap < math.inf else 0.0
                total += max(0.0, market.floor - low) if market.floor > -math.inf else 0.0
        most = round_up(total) if total > 0 else 0.0
        for name, index in _ramp_duals(ranges, u):
            ranges.narrow(name, index, high=most)
        for t in market.periods:
            ranges.narrow("link_value", (t, u), -most + 0.0, most)


def bound_links_by_prices(market: Market, ranges: Ranges) -> None:
    """Given the prices, a rival's smallest valid duals are at most its margins, summed over the hours."""
    for u in (u for u in market.linked_units if not market.units[u].own):
        margins = [
            max(
                (abs(end - b.price) for b in market.supply[t] if b.holder == u for end in ranges["price"][t, b.bus]),
                default=0,
            )
            for t in market.periods
        ]
        if u in market.hydro and market.units[u].energy_limit == 0:
            ranges.narrow("energy_max_dual", (u,), high=round_up(max(margins)))
        total = sum(margins) + len(margins) * ranges.most("energy_max_dual", (u,))
        for name, index in _ramp_duals(ranges, u):
            ranges.narrow(name, index, high=round_up(total))
    sum_link_values(market, ranges)


def narrow_links(market: Market, ranges: Ranges) -> None:
    """What narrower prices say about the links: a ramp that the outputs cannot reach has no price, and a ramp's
    price is the sum of the link values from its hour on."""
    bound_own_links(market, ranges)
    for u in market.linked_units:
        unit, outputs = market.units[u], {}
        for t in market.periods:
            (low, high), (faced_low, faced_high) = ranges["price"][t, unit.bus], faced_price(ranges, t, u, unit.bus)
            ranges.narrow("link_value", (t, u), round_down(low - faced_high), round_up(high - faced_low))
            ends = [output_range(market, ranges, t, block) for block in market.supply[t] if block.holder == u]
            outputs[t] = sum(least for least, _ in ends), sum(most for _, most in ends)
        water, backwards = ranges.most("energy_max_dual", (u,)), market.periods[::-1]
        most_rise = accumulate(ranges["link_value"][t, u][1] for t in backwards)
        most_fall = accumulate(water - ranges["link_value"][t, u][0] for t in backwards)
        for t, rise, fall in zip(backwards, most_rise, most_fall, strict=True):
            if (t, u) in ranges["rise_max_dual"]:
                reachable = round_up(outputs[t][1] - outputs[t - 1][0]) >= unit.ramp_up
                ranges.narrow("rise_max_dual", (t, u), high=round_up(rise) if reachable else 0.0)
            if (t, u) in ranges["fall_max_dual"]:
                reachable = round_up(outputs[t - 1][1] - outputs[t][0]) >= unit.ramp_down
                ranges.narrow("fall_max_dual", (t, u), high=round_up(fall) if reachable else 0.0)
    sum_link_values(market, ranges)
