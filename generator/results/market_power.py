"""Indices of market power, by period."""

import re
from typing import Any

import numpy as np
import pandas as pd

_RUNNING = 1e-6  # in working units
_NAME_OF_A_CROWD = re.compile(r"(the )?(rivals|others|competitors|rest|fringe|market|anonymous|unknown|not .*)", re.I)
_NAME_OF_ANY_RIVAL = re.compile(r"rival|other|competitor", re.I)
_UNITS_OF_A_CROWD, _BLOCKS_OF_A_PUBLISHED_CURVE = 10, 30


def has_anonymous_rivals(supply: pd.DataFrame) -> bool:
    """Whether an owner's name or curves show that it stands for many. An HHI would count them as one."""
    rivals = supply[~supply["own"]]
    return bool((rivals.groupby(["unit", "period"], sort=False).size() >= _BLOCKS_OF_A_PUBLISHED_CURVE).any()) or any(
        _NAME_OF_A_CROWD.fullmatch(str(owner))
        or (units >= _UNITS_OF_A_CROWD and _NAME_OF_ANY_RIVAL.fullmatch(str(owner)))
        for owner, units in rivals.groupby("owner")["unit"].nunique().items()
    )


def market_power(
    supply: pd.DataFrame, zones: pd.DataFrame, consumed: pd.Series, mw: float, per_mwh: float
) -> dict[str, pd.Series]:
    """`supply` has each block's size, owner, cost, output and price, and `zones` the residual supply. `mw` and
    `per_mwh` are the working units."""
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
    rivals, is_anonymous = np.bincount(period, size * ~own, count), has_anonymous_rivals(supply)
    indices = {
        "lerner_index": ratio(price - dearest, price, _RUNNING * per_mwh),
        "residual_supply_index": ratio(rivals, consumed.to_numpy(), _RUNNING * mw),
        "pivotal": zones.groupby("period")["pivotal"].max().reindex(consumed.index, fill_value=0.0),
        "hhi": np.nan if is_anonymous else concentration(used),
        "capacity_hhi": np.nan if is_anonymous else concentration(size),
    }
    return {name: pd.Series(values, index=consumed.index, dtype=float) for name, values in indices.items()}
