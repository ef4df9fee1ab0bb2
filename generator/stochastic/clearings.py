"""Every scenario of one subproblem, cleared again and again under the offers of a company that only sells.

A company with stores or demand is restated as such a seller. A store follows one plan in every scenario, which keeps
its level in all of them. Each of its steps becomes another's offer or bid, and a contract gives the company what it
earns. A consumer buys all that it wants at any price, under a contract at its value, and sells back as a unit what it
will do without.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..ampl.rendering.library import Templates
from ..market.matrix import Vector
from ..market.model import Market, places_in_line, without_own_stores
from ..market.records import Block, Index, Unit
from ..solving.case_clearing import CaseClearing
from ..solving.subproblem import Task
from .curves import LAST_IN_LINE, CompanysEdits, Curve, Rules, Submission, in_slots, largest_price, offerers

StoreSteps = dict[Index, tuple[float, float]]  # by period and store: the price, and the MW, which are negative if bid
# No name has these as the start of its label.
PLANNED, _SELLING_BACK = "~planned ", "~doing without "
_ABOVE_ALL_PRICES = 2  # times the largest of them
_NO_LIMITS = math.inf, math.inf, math.inf
_SURE = 1e-6
_SAMPLE = 6  # scenarios between two looks at whether a change is losing


def only_sells(market: Market) -> bool:
    return not market.own_stores and not market.features.own_demand


def rules_as_seller(markets: list[Market], rules: Rules) -> Rules:
    """Return the rules for a company that is restated as a seller. What a consumer does not offer to do without would
    be a bid with no price. So there must be a cap."""
    if rules.cap < math.inf or not markets[0].features.own_demand:
        return rules
    values = (abs(block.price) for blocks in markets[0].purchases.values() for block in blocks)
    above_all = _ABOVE_ALL_PRICES * max(largest_price(markets), *values)
    return replace(rules, cap=rules.nearest_price(max(above_all, rules.floor) + rules.tick))


class Restated:
    """`Restated` is a market to which steps are added that the company is sure to trade."""

    def __init__(self, market: Market) -> None:
        self.units, self.consumers = dict(market.units), dict(market.consumers)
        self.supply, self.demand, self.contracts = (
            {t: list(each[t]) for t in market.periods} for each in (market.supply, market.demand, market.contracts)
        )

    def add_planned(self, t: int, block: Block, asked: float, worth: float) -> None:
        planned = Block(PLANNED + block.holder, block.name, block.bus, abs(block.size), asked)
        if block.size > 0:
            self.units[planned.holder] = Unit(block.bus, False, *_NO_LIMITS)
        else:
            self.consumers[planned.holder] = block.bus
        (self.supply if block.size > 0 else self.demand)[t].append(planned)
        self.contracts[t].append(Block(str(len(self.contracts[t]) + 1), "", block.bus, -block.size, worth))


def as_seller(market: Market, steps: StoreSteps, rules: Rules) -> Market:
    if only_sells(market):
        return market
    restated = Restated(market)
    for (t, name), (asked, mw) in steps.items():
        store = market.stores[name]
        in_line = asked + math.copysign(LAST_IN_LINE / 2, mw)  # after the others, and before the company's units
        restated.add_planned(t, Block(name, "plan", store.bus, mw, 0.0), in_line, store.cost if mw > 0 else 0.0)
    any_price = _ABOVE_ALL_PRICES * max(largest_price([market]), abs(rules.cap)) + 1
    for t in market.periods:
        for block in _in_whole_ticks(market.purchases[t], rules):
            restated.add_planned(t, block._replace(size=-block.size), any_price, block.price)
            restated.units[_SELLING_BACK + block.holder] = Unit(block.bus, True, *_NO_LIMITS)
            restated.supply[t].append(block._replace(holder=_SELLING_BACK + block.holder))
    return replace(without_own_stores(market), purchases={t: [] for t in market.periods}, **vars(restated))


def _in_whole_ticks(blocks: list[Block], rules: Rules) -> list[Block]:
    """Cut consumers' blocks to whole ticks. What a consumer cannot bid for is its least valuable."""
    room = {
        name: rules.mw_at_most(sum(block.size for block in blocks if block.holder == name))
        for name in {block.holder for block in blocks}
    }
    kept = []
    for block in sorted(blocks, key=lambda block: -block.price):
        size = min(block.size, room[block.holder])
        room[block.holder] -= size
        if size > 1e-9:
            kept.append(block._replace(size=size))
    return kept


def seller_key(market: Market, key: Index) -> Index | None:
    """Return the key of the curve that stands for a period and a unit or consumer of the company's. A store has
    none."""
    t, name = key
    if name in market.own_stores:
        return None
    return (t, _SELLING_BACK + name) if any(block.holder == name for block in market.purchases[t]) else key


def as_submitted(submission: Submission, steps: StoreSteps) -> Submission:
    """Return the submission with the consumers' curves as bids, and with the stores' steps."""
    submitted = {key: Curve((price,), (mw,)) for key, (price, mw) in steps.items()}
    for (t, name), curve in submission.items():
        is_a_bid = name.startswith(_SELLING_BACK)
        tops = tuple(-top for top in curve.tops) if is_a_bid else curve.tops
        submitted[t, name.removeprefix(_SELLING_BACK)] = Curve(curve.prices, tops)
    return dict(sorted(submitted.items())) if steps else submitted


@dataclass(frozen=True)
class Cleared:
    """`Cleared` has a row for each scenario, and a column for each of the company's units in each period."""

    submission: Submission
    profits: Vector  # minus infinity where the offers cannot be cleared, or break a limit of the company's
    outputs: Vector
    faced: Vector  # the price, less what the unit's ramps add

    @property
    def is_allowed(self) -> bool:
        return bool(np.isfinite(self.profits).all())


def _planned_blocks(clearing: CaseClearing) -> tuple[list[int], list[float]]:
    """Return the columns and sizes of the steps that stand for the company's plan."""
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
        self._scenarios = [CaseClearing(templates, self._offered(market), with_company=False) for market in markets]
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
        """Return the market with slots in place of the company's blocks. The slots add up to what a unit can offer,
        since an edited market may count that."""
        is_bundled = self.edits.market_is_bundled
        return in_slots(market if is_bundled else self.rules.offerable(market, keeps_every_block=True), self.slots)

    def conform(self, key: Index, points: list[tuple[float, float]]) -> Curve:
        return self.rules.conform(points, self.units[key], self.slots)

    def conform_all(self, points: dict[Index, list[tuple[float, float]]]) -> Submission:
        return {key: self.conform(key, points.get(key, [])) for key in self.units}

    def _columns(self, submission: Submission) -> tuple[Vector, Vector, Vector]:
        """Return the price, the forced MW and the size of every slot."""
        prices, tops = np.zeros((2, len(self.units), self.slots))
        for at, key in enumerate(self.units):
            curve = submission[key]
            prices[at, : len(curve.prices)], tops[at, : len(curve.tops)] = curve
        tops = np.maximum.accumulate(tops, axis=1)
        low, high = (np.diff(np.minimum(tops, end[:, None]), axis=1, prepend=0.0) for end in (self._least, self._most))
        return prices, low, high

    def _revenue(self, at: int, columns: tuple[Vector, ...]) -> float | None:
        """Return the company's revenue in one scenario. The slots cost nothing, so their profit is what the company is
        paid, contracts included."""
        prices, low, high = (column.ravel() for column in columns)
        return self._scenarios[at].clear(prices, most=high, least=low)

    def clear(self, submission: Submission, before: Cleared | None = None, weights: Vector | None = None) -> Cleared:
        """Clear a submission in every scenario. With `before`, only scenarios that the change can touch are cleared.
        With `weights` as well, the work is given up once a sample of those shows a clear loss."""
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
        """Return the scenarios that must be cleared again. A clearing stands if each unit's output is still what its
        new curve gives at the old price."""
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
        """Return what is asked for the first MW of each cost block, and for its last, where a limit could depend on
        it."""
        prices, sizes = (columns[0] - self._order)[self._block_unit], columns[2][self._block_unit]
        tops, blocks = np.cumsum(sizes, axis=1), np.arange(len(prices))
        first, last = self._block_start + _SURE, self._block_start + self._block_size - _SURE
        ends = (first,) if self.edits.company_limits_only_its_output else (first, last)
        slots = [(tops < np.minimum(mw, tops[:, -1])[:, None]).sum(axis=1) for mw in ends]
        return [prices[blocks, slot] for slot in slots]

    def tied(self, cleared: Cleared, among: list[int] | None = None) -> list[int]:
        """Return the scenarios in which the profit depends on how the operator breaks a tie."""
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
        """Return whether a planned step is at the margin. Such steps are nudged off their ties here, which would hide
        them."""
        scenario, (planned, _) = self._scenarios[at], self._planned[at]
        if not planned:
            return False
        margins = (scenario.matrix.cost - scenario.row_duals @ scenario.matrix.a)[planned]
        return bool((np.abs(margins) < LAST_IN_LINE).any())

    def _telling_costs(self, sizes: Vector) -> Vector:
        """Return a cost for each slot, under which a tie shows if it matters. A slot within one block has that block's.
        One across several gets a chance number between theirs, so that no move of its output goes unseen."""
        tops = np.cumsum(sizes, axis=1)
        ends = [
            [unit.marginal_cost(mw) for unit, row in zip(self.units.values(), edges, strict=True) for mw in row]
            for edges in (tops - sizes + _SURE, tops - _SURE)
        ]
        cheapest, dearest = np.array(ends)
        dearest += self.edits.concern_the_company  # under the company's own edits, any move of an output can matter
        return cheapest + (dearest - cheapest) * np.random.default_rng(0).uniform(0.25, 0.75, len(cheapest))
