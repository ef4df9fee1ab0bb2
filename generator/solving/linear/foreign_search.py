"""The best offers in a user's own market: the search on its matrix, and its single-level forms where an engine is
asked for or the search leaves a gap."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ...ampl.engines.embedded import EmbeddedEngine
from ...ampl.engines.interface import Engine
from ...ampl.foreign.forms import Conditions
from ...ampl.rendering.big_m import BigM
from ...ampl.rendering.forms import Problem
from ...market.linear_market import LinearMarket, Point
from ...market.matrix import Matrix
from ...market.ranges import round_up
from ...runtime.deadline import Deadline
from ...runtime.workers import Workers, worth_starting
from .. import effort
from ..bound import Basis
from ..certificate import refutes
from ..subproblem import relative_gap
from .big_m import Extremes, largest_of_limit
from .clearing import point_at, welfare_of
from .search import search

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
        profit, bound = self.point.profit, self.bound
        return max(relative_gap(profit, bound), relative_gap(money * profit, money * bound)) <= gap + 1e-9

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
    with Workers(worth_starting(min(cores, len(market.parts())), len(market.matrix.cost))) as workers:
        found = search(market, start, gap, deadline, workers, most_nodes)
    assert found.extremes is not None
    welfare = welfare_of(market) if found.bound == math.inf else None
    bound, basis = (welfare.bound, Basis.WELFARE) if welfare else (found.bound, Basis.MATRIX)
    return Solved(
        found.point, max(bound, found.point.profit), basis.value, *_big_m(conditions, market, found.extremes, start)
    )


def _big_m(
    conditions: Conditions, market: LinearMarket, extremes: Extremes, start: Point
) -> tuple[BigM, frozenset[str]]:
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
    point = point_at(market, market.matrix.vector(solution.values)) if solution.values else None
    if point is not None and point.profit > known.point.profit:
        is_refuted = refutes(point.profit, known.bound)
        known = replace(known, point=point, bound=math.inf if is_refuted else max(known.bound, point.profit))
    if solution.status in ("failed", "infeasible"):
        return replace(
            known,
            notes=(
                *known.notes,
                f"{engine.solver} did not solve the {form} form: {solution.status}. {solution.message}".strip(),
            ),
        )
    bound = solution.bound / money
    if refutes(known.point.profit, bound) and (form == "mpec" or not known.assumed):
        return replace(
            known, notes=(*known.notes, f"The bound of {engine.solver} is below a profit reached, so it is not used.")
        )
    if (form != "mpec" and known.assumed) or bound > known.bound + gap * abs(known.bound):
        return known
    basis = f"{(Basis.SOS1 if form == 'mpec' else Basis.MILP).value} ({engine.solver})"
    return replace(known, bound=max(min(bound, known.bound), known.point.profit), basis=basis)


def _in_working_units(problem: Problem, conditions: Conditions, matrix: Matrix) -> Problem:
    money, of_columns = matrix.objective_unit, matrix.own_units
    if not of_columns:
        return problem
    units = {"": money} | of_columns
    units |= {conditions.offer_of(name): money / of_columns[name] for name in conditions.market.owned}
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
