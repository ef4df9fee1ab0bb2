"""The best offers in a user's own market: the search on its matrix, and its single-level forms where an engine is
asked for or the search leaves a gap."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ...ampl.rendering.big_m import BigM
from ...ampl.rendering.forms import Problem
from ...ampl.scripts.conditions import Conditions
from ...defaults import GAP
from ...engines.choice import EmbeddedEngine
from ...engines.interface import Engine
from ...market.linear_market import LinearMarket, Point
from ...market.matrix import Matrix
from ...market.ranges import round_up
from ...runtime.deadline import Deadline
from ...runtime.workers import Workers, worth_starting
from .. import effort
from ..bound import Basis, Bound
from ..certificate import accept_in_a_linear_market, is_closed
from ..clearing import best_prices, no_limit_in, point_at, welfare_of
from .big_m import Extremes, largest_of_limit
from .own_limits import with_limits_as_ranges
from .search import climbed, first_extremes, search

_ASSUMED_MULTIPLE = 100  # of the largest cost, or of the largest quantity at cost


@dataclass(frozen=True)
class Solved:
    """In working units, but for the big-M values."""

    point: Point
    bound: float
    basis: str
    big_m: BigM
    assumed: frozenset[str]  # the pairs whose big-M values could not be proved
    notes: tuple[str, ...] = ()

    def closed(self, gap: float, money: float) -> bool:
        return is_closed(money * self.point.profit, money * self.bound, money, gap)

    def problem(self, conditions: Conditions, form: str) -> Problem:
        return conditions.problem("mpec") if form == "mpec" else conditions.problem("bigm", self.big_m, self.assumed)


def searched(
    conditions: Conditions,
    market: LinearMarket,
    start: Point,
    gap: float,
    cores: int,
    deadline: Deadline,
    most_nodes: float = math.inf,
) -> Solved:
    plainer = with_limits_as_ranges(market)
    with Workers(worth_starting(min(cores, len(market.parts())), len(market.matrix.cost))) as workers:
        found = search(plainer, start, gap, deadline, workers, most_nodes)
    assert found.extremes is not None
    point, extremes = _with_own_prices(market, plainer, found.point, found.extremes, start)
    welfare = welfare_of(market) if found.bound == math.inf else None
    claim = Bound(welfare.bound, (), Basis.WELFARE) if welfare else Bound(found.bound, (), Basis.MATRIX)
    bound = accept_in_a_linear_market(claim, point.profit)
    return Solved(point, bound, claim.source, *_big_m(conditions, market, extremes, start))


def _with_own_prices(
    market: LinearMarket, plainer: LinearMarket, point: Point, extremes: Extremes, start: Point
) -> tuple[Point, Extremes]:
    """Under free offers the company's own limits need no prices. Otherwise they get theirs now: the search took them
    for ranges, or did not see them."""
    if market.has_free_offers or market.is_shared.all():
        return point._replace(y=point.y * market.is_shared), extremes
    is_hidden = ~plainer.is_known
    is_open, everything = market.matrix.columns_in(is_hidden), np.array([[-np.inf], [np.inf]])
    is_open_row = ~market.is_shared & (abs(market.matrix.a) @ is_open > 0)
    extremes = extremes._replace(
        reduced_costs=np.where(is_open, everything, extremes.reduced_costs),
        duals=np.where(is_open_row, everything, extremes.duals),
    )
    y = best_prices(market, point.x)
    return start if y is None else Point(market.company.profit(point.x, y), point.x, y), extremes


def _big_m(
    conditions: Conditions, market: LinearMarket, extremes: Extremes, start: Point
) -> tuple[BigM, frozenset[str]]:
    extremes = extremes._replace(reduced_costs=np.where(market.matrix.integer, 0.0, extremes.reduced_costs))
    as_written, sizes = conditions.market.matrix, market.matrix.values(start.x).values()
    quantity = max((abs(value) for table in sizes for value in table.values()), default=0.0)
    guesses = [
        round_up(_ASSUMED_MULTIPLE * max(size, 1.0)) for size in (quantity, np.abs(as_written.cost).max(initial=0))
    ]
    big_m: BigM = {}
    assumed = set()
    for pair in conditions.derived.pairs:
        slacks, duals = largest_of_limit(market.matrix, extremes, *conditions.origins[pair.dual])
        ends = {index: (slacks[index], dual) for index, dual in duals.items() if dual > 0}
        if not np.isfinite(list(ends.values())).all():
            assumed.add(pair.name)
            ends = {
                i: (s if s < math.inf else guesses[0], d if d < math.inf else guesses[1]) for i, (s, d) in ends.items()
            }
        big_m[pair.name] = ends if ends or pair.indexing else {(): (min(slacks.get((), 0.0), guesses[0] * 1e6), 0.0)}
    return big_m, frozenset(assumed)


def by_an_engine(
    conditions: Conditions,
    market: LinearMarket,
    known: Solved,
    engine: Engine,
    form: str,
    gap: float,
    deadline: Deadline,
) -> Solved:
    """Its point counts once the market's own LP has cleared it, and its bound unless a big-M is assumed."""
    problem, money = known.problem(conditions, form), market.matrix.objective_unit
    if engine.name == "embedded":  # it can solve in working units
        problem, money = _in_working_units(problem, conditions, market.matrix), 1.0
    solution = engine.solve(problem, gap * effort.SHARE_OF_THE_GAP_FOR_A_SOLVER, deadline)
    if solution.status == "unbounded":
        raise no_limit_in(market)
    point = point_at(market, market.matrix.vector(solution.values)) if solution.values else None
    if point is not None and point.profit > known.point.profit:
        earlier = Bound(known.bound, (), Basis.MATRIX)
        if not market.has_free_offers and (y := best_prices(market, point.x)) is not None:
            point = Point(market.company.profit(point.x, y), point.x, y)  # with the prices of its own limits
        known = replace(known, point=point, bound=accept_in_a_linear_market(earlier, point.profit))
    if solution.status in ("failed", "infeasible"):
        note = f"{engine.solver} did not solve the {form} form: {solution.status}. {solution.message}".strip()
        return replace(known, notes=(*known.notes, note))
    claim = Bound(solution.bound / money, (), Basis.SOS1 if form == "mpec" else Basis.MILP, engine.solver)
    bound = accept_in_a_linear_market(claim, known.point.profit, bool(known.assumed))
    if bound == math.inf or bound > known.bound + gap * abs(known.bound):
        return known
    return replace(known, bound=min(bound, known.bound), basis=claim.source)


def _in_working_units(problem: Problem, conditions: Conditions, matrix: Matrix) -> Problem:
    money, of_columns = matrix.objective_unit, matrix.own_units
    if not of_columns:
        return problem
    units = {"": money} | of_columns
    units |= {conditions.offer_of(name): money / of_columns[name] for name in conditions.sides}
    for dual, (name, side) in conditions.origins.items():
        units[dual] = money / (of_columns if side else matrix.own_row_units).get(name, 1.0)
    opened = problem.opened and replace(problem.opened, units=tuple(units.items()))
    return replace(problem, units=tuple(units.items()), opened=opened)


def closed_by_other_means(
    conditions: Conditions, market: LinearMarket, known: Solved, gap: float, deadline: Deadline
) -> Solved:
    """Within assumed big-M values the MILP still finds good offers. Branching on the pairs needs none for its bound."""
    for engine, form, share in ((EmbeddedEngine(), "bigm", 1 / 2), (EmbeddedEngine("scip"), "mpec", 1)):
        if not known.closed(gap, market.matrix.objective_unit) and not deadline.expired:
            known = by_an_engine(conditions, market, known, engine, form, gap, deadline.share(share))
    return known


def check_for_a_limit(conditions: Conditions, market: LinearMarket, start: Point) -> None:
    """Refuse a market in which the profit has no limit, as far as LPs and a short search on the pairs can show."""
    welfare, soon = welfare_of(market), Deadline.after(effort.SECONDS_FOR_SOS1_PROOF)
    if (welfare and welfare.bound < math.inf) or first_extremes(with_limits_as_ranges(market), start.profit, soon):
        return
    climbed(market.with_integers_at(start.x), start, soon.share(1 / 2))
    by_an_engine(
        conditions, market, Solved(start, math.inf, "", {}, frozenset()), EmbeddedEngine("scip"), "mpec", GAP, soon
    )
