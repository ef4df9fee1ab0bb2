"""The company's offers in a linear market, as steps that survive ties, and the market cleared under such steps."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...engines.highs import LinearProgram
from ...engines.optima import are_optimal_duals, extreme_profit, least_along
from ...engines.quadratic import program_for
from ...market.linear_market import LinearMarket, Point, Seller
from ...market.matrix import Mask, Vector, tangent
from .own_limits import at_least_cost, groups_of, has_costs_behind, range_traded

_BEYOND_A_LIMIT = 2.5e-4  # the share by which a step exceeds the least that the company must sell
_EASING = 1e-5
_DUST = 1e-7
_OFF_THE_GRID = 1e-6  # ticks


class Step(NamedTuple):
    """In working units. A negative size is a bid. An integer variable has its value as the size, and no price."""

    offerer: int  # among the company's columns
    size: float
    price: float


def _integers(market: LinearMarket, point: Point) -> list[Step]:
    columns = market.company.columns
    return [
        Step(at, float(round(point.x[columns[at]])), math.nan)
        for at in np.flatnonzero(market.matrix.integer[columns]).tolist()
    ]


def steps_for(market: LinearMarket, point: Point, ticks: Vector) -> list[Step]:
    """What is planned asks a tick less than it faces. Under a cap all the rest is offered too, a tick above.

    A bid is the mirror of that, and under a floor the company bids for all that it can buy."""
    steps, market = _integers(market, point), market.with_integers_at(point.x)
    rules, sold, faced = market.rules, market.company.sold(point.x), market.company.sold(point.y @ market.matrix.a)
    below, above = np.floor(faced / ticks + _OFF_THE_GRID) - 1, np.ceil(faced / ticks - _OFF_THE_GRID) + 1
    below, above = (np.clip(count * ticks, rules.floor, rules.cap) for count in (below, above))
    least, most = range_traded(market)
    for at in np.flatnonzero(rules.is_offered).tolist():
        planned = sold[at] if abs(sold[at]) > _DUST else 0.0
        if (planned > 0 and planned < least[at] + _DUST) or (planned < 0 and planned > most[at] - _DUST):
            # What it must trade anyway holds up no price. A little more, which is not all accepted, can.
            planned = float(np.clip(planned * (1 + _BEYOND_A_LIMIT), least[at], most[at]))
        to_sell = most[at] - max(planned, 0.0) if rules.cap[at] < math.inf else 0.0
        to_buy = min(planned, 0.0) - least[at] if rules.floor[at] > -math.inf else 0.0
        rest = [Step(at, to_sell, above[at])] if _DUST < to_sell < math.inf else []
        if _DUST < to_buy < math.inf:
            rest.append(Step(at, -to_buy, below[at]))
        if planned or not rest:
            steps.append(Step(at, planned, below[at] if planned > 0 else above[at]))
        steps += rest
    return steps


def steps_at_cost(market: LinearMarket, point: Point) -> list[Step]:
    """Return all that each column can sell or buy, at its cost.

    One that has no bound, or whose cost lies in other columns, shows what it does at this point."""
    integers, market = _integers(market, point), market.with_integers_at(point.x)
    (least, most), sold = range_traded(market), market.company.sold(point.x)
    has_a_curve = has_costs_behind(market)
    costs = np.where(has_a_curve, at_least_cost(market, point.x)[1], market.company.costs)
    prices = np.clip(costs, market.rules.floor, market.rules.cap)
    least, most = (np.where(np.isinf(end) | has_a_curve, sold, end) for end in (least, most))
    return integers + [
        Step(at, side[at], prices[at])
        for at in np.flatnonzero(market.rules.is_offered).tolist()
        for side in (np.minimum(least, 0), np.maximum(most, 0))
        if side[at]
    ]


class SteppedMarket:
    """Each of the company's trades is the sum of its steps, which follow the market's own columns. The operator keeps
    the company's own limits, and sees none of its costs."""

    def __init__(self, market: LinearMarket, steps: list[Step]) -> None:
        given = np.zeros(len(market.matrix.cost))
        for step in (step for step in steps if math.isnan(step.price)):
            given[market.company.columns[step.offerer]] = step.size
        market, steps = market.with_integers_at(given), [step for step in steps if not math.isnan(step.price)]
        matrix, company, offered = market.matrix, market.company, np.flatnonzero(market.rules.is_offered)
        offerers, sizes, prices = np.array(steps, dtype=float).reshape(-1, 3).T
        self.market, (self.height, self.width) = market, matrix.a.shape
        sums = np.searchsorted(offered, offerers), np.arange(len(steps))
        of_columns = market.signs[offered], (np.arange(len(offered)), company.columns[offered])
        links = [
            sparse.csr_array(of_columns, (len(offered), self.width)),
            sparse.csr_array((-np.ones(len(steps)), sums), (len(offered), len(steps))),
        ]
        unseen, nothing = replace(matrix.costing_only(~market.is_own), offset=0.0), np.zeros(len(offered))
        stepped = unseen.extended(prices, np.minimum(sizes, 0), np.maximum(sizes, 0), "step")
        self.matrix = stepped.with_more_rows(sparse.hstack(links), nothing, nothing, "offered")
        paid = sparse.csr_array(company.paid, copy=True)
        paid.resize((len(company.columns) + len(steps), self.height + len(offered)))
        self.company = Seller(
            np.r_[company.columns, self.width + np.arange(len(steps))],
            paid,
            np.r_[company.costs, np.zeros(len(steps))],
            np.r_[company.contracted, nothing],
            company.contract_value,
            np.r_[market.signs, np.ones(len(steps))],
        )
        self._lp = program_for(self.matrix)

    def cleared(self) -> Point | None:
        """The company's other columns are at their least cost for the trades that are accepted."""
        if not self._lp.solve():
            return None
        x, y = at_least_cost(self.market, self._lp.x[: self.width])[0], self._prices()[: self.height]
        return Point(self.market.profit(x, y), x, y)

    def _prices(self) -> Vector:
        """Of several valid prices, take those at which a limit of the company's that its steps keep has none."""
        x, y, matrix = self._lp.x, self._lp.duals, tangent(self.matrix, self._lp.x)
        by_row, by_column = np.zeros(len(y)), np.zeros(len(x))
        by_row[: self.height] = _EASING * ~self.market.is_shared
        by_column[: self.width] = _EASING * self.market.is_own
        wider = replace(matrix, row_low=matrix.row_low - by_row, row_high=matrix.row_high + by_row)
        eased = LinearProgram(replace(wider, low=matrix.low - by_column, high=matrix.high + by_column))
        return eased.duals if eased.solve() and are_optimal_duals(matrix, x, eased.duals) else y

    def least_profit(self) -> float | None:
        """Return what the steps earn however ties fall. None if that has no limit, or the market cannot be cleared.

        Where a tie moves a trade, its other columns are taken at their worst, so the figure may be too low."""
        if not self._lp.solve():
            return None
        market, x, y = self.market, self._lp.x, self._lp.duals
        is_settled = np.zeros(len(x), dtype=bool)
        if has_costs_behind(market).any():
            groups = groups_of(market)
            x[: self.width] = at_least_cost(market, x[: self.width])[0]
            is_settled[market.company.columns] = ~np.isin(groups, groups[self._moved_by_ties(x, y)])
        least = extreme_profit(self.matrix, x, y, self.company, False, is_settled)
        return least if least is not None and math.isfinite(least) else None

    def _moved_by_ties(self, x: Vector, y: Vector) -> Mask:
        """Return the trades that differ between optimal dispatches. A random direction misses none for long."""
        columns, is_trade, chance = self.market.company.columns, self.market.rules.is_offered, np.random.default_rng(0)
        is_moved = np.zeros(len(columns), dtype=bool)
        while True:
            weights = np.zeros(len(x))
            weights[columns] = chance.uniform(1, 2, len(columns)) * (is_trade & ~is_moved)
            first, second = (least_along(self.matrix, x, y, sign * weights) for sign in (1, -1))
            if first is None or second is None:
                return is_trade
            if not (more := is_trade & ~is_moved & (np.abs(first - second)[columns] > _EASING)).any():
                return is_moved
            is_moved |= more
