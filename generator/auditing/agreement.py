"""Whether the summary and the derived tables say what the dispatch and the prices say."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from ..case import views
from ..case.offers import energy_steps
from ..results.from_search import fingerprint
from ..results.result import UNAUDITED
from .arrays import ResultArrays
from .findings import Residual
from .keys import AddedMoney, Array

_UNDEFINED = -12345.0


def same_sum(arrays: ResultArrays, stated: float, found: float, what: str) -> Residual:
    tolerance = 2e-3 * arrays.scale.money + 2e-9 * abs(found)
    return Residual(abs(stated - found), tolerance, what, f": {stated:.2f} against {found:.2f} from the tables")


def claim(broken: bool, what: str) -> Residual:
    return Residual(np.inf if broken else 0.0, 1.0, what)


def tables_agree(arrays: ResultArrays) -> Iterator[Residual]:
    result, own = arrays.result, arrays.own

    def supply(amounts: Array) -> Array:
        return np.bincount(arrays.supply_hour, amounts, arrays.periods)

    def demand(amounts: Array) -> Array:
        return np.bincount(arrays.demand_hour, amounts, arrays.periods)

    def contracts(amounts: Array) -> Array:
        return np.bincount(arrays.contract_bus // len(arrays.bus_number), amounts, arrays.periods)

    settled = arrays.contract_gains(arrays.price)
    gains, consumed = arrays.period_hours * (arrays.paid - arrays.cost) * arrays.output, demand(arrays.consumption)
    stores, of_consumers = arrays.stores, demand(arrays.period_hours * arrays.consumers_gains * arrays.own_demand)
    of_stores = arrays.period_hours * stores.earnings(arrays.price) @ stores.own
    totals = {
        "strategic_mw": supply(arrays.output * own),
        "rival_mw": supply(arrays.output * ~own),
        "consumed_mw": consumed,
        "demand_mw": demand(arrays.wanted),
        "strategic_capacity_mw": supply(arrays.size * own),
        "profit": supply(gains * own) + contracts(settled) + of_stores + of_consumers + arrays.added,
        "contract_mw": contracts(arrays.contracted),
        "contract_profit": contracts(settled),
        "storage_mw": stores.net @ stores.own,
        "rival_storage_mw": stores.net @ ~stores.own,
        "storage_profit": of_stores,
        "own_demand_mw": demand(arrays.consumption * arrays.own_demand),
        "own_demand_profit": of_consumers,
    }
    means = {
        "price": (demand(arrays.charged * arrays.consumption), consumed),
        "mean_bid": (demand(arrays.bid * arrays.consumption), consumed),
        "mean_strategic_offer": (supply(arrays.offer * arrays.output * own), totals["strategic_mw"]),
        "mean_rival_offer": (supply(arrays.offer * arrays.output * ~own), totals["rival_mw"]),
    }
    for column in (column for column in (*totals, *means) if column in result.periods):
        stated = arrays.hours.read(
            result.periods.fillna({column: 0.0} if column in means else {}), column, "periods.csv"
        )
        found = (
            totals[column]
            if column in totals
            else np.divide(*means[column], out=stated.copy(), where=means[column][1] > 1e-3 * arrays.mw)
        )
        unit = arrays.per_mwh if column in means else arrays.scale.money if column.endswith("profit") else arrays.mw
        yield from arrays.hours.worst(f"periods.csv, {column}", np.abs(stated - found), unit, found)
    yield from arrays.lines.worst(
        "flows.csv, shadow_price",
        np.abs(arrays.shadow_price - arrays.dual["flow_max"] - arrays.dual["flow_min"]),
        arrays.per_mwh,
    )
    border_prices = arrays.dual["transfer_max"] + arrays.dual["transfer_min"]
    yield from arrays.borders.worst(
        "interconnector_flows.csv, shadow_price", np.abs(arrays.border_price - border_prices), arrays.per_mwh
    )
    least, most = (np.bincount(np.arange(len(mw)) // len(arrays.own_unit), mw) for mw in withheld_range(arrays))
    stated = arrays.hours.read(result.periods, "withheld_mw", "periods.csv")
    yield from arrays.hours.worst(
        "periods.csv, withheld_mw", np.maximum(least - stated, stated - most), arrays.mw, most
    )
    yield from _indices_agree(arrays, consumed)


def withheld_range(arrays: ResultArrays) -> tuple[Array, Array]:
    """By period and unit. The ends differ where a ramp or an energy limit may keep MW back, and in a result of an
    earlier release, which counted all that would have paid."""
    cells, offers = arrays.periods * len(arrays.own_unit), energy_steps(arrays.result.offers)
    pays = arrays.own & (arrays.paid > arrays.cost + 1e-6 * arrays.per_mwh)
    unused, sold = (
        np.bincount(arrays.supply_unit, mw, cells) for mw in ((arrays.size - arrays.output) * pays, arrays.output)
    )
    price = np.zeros(cells)
    price[arrays.supply_unit] = arrays.paid
    steps = offers[offers["unit"].isin(arrays.unit_number) & offers["period"].between(1, arrays.periods)]
    at = arrays.cell(steps, "unit", arrays.unit_number)
    offered = np.bincount(at, steps["quantity"] * (steps["price"] <= price[at] + 1e-6 * arrays.per_mwh), cells)
    held = np.maximum(unused - np.maximum(offered - sold, 0), 0)
    limits = views.units_as_stated(arrays.case)[["ramp_up", "ramp_down", "energy_limit"]].to_numpy(dtype=float)
    is_free = np.tile(np.isinf(limits).all(axis=1), arrays.periods)
    return held * is_free, held if len(arrays.result.market_power) else unused


def payments_add_up(arrays: ResultArrays, beyond_energy: float) -> Iterator[Residual]:
    """`beyond_energy` is what other rows than the balances pay. Results of earlier releases have no payments."""
    if not len(table := arrays.result.payments):
        return
    own, stores = arrays.own, arrays.stores
    sold = arrays.paid[own] @ arrays.output[own] - (arrays.charged * arrays.consumption) @ arrays.own_demand
    sold += ((stores.net * arrays.price[:, stores.bus]) @ stores.own).sum()
    total = arrays.period_hours * sold + arrays.contract_gains(arrays.price).sum() + beyond_energy
    yield same_sum(arrays, table["payment"].sum(skipna=False), total, "payments.csv, payment")
    yield same_sum(arrays, table["price"] @ table["quantity"], total, "payments.csv, price times quantity")


def surplus_adds_up(arrays: ResultArrays, added: AddedMoney) -> Iterator[Residual]:
    to_rivals, to_consumers, to_others = (arrays.scale.money * cost for cost in added[:3])
    hours, prices = arrays.period_hours, arrays.price.ravel()
    along_lines = (arrays.flow * (arrays.price[:, arrays.end] - arrays.price[:, arrays.start])).sum()
    of_units = ((arrays.paid - arrays.cost) * arrays.output)[~arrays.own].sum()
    of_stores = arrays.stores.earnings(arrays.price)[:, ~arrays.stores.own].sum()
    found = {
        "company": arrays.profit,
        "rivals": hours * (of_units + of_stores) - to_rivals,
        "consumers": hours * arrays.consumers_gains @ ~arrays.own_demand - to_consumers,
        "congestion rent": hours
        * (along_lines + arrays.transfer @ (prices[arrays.importer] - prices[arrays.exporter])),
    } | ({"contract partners": -arrays.contract_gains(arrays.price).sum()} if len(arrays.contracted) else {})
    surplus = arrays.result.surplus
    stated = dict(zip(surplus["group"], surplus["surplus"], strict=True))
    for group, amount in found.items():
        check = same_sum(arrays, stated.get(group, np.nan), amount, f"surplus.csv, {group}")
        yield replace(check, tolerance=arrays.money(0.0, "").tolerance) if group == "congestion rent" else check
    welfare = arrays.welfare + arrays.added.sum() - to_rivals - to_consumers - to_others
    yield arrays.money(
        abs(surplus["surplus"].sum(skipna=False) - welfare), "surplus.csv, the total against the welfare"
    )


def _indices_agree(arrays: ResultArrays, consumed: Array) -> Iterator[Residual]:
    """Where an index is not defined, it must be empty. Results of earlier releases have none."""
    hours, running = arrays.supply_hour, arrays.own & (arrays.output > 1e-6 * arrays.mw)
    sold, revenue = (np.bincount(hours, arrays.output * running * by, arrays.periods) for by in (1.0, arrays.paid))
    dearest = np.full(arrays.periods, -np.inf)
    np.maximum.at(dearest, hours[running], arrays.cost[running])
    rivals = np.bincount(hours, arrays.size * ~arrays.own, arrays.periods)

    def concentration(amounts: Array) -> Array:
        held = np.zeros((arrays.periods, arrays.owner.max(initial=0) + 1))
        np.add.at(held, (hours, arrays.owner), amounts)
        return (
            10_000
            * (held**2).sum(axis=1)
            / np.where(held.sum(axis=1) > 1e-6 * arrays.mw, held.sum(axis=1), np.nan) ** 2
        )

    price = revenue / np.where(sold > 0, sold, np.nan)
    indices = {
        "lerner_index": 1 - dearest / np.where(price > 1e-6 * arrays.per_mwh, price, np.nan),
        "residual_supply_index": rivals / np.where(consumed > 1e-6 * arrays.mw, consumed, np.nan),
        "pivotal": 1.0 * (rivals < consumed - 1e-6 * arrays.mw),
        "hhi": concentration(arrays.output),
        "capacity_hhi": concentration(arrays.size),
    }
    periods, zones = arrays.result.periods, arrays.result.market_power
    if len(zones) and (len(arrays.bus_number) > 1 or len(arrays.case.storage) or zones["owner"].nunique() > 1):
        short = zones.loc[zones["residual_supply_index"] < 1 - 1e-6, "period"]
        indices["pivotal"] = 1.0 * np.isin(np.arange(1, arrays.periods + 1), short)
    left_out = [name for name in ("hhi", "capacity_hhi") if name in periods and periods[name].isna().all()]
    for column in (column for column in indices if column in periods and column not in left_out):
        stated = arrays.hours.read(arrays.result.periods.fillna({column: _UNDEFINED}), column, "periods.csv")
        found = np.where(np.isnan(indices[column]), _UNDEFINED, indices[column])
        yield from arrays.hours.worst(f"periods.csv, {column}", np.abs(stated - found), 1.0, found)


def summary_agrees(arrays: ResultArrays, at_cost_allowed: bool) -> Iterator[Residual]:
    result, summary = arrays.result, arrays.result.summary
    profit, bound, slack = result.profit, result.bound, 2e-3 * arrays.scale.money + 1e-6 * abs(result.profit)
    yield same_sum(arrays, profit, arrays.profit, "summary.json, profit")
    is_an_answer = result.status in ("optimal", "feasible", UNAUDITED)
    yield claim(not is_an_answer, "summary.json, status is neither optimal nor feasible")
    if result.files and "fingerprint" in summary:
        yield claim(
            fingerprint(result.files) != summary["fingerprint"], "model.mod or data.dat has changed since the solve"
        )
    if summary.get("form") == "market":
        return
    gap = np.inf if bound is None else (bound - profit) / max(abs(profit), 1.0)
    yield claim(
        result.status == "optimal" and gap > (summary.get("gap_target") or 0) + 1e-8,
        "summary.json says optimal, but the gap is above its target",
    )
    if bound is not None:
        yield Residual(
            max(0.0, profit - bound), 2e-3 * arrays.scale.money, "summary.json, bound", " is below the profit"
        )
        yield Residual(
            abs(gap - (np.nan if result.gap is None else result.gap)),
            1e-8,
            "summary.json, gap",
            " does not follow from profit and bound",
        )
    if result.truthful_profit is not None:
        hourly = result.periods.get("truthful_profit", pd.Series([np.nan]))
        yield same_sum(arrays, result.truthful_profit, float(hourly.sum(skipna=False)), "summary.json, truthful_profit")
        # The operator may run a store as no offers would.
        excess = max(0.0, result.truthful_profit - profit) * (at_cost_allowed and not arrays.stores.own.any())
        yield Residual(excess, slack, "summary.json, truthful_profit", ": offering at cost earns more than the answer")
    if result.guaranteed_profit is not None and bound is not None:
        yield Residual(
            max(0.0, result.guaranteed_profit - bound), slack, "summary.json, guaranteed_profit", " is above the bound"
        )


def big_m_claims(arrays: ResultArrays) -> Iterator[Residual]:
    result, table = arrays.result, arrays.result.big_m
    assumed = result.summary.get("big_m")
    if assumed is None or result.status != "optimal":
        return
    duals = table[table["side"] == "dual"]
    yield claim(duals.empty, "big_m.csv does not list the bounds")
    for family, proved in zip(duals["family"], duals["proved"], strict=True):
        yield claim(
            not assumed >= proved,
            f"summary.json says optimal, but the big-M of {family} is below the proved {proved:g}",
        )
