"""The working units of a market, taken from its data, so that every absolute tolerance has one meaning.

They are powers of two, which round nothing. A market of textbook size keeps its own units.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .components import COMPONENTS

_MIDDLE_PRICE = 48  # where the geometric mean of the typical and the top price is brought
_PEAK_POWER = 500  # where the most that is wanted or offered in a period is brought
_CLOSE_ENOUGH = 8  # data within this factor of those two is left as it is
_EXPORTED_AS_STATED = 16  # working units of power within this factor of a MW need no rescaling by themselves
_WIDEST_SPREAD = 1e5  # beyond this, the top price gives way so that typical prices stay above the tolerances

# The variables of the optimality conditions, apart from the limits' duals.
_PRICES, _PLAIN = ("price", "offer", "level", "link_value"), ("climbed",)
LIMITS = [limit for component in COMPONENTS for limit in component.limits]


@dataclass(frozen=True)
class Scale:
    """`Scale` holds one working unit of price, of power and of time, in the user's units."""

    price: float = 1.0
    power: float = 1.0
    hours: float = 1.0  # in working units, a period lasts 1

    @property
    def money(self) -> float:
        return self.price * self.power * self.hours

    @property
    def variables(self) -> dict[str, float]:
        """Return the unit of each continuous variable of the bundled model."""
        units = dict.fromkeys(_PRICES, self.price) | dict.fromkeys(_PLAIN, 1.0)
        for component in COMPONENTS:
            units |= dict.fromkeys(component.in_mw, self.power) | dict.fromkeys(component.in_radians, 1.0)
        units |= {limit.dual: self.price * self.power if limit.in_radians else self.price for limit in LIMITS}
        return units

    @property
    def limits(self) -> dict[str, float]:
        """Return the unit of each row of the bundled market."""
        units = {limit.name: 1.0 if limit.in_radians else self.power for limit in LIMITS}
        return {"balance": self.power} | units


def scale_for(prices: ArrayLike, peak_power: float, hours: float) -> Scale:
    typical, top = typical_and_top(prices)
    middle = math.sqrt(typical * min(top, _WIDEST_SPREAD * typical))
    return Scale(_unit(middle / _MIDDLE_PRICE), _unit(peak_power / _PEAK_POWER), hours)


def export_units(scale: Scale) -> Scale:
    """Return powers of ten. The user's own units, if a solver can take those."""
    if scale.price == 1 and 1 / _EXPORTED_AS_STATED <= scale.power <= _EXPORTED_AS_STATED:
        return Scale()
    price, power = (10.0 ** round(math.log10(unit)) for unit in (scale.price, scale.power))
    return Scale(price, power)


def typical_and_top(prices: ArrayLike) -> tuple[float, float]:
    """Return a typical price and the highest. The typical one is the lower quartile, since most demand may bid the
    market's cap."""
    sizes = np.abs(np.asarray(prices, dtype=float))
    sizes = sizes[sizes > 0]
    return (float(np.quantile(sizes, 0.25, method="lower")), float(sizes.max())) if len(sizes) else (0.0, 0.0)


def power_of_two(value: float) -> float:
    return 2.0 ** round(math.log2(value))


def decimals_for(unit: float, at_one: int) -> int:
    """Return the decimals that keep as much of a figure in this unit as `at_one` do in a unit of 1, and never fewer."""
    return at_one + max(0, -math.floor(math.log10(unit)))


def _unit(ideal: float) -> float:
    return 1.0 if ideal == 0 or 1 / _CLOSE_ENOUGH <= ideal <= _CLOSE_ENOUGH else power_of_two(ideal)
