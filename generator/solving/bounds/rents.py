"""The first ranges, from one fact: at any optimum the rents are at most the most welfare less a profit reached.

docs/bounds.md gives each argument in full.
"""

import math

from ...market.islands import Island
from ...market.model import Market
from ...market.ranges import MOST_GROWTH, UNBOUNDED, ZERO, Ranges, growth_of, round_down, round_up
from .links import bound_links_by_prices, bound_own_links, bound_zero_ramps, sum_link_values

_ASSUMED_PRICE_MULTIPLE = 100


def first_ranges(market: Market, islands: list[Island], most_rents: float) -> Ranges:
    ranges = Ranges()
    bound_rent_earning_duals(market, ranges, most_rents)
    homes = [(t, set(island.buses), _spread(island, most_rents)) for t in market.periods for island in islands]
    for t, buses, spread in homes:
        bids = [block for block in market.demand[t] if block.bus in buses]
        low = min(b.price for b in bids) - most_rents / sum(b.size for b in bids) - spread if bids else -math.inf
        ranges["price"].update({(t, bus): (round_down(low), math.inf if bids else 0.0) for bus in buses})
    bound_zero_ramps(market, ranges, most_rents)
    sum_link_values(market, ranges)
    for t, buses, spread in homes:
        if prices := [block.price for block in market.demand[t] if block.bus in buses]:
            by_rivals = highest_price_by_rivals(market, ranges, t, buses, most_rents)
            # With no rival, nothing is sold above the top bid, and prices can fall together at no loss.
            high = (max(prices) if by_rivals is None else by_rivals) + spread
            for bus in buses:
                ranges.narrow("price", (t, bus), high=round_up(high))
    bound_own_links(market, ranges)
    for t, buses, _ in homes:
        if not any(block.bus in buses for block in market.demand[t]):
            low = _price_that_calls_no_block(market, ranges, t, buses)
            ranges["price"].update({(t, bus): (low, 0.0) for bus in buses})
    bound_links_by_prices(market, ranges)
    assume_the_rest(market, ranges)
    return ranges


def _spread(island: Island, most_rents: float) -> float:
    per_rent = island.price_spread_per_rent()
    return per_rent * most_rents if 0 < per_rent < math.inf else per_rent


def bound_rent_earning_duals(market: Market, ranges: Ranges, most_rents: float) -> None:
    def share(coefficient: float) -> tuple[float, float]:
        return 0.0, round_up(most_rents / coefficient) if coefficient > 0 else math.inf

    for t in market.periods:
        limits = [("flow", name, line.capacity) for name, line in market.lines.items() if line.capacity < math.inf]
        limits += [("angle", bus, market.angle_limit) for bus in market.buses if market.angle_limit < math.inf]
        for kind, name, limit in limits:
            ranges[kind][t, name] = (-limit, limit)
            ranges[f"{kind}_max_dual"][t, name] = ranges[f"{kind}_min_dual"][t, name] = share(limit)
    units = market.units
    for t, u in market.ramps_up:
        ranges["rise_max_dual"][t, u] = share(0 if units[u].own else units[u].ramp_up)
    for t, u in market.ramps_down:
        ranges["fall_max_dual"][t, u] = share(0 if units[u].own else units[u].ramp_down)
    for u in market.hydro:
        if not units[u].own:
            ranges["energy_max_dual"][(u,)] = share(units[u].energy_limit)


def highest_price_by_rivals(market: Market, ranges: Ranges, t: int, buses: set[str], most_rents: float) -> float | None:
    """The most that an island's lowest price can be. None if it has no rival."""
    rivals = [
        (block.price + ranges.most("link_value", (t, block.holder)), block.free)
        for block in market.supply[t]
        if block.bus in buses and block.free > 0
        if not market.units[block.holder].own and market.units[block.holder].energy_limit > 0
    ]
    best, size = math.inf, 0.0
    for offer, block_size in sorted(rivals):
        size += block_size
        best = min(best, offer + most_rents / size)
    return best if rivals else None


def _price_that_calls_no_block(market: Market, ranges: Ranges, t: int, buses: set[str]) -> float:
    """An island with no demand trades nothing, so any price below all offers serves."""
    offers = [
        (market.cap if market.units[block.holder].own else block.price)
        + ranges["link_value"].get((t, block.holder), ZERO)[0]
        for block in market.supply[t]
        if block.bus in buses
    ]
    return round_down(min([0.0, *offers]))


def assume_the_rest(market: Market, ranges: Ranges, units: dict[str, float] | None = None) -> None:
    """Give what is still unbounded a stated, generous range, and mark it as assumed. `units` are of a user's pairs."""
    prices = [abs(block.price) for t in market.periods for block in market.supply[t] + market.demand[t]]
    generous = round_up(_ASSUMED_PRICE_MULTIPLE * len(market.periods) * max([1.0, *prices]))
    if any(growth_of(market, name) > MOST_GROWTH for name in market.rival_stores):
        ranges.assumed.add("energy_carried_dual")
    for tables in (ranges.of, ranges.pairs):
        for name, table in tables.items():
            guess = generous * (units or {}).get(name, 1.0)
            for index, (low, high) in table.items():
                if math.isinf(low) or math.isinf(high):
                    ranges.assumed.add(name)
                    low = math.copysign(guess, low) if math.isinf(low) else low
                    table[index] = (low, guess if high == UNBOUNDED[1] else high)
