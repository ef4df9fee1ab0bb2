"""The look that all charts share."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Told apart by colour-blind readers, and in grey.
COMPANY, RIVALS, DEMAND, MUTED, PRICE, WITHHELD = "#0b6aa2", "#b9c3cb", "#c8501e", "#7b858c", "#1b1f23", "#e9a820"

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
