"""A subproblem as one problem: proved ranges, then the engine on the form that was asked for."""

import math
from dataclasses import replace
from functools import partial

from ..ampl.rendering.big_m import Staircases
from ..ampl.rendering.forms import Problem, mpec_problem, open_problem
from ..engines.choice import EmbeddedEngine
from ..engines.highs import polish, relaxation_bound
from ..engines.interface import Engine, Solution
from ..engines.translator import translate
from ..market.linear_market import Outcome, best_of, outcome_at, with_block_duals
from ..market.model import describe
from ..market.ranges import with_margin
from ..runtime.deadline import Deadline
from .case_clearing import CaseClearing
from .certificate import accept, confirm, holds, is_doubtful, refutes
from .driver import Schedule, Strategy
from .formulations import Built, formulate, is_pinned, tight_model, tightened
from .heuristics import (
    SHARE_FOR_CLIMBING_BEFORE_A_MILP,
    as_answer,
    binaries_for,
    challenge,
    is_small,
    restarts_for,
    settle,
    start_subproblem,
    with_climbs,
)
from .subproblem import SHARE_OF_THE_GAP_FOR_A_SOLVER, Basis, Subproblem, Task, has_few_blocks

COUPLED_BLOCKS_WORTH_CLIMBING = 100  # trials move all hours alike, and a MILP this large finds good offers late
SHARE_FOR_TIGHTENING = 0.7  # tightening pays more than branching, but the solver must get a turn
SHARE_FOR_A_FIRST_SOLVE = 1 / 2  # with doubtful numbers, the rest is kept for a second solver
SECONDS_FOR_SOS1_PROOF = 10  # branching with no bounds ends quickly or not at all


def solve_subproblem(task: Task, subproblem: Subproblem, deadline: Deadline) -> Subproblem:
    built = None
    if task.form != "mpec":
        subproblem, built = tightened(task, subproblem, deadline.share(SHARE_FOR_TIGHTENING))
    return subproblem if deadline.expired else solve_within_ranges(task, subproblem, deadline, built)


def solve_within_ranges(
    task: Task, subproblem: Subproblem, deadline: Deadline, built: Built | None = None
) -> Subproblem:
    """Solve the MILP within proved ranges. `built` is the tight form within the subproblem's ranges, if it is at
    hand."""
    is_tight = task.form == "tight"
    stairs, problem = (
        (built.stairs, built.problem) if built and is_tight else formulate(task, subproblem.market, subproblem.ranges)
    )
    start = _start(task, subproblem, problem, stairs, deadline)
    doubtful = is_doubtful(subproblem.market, subproblem.ranges if is_tight else None)
    first_share = deadline.share(SHARE_FOR_A_FIRST_SOLVE) if doubtful else deadline
    subproblem, solution = _run(task.engine, task, subproblem, problem, first_share, start)
    subproblem = _with_failure_noted(task, subproblem, solution)
    if task.templates.own and subproblem.bound == math.inf:
        _refuse_endless_profit(task, subproblem, solution, deadline)
    basis = Basis.SOS1 if problem.opened else Basis.MILP
    if holds(basis, task, subproblem):
        # Our own solver finding no point where one is known is a claim too, and a false one.
        lost = start is not None and solution.status in ("infeasible", "failed") and task.engine.name == "embedded"
        subproblem = _with_claim_tested(
            task, subproblem, problem, -math.inf if lost else solution.bound, doubtful, deadline
        )
    else:
        subproblem = _bounded_by_other_means(task, subproblem, deadline)
    cut_short = deadline.expired or (solution.status == "limit" and first_share.expired)
    return replace(subproblem, finished=subproblem.closed(task.gap) or not cut_short)


def _refuse_endless_profit(task: Task, subproblem: Subproblem, solution: Solution, deadline: Deadline) -> None:
    """Refuse a profit that has no limit. Within assumed ranges, an answer at their edge looks like an optimum. `settle`
    frees it of them."""
    if task.form == "mpec" and solution.status == "failed":  # a solver gives no point of an unbounded problem
        solve_subproblem(
            replace(task, form=task.edits.usable_form("tight"), engine=EmbeddedEngine()), subproblem, deadline
        )
    elif task.form != "mpec" and subproblem.best is not None:
        values = subproblem.best.values
        settle(
            subproblem.market,
            open_problem(task.templates, subproblem.market),
            with_block_duals(subproblem.market, values) | values,
        )


def _start(
    task: Task, subproblem: Subproblem, problem: Problem, stairs: Staircases | None, deadline: Deadline
) -> Outcome | None:
    if subproblem.best is None or task.shows_the_form:
        return None
    matrix = translate(problem)
    guess = matrix.vector(binaries_for(subproblem.market, problem, stairs, subproblem.best.values))
    return outcome_at(matrix, polish(matrix, guess, deadline))


def _run(
    engine: Engine,
    task: Task,
    subproblem: Subproblem,
    problem: Problem,
    deadline: Deadline,
    start: Outcome | None = None,
) -> tuple[Subproblem, Solution]:
    """Solve, and keep the engine's point only once it is exact."""
    gap = task.gap * SHARE_OF_THE_GAP_FOR_A_SOLVER
    solution, found = engine.solve(problem, gap, deadline, start.values if start else None), None
    if solution.values and problem.opened is not None:
        found = settle(subproblem.market, problem.opened, solution.values)
    elif solution.values:
        matrix = translate(problem)
        found = outcome_at(matrix, polish(matrix, matrix.vector(solution.values)))
    wins_a_tie = found is not None and found.value >= with_margin(subproblem.profit)
    return replace(subproblem, best=best_of(found, start, None if wins_a_tie else subproblem.best)), solution


def _with_failure_noted(task: Task, subproblem: Subproblem, solution: Solution) -> Subproblem:
    if solution.status == "infeasible" and task.big_m is not None:
        return subproblem.with_note(
            f"With a big-M of {task.big_m:g} the MILP has no solution, so offers at cost stand in."
        )
    if solution.status == "failed":
        return subproblem.with_note(f"The solver failed in {describe(subproblem.market)}. {solution.message}".strip())
    return subproblem


def _with_claim_tested(
    task: Task, subproblem: Subproblem, problem: Problem, claim: float, doubtful: bool, deadline: Deadline
) -> Subproblem:
    """Test a solver's bound. A solver's bound stands alone only if the numbers are tame and no offers found another way
    beat it."""
    if claim == math.inf and not (doubtful and problem.opened):
        return subproblem
    if doubtful and subproblem.best is not None and is_small(subproblem.market):
        clearing = CaseClearing(task.templates, subproblem.market, deadline, task.edits.company_fits_the_market)
        subproblem = subproblem.with_answer(
            as_answer(task, subproblem.market, challenge(clearing, subproblem.best, deadline))
        )
    solver = task.engine.solver if task.engine.name == "embedded" else f"{task.engine.solver} through AMPL"
    if not doubtful and not refutes(subproblem.reached, claim):
        return accept(task, subproblem, claim, Basis.SOS1 if problem.opened else Basis.MILP, solver)
    if problem.opened is not None:
        as_milp = replace(task, form=task.edits.usable_form("tight"), engine=EmbeddedEngine())
        return replace(solve_subproblem(as_milp, subproblem, deadline), ranges=None)
    verdict = confirm(translate(problem), claim, subproblem.best, task.gap, deadline)
    subproblem = subproblem.with_answer(verdict.best)
    if verdict.confirmed:
        return accept(task, subproblem, verdict.bound, Basis.MILP, f"{solver}, and a second solve")
    subproblem = accept(task, subproblem, verdict.bound, Basis.RELAXATION)
    if subproblem.closed(task.gap) or deadline.expired:
        return subproblem
    where = describe(subproblem.market)
    return subproblem.with_note(f"In {where} no second solver confirmed the bound, so the LP relaxation's is used.")


def _bounded_by_other_means(task: Task, subproblem: Subproblem, deadline: Deadline) -> Subproblem:
    """Find another bound, for when the engine's own proves nothing."""
    if not task.edits.may_trust_the_form or deadline.expired:
        return subproblem
    if holds(Basis.RELAXATION, task, subproblem) and task.edits.may_use_staircases and subproblem.ranges is not None:
        matrix = tight_model(task, subproblem.market, subproblem.ranges).build().matrix
        return accept(task, subproblem, relaxation_bound(matrix, deadline), Basis.RELAXATION)
    if task.big_m is not None:
        return subproblem
    problem, soon = mpec_problem(task.templates, subproblem.market), deadline.at_most(SECONDS_FOR_SOS1_PROOF)
    subproblem, solution = _run(EmbeddedEngine("scip"), task, subproblem, problem, soon)
    return accept(task, subproblem, solution.bound, Basis.SOS1, "scip")


def _with_optimum_if_pinned(task: Task, subproblem: Subproblem, deadline: Deadline, alone: bool) -> Subproblem:
    subproblem, _ = tightened(task, subproblem, deadline)
    return solve_within_ranges(task, subproblem, deadline) if is_pinned(task, subproblem, alone) else subproblem


def _is_worth_climbing(subproblem: Subproblem) -> bool:
    market = subproblem.market
    if len(market.periods) == 1:
        return not has_few_blocks(market)
    return market.block_count > COUPLED_BLOCKS_WORTH_CLIMBING


def _with_climbs_if_worth_it(restarts: int, task: Task, subproblem: Subproblem, deadline: Deadline) -> Subproblem:
    return with_climbs(task, subproblem, deadline, restarts) if _is_worth_climbing(subproblem) else subproblem


def _solve(task: Task, subproblems: list[Subproblem], schedule: Schedule) -> list[Subproblem]:
    climbing = sum(_is_worth_climbing(subproblem) and not subproblem.finished for subproblem in subproblems)
    if climbing and not task.shows_the_form:
        soon = schedule.until(schedule.deadline.share(SHARE_FOR_CLIMBING_BEFORE_A_MILP))
        subproblems = soon.once_each(partial(_with_climbs_if_worth_it, restarts_for(climbing)), task, subproblems)
    return schedule.sharing_the_time(solve_subproblem, task, subproblems)


def _prove_ranges(task: Task, subproblems: list[Subproblem], schedule: Schedule) -> list[Subproblem]:
    return schedule.each(partial(_with_optimum_if_pinned, alone=not schedule.horizon_is_split), task, subproblems)


STRATEGY = Strategy(lambda task, market: True, start_subproblem, _solve, _prove_ranges)
