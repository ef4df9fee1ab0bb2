"""A case whose scenarios are past days. Units, consumers, buses and borders may come and go between them."""

from collections.abc import Collection, Hashable, Sequence

import pandas as pd

from ...errors import InputError, quoted
from .. import views
from ..case import Case, settings_of
from .common import Notes
from .drawing import joined

_UNIT_DATA = ["bus", "ramp_up", "ramp_down", "energy_limit", "min_output", "initial_output"]


class _Names:
    """A case has one bus and one set of limits for a name. So what has others on a later day gets a new name there."""

    def __init__(self, kind: str) -> None:
        self.kind = kind
        self.versions: dict[str, dict[Hashable, str]] = {}

    def on(self, day: str, table: pd.DataFrame, fixed: list[str]) -> dict[str, str]:
        """From the day's names to the case's."""
        rows = table.drop_duplicates(self.kind)[[self.kind, *fixed]]
        names = {}
        for name, *data in rows.astype(object).where(rows.notna(), None).itertuples(index=False):
            versions = self.versions.setdefault(name, {})
            names[name] = versions.setdefault(tuple(data), f"{name} ({day})" if versions else name)
        return names

    def notes(self, what: str) -> list[str]:
        changed = [list(versions.values()) for versions in self.versions.values() if len(versions) > 1]
        return [
            f"{self.kind.capitalize()} {quoted(first)} has {what} on a later day, so there it is {quoted(second)}."
            + f" The same holds for {len(changed) - 1} more." * (len(changed) > 1)
            for first, second, *_ in changed[:1]
        ]


def from_days(days: list[Case], without: Sequence[str] | str | None) -> Case:
    """The company's units, demand and contracts, all stores, the network and the settings are the first day's."""
    first, own, names = days[0], views.own_units(days[0]), [day.name for day in days]
    names = names if len(set(names)) == len(names) else [f"{name} {n}" for n, name in enumerate(names, start=1)]
    tables = {"units": first.units, "supply": first.supply, "availability": first.availability}
    parts = {name: [table[table["unit"].isin(own)]] for name, table in tables.items()}
    parts |= {"demand": [first.demand[views.is_the_companys(first, first.demand)]], "interconnectors": []}
    units, consumers, borders = _Names("unit"), _Names("consumer"), _Names("interconnector")
    for name, day in zip(names, days, strict=True):
        if len(day.scenarios) or (day.periods, day.period_hours) != (first.periods, first.period_hours):
            raise InputError(
                f"{name}: each day must be a case without scenarios, with the periods of {quoted(names[0])}."
            )
        is_rival = (day.units["owner"] != first.strategic_owner) & ~day.units["unit"].isin(own)
        rivals = units.on(name, views.units(day)[is_rival], _UNIT_DATA)
        parts["units"].append(_renamed(day.units, "unit", rivals))
        for table, column, renaming in (
            ("supply", "unit", rivals),
            ("availability", "unit", rivals),
            ("demand", "consumer", consumers.on(name, day.demand[~views.is_the_companys(first, day.demand)], ["bus"])),
            ("interconnectors", "interconnector", borders.on(name, day.interconnectors, ["from_bus", "to_bus"])),
        ):
            parts[table].append(_renamed(getattr(day, table), column, renaming).assign(scenario=name))
    parts["units"] = [pd.concat([table for table in parts["units"] if len(table)]).drop_duplicates("unit")]
    lines = _lines_to_every_bus(days)
    differing = Notes(without)
    for name, day in zip(names, days, strict=True):
        if not _are_among(day.lines, lines) or not _are_among(_between(lines, views.buses(day)), day.lines):
            differing.add("All scenarios have the same lines, and these days have others", name, part="other-lines")
        if not (day.storage.equals(first.storage) and day.inflows.equals(first.inflows)):
            differing.add("All scenarios have the same stores, and these days have others", name, part="other-stores")
    left_out = [*filter(None, [settings_of(first).left_out]), *differing.left_out()]
    case = first.replace(scenarios=pd.DataFrame({"scenario": names}), lines=lines, left_out=left_out, **joined(parts))
    notes = units.notes("another bus or other limits") + consumers.notes("another bus") + borders.notes("other ends")
    case.warnings = notes + case.warnings
    return case


def _are_among(rows: pd.DataFrame, others: pd.DataFrame) -> bool:
    """Return whether each of these lines is one of the others, under any name."""
    return {*map(repr, rows.drop(columns="line").to_numpy().tolist())} <= {
        *map(repr, others.drop(columns="line").to_numpy().tolist())
    }


def _between(lines: pd.DataFrame, buses: Collection[str]) -> pd.DataFrame:
    return lines[lines["from_bus"].isin(buses) & lines["to_bus"].isin(buses)]


def _renamed(table: pd.DataFrame, column: str, names: dict[str, str]) -> pd.DataFrame:
    """Only the rows that have one of these names."""
    kept = table[table[column].isin(names)]
    return kept.assign(**{column: kept[column].map(names)})


def _lines_to_every_bus(days: list[Case]) -> pd.DataFrame:
    """The first day's, and those of later days that reach a bus which was not there before."""
    lines, buses = days[0].lines, set(views.buses(days[0]))
    for day in days[1:]:
        new = day.lines.drop(_between(day.lines, buses).index)
        if len(new):
            names = new["line"].where(~new["line"].isin(lines["line"]), new["line"] + f" ({day.name})")
            lines = pd.concat([*[lines] * bool(len(lines)), new.assign(line=names)], ignore_index=True)
        buses |= set(views.buses(day))
    return lines
