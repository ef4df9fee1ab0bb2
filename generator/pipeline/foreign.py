"""Solving, clearing and rendering a market that a user wrote in AMPL."""

import logging
import math
import time
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..ampl.rendering.forms import Problem
from ..ampl.scripts.conditions import Conditions
from ..auditing.scripts import audit_foreign
from ..case.offers import OffersSource, offers_file
from ..defaults import GAP
from ..engines.choice import EmbeddedEngine, with_engine
from ..engines.interface import Engine
from ..engines.optima import are_optimal_duals
from ..errors import InputError, SolveError
from ..market.linear_market import Point, Steps
from ..market.matrix import tangent
from ..results import foreign as tables
from ..results.foreign import ForeignResult
from ..results.from_search import fingerprint
from ..results.result import AMPL_FILES, FAILED
from ..results.safe_offers import as_guaranteed
from ..results.targets import Origin, claim
from ..runtime.deadline import Deadline, stopping_on_signals
from ..runtime.notes import warn, with_warnings
from ..runtime.workers import kept_between_pools
from ..solving import effort
from ..solving.linear.foreign_search import Solved, by_an_engine, check_for_a_limit, closed_by_other_means, searched
from ..solving.linear.own_limits import at_cost, range_at_cost
from ..solving.linear.steps import SteppedMarket, steps_at, steps_at_cost
from ..solving.subproblem import relative_gap
from .arguments import SECONDS_TO_FINISH_A_BLOCK, PathLike, Request
from .foreign_input import ClaimBeside, InAmpl, ReadMarket, check_linear, market_at

log = logging.getLogger("pricemaker")
_LEAST_SECONDS_TO_COMMIT = 2  # so that a small market with integers has an answer under any time limit
_COLUMNS_AUDITED_AT_ONCE = 10_000  # beyond this, translating the derived model takes longer than the search


def claim_for_foreign(
    out: PathLike | None, command: str, path: PathLike, force: bool, offers: OffersSource | None = None
) -> ClaimBeside:
    def claim_beside(read: Iterable[Path | None]) -> None:
        origin, inputs = Origin(command, Path(path).name, Path(path).resolve()), [*read, path, offers_file(offers)]
        if out is not None and command == "render":
            claim(Path(out), origin, AMPL_FILES, inputs, force)
        elif out is not None:
            tables.claim_for_a_market(Path(out), origin, inputs, force)

    return claim_beside


def _result(market: ReadMarket, truthful: Point, point: Point, steps: Steps, engine: Engine) -> ForeignResult:
    outcome = tables.outcome_tables(market.conditions, market.linear, point)
    summary = tables.summary_of(market.conditions, engine, market.stated(point.profit), list(outcome["variables"]))
    summary |= {"understood": market.understood, "offer_tick": tables.tick_of(market.conditions)}
    sense = -1 if market.conditions.market.written.objective.statement.keyword == "maximize" else 1
    summary["market_objective"] = market.stated(sense * market.linear.matrix.objective(point.x))
    if len(market.linear.company.columns) and (ends := range_at_cost(market.linear.with_integers_at(truthful.x))):
        summary["truthful_profit_range"] = [market.stated(end) if math.isfinite(end) else None for end in ends]
    return ForeignResult.of(summary, offers=tables.offers_table(market.linear, steps), source=market.source, **outcome)


def _finished(
    result: ForeignResult, market: ReadMarket, path: PathLike, started: float, out: PathLike | None
) -> ForeignResult:
    checked = audit_foreign(
        result, market.conditions, market.linear, len(market.linear.matrix.cost) <= _COLUMNS_AUDITED_AT_ONCE
    )
    stamps: dict[str, Any] = {
        "checks": len(checked.checks),
        "checks_skipped": len(checked.skipped),
        "fingerprint": fingerprint(result.files),
    }
    stamps |= {"status": result.status if checked.passed else FAILED, "seconds": round(time.monotonic() - started, 3)}
    result = replace(result, summary=with_warnings(result.summary) | stamps, read_from=Path(path).resolve())
    if out is not None:
        result.write(Path(out))
    if not checked.passed:
        raise SolveError(
            "The answer failed its audit. Do not use it.\n" + "\n".join(map(str, checked.failures)), result=result
        )
    return result


def best_point(market: ReadMarket, start: Point, gap: float, cores: int, deadline: Deadline) -> Solved:
    solved = searched(market.conditions, market.linear, start, gap, cores, deadline)
    return closed_by_other_means(market.conditions, market.linear, solved, gap, deadline)


def solve_foreign(
    path: PathLike, given: InAmpl, request: Request, started: float, out: PathLike | None, force: bool
) -> ForeignResult:
    with stopping_on_signals(), kept_between_pools():
        market = market_at(path, given, Deadline(request.ends_at), claim=claim_for_foreign(out, "solve", path, force))
        check_linear(market)
        log.info("%s", "\n".join(market.understood))
        conditions, linear = market.conditions, market.linear
        start = at_cost(linear, Deadline(request.ends_at).at_least(_LEAST_SECONDS_TO_COMMIT))
        columns, form = len(linear.matrix.cost), "mpec" if request.form == "mpec" else "bigm"
        deadline = Deadline(request.ends_at - columns * SECONDS_TO_FINISH_A_BLOCK)

        def run(engine: Engine) -> tuple[Solved, Engine]:
            is_small = engine.name == "ampl" and columns <= effort.SMALL_SUBPROBLEM_BLOCKS
            if request.form == "tight" and request.engine != "ampl" and not is_small:
                return best_point(market, start, request.gap, request.cores, deadline), engine
            ranged = searched(conditions, linear, start, request.gap, request.cores, deadline.share(1 / 2))
            solved = by_an_engine(conditions, linear, ranged, engine, form, request.gap, deadline)
            return closed_by_other_means(conditions, linear, solved, request.gap, deadline), engine

        solved, engine = with_engine(request.engine, request.solver, form, request.cores, run)
    steps = steps_at(linear, solved.point, tables.ticks_of(conditions, linear))
    result, least = (
        _result(market, start, solved.point, steps, engine),
        as_guaranteed(SteppedMarket(linear, steps).extreme_profit(best=False), market.money),
    )
    bound, notes = (
        market.stated(solved.bound) if solved.bound < math.inf else None,
        [*result.summary["notes"], *solved.notes],
    )
    if solved.assumed and form == "bigm":
        notes.append(f"No big-M could be proved for {', '.join(sorted(solved.assumed))}, so model.mod assumes one.")
    figures = {
        "status": "optimal" if solved.closed(request.gap, market.money) else "feasible",
        "bound": bound,
        "gap": None if bound is None else relative_gap(result.profit, bound),
        "gap_target": request.gap,
        "truthful_profit": market.stated(start.profit),
        "guaranteed_profit": least,
        "form": form,
        "solved_by": [solved.basis],
        "notes": notes + ["offers.csv has no guarantee: a tie could leave a price open."] * (least is None),
    }
    files = tables.files_of(conditions, solved.problem(conditions, form), engine.solver, request.gap)
    big_m = tables.big_m_rows(solved) if form == "bigm" else result.big_m
    return _finished(
        replace(result, summary=result.summary | figures, files=files, big_m=big_m), market, path, started, out
    )


def clear_foreign(
    path: PathLike,
    given: InAmpl,
    offers: OffersSource | None,
    engine: str,
    solver: str | None,
    out: PathLike | None,
    force: bool,
) -> ForeignResult:
    started = time.monotonic()
    market = market_at(path, given, None, offers is not None, claim_for_foreign(out, "clear", path, force, offers))
    linear = market.linear
    truthful = at_cost(linear)
    steps = steps_at_cost(linear, truthful) if offers is None else tables.steps_in(linear, offers)

    def run(chosen: Engine) -> ForeignResult:
        # The user's text has neither steps nor a cap, and a solver gives no prices beside integers.
        if offers is not None or not linear.has_free_offers or linear.matrix.integer.any():
            stepped = None if offers is None else SteppedMarket(linear, steps)
            if stepped and not stepped.is_cleared:
                raise InputError(
                    "offers: the market cannot be cleared under them. Does the company offer what it must?"
                )
            point, chosen = stepped.point() if stepped else truthful, EmbeddedEngine()
            return _result(market, truthful, point, steps, chosen)
        files = tables.files_of(
            market.conditions, market.conditions.market.written.problem("market"), chosen.solver, 0.0
        )
        return replace(_result(market, truthful, _by(chosen, market, truthful), steps, chosen), files=files)

    result = with_engine(engine, solver, "market", None, run)
    truthful_profit = result.profit if offers is None else market.stated(truthful.profit)
    return _finished(
        replace(result, summary=result.summary | {"truthful_profit": truthful_profit}), market, path, started, out
    )


def _by(engine: Engine, market: ReadMarket, known: Point) -> Point:
    if engine.name == "embedded":
        return known
    solution = engine.solve(market.conditions.market.model.problem("market"), 0.0, Deadline())
    matrix = market.linear.matrix
    if solution.status != "optimal":
        raise SolveError(f"The market could not be cleared: {solution.status}. {solution.message}".strip())
    x, y = matrix.vector(solution.values), matrix.row_vector(solution.row_duals)
    y = y if are_optimal_duals(tangent(matrix, x), x, y) else known.y
    return Point(market.linear.profit(x, y), x, y)


def check_foreign(path: PathLike, given: InAmpl) -> list[str]:
    """Read a market, and return what it is and what was understood of the company, in sentences."""
    market = market_at(path, given, needs_a_company=False)
    warn(*market.conditions.market.model.notes)
    rows, columns = market.linear.matrix.a.shape
    kind = "linear" if market.linear.matrix.hessian is None else "convex quadratic"
    return [
        *market.understood,
        f"{Path(path).name} is a {kind} market with {columns:,} variables and {rows:,} constraints.",
    ]


def foreign_problem(
    path: PathLike, given: InAmpl, form: str, cores: int, needs_a_limit: bool = False, claim: ClaimBeside | None = None
) -> tuple[Conditions, Problem]:
    """No step depends on the clock, so the same files always give the same big-M values."""
    market = market_at(path, given, needs_a_company=form != "market", claim=claim)
    conditions = market.conditions
    warn(*conditions.market.model.notes)
    if form not in ("market", "mpec") or (needs_a_limit and form == "mpec"):
        check_linear(market)
    if needs_a_limit and form != "market":
        check_for_a_limit(conditions, market.linear, at_cost(market.linear))
    if form in ("market", "mpec"):
        return conditions, conditions.problem(form) if form == "mpec" else conditions.market.written.problem(form)
    solved = searched(
        conditions, market.linear, at_cost(market.linear), GAP, cores, Deadline(), effort.NODES_BEFORE_MORE_CLIMBS
    )
    if solved.assumed:
        warn(f"No big-M could be proved for {', '.join(sorted(solved.assumed))}, so the model assumes one.")
    return conditions, solved.problem(conditions, "bigm")
