"""A span as one problem: proved ranges, then the engine on the form that was asked for."""

import math
from dataclasses import replace
from functools import partial

from ...ampl.engines.embedded import EmbeddedEngine
from ...ampl.engines.highs import polish, relaxation_bound
from ...ampl.engines.interface import Engine, Solution
from ...ampl.engines.translator import translate
from ...ampl.rendering.forms import Problem, mpec_problem, open_problem
from ...ampl.rendering.staircases import Staircases
from ...market.outcomes import Outcome, best_of, with_block_duals
from ...market.ranges import with_margin
from ...runtime.deadline import Deadline
from .. import effort
from ..bounds.tight_model import Built
from ..certificate import Basis, accept, holds, refutes
from ..clearing import TrialMarket
from ..exact_points import binaries_for, outcome_at, settle
from ..first_clearings import as_answer, is_small, open_span
from ..formulations import formulate, is_pinned, tight_model, tightened
from ..heuristics.price_scan import challenge
from ..infeasibility import describe
from ..second_solves import confirm, is_doubtful
from ..subproblem import Span
from ..task import Task
from .interface import Crew, Way


def solve_span(task: Task, span: Span, deadline: Deadline) -> Span:
    built = None
    if task.form != "mpec":
        span, built = tightened(task, span, deadline.share(effort.SHARE_FOR_TIGHTENING))
    return span if deadline.expired else solve_within_ranges(task, span, deadline, built)


def solve_within_ranges(task: Task, span: Span, deadline: Deadline, built: Built | None = None) -> Span:
    """`built` is the tight form within the span's ranges, if it is at hand."""
    is_tight = task.form == "tight"
    stairs, problem = (built.stairs, built.problem) if built and is_tight else formulate(task, span.market, span.ranges)
    start = _start(task, span, problem, stairs, deadline)
    doubtful = is_doubtful(span.market, span.ranges if is_tight else None)
    first_share = deadline.share(effort.SHARE_FOR_A_FIRST_OPINION) if doubtful else deadline
    span, solution = _run(task.engine, task, span, problem, first_share, start)
    span = _with_failure_noted(task, span, solution)
    if task.templates.own and span.bound == math.inf:
        _refuse_endless_profit(task, span, solution, deadline)
    basis = Basis.SOS1 if problem.opened else Basis.MILP
    if holds(basis, task, span):
        # Our own solver finding no point where one is known is a claim too, and a false one.
        lost = start is not None and solution.status in ("infeasible", "failed") and task.engine.name == "embedded"
        span = _with_claim_tested(task, span, problem, -math.inf if lost else solution.bound, doubtful, deadline)
    else:
        span = _bounded_by_other_means(task, span, deadline)
    cut_short = deadline.expired or (solution.status == "limit" and first_share.expired)
    return replace(span, finished=span.closed(task.gap) or not cut_short)


def _refuse_endless_profit(task: Task, span: Span, solution: Solution, deadline: Deadline) -> None:
    """Within assumed ranges, an answer at their edge looks like an optimum. `settle` frees it of them."""
    if task.form == "mpec" and solution.status == "failed":  # a solver gives no point of an unbounded problem
        solve_span(replace(task, form=task.edits.usable_form("tight"), engine=EmbeddedEngine()), span, deadline)
    elif task.form != "mpec" and span.best is not None:
        values = span.best.values
        settle(open_problem(task.templates, span.market), with_block_duals(span.market, values) | values)


def _start(task: Task, span: Span, problem: Problem, stairs: Staircases | None, deadline: Deadline) -> Outcome | None:
    if span.best is None or task.shows_the_form:
        return None
    matrix = translate(problem)
    guess = matrix.vector(binaries_for(span.market, problem, stairs, span.best.values))
    return outcome_at(matrix, polish(matrix, guess, deadline))


def _run(
    engine: Engine, task: Task, span: Span, problem: Problem, deadline: Deadline, start: Outcome | None = None
) -> tuple[Span, Solution]:
    """Solve, and keep the engine's point only once it is exact."""
    gap = task.gap * effort.SHARE_OF_THE_GAP_FOR_A_SOLVER
    solution, found = engine.solve(problem, gap, deadline, start.values if start else None), None
    if solution.values and problem.opened is not None:
        found = settle(problem.opened, solution.values)
    elif solution.values:
        matrix = translate(problem)
        found = outcome_at(matrix, polish(matrix, matrix.vector(solution.values)))
    wins_a_tie = found is not None and found.value >= with_margin(span.profit)
    return replace(span, best=best_of(found, start, None if wins_a_tie else span.best)), solution


def _with_failure_noted(task: Task, span: Span, solution: Solution) -> Span:
    if solution.status == "infeasible" and task.big_m is not None:
        return span.with_note(f"With a big-M of {task.big_m:g} the MILP has no solution, so offers at cost stand in.")
    if solution.status == "failed":
        return span.with_note(f"The solver failed in {describe(span.market)}. {solution.message}".strip())
    return span


def _with_claim_tested(
    task: Task, span: Span, problem: Problem, claim: float, doubtful: bool, deadline: Deadline
) -> Span:
    """A solver's bound stands alone only if the numbers are tame and no offers found another way beat it."""
    if claim == math.inf and not (doubtful and problem.opened):
        return span
    if doubtful and span.best is not None and is_small(span.market):
        trial = TrialMarket(task.templates, span.market, deadline, task.edits.company_fits_the_market)
        span = span.with_answer(as_answer(task, span.market, challenge(trial, span.best, deadline)))
    solver = task.engine.solver if task.engine.name == "embedded" else f"{task.engine.solver} through AMPL"
    if not doubtful and not refutes(span.reached, claim):
        return accept(task, span, claim, Basis.SOS1 if problem.opened else Basis.MILP, solver)
    if problem.opened is not None:
        as_milp = replace(task, form=task.edits.usable_form("tight"), engine=EmbeddedEngine())
        return replace(solve_span(as_milp, span, deadline), ranges=None)
    verdict = confirm(translate(problem), claim, span.best, task.gap, deadline)
    span = span.with_answer(verdict.best)
    if verdict.confirmed:
        return accept(task, span, verdict.bound, Basis.MILP, f"{solver}, and a second solve")
    span = accept(task, span, verdict.bound, Basis.RELAXATION)
    if span.closed(task.gap) or deadline.expired:
        return span
    where = describe(span.market)
    return span.with_note(f"In {where} no second solver confirmed the bound, so the LP relaxation's is used.")


def _bounded_by_other_means(task: Task, span: Span, deadline: Deadline) -> Span:
    """For when the engine's own bound proves nothing."""
    if not task.edits.may_trust_the_form or deadline.expired:
        return span
    if holds(Basis.RELAXATION, task, span) and task.edits.may_use_staircases and span.ranges is not None:
        matrix = tight_model(task, span.market, span.ranges).build().matrix
        return accept(task, span, relaxation_bound(matrix, deadline), Basis.RELAXATION)
    if task.big_m is not None:
        return span
    problem, soon = mpec_problem(task.templates, span.market), deadline.at_most(effort.SECONDS_FOR_SOS1_PROOF)
    span, solution = _run(EmbeddedEngine("scip"), task, span, problem, soon)
    return accept(task, span, solution.bound, Basis.SOS1, "scip")


def _with_optimum_if_pinned(task: Task, span: Span, deadline: Deadline, alone: bool) -> Span:
    span, _ = tightened(task, span, deadline)
    return solve_within_ranges(task, span, deadline) if is_pinned(task, span, alone) else span


def _solve(task: Task, spans: list[Span], crew: Crew) -> list[Span]:
    return crew.sharing_the_time(solve_span, task, spans)


def _prove_ranges(task: Task, spans: list[Span], crew: Crew) -> list[Span]:
    return crew.each(partial(_with_optimum_if_pinned, alone=not crew.horizon_is_split), task, spans)


WAY = Way(lambda task, market: True, open_span, _solve, _prove_ranges)
