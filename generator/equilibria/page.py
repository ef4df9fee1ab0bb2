"""The charts and the page of an equilibrium."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..auditing.findings import Audit
from ..reporting import facts
from ..reporting.charts import CHARTS, pictures, report_html
from ..reporting.style import (
    COMPANY,
    DEMAND,
    PRICE,
    RIVALS,
    THOUSANDS,
    WITHHELD,
    by_period,
    legend_above,
    new_axes,
    per_mwh,
    short,
    stack,
    step_line,
)
from ..results.result import Result

_COLOURS = (COMPANY, DEMAND, "#3f9b6d", WITHHELD, "#7d5ba6", "#8fc7e8")
_MOST_HOURS = 168
_GROUPS = {"company": "The companies", "rivals": "Other producers"}


def _price(result: Result, _: int) -> Figure:
    figure, axes = by_period(result, per_mwh(result.case))
    periods = result.periods
    edges = np.arange(len(periods) + 1) + 0.5
    paid, at_cost = (periods[column].fillna(0.0) for column in ("price", "truthful_price"))
    axes.stairs(paid, edges, baseline=at_cost, fill=True, color=COMPANY, alpha=0.12, lw=0)
    step_line(axes, periods["price"], "With these offers", COMPANY, lw=2)
    step_line(axes, periods["truthful_price"], "With everyone at cost", PRICE, ls=":")
    axes.use_sticky_edges = False
    axes.update_datalim([(1, 0)])
    axes.autoscale(axis="y")
    legend_above(axes)
    return figure


def _by_company(result: Result, column: str) -> list[tuple[Any, str, str]]:
    """Return layers of MW by period. Beyond the colours, the last companies share one."""
    names, blocks = result.companies["owner"].tolist(), facts.supply(result)
    apart = names if len(names) <= len(_COLOURS) else names[: len(_COLOURS) - 1]
    groups = [([name], short(name)) for name in apart] + (
        [(names[len(apart) :], "Other companies")] if apart != names else []
    )

    def total(owners: list[str]) -> pd.Series:
        its = blocks[blocks["owner"].isin(owners)]
        return its.groupby("period")[column].sum().reindex(result.periods["period"], fill_value=0.0)

    return [(total(owners), label, colour) for (owners, label), colour in zip(groups, _COLOURS, strict=False)]


def _output(result: Result, _: int) -> Figure:
    figure, axes = by_period(result, "MW")
    periods = result.periods
    step_line(axes, periods["truthful_consumed_mw"], "Demand served at cost", PRICE, ls=":", zorder=3)
    others = [(periods["rival_mw"], "Other producers", RIVALS)] if periods["rival_mw"].any() else []
    stack(axes, _by_company(result, "quantity") + others)
    legend_above(axes)
    return figure


def _withheld(result: Result, _: int) -> Figure:
    figure, axes = by_period(result, "MW withheld")
    stack(axes, _by_company(result, "withheld"))
    legend_above(axes)
    return figure


def _profits(result: Result, _: int) -> Figure:
    table, at = result.companies, np.arange(len(result.companies))
    figure, axes = new_axes("Profit", "", 1.2 + 0.55 * len(table))
    for shift, column, label, colour in (
        (-0.2, "profit", "With these offers", COMPANY),
        (0.2, "truthful_profit", "With everyone at cost", RIVALS),
    ):
        bars = axes.barh(at + shift, table[column], 0.38, color=colour, label=label)
        axes.bar_label(bars, [f"{round(value):,}" for value in table[column]], padding=4)
    axes.set_yticks(at, list(map(short, table["owner"])))
    axes.xaxis.set_major_formatter(THOUSANDS)
    axes.margins(x=0.15)
    axes.invert_yaxis()
    axes.grid(False)
    legend_above(axes)
    return figure


EQUILIBRIUM_CHARTS: dict[str, Callable[[Result, int], Figure]] = {
    "price": _price,
    "profits": _profits,
    "output": _output,
    "withheld": _withheld,
} | {name: CHARTS[name] for name in ("prices", "curves", "borders")}


def equilibrium_facts(result: Result) -> dict[str, Any]:
    surplus = result.surplus.assign(group=[_GROUPS.get(group, group.capitalize()) for group in result.surplus["group"]])
    surplus = surplus[surplus[["surplus", "truthful_surplus"]].any(axis=1)]
    return {
        "companies": result.companies.to_dict("records"),
        "periods": result.periods.head(_MOST_HOURS).to_dict("records"),
        "surplus": surplus.to_dict("records"),
    }


def _of_several_companies(result: Result, hour: int) -> dict[str, Any]:
    absent = {"withheld": not result.companies["withheld_mwh"].any(), "prices": result.prices["bus"].nunique() < 2}
    absent |= {"curves": True, "borders": True}
    return {"charts": pictures(EQUILIBRIUM_CHARTS, result, hour, absent)} | equilibrium_facts(result)


def equilibrium_page(result: Result, audit: Audit, hour: int | None = None) -> str:
    return report_html(result, audit, hour, "equilibrium", _of_several_companies)
