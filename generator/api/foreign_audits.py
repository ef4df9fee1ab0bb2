"""The audits that need a market in AMPL: of a model written by hand, and of a stored result."""

import math
from dataclasses import replace
from pathlib import Path

from ..ampl.foreign.model import model_of
from ..ampl.foreign.statements import Source, read_texts
from ..auditing.by_hand.edited_files import check_of_the_files, has_edited_files
from ..auditing.by_hand.model import single_level, with_shared_data
from ..auditing.by_hand.verdict import Truth, Verdict, verdict_on
from ..auditing.findings import Audit
from ..auditing.foreign import audit_foreign, stored_point
from ..errors import check_path
from ..market.linear_market import Point
from ..results.foreign import SOURCE_FILES, ForeignResult
from ..runtime.deadline import Deadline, stopping_on_signals
from ..runtime.workers import kept_between_pools
from ..solving.linear.own_limits import at_cost
from .arguments import PathLike
from .foreign import best_point
from .foreign_input import InAmpl, ReadMarket, read_market, read_source

_GAP_OF_AN_AUDIT = 1e-6


def _truth(market: ReadMarket, point: Point, bound: float) -> Truth:
    return Truth(market.linear, point, bound, market.money, dict, dict, market.conditions.market.written_as)


def audit_by_hand(path: PathLike, market_path: PathLike, given: InAmpl, cores: int, deadline: Deadline) -> Verdict:
    check_path("market", market_path)
    whole, its_own = read_source(market_path, given.data), read_source(path, None)
    with stopping_on_signals(), kept_between_pools():
        in_the_market, theirs = model_of(whole, deadline), model_of(_with_data_it_lacks(its_own, whole), deadline)
        market = read_market(
            whole, given, deadline, model=with_shared_data(replace(in_the_market, data=[]), theirs, in_the_market.data)
        )
        single = single_level(with_shared_data(replace(theirs, data=[]), in_the_market, theirs.data), deadline)
        solved = best_point(market, at_cost(market.linear), _GAP_OF_AN_AUDIT, cores, deadline.share(1 / 2))
        return verdict_on(single, _truth(market, solved.point, solved.bound), deadline)


def _with_data_it_lacks(source: Source, other: Source) -> Source:
    given = {name for datum in source.data for name in datum.names}
    return source._replace(data=[datum for datum in other.data if datum.names.isdisjoint(given)] + source.data)


def audit_stored(result: ForeignResult, deadline: Deadline) -> Audit:
    model, data = ((Path(name).name, result.source[name]) for name in SOURCE_FILES)
    given = InAmpl(None, *(result.summary.get(name) for name in InAmpl._fields[1:]))
    market = read_market(read_texts(model, [data]), given, Deadline(), needs_a_company=False, needs_sides=False)
    checked = audit_foreign(result, market.conditions, market.linear, with_model=True)
    if not checked.passed or not has_edited_files(result) or result.summary["form"] == "market":
        return checked
    x, y = stored_point(result, market.conditions, market.linear.matrix)
    point, bound = Point(market.linear.company.profit(x, y), x, y), math.inf if result.bound is None else result.bound
    return checked.with_check(check_of_the_files(result, _truth(market, point, bound / market.money), deadline))
