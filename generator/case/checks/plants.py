"""What is wrong or doubtful in the starts and stable outputs of units."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from ...errors import InputError, quoted
from .. import views
from ..schema import COMMITMENT_COLUMNS
from ..tables.grid import Problems, place
from ..tables.rows import Rows

_ROUNDING = 1e-9


def check_plants(case: views.Tables, rows: Rows, problems: Problems) -> None:
    if not any(any(rows.values(name)) for name in COMMITMENT_COLUMNS):
        return
    units, errors = views.units_as_stated(case).assign(row=rows.numbers), []
    stated = units[list(COMMITMENT_COLUMNS)] > 0
    rivals = units.index[stated.any(axis=1) & ~units["own"]]
    for at in rivals[:1]:
        more = f" The same holds for {len(rivals) - 1} more units." * (len(rivals) > 1)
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
