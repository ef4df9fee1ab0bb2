"""The ranges of a span, and the text of each form within them."""

from dataclasses import replace

from ..ampl.rendering.forms import Problem, bigm_problem, mpec_problem
from ..ampl.rendering.staircases import Staircases
from ..market.islands import islands_of
from ..market.model import Market
from ..market.ranges import Ranges, round_up, with_margin
from ..runtime.deadline import Deadline
from .bounds.edited_ranges import ranges_by_lp
from .bounds.near_offers import anchored_ranges, physical_ranges
from .bounds.rent_budget import rent_budget
from .bounds.rents import first_ranges
from .bounds.tight_model import Built, TightModel
from .bounds.tightening import FEW_BINARIES, tighten
from .first_clearings import is_small
from .second_solves import is_doubtful
from .subproblem import Span
from .task import Task


def tight_model(task: Task, market: Market, ranges: Ranges) -> TightModel:
    """It narrows a copy of the ranges."""
    return TightModel(task.templates, market, islands_of(market) if task.edits.may_merge_buses else None, ranges.copy())


def rough_ranges(task: Task, span: Span, deadline: Deadline) -> Ranges:
    if not task.edits.may_bound_by_rents:
        return ranges_by_lp(task.templates, task.edits, span.market, span.reached, deadline)
    market, islands, budget = span.market, islands_of(span.market), span.most_welfare - with_margin(span.reached)
    if not market.features.interconnectors and not market.has_fixed_quantities:
        return first_ranges(market, islands, round_up(budget))
    physical = physical_ranges(market, islands)
    ranges = anchored_ranges(market, islands, physical, rent_budget(market, physical, budget))
    return ranges if span.is_bounded else replace(ranges, assumed=ranges.assumed | {"price"})


def tightened(task: Task, span: Span, deadline: Deadline) -> tuple[Span, Built | None]:
    """The span with the narrowest ranges that the time allows, and its tight form if one was built on the way."""
    ranges = span.ranges or rough_ranges(task, span, deadline)
    if not task.edits.may_use_staircases or not is_small(span.market):
        return replace(span, ranges=ranges), None
    model = tight_model(task, span.market, ranges)
    built = tighten(model, span.reached, deadline)
    return replace(span, ranges=model.ranges, hard=built.binaries > FEW_BINARIES and not ranges.assumed), built


def formulate(task: Task, market: Market, ranges: Ranges | None) -> tuple[Staircases | None, Problem]:
    if task.form == "mpec" or ranges is None:
        return None, mpec_problem(task.templates, market)
    if task.form == "tight":
        return tight_model(task, market, ranges).text()
    return None, bigm_problem(task.templates, market, ranges, task.big_m)


def is_pinned(task: Task, span: Span, alone: bool) -> bool:
    """Whether the export draws this span's ranges close around its optimum. A solver that gets the files would
    otherwise branch on all combinations of several hard spans, or on numbers that it cannot be trusted with."""
    if task.big_m is not None or not task.edits.may_use_staircases or span.ranges is None or span.ranges.assumed:
        return False
    if span.pinned or (task.form == "tight" and span.hard and not alone):
        return True
    return is_small(span.market) and is_doubtful(span.market, span.ranges)
