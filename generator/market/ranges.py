"""Ranges that keep an optimum, which are the source of every big-M, and what the network's physics proves of them.

The duals of a rival's store are those of its own best plan at the prices, and any optimal ones earn it the same rent.
At a vertex of those, each water value is tied through periods of standing loss to zero, or to a price at which the
store is indifferent.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..case import connected
from .components import COMPONENTS
from .components.demand import Demand, OwnDemand
from .components.network import Interconnectors, Network
from .components.stores import Stores
from .components.supply import EnergyLimits, Ramps, Units
from .matrix import Mask, Vector
from .model import Market
from .records import Block, Index, Line

Interval = tuple[float, float]
UNBOUNDED: Interval = (-math.inf, math.inf)
ZERO: Interval = (0.0, 0.0)
# The pairs of the bundled templates, each with its dual.
NETWORK_PAIRS, BORDER_PAIRS = Network.pairs(), Interconnectors.pairs()
LINK_PAIRS, BLOCK_PAIRS = Ramps.pairs() | EnergyLimits.pairs(), Units.pairs() | Demand.pairs()
STORE_AND_PURCHASE_PAIRS = Stores.pairs() | OwnDemand.pairs()
BUNDLED_PAIRS = {pair: dual for component in COMPONENTS for pair, dual in component.pairs().items()}
MOST_GROWTH = 1e4  # beyond this no solver could use the range, so it is assumed
_SAME = 1e-11
_WORST_CONDITION = 1e11


@dataclass
class Ranges:
    """`Ranges` holds intervals by variable name and subscripts.

    `pairs` holds the largest slack and dual of pairs that were bounded on an edited model's own matrix. Those
    of a user's pairs are in the user's units.
    `assumed` names the variables whose range could not be proved.
    """

    of: dict[str, dict[Index, Interval]] = field(default_factory=dict)
    pairs: dict[str, dict[Index, Interval]] = field(default_factory=dict)
    assumed: set[str] = field(default_factory=set)

    def __getitem__(self, name: str) -> dict[Index, Interval]:
        return self.of.setdefault(name, {})

    def narrow(self, name: str, index: Index, low: float = -math.inf, high: float = math.inf) -> None:
        old_low, old_high = self[name].get(index, UNBOUNDED)
        # Clamping keeps the interval from turning inside out on rounding noise.
        low = min(max(old_low, low), old_high)
        self[name][index] = (low, max(min(old_high, high), low))

    def most(self, name: str, index: Index) -> float:
        return self.of[name].get(index, ZERO)[1] if name in self.of else 0.0

    def copy(self) -> "Ranges":
        return merge_ranges([self])

    def within(self, periods: Iterable[int]) -> "Ranges":
        inside = set(periods)

        def select(tables: dict[str, dict[Index, Interval]]) -> dict[str, dict[Index, Interval]]:
            return {name: {i: v for i, v in table.items() if i and i[0] in inside} for name, table in tables.items()}

        return Ranges(select(self.of), select(self.pairs), set(self.assumed))

    def linked_units(self, market: Market) -> list[str]:
        """Return the units whose link value can be other than zero."""
        linked = {u for (_, u), interval in self["link_value"].items() if interval != ZERO}
        for name in LINK_PAIRS.values():
            linked |= {index[-1] for index, (_, high) in self[name].items() if high > 0}
        return [u for u in market.units if u in linked]


def merge_ranges(parts: Iterable[Ranges]) -> Ranges:
    """Merge ranges. Later parts replace the intervals of earlier ones."""
    merged = Ranges()
    for part in parts:
        for target, source in ((merged.of, part.of), (merged.pairs, part.pairs)):
            for name, table in source.items():
                target.setdefault(name, {}).update(table)
        merged.assumed |= part.assumed
    return merged


def round_up(value: float) -> float:
    """Return a short decimal safely above a bound, so that a solver's tolerance cannot have cut anything off."""
    if not math.isfinite(value):
        return value
    digits = min(3, 5 - math.floor(math.log10(abs(value) + 1)))
    return round(math.ceil((value + 1e-4 + 1e-6 * abs(value)) * 10.0**digits) / 10.0**digits, digits) + 0.0


def round_all_up(values: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.ceil((values + 1e-4 + 1e-6 * np.abs(values)) * 1000) / 1000


def round_down(value: float) -> float:
    return -round_up(-value) + 0.0


def with_margin(profit: float) -> float:
    """Return slightly less than a profit reached, so that rounding in an LP cannot cut its own point off."""
    return profit - 1e-5 - 1e-7 * abs(profit)


def growth_of(market: Market, name: str) -> float:
    """Return the most that standing losses can multiply a value by."""
    return 1 / max(market.stores[name].retention ** (len(market.periods) - 1), 1 / (2 * MOST_GROWTH))


def water_value_range(market: Market, ranges: Ranges, name: str) -> Interval:
    store, values = market.stores[name], [0.0]
    for price in (end for t in market.periods for end in ranges["price"][t, store.bus]):
        values += [(price - store.cost) * store.discharge_efficiency, price / store.charge_efficiency]
    growth = growth_of(market, name)
    return round_down(growth * min(values)), round_up(growth * max(values))


@dataclass
class Island:
    """An `Island` is a set of buses that lines join. `effect` has a row for each limited flow and each angle: its
    change per MW injected at each bus."""

    buses: list[str]
    limited: list[tuple[str, str]]  # ("flow", line) or ("angle", bus)
    limits: Vector
    effect: Vector | None  # None if negative reactances leave the flows undetermined

    def priced(self, ranges: Ranges, t: int) -> Mask:
        """Return which limits can still have a price."""
        duals = (ranges.most(f"{k}_max_dual", (t, n)) + ranges.most(f"{k}_min_dual", (t, n)) for k, n in self.limited)
        return np.fromiter(duals, float, len(self.limited)) > 0

    def price_spread_per_rent(self, priced: Mask | bool = True) -> float:
        """Return how far a unit of rent can part two prices. Price gaps are sums of dual x effect, and each dual costs
        its limit in rents."""
        if self.effect is None:
            return math.inf
        reach = np.ptp(self.effect, axis=1) * priced
        with np.errstate(divide="ignore"):
            return float(np.max(reach[reach > _SAME] / self.limits[reach > _SAME], initial=0.0))


def islands_of(market: Market) -> list[Island]:
    return _islands(market.references, tuple(market.lines.items()), market.angle_limit)


@lru_cache(maxsize=2)  # every subproblem of a market asks for the same network
def _islands(references: tuple[str, ...], lines: tuple[tuple[str, Line], ...], angle_limit: float) -> list[Island]:
    found = []
    for buses in connected.islands(references, ((line.start, line.end) for _, line in lines)):
        position = {bus: at for at, bus in enumerate(buses)}
        found.append(_island({name: line for name, line in lines if line.start in position}, position, angle_limit))
    return found


def _island(lines: dict[str, Line], position: dict[str, int], angle_limit: float) -> Island:
    ends = np.array([(position[line.start], position[line.end]) for line in lines.values()], dtype=int).ravel()
    entries = np.tile([1.0, -1.0], len(lines)), (np.repeat(np.arange(len(lines)), 2), ends)
    incidence = sparse.csr_array(entries, (len(lines), len(position)))
    flow_per_angle = sparse.csr_array(incidence * np.array([line.susceptance for line in lines.values()])[:, None])
    limits = np.array([line.capacity for line in lines.values()] + [angle_limit] * len(position))
    names = [("flow", name) for name in lines] + [("angle", bus) for bus in position]
    finite = np.isfinite(limits)
    island = Island(
        list(position), [name for name, kept in zip(names, finite, strict=True) if kept], limits[finite], None
    )
    laplacian, angles = (incidence.T @ flow_per_angle).toarray()[1:, 1:], np.zeros((len(position), len(position)))
    try:
        angles[1:, 1:] = np.linalg.inv(laplacian)
    except np.linalg.LinAlgError:
        return island
    if np.abs(laplacian).max(initial=0) * np.abs(angles).max() < _WORST_CONDITION:
        island.effect = np.vstack([flow_per_angle @ angles, angles])[finite]
    return island


def release_slack_limits(market: Market, islands: list[Island], ranges: Ranges) -> None:
    """Narrow flows and angles to what the price ranges let buses inject; a limit out of reach has no price."""
    priced = {t for name in NETWORK_PAIRS.values() for (t, _), (_, most) in ranges[name].items() if most > 0}
    for t in (t for t in market.periods if t in priced):
        least, most = _injection_ranges(market, ranges, t)
        for island in islands:
            if island.effect is None:
                continue
            low, high = (np.array([side[bus] for bus in island.buses]) for side in (least, most))
            highest, lowest = most_effect(island.effect, low, high), -most_effect(-island.effect, low, high)
            ends = (-round_all_up(-lowest)).tolist(), round_all_up(highest).tolist()
            for (kind, name), bottom, top in zip(island.limited, *ends, strict=True):
                ranges.narrow(kind, (t, name), bottom, top)
    release_unreached(market, ranges)


def release_unreached(market: Market, ranges: Ranges) -> None:
    for kind in ("flow", "angle"):
        for index, (low, high) in ranges[kind].items():
            limit = market.lines[index[1]].capacity if kind == "flow" else market.angle_limit
            if high < limit:
                ranges[f"{kind}_max_dual"][index] = (0.0, 0.0)
            if low > -limit:
                ranges[f"{kind}_min_dual"][index] = (0.0, 0.0)


def _injection_ranges(market: Market, ranges: Ranges, t: int) -> tuple[dict[str, float], dict[str, float]]:
    least, most = dict.fromkeys(market.buses, 0.0), dict.fromkeys(market.buses, 0.0)
    for block in market.supply[t]:
        low, high = output_range(market, ranges, t, block)
        least[block.bus] += low
        most[block.bus] += high
    prices = ranges["price"]
    for block in market.demand[t]:
        low, high = prices[t, block.bus]
        least[block.bus] -= block.size * (low <= block.price)
        most[block.bus] -= block.size * (high < block.price)
    for block in market.purchases[t]:
        least[block.bus] -= block.size
    for store in market.stores.values():
        least[store.bus] -= store.charge_power
        most[store.bus] += store.power
    for border in market.borders[t].values():
        least[border.start] -= border.capacity
        most[border.start] += border.reverse_capacity
        least[border.end] -= border.reverse_capacity
        most[border.end] += border.capacity
    return least, most


def narrow_borders(market: Market, ranges: Ranges) -> None:
    """Narrow the ranges of the borders' prices. The price of a border need be no more than the gap between its two
    prices."""
    for t in market.periods:
        for name, border in market.borders[t].items():
            start, end = ranges["price"][t, border.start], ranges["price"][t, border.end]
            for dual, gap in (("transfer_max_dual", end[1] - start[0]), ("transfer_min_dual", start[1] - end[0])):
                ranges.narrow(dual, (t, name), 0.0, round_up(gap) if gap > 0 else 0.0)


def output_range(market: Market, ranges: Ranges, t: int, block: Block) -> tuple[float, float]:
    (low, high), (start, full) = faced_price(ranges, t, block.holder, block.bus), market.offer_range(block)
    return block.size if low > full else block.least, block.size if high >= start else block.least


def faced_price(ranges: Ranges, t: int, unit: str, bus: str) -> tuple[float, float]:
    """Return the range of the price at a unit's bus less its link value."""
    low, high = ranges["price"][t, bus]
    link_low, link_high = ranges["link_value"].get((t, unit), (0.0, 0.0))
    return low - link_high, high - link_low


def most_effect(effect: Vector, low: Vector, high: Vector, total: float = 0.0) -> Vector:
    """Return each row's maximum over injections within their ranges that sum to `total`. The best buses are filled
    first."""
    order = np.argsort(-effect, axis=1)
    room = (high - low)[order]
    taken = np.clip(total - low.sum() - (np.cumsum(room, axis=1) - room), 0, room)
    return effect @ low + (np.take_along_axis(effect, order, axis=1) * taken).sum(axis=1)


def most_price_gaps(per_dual: Vector, most_duals: Vector, limits: Vector, most_rent: float) -> Vector:
    """Return how far each price can lie beyond another, if each limit's dual moves it by a row of `per_dual`. No dual
    exceeds its most, and together they earn no more than the network's rent."""
    gains = np.maximum(0, per_dual)
    each_at_most = most_duals @ gains
    if math.isinf(most_rent) or not limits.all():
        return each_at_most
    return np.minimum(each_at_most, most_rent * (gains / limits[:, None]).max(axis=0, initial=0))


def price_zones(islands: list[Island], ranges: Ranges, t: int) -> list[list[str]]:
    """Return groups of buses whose prices are equal, because every limit that can have a price feels them alike."""
    zones = []
    for island in islands:
        if island.effect is None:
            zones += [[bus] for bus in island.buses]
            continue
        effect = island.effect[island.priced(ranges, t)]
        if not len(effect):
            zones.append(list(island.buses))
            continue
        effect = effect / np.maximum(np.abs(effect).max(axis=1, keepdims=True), 1e-3)
        alike: dict[bytes, list[str]] = {}
        for bus, column in zip(island.buses, np.round(effect.T / _SAME).astype(np.int64), strict=True):
            alike.setdefault(column.tobytes(), []).append(bus)
        zones += alike.values()
    return zones
