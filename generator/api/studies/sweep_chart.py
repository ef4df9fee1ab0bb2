"""The chart of a sweep or a stress test."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter

from ...reporting.style import MUTED, new_axes, short, styled
from .variations import DIMENSIONS

_MOST_NAMED_LINES = 10
_MOST_TICKS = 25


def _text(value: Any) -> str:
    return "none" if pd.isna(value) else f"{value:g}" if isinstance(value, float) else short(value)


def sweep_chart(table: pd.DataFrame) -> Figure:
    """Profit along the dimension with the most values, with a line for each setting of the others."""
    varied = [name for name in (*DIMENSIONS, "case") if table[name].nunique(dropna=False) > 1] or ["case"]
    across = max(varied, key=lambda name: table[name].nunique(dropna=False))
    others, stressed = [name for name in varied if name != across], "offers_profit" in table
    continuous = pd.api.types.is_numeric_dtype(table[across]) and table[across].notna().all()
    labels = table[across] if across in ("case", "strategic_owner") else table[across].map(_text)
    ticks = list(dict.fromkeys(labels))
    table = table.assign(x=table[across] if continuous else labels.map(ticks.index)).sort_values("x", kind="stable")
    groups = [rows for _, rows in table.groupby(others, dropna=False, sort=False)] if others else [table]
    second, second_label = ("offers_profit", "These offers") if stressed else ("truthful_profit", "Offers at cost")
    with styled():
        figure, axes = new_axes(across.replace("_", " ").capitalize(), "Profit", 4.2)
        line = "-" if across not in ("case", "strategic_owner") else ""
        keys = [
            Line2D([], [], color=MUTED, marker="o", ls=line, label="Best offers"),
            Line2D([], [], color=MUTED, marker="x", ls=line and "--", label=second_label),
        ]
        for number, rows in enumerate(groups):
            color = colormaps["tab10"](number % 10)
            axes.plot(rows["x"], rows["profit"], color=color, marker="o", ls=line)
            axes.plot(rows["x"], rows[second], color=color, marker="x", ls=line and "--")
            _mark_unproved(axes, rows, color)
            if others and len(groups) <= _MOST_NAMED_LINES:
                label = ", ".join(f"{name.replace('_', ' ')} {_text(rows[name].iloc[0])}" for name in others)
                keys.append(Line2D([], [], color=color, lw=3, label=label))
        if (table["status"] == "feasible").any():
            keys.insert(2, Line2D([], [], color=MUTED, marker="_", ls="", label="Bound, where not proved best"))
        if not continuous:
            stride = -(-len(ticks) // _MOST_TICKS)
            axes.set_xticks(
                range(0, len(ticks), stride),
                map(short, ticks[::stride]),
                rotation=30 * (len(ticks) > 5),
                ha="right" if len(ticks) > 5 else "center",
            )
            axes.set_xlim(-0.5, len(ticks) - 0.5)
        elif len(ticks) <= 10:
            axes.set_xticks(table["x"].unique())
        if missing := int(table["profit"].isna().sum()):
            axes.set_title(f"{missing} of {len(table)} runs have no answer", loc="left", fontsize=9.5)
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
        figure.legend(
            handles=keys,
            loc="outside right upper" if len(keys) > 3 else "outside upper left",
            ncols=1 if len(keys) > 3 else 3,
            fontsize=8.5,
        )
    return figure


def _mark_unproved(axes: Axes, rows: pd.DataFrame, color: tuple[float, ...]) -> None:
    open_rows = rows[(rows["status"] == "feasible") & rows["bound"].notna()]
    if len(open_rows):
        above = open_rows["bound"] - open_rows["profit"]
        axes.errorbar(
            open_rows["x"], open_rows["profit"], np.array([0 * above, above]), fmt="none", color=color, capsize=4
        )
