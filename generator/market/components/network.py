"""Buses, the lines whose flows follow their angles, and the interconnectors whose flows the operator chooses."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

from ..records import Border, Index, Line
from .interface import Columns, Component, Data, Fields, Finite, Limit, Members, ResultTable

if TYPE_CHECKING:
    from ..from_case import CaseRows
    from ..lp_builder import LPBuilder
    from ..model import Market

_MANY_BUSES = 100  # beyond this, AMPL may take longer over the sets at each bus than a solver over the LP


class Network(Component):
    in_mw, in_radians = ("flow",), ("angle",)
    limits = (
        Limit("flow_max", "line_full"),
        Limit("flow_min", "line_full_back"),
        Limit("angle_max", "angle_high", in_radians=True),
        Limit("angle_min", "angle_low", in_radians=True),
        Limit("flow_law"),
        Limit("reference_angle", in_radians=True),
    )

    def read(self, case: CaseRows, earlier: Fields) -> Fields:
        lines, label = {}, case.label
        for name, start, end, susceptance, capacity in case.rows("lines", "line from_bus to_bus susceptance capacity"):
            lines[label[name]] = Line(
                label[start], label[end], susceptance, math.inf if math.isnan(capacity) else capacity
            )
        buses, references = (tuple(label[bus] for bus in names) for names in (case.buses, case.reference_buses))
        return {"lines": lines, "buses": buses, "references": references, "angle_limit": case.angle_limit}

    def rescaled(self, market: Market, price: float, power: float) -> Fields:
        lines = {
            name: line._replace(susceptance=line.susceptance * power, capacity=line.capacity * power)
            for name, line in market.lines.items()
        }
        return {"lines": lines}

    def add_to_lp(self, market: Market, lp: LPBuilder) -> None:
        indices, lines = market.in_every_period(market.lines), list(market.lines.values()) * len(market.periods)
        flows, laws = lp.add_columns("flow", indices), lp.add_rows("flow_law", indices, 0.0, 0.0)
        lp.add_columns("angle", market.in_every_period(market.buses))
        angle = lp.columns["angle"]
        lp.add_entries(laws, flows, 1.0)
        for end, sign in (("start", -1.0), ("end", 1.0)):
            places = market.in_every_period([getattr(line, end) for line in market.lines.values()])
            lp.add_injections(places, flows, sign)
            lp.add_entries(laws, map(angle.__getitem__, places), [sign * line.susceptance for line in lines])
        limited = {index: line.capacity for index, line in zip(indices, lines, strict=True) if line.capacity < math.inf}
        lp.add_limits("flow", list(limited), [-mw for mw in limited.values()], list(limited.values()))
        if market.angle_limit < math.inf:
            lp.add_limits("angle", list(angle), -market.angle_limit, market.angle_limit)
        references = market.in_every_period(market.references)
        lp.add_entries(lp.add_rows("reference_angle", references, 0.0, 0.0), map(angle.__getitem__, references), 1.0)

    def switches(self, market: Market) -> dict[str, bool]:
        return {
            "angle_limit_given": market.angle_limit not in (math.pi, math.inf),
            "free_angles": market.angle_limit == math.inf,
            "many_buses": len(market.buses) > _MANY_BUSES,
        }

    def data(self, market: Market) -> Iterator[Data]:
        lines = market.lines.items()
        yield Members("BUSES", market.buses)
        yield Members("REFERENCE_BUSES", market.references)
        ends = ((name, line.start, line.end, line.susceptance) for name, line in lines)
        yield Columns("from_bus to_bus susceptance", ends, "LINES")
        yield Finite("capacity", {(name,): line.capacity for name, line in lines})
        if market.features.angle_limit_given:
            yield Finite("angle_limit", {(): market.angle_limit})

    def tables(self, market: Market) -> Iterator[ResultTable]:
        buses, shadow_price = market.in_every_period(market.buses), ("flow_max_dual", "flow_min_dual")
        yield ResultTable("prices", "bus", buses, {"price": ("price",)})
        yield ResultTable("angles", "bus", buses, {"angle": ("angle",)})
        yield ResultTable(
            "flows", "line", market.in_every_period(market.lines), {"flow": ("flow",), "shadow_price": shadow_price}
        )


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

    def tables(self, market: Market) -> Iterator[ResultTable]:
        if borders := _by_index(market):
            columns = {"flow": ("transfer",), "shadow_price": ("transfer_max_dual", "transfer_min_dual")}
            yield ResultTable("interconnector_flows", "interconnector", list(borders), columns)


def _by_index(market: Market) -> dict[Index, Border]:
    return {(t, name): border for t, named in market.borders.items() for name, border in named.items()}
