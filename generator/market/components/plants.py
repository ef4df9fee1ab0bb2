"""The company's units with starts, or with limits that the operator does not know. They are no part of its LP."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from ..matrix import Vector
from ..records import Index, Plant, Values
from .interface import Component, Fields

if TYPE_CHECKING:
    from ..from_case import CaseRows
    from ..model import Market

_ROUNDING = 1e-6  # in working units
_NEXT_TO_NOTHING = 1e-5  # the share of its capacity that a unit with no stable output gives, to stay on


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
    """The parameters of own_plants.j2."""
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
    """One in each period in which it starts."""
    return np.maximum(np.diff(1.0 * (np.r_[plant.initial, outputs] > _ROUNDING)), 0.0)


def start_costs(market: Market, outputs: dict[str, Vector]) -> Vector:
    """Return what the plants' starts and no-load costs come to in each period."""
    costs = (
        plant.start_cost * starts(plant, outputs[name]) + (outputs[name] > _ROUNDING) * plant.no_load_in(market.periods)
        for name, plant in market.plants.items()
    )
    return sum(costs, np.zeros(len(market.periods)))


def broken_limits(market: Market, outputs: dict[str, Vector]) -> Iterator[tuple[str, str, int]]:
    """Each unit, column and period in which these outputs break a limit."""
    for name, plant in market.plants.items():
        path = np.r_[plant.initial, outputs[name]]
        is_on, moves = path > _ROUNDING, np.diff(path)
        switches = np.flatnonzero(np.diff(is_on))
        is_a_run = is_on[switches]  # of the stretch that each switch ends
        is_early = np.r_[
            switches[:1] < plant.periods_held,
            np.diff(switches) < np.where(is_a_run[1:], plant.periods_up, plant.periods_down),
        ]
        rise = np.where(is_on[:-1], plant.rise, max(plant.rise, plant.stable))
        fall = np.where(is_on[1:], plant.fall, max(plant.fall, plant.stable))
        places = {
            "min_stable_output": np.flatnonzero(is_on[1:] & (path[1:] < plant.stable - _ROUNDING)),
            "min_output": np.flatnonzero(path[1:] < np.minimum(plant.minimum, available(market, name)) - _ROUNDING),
            "ramp_up": np.flatnonzero(moves > rise + _ROUNDING),
            "ramp_down": np.flatnonzero(-moves > fall + _ROUNDING),
            "min_up_hours": switches[is_early & is_a_run],
            "min_down_hours": switches[is_early & ~is_a_run],
        }
        yield from ((name, column, market.periods[at]) for column, found in places.items() for at in found)
