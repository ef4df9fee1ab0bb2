"""The figures for offering at cost, against a clearing made afresh."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..engines.optima import extreme_profit
from ..market.linear_market import Seller
from ..market.matrix import Matrix, Vector
from ..results.result import is_at_cost
from .agreement import same_sum
from .arrays import ResultArrays
from .findings import Residual


@dataclass(frozen=True)
class AtCost:
    """The market's LP with the company at cost, and one optimal solution. `money` is the unit of its objective."""

    matrix: Matrix
    x: Vector
    y: Vector
    company: Seller
    money: float

    def distance_to(self, stated: float, tolerance: float) -> float:
        """From a stated profit to the nearest that an optimal clearing gives. Prices need not be unique."""
        company = self.company
        found = self.money * company.profit(self.x, self.y)
        if not abs(stated - found) > tolerance:
            return abs(stated - found)
        end = extreme_profit(self.matrix, self.x, self.y, company, best=stated > found)
        return np.nan if end is None else max(0.0, (stated - self.money * end) * np.sign(stated - found))


def _added_at_cost(arrays: ResultArrays) -> float:
    return float(np.sum(arrays.result.periods.get("truthful_added_profit", arrays.extra_profit)))


def at_cost_agrees(arrays: ResultArrays, cleared: AtCost) -> Iterator[Residual]:
    stated, surplus = arrays.result.truthful_profit or 0.0, arrays.result.surplus
    tolerance, added = arrays.money(0.0, "").tolerance, _added_at_cost(arrays)
    yield Residual(
        cleared.distance_to(stated - added, tolerance),
        tolerance,
        "summary.json, truthful_profit",
        f": no clearing at cost gives {stated:.2f}",
    )
    summary = arrays.result.summary
    yield from range_agrees(
        arrays, cleared, summary.get("profit_range" if is_at_cost(arrays.result) else "truthful_profit_range") or []
    )
    if "truthful_surplus" not in surplus:
        return
    by_group = dict(zip(surplus["group"], surplus["truthful_surplus"], strict=True))
    yield same_sum(arrays, by_group.get("company", np.nan), stated, "surplus.csv, company at cost")
    company = cleared.company
    asks_its_costs = np.array_equal(cleared.matrix.cost[company.columns], company.signs * company.costs)
    if asks_its_costs:
        welfare = -cleared.money * cleared.matrix.objective(cleared.x)
        yield arrays.money(
            abs(sum(by_group.values()) - added - welfare), "surplus.csv, the total at cost against the welfare"
        )


def range_agrees(arrays: ResultArrays, cleared: AtCost, stated: list[float | None]) -> Iterator[Residual]:
    """Each end of the range given for prices that are not unique must be a profit that some clearing gives."""
    tolerance = arrays.money(0.0, "").tolerance
    for end in (end for end in stated if end is not None):
        where, fault = "summary.json, the range of the profit at cost", f": no clearing gives {end:.2f}"
        yield Residual(cleared.distance_to(end - _added_at_cost(arrays), tolerance), tolerance, where, fault)
