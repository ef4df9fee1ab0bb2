"""The offers of one subproblem: starts from several sources, then a local search from the best."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from ...market.islands import islands_of
from ...market.matrix import Vector
from ...market.model import Market
from ...market.records import Index
from ...runtime.deadline import Deadline
from .. import effort
from ..strategies.single_period.arrays import Period
from ..task import Task
from .clearings import Cleared, ScenarioClearings
from .curves import Rules, Submission, offerers, points_of
from .local_search import LocalSearch, Points
from .longest_path import Zone, split_over_units
from .objective import Objective

Start = dict[Index, Points]


@dataclass(frozen=True)
class Brief:
    task: Task
    markets: list[Market]  # the same periods in each scenario
    rules: Rules
    objective: Objective
    weights: Vector  # for the longest path, which needs a plain weighted sum
    elsewhere: Vector  # each scenario's profit in the other subproblems
    starts: list[Start] = field(default_factory=list)
    searches: bool = True  # false to take the best start as it is
    seed: int = 0
    restarts: int = 0  # how many in a row may gain nothing before the search ends


class Offers(NamedTuple):
    submission: Submission
    profits: Vector
    is_strict: bool  # no tie changes a profit


def has_one_price(markets: list[Market]) -> bool:
    if any(not market.is_one_free_period or market.features.interconnectors for market in markets):
        return False
    islands = islands_of(markets[0])
    if len(islands) > 1 or islands[0].effect is None:
        return False
    return not markets[0].lines or not any(Period(m, islands).everything().priced.any() for m in markets)


def search_subproblem(brief: Brief, deadline: Deadline) -> tuple[list[Offers], float]:
    """Offers worth keeping, and a bound on the subproblem's weighted profit."""
    markets = brief.markets
    one_price = brief.task.edits.may_bound_by_rents and has_one_price(markets)
    usual = len(markets) + 2 if one_price else effort.STEPS_IN_A_NETWORK
    most_blocks = max((len(unit.blocks) for unit in offerers(markets[0]).values()), default=1)
    slots = max(usual, most_blocks + 1)
    clearings = ScenarioClearings(brief.task, markets, brief.rules, min(brief.rules.max_steps or slots, slots))
    paths, bound = _longest_paths(brief, one_price, deadline) if brief.searches else ([], math.inf)
    starts = [*brief.starts, *paths, *_plain_starts(clearings)]
    cleared = [_within_limits(clearings, start, deadline) for start in starts]
    searches = [LocalSearch(clearings, brief.objective, brief.elsewhere, each, brief.seed) for each in cleared]
    search = max(searches, key=lambda search: search.value(search.best))
    if search.value(search.best) == -math.inf:
        return [], bound
    reached = float(brief.weights @ search.best.profits)
    if brief.searches and (bound - reached > effort.NEAR_ITS_BOUND * abs(reached) or brief.objective.risk_weight):
        _improve(search, [each for each in cleared if each is not search.best], brief.restarts, deadline)
    search.tidy()
    is_strict = search.untie()
    return [Offers(search.best.submission, search.best.profits, is_strict)], bound


def _within_limits(clearings: ScenarioClearings, start: Start, deadline: Deadline) -> Cleared:
    """A start knows nothing of a user's limit on prices or offers. If it breaks one, it is cut off at the highest
    price that does not."""
    submission = clearings.conform_all(start)
    best = clearings.clear(submission)
    if clearings.edits.company_limits_only_its_output or best.is_allowed:
        return best
    prices = [price for curve in submission.values() for price in curve.prices]
    low, high = min(prices, default=0.0), max(prices, default=0.0)
    while high - low > clearings.rules.tick and not deadline.expired:
        ceiling = (low + high) / 2
        cut = {
            key: [(min(price, ceiling), mw) for price, mw in zip(*curve, strict=True)]
            for key, curve in submission.items()
        }
        cleared = clearings.clear({key: clearings.conform(key, points) for key, points in cut.items()})
        if cleared.is_allowed:
            best, low = cleared, ceiling
        else:
            high = ceiling
    return best


def _improve(search: LocalSearch, other_starts: list[Cleared], restarts: int, deadline: Deadline) -> None:
    """A search ends in the optimum nearest to its start. So the other starts take turns with leaps from the best."""
    moves, fruitless = effort.PATIENCE * len(search.clearings.markets[0].periods), 0
    search.run(moves, deadline)
    while search.keys and fruitless < restarts and not deadline.expired:
        start = other_starts.pop(0) if other_starts and fruitless % 2 else None
        fruitless = 0 if search.restart(start, moves, deadline) else fruitless + 1


def _plain_starts(clearings: ScenarioClearings) -> list[Start]:
    """At cost; and the same with each unit's water spread evenly, which keeps its limit in any scenario. Where the
    company has limits, also with nothing on offer."""
    market, units = clearings.markets[0], clearings.units
    at_cost = {key: points_of([(b.price, b.size) for b in unit.blocks]) for key, unit in units.items()}
    spread = dict(at_cost)
    for u in market.own_hydro:
        held = {key: unit for key, unit in units.items() if key[1] == u}
        least, most = sum(unit.least for unit in held.values()), sum(unit.most for unit in held.values())
        share = (market.units[u].energy_limit - least) / (most - least) if most > least else 1.0
        for key, unit in held.items():
            spread[key] = [(p, min(mw, unit.least + share * (unit.most - unit.least))) for p, mw in at_cost[key]]
    starts = [at_cost] if spread == at_cost else [at_cost, spread]
    return [*starts, {}] if len(starts) > 1 or clearings.edits.concern_the_company else starts


def _longest_paths(brief: Brief, one_price: bool, deadline: Deadline) -> tuple[list[Start], float]:
    """With one price these are exact. Otherwise they are starts, with the water used as the first start uses it."""
    markets, rules, bound = brief.markets, brief.rules, math.inf
    starts: dict[tuple[int, bool], Start] = {}
    for t in markets[0].periods:
        units = {key for key in offerers(markets[0]) if key[0] == t}
        if not units or (deadline.expired and not one_price):
            continue
        zone = Zone(markets, t, rules)
        # Several units may each have their steps, so together they have any number.
        counts = [rules.max_steps] if len(units) == 1 else list(dict.fromkeys([None, rules.max_steps]))
        proves = one_price and not deadline.expired
        sizes = [effort.SURE_GRID_POINTS if proves else effort.THIN_GRID_POINTS, effort.THIN_GRID_POINTS]
        paths = [zone.best_curve(brief.weights, count, most, False) for count, most in zip(counts, sizes, strict=False)]
        if proves:
            most = effort.MOST_GRID_POINTS // math.isqrt(counts[0] or 1)
            paths.append(zone.best_curve(brief.weights, counts[0], most, wins_ties=True))
            bound = paths[-1].bound
        for number, path in enumerate(paths):
            for staggered in (True, False)[: len(units)]:
                start = starts.setdefault((number, staggered), {})
                start |= split_over_units(rules.offerable(markets[0]), t, path, rules.tick, staggered)
    water = {key: points for start in brief.starts[:1] for key, points in start.items() if key[1] in markets[0].hydro}
    return [start | water for start in starts.values()], bound
