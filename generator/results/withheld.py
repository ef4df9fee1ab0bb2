"""MW that would have paid, that a unit could have delivered, and that it did not offer at the price."""

import numpy as np
import pandas as pd

from ..case import views
from ..case.case import Case
from ..market.matrix import Vector
from ..market.scale import Scale
from .result import Result

_APART = 1e-6  # in working units


def blocks_in(result: Result) -> pd.DataFrame:
    """The supply blocks, with the MW `used`, their `offer` and the price `paid`."""
    dispatch = result.dispatch.drop(columns="owner").rename(columns={"quantity": "used"})
    blocks = views.supply_blocks(result.case).merge(dispatch, on=["period", "unit", "block"])
    return blocks.merge(result.prices.rename(columns={"price": "paid"}), on=["period", "bus"])


def withheld(case: Case, blocks: pd.DataFrame, offers: pd.DataFrame, scale: Scale) -> pd.Series:
    """For each of the supply `blocks`, which also have the MW `used` and the price `paid`."""
    own = blocks[blocks["own"]].sort_values("price", kind="stable")
    unused = (own["quantity"] - own["used"]).clip(lower=0) * (own["paid"] > own["price"] + _APART * scale.price)
    if not unused.any():
        return pd.Series(0.0, blocks.index)
    held = unused - _first(unused, [own["period"], own["unit"]], _passed_over(own, offers, scale))
    units = views.units_as_stated(case)
    has_limits = np.isfinite(units[["ramp_up", "ramp_down", "energy_limit"]].to_numpy()).any(axis=1)
    for _, unit in units[has_limits & units["unit"].isin(own["unit"][held > 0])].iterrows():
        its = own["unit"] == unit["unit"]
        held[its] = _deliverable(case, unit, own[its], held[its])
    return held.where(held > _APART * scale.power, 0.0).reindex(blocks.index, fill_value=0.0)


def _passed_over(own: pd.DataFrame, offers: pd.DataFrame, scale: Scale) -> Vector:
    """For each block, the MW that its unit offered at the price and did not sell. They lost a tie, or met a limit of
    the operator's."""
    keys = list(zip(own["period"].tolist(), own["unit"].tolist(), strict=True))
    paid, left = dict(zip(keys, own["paid"].tolist(), strict=True)), dict.fromkeys(keys, 0.0)
    steps = (offers[column].tolist() for column in ("period", "unit", "quantity", "price"))
    for period, unit, mw, price in zip(*steps, strict=True):
        if mw > 0 and price <= paid.get((period, unit), -np.inf) + _APART * scale.price:
            left[period, unit] += mw
    for key, mw in zip(keys, own["used"].tolist(), strict=True):
        left[key] -= mw
    return np.array([left[key] for key in keys]).clip(min=0)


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
