"""A past day's curves as arrays, and the changes to its tables that follow from them."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..case import views
from ..case.case import Case, with_tables
from ..case.history.day import Day
from ..solving.past_days.depth import hidden_steps
from ..solving.residual_demand import ResidualDemand, residual_of

Hours = dict[int, ResidualDemand]  # by period, in the user's units
_LOT = 0.1  # MW


def hours_of(case: Case, with_the_company: bool = False) -> Hours:
    """All buses count as one."""
    sides = []
    for blocks in (views.supply_blocks(case), views.demand_blocks(case)):
        blocks = blocks if with_the_company else blocks[~blocks["own"]]
        cuts = np.searchsorted(blocks["period"].to_numpy(), np.arange(2, case.periods + 1))
        sides.append(np.split(blocks[["price", "quantity"]].to_numpy(dtype=float), cuts))
    return {t: residual_of(offers, bids) for t, (offers, bids) in enumerate(zip(*sides, strict=True), start=1)}


def as_published(day: Day) -> Hours:
    """A case holds the company's part in the market. Curves do too, and the fleet comes on top of them."""
    return hours_of(day.case, with_the_company=not day.is_of_curves)


def with_hidden_depth(day: Day, hours: Hours, simulated: pd.DataFrame, tick: float) -> Day:
    steps = {}
    for t in sorted(set(simulated["period"])):
        more_demand, prices = simulated.loc[simulated["period"] == t, ["quantity", "price"]].to_numpy(float).T
        steps[t] = hidden_steps(hours[t], more_demand, prices, tick)
    return _with_steps(day, "hidden depth", steps)


def at_published_prices(day: Day, prices: np.ndarray) -> Day:
    """Return the day with the MW added, at any price, that make each `unpriced` period clear at its published one."""
    assert day.exchange
    hours, steps, tick = as_published(day), {}, day.exchange.tick
    for t in day.unpriced:
        in_excess = _LOT / 2 - float(hours[t].at(prices[t - 1] + np.array([-tick, tick]) / 2).mean())
        offers = np.array([[prices[t - 1], _LOT], [day.exchange.floor - tick, max(-in_excess, 0.0)]])
        steps[t] = offers, np.array([[day.exchange.cap, max(in_excess, 0.0)]])
    return replace(_with_steps(day, "flows and blocks", steps), unpriced=())


def _with_steps(day: Day, name: str, steps: dict[int, tuple[np.ndarray, np.ndarray]]) -> Day:
    """Add offers and bids by period, each with a price and a size. They stand at the bus with most demand."""
    case, parts = day.case, dict[str, list[np.ndarray]](supply=[], demand=[])
    for t, sides in steps.items():
        for listed, pairs in zip(parts.values(), sides, strict=True):
            listed.append(np.c_[np.full(len(pairs), t), np.arange(1, len(pairs) + 1), pairs])
    hub = str(case.demand.groupby("bus")["quantity"].sum().idxmax())
    added = {"units": pd.DataFrame({"unit": [name], "bus": hub, "owner": f"not {case.strategic_owner}"})}
    for side, listed in parts.items():
        table = pd.DataFrame(np.concatenate(listed), columns=["period", "block", "price", "quantity"])
        added[side] = table.round(6).assign(
            block=table["block"].astype(int).astype(str), unit=name, consumer=name, bus=hub
        )
    tables = {side: _with_rows(getattr(case, side), rows) for side, rows in added.items()}
    if day.is_of_curves:  # its borders only say that all has one price
        most = max(side[:, 1].sum() for sides in steps.values() for side in sides)
        tables["interconnectors"] = case.interconnectors.assign(capacity=case.interconnectors["capacity"] + most)
    return replace(day, case=with_tables(case, tables, case.times))


def _with_rows(table: pd.DataFrame, rows: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([table, rows.reindex(columns=table.columns).astype(table.dtypes.to_dict())], ignore_index=True)


def within_reach(case: Case, hours: Hours) -> Case:
    """The same market for this company, in a fraction of the rows. Steps that it cannot move the price to are taken or
    left whatever it does. So each holder's are merged on either side, at their furthest price."""
    supply, demand, stores = views.supply_blocks(case), views.demand_blocks(case), views.stores(case)
    sold, bought = (
        side["quantity"].where(side["own"], 0.0).groupby(side["period"]).sum().max() for side in (supply, demand)
    )
    reach = np.array([sold + stores["power"].sum(), -bought - stores["charge_power"].sum()]) * 1.001 + [1e-3, -1e-3]
    ends = np.array([hour.price_for(reach, highest=False) for hour in hours.values()])
    own, tables = {"unit": views.own_units(case), "consumer": views.own_traders(case)}, {}
    for name, holder in (("supply", "unit"), ("demand", "consumer")):
        table = getattr(case, name)
        of_others = table[~table[holder].isin(own[holder])]
        low, high = ends[of_others["period"].to_numpy(dtype=int) - 1].T
        merged = [
            beyond.groupby(["period", holder], as_index=False).agg(
                dict.fromkeys(table.columns.drop(["period", holder]), "first") | {"quantity": "sum", "price": furthest}
            )
            for beyond, furthest in (
                (of_others[of_others["price"] < low], "min"),
                (of_others[of_others["price"] > high], "max"),
            )
        ]
        kept = table.drop(of_others.index[~of_others["price"].between(low, high)])
        tables[name] = _with_rows(kept, pd.concat(merged))
    return with_tables(case, tables, case.times)
