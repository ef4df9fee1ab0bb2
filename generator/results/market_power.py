"""Indices of market power, by period."""

import pandas as pd

_RUNNING = 1e-6  # in working units


def market_power(supply: pd.DataFrame, consumed: pd.Series, mw: float, per_mwh: float) -> dict[str, pd.Series]:
    """`supply` has each block's size, owner, cost, output and price. `mw` and `per_mwh` are the working units."""
    periods = consumed.index
    running = supply[supply["own"] & (supply["used"] > _RUNNING * mw)]
    by_period = running.assign(revenue=running["used"] * running["paid"]).groupby("period")
    price = (by_period["revenue"].sum() / by_period["used"].sum()).reindex(periods)
    rivals = supply[~supply["own"]].groupby("period")["quantity"].sum().reindex(periods, fill_value=0.0)
    return {
        "lerner_index": (price - by_period["price"].max()) / price.where(price > _RUNNING * per_mwh),
        "residual_supply_index": rivals / consumed.where(consumed > _RUNNING * mw),
        "pivotal": (rivals < consumed - _RUNNING * mw).astype(float),
        "hhi": _concentration(supply, "used", mw).reindex(periods),
        "capacity_hhi": _concentration(supply, "quantity", mw).reindex(periods),
    }


def _concentration(supply: pd.DataFrame, column: str, mw: float) -> pd.Series:
    held = supply.groupby(["period", "owner"])[column].sum()
    total = held.groupby("period").sum()
    return 10_000 * (held**2).groupby("period").sum() / total.where(total > _RUNNING * mw) ** 2
