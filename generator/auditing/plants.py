"""The starts and limits of the company's plants, period by period from the case's own table."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..case import views
from ..errors import quoted
from .arrays import ResultArrays
from .findings import Residual
from .keys import Array


def _walk(unit: Any, outputs: Array, available: Array, hours: float, slack: float) -> Iterator[tuple[int, str]]:
    """Each period with a `start`, or with the column of a limit that is broken."""
    before, hours_so = unit.initial_output, unit.initial_hours
    for t, (mw, most) in enumerate(zip(outputs.tolist(), available.tolist(), strict=True), start=1):
        was_on, is_on = before > slack, mw > slack
        jump = unit.min_stable_output * (was_on != is_on)
        found = {
            "start": is_on and not was_on,
            "min_stable_output": is_on and mw < unit.min_stable_output - slack,
            "min_output": mw < min(unit.min_output, most) - slack,
            "ramp_up": mw - before > max(unit.ramp_up * hours, jump) + slack,
            "ramp_down": before - mw > max(unit.ramp_down * hours, jump) + slack,
            "min_up_hours": was_on and not is_on and hours_so < unit.min_up_hours - 1e-9,
            "min_down_hours": is_on and not was_on and hours_so < unit.min_down_hours - 1e-9,
        }
        yield from ((t, what) for what, holds in found.items() if holds)
        before, hours_so = mw, hours + (hours_so if was_on == is_on else 0.0)


def plants_agree(arrays: ResultArrays, nothing_else_is_added: bool) -> Iterator[Residual]:
    """A solve keeps every limit. A clearing may break some, and must then count them."""
    outputs, available, summary = arrays.per_unit(arrays.output), arrays.per_unit(arrays.size), arrays.result.summary
    costs, broken = np.zeros(arrays.periods), []
    for unit in views.plants(arrays.case).itertuples():
        at = arrays.unit_number[unit.unit]
        for t, what in _walk(unit, outputs[:, at], available[:, at], arrays.period_hours, 1e-6 * arrays.mw):
            if what == "start":
                costs[t - 1] += unit.start_cost
            else:
                broken.append(f"unit {quoted(unit.unit)} breaks its {what} in period {t}")
    if "no_load" in (blocks := views.supply_blocks(arrays.case)):
        for t, name, cost in blocks.loc[blocks["no_load"] > 0, ["period", "unit", "no_load"]].itertuples(index=False):
            costs[t - 1] += cost * arrays.period_hours * (outputs[t - 1, arrays.unit_number[name]] > 1e-6 * arrays.mw)
    if summary.get("form") != "market":
        yield Residual(len(broken), 0.5, broken[0] if broken else "")
    if "limits_broken" in summary:
        yield Residual(abs(summary["limits_broken"] - len(broken)), 0.5, "summary.json, limits_broken")
    if nothing_else_is_added:
        yield arrays.money(float(np.abs(arrays.extra_profit + costs).max()), "periods.csv, added_profit")
