"""Turning an outcome into an exact point of a single-level form, and back."""

import math

import numpy as np

from ..ampl.rendering.big_m import Staircases
from ..ampl.rendering.forms import Problem
from ..engines.highs import LinearProgram, improve_start
from ..engines.translator import translate
from ..market.matrix import Matrix, Vector
from ..market.model import Market
from ..market.outcomes import Outcome, with_block_duals
from ..market.records import Values
from ..runtime.deadline import Deadline
from . import effort
from .clearing import no_limit

_TOLERANCE = 1e-6


def binaries_for(market: Market, problem: Problem, stairs: Staircases | None, values: Values) -> Values:
    """The values with the binaries that go with them. A user's own integer variables keep theirs."""
    if stairs is None and "offer" not in values:
        values = with_block_duals(market, values)
    binaries: Values = {
        pair.name: {index: float(dual > _TOLERANCE) for index, dual in values.get(pair.dual, {}).items()}
        for pair in problem.pairs
    }
    reached, passed = binaries.setdefault("reached", {}), binaries.setdefault("passed", {})
    for stair in stairs.all if stairs else ():
        t, bus = stair.period, market.units[stair.unit].bus if stair.unit else stair.buses[0]
        level = values["price"].get((t, bus), 0.0) - values.get("link_value", {}).get((t, stair.unit), 0.0)
        for k, price in enumerate(stair.steps, start=1):
            reached[t, stair.number, k] = float(level >= price - _TOLERANCE)
            passed[t, stair.number, k] = float(level > price + _TOLERANCE)
    return values | binaries


def outcome_at(matrix: Matrix, x: Vector | None) -> Outcome | None:
    return None if x is None else Outcome(matrix.objective(x), matrix.values(x))


def settle(market: Market, opened: Problem, values: Values) -> Outcome | None:
    """The best exact point of an MPEC at which the same limits bind as in `values`, if there is one."""
    matrix = translate(opened)
    x = matrix.vector(values)
    pattern = matrix.with_pattern((pair.name for pair in opened.pairs), x, _TOLERANCE)
    if any(name not in values and matrix.integer[list(at.values())].any() for name, at in matrix.columns.items()):
        found = improve_start(
            pattern, None, Deadline(), effort.NODES_FOR_OWN_BINARIES
        )  # a clearing gives them no values
        x = x if found is None else found
    lp = LinearProgram(pattern.fixing(matrix.integer, np.round(x)))
    if not lp.solve() and lp.unbounded:  # every point of this LP is an equilibrium
        raise no_limit(math.isfinite(market.floor), math.isfinite(market.cap))
    return outcome_at(matrix, lp.x if lp.is_optimal else None)
