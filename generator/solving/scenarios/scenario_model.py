"""The scenario model: the scenarios' periods laid end to end as one market, with the company's steps shared."""

import math
from dataclasses import replace

from ...ampl.rendering.checksums import with_checksums
from ...ampl.rendering.forms import Problem, bigm_problem, mpec_problem
from ...ampl.rendering.library import Templates
from ...market.islands import islands_of
from ...market.model import Market, Sharing, end_to_end
from ...market.ranges import Ranges, merge_ranges, round_up, with_margin
from ...market.records import Block, Index, Values
from ..bounds.rents import assume_the_rest, first_ranges
from .curves import Offerer, Rules, offerers, points_of
from .foresight import Foresight
from .objective import Objective
from .one_subproblem import Start


def stacked(markets: list[Market], names: list[str], rules: Rules, objective: Objective) -> Market:
    """A curve needs no more steps than there are scenarios, and one for what is left under a cap."""
    first, own = markets[0], offerers(markets[0])
    steps = int(min(rules.max_steps or math.inf, len(markets) + (rules.cap < math.inf)))
    parts, copied = [], len(first.units)
    for market in markets:
        # A rival's water is limited in each scenario, so it is a unit of its own in each.
        copies = {u: f"{u[:24]}~{copied + at}" for at, u in enumerate(market.hydro) if not market.units[u].own}
        parts.append(_with_steps(_with_units_copied(market, copies), own, steps))
        copied += len(copies)
    whole = end_to_end(parts)
    periods = dict(zip(whole.periods, ((name, t) for name in names for t in first.periods), strict=True))
    probabilities = dict(zip(names, objective.probabilities.tolist(), strict=True))
    beyond_reach = {key: min(rules.full_offer(u), rules.mw_at_least(u.most)) - u.most for key, u in own.items()}
    sharing = Sharing(
        periods,
        probabilities,
        first.own_blocks,
        rules.quantum,
        rules.cap < math.inf,
        objective.risk_weight,
        objective.risk_share,
        {key: mw for key, mw in beyond_reach.items() if mw > 0},
    )
    return replace(whole, hydro=tuple(u for u in whole.units if u in whole.hydro), sharing=sharing)


def _with_units_copied(market: Market, copies: dict[str, str]) -> Market:
    """Each copy takes its unit's blocks and limits."""
    return replace(
        market,
        units=market.units | {copy: market.units[unit] for unit, copy in copies.items()},
        supply={
            t: [b._replace(holder=copies.get(b.holder, b.holder)) for b in own] for t, own in market.supply.items()
        },
        ramps_up=tuple((t, copies.get(u, u)) for t, u in market.ramps_up),
        ramps_down=tuple((t, copies.get(u, u)) for t, u in market.ramps_down),
        hydro=tuple(copies.get(u, u) for u in market.hydro),
    )


def _with_steps(market: Market, own: dict[Index, Offerer], count: int) -> Market:
    """In place of the company's blocks. Each may be as large as its unit, and the first bears the forced output."""
    supply = {t: market.rival_blocks(t) for t in market.periods}
    for (t, name), unit in own.items():
        supply[t] += [Block(name, str(n), unit.bus, unit.most, 0.0, unit.least * (n == 1)) for n in range(1, count + 1)]
    return replace(market, supply=supply)


def scenario_ranges(whole: Market, objective: Objective, reached: float, foresights: list[Foresight]) -> Ranges:
    """The mean is at least the objective reached, and no scenario earns more than with foresight. That leaves each a
    least profit, and so a budget for its rents. The arguments that need a company free in each scenario do not hold,
    so with its own ramps, borders, fixed quantities or an island without demand the ranges are assumed."""
    most = [sum(foresight.bounds.values()) for foresight in foresights]
    mean = sum(chance * bound for chance, bound in zip(objective.probabilities, most, strict=True) if chance > 0)
    spare, length = float(mean) - with_margin(reached), len(whole.periods) // len(most)
    islands, parts = islands_of(whole), []
    for at, (probability, foresight) in enumerate(zip(objective.probabilities, foresights, strict=True)):
        part = whole.within(whole.periods[at * length : (at + 1) * length])
        supplying = {block.holder for t in part.periods for block in part.supply[t]}
        part = replace(part, hydro=tuple(u for u in whole.hydro if u in supplying), sharing=None)
        rents = (
            foresight.most_welfare - most[at] + spare / probability
            if probability > 0 and spare < math.inf
            else math.inf
        )
        parts.append(first_ranges(part, islands, round_up(rents) if math.isfinite(rents) else math.inf))
    ranges = merge_ranges(parts)
    own_ramps = [
        (name, i) for name in ("rise_max_dual", "fall_max_dual") for i in ranges[name] if whole.units[i[1]].own
    ]
    served = all({b.bus for b in whole.demand[t]} & set(island.buses) for t in whole.periods for island in islands)
    if own_ramps or whole.features.interconnectors or whole.has_fixed_quantities or not served:
        for name, index in own_ramps:
            ranges[name][index] = (0.0, math.inf)
        for t in whole.periods:
            ranges["price"].update({(t, bus): (-math.inf, math.inf) for bus in whole.buses})
            ranges["link_value"].update({(t, u): (-math.inf, math.inf) for u in whole.linked_units})
            for name in ("transfer_max_dual", "transfer_min_dual"):
                ranges[name].update({(t, border): (0.0, math.inf) for border in whole.borders[t]})
        assume_the_rest(whole, ranges)
    return ranges


def scenario_problem(
    templates: Templates, whole: Market, ranges: Ranges | None, big_m: float | None, for_export: bool = False
) -> Problem:
    """The MPEC, or with ranges the MILP. An offer beyond every price that can arise does what one at that end does."""
    if ranges is None:
        return mpec_problem(templates, whole)
    low, high = min(low for low, _ in ranges["price"].values()), max(high for _, high in ranges["price"].values())
    whole = replace(whole, floor=whole.allowed(low), cap=whole.allowed(high))
    problem = bigm_problem(templates, whole, ranges, big_m)
    return with_checksums(templates, problem, whole, []) if for_export else problem


def offers_in(values: Values, tick: float) -> list[Start]:
    """The model's steps, and the same a tick lower, where ties can no longer go against them."""
    steps: dict[Index, list[tuple[float, float]]] = {}
    for index, size in values.get("step_size", {}).items():
        steps.setdefault(index[:2], []).append((values["step_asks"][index], size))
    lowered = {key: [((math.ceil(p / tick - 1e-6) - 1) * tick, mw) for p, mw in each] for key, each in steps.items()}
    return [{key: points_of(each) for key, each in version.items()} for version in (lowered, steps)]
