"""First ranges for a market with borders, fixed quantities, stores or the company's own demand.

With the dispatch and the other duals held, the prices of an island can move together until one meets an offer or a
bid, or until a border stops having a price and another island joins in. One direction never costs the company
anything, so some optimum has every price near an offer or a bid. docs/bounds.md gives the argument in full.
"""

import math
from typing import NamedTuple

from ...market.islands import Island, narrow_borders, release_slack_limits
from ...market.model import Market
from ...market.ranges import UNBOUNDED, ZERO, Ranges, merge_ranges, round_down, round_up, water_value_range
from .links import bound_links_by_prices, bound_own_links, sum_link_values
from .rents import assume_the_rest, bound_rent_earning_duals, highest_price_by_rivals


class Budget(NamedTuple):
    most_rents: float  # of the lines, the angles and the rivals' links; and of the blocks that `counted_blocks` names
    deliverable: bool  # the others can take the company's contracts, and their own fixed outputs, without it


def needs_consumers(market: Market) -> bool:
    """A cap and the company's own ramps together can hold a price far below every offer."""
    return market.cap < math.inf and _has_own_links(market)


def counted_blocks(market: Market) -> tuple[str, ...]:
    """The variables of the others' blocks whose rents the budget must cover."""
    return ("consumption", "output") if market.rival_stores else ("consumption",) * needs_consumers(market)


def _has_own_links(market: Market) -> bool:
    return any(market.units[u].own for u in market.linked_units)


def physical_ranges(market: Market, islands: list[Island]) -> Ranges:
    """What holds at any prices: the limits that no injections can reach have no price."""
    ranges = Ranges()
    bound_rent_earning_duals(market, ranges, math.inf)
    ranges["price"].update({(t, bus): UNBOUNDED for t in market.periods for bus in market.buses})
    release_slack_limits(market, islands, ranges)
    return ranges


def ranges_near_offers(market: Market, islands: list[Island], physical: Ranges, budget: Budget) -> Ranges:
    """The profit must be bounded, which `budget.deliverable` implies."""
    by_rents, ranges = Ranges(), merge_ranges([physical])
    bound_rent_earning_duals(market, by_rents, budget.most_rents)
    for name, table in by_rents.of.items():
        for index, ends in table.items():
            ranges.narrow(name, index, *ends)
    sum_link_values(market, ranges)
    at_stores = _prices_at_rival_stores(market, islands, ranges, budget)
    of_stores = _offers_and_bids_of_stores(market, at_stores)
    for t in market.periods:
        spreads = [_spread(island, ranges, t, budget.most_rents) for island in islands]
        low, high = _extreme_offers(market, ranges, t, budget, of_stores)
        for island, spread in zip(islands, spreads, strict=True):
            bottom = (
                _by_consumers(market, island, t, budget) - spread if needs_consumers(market) else low - sum(spreads)
            )
            ends = round_down(bottom), round_up(high + sum(spreads))
            ranges["price"].update({(t, bus): ends for bus in island.buses})
    for index, ends in at_stores["price"].items():
        ranges.narrow("price", index, *ends)
    bound_own_links(market, ranges)
    bound_links_by_prices(market, ranges)
    narrow_borders(market, ranges)
    assume_the_rest(market, ranges)
    return ranges


def _spread(island: Island, ranges: Ranges, t: int, most_rents: float) -> float:
    per_rent = island.price_spread_per_rent(island.priced(ranges, t))
    return per_rent * most_rents if 0 < per_rent < math.inf else per_rent


def _prices_at_rival_stores(market: Market, islands: list[Island], ranges: Ranges, budget: Budget) -> Ranges:
    """A store's offers follow the prices of other periods, so its island's prices must be bounded by rents first."""
    found, homes = Ranges(), {store.bus for store in market.rival_stores.values()}
    for island in (island for island in islands if homes.intersection(island.buses)):
        for t in market.periods:
            spread = _spread(island, ranges, t, budget.most_rents)
            high = highest_price_by_rivals(market, ranges, t, set(island.buses), budget.most_rents)
            low = _by_consumers(market, island, t, budget)
            ends = round_down(low - spread), math.inf if high is None else round_up(high + spread)
            found["price"].update({(t, bus): ends for bus in island.buses})
    return found


def _offers_and_bids_of_stores(market: Market, ranges: Ranges) -> list[float]:
    """The extremes of what rivals' stores can ask and bid."""
    return [
        price
        for name, store in market.rival_stores.items()
        for worth in water_value_range(market, ranges, name)
        for price in (store.offer_at(worth), store.bid_at(worth))
    ]


def _extreme_offers(
    market: Market, ranges: Ranges, t: int, budget: Budget, of_stores: list[float]
) -> tuple[float, float]:
    """The lowest and the highest price at which a block can stop a move."""
    if not budget.deliverable and not market.free_offers and _has_own_links(market):
        return UNBOUNDED
    prices = [block.price for block in market.demand[t]] + of_stores
    prices += [limit for limit in (market.floor, market.cap) if math.isfinite(limit)]
    for block in market.rival_blocks(t):
        prices += [block.price + link for link in ranges["link_value"].get((t, block.holder), ZERO)]
    return min(prices, default=0.0), max(prices, default=0.0)


def _by_consumers(market: Market, island: Island, t: int, budget: Budget) -> float:
    buses = set(island.buses)
    bids = [block for block in market.demand[t] if block.bus in buses]
    return min(b.price for b in bids) - budget.most_rents / sum(b.size for b in bids) if bids else -math.inf
