"""Branch and bound on the relaxation, and the tightening of its box (OBBT) that goes before.

A branch splits a zone's staircase at a corner, or decides whether a limit is full. Every bound is computed from an LP's
duals, and every empty branch from its ray, so none is a solver's word.
"""

import heapq
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..engines.highs import LinearProgram
from ..market.linear_market import Positions
from ..market.matrix import Mask, Matrix, Vector
from ..market.ranges import most_price_gaps, round_all_up, round_up, with_margin
from ..runtime.deadline import Deadline
from .relaxation import Box, Relaxation

PROVING = (6, 10)  # splits tried at a node, and nodes between trial clearings: good splits keep a tree small
EXPLORING = (1, 2)  # those of PROVING for a search nearby, where only the trials count
WORTH_DIVING = 0.9  # the share of the gap that a branch must still have for the tree to follow it down
TRIALS_OF_A_SPLIT = 2  # after this many, its record stands in for trying it
FEW_CHOICES = 30  # branching ends these sooner than another round of narrowing would
WORTH_NARROWING_AGAIN = 0.72  # the share of the choices that a round must get below
WORTH_A_SMALLER_LP = 0.5  # once the rent alone leaves this share of the limits, the other probes wait a round
ZONES_ALWAYS_PROBED = 25
SHARE_OF_THE_STAKE_PROBED = 0.9  # among more zones than that
SHARE_FOR_NARROWING = 0.75  # only branching gives a bound, so it must get a turn
NODES_WITH_NO_GAP = 10  # a small tree is searched to the end, so that a small case gets its exact optimum
_REACHED = 1e-7
_BY_PRIMAL = partial(LinearProgram, new_costs=True)
R = TypeVar("R", bound=Relaxation)
_OPEN, _NO_PRICE, _FULL = 0, 1, 2  # a pair
_AT_LEAST, _AT_MOST = 1, 2  # the company's output in a zone, below its floor or above its cap
_ROUNDING = 1e-9
_OFF = 1e-7  # how far a point may lie from a staircase, in MW or in price


class TighteningLP:
    """A `TighteningLP` maximises one expression after another over an LP, and remembers the extremes that it has
    seen."""

    def __init__(
        self, matrix: Matrix, deadline: Deadline, program: Callable[[Matrix, Deadline], LinearProgram] = _BY_PRIMAL
    ) -> None:
        size = len(matrix.cost)
        self.lp = program(replace(matrix, maximise=True, cost=np.zeros(size), offset=0.0), deadline)
        self.seen = {1: np.full(size, -np.inf), -1: np.full(size, -np.inf)}
        self._last: list[int] = []
        self.empty = False

    @property
    def has_no_time(self) -> bool:
        return self.lp.deadline is not None and self.lp.deadline.expired

    def forget(self) -> None:
        """Forget the points seen, since the LP has shrunk and they may no longer be in it."""
        for seen in self.seen.values():
            seen.fill(-np.inf)

    def most(self, columns: list[int], weights: Vector) -> float:
        """Return the most of a weighted sum, which is infinite unless the LP proves a limit."""
        if self.empty or self.has_no_time:
            return np.inf
        self.lp.set_costs(np.zeros(len(self._last)), self._last)
        self.lp.set_costs(weights, columns)
        self._last = columns
        if not self.lp.solve():
            self.empty = self.lp.infeasible
            return np.inf
        x = self.lp.x
        for sign, seen in self.seen.items():
            np.maximum(seen, sign * x, out=seen)
        return self.lp.safe_bound(x)

    def furthest(self, column: int, sign: int, known: float) -> float:
        """Return the most of `sign * x[column]`. No LP is solved if an earlier point has reached the `known` limit."""
        if self.seen[sign][column] >= known - _REACHED:
            return np.inf
        return self.most([column], np.array([float(sign)]))


def tighten_bounds(relaxation: R, least_profit: float, deadline: Deadline, few_choices: int = FEW_CHOICES) -> R:
    while relaxation.choices > few_choices and not deadline.expired:
        before, relaxation = relaxation, relaxation.within(_narrowed(relaxation, least_profit, deadline))
        has_fewer_limits = len(relaxation.priced) < WORTH_A_SMALLER_LP * len(before.priced)
        if relaxation.choices >= WORTH_NARROWING_AGAIN * before.choices and not has_fewer_limits:
            break
    return relaxation


def tighten_roughly(relaxation: R, least_profit: float, deadline: Deadline) -> R:
    """Tighten the box by three LPs an island. They are too unlike for the primal method to gain from each other."""
    box = _from_a_reference_zone(relaxation, _earning(relaxation, least_profit, deadline, by_primal=False))
    return relaxation.within(box) if box else relaxation


def _earning(relaxation: Relaxation, least_profit: float, deadline: Deadline, by_primal: bool = True) -> TighteningLP:
    program = partial(relaxation.program, new_costs=by_primal)
    return TighteningLP(relaxation.matrix.with_cutoff(with_margin(least_profit)), deadline, program)


def _narrowed(relaxation: Relaxation, least_profit: float, deadline: Deadline) -> Box:
    """Return a box after one round of OBBT, which keeps every point that earns `least_profit`."""
    tightening = _earning(relaxation, least_profit, deadline)
    box, few = relaxation.box, WORTH_A_SMALLER_LP * len(relaxation.priced)
    if len(relaxation.priced):  # every price takes two LPs, which are quicker once most limits are gone
        box = _from_a_reference_zone(relaxation, tightening) or box
        if relaxation.is_large and np.count_nonzero(box.priced) >= few:
            box = _without_unreached_limits(relaxation, box, tightening)
        if np.count_nonzero(box.priced) < few:
            return box
    low, high = (ends[relaxation.zone] for ends in _prices(relaxation, tightening))
    low = np.clip(low, box.low, box.high)
    box = relaxation.period.drop_unreachable_limits(replace(box, low=low, high=np.clip(high, low, box.high)))
    box = _without_unreached_limits(relaxation, box, tightening)
    duals, slacks = box.most_dual.copy(), box.most_slack.copy()
    for at, dual, slack in _limits(relaxation):
        if duals[at] > 0:
            duals[at] = min(duals[at], round_up(tightening.furthest(dual, 1, duals[at])))
            slacks[at] = min(slacks[at], round_up(tightening.furthest(slack, 1, slacks[at])))
    return replace(box, most_dual=duals, most_slack=slacks)


def _limits(relaxation: Relaxation) -> list[tuple[int, int, int]]:
    """Return each limit's place in a box, and the columns of its dual and its slack."""
    limits = relaxation.limits
    return list(zip(relaxation.priced.tolist(), limits.duals.tolist(), limits.slacks.tolist(), strict=True))


def _without_unreached_limits(relaxation: Relaxation, box: Box, tightening: TighteningLP) -> Box:
    duals = box.most_dual.copy()
    tightening.lp.set_bounds([dual for at, dual, _ in _limits(relaxation) if duals[at] == 0], 0.0, 0.0)
    tightening.forget()
    for at, dual, slack in _limits(relaxation):
        if duals[at] > 0 and round_up(tightening.furthest(slack, -1, 0.0)) < 0:
            duals[at] = 0.0
            tightening.lp.set_bounds([dual], 0.0, 0.0)
    return replace(box, most_dual=duals)


def _from_a_reference_zone(relaxation: Relaxation, tightening: TighteningLP) -> Box | None:
    """Return a box from the limits' whole rent and one price an island."""
    box, priced, effect = relaxation.box, relaxation.priced, relaxation.effect
    limits = relaxation.period.weight[priced]
    rent = round_up(tightening.most(relaxation.duals[: len(priced)].tolist(), limits))
    if not limits.all() or rent == np.inf:
        return None
    duals, low, high = box.most_dual.copy(), relaxation.low.copy(), relaxation.high.copy()
    duals[priced] = np.minimum(duals[priced], round_all_up(rent / limits))
    for island in range(relaxation.island.max() + 1):
        zones = np.flatnonzero(relaxation.island == island)
        reference = zones[np.argmax(_at_stake(relaxation)[zones])]
        drops = effect[:, zones] - effect[:, [reference]]
        for sign, ends in ((-1, low), (1, high)):
            most = min(
                sign * ends[reference], tightening.most([int(relaxation.prices[reference])], np.array([float(sign)]))
            )
            reach = most_price_gaps(-sign * drops, duals[priced], limits, rent)
            ends[zones] = sign * np.minimum(sign * ends[zones], round_all_up(most + reach))
    return relaxation.period.drop_unreachable_limits(
        Box(low[relaxation.zone], high[relaxation.zone], duals, box.most_slack)
    )


def _at_stake(relaxation: Relaxation) -> Vector:
    """Return the others' supply between the ends of each zone's range of prices, plus the company's capacity there."""
    others = relaxation.corner_supply[relaxation.last] - relaxation.corner_supply[relaxation.first]
    return others + relaxation.by_zone(
        relaxation.own_zone, relaxation.period.size - np.minimum(relaxation.period.least, 0)
    )


def _worth_probing(at_stake: Vector) -> list[int]:
    """Return the zones to probe, with the most at stake first. Of many zones, those with the least at stake hardly move
    the bound."""
    zones = np.argsort(-at_stake)[: np.count_nonzero(at_stake)]
    enough = np.searchsorted(np.cumsum(at_stake[zones]), SHARE_OF_THE_STAKE_PROBED * at_stake.sum()) + 1
    return zones[: max(int(enough), ZONES_ALWAYS_PROBED)].tolist()


def _prices(relaxation: Relaxation, tightening: TighteningLP) -> tuple[np.ndarray, np.ndarray]:
    """Tighten each zone's price. Each result narrows the LP for the next."""
    ends = {-1: -relaxation.low, 1: relaxation.high.copy()}
    first, last, prices = relaxation.first, relaxation.last, relaxation.corner_price
    probed = _worth_probing(_at_stake(relaxation))
    for sign in (-1, 1):  # all lows, then all highs: each LP then starts near its answer
        for zone in probed:
            most = round_up(tightening.furthest(int(relaxation.prices[zone]), sign, ends[sign][zone]))
            if -ends[-sign][zone] <= most < ends[sign][zone]:
                ends[sign][zone] = most
                beyond = first[zone] + np.flatnonzero(sign * prices[first[zone] : last[zone] + 1] > most)
                is_out = np.zeros(len(prices), dtype=bool)
                is_out[beyond[1:] if sign > 0 else beyond[:-1]] = True
                tightening.lp.set_bounds(relaxation.weights[is_out[relaxation.mixed.corner]], 0.0, 0.0)
                tightening.lp.set_bounds([relaxation.prices[zone]], -ends[-1][zone], ends[1][zone])
    return -ends[-1], ends[1]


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
    """A `Tree` runs branch and bound. `offer` gets an LP's point and whether it is an equilibrium, and returns the best
    profit known.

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
        self.splits_tried, self.between_trials = EXPLORING if exploring else PROVING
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
        gap = self.gap if self.nodes > NODES_WITH_NO_GAP else min(self.gap, _ROUNDING)
        return self.best + gap * abs(self.best) + self.slack + 1e-7

    def grow(self, deadline: Deadline, most_nodes: float = math.inf, evenly: bool = False) -> None:
        """Grow the tree from the best open branch, and follow the better child down. Growing `evenly` leaves a child
        that falls behind other branches. That gives a better bound if the tree is cut short, but jumps make each LP
        slower."""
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
        return -node.rank - self.best < WORTH_DIVING * (self.bound - self.best)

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
        """Return the node's bound, and whether the LP has a point. If the LP fails, the bound of its parent stands."""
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
        """Drop the corners that cannot beat the incumbent. A point lies between two neighbouring corners, so it loses
        at least the smaller of their reduced costs."""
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
        """Return the most promising ways to cut the LP's point off. An equilibrium has none."""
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
        """Return the splits at the floor and the cap. Above its cap the company cannot hold back, and below its floor
        it cannot sell."""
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
        """Return the splits along a staircase. Linked rivals can change their outputs along a flat part of the
        staircase, so it matters where on it."""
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
        """Return each split's pseudocost, from what splits of the same kind have cost before, or else from the mean of
        all."""
        seen, tried = self._losses[kinds], self._losses[:, 2].sum()
        mean = self._losses[:, :2].sum(axis=0) / tried if tried else np.ones(2)
        losses = np.where(seen[:, 2:] > 0, seen[:, :2] / np.maximum(seen[:, 2:], 1), mean) * sizes[:, None]
        return np.prod(np.maximum(losses, 1e-9), axis=1)

    def _choose(self, splits: list[_Split], bound: float) -> tuple[_Node, ...]:
        """Try the splits whose kind is not yet known well, and take the one that lowers both bounds most."""
        best, most = tuple(splits[0].children), -1.0
        for split in splits:
            children: tuple[_Node, ...] = split.children
            known = self._losses[split.kind, 2] >= TRIALS_OF_A_SPLIT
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
