"""Very many tiny periods, for which setting up the market's LP takes longer than solving it.

A bundle of them shares that LP. Each period still gets its own scan or tree, and one clearing then tests all their
plans. A bundle in which anything is unusual is taken apart, and solved period by period.
"""

from dataclasses import replace

from ...bounds.network import islands_of
from ...bounds.ranges import Ranges, merge_ranges
from ...engines.matrix import Vector
from ...market.model import Market
from ...running.deadline import Deadline
from .. import effort
from ..opening import at_cost
from ..opinions import is_doubtful
from ..proof import Basis, accept
from ..ranging import rough_ranges
from ..span import Span
from ..task import Task
from ..trial_market import TrialMarket
from .hourly import way as hourly
from .hourly.arrays import Period
from .hourly.branching import Tree
from .hourly.one_price import scan
from .hourly.plans import Plan, outcome_of
from .hourly.relaxation import Relaxation
from .hourly.steps import open_period
from .interface import Crew, Way

_ROUNDING = 1e-6


def in_bundles(task: Task, market: Market, groups: list[list[Market]]) -> list[list[Market]]:
    """Each group holds spans with the same data. Where tiny ones are many and seldom repeat, they are bundled."""
    if len(groups) < effort.PERIODS_WORTH_BUNDLING:
        return groups
    kept, periods = [], []
    for alike in groups:
        if len(alike) < effort.COPIES_KEPT_APART and _is_tiny(task, alike[0]):
            periods += [span.periods[0] for span in alike]
        else:
            kept.append(alike)
    periods.sort()
    size = effort.PERIODS_A_BUNDLE
    return kept + [[market.within(periods[start : start + size])] for start in range(0, len(periods), size)]


def _is_tiny(task: Task, market: Market) -> bool:
    if market.block_count > effort.TINY_PERIOD_BLOCKS or not hourly.WAY.suits(task, market):
        return False
    return sum(len(island.limited) for island in islands_of(market)) * len(market.buses) <= effort.TINY_NETWORK


def _suits(task: Task, market: Market) -> bool:
    is_unlinked = not (market.ramps_up or market.ramps_down or market.hydro)
    return len(market.periods) > 1 and is_unlinked and _is_tiny(task, market.within(market.periods[:1]))


def _open(task: Task, market: Market, deadline: Deadline) -> Span:
    trial = TrialMarket(task.templates, market)
    if trial.clear(trial.costs) is None:
        for t in market.periods:  # the error then names the period
            open_period(task, market.within([t]), deadline)
    # With no time, no MILP is asked whether the profit has a limit: that is for each period alone.
    return at_cost(task, trial, Deadline.after(0))


def _solve_bundle(task: Task, span: Span, deadline: Deadline) -> Span:
    """It is `finished` but not closed if it must be taken apart."""
    given_up = replace(span, finished=True)
    if span.best is None or not span.is_bounded:
        return given_up
    plans, ranges, bound, basis = [], [], 0.0, Basis.SCAN
    for alone in _each_period(span):
        ranges.append(rough_ranges(task, alone, deadline))
        plan, most, is_scanned = _best_plan(task, alone, ranges[-1], deadline)
        if plan is None:
            return span if deadline.expired else given_up
        plans.append(plan)
        bound, basis = bound + most, basis if is_scanned else Basis.BRANCHING
    outcome = outcome_of(plans, TrialMarket(task.templates, span.market))
    if outcome is None or abs(outcome.value - sum(plan.profit for plan in plans)) > _ROUNDING * (1 + abs(bound)):
        return given_up
    solved = replace(given_up.with_answer(outcome), ranges=merge_ranges(ranges), pinned=True)
    return accept(task, solved, bound, basis, "highs" if basis is Basis.BRANCHING else "")


def _each_period(span: Span) -> list[Span]:
    """What the bundle's answer says of each period. None can have more welfare than the bundle's most, less what
    that answer gives the others."""
    assert span.best is not None
    values, markets = span.best.values, [span.market.within([t]) for t in span.market.periods]
    welfares = [market.welfare(values) for market in markets]
    spare = max(0.0, span.most_welfare - sum(welfares))
    return [
        Span(market, most_welfare=welfare + spare, least_profit=market.profit(values))
        for market, welfare in zip(markets, welfares, strict=True)
    ]


def _best_plan(task: Task, span: Span, ranges: Ranges, deadline: Deadline) -> tuple[Plan | None, float, bool]:
    """The period's plan, its bound, and whether a scan gave them."""
    period, plans = Period(span.market, islands_of(span.market)), list[Plan]()
    if not period.buses or ranges.assumed:
        return None, 0.0, False
    box = period.box_of(ranges)
    if period.has_one_price(box) and (scanned := scan(period)) and scanned.is_bounded:
        return Plan.of_scan(period, scanned), scanned.profit, True
    if is_doubtful(span.market):
        return None, 0.0, False
    relaxation = Relaxation(period, box)

    def offer(x: Vector, is_equilibrium: bool) -> float:
        plans.extend([Plan.at(relaxation, x)] * is_equilibrium)
        return max((plan.profit for plan in plans), default=tree.best)

    # It starts a little below the profit reached, so that it finds a plan even where none earns more.
    start = span.reached - max(1.0, abs(span.reached)) * effort.HEAD_START
    tree = Tree(relaxation, offer, start, min(task.gap * effort.SHARE_OF_THE_GAP_FOR_A_SOLVER, effort.HEAD_START / 2))
    tree.grow(deadline, effort.NODES_IN_A_BUNDLE)
    best = None if tree.open else max(plans, key=lambda plan: plan.profit, default=None)
    return best, tree.bound, False


def _open_alone(task: Task, span: Span, deadline: Deadline) -> Span:
    return open_period(task, span.market, deadline)


def _periods_of(bundle: Span) -> list[Span]:
    return [Span(bundle.market.within([t])) for t in bundle.market.periods]


def _solve(task: Task, spans: list[Span], crew: Crew) -> list[Span]:
    singles, bundles = ([s for s in spans if (len(s.market.periods) > 1) == many] for many in (False, True))
    kept, silent = [], replace(crew, report=lambda span: None)
    for bundle in crew.once_each(_solve_bundle, task, bundles, generosity=float("inf")):
        is_apart = bundle.finished and not bundle.closed(task.gap) and not crew.deadline.expired
        opened = silent.once_each(_open_alone, task, _periods_of(bundle), float("inf")) if is_apart else []
        if opened and all(span.most_welfare < float("inf") for span in opened):
            singles += opened
        else:
            kept.append(replace(bundle, finished=bundle.closed(task.gap)))
    for span in singles:
        crew.report(span)
    return kept + hourly.WAY.solve(task, singles, crew)


def _prove_ranges(task: Task, spans: list[Span], crew: Crew) -> list[Span]:
    opened = crew.each(_open_alone, task, [alone for bundle in spans for alone in _periods_of(bundle)])
    return hourly.WAY.prove_ranges(task, opened, replace(crew, horizon_is_split=True))


WAY = Way(_suits, _open, _solve, _prove_ranges, effort.PERIODS_A_BUNDLE)
