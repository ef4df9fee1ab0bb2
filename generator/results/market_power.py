"""Indices of market power, by period."""

from typing import Any

import numpy as np
import pandas as pd

_RUNNING = 1e-6  # in working units


def market_power(supply: pd.DataFrame, consumed: pd.Series, mw: float, per_mwh: float) -> dict[str, pd.Series]:
    """`supply` has each block's size, owner, cost, output and price. `mw` and `per_mwh` are the working units."""
    count, period = len(consumed), supply["period"].to_numpy() - 1
    own, size, cost, used, paid = (supply[name].to_numpy() for name in ("own", "quantity", "price", "used", "paid"))
    holder = pd.factorize(supply["owner"])[0] * count + period

    def ratio(above: Any, below: Any, least: float) -> Any:
        return above / np.where(below > least, below, np.nan)

    def concentration(amounts: Any) -> Any:
        held = np.bincount(holder, amounts)
        squares = np.bincount(np.arange(len(held)) % count, held**2, count)
        return 10_000 * ratio(squares, np.bincount(period, amounts, count) ** 2, (_RUNNING * mw) ** 2)

    running, dearest = own & (used > _RUNNING * mw), np.full(count, -np.inf)
    np.maximum.at(dearest, period[running], cost[running])
    price = ratio(np.bincount(period, used * paid * running, count), np.bincount(period, used * running, count), 0.0)
    rivals, wanted = np.bincount(period, size * ~own, count), consumed.to_numpy()
    indices = {
        "lerner_index": ratio(price - dearest, price, _RUNNING * per_mwh),
        "residual_supply_index": ratio(rivals, wanted, _RUNNING * mw),
        "pivotal": rivals < wanted - _RUNNING * mw,
        "hhi": concentration(used),
        "capacity_hhi": concentration(size),
    }
    return {name: pd.Series(values, index=consumed.index, dtype=float) for name, values in indices.items()}
