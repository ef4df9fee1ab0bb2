"""The pages of `offer` and `backtest`."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..case.case import Case
from ..results.past_days import POOR_MATCH, Backtest, Offer
from ..solving.past_days.outlook import Past
from .facts import after_a_figure, period_word
from .html import page, svg
from .offer_tables import offer_tables
from .plan import plan_charts, plan_totals
from .scenario_charts import draw_curves
from .style import COMPANY, DEMAND, MUTED, PRICE, THOUSANDS, WITHHELD, legend_above, new_axes, per_mwh, short, styled

_MOST_DAY_LABELS = 7
_COMPARED = {
    "gain": ("These offers", COMPANY),
    "markup_gain": ("Markup rule", DEMAND),
    "foresight_gain": ("Perfect foresight", WITHHELD),
}


def offer_html(result: Offer, fleet: Case, past: Past) -> str:
    of_units = result.offers[result.offers["unit"].isin(fleet.units["unit"])]
    with styled():
        charts = {"curve": _curve(of_units, fleet, past)} if len(of_units) else {}
        charts |= plan_charts(result.plan, fleet)
        charts |= {} if result.summary["expected_gain"] is None else {"gains": _left_out(result)}
    return page(
        "offer",
        title=f"Offers for {result.summary['date'] or 'the next day'}",
        has_plants=bool(past.markets[0].plants),
        plan=plan_totals(result.plan, fleet),
        word=period_word(fleet),
        submission=offer_tables(result.offers),
        days=result.days.to_dict("records"),
        methods=result.methods.to_dict("records"),
        **_shared(result.summary, charts),
    )


def backtest_html(result: Backtest) -> str:
    days, summary = result.days, result.summary
    profits = {"gain": "profit", "markup_gain": "markup_profit", "foresight_gain": "foresight_profit"}
    days = days.assign(**{name: days[profit] - days["truthful_profit"] for name, profit in profits.items()})
    compared = [name for name in _COMPARED if name != "foresight_gain" or summary["foresight_is_finished"]]
    ranged = days.dropna(subset="expected_gain")
    with styled():
        charts = {"daily": _daily(days, compared, summary), "summed": _summed(days, compared, summary)}
        charts |= {"promised": _promised(days, summary)} if len(ranged) else {}
    return page(
        "backtest",
        title="Backtest",
        days=days.to_dict("records"),
        total=days.select_dtypes("number").sum(skipna=False).to_dict() | {"day": "All", "method": ""},
        ranged=len(ranged),
        within=int(ranged["gain"].between(ranged["expected_gain_low"], ranged["expected_gain_high"]).sum()),
        **_shared(summary, charts),
    )


def _shared(summary: dict[str, Any], charts: dict[str, Figure]) -> dict[str, Any]:
    return {
        "summary": summary,
        "alarm": int(summary["prices_matched"] is not None and summary["prices_matched"] < POOR_MATCH),
        "company": summary["company"],
        "currency": after_a_figure(summary["currency"]),
        "charts": {name: svg(figure, name) for name, figure in charts.items()},
    }


def _curve(offers: pd.DataFrame, fleet: Case, past: Past) -> Figure:
    """In the period with the highest past prices."""
    markets, scale = past.markets, past.markets[0].scale
    curves = {t: [day[t] for day in past.days] for t in set(offers["period"])}
    t = max(curves, key=lambda t: np.median([each.price_for(np.zeros(1)) for each in curves[t]]))
    steps = offers[offers["period"] == t].sort_values("price")
    blocks = [(b.size * scale.power, b.price * scale.price) for i, b in markets[0].own_blocks.items() if i[0] == t]
    in_user_units = [(each.left * scale.power, each.prices * scale.price) for each in curves[t]]
    edges = np.r_[0, steps["quantity"].cumsum()] / scale.power
    sold = [
        np.clip(each.at(steps["price"].to_numpy() / scale.price) - edges[:-1], 0, np.diff(edges)) for each in curves[t]
    ]
    reached = [
        each.price_for(np.array([0.0, mw.sum()])) * scale.price for each, mw in zip(curves[t], sold, strict=True)
    ]
    figure, axes = new_axes(f"The company's MW in {period_word(fleet)} {t}, all buses together", per_mwh(fleet), 4.0)
    draw_curves(axes, in_user_units, pd.DataFrame(blocks, columns=["quantity", "price"]), steps, np.ravel(reached))
    legend_above(axes)
    return figure


def _by_day(days: pd.DataFrame, y_label: str, summary: dict[str, Any]) -> tuple[Figure, Axes]:
    figure, axes = new_axes("", y_label + f", {short(summary['currency'])}" * bool(summary["currency"]))
    stride = -(-len(days) // _MOST_DAY_LABELS)
    axes.set_xticks(range(0, len(days), stride), [short(day, 14) for day in days["day"][::stride]])
    axes.yaxis.set_major_formatter(THOUSANDS)
    axes.axhline(
        0, color=MUTED, lw=1.2, label="At cost" if summary["gain_over"] == "cost" else summary["gain_over"].capitalize()
    )
    axes.use_sticky_edges = False
    return figure, axes


def _left_out(result: Offer) -> Figure:
    summary, days = result.summary, result.days
    figure, axes = _by_day(days, "Gain", summary)
    axes.axhspan(
        summary["expected_gain_low"], summary["expected_gain_high"], color=COMPANY, alpha=0.1, lw=0, label="Range"
    )
    axes.axhline(summary["expected_gain"], color=PRICE, lw=1.2, ls="--", label="Expected")
    axes.bar(range(len(days)), days["gain"], 0.5, color=COMPANY, label="On the day left out")
    legend_above(axes)
    return figure


def _daily(days: pd.DataFrame, compared: list[str], summary: dict[str, Any]) -> Figure:
    figure, axes = _by_day(days, "Gain", summary)
    width = 0.8 / len(compared)
    for number, name in enumerate(compared):
        label, colour = _COMPARED[name]
        axes.bar(np.arange(len(days)) - 0.4 + (number + 0.5) * width, days[name], width, color=colour, label=label)
    legend_above(axes)
    return figure


def _summed(days: pd.DataFrame, compared: list[str], summary: dict[str, Any]) -> Figure:
    figure, axes = _by_day(days, "Gain so far", summary)
    for name in compared:
        label, colour = _COMPARED[name]
        axes.plot(days[name].cumsum().to_numpy(), color=colour, lw=2, marker="o", ms=3, label=label)
    if days["expected_gain"].notna().all():
        axes.plot(days["expected_gain"].cumsum().to_numpy(), color=PRICE, lw=1.2, ls="--", label="Promised")
    legend_above(axes)
    return figure


def _promised(days: pd.DataFrame, summary: dict[str, Any]) -> Figure:
    figure, axes = _by_day(days, "Gain", summary)
    at, low = np.arange(len(days)), days["expected_gain_low"]
    axes.bar(at, days["expected_gain_high"] - low, 0.5, low, color=COMPANY, alpha=0.15, label="Range")
    axes.hlines(days["expected_gain"], at - 0.25, at + 0.25, color=PRICE, lw=1.4, label="Promised")
    axes.plot(at, days["gain"], "o", color=COMPANY, label="Earned")
    legend_above(axes)
    return figure
