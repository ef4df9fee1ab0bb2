"""The tables that go with past days: the company's own offers in them, and their prices."""

import os
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ..case import views
from ..case.case import Case, with_tables
from ..case.schema import SENSITIVITIES, Table
from ..case.tables.grid import place
from ..case.tables.text import File, files_in
from ..case.tables.workbook import SUFFIXES
from ..errors import InputError, check_type, quoted
from .curve_table import Curves, CurvesSource, key_columns, read_by_time, read_curves
from .curves import as_steps, of_one_market
from .day import Day, is_a_whole_day, rows_in
from .exchanges import WHOLE_MARKET, layout_of
from .reading import paths_within, read_as

_MW_OF_ROUNDING = 0.051  # curves are often published to a tenth
_USUAL_COUNTS = (24, 48)  # of the periods of a day, beside the finest


def without_own_offers(days: list[Day], table: CurvesSource, company: Case) -> tuple[list[Day], list[str]]:
    """Return the days without the company's own offers, and any warnings. Rows for other days are ignored."""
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
    """Return the company's offers of a day, in that day's periods and zones, and in MW."""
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


class PriceTable:
    """A `PriceTable` holds prices by time. A zone is empty if the table has none. Of an exchange's prices, those of the
    `area` are read."""

    def __init__(self, source: CurvesSource, schema: Table, fleet: Case, area: str = "") -> None:
        check_type(schema.name, source, pd.DataFrame | str | os.PathLike, "a DataFrame or a path")
        self.schema, self.area, self.warnings = schema, area or WHOLE_MARKET, list[str]()
        self.name = schema.name if isinstance(source, pd.DataFrame) else Path(source).name
        paths = [] if isinstance(source, pd.DataFrame) else paths_within(Path(source))
        files = [each for p in paths for each in ([p] if p.suffix.lower() in SUFFIXES else files_in(p))]
        parts = [self._read(each, fleet) for each in files] or [self._read(source, fleet)]
        if len({"start" in part for part in parts}) > 1:
            raise InputError(f"{self.name}: some files give times and some number the periods. Write all alike.")
        self.rows = pd.concat(parts, ignore_index=True).fillna({"zone": ""})

    def _read(self, source: CurvesSource | File, fleet: Case) -> pd.DataFrame:
        if not isinstance(source, File) or (layout := layout_of(source)) is None:
            _, rows, _, warnings = read_by_time(source, self.schema, fleet)
            self.warnings += warnings
            return rows
        if layout.holds not in ("sensitivities", *(["prices"] if self.schema is not SENSITIVITIES else [])):
            raise InputError(
                f"{source.name}: it holds {layout.exchange.name}'s {layout.holds}, and no {self.schema.name}."
            )
        rows = read_as(layout, source, fleet).rows.assign(is_repeat=False)
        if (is_wanted := rows["zone"] == self.area).any():
            rows = rows[is_wanted]
        elif WHOLE_MARKET in set(rows["zone"]):
            raise InputError(
                f"{source.name}: it has the whole market's {self.schema.name}, and the curves are those of "
                f"{self.area}. Leave it out, or give --zones merged."
            )
        return rows if self.schema is SENSITIVITIES or "quantity" not in rows else rows[rows["quantity"] == 0]

    def of_day(self, day: Day) -> pd.DataFrame:
        """Return a day's rows. A row for a longer period stands for all of the day's within it."""
        if day.date is None:
            raise InputError(f"{day.name}: it has no date to match {self.name} by. Name its folder as in 2025-06-21.")
        rows, periods = rows_in(day, self.rows, self.name), day.case.periods
        given, split = np.unique(rows["period"]), day.split
        if split == 1 and is_a_whole_day(day.case) and len(given) in _USUAL_COUNTS and not periods % len(given):
            longer = periods // len(given)
            if longer > 1 and "start" not in rows and given[-1] == len(given):
                rows, split = rows.assign(period=(rows["period"] - 1) * longer + 1), longer
                self.warnings.append(f"{self.name}: it has {len(given)} periods a day, so each stands for {longer}.")
            elif np.array_equal(given, np.arange(1, periods + 1, longer)):
                split = longer
        keys = ["period", "zone", *(["quantity"] if self.schema is SENSITIVITIES else [])]
        rows = rows.drop_duplicates([*keys, "price"])
        for row, t in rows.loc[rows.duplicated(keys), ["row", "period"]][:1].itertuples(index=False):
            raise InputError(f"{place(self.name, row)}: period {t} of {day.name} has another price in an earlier row.")
        return pd.concat([rows.assign(period=rows["period"] + part) for part in range(split)])

    def by_zone(self, day: Day) -> dict[str, np.ndarray]:
        """Return each zone's prices by period, with NaN where it has none."""
        periods = range(1, day.case.periods + 1)
        return {
            str(zone): rows.set_index("period")["price"].reindex(periods).to_numpy(dtype=float)
            for zone, rows in self.of_day(day).groupby("zone")
        }
