"""The curves in an exchange's own files, a day at a time."""

import datetime as dt
from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

from ...errors import InputError
from ..case import Case, currencies_of
from ..tables.currencies import currency_of_one
from ..tables.text import File
from .curve_table import Curves
from .exchanges.jepx import JEPX
from .exchanges.layout import WHOLE_MARKET, Exchange, Layout, Read
from .fleet import buses_of
from .zones import Zones, of_the_area

_STEP = ["date", "period", "zone", "sells", "price"]


class _Part(NamedTuple):
    name: str
    rows: pd.DataFrame  # of one day
    period_hours: float


def read_as(layout: Layout, file: File, fleet: Case | None, with_areas: bool = False) -> Read:
    for currency, where in currencies_of(fleet).items() if fleet else ():
        if not currency_of_one(currency, layout.exchange.currencies):
            raise InputError(
                f"{file.name}: this file is from another market. It is {layout.exchange.name}'s, in "
                f"{' or '.join(layout.exchange.currencies)}, and the fleet's prices are in {currency} ({where})."
            )
    return layout.read(file, with_areas)


class PublishedCurves:
    """Files may come in any order, and each may hold an hour, a day or several."""

    def __init__(self, fleet: Case | None, zones: Zones = None) -> None:
        self.fleet, self.warnings = fleet, list[str]()
        self.exchange: Exchange | None = None
        self._first_name, self._passed_over = "", list[str]()
        self._parts: dict[dt.date, list[_Part]] = {}
        self._groups: list[pd.DataFrame] = []
        self._buses = buses_of(fleet) if fleet and zones != "merged" else []

    def add(self, file: File, layout: Layout) -> None:
        exchange = layout.exchange
        if layout.holds == "areas":
            self._groups.append(read_as(layout, file, self.fleet).rows)
            return
        if layout.holds != "curves":
            self._passed_over.append(
                f"{file.name}: it holds {exchange.name}'s {layout.holds}, and no curves. `offer` and `backtest` take "
                f"it with --{layout.holds}."
            )
            return
        if self.exchange and self.exchange != exchange:
            raise InputError(
                f"{file.name}: this file is {exchange.name}'s, and {self._first_name} is {self.exchange.name}'s. Give "
                "files of one market."
            )
        self.exchange, self._first_name = exchange, self._first_name or file.name
        read = read_as(layout, file, self.fleet, any(exchange.area_of(bus) != WHOLE_MARKET for bus in self._buses))
        self.warnings += read.notes
        totals = {"row": "min", "quantity": "sum"} | ({"cleared": "min"} if "cleared" in read.rows else {})
        steps = read.rows.groupby(_STEP, as_index=False).agg(totals).round({"quantity": 6}).query("quantity > 0")
        for _, rows in steps.groupby("date"):
            self._add_part(_Part(file.name, rows.reset_index(drop=True), read.period_hours))

    def _add_part(self, part: _Part) -> None:
        date = part.rows["date"].iloc[0]
        for earlier in self._parts.setdefault(date, []):
            if earlier.rows.drop(columns="row").equals(part.rows.drop(columns="row")):
                self.warnings.append(f"{part.name}: it repeats {date} of {earlier.name}. The copy is left out.")
                return
            if earlier.period_hours != part.period_hours or earlier.rows["period"].isin(part.rows["period"]).any():
                raise InputError(f"{part.name}: it has other curves for {date} than {earlier.name}. Keep one of them.")
        self._parts[date].append(part)

    def checked(self, has_other_days: bool = False) -> list[str]:
        """The warnings. A folder may hold an exchange's prices beside its curves, but not in their place."""
        if self._passed_over and not self._parts and not has_other_days:
            raise InputError(*self._passed_over)
        return self.warnings + self._passed_over

    def days(self) -> Iterator[Curves]:
        """Oldest first, each under the names of its files."""
        for date, parts in sorted(self._parts.items()):
            rows = pd.concat([part.rows for part in parts], ignore_index=True).assign(is_repeat=False)
            source = parts[0].name + f" to {parts[-1].name}" * (len(parts) > 1)
            if self.exchange is JEPX and (rows["zone"] != WHOLE_MARKET).any():
                groups = [each[each["date"] == date] for each in self._groups]
                rows = of_the_area(rows, pd.concat(groups) if groups else None, self._buses, source)
            yield Curves(source, rows, pd.DataFrame(index=rows.index), True, False, False, parts[0].period_hours)
