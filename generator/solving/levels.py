"""The levels of the company's stores under given trades, and what those trades ask beyond the stores' limits."""

import math
from dataclasses import replace
from typing import NamedTuple

from ..engines.highs import LinearProgram
from ..errors import SolveError
from ..market.components.stores import OWN_LEVEL_ROWS, add_levels, energy_given
from ..market.lp_builder import LPBuilder
from ..market.model import Market
from ..market.records import Index, Values, merge_values

_ROUNDING = 1e-5
_COST_OF_SPILLING = 1e-4  # against a miss, so that water is let go only where it must be


class Breach(NamedTuple):
    """In working units, as energy in the store."""

    store: str
    missing: float  # sold though it was not there, or lacking at the end
    excess: float  # bought though it did not fit
    both_ways: list[int]  # the periods in which it charges and discharges


def levels_under(market: Market, values: Values) -> tuple[Values, list[Breach]]:
    """With the spills and the cyclic starts that break the limits least. The levels show any breach that is left."""
    stores, lp = market.own_stores, LPBuilder({}, with_company=True)
    if not stores:
        return {}, []
    every = market.in_every_period(stores)
    for variable in ("mw_charged", "mw_discharged"):
        traded = [values[variable][index] for index in every]
        lp.add_columns(variable, every, 0.0, traded, traded)
    add_levels(market, lp, stores)
    for name, sign in (("missing", 1.0), ("excess", -1.0)):
        lp.add_entries(lp.rows[OWN_LEVEL_ROWS].values(), lp.add_columns(name, every, 1.0, 0.0), sign)
    let_cycles_end_higher(market, lp, cost=2 * _COST_OF_SPILLING)
    matrix = lp.matrix()
    for (t, _), at in matrix.columns.get("mw_spilt", {}).items():  # a little less later on, so that it waits until full
        matrix.cost[at] = _COST_OF_SPILLING * (1 + (market.periods[-1] - t) / len(market.periods) / 2)
    if not (program := LinearProgram(matrix)).solve():
        raise SolveError("The stores' levels could not be worked out: HiGHS found no optimum.")
    found = matrix.values(program.x)
    breaches = [_breach(market, name, found) for name in stores]
    levels = {"energy_held": _levels(market, found), "mw_spilt": found.get("mw_spilt", {})}
    return levels, [each for each in breaches if each.missing or each.excess or each.both_ways]


def with_least_spill(market: Market, values: Values) -> Values:
    """Worthless water may be spilt at any time, at the same optimum. Here it is spilt only when it must be."""
    spilling = {name for (_, name), mw in values.get("mw_spilt", {}).items() if mw > 0} if market.stores else set()
    stores = {name: store._replace(own=True) for name, store in market.stores.items() if name in spilling}
    inflows = {t: {name: mw for name, mw in each.items() if name in stores} for t, each in market.inflows.items()}
    levels, breaches = levels_under(replace(market, stores=stores, inflows=inflows), values)
    return values if any(each.missing or each.excess for each in breaches) else merge_values([values, levels])


def let_cycles_end_higher(market: Market, lp: LPBuilder, cost: float, most: float = math.inf) -> None:
    """Steps in whole ticks cannot bring a store back exactly to its start. What it has gained is left over."""
    firsts: list[Index] = [(market.periods[0], name) for name, store in market.own_stores.items() if store.is_cyclic]
    kept = [-market.stores[name].retention for _, name in firsts]
    left_over = lp.add_columns("left_over", firsts, cost, 0.0, most)
    lp.add_entries(map(lp.rows[OWN_LEVEL_ROWS].__getitem__, firsts), left_over, kept)
    at_most = lp.add_rows("starts_above_empty", firsts, 0.0, math.inf)
    lp.add_entries(at_most, left_over, -1.0)
    lp.add_entries(at_most, (lp.columns["energy_held"][market.periods[-1], name] for _, name in firsts), 1.0)


def _levels(market: Market, found: Values) -> dict[tuple, float]:
    levels = {}
    for name, store in market.own_stores.items():
        level = 0.0
        if store.is_cyclic:
            level = found["energy_held"][market.periods[-1], name] - found["left_over"][market.periods[0], name]
        for index in market.in_every_period([name]):
            gain = store.gain(found["mw_charged"][index], found["mw_discharged"][index]) + energy_given(market, *index)
            level = levels[index] = store.retention * level + gain - found.get("mw_spilt", {}).get(index, 0.0)
    return levels


def _breach(market: Market, name: str, found: Values) -> Breach:
    every = market.in_every_period([name])
    missing, excess = (sum(found[kind][index] for index in every) for kind in ("missing", "excess"))
    both_ways = [i[0] for i in every if min(found["mw_charged"][i], found["mw_discharged"][i]) > _ROUNDING]
    return Breach(name, missing * (missing > _ROUNDING), excess * (excess > _ROUNDING), both_ways)


def settlement(market: Market, values: Values, breach: Breach) -> float:
    """Each MWh that is missing or does not fit costs what it takes to charge one at the day's most extreme price.
    That is more than it can have been paid."""
    store = market.stores[breach.store]
    price = max(abs(values["price"][t, store.bus]) for t in market.periods) + max(0.0, -store.cost)
    return (breach.missing + breach.excess) * price / store.charge_efficiency
