"""PyPSA's committable generators. The company's become units with starts; the operator commits no others."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .common import Notes, Records

READ = (
    "start_up_cost min_up_time min_down_time up_time_before down_time_before ramp_limit_start_up ramp_limit_shut_down"
)


class Commitment(NamedTuple):
    columns: dict[str, float | None]  # of the units table
    notes: list[tuple[str, str]]  # each with the name of the part that it leaves out


def commitment_of(row: pd.Series, size: float, least_shares: Any, unit: dict[str, Any], hours: float) -> Commitment:
    """PyPSA counts times in snapshots. By default a generator is on before the first, at no given output."""
    stable, was_on = size * max(float(np.min(least_shares)), 0.0), row["up_time_before"] > 0
    given = float(row.get("p_init", math.nan))
    initial = max(stable, given) if given > 0 else (stable or size)
    before, least = (
        (row["up_time_before"], row["min_up_time"]) if was_on else (row["down_time_before"], row["min_down_time"])
    )
    has_ramps = pd.notna([unit["ramp_up"], unit["ramp_down"]]).any()
    # PyPSA's limits on the jump at a start or a stop are the whole size, unless they are given.
    theirs = np.nan_to_num([row.get(f"ramp_limit_{name}", math.nan) for name in ("start_up", "shut_down")], nan=1.0)
    ours = np.maximum(np.nan_to_num([unit["ramp_up"] * hours, unit["ramp_down"] * hours], nan=size), stable)
    notes = []
    if np.ptp(least_shares) > 0:
        notes.append(("A least stable output that varies is taken at its lowest", "varying-limits"))
    if was_on and has_ramps and not given > 0:
        notes.append(
            (
                "With no p_init, these give their least stable output before the first period, or else their size",
                "free-first-ramp",
            )
        )
    if not np.allclose(np.minimum(theirs * size, size), np.minimum(ours, size)):
        what = "These start at no more than their least stable output or their ramp, and stop from that"
        notes.append((f"{what}, whatever ramp_limit_start_up and ramp_limit_shut_down say", "start-up-ramps"))
    columns = {
        "min_stable_output": stable or None,
        "start_cost": row["start_up_cost"] or None,
        "min_up_hours": row["min_up_time"] * hours or None,
        "min_down_hours": row["min_down_time"] * hours or None,
        "initial_output": initial if was_on else 0.0,
        "initial_hours": before * hours if 0 < before < least else None,
    }
    return Commitment(columns, notes)


def with_commitments(units: Records, commitments: dict[str, Commitment], own: set[str], notes: Notes) -> Records:
    others = [name for name in commitments if name not in own]
    notes.add(
        "The operator commits no units, so these committable rivals may run at any output, with no "
        "start_up_cost, min_up_time or min_down_time",
        *others,
        part="rival-commitment",
    )
    for name in (name for name in commitments if name in own):
        for what, part in commitments[name].notes:
            notes.add(what, name, part=part)
    return [
        unit | commitments[unit["unit"]].columns if unit["unit"] in own & commitments.keys() else unit for unit in units
    ]
