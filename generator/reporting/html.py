"""What every page is made with. A page is one HTML file with nothing to fetch."""

import re
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from markupsafe import Markup
from matplotlib.figure import Figure

from .style import picture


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
    """matplotlib escapes the text within."""
    text = picture(figure, "svg").decode()
    text = re.sub(r' xmlns(:\w+)?="[^"]*"|<style.*?</style>', "", text[text.index("<svg") :], flags=re.S)
    return Markup(re.sub(r'(<[a-zA-Z]+ id="|="url\(#|href="#)', rf"\1{name}-", text))  # ids must be unique in the page


def _number(value: Any, decimals: int = 2, signed: bool = False) -> str:
    return "–" if value is None or pd.isna(value) else f"{round(value, decimals) + 0.0:{'+' * signed},.{decimals}f}"


def _in_full(value: float) -> str:
    """Every digit that offers.csv has, since a rounded step may be one that the exchange refuses."""
    return np.format_float_positional(value + 0.0, trim="-")
