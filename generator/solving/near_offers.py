"""First ranges for a market with borders, fixed quantities, stores or own demand, where a rent can be negative.

With the dispatch and the other duals held, the prices of an island can move together until one meets an offer or a
bid, or until a border stops having a price and another island joins in. One direction never costs the company
anything, so some optimum has every price near an offer or a bid. docs/bounds.md gives the argument in full.

Take any dispatch of the others in which the company delivers just its contracts. By duality, the others' rents plus
the contracts at the market's prices equal that dispatch's welfare plus each limit's slack times its dual. So the more
slack that dispatch has, the smaller the duals must be.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..ampl.rendering.big_m import build_staircases
from ..ampl.rendering.forms import tight_problem
from ..ampl.rendering.library import Templates
from ..engines.highs import LinearProgram, polish, solve_mip
from ..engines.translator import market_matrix, translate
from ..errors import NoLimit, quoted
from ..market.components.stores import must_charge
from ..market.matrix import Matrix
from ..market.model import Market
from ..market.ranges import (
    UNBOUNDED,
    ZERO,
    Island,
    Ranges,
    islands_of,
    merge_ranges,
    narrow_borders,
    release_slack_limits,
    round_down,
    round_up,
    water_value_range,
)
from ..market.records import Block, Values
from ..runtime.deadline import Deadline
from .case_market import company_in
from .ranges import (
    assume_the_rest,
    bound_links_by_prices,
    bound_own_links,
    bound_rent_earning_duals,
    highest_price_by_rivals,
    sum_link_values,
)

_PRICED_LIMITS = ("flow_max", "flow_min", "angle_max", "angle_min", "rise_max", "fall_max", "energy_max")
_LEAST_SLACK = 1e-4  # a smaller share gives ranges that no solver can use
_GAIN = 1e-5  # from prices that move by at most 1


class Budget(NamedTuple):
    most_rents: float  # of the lines, the angles and the rivals' links; and of the blocks that `counted_blocks` names
    deliverable: bool  # the others can take the company's contracts, and their own fixed outputs, without it


def needs_consumers(market: Market) -> bool:
    """Return whether the consumers' rents are needed to bound the prices. A cap and the company's own ramps together
    can hold a price far below every offer."""
    return market.cap < math.inf and _has_own_links(market)


def counted_blocks(market: Market) -> tuple[str, ...]:
    """Return the variables of the others' blocks whose rents the budget must cover."""
    return ("consumption", "output") if market.rival_stores else (("consumption",) if needs_consumers(market) else ())


def _has_own_links(market: Market) -> bool:
    return any(market.units[u].own for u in market.linked_units)


def physical_ranges(market: Market, islands: list[Island]) -> Ranges:
    """Return what holds at any prices: the limits that no injections can reach have no price."""
    ranges = Ranges()
    bound_rent_earning_duals(market, ranges, math.inf)
    ranges["price"].update({(t, bus): UNBOUNDED for t in market.periods for bus in market.buses})
    release_slack_limits(market, islands, ranges)
    return ranges


def ranges_near_offers(market: Market, islands: list[Island], physical: Ranges, budget: Budget) -> Ranges:
    """Return ranges that keep every price near an offer or a bid. The profit must be bounded, which
    `budget.deliverable` implies."""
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
    """Bound the prices at rivals' stores. A store's offers follow the prices of other periods, so its island's prices
    must be bounded by rents first."""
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
    """Return the extremes of what rivals' stores can ask and bid."""
    return [
        price
        for name, store in market.rival_stores.items()
        for worth in water_value_range(market, ranges, name)
        for price in (store.offer_at(worth), store.bid_at(worth))
    ]


def _extreme_offers(
    market: Market, ranges: Ranges, t: int, budget: Budget, of_stores: list[float]
) -> tuple[float, float]:
    """Return the lowest and the highest price at which a block can stop a move."""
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


def others_market(templates: Templates, market: Market) -> Matrix:
    """Return the market's LP with the company trading nothing, and its contracts delivered."""
    matrix = market_matrix(templates, market)
    own, delivered = np.zeros(len(matrix.cost), dtype=bool), np.zeros(len(matrix.row_low))
    own[company_in(market, matrix).columns] = True
    for index, quantity in market.contracted.items():
        delivered[matrix.rows["balance"][index]] = quantity
    matrix = matrix.fixing(own, np.zeros(len(own)))
    return replace(matrix, row_low=matrix.row_low - delivered, row_high=matrix.row_high - delivered)


def least_paid_to_others(templates: Templates, market: Market) -> float:
    """Return a lower limit on the others' rents less what the contracts earn."""
    lp = LinearProgram(others_market(templates, market))
    return -lp.objective - market.contract_value if lp.solve() else -math.inf


def rent_budget(market: Market, physical: Ranges, welfare_less_profit: float) -> Budget:
    """Return the budget for the rents of the bundled model. Limits that `physical` gives no price need not hold in that
    dispatch."""
    if not market.has_fixed_quantities:
        return Budget(round_up(welfare_less_profit), True)
    matrix = others_market(Templates(), market)
    kept, room = np.ones(len(matrix.row_low), dtype=bool), np.zeros(len(matrix.row_low))
    for family in _PRICED_LIMITS:
        for index, row in matrix.rows.get(family, {}).items():
            kept[row] = physical.most(f"{family}_dual", index) > 0
            room[row] = min(matrix.row_low[row], matrix.row_high[row], key=abs)
    matrix, room = matrix.with_rows(kept), room[kept]
    served = [at for name in counted_blocks(market) for at in matrix.columns.get(name, {}).values()]
    lp = LinearProgram(_with_slack_share(matrix, room, served))
    if not lp.solve():
        return Budget(math.inf, False)
    share, width = float(lp.x[-1]), len(matrix.cost)
    if share < _LEAST_SLACK:
        return Budget(math.inf, True)
    welfare = -matrix.objective(lp.x[:width])
    return Budget(round_up((welfare_less_profit + market.contract_value - welfare) / share), True)


def _with_slack_share(matrix: Matrix, room: np.ndarray, served: list[int]) -> Matrix:
    """Add a column that is maximised: the share of its limit that every row, and each `served` block, leaves."""
    sizes, width = (matrix.high - matrix.low)[served], len(matrix.cost)
    blocks = sparse.csr_array((np.ones(len(served)), (range(len(served)), served)), shape=(len(served), width))
    share = sparse.csr_array(np.r_[room, sizes][:, None])
    return replace(
        matrix,
        maximise=True,
        cost=np.r_[np.zeros(width), 1.0],
        a=sparse.hstack([sparse.vstack([matrix.a, blocks]), share], format="csr"),
        row_low=np.r_[matrix.row_low, np.full(len(served), -np.inf)],
        row_high=np.r_[matrix.row_high, matrix.high[served]],
        low=np.r_[matrix.low, 0.0],
        high=np.r_[matrix.high, 1.0],
        integer=np.zeros(width + 1, dtype=bool),
    )


def is_proved_bounded(market: Market, deadline: Deadline) -> bool:
    """Return whether the profit is proved to have a limit, which is false if the time runs out. A profit with no limit
    is an error in the input.

    Prices can run away only along a direction that needs no offer or bid to change. Those are the prices of the same
    market with every offer and bid at zero, so the question is whether the company can earn anything there.
    """
    flat, islands = _at_zero_prices(market), islands_of(market)
    ranges = _within_one(flat, physical_ranges(flat, islands))
    matrix = translate(tight_problem(Templates(), flat, ranges, build_staircases(flat, ranges, islands))).folded()
    result = solve_mip(matrix.with_cutoff(_GAIN), math.inf, deadline, mip_feasibility_tolerance=1e-9)
    x = None if result.x is None else polish(matrix, result.x)
    if x is not None and matrix.objective(x) > _GAIN / 2:
        raise _error(market, matrix.values(x))
    return result.status == "infeasible"


def _at_zero_prices(market: Market) -> Market:
    def flat(by_period: dict[int, list[Block]]) -> dict[int, list[Block]]:
        return {t: [block._replace(price=0.0) for block in blocks] for t, blocks in by_period.items()}

    return replace(
        market.stated_in_working_units(),
        supply=flat(market.supply),
        demand=flat(market.demand),
        contracts=flat(market.contracts),
        purchases=flat(market.purchases),
        stores={name: store._replace(cost=0.0) for name, store in market.stores.items()},
        floor=0.0 if math.isfinite(market.floor) else market.floor,
        cap=0.0 if math.isfinite(market.cap) else market.cap,
    )


def _within_one(market: Market, ranges: Ranges) -> Ranges:
    """Return ranges within one of zero. Any box around zero holds a multiple of every direction."""
    for name, table in ranges.of.items():
        for index in table if name == "price" or name.endswith("_dual") else ():
            most = market.largest_susceptance if name.startswith("angle") else 1.0
            ranges.narrow(name, index, -most, most)
    sum_link_values(market, ranges)
    narrow_borders(market, ranges)
    return ranges


def _error(market: Market, direction: Values) -> NoLimit:
    gains = {index: -quantity * direction["price"][index] for index, quantity in market.contracted.items()}
    for (index, trade), sold in zip(market.trades.items(), market.traded(direction), strict=True):
        place = index[0], trade.block.bus
        gains[place] = gains.get(place, 0.0) + direction["price"][place] * sold
    t, bus = max(gains, key=gains.__getitem__)
    rises = direction["price"][t, bus] >= 0
    error = NoLimit(_cause(market, t, bus, rises))
    error.price_rises = rises
    return error


def _cause(market: Market, t: int, bus: str, rises: bool) -> str:
    where = f"at bus {quoted(market.name_of(bus))} in period {t}"
    if not rises and market.contracted.get((t, bus), 0.0) <= 0 and market.has_stores_or_own_demand:
        return (
            f"min_output: the profit has no limit. Only the company can take the output that is forced {where}, so it "
            "gains from every fall of the price. Set offer_floor, or add a block of demand there at a low price."
        )
    if not rises:
        return (
            f"contracts: the profit has no limit. The company has sold more {where} than the market can take from "
            "it, so it gains from every fall of the price. Set offer_floor, or sell less."
        )
    bought = market.contracted.get((t, bus), 0.0) < 0
    cause = "contracts" if bought else "min_output"
    need = "has bought more than its rivals can supply" if bought else "is needed for others' forced output to flow"
    if not bought and any(must_charge(market, name) for name in market.rival_stores):
        cause, need = "storage, final_energy", "is needed to fill a rival's store"
    return (
        f"{cause}: the profit has no limit. The company {need} {where}, so it gains from every rise of the price. "
        "Set offer_cap, or add a rival's block there at the market's highest price."
    )
