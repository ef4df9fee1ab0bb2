"""The ranges of a subproblem, and the text of each form within them."""

from dataclasses import replace

from ..ampl.rendering.big_m import Staircases
from ..ampl.rendering.forms import Problem, bigm_problem, mpec_problem
from ..edits.changes import AddedProfit
from ..market.islands import islands_of
from ..market.model import Market
from ..market.ranges import Ranges, round_up, with_margin
from ..runtime.deadline import Deadline
from . import effort
from .bounds.edited_ranges import ranges_by_lp, ranges_within
from .bounds.near_offers import physical_ranges, ranges_near_offers
from .bounds.rent_budget import rent_budget
from .bounds.rents import first_ranges
from .bounds.tight_model import Built, TightModel
from .case_market import linear_market
from .first_clearings import is_small
from .linear.search import first_extremes
from .second_solves import is_doubtful
from .subproblem import Subproblem, Task


def tight_model(task: Task, market: Market, ranges: Ranges) -> TightModel:
    """It narrows a copy of the ranges."""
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
    """The company's whole numbers count as fractions here, which can only widen them."""
    if deadline.expired:
        return None
    linear = linear_market(task.templates, subproblem.market)
    extremes = first_extremes(linear, subproblem.reached, deadline)
    return extremes and ranges_within(task.templates, task.edits, subproblem.market, linear.matrix, extremes)


def tightened(task: Task, subproblem: Subproblem, deadline: Deadline) -> tuple[Subproblem, Built | None]:
    """The subproblem with the narrowest ranges that the time allows, and its tight form if one was built on the way.
    Two sets of ranges may keep different optima, so one is taken whole."""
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
    is_hard = built.binaries > effort.FEW_BINARIES and not built.ranges.assumed
    return replace(subproblem, ranges=built.ranges, hard=is_hard), built


def formulate(task: Task, market: Market, ranges: Ranges | None) -> tuple[Staircases | None, Problem]:
    if task.form == "mpec" or ranges is None:
        return None, mpec_problem(task.templates, market)
    if task.form == "tight":
        return tight_model(task, market, ranges).text()
    return None, bigm_problem(task.templates, market, ranges, task.big_m)


def is_pinned(task: Task, subproblem: Subproblem, alone: bool) -> bool:
    """Whether the export draws this subproblem's ranges close around its optimum. A solver that gets the files would
    otherwise branch on all combinations of several hard subproblems, or on numbers that it cannot be trusted with."""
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
