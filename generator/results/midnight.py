"""The state in which a day leaves the company's plants, and in which the next one finds them."""

import math
from typing import Any

import numpy as np
import pandas as pd

from ..case import views
from ..case.case import Case, with_tables
from ..market.matrix import Vector

State = dict[str, tuple[float, float]]  # each plant's `initial_output` and `initial_hours`
_ROUNDING = 1e-6  # MW


def state_after(fleet: Case, outputs: dict[str, Vector]) -> State:
    """Return the state after these MW by period. Hours beyond a plant's least time on or off do not count."""
    state = {}
    for plant in views.plants(fleet).to_dict("records"):
        path = outputs.get(plant["unit"], np.zeros(fleet.periods))
        switches = np.flatnonzero(np.diff(np.r_[plant["initial_output"], path] > _ROUNDING))
        periods, before = (len(path) - int(switches[-1]), 0.0) if len(switches) else (len(path), plant["initial_hours"])
        hours = min(before + periods * fleet.period_hours, max(plant["min_up_hours"], plant["min_down_hours"]))
        state[plant["unit"]] = round(float(path[-1]), 6) + 0.0, hours
    return state


def starting_from(state: State, case: Case) -> Case:
    """Return the case with its plants in this state before the first period."""
    if not state:
        return case
    units = case.units.copy()
    for at, column in enumerate(("initial_output", "initial_hours")):
        given = units[column] if column in units else [math.nan] * len(units)
        units[column] = [
            state[name][at] if name in state else old for name, old in zip(units["unit"], given, strict=True)
        ]
    return with_tables(case, {"units": units}, case.times)


def plants_at_midnight(fleet: Case, plan: pd.DataFrame) -> dict[str, Any]:
    """Return the entry of a summary that says how the plan leaves each plant, if the fleet has any."""
    rows = dict(list(plan.groupby("unit")))
    state = state_after(fleet, {str(name): each["most_mw"].to_numpy() for name, each in rows.items()})
    left = {
        name: {
            "least_mw": abs(float(rows[name]["least_mw"].iloc[-1])) if most else 0.0,
            "most_mw": most,
            "hours": hours,
        }
        for name, (most, hours) in state.items()
    }
    return {"at_midnight": left} if left else {}
