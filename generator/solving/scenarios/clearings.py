"""Every scenario of one subproblem, cleared again and again under changing offers."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ...ampl.engines.alternative_optima import extreme_profit
from ...ampl.engines.highs import LinearProgram
from ...ampl.engines.market_matrix import market_matrix
from ...ampl.rendering.library import Templates
from ...market.matrix import Vector
from ...market.model import Market, with_own_blocks
from ...market.records import Block, Index
from ..ties import company_in
from .curves import Curve, Rules, Submission, offerers

LAST_IN_LINE = 2e-5  # added to our prices, so that a tie goes to the rival
_SURE = 1e-6


@dataclass(frozen=True)
class Cleared:
    """A row for each scenario, and a column for each of the company's units in each period."""

    submission: Submission
    profits: Vector  # minus infinity where the offers cannot be cleared, or break a limit of the company's
    outputs: Vector
    faced: Vector  # the price, less what the unit's ramps add


class ScenarioClearings:
    def __init__(self, markets: list[Market], rules: Rules, slots: int) -> None:
        """`slots` is the most steps that a curve may have here."""
        self.markets, self.rules, self.slots = markets, rules, slots
        self.units = offerers(markets[0])
        self.position = {key: at for at, key in enumerate(self.units)}
        steps: dict[Index, Block] = {
            (*key, str(slot)): Block(key[1], str(slot), unit.bus, unit.most, 0.0)
            for key, unit in self.units.items()
            for slot in range(slots)
        }
        self._scenarios = [_Scenario(market, steps, slots) for market in markets]
        blocks = [(at, block) for at, unit in enumerate(self.units.values()) for block in unit.blocks]
        self._block_unit = np.array([at for at, _ in blocks], dtype=int)
        self._block_size, self._block_cost = np.array([(b.size, b.price) for _, b in blocks]).reshape(-1, 2).T
        ahead = np.cumsum(self._block_size) - self._block_size
        self._block_start = ahead - ahead[np.searchsorted(self._block_unit, self._block_unit)]
        self._least, self._most = (np.array([unit[end] for unit in self.units.values()]) for end in (2, 3))
        limited = [(u, markets[0].units[u].energy_limit) for u in markets[0].hydro if markets[0].units[u].own]
        self._water = [(np.array([key[1] == u for key in self.units], dtype=bool), limit) for u, limit in limited]
        dearness = np.argsort(np.argsort([unit.blocks[0].price for unit in self.units.values()]))
        self._order = LAST_IN_LINE * (2 - dearness / max(len(dearness), 1))[:, None]  # and to our dearer unit

    def conform(self, key: Index, points: list[tuple[float, float]]) -> Curve:
        return self.rules.conform(points, self.units[key], self.slots)

    def conform_all(self, points: dict[Index, list[tuple[float, float]]]) -> Submission:
        return {key: self.conform(key, points.get(key, [])) for key in self.units}

    def _columns(self, submission: Submission) -> tuple[Vector, Vector, Vector]:
        """The price, the forced MW and the size of every slot."""
        prices, tops = np.zeros((2, len(self.units), self.slots))
        for at, key in enumerate(self.units):
            curve = submission[key]
            prices[at, : len(curve.prices)], tops[at, : len(curve.tops)] = curve
        tops = np.maximum.accumulate(tops, axis=1)
        low, high = (np.diff(np.minimum(tops, end[:, None]), axis=1, prepend=0.0) for end in (self._least, self._most))
        return prices, low, high

    def clear(self, submission: Submission, before: Cleared | None = None, weights: Vector | None = None) -> Cleared:
        """With `before`, only scenarios that the change can touch are cleared. With `weights` as well, the work is
        given up once a sample of those shows a clear loss."""
        prices, low, high = self._columns(submission)
        prices, count = prices + self._order, len(self.markets)
        if before is None:
            after = Cleared(submission, np.zeros(count), *np.zeros((2, count, len(self.units))))
            touched: NDArray[np.intp] = np.arange(count)
        else:
            after = Cleared(submission, before.profits.copy(), before.outputs.copy(), before.faced.copy())
            touched = self._touched(before, prices, low, high)
        if (low.sum(axis=1) < self._least - _SURE).any():
            return replace(after, profits=np.full(count, -math.inf))
        for done, at in enumerate(touched.tolist(), start=1):
            self._clear_one(at, (prices, low, high), after)
            if before is not None and weights is not None and done % 6 == 0:
                gains = (weights * (after.profits - before.profits))[touched[:done]]
                if not np.isfinite(gains).all() or gains.mean() < -gains.std() / math.sqrt(done):
                    return replace(after, profits=np.full(count, -math.inf))
        return after

    def _touched(self, before: Cleared, prices: Vector, low: Vector, high: Vector) -> NDArray[np.intp]:
        """A clearing stands if each unit's output is still what its new curve gives at the old price."""
        margins = before.faced[:, :, None] - prices
        least, most = (np.where(runs, high, low).sum(axis=2) for runs in (margins > _SURE, margins > -_SURE))
        moved = (before.outputs < least - _SURE) | (before.outputs > most + _SURE)
        return np.flatnonzero(moved.any(axis=1) | np.isinf(before.profits))

    def _clear_one(self, at: int, columns: tuple[Vector, ...], into: Cleared) -> None:
        scenario = self._scenarios[at]
        if not scenario.solve(*columns):
            into.profits[at] = -math.inf
            return
        company, y = scenario.company, scenario.lp.duals
        outputs = scenario.lp.x[company.columns].reshape(len(self.units), self.slots).sum(axis=1)
        used = np.clip(outputs[self._block_unit] - self._block_start, 0, self._block_size)
        revenue = y[company.rows[:: self.slots]] @ outputs - y @ company.contracted + company.contract_value
        within_limits = all(outputs[unit].sum() <= limit + _SURE for unit, limit in self._water)
        into.profits[at] = revenue - used @ self._block_cost if within_limits else -math.inf
        into.outputs[at], into.faced[at] = outputs, scenario.first_slots @ y

    def tied(self, cleared: Cleared, among: list[int] | None = None) -> list[int]:
        """The scenarios in which the profit depends on how the operator breaks a tie."""
        columns, found = self._columns(cleared.submission), []
        for at in range(len(self.markets)) if among is None else among:
            scenario, outputs = self._scenarios[at], cleared.outputs[at]
            costs = [unit.marginal_cost(mw - _SURE) for unit, mw in zip(self.units.values(), outputs, strict=True)]
            if not scenario.solve(*columns) or scenario.has_tie(np.repeat(costs, self.slots)):
                found.append(at)
        return found


class _Scenario:
    def __init__(self, market: Market, steps: dict[Index, Block], slots: int) -> None:
        asked = dict.fromkeys(steps, 0.0)
        offered = with_own_blocks(market, steps, asked)
        matrix = market_matrix(Templates(), offered, asked)
        self.company, self.lp = company_in(offered, matrix), LinearProgram(matrix)
        self.first_slots = matrix.a.T.tocsr()[self.company.columns[::slots]]

    def solve(self, prices: Vector, low: Vector, high: Vector) -> bool:
        columns, matrix = self.company.columns, self.lp.matrix
        prices, low, high = prices.ravel(), low.ravel(), high.ravel()
        changed = (matrix.cost[columns] != prices) | (matrix.low[columns] != low) | (matrix.high[columns] != high)
        self.lp.set_costs(prices[changed], columns[changed])
        self.lp.set_bounds(columns[changed], low[changed], high[changed])
        return self.lp.solve()

    def has_tie(self, costs: Vector) -> bool:
        lp = self.lp
        x, y, company = lp.x, lp.duals, replace(self.company, costs=costs)
        if not lp.has_other_optima(x):
            return False
        least, most = (extreme_profit(lp.matrix, x, y, company, best) for best in (False, True))
        return least is None or most is None or not most - least < 1e-5 + 1e-9 * abs(company.profit(x, y))
