"""The search for a company's offers in a market with quadratic costs, where the company is a leader like any other."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..ampl.scripts.conditions import Conditions
from ..defaults import TIME_LIMIT
from ..engines.interface import Engine
from ..engines.optima import Unbounded
from ..engines.translator import translate
from ..market.linear_market import Point
from ..market.matrix import Matrix, from_entries, key_of
from ..runtime.deadline import Deadline
from .bilevel import Bilevel
from .certificate import accept
from .clearing import no_limit_in, welfare_of
from .driver import Progress
from .leader_search import REASONS_FOR_A_BIG_M, LeaderSearch, LeaderSubproblem, big_m_around, with_solution
from .milp import SECONDS_FOR_SOS1_PROOF
from .scripts import ScriptSearch, with_units
from .subproblem import Basis


def bilevel_of(conditions: Conditions, market: Matrix, kkt: Matrix, leaders_rows: list[str]) -> Bilevel:
    """Return the arrays of a single-level form with open pairs. The market's columns come first in it."""
    width = len(kkt.cost)
    zeros = np.zeros(width - len(market.cost))
    is_leaders, is_dual = np.isin(np.arange(width), conditions.market.own), kkt.columns_of(*conditions.origins)
    of_rows, of_bounds = list[tuple[float, int, int]](), list[tuple[float, int, int]]()
    for dual, (word, side) in conditions.origins.items():
        places = (market.columns if side else market.rows).get(word, {})
        sign = {"min": 1.0, "max": -1.0}[side] if side else conditions.row_sign(word)
        (of_bounds if side else of_rows).extend((sign, at, places[i]) for i, at in kkt.columns.get(dual, {}).items())
    return Bilevel(
        kkt,
        [pair.name for pair in conditions.derived.pairs],
        kkt.with_rows(slice(0)),
        replace(market.extended(zeros, zeros, zeros), column_names=kkt.column_names),
        is_leaders,
        is_dual,
        kkt.rows_of(*leaders_rows),
        from_entries(of_rows, (width, len(market.row_low))),
        from_entries(of_bounds, (width, width)),
        np.full(width, np.nan),
    )


class CurvedSearch(ScriptSearch):
    """A `CurvedSearch` solves for the offers as a leader's variables, in working units."""

    _found: LeaderSubproblem | None = None

    @cached_property
    def _bilevel(self) -> Bilevel:
        market, opened = self.market, self.conditions.problem("open")
        kkt = translate(with_units(opened, self.conditions, market.matrix))
        whole, is_trade = bilevel_of(self.conditions, market.matrix, kkt, []), market.rules.is_offered
        trades, signs, width = market.company.columns[is_trade], market.signs[is_trade], len(kkt.cost)
        offers = [kkt.columns[self.conditions.offer_of(word)][i] for word, i in map(key_of, kkt.column_names[trades])]
        asks, true = sparse.csr_array((signs, (trades, offers)), (width, width)), whole.market
        others = sparse.diags_array(1.0 - whole.is_leaders)
        declared = replace(
            true, cost=others @ true.cost, hessian=sparse.csr_array(others @ true.hessian + asks + asks.T)
        )
        given, at_cost = whole.given.copy(), kkt.vector(market.matrix.values(self.start.x))
        given[offers] = signs * true.slopes(at_cost)[trades]
        return replace(whole, market=declared, is_leaders=np.isin(np.arange(width), offers), given=given)

    def on_the_matrix(
        self,
        cores: int,
        deadline: Deadline,
        on_progress: Callable[[Progress], None] | None = None,
        most_nodes: float = math.inf,
    ) -> None:
        deadline = deadline if most_nodes == math.inf else deadline.at_most(TIME_LIMIT)  # SCIP stops by the clock
        try:
            self._take(LeaderSearch(self.task, self._bilevel, on_progress).solve(cores, deadline))
        except Unbounded:
            raise no_limit_in(self.market) from None

    def _take(self, found: LeaderSubproblem) -> None:
        """Keep a leader's answer and its bound, and set the big-M values around that answer."""
        problem, market, matrix = self._bilevel, self.market, self.market.matrix
        self._found = found = found.with_point(self._found.best if self._found else None)
        known = replace(self.known, notes=found.notes)
        if found.best is not None:
            x, y = found.best[: len(matrix.cost)], found.best @ problem.from_row_duals
            y = y * market.is_shared if market.has_free_offers else y
            if (profit := market.profit(x, y)) > known.profit:
                known = replace(known, best=Point(profit, x, y))
            written = translate(self.conditions.problem("open"))  # in the user's units
            self.big_m = big_m_around(replace(problem, kkt=written), written.vector(problem.kkt.values(found.best)))
        if found.proved:
            known = accept(self.task, known, found.bound, found.proved.basis, found.proved.by)
        elif welfare := welfare_of(market):
            known = accept(self.task, known, welfare.bound, Basis.WELFARE, "")
        self.known, self.reasons = known, REASONS_FOR_A_BIG_M
        self.known = replace(known, assumed=frozenset(() if self.status() == "optimal" else self.big_m))

    def by_an_engine(self, engine: Engine, form: str, deadline: Deadline) -> None:
        if engine.name == "ampl" and self._found:  # the embedded engine's way is the search itself
            self._take(with_solution(self.task, self._found, engine.solve(self.problem(form), self.task.gap, deadline)))

    def close_the_gap(self, deadline: Deadline) -> None:
        if self.status() != "optimal" and deadline.remaining > SECONDS_FOR_SOS1_PROOF:
            self.on_the_matrix(1, deadline)

    def check_for_a_limit(self) -> None:
        self.on_the_matrix(1, Deadline.after(SECONDS_FOR_SOS1_PROOF))
