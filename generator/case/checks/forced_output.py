"""The output that minimum outputs and initial outputs force on a unit, and the input that makes that impossible."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ...errors import quoted
from .. import views
from ..tables.grid import place

_ROUNDING = 1e-9


def _forced_units(case: views.Tables) -> Iterator[tuple[Any, NDArray[np.float64]]]:
    """Each unit that has a minimum or an initial output, with its MW available in each period."""
    units = views.units(case)
    units = units[(units["min_output"] > 0) | units["initial_output"].notna()]
    if units.empty:
        return
    available = views.supply_blocks(case).groupby(["unit", "period"])["quantity"].sum().unstack()
    available = available.reindex(index=units["unit"], columns=range(1, case.periods + 1)).fillna(0.0)
    yield from zip(units.itertuples(), available.to_numpy(), strict=True)


def _envelope(unit: Any, available: NDArray[np.float64], hours: float) -> Iterator[tuple[float, float]]:
    """For each period, the least and the most that the unit can make, given the periods before."""
    low, high = (-np.inf, np.inf) if pd.isna(unit.initial_output) else (unit.initial_output, unit.initial_output)
    for size in available.tolist():
        low = max(low - unit.ramp_down * hours, min(unit.min_output, size))
        high = min(high + unit.ramp_up * hours, size)
        yield low, high


def least_outputs(case: views.Tables) -> dict[str, NDArray[np.float64]]:
    """By unit, the MW that it makes at least in each period."""
    return {
        unit.unit: np.array([low for low, _ in _envelope(unit, available, case.period_hours)])
        for unit, available in _forced_units(case)
    }


def impossible_outputs(case: views.Tables, source: str, rows: list[int]) -> list[str]:
    """`rows` are the numbers that the user sees for the rows of the units table."""
    errors, total = [], np.zeros(case.periods)
    for unit, available in _forced_units(case):
        lows, highs = np.array(list(_envelope(unit, available, case.period_hours))).T
        total += lows
        name, stuck = quoted(unit.unit), np.flatnonzero(lows > highs * (1 + _ROUNDING))
        if len(stuck):
            column, cause = _why_stuck(unit, int(stuck[0]), lows, highs, available)
            errors.append(f"{place(source, rows[unit.Index], column)}: unit {name} {cause}")
        elif (energy := lows.sum() * case.period_hours) > unit.energy_limit * (1 + _ROUNDING):
            errors.append(
                f"{place(source, rows[unit.Index], 'energy_limit')}: unit {name} must produce {energy:g} MWh for its "
                f"minimum or initial output, which is beyond its energy limit of {unit.energy_limit:g}."
            )
    return errors or _beyond_demand(case, total, source)


def _why_stuck(unit: Any, at: int, lows: Any, highs: Any, available: Any) -> tuple[str, str]:
    if lows[at] <= available[at]:
        return "min_output", (
            f"must produce {lows[at]:g} MW in period {at + 1}, but its ramp_up lets it reach only {highs[at]:g}."
        )
    from_the_start = pd.notna(unit.initial_output) and (lows[:at] > unit.min_output).all()
    return "initial_output" if from_the_start else "min_output", (
        f"cannot fall below {lows[at]:g} MW by period {at + 1} with its ramp_down of {unit.ramp_down:g} MW per hour, "
        f"and only {available[at]:g} MW are available then."
    )


def _beyond_demand(case: views.Tables, forced: NDArray[np.float64], source: str) -> list[str]:
    if not forced.any():
        return []
    wanted = views.demand_blocks(case).groupby("period")["quantity"].sum().reindex(range(1, case.periods + 1))
    charged = views.stores(case)["charge_power"].sum()
    wanted, with_stores = wanted.fillna(0.0) + charged, ", with what the stores can take," * bool(charged)
    short = np.flatnonzero(forced > wanted.to_numpy() * (1 + _ROUNDING))
    return [
        f"{source}, min_output: minimum and initial outputs force {forced[at]:g} MW in period {at + 1}, and all "
        f"demand{with_stores} is {wanted.iloc[at]:g} MW. Lower them, or add a block of demand at a low price."
        + f" The same holds in {len(short) - 1} more periods."
        * (len(short) > 1)
        for at in short[:1]
    ]
