"""Further solves of a MILP whose first answer is in doubt."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from ..engines.highs import MipResult, polish, relaxation_bound, solve_mip
from ..market.matrix import Matrix
from ..market.model import Market
from ..market.outcomes import Outcome, best_of
from ..market.ranges import Ranges
from ..market.scale import typical_and_top
from ..runtime.deadline import Deadline
from .certificate import refutes
from .exact_points import outcome_at

_DOUBTFUL_SPREAD = 100  # of the prices in a MILP over a typical offer; solvers have been seen to lose optima above it
_SHARE_OF_THE_GAP = 0.25  # what a second solve may add to the bound, so that it need not close a gap of zero


@dataclass(frozen=True)
class Verdict:
    """`confirmed` is false if the bound had to come from the LP relaxation."""

    bound: float
    best: Outcome | None
    confirmed: bool


def is_doubtful(market: Market, ranges: Ranges | None = None) -> bool:
    """Whether the prices that a model holds span orders of magnitude. Without ranges, it holds all of them."""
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
    """With no presolve, start or shared random numbers, it takes another path than the first solve."""
    return solve_mip(matrix, gap, deadline, presolve="off", random_seed=1, mip_feasibility_tolerance=1e-8)
