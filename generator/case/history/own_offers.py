"""Taking the company's own past offers and bids out of published curves, where they would pass for a rival's."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import pandas as pd

from ...errors import InputError, quoted
from .. import views
from ..case import Case, with_tables
from ..tables.grid import place
from .curve_days import key_columns
from .curve_rows import as_steps, of_one_market
from .curve_table import Curves, CurvesSource, read_curves
from .day import Day
from .placing import rows_in

_MW_OF_ROUNDING = 0.051  # curves are often published to a tenth


def without_own_offers(days: list[Day], table: CurvesSource, company: Case) -> tuple[list[Day], list[str]]:
    """With any warnings. Rows for other days are ignored."""
    own, warnings = of_one_market(*read_curves(table, company, all_sell=True))
    if own.says_totals:
        slots = own.rows.groupby(key_columns(own), sort=False).ngroup()
        own, _ = as_steps(replace(own, rows=own.rows.assign(slot=slots)), running_totals=True)
    source, tick = own.source, company.offer_tick
    if undated := [day.name for day in days if day.date is None]:
        raise InputError(f"{undated[0]}: it has no date to match {source} by. Name its folder as in 2025-06-21.")
    by_day = [_rows_of(day, own) for day in days]
    if not any(map(len, by_day)):
        raise InputError(f"{source}: none of its offers is for the days from {days[0].name} to {days[-1].name}.")
    if lacking := [day.name for day, rows in zip(days, by_day, strict=True) if rows.empty]:
        raise InputError(
            f"{source}: it has no offers for {', '.join(lacking)}, so the company would count twice there. Add them, "
            "or a row with the quantity 0 for a day on which it made none."
        )
    cleaned = [
        replace(day, case=_without(day.case, rows, source, tick)) for day, rows in zip(days, by_day, strict=True)
    ]
    return cleaned, warnings


def _rows_of(day: Day, own: Curves) -> pd.DataFrame:
    """In the day's periods and zones, and in MW."""
    rows = rows_in(day, own.rows, own.source)
    zones = set(day.case.units.loc[day.case.units["owner"] != day.case.strategic_owner, "bus"])
    if not own.has_zones and len(zones) > 1:
        raise InputError(f'{own.source}: the column "zone" is missing, and {day.name} has several.')
    if not own.has_zones or (day.is_of_curves and len(zones) == own.rows["zone"].nunique() == 1):
        rows = rows.assign(zone=min(zones, default=""))
    rows = rows.assign(quantity=rows["quantity"] / (day.case.period_hours * day.split if own.in_mwh else 1))
    return pd.concat([rows.assign(period=rows["period"] + part) for part in range(day.split)])


def _without(case: Case, own: pd.DataFrame, source: str, tick: float) -> Case:
    sides = ("supply", views.supply_blocks(case), own["sells"]), ("demand", views.demand_blocks(case), ~own["sells"])
    tables = {"availability": case.availability.iloc[:0]}
    for side, blocks, is_of_it in sides:
        left = blocks.assign(quantity=_sizes_left(blocks, own[is_of_it], case.name, source, tick))
        tables[side] = left[getattr(case, side).columns].astype({"period": "Int64"})
    return with_tables(case, tables, case.times)


def _sizes_left(blocks: pd.DataFrame, own: pd.DataFrame, day: str, source: str, tick: float) -> np.ndarray:
    sizes, holding = blocks["quantity"].to_numpy(copy=True), defaultdict(list)
    rivals = blocks[~blocks["own"]]
    for at, *key in zip(rivals.index, rivals["period"], rivals["bus"], np.round(rivals["price"] / tick), strict=True):
        holding[tuple(key)].append(at)
    for row, t, zone, price, mw in own[["row", "period", "zone", "price", "quantity"]].itertuples(index=False):
        places = holding[t, zone, np.round(price / tick)]
        if mw > sizes[places].sum() + _MW_OF_ROUNDING:
            raise InputError(
                f"{place(source, row)}: {mw:g} MW at {price:g} cannot be taken out of zone {quoted(zone)} in period "
                f"{t} of {day}, which has {sizes[places].sum():g} MW left at that price."
            )
        before = np.cumsum(sizes[places]) - sizes[places]
        sizes[places] -= np.clip(mw - before, 0, sizes[places])
    return sizes.round(9)
