"""The one clearing: the market's LP under some offers. Each is an outcome that the company can really reach."""

from dataclasses import replace

import numpy as np

from ..ampl.rendering.library import Templates
from ..edits.changes import changes_in
from ..engines.optima import are_optimal_duals, extreme_profit, least_along
from ..engines.translator import market_matrix
from ..errors import SolveError
from ..market.matrix import Mask, Vector
from ..market.model import Market
from ..market.outcomes import Outcome, without_own_ramp_duals
from ..market.records import Index, Values
from ..runtime.deadline import Deadline
from . import effort
from .edited_market import company_under, known_rows
from .infeasibility import describe, no_dispatch
from .matrix_clearing import MatrixClearing
from .point_values import all_values, faced_by_trades, named_values
from .ties import Tie, best_paid, least_split, tie_in

_TOLERANCE = 1e-6
HAIR = 1e-5  # MW


class Clearing(MatrixClearing[Outcome]):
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
        self.templates, self.market = templates, market
        trades = market.trades
        self.sizes = np.array([trade.block.size for trade in trades.values()])
        self.forced = np.array([trade.block.least for trade in trades.values()])
        self.periods = np.array([index[0] for index in trades], dtype=int)
        self.is_stored = np.array([trade.is_of_a_store for trade in trades.values()], dtype=bool)
        self.asked = {index: (asked or {}).get(index, trade.block.price) for index, trade in trades.items()}
        matrix = market_matrix(templates, market, self.asked, with_company)
        super().__init__(matrix, company_under(templates, market, matrix), np.arange(len(trades)), deadline)
        self.surcharges = self.company.surcharges(matrix.cost, list(self.asked.values()))
        self._has_its_basis, self._is_edited = True, bool(changes_in(templates, market.features).market_rows)

    def clear_within_the_rules(self, offers: Vector) -> float | None:
        return self.clear_within_store_rules(self.allowed(offers))

    def clear_at_best_prices(self, outputs: Vector) -> float | None:
        return self.clear_at(self.held_back(outputs))

    def clear_within_store_rules(
        self, offers: Vector, most: Vector | None = None, least: Vector | None = None
    ) -> float | None:
        """The LP may run a store as no offers would. Such trades are then closed, and it is cleared again."""
        least, most = (self.forced if least is None else least).copy(), (self.sizes if most is None else most).copy()
        for _ in range(effort.ROUNDS_FOR_STORE_RULES):
            earned = self.clear(offers, most, least)
            if earned is None or not (closed := self._against_store_rules()).any():
                return earned
            least[closed] = most[closed] = 0.0
        return None

    def _against_store_rules(self) -> Mask:
        """The trades of stores beyond the floor or the cap, and the smaller side where one charges and discharges."""
        if not self.is_stored.any():
            return self.is_stored
        market, sold, prices = self.market, self.sold, self.prices
        is_beyond = np.where(sold > 0, prices < market.floor - _TOLERANCE, prices > market.cap + _TOLERANCE)
        sides: dict[Index, list[int]] = {}
        for at, index in enumerate(market.trades):
            if self.is_stored[at] and abs(sold[at]) > _TOLERANCE:
                sides.setdefault(index[:2], []).append(at)
        is_beyond[[min(both, key=lambda at: abs(sold[at])) for both in sides.values() if len(both) > 1]] = True
        return is_beyond & self.is_stored & (np.abs(sold) > _TOLERANCE)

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

    def allowed(self, offers: Vector) -> Vector:
        """A store's offers here only steer it. What it really asks is the price."""
        return np.where(self.is_stored, offers, np.clip(offers, self.market.floor, self.market.cap))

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
        """The last clearing, unless no offers within the floor and cap would bring it about."""
        if not operator_runs_the_stores and self._against_store_rules().any():
            return None
        market, matrix = self.market, self.matrix
        if self._is_edited:
            y = self.row_duals * known_rows(self.templates, market, matrix)
            values = all_values(self.templates, market, matrix, self.x, y, self.surcharges)
            faced, profit = faced_by_trades(market, matrix, y, self.surcharges), self.company.profit(self.x, y)
        else:
            values = without_own_ramp_duals(market, self.values())
            faced, profit = self.offers_behind(Outcome(0.0, values)), market.profit(values)
        for trade, sold, price in zip(market.trades.values(), self.sold.tolist(), faced.tolist(), strict=True):
            is_too_much = sold > trade.most_below_the_floor + _TOLERANCE and price < market.floor - _TOLERANCE
            is_too_little = sold < trade.least_above_the_cap - _TOLERANCE and price > market.cap + _TOLERANCE
            if (is_too_much or is_too_little) and not trade.is_of_a_store:
                return None
        return Outcome(profit, values)
