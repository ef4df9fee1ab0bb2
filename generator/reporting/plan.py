"""The plan for the day to come: the expected price, and below it each unit and store over the same periods."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..case.case import Case
from .facts import period_word
from .period_axes import along_the_periods, step_line
from .style import COMPANY, DEMAND, PRICE, THOUSANDS, WITHHELD, Chart, legend_above, per_mwh, short

_MOST_PANELS, _MOST_ZONES = 10, 3


def plan_totals(plan: pd.DataFrame, fleet: Case) -> list[dict[str, Any]]:
    """A row for each unit and store."""
    return [
        {
            "unit": unit,
            "zone": rows["zone"].iloc[0],
            "starts": rows.loc[rows["start"] > 0, "period"].tolist(),
            **{
                name: rows[name].sum(skipna=False) * fleet.period_hours
                for name in ("least_mw", "expected_mw", "most_mw")
            },
        }
        for unit, rows in plan.groupby("unit", sort=False)
    ]


def plan_charts(plan: pd.DataFrame, fleet: Case) -> dict[str, Figure]:
    if plan.empty or plan["expected_price"].isna().all():
        return {}
    sizes = plan[["least_mw", "most_mw"]].abs().max(axis=1).groupby(plan["unit"], sort=False).max()
    largest = plan[plan["unit"].isin(sizes.nlargest(_MOST_PANELS).index)]
    units, zones = (list(largest.groupby(name, sort=False)) for name in ("unit", "zone"))
    heights = [1.9] * len(zones[:_MOST_ZONES]) + [1.0] * len(units)
    figure = Chart(figsize=(8.6, sum(heights) + 0.9), layout="constrained")
    panels = list(figure.subplots(len(heights), sharex=True, height_ratios=heights, squeeze=False).ravel())
    for axes, (zone, rows) in zip(panels, zones[:_MOST_ZONES], strict=False):
        _draw_prices(axes, rows.drop_duplicates("period"))
        axes.set_ylabel(f"{short(zone, 14)}\n" * (len(zones) > 1) + per_mwh(fleet))
    legend_above(panels[0])
    kinds = set[bool]()
    for axes, (unit, rows) in zip(panels[-len(units) :], units, strict=True):
        is_a_store = bool(rows["level_mwh"].notna().any())
        (_draw_store if is_a_store else _draw_unit)(axes, rows)
        axes.set_ylabel(f"{short(unit, 12)}\n{'MWh' if is_a_store else 'MW'}")
        if is_a_store not in kinds:
            legend_above(axes)
        kinds.add(is_a_store)
    for axes in panels:
        axes.yaxis.set_major_formatter(THOUSANDS)
    panels[-1].set_xlabel(period_word(fleet).capitalize())
    along_the_periods(panels[-1], fleet)
    figure.align_ylabels()
    return {"plan": figure}


def _band(axes: Axes, low: Any, high: pd.Series, label: str, color: str, alpha: float) -> None:
    edges = np.arange(len(high) + 1) + 0.5
    axes.stairs(high, edges, baseline=np.asarray(low), fill=True, label=label, color=color, alpha=alpha, lw=0)


def _draw_prices(axes: Axes, rows: pd.DataFrame) -> None:
    step_line(axes, rows["expected_price"], "Expected price", PRICE)
    _band(axes, rows["price_low"], rows["price_high"], "On four days in five", PRICE, 0.12)
    axes.use_sticky_edges = False


def _draw_unit(axes: Axes, rows: pd.DataFrame) -> None:
    _band(axes, 0, rows["least_mw"].clip(lower=0), "Must run", COMPANY, 0.8)
    _band(axes, rows["least_mw"], rows["most_mw"], "If the price allows", COMPANY, 0.25)
    step_line(axes, rows["expected_mw"], "Expected", PRICE, lw=1.1)
    started = rows.loc[rows["start"] > 0, "period"]
    axes.plot(started - 0.5, 0 * started, "^", color=DEMAND, ms=8, label="Start", clip_on=not len(started), zorder=5)
    axes.set_ylim(min(rows["least_mw"].min(), 0), 1.1 * rows["most_mw"].max() or 1)
    _say_if_idle(axes, rows[["least_mw", "most_mw"]], "Off all day")


def _draw_store(axes: Axes, rows: pd.DataFrame) -> None:
    _band(axes, 0, rows["level_mwh"], "The store's level, at the end of each period", WITHHELD, 0.7)
    axes.set_ylim(0, 1.1 * rows["level_mwh"].max() or 1)
    _say_if_idle(axes, rows[["level_mwh", "most_mw"]], "Empty all day")


def _say_if_idle(axes: Axes, figures: pd.DataFrame, words: str) -> None:
    if not figures.any(axis=None):
        axes.set_yticks([0])
        axes.text(0.5, 0.4, words, transform=axes.transAxes, ha="center", color=PRICE)
