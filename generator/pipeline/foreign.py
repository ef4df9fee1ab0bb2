"""Solving, clearing and rendering a market that a user wrote in AMPL."""

import logging
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path

from ..ampl.rendering.forms import Problem
from ..ampl.scripts.conditions import Conditions
from ..auditing.findings import Audit
from ..auditing.scripts import audit_foreign
from ..case.offers import OffersSource, offers_file
from ..defaults import GAP
from ..engines.choice import EmbeddedEngine, with_engine
from ..engines.interface import Engine
from ..engines.optima import are_optimal_duals
from ..errors import InputError, SolveError
from ..market.linear_market import Point
from ..market.matrix import tangent
from ..results.foreign import ForeignResult, big_m_rows, claim_for_a_market, files_of, script_result, steps_in, ticks_of
from ..results.from_search import with_files
from ..results.result import AMPL_FILES, Result
from ..results.safe_offers import as_guaranteed
from ..results.summary import search_summary
from ..results.targets import Origin, claim
from ..runtime.deadline import Deadline
from ..runtime.notes import warn
from ..solving import effort
from ..solving.linear.foreign import ScriptMarket
from ..solving.linear.foreign_search import ScriptSearch
from ..solving.linear.own_limits import at_cost
from ..solving.linear.steps import SteppedMarket, steps_at, steps_at_cost
from ..solving.subproblem import plain_task
from .arguments import SECONDS_TO_FINISH_A_BLOCK, PathLike, Request
from .finishing import Answer
from .foreign_input import ClaimBeside, InAmpl, check_linear, market_at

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
            claim_for_a_market(Path(out), origin, inputs, force)

    return claim_beside


def _by(engine: Engine, market: ScriptMarket, known: Point) -> Point:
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
        search_of(market, GAP).check_for_a_limit()
    if form in ("market", "mpec"):
        return conditions, conditions.problem(form) if form == "mpec" else conditions.market.written.problem(form)
    search = search_of(market, GAP)
    search.on_the_matrix(cores, Deadline(), most_nodes=effort.NODES_BEFORE_MORE_CLIMBS)
    if search.known.assumed:
        warn(f"No big-M could be proved for {', '.join(sorted(search.known.assumed))}, so the model assumes one.")
    return conditions, search.problem("bigm")


def search_of(market: ScriptMarket, gap: float, deadline: Deadline | None = None) -> ScriptSearch:
    """Return a search that starts from the clearing at cost."""
    return ScriptSearch(
        replace(plain_task(), gap=gap), market.conditions, market.linear, at_cost(market.linear, deadline)
    )


def _audit(market: ScriptMarket, result: Result) -> Audit:
    assert isinstance(result, ForeignResult)
    return audit_foreign(
        result, market.conditions, market.linear, len(market.linear.is_own) <= _COLUMNS_AUDITED_AT_ONCE
    )


def solve_script(market: ScriptMarket, request: Request) -> Answer:
    """Search the market's matrix. An engine solves its text if it is asked to, or if that search leaves a gap."""
    check_linear(market)
    log.info("%s", "\n".join(market.understood))
    linear, columns, form = market.linear, len(market.linear.is_own), "mpec" if request.form == "mpec" else "bigm"
    search = search_of(market, request.gap, Deadline(request.ends_at).at_least(_LEAST_SECONDS_TO_COMMIT))
    deadline = Deadline(request.ends_at - columns * SECONDS_TO_FINISH_A_BLOCK)

    def run(engine: Engine) -> Engine:
        insists = request.insists_on(engine, columns)
        search.on_the_matrix(request.cores, deadline.share(1 / 2 if insists else 1), request.progress)
        if insists:
            search.by_an_engine(engine, form, deadline)
        search.close_the_gap(deadline)
        return engine

    engine, known = with_engine(request.engine, request.solver, form, request.cores, run), search.known
    steps, notes = steps_at(linear, known.best, ticks_of(market.conditions, linear)), list(known.notes)
    guaranteed = as_guaranteed(SteppedMarket(linear, steps).extreme_profit(best=False), market.money)
    if known.assumed and form == "bigm":
        notes.append(f"No big-M could be proved for {', '.join(sorted(known.assumed))}, so model.mod assumes one.")
    if guaranteed is None:
        notes.append("offers.csv has no guarantee: a tie could leave a price open.")
    result, task = (
        script_result(market, engine, search.start, known.best, steps),
        replace(search.task, form=form, engine=engine),
    )
    bound = max(market.stated(known.bound), result.profit)
    searched = search_summary(
        task, [known], status=search.status(), objective=result.profit, bound=bound, guaranteed=guaranteed
    )

    def with_export(result: Result) -> Result:
        files = files_of(market.conditions, search.problem(form), engine.solver, request.gap)
        return replace(with_files(result, files), big_m=big_m_rows(search) if form == "bigm" else result.big_m)

    result = result.with_summary(*notes, **searched | {"solved_by": list(searched["solved_by"])})
    return Answer(result, with_export, partial(_audit, market))


def clear_script(
    market: ScriptMarket, offers: OffersSource | None, engine: str, solver: str | None
) -> tuple[Result, Audit]:
    linear, truthful = market.linear, at_cost(market.linear)
    steps = steps_at_cost(linear, truthful) if offers is None else steps_in(linear, offers)

    def run(chosen: Engine) -> Result:
        if offers is not None:
            if not (stepped := SteppedMarket(linear, steps)).is_cleared:
                raise InputError(
                    "offers: the market cannot be cleared under them. Does the company offer what it must?"
                )
            return script_result(market, EmbeddedEngine(), truthful, stepped.point(), steps)
        if not linear.has_free_offers or linear.matrix.integer.any():  # the text has no cap, and a MILP no prices
            return script_result(market, EmbeddedEngine(), truthful, truthful, steps)
        files = files_of(market.conditions, market.conditions.market.written.problem("market"), chosen.solver, 0.0)
        point = _by(chosen, market, truthful)
        return with_files(script_result(market, chosen, point, point, steps), files)

    result = with_engine(engine, solver, "market", None, run)
    return result, _audit(market, result)
