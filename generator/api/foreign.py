"""The library's functions on a market that a user wrote in AMPL."""

import logging
import math
import os
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, TypeGuard

from ..ampl.engines.alternative_optima import are_optimal_duals
from ..ampl.engines.choice import with_engine
from ..ampl.engines.embedded import EmbeddedEngine
from ..ampl.engines.interface import Engine
from ..ampl.foreign.forms import Conditions
from ..ampl.foreign.market import market_of
from ..ampl.foreign.model import Model, model_of
from ..ampl.foreign.statements import Source, data_text, read_files, read_texts
from ..ampl.rendering.forms import Problem
from ..auditing.by_hand.edited_files import check_of_the_files, has_edited_files
from ..auditing.by_hand.model import single_level, with_shared_data
from ..auditing.by_hand.verdict import Truth, Verdict, verdict_on
from ..auditing.findings import Audit
from ..auditing.foreign import audit_foreign, stored_point
from ..case.offers import OffersSource
from ..defaults import GAP, MODEL_SUFFIXES
from ..errors import InputError, SolveError, check_number, check_path, check_type
from ..market.linear_market import LinearMarket, Point
from ..market.scale import decimals_for
from ..results import foreign as tables
from ..results.foreign import FOREIGN_FILES, SOURCE_FILES, ForeignResult
from ..results.from_search import fingerprint
from ..results.result import FAILED
from ..results.safe_offers import as_guaranteed
from ..results.writing import check_target
from ..runtime.deadline import Deadline, stopping_on_signals
from ..runtime.workers import kept_between_pools
from ..solving import effort
from ..solving.linear.foreign import at_cost, buyers_in, linear_of
from ..solving.linear.foreign_search import Solved, by_an_engine, closed_by_other_means, searched
from ..solving.linear.steps import Step, SteppedMarket, steps_at_cost, steps_for
from ..solving.subproblem import relative_gap
from .arguments import PathLike
from .request import SECONDS_TO_FINISH_A_BLOCK, Request

log = logging.getLogger("pricemaker")
Paths = PathLike | Sequence[PathLike] | None
Names = str | Sequence[str] | None
_COLUMNS_AUDITED_AT_ONCE = 10_000  # beyond this, translating the derived model takes longer than the search
_GAP_OF_AN_AUDIT = 1e-6


class InAmpl(NamedTuple):
    """The arguments that go with a market in AMPL."""

    data: Paths = None
    company: Names = None
    offer_floor: float | None = None
    offer_cap: float | None = None


def is_in_ampl(source: object, given: InAmpl, **for_cases_only: object) -> TypeGuard[PathLike]:
    """An argument that does not go with the source is an error."""
    is_a_model = (
        isinstance(source, str | os.PathLike)
        and not Path(source).is_dir()
        and Path(source).suffix.lower() in MODEL_SUFFIXES
    )
    unfit = for_cases_only if is_a_model else given._asdict()
    for name in (name for name, value in unfit.items() if value is not None and value is not False and value != []):
        needs = "a case, and not with a market in AMPL" if is_a_model else "a market in AMPL, a file that ends in .mod"
        raise InputError(f"{name}: it goes with {needs}.")
    return is_a_model


class _Market(NamedTuple):
    conditions: Conditions
    linear: LinearMarket
    source: dict[str, str]

    @property
    def money(self) -> float:
        return self.linear.matrix.objective_unit

    def stated(self, amount: float) -> float:
        return round(amount * self.money, decimals_for(self.money, 6)) + 0.0


def _listed(name: str, given: Any, kinds: Any, words: str) -> list[Any]:
    check_type(name, given, kinds | list | tuple | None, f"{words}, or a list of them")
    items = [] if given is None else [given] if isinstance(given, kinds) else list(given)
    for item in items:
        check_type(name, item, kinds, words)
    return items


def _source(path: PathLike, data: Paths) -> Source:
    return read_files(Path(path), [Path(each) for each in _listed("data", data, str | os.PathLike, "a path")])


def _market(
    source: Source, given: InAmpl, deadline: Deadline, needs_a_company: bool = True, model: Model | None = None
) -> _Market:
    company = _listed("company", given.company, str, "text")
    for name in ("offer_floor", "offer_cap"):
        check_number(name, getattr(given, name))
    floor, cap = (
        (-math.inf if given.offer_floor is None else given.offer_floor),
        (math.inf if given.offer_cap is None else given.offer_cap),
    )
    if floor > cap:
        raise InputError(f"offer_floor: {floor:g} is above the offer_cap, {cap:g}.")
    if needs_a_company and not company:
        raise InputError("company: name the company's variables, as in --company '{g in FIRM} p[g]'.")
    market = replace(market_of(model or model_of(source, deadline), company, deadline), floor=floor, cap=cap)
    linear = linear_of(market)
    if company and not linear.rules.is_offered.any():
        raise InputError("company: its variables share no constraint with any other, so nothing pays it.")
    texts = source.model.text, data_text(source.data)[0]
    return _Market(Conditions(market, buyers_in(linear)), linear, dict(zip(SOURCE_FILES, texts, strict=True)))


def _target(out: PathLike | None) -> None:
    check_path("out", out)
    if out is not None:
        tables.check_folder(Path(out))
        check_target(Path(out), None, FOREIGN_FILES)


def _result(market: _Market, point: Point, steps: list[Step], engine: Engine) -> ForeignResult:
    outcome = tables.outcome_tables(market.conditions, market.linear, point)
    summary = tables.summary_of(market.conditions, engine, market.stated(point.profit), list(outcome["variables"]))
    return ForeignResult.of(summary, offers=tables.offers_table(market.linear, steps), source=market.source, **outcome)


def _finished(result: ForeignResult, market: _Market, started: float, out: PathLike | None) -> ForeignResult:
    checked = audit_foreign(
        result, market.conditions, market.linear, len(market.linear.matrix.cost) <= _COLUMNS_AUDITED_AT_ONCE
    )
    stamps: dict[str, Any] = {
        "checks": len(checked.checks),
        "checks_skipped": len(checked.skipped),
        "fingerprint": fingerprint(result.files),
    }
    stamps |= {"status": result.status if checked.passed else FAILED, "seconds": round(time.monotonic() - started, 3)}
    result = replace(result, summary=result.summary | stamps)
    for note in result.summary["notes"]:
        log.warning("%s", note)
    if out is not None:
        result.save(out)
    if not checked.passed:
        raise SolveError(
            "The answer failed its audit. Do not use it.\n" + "\n".join(map(str, checked.failures)), result=result
        )
    return result


def _best(market: _Market, start: Point, gap: float, cores: int, deadline: Deadline) -> Solved:
    solved = searched(market.conditions, market.linear, start, gap, cores, deadline)
    return closed_by_other_means(market.conditions, market.linear, solved, gap, deadline)


def solve_foreign(
    path: PathLike, given: InAmpl, request: Request, started: float, out: PathLike | None
) -> ForeignResult:
    _target(out)
    with stopping_on_signals(), kept_between_pools():
        market = _market(_source(path, given.data), given, Deadline(request.ends_at))
        conditions, linear, start = market.conditions, market.linear, at_cost(market.linear)
        columns, form = len(linear.matrix.cost), "mpec" if request.form == "mpec" else "bigm"
        deadline = Deadline(request.ends_at - columns * SECONDS_TO_FINISH_A_BLOCK)

        def run(engine: Engine) -> tuple[Solved, Engine]:
            is_small = engine.name == "ampl" and columns <= effort.SMALL_SUBPROBLEM_BLOCKS
            if request.form == "tight" and request.engine != "ampl" and not is_small:
                return _best(market, start, request.gap, request.cores, deadline), engine
            ranged = searched(conditions, linear, start, request.gap, request.cores, deadline.share(1 / 2))
            solved = by_an_engine(conditions, linear, ranged, engine, form, request.gap, deadline)
            return closed_by_other_means(conditions, linear, solved, request.gap, deadline), engine

        solved, engine = with_engine(request.engine, request.solver, form, request.cores, run)
    steps = steps_for(linear, solved.point, tables.ticks_of(conditions, linear))
    result, least = _result(market, solved.point, steps, engine), SteppedMarket(linear, steps).least_profit()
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
        "guaranteed_profit": None if least is None else as_guaranteed(least, market.money),
        "form": form,
        "solved_by": [solved.basis],
        "notes": notes + ["offers.csv has no guarantee: a tie could leave a price open."] * (least is None),
    }
    files = tables.files_of(conditions, solved.problem(conditions, form), engine.solver, request.gap)
    big_m = tables.big_m_rows(solved) if form == "bigm" else result.big_m
    return _finished(replace(result, summary=result.summary | figures, files=files, big_m=big_m), market, started, out)


def clear_foreign(
    path: PathLike, given: InAmpl, offers: OffersSource | None, engine: str, solver: str | None, out: PathLike | None
) -> ForeignResult:
    started = time.monotonic()
    _target(out)
    market = _market(_source(path, given.data), given, Deadline(), needs_a_company=offers is not None)
    linear, problem = market.linear, market.conditions.market.model.problem("market")
    truthful = at_cost(linear)
    steps = steps_at_cost(linear, truthful) if offers is None else tables.steps_in(linear, offers)

    def run(chosen: Engine) -> ForeignResult:
        if offers is not None or not linear.has_free_offers:  # the user's text has neither steps nor a cap
            point, chosen = truthful if offers is None else SteppedMarket(linear, steps).cleared(), EmbeddedEngine()
            if point is None:
                raise InputError(
                    "offers: the market cannot be cleared under them. Does the company offer what it must?"
                )
            return _result(market, point, steps, chosen)
        files = tables.files_of(market.conditions, problem, chosen.solver, 0.0)
        return replace(_result(market, _by(chosen, problem, linear, truthful), steps, chosen), files=files)

    result = with_engine(engine, solver, "market", None, run)
    truthful_profit = result.profit if offers is None else market.stated(truthful.profit)
    return _finished(
        replace(result, summary=result.summary | {"truthful_profit": truthful_profit}), market, started, out
    )


def _by(engine: Engine, problem: Problem, market: LinearMarket, known: Point) -> Point:
    if engine.name == "embedded":
        return known
    solution, matrix = engine.solve(problem, 0.0, Deadline()), market.matrix
    if solution.status != "optimal":
        raise SolveError(f"The market could not be cleared: {solution.status}. {solution.message}".strip())
    x, y = matrix.vector(solution.values), matrix.row_vector(solution.row_duals)
    y = y if are_optimal_duals(matrix, x, y) else known.y
    return Point(market.company.profit(x, y), x, y)


def foreign_problem(path: PathLike, given: InAmpl, form: str, cores: int) -> tuple[Conditions, Problem]:
    """No step depends on the clock, so the same files always give the same big-M values."""
    market = _market(_source(path, given.data), given, Deadline(), needs_a_company=form != "market")
    conditions = market.conditions
    for note in conditions.market.model.notes:
        log.warning("%s", note)
    if form in ("market", "mpec"):
        return conditions, conditions.problem(form) if form == "mpec" else conditions.market.model.problem(form)
    solved = searched(
        conditions, market.linear, at_cost(market.linear), GAP, cores, Deadline(), effort.NODES_BEFORE_MORE_CLIMBS
    )
    if solved.assumed:
        log.warning("No big-M could be proved for %s, so the model assumes one.", ", ".join(sorted(solved.assumed)))
    return conditions, solved.problem(conditions, "bigm")


def _truth(market: _Market, point: Point, bound: float) -> Truth:
    return Truth(market.linear, point, bound, market.money, dict, dict, market.conditions.market.written_as)


def audit_by_hand(path: PathLike, market_path: PathLike, given: InAmpl, cores: int, deadline: Deadline) -> Verdict:
    check_path("market", market_path)
    whole, its_own = _source(market_path, given.data), _source(path, None)
    with stopping_on_signals(), kept_between_pools():
        in_the_market, theirs = model_of(whole, deadline), model_of(_with_data_it_lacks(its_own, whole), deadline)
        market = _market(
            whole, given, deadline, model=with_shared_data(replace(in_the_market, data=[]), theirs, in_the_market.data)
        )
        single = single_level(with_shared_data(replace(theirs, data=[]), in_the_market, theirs.data), deadline)
        solved = _best(market, at_cost(market.linear), _GAP_OF_AN_AUDIT, cores, deadline.share(1 / 2))
        return verdict_on(single, _truth(market, solved.point, solved.bound), deadline)


def _with_data_it_lacks(source: Source, other: Source) -> Source:
    given = {name for datum in source.data for name in datum.names}
    return source._replace(data=[datum for datum in other.data if datum.names.isdisjoint(given)] + source.data)


def audit_stored(result: ForeignResult) -> Audit:
    model, data = ((Path(name).name, result.source[name]) for name in SOURCE_FILES)
    given = InAmpl(None, *(result.summary.get(name) for name in InAmpl._fields[1:]))
    market = _market(read_texts(model, [data]), given, Deadline(), needs_a_company=False)
    checked = audit_foreign(result, market.conditions, market.linear, with_model=True)
    if not checked.passed or not has_edited_files(result) or result.summary["form"] == "market":
        return checked
    x, y = stored_point(result, market.conditions, market.linear.matrix)
    point, bound = Point(market.linear.company.profit(x, y), x, y), math.inf if result.bound is None else result.bound
    return checked.with_check(check_of_the_files(result, _truth(market, point, bound / market.money)))
