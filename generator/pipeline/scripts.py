"""The steps of `solve`, `clear`, `render`, `check` and `audit` for a market that a user wrote in AMPL."""

import logging
import math
import numbers
import os
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypedDict, TypeGuard, cast

from ..ampl.evaluator.limits import file_at, file_of
from ..ampl.evaluator.script import Script
from ..ampl.language.statements import Piece
from ..ampl.rendering.forms import Problem
from ..ampl.scripts.conditions import Conditions
from ..ampl.scripts.market import Named, market_of
from ..ampl.scripts.model import Model
from ..ampl.scripts.reading import Source, model_of, run
from ..auditing.cutting_off import SingleLevel, single_level
from ..auditing.findings import Audit, Check
from ..auditing.results import audit_script, stored_point
from ..auditing.verdict import NAME, Truth, Verdict, check_of_the_files, support_of, verdict_on
from ..case.offers import OffersSource, offers_file
from ..defaults import GAP, holds_ampl
from ..engines.choice import EmbeddedEngine, with_engine
from ..engines.interface import Engine
from ..engines.optima import are_optimal_duals
from ..errors import InputError, SolveError, check_number, check_path, check_type, did_you_mean, quoted, warn
from ..market.linear_market import Point
from ..market.matrix import families_among, literal, tangent, with_typical_slopes
from ..results.offers import as_guaranteed
from ..results.result import AMPL_FILES, Result, has_edited_files, with_files
from ..results.scripts import (
    SOURCE_FILES,
    ScriptResult,
    big_m_table_of,
    claim_for_a_market,
    files_of,
    script_result,
    steps_in,
    ticks_of,
    understood,
)
from ..results.summary import search_summary
from ..results.targets import Origin, claim
from ..runtime.deadline import Deadline, stopping_on_signals
from ..runtime.workers import kept_between_pools
from ..solving.clearing import at_cost
from ..solving.curved import CurvedSearch
from ..solving.matrix_search import NODES_BEFORE_MORE_CLIMBS
from ..solving.scripts import ScriptMarket, ScriptSearch, linear_of, sides_in
from ..solving.steps import SteppedMarket, steps_at, steps_at_cost
from ..solving.subproblem import plain_task
from .run import SECONDS_TO_FINISH_A_BLOCK, Answer, PathLike, Request

Paths = PathLike | Sequence[PathLike] | None
Names = str | Sequence[str] | None
ClaimBeside = Callable[[Iterable[Path | None]], None]
Assignments = Names | Mapping[str, float | str]
log = logging.getLogger("pricemaker")
_LEAST_SECONDS_TO_COMMIT = 2  # so that a small market with integers has an answer under any time limit
_COLUMNS_AUDITED_AT_ONCE = 10_000  # beyond this, translating the derived model takes longer than the search
GAP_OF_AN_AUDIT = 1e-6


class InAmpl(TypedDict, total=False):
    """`InAmpl` holds the arguments that go with a market in AMPL. `solve` describes them."""

    data: Paths
    company: Names
    offer_floor: float | None
    offer_cap: float | None
    sells: Names
    buys: Names
    set: Assignments
    objective: str | None
    solve: int | None
    leader: PathLike | None


def is_in_ampl(source: object, given: InAmpl, **for_cases_only: object) -> TypeGuard[PathLike]:
    """Return whether a source is a market in AMPL. An argument that does not go with the source is an error."""
    for name in sorted(given.keys() - InAmpl.__annotations__.keys()):
        raise TypeError(f"There is no argument {quoted(name)}.{did_you_mean(name, InAmpl.__annotations__)}")
    is_a_model = isinstance(source, str | os.PathLike) and holds_ampl(Path(source))
    unfit = for_cases_only if is_a_model else dict(given)
    for name in (name for name, value in unfit.items() if value is not None and value is not False and value != []):
        needs = (
            "a case, and not with a market in AMPL" if is_a_model else "a market in AMPL, such as a .mod or .run file"
        )
        raise InputError(f"{name}: it goes with {needs}.")
    return is_a_model


def _listed(name: str, given: Any, kinds: Any, words: str) -> list[Any]:
    check_type(name, given, kinds | list | tuple | None, f"{words}, or a list of them")
    items = [] if given is None else [given] if isinstance(given, kinds) else list(given)
    for item in items:
        check_type(name, item, kinds, words)
    return items


def data_files(data: Paths) -> list[Path]:
    return [Path(each) for each in _listed("data", data, str | os.PathLike, "a path")]


def read_source(path: PathLike, given: InAmpl) -> Source:
    check_type("objective", given.get("objective"), str | None, "a name")
    check_type("solve", given.get("solve"), numbers.Integral | None, "a whole number")
    check_number("solve", given.get("solve"), at_least=1)
    script, data = file_at(Path(path)), [file_at(each) for each in data_files(given.get("data"))]
    return Source(
        script, Path(path).parent, data, _assignments(given.get("set")), given.get("objective"), given.get("solve")
    )


def _assignments(given: Assignments) -> list[str]:
    if not isinstance(given, Mapping):
        return _listed("set", given, str, "text such as NAME=VALUE")
    for value in given.values():
        check_type("set", value, str | numbers.Real, "a number or a text for each name")
    return [f"{name}={literal(value if isinstance(value, str) else float(value))}" for name, value in given.items()]


def named_in(given: InAmpl) -> Named:
    return Named(*(_listed(option, given.get(option), str, "text") for option in Named._fields))


def model_from(source: Source, given: InAmpl, deadline: Deadline | None, script: Script) -> Model:
    """Read a script's model. A variable that the company names stays one, even if the script fixes all of it."""
    named = re.findall(r"\w+", " ".join(text for texts in named_in(given) for text in texts))
    return model_of(source, script, deadline, named)


def read_market(
    model: Model, given: InAmpl, deadline: Deadline | None, needs_a_company: bool = True, needs_sides: bool = True
) -> ScriptMarket:
    named = named_in(given)
    for name in ("offer_floor", "offer_cap"):
        check_number(name, given.get(name))
    lowest, highest = given.get("offer_floor"), given.get("offer_cap")
    floor, cap = -math.inf if lowest is None else lowest, math.inf if highest is None else highest
    if floor > cap:
        raise InputError(f"offer_floor: {floor:g} is above the offer_cap, {cap:g}.")
    if needs_a_company and not any(named):
        raise InputError("company: name the company's variables, as in --company '{g in FIRM} p[g]', or give --leader.")
    market = replace(market_of(model, named, deadline), floor=floor, cap=cap)
    if any(named) and not with_typical_slopes(market.matrix).cost.any():
        raise InputError(f"{model.file}: the market has no objective, and so no prices. Give it a cost to minimize.")
    linear, is_guessed = linear_of(market, deadline)
    if any(named) and not linear.company.paid.nnz:
        raise InputError("company: its variables share no constraint with any other, so nothing pays it.")
    if needs_sides and is_guessed.any() and floor != -cap:  # or else the limits are the same for both sides
        doubtful = ", ".join(families_among(linear.matrix.column_names[market.own[is_guessed]]))
        raise InputError(
            f"company: it cannot be told from this market whether the company sells or buys {doubtful}, and the floor "
            "and the cap depend on that. Name its variables with --sells or --buys."
        )
    texts = dict(zip(SOURCE_FILES, (model.text.text, model.data_text), strict=True))
    return ScriptMarket(Conditions(market, sides_in(linear)), linear, texts, understood(market, linear, is_guessed))


def market_at(
    path: PathLike,
    given: InAmpl,
    deadline: Deadline | None = None,
    needs_a_company: bool = True,
    claim: ClaimBeside | None = None,
) -> ScriptMarket:
    """Read a market in AMPL. `claim` is told which files the script reads, so that the run does not write over one."""
    script = run(source := read_source(path, given), deadline)
    if claim:
        claim(script.paths_read)
    model = model_from(source, given, deadline, script)
    script.instance.close()
    return read_market(model, given, deadline, needs_a_company)._replace(read_from=Path(path).resolve())


def claim_for_a_script(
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


def check_script(path: PathLike, given: InAmpl) -> list[str]:
    """Read a market, and return what it is and what was understood of the company, in sentences."""
    market = market_at(path, given, needs_a_company=False)
    warn(*market.conditions.market.model.notes)
    rows, columns = market.linear.matrix.a.shape
    kind = "linear" if market.linear.matrix.hessian is None else "convex quadratic"
    return [
        *market.understood,
        f"{Path(path).name} is a {kind} market with {columns:,} variables and {rows:,} constraints.",
    ]


def script_problem(
    path: PathLike, given: InAmpl, form: str, cores: int, needs_a_limit: bool = False, claim: ClaimBeside | None = None
) -> tuple[Conditions, Problem]:
    """Return one form of a market in AMPL. No step depends on the clock, so the same files always give the same big-M
    values."""
    market = market_at(path, given, needs_a_company=form != "market", claim=claim)
    conditions = market.conditions
    warn(*conditions.market.model.notes)
    if needs_a_limit and form != "market":
        search_of(market, GAP).check_for_a_limit()
    if form in ("market", "mpec"):
        return conditions, conditions.problem(form) if form == "mpec" else conditions.market.written.problem(form)
    search = search_of(market, GAP)
    search.on_the_matrix(cores, Deadline(), most_nodes=NODES_BEFORE_MORE_CLIMBS)
    if search.known.assumed:
        warn(f"No big-M could be proved for {', '.join(sorted(search.known.assumed))}, so the model assumes one.")
    return conditions, search.problem("bigm")


def search_of(market: ScriptMarket, gap: float, deadline: Deadline | None = None) -> ScriptSearch:
    """Return a search that starts from the clearing at cost."""
    return (ScriptSearch if market.linear.matrix.hessian is None else CurvedSearch)(
        replace(plain_task(), gap=gap), market.conditions, market.linear, at_cost(market.linear, deadline)
    )


def _audit(market: ScriptMarket, result: Result) -> Audit:
    assert isinstance(result, ScriptResult)
    return audit_script(result, market.conditions, market.linear, len(market.linear.is_own) <= _COLUMNS_AUDITED_AT_ONCE)


def solve_script(market: ScriptMarket, request: Request) -> Answer:
    """Search the market's matrix. An engine solves its text if it is asked to, or if that search leaves a gap."""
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
        notes.append("offers.csv has no guarantee: a tie could leave a price or a sale open.")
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
        return replace(
            with_files(result, files),
            big_m=big_m_table_of(search.big_m if form == "bigm" else {}, search.known.assumed, *search.reasons),
        )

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


def _truth(market: ScriptMarket, point: Point, bound: float) -> Truth:
    return Truth(
        tangent(market.linear.matrix, point.x),
        point,
        bound,
        market.money,
        partial(support_of, market.linear),
        written_as=market.conditions.market.written_as,
    )


def single_level_beside(
    path: PathLike,
    given: InAmpl,
    market: Model,
    unknown: dict[str, Piece],
    overridden: set[str],
    variables: Collection[str],
    deadline: Deadline,
) -> SingleLevel:
    """Read a hand-written model with its market's data. It must declare the names that were `unknown` so far."""
    source = read_source(path, InAmpl(data=given.get("data")))
    source = source._replace(data=[*source.data, file_of(f"the data of {market.file}", market.data_text)])
    script = run(source, deadline, shares_data=True)
    for word in unknown.keys() & script.unknown.keys():
        raise unknown[word].error(f"{word} is not declared.{did_you_mean(word, market.declared())}")
    model = model_of(source, script, deadline, variables)
    parameters = {word for word, each in model.declared().items() if each.keyword != "var"}
    return single_level(model.with_data({word: market.data[word] for word in overridden & parameters}), deadline)


def audit_by_hand(path: PathLike, market_path: PathLike, given: InAmpl, cores: int, deadline: Deadline) -> Verdict:
    check_path("market", market_path)
    source = read_source(market_path, given)
    with stopping_on_signals(), kept_between_pools():
        script = run(source, deadline, shares_data=True)
        model = model_from(source, given, deadline, script)
        market = read_market(model, given, deadline)
        for name in market.linear.matrix.column_names[market.linear.matrix.integer][:1]:
            raise InputError(f"company: {name} is integer, and a model is audited only against a market without any.")
        single = single_level_beside(
            path, given, model, script.unknown, script.overridden, market.linear.matrix.columns, deadline
        )
        search, soon = search_of(market, GAP_OF_AN_AUDIT), deadline.share(1 / 2)
        search.on_the_matrix(cores, soon)
        search.close_the_gap(soon)
        return verdict_on(single, _truth(market, search.known.best, search.known.bound), deadline)


def audit_stored(result: ScriptResult, deadline: Deadline) -> Audit:
    text, data = (file_of(Path(name).name, result.source[name]) for name in SOURCE_FILES)
    given = cast(InAmpl, {name: result.summary.get(name) for name in (*Named._fields, "offer_floor", "offer_cap")})
    script = run(source := Source(text, data=[data]), None)
    objectives = [word for word, each in script.instance.entities.items() if each.kind.keyword.endswith("imize")]
    source = source._replace(objective=next(iter(objectives), None))  # format 3 stored them all, and used the first
    market = read_market(model_from(source, given, None, script), given, None, needs_a_company=False, needs_sides=False)
    checked = audit_script(result, market.conditions, market.linear, with_model=True)
    if not checked.passed or not has_edited_files(result) or result.summary["form"] == "market":
        return checked
    if market.linear.matrix.integer.any():
        return checked.with_check(
            Check(NAME, "fail", None, "the files have changed, and integers keep them from a check")
        )
    x, y = stored_point(result, market.conditions, market.linear.matrix)
    point, bound = Point(market.linear.profit(x, y), x, y), math.inf if result.bound is None else result.bound
    return checked.with_check(check_of_the_files(result, _truth(market, point, bound / market.money), deadline))
