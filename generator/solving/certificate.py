"""The argument for "optimal", in one place.

An answer is a point of the model, made exact by an LP, so its profit is really reached. It is optimal when a bound
lies within the gap above it. Every bound enters through `accept`, which asks two things:

1. Do its premises hold? `Basis` lists what each kind of bound rests on, and `holds` checks that.
2. Does a profit already reached refute it? Then it is a numerical failure, and proves nothing.

A solver's own bound is its word alone. Where the numbers `is_doubtful`, or once that bound has been refuted, the caller
must get it from `confirm`, which asks other solvers.
"""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

from ..ampl.rendering.big_m import big_m_values
from ..engines.highs import MipResult, polish, relaxation_bound, solve_mip
from ..market.linear_market import Outcome, best_of, outcome_at
from ..market.matrix import Matrix
from ..market.model import Market
from ..market.ranges import Ranges
from ..market.scale import typical_and_top
from ..runtime.deadline import Deadline
from .subproblem import Basis, Bound, Standing, Subproblem, Task, relative_gap

log = logging.getLogger("pricemaker.bounds")
_NOISE = 1e-5  # in working units of money
_EXACT = 1e-9  # the gap that rounding alone can leave
S = TypeVar("S", bound=Standing)
_DOUBTFUL_SPREAD = 100  # of the prices in a MILP over a typical offer; solvers have been seen to lose optima above it
_SHARE_OF_THE_GAP = 0.25  # what a second solve may add to the bound, so that it need not close a gap of zero


def holds(basis: Basis, task: Task, subproblem: Standing) -> bool:
    ranges_proved = subproblem.has_proved_ranges
    if basis is Basis.MILP:
        return ranges_proved and task.edits.may_trust_the_form and not cuts_off(task, subproblem)
    if basis is Basis.SOS1:
        return task.edits.may_trust_the_form
    if basis in (Basis.SCAN, Basis.QUOTAS, Basis.BRANCHING):
        return task.edits.model_is_bundled and (basis is not Basis.BRANCHING or ranges_proved)
    if basis is Basis.MATRIX:
        return task.edits.is_a_linear_market
    if basis is Basis.NO_PLANTS:
        return task.templates.state_only_plants or task.edits.model_is_bundled
    if basis is Basis.PATH:
        return task.edits.may_bound_by_rents
    if basis is Basis.SCENARIO_MODEL:
        return task.edits.model_is_bundled and task.big_m is None and (task.form == "mpec" or ranges_proved)
    return basis in (Basis.WELFARE, Basis.FORESIGHT) or ranges_proved


def accept(task: Task, subproblem: S, bound: float, basis: Basis, by: str = "highs") -> S:
    """Return the subproblem with this bound, if it holds and is the better one. `by` names what computed it."""
    if not holds(basis, task, subproblem):
        return subproblem
    claim, is_refuted = Bound(bound, subproblem.periods, basis, by), refutes(subproblem.reached, bound)
    # A refuted bound is replaced by another, so only this log shows that it was ever wrong.
    log.debug("%s", claim, extra={"bound": claim, "is_refuted": is_refuted})
    if bound >= subproblem.bound:
        return subproblem
    if is_refuted:
        return subproblem.with_note(
            f"The solver's bound in {subproblem.where} is below a profit reached, so it is not used."
        )
    return replace(subproblem, proved=claim._replace(value=max(bound, subproblem.reached)))


def refutes(profit: float, bound: float) -> bool:
    """Return whether a profit really reached lies above a bound by more than rounding."""
    return bound < profit - 1e-4 - 1e-6 * abs(profit)


def cuts_off(task: Task, subproblem: Standing) -> bool:
    """Return whether the user's big-M is below a proved one."""
    if task.big_m is None:
        return False
    if not isinstance(subproblem, Subproblem) or subproblem.ranges is None or subproblem.ranges.assumed:
        return True
    proved = big_m_values(subproblem.market, subproblem.ranges, with_blocks=True)
    return any(dual > task.big_m for table in proved.values() for _, dual in table.values())


def unexplained(subproblems: Sequence[Standing]) -> float:
    """Return what the bounds have above the answers, apart from rounding."""
    return sum(
        subproblem.bound - subproblem.profit
        for subproblem in subproblems
        if subproblem.bound > subproblem.profit + _NOISE
    )


def status(task: Task, subproblems: Sequence[Standing], profit: float, bound: float, money: float) -> str:
    """Return the status for figures in the user's units. The gap must be closed in working units too, of which `money`
    is one."""
    is_closed = max(relative_gap(profit, bound), relative_gap(profit / money, bound / money)) <= task.gap + _EXACT
    sound = task.edits.may_trust_the_form and not any(cuts_off(task, subproblem) for subproblem in subproblems)
    return "optimal" if is_closed and sound else "feasible"


def tested_again(task: Task, subproblem: S) -> S:
    """Return the subproblem without its bound, if an answer that was found since refutes it."""
    if subproblem.proved is None or not refutes(subproblem.profit, subproblem.bound):
        return subproblem
    value, _, basis, by = subproblem.proved
    return accept(task, replace(subproblem, proved=None, finished=False), value, basis, by)


@dataclass(frozen=True)
class Verdict:
    """A `Verdict` is a second opinion on a bound. `confirmed` is false if the bound had to come from the LP
    relaxation."""

    bound: float
    best: Outcome | None
    confirmed: bool


def is_doubtful(market: Market, ranges: Ranges | None = None) -> bool:
    """Return whether the prices that a model holds span orders of magnitude. Without ranges, it holds all of them."""
    typical, top = typical_and_top(
        [block.price for t in market.periods for block in market.supply[t] + market.demand[t]]
    )
    if ranges is not None:
        top = min(top, max((abs(end) for ends in ranges["price"].values() for end in ends), default=0.0))
    return top > _DOUBTFUL_SPREAD * typical


def confirm(matrix: Matrix, claim: float, best: Outcome | None, gap: float, deadline: Deadline) -> Verdict:
    """Ask other solvers until two claims stand that no known point refutes. The bound is the weaker of them."""
    claims = [claim]

    def standing() -> list[float]:
        return [c for c in claims if math.isfinite(c) and not (best and refutes(best.value, c))]

    second_solves: tuple[Callable[[Matrix, float, float, Deadline], MipResult], ...] = (_by_scip, _by_plain_highs)
    for second_solve in second_solves:
        to_beat = max(standing(), default=best.value if best else -math.inf)
        margin = _SHARE_OF_THE_GAP * gap * abs(to_beat) if math.isfinite(to_beat) else 0.0
        result = second_solve(matrix, to_beat + margin, gap / 2, deadline)
        if result.x is not None:
            best = best_of(best, outcome_at(matrix, polish(matrix, result.x)))
        claims.append(result.bound)
        if len(standing()) > 1:
            return Verdict(max(standing()), best, True)
    return Verdict(relaxation_bound(matrix), best, False)


def _by_scip(matrix: Matrix, to_beat: float, gap: float, deadline: Deadline) -> MipResult:
    from ..engines.scip import solve_with_scip  # slow to import, and seldom needed

    return solve_with_scip(matrix.folded(), [], gap, deadline, to_beat)


def _by_plain_highs(matrix: Matrix, _: float, gap: float, deadline: Deadline) -> MipResult:
    """Solve with plain HiGHS. With no presolve, start or shared random numbers, it takes another path than the first
    solve."""
    return solve_mip(matrix, gap, deadline, presolve="off", random_seed=1, mip_feasibility_tolerance=1e-8)
