"""MW that would have paid, that a unit could have delivered, and that it did not offer at the price."""

import numpy as np
import pandas as pd

from ..case import views
from ..case.case import Case
from ..market.matrix import Vector
from ..market.scale import Scale
from .result import Result

_APART = 1e-6  # in working units


def blocks_of(result: Result) -> pd.DataFrame:
    """The supply blocks, with the MW `used`, their `offer` and the price `paid`."""
    dispatch = result.dispatch.drop(columns="owner").rename(columns={"quantity": "used"})
    blocks = views.supply_blocks(result.case).merge(dispatch, on=["period", "unit", "block"])
    return blocks.merge(result.prices.rename(columns={"price": "paid"}), on=["period", "bus"])


def withheld(case: Case, blocks: pd.DataFrame, offers: pd.DataFrame, scale: Scale) -> pd.Series:
    """For each of the supply `blocks`, which also have the MW `used` and the price `paid`."""
    own = blocks[blocks["own"]].sort_values("price", kind="stable")
    unused = (own["quantity"] - own["used"]).clip(lower=0) * (own["paid"] > own["price"] + _APART * scale.price)
    keys = [own["period"], own["unit"]]
    sold = own["used"].groupby(keys).transform("sum")
    # Steps that were offered at the price and not taken lost a tie, or met a limit of the operator's.
    steps = offers[offers["quantity"] > 0].merge(own[["period", "unit", "paid"]].drop_duplicates(["period", "unit"]))
    in_time = (
        steps[steps["price"] <= steps["paid"] + _APART * scale.price].groupby(["period", "unit"])["quantity"].sum()
    )
    passed_over = (in_time.reindex(pd.MultiIndex.from_arrays(keys), fill_value=0.0).to_numpy() - sold).clip(lower=0)
    held = unused - _first(unused, keys, passed_over)
    units = views.units_as_stated(case)
    for _, unit in units[units["unit"].isin(own["unit"][held > 0])].iterrows():
        if np.isfinite([unit["ramp_up"], unit["ramp_down"], unit["energy_limit"]]).any():
            its = own["unit"] == unit["unit"]
            held[its] = _deliverable(case, unit, own[its], held[its])
    return held.where(held > _APART * scale.power, 0.0).reindex(blocks.index, fill_value=0.0)


def _first(sizes: pd.Series, keys: list[pd.Series], total: pd.Series | Vector | float) -> pd.Series:
    """Of each size, what lies within the first `total` MW of its group."""
    return (total - (sizes.groupby(keys).cumsum() - sizes)).clip(0, sizes)


def _deliverable(case: Case, limits: pd.Series, blocks: pd.DataFrame, held: pd.Series) -> pd.Series:
    """Along the highest path that keeps the ramps. Water that is left over goes to the best margins."""
    at, hours = blocks["period"].to_numpy() - 1, case.period_hours
    sold = np.bincount(at, blocks["used"], case.periods)
    path, before = sold + np.bincount(at, held, case.periods), limits["initial_output"]
    rise, fall = (max(limits[ramp] * hours, limits["min_stable_output"]) for ramp in ("ramp_up", "ramp_down"))
    for t in range(case.periods):
        before = path[t] = np.fmin(path[t], before + rise)
    for t in reversed(range(case.periods - 1)):
        path[t] = min(path[t], path[t + 1] + fall)
    held = _first(held, [blocks["period"]], (path - sold).clip(min=0)[at])
    best_first = (blocks["price"] - blocks["paid"]).sort_values(kind="stable").index
    water = max(limits["energy_limit"] / hours - sold.sum(), 0.0)
    return _first(held[best_first], [blocks["unit"][best_first]], water)[blocks.index]
