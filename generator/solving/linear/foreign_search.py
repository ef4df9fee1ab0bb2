"""The best offers in a user's own market: the search on its matrix, and its single-level forms where an engine is
asked for or the search leaves a gap."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...ampl.rendering.big_m import BigM
from ...ampl.rendering.forms import Problem
from ...ampl.scripts.conditions import Conditions
from ...engines.choice import EmbeddedEngine
from ...engines.interface import Engine
from ...market.linear_market import LinearMarket, Point
from ...market.matrix import Matrix
from ...market.ranges import round_up
from ...runtime.deadline import Deadline
from .. import certificate, effort
from ..certificate import accept, tested_again
from ..clearing import best_prices, no_limit_in, point_at, welfare_of
from ..driver import Progress
from ..subproblem import Basis, Task
from .big_m import Extremes, largest_of_limit
from .own_limits import with_limits_as_ranges
from .search import BlockSearch, LinearSubproblem, climbed, first_extremes

_ASSUMED_MULTIPLE = 100  # of the largest cost, or of the largest quantity at cost


class ScriptSearch:
    """The search of one market in AMPL. It keeps the big-M values that it proves, in the user's units."""

    def __init__(self, task: Task, conditions: Conditions, market: LinearMarket, start: Point) -> None:
        self.task, self.conditions, self.market, self.start = task, conditions, market, start
        self.known, self.big_m = LinearSubproblem(market, start), BigM()

    def problem(self, form: str) -> Problem:
        return self.conditions.problem(form, self.big_m, self.known.assumed)

    def on_the_matrix(
        self,
        cores: int,
        deadline: Deadline,
        on_progress: Callable[[Progress], None] | None = None,
        most_nodes: float = math.inf,
    ) -> None:
        market, plainer = self.market, with_limits_as_ranges(self.market)
        found = BlockSearch(self.task, plainer, self.start, on_progress).solve(cores, deadline, most_nodes)
        assert found.extremes is not None
        point, extremes = _with_own_prices(market, plainer, found.best, found.extremes, self.start)
        self.big_m, assumed = self._big_m_within(extremes)
        self.known = tested_again(self.task, LinearSubproblem(market, point, assumed=assumed, proved=found.proved))
        if self.known.bound == math.inf and (welfare := welfare_of(market)):
            self.known = accept(self.task, self.known, welfare.bound, Basis.WELFARE, "")

    def _big_m_within(self, extremes: Extremes) -> tuple[BigM, frozenset[str]]:
        """Return the values of each pair, and the pairs for which some had to be assumed."""
        conditions, matrix = self.conditions, self.market.matrix
        extremes = extremes._replace(reduced_costs=np.where(matrix.integer, 0.0, extremes.reduced_costs))
        quantity = max(
            (abs(value) for table in matrix.values(self.start.x).values() for value in table.values()), default=0.0
        )
        guesses = [
            round_up(_ASSUMED_MULTIPLE * max(size, 1.0))
            for size in (quantity, np.abs(conditions.market.matrix.cost).max(initial=0))
        ]
        big_m, assumed = BigM(), set()
        for pair in conditions.derived.pairs:
            slacks, duals = largest_of_limit(matrix, extremes, *conditions.origins[pair.dual])
            ends = {index: (slacks[index], dual) for index, dual in duals.items() if dual > 0}
            if not np.isfinite(list(ends.values())).all():
                assumed.add(pair.name)
                ends = {
                    i: (s if s < math.inf else guesses[0], d if d < math.inf else guesses[1])
                    for i, (s, d) in ends.items()
                }
            big_m[pair.name] = (
                ends if ends or pair.indexing else {(): (min(slacks.get((), 0.0), guesses[0] * 1e6), 0.0)}
            )
        return big_m, frozenset(assumed)

    def by_an_engine(self, engine: Engine, form: str, deadline: Deadline) -> None:
        """Solve a single-level form. Its point counts once the market's own LP has cleared it."""
        task, market, problem, money = self.task, self.market, self.problem(form), self.market.matrix.objective_unit
        if engine.name == "embedded":  # it can solve in working units
            problem, money = _in_working_units(problem, self.conditions, market.matrix), 1.0
        solution = engine.solve(problem, task.gap * effort.SHARE_OF_THE_GAP_FOR_A_SOLVER, deadline)
        if solution.status == "unbounded":
            raise no_limit_in(market)
        point = point_at(market, market.matrix.vector(solution.values)) if solution.values else None
        if point is not None and point.profit > self.known.profit:
            if not market.has_free_offers and (y := best_prices(market, point.x)) is not None:
                point = Point(market.company.profit(point.x, y), point.x, y)  # with the prices of its own limits
            self.known = tested_again(task, replace(self.known, best=point))
        if solution.status in ("failed", "infeasible"):
            self.known = self.known.with_note(
                f"{engine.solver} did not solve the {form} form: {solution.status}. {solution.message}".strip()
            )
        else:
            self.known = accept(
                task, self.known, solution.bound / money, Basis.SOS1 if form == "mpec" else Basis.MILP, engine.solver
            )

    def close_the_gap(self, deadline: Deadline) -> None:
        """Solve the MILP, which finds good offers even within assumed big-M values, and then branch on the pairs."""
        for engine, form, share in ((EmbeddedEngine(), "bigm", 1 / 2), (EmbeddedEngine("scip"), "mpec", 1)):
            if self.status() != "optimal" and not deadline.expired:
                self.by_an_engine(engine, form, deadline.share(share))

    def status(self) -> str:
        money = self.market.matrix.objective_unit
        return certificate.status(self.task, [self.known], money * self.known.profit, money * self.known.bound, money)

    def check_for_a_limit(self) -> None:
        """Refuse a market in which the profit has no limit, as far as LPs and a short search on the pairs can show."""
        market, start, soon = self.market, self.start, Deadline.after(effort.SECONDS_FOR_SOS1_PROOF)
        welfare = welfare_of(market)
        if (welfare and welfare.bound < math.inf) or first_extremes(with_limits_as_ranges(market), start.profit, soon):
            return
        climbed(market.with_integers_at(start.x), start, soon.share(1 / 2))
        self.by_an_engine(EmbeddedEngine("scip"), "mpec", soon)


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
