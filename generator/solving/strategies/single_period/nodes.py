"""What the relaxation and the tree know of a market: nodes that each have a price, and the rows that join them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ....market.islands import most_effect
from ....market.linear_market import Positions
from ....market.matrix import Mask, Vector
from ....market.ranges import round_all_up


@dataclass(frozen=True)
class Box:
    """Ranges of the buses' prices, and of both sides of each limit. A limit whose dual is zero is out of the model."""

    low: Vector
    high: Vector
    most_dual: Vector
    most_slack: Vector

    @property
    def priced(self) -> Mask:
        return self.most_dual > 0


class Balances(NamedTuple):
    """`terms @ (each island's injections) = sides`, with the range of each equation's dual."""

    terms: Vector
    sides: Vector
    low: Vector
    high: Vector


class OwnRows(NamedTuple):
    """The company's own limits, on its trades."""

    terms: sparse.coo_array
    low: Vector
    high: Vector


class Nodes:
    """A bus is a set of columns that face one price. Buses that stand alike in every equation form an island. The
    limits are one-sided: `effect @ injections <= limit`."""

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

    def released(self, box: Box) -> Box:
        """A limit that the injections at these prices cannot reach has no price."""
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
