"""The staircases of the tight form: the offers and bids within each range of prices, in order."""

from bisect import bisect_left
from dataclasses import dataclass, field
from itertools import accumulate

from ...market.islands import Island, faced_price, price_zones
from ...market.model import Market
from ...market.ranges import Ranges
from ...market.records import Block, Index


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
        """Counted from 1; 0 is below the range, and one past the last step is above it."""
        return 0 if price < self.bottom else bisect_left(self.steps, price) + 1


@dataclass
class Staircases:
    all: list[Staircase] = field(default_factory=list)
    of_bus: dict[Index, Staircase] = field(default_factory=dict)
    of_unit: dict[Index, Staircase] = field(default_factory=dict)

    def facing(self, t: int, block: Block) -> Staircase:
        return self.of_unit.get((t, block.holder)) or self.of_bus[t, block.bus]


def build_staircases(market: Market, ranges: Ranges, islands: list[Island] | None) -> Staircases:
    """Without `islands`, nothing is known about the network, and every bus has its own staircase."""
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
