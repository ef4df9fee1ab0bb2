"""The one clearing: the market's LP under some offers. Each is an outcome that the company can really reach."""

from dataclasses import replace

import numpy as np

from ..ampl.engines.alternative_optima import are_optimal_duals, extreme_profit, least_along
from ..ampl.engines.highs import LinearProgram
from ..ampl.engines.market_matrix import market_matrix
from ..ampl.rendering.library import Templates
from ..errors import SolveError
from ..market.matrix import Vector
from ..market.model import Market
from ..market.outcomes import Outcome, dual_name, link_values, without_own_ramp_duals
from ..market.records import Index, Values
from ..runtime.deadline import Deadline
from .infeasibility import describe, no_dispatch
from .ties import Tie, company_in, least_split, tie_in

_TOLERANCE = 1e-6
HAIR = 1e-5  # MW


class Clearing:
    """With `with_company` its own limits hold in this LP too; where one binds, the company asks the price instead.
    The first offers are `asked`, or else the costs."""

    def __init__(
        self,
        templates: Templates,
        market: Market,
        deadline: Deadline | None = None,
        with_company: bool = True,
        asked: dict[Index, float] | None = None,
    ) -> None:
        self.templates, self.market = templates, market
        blocks = market.own_blocks
        self.costs = np.array([block.price for block in blocks.values()])
        self.sizes = np.array([block.size for block in blocks.values()])
        self.forced = np.array([block.least for block in blocks.values()])
        self.asked = {index: block.price if asked is None else asked[index] for index, block in blocks.items()}
        self.matrix = market_matrix(templates, market, self.asked, with_company)
        self.company = company_in(market, self.matrix)
        self.own, self.own_rows = self.company.columns, self.company.rows
        # What an edited market adds to each offer.
        self.surcharges = self.matrix.cost[self.own] - np.array(list(self.asked.values()))
        self._lp = LinearProgram(self.matrix, deadline)
        self.x = self.row_duals = np.zeros(0)
        self._has_its_basis = True

    def clear(self, offers: Vector, most: Vector | None = None, least: Vector | None = None) -> float | None:
        """The company's profit, or None if the LP has no optimum in time."""
        costs, low = offers + self.surcharges, self.forced if least is None else least
        high = self.sizes if most is None else np.maximum(most, low)
        now, own = self._lp.matrix, self.own
        changed = (now.cost[own] != costs) | (now.low[own] != low) | (now.high[own] != high)
        self._lp.set_costs(costs[changed], own[changed])
        self._lp.set_bounds(own[changed], low[changed], high[changed])
        return self._cleared()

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

    def clear_at(self, outputs: Vector) -> float | None:
        """With the company's outputs fixed, as offers at the resulting prices would bring about."""
        self._lp.set_bounds(self.own, outputs, outputs)
        return self._cleared()

    def held_back(self, outputs: Vector) -> Vector:
        """A hair less from each block that is not full, so that a price stays at the top of its step."""
        return np.clip(outputs - HAIR * (outputs < self.sizes - HAIR), self.forced, self.sizes)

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

    def _cleared(self) -> float | None:
        if not self._lp.solve():
            return None
        self.x, self.row_duals = self._lp.x, self._lp.duals
        return self.company.profit(self.x, self.row_duals)

    def choose_prices(self) -> bool:
        """Whether the last clearing may have other prices. If so, its own become those that results show."""
        if self._has_its_basis and not self._lp.is_degenerate(self.x):
            return False
        self.row_duals = least_split(self._lp.matrix, self.x, self.row_duals)
        return True

    def tie(self) -> Tie | None:
        return tie_in(self.market, self._lp.matrix, self.x, self.row_duals) if self.choose_prices() else None

    def depends_on_a_tie(self, costs: Vector) -> bool:
        """Whether the profit of the last clearing, at these costs, depends on how the operator breaks a tie."""
        if not self._lp.has_other_optima(self.x):
            return False
        x, y, company = self.x, self.row_duals, replace(self.company, costs=costs)
        least, most = (extreme_profit(self._lp.matrix, x, y, company, best) for best in (False, True))
        return least is None or most is None or not most - least < 1e-5 + 1e-9 * abs(company.profit(x, y))

    def values(self) -> Values:
        """The last clearing under the names of the single-level forms, where a limit's dual is positive."""
        matrix = self.matrix
        duals = np.where(matrix.row_low == matrix.row_high, self.row_duals, np.abs(self.row_duals))
        values = matrix.values(self.x) | {dual_name(name): table for name, table in matrix.row_values(duals).items()}
        return values | {"link_value": link_values(self.market, values)}

    @property
    def welfare(self) -> float:
        """At most."""
        return -self._lp.safe_bound(self.x)

    @property
    def least_welfare(self) -> float:
        return -self._lp.objective

    def allowed(self, offers: Vector) -> Vector:
        return np.clip(offers, self.market.floor, self.market.cap)

    def offers_behind(self, outcome: Outcome) -> Vector:
        """What each block faces in an outcome."""
        price, link = outcome.values["price"], outcome.values.get("link_value", {})
        return np.array([price[i[0], b.bus] - link.get(i[:2], 0.0) for i, b in self.market.own_blocks.items()])

    def outcome(self) -> Outcome | None:
        """The last clearing, unless no offers within the floor and cap would bring it about."""
        market = self.market
        values = without_own_ramp_duals(market, self.values())
        for (index, block), surcharge in zip(market.own_blocks.items(), self.surcharges.tolist(), strict=True):
            faced = values["price"][index[0], block.bus] - values["link_value"].get(index[:2], 0.0) - surcharge
            output = values["output"][index]
            if output > block.least + _TOLERANCE and faced < market.floor - _TOLERANCE:
                return None
            if output < block.size - _TOLERANCE and faced > market.cap + _TOLERANCE:
                return None
        return Outcome(market.profit(values), values)
