"""The report's chart and figures of stores."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..case import views
from ..errors import InputError
from ..market.from_case import market_of
from ..results.result import Result
from ..runtime.deadline import Deadline
from ..solving.heuristics.price_taker import price_taker
from .period_axes import by_period, step_line
from .style import COMPANY, DEMAND, MUTED, PRICE, THOUSANDS, legend_above, per_mwh

_MOST_LISTED = 30


def _levels(result: Result) -> pd.DataFrame:
    """With each store's data and price. Over scenarios, their weighted mean."""
    keys, figures = ["period", "storage"], ["charge", "discharge", "spill", "level", "price", "profit"]
    stores = views.stores(result.case)
    table = result.storage_levels.merge(stores).merge(result.prices.drop(columns="time", errors="ignore"))
    table["profit"] = (table["price"] - table["cost"]) * table["discharge"] - table["price"] * table["charge"]
    if "scenario" in table:
        chances = table["scenario"].map(result.scenario_profits.set_index("scenario")["probability"])
        table[figures] = table[figures].mul(chances, axis=0)
    return table.groupby(keys, sort=False, as_index=False)[figures].sum().merge(stores)


def storage_chart(result: Result, _: int) -> Figure:
    """Of the company's stores together, or of the rivals' if it has none."""
    if result.storage_levels.empty:
        raise InputError("chart: the case has no stores.")
    table = _levels(result)
    table = table[table["own"]] if table["own"].any() else table
    totals = table.groupby("period").agg(
        dict.fromkeys(("charge", "discharge", "level", "energy"), "sum") | {"price": "mean"}
    )
    figure, prices = by_period(result, per_mwh(result.case), 5.6)
    rows = figure.add_gridspec(3)
    prices.set_subplotspec(rows[0])
    flows, levels = (figure.add_subplot(rows[at], sharex=prices, ylabel=unit) for at, unit in ((1, "MW"), (2, "MWh")))
    step_line(prices, totals["price"], "Price at the stores", PRICE)
    edges = np.arange(len(totals) + 1) + 0.5
    flows.stairs(totals["discharge"], edges, fill=True, color=COMPANY, label="Discharging")
    flows.stairs(-totals["charge"], edges, fill=True, color=DEMAND, label="Charging")
    levels.plot(
        edges[1:],
        totals["level"],
        color=COMPANY,
        lw=1.8,
        marker="o",
        ms=3,
        clip_on=False,
        label="Level at the period's end",
    )
    step_line(levels, totals["energy"], "Capacity", MUTED, ls="--")
    levels.set_xlabel(prices.get_xlabel())
    levels.update_datalim([(1, 0)])
    for axes in (prices, flows, levels):
        axes.use_sticky_edges = False
        axes.yaxis.set_major_formatter(THOUSANDS)
        axes.label_outer()
        legend_above(axes)
    return figure


def store_facts(result: Result) -> dict[str, Any]:
    if result.storage_levels.empty:
        return {"stores": []}
    case, sums = result.case, ["charge", "discharge", "spill", "profit"]
    totals = _levels(result).groupby("storage", sort=False)[sums].sum() * case.period_hours
    stores = totals.reset_index().merge(views.stores(case)).sort_values(["own", "profit"], ascending=False)
    facts: dict[str, Any] = {
        "stores": stores.head(_MOST_LISTED).to_dict("records"),
        "store_count": len(stores),
        "price_taker": None,
    }
    if stores["own"].any() and "scenario" not in result.periods and not result.templates:
        market = market_of(case)
        if taker := price_taker(market.stated_in_working_units(), Deadline()):
            money, whole = market.scale.money, taker.outcome
            facts["price_taker"] = {"promised": taker.promised * money, "earned": taker.earned * money}
            facts["price_taker"] |= {"company": whole and whole.value * money, "ours": stores["profit"] @ stores["own"]}
    return facts
