"""Every scenario of one subproblem, cleared again and again under changing offers."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ...ampl.rendering.library import Templates
from ...market.matrix import Vector
from ...market.model import Market
from ...market.records import Index
from ..clearing import Clearing
from ..task import Task
from .as_seller import PLANNED
from .curves import LAST_IN_LINE, Curve, Rules, Submission, in_slots, offerers, places_in_line
from .edited import CompanysEdits

_SURE = 1e-6
_SAMPLE = 6  # scenarios between two looks at whether a change is losing


@dataclass(frozen=True)
class Cleared:
    """A row for each scenario, and a column for each of the company's units in each period."""

    submission: Submission
    profits: Vector  # minus infinity where the offers cannot be cleared, or break a limit of the company's
    outputs: Vector
    faced: Vector  # the price, less what the unit's ramps add

    @property
    def is_allowed(self) -> bool:
        return bool(np.isfinite(self.profits).all())


def _planned_blocks(clearing: Clearing) -> tuple[list[int], list[float]]:
    """The columns and sizes of the steps that stand for the company's plan."""
    columns, market = clearing.matrix.columns, clearing.market
    if not any(name.startswith(PLANNED) for name in (*market.units, *market.consumers)):
        return [], []
    sides = (columns.get(name, {}) for name in ("output", "consumption"))
    planned = [at for side in sides for index, at in side.items() if index[1].startswith(PLANNED)]
    return planned, clearing.matrix.high[planned].tolist()


class ScenarioClearings:
    def __init__(
        self, task: Task, markets: list[Market], rules: Rules, slots: int, keeps_the_plan: bool = True
    ) -> None:
        """`slots` is the most steps that a curve may have here. To keep the plan, its steps must all be taken."""
        self.edits, self.markets, self.rules, self.slots = task.edits, markets, rules, slots
        self.units = offerers(markets[0])
        self.position = {key: at for at, key in enumerate(self.units)}
        templates = Templates() if task.edits.market_is_bundled else task.templates
        self._scenarios = [Clearing(templates, self._offered(market), with_company=False) for market in markets]
        self._planned = [_planned_blocks(each) if keeps_the_plan else ([], []) for each in self._scenarios]
        self._first_slots = [each.matrix.a.T.tocsr()[each.own[::slots]] for each in self._scenarios]
        blocks = [(at, block) for at, unit in enumerate(self.units.values()) for block in unit.blocks]
        self._block_unit = np.array([at for at, _ in blocks], dtype=int)
        self._block_size, self._block_cost = np.array([(b.size, b.price) for _, b in blocks]).reshape(-1, 2).T
        ahead = np.cumsum(self._block_size) - self._block_size
        self._block_start = ahead - ahead[np.searchsorted(self._block_unit, self._block_unit)]
        self._least = np.array([unit.least for unit in self.units.values()])
        self._most = np.array([unit.most for unit in self.units.values()])
        limited = [(u, markets[0].units[u].energy_limit) for u in markets[0].own_hydro]
        self._water = [(np.array([key[1] == u for key in self.units], dtype=bool), limit) for u, limit in limited]
        places = places_in_line(markets[0])
        self._order = LAST_IN_LINE * np.array([places[key] for key in self.units])[:, None]
        indexes = [(*key, block.name) for key, unit in self.units.items() for block in unit.blocks]
        self._companys = [CompanysEdits(task, market, indexes) for market in markets if task.edits.concern_the_company]

    def _offered(self, market: Market) -> Market:
        """The slots add up to what a unit can offer, since an edited market may count that."""
        is_bundled = self.edits.market_is_bundled
        return in_slots(market if is_bundled else self.rules.offerable(market, keeps_every_block=True), self.slots)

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

    def _revenue(self, at: int, columns: tuple[Vector, ...]) -> float | None:
        """The slots cost nothing, so their profit is what the company is paid, contracts included."""
        prices, low, high = (column.ravel() for column in columns)
        return self._scenarios[at].clear(prices, most=high, least=low)

    def clear(self, submission: Submission, before: Cleared | None = None, weights: Vector | None = None) -> Cleared:
        """With `before`, only scenarios that the change can touch are cleared. With `weights` as well, the work is
        given up once a sample of those shows a clear loss."""
        prices, low, high = self._columns(submission)
        prices, count = prices + self._order, len(self.markets)
        if before is None or not self.edits.company_limits_only_its_output:
            after = Cleared(submission, np.zeros(count), *np.zeros((2, count, len(self.units))))
            touched: NDArray[np.intp] = np.arange(count)
        else:
            after = Cleared(submission, before.profits.copy(), before.outputs.copy(), before.faced.copy())
            touched = self._touched(before, prices, low, high)
        if (low.sum(axis=1) < self._least - _SURE).any():
            return replace(after, profits=np.full(count, -math.inf))
        for done, at in enumerate(touched.tolist(), start=1):
            self._clear_one(at, (prices, low, high), after)
            if before is not None and weights is not None and done % _SAMPLE == 0:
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
        scenario, revenue = self._scenarios[at], self._revenue(at, columns)
        if revenue is None:
            into.profits[at] = -math.inf
            return
        outputs = scenario.x[scenario.own].reshape(len(self.units), self.slots).sum(axis=1)
        used = np.clip(outputs[self._block_unit] - self._block_start, 0, self._block_size)
        within_limits = all(outputs[unit].sum() <= limit + _SURE for unit, limit in self._water)
        planned, sizes = self._planned[at]
        within_limits &= bool((scenario.x[planned] >= np.subtract(sizes, _SURE)).all())
        into.profits[at] = revenue - used @ self._block_cost if within_limits else -math.inf
        if self._companys and within_limits:
            into.profits[at] += self._companys[at].added_profit(scenario, used, self._block_offers(columns))
        into.outputs[at] = outputs
        into.faced[at] = self._first_slots[at] @ scenario.row_duals - scenario.surcharges[:: self.slots]

    def _block_offers(self, columns: tuple[Vector, ...]) -> list[Vector]:
        """What is asked for the first MW of each cost block, and for its last, where a limit could depend on it."""
        prices, sizes = (columns[0] - self._order)[self._block_unit], columns[2][self._block_unit]
        tops, blocks = np.cumsum(sizes, axis=1), np.arange(len(prices))
        first, last = self._block_start + _SURE, self._block_start + self._block_size - _SURE
        ends = (first,) if self.edits.company_limits_only_its_output else (first, last)
        slots = [(tops < np.minimum(mw, tops[:, -1])[:, None]).sum(axis=1) for mw in ends]
        return [prices[blocks, slot] for slot in slots]

    def tied(self, cleared: Cleared, among: list[int] | None = None) -> list[int]:
        """The scenarios in which the profit depends on how the operator breaks a tie."""
        columns = self._columns(cleared.submission)
        costs = self._telling_costs(columns[2])
        return [
            at
            for at in (range(len(self.markets)) if among is None else among)
            if self._revenue(at, columns) is None
            or self._plan_is_at_the_margin(at)
            or self._scenarios[at].depends_on_a_tie(costs)
        ]

    def _plan_is_at_the_margin(self, at: int) -> bool:
        """Its steps are nudged off their ties here, which would hide them."""
        scenario, (planned, _) = self._scenarios[at], self._planned[at]
        if not planned:
            return False
        margins = (scenario.matrix.cost - scenario.row_duals @ scenario.matrix.a)[planned]
        return bool((np.abs(margins) < LAST_IN_LINE).any())

    def _telling_costs(self, sizes: Vector) -> Vector:
        """A cost for each slot, under which a tie shows if it matters. A slot within one block has that block's.
        One across several gets a chance number between theirs, so that no move of its output goes unseen."""
        tops = np.cumsum(sizes, axis=1)
        ends = [
            [unit.marginal_cost(mw) for unit, row in zip(self.units.values(), edges, strict=True) for mw in row]
            for edges in (tops - sizes + _SURE, tops - _SURE)
        ]
        cheapest, dearest = np.array(ends)
        dearest += self.edits.concern_the_company  # under the company's own edits, any move of an output can matter
        return cheapest + (dearest - cheapest) * np.random.default_rng(0).uniform(0.25, 0.75, len(cheapest))
