"""One hour of a coupled subproblem, cut loose and priced by multipliers."""

import math
from dataclasses import dataclass, replace

from ....ampl.engines.highs import polish, relaxation_bound, solve_without_leaks
from ....ampl.rendering.library import Templates
from ....market.islands import islands_of
from ....market.matrix import Matrix, Vector
from ....market.model import Market
from ....market.outcomes import Outcome, best_of
from ....market.ranges import Ranges
from ....market.records import Values
from ....runtime.deadline import Deadline
from ...bounds.tight_model import Built, TightModel
from ...bounds.tightening import tighten
from ...certificate import refutes
from ...clearing import Clearing
from ...exact_points import binaries_for, outcome_at
from ...heuristics.price_scan import scan_prices
from ...second_solves import confirm, is_doubtful

_NUDGE = 1e-4  # enough to break a tie, too little to cost profit


@dataclass(frozen=True)
class Hour:
    market: Market
    ranges: Ranges
    shift: Values

    def model(self) -> TightModel:
        # The bundled templates: a user's limits on the company are among the rows that the multipliers price.
        return TightModel(Templates(), self.market, islands_of(self.market), self.ranges.copy(), self.shift)


def trial_hour(market: Market, deadline: Deadline) -> Values:
    """The prices under good offers, as if nothing joined this hour to the others."""
    outcome = scan_prices(Clearing(Templates(), market), deadline)
    return {"price": outcome.values["price"]} if outcome else {}


def guess_hour(hour: Hour, known: list[Values], deadline: Deadline) -> Outcome | None:
    """A good point from LPs alone. It proves no bound."""
    model = hour.model()
    return _best_guess(hour, model, model.build(), known, deadline)


def solve_hour(hour: Hour, known: list[Values], gap: float, deadline: Deadline) -> tuple[float, Outcome | None]:
    """A bound on the shifted objective, and the best point found."""
    model = hour.model()
    rough = model.build()
    best = _best_guess(hour, model, rough, known, deadline)
    built = tighten(model, best.value, deadline) if best else rough
    start = _exact(model, built, best.values) if best else None
    matrix = built.matrix.folded()
    result = solve_without_leaks(matrix, gap, deadline, matrix.vector(start.values) if start else None)
    if result.x is not None:
        best = best_of(best, _plainest(matrix, result.x))
    bound = result.bound
    if math.isinf(bound):
        bound = relaxation_bound(matrix)
    elif is_doubtful(hour.market, model.ranges) or (best and refutes(best.value, bound)):
        verdict = confirm(matrix, bound, best, gap, deadline)
        bound, best = verdict.bound, verdict.best
    if best and refutes(best.value, bound):
        bound = relaxation_bound(rough.matrix)
    return max(bound, best.value if best else -math.inf), best


def narrow_hour(hour: Hour, least: float, deadline: Deadline) -> Ranges:
    """The ranges of all points whose shifted objective reaches `least`."""
    model = hour.model()
    tighten(model, least, deadline)
    return model.ranges


def _best_guess(hour: Hour, model: TightModel, built: Built, known: list[Values], deadline: Deadline) -> Outcome | None:
    trial = scan_prices(Clearing(Templates(), _repriced(hour)), deadline)
    return best_of(*(_exact(model, built, values) for values in known + ([trial.values] if trial else [])))


def _repriced(hour: Hour) -> Market:
    """The hour as an ordinary market, in which the multipliers are part of the company's costs."""
    market, (t,) = hour.market, hour.market.periods
    shift = hour.shift.get("output", {})
    blocks = [
        b._replace(price=b.price - shift.get((t, b.holder, b.name), 0.0)) if market.units[b.holder].own else b
        for b in market.supply[t]
    ]
    return replace(market, supply={t: blocks})


def _exact(model: TightModel, built: Built, values: Values) -> Outcome | None:
    guess = built.matrix.vector(binaries_for(model.market, built.problem, built.stairs, values))
    return _plainest(built.matrix, guess)


def _plainest(matrix: Matrix, guess: Vector) -> Outcome | None:
    """Among equal points, the one with the smallest link values: a huge one would mislead the next multipliers."""
    cost = matrix.cost.copy()
    cost[list(matrix.columns.get("link_value", {}).values())] += _NUDGE
    cost[list(matrix.columns.get("link_excess", {}).values())] -= 2 * _NUDGE
    return outcome_at(matrix, polish(replace(matrix, cost=cost), guess))
