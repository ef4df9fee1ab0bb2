"""A case's scenarios as markets, and the one model that holds them all."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from ..ampl.rendering.forms import Problem, bigm_problem, mpec_problem
from ..ampl.rendering.library import Templates
from ..case.case import Case
from ..case.scenarios import each_scenario, probabilities
from ..errors import InputError
from ..market.from_case import case_scale, label_of, market_of
from ..market.model import Market, Sharing, end_to_end
from ..market.ranges import Ranges, islands_of, merge_ranges, round_up, with_margin
from ..market.records import Block, Index, Values
from ..results.export import with_checksums
from ..solving.ranges import assume_the_rest, first_ranges
from .curves import Objective, Offerer, Rules, offerers, points_of
from .local_search import Start
from .submission import Foresight


def stacked(markets: list[Market], names: list[str], rules: Rules, objective: Objective) -> Market:
    """Return all scenarios as one market. A curve needs no more steps than there are scenarios, and one for what is
    left under a cap."""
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
    """Copy some units. Each copy takes its unit's blocks and limits."""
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
    """Put steps in place of the company's blocks. Each may be as large as its unit, and the first bears the forced
    output."""
    supply = {t: market.rival_blocks(t) for t in market.periods}
    for (t, name), unit in own.items():
        supply[t] += [Block(name, str(n), unit.bus, unit.most, 0.0, unit.least * (n == 1)) for n in range(1, count + 1)]
    return replace(market, supply=supply)


def scenario_ranges(whole: Market, objective: Objective, reached: float, foresights: list[Foresight]) -> Ranges:
    """Return the ranges of the scenario model. The mean is at least the objective reached, and no scenario earns more
    than with foresight. That leaves each a least profit, and so a budget for its rents. The arguments that need a
    company free in each scenario do not hold, so with its own ramps, borders, fixed quantities or an island without
    demand the ranges are assumed."""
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
    """Return the MPEC, or with ranges the MILP. An offer beyond every price that can arise does what one at that end
    does."""
    if ranges is None:
        return mpec_problem(templates, whole)
    low, high = min(low for low, _ in ranges["price"].values()), max(high for _, high in ranges["price"].values())
    whole = replace(whole, floor=whole.allowed(low), cap=whole.allowed(high))
    problem = bigm_problem(templates, whole, ranges, big_m)
    return with_checksums(templates, problem, whole, []) if for_export else problem


def offers_in(values: Values, tick: float) -> list[Start]:
    """Return the model's steps, and the same a tick lower, where ties can no longer go against them."""
    steps: dict[Index, list[tuple[float, float]]] = {}
    for index, size in values.get("step_size", {}).items():
        steps.setdefault(index[:2], []).append((values["step_asks"][index], size))
    lowered = {key: [((math.ceil(p / tick - 1e-6) - 1) * tick, mw) for p, mw in each] for key, each in steps.items()}
    return [{key: points_of(each) for key, each in version.items()} for version in (lowered, steps)]


def objective_of(case: Case, table: pd.DataFrame) -> Objective:
    """Return the objective over the rows of `table`, whose probabilities are scaled to sum to one."""
    given = table["probability"].to_numpy(dtype=float)
    return Objective(given / given.sum(), case.risk_weight, case.risk_share)


def rules_of(case: Case, market: Market) -> Rules:
    quantum = (case.quantity_tick or 0.0) / market.scale.power
    rules = Rules(case.offer_tick / market.scale.price, quantum, case.max_steps, market.floor, market.cap)
    if rules.cap < math.inf and rules.nearest_price(rules.cap) > rules.cap + 1e-9 * rules.tick:
        raise InputError("offer_tick: no multiple of it lies between offer_floor and offer_cap.")
    return rules


def needs_one_submission(case: Case) -> bool:
    return bool(len(case.scenarios)) or case.max_steps is not None or case.quantity_tick is not None


class Scenarios:
    """`Scenarios` holds a case's scenarios as markets in common units. The last ones may be held out."""

    def __init__(self, case: Case, holdout: float | None = None, most: int | None = None) -> None:
        self.case, self.cases, chances = case, each_scenario(case), probabilities(case)
        if most is not None:
            self.cases = dict(list(self.cases.items())[:most])
            chances = dict.fromkeys(self.cases, 1.0)
        self.scale = case_scale(next(iter(self.cases.values())))
        self.table = pd.DataFrame({"scenario": list(chances), "probability": list(chances.values())})
        self.fitted = len(chances) - (max(1, round(holdout * len(chances))) if holdout else 0)
        parts = np.split(self.table["probability"].to_numpy(), [self.fitted])
        if not parts[0].sum() > 0 or (holdout and not parts[1].sum() > 0):
            raise InputError(
                f"holdout: {holdout:g} of {len(case.scenarios)} scenarios leaves none to fit or none to judge on."
            )
        self.objective = objective_of(case, self.table[: self.fitted])
        self.markets = [market_of(each, self.scale) for each in self.cases.values()]
        self.rules = rules_of(case, self.markets[0])

    @property
    def block_count(self) -> int:
        return sum(market.block_count for market in self.markets)

    @property
    def fit_the_model(self) -> bool:
        return not self.markets[0].has_stores_or_own_demand

    def whole(self) -> Market:
        names = [label_of(name) for name in self.cases][: self.fitted]
        return stacked(self.markets[: self.fitted], names, self.rules, self.objective)


def sample_model(case: Case, count: int = 2) -> Market:
    """Return a small scenario model to audit. The scenario model treats all scenarios and periods alike, so its audit
    needs only a few. Where there is none, this is the first scenario."""
    scenarios = Scenarios(case, most=count)
    if not scenarios.fit_the_model:
        return scenarios.markets[0]
    markets = [market.first_periods(count) for market in scenarios.markets]
    return stacked(markets, [label_of(name) for name in scenarios.cases], scenarios.rules, scenarios.objective)
