"""One span as one problem: a first answer from clearings, proved ranges, then the engine."""

import math
from dataclasses import replace

import numpy as np

from ...bounds.big_m import big_m_values
from ...bounds.network import islands_of
from ...bounds.ranges import Ranges, round_up
from ...bounds.rents import first_ranges
from ...bounds.staircases import Staircases
from ...engines.embedded import EmbeddedEngine
from ...engines.highs import polish, relaxation_bound
from ...engines.interface import Engine, Solution
from ...engines.translator import translate
from ...market.model import Market
from ...rendering.forms import Problem, bigm_problem, mpec_problem, open_problem
from ...running.deadline import Deadline
from ...tightening.edited_ranges import ranges_by_lp
from ...tightening.rounds import FEW_BINARIES, tighten
from ...tightening.tight_model import Built, TightModel
from ..impossible import describe, no_dispatch
from ..opinions import confirm, is_doubtful
from ..points import binaries_for, outcome_at, settle, with_block_duals
from ..task import Setup, Span, refutes, with_margin
from ..trial_market import Clearing, Outcome, best_of
from ..trials import challenge, scan_prices

_SMALL_SPAN_BLOCKS = 400
_SECONDS_FOR_SOS1_PROOF = 10


def is_small(market: Market) -> bool:
    return len(market.periods) == 1 or market.block_count <= _SMALL_SPAN_BLOCKS


def open_span(setup: Setup, market: Market, deadline: Deadline) -> Span:
    """Offers at cost and a first bound, whatever the deadline; then trial offers, while it lasts."""
    clearing = Clearing(setup.templates, market, with_company=setup.edits.company_in_market)
    if clearing.clear(clearing.costs) is None:
        raise no_dispatch(setup.templates, market, clearing.matrix)
    span = Span(market, most_welfare=clearing.welfare, bound=clearing.welfare)
    if clearing.clear(clearing.allowed(clearing.costs)) is not None:
        span.truthful = clearing.outcome()
        span.best = _checked(setup, market, span.truthful)
    if setup.edits.reach == "other":
        span.bound = relaxation_bound(translate(open_problem(setup.templates, market)))
    elif clearing.clear(clearing.costs, most=0 * clearing.sizes) is not None:
        span.bound -= clearing.least_welfare  # the others' rents are at least the welfare without the company
    reached = best_of(span.best, _checked(setup, market, scan_prices(clearing, deadline)) if is_small(market) else None)
    if reached and is_small(market) and is_doubtful(market):
        reached = best_of(reached, _checked(setup, market, challenge(clearing, reached, deadline)))
    if setup.form != "mpec" and setup.big_m is None:  # those two are to show what the form finds by itself
        span.best = reached
    # With no profit reached, take a very low one. An answer that earns more proves it harmless.
    turnover = float(np.abs(clearing.costs) @ clearing.sizes)
    span.least_profit = reached.value if reached else -abs(span.most_welfare) - turnover
    return span


def is_pinned(setup: Setup, span: Span, spans: int) -> bool:
    """Whether the export draws this span's ranges close around its optimum, because a solver that gets the files
    would otherwise branch on all combinations of several hard spans, or on numbers that it cannot be trusted with."""
    if setup.big_m is not None or setup.edits.reach == "other" or span.ranges is None or span.ranges.assumed:
        return False
    doubtful = is_small(span.market) and is_doubtful(span.market, span.ranges)
    return doubtful or (setup.form == "tight" and span.hard and spans > 1)


def _checked(setup: Setup, market: Market, outcome: Outcome | None) -> Outcome | None:
    """A clearing is an answer to a freely edited model only if it meets that model's own rows."""
    if outcome is None or setup.edits.reach != "other":
        return outcome
    return settle(open_problem(setup.templates, market), with_block_duals(market, outcome.values))


def tight_model(setup: Setup, market: Market, ranges: Ranges) -> TightModel:
    return TightModel(setup.templates, market, islands_of(market) if setup.edits.reach != "network" else None, ranges)


def rough_ranges(setup: Setup, span: Span, deadline: Deadline) -> Ranges:
    if setup.edits.reach in ("network", "other"):
        return ranges_by_lp(setup, span.market, span.least_profit, deadline)
    most_rents = round_up(span.most_welfare - with_margin(span.least_profit))
    return first_ranges(span.market, islands_of(span.market), most_rents)


def prove_ranges(setup: Setup, span: Span, deadline: Deadline) -> Span:
    _tightened(setup, span, deadline)
    return span


def _tightened(setup: Setup, span: Span, deadline: Deadline) -> Built | None:
    span.least_profit = max(span.least_profit, span.best.value if span.best else -math.inf)
    span.ranges = span.ranges or rough_ranges(setup, span, deadline)
    if setup.edits.reach == "other" or not is_small(span.market):
        return None
    built = tighten(tight_model(setup, span.market, span.ranges), span.least_profit, deadline)
    span.hard = built.binaries > FEW_BINARIES and not span.ranges.assumed
    return built


def formulate(setup: Setup, market: Market, ranges: Ranges | None) -> tuple[Staircases | None, Problem]:
    if setup.form == "mpec" or ranges is None:
        return None, mpec_problem(setup.templates, market)
    if setup.form == "tight":
        return tight_model(setup, market, ranges).text()
    return None, bigm_problem(setup.templates, market, ranges, setup.big_m)


def solve_span(setup: Setup, span: Span, deadline: Deadline) -> Span:
    built = None if setup.form == "mpec" else _tightened(setup, span, deadline.at_most(0.7 * deadline.remaining))
    if deadline.expired:
        return span
    return solve_within_ranges(setup, span, deadline, built if setup.form == "tight" else None)


def solve_within_ranges(setup: Setup, span: Span, deadline: Deadline, built: Built | None = None) -> Span:
    """`built` is the form within the span's ranges, if it is at hand."""
    stairs, problem = (built.stairs, built.problem) if built else formulate(setup, span.market, span.ranges)
    start = None
    if span.best is not None and problem.opened is None and setup.big_m is None:
        matrix = translate(problem)
        guess = matrix.vector(binaries_for(span.market, problem, stairs, span.best.values))
        start = outcome_at(matrix, polish(matrix, guess, deadline))
    doubtful = is_doubtful(span.market, span.ranges if setup.form == "tight" else None)
    first_share = deadline.at_most(deadline.remaining / 2) if doubtful else deadline
    solution = _run(setup.engine, setup, span, problem, first_share, start)
    if solution.status == "infeasible" and setup.big_m is not None:
        span.notes.append(f"With a big-M of {setup.big_m:g} the MILP has no solution, so offers at cost stand in.")
    elif solution.status == "failed":
        span.notes.append(f"The solver failed in {describe(span.market)}. {solution.message}".strip())
    assumed = span.ranges is not None and bool(span.ranges.assumed)
    if not assumed and not cuts_off(setup, span):
        if not setup.edits.reformulation_edited:
            lost = solution.status in ("infeasible", "failed") and start is not None and setup.engine.name == "embedded"
            _test_claim(setup, span, problem, -math.inf if lost else solution.bound, doubtful, deadline)
    elif not assumed and setup.edits.reach != "other" and span.ranges is not None and not deadline.expired:
        accept_bound(span, relaxation_bound(tight_model(setup, span.market, span.ranges).build().matrix, deadline))
    elif setup.big_m is None and not setup.edits.reformulation_edited:
        proof = _run(
            EmbeddedEngine("scip"),
            setup,
            span,
            mpec_problem(setup.templates, span.market),
            deadline.at_most(_SECONDS_FOR_SOS1_PROOF),
        )
        accept_bound(span, proof.bound)
    span.finished = span.closed(setup.gap) or not (
        deadline.expired or (solution.status == "limit" and first_share.expired)
    )
    return span


def _test_claim(setup: Setup, span: Span, problem: Problem, claim: float, doubtful: bool, deadline: Deadline) -> None:
    """A solver's bound stands alone only if the numbers are tame and no offers found another way beat it."""
    if claim == math.inf and not (doubtful and problem.opened):
        return
    if span.best is not None and is_small(span.market) and doubtful:
        clearing = Clearing(setup.templates, span.market, deadline, setup.edits.company_in_market)
        span.best = best_of(span.best, _checked(setup, span.market, challenge(clearing, span.best, deadline)))
    if not doubtful and not refutes(max(span.least_profit, span.best.value if span.best else -math.inf), claim):
        accept_bound(span, claim)
    elif problem.opened is not None:
        other = replace(setup, form="bigm" if setup.edits.reach == "other" else "tight", engine=EmbeddedEngine())
        second = solve_span(other, replace(span, notes=[]), deadline)
        span.best, span.notes = best_of(span.best, second.best), span.notes + second.notes
        accept_bound(span, second.bound)
    else:
        verdict = confirm(translate(problem), claim, span.best, setup.gap, deadline)
        span.best = verdict.best
        accept_bound(span, verdict.bound)
        if not verdict.confirmed and not span.closed(setup.gap) and not deadline.expired:
            span.notes.append(
                f"In {describe(span.market)} no second solver confirmed the bound, so the LP relaxation's is used."
            )


def _run(
    engine: Engine, setup: Setup, span: Span, problem: Problem, deadline: Deadline, start: Outcome | None = None
) -> Solution:
    """Solve, and keep the engine's point only once it is exact."""
    solution = engine.solve(problem, setup.gap / 2, deadline, start.values if start else None)
    found = None
    if solution.values and problem.opened is not None:
        found = settle(problem.opened, solution.values)
    elif solution.values:
        matrix = translate(problem)
        found = outcome_at(matrix, polish(matrix, matrix.vector(solution.values)))
    # On a tie the form's own point wins.
    span.best = (
        best_of(found, start)
        if found and span.best and found.value >= with_margin(span.best.value)
        else best_of(found, start, span.best)
    )
    return replace(solution, values={})


def accept_bound(span: Span, bound: float) -> None:
    """A bound below a profit really reached is a numerical failure, and proves nothing."""
    reached = max(span.least_profit, span.best.value if span.best else -math.inf)
    if not refutes(reached, bound):
        span.bound = min(span.bound, max(bound, reached))
    else:
        span.notes.append(
            f"The solver's bound in {describe(span.market)} is below a profit reached, so it is not used."
        )


def cuts_off(setup: Setup, span: Span) -> bool:
    """Whether the user's big-M is below a proved one."""
    if setup.big_m is None:
        return False
    if span.ranges is None or span.ranges.assumed:
        return True
    proved = big_m_values(span.market, span.ranges, with_blocks=True)
    return any(dual > setup.big_m for table in proved.values() for _, dual in table.values())
