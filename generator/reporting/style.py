"""What all charts and pages share: their look, axes with periods along them, and the HTML around them."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.resources import files
from typing import Any

import jinja2
import matplotlib
import numpy as np
import pandas as pd
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator
from numpy.typing import ArrayLike

from ..case.case import Case
from ..results.result import Result
from . import facts

# Told apart by colour-blind readers, and in grey.
COMPANY, RIVALS, DEMAND, MUTED, PRICE, WITHHELD = "#0b6aa2", "#b9c3cb", "#c8501e", "#7b858c", "#1b1f23", "#e9a820"
THOUSANDS = FuncFormatter(lambda value, _: f"{value:,.10g}")
_ROOM_AROUND_PRICES = 1.5  # times the largest of them
_STYLE: Any = {
    "font.size": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": MUTED,
    "axes.grid": True,
    "axes.grid.axis": "y",
    "axes.axisbelow": True,
    "grid.color": "#e6e9ec",
    "legend.frameon": False,
    "text.parse_math": False,  # a name with dollar signs is text
    "svg.fonttype": "none",
    "svg.hashsalt": "pricemaker",
}
_MOST_TIME_LABELS = 13
_MOST_BARS = 100


class Chart(Figure):
    """A `Chart` shows in a notebook without pyplot."""

    def _repr_png_(self) -> bytes:
        return picture(self, "png")


@contextmanager
def styled() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the reader's browser has more fonts
        yield


def new_axes(x_label: str, y_label: str, height: float = 3.2) -> tuple[Figure, Axes]:
    figure = Chart(figsize=(8.6, height), layout="constrained")
    return figure, figure.add_subplot(xlabel=x_label, ylabel=y_label)


def legend_above(axes: Axes) -> None:
    axes.legend(
        loc="lower left", bbox_to_anchor=(0, 1), ncols=5, borderaxespad=0.2, handlelength=1.6, columnspacing=1.2
    )


def per_mwh(case: Case) -> str:
    return f"{short(case.currency)} per MWh" if case.currency else "Per MWh"


def focus_on_prices(axes: Axes, cleared: ArrayLike, drawn: ArrayLike) -> None:
    """Set the axis of prices. Offers and bids far from where the market clears run off the chart, or they would flatten
    it."""
    prices, others = (np.asarray(values, dtype=float).ravel() for values in (cleared, drawn))
    prices, others = prices[np.isfinite(prices)], others[np.isfinite(others)]
    if len(prices):
        room = _ROOM_AROUND_PRICES * np.abs(prices).max() or 1.0
        shown = np.r_[prices, np.clip(others, min(prices.min(), 0) - room / 10, prices.max() + room)]
        margin = 0.05 * np.ptp(shown) or room / 10
        axes.set_ylim(shown.min() - margin, shown.max() + margin)


def short(name: object, length: int = 22) -> str:
    text = "".join(char if char.isprintable() else " " for char in str(name))
    return text if len(text) <= length else text[: length - 1] + "…"


def picture(figure: Figure, kind: str) -> bytes:
    stream = io.BytesIO()
    with styled():
        figure.savefig(
            stream,
            format=kind,
            dpi=130,
            metadata={"Date": None, "Creator": None, "Format": None, "Type": None} if kind == "svg" else None,
        )
    return stream.getvalue()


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
    """Label an axis with times. Ticks fall a round number of hours apart, and show the date where it changes."""
    spans = (hours, 1, 2, 3, 6, 12, 24, 48, 168, len(times) * hours / _MOST_TIME_LABELS)
    stride = next(max(1, round(span / hours)) for span in spans if len(times) * hours / span <= _MOST_TIME_LABELS)
    labels, last_date = [], ""
    for time in times[::stride]:
        date, _, clock = time.rpartition(" ")
        labels.append(clock[:5] + (f"\n{date}" if date != last_date else ""))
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


def page(name: str, **content: Any) -> str:
    folder = files("pricemaker.reporting")
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(lambda name: folder.joinpath(name).read_text(encoding="utf-8")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": _number, "in_full": _in_full}
    style = Markup(folder.joinpath("report.css").read_text(encoding="utf-8"))
    return environment.get_template(f"{name}.html.j2").render(style=style, **content)


def svg(figure: Figure, name: str) -> Markup:
    """Return a figure as SVG. matplotlib escapes the text within."""
    text = picture(figure, "svg").decode()
    text = re.sub(r' xmlns(:\w+)?="[^"]*"|<style.*?</style>', "", text[text.index("<svg") :], flags=re.S)
    return Markup(re.sub(r'(<[a-zA-Z]+ id="|="url\(#|href="#)', rf"\1{name}-", text))  # ids must be unique in the page


def _number(value: Any, decimals: int = 2, signed: bool = False) -> str:
    return (
        "–"
        if value is None or pd.isna(value)
        else f"{round(value, decimals) + 0.0:{'+' if signed else ''},.{decimals}f}"
    )


def _in_full(value: float) -> str:
    """Write every digit that offers.csv has, since a rounded step may be one that the exchange refuses."""
    return np.format_float_positional(value + 0.0, trim="-")
