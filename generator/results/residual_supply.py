"""Whether each zone could do without a company: its rivals' capacity there, with what could be imported.

A zone is a set of buses that lines join. A pocket of them that the lines keep short without the company is a zone of
its own. Lines count as pipes of their capacity, which can only overstate the supply, so a pivotal company surely is.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from ..case import views
from ..case.case import Case
from ..market.matrix import Mask, Vector

_PARTS_OF_THE_CAPACITY = 1e8  # the flow is found in whole numbers of 32 bits
_SHORT = 1e-6  # as a share of what is consumed, beyond the rounding
COLUMNS = ["period", "zone", "owner", "residual_supply_index", "pivotal"]


def residual_supply(case: Case, supply: pd.DataFrame, demand: pd.DataFrame) -> pd.DataFrame:
    """`supply` has the period, bus, owner and quantity of what can be sold, and `demand` the MW `used`."""
    buses, borders = pd.Index(views.buses(case)), views.borders(case)

    def by_bus(table: pd.DataFrame, column: str) -> Vector:
        cells = (table["period"].to_numpy(dtype=int) - 1) * len(buses) + buses.get_indexer(pd.Index(table["bus"]))
        return np.bincount(cells, table[column], case.periods * len(buses)).reshape(case.periods, -1).astype(float)

    def ends(table: pd.DataFrame) -> np.ndarray:
        return np.array([buses.get_indexer(pd.Index(table[end])) for end in ("from_bus", "to_bus")])

    lines, consumed, rows = ends(case.lines), by_bus(demand, "used"), []
    ratings = case.lines["capacity"].fillna(np.inf).to_numpy(dtype=float)
    joined = sparse.csr_array((np.ones(len(ratings)), tuple(lines)), (len(buses), len(buses)))
    rivals = {owner: by_bus(supply[supply["owner"] != owner], "quantity") for owner in views.acting(case)}
    of_period, border_ends = borders.groupby("period").indices, ends(borders)
    forward, reverse = (borders[side].to_numpy(dtype=float) for side in ("capacity", "reverse_capacity"))
    for t in range(1, case.periods + 1):
        at = of_period.get(t, [])
        links = np.hstack([lines, lines[::-1], border_ends[:, at], border_ends[::-1, at]])
        grid = _Grid(links, np.r_[ratings, ratings, forward[at], reverse[at]], consumed[t - 1])
        for owner, capacity in rivals.items():
            for zone, index in grid.indices(capacity[t - 1], joined):
                name = buses[zone][0] + f" and {zone.sum() - 1} more" * bool(zone.sum() > 1)
                rows.append((t, name, owner, round(index, 9), float(index < 1 - _SHORT)))
    kinds = dict(zip(COLUMNS, ("int64", "str", "str", "float64", "float64"), strict=True))
    return pd.DataFrame(rows, columns=COLUMNS).astype(kinds)


class _Grid:
    """One period. The source and the sink of its flows are numbered after the buses."""

    def __init__(self, links: np.ndarray, limits: Vector, consumed: Vector) -> None:
        self.links, self.limits, self.consumed, self.count = links, limits, consumed, len(consumed)

    def indices(self, capacity: Vector, joined: sparse.csr_array) -> Iterator[tuple[Mask, float]]:
        """Of the zones that consume. Other zones are served first."""
        zones = self._zones(capacity, joined) if joined.nnz else np.arange(self.count)
        for zone in (zones == number for number in np.unique(zones[self.consumed > _SHORT * self.consumed.sum()])):
            if zone.all():
                yield zone, capacity.sum() / self.consumed.sum()
                continue
            with_it, without = (self._flow(capacity, np.where(zone, mw, self.consumed))[0] for mw in (np.inf, 0.0))
            yield zone, round((with_it - without) / self.consumed[zone].sum(), 6)

    def _zones(self, capacity: Vector, joined: sparse.csr_array) -> np.ndarray:
        served, room = self._flow(capacity, self.consumed)
        is_short = np.full(self.count + 2, served < self.consumed.sum() * (1 - _SHORT))
        if is_short.any():
            is_short[csgraph.breadth_first_order(room > 0, self.count, return_predecessors=False)] = False
        start, end = joined.nonzero()
        kept = is_short[start] == is_short[end]
        within = sparse.csr_array((np.ones(kept.sum()), (start[kept], end[kept])), joined.shape)
        return csgraph.connected_components(within, directed=False)[1]

    def _flow(self, capacity: Vector, wanted: Vector) -> tuple[float, sparse.csr_array]:
        """The most that can be served, and the room that is then left on each link."""
        buses, total = np.arange(self.count), capacity.sum() or 1.0
        source, sink = np.full(self.count, self.count), np.full(self.count, self.count + 1)
        ends = np.hstack([self.links, [source, buses], [buses, sink]])
        graph = sparse.csr_array((np.r_[self.limits, capacity, wanted], tuple(ends)), (self.count + 2,) * 2)
        graph.data = np.ceil(np.minimum(graph.data / total, 2) * _PARTS_OF_THE_CAPACITY).astype(np.int32)
        found = csgraph.maximum_flow(graph, self.count, self.count + 1)
        return found.flow_value * total / _PARTS_OF_THE_CAPACITY, graph - found.flow
