"""The clearing of any linear market: under offers, at given outputs, and at the prices that pay the company most."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..engines.highs import LinearProgram
from ..engines.optima import optimal_duals
from ..errors import NoLimit
from ..market.linear_market import LinearMarket, OfferRules, Point, Positions
from ..market.matrix import Mask, Matrix, Vector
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
    """A market's LP, cleared again and again. Every vector is over the `offered` columns, in what they sell."""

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
    """Return a clearing in which the company's own limits give way by `leeway`. If that is infinite, it only reads prices."""
    matrix, offered = market.matrix, np.flatnonzero(market.rules.is_offered)
    takes_it_up = abs(matrix.a[:, market.company.columns]) @ ~market.rules.is_offered > 0  # as a level does
    give = np.where(market.is_shared | (takes_it_up & (leeway < math.inf)), 0.0, leeway)
    cost = matrix.cost * ~market.is_own if leeway == math.inf else matrix.cost
    eased = replace(matrix, cost=cost, row_low=matrix.row_low - give, row_high=matrix.row_high + give)
    least, most = range_sold(market)
    rules = market.rules._replace(surcharge=0 * market.signs)  # its offers are as the operator counts them
    return Clearing(replace(market, matrix=eased, rules=rules), offered, (least[offered], most[offered]), deadline)


def _offers_needed(market: LinearMarket, x: Vector) -> tuple[Vector, Vector]:
    """The range of what each column must face, for an offer within its floor and cap to bring its output about."""
    rules, sold = market.rules, market.company.sold(x)
    return (
        np.where(sold > rules.most_below_the_floor + _TOLERANCE, rules.floor, -np.inf),
        np.where(sold < rules.least_above_the_cap - _TOLERANCE, rules.cap, np.inf),
    )


def supporting_duals(market: LinearMarket, x: Vector) -> Matrix:
    """All duals that go with a dispatch under some allowed offers. The objective is what they pay the company."""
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
    """None if no allowed offers bring this dispatch about."""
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
    """None if the market has no optimum. The others' rents are at least their welfare when the company delivers just
    what it has sold ahead."""
    matrix, company = market.matrix, market.company
    whole = LinearProgram(replace(matrix, offset=0.0))
    if not whole.solve():
        return None
    sides = {name: getattr(matrix, name) - company.contracted for name in ("row_low", "row_high")}
    without = replace(matrix, offset=0.0, **sides).fixing(market.is_own, np.zeros(len(matrix.cost)))
    others, least_cost = LinearProgram(without.with_rows(market.is_shared)), whole.safe_bound()
    bound = others.objective - least_cost + company.contract_value if others.solve() else math.inf
    return Welfare(whole.x, least_cost, bound)


def point_at(market: LinearMarket, x: Vector) -> Point | None:
    """With the company's outputs as in `x`, and the prices that then pay it most."""
    clearing = clearing_of(market.with_integers_at(x), leeway=LEEWAY)
    outputs = market.company.sold(x)[market.rules.is_offered]
    return None if clearing.clear_at_best_prices(outputs) is None else clearing.point()
