"""What the network's physics proves: how far prices can differ, and which limits cannot bind."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse

from ..case import connected
from .matrix import Mask, Vector
from .model import Market
from .ranges import NETWORK_PAIRS, Ranges, round_all_up, round_up
from .records import Block, Line

_SAME = 1e-11
_WORST_CONDITION = 1e11


@dataclass
class Island:
    """`effect` has a row for each limited flow and each angle: its change per MW injected at each bus."""

    buses: list[str]
    limited: list[tuple[str, str]]  # ("flow", line) or ("angle", bus)
    limits: Vector
    effect: Vector | None  # None if negative reactances leave the flows undetermined

    def priced(self, ranges: Ranges, t: int) -> Mask:
        """Which limits can still have a price."""
        duals = (ranges.most(f"{k}_max_dual", (t, n)) + ranges.most(f"{k}_min_dual", (t, n)) for k, n in self.limited)
        return np.fromiter(duals, float, len(self.limited)) > 0

    def price_spread_per_rent(self, priced: Mask | bool = True) -> float:
        """Price gaps are sums of dual x effect, and each dual costs its limit in rents."""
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
    """The price of a border need be no more than the gap between its two prices."""
    for t in market.periods:
        for name, border in market.borders[t].items():
            start, end = ranges["price"][t, border.start], ranges["price"][t, border.end]
            for dual, gap in (("transfer_max_dual", end[1] - start[0]), ("transfer_min_dual", start[1] - end[0])):
                ranges.narrow(dual, (t, name), 0.0, round_up(gap) if gap > 0 else 0.0)


def output_range(market: Market, ranges: Ranges, t: int, block: Block) -> tuple[float, float]:
    (low, high), (start, full) = faced_price(ranges, t, block.holder, block.bus), market.offer_range(block)
    return block.size if low > full else block.least, block.size if high >= start else block.least


def faced_price(ranges: Ranges, t: int, unit: str, bus: str) -> tuple[float, float]:
    """The range of the price at a unit's bus less its link value."""
    low, high = ranges["price"][t, bus]
    link_low, link_high = ranges["link_value"].get((t, unit), (0.0, 0.0))
    return low - link_high, high - link_low


def most_effect(effect: Vector, low: Vector, high: Vector, total: float = 0.0) -> Vector:
    """For each row, the maximum over injections within their ranges that sum to `total`: fill the best buses first."""
    order = np.argsort(-effect, axis=1)
    room = (high - low)[order]
    taken = np.clip(total - low.sum() - (np.cumsum(room, axis=1) - room), 0, room)
    return effect @ low + (np.take_along_axis(effect, order, axis=1) * taken).sum(axis=1)


def most_price_gaps(per_dual: Vector, most_duals: Vector, limits: Vector, most_rent: float) -> Vector:
    """How far each price can lie beyond another, if each limit's dual moves it by a row of `per_dual`. No dual exceeds
    its most, and together they earn no more than the network's rent."""
    gains = np.maximum(0, per_dual)
    each_at_most = most_duals @ gains
    if math.isinf(most_rent) or not limits.all():
        return each_at_most
    return np.minimum(each_at_most, most_rent * (gains / limits[:, None]).max(axis=0, initial=0))


def price_zones(islands: list[Island], ranges: Ranges, t: int) -> list[list[str]]:
    """Groups of buses whose prices are equal, because every limit that can have a price feels them alike."""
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
