"""What the ranges become in a MILP: the big-M values of each pair, and the staircases of the tight form."""

import math
from bisect import bisect_left
from dataclasses import dataclass, field
from itertools import accumulate

from ...market.components.stores import ONE_WAY, Stores, least_held
from ...market.model import Market
from ...market.ranges import (
    BORDER_PAIRS,
    BUNDLED_PAIRS,
    Interval,
    Island,
    Ranges,
    faced_price,
    price_zones,
    round_up,
    water_value_range,
)
from ...market.records import Block, Index
from ...market.scale import Scale

BigM = dict[str, dict[Index, Interval]]  # by pair and subscripts: the largest slack, and the largest dual


def big_m_values(market: Market, ranges: Ranges, with_blocks: bool, assumed_dual: float | None = None) -> BigM:
    """Return the big-M values of each pair, in the units of the text. With `assumed_dual`, each dual gets that value
    and each slack its physical limit."""
    known = Ranges() if assumed_dual is not None else ranges
    values = _network_pairs(market, known) | _link_pairs(market, known) | _border_pairs(market, known)
    values |= _store_pairs(market, ranges) | _purchase_pairs(market, ranges)
    if with_blocks:
        values |= _block_pairs(market, ranges)
    values = {name: _in_user_units(name, table, market.scale) for name, table in (values | ranges.pairs).items()}
    if stores := market.own_stores:
        mw = market.scale.power
        values[ONE_WAY] = {
            (t, n): (s.charge_power * mw, s.power * mw) for t in market.periods for n, s in stores.items()
        }
    if assumed_dual is None:
        return values
    return {name: {i: (slack, assumed_dual) for i, (slack, _) in table.items()} for name, table in values.items()}


def _in_user_units(pair: str, table: dict[Index, Interval], scale: Scale) -> dict[Index, Interval]:
    if pair not in BUNDLED_PAIRS or scale == Scale():
        return table
    slack_unit, dual_unit = (
        scale.limits[BUNDLED_PAIRS[pair].removesuffix("_dual")],
        scale.variables[BUNDLED_PAIRS[pair]],
    )
    return {index: (slack * slack_unit, dual * dual_unit) for index, (slack, dual) in table.items()}


def _network_pairs(market: Market, ranges: Ranges) -> BigM:
    lines = {name: line.capacity for name, line in market.lines.items() if line.capacity < math.inf}
    values: BigM = {}
    for kind, upper, lower, limits in (
        ("flow", "line_full", "line_full_back", lines),
        (
            "angle",
            "angle_high",
            "angle_low",
            dict.fromkeys(market.buses if market.angle_limit < math.inf else (), market.angle_limit),
        ),
    ):
        values[upper], values[lower] = {}, {}
        for t in market.periods:
            for name, limit in limits.items():
                low, high = ranges[kind].get((t, name), (-limit, limit))
                values[upper][t, name] = (limit - low, ranges.most(f"{kind}_max_dual", (t, name)))
                values[lower][t, name] = (limit + high, ranges.most(f"{kind}_min_dual", (t, name)))
    return values


def _border_pairs(market: Market, ranges: Ranges) -> BigM:
    widths = {(t, k): b.capacity + b.reverse_capacity for t in market.periods for k, b in market.borders[t].items()}
    return {
        pair: {index: (width, ranges.most(dual, index)) for index, width in widths.items()}
        for pair, dual in BORDER_PAIRS.items()
    }


def _link_pairs(market: Market, ranges: Ranges) -> BigM:
    units, capacity = market.units, market.capacity
    return {
        "rising": {
            (t, u): (
                units[u].ramp_up + min(units[u].ramp_down, capacity[t - 1, u]),
                ranges.most("rise_max_dual", (t, u)),
            )
            for t, u in market.ramps_up
        },
        "falling": {
            (t, u): (units[u].ramp_down + min(units[u].ramp_up, capacity[t, u]), ranges.most("fall_max_dual", (t, u)))
            for t, u in market.ramps_down
        },
        "water_used": {
            (u,): (units[u].energy_limit, ranges.most("energy_max_dual", (u,)))
            for u in market.hydro
            if not units[u].own
        },
    }


def _excess(value: float) -> float:
    return round_up(value) if value > 0 else 0.0


def _store_pairs(market: Market, ranges: Ranges) -> BigM:
    values: BigM = {pair: {} for pair in Stores.pairs()} if market.stores else {}
    for name, store in market.stores.items():
        least_worth, most_worth = water_value_range(market, ranges, name)
        least_ask, most_ask = store.offer_at(least_worth), store.offer_at(most_worth)
        least_bid, most_bid = store.bid_at(least_worth), store.bid_at(most_worth)
        for t in market.periods:
            low, high = ranges["price"][t, store.bus]
            values["not_discharging"][t, name] = store.power, _excess((market.floor if store.own else most_ask) - low)
            values["not_charging"][t, name] = (
                store.charge_power,
                _excess(high - (market.cap if store.own else least_bid)),
            )
            if store.own:
                continue
            values["discharging_fully"][t, name] = store.power, _excess(high - least_ask)
            values["charging_fully"][t, name] = store.charge_power, _excess(most_bid - low)
            room = store.energy - least_held(market, t, name), _excess(most_worth - least_worth)
            values["held_at_most"][t, name] = values["held_at_least"][t, name] = room
            if inflow := market.inflows[t].get(name):
                values["spilling_all"][t, name] = inflow, _excess(-least_worth)
                values["not_spilling"][t, name] = inflow, _excess(most_worth)
    return values


def _purchase_pairs(market: Market, ranges: Ranges) -> BigM:
    blocks = [(t, block) for t in market.periods for block in market.purchases[t]]
    too_dear = {(t, b.holder, b.name): (b.size, _excess(ranges["price"][t, b.bus][1] - market.cap)) for t, b in blocks}
    return {"not_buying": too_dear} if blocks else {}


def _block_pairs(market: Market, ranges: Ranges) -> BigM:
    values: BigM = {name: {} for name in ("supply_full", "supply_idle", "demand_full", "demand_idle")}
    for t in market.periods:
        for block in market.supply[t]:
            unit, name, bus, size = block[:4]  # the size less the forced MW would be tight only in exact arithmetic
            low, high = faced_price(ranges, t, unit, bus)
            # The company can offer at the price that it faces, as far as its floor and cap allow.
            start, full = market.offer_range(block)
            if market.sharing:  # one offer for all scenarios can lie anywhere between them
                start, full = full, start
            values["supply_full"][t, unit, name] = (size, _excess(high - full))
            values["supply_idle"][t, unit, name] = (size, _excess(start - low))
        for consumer, name, bus, size, bid, *_ in market.demand[t]:
            low, high = ranges["price"][t, bus]
            values["demand_full"][t, consumer, name] = (size, _excess(bid - low))
            values["demand_idle"][t, consumer, name] = (size, _excess(high - bid))
    return values


@dataclass
class Staircase:
    period: int
    number: int
    bottom: float
    top: float
    buses: list[str] = field(default_factory=list)
    unit: str | None = None
    steps: list[float] = field(default_factory=list)
    net_supply: list[float] = field(default_factory=list)  # above the bottom, then above each step
    bottom_rent: float = 0.0

    def step_of(self, price: float) -> int:
        """Return the step of a price, counted from 1. Zero is below the range, and one past the last step is above
        it."""
        return 0 if price < self.bottom else bisect_left(self.steps, price) + 1


@dataclass
class Staircases:
    all: list[Staircase] = field(default_factory=list)
    of_bus: dict[Index, Staircase] = field(default_factory=dict)
    of_unit: dict[Index, Staircase] = field(default_factory=dict)

    def facing(self, t: int, block: Block) -> Staircase:
        return self.of_unit.get((t, block.holder)) or self.of_bus[t, block.bus]


def build_staircases(market: Market, ranges: Ranges, islands: list[Island] | None) -> Staircases:
    """Return the staircases of the tight form. Without `islands`, nothing is known about the network, and every bus has
    its own staircase."""
    result, linked = Staircases(), ranges.linked_units(market)
    for t in market.periods:
        stairs: list[Staircase] = []
        for zone in [[bus] for bus in market.buses] if islands is None else price_zones(islands, ranges, t):
            bottom = max(ranges["price"][t, bus][0] for bus in zone)
            top = max(bottom, min(ranges["price"][t, bus][1] for bus in zone))
            stairs.append(Staircase(t, len(stairs) + 1, bottom, top, buses=zone))
            result.of_bus.update({(t, bus): stairs[-1] for bus in zone})
        for u in linked:
            bottom, top = faced_price(ranges, t, u, market.units[u].bus)
            stairs.append(Staircase(t, len(stairs) + 1, bottom, max(bottom, top), unit=u))
            result.of_unit[t, u] = stairs[-1]
        _lay_steps(market, result, stairs, t)
        result.all += stairs
    return result


def _lay_steps(market: Market, result: Staircases, stairs: list[Staircase], t: int) -> None:
    # A block's size counts as positive for supply and negative for demand; the company's marks count as zero.
    marks: dict[int, list[tuple[float, float]]] = {stair.number: [] for stair in stairs}
    forced = dict.fromkeys(marks, 0.0)
    for block in market.supply[t]:
        own = market.units[block.holder].own
        marks[result.facing(t, block).number] += (
            [(market.floor, 0.0), (market.cap, 0.0)] if own else [(block.price, block.free)]
        )
        if block.least and not own:
            stair = result.facing(t, block)
            forced[stair.number] += block.least
            stair.bottom_rent += block.least * (stair.bottom - block.price)
    for block in market.demand[t]:
        marks[result.of_bus[t, block.bus].number].append((block.price, -block.size))
    for stair in stairs:
        found = marks[stair.number]
        stair.steps = sorted({price for price, _ in found if stair.bottom <= price <= stair.top})
        gains = [forced[stair.number] + sum(size for _, size in found if size < 0)] + [0.0] * (len(stair.steps) + 1)
        for price, size in found:
            if size:
                gains[stair.step_of(price)] += abs(size)
                stair.bottom_rent += max(0.0, size * (stair.bottom - price))
        stair.net_supply = [round(total, 12) + 0.0 for total in accumulate(gains[:-1])]
