"""Figures and tables that the charts and the pages draw from a result."""

from typing import Any

import pandas as pd

from ..case import views
from ..case.case import Case
from ..case.offers import ENERGY, energy_steps
from ..errors import InputError, quoted
from ..market.from_case import case_scale
from ..results.market_power import blocks_in, withheld
from ..results.result import Result

_PRICED = 1e-6
_ENDS = ("from_bus", "to_bus")
_UNITS_ACROSS = 8
_MOST_PERIODS = 168
_MOST_CELLS = 4000
_MOST_UNITS = 32


def supply(result: Result) -> pd.DataFrame:
    """Return each block with its size, cost, output, offer and price, and its unused MW by cause."""
    blocks = blocks_in(result)
    held = withheld(result.case, blocks, energy_steps(result.offers), case_scale(result.case))
    blocks = blocks.rename(columns={"quantity": "size", "price": "cost", "used": "quantity", "paid": "price"})
    unused = (blocks["size"] - blocks["quantity"] - held).clip(lower=0)
    variable = blocks["unit"].isin(result.case.availability["unit"])
    return blocks.assign(
        withheld=held,
        curtailed=unused * variable,
        kept=unused * (~variable & (blocks["price"] > blocks["cost"])),
        profit=(blocks["price"] - blocks["cost"]) * blocks["quantity"],
    )


def by_unit(result: Result) -> pd.DataFrame:
    """Return MWh and money of the company's units, and of the rivals' that depend on weather or water."""
    case, columns = result.case, ["size", "quantity", "withheld", "curtailed", "profit"]
    totals = supply(result).groupby("unit", sort=False)[columns].sum() * case.period_hours
    units = totals.reset_index().merge(case.units, on="unit")
    water = result.duals[result.duals["name"] == "energy_max_dual"].set_index("item")["value"]
    units = units.assign(own=views.is_the_companys(case, units), variable=units["unit"].isin(case.availability["unit"]))
    units["water_value"] = units["unit"].map(water).fillna(0.0).where(units["energy_limit"].notna() & ~units["own"])
    return units[units["own"] | units["variable"] | units["energy_limit"].notna()]


def traded(result: Result) -> dict[Any, float]:
    """Return MW by period, name and whether they are sold."""
    levels = result.storage_levels
    sides = [(result.dispatch, "unit", "quantity", True), (result.consumption, "consumer", "quantity", False)]
    sides += [(levels, "storage", "discharge", True), (levels, "storage", "charge", False)]
    names, products = set(result.offers["unit"]), set(result.offers.get("product", ()))
    for name, table in result.variables.items():
        if name in products and {"period", "unit"} <= set(table):
            held = table[table["unit"].isin(names)].assign(unit=table["unit"] + f": {name}", bought=-table["value"])
            sides += [(held, "unit", "value", True), (held, "unit", "bought", False)]
            names |= set(held["unit"])
    return {
        (*key, is_sold): mw
        for table, name, column, is_sold in sides
        for key, mw in dict[Any, float](table[table[name].isin(names)].groupby(["period", name])[column].sum()).items()
    }


def payments(result: Result) -> pd.DataFrame:
    """Return the payments by constraint, or nothing if only balances and contracts pay."""
    totals = result.payments.groupby("constraint", sort=False)[["quantity", "payment"]].sum().reset_index()
    totals["price"] = totals["payment"] / totals["quantity"].where(totals["quantity"] != 0)
    return totals if set(totals["constraint"]) - {"balance", "contract"} else totals.iloc[:0]


def congested_lines(result: Result) -> pd.DataFrame:
    flows = result.flows.merge(result.case.lines, on="line")
    scale = case_scale(result.case)
    priced, reached = flows["shadow_price"] > _PRICED * scale.price, flows["capacity"] - 1e-5 * scale.power
    full = flows[priced | (flows["flow"].abs() >= reached)]
    return (
        full.assign(rent=full["shadow_price"] * full["capacity"] * result.case.period_hours)
        .groupby(["line", "from_bus", "to_bus", "capacity"], sort=False)
        .agg(hours=("period", "size"), highest=("shadow_price", "max"), rent=("rent", "sum"))
        .reset_index()
        .sort_values("rent", ascending=False)
    )


def borders(result: Result) -> pd.DataFrame:
    """Return each interconnector's energy in either direction, and how often and how far the prices at its ends
    split."""
    case, price = result.case, result.prices.set_index(["period", "bus"])["price"]
    table = views.borders(case).merge(result.interconnector_flows.astype({"period": "int64"}))
    start, end = (price.reindex(pd.MultiIndex.from_frame(table[["period", bus]])).to_numpy() for bus in _ENDS)
    split, energy = abs(end - start), table["flow"] * case.period_hours
    table = table.assign(
        forward=energy.clip(lower=0),
        backward=(-energy).clip(lower=0),
        split=split,
        is_split=split > _PRICED * case_scale(case).price,
        rent=(end - start) * energy,
    )
    sums = {name: (name, "sum") for name in ("forward", "backward", "is_split", "rent")}
    grouped = table.groupby(["interconnector", *_ENDS], sort=False)
    return grouped.agg(mean_split=("split", "mean"), widest=("split", "max"), **sums).reset_index()


def contracts(result: Result) -> pd.DataFrame:
    """Return, by bus, the MWh sold ahead, their value as agreed and at the market's prices, and the difference."""
    table = views.contracts(result.case).merge(result.prices, on=["period", "bus"], suffixes=("", "_paid"))
    energy = table["quantity"] * result.case.period_hours
    values = {"energy": energy, "agreed": energy * table["price"], "at_market": energy * table["price_paid"]}
    totals = pd.DataFrame(values).groupby(table["bus"], sort=False).sum().reset_index()
    return totals.assign(gain=totals["agreed"] - totals["at_market"])


def period_word(case: Case) -> str:
    return "hour" if case.period_hours == 1 else "period"


def after_a_figure(currency: str | None) -> str:
    return f"\N{NO-BREAK SPACE}{currency}" if currency else ""


def chosen_hour(result: Result, hour: int | None) -> int:
    """Return the hour to show, which by default is the one in which strategy gains most."""
    periods = result.periods
    if hour is None:
        gain = periods["profit"] - periods.get("truthful_profit", 0.0)
        return 1 + int(gain.groupby(periods["period"]).sum().to_numpy().argmax())
    if hour not in range(1, result.case.periods + 1):
        raise InputError(f"hour: {quoted(hour)} is not one of the case's periods, 1 to {result.case.periods}.")
    return int(hour)


def offer_tables(offers: pd.DataFrame, traded: dict[tuple[int, str, bool], float] | None = None) -> dict[str, Any]:
    """Lay out the offers for a page. With what each unit has `traded` on either side, its steps are marked as taken or
    not."""
    if "product" in offers:  # each product of a unit gets a column of its own
        offers = offers.assign(
            unit=offers["unit"].where(offers["product"] == ENERGY, offers["unit"] + ": " + offers["product"])
        )
    largest = offers["quantity"].abs().groupby(offers["unit"], sort=False).sum()
    units = largest[largest.index.isin(largest.nlargest(_MOST_UNITS).index)].index.tolist()
    periods = sorted(set(offers["period"]))
    shown = periods[: min(_MOST_PERIODS, max(25, _MOST_CELLS // max(len(units), 1)))]
    listed = offers[offers["unit"].isin(units) & offers["period"].isin(shown)].sort_values("price", kind="stable")
    cells: dict[tuple[int, str], list[dict[str, Any]]] = {}
    for t, unit, mw, price in listed[["period", "unit", "quantity", "price"]].itertuples(index=False):
        steps = cells.setdefault((t, unit), [])
        steps.append({"quantity": mw, "price": price, "taken": None})
    for (t, unit), steps in cells.items() if traded is not None else ():
        for is_sold, in_merit in ((True, steps), (False, steps[::-1])):
            left = (traded or {}).get((t, unit, is_sold), 0.0)
            for step in (step for step in in_merit if (step["quantity"] >= 0) == is_sold):
                step["taken"], left = abs(step["quantity"]) / 2 < left, left - abs(step["quantity"])
    count = -(-len(units) // _UNITS_ACROSS)
    across = -(-len(units) // max(count, 1))
    groups = [units[number * across : (number + 1) * across] for number in range(count)]
    return {
        "tables": [{"units": g, "rows": [(t, [cells.get((t, u), []) for u in g]) for t in shown]} for g in groups],
        "times": dict(zip(offers["period"], offers["time"], strict=True)) if "time" in offers else {},
        "is_marked": traded is not None,
        "has_bids": bool((offers["quantity"] < 0).any()),
        "is_finer_than_usual": bool((offers["quantity"] != offers["quantity"].round(3)).any()),
        "periods": (len(shown), len(periods)),
        "units": (len(units), len(largest)),
    }
