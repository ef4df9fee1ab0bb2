"""The company's offers as steps that survive ties, and any linear market cleared under such steps."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..engines.optima import Optimum, are_optimal_duals, least_along
from ..market.linear_market import LinearMarket, Point, Positions, Seller, Steps
from ..market.matrix import Mask, Vector, is_curved, tangent
from .clearing import at_least_cost, groups_of, has_costs_behind, range_traded

_BEYOND_A_LIMIT = 2.5e-4  # the share by which a step exceeds the least that the company must sell
_EASING = 1e-5
DUST = 1e-7
_OFF_THE_GRID = 1e-6  # ticks
_SURE_MARGIN = 1e-5  # in working units: a solver, ours or the operator's, cannot tell a smaller one from a tie


class SalesPlan(NamedTuple):
    """A `SalesPlan` says what each of the company's columns is to sell, and what more it offers or bids for."""

    sold: Vector
    price: Vector  # at which it is at the margin
    to_sell: Vector
    to_buy: Vector
    cost: Vector  # no spare MW is offered or bid for at a loss against this. NaN allows that


def steps_for(plan: SalesPlan, ticks: Vector, floor: Vector, cap: Vector) -> tuple[Steps, Steps]:
    """Return the planned steps, one for each column, and the spare ones.

    What is planned asks a tick less than its price, and what is spare a tick more. A bid is the mirror of that.
    """
    every, margin = np.arange(len(plan.sold)), np.ceil(_SURE_MARGIN / ticks)
    below = (np.floor(plan.price / ticks + _OFF_THE_GRID) - margin) * ticks
    above = (np.ceil(plan.price / ticks - _OFF_THE_GRID) + margin) * ticks
    offers = Steps(every, plan.to_sell, np.clip(np.fmax(above, plan.cost), floor, cap))
    bids = Steps(every, -plan.to_buy, np.clip(np.fmin(below, plan.cost), floor, cap))
    spare = Steps.joined(offers, bids)
    planned = Steps(every, plan.sold, np.clip(np.where(plan.sold > 0, below, above), floor, cap))
    return planned, spare.only((np.abs(spare.size) > DUST) & np.isfinite(spare.size))


def steps_at(market: LinearMarket, point: Point, ticks: Vector) -> Steps:
    """Return the steps that bring a point about. Only a cap or a floor makes the company offer more than that."""
    integers, market = _integers(market, point), market.with_integers_at(point.x)
    rules, sold, (least, most) = market.rules, market.company.sold(point.x), range_traded(market)
    sold = np.where(np.abs(sold) > DUST, sold, 0.0)
    # What it must trade anyway holds up no price. A little more, which is not all accepted, can.
    is_forced = ((sold > 0) & (sold < least + DUST)) | ((sold < 0) & (sold > most - DUST))
    sold = np.where(is_forced, np.clip(sold * (1 + _BEYOND_A_LIMIT), least, most), sold)
    to_sell = np.where(rules.cap < np.inf, most - np.maximum(sold, 0.0), 0.0)
    to_buy = np.where(rules.floor > -np.inf, np.minimum(sold, 0.0) - least, 0.0)
    plan = SalesPlan(sold, market.faced(point.y), to_sell.clip(min=0), to_buy.clip(min=0), np.nan * sold)
    planned, spare = steps_for(plan, ticks, rules.floor, rules.cap)
    steps = Steps.joined(planned.only((sold != 0) | ~np.isin(planned.offerer, spare.offerer)), spare)
    return Steps.joined(integers, steps.only(rules.is_offered[steps.offerer]))


def _integers(market: LinearMarket, point: Point) -> Steps:
    at = np.flatnonzero(market.matrix.integer[market.company.columns])
    return Steps(at, point.x[market.company.columns[at]].round() + 0.0, np.full(len(at), np.nan))


def steps_at_cost(market: LinearMarket, point: Point) -> Steps:
    """Return all that each column can sell or buy, at its cost.

    One that has no bound, or whose cost lies in other columns, shows what it does at this point.
    """
    integers, market = _integers(market, point), market.with_integers_at(point.x)
    (least, most), sold = range_traded(market), market.company.sold(point.x)
    has_a_curve = has_costs_behind(market)
    costs = np.where(has_a_curve, at_least_cost(market, point.x)[1], market.company.costs)
    every, prices = np.arange(len(sold)), np.clip(costs, market.rules.floor, market.rules.cap)
    least, most = (np.where(np.isinf(end) | has_a_curve, sold, end) for end in (least, most))
    steps = Steps.joined(Steps(every, np.minimum(least, 0), prices), Steps(every, np.maximum(most, 0), prices))
    return Steps.joined(integers, steps.only((steps.size != 0) & market.rules.is_offered[steps.offerer]))


class SteppedMarket:
    """`SteppedMarket` is the market cleared under the company's steps. The operator keeps the limits that it knows, and
    sees no cost.

    The company's columns with the same number in `traders`, such as the blocks of a unit, together sell the sum of
    their steps. By default each column trades alone.
    """

    def __init__(self, market: LinearMarket, steps: Steps, traders: Positions | None = None) -> None:
        given, is_fixed = np.zeros(len(market.matrix.cost)), np.isnan(steps.price)
        given[market.company.columns[steps.offerer[is_fixed]]] = steps.size[is_fixed]
        self.market, self.steps = market, steps = market.with_integers_at(given), steps.only(~is_fixed)
        (self._height, self._width), offered = market.matrix.a.shape, np.flatnonzero(market.rules.is_offered)
        self._traders = np.arange(len(market.signs)) if traders is None else traders
        numbers, rows = np.unique(self._traders[offered], return_inverse=True)
        rows = np.r_[rows, np.searchsorted(numbers, self._traders[steps.offerer])]
        columns = np.r_[market.company.columns[offered], self._width + np.arange(len(steps.size))]
        terms = np.r_[market.signs[offered], -np.ones(len(steps.size))]
        links = sparse.csr_array((terms, (rows, columns)), (len(numbers), self._width + len(steps.size)))
        unseen = replace(market.as_the_operator_sees_it().costing_only(~market.is_own), offset=0.0)
        stepped = unseen.extended(steps.price, np.minimum(steps.size, 0), np.maximum(steps.size, 0), "step")
        self._optimum = Optimum(
            stepped.with_more_rows(links, np.zeros(len(numbers)), np.zeros(len(numbers)), "offered")
        )
        if self._optimum.exists:
            self._optimum.x[: self._width] = at_least_cost(market, self._cheapest_first())[0]
        self.x, self.y = self._optimum.x[: self._width], self._optimum.y[: self._height]
        self.accepted = self._optimum.x[self._width :]  # of each step

    @property
    def is_cleared(self) -> bool:
        return self._optimum.exists

    def _merit_order(self) -> tuple[Positions, Vector, Vector]:
        """Return the columns by trader and cost, and how much each and those before it can add to their least."""
        market = self.market
        least, most = market.sold_within(market.matrix.low, market.matrix.high)
        order = np.lexsort((market.company.costs, self._traders))
        order = order[np.bincount(self._traders)[self._traders[order]] > 1]
        room = (most - least)[order]
        return order, room, sum_before(room, self._traders[order])

    def _cheapest_first(self) -> Vector:
        """Return the dispatch with what each trader sells laid on its cheapest columns."""
        market, x, (order, room, before) = self.market, self._optimum.x[: self._width].copy(), self._merit_order()
        least = market.sold_within(market.matrix.low, market.matrix.high)[0][order]
        above = np.bincount(self._traders[order], market.company.sold(x)[order] - least)[self._traders[order]]
        x[market.company.columns[order]] = market.signs[order] * (least + np.clip(above - before, 0, room))
        return x

    def point(self) -> Point:
        """Return the clearing. Of several valid prices, take those at which a limit that the steps keep has none."""
        optimum, market = self._optimum, self.market
        matrix = tangent(optimum.matrix, optimum.x)
        by_row, by_column = np.zeros(len(optimum.y)), np.zeros(len(optimum.x))
        by_row[: self._height], by_column[: self._width] = _EASING * ~market.is_shared, _EASING * market.is_own
        wider = replace(matrix, row_low=matrix.row_low - by_row, row_high=matrix.row_high + by_row)
        eased = Optimum(replace(wider, low=matrix.low - by_column, high=matrix.high + by_column))
        y = eased.y[: self._height] if eased.exists and are_optimal_duals(matrix, optimum.x, eased.y) else self.y
        return Point(market.profit(self.x, y), self.x, y)

    def extreme_profit(self, best: bool, company: Seller | None = None) -> float:
        """Return the most or the least that the steps earn over all ties: the whole company's, or a part's.

        It is infinite if prices have no limit, and NaN if the market cannot be cleared. Where a tie moves a trade, the
        columns that only serve it are taken at their worst, so the least may be too low. If the company's costs curve,
        it is then NaN.
        """
        market, company = self.market, company or self.market.company
        is_held = np.zeros(len(self._optimum.x), dtype=bool)
        if self.is_cleared and has_costs_behind(market).any():
            groups = groups_of(market)
            is_held[market.company.columns] = ~np.isin(groups, groups[self._moved_by_ties()])
        moved = self._optimum.moved_by_ties(self._with_steps(company), best, is_held)
        if self.is_cleared and is_curved(market.matrix)[market.is_own].any():
            moved -= np.nan if self._moved_by_ties().any() else market.curved_cost(self.x)
        return company.profit(self.x, self.y) + moved

    def _with_steps(self, company: Seller) -> Seller:
        """Return the company in the stepped LP, with the cost of its trades on their steps."""
        market, offered = self.market, self.market.company.columns[self.market.rules.is_offered]
        its = np.flatnonzero(np.isin(market.company.columns[self.steps.offerer], company.columns))
        height, paid = len(self._optimum.y), sparse.csr_array(company.paid, copy=True)
        paid.resize((len(company.columns) + len(its), height))
        return Seller(
            np.r_[company.columns, self._width + its],
            paid,
            np.r_[company.costs * ~np.isin(company.columns, offered), self._marginal_costs()[its]],
            np.r_[company.contracted, np.zeros(height - self._height)],
            company.contract_value,
            np.r_[np.broadcast_to(company.signs, len(company.columns)), np.ones(len(its))],
        )

    def _marginal_costs(self) -> Vector:
        """Return the cost of the column in which each step lies. Of several, take that nearest to what is sold."""
        market, steps, traders = self.market, self.steps, self._traders
        order, room, before = self._merit_order()
        costs, of_step = market.company.costs[steps.offerer], traders[steps.offerer]
        if not len(order):
            return costs
        rising, size = np.lexsort((steps.price, of_step)), np.abs(steps.size)
        starts = np.bincount(of_step, np.minimum(steps.size, 0), traders.max() + 1).astype(float)[of_step]
        starts[rising] += sum_before(size[rising], of_step[rising])
        sold = np.bincount(traders, market.company.sold(self.x))[of_step]
        least = np.bincount(traders, market.sold_within(market.matrix.low, market.matrix.high)[0])[of_step]
        reached = np.clip(sold - _EASING, starts + _EASING, starts + size - _EASING) - least
        # Each trader gets a stretch of one axis, so that one search serves them all.
        stretch = 1 + 2 * (before + room).max()
        at = (
            np.searchsorted(
                stretch * traders[order] + before, stretch * of_step + reached.clip(0, stretch / 2), "right"
            )
            - 1
        )
        return np.where(traders[order][at] == of_step, market.company.costs[order][at], costs)

    def _moved_by_ties(self) -> Mask:
        """Return the trades that differ between optimal dispatches. A random direction misses none for long."""
        columns, is_trade, chance = self.market.company.columns, self.market.rules.is_offered, np.random.default_rng(0)
        optimum, is_moved = self._optimum, np.zeros(len(columns), dtype=bool)
        straight = tangent(optimum.matrix, optimum.x).fixing(is_curved(optimum.matrix), optimum.x)
        while True:
            weights = np.zeros(len(optimum.x))
            weights[columns] = chance.uniform(1, 2, len(columns)) * (is_trade & ~is_moved)
            first, second = (least_along(straight, optimum.x, optimum.y, sign * weights) for sign in (1, -1))
            if first is None or second is None:
                return is_trade
            if not (more := is_trade & ~is_moved & (np.abs(first - second)[columns] > _EASING)).any():
                return is_moved
            is_moved |= more


def sum_before(sizes: Vector, groups: Positions) -> Vector:
    """Return, for each size, the sum of those before it in its group. The groups are in order."""
    before = np.cumsum(sizes) - sizes
    return before - before[np.searchsorted(groups, groups)]
