"""The look that all charts share."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter
from numpy.typing import ArrayLike

from ..case.case import Case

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


class Chart(Figure):
    """Shows in a notebook without pyplot."""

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
    """Offers and bids far from where the market clears run off the chart, or they would flatten it."""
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
