"""Tables of prices by time: the published ones, a forecast, and the exchange's own with more or less demand."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

from ...errors import InputError, check_type
from ..case import Case
from ..schema import SENSITIVITIES, Table
from ..tables.archives import files_in
from ..tables.grid import place
from ..tables.sheets import SUFFIXES
from ..tables.text import File
from .curve_table import CurvesSource, read_by_time
from .day import Day, is_a_whole_day
from .exchanges import layout_of
from .exchanges.layout import WHOLE_MARKET
from .placing import rows_in
from .published import read_as
from .reading import paths_within

_USUAL_COUNTS = (24, 48)  # of the periods of a day, beside the finest


class PriceTable:
    """A zone is empty if the table has none. Of an exchange's prices, those of the `area` are read."""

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
        if layout.holds not in ("sensitivities", *["prices"] * (self.schema is not SENSITIVITIES)):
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
        """A row for a longer period stands for all of the day's within it."""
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
        keys = ["period", "zone", *["quantity"] * (self.schema is SENSITIVITIES)]
        rows = rows.drop_duplicates([*keys, "price"])
        for row, t in rows.loc[rows.duplicated(keys), ["row", "period"]][:1].itertuples(index=False):
            raise InputError(f"{place(self.name, row)}: period {t} of {day.name} has another price in an earlier row.")
        return pd.concat([rows.assign(period=rows["period"] + part) for part in range(split)])

    def by_zone(self, day: Day) -> dict[str, np.ndarray]:
        """By period, with NaN where it has none."""
        periods = range(1, day.case.periods + 1)
        return {
            str(zone): rows.set_index("period")["price"].reindex(periods).to_numpy(dtype=float)
            for zone, rows in self.of_day(day).groupby("zone")
        }
