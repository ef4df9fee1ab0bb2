"""Clearings of a linear market, and the prices that pay the company most for a given dispatch."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...engines.highs import LinearProgram
from ...engines.optima import optimal_duals
from ...errors import NoLimit
from ...market.linear_market import LinearMarket, Point
from ...market.matrix import Mask, Matrix, Vector
from ...runtime.deadline import Deadline
from ..matrix_clearing import MatrixClearing
from .reduction import range_sold

_TOLERANCE = 1e-6
_LEEWAY = 1e-7  # outputs from another LP keep the company's own limits only this closely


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


class LinearClearing(MatrixClearing[Point]):
    """The company's own limits give way by `leeway`. If that is infinite, the clearing serves only to read prices."""

    def __init__(self, market: LinearMarket, deadline: Deadline | None = None, leeway: float = 0.0) -> None:
        self.market, matrix, offered = market, market.matrix, np.flatnonzero(market.rules.is_offered)
        takes_it_up = abs(matrix.a[:, market.company.columns]) @ ~market.rules.is_offered > 0  # as a level does
        give = np.where(market.is_shared | (takes_it_up & (leeway < math.inf)), 0.0, leeway)
        cost = matrix.cost * ~market.is_own if leeway == math.inf else matrix.cost
        eased = replace(matrix, cost=cost, row_low=matrix.row_low - give, row_high=matrix.row_high + give)
        super().__init__(eased, market.company, offered, deadline)
        self.forced, self.sizes = (end[offered] for end in range_sold(market))
        rules = market.rules
        self.periods, self._floor, self._cap = rules.period[offered], rules.floor[offered], rules.cap[offered]

    @classmethod
    def for_outputs(cls, market: LinearMarket, deadline: Deadline | None = None) -> "LinearClearing":
        return cls(market, deadline, _LEEWAY)

    def clear_within_the_rules(self, offers: Vector) -> float | None:
        return self.clear(np.clip(offers, self._floor, self._cap))

    def clear_at_best_prices(self, outputs: Vector) -> float | None:
        earned = self.clear_at(np.clip(outputs, self.forced, self.sizes))
        if earned is None or not self._lp.is_degenerate(self.x):
            return earned
        if (best := best_prices(self.market, self.x)) is not None:
            self.row_duals = best
        return self.company.profit(self.x, self.row_duals)

    def outcome(self) -> Point | None:
        market, x, y = self.market, self.x, self.row_duals * self.market.is_shared
        sold, (lowest, highest) = self.company.sold(x), _offers_needed(market, x)
        stores = market.rules.store[(market.rules.store >= 0) & (np.abs(sold) > _TOLERANCE)]
        if len(np.unique(stores)) < len(stores):
            return None
        paid = self.company.paid @ y
        is_allowed = ((paid >= lowest - _TOLERANCE) & (paid <= highest + _TOLERANCE)).all()
        duals = y if is_allowed else best_prices(market, x)
        return None if duals is None else Point(self.company.profit(x, duals), x, duals)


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
    clearing = LinearClearing.for_outputs(market.with_integers_at(x))
    outputs = market.company.sold(x)[market.rules.is_offered]
    return None if clearing.clear_at_best_prices(outputs) is None else clearing.outcome()
