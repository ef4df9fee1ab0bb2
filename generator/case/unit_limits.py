"""The limits of units: the output that they force, and what is wrong or doubtful in them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..errors import InputError, quoted
from . import views
from .schema import COMMITMENT_COLUMNS
from .tables.grid import Problems, Rows, place

_ROUNDING = 1e-9


def _forced_units(case: views.Tables) -> Iterator[tuple[Any, NDArray[np.float64]]]:
    """Yield each unit that has a minimum or an initial output, with its MW available in each period."""
    units = views.units(case)
    units = units[(units["min_output"] > 0) | units["initial_output"].notna()]
    if units.empty:
        return
    available = views.supply_blocks(case).groupby(["unit", "period"])["quantity"].sum().unstack()
    available = available.reindex(index=units["unit"], columns=range(1, case.periods + 1)).fillna(0.0)
    yield from zip(units.itertuples(), available.to_numpy(), strict=True)


def _envelope(unit: Any, available: NDArray[np.float64], hours: float) -> Iterator[tuple[float, float]]:
    """Yield, for each period, the least and the most that the unit can make, given the periods before."""
    low, high = (-np.inf, np.inf) if pd.isna(unit.initial_output) else (unit.initial_output, unit.initial_output)
    for size in available.tolist():
        low = max(low - unit.ramp_down * hours, min(unit.min_output, size))
        high = min(high + unit.ramp_up * hours, size)
        yield low, high


def least_outputs(case: views.Tables) -> dict[str, NDArray[np.float64]]:
    """Return, by unit, the MW that it makes at least in each period."""
    return {
        unit.unit: np.array([low for low, _ in _envelope(unit, available, case.period_hours)])
        for unit, available in _forced_units(case)
    }


def impossible_outputs(case: views.Tables, source: str, rows: list[int]) -> list[str]:
    """Return the errors for outputs that no unit can keep to. `rows` are the numbers that the user sees for the rows of
    the units table."""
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
    wanted, with_stores = wanted.fillna(0.0) + charged, ", with what the stores can take," if charged else ""
    short = np.flatnonzero(forced > wanted.to_numpy() * (1 + _ROUNDING))
    return [
        f"{source}, min_output: minimum and initial outputs force {forced[at]:g} MW in period {at + 1}, and all "
        f"demand{with_stores} is {wanted.iloc[at]:g} MW. Lower them, or add a block of demand at a low price."
        + (f" The same holds in {len(short) - 1} more periods." if len(short) > 1 else "")
        for at in short[:1]
    ]


def check_plants(case: views.Tables, rows: Rows, problems: Problems) -> None:
    if not any(any(rows.values(name)) for name in COMMITMENT_COLUMNS):
        return
    units, errors = views.units_as_stated(case).assign(row=rows.numbers), []
    stated = units[list(COMMITMENT_COLUMNS)] > 0
    rivals = units.index[stated.any(axis=1) & ~units["own"]]
    for at in rivals[:1]:
        more = f" The same holds for {len(rivals) - 1} more units." if len(rivals) > 1 else ""
        problems.warnings.append(
            f"{place(rows.source, rows.numbers[at], str(stated.loc[at].idxmax()))}: unit {quoted(units['unit'][at])} "
            f"is a rival's, and the operator commits no units, so this is not used.{more}"
        )
    sizes = views.in_every_period(case.supply, case.periods)
    capacity = sizes.groupby(["unit", "period"])["quantity"].sum().groupby("unit").max()
    for unit in units[units["own"]].to_dict("records"):
        name, stable, initial = quoted(unit["unit"]), unit["min_stable_output"], unit["initial_output"]
        if 0 < (most := capacity.get(unit["unit"], 0.0)) < stable * (1 - _ROUNDING):
            errors.append(
                f"{place(rows.source, unit['row'], 'min_stable_output')}: unit {name} has {most:g} MW, and could "
                f"never give {stable:g}."
            )
        if 0 < initial < stable * (1 - _ROUNDING):
            errors.append(
                f"{place(rows.source, unit['row'], 'initial_output')}: unit {name} gives 0 MW or at least its "
                f"min_stable_output of {stable:g}, and not {initial:g}."
            )
    if errors:
        raise InputError(*errors)


def unrunnable_plants(case: views.Tables, rows: Rows) -> Iterator[str]:
    """Name each plant that cannot leave its initial state in time, or whose costs fall where no model holds that."""
    if not any(any(rows.values(name)) for name in (*COMMITMENT_COLUMNS, "initial_output")):
        return
    units = views.units_as_stated(case).assign(row=rows.numbers)
    units = units[units["own"]]
    stated = views.in_every_period(case.supply[case.supply["unit"].isin(units["unit"])], case.periods)
    curves = views.in_turn(stated).merge(units[["unit", "row", "min_stable_output"]], on="unit")
    is_beyond = curves["is_dearer"] & (curves["top"] > curves["min_stable_output"] * (1 + _ROUNDING))
    for block in curves[is_beyond & (curves["min_stable_output"] > 0)].drop_duplicates("unit").to_dict("records"):
        yield (
            f"{place(rows.source, block['row'], 'min_stable_output')}: block {quoted(block['block'])} of unit "
            f"{quoted(block['unit'])} is dearer than a later one. Only a block that ends within the stable output may "
            f"be. Set that to {block['top']:g} MW or more, or number the blocks from the cheapest."
        )
    plants = units.loc[views.plants(case).index]
    sizes = views.supply_blocks(case).groupby(["unit", "period"])["quantity"].sum() if len(plants) else pd.Series()
    running = plants[plants["initial_output"] > 0]
    for row, unit in zip(running["row"], running.itertuples(), strict=True):
        for t, least in _least_after_the_start(unit, case.period_hours, case.periods):
            if (available := sizes.get((unit.unit, t), 0.0)) < least * (1 - _ROUNDING):
                yield (
                    f"{place(rows.source, row, 'initial_output')}: unit {quoted(unit.unit)} cannot fall below "
                    f"{least:g} MW by period {t}, with its ramp_down and its min_up_hours, and its availability is "
                    f"{available:g} MW then. If an outage has stopped it, set its initial_output to 0."
                )
                break


def _least_after_the_start(unit: Any, hours: float, periods: int) -> Iterator[tuple[int, float]]:
    """Yield each period with the least that the plant gives in it, until it can have stopped."""
    mw, ramp = unit.initial_output, unit.ramp_down * hours
    for t in range(1, periods + 1):
        is_held = unit.initial_hours + (t - 1) * hours < unit.min_up_hours - _ROUNDING
        if not is_held and mw <= max(ramp, unit.min_stable_output) * (1 + _ROUNDING):
            return
        mw = max(mw - ramp, unit.min_stable_output, _ROUNDING)
        yield t, mw
