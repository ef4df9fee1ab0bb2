"""The things that a market is made of, as plain numbers."""

import math
from typing import Any, NamedTuple

Index = tuple[Any, ...]
Values = dict[str, dict[Index, float]]  # by variable, then by subscripts; a user's own in the user's units


class Block(NamedTuple):
    holder: str  # a unit, a consumer, or the number of a contract
    name: str
    bus: str
    size: float
    price: float
    least: float = 0.0  # what its unit's minimum or initial output forces on it
    out_of_reach: float = 0.0  # what it has beyond `size`, which the ramp from the initial output cannot reach

    @property
    def free(self) -> float:
        return self.size - self.least


class Unit(NamedTuple):
    """Its ramps are per period, and its energy is power summed over the periods."""

    bus: str
    own: bool
    ramp_up: float
    ramp_down: float
    energy_limit: float
    min_output: float = 0.0
    initial_output: float = math.nan

    @property
    def is_forced(self) -> bool:
        return self.min_output > 0 or not math.isnan(self.initial_output)

    def output_limits(self, t: int) -> tuple[float, float]:
        if t > 1 or math.isnan(self.initial_output):
            return self.min_output, math.inf
        return max(self.min_output, self.initial_output - self.ramp_down), self.initial_output + self.ramp_up


class Border(NamedTuple):
    """An interconnector in one period."""

    start: str
    end: str
    capacity: float
    reverse_capacity: float


class Line(NamedTuple):
    start: str
    end: str
    susceptance: float
    capacity: float
