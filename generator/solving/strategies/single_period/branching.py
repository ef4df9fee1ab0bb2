"""Branch and bound on the relaxation: split a zone's staircase at a corner, or decide whether a limit is full.

Every bound is computed from an LP's duals, and every empty branch from its ray, so none is a solver's word.
"""

import heapq
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ....market.linear_market import Positions
from ....market.matrix import Mask, Vector
from ....runtime.deadline import Deadline
from ... import effort
from .relaxation import Relaxation

_OPEN, _NO_PRICE, _FULL = 0, 1, 2  # a pair
_AT_LEAST, _AT_MOST = 1, 2  # the company's output in a zone, below its floor or above its cap
_ROUNDING = 1e-9
_OFF = 1e-7  # how far a point may lie from a staircase, in MW or in price


@dataclass(frozen=True, order=True)
class _Node:
    rank: float  # minus its bound
    first: Positions = field(compare=False)  # of the corners that each zone may use
    last: Positions = field(compare=False)
    pairs: Any = field(compare=False)
    forced: Any = field(compare=False)


class _Split(NamedTuple):
    kind: int  # a zone, or a pair counted after the zones
    size: float  # how far the LP's point breaks the rule, in money
    children: tuple[_Node, _Node]


class Tree:
    """`offer` gets an LP's point and whether it is an equilibrium, and returns the best profit known.

    A point counts as one if it breaks the rules by no more than `slack`, in money. That loosens the bound, often by
    several times as much.
    """

    def __init__(
        self,
        relaxation: Relaxation,
        offer: Callable[[Vector, bool], float],
        best: float,
        gap: float,
        exploring: bool = False,
        slack: float = 0.0,
    ) -> None:
        self.splits_tried, self.between_trials = effort.EXPLORING if exploring else effort.PROVING
        self.relaxation, self.offer, self.best, self.gap = relaxation, offer, best, gap
        self.slack, self.lp = slack, relaxation.program(relaxation.matrix)
        pairs, forced = np.zeros(len(relaxation.duals), np.int8), np.zeros(relaxation.count, np.int8)
        self.open = [_Node(-math.inf, relaxation.first, relaxation.last, pairs, forced)]
        self.closed_bound = -math.inf  # the highest of all branches that were dropped
        self.nodes = 0
        self._corners = np.arange(len(relaxation.corner_zone))
        self._by_duals = math.inf  # the bound that goes with the last reduced costs
        self._losses = np.zeros((relaxation.count + len(pairs), 3))  # of either child per unit of size, and how many

    @property
    def bound(self) -> float:
        return max(self.closed_bound, -self.open[0].rank if self.open else -math.inf)

    @property
    def _enough(self) -> float:
        gap = self.gap if self.nodes > effort.NODES_WITH_NO_GAP else min(self.gap, _ROUNDING)
        return self.best + gap * abs(self.best) + self.slack + 1e-7

    def grow(self, deadline: Deadline, most_nodes: float = math.inf, evenly: bool = False) -> None:
        """From the best open branch, follow the better child down. Growing `evenly` leaves a child that falls behind
        other branches. That gives a better bound if the tree is cut short, but jumps make each LP slower."""
        self.lp.deadline = deadline
        while self.open and not deadline.expired and self.nodes < most_nodes:
            node: _Node | None = heapq.heappop(self.open)
            while node is not None and not deadline.expired and self.nodes < most_nodes:
                node = self._expand(node)
                if evenly and node is not None and self._lags(node):
                    break
            if node is not None:
                heapq.heappush(self.open, node)

    def _lags(self, node: _Node) -> bool:
        return -node.rank - self.best < effort.WORTH_DIVING * (self.bound - self.best)

    def _drop(self, bound: float) -> None:
        self.closed_bound = max(self.closed_bound, bound)

    def _expand(self, node: _Node) -> _Node | None:
        bound, solved = (-node.rank, False) if -node.rank <= self._enough else self._solve(node)
        if not solved and self.lp.deadline and self.lp.deadline.expired:
            return node
        if not solved or bound <= self._enough:
            self._drop(bound)
            return None
        x = self.lp.x
        node = self._without_hopeless_ends(replace(node, rank=-bound))
        splits = self._splits(node, x)
        if not splits or self.nodes % self.between_trials == 0:
            self.best = max(self.best, self.offer(x, not splits))
        self.nodes += 1
        if not splits:
            self._drop(bound)
            return None
        better, worse = sorted(self._choose(splits, bound))
        heapq.heappush(self.open, worse)
        return better

    def _solve(self, node: _Node) -> tuple[float, bool]:
        """The node's bound, and whether the LP has a point. If the LP fails, the bound of its parent stands."""
        relaxation, lp = self.relaxation, self.lp
        low, high = relaxation.matrix.low.copy(), relaxation.matrix.high.copy()
        high[relaxation.weights] = self._may_use(node)[relaxation.mixed.corner]
        high[relaxation.duals[node.pairs == _NO_PRICE]] = high[relaxation.slacks[node.pairs == _FULL]] = 0.0
        if node.forced.any():
            forced = node.forced[relaxation.own_zone] * ~relaxation.period.own_is_linked
            outputs, period = relaxation.outputs, relaxation.period
            high[outputs] = np.where(forced == _AT_LEAST, period.most_below_the_floor, high[outputs])
            low[outputs] = np.where(forced == _AT_MOST, period.least_above_the_cap, low[outputs])
        changed = np.flatnonzero((low != lp.matrix.low) | (high != lp.matrix.high))
        lp.set_bounds(changed, low[changed], high[changed])
        if not lp.solve(self.best) and lp.proved_limit == math.inf and not (lp.deadline and lp.deadline.expired):
            lp = self.lp = relaxation.program(lp.matrix, lp.deadline, afresh=True)
            lp.solve(self.best)
        if lp.is_optimal:
            self._by_duals = lp.safe_bound()
            return min(-node.rank, self._by_duals), True
        return min(-node.rank, lp.proved_limit), False

    def _may_use(self, node: _Node) -> Mask:
        zone = self.relaxation.corner_zone
        return (self._corners >= node.first[zone]) & (self._corners <= node.last[zone])

    def _without_hopeless_ends(self, node: _Node) -> _Node:
        """A point lies between two neighbouring corners, so it loses at least the smaller of their reduced costs."""
        relaxation, corners = self.relaxation, self._corners
        losses = np.minimum.reduceat(-self.lp.reduced_costs[relaxation.weights], relaxation.first_column)
        hopeful = (self._by_duals - losses > self._enough) & self._may_use(node)
        first = np.minimum.reduceat(np.where(hopeful, corners, len(corners)), relaxation.first) - 1
        last = np.maximum.reduceat(np.where(hopeful, corners, -1), relaxation.first) + 1
        first, last = np.clip(first, node.first, node.last), np.clip(last, node.first, node.last)
        if (first > node.first).any() or (last < node.last).any():
            self._drop(self._enough)
        return replace(node, first=np.minimum(first, last), last=last)

    def _splits(self, node: _Node, x: Vector) -> list[_Split]:
        """The most promising ways to cut the LP's point off. None, if it is an equilibrium."""
        relaxation, zone, corners = self.relaxation, self.relaxation.corner_zone, self._corners
        mix = np.add.reduceat(x[relaxation.weights], relaxation.first_column)
        dearer = x[relaxation.prices][zone] - relaxation.corner_price
        more = relaxation.corner_supply - relaxation.by_zone(zone, mix * relaxation.corner_supply)[zone]
        # On a staircase, no corner has both a lower price and more supply, or the reverse.
        inner = (corners > node.first[zone]) & (corners < node.last[zone])
        breaks = dearer * more * (inner & (np.minimum(np.abs(dearer), np.abs(more)) > _OFF))
        duals, slacks = x[relaxation.duals], x[relaxation.slacks]
        both = duals * slacks * ((np.minimum(duals, slacks) > _OFF) & (node.pairs == _OPEN))
        sizes = np.r_[np.maximum.reduceat(breaks, relaxation.first), both]
        kinds = np.flatnonzero(sizes > 0)
        if sizes[kinds].sum() <= self.slack:
            return self._at_offer_limits(node, x) or self._between_mixed_prices(node, x)
        splits = []
        for kind in kinds[np.argsort(-self._promise(kinds, sizes[kinds]))][: self.splits_tried].tolist():
            if kind < relaxation.count:
                start = relaxation.first[kind]
                corner = start + int(np.argmax(breaks[start : relaxation.last[kind] + 1]))
                children = _with(node, "last", kind, corner), _with(node, "first", kind, corner)
                children = children if dearer[corner] > 0 else children[::-1]
            else:
                pair = kind - relaxation.count
                children = _with(node, "pairs", pair, _NO_PRICE), _with(node, "pairs", pair, _FULL)
            splits.append(_Split(kind, sizes[kind], children))
        return splits

    def _at_offer_limits(self, node: _Node, x: Vector) -> list[_Split]:
        """Above its cap the company cannot hold back, and below its floor it cannot sell."""
        relaxation, period = self.relaxation, self.relaxation.period
        price, output = x[relaxation.prices][relaxation.own_zone], x[relaxation.outputs]
        above = (price > period.cap + _OFF) & (output < period.least_above_the_cap - _OFF) & ~period.own_is_linked
        below = (price < period.floor - _OFF) & (output > period.most_below_the_floor + _OFF) & ~period.own_is_linked
        if not (above | below).any():
            return []
        block = int(np.argmax(above | below))
        zone = int(relaxation.own_zone[block])
        prices = relaxation.corner_price[node.first[zone] : node.last[zone] + 1]
        if above[block]:
            corner = node.first[zone] + np.searchsorted(prices, period.cap, side="right") - 1
            free, held = _with(node, "last", zone, corner), _with(node, "first", zone, max(corner, node.first[zone]))
        else:
            corner = node.first[zone] + np.searchsorted(prices, period.floor)
            free, held = _with(node, "first", zone, corner), _with(node, "last", zone, min(corner, node.last[zone]))
        return [_Split(zone, 1.0, (free, _with(held, "forced", zone, _AT_MOST if above[block] else _AT_LEAST)))]

    def _between_mixed_prices(self, node: _Node, x: Vector) -> list[_Split]:
        """Linked rivals can change their outputs along a flat part of the staircase, so it matters where on it."""
        relaxation, (corner, supply, _) = self.relaxation, self.relaxation.mixed
        if not relaxation.period.other_is_linked.any():
            return []
        weights, zone = x[relaxation.weights], relaxation.corner_zone[corner]
        dearer = relaxation.corner_price - x[relaxation.prices][relaxation.corner_zone]
        more = supply - relaxation.by_zone(zone, weights * supply)[zone]
        sizes, splits = relaxation.by_zone(zone, weights * np.abs(dearer[corner] * more)), []
        for kind in np.argsort(-sizes)[: np.count_nonzero(sizes > self.slack + _OFF)].tolist():
            used = corner[(zone == kind) & (weights > _OFF)]
            if len(between := np.arange(used.min() + 1, used.max())):
                nearest = between[np.argmin(np.abs(dearer[between]))]
                children = _with(node, "last", kind, nearest), _with(node, "first", kind, nearest)
                splits.append(_Split(kind, sizes[kind], children))
        return splits[: self.splits_tried]

    def _promise(self, kinds: Positions, sizes: Vector) -> Vector:
        """From what splits of the same kind have cost before, or else from the mean of all."""
        seen, tried = self._losses[kinds], self._losses[:, 2].sum()
        mean = self._losses[:, :2].sum(axis=0) / tried if tried else np.ones(2)
        losses = np.where(seen[:, 2:] > 0, seen[:, :2] / np.maximum(seen[:, 2:], 1), mean) * sizes[:, None]
        return np.prod(np.maximum(losses, 1e-9), axis=1)

    def _choose(self, splits: list[_Split], bound: float) -> tuple[_Node, ...]:
        """Try the splits whose kind is not yet known well, and take the one that lowers both bounds most."""
        best, most = tuple(splits[0].children), -1.0
        for split in splits:
            children: tuple[_Node, ...] = split.children
            known = self._losses[split.kind, 2] >= effort.TRIALS_OF_A_SPLIT
            if known and most >= 0:
                break
            children = tuple(replace(child, rank=-self._solve(child)[0]) for child in children)
            losses = [min(bound + child.rank, bound - self._enough) for child in children]
            self._losses[split.kind] += [losses[0] / split.size, losses[1] / split.size, 1]
            if (score := max(losses[0], 1e-9) * max(losses[1], 1e-9)) > most:
                best, most = children, score
            if any(-child.rank <= self._enough for child in children):
                return children
        return best


def _with(node: _Node, name: str, position: int, value: Any) -> _Node:
    changed = getattr(node, name).copy()
    changed[position] = value
    return replace(node, **{name: changed})
