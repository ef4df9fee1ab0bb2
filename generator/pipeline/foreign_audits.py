"""The audits that need a market in AMPL: of a model written by hand, and of a stored result."""

import math
from pathlib import Path
from typing import cast

from ..ampl.evaluator.limits import file_of
from ..ampl.scripts.market import Named
from ..ampl.scripts.reading import Source, model_of, run
from ..auditing.by_hand.edited_files import NAME, check_of_the_files
from ..auditing.by_hand.model import single_level
from ..auditing.by_hand.verdict import Truth, Verdict, verdict_on
from ..auditing.findings import Audit, Check
from ..auditing.scripts import audit_foreign, stored_point
from ..errors import InputError, check_path, did_you_mean
from ..market.linear_market import Point
from ..results.foreign import SOURCE_FILES, ForeignResult
from ..results.from_search import has_edited_files
from ..runtime.deadline import Deadline, stopping_on_signals
from ..runtime.workers import kept_between_pools
from ..solving.linear.foreign import ScriptMarket
from .arguments import PathLike
from .foreign import search_of
from .foreign_input import InAmpl, check_linear, model_from, read_market, read_source

_GAP_OF_AN_AUDIT = 1e-6


def _truth(market: ScriptMarket, point: Point, bound: float) -> Truth:
    return Truth(market.linear, point, bound, market.money, dict, dict, market.conditions.market.written_as)


def audit_by_hand(path: PathLike, market_path: PathLike, given: InAmpl, cores: int, deadline: Deadline) -> Verdict:
    check_path("market", market_path)
    source, its_own = read_source(market_path, given), read_source(path, InAmpl(data=given.get("data")))
    with stopping_on_signals(), kept_between_pools():
        script = run(source, deadline, shares_data=True)
        model = model_from(source, given, deadline, script)
        market = read_market(model, given, deadline)
        check_linear(market)
        for name in market.linear.matrix.column_names[market.linear.matrix.integer][:1]:
            raise InputError(f"company: {name} is integer, and a model is audited only against a market without any.")
        its_own = its_own._replace(data=[*its_own.data, file_of(f"the data of {model.file}", model.data_text)])
        its_script = run(its_own, deadline, shares_data=True)
        for word in script.unknown.keys() & its_script.unknown.keys():
            raise script.unknown[word].error(f"{word} is not declared.{did_you_mean(word, model.declared())}")
        theirs = model_of(its_own, its_script, deadline, market.linear.matrix.columns)
        overridden = {word: model.data[word] for word in script.overridden & theirs.declared().keys()}
        single = single_level(theirs.with_data(overridden), deadline)
        search, soon = search_of(market, _GAP_OF_AN_AUDIT), deadline.share(1 / 2)
        search.on_the_matrix(cores, soon)
        search.close_the_gap(soon)
        return verdict_on(single, _truth(market, search.known.best, search.known.bound), deadline)


def audit_stored(result: ForeignResult, deadline: Deadline) -> Audit:
    text, data = (file_of(Path(name).name, result.source[name]) for name in SOURCE_FILES)
    given = cast(InAmpl, {name: result.summary.get(name) for name in (*Named._fields, "offer_floor", "offer_cap")})
    script = run(source := Source(text, data=[data]), None)
    objectives = [word for word, each in script.instance.entities.items() if each.kind.keyword.endswith("imize")]
    source = source._replace(objective=next(iter(objectives), None))  # format 3 stored them all, and used the first
    market = read_market(model_from(source, given, None, script), given, None, needs_a_company=False, needs_sides=False)
    checked = audit_foreign(result, market.conditions, market.linear, with_model=True)
    if not checked.passed or not has_edited_files(result) or result.summary["form"] == "market":
        return checked
    if market.linear.matrix.integer.any():
        return checked.with_check(
            Check(NAME, "fail", None, "the files have changed, and integers keep them from a check")
        )
    x, y = stored_point(result, market.conditions, market.linear.matrix)
    point, bound = Point(market.linear.company.profit(x, y), x, y), math.inf if result.bound is None else result.bound
    return checked.with_check(check_of_the_files(result, _truth(market, point, bound / market.money), deadline))
