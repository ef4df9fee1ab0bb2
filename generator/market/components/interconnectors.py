"""Zonal borders and DC lines, whose flow the operator chooses."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from ..records import Border, Index, Values
from .interface import Columns, Component, Data, Fields, Limit, ResultTable

if TYPE_CHECKING:
    from ..from_case import CaseRows
    from ..lp_builder import LPBuilder
    from ..model import Market


class Interconnectors(Component):
    by_period = ("borders",)
    in_mw = ("transfer",)
    limits = (Limit("transfer_max", "border_full"), Limit("transfer_min", "border_full_back"))

    def read(self, case: CaseRows, earlier: Fields) -> Fields:
        borders: dict[int, dict[str, Border]] = {t: {} for t in case.periods}
        columns, label = "period interconnector from_bus to_bus capacity reverse_capacity", case.label
        for t, name, start, end, forward, reverse in case.rows("interconnectors", columns):
            borders[t][label[name]] = Border(label[start], label[end], forward, reverse)
        return {"borders": borders}

    def rescaled(self, market: Market, price: float, power: float) -> Fields:
        borders = {
            t: {
                name: Border(b.start, b.end, b.capacity * power, b.reverse_capacity * power)
                for name, b in named.items()
            }
            for t, named in market.borders.items()
        }
        return {"borders": borders}

    def add_to_lp(self, market: Market, lp: LPBuilder) -> None:
        borders = _by_index(market)
        transfers = lp.add_columns("transfer", list(borders))
        lp.add_injections(((t, border.start) for (t, _), border in borders.items()), transfers, -1.0)
        lp.add_injections(((t, border.end) for (t, _), border in borders.items()), transfers, 1.0)
        least, most = [-b.reverse_capacity for b in borders.values()], [b.capacity for b in borders.values()]
        lp.add_limits("transfer", list(borders), least, most)

    def switches(self, market: Market) -> dict[str, bool]:
        return {"interconnectors": any(market.borders.values())}

    def data(self, market: Market) -> Iterator[Data]:
        if borders := _by_index(market):
            ends = ((name, border.start, border.end) for name, border in market.borders[market.periods[0]].items())
            yield Columns("export_bus import_bus", ends, "INTERCONNECTORS")
            capacities = ((*index, border.capacity, border.reverse_capacity) for index, border in borders.items())
            yield Columns("forward_capacity reverse_capacity", capacities)

    def rents(self, market: Market, values: Values) -> dict[str, float]:
        price, borders = values["price"], _by_index(market).items()
        rents = ((price[t, b.end] - price[t, b.start]) * values["transfer"][t, name] for (t, name), b in borders)
        return {"congestion rent": sum(rents)}

    def tables(self, market: Market) -> Iterator[ResultTable]:
        if borders := _by_index(market):
            columns = {"flow": ("transfer",), "shadow_price": ("transfer_max_dual", "transfer_min_dual")}
            yield ResultTable("interconnector_flows", "interconnector", list(borders), columns)


def _by_index(market: Market) -> dict[Index, Border]:
    return {(t, name): border for t, named in market.borders.items() for name, border in named.items()}
