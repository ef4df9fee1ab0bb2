"""plan.csv: what each unit and store should do on the day to come, and at which prices."""

import datetime as dt
from dataclasses import replace

import numpy as np
import pandas as pd

from ..case.case import Case
from ..market.components.plants import starts
from ..market.matrix import Vector
from ..market.model import Market
from ..market.scale import decimals_for
from ..solving.levels import levels_under
from ..solving.past_days.choice import CHANCE_WITHIN_THE_RANGE, Planned
from ..solving.past_days.expectation import expected_of
from ..solving.past_days.outlook import Forecast, Outlook
from ..solving.scenarios.curves import Curve
from .past_days import Offer
from .tables import with_times

_MW = ["least_mw", "most_mw", "expected_mw"]
_PRICES = ["expected_price", "price_low", "price_high"]


def plan_table(
    fleet: Case, planned: Planned, outlook: Outlook, forecast: Forecast | None, has_time: bool
) -> pd.DataFrame:
    """MW that are bought are negative. With no time left, a network is not cleared again for its buses' prices."""
    market, submission = outlook.past.markets[0], planned.choice.submission
    scale, tail = market.scale, (1 - CHANCE_WITHIN_THE_RANGE) / 2
    expected = expected_of(submission, outlook, forecast) if has_time or outlook.knows_the_prices else None
    homes = {index[1]: trade.block.bus for index, trade in market.trades.items()}
    offered = {
        name: np.array([(0.0, *submission.get((t, name), Curve()).tops)[-1] for t in market.periods]) for name in homes
    }
    levels, parts = _levels(market, offered), []
    for name, bus in homes.items():
        least, most = _least_and_most(market, planned, name, offered[name])
        part = pd.DataFrame(
            {"period": market.periods, "unit": market.name_of(name), "least_mw": least, "most_mw": most}
        )
        part[["expected_mw", *_PRICES]] = np.nan
        if expected:
            prices = expected.prices[bus] * scale.price
            part["expected_mw"] = expected.sold[name].mean(axis=0)
            part[_PRICES] = np.c_[prices.mean(axis=0), np.quantile(prices, [tail, 1 - tail], axis=0).T]
        part["start"] = starts(market.plants[name], least).astype(int) if name in market.plants else 0
        parts.append(part.assign(level_mwh=levels.get(name, np.nan), zone=market.name_of(bus)))
    table = (
        pd.concat(parts)
        if parts
        else pd.DataFrame(columns=["period", "unit", *_MW, *_PRICES, "start", "level_mwh", "zone"])
    )
    table[_MW] *= scale.power
    decimals = dict.fromkeys([*_MW, "level_mwh"], decimals_for(scale.power, 3)) | dict.fromkeys(
        _PRICES, decimals_for(scale.price, 2)
    )
    return with_times(fleet, table.round(decimals).sort_values("period", kind="stable", ignore_index=True))


def _least_and_most(market: Market, planned: Planned, name: str, offered: Vector) -> tuple[Vector, Vector]:
    """What it sells at any price, and at a high one. `offered` is the sum of its steps."""
    if name in market.stores:
        return offered, offered
    if name in market.plants:
        return planned.plan.corridors[name].least, offered
    if name not in market.units:
        return np.minimum(offered, 0.0), np.maximum(offered, 0.0)
    least = np.zeros(len(offered))
    for (t, unit, _), block in market.own_blocks.items():
        least[t - 1] += block.least * (unit == name)
    return least, offered


def _levels(market: Market, sold: dict[str, Vector]) -> dict[str, Vector]:
    """In MWh, at the end of each period."""
    every = market.in_every_period(market.own_stores)
    sides = {"mw_discharged": 1.0, "mw_charged": -1.0}
    values = {
        side: {(t, name): max(sign * sold[name][t - 1], 0.0) for t, name in every} for side, sign in sides.items()
    }
    held, mwh = levels_under(market, values)[0].get("energy_held", {}), market.scale.power * market.scale.hours
    return {name: mwh * np.array([held[t, name] for t in market.periods]) for name in market.own_stores}


def for_delivery(result: Offer, plan: pd.DataFrame, date: dt.date | None) -> Offer:
    """Return the offer with its plan, and with the zone and the date on each step."""
    zones, when = dict(zip(plan["unit"], plan["zone"], strict=True)), {"date": str(date)} if date else {}
    offers = result.offers.assign(zone=result.offers["unit"].map(zones).astype("str"), **when)
    return replace(
        result,
        offers=offers,
        plan=plan.assign(**when),
        summary=result.summary | {"date": when.get("date")},
    )
