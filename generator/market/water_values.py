"""What a MWh in a rival's store can be worth, given the ranges of the prices.

The store's duals are those of its own best plan at the prices, and any optimal ones earn it the same rent. At a vertex
of those, each value is tied through periods of standing loss to zero, or to a price at which the store is indifferent.
"""

from .model import Market
from .ranges import Interval, Ranges, round_down, round_up

MOST_GROWTH = 1e4  # beyond this no solver could use the range, so it is assumed


def growth_of(market: Market, name: str) -> float:
    """The most that standing losses can multiply a value by."""
    return 1 / max(market.stores[name].retention ** (len(market.periods) - 1), 1 / (2 * MOST_GROWTH))


def water_value_range(market: Market, ranges: Ranges, name: str) -> Interval:
    store, values = market.stores[name], [0.0]
    for price in (end for t in market.periods for end in ranges["price"][t, store.bus]):
        values += [(price - store.cost) * store.discharge_efficiency, price / store.charge_efficiency]
    growth = growth_of(market, name)
    return round_down(growth * min(values)), round_up(growth * max(values))
