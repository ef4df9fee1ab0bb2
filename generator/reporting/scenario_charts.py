"""The charts of one submission over many scenarios."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from ..case import views
from ..case.case import Case
from ..case.scenarios import each_scenario
from ..results.result import Result
from .style import COMPANY, DEMAND, MUTED, PRICE, RIVALS, WITHHELD, legend_above, new_axes

STRATEGIES = {
    "truthful_profit": "At cost",
    "forecast_profit": "One forecast's offers",
    "profit": "These offers",
    "foresight_profit": "Perfect foresight",
}
_COLOURS = dict(zip(STRATEGIES, (MUTED, DEMAND, COMPANY, WITHHELD), strict=True))
_MOST_CURVES = 60
_THOUSANDS = FuncFormatter(lambda value, _: f"{value:,.10g}")


def strategies(result: Result) -> list[str]:
    """Those whose profit is known in every scenario."""
    table = result.scenario_profits
    return [column for column in STRATEGIES if column in table and table[column].notna().all()]


def _residual_demand(case: Case, t: int) -> tuple[np.ndarray, np.ndarray]:
    """The corners, from the lowest price up."""
    supply, demand = (
        blocks[blocks["period"] == t] for blocks in (views.supply_blocks(case), views.demand_blocks(case))
    )
    sizes = pd.concat([supply[~supply["own"]], demand]).groupby("price")["quantity"].sum()
    left = demand["quantity"].sum() - np.r_[0, sizes.cumsum()]
    return np.repeat(left, 2)[1:-1], np.repeat(sizes.index.to_numpy(), 2)


def _curves(result: Result, hour: int) -> Figure:
    figure, axes = new_axes(f"The company's MW in period {hour}, all buses together", "Per MWh", 4.0)
    cases = list(each_scenario(result.case).values())
    for number, case in enumerate(cases[:_MOST_CURVES]):
        axes.plot(*_residual_demand(case, hour), color=RIVALS, lw=0.9, label=None if number else "Residual demand")
    own = views.supply_blocks(cases[0]).query("own and period == @hour")
    offers, outcomes = (table[table["period"] == hour] for table in (result.offers, result.periods))
    for steps, label, colour, style in ((own, "Cost", MUTED, "--"), (offers, "These offers", COMPANY, "-")):
        steps = steps.sort_values("price")
        edges = np.r_[0, steps["quantity"].cumsum()]
        axes.plot(np.repeat(edges, 2)[1:-1], np.repeat(steps["price"], 2), color=colour, ls=style, lw=2, label=label)
    axes.plot(outcomes["strategic_mw"], outcomes["price"], "o", ms=3.5, color=PRICE, label="Outcomes")
    prices = pd.concat([outcomes["price"], own["price"].nsmallest(1)]).dropna()
    if len(prices):
        margin = 0.25 * (prices.max() - prices.min()) + 0.05 * prices.abs().max() or 1.0
        axes.set_ylim(prices.min() - margin / 3, prices.max() + margin)
    axes.set_xlim(0, 1.05 * own["quantity"].sum() or 1.0)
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
    axes.xaxis.set_major_formatter(_THOUSANDS)
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.0%}"))
    legend_above(axes)
    return figure


def _comparison(result: Result, _: int) -> Figure:
    table, columns = result.scenario_profits, strategies(result)
    is_held_out = "held_out" in table
    table = table[table["held_out"] > 0] if is_held_out else table
    figure, axes = new_axes("Mean profit" + " in the scenarios held out" * is_held_out, "", 2.1)
    means = [np.average(table[column], weights=table["probability"]) for column in columns]
    bars = axes.barh([STRATEGIES[column] for column in columns], means, 0.6, color=[_COLOURS[c] for c in columns])
    axes.bar_label(bars, [f"{round(mean):,}" for mean in means], padding=4)
    axes.xaxis.set_major_formatter(_THOUSANDS)
    axes.margins(x=0.12)
    axes.invert_yaxis()
    axes.grid(False)
    return figure


SCENARIO_CHARTS: dict[str, Callable[[Result, int], Figure]] = {
    "comparison": _comparison,
    "spread": _spread,
    "curves": _curves,
}
