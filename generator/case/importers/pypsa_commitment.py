"""PyPSA's committable generators. The company's become units with starts; the operator commits no others."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .common import Notes, Records

READ = "start_up_cost min_up_time min_down_time up_time_before down_time_before"


class Commitment(NamedTuple):
    columns: dict[str, float | None]  # of the units table
    omissions: list[str]


def commitment_of(row: pd.Series, size: float, least_shares: Any, unit: dict[str, Any], hours: float) -> Commitment:
    """PyPSA counts times in snapshots. By default a generator is on before the first, at no given output."""
    stable, was_on = size * max(float(np.min(least_shares)), 0.0), row["up_time_before"] > 0
    given = float(row.get("p_init", math.nan))
    initial = max(stable, given) if given > 0 else (stable or size)
    waits = row["up_time_before"] < row["min_up_time"] if was_on else row["down_time_before"] < row["min_down_time"]
    has_ramps = pd.notna([unit["ramp_up"], unit["ramp_down"]]).any()
    jumps = [row.get(f"ramp_limit_{name}", math.nan) for name in ("start_up", "shut_down")]
    omissions = {
        "A least stable output that varies is taken at its lowest": np.ptp(least_shares) > 0,
        "These count as on or off for long already, whatever up_time_before and down_time_before say": waits,
        "With no p_init, these give their least stable output before the first period, or else their size": was_on
        and has_ramps
        and not given > 0,
        "These start at no more than their least stable output or their ramp, and stop from that": has_ramps
        and pd.isna(jumps).any(),
    }
    columns = {
        "min_stable_output": stable or None,
        "start_cost": row["start_up_cost"] or None,
        "min_up_hours": row["min_up_time"] * hours or None,
        "min_down_hours": row["min_down_time"] * hours or None,
        "initial_output": initial if was_on else 0.0,
    }
    return Commitment(columns, [what for what, holds in omissions.items() if holds])


def with_commitments(units: Records, commitments: dict[str, Commitment], own: set[str], notes: Notes) -> Records:
    others = [name for name in commitments if name not in own]
    notes.add(
        "The operator commits no units, so these committable rivals may run at any output, with no "
        "start_up_cost, min_up_time or min_down_time",
        *others,
    )
    for name in (name for name in commitments if name in own):
        for what in commitments[name].omissions:
            notes.add(what, name)
    return [
        unit | commitments[unit["unit"]].columns if unit["unit"] in own & commitments.keys() else unit for unit in units
    ]
