"""The chart of a sweep or a stress test."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter

from ..reporting.style import MUTED, new_axes, short, styled
from .runs import NUMBERS

_MOST_NAMED_LINES = 10
_MOST_TICKS = 25
_HOLLOW: dict[str, Any] = {"marker": "o", "markerfacecolor": "white", "ls": ""}


class _Shown(NamedTuple):
    """Two columns of the table."""

    axis: str
    first: str
    first_label: str
    second: str
    second_label: str


def _shown_of(table: pd.DataFrame) -> _Shown:
    if "conduct" in table:
        return _Shown("Mean price", "price", "In equilibrium", "truthful_price", "At cost")
    if "offers_profit" in table:
        return _Shown("Profit", "profit", "Best offers", "offers_profit", "These offers")
    return _Shown("Profit", "profit", "Best offers", "truthful_profit", "Offers at cost")


def _text(value: Any) -> str:
    return "none" if pd.isna(value) else f"{value:g}" if isinstance(value, float) else short(value)


def sweep_chart(table: pd.DataFrame) -> Figure:
    """Profit, or the price of an equilibrium, along the dimension with the most values. Each setting of the others
    has a line."""
    heads = list(table.columns)[1 : list(table.columns).index("status")]
    varied = [name for name in (*heads, "case") if table[name].nunique(dropna=False) > 1] or ["case"]
    across = max(varied, key=lambda name: table[name].nunique(dropna=False))
    others, shown = [name for name in varied if name != across], _shown_of(table)
    continuous = pd.api.types.is_numeric_dtype(table[across]) and table[across].notna().all()
    labels = table[across].map(_text) if across in NUMBERS else table[across]
    ticks = list(dict.fromkeys(labels))
    table = table.assign(x=table[across] if continuous else labels.map(ticks.index)).sort_values("x", kind="stable")
    groups = [rows for _, rows in table.groupby(others, dropna=False, sort=False)] if others else [table]
    with styled():
        figure, axes = new_axes(across.replace("_", " ").capitalize(), shown.axis, 4.2)
        line = "-" if across in NUMBERS else ""
        keys = [
            Line2D([], [], color=MUTED, marker="o", ls=line, label=shown.first_label),
            Line2D([], [], color=MUTED, marker="x", ls=line and "--", label=shown.second_label),
        ]
        for number, rows in enumerate(groups):
            color = colormaps["tab10"](number % 10)
            axes.plot(rows["x"], rows[shown.first], color=color, marker="o", ls=line)
            axes.plot(rows["x"], rows[shown.second], color=color, marker="x", ls=line and "--")
            _mark_unproved(axes, rows, color)
            if others and len(groups) <= _MOST_NAMED_LINES:
                label = ", ".join(f"{name.replace('_', ' ')} {_text(rows[name].iloc[0])}" for name in others)
                keys.append(Line2D([], [], color=color, lw=3, label=label))
        if (table["status"] == "feasible").any():
            keys.insert(2, Line2D([], [], color=MUTED, marker="_", ls="", label="Bound, where not proved best"))
        if (table["status"] == "approximate").any():
            keys.insert(2, Line2D([], [], color=MUTED, label="Not proved an equilibrium", **_HOLLOW))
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
    if len(approximate := rows[rows["status"] == "approximate"]):
        axes.plot(approximate["x"], approximate["price"], color=color, **_HOLLOW)
    if "bound" in rows and len(open_rows := rows[(rows["status"] == "feasible") & rows["bound"].notna()]):
        above = open_rows["bound"] - open_rows["profit"]
        axes.errorbar(
            open_rows["x"], open_rows["profit"], np.array([0 * above, above]), fmt="none", color=color, capsize=4
        )
