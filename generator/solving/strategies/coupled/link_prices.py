"""The duals of a unit's ramps and water, restated so that an hour by itself knows more about them.

A ramp's dual lowers the unit's link value in one hour, and raises it in the hour that is a full ramp higher. So the
duals form paths along ramps that bind: from an hour in which the unit is pushed on, to one in which it is held back.
A path of k hours needs k ramps' worth of room, and no hour is both pushed and held.
"""

from collections.abc import Iterator
from typing import NamedTuple

from ....market.model import Market
from ....market.ranges import Ranges
from ....market.records import Index
from ... import effort

HELD, PUSHED = 1, -1
WATER = 0  # in place of a path's length
_ROUNDING = 1e-6


class End(NamedTuple):
    """A part of a link value: all paths of about one length that end, or start, in one hour."""

    period: int
    unit: str
    sign: int
    length: int


class Part(NamedTuple):
    end: End
    level: float  # the least output at which the unit can be held, or the most at which it can be pushed


class Path(NamedTuple):
    """A rival's water is a path too, which holds the unit back in every hour."""

    ends: dict[End, float]  # each with the least output that holding needs there, or the most that pushing allows
    rent: float  # for each unit of its dual
    most: float

    @property
    def is_water(self) -> bool:
        return any(end.length == WATER for end in self.ends)


def paths_of(market: Market, ranges: Ranges) -> list[Path]:
    least: dict[Index, float] = dict.fromkeys(market.capacity, 0.0)
    for t in market.periods:
        for block in market.supply[t]:
            least[t, block.holder] += block.least
    paths = []
    for u in (u for u in market.linked_units if not market.units[u].own):
        if most := ranges.most("energy_max_dual", (u,)):
            everywhere = {End(t, u, HELD, WATER): least[t, u] for t in market.periods}
            paths.append(Path(everywhere, market.units[u].energy_limit, most))
        for low in market.periods:
            for high, climb, most in _climbs_from(market, ranges, u, low, least[low, u]):
                length = min(abs(high - low), effort.LONGEST_PATH_TOLD_APART)
                pushed, held = End(low, u, PUSHED, length), End(high, u, HELD, length)
                ends = {pushed: market.capacity[high, u] - climb, held: least[low, u] + climb}
                paths.append(Path(ends, climb, most))
    return paths


def parts_of(paths: list[Path]) -> list[Part]:
    levels: dict[End, float] = {}
    for path in paths:
        for end, level in path.ends.items():
            loosest = min if end.sign == HELD else max
            levels[end] = loosest(level, levels.get(end, level))
    return [Part(end, level) for end, level in levels.items()]


def _climbs_from(market: Market, ranges: Ranges, u: str, low: int, least: float) -> Iterator[tuple[int, float, float]]:
    """Each hour that ramps which bind can lead up to, with the MW climbed and the most of the path's dual."""
    unit = market.units[u]
    for step, ramp, dual in ((1, unit.ramp_up, "rise_max_dual"), (-1, unit.ramp_down, "fall_max_dual")):
        t, climb, most = low, 0.0, float("inf")
        while most := min(most, ranges.most(dual, (max(t, t + step), u))):
            t, climb = t + step, climb + ramp
            if least + climb > market.capacity[t, u] + _ROUNDING:
                break
            yield t, climb, most
