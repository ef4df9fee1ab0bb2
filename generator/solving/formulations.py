"""The ranges of a subproblem, bundled or edited, and the text of each single-level form within them.

The ranges of an edited linear market follow from a box of its prices. For any other edit, each side of each pair is
maximised over the conditions without complementarity, while the profit stays high.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from ..ampl.rendering.big_m import Staircases, build_staircases
from ..ampl.rendering.forms import Problem, bigm_problem, mpec_problem, open_problem, tight_problem
from ..ampl.rendering.library import Pair, Templates
from ..edits.analysis import Edits
from ..edits.changes import OF_THE_OFFERS, AddedProfit, changes_in, with_only
from ..engines.translator import translate
from ..market.components.stores import ONE_WAY
from ..market.matrix import Matrix
from ..market.model import Market
from ..market.ranges import (
    BLOCK_PAIRS,
    BUNDLED_PAIRS,
    STORE_AND_PURCHASE_PAIRS,
    ZERO,
    Interval,
    Island,
    Ranges,
    islands_of,
    narrow_borders,
    release_slack_limits,
    release_unreached,
    round_up,
    with_margin,
)
from ..market.records import Index
from ..runtime.deadline import Deadline
from .branching import TighteningLP
from .case_market import linear_market
from .certificate import is_doubtful
from .heuristics import is_small
from .matrix_ranges import Extremes, largest_of_limit
from .matrix_search import first_extremes
from .near_offers import physical_ranges, ranges_near_offers, rent_budget
from .ranges import assume_the_rest, bound_own_links, first_ranges, narrow_links, sum_link_values
from .subproblem import Subproblem, Task

FEW_BINARIES = 40  # a solver can branch on these in several subproblems at once
_SIDES = ("slack", "dual")
_MOST_SINGLE_PROBES = (
    400  # an LP each is too slow beyond this: in a larger family, one LP bounds the sum of all members
)


def ranges_by_lp(templates: Templates, edits: Edits, market: Market, least_profit: float, deadline: Deadline) -> Ranges:
    problem = open_problem(templates, market)
    matrix = translate(problem)
    own_duals = {
        name: {index: ZERO for index in matrix.columns.get(name, {}) if market.units[index[1]].own}
        for name in ("output_max_dual", "output_min_dual", "rise_max_dual", "fall_max_dual")
    }
    for name in ("mw_discharged_min_dual", "mw_charged_min_dual", "mw_bought_min_dual"):
        own_duals[name] = {i: ZERO for i in matrix.columns.get(name, {}) if i[1] not in market.rival_stores}
    bounded = matrix.bounded(own_duals) if _may_ask_the_price(templates, edits, market, {*own_duals}) else matrix
    tightening = TighteningLP(bounded.with_cutoff(with_margin(least_profit)).folded(), deadline)
    prices = {
        index: (
            -round_up(tightening.furthest(column, -1, math.inf)),
            round_up(tightening.furthest(column, 1, math.inf)),
        )
        for index, column in matrix.columns.get("price", {}).items()
    }

    def largest(pair: Pair, side: str) -> dict[Index, float]:
        family = f"{pair.name}_{side}_side"
        unit = matrix.own_row_units.get(family, 1.0)
        return {
            index: most * unit for index, most in _largest(tightening, bounded, matrix.rows.get(family, {})).items()
        }

    ranges = _gathered(edits, market, problem.pairs, prices, largest)
    units = {
        pair.name: max(matrix.own_row_units.get(f"{pair.name}_{s}_side", 1.0) for s in _SIDES) for pair in problem.pairs
    }
    assume_the_rest(market, ranges, units)
    return ranges


def _may_ask_the_price(templates: Templates, edits: Edits, market: Market, own_duals: set[str]) -> bool:
    """Return whether some optimum has the company ask the price that it faces, so that its own bounds have no price."""
    has_bundled_ramps = {"rise_max", "fall_max"}.isdisjoint(edits.touched)
    if not market.free_offers or not has_bundled_ramps or changes_in(templates, market.features).unexplained:
        return False
    return not (edits.concern_the_company and AddedProfit(templates, market).holds(OF_THE_OFFERS | own_duals))


def ranges_within(templates: Templates, edits: Edits, market: Market, lp: Matrix, extremes: Extremes) -> Ranges | None:
    """Return ranges from the extremes of the market's LP, or None if they leave a side of a pair with no limit."""
    problem = open_problem(templates, market)
    members = translate(with_only(problem, frozenset(f"{pair.name}_dual_side" for pair in problem.pairs))).rows

    def largest(pair: Pair, side: str) -> dict[Index, float]:
        limit = pair.dual.removesuffix("_dual")
        found = largest_of_limit(lp, extremes, *([limit] if limit in lp.rows else limit.rsplit("_", 1)))[
            _SIDES.index(side)
        ]
        return {index: found.get(index, math.inf) for index in members.get(f"{pair.name}_dual_side", {})}

    prices = {index: (extremes.duals[0, at], extremes.duals[1, at]) for index, at in lp.rows["balance"].items()}
    ranges = _gathered(edits, market, [pair for pair in problem.pairs if pair.name != ONE_WAY], prices, largest)
    assume_the_rest(market, ranges)
    return None if ranges.assumed else ranges


def _gathered(
    edits: Edits,
    market: Market,
    pairs: Iterable[Pair],
    prices: dict[Index, Interval],
    largest: Callable[[Pair, str], dict[Index, float]],
) -> Ranges:
    ranges, staircases_hold = Ranges(), edits.may_use_staircases
    ranges["price"].update(dict.fromkeys(market.in_every_period(market.buses), ZERO) | prices)  # a bus may be in no row
    for pair in pairs:
        if staircases_hold and pair.name in BLOCK_PAIRS | STORE_AND_PURCHASE_PAIRS:  # they follow from the prices
            continue
        duals = largest(pair, "dual")
        if staircases_hold and pair.name in BUNDLED_PAIRS:
            ranges[pair.dual].update({index: (0.0, most) for index, most in duals.items()})
        else:
            slacks = largest(pair, "slack")
            ranges.pairs[pair.name] = {index: (slacks[index], most) for index, most in duals.items()}
    if staircases_hold:
        bound_own_links(market, ranges)
        sum_link_values(market, ranges)
    else:
        ranges["price"].update({i: (-1e9, 1e9) for i, ends in ranges["price"].items() if math.inf in map(abs, ends)})
    return ranges


def _largest(tightening: TighteningLP, matrix: Matrix, rows: dict[Index, int]) -> dict[Index, float]:
    """Return the most that each of these rows can exceed its lower bound. Once time is up, only the columns' bounds
    count."""
    a, low = matrix.a[list(rows.values())], matrix.row_low[list(rows.values())]
    by_bounds = a.multiply(a > 0).tocsr() @ matrix.high + a.multiply(a < 0).tocsr() @ matrix.low - low
    by_bounds[np.isnan(by_bounds)] = np.inf

    def by_lp(chosen: slice) -> float:
        if tightening.has_no_time:
            return math.inf
        weights = a[chosen].sum(axis=0)
        columns = weights.nonzero()[0]
        return tightening.most(columns.tolist(), weights[columns]) - float(low[chosen].sum())

    total = by_lp(slice(None)) if len(rows) > _MOST_SINGLE_PROBES else math.inf
    found = np.minimum(by_bounds, total).tolist()
    for at in np.flatnonzero(np.isinf(by_bounds) | (np.diff(a.indptr) > 1)).tolist() if total == math.inf else ():
        found[at] = min(found[at], by_lp(slice(at, at + 1)))
    return {
        index: 0.0 if most == known == 0 else round_up(most)
        for index, most, known in zip(rows, found, by_bounds, strict=True)
    }


@dataclass
class TightModel:
    """A `TightModel` builds the tight form within some ranges. `islands` is None if an edit has changed how the network
    forms prices."""

    templates: Templates
    market: Market
    islands: list[Island] | None
    ranges: Ranges

    def draw_conclusions(self) -> None:
        """Narrow the ranges by all that follows from them with no LP."""
        narrow_links(self.market, self.ranges)
        release_unreached(self.market, self.ranges)
        narrow_borders(self.market, self.ranges)
        if self.islands is not None:
            release_slack_limits(self.market, self.islands, self.ranges)

    def text(self) -> tuple[Staircases, Problem]:
        self.draw_conclusions()
        stairs = build_staircases(self.market, self.ranges, self.islands)
        return stairs, tight_problem(self.templates, self.market, self.ranges, stairs)

    def build(self) -> "Built":
        stairs, problem = self.text()
        return Built(self.ranges, stairs, problem, translate(problem))


@dataclass(frozen=True)
class Built:
    ranges: Ranges
    stairs: Staircases
    problem: Problem
    matrix: Matrix

    @property
    def binaries(self) -> int:
        return int(np.count_nonzero(self.matrix.integer))


def tight_model(task: Task, market: Market, ranges: Ranges) -> TightModel:
    """Return a tight model that narrows a copy of the ranges."""
    return TightModel(task.templates, market, islands_of(market) if task.edits.may_merge_buses else None, ranges.copy())


def _starts_from_rents(task: Task) -> bool:
    return task.edits.may_bound_by_rents or task.templates.state_only_plants  # starts only add to the rents' budget


def rough_ranges(task: Task, subproblem: Subproblem, deadline: Deadline) -> Ranges:
    if not _starts_from_rents(task):
        of_a_box = _ranges_from_the_matrix(task, subproblem, deadline) if task.edits.is_a_linear_market else None
        return of_a_box or ranges_by_lp(task.templates, task.edits, subproblem.market, subproblem.reached, deadline)
    market, islands, budget = (
        subproblem.market,
        islands_of(subproblem.market),
        subproblem.most_welfare - with_margin(subproblem.reached),
    )
    if market.is_plain:
        return first_ranges(market, islands, round_up(budget))
    physical = physical_ranges(market, islands)
    ranges = ranges_near_offers(market, islands, physical, rent_budget(market, physical, budget))
    return ranges if subproblem.is_bounded else replace(ranges, assumed=ranges.assumed | {"price"})


def _ranges_from_the_matrix(task: Task, subproblem: Subproblem, deadline: Deadline) -> Ranges | None:
    """Return ranges from the market's matrix. The company's whole numbers count as fractions here, which can only widen
    them."""
    if deadline.expired:
        return None
    linear = linear_market(task.templates, subproblem.market)
    extremes = first_extremes(linear, subproblem.reached, deadline)
    return extremes and ranges_within(task.templates, task.edits, subproblem.market, linear.matrix, extremes)


def tightened(task: Task, subproblem: Subproblem, deadline: Deadline) -> tuple[Subproblem, Built | None]:
    """Return the subproblem with the narrowest ranges that the time allows, and its tight form if one was built on the
    way. Two sets of ranges may keep different optima, so one is taken whole."""
    market, ranges = subproblem.market, subproblem.ranges or rough_ranges(task, subproblem, deadline)
    if not task.edits.may_use_staircases or not is_small(market):
        return replace(subproblem, ranges=ranges), None
    lacks_a_term = task.edits.adds_to_the_profit and AddedProfit(task.templates, market).has_a_variable_in_no_row
    is_narrowed = not subproblem.ranges and not _starts_from_rents(task) and task.edits.is_a_linear_market
    narrowed = None if is_narrowed or lacks_a_term else _ranges_from_the_matrix(task, subproblem, deadline)
    built = min(
        (tight_model(task, market, each).build() for each in (narrowed, ranges) if each),
        key=lambda built: (bool(built.ranges.assumed), built.binaries),
    )
    is_hard = built.binaries > FEW_BINARIES and not built.ranges.assumed
    return replace(subproblem, ranges=built.ranges, hard=is_hard), built


def formulate(task: Task, market: Market, ranges: Ranges | None) -> tuple[Staircases | None, Problem]:
    if task.form == "mpec" or ranges is None:
        return None, mpec_problem(task.templates, market)
    if task.form == "tight":
        return tight_model(task, market, ranges).text()
    return None, bigm_problem(task.templates, market, ranges, task.big_m)


def is_pinned(task: Task, subproblem: Subproblem, alone: bool) -> bool:
    """Return whether the export draws this subproblem's ranges close around its optimum. A solver that gets the files
    would otherwise branch on all combinations of several hard subproblems, or on numbers that it cannot be trusted
    with."""
    if (
        task.big_m is not None
        or not task.edits.may_use_staircases
        or subproblem.ranges is None
        or subproblem.ranges.assumed
    ):
        return False
    if subproblem.pinned or (task.form == "tight" and subproblem.hard and not alone):
        return True
    return is_small(subproblem.market) and is_doubtful(subproblem.market, subproblem.ranges)
