"""One submission for many scenarios: its offer curves, the rules that they keep, and its objective."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..edits.analysis import OBJECTIVE, rows_of
from ..edits.changes import AddedProfit
from ..engines.translator import market_matrix
from ..errors import InputError
from ..market.matrix import Vector, key_of
from ..market.model import Market, with_own_blocks
from ..market.records import Block, Index
from ..solving.case_clearing import CaseClearing
from ..solving.subproblem import Task

CORNER_MARGIN_MW = 1e-4  # MW by which a step stops short of a corner, where the price would not be unique
LAST_IN_LINE = 2e-5  # added to our prices, so that a tie goes to the rival
_ROUNDING = 1e-7
_ABOVE_ALL_PRICES = 2  # times the largest of them
_ONLY_STEPS = (
    "The market tells the blocks of the company's units apart. With scenarios, max_steps or quantity_tick the "
    "operator sees only steps, so state it by unit."
)


class Curve(NamedTuple):
    """`Curve` holds rising prices, each with the MW offered up to and including it."""

    prices: tuple[float, ...] = ()
    tops: tuple[float, ...] = ()

    def steps(self) -> list[tuple[float, float]]:
        """Return each price with its size."""
        return [(p, top - below) for p, top, below in zip(self.prices, self.tops, (0.0, *self.tops), strict=False)]


Submission = dict[Index, Curve]  # by period and unit


class Offerer(NamedTuple):
    """`Offerer` is one of the company's units in one period."""

    bus: str
    blocks: list[Block]  # cheapest first
    least: float
    most: float
    capacity: float  # it is more than `most` where the first ramp cannot reach it all

    def marginal_cost(self, output: float) -> float:
        for block in self.blocks:
            if (output := output - block.size) < 0:
                return block.price
        return self.blocks[-1].price


def offerers(market: Market) -> dict[Index, Offerer]:
    held: dict[Index, list[Block]] = {}
    for index, block in sorted(market.own_blocks.items(), key=lambda item: item[1].price):
        held.setdefault(index[:2], []).append(block)
    return {
        key: Offerer(
            blocks[0].bus,
            blocks,
            least=sum(block.least for block in blocks),
            most=sum(block.size for block in blocks),
            capacity=sum(block.size + block.out_of_reach for block in blocks),
        )
        for key, blocks in sorted(held.items())
    }


def in_slots(market: Market, slots: int, share: float = 1.0) -> Market:
    """Return the market with that many equal steps, at no price, in place of each unit's blocks."""
    steps: dict[Index, Block] = {}
    for (t, u), unit in offerers(market).items():
        size, beyond = share * unit.most / slots, share * (unit.capacity - unit.most) / slots
        for name in (f"slot {slot}" for slot in range(slots)):
            steps[t, u, name] = Block(u, name, unit.bus, size, 0.0, out_of_reach=beyond)
    return with_own_blocks(market, steps, dict.fromkeys(steps, 0.0))


@dataclass(frozen=True)
class Rules:
    """`Rules` holds the exchange's rules for steps, in working units. Under a cap all capacity must be offered, or the
    cap would limit nothing."""

    tick: float
    quantum: float  # zero if quantities are free
    max_steps: int | None
    floor: float
    cap: float

    def price_at_most(self, price: float) -> float:
        return self._allowed(math.floor(price / self.tick + _ROUNDING))

    def nearest_price(self, price: float) -> float:
        return self._allowed(round(price / self.tick))

    def _allowed(self, ticks: int) -> float:
        if self.cap < math.inf:
            ticks = min(ticks, math.floor(self.cap / self.tick + _ROUNDING))
        if self.floor > -math.inf:
            ticks = max(ticks, math.ceil(self.floor / self.tick - _ROUNDING))
        return ticks * self.tick

    def mw_at_most(self, mw: float) -> float:
        return math.floor(mw / self.quantum + _ROUNDING) * self.quantum if self.quantum else mw

    def mw_at_least(self, mw: float) -> float:
        return -self.mw_at_most(-mw)

    def full_offer(self, unit: Offerer) -> float:
        """Return the MW with which a unit offers all that it can. With a quantum, its first ramp may not reach them."""
        whole = self.mw_at_most(unit.capacity)
        return whole if self.cap < math.inf else min(whole, self.mw_at_least(unit.most))

    def offerable(self, market: Market, keeps_every_block: bool = False) -> Market:
        """Return the market without the MW that the quantum keeps the company from offering. They are its dearest."""
        trimmed: dict[Index, Block] = {}
        for key, unit in offerers(market).items():
            left_over = unit.most - self.full_offer(unit)
            for block in reversed(unit.blocks):
                if left_over > _ROUNDING:
                    size = max(block.size - left_over, block.least, _ROUNDING * keeps_every_block)
                    trimmed[*key, block.name] = block._replace(size=size, out_of_reach=0.0)
                    left_over -= block.size - size
        if not trimmed:
            return market
        supply = {t: [trimmed.get((t, b.holder, b.name), b) for b in market.supply[t]] for t in market.periods}
        emptied = {index for index, block in trimmed.items() if block.size < _ROUNDING}
        supply = {t: [b for b in blocks if (t, b.holder, b.name) not in emptied] for t, blocks in supply.items()}
        return replace(market, supply=supply)

    def conform(self, points: list[tuple[float, float]], unit: Offerer, most_steps: int) -> Curve:
        """Return the nearest curve that keeps the rules, from prices with the MW offered up to each."""
        full, needed = self.full_offer(unit), self.mw_at_least(unit.least)
        tops: dict[float, float] = {}
        for price, wanted in sorted([*points, *([(self.cap, unit.capacity)] if self.cap < math.inf else [])]):
            top = full if wanted > unit.most - _ROUNDING else min(self.mw_at_most(wanted), full)
            if top > max(tops.values(), default=0.0) + _ROUNDING:
                tops[self.nearest_price(price)] = top
        if max(tops.values(), default=0.0) < needed:
            tops[max(tops, default=self.nearest_price(unit.marginal_cost(0.0)))] = min(needed, full)
        curve = Curve(tuple(tops), tuple(tops.values()))
        while len(curve.prices) > most_steps:
            curve = _with_two_steps_merged(curve)
        return curve


def _with_two_steps_merged(curve: Curve) -> Curve:
    """Merge the two steps whose merging moves the curve least. The larger keeps its price."""
    steps, prices, tops = curve.steps(), list(curve.prices), list(curve.tops)
    at = min(range(len(steps) - 1), key=lambda i: (prices[i + 1] - prices[i]) * min(steps[i][1], steps[i + 1][1]))
    del prices[at + (steps[at][1] >= steps[at + 1][1])], tops[at]
    return Curve(tuple(prices), tuple(tops))


def points_of(steps: list[tuple[float, float]]) -> list[tuple[float, float]]:
    """Turn prices with sizes into prices with running totals."""
    total, points = 0.0, []
    for price, size in sorted(steps):
        points.append((price, total := total + size))
    return points


@dataclass(frozen=True)
class Objective:
    probabilities: Vector
    risk_weight: float = 0.0
    risk_share: float = 0.1

    def weights_at(self, profits: Vector) -> Vector:
        """Return the scenarios' weights at these profits. The objective is the least weighted sum over a set of
        weights. These are the ones that attain it here, so under them no other profits sum to less than their own
        objective."""
        if not self.risk_weight:
            return self.probabilities
        order, tail = np.argsort(profits, kind="stable"), np.zeros(len(profits))
        ordered = self.probabilities[order]
        tail[order] = np.clip(self.risk_share - (np.cumsum(ordered) - ordered), 0, ordered)
        return (1 - self.risk_weight) * self.probabilities + self.risk_weight * tail / self.risk_share

    def __call__(self, profits: Vector) -> float:
        weights = self.weights_at(profits)
        return float(weights[weights > 0] @ profits[weights > 0]) if not np.isneginf(profits).any() else -np.inf


def rules_under_edits(task: Task, markets: list[Market], rules: Rules) -> Rules:
    """Return the rules for steps under a user's templates. An edit may count the MW on offer, as a reserve does, or
    limit each block's offer. The templates then take it that all capacity is offered, so it is: what is held back asks
    more than anyone bids."""
    counts_capacity = not task.edits.market_is_bundled and _counts_capacity(task, rules.offerable(markets[0]))
    if rules.cap < math.inf or (task.edits.company_limits_only_its_output and not counts_capacity):
        return rules
    above_all = _ABOVE_ALL_PRICES * largest_price(markets)
    return replace(rules, cap=rules.nearest_price(max(above_all, rules.floor) + rules.tick))


def largest_price(markets: list[Market]) -> float:
    return max(abs(price) for market in markets for price in prices_in(market))


def prices_in(market: Market) -> list[float]:
    return [block.price for t in market.periods for block in market.supply[t] + market.demand[t]] or [0.0]


def _counts_capacity(task: Task, market: Market) -> bool:
    """Return whether the edits count the MW on offer. The edited market must be the same whether the company brings
    blocks or steps."""
    in_blocks = _as_the_operator_sees(task, market)
    try:
        in_steps, in_fewer_mw = (_as_the_operator_sees(task, in_slots(market, 2, share)) for share in (1, 1 / 2))
    except InputError as error:  # it names a block, or a parameter of one
        raise InputError(f"{error}\n{_ONLY_STEPS}") from error
    if differing := {name.partition("[")[0] for name, *_ in in_blocks ^ in_steps}:
        raise InputError(f"templates: {', '.join(sorted(differing))}. {_ONLY_STEPS}")
    return in_steps != in_fewer_mw


def _as_the_operator_sees(task: Task, market: Market) -> set[tuple]:
    """Return the rows of the market's LP, with each of the company's blocks under the name of its unit."""
    matrix = market_matrix(task.templates, market, dict.fromkeys(market.own_blocks, 0.0))
    own = {matrix.column_names[matrix.columns["output"][index]] for index in market.own_blocks}
    return {
        (
            name,
            *(() if name == OBJECTIVE else np.round([low, high], 6)),
            frozenset((key_of(column)[1][:2] if column in own else column, round(a, 6)) for column, a in terms),
        )
        for name, (low, high, terms) in rows_of(matrix).items()
        if name not in own
    }


class CompanysEdits:
    """`CompanysEdits` holds the company's own limits and added profit in one scenario. The operator knows neither."""

    def __init__(self, task: Task, market: Market, blocks: list[Index]) -> None:
        self._added, self._blocks = AddedProfit(task.templates, market), blocks

    def added_profit(self, clearing: CaseClearing, outputs: Vector, offers: list[Vector]) -> float:
        """Return what the edits add to the profit, or minus infinity if a limit is broken. A block may span several
        steps, so each of `offers` must keep them."""
        values = clearing.values()
        values["output"] |= dict(zip(self._blocks, outputs.tolist(), strict=True))
        added = [
            self._added.best_for(values | {"offer": dict(zip(self._blocks, asked.tolist(), strict=True))})
            for asked in offers
        ]
        return min(-math.inf if by_period is None else float(by_period.sum()) for by_period in added)
