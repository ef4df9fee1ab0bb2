"""The audit of a leader's answer. The market is cleared afresh from its own matrix, and not from derived conditions."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..engines.optima import maximum_of, program_for
from ..errors import InputError
from ..market.linear_market import Point
from ..market.matrix import Mask, Matrix, Vector, families_of, key_of, renamed, tangent
from ..results.result import Result
from ..runtime.deadline import Deadline
from ..solving.bilevel import ZERO, Bilevel
from ..solving.subproblem import relative_gap
from .findings import Audit, Check, Incomplete, Residual, judge, refuted
from .results import stored_values
from .verdict import Support, Truth

_TOLERANCE = 1e-5  # as a share of the figures that a residual is left over from
_SECONDS = 60


def stored_columns(result: Result, matrix: Matrix, wanted: Mask) -> Vector:
    """Return the values of these columns from a result's tables, and zero for the others."""
    members = matrix.with_columns(np.flatnonzero(wanted)).columns
    try:
        return matrix.vector({name: stored_values(result, name, its) for name, its in members.items()})
    except Incomplete as gap:
        raise InputError(f"The result does not hold this leader's variables: {gap}.") from None


def _worst(sizes: Vector, scales: Vector, names: np.ndarray) -> Iterator[Residual]:
    sizes = np.nan_to_num(np.maximum(sizes, 0.0), nan=np.inf)
    for at in np.argsort(-sizes / (1 + np.nan_to_num(scales)))[:1]:
        yield Residual(float(sizes[at]), _TOLERANCE * (1 + np.nan_to_num(scales[at])), str(names[at]))


def _limits_kept(matrix: Matrix, z: Vector, columns: Mask) -> Iterator[Residual]:
    activity = matrix.a @ z
    misses = np.maximum(matrix.row_low - activity, activity - matrix.row_high)
    yield from _worst(misses, abs(matrix.a) @ np.abs(z) / 10, matrix.row_names)
    outside = np.maximum(np.maximum(matrix.low - z, z - matrix.high), np.abs(z - np.round(z)) * matrix.integer)
    yield from _worst(outside[columns], np.abs(z[columns]) / 10, matrix.column_names[columns])


def _is_optimal(problem: Bilevel, z: Vector) -> Iterator[Residual]:
    market = problem.market_under(z)
    if not (program := program_for(market)).solve():
        yield refuted(True, "the market has no optimum under the leader's decision")
        return
    x = np.where(problem.is_dual, 0.0, z)
    size = np.abs(market.slopes(x) * problem.is_operators) @ np.abs(x)
    yield Residual(
        abs(market.objective(x) - market.objective(program.x)), _TOLERANCE * (1 + size / 100), "its objective"
    )


def _prices_hold(problem: Bilevel, z: Vector) -> Iterator[Residual]:
    """Check that each price has its sign, that only binding limits have one, and that no move gains."""
    market, x = problem.market_under(z), np.where(problem.is_dual, 0.0, z)
    y, activity, slopes = z @ problem.from_row_duals, market.a @ x, market.slopes(x)
    room = np.where(y > 0, activity - market.row_low, market.row_high - activity)
    scale = np.abs(slopes[problem.is_operators]).max(initial=0) / 100
    yield from _worst(np.minimum(np.abs(y), room), abs(market.a) @ np.abs(x) / 10 + scale, market.row_names)
    reduced, sizes = (slopes - y @ market.a) * problem.is_operators, np.abs(slopes) + np.abs(y) @ abs(market.a)
    room = np.where(reduced > 0, x - market.low, market.high - x)
    yield from _worst(np.minimum(np.abs(reduced), room), sizes / 10 + np.abs(x) / 10, market.column_names)
    is_open = problem.is_operators & (problem.market.low < problem.market.high)
    yield from _worst(np.abs(reduced - z @ problem.from_reduced_costs) * is_open, sizes / 10, market.column_names)


def _same(stated: object, found: float, size: float, key: str) -> Residual:
    miss = abs(stated - found) if isinstance(stated, int | float) else math.inf
    return Residual(miss, _TOLERANCE * (1 + size / 10), f"summary.json, {key}", f": the tables give {found:,.6g}")


def _summary_agrees(result: Result, problem: Bilevel, z: Vector, sense: float) -> Iterator[Residual]:
    summary, reached = result.summary, problem.as_stated.objective(z)
    size = float(np.abs(problem.as_stated.slopes(z)) @ np.abs(z))
    yield from (_same(summary.get(key), sense * reached, size, key) for key in ("objective", "profit"))
    if summary["form"] == "market":
        return
    bound = math.inf if result.bound is None else sense * result.bound
    yield Residual(max(0.0, reached - bound), _TOLERANCE * (1 + size / 10), "summary.json, bound", " is passed")
    gap = relative_gap(sense * result.profit, bound)
    yield refuted(
        result.bound is not None and not math.isclose(result.gap or 0.0, gap, abs_tol=1e-6), "summary.json, gap"
    )
    yield refuted(result.status == "optimal" and gap > summary.get("gap_target", 0) + 1e-6, "summary.json, status")


def audit_leader(result: Result, problem: Bilevel, sense: float, has_just_been_solved: bool = False) -> Audit:
    """Return the audit of a solve or a clearing under a leader."""
    try:
        z = stored_columns(result, problem.kkt, np.ones(len(problem.given), dtype=bool))
    except InputError as gap:
        return Audit([Check("tables cover the market", "fail", None, str(gap))])
    size = float(np.abs(problem.as_stated.slopes(z)) @ np.abs(z))
    checks = [
        Check("tables cover the market", "pass", 0.0),
        judge(
            "the leader's limits", _limits_kept(problem.kkt.with_rows(problem.is_leaders_row), z, problem.is_leaders)
        ),
        judge("primal feasibility", _limits_kept(problem.market.relaxed(), z, ~problem.is_dual)),
        judge("cleared again", _is_optimal(problem, z)),
        judge("prices", _prices_hold(problem, z)),
        judge("summary agrees", _summary_agrees(result, problem, z, sense)),
        judge("linear objective", [_same(result.profit, sense * problem.kkt.objective(z), size, "objective")]),
    ]
    if (
        (worst := result.summary.get("worst_objective")) is not None
        and not has_just_been_solved
        and Audit(checks).passed
    ):
        found = problem.worst(z, Deadline.after(_SECONDS))
        least = _same(worst, math.nan if found is None else sense * found, size, "worst_objective")
        checks.append(judge("the worst tie", [least]))
    if not Audit(checks).passed:
        return Audit(checks, big_m=result.big_m)
    proves = [
        f"under this decision, these quantities and prices clear the market, with the objective {result.profit:,.2f}."
    ]
    rests_on = ["how far this is from the best. There is no bound."]
    if result.bound is not None:
        rests_on = [f"that no decision does better than {result.bound:,.2f}. That rests on the solver's bound."]
    return Audit(checks, proves, [*rests_on, "that your own model says what you meant."], result.big_m)


def truth_of_a_leader(problem: Bilevel, z: Vector, bound: float, sense: float) -> Truth:
    """Return what a hand-written model is judged by. It must have the operator's variables, and those that it faces."""
    kept = np.flatnonzero(problem.is_operators | problem.is_facing)
    market = tangent(problem.market, np.where(problem.is_dual, 0.0, z)).with_columns(kept)
    point = Point(problem.kkt.objective(z), z[kept], z @ problem.from_row_duals)
    return Truth(market, point, bound, 1.0, partial(_support, problem, kept), option="--leader", sense=sense)


def _support(problem: Bilevel, kept: np.ndarray, values: Vector, claimed: float, tolerance: float) -> Support:
    """Return the most that the leader gets at this decision and dispatch, and what a larger claim would need."""
    z, deadline = np.zeros(len(problem.given)), Deadline.after(_SECONDS)
    z[kept] = values
    is_held = np.isin(np.arange(len(z)), kept)
    if broken := [each.where for each in _limits_kept(problem.market, z, is_held) if each.size > each.tolerance]:
        return Support(None, broken, "Its dispatch breaks these limits of the market")
    slacks, pairs = problem.at_sides(z)[0], families_of(problem.kkt.row_names[problem.sides[0]])
    is_slack = slacks > _TOLERANCE * (1 + np.abs(z).max() / 100)
    is_a_limit = ~problem.is_leaders_row & (abs(problem.kkt.a) @ ~is_held == 0)  # those were checked above

    def best(unpriced: Mask, rows: Mask) -> Vector | None:
        conditions = problem.with_zeros(np.zeros(len(slacks), dtype=bool), unpriced).with_rows(rows & ~is_a_limit)
        stated = problem.as_stated
        return maximum_of(
            replace(conditions, cost=stated.cost, hessian=stated.hessian).fixing(is_held, z), deadline, True
        )

    every_row = np.ones(len(is_a_limit), dtype=bool)
    outside = np.maximum(problem.kkt.low - z, z - problem.kkt.high) > _TOLERANCE * (1 + np.abs(z))
    if names := problem.kkt.column_names[outside & is_held].tolist():
        return Support(None, names, "Its decision breaks the leader's bounds on these")
    found = best(is_slack, every_row)
    earned = None if found is None else problem.as_stated.objective(found)
    if earned is not None and earned >= claimed - tolerance:
        return Support(earned, [])
    if found is None and best(is_slack, ~problem.is_leaders_row) is not None:
        families = dict.fromkeys(families_of(problem.kkt.row_names[problem.is_leaders_row]))
        rows = [name for name in families if best(is_slack, ~problem.kkt.rows_of(name)) is not None]
        return Support(None, rows or [*families], "It breaks these constraints of the leader's")
    for family in np.unique(pairs[is_slack]):
        freer = best(is_slack & (pairs != family), every_row)
        if freer is not None and (earned is None or problem.as_stated.objective(freer) > earned + tolerance):
            priced = problem.kkt.row_names[problem.sides[0][is_slack & (problem.at_sides(freer)[1] > ZERO)]]
            rows = [renamed(row, key_of(row)[0].removesuffix("_binds_slack_side")) for row in priced]
            return Support(earned, rows, "It needs a price on these limits, which do not bind. Is their pair missing?")
    if earned is None:
        return Support(None, [], "No prices make the operator choose it, so look at the signs in its stationarity")
    return Support(
        earned, [], "Its dispatch is a clearing, so look at its objective and at the signs in its stationarity"
    )
