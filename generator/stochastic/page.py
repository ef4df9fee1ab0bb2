"""The charts and the page of one submission over many scenarios."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter
from numpy.typing import ArrayLike

from ..auditing.findings import Audit
from ..case import views
from ..case.case import Case
from ..case.scenarios import each_scenario
from ..reporting.charts import outcome_page, pictures, report_html, storage_chart, store_facts
from ..reporting.facts import offer_tables
from ..reporting.style import (
    COMPANY,
    DEMAND,
    MUTED,
    PRICE,
    RIVALS,
    THOUSANDS,
    WITHHELD,
    by_period,
    legend_above,
    new_axes,
    per_mwh,
    step_line,
)
from ..results.result import Result
from ..solving.one_price import falling_from

STRATEGIES = {
    "truthful_profit": "At cost",
    "forecast_profit": "One forecast's offers",
    "profit": "These offers",
    "foresight_profit": "Perfect foresight",
}
_COLOURS = dict(zip(STRATEGIES, (MUTED, DEMAND, COMPANY, WITHHELD), strict=True))
_MOST_CURVES = 60
_FORESIGHT_IS_FINISHED = 0.005  # if its bound lies within this share of it


def foresight_is_finished(result: Result) -> bool:
    table = result.scenario_profits.reindex(columns=["foresight_profit", "foresight_bound"])
    found, bound = table["foresight_profit"], table["foresight_bound"]
    return bool((bound - found <= _FORESIGHT_IS_FINISHED * found.abs().clip(lower=1)).all())


def strategies(result: Result) -> list[str]:
    """Return those whose profit is known in every scenario."""
    table = result.scenario_profits
    known = [column for column in STRATEGIES if column in table and table[column].notna().all()]
    return [column for column in known if column != "foresight_profit" or foresight_is_finished(result)]


def _residual_demand(case: Case, t: int) -> tuple[np.ndarray, np.ndarray]:
    supply, demand = (
        blocks[blocks["period"] == t] for blocks in (views.supply_blocks(case), views.demand_blocks(case))
    )
    others = pd.concat([supply[~supply["own"]], demand])
    curve = falling_from(demand["quantity"].sum(), others["price"].to_numpy(), others["quantity"].to_numpy())
    return curve.left, curve.prices


def draw_curves(
    axes: Axes,
    residual_demands: list[tuple[np.ndarray, np.ndarray]],
    costs: pd.DataFrame,
    offers: pd.DataFrame,
    cleared: ArrayLike,
) -> None:
    """Draw offers over residual demands. Each residual demand is the MW around its rising prices, and those prices. The
    axes show the `cleared` prices."""
    for number, (left, prices) in enumerate(residual_demands[:_MOST_CURVES]):
        label = None if number else "Residual demand"
        axes.plot(np.repeat(left, 2)[1:-1], np.repeat(prices, 2), color=RIVALS, lw=0.9, label=label)
    for steps, label, colour, style in ((costs, "Cost", MUTED, "--"), (offers, "These offers", COMPANY, "-")):
        steps = steps.sort_values("price")
        edges = np.r_[0, steps["quantity"].cumsum()]
        axes.plot(np.repeat(edges, 2)[1:-1], np.repeat(steps["price"], 2), color=colour, ls=style, lw=2, label=label)
    shown = np.r_[cleared, costs["price"].nsmallest(1)]
    shown = shown[np.isfinite(shown)]
    if len(shown):
        margin = 0.25 * (shown.max() - shown.min()) + 0.05 * np.abs(shown).max() or 1.0
        axes.set_ylim(shown.min() - margin / 3, shown.max() + margin)
    axes.set_xlim(0, 1.05 * costs["quantity"].sum() or 1.0)


def _curves(result: Result, hour: int) -> Figure:
    figure, axes = new_axes(f"The company's MW in period {hour}, all buses together", per_mwh(result.case), 4.0)
    cases = list(each_scenario(result.case).values())[:_MOST_CURVES]
    own = views.supply_blocks(cases[0]).query("own and period == @hour")
    offers, outcomes = (table[table["period"] == hour] for table in (result.offers, result.periods))
    offers = offers[offers["unit"].isin(own["unit"])]
    draw_curves(axes, [_residual_demand(case, hour) for case in cases], own, offers, outcomes["price"])
    axes.plot(outcomes["strategic_mw"], outcomes["price"], "o", ms=3.5, color=PRICE, label="Outcomes")
    legend_above(axes)
    return figure


def _range_by_period(column: str, result: Result, _: int) -> Figure:
    figure, axes = by_period(result, per_mwh(result.case) if column == "price" else "The company's MW", 2.8)
    table = result.periods.pivot(index="period", columns="scenario", values=column)
    chances = result.scenario_profits.set_index("scenario")["probability"][table.columns]
    edges, least, most = np.arange(len(table) + 1) + 0.5, table.min(axis=1), table.max(axis=1)
    band: dict[str, Any] = {"fill": True, "color": COMPANY, "alpha": 0.18, "lw": 0}
    axes.stairs(most.fillna(0), edges, baseline=least.fillna(0).to_numpy(), label="From the least to the most", **band)
    step_line(axes, table @ chances / chances.sum(), "Mean", COMPANY)
    axes.use_sticky_edges = False
    legend_above(axes)
    return figure


def _spread(result: Result, _: int) -> Figure:
    figure, axes = new_axes("Profit", "Chance of earning no more")
    for column in strategies(result):
        table = result.scenario_profits.sort_values(column)
        profits, chances = table[column].to_numpy(), np.r_[0, table["probability"].cumsum()]
        axes.step(
            np.r_[profits[0], profits], chances, where="post", color=_COLOURS[column], lw=1.8, label=STRATEGIES[column]
        )
    axes.xaxis.set_major_formatter(THOUSANDS)
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.0%}"))
    legend_above(axes)
    return figure


def _comparison(result: Result, _: int) -> Figure:
    table, columns = result.scenario_profits, strategies(result)
    is_held_out = "held_out" in table
    table = table[table["held_out"] > 0] if is_held_out else table
    figure, axes = new_axes("Mean profit" + (" in the scenarios held out" if is_held_out else ""), "", 2.1)
    means = [np.average(table[column], weights=table["probability"]) for column in columns]
    bars = axes.barh([STRATEGIES[column] for column in columns], means, 0.6, color=[_COLOURS[c] for c in columns])
    axes.bar_label(bars, [f"{round(mean):,}" for mean in means], padding=4)
    axes.xaxis.set_major_formatter(THOUSANDS)
    axes.margins(x=0.12)
    axes.invert_yaxis()
    axes.grid(False)
    return figure


SCENARIO_CHARTS: dict[str, Callable[[Result, int], Figure]] = {
    "comparison": _comparison,
    "spread": _spread,
    "curves": _curves,
    "prices": partial(_range_by_period, "price"),
    "output": partial(_range_by_period, "strategic_mw"),
    "storage": storage_chart,
}


def _of_scenarios(result: Result, hour: int) -> dict[str, Any]:
    table = result.scenario_profits
    is_held_out = table.get("held_out", 0 * table["profit"]) > 0

    def mean(rows: pd.DataFrame, column: str) -> float | None:
        return float(np.average(rows[column], weights=rows["probability"])) if len(rows) else None

    return {
        "charts": pictures(SCENARIO_CHARTS, result, hour, {"storage": result.storage_levels.empty}),
        "compared": [
            {"label": STRATEGIES[column], "worst": table[column].min(), "best": table[column].max()}
            | {"mean": mean(table[~is_held_out], column), "held_out": mean(table[is_held_out], column)}
            for column in strategies(result)
        ],
        "foreseen": foresight_is_finished(result),
        "submission": offer_tables(result.offers),
    } | store_facts(result)


def scenarios_page(result: Result, audit: Audit, hour: int | None = None) -> str:
    if "scenario" not in result.periods:  # it has only rules for its steps
        return outcome_page(result, audit, hour)
    return report_html(result, audit, hour, "scenarios", _of_scenarios)
