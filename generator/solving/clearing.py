"""The clearing of any linear market under trial offers, within the company's own limits."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..defaults import GAP
from ..engines.highs import LinearProgram, solve_mip
from ..engines.optima import QuadraticProgram, optimal_duals, program_for
from ..errors import InputError, NoLimit, SolveError
from ..market.linear_market import LinearMarket, OfferRules, Point, Positions
from ..market.matrix import Mask, Matrix, Vector, is_curved, tangent
from ..market.ownership import own_groups
from ..runtime.deadline import Deadline
from .matrix_nodes import range_sold

ROUNDS_FOR_STORE_RULES = 8  # of closing the trades that no offers would bring about
_TOLERANCE = 1e-6
LEEWAY = 1e-7  # outputs from another LP keep the company's own limits only this closely


def no_limit(has_a_floor: bool, has_a_cap: bool) -> NoLimit:
    """Return the refusal of a market in which the profit has no limit, with the remedies that are still open."""
    remedies = []
    if not has_a_cap:
        remedies.append("If the market cannot do without the company, set offer_cap.")
    if not has_a_floor:
        remedies.append("If the company gains from ever lower offers, set offer_floor.")
    if has_a_cap:
        remedies.append("If a demand can only just be met, add a dear supplier or let it go unserved at a price.")
    remedies.append("If a variable of the company's can grow without end, give it a bound.")
    return NoLimit(" ".join(["In this model the profit has no limit.", *remedies]))


def no_limit_in(market: LinearMarket) -> NoLimit:
    rules = market.rules
    return no_limit(*(bool(np.isfinite(end[rules.is_offered]).any()) for end in (rules.floor, rules.cap)))


class Clearing:
    """`Clearing` is a market's LP, cleared again and again. Every vector is over the `offered` columns, in what they
    sell."""

    def __init__(
        self, linear: LinearMarket, offered: Positions, ends: tuple[Vector, Vector], deadline: Deadline | None
    ) -> None:
        self.linear, self.matrix, self.company, self._offered = linear, linear.matrix, linear.company, offered
        self.own, self.costs, self._signs = (
            self.company.columns[offered],
            self.company.costs[offered],
            linear.signs[offered],
        )
        self.forced, self.sizes = ends
        self._rules = OfferRules._make(rule[offered] for rule in linear.rules)
        self.periods, self.surcharges, self.is_stored = (
            self._rules.period,
            self._rules.surcharge,
            self._rules.store >= 0,
        )
        self._lp = LinearProgram(self.matrix, deadline)
        self.x = self.row_duals = np.zeros(0)

    @property
    def sold(self) -> Vector:
        """Return what each sells in the last clearing."""
        return self._signs * self.x[self.own]

    @property
    def prices(self) -> Vector:
        """Return what each is paid in the last clearing."""
        return (self.company.paid @ self.row_duals)[self._offered]

    def clear(self, offers: Vector, most: Vector | None = None, least: Vector | None = None) -> float | None:
        """Return the company's profit under these offers, or None if the LP has no optimum in time."""
        costs, low = self._signs * (offers + self.surcharges), self.forced if least is None else least
        changed = self._lp.matrix.cost[self.own] != costs
        self._lp.set_costs(costs[changed], self.own[changed])
        self._hold_within(low, self.sizes if most is None else np.maximum(most, low))
        return self._cleared()

    def allowed(self, offers: Vector) -> Vector:
        """Return the offers within the floor and the cap. A store's only steer it here, since it asks the price."""
        floor, cap = self._rules.floor - self.surcharges, self._rules.cap - self.surcharges
        return np.where(self.is_stored, offers, np.clip(offers, floor, cap))

    def clear_within_the_rules(
        self, offers: Vector, most: Vector | None = None, least: Vector | None = None
    ) -> float | None:
        """Clear under the nearest offers allowed. A trade of a store that no offers would bring about is closed."""
        least, most = (self.forced if least is None else least).copy(), (self.sizes if most is None else most).copy()
        for _ in range(ROUNDS_FOR_STORE_RULES):
            earned = self.clear(self.allowed(offers), most, least)
            if earned is None or not (closed := self._against_store_rules()).any():
                return earned
            least[closed] = most[closed] = 0.0
        return None

    def _against_store_rules(self) -> Mask:
        if not self.is_stored.any():
            return self.is_stored
        faults = np.maximum(self.linear.beyond_the_rules(self.x, self.row_duals), self.linear.both_ways(self.x))
        return self.is_stored & (faults[self._offered] > _TOLERANCE)

    def clear_at(self, outputs: Vector) -> float | None:
        """Clear with the company's outputs fixed, as offers at the resulting prices would bring about."""
        self._hold_within(outputs, outputs)
        return self._cleared()

    def clear_at_best_prices(self, outputs: Vector) -> float | None:
        """Clear at these outputs. Where they end at a step of the others', the price is the top of that step."""
        earned = self.clear_at(np.clip(outputs, self.forced, self.sizes))
        if earned is None or not self._lp.is_degenerate(self.x):
            return earned
        if (best := best_prices(self.linear, self.x)) is not None:
            self.row_duals = best
        return self.company.profit(self.x, self.row_duals)

    def point(self) -> Point | None:
        """Return the last clearing, unless no offers that are allowed would bring it about."""
        x, y = self.x, self.row_duals * self.linear.is_shared
        if self.is_stored.any() and (self.linear.both_ways(x) > _TOLERANCE).any():
            return None
        duals = best_prices(self.linear, x) if (self.linear.beyond_the_rules(x, y) > _TOLERANCE).any() else y
        return None if duals is None else Point(self.company.profit(x, duals), x, duals)

    def _hold_within(self, least: Vector, most: Vector) -> None:
        now, own, buys = self._lp.matrix, self.own, self._signs < 0
        low, high = np.where(buys, -most, least), np.where(buys, -least, most)
        if (changed := (now.low[own] != low) | (now.high[own] != high)).any():
            self._lp.set_bounds(own[changed], low[changed], high[changed])

    def _cleared(self) -> float | None:
        if not self._lp.solve():
            return None
        self.x, self.row_duals = self._lp.x, self._lp.duals
        return self.company.profit(self.x, self.row_duals)


def clearing_of(market: LinearMarket, deadline: Deadline | None = None, leeway: float = 0.0) -> Clearing:
    """Return a clearing in which the company's own limits give way by `leeway`. If that is infinite, it only reads
    prices."""
    matrix, offered = market.matrix, np.flatnonzero(market.rules.is_offered)
    takes_it_up = abs(matrix.a[:, market.company.columns]) @ ~market.rules.is_offered > 0  # as a level does
    give = np.where(market.is_shared | (takes_it_up & (leeway < math.inf)), 0.0, leeway)
    cost = matrix.cost * ~market.is_own if leeway == math.inf else matrix.cost
    eased = replace(matrix, cost=cost, row_low=matrix.row_low - give, row_high=matrix.row_high + give)
    least, most = range_sold(market)
    rules = market.rules._replace(surcharge=0 * market.signs)  # its offers are as the operator counts them
    return Clearing(replace(market, matrix=eased, rules=rules), offered, (least[offered], most[offered]), deadline)


def _offers_needed(market: LinearMarket, x: Vector) -> tuple[Vector, Vector]:
    """Return the range of what each column must face, for an offer within its floor and cap to bring its output
    about."""
    rules, sold = market.rules, market.company.sold(x)
    return (
        np.where(sold > rules.most_below_the_floor + _TOLERANCE, rules.floor, -np.inf),
        np.where(sold < rules.least_above_the_cap - _TOLERANCE, rules.cap, np.inf),
    )


def supporting_duals(market: LinearMarket, x: Vector) -> Matrix:
    """Return all duals that go with a dispatch under some allowed offers. The objective is what they pay the
    company."""
    duals, own, company = optimal_duals(market.matrix, x), market.company.columns, market.company
    ends = [market.signs * end for end in _offers_needed(market, x)]
    row_low, row_high = duals.row_low.copy(), duals.row_high.copy()
    row_low[own], row_high[own] = np.minimum(*ends), np.maximum(*ends)
    has_a_dual: Mask = market.is_shared if market.has_free_offers else market.is_known
    sales = company.net_sales(x)
    return replace(
        duals,
        maximise=True,
        cost=np.where(np.abs(sales) > _TOLERANCE, sales, 0.0),
        row_low=row_low,
        row_high=row_high,
        low=np.where(has_a_dual, duals.low, 0.0),
        high=np.where(has_a_dual, duals.high, 0.0),
    )


def best_prices(market: LinearMarket, x: Vector) -> Vector | None:
    """Return the prices that pay the company most for a dispatch, or None if no allowed offers bring it about."""
    lp = LinearProgram(supporting_duals(market, x).folded(), presolve=False)
    if lp.solve():
        return lp.x
    if lp.unbounded:
        raise no_limit_in(market)
    return None


class Welfare(NamedTuple):
    """The profit is the welfare less the others' rents, so no offers earn more than `bound`."""

    x: Vector  # the dispatch at the least true cost
    least_cost: float  # no dispatch costs less
    bound: float  # infinite if the market cannot do without the company


def welfare_of(market: LinearMarket) -> Welfare | None:
    """Return the most welfare and the bound that it gives, or None if the market has no optimum. The others' rents are
    at least their welfare when the company delivers just what it has sold ahead."""
    matrix, company = market.matrix, market.company
    whole = program_for(replace(matrix, offset=0.0))
    if not whole.solve():
        return None
    sides = {name: getattr(matrix, name) - company.contracted for name in ("row_low", "row_high")}
    without = replace(matrix, offset=0.0, **sides).fixing(market.is_own, np.zeros(len(matrix.cost)))
    others = program_for(without.with_rows(market.is_shared))
    least_cost = whole.safe_bound() if isinstance(whole, LinearProgram) else whole.matrix.objective(whole.x)
    bound = without.objective(others.x) - least_cost + company.contract_value if others.solve() else math.inf
    return Welfare(whole.x, least_cost, bound)


def point_at(market: LinearMarket, x: Vector) -> Point | None:
    """Return the point with the company's outputs as in `x`, and the prices that then pay it most."""
    clearing = clearing_of(market.with_integers_at(x), leeway=LEEWAY)
    outputs = market.company.sold(x)[market.rules.is_offered]
    return None if clearing.clear_at_best_prices(outputs) is None else clearing.point()


def committed_at_cost(market: LinearMarket, deadline: Deadline) -> LinearMarket:
    """Return the market with the company's integers fixed where the whole market costs least."""
    if not market.matrix.integer.any():
        return market
    found = solve_mip(market.matrix, GAP, deadline)
    if found.status == "infeasible":
        raise InputError("company: the market has no dispatch in which the company's integer variables are whole.")
    if found.status == "limit":
        raise SolveError("time_limit: it ended before the market was cleared at cost. Give a longer one.")
    if found.x is None:
        raise SolveError(f"The market could not be cleared at cost. {found.message}")
    return market.with_integers_at(found.x)


def nearest_with_integers(market: LinearMarket, relaxed: Point, deadline: Deadline) -> Vector | None:
    """Return a dispatch with whole integers whose trades are near those of a point that has fractions."""
    matrix, trades = market.matrix, market.company.columns[np.diff(market.company.paid.indptr) > 0]
    penalty, count = 1 + np.abs(relaxed.y @ matrix.a).max() + np.abs(matrix.cost[trades]).max(initial=0), len(trades)
    with_misses = matrix.extended(np.full(2 * count, penalty), np.zeros(2 * count), np.full(2 * count, np.inf))
    ones, picked = sparse.eye_array(count), sparse.eye_array(len(matrix.cost), format="csr")[trades]
    near = with_misses.with_more_rows(
        sparse.hstack([picked, ones, -ones]), relaxed.x[trades], relaxed.x[trades], "near"
    )
    found = solve_mip(replace(near, offset=0.0), GAP, deadline).x
    return None if found is None else found[: len(matrix.cost)]


def groups_of(market: LinearMarket) -> Positions:
    """Number the company's columns so that those which its own limits join have the same number."""
    return own_groups(market.matrix.a, market.is_own)[market.company.columns]


def has_costs_behind(market: LinearMarket) -> Mask:
    """Return the company's columns that are joined to a costly one which is no trade, such as a block or a fuel,
    or to one whose cost curves."""
    groups, curves = groups_of(market), is_curved(market.matrix)[market.company.columns]
    return np.isin(groups, groups[curves | (~market.rules.is_offered & (market.company.costs != 0))])


def _alone(market: LinearMarket) -> Matrix:
    """Return the company's own limits on its own columns, at their true costs."""
    return replace(market.matrix.with_rows(~market.is_shared).with_columns(market.company.columns), offset=0.0)


def _is_sole_trade(market: LinearMarket) -> Mask:
    groups, is_trade = groups_of(market), market.rules.is_offered
    return is_trade & (np.bincount(groups, is_trade)[groups] == 1)


def range_traded(market: LinearMarket) -> tuple[Vector, Vector]:
    """Return the least and the most that each of the company's columns can sell.

    Its own limits count for a trade that they join to no other, and for one that has no bound."""
    ends, alone, groups = range_sold(market), _alone(market), groups_of(market)
    is_joined, is_sole = np.bincount(groups)[groups] > 1, _is_sole_trade(market)
    lp = LinearProgram(alone, presolve=False)
    for end, sense in zip(ends, (1.0, -1.0), strict=True):
        shares_a_group = np.flatnonzero(market.rules.is_offered & ~is_sole & np.isinf(end))
        batches = [np.flatnonzero(is_sole & is_joined), *shares_a_group[:, None]]
        while batches:
            if not len(batch := batches.pop()):
                continue
            lp.set_costs(sense * market.signs * np.isin(np.arange(len(end)), batch))
            if lp.solve():
                end[batch] = (market.signs * lp.x)[batch]
            elif len(batch) > 1:  # some of them have no end
                batches += np.array_split(batch, 2)
    return ends


def with_limits_as_ranges(market: LinearMarket) -> LinearMarket:
    """Return a market with the same outcomes, in which the search can apply the floor and the cap to more trades.

    Where its own limits hold only one trade, all that the operator needs to know of them is that trade's range."""
    if market.has_free_offers or market.matrix.integer.any():  # a range would depend on the integers
        return market
    rules, groups, (least, most) = market.rules, groups_of(market), range_traded(market)
    is_sole = _is_sole_trade(market)
    is_behind = ~rules.is_offered & np.isin(groups, groups[is_sole])
    is_hidden = abs(market.matrix.a[:, market.company.columns[is_behind]]).sum(axis=1) > 0
    rules = rules._replace(
        floor=np.where(is_behind, -np.inf, rules.floor),
        cap=np.where(is_behind, np.inf, rules.cap),
        most_below_the_floor=np.where(is_sole, least, rules.most_below_the_floor),
        least_above_the_cap=np.where(is_sole, most, rules.least_above_the_cap),
    )
    return replace(market, rules=rules, is_known=market.is_known & ~is_hidden)


def at_least_cost(market: LinearMarket, x: Vector) -> tuple[Vector, Vector]:
    """Choose the company's other columns at their least cost for the trades in `x`.

    Return that dispatch, and the marginal cost of each trade there."""
    columns, is_trade = market.company.columns, market.rules.is_offered
    if not has_costs_behind(market).any():
        return x, market.company.costs
    alone = _alone(market)
    activity = alone.a @ x[columns]  # which may miss a limit by a solver's tolerance
    eased = replace(alone, row_low=np.minimum(alone.row_low, activity), row_high=np.maximum(alone.row_high, activity))
    lp = program_for(eased.fixing(is_trade, x[columns]), presolve=False)
    if not lp.solve():
        raise SolveError("The least cost of the company's trades could not be found.")
    cheapest = x.copy()
    cheapest[columns] = lp.x
    return cheapest, market.signs * (alone.slopes(lp.x) - lp.duals @ alone.a)


def at_cost(market: LinearMarket, deadline: Deadline | None = None) -> Point:
    """Clear the market with the company at its marginal costs, moved inside any floor and cap."""
    market = committed_at_cost(market, deadline or Deadline())
    lp, (height, width) = _cleared_at_cost(market), market.matrix.a.shape
    x, y = lp.x[:width], lp.duals[:height]
    x = x if market.has_free_offers else at_least_cost(market, x)[0]
    return Point(market.profit(x, y), x, y)


def range_at_cost(market: LinearMarket) -> tuple[float, float] | None:
    """Return the least and the most that the valid prices at cost pay. Return None if they all pay the same."""
    lp, (height, width) = _cleared_at_cost(market), market.matrix.a.shape
    if isinstance(lp, LinearProgram) and not lp.is_degenerate(lp.x):
        return None
    x, sales = at_least_cost(market, lp.x[:width])[0], np.zeros(len(lp.matrix.row_low))
    sales[:height] = market.company.net_sales(x)
    duals, ends = replace(optimal_duals(tangent(lp.matrix, lp.x), lp.x), cost=sales).folded(), []
    for is_best, no_end in ((False, -np.inf), (True, np.inf)):
        prices = LinearProgram(replace(duals, maximise=is_best))
        if not prices.solve() and prices.infeasible:  # rounding in a curved cost has left no exact prices
            return None
        ends.append(market.profit(x, prices.x[:height]) if prices.is_optimal else no_end)
    return None if np.isclose(ends[0], ends[1]) else (ends[0], ends[1])


def _cleared_at_cost(market: LinearMarket) -> LinearProgram | QuadraticProgram:
    lp = program_for(market.matrix if market.has_free_offers else _with_costs_moved_inside(market))
    if not lp.solve():
        raise SolveError("The market has no optimum with the company's costs moved inside the floor and the cap.")
    return lp


def _with_costs_moved_inside(market: LinearMarket) -> Matrix:
    """Return the matrix with the company's costs moved inside it. The costs lie on a copy of the company. A trade may
    exceed its copy at the cap, or fall short at the floor."""
    matrix, alone, rules = market.matrix, _alone(market), market.rules
    trades = np.flatnonzero(rules.is_offered)
    prices = np.r_[rules.cap[trades], -rules.floor[trades]]
    is_allowed, zero, ones = np.isfinite(prices), np.zeros(len(trades)), sparse.eye_array(len(trades))
    whole = matrix.costing_only(~market.is_own).extended(alone.cost, alone.low, alone.high, hessian=alone.hessian)
    whole = whole.extended(np.where(is_allowed, prices, 0.0), np.r_[zero, zero], np.where(is_allowed, np.inf, 0.0))
    sold = sparse.diags_array(market.signs, format="csr")[trades]
    placed = sparse.eye_array(len(matrix.cost), format="csr")[market.company.columns]
    rows = sparse.block_array([[None, alone.a, None, None], [sold @ placed, -sold, -ones, ones]])
    return whole.with_more_rows(rows, np.r_[alone.row_low, zero], np.r_[alone.row_high, zero], "copy")
