"""The first ranges of prices and duals in closed form, from a limit on the rents, and ranges around one outcome.

At any optimum the rents are at most the most welfare less a profit reached. docs/bounds.md gives each argument in full.
"""

import math
from itertools import accumulate

from ..market.model import Market
from ..market.ranges import (
    BORDER_PAIRS,
    LINK_PAIRS,
    MOST_GROWTH,
    NETWORK_PAIRS,
    UNBOUNDED,
    ZERO,
    Island,
    Ranges,
    faced_price,
    growth_of,
    output_range,
    round_down,
    round_up,
)
from ..market.records import Values

_ASSUMED_PRICE_MULTIPLE = 100
_NEARLY_FULL = 0.9


def _ramp_duals(ranges: Ranges, unit: str) -> list[tuple[str, tuple[int, str]]]:
    return [(name, (t, u)) for name in ("rise_max_dual", "fall_max_dual") for t, u in ranges[name] if u == unit]


def bound_zero_ramps(market: Market, ranges: Ranges, most_rents: float) -> None:
    """Bound the duals of ramps of zero. Ramp values sum to zero over the hours, and a very negative one would hand the
    unit's blocks a rent."""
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
    """Bound the duals of the company's ramps. The company's ramps need a price only to make up for prices beyond its
    floor or cap."""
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
    """Bound the duals of rivals' ramps and water. Given the prices, a rival's smallest valid duals are at most its
    margins, summed over the hours."""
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
    """Narrow the links by the prices. A ramp that the outputs cannot reach has no price, and a ramp's price is the sum
    of the link values from its hour on."""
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
    """Return the most that an island's lowest price can be. Return None if it has no rival."""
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
    """Return a price at which no block runs. An island with no demand trades nothing, so any price below all offers
    serves."""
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


def ranges_near(market: Market, ranges: Ranges, values: Values, band: float) -> Ranges:
    """Return ranges around one outcome. Prices stay within `band` of the mean price, and only limits that are nearly
    reached may have a price."""
    near, prices = ranges.copy(), values["price"]
    reach = band * (sum(map(abs, prices.values())) / len(prices) + 1)
    for name in ("price", "link_value"):
        for index in ranges[name]:
            value = values.get(name, {}).get(index, 0.0)
            near.narrow(name, index, round_down(value - reach), round_up(value + reach))
    for pair, dual in (NETWORK_PAIRS | LINK_PAIRS | BORDER_PAIRS).items():
        kind, side, _ = dual.split("_")
        for index in (index for index, (_, high) in ranges[dual].items() if high > 0):
            most = round_up(values.get(dual, {}).get(index, 0.0) + 2 * reach)
            if pair in NETWORK_PAIRS:
                limit = market.lines[index[1]].capacity if kind == "flow" else market.angle_limit
                if values[kind].get(index, 0.0) * (1 if side == "max" else -1) < _NEARLY_FULL * limit:
                    most = 0.0
            near.narrow(dual, index, high=most)
    return near
