"""The charts of a result, and the report that shows them."""

import logging
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..auditing.findings import Audit, verdict
from ..case import views
from ..case.offers import energy_steps
from ..errors import InputError, check_choice
from ..market.from_case import market_of
from ..results.result import Result, with_its_companies
from ..results.summary import ends_of_a_tie
from ..runtime.deadline import Deadline
from ..solving.price_quota import price_taker
from . import facts
from .facts import offer_tables
from .style import (
    COMPANY,
    DEMAND,
    MUTED,
    PRICE,
    RIVALS,
    THOUSANDS,
    WITHHELD,
    by_period,
    focus_on_prices,
    legend_above,
    new_axes,
    page,
    per_mwh,
    short,
    stack,
    step_line,
    styled,
    svg,
)

_MOST_LISTED = 30
_MOST_BUS_LABELS = 40
_MOST_BORDERS = 8
Charts = Mapping[str, Callable[[Result, int], Figure]]
_MOST_HOURS = 168
Content = Callable[[Result, int], dict[str, Any]]  # what a page shows of a result, with the hour that it draws


def _levels(result: Result) -> pd.DataFrame:
    """Return the stores' levels with their data and prices. Over scenarios, the figures are weighted means."""
    keys, figures = ["period", "storage"], ["charge", "discharge", "spill", "level", "price", "profit"]
    stores = views.stores(result.case)
    table = result.storage_levels.merge(stores).merge(result.prices.drop(columns="time", errors="ignore"))
    table["profit"] = (table["price"] - table["cost"]) * table["discharge"] - table["price"] * table["charge"]
    if "scenario" in table:
        chances = table["scenario"].map(result.scenario_profits.set_index("scenario")["probability"])
        table[figures] = table[figures].mul(chances, axis=0)
    return table.groupby(keys, sort=False, as_index=False)[figures].sum().merge(stores)


def storage_chart(result: Result, _: int) -> Figure:
    """Draw the company's stores together, or the rivals' if it has none."""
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


def _output(result: Result, _: int) -> Figure:
    figure, axes = by_period(result, "MW")
    periods = result.periods
    step_line(axes, periods["demand_mw"], "Demand bid", DEMAND, ls="--", zorder=3)
    step_line(axes, periods["consumed_mw"], "Demand served", PRICE, zorder=3)
    layers = [(periods["strategic_mw"], "Company", COMPANY), (periods["rival_mw"], "Rivals", RIVALS)]
    if "storage_mw" in periods:
        layers.append(((periods["storage_mw"] + periods["rival_storage_mw"]).clip(lower=0), "Stores", "#8fc7e8"))
    stack(axes, layers)
    legend_above(axes)
    return figure


def _withheld(result: Result, _: int) -> Figure:
    figure, axes = by_period(result, "The company's MW")
    periods, blocks = result.periods, facts.supply(result)
    own = blocks[blocks["own"]]
    held, kept, curtailed = (
        own[cause].groupby(own["period"]).sum().reindex(periods["period"], fill_value=0).to_numpy()
        for cause in ("withheld", "kept", "curtailed")
    )
    idle = periods["strategic_capacity_mw"] - periods["strategic_mw"] - held - kept - curtailed
    if "truthful_strategic_mw" in periods:
        step_line(axes, periods["truthful_strategic_mw"], "Sold at cost", PRICE, ls="--", zorder=3)
    layers: list[tuple[Any, str, str]] = [
        (held, "Withheld", WITHHELD),
        (kept, "Offered, or beyond its ramps or water", "#8fc7e8"),
        (curtailed, "Curtailed", "#3f9b6d"),
        (idle, "Too dear to run", RIVALS),
    ]
    stack(axes, [(periods["strategic_mw"], "Sold", COMPANY), *(layer for layer in layers if layer[0].max() > 1e-4)])
    legend_above(axes)
    return figure


def _offers(result: Result, _: int) -> Figure:
    figure, axes = by_period(result, per_mwh(result.case))
    periods = result.periods
    step_line(axes, periods["mean_bid"], "Mean bid", DEMAND)
    step_line(axes, periods["mean_strategic_offer"], "Company's mean offer", COMPANY, lw=4.5, alpha=0.45)
    step_line(axes, periods["mean_rival_offer"], "Rivals' mean offer", MUTED)
    step_line(axes, periods["price"], "Price", PRICE)
    if "truthful_price" in periods:
        step_line(axes, periods["truthful_price"], "Price at cost", PRICE, ls=":")
    drawn = periods.reindex(columns=["mean_bid", "mean_strategic_offer", "mean_rival_offer"])
    focus_on_prices(axes, periods.filter(["price", "truthful_price"]), drawn)
    legend_above(axes)
    return figure


def _prices(result: Result, _: int) -> Figure:
    buses = views.buses(result.case)
    grid = result.prices.pivot(index="bus", columns="period", values="price").reindex(buses)
    figure, axes = by_period(result, "Bus", min(5.4, 1.5 + 0.16 * len(buses)))
    extent = (0.5, result.case.periods + 0.5, len(buses) - 0.5, -0.5)
    image = axes.imshow(grid.to_numpy(), aspect="auto", cmap="cividis", extent=extent, interpolation="nearest")
    stride = -(-len(buses) // _MOST_BUS_LABELS)
    axes.set_yticks(range(0, len(buses), stride), [short(bus) for bus in buses[::stride]], fontsize=8)
    axes.grid(False)
    for (row, column), price in np.ndenumerate(grid.to_numpy()) if grid.size <= 60 and grid.shape[1] <= 12 else ():
        axes.text(
            column + 1,
            row,
            f"{price:.2f}",
            ha="center",
            va="center",
            color="white" if price < np.mean(image.get_clim()) else "black",
        )
    figure.colorbar(image, label=per_mwh(result.case), pad=0.02)
    return figure


def _curve(axes: Axes, sizes: pd.Series, prices: pd.Series, rising: bool, **style: Any) -> None:
    order = np.argsort(prices.to_numpy() * (1 if rising else -1), kind="stable")
    order = order[sizes.to_numpy()[order] > 0]
    if len(order):
        axes.stairs(prices.to_numpy()[order], np.r_[0, np.cumsum(sizes.to_numpy()[order])], baseline=None, **style)


def _curves(result: Result, hour: int) -> Figure:
    figure, axes = new_axes(
        f"MW in {facts.period_word(result.case)} {hour}, all buses together", per_mwh(result.case), 3.6
    )
    supply, demand, offers = (
        table[table["period"] == hour]
        for table in (views.supply_blocks(result.case), views.demand_blocks(result.case), energy_steps(result.offers))
    )
    offered = pd.concat([supply[~supply["own"]], offers])
    demand = pd.concat([demand[~demand["own"]], offers.assign(quantity=-offers["quantity"])])
    _curve(axes, demand["quantity"], demand["price"], False, label="Demand", color=DEMAND, lw=1.8)
    _curve(
        axes, supply["quantity"], supply["price"], True, label="Supply, company at cost", color=MUTED, lw=1.4, ls="--"
    )
    _curve(axes, offered["quantity"], offered["price"], True, label="Supply as offered", color=COMPANY, lw=1.8)
    row = result.periods[result.periods["period"] == hour]
    axes.plot(row["consumed_mw"], row["price"], "o", color=PRICE, label="Outcome, at the mean price")
    focus_on_prices(axes, row.filter(["price", "truthful_price"]), pd.concat([offered["price"], demand["price"]]))
    axes.set_xlim(left=0)
    legend_above(axes)
    return figure


def _surplus(result: Result, _: int) -> Figure:
    table, compared = result.surplus, "truthful_surplus" in result.surplus
    change = table["surplus"] - table.get("truthful_surplus", 0.0)
    figure, axes = new_axes("Change against offers at cost" if compared else "Surplus", "", 2.1)
    bars = axes.barh(
        table["group"].str.capitalize(), change, 0.6, color=[COMPANY if value >= 0 else DEMAND for value in change]
    )
    axes.bar_label(bars, [f"{round(value):+,}" for value in change], padding=4)
    axes.axvline(0, color=PRICE, lw=0.8)
    axes.xaxis.set_major_formatter(THOUSANDS)
    axes.use_sticky_edges = False
    axes.margins(x=0.18)
    axes.invert_yaxis()
    axes.grid(False)
    return figure


def _borders(result: Result, _: int) -> Figure:
    figure, axes = by_period(result, "MW, in the direction named")
    flows = result.interconnector_flows
    if flows.empty:
        raise InputError("chart: the case has no interconnectors.")
    for number, border in enumerate(facts.borders(result).nlargest(_MOST_BORDERS, "rent").itertuples()):
        rows, colour = flows[flows["interconnector"] == border.interconnector], f"C{number}"
        step_line(axes, rows["flow"], f"{short(border.from_bus, 12)} to {short(border.to_bus, 12)}", colour)
        split = rows[rows["shadow_price"] > 0]
        axes.plot(split["period"], split["flow"], "o", ms=3.5, color=colour)
    axes.plot([], [], "o", ms=3.5, color=MUTED, label="Prices split")
    axes.axhline(0, color=PRICE, lw=0.8)
    axes.use_sticky_edges = False
    legend_above(axes)
    return figure


def _market_power(result: Result, _: int) -> Figure:
    figure, axes = by_period(result, "Index")
    periods = result.periods.reindex(columns=["period", "lerner_index", "residual_supply_index", "hhi", "pivotal"])
    pivotal = periods.loc[periods["pivotal"] == 1, "period"]
    if len(pivotal):
        shade: dict[str, Any] = {"color": WITHHELD, "alpha": 0.2, "lw": 0, "transform": axes.get_xaxis_transform()}
        axes.bar(pivotal, 1, 1, label="Company is pivotal", **shade)
    step_line(axes, periods["residual_supply_index"], "Residual supply index", DEMAND)
    step_line(axes, periods["lerner_index"].clip(lower=-1), "Lerner index", COMPANY)
    if periods["hhi"].notna().any():
        step_line(axes, periods["hhi"] / 10_000, "HHI / 10,000", MUTED, ls="--")
    axes.use_sticky_edges = False
    legend_above(axes)
    return figure


CHARTS: dict[str, Callable[[Result, int], Figure]] = {
    "output": _output,
    "withheld": _withheld,
    "offers": _offers,
    "prices": _prices,
    "curves": _curves,
    "surplus": _surplus,
    "borders": _borders,
    "power": _market_power,
    "storage": storage_chart,
}


def drawn(charts: Charts, result: Result, name: str, hour: int | None) -> Figure:
    check_choice("chart", name, charts)
    with styled():
        return charts[name](result, facts.chosen_hour(result, hour))


def pictures(charts: Charts, result: Result, hour: int, absent: Mapping[str, bool]) -> dict[str, Markup]:
    """Return each chart for a page, but for those that have nothing to show."""
    return {name: svg(drawn(charts, result, name, hour), name) for name in charts if not absent.get(name)}


def report_html(result: Result, audit: Audit, hour: int | None, name: str, content: Content) -> str:
    """Return the page of that name, with what its `content` says of the result."""
    if audit.checks[0].status == "fail":
        raise InputError(f"The result is not whole: {audit.checks[0].where}.")
    if not audit.passed:
        logging.getLogger("pricemaker").warning("The result fails its audit, and the report says so.")
    result = with_its_companies(result)
    hour, case = facts.chosen_hour(result, hour), result.case
    tie, tie_at_cost = ends_of_a_tie(result)
    return page(
        name,
        title=case.name,
        company=", ".join(result.summary.get("strategic", ())) or case.strategic_owner,
        currency=facts.after_a_figure(case.currency),
        result=result,
        case=case,
        summary=result.summary,
        cleared=result.summary.get("form") == "market",
        tie=tie,
        tie_at_cost=tie_at_cost,
        audit=audit,
        verdict=verdict(len(audit.checks), len(audit.skipped)),
        hour=hour,
        word=facts.period_word(case),
        **content(result, hour),
    )


def _of_one_outcome(result: Result, hour: int) -> dict[str, Any]:
    units, lines = facts.by_unit(result), facts.congested_lines(result)
    own = units[units["own"]]
    pivotal = result.market_power.query("pivotal == 1")["zone"].unique().tolist()
    listed = units.sort_values(["own", "withheld", "profit"], ascending=False).head(_MOST_LISTED).sort_index()
    borders = facts.borders(result).to_dict("records") if len(result.interconnector_flows) else []
    absent = {"borders": not borders, "power": "lerner_index" not in result.periods}
    absent |= {"storage": result.storage_levels.empty, "withheld": own.empty}
    return {
        "charts": pictures(CHARTS, result, hour, absent),
        "borders": borders,
        "contracts": facts.contracts(result).to_dict("records"),
        "pivotal": int(result.periods["pivotal"].sum()) if "pivotal" in result.periods else 0,
        "pivotal_zones": pivotal[:_MOST_LISTED] * (result.market_power["zone"].nunique() > 1),
        "periods": result.periods.head(_MOST_HOURS).to_dict("records"),
        "units": listed.to_dict("records"),
        "unit_count": len(units),
        "withheld": own["withheld"].sum(),
        "most_withheld": own[own["withheld"] > 0.05].nlargest(3, "withheld")["unit"].tolist(),
        "has_weather": bool(units["variable"].any()),
        "has_water": bool(units["energy_limit"].notna().any()),
        "submission": offer_tables(result.offers, facts.traded(result)),
        "lines": lines.head(_MOST_LISTED).to_dict("records"),
        "line_count": len(lines),
        "surplus": result.surplus.to_dict("records"),
        "payments": facts.payments(result).to_dict("records"),
        "big_m": result.big_m.to_dict("records"),
    } | store_facts(result)


def outcome_page(result: Result, audit: Audit, hour: int | None = None) -> str:
    return report_html(result, audit, hour, "report", _of_one_outcome)
