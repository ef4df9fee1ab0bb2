"""A case with scenarios, drawn around a forecast."""

import math

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ...errors import InputError
from .. import views
from ..case import Case
from ..schema import MOST_BLOCKS, MOST_ROWS

_PERSISTENCE = 0.9  # the correlation of an error with that of the hour before
_HOURS_OF_AN_OUTAGE = 48  # on average


class _Draws:
    def __init__(self, case: Case, seed: int) -> None:
        self.chance, self.periods, self.hours = np.random.default_rng(seed), case.periods, case.period_hours

    def factors(self, spread: float, count: int) -> NDArray[np.float64]:
        """By period and item: one plus an error that persists."""
        errors, kept = self.chance.standard_normal((self.periods, count)), _PERSISTENCE**self.hours
        for t in range(1, self.periods):
            errors[t] = kept * errors[t - 1] + math.sqrt(1 - kept**2) * errors[t]
        return np.maximum(1 + spread * errors, 0.0)

    def outages(self, rate: float, count: int) -> NDArray[np.bool_]:
        """Now and then a unit's state is drawn afresh, so the rate holds in every period."""
        out = self.chance.random((self.periods, count)) < rate
        stays = self.chance.random((self.periods, count)) < math.exp(-self.hours / _HOURS_OF_AN_OUTAGE)
        for t in range(1, self.periods):
            out[t] = np.where(stays[t], out[t - 1], out[t])
        return out


def drawn(case: Case, count: int, seed: int, demand: float, price: float, outage: float, availability: float) -> Case:
    """The errors are standard deviations, as shares. The first scenarios do not depend on the count."""
    if len(case.scenarios):
        raise InputError(f"{case.name}: the case has scenarios already. Draw around a plain forecast.")
    units, own = pd.Index(case.units["unit"]), views.own_units(case)
    is_bought = views.is_the_companys(case, case.demand)
    bids = views.in_every_period(case.demand[~is_bought], case.periods)
    rivals, weather = (
        views.in_every_period(table[~table["unit"].isin(own)], case.periods)
        for table in (case.supply, case.availability)
    )
    _check_size(count, len(bids), len(rivals))
    # A unit that must ramp down from its initial output cannot be gone at once.
    may_fail = ~(views.units(case)["initial_output"].notna() & case.units["ramp_down"].notna()).to_numpy()
    offer_at, weather_at = (
        (table["period"].to_numpy() - 1, units.get_indexer(table["unit"])) for table in (rivals, weather)
    )
    draws, names = _Draws(case, seed), [f"s{number}" for number in range(1, count + 1)]
    decimals = 4 - math.floor(math.log10(case.offer_tick))  # far finer than the tick, so that ties stay rare
    parts = {
        name: [table[table["unit"].isin(own)]]
        for name, table in (("supply", case.supply), ("availability", case.availability))
    }
    parts["demand"] = [case.demand[is_bought]]
    for name in names:
        wanted = bids["quantity"] * draws.factors(demand, 1)[bids["period"] - 1, 0]
        asked = rivals["price"] * draws.factors(price, len(units))[offer_at]
        sizes = rivals["quantity"] * ~(draws.outages(outage, len(units)) & may_fail)[offer_at]
        factors = weather["factor"] * draws.factors(availability, len(units))[weather_at]
        parts["demand"].append(bids.assign(quantity=wanted.round(6), scenario=name))
        parts["supply"].append(rivals.assign(quantity=sizes, price=asked.round(decimals), scenario=name))
        parts["availability"].append(weather.assign(factor=factors.clip(upper=1).round(6), scenario=name))
    return case.replace(scenarios=pd.DataFrame({"scenario": names}), **joined(parts))


def _check_size(count: int, *rows: int) -> None:
    most = min(MOST_ROWS // max(*rows, 1), MOST_BLOCKS // max(sum(rows), 1))
    if count > most:
        raise InputError(
            f"count: {count:,} scenarios of this case are beyond the limit on rows. Draw at most {most:,}."
        )


def joined(parts: dict[str, list[pd.DataFrame]]) -> dict[str, pd.DataFrame | None]:
    filled = {name: [table for table in tables if len(table)] for name, tables in parts.items()}
    return {name: pd.concat(tables, ignore_index=True) if tables else None for name, tables in filled.items()}
