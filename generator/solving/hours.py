"""One hour of a coupled subproblem, cut loose from the others and priced by Lagrange multipliers.

A ramp's dual lowers the unit's link value in one hour, and raises it in the hour that is a full ramp higher. So the
duals form paths along ramps that bind: from an hour in which the unit is pushed on, to one in which it is held back.
A path of k hours needs k ramps' worth of room, and no hour is both pushed and held.

A rival whose ramps or water join the hours faces its bus's price less its link value, so at one price it may make any
of several outputs. Multipliers pay for the output, and for each part of the link value.

At each corner of a zone's staircase, its linked rivals can make several outputs. The LP gets a column for each vertex
of the hull of those. That leaves nothing to branch on but the prices, as in a plain period.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..ampl.rendering.library import Templates
from ..market.linear_market import Outcome, Positions
from ..market.matrix import Mask, Vector
from ..market.model import Market
from ..market.ranges import ZERO, Interval, Ranges, islands_of
from ..market.records import Index
from ..runtime.deadline import Deadline
from .branching import SHARE_FOR_NARROWING, Tree, tighten_bounds
from .case_clearing import CaseClearing
from .heuristics import scan_prices
from .one_price import Period
from .relaxation import Columns, Relaxation

LONGEST_PATH_TOLD_APART = 3  # in hours; longer paths of ramps share a multiplier
MARKS_IN_A_RANGE = 24  # prices at which an hour's tree may split a zone with linked rivals; more slow its LP
HELD, PUSHED = 1, -1
WATER = 0  # in place of a path's length
_ROUNDING = 1e-6
_DECIMALS = 9  # slopes that agree to these are one


class End(NamedTuple):
    """`End` is a part of a link value: all paths of about one length that end, or start, in one hour."""

    period: int
    unit: str
    sign: int
    length: int


class Part(NamedTuple):
    end: End
    level: float  # the least output at which the unit can be held, or the most at which it can be pushed


class Path(NamedTuple):
    """A `Path` is a run of ramps that bind. A rival's water is a path too, which holds the unit back in every hour."""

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
                length = min(abs(high - low), LONGEST_PATH_TOLD_APART)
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
    """Yield each hour that ramps which bind can lead up to, with the MW climbed and the most of the path's dual."""
    unit = market.units[u]
    for step, ramp, dual in ((1, unit.ramp_up, "rise_max_dual"), (-1, unit.ramp_down, "fall_max_dual")):
        t, climb, most = low, 0.0, float("inf")
        while most := min(most, ranges.most(dual, (max(t, t + step), u))):
            t, climb = t + step, climb + ramp
            if least + climb > market.capacity[t, u] + _ROUNDING:
                break
            yield t, climb, most


class Choices(NamedTuple):
    """`Choices` holds the best link value at each of some prices, in rows, and at each level of output, in columns."""

    worth: Vector  # minus infinity where no link value brings that output about
    link_value: Vector
    part: Positions  # the one that takes it


class LinkedUnit:
    def __init__(self, market: Market, t: int, name: str, parts: list[Part], link_range: Interval) -> None:
        self.name, self.bus, self.parts, self._link_range = name, market.units[name].bus, parts, link_range
        blocks = [block for block in market.supply[t] if block.holder == name]
        free = sorted((block.price, block.size - block.least) for block in blocks if block.size > block.least)
        self._offers, sizes = np.array(free, dtype=float).reshape(-1, 2).T
        self._tops = sum(block.least for block in blocks) + np.r_[0, np.cumsum(sizes)]

        self.levels = self._tops
        for part in parts:
            if self._tops[0] < part.level < self._tops[-1] and np.abs(self.levels - part.level).min() > _ROUNDING:
                self.levels = np.sort(np.r_[self.levels, part.level])
        # The prices that it may face at each level lie between the offers on either side.
        padded = np.r_[-np.inf, self._offers, np.inf]
        self._lowest_faced = padded[np.searchsorted(self._tops, self.levels, side="left")]
        self._highest_faced = padded[np.searchsorted(self._tops, self.levels, side="right")]

    def output_if_free(self, prices: Vector, is_after: Mask) -> Vector:
        """Return the output with no link value. A block at that very price runs at the corner after its step."""
        before, after = (np.searchsorted(self._offers, prices, side=side) for side in ("left", "right"))
        return self._tops[np.where(is_after, after, before)]

    def choices(self, prices: Vector, gains: Vector) -> Choices:
        """Return the unit's best choices. `gains` is what the multipliers pay for a MW, and then for a unit of each
        part."""
        least, most = prices[:, None] - self._highest_faced, prices[:, None] - self._lowest_faced
        least[:, -1] = np.minimum(self._link_range[0], most[:, -1])
        most[:, 0] = np.maximum(self._link_range[1], least[:, 0])
        (held_part, if_held), (pushed_part, if_pushed) = self._best_parts(gains, HELD), self._best_parts(gains, PUSHED)
        most = np.where(held_part < 0, np.minimum(most, 0), most)
        least = np.where(pushed_part < 0, np.maximum(least, 0), least)

        def worth(link_value: Vector) -> Vector:
            return link_value * np.where(link_value > 0, self.levels + if_held, self.levels - if_pushed)

        best = np.clip(0, least, most)
        for end in (least, most):
            best = np.where(worth(end) > worth(best), end, best)
        total = np.where(least <= most, worth(best) + gains[0] * self.levels, -np.inf)
        return Choices(total, best, np.where(best > 0, held_part, pushed_part))

    def _best_parts(self, gains: Vector, sign: int) -> tuple[Positions, Vector]:
        """Return, at each level, the part of that sign that is paid most, and what it is paid. It is -1 if none is
        allowed."""
        best, paid = np.full(len(self.levels), -1), np.zeros(len(self.levels))
        for at, (part, gain) in enumerate(zip(self.parts, gains[1:].tolist(), strict=True)):
            if part.end.sign == sign:
                is_better = (sign * (self.levels - part.level) >= -_ROUNDING) & ((best < 0) | (gain > paid))
                best[is_better], paid[is_better] = at, gain
        return best, paid

    def slopes(self, worth: Vector) -> Vector:
        """Return the slopes of the least concave function above each row, from one level to the next. They are infinite
        beyond the levels that can be reached."""
        with np.errstate(invalid="ignore", divide="ignore"):
            chords = (worth[:, None, :] - worth[:, :, None]) / (self.levels - self.levels[:, None])
        steepest_to_here_or_on = np.fmax.accumulate(chords[:, :, ::-1], axis=2)[:, :, ::-1]
        flattest_from_here_or_before = np.fmin.accumulate(steepest_to_here_or_on, axis=1)
        return np.diagonal(flattest_from_here_or_before, offset=1, axis1=1, axis2=2).round(_DECIMALS)


@dataclass(frozen=True)
class Hour:
    """An `Hour` is one period under Lagrange multipliers. Other hours see the company's blocks, and then each linked
    unit's output and the parts of its link value."""

    market: Market
    ranges: Ranges
    units: list[LinkedUnit]
    gains: Vector  # what the multipliers pay for each of those


class LinkedPeriod(Period):
    def __init__(self, hour: Hour) -> None:
        super().__init__(hour.market, islands_of(hour.market))
        market, names = hour.market, {unit.name for unit in hour.units}
        self.units, self.gains = hour.units, hour.gains
        self.starts = len(self.cost) + np.cumsum([0] + [1 + len(unit.parts) for unit in hour.units])  # in the gains
        self.cost = self.cost - hour.gains[: len(self.cost)]
        rivals = market.rival_blocks(self.t)
        self.other_is_linked[: len(rivals)] = [block.holder in names for block in rivals]
        self.own_is_linked[:] = [hour.ranges["link_value"].get(index[:2], ZERO) != ZERO for index in market.trades]


class _Behind(NamedTuple):
    """`_Behind` holds what one unit does in each of its zone's columns."""

    number: int
    first_column: int
    outputs: Vector
    link_values: Vector
    parts: Positions


class LinkedRelaxation(Relaxation[LinkedPeriod]):
    def coupling_values(self, x: Vector) -> Vector:
        seen, starts = np.zeros(len(self.period.gains)), self.period.starts
        seen[: starts[0]] = x[self.outputs]
        for number, first, outputs, link_values, parts in self._behind:
            weights = x[self.weights[first : first + len(outputs)]]
            seen[starts[number]] = weights @ outputs
            np.add.at(seen, starts[number] + 1 + parts, weights * np.abs(link_values))
        return seen

    def _columns_to_mix(self) -> Columns:
        period, by_zone = self.period, dict[int, list[int]]()
        for number, unit in enumerate(period.units):
            by_zone.setdefault(self.zone[period.position[unit.bus]], []).append(number)
        self._behind: list[_Behind] = []
        zones, count = [], 0
        for zone in range(self.count):
            corners = np.arange(self.first[zone], self.last[zone] + 1)
            plain = Columns(corners, self.corner_supply[corners], np.zeros(len(corners)))
            zones.append(self._hull(corners, by_zone[zone], count) if zone in by_zone else plain)
            count += len(zones[-1].corner)
        return Columns(*map(np.concatenate, zip(*zones, strict=True)))

    def _hull(self, corners: Positions, numbers: list[int], first_column: int) -> Columns:
        """Return the vertices of the linked rivals' hull. At a vertex, each unit has taken the steps of its own hull
        that are steeper than some slope."""
        period, prices = self.period, self.corner_price[corners]
        units = [period.units[number] for number in numbers]
        gains = [period.gains[period.starts[number] : period.starts[number + 1]] for number in numbers]
        choices = [unit.choices(prices, paid) for unit, paid in zip(units, gains, strict=True)]
        slopes = [unit.slopes(each.worth) for unit, each in zip(units, choices, strict=True)]
        row, slope = _distinct_in_each_row(np.hstack([*slopes, np.full((len(corners), 1), -np.inf)]))

        supply, gain = self.corner_supply[corners][row], np.zeros(len(row))
        for number, unit, choice, steps in zip(numbers, units, choices, slopes, strict=True):
            level = np.count_nonzero(steps[row] > slope[:, None], axis=1)
            outputs = unit.levels[level]
            supply += outputs - unit.output_if_free(prices, self.corner_is_after[corners])[row]
            gain += choice.worth[row, level]
            self._behind.append(
                _Behind(number, first_column, outputs, choice.link_value[row, level], choice.part[row, level])
            )
        return Columns(corners[row], supply, gain)


class FineRelaxation(LinkedRelaxation):
    """A `FineRelaxation` has more corners where linked rivals are, since the tree can split a range of prices only at a
    corner."""

    def _marks(self) -> tuple[Positions, Vector]:
        zone, price = super()._marks()
        linked = np.unique(self.zone[[self.period.position[unit.bus] for unit in self.period.units]])
        even = np.linspace(self.low[linked], self.high[linked], MARKS_IN_A_RANGE + 2)[1:-1]
        return np.r_[zone, np.tile(linked, len(even))], np.r_[price, even.ravel()]


def _distinct_in_each_row(slopes: Vector) -> tuple[Positions, Vector]:
    """Return the rows and values of the distinct slopes in each row, plus infinity aside."""
    rising = np.sort(slopes, axis=1)
    row, column = np.nonzero(rising < np.c_[rising[:, 1:], np.full(len(rising), np.inf)])
    return row, rising[row, column]


class Point(NamedTuple):
    """A `Point` is a solution of an hour's relaxation."""

    worth: float  # with no multipliers
    seen: Vector  # what the other hours see of it
    prices: dict[Index, float]

    def worth_under(self, gains: Vector) -> float:
        return self.worth + float(gains @ self.seen)


def trial_hour(market: Market, deadline: Deadline) -> Outcome | None:
    """Return good offers, as if nothing joined this hour to the others."""
    return scan_prices(CaseClearing(Templates(), market, with_company=False), deadline)


def solve_hour(hour: Hour, known: float, slack: float, deadline: Deadline) -> tuple[float, list[Point]]:
    """Return a bound on its objective, and the points met on the way. The value `known` is reached by an earlier
    point."""
    period = LinkedPeriod(hour)
    rough = LinkedRelaxation(period, period.box_of(hour.ranges))
    relaxation = FineRelaxation(period, tighten_bounds(rough, known, deadline.share(SHARE_FOR_NARROWING)).box)
    found: list[Point] = []

    def keep(x: Vector, is_equilibrium: bool) -> float:
        if not is_equilibrium:
            return known
        seen, value = relaxation.coupling_values(x), relaxation.matrix.objective(x)
        prices = zip(period.buses, x[relaxation.prices][relaxation.zone].tolist(), strict=True)
        found.append(Point(value - float(hour.gains @ seen), seen, {(period.t, bus): p for bus, p in prices}))
        return value

    tree = Tree(relaxation, keep, known, 0.0, slack=slack)
    tree.grow(deadline)
    return max(tree.bound, known), found


def narrow_hour(hour: Hour, least: float, deadline: Deadline) -> Ranges:
    """Return the ranges of all points whose objective reaches `least`."""
    period = LinkedPeriod(hour)
    narrow = tighten_bounds(LinkedRelaxation(period, period.box_of(hour.ranges)), least, deadline)
    return period.narrowed(hour.ranges, narrow.box)
