"""The market's LP as a matrix. The bundled one is built straight from the numbers, since translating its text takes
far longer than solving it. A test holds the two to the same matrix."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse

from ...market.matrix import Matrix
from ...market.model import Index, Market
from ..rendering.forms import market_problem
from ..rendering.library import Templates
from .translator import translate


def market_matrix(
    templates: Templates, market: Market, offers: dict[Index, float] | None = None, with_company: bool = False
) -> Matrix:
    """By default the company offers at cost. `with_company` adds its own limits, as if the operator knew them."""
    offers = market.offers_at_cost() if offers is None else offers
    if templates.own:
        return translate(market_problem(templates, market, offers, with_company))
    lp = _Builder()
    lp.add_rows("balance", [(t, bus) for t in market.periods for bus in market.buses], 0.0, 0.0)
    _add_blocks(lp, market, offers)
    _add_network(lp, market)
    _add_borders(lp, market)
    _add_links(lp, market, with_company)
    return lp.matrix()


class _Builder:
    def __init__(self) -> None:
        self.columns: dict[str, dict[Index, int]] = {}
        self.rows: dict[str, dict[Index, int]] = {}
        self._column_data: tuple[list[float], ...] = ([], [], [])
        self._row_data: tuple[list[float], ...] = ([], [])
        self._entries: tuple[list[Any], ...] = ([], [], [])

    def add_columns(
        self, name: str, indices: list[Index], cost: Any = 0.0, low: Any = -math.inf, high: Any = math.inf
    ) -> range:
        return _add(self.columns, self._column_data, name, indices, (cost, low, high))

    def add_rows(self, name: str, indices: list[Index], low: Any, high: Any) -> range:
        return _add(self.rows, self._row_data, name, indices, (low, high))

    def add_entries(self, rows: Iterable[int], columns: Iterable[int], values: Any) -> None:
        _extend(self._entries, (listed := list(rows), list(columns), values), len(listed))

    def add_limits(self, name: str, indices: list[Index], least: list[float], most: list[float]) -> None:
        for side, ends in (("max", (-math.inf, most)), ("min", (least, math.inf))):
            rows = self.add_rows(f"{name}_{side}", indices, *ends)
            self.add_entries(rows, (self.columns[name][index] for index in indices), 1.0)

    def matrix(self) -> Matrix:
        (cost, low, high), (row_low, row_high) = (map(np.array, data) for data in (self._column_data, self._row_data))
        rows, columns, values = self._entries
        a = sparse.csr_array((np.array(values, float), (np.array(rows), np.array(columns))), (len(row_low), len(cost)))
        names = (np.repeat(np.array(list(x), object), list(map(len, x.values()))) for x in (self.columns, self.rows))
        integer = np.zeros(len(cost), dtype=bool)
        return Matrix(
            False,
            cost,
            0.0,
            a,
            row_low,
            row_high,
            low,
            high,
            integer,
            next(names),
            next(names),
            known_columns=self.columns,
            known_rows=self.rows,
        )


def _add(families: dict[str, Any], data: tuple[list[float], ...], name: str, indices: list[Index], new: Any) -> range:
    positions = range(len(data[0]), len(data[0]) + len(indices))
    if indices:
        families[name] = dict(zip(indices, positions, strict=True))
    _extend(data, new, len(indices))
    return positions


def _extend(lists: tuple[list[Any], ...], additions: Iterable[Any], count: int) -> None:
    for target, addition in zip(lists, additions, strict=True):
        target += addition if isinstance(addition, list) else [addition] * count


def _add_blocks(lp: _Builder, market: Market, offers: dict[Index, float]) -> None:
    balance = lp.rows["balance"]
    for name, by_period, sign in (("output", market.supply, 1.0), ("consumption", market.demand, -1.0)):
        blocks = [block for t in market.periods for block in by_period[t]]
        indices: list[Index] = [(t, b.holder, b.name) for t in market.periods for b in by_period[t]]
        asked = offers if sign > 0 else {}
        costs = [sign * asked.get(index, block.price) for index, block in zip(indices, blocks, strict=True)]
        columns = lp.add_columns(name, indices, costs, [b.least for b in blocks], [b.size for b in blocks])
        lp.add_entries((balance[t, b.bus] for t in market.periods for b in by_period[t]), columns, sign)


def _add_network(lp: _Builder, market: Market) -> None:
    balance, indices = lp.rows["balance"], [(t, name) for t in market.periods for name in market.lines]
    lines = list(market.lines.values()) * len(market.periods)
    flows, laws = lp.add_columns("flow", indices), lp.add_rows("flow_law", indices, 0.0, 0.0)
    lp.add_columns("angle", list(balance))
    angle = lp.columns["angle"]
    lp.add_entries(laws, flows, 1.0)
    for end, sign in ((0, -1.0), (1, 1.0)):
        places = [(t, line[end]) for t in market.periods for line in market.lines.values()]
        lp.add_entries(map(balance.__getitem__, places), flows, sign)
        lp.add_entries(laws, map(angle.__getitem__, places), [sign * line.susceptance for line in lines])
    limited = {index: line.capacity for index, line in zip(indices, lines, strict=True) if line.capacity < math.inf}
    lp.add_limits("flow", list(limited), [-mw for mw in limited.values()], list(limited.values()))
    if market.angle_limit < math.inf:
        lp.add_limits("angle", list(angle), [-market.angle_limit] * len(angle), [market.angle_limit] * len(angle))
    references: list[Index] = [(t, bus) for t in market.periods for bus in market.references]
    lp.add_entries(lp.add_rows("reference_angle", references, 0.0, 0.0), map(angle.__getitem__, references), 1.0)


def _add_borders(lp: _Builder, market: Market) -> None:
    borders: dict[Index, Any] = {(t, name): b for t in market.periods for name, b in market.borders[t].items()}
    transfers = lp.add_columns("transfer", list(borders))
    for end, sign in ((0, -1.0), (1, 1.0)):
        lp.add_entries((lp.rows["balance"][t, border[end]] for (t, _), border in borders.items()), transfers, sign)
    least, most = [-b.reverse_capacity for b in borders.values()], [b.capacity for b in borders.values()]
    lp.add_limits("transfer", list(borders), least, most)


def _add_links(lp: _Builder, market: Market, with_company: bool) -> None:
    if not (market.ramps_up or market.ramps_down or market.hydro):
        return
    units, outputs = market.units, dict[Index, list[int]]()
    for index, column in lp.columns.get("output", {}).items():
        outputs.setdefault(index[:2], []).append(column)

    def add_output(row: int, t: int, unit: str, sign: float) -> None:
        columns = outputs.get((t, unit), [])
        lp.add_entries([row] * len(columns), columns, sign)

    for name, ramps, sign in (("rise_max", market.ramps_up, 1.0), ("fall_max", market.ramps_down, -1.0)):
        limits = [units[u].ramp_up if sign > 0 else units[u].ramp_down for _, u in ramps]
        for row, (t, u) in zip(lp.add_rows(name, list(ramps), -math.inf, limits), ramps, strict=True):
            add_output(row, t, u, sign)
            add_output(row, t - 1, u, -sign)
    for name, own in [("energy_max", False)] + [("own_energy_max", True)] * with_company:
        held = [u for u in market.hydro if units[u].own == own]
        rows = lp.add_rows(name, [(u,) for u in held], -math.inf, [units[u].energy_limit for u in held])
        for row, u in zip(rows, held, strict=True):
            for t in market.periods:
                add_output(row, t, u, 1.0)
