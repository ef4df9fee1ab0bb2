"""The report: one HTML file with nothing to fetch."""

import re
from importlib.resources import files
from itertools import islice
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from markupsafe import Markup

from ..auditing.findings import Audit, verdict
from ..results.result import Result
from . import facts
from .charts import CHARTS, chart
from .scenario_charts import SCENARIO_CHARTS, STRATEGIES, strategies
from .style import picture

_UNITS_ACROSS = 10
_MOST_HOURS = 168
_MOST_CURVES = 200
_MOST_OFFER_CELLS = 4000
_MOST_LISTED = 30  # units or lines; the result's tables have the rest


def _number(value: Any, decimals: int = 2, signed: bool = False) -> str:
    return "–" if value is None or pd.isna(value) else f"{round(value, decimals) + 0.0:{'+' * signed},.{decimals}f}"


def _svg(result: Result, name: str, hour: int) -> Markup:
    """matplotlib escapes the text within."""
    text = picture(chart(result, name, hour=hour), "svg").decode()
    text = re.sub(r' xmlns(:\w+)?="[^"]*"|<style.*?</style>', "", text[text.index("<svg") :], flags=re.S)
    return Markup(re.sub(r'(<[a-zA-Z]+ id="|="url\(#|href="#)', rf"\1{name}-", text))  # ids must be unique in the page


def _offer_tables(result: Result, shown: list[str]) -> tuple[list[dict[str, Any]], int]:
    """Hours down and units across, in as many tables as fit the page, and the number of hours shown."""
    offers = result.offers.merge(result.case.units[["unit", "bus"]], on="unit").merge(
        result.prices, on=["period", "bus"], suffixes=("", "_paid")
    )
    offers = offers[offers["unit"].isin(shown)]
    units = list(dict.fromkeys(offers["unit"]))
    hours = min(result.case.periods, _MOST_HOURS, max(24, _MOST_OFFER_CELLS // max(len(units), 1)))
    sold = result.dispatch.groupby(["period", "unit"])["quantity"].sum().to_dict()
    cells: dict[tuple[int, str], list[dict[str, Any]]] = {}
    for step in offers[offers["period"] <= hours].sort_values("price", kind="stable").to_dict("records"):
        steps = cells.setdefault((step["period"], step["unit"]), [])
        taken = (
            sum(earlier["quantity"] for earlier in steps) + step["quantity"] / 2 < sold[step["period"], step["unit"]]
        )
        steps.append({"quantity": step["quantity"], "price": step["price"], "taken": taken})
    tables = -(-len(units) // _UNITS_ACROSS)
    across = -(-len(units) // max(tables, 1))
    groups = [units[number * across : (number + 1) * across] for number in range(tables)]
    return [
        {"units": group, "rows": [(t, [cells.get((t, u), []) for u in group]) for t in range(1, hours + 1)]}
        for group in groups
    ], hours


def report_html(result: Result, audit: Audit, hour: int | None) -> str:
    hour, folder = facts.chosen_hour(result, hour), files("pricemaker.reporting")
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(lambda name: folder.joinpath(name).read_text(encoding="utf-8")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = _number
    page, content = ("scenarios", _of_scenarios) if "scenario" in result.periods else ("report", _of_one_outcome)
    return environment.get_template(f"{page}.html.j2").render(
        style=Markup(folder.joinpath("report.css").read_text(encoding="utf-8")),
        result=result,
        case=result.case,
        summary=result.summary,
        cleared=result.summary.get("form") == "market",
        audit=audit,
        verdict=verdict(len(audit.checks), len(audit.skipped)),
        hour=hour,
        word=facts.period_word(result),
        **content(result, hour),
    )


def _of_scenarios(result: Result, hour: int) -> dict[str, Any]:
    table = result.scenario_profits
    is_held_out = table.get("held_out", 0 * table["profit"]) > 0

    def mean(rows: pd.DataFrame, column: str) -> float | None:
        return float(np.average(rows[column], weights=rows["probability"])) if len(rows) else None

    curves = result.offers.groupby(["period", "unit"], sort=False)[["quantity", "price"]]
    return {
        "charts": {name: _svg(result, name, hour) for name in SCENARIO_CHARTS},
        "compared": [
            {"label": STRATEGIES[column], "worst": table[column].min(), "best": table[column].max()}
            | {"mean": mean(table[~is_held_out], column), "held_out": mean(table[is_held_out], column)}
            for column in strategies(result)
        ],
        "curves": [(key, steps.to_numpy().tolist()) for key, steps in islice(curves, _MOST_CURVES)],
        "curve_count": curves.ngroups,
    }


def _of_one_outcome(result: Result, hour: int) -> dict[str, Any]:
    units, lines = facts.by_unit(result), facts.congested_lines(result)
    own = units[units["own"]]
    listed = units.sort_values(["own", "withheld", "profit"], ascending=False).head(_MOST_LISTED).sort_index()
    offer_tables, offer_hours = _offer_tables(result, listed["unit"].tolist())
    borders = facts.borders(result).to_dict("records") if len(result.interconnector_flows) else []
    absent = {"borders": not borders, "power": "lerner_index" not in result.periods}
    return {
        "charts": {name: _svg(result, name, hour) for name in CHARTS if not absent.get(name)},
        "borders": borders,
        "contracts": facts.contracts(result).to_dict("records"),
        "pivotal": int(result.periods["pivotal"].sum()) if "pivotal" in result.periods else 0,
        "periods": result.periods.head(_MOST_HOURS).to_dict("records"),
        "units": listed.to_dict("records"),
        "unit_count": len(units),
        "own_count": len(own),
        "withheld": own["withheld"].sum(),
        "most_withheld": own[own["withheld"] > 0.05].nlargest(3, "withheld")["unit"].tolist(),
        "has_weather": bool(units["variable"].any()),
        "has_water": bool(units["energy_limit"].notna().any()),
        "offer_tables": offer_tables,
        "offer_hours": offer_hours,
        "lines": lines.head(_MOST_LISTED).to_dict("records"),
        "line_count": len(lines),
        "surplus": result.surplus.to_dict("records"),
        "big_m": result.big_m.to_dict("records"),
    }
