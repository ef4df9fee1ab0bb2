"""A market in AMPL as a linear market in working units, and its search: on the matrix, and then by an engine."""

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..ampl.rendering.big_m import BigM
from ..ampl.rendering.forms import Problem
from ..ampl.scripts.conditions import Conditions
from ..ampl.scripts.market import MarkedModel
from ..engines.choice import EmbeddedEngine
from ..engines.highs import LinearProgram
from ..engines.interface import Engine
from ..engines.optima import least_misses, program_for
from ..engines.translator import in_given_units
from ..errors import InputError, SolveError, first_few
from ..market.linear_market import LinearMarket, OfferRules, Point, Positions, Seller, shared_rows, terms_paid
from ..market.matrix import Mask, Matrix, Vector, is_curved, key_of, with_typical_slopes
from ..market.ownership import inferred_sides
from ..market.ranges import round_up
from ..market.records import Index
from ..market.scale import decimals_for, scale_for
from ..runtime.deadline import Deadline
from . import certificate
from .certificate import accept, tested_again
from .clearing import best_prices, no_limit_in, point_at, welfare_of, with_limits_as_ranges
from .driver import Progress
from .matrix_ranges import Extremes, largest_of_limit
from .matrix_search import BlockSearch, LinearSubproblem, climbed, first_extremes
from .milp import SECONDS_FOR_SOS1_PROOF
from .subproblem import SHARE_OF_THE_GAP_FOR_A_SOLVER, Basis, Task

_MOST_NAMED = 4
_MOST_WORSENING = 1000
_LEAST_SECONDS_TO_CLEAR = 2  # so that a small market has an answer under any time limit
_ASSUMED_MULTIPLE = 100  # of the largest cost, or of the largest quantity at cost


def linear_of(market: MarkedModel, deadline: Deadline | None) -> tuple[LinearMarket, Mask]:
    """Return the market, whose `Values` are in the user's units, and the trades whose side is only a guess."""
    own, is_shared = market.own, shared_rows(market.matrix, market.own)
    is_integer = market.matrix.integer[own]
    is_trade = market.matrix.columns_in(is_shared)[own] & ~is_integer
    matrix = _in_working_units(market, own[is_trade], deadline and deadline.at_least(_LEAST_SECONDS_TO_CLEAR))
    inferred, is_sure = inferred_sides(with_typical_slopes(market.matrix), np.isin(np.arange(len(matrix.cost)), own))
    signs = np.where(is_trade, np.where(market.stated_sides != 0, market.stated_sides, inferred[own]), 1.0)
    paid = terms_paid(matrix, own, signs, is_shared)
    company = Seller(own, paid, signs * matrix.cost[own], np.zeros(len(is_shared)), 0.0, signs)
    per_unit, keys = per_unit_sold(matrix, own), [key_of(name) for name in matrix.column_names[own]]
    floor, cap = market.floor / per_unit, market.cap / per_unit
    if np.isfinite([market.floor, market.cap]).any():  # the operator sees no cost on what is no trade
        floor[~is_trade] = cap[~is_trade] = 0.0
        floor[is_integer], cap[is_integer] = -np.inf, np.inf  # the company sets them as it likes
    ends = signs * matrix.low[own], signs * matrix.high[own]
    # Nothing says which subscript is a unit, so trials move the columns together that share their last one.
    traders = np.unique([f"{name} {index[-1:]}" for name, index in keys], return_inverse=True)[1]
    none = np.full(len(own), -1)
    rules = OfferRules(
        is_trade, floor, cap, np.zeros(len(own)), np.minimum(*ends), np.maximum(*ends), none, traders, none
    )
    is_guessed = is_trade & ~is_sure[own] & (market.stated_sides == 0)
    return LinearMarket(matrix, company, rules, is_shared, np.ones(len(is_shared), dtype=bool)), is_guessed


def per_unit_sold(matrix: Matrix, columns: Positions) -> Vector:
    """Return a working unit of each column's price, in the user's units."""
    return np.array(
        [matrix.objective_unit / matrix.own_units.get(key_of(n)[0], 1.0) for n in matrix.column_names[columns]]
    )


def _in_working_units(market: MarkedModel, trades: Positions, deadline: Deadline | None) -> Matrix:
    """Return the matrix in working units, which follow from the costs and from what passes through the company's
    rows."""
    matrix, lp = market.matrix, program_for(market.matrix, deadline=deadline)
    if not lp.solve():
        if deadline and deadline.expired:
            raise SolveError("time_limit: it ended before the market was cleared at cost. Give a longer one.")
        raise _without_an_optimum(market)
    sizes, counted = abs(matrix.a), trades if len(trades) else np.flatnonzero(matrix.cost)
    is_counted = shared_rows(matrix, market.own) & (sizes[:, counted].sum(axis=1) > 0)
    through = (
        (sizes @ np.abs(lp.x))[is_counted] / sizes[is_counted][:, counted].max(axis=1).toarray().ravel()
        if is_counted.any()
        else np.zeros(0)
    )
    peak = float(np.quantile(through, 0.75)) / 2 if through.any() else float(np.abs(lp.x).max(initial=0))
    scale = scale_for(matrix.slopes(lp.x), peak, 1.0)
    if scale.price == scale.power == 1:
        return matrix
    known = dict.fromkeys((key_of(name)[0] for name in matrix.column_names[counted[:1]]), scale.power)
    scaled = in_given_units(matrix, known | {"": scale.price * scale.power})
    return scaled if _most_extreme(scaled) < _MOST_WORSENING * _most_extreme(matrix) else matrix


def _most_extreme(matrix: Matrix) -> float:
    """Return the factor by which an entry or a cost is furthest from 1. Units can worsen it where sizes are mixed."""
    sizes = np.abs(np.r_[matrix.a.data, matrix.cost[matrix.cost != 0], 1.0])
    return float(max(sizes.max(), 1 / sizes.min()))


def _without_an_optimum(market: MarkedModel) -> InputError | SolveError:
    matrix, model = market.matrix, market.model
    misses = least_misses(replace(matrix, hessian=None), np.ones(len(matrix.row_low), dtype=bool))
    if (crossed := matrix.column_names[matrix.low > matrix.high]).size:
        names, cause = crossed, "the market is infeasible, since the bounds of {} cross"
    elif misses is not None and misses.any():
        names, cause = matrix.row_names[misses != 0], "the market is infeasible. It comes nearest by breaking {}"
    elif (boxed := LinearProgram(_rays(matrix))).solve() and boxed.objective < 0:
        names, cause = (
            matrix.column_names[np.abs(boxed.x) > 1e-7],
            "the market is unbounded, since {} can move without end at a gain",
        )
    else:
        return SolveError(f"{model.file}: the solver found no optimum of the market.")
    return InputError(f"{model.where(key_of(names[0])[0])}: {cause.format(first_few([*names], _MOST_NAMED))}.")


def _rays(matrix: Matrix) -> Matrix:
    row_low, row_high = (np.where(np.isinf(side), side, 0.0) for side in (matrix.row_low, matrix.row_high))
    is_straight = ~is_curved(matrix)
    low, high = ((np.isinf(end) & is_straight).astype(float) for end in (matrix.low, matrix.high))
    return replace(matrix, offset=0.0, hessian=None, low=-low, high=high, row_low=row_low, row_high=row_high)


def sides_in(market: LinearMarket) -> dict[str, dict[Index, float]]:
    """Return each variable that trades, with -1 for its members that buy and 0 for those that are no trade."""
    keys = [key_of(name) for name in market.matrix.column_names[market.company.columns]]
    sides = (market.signs * market.rules.is_offered).tolist()
    found: dict[str, dict[Index, float]] = {name: {} for (name, _), side in zip(keys, sides, strict=True) if side}
    for (name, index), side in zip(keys, sides, strict=True):
        if name in found and side != 1:
            found[name][index] = side
    return found


class ScriptMarket(NamedTuple):
    conditions: Conditions
    linear: LinearMarket
    source: dict[str, str]
    understood: list[str]
    read_from: Path | None = None

    @property
    def money(self) -> float:
        return self.linear.matrix.objective_unit

    def stated(self, amount: float) -> float:
        return round(amount * self.money, decimals_for(self.money, 6)) + 0.0


class ScriptSearch:
    """`ScriptSearch` is the search of one market in AMPL. It keeps the big-M values that it proves, in the user's
    units."""

    def __init__(self, task: Task, conditions: Conditions, market: LinearMarket, start: Point) -> None:
        self.task, self.conditions, self.market, self.start = task, conditions, market, start
        self.known, self.big_m = LinearSubproblem(market, start), BigM()
        self.reasons = "no larger one can earn a profit already reached", "no finite bound could be proved"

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
            problem, money = with_units(problem, self.conditions, market.matrix), 1.0
        solution = engine.solve(problem, task.gap * SHARE_OF_THE_GAP_FOR_A_SOLVER, deadline)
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
        market, start, soon = self.market, self.start, Deadline.after(SECONDS_FOR_SOS1_PROOF)
        welfare = welfare_of(market)
        if (welfare and welfare.bound < math.inf) or first_extremes(with_limits_as_ranges(market), start.profit, soon):
            return
        climbed(market.with_integers_at(start.x), start, soon.share(1 / 2))
        self.by_an_engine(EmbeddedEngine("scip"), "mpec", soon)


def _with_own_prices(
    market: LinearMarket, plainer: LinearMarket, point: Point, extremes: Extremes, start: Point
) -> tuple[Point, Extremes]:
    """Give the company's own limits their prices. Under free offers the company's own limits need no prices. Otherwise
    they get theirs now: the search took them for ranges, or did not see them."""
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


def with_units(problem: Problem, conditions: Conditions, matrix: Matrix) -> Problem:
    money, of_columns = matrix.objective_unit, matrix.own_units
    if not of_columns:
        return problem
    units = {"": money} | of_columns
    units |= {conditions.offer_of(name): money / of_columns[name] for name in conditions.sides}
    for dual, (name, side) in conditions.origins.items():
        units[dual] = money / (of_columns if side else matrix.own_row_units).get(name, 1.0)
    opened = problem.opened and replace(problem.opened, units=tuple(units.items()))
    return replace(problem, units=tuple(units.items()), opened=opened)
