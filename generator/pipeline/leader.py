"""The steps of `solve`, `clear`, `render`, `check` and `audit` for a market in AMPL under a leader."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..ampl.evaluator.generation import read_rendered
from ..ampl.evaluator.limits import file_at, file_of
from ..ampl.evaluator.script import Script
from ..ampl.language.statements import File, Piece
from ..ampl.rendering.forms import DATA_FILE, MODEL_FILE, Problem
from ..ampl.scripts.conditions import Conditions
from ..ampl.scripts.leader import declared_by, stated
from ..ampl.scripts.leader_conditions import LeaderConditions, marked_for
from ..ampl.scripts.model import Model
from ..ampl.scripts.reading import Source, model_of, run
from ..auditing.findings import Audit
from ..auditing.leader import audit_leader, stored_columns, truth_of_a_leader
from ..auditing.verdict import Verdict, check_of_the_files, verdict_on
from ..defaults import GAP, TIME_LIMIT
from ..engines.choice import EmbeddedEngine, with_engine
from ..engines.interface import Engine
from ..engines.optima import Unbounded
from ..errors import InputError, NoLimit, SolveError, check_path, first_few, warn
from ..market.matrix import Vector, families_of, key_of
from ..results.reading import load_result
from ..results.result import Result, has_edited_files, with_files
from ..results.scripts import LEADER_FILE, SOURCE_FILES, ScriptResult, big_m_table_of, counted, files_of, leader_result
from ..results.summary import search_summary
from ..runtime.deadline import Deadline, stopping_on_signals
from ..runtime.workers import kept_between_pools
from ..solving import certificate
from ..solving.bilevel import Bilevel, cancelling_weights, with_leaders_equations_used
from ..solving.curved import bilevel_of
from ..solving.driver import Progress
from ..solving.leader_search import REASONS_FOR_A_BIG_M, LeaderSearch, LeaderSubproblem, big_m_around, with_solution
from ..solving.subproblem import plain_task
from .run import SECONDS_TO_FINISH_A_BLOCK, Answer, PathLike, Request
from .scripts import GAP_OF_AN_AUDIT, ClaimBeside, InAmpl, named_in, read_source, single_level_beside

log = logging.getLogger("pricemaker")
_SECONDS_FOR_THE_WORST_TIE = 2.0  # past any deadline
_MOST_NAMED = 4


class LeaderMarket(NamedTuple):
    """A `LeaderMarket` is a market with its leader, as text and as arrays."""

    conditions: LeaderConditions
    problem: Bilevel
    sense: float  # minus one if the leader minimises
    source: dict[str, str]
    understood: list[str]
    read_from: Path | None = None


def leader_at(
    path: PathLike, given: InAmpl, deadline: Deadline | None = None, claim: ClaimBeside | None = None
) -> LeaderMarket:
    """Read a market and its leader. `claim` is told which files are read, so that the run does not write over one."""
    model, leader, script = _read(path, given, deadline)
    if claim:
        claim([*script.paths_read, leader.path])
    return _leader_market(model, leader, [*script.unknown.values()], script.values_used(), deadline)._replace(
        read_from=Path(path).resolve()
    )


def _read(path: PathLike, given: InAmpl, deadline: Deadline | None) -> tuple[Model, File, Script]:
    check_path("leader", given["leader"])
    if any(named_in(given)) or given.get("offer_floor") is not None or given.get("offer_cap") is not None:
        raise InputError(
            "leader: its file states the whole upper level, so leave out --company and the offers' limits."
        )
    leader = file_at(Path(given["leader"] or ""))
    script = run(source := read_source(path, given), deadline, shares_data=True)
    model = model_of(source, script, deadline)
    script.instance.close()
    return model, leader, script


def _leader_market(
    model: Model, file: File, other_data: list[Piece], used: dict[str, Piece], deadline: Deadline | None
) -> LeaderMarket:
    both = stated(model, file, other_data, used, deadline)
    conditions = LeaderConditions(marked_for(both, deadline), both)
    opened = conditions.problem("open")
    kkt = read_rendered(File(MODEL_FILE, opened.model, opened.rendered.origins), File(DATA_FILE, opened.data))
    problem = bilevel_of(
        conditions, conditions.market.matrix, kkt.linear(in_the_objective=False), [row.name for row in both.rows]
    )
    given = np.full(len(problem.given), np.nan)
    for word, values in both.given.items():
        given[[problem.kkt.columns[word][index] for index in values]] = list(values.values())
    problem, stays = _without_products(conditions, replace(problem, given=given))
    if not problem.is_facing.any():
        raise InputError(
            f"{file.name}: the market does not depend on anything that the leader chooses. Give a `var` the name of "
            "one of the market's parameters."
        )
    sense = 1.0 if both.objective.keyword == "maximize" else -1.0
    if sense < 0:
        turned = (replace(each.negated(), maximise=True) for each in (problem.kkt, problem.as_stated))
        problem = replace(problem, kkt=next(turned), as_stated=next(turned))
    texts = dict(zip(SOURCE_FILES, (model.text.text, model.data_text), strict=True))
    texts[LEADER_FILE] = both.leader.text.text + (both.leader.data_text if both.leader.data else "")
    return LeaderMarket(conditions, problem, sense, texts, _understood(conditions, problem) + stays)


def _without_products(conditions: LeaderConditions, problem: Bilevel) -> tuple[Bilevel, list[str]]:
    """Take the products out of the objective, in the arrays and in the text. Name one if they have to stay."""
    kkt = problem.kkt
    conditions.is_curved = kkt.hessian is not None
    if kkt.hessian is None:
        return problem, []
    hessian, (zeros, constants) = with_leaders_equations_used(kkt.hessian, problem), conditions.zero_products(kkt)
    kinds = np.array([conditions.kind_of(family) for family in families_of(kkt.column_names)])
    weights = cancelling_weights(hessian, zeros, kinds)
    if isinstance(weights, tuple):
        product = " * ".join(kkt.column_names[list(weights)])
        conditions.stays = f"The product {product} cannot be taken out of the objective, so SCIP takes it as written."
        return problem, [conditions.stays]
    taken = sparse.csr_array(zeros.multiply(weights[:, None]))
    left = (hessian - taken - taken.T).tocoo()
    is_kept = (kinds[left.row] == kinds[left.col]) & (left.data != 0)
    rest = sparse.csr_array((left.data[is_kept], (left.row[is_kept], left.col[is_kept])), left.shape)
    conditions.weights, conditions.is_curved = kkt.values(weights), bool(rest.nnz)
    linear = replace(kkt, cost=kkt.cost - weights * constants, hessian=rest if rest.nnz else None)
    as_stated = replace(problem.as_stated, hessian=sparse.csr_array(hessian.multiply(abs(hessian) > 1e-11)))
    kind = "quadratic" if rest.nnz else "linear"
    return replace(problem, kkt=linear, as_stated=as_stated), [
        f"With the market's conditions, its objective is {kind}."
    ]


def _understood(conditions: LeaderConditions, problem: Bilevel) -> list[str]:
    kkt, objective = problem.kkt, conditions.stated.objective
    is_taken = problem.is_leaders & kkt.columns_of(*conditions.stated.replaced)
    listed = {
        "The leader chooses, in the market's place": kkt.column_names[is_taken],
        "Its own variables": kkt.column_names[problem.is_leaders & ~is_taken],
        "Its own limits": kkt.row_names[problem.is_leaders_row & ~problem.is_coupling],
        "Its limits on the market's outcome": kkt.row_names[problem.is_coupling],
    }
    lines = [f"{lead}: {counted(names)}." for lead, names in listed.items() if len(names)]
    return [*lines, f"It {objective.keyword[:-3]}ises {objective.name}, and ties fall its way."]


def check_leader(path: PathLike, given: InAmpl) -> list[str]:
    """Read a market and its leader, and return what was understood, in sentences."""
    market = leader_at(path, given)
    warn(*market.conditions.market.model.notes)
    sizes = f"{market.problem.is_operators.sum():,} variables and {len(market.problem.market.row_low):,} constraints"
    return [*market.understood, f"{Path(path).name} leaves the operator {sizes}."]


def _searched(
    market: LeaderMarket, gap: float, cores: int, deadline: Deadline, progress: Callable[[Progress], None] | None = None
) -> LeaderSubproblem:
    """Return the search's answer, or refuse a problem that has none."""
    where = market.conditions.stated.leader.where(market.conditions.stated.objective.name)
    try:
        known = LeaderSearch(replace(plain_task(), gap=gap), market.problem, progress).solve(cores, deadline)
    except Unbounded:
        raise NoLimit(
            f"{where}: the leader's objective has no limit. Give its variables bounds, or the market a limit on its "
            "prices, such as demand that can go unserved."
        ) from None
    if known.is_infeasible:
        raise InputError(
            f"{market.conditions.stated.leader.file}: the problem is infeasible. No decision keeps the leader's "
            "constraints and lets the market clear."
        )
    if known.best is None:
        raise SolveError(
            " ".join(["No decision was found in the time that keeps the leader's constraints.", *known.notes])
        )
    return known


def _form(market: LeaderMarket, form: str, known: LeaderSubproblem, is_optimal: bool) -> tuple[Problem, pd.DataFrame]:
    """Return a single-level form, and the table of its big-M values."""
    assert known.best is not None
    big_m = big_m_around(market.problem, known.best) if form == "bigm" else {}
    assumed = () if is_optimal else tuple(big_m)
    return market.conditions.problem(form, big_m, assumed), big_m_table_of(big_m, assumed, *REASONS_FOR_A_BIG_M)


def _status(known: LeaderSubproblem, gap: float) -> str:
    return certificate.status(replace(plain_task(), gap=gap), [known], known.profit, known.bound, 1.0)


def _result(market: LeaderMarket, z: Vector, engine: Engine, deadline: Deadline) -> ScriptResult:
    problem, soon = market.problem, deadline.at_least(_SECONDS_FOR_THE_WORST_TIE)
    figures = {"objective": problem.as_stated.objective(z), "worst_objective": problem.worst(z, soon)}
    stated_figures = {
        key: None if each is None else round(market.sense * each, 6) + 0.0 for key, each in figures.items()
    }
    result = leader_result(market.conditions, problem.kkt.values(z), engine, stated_figures)
    result = result.with_summary(understood=market.understood)
    return replace(result, source=market.source, read_from=market.read_from)


def solve_leader(market: LeaderMarket, request: Request) -> Answer:
    """Search for the leader's best decision. AMPL then solves the form as well, if it is asked to."""
    log.info("%s", "\n".join(market.understood))
    problem, form = market.problem, "mpec" if request.form == "mpec" else "bigm"
    deadline = Deadline(request.ends_at - int(problem.is_operators.sum()) * SECONDS_TO_FINISH_A_BLOCK)
    engine: Engine = EmbeddedEngine("scip" if form == "mpec" else "highs")
    if request.engine != "auto":
        engine = with_engine(request.engine, request.solver, form, request.cores, lambda chosen: chosen)
    share = 1 / 2 if engine.name == "ampl" else 1
    known = _searched(market, request.gap, request.cores, deadline.share(share), request.progress)
    task = replace(plain_task(), gap=request.gap, form=form, engine=engine)
    if engine.name == "ampl":
        known = with_solution(task, known, engine.solve(_form(market, form, known, False)[0], request.gap, deadline))
    assert known.best is not None
    result, status = _result(market, known.best, engine, deadline), _status(known, request.gap)
    objective = market.sense * result.profit
    bound = max(round(known.bound, 6), objective)
    searched = search_summary(task, [known], status=status, objective=objective, bound=bound, guaranteed=None)
    searched |= {
        "solved_by": list(searched["solved_by"]),
        "bound": market.sense * bound + 0.0 if bound < math.inf else None,
    }
    notes = [*known.notes, *filter(None, [market.conditions.stays])]
    if status != "optimal" and form == "bigm":
        notes.append("The optimum is not proved, so the big-M values of model.mod are assumed.")

    def with_export(result: Result) -> Result:
        text, big_m = _form(market, form, known, status == "optimal")
        solver = engine.solver if engine.name == "ampl" else None
        return replace(with_files(result, files_of(market.conditions, text, solver, request.gap)), big_m=big_m)

    return Answer(result.with_summary(*notes, **searched), with_export, partial(_audit, market, True))


def _audit(market: LeaderMarket, has_just_been_solved: bool, result: Result) -> Audit:
    return audit_leader(result, market.problem, market.sense, has_just_been_solved)


def clear_leader(market: LeaderMarket, decisions: object) -> tuple[Result, Audit]:
    """Clear the market under the decisions in a result."""
    if not isinstance(decisions, Result | str | Path):
        raise InputError(
            "offers: with a leader, give the folder of a result, whose decisions the market is cleared under."
        )
    problem, deadline = market.problem, Deadline.after(TIME_LIMIT)
    decision = stored_columns(
        decisions if isinstance(decisions, Result) else load_result(decisions), problem.kkt, problem.is_leaders
    )
    choices = problem.choices
    activity, room = choices.a @ decision, 1e-6 * (1 + np.abs(decision))
    is_off = (
        (decision < choices.low - room) | (decision > choices.high + room) | (choices.integer & (decision % 1 != 0))
    )
    slack = 1e-6 * (1 + abs(choices.a) @ np.abs(decision))
    is_broken = (activity < choices.row_low - slack) | (activity > choices.row_high + slack)
    if broken := [*choices.column_names[is_off], *choices.row_names[is_broken]]:
        raise InputError(f"offers: these decisions break the leader's limits on {first_few(broken, _MOST_NAMED)}.")
    if problem.cleared(decision, deadline) is None:
        raise InputError("offers: the market has no optimum under these decisions.")
    try:
        z = problem.response(decision, deadline, problem.is_leaders)
        z = problem.response(decision, deadline) if z is None else z  # its own variables may only record the outcome
    except Unbounded:
        raise NoLimit("offers: under these decisions a price has no limit, and so neither has the objective.") from None
    if z is None:
        limits = first_few(
            [*dict.fromkeys(key_of(row)[0] for row in problem.kkt.row_names[problem.is_coupling])], _MOST_NAMED
        )
        raise InputError(
            f"offers: the market clears under these decisions, but breaks one of the leader's limits: {limits}."
        )
    result = _result(market, z, EmbeddedEngine(), deadline)
    return result, _audit(market, False, result)


def leader_problem(
    path: PathLike, given: InAmpl, form: str, cores: int, claim: ClaimBeside | None = None
) -> tuple[Conditions, Problem]:
    """Return one form of a leader's problem. That with big-M values needs the problem solved."""
    market = leader_at(path, given, claim=claim)
    warn(*market.conditions.market.model.notes, *filter(None, [market.conditions.stays]))
    if form == "market":
        raise InputError(
            "form: a leader's problem has the forms mpec and bigm. Leave out --leader for the market alone."
        )
    if form == "mpec":
        return market.conditions, market.conditions.problem(form)
    known = _searched(market, GAP, cores, Deadline.after(TIME_LIMIT))
    if not (is_optimal := _status(known, GAP) == "optimal"):
        warn("The optimum could not be proved, so the big-M values are assumed.")
    return market.conditions, _form(market, "bigm", known, is_optimal)[0]


def audit_against_a_leader(
    path: PathLike, market_path: PathLike, given: InAmpl, cores: int, deadline: Deadline
) -> Verdict:
    """Judge a single-level model that was written by hand against the stated leader."""
    check_path("market", market_path)
    with stopping_on_signals(), kept_between_pools():
        model, leader, script = _read(market_path, given, deadline)
        own = declared_by(leader)
        market = _leader_market(
            model,
            leader,
            [piece for word, piece in script.unknown.items() if word in own],
            script.values_used(),
            deadline,
        )
        unknown = {word: piece for word, piece in script.unknown.items() if word not in own}
        single = single_level_beside(
            path, given, model, unknown, script.overridden, market.problem.market.columns, deadline
        )
        known = _searched(market, GAP_OF_AN_AUDIT, cores, deadline.share(1 / 2))
        assert known.best is not None
        return verdict_on(single, truth_of_a_leader(market.problem, known.best, known.bound, market.sense), deadline)


def audit_stored_leader(result: ScriptResult, deadline: Deadline) -> Audit:
    if LEADER_FILE not in result.source:
        raise InputError(f"This is not a whole result: it has no {LEADER_FILE}.")
    text, data, leader = (file_of(Path(name).name, result.source[name]) for name in (*SOURCE_FILES, LEADER_FILE))
    source = Source(text, data=[data])
    market = _leader_market(model_of(source, run(source, None), None), leader, [], {}, None)
    checked = _audit(market, False, result)
    if not checked.passed or not has_edited_files(result):
        return checked
    problem, bound = market.problem, math.inf if result.bound is None else market.sense * result.bound
    z = stored_columns(result, problem.kkt, np.ones(len(problem.given), dtype=bool))
    return checked.with_check(check_of_the_files(result, truth_of_a_leader(problem, z, bound, market.sense), deadline))
