"""Warnings about input that is valid but probably not what was meant."""

from collections import defaultdict
from itertools import pairwise
from typing import Any

from ..errors import did_you_mean, quoted
from .grid import place
from .settings import Settings
from .tables import Rows

_MOST_OF_A_KIND = 5
_WIDEST_USUAL_ANGLE = 1.5  # radians across one line at full load


def likely_slips(tables: dict[str, Rows], settings: Settings) -> list[str]:
    kinds = [
        _per_unit_susceptances(tables) if settings.angle_limit != "none" else [],
        _rows_of_totals(tables),
        _closed_lines(tables["lines"]),
        _unreached_buses(tables),
        _units_without_blocks(tables),
        _falling_prices(tables["supply"]),
        _ramps_against_availability(tables, settings.periods, settings.period_hours),
    ]
    warnings = []
    for found in kinds:
        warnings += found[:_MOST_OF_A_KIND]
        if len(found) > _MOST_OF_A_KIND:
            warnings[-1] += f" (And {len(found) - _MOST_OF_A_KIND} more like it.)"
    return warnings


def _per_unit_susceptances(tables: dict[str, Rows]) -> list[str]:
    lines = tables["lines"]
    largest_block = max(tables["demand"].values("quantity"))
    suspects = [
        (number, row)
        for number, row in lines.numbered
        if min(row["capacity"] or largest_block, 10 * largest_block) > _WIDEST_USUAL_ANGLE * abs(row["susceptance"])
    ]
    return [
        f"{place(lines.source, number, 'susceptance')}: {row['susceptance']:g} MW per radian is so low that angle "
        "limits may bind first. If it is in per unit, multiply it by the base, often 100 MVA."
        for number, row in suspects
    ]


def _rows_of_totals(tables: dict[str, Rows]) -> list[str]:
    last_rows = [
        (rows, rows.table.columns[0].name, *rows.numbered[-1])
        for rows in tables.values()
        if rows.numbered and rows.table.key
    ]
    return [
        f"{place(rows.source, number, column)}: {quoted(row[column])} is read as a {column}. Delete a row of sums."
        for rows, column, number, row in last_rows
        if row[column].lower().rstrip(":") in ("total", "totals", "grand total", "total geral", "sum", "soma", "summe")
    ]


def _closed_lines(lines: Rows) -> list[str]:
    return [
        f"{place(lines.source, number, 'capacity')}: 0 holds the flow at zero and ties the two angles together. "
        "Leave it empty for no limit, or remove the row for a line out of service."
        for number, row in lines.numbered
        if row["capacity"] == 0
    ]


def _unreached_buses(tables: dict[str, Rows]) -> list[str]:
    reached = {
        bus
        for name in ("lines", "interconnectors")
        for end in ("from_bus", "to_bus")
        for bus in tables[name].values(end)
    }
    first_mentions: dict[str, str] = {}
    for rows in (tables["units"], tables["demand"]):
        for number, row in rows.numbered:
            if row["bus"] not in reached:
                first_mentions.setdefault(row["bus"], place(rows.source, number, "bus"))
    if not reached and len(first_mentions) == 1:
        return []
    return [
        f"{where}: no line reaches bus {quoted(bus)}, so it is an island."
        + (did_you_mean(bus, reached) if count < _MOST_OF_A_KIND else "")
        for count, (bus, where) in enumerate(first_mentions.items())
    ]


def _units_without_blocks(tables: dict[str, Rows]) -> list[str]:
    units, supplied = tables["units"], set(tables["supply"].values("unit"))
    return [
        f"{place(units.source, number, 'unit')}: {quoted(row['unit'])} has no block in {tables['supply'].source}."
        for number, row in units.numbered
        if row["unit"] not in supplied
    ]


def _falling_prices(supply: Rows) -> list[str]:
    curves: dict[tuple[str, int | None], list[tuple[int, dict[str, Any]]]] = defaultdict(list)
    for number, row in supply.numbered:
        curves[row["unit"], row["period"]].append((number, row))
    found: dict[str, str] = {}
    for (unit, _), curve in curves.items():
        if all(row["block"].isdecimal() for _, row in curve):
            curve.sort(key=lambda item: float(item[1]["block"]))
        for (_, before), (number, after) in pairwise(curve):
            if after["price"] < before["price"]:
                found.setdefault(
                    unit,
                    f"{place(supply.source, number, 'price')}: the price of unit {quoted(unit)} falls from "
                    f"{before['price']:g} to {after['price']:g}. The cheaper block runs first, whatever its name.",
                )
    return list(found.values())


def _ramps_against_availability(tables: dict[str, Rows], periods: int, hours: float) -> list[str]:
    availability = tables["availability"]
    factors = {(row["unit"], row["period"]): (number, row["factor"]) for number, row in availability.numbered}
    sizes: dict[tuple[str, int | None], float] = defaultdict(float)
    for _, row in tables["supply"].numbered:
        sizes[row["unit"], row["period"]] += row["quantity"]

    def available(unit: str, period: int) -> float:
        _, factor = factors.get((unit, period), factors.get((unit, None), (None, 1.0)))
        return (sizes[unit, period] + sizes[unit, None]) * factor

    found = []
    varying = set(availability.values("unit"))
    for unit in (row for _, row in tables["units"].numbered if row["unit"] in varying):
        name = unit["unit"]
        for ramp, sign, verb in (("ramp_down", -1, "falls"), ("ramp_up", 1, "rises")):
            changes = ((t, sign * (available(name, t) - available(name, t - 1))) for t in range(2, periods + 1))
            clash = next(
                ((t, mw) for t, mw in changes if unit[ramp] is not None and mw > unit[ramp] * hours + 1e-9), None
            )
            if clash:
                period, change = clash
                number, _ = factors.get((name, period), (None, 1.0))
                found.append(
                    f"{place(availability.source, number, 'factor')}: the availability of unit {quoted(name)} {verb} "
                    f"by {change:g} MW into period {period}, which contradicts its {ramp} of {unit[ramp]:g}. The ramp "
                    f"holds, so the unit cannot use all that is available in period {period - (sign < 0)}."
                )
    return found
