"""Whether a case's summary and derived tables say what its dispatch and its prices say."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..case import views
from ..case.offers import energy_steps
from ..errors import quoted
from ..results.result import UNAUDITED, has_edited_files, is_at_cost
from .answer import Claim, at_cost_agrees, bound_agrees
from .arrays import Array, ResultArrays
from .edited import AddedMoney
from .findings import Residual, refuted, same_sum

_UNDEFINED = -12345.0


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
    for file, keys, stated, family in (
        ("flows", arrays.lines, arrays.shadow_price, "flow"),
        ("interconnector_flows", arrays.borders, arrays.border_price, "transfer"),
    ):
        misses = stated.ravel() - arrays.dual(f"{family}_max", keys) - arrays.dual(f"{family}_min", keys)
        yield from keys.worst(f"{file}.csv, shadow_price", np.abs(misses), arrays.per_mwh)
    yield from arrays.supply.worst(
        "dispatch.csv, a rival's offer", np.abs(arrays.offer - arrays.cost) * ~own, arrays.per_mwh
    )
    least, most = (np.bincount(np.arange(len(mw)) // len(arrays.own_unit), mw) for mw in withheld_range(arrays))
    stated = arrays.hours.read(result.periods, "withheld_mw", "periods.csv")
    yield from arrays.hours.worst(
        "periods.csv, withheld_mw", np.maximum(least - stated, stated - most), arrays.mw, most
    )
    yield from _indices_agree(arrays, consumed)


def withheld_range(arrays: ResultArrays) -> tuple[Array, Array]:
    """Return the least and the most MW withheld, by period and unit. The ends differ where a ramp or an energy limit
    may keep MW back, and in a result of an earlier release, which counted all that would have paid."""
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


def surplus_adds_up(arrays: ResultArrays, added: AddedMoney, tolerance: float) -> Iterator[Residual]:
    to_rivals, to_consumers, to_others = (arrays.scale.money * cost for cost in added)
    hours, prices = arrays.period_hours, arrays.price.ravel()
    along_lines = (arrays.flow * (arrays.price[:, arrays.end] - arrays.price[:, arrays.start])).sum()
    of_units = ((arrays.paid - arrays.cost) * arrays.output)[~arrays.own].sum()
    of_stores = arrays.stores.earnings(arrays.price)[:, ~arrays.stores.own].sum()
    found = {
        "company": arrays.result.profit,
        "rivals": hours * (of_units + of_stores) - to_rivals,
        "consumers": hours * arrays.consumers_gains @ ~arrays.own_demand - to_consumers,
        "congestion rent": hours
        * (along_lines + arrays.transfer @ (prices[arrays.importer] - prices[arrays.exporter])),
    } | ({"contract partners": -arrays.contract_gains(arrays.price).sum()} if len(arrays.contracted) else {})
    surplus = arrays.result.surplus
    stated = dict(zip(surplus["group"], surplus["surplus"], strict=True))
    for group, amount in found.items():
        check = same_sum(arrays.scale.money, stated.get(group, np.nan), amount, f"surplus.csv, {group}")
        yield replace(check, tolerance=tolerance) if group == "congestion rent" else check
    welfare = arrays.welfare + arrays.added.sum() - to_rivals - to_consumers - to_others
    yield Residual(
        abs(surplus["surplus"].sum(skipna=False) - welfare), tolerance, "surplus.csv, the total against the welfare"
    )


def _indices_agree(arrays: ResultArrays, consumed: Array) -> Iterator[Residual]:
    """Check the indices of market power. Where an index is not defined, it must be empty. Results of earlier releases
    have none."""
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
    result, money = arrays.result, arrays.scale.money
    yield same_sum(money, result.profit, float(result.periods["profit"].sum(skipna=False)), "summary.json, profit")
    yield refuted(
        result.status not in ("optimal", "feasible", UNAUDITED), "summary.json, status is neither optimal nor feasible"
    )
    yield refuted(has_edited_files(result), "model.mod or data.dat has changed since the solve")
    if result.summary.get("form") == "market":
        return
    yield from bound_agrees(result, result.profit, money)
    slack = 2e-3 * money + 1e-6 * abs(result.profit)
    if result.truthful_profit is not None:
        hourly = result.periods.get("truthful_profit", pd.Series([np.nan]))
        yield same_sum(money, result.truthful_profit, float(hourly.sum(skipna=False)), "summary.json, truthful_profit")
        # The operator may run a store as no offers would.
        excess = max(0.0, result.truthful_profit - result.profit) * (at_cost_allowed and not arrays.stores.own.any())
        yield Residual(excess, slack, "summary.json, truthful_profit", ": offering at cost earns more than the answer")
    if result.guaranteed_profit is not None and result.bound is not None:
        yield Residual(
            max(0.0, result.guaranteed_profit - result.bound),
            slack,
            "summary.json, guaranteed_profit",
            " is above the bound",
        )


def big_m_claims(arrays: ResultArrays) -> Iterator[Residual]:
    result, table = arrays.result, arrays.result.big_m
    assumed = result.summary.get("big_m")
    if assumed is None or result.status != "optimal":
        return
    duals = table[table["side"] == "dual"]
    yield refuted(duals.empty, "big_m.csv does not list the bounds")
    for family, proved in zip(duals["family"], duals["proved"], strict=True):
        yield refuted(
            not assumed >= proved,
            f"summary.json says optimal, but the big-M of {family} is below the proved {proved:g}",
        )


def _walk(unit: Any, outputs: Array, available: Array, hours: float, slack: float) -> Iterator[tuple[int, str]]:
    """Yield each period with a `start`, or with the column of a limit that is broken."""
    before, hours_so = unit.initial_output, unit.initial_hours
    for t, (mw, most) in enumerate(zip(outputs.tolist(), available.tolist(), strict=True), start=1):
        was_on, is_on = before > slack, mw > slack
        jump = unit.min_stable_output * (was_on != is_on)
        found = {
            "start": is_on and not was_on,
            "min_stable_output": is_on and mw < unit.min_stable_output - slack,
            "min_output": mw < min(unit.min_output, most) - slack,
            "ramp_up": mw - before > max(unit.ramp_up * hours, jump) + slack,
            "ramp_down": before - mw > max(unit.ramp_down * hours, jump) + slack,
            "min_up_hours": was_on and not is_on and hours_so < unit.min_up_hours - 1e-9,
            "min_down_hours": is_on and not was_on and hours_so < unit.min_down_hours - 1e-9,
        }
        yield from ((t, what) for what, holds in found.items() if holds)
        before, hours_so = mw, hours + (hours_so if was_on == is_on else 0.0)


def plants_agree(arrays: ResultArrays, nothing_else_is_added: bool) -> Iterator[Residual]:
    """Check the plants' starts and limits. A solve keeps every limit. A clearing may break some, and must then count
    them."""
    outputs, available, summary = arrays.per_unit(arrays.output), arrays.per_unit(arrays.size), arrays.result.summary
    costs, broken = np.zeros(arrays.periods), []
    for unit in views.plants(arrays.case).itertuples():
        at = arrays.unit_number[unit.unit]
        for t, what in _walk(unit, outputs[:, at], available[:, at], arrays.period_hours, 1e-6 * arrays.mw):
            if what == "start":
                costs[t - 1] += unit.start_cost
            else:
                broken.append(f"unit {quoted(unit.unit)} breaks its {what} in period {t}")
    if "no_load" in (blocks := views.supply_blocks(arrays.case)):
        for t, name, cost in blocks.loc[blocks["no_load"] > 0, ["period", "unit", "no_load"]].itertuples(index=False):
            costs[t - 1] += cost * arrays.period_hours * (outputs[t - 1, arrays.unit_number[name]] > 1e-6 * arrays.mw)
    if summary.get("form") != "market":
        yield Residual(len(broken), 0.5, broken[0] if broken else "")
    if "limits_broken" in summary:
        yield Residual(abs(summary["limits_broken"] - len(broken)), 0.5, "summary.json, limits_broken")
    if nothing_else_is_added:
        yield from arrays.hours.worst(
            "periods.csv, added_profit", np.abs(arrays.extra_profit + costs), 10 * arrays.scale.money, costs
        )


def figures_at_cost_agree(arrays: ResultArrays, claim: Claim) -> Iterator[Residual]:
    """Yield how far the profit at cost, its range and the surplus at cost lie from those of a fresh clearing."""
    result, company, matrix = arrays.result, claim.market.company, claim.market.matrix
    stated, added = (
        result.truthful_profit or 0.0,
        float(np.sum(result.periods.get("truthful_added_profit", arrays.extra_profit))),
    )
    yield at_cost_agrees(claim, stated - added, "summary.json, truthful_profit")
    for end in result.summary.get("profit_range" if is_at_cost(result) else "truthful_profit_range") or ():
        if end is not None:
            yield at_cost_agrees(claim, end - added, "summary.json, the range of the profit at cost")
    if "truthful_surplus" not in result.surplus:
        return
    by_group = dict(zip(result.surplus["group"], result.surplus["truthful_surplus"], strict=True))
    yield same_sum(claim.money, by_group.get("company", np.nan), stated, "surplus.csv, company at cost")
    if np.array_equal(company.sold(matrix.cost), company.costs):
        miss = (sum(by_group.values()) - added) / claim.money + matrix.objective(claim.at_cost.x)
        yield claim.missed(abs(miss), "surplus.csv, the total at cost against the welfare")


def levels_follow(arrays: ResultArrays, claim: Claim) -> list[Residual]:
    """Return how far the company's levels miss its trades. Given offers need not bring a cyclic store back."""
    matrix, stores = claim.market.matrix, arrays.stores
    rows = np.flatnonzero(matrix.rows_of("energy_carried"))
    if not len(rows) or "energy_carried" not in claim.places:
        return []
    misses = np.abs(matrix.a[rows] @ claim.x - matrix.row_low[rows]).reshape(stores.shape) * arrays.mw
    misses[0] *= ~stores.is_cyclic
    return stores.keys.worst("storage_levels.csv, level", misses, arrays.mw, stores.level)
