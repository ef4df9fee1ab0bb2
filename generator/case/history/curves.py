"""Published curves as days. They are anonymous, so each zone's offers become one rival and its bids one consumer."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ...errors import InputError
from ..case import Case, with_tables
from ..tables.measures import energy_note
from ..tables.text import File
from ..tables.time_cells import HOUR, NIGHT
from .curve_days import DayOfCurves, days_in, key_columns
from .curve_rows import as_steps, of_one_market, without_copies
from .curve_table import Curves, CurvesSource, read_curves
from .day import Day, in_shorter_periods, of_length
from .exchanges.jepx import JEPX
from .exchanges.layout import WHOLE_MARKET, Exchange
from .fleet import buses_of, with_fleet
from .zones import Zones, of_the_fleets_price


def days_of_curves(
    source: CurvesSource | File, fleet: Case, running_totals: bool | None, zones: Zones
) -> tuple[list[Day], list[str]]:
    """With the fleet in each, and with any warnings."""
    curves, warnings = of_one_market(*read_curves(source, fleet))
    found, strays = days_in(curves, fleet)
    periods = [(day, t, time) for day in found for t, time in enumerate(day.times, start=1)]
    curves = _with_slots(curves, found)
    names = [f"{day.date}, {day.name_of(time)}" for day, _, time in periods]
    curves, copies = without_copies(curves, names, [time // HOUR in NIGHT for *_, time in periods])
    curves, totals = as_steps(curves, running_totals)
    warnings += strays + copies + totals
    if curves.in_mwh:
        warnings += [energy_note(curves.source, step / HOUR) for step in {day.step for day in found} - {HOUR}]
    # `import` writes the zone of the whole market, and no other exchange has bids at this price.
    exchange = JEPX if WHOLE_MARKET in set(curves.rows["zone"]) and curves.rows["price"].max() == JEPX.cap else None
    curves, area = of_the_fleets_price(curves, buses_of(fleet), zones, is_published=False)
    by_date = curves.rows.groupby("date")
    days = [_day(day, by_date.get_group(day.date), curves, fleet) for day in found]
    return [replace(day, exchange=exchange, area=area) for day in days], warnings


def day_of_an_exchange(curves: Curves, fleet: Case, exchange: Exchange, zones: Zones) -> Day:
    """Its layout says what the rows are, so nothing is decided from the data."""
    (found,), _ = days_in(curves, fleet)
    curves, area = of_the_fleets_price(_with_slots(curves, [found]), buses_of(fleet), zones, is_published=True)
    return replace(_day(found, curves.rows, curves, fleet), exchange=exchange, area=area)


def _with_slots(curves: Curves, days: list[DayOfCurves]) -> Curves:
    """Each row with its `date`, its `period` in that day, and its `slot` among the periods of all days."""
    places = [(key, day.date, t) for day in days for t, key in enumerate(day.keys, start=1)]
    slots = {key: slot for slot, (key, _, _) in enumerate(places)}
    distinct = curves.rows[key_columns(curves)].drop_duplicates().itertuples(index=False, name=None)
    in_order = np.array([slots.get(key, -1) for key in distinct])
    rows = curves.rows.assign(slot=in_order[curves.rows.groupby(key_columns(curves), sort=False).ngroup()]).query(
        "slot >= 0"
    )
    dates, periods = (np.array([each[part] for each in places])[rows["slot"]] for part in (1, 2))
    return replace(curves, rows=rows.assign(date=dates, period=periods))


def _day(day: DayOfCurves, rows: pd.DataFrame, curves: Curves, fleet: Case) -> Day:
    for sells, side in ((True, "supply"), (False, "demand")):
        given = set(rows.loc[rows["sells"] == sells, "period"])
        if missing := next((t for t in range(1, len(day.keys) + 1) if t not in given), None):
            raise InputError(
                f"{curves.source}, {day.date}: {day.name_of(day.times[missing - 1])} has no {side}. Add its rows, or "
                "leave the day out."
            )
    hours, name = day.step / HOUR, str(day.date)
    rows = rows.assign(quantity=rows["quantity"] / (hours if curves.in_mwh else 1))
    zones = sorted(set(rows["zone"])) if curves.has_zones else buses_of(fleet)
    tables = _tables(rows if curves.has_zones else rows.assign(zone=zones[0]), zones, fleet)
    times = [start.isoformat(" ", "minutes") for start, _ in day.keys] if day.is_timed else []
    settings = {"periods": len(day.keys), "period_hours": hours, "format": 2, "reference_bus": None}
    market = with_tables(fleet, tables, times, name=name, **settings)
    numbered = () if day.is_timed else tuple(key[1:] for key in day.keys)
    unpriced = tuple(rows.loc[rows["is_remainder"], "period"].unique().tolist()) if "is_remainder" in rows else ()
    read = Day(name, market, day.date, numbered, is_of_curves=True, published=_published(rows), unpriced=unpriced)
    read = read if round(hours / fleet.period_hours) == 1 else in_shorter_periods(read, fleet.period_hours)
    return replace(read, case=with_fleet(read.case, of_length(fleet, read.case.periods, name)))


def _published(rows: pd.DataFrame) -> tuple[float, ...]:
    """NaN where zones that had their own prices were joined."""
    if "cleared" not in rows:
        return ()
    prices = rows.groupby("period")["cleared"]
    return tuple(prices.min().where(prices.nunique() == 1))


def _tables(rows: pd.DataFrame, zones: list[str], fleet: Case) -> dict[str, pd.DataFrame]:
    steps = rows.groupby(["sells", "zone", "period", "price"], as_index=False).agg(quantity=("quantity", "sum"))
    steps = steps[steps["quantity"] > 0]
    blocks = steps.groupby(["sells", "zone", "period"]).cumcount() + 1
    steps = steps.assign(block=blocks.astype("str"), bus=steps["zone"]).astype({"period": "Int64"})
    supply = steps[steps["sells"]].assign(unit=lambda steps: "offers in " + steps["bus"])
    demand = steps[~steps["sells"]].assign(consumer=lambda steps: "bids in " + steps["bus"])
    hub, *others = zones
    own_mw = [fleet.supply["quantity"], fleet.demand["quantity"], fleet.storage["power"], fleet.storage["charge_power"]]
    ample = steps.groupby("period")["quantity"].sum().max() + sum(column.sum() for column in own_mw)
    borders = pd.DataFrame({"from_bus": hub, "to_bus": others, "capacity": ample}).assign(interconnector=others)
    tables = {
        "units": supply[["unit", "bus"]].drop_duplicates().assign(owner=f"not {fleet.strategic_owner}"),
        "supply": supply,
        "demand": demand,
        "interconnectors": borders,
    }
    like_the_fleets = {name: getattr(fleet, name).dtypes for name in tables}
    return {
        name: tables[name].reindex(columns=kinds.index).astype(kinds.to_dict()).reset_index(drop=True)
        for name, kinds in like_the_fleets.items()
    }
