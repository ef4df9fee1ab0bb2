"""Axes with the periods along them."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..case.case import Case
from ..results.result import Result
from . import facts
from .style import new_axes

_MOST_TIME_LABELS = 13
_MOST_BARS = 100


def by_period(result: Result, y_label: str, height: float = 3.2) -> tuple[Figure, Axes]:
    figure, axes = new_axes(facts.period_word(result.case).capitalize(), y_label, height)
    along_the_periods(axes, result.case)
    return figure, axes


def along_the_periods(axes: Axes, case: Case) -> None:
    axes.set_xlim(0.5, case.periods + 0.5)
    axes.xaxis.set_major_locator(MaxNLocator(24 if case.periods <= 24 else 12, integer=True, min_n_ticks=1))
    if case.times:
        _label_with_times(axes, case.times, case.period_hours)


def _label_with_times(axes: Axes, times: list[str], hours: float) -> None:
    """Ticks fall a round number of hours apart, and show the date where it changes."""
    spans = (hours, 1, 2, 3, 6, 12, 24, 48, 168, len(times) * hours / _MOST_TIME_LABELS)
    stride = next(max(1, round(span / hours)) for span in spans if len(times) * hours / span <= _MOST_TIME_LABELS)
    labels, last_date = [], ""
    for time in times[::stride]:
        date, _, clock = time.rpartition(" ")
        labels.append(clock[:5] + f"\n{date}" * (date != last_date))
        last_date = date
    axes.set_xticks(range(1, len(times) + 1, stride), labels)
    axes.set_xlabel("")


def step_line(axes: Axes, values: Any, label: str, color: str, **style: Any) -> None:
    style.setdefault("lw", 1.6)
    axes.stairs(
        np.asarray(values),
        np.arange(len(values) + 1) + 0.5,
        baseline=None,
        label=label,
        color=color,
        **style,
    )


def stack(axes: Axes, layers: list[tuple[Any, str, str]]) -> None:
    bottom = np.zeros(len(layers[0][0]))
    for values, label, color in layers:
        top = bottom + np.asarray(values)
        if len(top) <= _MOST_BARS:
            axes.bar(np.arange(len(top)) + 1, values, 0.8, bottom, label=label, color=color)
        else:
            axes.stairs(top, np.arange(len(top) + 1) + 0.5, baseline=bottom, fill=True, label=label, color=color)
        bottom = top
    axes.use_sticky_edges = False
    axes.set_ylim(bottom=0)
