"""The things that a market is made of, as plain numbers."""

import math
from collections.abc import Iterable
from functools import partial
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


as_block = partial(tuple.__new__, Block)  # from all of its fields, in half the time that `Block` takes


class Unit(NamedTuple):
    """A `Unit` has ramps per period, and its energy is power summed over the periods."""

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


class Plant(NamedTuple):
    """`Plant` is a unit whose limits the company keeps by its offers. Ramps and times are per period, and money per
    hour."""

    start_cost: float
    stable: float  # the least that it gives while it is on
    minimum: float  # the least that it ever gives, as far as that is available
    rise: float
    fall: float
    periods_up: int
    periods_down: int
    initial: float  # NaN if it is off before the first period, and no ramp holds into that
    periods_held: int = 0  # the first ones, in which it must stay on or off as it was
    no_load: tuple[float, ...] = ()  # by period, what being on costs beyond its blocks' prices. Empty if nothing

    def no_load_in(self, periods: tuple[int, ...]) -> list[float]:
        return [self.no_load[t - 1] if self.no_load else 0.0 for t in periods]

    @property
    def is_committed(self) -> bool:
        """Return whether being on differs from giving next to nothing."""
        return bool(self.start_cost or self.stable or max(self.periods_up, self.periods_down) > 1 or self.periods_held)


class Store(NamedTuple):
    """A `Store` has its energy as power summed over the periods."""

    bus: str
    own: bool
    power: float
    charge_power: float
    energy: float
    initial: float  # NaN if it is cyclic
    final: float
    cost: float
    charge_efficiency: float
    discharge_efficiency: float
    retention: float  # the share of the level that is left after a period

    @property
    def is_cyclic(self) -> bool:
        return math.isnan(self.initial)

    def offer_at(self, worth: float) -> float:
        """Return the price from which it discharges, if stored energy has this worth."""
        return self.cost + worth / self.discharge_efficiency

    def bid_at(self, worth: float) -> float:
        """Return the price up to which it charges."""
        return self.charge_efficiency * worth

    def gain(self, charged: float, discharged: float) -> float:
        """Return what these MW add to the level."""
        return self.charge_efficiency * charged - discharged / self.discharge_efficiency


class Trade(NamedTuple):
    """`Trade` is a quantity that the company chooses, as a supply block. A purchase has negative MW, and its value as
    cost."""

    block: Block
    variable: str
    subscripts: Index
    sign: int  # of the variable in the block's MW

    @property
    def is_of_a_store(self) -> bool:
        return self.variable in ("mw_discharged", "mw_charged")

    @property
    def most_below_the_floor(self) -> float:
        """Return what it sells at any price: only what is forced."""
        return max(self.block.least, 0.0)

    @property
    def least_above_the_cap(self) -> float:
        """Return what it must sell above the cap: a unit runs fully and nothing is bought, but a store may rest."""
        return 0.0 if self.variable == "mw_discharged" else self.block.size


class Border(NamedTuple):
    """`Border` is an interconnector in one period."""

    start: str
    end: str
    capacity: float
    reverse_capacity: float


class Line(NamedTuple):
    start: str
    end: str
    susceptance: float
    capacity: float


class ProductStep(NamedTuple):
    """`ProductStep` is a step in the company's offer of something other than energy, in the user's units. A negative
    size is a bid."""

    period: int
    variable: str
    subscripts: Index
    size: float
    price: float


def merge_values(parts: Iterable[Values]) -> Values:
    merged: Values = {}
    for part in parts:
        for name, values in part.items():
            merged.setdefault(name, {}).update(values)
    return merged


def converted(values: Values, factors: dict[str, float]) -> Values:
    """Return the values with each variable that has a factor multiplied by it."""
    return values | {
        name: {index: value * factor for index, value in values[name].items()}
        for name, factor in factors.items()
        if factor != 1 and name in values
    }
