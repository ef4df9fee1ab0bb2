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
from .exchanges.layout import WHOLE_MARKET
from .fleet import buses_of, with_fleet


def days_of_curves(
    source: CurvesSource | File, fleet: Case, running_totals: bool | None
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
    if WHOLE_MARKET in set(curves.rows["zone"]):
        curves, more = _as_one_market(curves, fleet)
        warnings += more
    if curves.rows["zone"].nunique() > 1:
        warnings.append(
            f"{curves.source}: it gives no borders, so its zones get one price. For borders, give a case for each day."
        )
    by_date = curves.rows.groupby("date")
    return [_day(day, by_date.get_group(day.date), curves, fleet) for day in found], warnings


def day_of_an_exchange(curves: Curves, fleet: Case, tick: float) -> tuple[Day, list[str]]:
    """Its layout says what the rows are, so nothing is decided from the data."""
    (found,), _ = days_in(curves, fleet)
    curves, warnings = _as_one_market(_with_slots(curves, [found]), fleet)
    return replace(_day(found, curves.rows, curves, fleet), tick=tick), warnings


def _as_one_market(curves: Curves, fleet: Case) -> tuple[Curves, list[str]]:
    """Where the market has split into zones, the fleet's own is the market. With none of its own, all are."""
    rows, buses = curves.rows, buses_of(fleet)
    is_whole, is_home = rows["zone"] == WHOLE_MARKET, rows["zone"].isin(buses)
    has_one_of_each = pd.DataFrame({"whole": is_whole, "home": is_home}).groupby(rows["slot"]).transform("any")
    rows = rows[is_whole.where(has_one_of_each["whole"], is_home | ~has_one_of_each["home"])]
    joined = rows.loc[rows.groupby("slot")["zone"].transform("nunique") > 1, "zone"].unique()
    warning = (
        f"The market splits into {' and '.join(sorted(joined))} in some periods, and these get one price. For one "
        "zone's own curves, give its name as the bus of all the fleet."
    )
    return replace(curves, rows=rows.assign(zone=""), has_zones=False), [warning] * bool(len(joined))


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
    read = Day(name, market, day.date, numbered, is_of_curves=True, published=_published(rows))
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
