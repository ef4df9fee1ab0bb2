"""The argument for "optimal", in one place.

An answer is a point of the model, made exact by an LP, so its profit is really reached. It is optimal when a bound
lies within the gap above it. Every bound enters through `accept`, which asks two things:

1. Do its premises hold? `Basis` lists what each kind of bound rests on, and `holds` checks that.
2. Does a profit already reached refute it? Then it is a numerical failure, and proves nothing.

A solver's own bound is its word alone. Where `second_solves.is_doubtful`, or once it has been refuted, the caller must
get it from `second_solves.confirm`.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

from ..ampl.rendering.big_m import big_m_values
from .subproblem import Basis, Bound, Standing, Subproblem, Task, relative_gap

log = logging.getLogger("pricemaker.bounds")
_NOISE = 1e-5  # in working units of money
_EXACT = 1e-9  # the gap that rounding alone can leave
S = TypeVar("S", bound=Standing)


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
    """Whether a profit really reached lies above a bound by more than rounding."""
    return bound < profit - 1e-4 - 1e-6 * abs(profit)


def cuts_off(task: Task, subproblem: Standing) -> bool:
    """Whether the user's big-M is below a proved one."""
    if task.big_m is None:
        return False
    if not isinstance(subproblem, Subproblem) or subproblem.ranges is None or subproblem.ranges.assumed:
        return True
    proved = big_m_values(subproblem.market, subproblem.ranges, with_blocks=True)
    return any(dual > task.big_m for table in proved.values() for _, dual in table.values())


def unexplained(subproblems: Sequence[Standing]) -> float:
    """What the bounds have above the answers, apart from rounding."""
    return sum(
        subproblem.bound - subproblem.profit
        for subproblem in subproblems
        if subproblem.bound > subproblem.profit + _NOISE
    )


def status(task: Task, subproblems: Sequence[Standing], profit: float, bound: float, money: float) -> str:
    """Return the status for figures in the user's units. The gap must be closed in working units too, of which `money` is one."""
    is_closed = max(relative_gap(profit, bound), relative_gap(profit / money, bound / money)) <= task.gap + _EXACT
    sound = task.edits.may_trust_the_form and not any(cuts_off(task, subproblem) for subproblem in subproblems)
    return "optimal" if is_closed and sound else "feasible"


def tested_again(task: Task, subproblem: S) -> S:
    """Return the subproblem without its bound, if an answer that was found since refutes it."""
    if subproblem.proved is None or not refutes(subproblem.profit, subproblem.bound):
        return subproblem
    value, _, basis, by = subproblem.proved
    return accept(task, replace(subproblem, proved=None, finished=False), value, basis, by)
