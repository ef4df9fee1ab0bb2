"""Ranges that keep an optimum: the source of every big-M and of every staircase.

What a MWh in a rival's store can be worth, given the ranges of the prices.

The store's duals are those of its own best plan at the prices, and any optimal ones earn it the same rent. At a vertex
of those, each value is tied through periods of standing loss to zero, or to a price at which the store is indifferent.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from .components import COMPONENTS
from .components.demand import Demand, OwnDemand
from .components.network import Interconnectors, Network
from .components.stores import Stores
from .components.supply import EnergyLimits, Ramps, Units
from .model import Market
from .records import Index

Interval = tuple[float, float]
UNBOUNDED: Interval = (-math.inf, math.inf)
ZERO: Interval = (0.0, 0.0)
# The pairs of the bundled templates, each with its dual.
NETWORK_PAIRS, BORDER_PAIRS = Network.pairs(), Interconnectors.pairs()
LINK_PAIRS, BLOCK_PAIRS = Ramps.pairs() | EnergyLimits.pairs(), Units.pairs() | Demand.pairs()
STORE_AND_PURCHASE_PAIRS = Stores.pairs() | OwnDemand.pairs()
BUNDLED_PAIRS = {pair: dual for component in COMPONENTS for pair, dual in component.pairs().items()}
MOST_GROWTH = 1e4  # beyond this no solver could use the range, so it is assumed


@dataclass
class Ranges:
    """Intervals by variable name and subscripts.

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
        """The units whose link value can be other than zero."""
        linked = {u for (_, u), interval in self["link_value"].items() if interval != ZERO}
        for name in LINK_PAIRS.values():
            linked |= {index[-1] for index, (_, high) in self[name].items() if high > 0}
        return [u for u in market.units if u in linked]


def merge_ranges(parts: Iterable[Ranges]) -> Ranges:
    """Later parts replace the intervals of earlier ones."""
    merged = Ranges()
    for part in parts:
        for target, source in ((merged.of, part.of), (merged.pairs, part.pairs)):
            for name, table in source.items():
                target.setdefault(name, {}).update(table)
        merged.assumed |= part.assumed
    return merged


def round_up(value: float) -> float:
    """A short decimal safely above a bound, so that a solver's tolerance cannot have cut anything off."""
    if not math.isfinite(value):
        return value
    digits = min(3, 5 - math.floor(math.log10(abs(value) + 1)))
    return round(math.ceil((value + 1e-4 + 1e-6 * abs(value)) * 10.0**digits) / 10.0**digits, digits) + 0.0


def round_all_up(values: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.ceil((values + 1e-4 + 1e-6 * np.abs(values)) * 1000) / 1000


def round_down(value: float) -> float:
    return -round_up(-value) + 0.0


def with_margin(profit: float) -> float:
    """Slightly below a profit reached, so that rounding in an LP cannot cut its own point off."""
    return profit - 1e-5 - 1e-7 * abs(profit)


def growth_of(market: Market, name: str) -> float:
    """The most that standing losses can multiply a value by."""
    return 1 / max(market.stores[name].retention ** (len(market.periods) - 1), 1 / (2 * MOST_GROWTH))


def water_value_range(market: Market, ranges: Ranges, name: str) -> Interval:
    store, values = market.stores[name], [0.0]
    for price in (end for t in market.periods for end in ranges["price"][t, store.bus]):
        values += [(price - store.cost) * store.discharge_efficiency, price / store.charge_efficiency]
    growth = growth_of(market, name)
    return round_down(growth * min(values)), round_up(growth * max(values))
