"""From the arguments of `offer` and `backtest` to past days that are checked against prices, and prepared once."""

import datetime as dt
import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..case.case import Case, beyond_doubt, rechecked, with_tables
from ..case.files import load_fleet
from ..case.history.checks import fingerprint
from ..case.history.curve_table import CurvesSource
from ..case.history.day import Day, of_length, starts_of
from ..case.history.fleet import buses_of, fleet_of, with_fleet
from ..case.history.own_offers import without_own_offers
from ..case.history.price_tables import PriceTable
from ..case.history.reading import DaySource, read_history
from ..case.offers import OffersSource, offers_by_date
from ..case.schema import FORECAST, PRICES, SENSITIVITIES
from ..errors import InputError, check_type, did_you_mean, quoted
from ..market.from_case import label_of, market_of
from ..results.past_days import POOR_MATCH
from ..runtime.notes import warn
from ..solving.past_days.at_cost import prices_at_cost
from ..solving.past_days.outlook import Forecast
from ..solving.task import plain_task
from .arguments import CaseSource
from .day_curves import Hours, as_published, hours_of, with_hidden_depth, within_reach

Days = DaySource | Sequence[DaySource]
_OTHER_UNITS = 5  # times the prices, beyond which a forecast is not in their units


class Beside(NamedTuple):
    """What may be given beside the days."""

    own_offers: CurvesSource | None = None
    running_totals: bool | None = None
    prices: CurvesSource | None = None
    sensitivities: CurvesSource | None = None
    forecast: CurvesSource | None = None


class PastDay(NamedTuple):
    day: Day  # of a day of curves, only the steps within the company's reach
    hours: Hours | None  # and then its whole curves
    forecast: Forecast | None
    mark: tuple[Any, ...]  # equal for equal days


class History(NamedTuple):
    days: list[PastDay]
    forecasts: PriceTable | None
    about: dict[str, Any]  # for the summary
    alarms: list[str]  # notes that come before all others


def given_fleet(source: CaseSource | None) -> Case | None:
    check_type("fleet", source, Case | str | os.PathLike | None, "a Case, a path or a bundled name")
    if source is None:
        return None
    case = beyond_doubt(rechecked(source) if isinstance(source, Case) else load_fleet(source))
    warn(*(f"{case.name}: {warning}" for warning in (() if isinstance(source, Case) else case.warnings)))
    return fleet_of(case)


def days_of(days: Days, fleet: Case | None, running_totals: bool | None) -> list[Day]:
    check_type("running_totals", running_totals, bool | None, "True, False or None")
    check_type("days", days, Case | os.PathLike | Iterable, "cases, paths or a DataFrame of curves")
    sources = [days] if isinstance(days, Case | str | os.PathLike | pd.DataFrame) else list(days)
    history = read_history(sources, fleet, running_totals=running_totals)
    warn(*history.warnings)
    return history.days


def day_with_fleet(
    source: Days, fleet: CaseSource, offers: OffersSource | None, date: dt.date | str | None
) -> tuple[Case, OffersSource | None]:
    """The one day that is meant, as a case, and the offers that are for it."""
    company = given_fleet(fleet)
    assert company is not None
    days, dated = days_of(source, company, None), {} if offers is None else offers_by_date(offers)
    wanted = [str(date_of(date))] if date is not None else list(dated) if len(days) > 1 else []
    meant = [day for day in days if not wanted or str(day.date) in wanted]
    if len(meant) != 1:
        span = days[0].name + f" to {days[-1].name}" * (len(days) > 1)
        raise InputError(f"date: the curves hold {span}. Name one of these days, to clear the offers in.")
    (day,) = meant
    if len(dated) > 1 and (offers := dated.get(day.name)) is None:
        raise InputError(
            f"offers: they are for several days, from {min(dated)} to {max(dated)}, and not for {day.name}."
        )
    return with_fleet(day.case, of_length(company, day.case.periods, company.name)), offers


def history_of(source: Days, fleet: Case | None, beside: Beside, keeps_every_step: bool) -> History:
    """Templates may speak of any step, and then each is kept."""
    check_type("own_offers", beside.own_offers, pd.DataFrame | str | os.PathLike | None, "a DataFrame or a path")
    days = days_of(source, fleet, beside.running_totals)
    company = fleet or fleet_of(days[-1].case)
    prices, simulated, forecasts = (
        None if given is None else PriceTable(given, schema, company)
        for given, schema in (
            (beside.prices, PRICES),
            (beside.sensitivities, SENSITIVITIES),
            (beside.forecast, FORECAST),
        )
    )
    matched, alarms = _prices_matched(days, prices, company)
    days = days if simulated is None else _deepened(days, simulated, company)
    if beside.own_offers is not None:
        days, warnings = without_own_offers(days, beside.own_offers, company)
        warn(*warnings)
    expected = [
        forecast_for(day, forecasts, buses_of(fleet or fleet_of(day.case))) if forecasts else {} for day in days
    ]
    if forecasts and (lacking := [day.name for day, each in zip(days, expected, strict=True) if not each]):
        forecasts.warnings.append(
            f"{forecasts.name}: it has no rows for {_some(lacking)}, to show how far to trust it."
        )
    if forecasts:
        _check_units(forecasts, days[-1])
    warn(*[warning for table in (prices, simulated, forecasts) if table for warning in table.warnings])
    past = [_prepared(day, each or None, keeps_every_step) for day, each in zip(days, expected, strict=True)]
    return History(past, forecasts, {"prices_matched": matched, "has_hidden_depth": simulated is not None}, alarms)


def _some(names: list[str]) -> str:
    return names[0] + f" and {len(names) - 1} more days" * (len(names) > 1)


def _prepared(day: Day, forecast: Forecast | None, keeps_every_step: bool) -> PastDay:
    mark = (day.name, day.case.times, fingerprint(day.case), *(each.tolist() for each in (forecast or {}).values()))
    if not day.is_of_curves or keeps_every_step:
        return PastDay(day, None, forecast, mark)
    hours = hours_of(day.case)
    return PastDay(replace(day, case=within_reach(day.case, hours)), hours, forecast, mark)


def _prices_matched(days: list[Day], table: PriceTable | None, company: Case) -> tuple[float | None, list[str]]:
    """The share of the published prices within a tick of which the days clear, and a warning if that is low."""
    misses, names = [], []
    for day in days:
        published = table.by_zone(day) if table else {"": np.array(day.published)} if day.published else {}
        if published:
            tick, ends = max(day.tick, company.offer_tick), _clearing_prices(day)
            published = {zone: published[zone] for zone in published.keys() & buses_of(company)} or published
            misses.append(np.fmin.reduce([_miss(ends, zone, each) for zone, each in published.items()]) / tick)
        names += [day.name] * (not published)
    known = np.concatenate([each[~np.isnan(each)] for each in misses] or [[]])
    if table and not len(known):
        raise InputError(f"{table.name}: it has no price for the days from {days[0].name} to {days[-1].name}.")
    if table and names:
        table.warnings.append(f"{table.name}: it has no prices for {_some(names)}, so those are not checked.")
    if not len(known):
        return None, []
    share = float((known <= 1 + 1e-6).mean())
    alarm = (
        f"The curves clear within a tick of the published price in only {share:.0%} of the periods, so they may not be "
        f"the market, and no gain should be trusted. The mean miss is {known.mean() * tick:,.2f} per MWh."
    )
    return round(share, 6), [alarm] * (share < POOR_MATCH)


def _clearing_prices(day: Day) -> dict[str, np.ndarray]:
    """By zone, the lowest and the highest that clear each period as it was published."""
    if day.is_of_curves:
        hours, hair = as_published(day).values(), np.array([1e-6, -1e-6])
        return {"": np.array([hour.price_for(hair) for hour in hours]).T}
    market = market_of(day.case)
    prices = prices_at_cost(plain_task(), market)
    return {market.name_of(bus): np.array([each, each]) * market.scale.price for bus, each in prices.items()}


def _miss(ends: dict[str, np.ndarray], zone: str, published: np.ndarray) -> np.ndarray:
    """A price of no zone of the day's is compared with the nearest."""
    ranges = [ends[zone]] if zone in ends else list(ends.values())
    return np.asarray(np.min([np.abs(published - np.clip(published, *each)) for each in ranges], axis=0))


def _deepened(days: list[Day], table: PriceTable, company: Case) -> list[Day]:
    simulated = [table.of_day(day) for day in days]
    if any(rows["zone"].nunique() > 1 for rows in simulated):
        raise InputError(
            f"{table.name}: it has several zones, and a market has one depth. Keep the whole market's rows."
        )
    if not any((rows["quantity"] != 0).any() for rows in simulated):
        raise InputError(f"{table.name}: it has no rows for the days from {days[0].name} to {days[-1].name}.")
    pairs = list(zip(days, simulated, strict=True))
    if lacking := [day.name for day, rows in pairs if rows["period"].nunique() < day.case.periods]:
        table.warnings.append(f"{table.name}: it lacks periods of {_some(lacking)}, which are as deep as their curves.")
    return [
        with_hidden_depth(day, as_published(day), rows, max(day.tick, company.offer_tick)) if len(rows) else day
        for day, rows in pairs
    ]


def forecast_for(day: Day, table: PriceTable, buses: list[str]) -> Forecast:
    """By the label of each bus. Empty if the table has nothing for that day. One zone's stands for all."""
    zones, found = table.by_zone(day), {}
    for bus in buses if zones else ():
        if bus not in zones and len(zones) > 1:
            raise InputError(f"{table.name}: it has no zone {quoted(bus)} on {day.name}.{did_you_mean(bus, zones)}")
        found[label_of(bus)] = prices = zones.get(bus, next(iter(zones.values())))
        for at in np.flatnonzero(np.isnan(prices))[:1]:
            raise InputError(f"{table.name}: {day.name} has no price for period {at + 1}. Give all of a day, or none.")
    return found


def _check_units(table: PriceTable, day: Day) -> None:
    usual = float(np.median([abs(hour.price_for(np.zeros(1))[0]) for hour in as_published(day).values()]))
    expected = float(table.rows["price"].abs().median())
    if usual and not 1 / _OTHER_UNITS < expected / usual < _OTHER_UNITS:
        raise InputError(
            f"{table.name}: its prices lie near {expected:g}, and those of {day.name} near {usual:g}. Are they per "
            "MWh? Give them so."
        )


def day_to_come(last: Day, fleet: Case, date: dt.date | str | None) -> Day:
    """By default it has the date of the fleet's own times, or else follows the last day."""
    own, starts = starts_of(fleet), starts_of(last.case)
    stated = own[len(own) // 2].date() if own else None
    stated = stated if stated and last.date and stated > last.date else None
    when = date_of(date) or stated or (last.date and last.date + dt.timedelta(days=1))
    if when and last.date and when <= last.date:
        raise InputError(f"date: the offers are for {when}, which is not after the last past day, {last.date}.")
    if when and last.date and when != stated:
        times = [(start + (when - last.date)).isoformat(" ", "minutes") for start in starts]
        fleet = with_tables(fleet, {}, times if len(times) == fleet.periods else [])
    return Day(str(when or "the day to come"), fleet, when)


def date_of(given: dt.date | str | None) -> dt.date | None:
    check_type("date", given, dt.date | str | None, "a date")
    try:
        return None if given is None else dt.date.fromisoformat(str(given)[:10])
    except ValueError:
        raise InputError(f"date: {quoted(given)} is no date. Write it as in 2025-06-21.") from None
