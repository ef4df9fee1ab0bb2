"""The LP relaxation of a market within a box of prices, over nodes that each have a price and a staircase.

Buses whose prices are equal form a zone. The others' net supply there is a staircase, and the LP takes a mix of its
corners. The company earns what the others and the network do not: -sum(price x net supply) - rents - its cost. That
is exact when each zone's mix lies on its staircase and only full limits have a price.
"""

from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np
from scipy import sparse

from ..engines.growing import GrowingProgram, Limits
from ..engines.highs import LinearProgram
from ..market.linear_market import Positions
from ..market.matrix import Mask, Matrix, Vector
from ..market.ranges import most_effect, round_all_up
from ..runtime.deadline import Deadline

LIMITS_ALL_HELD = 40  # with more that can bind, an LP takes in each only once it matters
_SAME = 1e-11


@dataclass(frozen=True)
class Box:
    """`Box` holds ranges of the buses' prices, and of both sides of each limit. A limit whose dual is zero is out of
    the model."""

    low: Vector
    high: Vector
    most_dual: Vector
    most_slack: Vector

    @property
    def priced(self) -> Mask:
        return self.most_dual > 0


class Balances(NamedTuple):
    """`Balances` holds the equations `terms @ (each island's injections) = sides`, with the range of each one's
    dual."""

    terms: Vector
    sides: Vector
    low: Vector
    high: Vector


class OwnRows(NamedTuple):
    """`OwnRows` holds the company's own limits, on its trades."""

    terms: sparse.coo_array
    low: Vector
    high: Vector


class Nodes:
    """`Nodes` is a market as buses and limits. A bus is a set of columns that face one price. Buses that stand alike in
    every equation form an island. The limits are one-sided: `effect @ injections <= limit`."""

    island: Positions  # of each bus
    totals: Vector  # what each island's injections add up to. NaN unless one equation says
    balances: Balances | None = None  # with none, each island's injections add up to zero
    effect: Vector
    limit: Vector
    weight: Vector  # of each limit's dual, in a sum that bounds them all
    matters: Mask  # the limits that an LP starts with, if it holds only some

    # The others' net supply starts at `base` and rises by a block's size as the price passes it.
    base: Vector
    other_bus: Positions
    other_price: Vector
    other_size: Vector
    other_is_linked: Mask  # it faces another price than its bus's, as in an hour cut out of a coupled subproblem

    # The company's trades.
    own_bus: Positions
    cost: Vector
    least: Vector
    size: Vector
    most_below_the_floor: Vector
    least_above_the_cap: Vector
    own_is_linked: Mask  # the floor and the cap say nothing of it
    own_rows: OwnRows | None = None
    floor: float
    cap: float
    contracted: Vector  # by bus
    contract_value: float

    # The borders.
    start: Positions
    end: Positions
    forward: Vector
    reverse: Vector

    def by_bus(self, buses: Positions, amounts: Vector) -> Vector:
        return np.bincount(buses, amounts, len(self.island)).astype(float)

    def drop_unreachable_limits(self, box: Box) -> Box:
        """Return the box with no price on any limit that the injections at its prices cannot reach."""
        priced = np.flatnonzero(box.priced)
        if not len(priced):
            return box
        surely_runs = (self.other_price < box.low[self.other_bus]) & ~self.other_is_linked
        may_run = (self.other_price <= box.high[self.other_bus]) | self.other_is_linked
        least, most = (
            self.base
            + self.by_bus(self.other_bus, self.other_size * runs)
            + self.by_bus(self.own_bus, own)
            + self.by_bus(self.start, leaving)
            + self.by_bus(self.end, arriving)
            for runs, own, leaving, arriving in (
                (surely_runs, self.least, -self.forward, -self.reverse),
                (may_run, self.size, self.reverse, self.forward),
            )
        )
        effect = self.effect[priced]
        highest, lowest = self._most_effect(effect, least, most), -self._most_effect(-effect, least, most)
        duals, slacks = box.most_dual.copy(), box.most_slack.copy()
        duals[priced[round_all_up(highest) < self.limit[priced]]] = 0.0
        slacks[priced] = np.clip(round_all_up(self.limit[priced] - lowest), 0, slacks[priced])
        return replace(box, most_dual=duals, most_slack=slacks)

    def _most_effect(self, effect: Vector, least: Vector, most: Vector) -> Vector:
        is_free = np.isnan(self.totals)[self.island]
        found = np.maximum(effect[:, is_free] * least[is_free], effect[:, is_free] * most[is_free]).sum(axis=1)
        for island in np.unique(self.island[~is_free]):
            inside = self.island == island
            found += most_effect(effect[:, inside], least[inside], most[inside], self.totals[island])
        return found


P = TypeVar("P", bound=Nodes)


def _alike(*parts: Any) -> tuple[Any, ...]:
    """Repeat single numbers to the length of the arrays. Numpy's broadcasting takes several times as long."""
    lengths = {len(part) for part in parts if isinstance(part, np.ndarray)} - {1}
    length = lengths.pop() if lengths else 1
    return tuple(part if np.shape(part) == (length,) else np.full(length, part) for part in parts)


class Columns(NamedTuple):
    """`Columns` holds what the LP mixes, in the order of the corners. In a plain period each corner is one of them."""

    corner: Positions
    supply: Vector
    gain: Vector  # to the objective, beside what the supply is paid


class Relaxation(Generic[P]):
    def __init__(self, period: P, box: Box) -> None:
        self.period, self.box, self.priced = period, box, np.flatnonzero(box.priced)
        self._find_zones()
        self._lay_corners()
        self.mixed = self._columns_to_mix()
        self.first_column = np.searchsorted(self.mixed.corner, np.arange(len(self.corner_zone)))
        self._columns: list[tuple[Vector, ...]] = []
        self._rows: list[tuple[Vector, ...]] = []
        self._entries: list[tuple[Any, ...]] = []
        self._width = self._height = 0
        self._add_zones()
        self._add_pairs()
        cut = self._add_duality_cut()
        if period.balances is not None:
            self._add_balances(period.balances, cut)
        cost, low, high = map(np.concatenate, zip(*self._columns, strict=True))
        row_low, row_high = map(np.concatenate, zip(*self._rows, strict=True))
        rows, columns, values = map(np.concatenate, zip(*self._entries, strict=True))
        a = sparse.csr_array((values, (rows, columns)), (self._height, self._width))
        a.data[np.abs(a.data) < _SAME] = 0.0
        a.eliminate_zeros()
        names = np.full(self._width, "", dtype=object), np.full(self._height, "", dtype=object)
        offset = period.contract_value - self._at_middle
        self.matrix = Matrix(True, cost, offset, a, row_low, row_high, low, high, np.zeros(self._width, bool), *names)

    def program(
        self, matrix: Matrix, deadline: Deadline | None = None, new_costs: bool = False, afresh: bool = False
    ) -> LinearProgram:
        """Return the LP of this relaxation's matrix, or of one with more rows. One that starts `afresh` after a failure
        presolves."""
        if not self.is_large:
            return LinearProgram(matrix, deadline, new_costs, presolve=afresh)
        return GrowingProgram(matrix, self.limits, self.period.matters[self.priced], deadline, new_costs)

    def within(self, box: Box) -> Self:
        return type(self)(self.period, box)

    def _find_zones(self) -> None:
        period, effect = self.period, self.period.effect[self.priced]
        scaled = effect / np.maximum(np.abs(effect).max(axis=1, keepdims=True, initial=0), 1e-3)
        keys, numbers = np.round(np.vstack([period.island, scaled / _SAME]).T).astype(np.int64), dict[bytes, int]()
        self.zone = np.array([numbers.setdefault(key.tobytes(), len(numbers)) for key in keys], dtype=int)
        self.count, members = len(numbers), np.unique(self.zone, return_index=True)[1]
        self.effect, self.island = effect[:, members], np.unique(period.island[members], return_inverse=True)[1]
        self.low, self.high = np.full(self.count, -np.inf), np.full(self.count, np.inf)
        np.maximum.at(self.low, self.zone, self.box.low)
        np.minimum.at(self.high, self.zone, self.box.high)
        self.high = np.maximum(self.low, self.high)
        self.own_zone = self.zone[period.own_bus]

    def _marks(self) -> tuple[Positions, Vector]:
        """Return the zones and prices at which the tree may have to split, though no step is there."""
        sellers = np.unique(self.own_zone)
        return np.tile(sellers, 2), np.repeat([self.period.floor, self.period.cap], len(sellers))

    def _steps_in_range(self) -> tuple[Positions, Vector, Vector, Vector]:
        """Return the zone, price and size of each step, in order, and what each zone supplies below its range. The
        marks and the ends of a range are steps of no size."""
        period, zones, (marked_zone, marked_price) = self.period, np.arange(self.count), self._marks()
        zone, price = np.r_[self.zone[period.other_bus], marked_zone], np.r_[period.other_price, marked_price]
        size = np.r_[period.other_size, np.zeros(len(marked_zone))]
        below_the_range = self.by_zone(self.zone, period.base) + self.by_zone(zone, size * (price < self.low[zone]))

        inside = (price >= self.low[zone]) & (price <= self.high[zone])
        zone, price = np.r_[zone[inside], zones, zones], np.r_[price[inside], self.low, self.high]
        size = np.r_[size[inside], np.zeros(2 * self.count)]

        order = np.lexsort((price, zone))
        zone, price, size = zone[order], price[order], size[order]
        is_a_new_step = np.r_[True, (np.diff(zone) != 0) | (np.diff(price) != 0)]
        starts = np.flatnonzero(is_a_new_step)
        return zone[starts], price[starts], np.add.reduceat(size, starts), below_the_range

    def _lay_corners(self) -> None:
        """Lay out the staircases' corners. Each step gives a corner before it and one after it. A step of no size gives
        one."""
        zone, price, size, below_the_range = self._steps_in_range()
        zones, running_total = np.arange(self.count), np.cumsum(size)
        of_earlier_zones = (running_total - size)[np.searchsorted(zone, zones)]
        after = running_total + (below_the_range - of_earlier_zones)[zone]
        kept = np.c_[size > 0, np.ones(len(size), dtype=bool)].ravel()
        self.corner_zone, self.corner_price = np.repeat(zone, 2)[kept], np.repeat(price, 2)[kept]
        self.corner_supply = np.c_[after - size, after].ravel()[kept]
        self.corner_is_after = np.tile([False, True], len(size))[kept]
        self.first = np.searchsorted(self.corner_zone, zones)
        self.last = np.searchsorted(self.corner_zone, zones, side="right") - 1

    def _columns_to_mix(self) -> Columns:
        return Columns(np.arange(len(self.corner_zone)), self.corner_supply, np.zeros(len(self.corner_zone)))

    def by_zone(self, zones: Positions, amounts: Vector) -> Vector:
        return np.bincount(zones, amounts, self.count).astype(float)

    def _add_columns(self, cost: Any, low: Any, high: Any) -> Positions:
        self._columns.append(arrays := _alike(cost, low, high))
        self._width += len(arrays[0])
        return np.arange(self._width - len(arrays[0]), self._width)

    def _add_rows(self, low: Any, high: Any) -> Positions:
        self._rows.append(arrays := _alike(low, high))
        self._height += len(arrays[0])
        return np.arange(self._height - len(arrays[0]), self._height)

    def _equations(self, count: int, value: float = 0.0) -> Positions:
        return self._add_rows(np.full(count, value), value)

    def _put(self, rows: Any, columns: Any, values: Any) -> None:
        self._entries.append(_alike(rows, columns, values))

    def _add_zones(self) -> None:
        period, (corner, supply, gain) = self.period, self.mixed
        zone, price = self.corner_zone[corner], self.corner_price[corner]
        reach = (
            np.abs(supply).max()
            + np.maximum(period.size, -period.least).sum()
            + period.forward.sum()
            + period.reverse.sum()
            + 1
        )
        # Counted from a middle corner, or the rows of a zone would be nearly parallel.
        middle = (self.first + self.last) // 2
        middle_price, middle_supply = self.corner_price[middle], self.corner_supply[middle]
        self._at_middle = float(middle_price @ middle_supply)
        self._paid_to_others = price * supply - (middle_price * middle_supply)[zone]
        self.weights = self._add_columns(gain - self._paid_to_others, 0.0, 1.0)
        levels, self._balances = (self._add_rows(-along, -along) for along in (middle_price, middle_supply))
        price, supply = price - middle_price[zone], supply - middle_supply[zone]
        self._put(self._equations(self.count, 1.0)[zone], self.weights, 1.0)
        self.outputs = self._add_columns(-period.cost, period.least, period.size)
        self.prices = self._add_columns(-self.by_zone(self.zone, period.contracted), self.low, self.high)
        self._injections = self._add_columns(np.zeros(self.count), -reach, reach)
        self._put(levels[zone], self.weights, price)
        self._put(levels, self.prices, -1.0)
        self._put(self._balances[zone], self.weights, supply)
        self._put(self._balances[self.own_zone], self.outputs, 1.0)
        self._put(self._balances, self._injections, -1.0)
        if period.balances is None:
            self._put(self._equations(self.island.max() + 1)[self.island], self._injections, 1.0)
        if (own := period.own_rows) is not None and len(own.low):
            self._put(self._add_rows(own.low, own.high)[own.terms.row], self.outputs[own.terms.col], own.terms.data)

    def _add_pairs(self) -> None:
        """Add the hull of each pair. Each limit and each side of a border has a slack and a dual, of which one must be
        zero."""
        period, start, end = self.period, self.zone[self.period.start], self.zone[self.period.end]
        limits, borders, width = len(self.priced), len(start), period.forward + period.reverse
        self.rents = np.r_[period.limit[self.priced], period.forward, period.reverse]
        gaps = np.maximum(np.r_[self.high[end] - self.low[start], self.high[start] - self.low[end]], 0)
        most_dual, most_slack = np.r_[self.box.most_dual[self.priced], gaps], self.box.most_slack[self.priced]
        most_slack = np.r_[most_slack, width, width]
        self.duals, self.slacks = (
            self._add_columns(-self.rents, 0.0, most_dual),
            self._add_columns(0.0, 0.0, most_slack),
        )
        flows, (limit, zone) = self._add_rows(self.rents[:limits], self.rents[:limits]), np.nonzero(self.effect)
        self._put(flows[limit], self._injections[zone], self.effect[limit, zone])
        self._put(flows, self.slacks[:limits], 1.0)
        # A zone's price is that of its island's first zone, less the duals times the difference in their effects.
        reference = np.unique(self.island, return_index=True)[1][self.island]
        others, relative = np.flatnonzero(reference != np.arange(self.count)), self.effect - self.effect[:, reference]
        formed, (limit, other) = self._equations(len(others)), np.nonzero(np.abs(relative[:, others]) > _SAME)
        self._put(formed, self.prices[others], 1.0)
        self._put(formed, self.prices[reference[others]], -1.0)
        self._put(formed[other], self.duals[limit], relative[limit, others[other]])
        if borders:
            self._add_borders(start, end, limits)
        both = np.flatnonzero((most_dual > 0) & (most_slack > 0))
        hull = self._add_rows(-np.inf, most_slack[both])
        hull_of = np.full(len(self.duals), -1)
        hull_of[both] = hull
        self.limits = Limits(self.duals[:limits], self.slacks[:limits], flows, hull_of[:limits])
        self._put(hull, self.slacks[both], 1.0)
        self._put(hull, self.duals[both], np.where(most_dual > 1e6 * most_slack, 0, most_slack)[both] / most_dual[both])

    def _add_borders(self, start: Positions, end: Positions, first: int) -> None:
        period = self.period
        transfers = self._add_columns(0.0, -period.reverse, period.forward)
        self._put(self._balances[start], transfers, -1.0)
        self._put(self._balances[end], transfers, 1.0)
        signs, twice = np.repeat([1.0, -1.0], len(start)), np.tile(np.arange(len(start)), 2)
        sides, splits = self._add_rows(self.rents[first:], self.rents[first:]), self._equations(len(start))
        self._put(sides, transfers[twice], signs)
        self._put(sides, self.slacks[first:], 1.0)
        self._put(splits, self.prices[start], 1.0)
        self._put(splits, self.prices[end], -1.0)
        self._put(splits[twice], self.duals[first:], signs)

    def _add_duality_cut(self) -> Positions:
        """Add the cut from strong duality. What the others leave is really price x output, so it is at least that
        product's lower envelope."""
        period, (sellers, seller) = self.period, np.unique(self.own_zone, return_inverse=True)
        least, most = (self.by_zone(self.own_zone, mw)[sellers] for mw in (period.least, period.size))
        low, high = self.low[sellers], self.high[sellers]
        reach = np.maximum(most, -least) * np.maximum(np.abs(low), np.abs(high))
        revenues = self._add_columns(0.0, -reach, reach)
        for mw, price in ((least, low), (most, high)):
            rows = self._add_rows(-mw * price, np.inf)
            self._put(rows, revenues, 1.0)
            self._put(rows, self.prices[sellers], -mw)
            self._put(rows[seller], self.outputs, -price[seller])
        total = self._add_rows(-np.inf, np.full(1, -self._at_middle))
        self._put(total, revenues, 1.0)
        self._put(total, self.weights, self._paid_to_others)
        self._put(total, self.duals, self.rents)
        return total

    def _add_balances(self, balances: Balances, duality_cut: Positions) -> None:
        """Add the equations, and how their duals and the limits' form the price of each island's first zone."""
        terms, firsts = balances.terms[:, self.island], np.unique(self.island, return_index=True)[1]
        rows, (equation, zone) = self._add_rows(balances.sides, balances.sides), np.nonzero(terms)
        self._put(rows[equation], self._injections[zone], terms[equation, zone])
        levels, formed = self._add_columns(balances.sides, balances.low, balances.high), self._equations(len(firsts))
        self._put(duality_cut, levels, -balances.sides)
        self._put(formed, self.prices[firsts], 1.0)
        for duals, entries in ((levels, -terms[:, firsts]), (self.duals, self.effect[:, firsts])):
            row, island = np.nonzero(entries)
            self._put(formed[island], duals[row], entries[row, island])

    @property
    def is_large(self) -> bool:
        return len(self.priced) > LIMITS_ALL_HELD

    @property
    def choices(self) -> int:
        """Return how much is left to branch on."""
        return int(np.maximum(self.last - self.first - 1, 0).sum() + (self.matrix.high[self.duals] > 0).sum())
