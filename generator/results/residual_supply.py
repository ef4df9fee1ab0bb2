"""Whether each zone could do without a company: its rivals' capacity there, with what could be imported.

A zone is a set of buses that lines join. A pocket of them that the lines keep short without the company is a zone of
its own. Lines count as pipes of their capacity, which can only overstate the supply, so a pivotal company surely is.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from ..case import views
from ..case.case import Case
from ..market.matrix import Mask, Vector

_PARTS_OF_THE_CAPACITY = 1e8  # the flow is found in whole numbers of 32 bits
_SHORT = 1e-6  # as a share of what is consumed, beyond the rounding
COLUMNS = ["period", "zone", "owner", "residual_supply_index", "pivotal"]


def residual_supply(case: Case, supply: pd.DataFrame, demand: pd.DataFrame) -> pd.DataFrame:
    """`supply` has the period, bus, owner and quantity of what can be sold, and `demand` the MW `used`."""
    buses, borders = pd.Index(views.buses(case)), views.borders(case)
    lines = views.in_every_period(case.lines.assign(period=None), case.periods)

    def nodes(table: pd.DataFrame, bus: str) -> np.ndarray:
        return (table["period"].to_numpy(dtype=int) - 1) * len(buses) + buses.get_indexer(pd.Index(table[bus]))

    def by_bus(table: pd.DataFrame, column: str) -> Vector:
        sums = np.bincount(nodes(table, "bus"), table[column], case.periods * len(buses))
        return sums.reshape(case.periods, -1).astype(float)

    joined, across = (np.array([nodes(table, "from_bus"), nodes(table, "to_bus")]) for table in (lines, borders))
    ratings = lines["capacity"].fillna(np.inf)
    limits = np.r_[ratings, ratings, borders["capacity"], borders["reverse_capacity"]].astype(float)
    grid = _Grid(np.hstack([joined, joined[::-1], across, across[::-1]]), limits, joined, by_bus(demand, "used"))
    rows = [
        (t, buses[int(zone.argmax())] + f" and {zone.sum() - 1} more" * bool(zone.sum() > 1), owner, index)
        for owner in views.acting(case)
        for t, zone, index in grid.indices(by_bus(supply[supply["owner"] != owner], "quantity"))
    ]
    rows.sort(key=lambda row: row[0])
    kinds = dict(zip(COLUMNS, ("int64", "str", "str", "float64", "float64"), strict=True))
    return pd.DataFrame([(*row, row[-1] < 1 - _SHORT) for row in rows], columns=COLUMNS).astype(kinds)


@dataclass
class _Grid:
    """A node is a bus in a period, so that one flow serves all periods. Its source and sink are numbered after them."""

    links: np.ndarray  # from a node, and to one
    limits: Vector
    lines: np.ndarray  # those links that join a zone, one way
    consumed: Vector  # by period and bus

    def indices(self, capacity: Vector) -> Iterator[tuple[int, Mask, float]]:
        """With their period and buses, of the zones that consume. Other zones are served first."""
        zones = self._zones(capacity)
        is_left = self.consumed > _SHORT * self.consumed.sum(axis=1, keepdims=True)
        while (has_one := is_left.any(axis=1)).any():
            first = np.where(is_left, zones, zones.size).min(axis=1, keepdims=True)
            zone, could_get, is_left = zones == first, capacity.sum(axis=1), is_left & (zones != first)
            is_whole = zone.all(axis=1)
            if (has_one & ~is_whole).any():
                with_it, without = (self._flow(capacity, np.where(zone, mw, self.consumed))[0] for mw in (np.inf, 0.0))
                could_get = np.where(is_whole, could_get, with_it - without)
            for at in np.flatnonzero(has_one).tolist():
                yield (
                    at + 1,
                    zone[at],
                    round(could_get[at] / self.consumed[at, zone[at]].sum(), 9 if is_whole[at] else 6),
                )

    def _zones(self, capacity: Vector) -> np.ndarray:
        count, (start, end) = capacity.size, self.lines
        if not len(start):
            return np.arange(count).reshape(capacity.shape)
        served, room = self._flow(capacity, self.consumed)
        is_short = np.repeat(served < self.consumed.sum(axis=1) * (1 - _SHORT), capacity.shape[1])
        is_short[sparse.csgraph.breadth_first_order(room > 0, count, return_predecessors=False)[1:]] = False
        kept = is_short[start] == is_short[end]
        within = sparse.csr_array((np.ones(kept.sum()), (start[kept], end[kept])), (count, count))
        return sparse.csgraph.connected_components(within, directed=False)[1].reshape(capacity.shape)

    def _flow(self, capacity: Vector, wanted: Vector) -> tuple[Vector, sparse.csr_array]:
        """The most that can be served in each period, and the room that is then left on each link."""
        count, totals = capacity.size, np.where(capacity.any(axis=1), capacity.sum(axis=1), 1.0)
        nodes, source, sink = np.arange(count), np.full(count, count), np.full(count, count + 1)
        ends = np.hstack([self.links, [source, nodes], [nodes, sink]])
        shares = np.r_[self.limits, capacity.ravel(), wanted.ravel()] / totals[ends.min(axis=0) // capacity.shape[1]]
        graph = sparse.csr_array((shares, tuple(ends)), (count + 2,) * 2)
        graph.data = np.ceil(np.minimum(graph.data, 2) * _PARTS_OF_THE_CAPACITY).astype(np.int32)
        flow = sparse.csgraph.maximum_flow(graph, count, count + 1).flow
        served = flow[[count]].toarray()[0, :count].reshape(capacity.shape).sum(axis=1)
        return served * totals / _PARTS_OF_THE_CAPACITY, graph - flow
