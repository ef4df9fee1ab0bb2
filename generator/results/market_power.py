"""Measures of market power: withheld MW, the residual supply index of each zone, the Lerner index and the HHI.

A zone is a set of buses that lines join. A pocket of them that the lines keep short without the company is a zone of
its own. Lines count as pipes of their capacity, which can only overstate the supply, so a pivotal company surely is.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..case import views
from ..case.case import Case
from ..market.matrix import Mask, Vector
from ..market.scale import Scale
from .result import Result

_APART = 1e-6  # in working units
_PARTS_OF_THE_CAPACITY = 1e8  # the flow is found in whole numbers of 32 bits
_SHORT = 1e-6  # as a share of what is consumed, beyond the rounding
COLUMNS = ["period", "zone", "owner", "residual_supply_index", "pivotal"]
_RUNNING = 1e-6  # in working units
_NAME_OF_A_CROWD = re.compile(r"(the )?(rivals|others|competitors|rest|fringe|market|anonymous|unknown|not .*)", re.I)
_NAME_OF_ANY_RIVAL = re.compile(r"rival|other|competitor", re.I)
_UNITS_OF_A_CROWD, _BLOCKS_OF_A_PUBLISHED_CURVE = 10, 30


def blocks_in(result: Result) -> pd.DataFrame:
    """Return the supply blocks, with the MW `used`, their `offer` and the price `paid`."""
    dispatch = result.dispatch.drop(columns="owner").rename(columns={"quantity": "used"})
    blocks = views.supply_blocks(result.case).merge(dispatch, on=["period", "unit", "block"])
    return blocks.merge(result.prices.rename(columns={"price": "paid"}), on=["period", "bus"])


def withheld(case: Case, blocks: pd.DataFrame, offers: pd.DataFrame, scale: Scale) -> pd.Series:
    """Return the MW withheld of each of the supply `blocks`, which also have the MW `used` and the price `paid`."""
    own = blocks[blocks["own"]].sort_values("price", kind="stable")
    unused = (own["quantity"] - own["used"]).clip(lower=0) * (own["paid"] > own["price"] + _APART * scale.price)
    if not unused.any():
        return pd.Series(0.0, blocks.index)
    held = unused - _first(unused, [own["period"], own["unit"]], _passed_over(own, offers, scale))
    units = views.units_as_stated(case)
    has_limits = np.isfinite(units[["ramp_up", "ramp_down", "energy_limit"]].to_numpy()).any(axis=1)
    for _, unit in units[has_limits & units["unit"].isin(own["unit"][held > 0])].iterrows():
        its = own["unit"] == unit["unit"]
        held[its] = _deliverable(case, unit, own[its], held[its])
    return held.where(held > _APART * scale.power, 0.0).reindex(blocks.index, fill_value=0.0)


def _passed_over(own: pd.DataFrame, offers: pd.DataFrame, scale: Scale) -> Vector:
    """Return, for each block, the MW that its unit offered at the price and did not sell. They lost a tie, or met a
    limit of the operator's."""
    keys = list(zip(own["period"].tolist(), own["unit"].tolist(), strict=True))
    paid, left = dict(zip(keys, own["paid"].tolist(), strict=True)), dict.fromkeys(keys, 0.0)
    steps = (offers[column].tolist() for column in ("period", "unit", "quantity", "price"))
    for period, unit, mw, price in zip(*steps, strict=True):
        if mw > 0 and price <= paid.get((period, unit), -np.inf) + _APART * scale.price:
            left[period, unit] += mw
    for key, mw in zip(keys, own["used"].tolist(), strict=True):
        left[key] -= mw
    return np.array([left[key] for key in keys]).clip(min=0)


def _first(sizes: pd.Series, keys: list[pd.Series], total: pd.Series | Vector | float) -> pd.Series:
    """Return the part of each size that lies within the first `total` MW of its group."""
    return (total - (sizes.groupby(keys).cumsum() - sizes)).clip(0, sizes)


def _deliverable(case: Case, limits: pd.Series, blocks: pd.DataFrame, held: pd.Series) -> pd.Series:
    """Return the unused MW that could be delivered, along the highest path that keeps the ramps. Water that is left
    over goes to the best margins."""
    at, hours = blocks["period"].to_numpy() - 1, case.period_hours
    sold = np.bincount(at, blocks["used"], case.periods)
    path, before = sold + np.bincount(at, held, case.periods), limits["initial_output"]
    rise, fall = (max(limits[ramp] * hours, limits["min_stable_output"]) for ramp in ("ramp_up", "ramp_down"))
    for t in range(case.periods):
        before = path[t] = np.fmin(path[t], before + rise)
    for t in reversed(range(case.periods - 1)):
        path[t] = min(path[t], path[t + 1] + fall)
    held = _first(held, [blocks["period"]], (path - sold).clip(min=0)[at])
    best_first = (blocks["price"] - blocks["paid"]).sort_values(kind="stable").index
    water = max(limits["energy_limit"] / hours - sold.sum(), 0.0)
    return _first(held[best_first], [blocks["unit"][best_first]], water)[blocks.index]


def residual_supply(case: Case, supply: pd.DataFrame, demand: pd.DataFrame) -> pd.DataFrame:
    """Return each zone's residual supply index. `supply` has the period, bus, owner and quantity of what can be sold,
    and `demand` the MW `used`."""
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
        (t, buses[int(zone.argmax())] + (f" and {zone.sum() - 1} more" if zone.sum() > 1 else ""), owner, index)
        for owner in views.acting(case)
        for t, zone, index in grid.indices(by_bus(supply[supply["owner"] != owner], "quantity"))
    ]
    rows.sort(key=lambda row: row[0])
    kinds = dict(zip(COLUMNS, ("int64", "str", "str", "float64", "float64"), strict=True))
    return pd.DataFrame([(*row, row[-1] < 1 - _SHORT) for row in rows], columns=COLUMNS).astype(kinds)


@dataclass
class _Grid:
    """`_Grid` is a node is a bus in a period, so that one flow serves all periods. Its source and sink are numbered
    after them."""

    links: np.ndarray  # from a node, and to one
    limits: Vector
    lines: np.ndarray  # those links that join a zone, one way
    consumed: Vector  # by period and bus

    def indices(self, capacity: Vector) -> Iterator[tuple[int, Mask, float]]:
        """Yield the period, the buses and the index of each zone that consumes. Other zones are served first."""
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
        """Return the most that can be served in each period, and the room that is then left on each link."""
        count, totals = capacity.size, np.where(capacity.any(axis=1), capacity.sum(axis=1), 1.0)
        nodes, source, sink = np.arange(count), np.full(count, count), np.full(count, count + 1)
        ends = np.hstack([self.links, [source, nodes], [nodes, sink]])
        shares = np.r_[self.limits, capacity.ravel(), wanted.ravel()] / totals[ends.min(axis=0) // capacity.shape[1]]
        graph = sparse.csr_array((shares, tuple(ends)), (count + 2,) * 2)
        graph.data = np.ceil(np.minimum(graph.data, 2) * _PARTS_OF_THE_CAPACITY).astype(np.int32)
        flow = sparse.csgraph.maximum_flow(graph, count, count + 1).flow
        served = flow[[count]].toarray()[0, :count].reshape(capacity.shape).sum(axis=1)
        return served * totals / _PARTS_OF_THE_CAPACITY, graph - flow


def has_anonymous_rivals(supply: pd.DataFrame) -> bool:
    """Return whether an owner's name or curves show that it stands for many. An HHI would count them as one."""
    rivals = supply[~supply["own"]]
    return bool((rivals.groupby(["unit", "period"], sort=False).size() >= _BLOCKS_OF_A_PUBLISHED_CURVE).any()) or any(
        _NAME_OF_A_CROWD.fullmatch(str(owner))
        or (units >= _UNITS_OF_A_CROWD and _NAME_OF_ANY_RIVAL.fullmatch(str(owner)))
        for owner, units in rivals.groupby("owner")["unit"].nunique().items()
    )


def market_power(
    supply: pd.DataFrame, zones: pd.DataFrame, consumed: pd.Series, mw: float, per_mwh: float
) -> dict[str, pd.Series]:
    """Return each period's measures of market power. `supply` has each block's size, owner, cost, output and price, and
    `zones` the residual supply. `mw` and `per_mwh` are the working units."""
    count, period = len(consumed), supply["period"].to_numpy() - 1
    own, size, cost, used, paid = (supply[name].to_numpy() for name in ("own", "quantity", "price", "used", "paid"))
    holder = pd.factorize(supply["owner"])[0] * count + period

    def ratio(above: Any, below: Any, least: float) -> Any:
        return above / np.where(below > least, below, np.nan)

    def concentration(amounts: Any) -> Any:
        held = np.bincount(holder, amounts)
        squares = np.bincount(np.arange(len(held)) % count, held**2, count)
        return 10_000 * ratio(squares, np.bincount(period, amounts, count) ** 2, (_RUNNING * mw) ** 2)

    running, dearest = own & (used > _RUNNING * mw), np.full(count, -np.inf)
    np.maximum.at(dearest, period[running], cost[running])
    price = ratio(np.bincount(period, used * paid * running, count), np.bincount(period, used * running, count), 0.0)
    rivals, is_anonymous = np.bincount(period, size * ~own, count), has_anonymous_rivals(supply)
    indices = {
        "lerner_index": ratio(price - dearest, price, _RUNNING * per_mwh),
        "residual_supply_index": ratio(rivals, consumed.to_numpy(), _RUNNING * mw),
        "pivotal": zones.groupby("period")["pivotal"].max().reindex(consumed.index, fill_value=0.0),
        "hhi": np.nan if is_anonymous else concentration(used),
        "capacity_hhi": np.nan if is_anonymous else concentration(size),
    }
    return {name: pd.Series(values, index=consumed.index, dtype=float) for name, values in indices.items()}
