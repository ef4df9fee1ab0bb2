"""One hour of a coupled subproblem as arrays, with the multipliers' terms in its objective.

At each corner of a zone's staircase, its linked rivals can make several outputs. The LP gets a column for each vertex
of the hull of those. That leaves nothing to branch on but the prices, as in a plain period.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....market.islands import islands_of
from ....market.linear_market import Positions
from ....market.matrix import Vector
from ....market.model import Market
from ....market.ranges import ZERO, Ranges
from ... import effort
from ..single_period.arrays import Period
from ..single_period.relaxation import Columns, Relaxation
from .linked_units import LinkedUnit


@dataclass(frozen=True)
class Hour:
    """Other hours see the company's blocks, and then each linked unit's output and the parts of its link value."""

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
    """What one unit does in each of its zone's columns."""

    number: int
    first_column: int
    outputs: Vector
    link_values: Vector
    parts: Positions


class LinkedRelaxation(Relaxation[LinkedPeriod]):
    def seen_by_others(self, x: Vector) -> Vector:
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
        """At a vertex, each unit has taken the steps of its own hull that are steeper than some slope."""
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
    """With more corners where linked rivals are, since the tree can split a range of prices only at a corner."""

    def _marks(self) -> tuple[Positions, Vector]:
        zone, price = super()._marks()
        linked = np.unique(self.zone[[self.period.position[unit.bus] for unit in self.period.units]])
        even = np.linspace(self.low[linked], self.high[linked], effort.MARKS_IN_A_RANGE + 2)[1:-1]
        return np.r_[zone, np.tile(linked, len(even))], np.r_[price, even.ravel()]


def _distinct_in_each_row(slopes: Vector) -> tuple[Positions, Vector]:
    """Their rows and values, plus infinity aside."""
    rising = np.sort(slopes, axis=1)
    row, column = np.nonzero(rising < np.c_[rising[:, 1:], np.full(len(rising), np.inf)])
    return row, rising[row, column]
