"""Whether the summary and the derived tables say what the dispatch and the prices say."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..results.from_search import fingerprint
from ..results.result import UNAUDITED
from .arrays import Array, Ledger
from .findings import Residual

_UNDEFINED = -12345.0


def same_sum(book: Ledger, stated: float, found: float, what: str) -> Residual:
    tolerance = 2e-3 * book.scale.money + 2e-9 * abs(found)
    return Residual(abs(stated - found), tolerance, what, f": {stated:.2f} against {found:.2f} from the tables")


def _claim(broken: bool, what: str) -> Residual:
    return Residual(np.inf if broken else 0.0, 1.0, what)


def tables_agree(book: Ledger) -> Iterator[Residual]:
    result, own = book.result, book.own

    def supply(amounts: Array) -> Array:
        return np.bincount(book.supply_hour, amounts, book.periods)

    def demand(amounts: Array) -> Array:
        return np.bincount(book.demand_hour, amounts, book.periods)

    def contracts(amounts: Array) -> Array:
        return np.bincount(book.contract_bus // len(book.bus_number), amounts, book.periods)

    settled = book.contract_gains(book.price)
    gains, consumed = book.period_hours * (book.paid - book.cost) * book.output, demand(book.consumption)
    totals = {
        "strategic_mw": supply(book.output * own),
        "rival_mw": supply(book.output * ~own),
        "consumed_mw": consumed,
        "demand_mw": demand(book.wanted),
        "strategic_capacity_mw": supply(book.size * own),
        "withheld_mw": supply((book.size - book.output) * own * (book.paid > book.cost + 1e-6 * book.per_mwh)),
        "profit": supply(gains * own) + contracts(settled) + book.added,
        "contract_mw": contracts(book.contracted),
        "contract_profit": contracts(settled),
    }
    means = {
        "price": (demand(book.charged * book.consumption), consumed),
        "mean_bid": (demand(book.bid * book.consumption), consumed),
        "mean_strategic_offer": (supply(book.offer * book.output * own), totals["strategic_mw"]),
        "mean_rival_offer": (supply(book.offer * book.output * ~own), totals["rival_mw"]),
    }
    for column in (column for column in (*totals, *means) if column in result.periods):
        stated = book.hours.read(result.periods.fillna({column: 0.0} if column in means else {}), column, "periods.csv")
        found = (
            totals[column]
            if column in totals
            else np.divide(*means[column], out=stated.copy(), where=means[column][1] > 1e-3 * book.mw)
        )
        unit = book.per_mwh if column in means else book.scale.money if column.endswith("profit") else book.mw
        yield from book.hours.worst(f"periods.csv, {column}", np.abs(stated - found), unit, found)
    yield from book.lines.worst(
        "flows.csv, shadow_price",
        np.abs(book.shadow_price - book.dual["flow_max"] - book.dual["flow_min"]),
        book.per_mwh,
    )
    border_prices = book.dual["transfer_max"] + book.dual["transfer_min"]
    yield from book.borders.worst(
        "interconnector_flows.csv, shadow_price", np.abs(book.border_price - border_prices), book.per_mwh
    )
    yield from _indices_agree(book, consumed)


class AddedCosts(NamedTuple):
    """What an edited market's objective has beyond the bundled one's, apart from on the company's output."""

    rivals: float = 0.0
    consumers: float = 0.0
    others: float = 0.0


def surplus_adds_up(book: Ledger, added: AddedCosts) -> Iterator[Residual]:
    hours, prices = book.period_hours, book.price.ravel()
    along_lines = (book.flow * (book.price[:, book.end] - book.price[:, book.start])).sum()
    found = {
        "company": book.profit,
        "rivals": hours * ((book.paid - book.cost) * book.output)[~book.own].sum() - added.rivals,
        "consumers": hours * (book.bid - book.charged) @ book.consumption - added.consumers,
        "congestion rent": hours * (along_lines + book.transfer @ (prices[book.importer] - prices[book.exporter])),
    } | ({"contract partners": -book.contract_gains(book.price).sum()} if len(book.contracted) else {})
    surplus = book.result.surplus
    stated = dict(zip(surplus["group"], surplus["surplus"], strict=True))
    for group, amount in found.items():
        check = same_sum(book, stated.get(group, np.nan), amount, f"surplus.csv, {group}")
        yield replace(check, tolerance=book.money(0.0, "").tolerance) if group == "congestion rent" else check
    welfare = hours * (book.bid @ book.consumption - book.cost @ book.output) + book.added.sum() - sum(added)
    yield book.money(abs(surplus["surplus"].sum(skipna=False) - welfare), "surplus.csv, the total against the welfare")


def _indices_agree(book: Ledger, consumed: Array) -> Iterator[Residual]:
    """Where an index is not defined, it must be empty. Results of earlier releases have none."""
    hours, running = book.supply_hour, book.own & (book.output > 1e-6 * book.mw)
    sold, revenue = (np.bincount(hours, book.output * running * by, book.periods) for by in (1.0, book.paid))
    dearest = np.full(book.periods, -np.inf)
    np.maximum.at(dearest, hours[running], book.cost[running])
    rivals = np.bincount(hours, book.size * ~book.own, book.periods)

    def concentration(amounts: Array) -> Array:
        held = np.zeros((book.periods, book.owner.max(initial=0) + 1))
        np.add.at(held, (hours, book.owner), amounts)
        return (
            10_000 * (held**2).sum(axis=1) / np.where(held.sum(axis=1) > 1e-6 * book.mw, held.sum(axis=1), np.nan) ** 2
        )

    price = revenue / np.where(sold > 0, sold, np.nan)
    indices = {
        "lerner_index": 1 - dearest / np.where(price > 1e-6 * book.per_mwh, price, np.nan),
        "residual_supply_index": rivals / np.where(consumed > 1e-6 * book.mw, consumed, np.nan),
        "pivotal": 1.0 * (rivals < consumed - 1e-6 * book.mw),
        "hhi": concentration(book.output),
        "capacity_hhi": concentration(book.size),
    }
    for column in (column for column in indices if column in book.result.periods):
        stated = book.hours.read(book.result.periods.fillna({column: _UNDEFINED}), column, "periods.csv")
        found = np.where(np.isnan(indices[column]), _UNDEFINED, indices[column])
        yield from book.hours.worst(f"periods.csv, {column}", np.abs(stated - found), 1.0, found)


def summary_agrees(book: Ledger, at_cost_allowed: bool) -> Iterator[Residual]:
    result, summary = book.result, book.result.summary
    profit, bound, slack = result.profit, result.bound, 2e-3 * book.scale.money + 1e-6 * abs(result.profit)
    yield same_sum(book, profit, book.profit, "summary.json, profit")
    is_an_answer = result.status in ("optimal", "feasible", UNAUDITED)
    yield _claim(not is_an_answer, "summary.json, status is neither optimal nor feasible")
    if result.files and "fingerprint" in summary:
        yield _claim(
            fingerprint(result.files) != summary["fingerprint"], "model.mod or data.dat has changed since the solve"
        )
    if summary.get("form") == "market":
        return
    gap = np.inf if bound is None else (bound - profit) / max(abs(profit), 1.0)
    yield _claim(
        result.status == "optimal" and gap > (summary.get("gap_target") or 0) + 1e-8,
        "summary.json says optimal, but the gap is above its target",
    )
    if bound is not None:
        yield Residual(max(0.0, profit - bound), 2e-3 * book.scale.money, "summary.json, bound", " is below the profit")
        yield Residual(
            abs(gap - (np.nan if result.gap is None else result.gap)),
            1e-8,
            "summary.json, gap",
            " does not follow from profit and bound",
        )
    if result.truthful_profit is not None:
        hourly = result.periods.get("truthful_profit", pd.Series([np.nan]))
        yield same_sum(book, result.truthful_profit, float(hourly.sum(skipna=False)), "summary.json, truthful_profit")
        excess = max(0.0, result.truthful_profit - profit) * at_cost_allowed
        yield Residual(excess, slack, "summary.json, truthful_profit", ": offering at cost earns more than the answer")
    if result.guaranteed_profit is not None and bound is not None:
        yield Residual(
            max(0.0, result.guaranteed_profit - bound), slack, "summary.json, guaranteed_profit", " is above the bound"
        )


def big_m_claims(book: Ledger) -> Iterator[Residual]:
    result, table = book.result, book.result.big_m
    assumed = result.summary.get("big_m")
    if assumed is None or result.status != "optimal":
        return
    duals = table[table["side"] == "dual"]
    yield _claim(duals.empty, "big_m.csv does not list the bounds")
    for family, proved in zip(duals["family"], duals["proved"], strict=True):
        yield _claim(
            not assumed >= proved,
            f"summary.json says optimal, but the big-M of {family} is below the proved {proved:g}",
        )
