"""What tables of prices say about past days: whether their curves are the market, how deep it is, and what was
forecast."""

import numpy as np

from ..case.case import Case
from ..case.history.day import Day
from ..case.history.fleet import buses_of
from ..case.history.price_tables import PriceTable
from ..errors import InputError, did_you_mean, quoted
from ..market.from_case import label_of, market_of
from ..results.past_days import POOR_MATCH
from ..runtime.notes import warn
from ..solving.past_days.at_cost import prices_at_cost
from ..solving.past_days.outlook import Forecast
from ..solving.task import plain_task
from .day_curves import as_published, at_published_prices, with_hidden_depth

_OTHER_UNITS = 5  # times the prices, beyond which a forecast is not in their units


def with_published_prices(days: list[Day], table: PriceTable | None) -> list[Day]:
    """Where the fleet's area stands alone, no curves are published for it, and only its price says where they lie."""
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
    return names[0] + f" and {len(names) - 1} more days" * (len(names) > 1)


def prices_matched(days: list[Day], table: PriceTable | None, company: Case) -> tuple[float | None, list[str]]:
    """The share of the published prices within a tick of which the days clear, and a warning if that is low."""
    misses, names = [], []
    for day in days:
        published = table.by_zone(day) if table else {"": np.array(day.published)} if day.published else {}
        if published:
            tick, ends = company.offer_tick, _clearing_prices(day)
            published = {zone: published[zone] for zone in published.keys() & buses_of(company)} or published
            misses.append(np.fmin.reduce([_miss(ends, zone, each) for zone, each in published.items()]) / tick)
            misses[-1][np.array(day.unpriced, dtype=int) - 1] = np.nan
        names += [day.name] * (not published)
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
    """By the label of each bus. Empty if the table has nothing for that day. One zone's stands for all."""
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
