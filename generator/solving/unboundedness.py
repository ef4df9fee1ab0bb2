"""Whether the company's profit has any limit."""

import math
from dataclasses import replace

from ..ampl.rendering.big_m import build_staircases
from ..ampl.rendering.forms import tight_problem
from ..ampl.rendering.library import Templates
from ..engines.highs import polish, solve_mip
from ..engines.translator import translate
from ..errors import NoLimit, quoted
from ..market.components.stores import must_charge
from ..market.islands import islands_of, narrow_borders
from ..market.model import Market
from ..market.ranges import Ranges
from ..market.records import Block, Values
from ..runtime.deadline import Deadline
from .bounds.links import sum_link_values
from .bounds.near_offers import physical_ranges

_GAIN = 1e-5  # from prices that move by at most 1


def is_proved_bounded(market: Market, deadline: Deadline) -> bool:
    """False if the time runs out. A profit with no limit is an error in the input.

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
    """Any box around zero holds a multiple of every direction."""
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
