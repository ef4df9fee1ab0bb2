"""The argument for "optimal", in one place.

An answer is a point of the model, made exact by an LP, so its profit is really reached. It is optimal when a bound
lies within the gap above it. Every bound enters through `accept`, which asks two things:

1. Do its premises hold? `Basis` lists what each kind of bound rests on, and `holds` checks that.
2. Does a profit already reached refute it? Then it is a numerical failure, and proves nothing.

A solver's own bound is its word alone. Where `opinions.is_doubtful`, or once it has been refuted, the caller must get
it from `opinions.confirm`.
"""

import logging
from dataclasses import replace
from enum import Enum
from typing import NamedTuple

from ..ampl.rendering.big_m import big_m_values
from .infeasibility import describe
from .subproblem import Span, relative_gap
from .task import Task

log = logging.getLogger("pricemaker.bounds")
_NOISE = 1e-5  # in working units of money
_EXACT = 1e-9  # the gap that rounding alone can leave


class Basis(Enum):
    WELFARE = "the welfare, by LP"  # the profit is welfare less rents; it needs no premise
    RELAXATION = "the LP relaxation"  # it needs proved ranges
    MULTIPLIERS = "the hours alone, under multipliers"  # it needs proved ranges; any multipliers will do
    SCAN = "a scan of the residual demand"  # it needs the bundled model, and one price
    BRANCHING = "branching on prices"  # it needs the bundled model, and proved ranges
    SOS1 = "branching on the pairs"  # it needs no ranges, but the form as it was audited
    MILP = "the MILP"  # it needs proved ranges, no guessed big-M below them, and the form as it was audited


class Claim(NamedTuple):
    """A bound as it was computed, before it is compared with any other."""

    basis: str
    periods: tuple[int, ...]
    bound: float  # in working units
    is_refuted: bool


def record(claim: Claim) -> None:
    """A refuted bound is replaced by another, so only this log shows that it was ever wrong."""
    log.debug("%s", claim, extra={"claim": claim})


def holds(basis: Basis, task: Task, span: Span) -> bool:
    ranges_proved = span.ranges is not None and not span.ranges.assumed
    if basis is Basis.MILP:
        return ranges_proved and task.edits.may_trust_the_form and not cuts_off(task, span)
    if basis is Basis.SOS1:
        return task.edits.may_trust_the_form
    if basis in (Basis.SCAN, Basis.BRANCHING):
        return task.edits.model_is_bundled and (basis is Basis.SCAN or ranges_proved)
    return basis is Basis.WELFARE or ranges_proved


def accept(task: Task, span: Span, bound: float, basis: Basis, by: str = "highs") -> Span:
    """The span with this bound, if it holds and is the better one. `by` names what computed it."""
    if not holds(basis, task, span):
        return span
    record(Claim(basis.value, span.market.periods, bound, refutes(span.reached, bound)))
    if bound >= span.bound:
        return span
    if refutes(span.reached, bound):
        where = describe(span.market)
        return span.with_note(f"The solver's bound in {where} is below a profit reached, so it is not used.")
    return replace(span, bound=max(bound, span.reached), rests_on=basis.value + f" ({by})" * bool(by))


def refutes(profit: float, bound: float) -> bool:
    """Whether a profit really reached lies above a bound by more than rounding."""
    return bound < profit - 1e-4 - 1e-6 * abs(profit)


def cuts_off(task: Task, span: Span) -> bool:
    """Whether the user's big-M is below a proved one."""
    if task.big_m is None:
        return False
    if span.ranges is None or span.ranges.assumed:
        return True
    proved = big_m_values(span.market, span.ranges, with_blocks=True)
    return any(dual > task.big_m for table in proved.values() for _, dual in table.values())


def unexplained(spans: list[Span]) -> float:
    """What the bounds have above the answers, apart from rounding."""
    return sum(span.bound - span.profit for span in spans if span.bound > span.profit + _NOISE)


def status(task: Task, spans: list[Span], profit: float, bound: float, money: float) -> str:
    """The figures are in the user's units. The gap must be closed in working units too, of which `money` is one."""
    closed = max(relative_gap(profit, bound), relative_gap(profit / money, bound / money)) <= task.gap + _EXACT
    sound = task.edits.may_trust_the_form and not any(cuts_off(task, span) for span in spans)
    return "optimal" if closed and sound else "feasible"
