"""The pages of `offer` and `backtest`, with their charts."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..case.case import Case
from ..reporting.facts import after_a_figure, offer_tables, period_word
from ..reporting.style import (
    COMPANY,
    DEMAND,
    MUTED,
    PRICE,
    THOUSANDS,
    WITHHELD,
    Chart,
    along_the_periods,
    legend_above,
    new_axes,
    page,
    per_mwh,
    short,
    step_line,
    styled,
    svg,
)
from ..stochastic.page import draw_curves
from .outlook import Past
from .results import POOR_MATCH, Backtest, Offer

_MOST_PANELS, _MOST_ZONES = 10, 3
_MOST_DAY_LABELS = 7
_COMPARED = {
    "gain": ("These offers", COMPANY),
    "markup_gain": ("Markup rule", DEMAND),
    "foresight_gain": ("Perfect foresight", WITHHELD),
}


def plan_totals(plan: pd.DataFrame, fleet: Case) -> list[dict[str, Any]]:
    """Return a row for each unit and store."""
    return [
        {
            "unit": unit,
            "zone": rows["zone"].iloc[0],
            "starts": rows.loc[rows["start"] > 0, "period"].tolist(),
            **{
                name: rows[name].sum(skipna=False) * fleet.period_hours
                for name in ("least_mw", "expected_mw", "most_mw")
            },
        }
        for unit, rows in plan.groupby("unit", sort=False)
    ]


def plan_charts(plan: pd.DataFrame, fleet: Case) -> dict[str, Figure]:
    if plan.empty or plan["expected_price"].isna().all():
        return {}
    sizes = plan[["least_mw", "most_mw"]].abs().max(axis=1).groupby(plan["unit"], sort=False).max()
    largest = plan[plan["unit"].isin(sizes.nlargest(_MOST_PANELS).index)]
    units, zones = (list(largest.groupby(name, sort=False)) for name in ("unit", "zone"))
    heights = [1.9] * len(zones[:_MOST_ZONES]) + [1.0] * len(units)
    figure = Chart(figsize=(8.6, sum(heights) + 0.9), layout="constrained")
    panels = list(figure.subplots(len(heights), sharex=True, height_ratios=heights, squeeze=False).ravel())
    for axes, (zone, rows) in zip(panels, zones[:_MOST_ZONES], strict=False):
        _draw_prices(axes, rows.drop_duplicates("period"))
        axes.set_ylabel((f"{short(zone, 14)}\n" if len(zones) > 1 else "") + per_mwh(fleet))
    legend_above(panels[0])
    kinds = set[bool]()
    for axes, (unit, rows) in zip(panels[-len(units) :], units, strict=True):
        is_a_store = bool(rows["level_mwh"].notna().any())
        (_draw_store if is_a_store else _draw_unit)(axes, rows)
        axes.set_ylabel(f"{short(unit, 12)}\n{'MWh' if is_a_store else 'MW'}")
        if is_a_store not in kinds:
            legend_above(axes)
        kinds.add(is_a_store)
    for axes in panels:
        axes.yaxis.set_major_formatter(THOUSANDS)
    panels[-1].set_xlabel(period_word(fleet).capitalize())
    along_the_periods(panels[-1], fleet)
    figure.align_ylabels()
    return {"plan": figure}


def _band(axes: Axes, low: Any, high: pd.Series, label: str, color: str, alpha: float) -> None:
    edges = np.arange(len(high) + 1) + 0.5
    axes.stairs(high, edges, baseline=np.asarray(low), fill=True, label=label, color=color, alpha=alpha, lw=0)


def _draw_prices(axes: Axes, rows: pd.DataFrame) -> None:
    step_line(axes, rows["expected_price"], "Expected price", PRICE)
    _band(axes, rows["price_low"], rows["price_high"], "On four days in five", PRICE, 0.12)
    axes.use_sticky_edges = False


def _draw_unit(axes: Axes, rows: pd.DataFrame) -> None:
    _band(axes, 0, rows["least_mw"].clip(lower=0), "Must run", COMPANY, 0.8)
    _band(axes, rows["least_mw"], rows["most_mw"], "If the price allows", COMPANY, 0.25)
    step_line(axes, rows["expected_mw"], "Expected", PRICE, lw=1.1)
    started = rows.loc[rows["start"] > 0, "period"]
    axes.plot(started - 0.5, 0 * started, "^", color=DEMAND, ms=8, label="Start", clip_on=not len(started), zorder=5)
    axes.set_ylim(min(rows["least_mw"].min(), 0), 1.1 * rows["most_mw"].max() or 1)
    _say_if_idle(axes, rows[["least_mw", "most_mw"]], "Off all day")


def _draw_store(axes: Axes, rows: pd.DataFrame) -> None:
    _band(axes, 0, rows["level_mwh"], "The store's level, at the end of each period", WITHHELD, 0.7)
    axes.set_ylim(0, 1.1 * rows["level_mwh"].max() or 1)
    _say_if_idle(axes, rows[["level_mwh", "most_mw"]], "Empty all day")


def _say_if_idle(axes: Axes, figures: pd.DataFrame, words: str) -> None:
    if not figures.any(axis=None):
        axes.set_yticks([0])
        axes.text(0.5, 0.4, words, transform=axes.transAxes, ha="center", color=PRICE)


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
    """Draw the offers of the period with the highest past prices."""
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
    figure, axes = new_axes("", y_label + (f", {short(summary['currency'])}" if summary["currency"] else ""))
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
