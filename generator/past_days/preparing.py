"""Past days made ready for `offer` and `backtest`: checked against prices, deepened, and without the company.

Published curves hold accepted block orders as fixed MW. When the price moves, other blocks would come in or drop out.
So MW are added that make the curves pass through each simulated price, evenly between those. Where the curves alone
move the price no further than the simulation does, nothing is added.
"""

import datetime as dt
import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..case import views
from ..case.case import Case, beyond_doubt, rechecked, with_tables
from ..case.files import load_fleet
from ..case.offers import OffersSource, offers_by_date
from ..case.schema import FORECAST, PRICES, SENSITIVITIES, Table
from ..errors import InputError, check_type, did_you_mean, quoted, warn
from ..market.from_case import label_of, market_of
from ..market.matrix import Vector
from ..pipeline.run import CaseSource
from ..solving.one_price import ResidualDemand, residual_of
from ..solving.subproblem import plain_task
from .curve_table import CurvesSource
from .curves import Zones
from .day import Day, date_of, of_length
from .fleet import (
    buses_of,
    check_one_company,
    check_units_of_costs,
    fingerprint,
    fleet_of,
    on_the_terms_of,
    with_fleet,
    with_simple_bids,
)
from .outlook import Forecast, prices_at_cost
from .reading import DaySource, read_history
from .results import POOR_MATCH
from .side_tables import PriceTable, without_own_offers

_MOST_STEPS_BETWEEN_TWO_PRICES = 100
Hours = dict[int, ResidualDemand]  # by period, in the user's units
_LOT = 0.1  # MW
_OTHER_UNITS = 5  # times the prices, beyond which a forecast is not in their units
Days = DaySource | Sequence[DaySource]


def hidden_steps(hour: ResidualDemand, more_demand: Vector, prices: Vector, tick: float) -> tuple[Vector, Vector]:
    """Return the offers and the bids to add, each row with a price and a size. `prices` are those with
    `more_demand`."""
    is_base = more_demand == 0
    base = prices[is_base][0] if is_base.any() else hour.price_for(np.zeros(1), highest=False)[0]
    above, below = (more_demand > 0) & (prices > base), (more_demand < 0) & (prices < base)
    lacking = more_demand[above] + hour.at(prices[above] + tick / 2)
    in_excess = -more_demand[below] - hour.at(prices[below] - tick / 2)
    offers, bids = _steps(prices[above] - base, lacking, tick), _steps(base - prices[below], in_excess, tick)
    return np.c_[base + offers[:, 0], offers[:, 1]], np.c_[base - bids[:, 0] + tick, bids[:, 1]]


def _steps(distances: Vector, totals: Vector, tick: float) -> Vector:
    """Return steps from the MW that must have been added within each distance of the price."""
    order = np.lexsort((totals, distances))
    distances, totals = np.r_[0, distances[order]], np.maximum.accumulate(np.r_[0, totals[order]])
    steps = [np.zeros((0, 2))]
    for near, far, size in zip(distances, distances[1:], np.diff(totals), strict=False):
        count = int(np.clip(round((far - near) / tick), 1, _MOST_STEPS_BETWEEN_TWO_PRICES))
        ends = tick * np.maximum(1, np.round(np.linspace(near, far, count + 1)[1:] / tick))
        if size > 0:
            steps.append(np.c_[ends, np.full(count, size / count)])
    return np.concatenate(steps)


def hours_of(case: Case, with_the_company: bool = False) -> Hours:
    """Return each period's residual demand, with all buses as one."""
    sides = []
    for blocks in (views.supply_blocks(case), views.demand_blocks(case)):
        blocks = blocks if with_the_company else blocks[~blocks["own"]]
        cuts = np.searchsorted(blocks["period"].to_numpy(), np.arange(2, case.periods + 1))
        sides.append(np.split(blocks[["price", "quantity"]].to_numpy(dtype=float), cuts))
    return {t: residual_of(offers, bids) for t, (offers, bids) in enumerate(zip(*sides, strict=True), start=1)}


def as_published(day: Day) -> Hours:
    """Return a day's curves as they were published. A case holds the company's part in the market. Curves do too, and
    the fleet comes on top of them."""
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
    """Return the same market for this company, in a fraction of the rows. Steps that it cannot move the price to are
    taken or left whatever it does. So each holder's are merged on either side, at their furthest price."""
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


def with_published_prices(days: list[Day], table: PriceTable | None) -> list[Day]:
    """Move curves to their published prices. Where the fleet's area stands alone, no curves are published for it, and
    only its price says where they lie."""
    priced, count = [], sum(len(day.unpriced) for day in days)
    for day in days:
        by_zone = table.by_zone(day) if table and day.unpriced else {}
        prices = by_zone.get(day.area, next(iter(by_zone.values())) if len(by_zone) == 1 else None)
        if day.unpriced and (prices is None or np.isnan(prices[np.array(day.unpriced) - 1]).any()):
            raise InputError(
                f"{day.name}: {day.area} stands alone in {len(day.unpriced)} periods, for which no curves are "
                "published. Give its prices as --prices FILE, such as JEPX's spot_summary."
            )
        priced.append(day if prices is None else at_published_prices(day, prices))
    if count:
        warn(
            f"The fleet's area stands alone in {count} periods, which have no published curves. They get what the "
            "other areas leave of the system's, moved to the area's published price."
        )
    return priced


def some_days(names: list[str]) -> str:
    return names[0] + (f" and {len(names) - 1} more days" if len(names) > 1 else "")


def prices_matched(days: list[Day], table: PriceTable | None, company: Case) -> tuple[float | None, list[str]]:
    """Return the share of the published prices within a tick of which the days clear, and a warning if that is low."""
    misses, names = [], []
    for day in days:
        published = table.by_zone(day) if table else {"": np.array(day.published)} if day.published else {}
        if published:
            tick, ends = company.offer_tick, _clearing_prices(day)
            published = {zone: published[zone] for zone in published.keys() & buses_of(company)} or published
            misses.append(np.fmin.reduce([_miss(ends, zone, each) for zone, each in published.items()]) / tick)
            misses[-1][np.array(day.unpriced, dtype=int) - 1] = np.nan
        if not published:
            names.append(day.name)
    known = np.concatenate([each[~np.isnan(each)] for each in misses] or [[]])
    if table and not len(known):
        raise InputError(f"{table.name}: it has no price for the days from {days[0].name} to {days[-1].name}.")
    if table and names:
        table.warnings.append(f"{table.name}: it has no prices for {some_days(names)}, so those are not checked.")
    if not len(known):
        return None, []
    share = float((known <= 1 + 1e-6).mean())
    alarm = (
        f"The curves clear within a tick of the published price in only {share:.0%} of the periods, so they may not be "
        f"the market, and no gain should be trusted. The mean miss is {known.mean() * tick:,.2f} per MWh."
    )
    return round(share, 6), [alarm] if share < POOR_MATCH else []


def _clearing_prices(day: Day) -> dict[str, np.ndarray]:
    """Return, by zone, the lowest and the highest price that clear each period as it was published."""
    if day.is_of_curves:
        hours, hair = as_published(day).values(), np.array([1e-6, -1e-6])
        return {"": np.array([hour.price_for(hair) for hour in hours]).T}
    market = market_of(day.case)
    prices = prices_at_cost(plain_task(), market)
    return {market.name_of(bus): np.array([each, each]) * market.scale.price for bus, each in prices.items()}


def _miss(ends: dict[str, np.ndarray], zone: str, published: np.ndarray) -> np.ndarray:
    """Return how far published prices lie from the curves'. A price of no zone of the day's is compared with the
    nearest."""
    ranges = [ends[zone]] if zone in ends else list(ends.values())
    return np.asarray(np.min([np.abs(published - np.clip(published, *each)) for each in ranges], axis=0))


def deepened(days: list[Day], table: PriceTable, company: Case) -> list[Day]:
    simulated = [table.of_day(day) for day in days]
    if any(rows["zone"].nunique() > 1 for rows in simulated):
        raise InputError(
            f"{table.name}: it has several zones, and a market has one depth. Keep the whole market's rows."
        )
    if not any((rows["quantity"] != 0).any() for rows in simulated):
        raise InputError(f"{table.name}: it has no rows for the days from {days[0].name} to {days[-1].name}.")
    pairs = list(zip(days, simulated, strict=True))
    if lacking := [day.name for day, rows in pairs if rows["period"].nunique() < day.case.periods]:
        raise InputError(
            f"{table.name}: it lacks periods of {some_days(lacking)}, so the gain there would be that of a shallower "
            "market. Add them, or leave those days out. A period with only a row for 0 MW is as deep as its curves."
        )
    return [with_hidden_depth(day, as_published(day), rows, company.offer_tick) for day, rows in pairs]


def forecast_for(day: Day, table: PriceTable, buses: list[str]) -> Forecast:
    """Return a day's forecast by the label of each bus, or nothing if the table lacks that day. One zone's stands for
    all."""
    zones, found = table.by_zone(day), {}
    for bus in buses if zones else ():
        if bus not in zones and len(zones) > 1:
            raise InputError(f"{table.name}: it has no zone {quoted(bus)} on {day.name}.{did_you_mean(bus, zones)}")
        found[label_of(bus)] = prices = zones.get(bus, next(iter(zones.values())))
        for at in np.flatnonzero(np.isnan(prices))[:1]:
            raise InputError(f"{table.name}: {day.name} has no price for period {at + 1}. Give all of a day, or none.")
    return found


def price_levels(day: Day) -> list[float]:
    return [abs(hour.price_for(np.zeros(1))[0]) for hour in as_published(day).values()]


def check_units_of_a_forecast(table: PriceTable, day: Day) -> None:
    usual = float(np.median(price_levels(day)))
    expected = float(table.rows["price"].abs().median())
    if usual and not 1 / _OTHER_UNITS < expected / usual < _OTHER_UNITS:
        raise InputError(
            f"{table.name}: its prices lie near {expected:g}, and those of {day.name} near {usual:g}. Are they per "
            "MWh? Give them so."
        )


class Beside(NamedTuple):
    """`Beside` holds what may be given beside the days."""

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
    """Return the one day that is meant, as a case, and the offers that are for it."""
    company = given_fleet(fleet)
    assert company is not None
    days, dated = _days_of(source, company, beside), {} if offers is None else offers_by_date(offers)
    wanted = [str(date_of(date))] if date is not None else list(dated) if len(days) > 1 else []
    meant = [day for day in days if not wanted or str(day.date) in wanted]
    if len(meant) != 1:
        span = days[0].name + (f" to {days[-1].name}" if len(days) > 1 else "")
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
    """Read and prepare the past days. Templates may speak of any step, and then each is kept."""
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
