"""From the arguments of `offer` and `backtest` to past days that are checked against prices, and prepared once."""

import datetime as dt
import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..case.case import Case, beyond_doubt, rechecked
from ..case.files import load_fleet
from ..case.history.checks import check_one_company, fingerprint
from ..case.history.curve_table import CurvesSource
from ..case.history.day import Day, of_length
from ..case.history.delivery import date_of
from ..case.history.fleet import buses_of, fleet_of, with_fleet
from ..case.history.own_offers import without_own_offers
from ..case.history.price_tables import PriceTable
from ..case.history.reading import DaySource, read_history
from ..case.history.terms import check_units_of_costs, on_the_terms_of, with_simple_bids
from ..case.history.zones import Zones
from ..case.offers import OffersSource, offers_by_date
from ..case.schema import FORECAST, PRICES, SENSITIVITIES, Table
from ..errors import InputError, check_type, quoted
from ..runtime.notes import warn
from ..solving.past_days.outlook import Forecast
from .arguments import CaseSource
from .day_curves import Hours, hours_of, within_reach
from .day_prices import (
    check_units_of_a_forecast,
    deepened,
    forecast_for,
    price_levels,
    prices_matched,
    some_days,
    with_published_prices,
)

Days = DaySource | Sequence[DaySource]


class Beside(NamedTuple):
    """What may be given beside the days."""

    own_offers: CurvesSource | None = None
    running_totals: bool | None = None
    prices: CurvesSource | None = None
    sensitivities: CurvesSource | None = None
    forecast: CurvesSource | None = None
    zones: Zones = None


class PastDay(NamedTuple):
    day: Day  # of a day of curves, only the steps within the company's reach
    hours: Hours | None  # and then its whole curves
    forecast: Forecast | None
    mark: tuple[Any, ...]  # equal for equal days


class History(NamedTuple):
    days: list[PastDay]
    fleet: Case | None  # on the exchange's terms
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


def _days_of(source: Days, fleet: Case | None, beside: Beside) -> list[Day]:
    check_type("running_totals", beside.running_totals, bool | None, "True, False or None")
    check_type("days", source, Case | os.PathLike | Iterable, "cases, paths or a DataFrame of curves")
    check_type("own_offers", beside.own_offers, pd.DataFrame | str | os.PathLike | None, "a DataFrame or a path")
    if beside.zones not in (None, "merged", "own"):
        raise InputError(f"zones: {quoted(beside.zones)} is neither merged nor own.")
    sources = [source] if isinstance(source, Case | str | os.PathLike | pd.DataFrame) else list(source)
    days, warnings = read_history(sources, fleet, beside.running_totals, beside.zones)
    if beside.own_offers is None and any(day.is_of_curves for day in days):
        raise InputError(
            "own_offers: curves are anonymous, so the company's own past offers would pass for a rival's, and the "
            "fleet would count twice. Give those offers as --own-offers FILE, or --own-offers none if the fleet is not "
            "in these curves."
        )
    if beside.own_offers is None and fleet:
        check_one_company(fleet, days)
    warn(*warnings)
    return days


def _on_its_terms(fleet: Case, days: list[Day]) -> Case:
    last = days[-1]
    if last.is_of_curves:
        check_units_of_costs(fleet, float(np.mean(price_levels(last))), last.exchange)
    return on_the_terms_of(last.exchange, with_simple_bids(fleet))


def _without_the_company(days: list[Day], own_offers: CurvesSource | None, company: Case) -> list[Day]:
    if own_offers is None or (isinstance(own_offers, str | os.PathLike) and os.fspath(own_offers).lower() == "none"):
        return days
    days, warnings = without_own_offers(days, own_offers, company)
    warn(*warnings)
    return days


def _table(source: CurvesSource | None, schema: Table, company: Case, days: list[Day]) -> PriceTable | None:
    return None if source is None else PriceTable(source, schema, company, max(day.area for day in days))


def day_with_fleet(
    source: Days, fleet: CaseSource, beside: Beside, offers: OffersSource | None, date: dt.date | str | None
) -> tuple[Case, OffersSource | None]:
    """The one day that is meant, as a case, and the offers that are for it."""
    company = given_fleet(fleet)
    assert company is not None
    days, dated = _days_of(source, company, beside), {} if offers is None else offers_by_date(offers)
    wanted = [str(date_of(date))] if date is not None else list(dated) if len(days) > 1 else []
    meant = [day for day in days if not wanted or str(day.date) in wanted]
    if len(meant) != 1:
        span = days[0].name + f" to {days[-1].name}" * (len(days) > 1)
        raise InputError(f"date: the curves hold {span}. Name one of these days, to clear the offers in.")
    company = _on_its_terms(company, meant)
    meant = with_published_prices(meant, _table(beside.prices, PRICES, company, meant))
    (day,) = _without_the_company(meant, beside.own_offers, company)
    if len(dated) > 1 and (offers := dated.get(day.name)) is None:
        raise InputError(
            f"offers: they are for several days, from {min(dated)} to {max(dated)}, and not for {day.name}."
        )
    return with_fleet(day.case, of_length(company, day.case.periods, company.name)), offers


def history_of(source: Days, fleet: Case | None, beside: Beside, keeps_every_step: bool) -> History:
    """Templates may speak of any step, and then each is kept."""
    days = _days_of(source, fleet, beside)
    fleet = fleet and _on_its_terms(fleet, days)
    company = fleet or fleet_of(days[-1].case)
    prices = _table(beside.prices, PRICES, company, days)
    simulated = _table(beside.sensitivities, SENSITIVITIES, company, days)
    forecasts = _table(beside.forecast, FORECAST, company, days)
    matched, alarms = prices_matched(days, prices, company)
    days = with_published_prices(days, prices)
    days = days if simulated is None else deepened(days, simulated, company)
    days = _without_the_company(days, beside.own_offers, company)
    expected = [
        forecast_for(day, forecasts, buses_of(fleet or fleet_of(day.case))) if forecasts else {} for day in days
    ]
    if forecasts and (lacking := [day.name for day, each in zip(days, expected, strict=True) if not each]):
        forecasts.warnings.append(
            f"{forecasts.name}: it has no rows for {some_days(lacking)}, to show how far to trust it."
        )
    if forecasts:
        check_units_of_a_forecast(forecasts, days[-1])
    warn(*[warning for table in (prices, simulated, forecasts) if table for warning in table.warnings])
    past = [_prepared(day, each or None, keeps_every_step) for day, each in zip(days, expected, strict=True)]
    about = {"prices_matched": matched, "has_hidden_depth": simulated is not None}
    return History(past, fleet, forecasts, about, alarms)


def _prepared(day: Day, forecast: Forecast | None, keeps_every_step: bool) -> PastDay:
    mark = (day.name, day.case.times, fingerprint(day.case), *(each.tolist() for each in (forecast or {}).values()))
    if not day.is_of_curves or keeps_every_step:
        return PastDay(day, None, forecast, mark)
    hours = hours_of(day.case)
    return PastDay(replace(day, case=within_reach(day.case, hours)), hours, forecast, mark)
