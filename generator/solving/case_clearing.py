"""The one clearing: the market's LP under some offers. Each is an outcome that the company can really reach."""

from dataclasses import replace

import numpy as np

from ..ampl.rendering.library import Templates
from ..edits.changes import changes_in
from ..engines.optima import are_optimal_duals, extreme_profit, least_along
from ..engines.translator import market_matrix
from ..errors import SolveError
from ..market.matrix import Vector
from ..market.model import Market, describe
from ..market.outcomes import Outcome, without_own_ramp_duals
from ..market.records import Index, Values
from ..runtime.deadline import Deadline
from .case_market import all_values, marked, named_values, range_of_trades
from .clearing import Clearing
from .infeasibility import no_dispatch
from .ties import Tie, best_paid, least_split, tie_in

_TOLERANCE = 1e-6
HAIR = 1e-5  # MW


class CaseClearing(Clearing):
    """With `with_company` its own limits hold in this LP too; where one binds, the company asks the price instead.
    The first offers are `asked`, or else the costs. Every vector is over the market's `trades`."""

    def __init__(
        self,
        templates: Templates,
        market: Market,
        deadline: Deadline | None = None,
        with_company: bool = True,
        asked: dict[Index, float] | None = None,
    ) -> None:
        self.templates, self.market, trades = templates, market, market.trades
        self.asked = {index: (asked or {}).get(index, trade.block.price) for index, trade in trades.items()}
        linear = marked(templates, market, market_matrix(templates, market, self.asked, with_company), self.asked)
        super().__init__(linear, np.arange(len(trades)), range_of_trades(market), deadline)
        self._has_its_basis, self._is_edited = True, bool(changes_in(templates, market.features).market_rows)

    def clear_at_best_prices(self, outputs: Vector) -> float | None:
        return self.clear_at(self.held_back(outputs))

    def clear_as_asked(self) -> None:
        """A market that cannot be cleared is an error here, which says why."""
        if self._cleared() is not None:
            return
        if self._lp.infeasible:
            raise no_dispatch(self.templates, self.market, self.matrix)
        raise SolveError(f"The market could not be cleared in {describe(self.market)}: HiGHS found no optimum.")

    def take(self, x: Vector, row_duals: Vector) -> bool:
        """Another solver's solution. Whether its prices are valid; if not, they are replaced."""
        valid = are_optimal_duals(self._lp.matrix, x, row_duals)
        if not valid:
            self.clear_as_asked()
        self.x, self.row_duals, self._has_its_basis = x, row_duals if valid else self.row_duals, False
        return valid

    def held_back(self, outputs: Vector) -> Vector:
        """A hair less from each block that is not full, so that a price stays at the top of its step, and a
        hair less bought. A store keeps its MW, since its level counts them."""
        hairs = np.where(outputs < 0, -1.0 * (outputs > self.forced + HAIR), outputs < self.sizes - HAIR)
        hairs = hairs * (~self.is_stored & (outputs != 0))
        return np.clip(outputs - HAIR * hairs, self.forced, self.sizes)

    def adopt(self, row_duals: Vector) -> bool:
        """Take these prices for the last clearing, if they are valid ones."""
        valid = are_optimal_duals(self._lp.matrix, self.x, row_duals)
        self.row_duals = row_duals if valid else self.row_duals
        return valid

    def lose_ties(self, places: Vector) -> None:
        """Of the last clearing's optimal dispatches, take that in which the blocks with a later place sell least."""
        weights = np.zeros(len(self.x))
        weights[self.own] = places
        if (x := least_along(self._lp.matrix, self.x, self.row_duals, weights)) is not None:
            self.x, self._has_its_basis = x, False

    def choose_prices(self) -> bool:
        """Whether the last clearing may have other prices. If so, its own become those that results show."""
        if self._has_its_basis and not self._lp.is_degenerate(self.x):
            return False
        self.row_duals = least_split(self._lp.matrix, self.x, self.row_duals)
        return True

    def favour_the_company(self) -> None:
        """Of the last clearing's prices, take those that a solve would show."""
        self.row_duals = best_paid(self._lp.matrix, self.x, self.row_duals, self.company)

    def tie(self) -> Tie | None:
        return tie_in(self._lp.matrix, self.x, self.row_duals, self.company) if self.choose_prices() else None

    def depends_on_a_tie(self, costs: Vector) -> bool:
        """Whether the profit of the last clearing, at these costs, depends on how the operator breaks a tie."""
        if not self._lp.has_other_optima(self.x):
            return False
        x, y = self.x, self.row_duals
        company = replace(self.company, costs=np.r_[costs, self.company.costs[len(costs) :]])
        least, most = (extreme_profit(self._lp.matrix, x, y, company, best) for best in (False, True))
        return least is None or most is None or not most - least < 1e-5 + 1e-9 * abs(company.profit(x, y))

    def values(self) -> Values:
        return named_values(self.market, self.matrix, self.x, self.row_duals)

    @property
    def welfare(self) -> float:
        """At most."""
        return -self._lp.safe_bound(self.x)

    @property
    def least_welfare(self) -> float:
        return -self._lp.objective

    def offers_behind(self, outcome: Outcome) -> Vector:
        """What each trade faces in an outcome. A solver gives no price to a bus at which only the company trades."""
        if "offer" in outcome.values and self._is_edited:
            asked = outcome.values["offer"]
            return np.array([asked.get(i, t.block.price) for i, t in self.market.trades.items()])
        price, link = outcome.values["price"], outcome.values.get("link_value", {})
        return np.array(
            [price.get((i[0], t.block.bus), 0.0) - link.get(i[:2], 0.0) for i, t in self.market.trades.items()]
        )

    def outcome(self, operator_runs_the_stores: bool = False) -> Outcome | None:
        """Return the last clearing by name, unless no offers within the floor and cap would bring it about."""
        market, linear, y = self.market, self.linear, self.row_duals * self.linear.is_known
        if not operator_runs_the_stores and self._against_store_rules().any():
            return None
        if (
            not market.free_offers
            and (linear.beyond_the_rules(self.x, y)[self._offered][~self.is_stored] > _TOLERANCE).any()
        ):
            return None
        values = (
            all_values(market, linear, self.x, y) if self._is_edited else without_own_ramp_duals(market, self.values())
        )
        return Outcome(self.company.profit(self.x, y), values)
