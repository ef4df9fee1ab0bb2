"""Generating units: their blocks, forced outputs, ramps and energy limits, and the starts of the company's plants."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from ..matrix import Vector
from ..records import Block, Index, Plant, Trade, Unit, Values
from .interface import (
    Columns,
    Component,
    Data,
    Fields,
    Finite,
    Limit,
    Members,
    add_blocks,
    block_data,
    read_blocks,
    rescaled_blocks,
)

if TYPE_CHECKING:
    from ..from_case import CaseRows
    from ..lp_builder import LPBuilder
    from ..model import Market

_ROUNDING = 1e-9
_FIELDS = ("ramps_up", "ramps_down")  # each lists the later period and the unit
_OFF = 1e-6  # in working units
_NEXT_TO_NOTHING = 1e-5  # the share of its capacity that a unit with no stable output gives, to stay on


class Units(Component):
    by_period = ("supply",)
    in_mw = ("output",)
    limits = (Limit("output_max", "supply_full"), Limit("output_min", "supply_idle"))

    def read(self, case: CaseRows, earlier: Fields) -> Fields:
        units, label, hours = {}, case.label, case.period_hours
        columns = "unit bus own ramp_up ramp_down energy_limit min_output initial_output"
        for name, bus, is_own, up, down, energy, least, initial in case.rows("units", columns):
            units[label[name]] = Unit(label[bus], is_own, up * hours, down * hours, energy / hours, least, initial)
        blocks = read_blocks(case, "supply", "unit")
        if any(unit.is_forced for unit in units.values()):
            blocks = {t: with_forced_outputs(listed, units, t) for t, listed in blocks.items()}
        return {"units": units, "supply": blocks}

    def rescaled(self, market: Market, price: float, power: float) -> Fields:
        units = {
            name: Unit(bus, own, *(mw * power for mw in limits)) for name, (bus, own, *limits) in market.units.items()
        }
        return {"units": units, "supply": rescaled_blocks(market.supply, price, power)}

    def add_to_lp(self, market: Market, lp: LPBuilder) -> None:
        add_blocks(lp, "output", market.supply, 1.0, lp.offers)

    def switches(self, market: Market) -> dict[str, bool]:
        return {"must_run": any(unit.is_forced for unit in market.units.values())}

    def data(self, market: Market) -> Iterator[Data]:
        units = market.units
        yield Columns("unit_bus", ((name, unit.bus) for name, unit in units.items()), "UNITS")
        yield Members("OWN_UNITS", (name for name, unit in units.items() if unit.own))
        yield from block_data(market.supply, units, "UNIT_BLOCKS", "SUPPLY", "supply_size supply_price")
        if market.features.must_run:
            forced = ((t, b.holder, b.name, b.least) for t, blocks in market.supply.items() for b in blocks if b.least)
            yield Columns("must_run", forced)

    def trades(self, market: Market) -> Iterator[tuple[Index, Trade]]:
        return ((index, Trade(block, "output", index, 1)) for index, block in market.own_blocks.items())


def with_forced_outputs(
    blocks: list[Block], units: dict[str, Unit], t: int, offer: Callable[[Block], float] = lambda block: block.price
) -> list[Block]:
    """State a unit's minimum output, and its ramps from its initial output, as limits on its blocks. The operator would
    fill the cheapest first anyway."""
    limited, before = list(blocks), dict.fromkeys((block.holder for block in blocks), 0.0)
    forced = [at for at, block in enumerate(blocks) if units[block.holder].is_forced]
    for at in sorted(forced, key=lambda at: offer(blocks[at])):
        block = blocks[at]
        whole, ahead = block.size + block.out_of_reach, before[block.holder]
        least, most = (min(max(end - ahead, 0.0), whole) for end in units[block.holder].output_limits(t))
        limited[at] = block._replace(size=most, least=min(least, most), out_of_reach=whole - most)
        before[block.holder] += whole
    return limited


class Ramps(Component):
    limits = (Limit("rise_max", "rising"), Limit("fall_max", "falling"))

    def read(self, case: CaseRows, earlier: Fields) -> Fields:
        every = [(t, name, unit) for t in case.periods[1:] for name, unit in earlier["units"].items()]
        return {
            "ramps_up": tuple((t, name) for t, name, unit in every if unit.ramp_up < math.inf),
            "ramps_down": tuple((t, name) for t, name, unit in every if unit.ramp_down < math.inf),
        }

    def within(self, market: Market, periods: tuple[int, ...]) -> Fields:
        inside = set(periods)
        return {
            name: tuple((t, u) for t, u in getattr(market, name) if t in inside and t - 1 in inside) for name in _FIELDS
        }

    def shifted(self, market: Market, by: int) -> Fields:
        return {name: tuple((t + by, u) for t, u in getattr(market, name)) for name in _FIELDS}

    def joined_periods(self, market: Market) -> set[int]:
        return {t for t, _ in market.ramps_up + market.ramps_down}

    def without_idle_limits(self, market: Market) -> Fields:
        units, capacity = market.units, market.capacity if self.joined_periods(market) else {}
        return {
            "ramps_up": tuple((t, u) for t, u in market.ramps_up if units[u].ramp_up < capacity[t, u] - _ROUNDING),
            "ramps_down": tuple(
                (t, u) for t, u in market.ramps_down if units[u].ramp_down < capacity[t - 1, u] - _ROUNDING
            ),
        }

    def add_to_lp(self, market: Market, lp: LPBuilder) -> None:
        for name, ramps, sign in (("rise_max", market.ramps_up, 1.0), ("fall_max", market.ramps_down, -1.0)):
            limits = [market.units[u].ramp_up if sign > 0 else market.units[u].ramp_down for _, u in ramps]
            for row, (t, u) in zip(lp.add_rows(name, list(ramps), -math.inf, limits), ramps, strict=True):
                lp.add_output(row, t, u, sign)
                lp.add_output(row, t - 1, u, -sign)

    def data(self, market: Market) -> Iterator[Data]:
        for name in ("ramp_up", "ramp_down"):
            yield Finite(name, {(unit,): mw for unit, mw in _per_hour(market, name).items()})
        yield Members("RAMPS_UP", market.ramps_up)
        yield Members("RAMPS_DOWN", market.ramps_down)


def _per_hour(market: Market, ramp: str) -> dict[str, float]:
    return {name: getattr(unit, ramp) / market.scale.hours for name, unit in market.units.items()}


class EnergyLimits(Component):
    limits = (Limit("energy_max", "water_used"),)

    def read(self, case: CaseRows, earlier: Fields) -> Fields:
        return {"hydro": tuple(name for name, unit in earlier["units"].items() if unit.energy_limit < math.inf)}

    def within(self, market: Market, periods: tuple[int, ...]) -> Fields:
        return {"hydro": market.hydro if periods == market.periods else ()}

    def joined_periods(self, market: Market) -> set[int]:
        return set(market.periods) if market.hydro else set()

    def without_idle_limits(self, market: Market) -> Fields:
        available = {u: sum(market.capacity[t, u] for t in market.periods) for u in market.hydro}
        return {"hydro": tuple(u for u in market.hydro if market.units[u].energy_limit < available[u] - _ROUNDING)}

    def add_to_lp(self, market: Market, lp: LPBuilder) -> None:
        for name, own in [("energy_max", False)] + ([("own_energy_max", True)] if lp.with_company else []):
            held = [u for u in market.hydro if market.units[u].own == own]
            rows = lp.add_rows(name, [(u,) for u in held], -math.inf, [market.units[u].energy_limit for u in held])
            for row, u in zip(rows, held, strict=True):
                for t in market.periods:
                    lp.add_output(row, t, u, 1.0)

    def switches(self, market: Market) -> dict[str, bool]:
        return {"hydro": bool(market.hydro)}

    def data(self, market: Market) -> Iterator[Data]:
        if market.hydro:
            yield Members("HYDRO_UNITS", market.hydro)
            yield Finite("energy_limit", {(unit,): mwh for unit, mwh in _in_mwh(market).items()})


def _in_mwh(market: Market) -> dict[str, float]:
    return {unit: market.units[unit].energy_limit * market.scale.hours for unit in market.hydro}


class Plants(Component):
    def read(self, case: CaseRows, earlier: Fields) -> Fields:
        plants, hours = {}, case.period_hours
        columns = "unit start_cost min_stable_output min_output ramp_up ramp_down min_up_hours min_down_hours"
        for name, cost, stable, least, up, down, *times, initial, before in case.rows(
            "plants", f"{columns} initial_output initial_hours"
        ):
            on, off = (max(1, _whole_periods(time, hours)) for time in times)
            held = _whole_periods(max(times[0 if initial > 0 else 1] - before, 0.0), hours)
            limits = stable, least, up * hours, down * hours, on, off, initial, held
            plants[case.label[name]] = Plant(cost / hours, *limits, _no_load(case, name))
        return {"plants": plants}

    def switches(self, market: Market) -> dict[str, bool]:
        plants = market.plants.values()
        return {"no_load": any(p.no_load for p in plants), "held_at_first": any(p.periods_held for p in plants)}

    def rescaled(self, market: Market, price: float, power: float) -> Fields:
        def rescaled(plant: Plant) -> Plant:
            in_mw = {name: getattr(plant, name) * power for name in ("stable", "minimum", "rise", "fall", "initial")}
            no_load = tuple(cost * price * power for cost in plant.no_load)
            return plant._replace(start_cost=plant.start_cost * price * power, no_load=no_load, **in_mw)

        return {"plants": {name: rescaled(plant) for name, plant in market.plants.items()}}


def _whole_periods(time: float, hours: float) -> int:
    return math.ceil(time / hours - 1e-9)


def _no_load(case: CaseRows, unit: str) -> tuple[float, ...]:
    blocks = case.tables["supply"]
    if "no_load" not in blocks:
        return ()
    costs = blocks[blocks["unit"] == unit].groupby("period")["no_load"].sum().reindex(case.periods, fill_value=0.0)
    return tuple(costs.tolist()) if costs.any() else ()


def plant_data(market: Market) -> dict[str, dict[Index, float]]:
    """Return the parameters of own_plants.j2."""
    data: dict[str, dict[Index, float]] = {}
    for name, plant in market.plants.items():
        least = plant.stable or _NEXT_TO_NOTHING * float(available(market, name).max())
        for parameter, value in (
            ("cost_of_a_start", plant.start_cost * market.scale.hours),
            ("least_while_on", float(f"{least:.12g}") * plant.is_committed),
            ("least_ever", plant.minimum),
            ("most_rise", plant.rise),
            ("most_fall", plant.fall),
            ("periods_on", plant.periods_up),
            ("periods_off", plant.periods_down),
            ("output_before", plant.initial),
            ("periods_held", plant.periods_held),
        ):
            data.setdefault(parameter, {})[name,] = value
        for t, cost in zip(market.periods, plant.no_load_in(market.periods), strict=True):
            data.setdefault("cost_while_on", {})[t, name] = cost * market.scale.hours
    return data


def available(market: Market, unit: str) -> Vector:
    return np.array([market.capacity[t, unit] for t in market.periods])


def plant_outputs(market: Market, values: Values) -> dict[str, Vector]:
    totals = market.totals_traded(values)
    return {name: np.array([totals[t, name, 1] for t in market.periods]) for name in market.plants}


def starts(plant: Plant, outputs: Vector) -> Vector:
    """Return 1 for each period in which a plant starts, and otherwise 0."""
    return np.maximum(np.diff(1.0 * (np.r_[plant.initial, outputs] > _OFF)), 0.0)


def start_costs(market: Market, outputs: dict[str, Vector]) -> Vector:
    """Return what the plants' starts and no-load costs come to in each period."""
    costs = (
        plant.start_cost * starts(plant, outputs[name]) + (outputs[name] > _OFF) * plant.no_load_in(market.periods)
        for name, plant in market.plants.items()
    )
    return sum(costs, np.zeros(len(market.periods)))


def broken_limits(market: Market, outputs: dict[str, Vector]) -> Iterator[tuple[str, str, int]]:
    """Yield each unit, column and period in which these outputs break a limit."""
    for name, plant in market.plants.items():
        path = np.r_[plant.initial, outputs[name]]
        is_on, moves = path > _OFF, np.diff(path)
        switches = np.flatnonzero(np.diff(is_on))
        is_a_run = is_on[switches]  # of the stretch that each switch ends
        is_early = np.r_[
            switches[:1] < plant.periods_held,
            np.diff(switches) < np.where(is_a_run[1:], plant.periods_up, plant.periods_down),
        ]
        rise = np.where(is_on[:-1], plant.rise, max(plant.rise, plant.stable))
        fall = np.where(is_on[1:], plant.fall, max(plant.fall, plant.stable))
        places = {
            "min_stable_output": np.flatnonzero(is_on[1:] & (path[1:] < plant.stable - _OFF)),
            "min_output": np.flatnonzero(path[1:] < np.minimum(plant.minimum, available(market, name)) - _OFF),
            "ramp_up": np.flatnonzero(moves > rise + _OFF),
            "ramp_down": np.flatnonzero(-moves > fall + _OFF),
            "min_up_hours": switches[is_early & is_a_run],
            "min_down_hours": switches[is_early & ~is_a_run],
        }
        yield from ((name, column, market.periods[at]) for column, found in places.items() for at in found)
