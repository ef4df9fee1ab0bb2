"""The market's LP under trial offers. Each clearing is an outcome that the company can really reach."""

import numpy as np

from ..ampl.engines.alternative_optima import are_optimal_duals
from ..ampl.engines.highs import LinearProgram
from ..ampl.engines.market_matrix import market_matrix
from ..ampl.rendering.library import Templates
from ..market.matrix import Matrix, Vector
from ..market.model import Market
from ..market.outcomes import Outcome, dual_name, link_values, without_own_ramp_duals
from ..market.records import Values
from ..runtime.deadline import Deadline
from .ties import Tie, company_in, least_split, tie_in

_TOLERANCE = 1e-6


def named_solution(market: Market, matrix: Matrix, x: Vector, row_duals: Vector) -> Values:
    """A solution of the market's LP under the names of the single-level forms, where a limit's dual is positive."""
    duals = np.where(matrix.row_low == matrix.row_high, row_duals, np.abs(row_duals))
    values = matrix.values(x) | {dual_name(name): table for name, table in matrix.row_values(duals).items()}
    return values | {"link_value": link_values(market, values)}


class Clearing:
    """The company's own limits hold in this LP too; where one binds, the company asks the price instead."""

    def __init__(
        self, templates: Templates, market: Market, deadline: Deadline | None = None, with_company: bool = True
    ) -> None:
        self.market = market
        blocks = market.own_blocks
        self.costs = np.array([block.price for block in blocks.values()])
        self.sizes = np.array([block.size for block in blocks.values()])
        at_cost = {index: block.price for index, block in blocks.items()}
        self.matrix = market_matrix(templates, market, at_cost, with_company)
        self.forced = np.array([block.least for block in blocks.values()])
        self.company = company_in(market, self.matrix)
        self.own, self.own_rows = self.company.columns, self.company.rows
        self._surcharges = self.matrix.cost[self.own] - self.costs  # what an edited market adds to each offer
        self._lp = LinearProgram(self.matrix, deadline)
        self.x = self.row_duals = np.zeros(0)

    def clear(self, offers: Vector, most: Vector | None = None) -> float | None:
        """The company's profit, or None if the LP has no optimum in time."""
        self._lp.set_costs(offers + self._surcharges, self.own)
        self._lp.set_bounds(self.own, self.forced, self.sizes if most is None else np.maximum(most, self.forced))
        return self._cleared()

    def clear_at(self, outputs: Vector) -> float | None:
        """With the company's outputs fixed, as offers at the resulting prices would bring about."""
        self._lp.set_bounds(self.own, outputs, outputs)
        return self._cleared()

    def adopt(self, row_duals: Vector) -> bool:
        """Take these prices for the last clearing, if they are valid ones."""
        valid = are_optimal_duals(self._lp.matrix, self.x, row_duals)
        self.row_duals = row_duals if valid else self.row_duals
        return valid

    def _cleared(self) -> float | None:
        if not self._lp.solve():
            return None
        self.x, self.row_duals = self._lp.x, self._lp.duals
        return self.company.profit(self.x, self.row_duals)

    def tie(self) -> Tie | None:
        """Of the last clearing, whose prices become those that `clear` would show."""
        if not self._lp.is_degenerate(self.x):
            return None
        self.row_duals = least_split(self._lp.matrix, self.x, self.row_duals)
        return tie_in(self.market, self._lp.matrix, self.x, self.row_duals)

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
        values = without_own_ramp_duals(market, named_solution(market, self.matrix, self.x, self.row_duals))
        for (index, block), surcharge in zip(market.own_blocks.items(), self._surcharges.tolist(), strict=True):
            faced = values["price"][index[0], block.bus] - values["link_value"].get(index[:2], 0.0) - surcharge
            output = values["output"][index]
            if output > block.least + _TOLERANCE and faced < market.floor - _TOLERANCE:
                return None
            if output < block.size - _TOLERANCE and faced > market.cap + _TOLERANCE:
                return None
        return Outcome(market.profit(values), values)
