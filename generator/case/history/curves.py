"""Published curves as days. They are anonymous, so each zone's offers become one rival and its bids one consumer."""

import datetime as dt
from itertools import pairwise

import pandas as pd

from ...errors import InputError
from ..case import Case, with_tables
from ..tables.time_cells import HOUR, NIGHT
from .day import Day, market_dates, of_length
from .fleet import with_fleet

_TWO_HOURS_IN_ONE = 1.7  # times the MW of both neighbours


def days_of_curves(table: pd.DataFrame, fleet: Case) -> tuple[list[Day], list[str]]:
    """With the fleet in each, and with any warnings."""
    source, step = table.attrs["source"], dt.timedelta(hours=fleet.period_hours)
    if "start" in table:
        starts = sorted(set(table["start"]))
        table = table.assign(date=table["start"].map(dict(zip(starts, market_dates(starts, step), strict=True))))
    days = []
    for date, rows in table.groupby("date"):
        where = f"{source}, {date}"
        rows, times = _numbered(rows, step, where) if "start" in rows else (rows, [])
        _check_periods(rows, where)
        periods = int(rows["period"].max())
        as_long = of_length(fleet, periods, f"{where}: the fleet's case")
        market = with_tables(as_long, _tables(rows, fleet), times, name=str(date), format=2, reference_bus=None)
        days.append(Day(str(date), with_fleet(market, as_long), dt.date.fromisoformat(str(date))))
    pooled = f"{source}: it gives no borders, so its zones get one price. For borders, give a case for each day."
    return days, [pooled] * (table["zone"].nunique() > 1)


def _numbered(rows: pd.DataFrame, step: dt.timedelta, where: str) -> tuple[pd.DataFrame, list[str]]:
    """With a column `period`, and with each period's time."""
    keys = list(zip(rows["start"], rows["is_repeat"], strict=True))
    ordered = sorted(set(keys), key=lambda key: (key[0].replace(minute=0, second=0), key[1], key[0]))
    for (earlier, _), (later, is_repeat) in pairwise(ordered):
        clocks_change = (
            later - earlier == (step - HOUR if is_repeat else step + HOUR) and (earlier + step).hour in NIGHT
        )
        if later - earlier != step and not clocks_change:
            raise InputError(
                f"{where}: {later:%H:%M} follows {earlier:%H:%M}, but the fleet's period_hours is {step / HOUR:g}. "
                "Give rows for every period, or correct period_hours."
            )
    number = {key: t for t, key in enumerate(ordered, start=1)}
    rows = rows.assign(period=[number[key] for key in keys])
    totals = rows.groupby("period")["quantity"].sum().tolist()
    for (start, _), mw in zip(ordered, totals, strict=True):
        around = [total for key, total in zip(ordered, totals, strict=True) if abs(key[0] - start) == HOUR]
        if start.hour in NIGHT and len(around) > 1 and mw > _TWO_HOURS_IN_ONE * max(around):
            raise InputError(
                f"{where}: {start:%H:%M} has twice the MW of the hours beside it, as if the clocks went back there. "
                "Give the offsets from UTC, or number the periods."
            )
    return rows, [start.isoformat(" ", "minutes") for start, _ in ordered]


def _check_periods(rows: pd.DataFrame, where: str) -> None:
    for sells, side in ((True, "supply"), (False, "demand")):
        given = set(rows.loc[rows["sells"] == sells, "period"])
        if missing := next((t for t in range(1, rows["period"].max() + 1) if t not in given), None):
            raise InputError(f"{where}: period {missing} has no {side}. Add its rows, or leave the day out.")


def _tables(rows: pd.DataFrame, fleet: Case) -> dict[str, pd.DataFrame]:
    steps = rows.groupby(["sells", "zone", "period", "price"], as_index=False).agg(quantity=("quantity", "sum"))
    blocks = steps.groupby(["sells", "zone", "period"]).cumcount() + 1
    steps = steps.assign(block=blocks.astype("str"), bus=steps["zone"]).astype({"period": "Int64"})
    supply = steps[steps["sells"]].assign(unit=lambda steps: "offers in " + steps["bus"])
    demand = steps[~steps["sells"]].assign(consumer=lambda steps: "bids in " + steps["bus"])
    hub, *others = sorted(set(steps["bus"]))
    ample = steps.groupby("period")["quantity"].sum().max()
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
