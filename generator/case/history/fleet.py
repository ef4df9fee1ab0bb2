"""The company's side of a case, taken out of one market and put into another."""

from typing import Any

import pandas as pd

from ..case import Case, with_tables
from ..scenarios import first_scenario

_NETWORK = ("lines", "interconnectors")
# The tables that hold rows of both the company and the others, with the column that says whose a row is.
_HOLDERS = dict.fromkeys(("units", "supply", "availability"), "unit") | {"demand": "consumer"}
_HOLDERS |= dict.fromkeys(("storage", "inflows"), "storage")
_OWNED_IN = {"unit": "units", "consumer": "demand", "storage": "storage"}


def fleet_of(case: Case) -> Case:
    """Its units, stores, demand, costs, contracts and settings. Nothing of the others or the network is left."""
    case = first_scenario(case)
    own = {kind: _held_by(case.strategic_owner, case, kind) for kind in _OWNED_IN}
    tables = {name: _rows_of(getattr(case, name), kind, own[kind]) for name, kind in _HOLDERS.items()}
    return with_tables(case, tables | {name: getattr(case, name).iloc[:0] for name in _NETWORK}, case.times)


def with_fleet(day: Case, fleet: Case) -> Case:
    """The day's market with this fleet in place of the company's own. They must have the same periods."""
    tables = {name: getattr(day, name) for name in _NETWORK}
    for name, kind in _HOLDERS.items():
        replaced = _held_by(fleet.strategic_owner, day, kind) | set(getattr(fleet, _OWNED_IN[kind])[kind])
        of_the_day = getattr(day, name)
        parts = [table for table in (getattr(fleet, name), of_the_day[~of_the_day[kind].isin(replaced)]) if len(table)]
        tables[name] = pd.concat(parts, ignore_index=True) if parts else of_the_day.iloc[:0]
    of_the_network: dict[str, Any] = {"reference_bus": day.reference_bus, "angle_limit": day.angle_limit}
    of_the_network["parameters"] = {**fleet.parameters, **day.parameters}  # for templates: the day has its own
    return with_tables(fleet, tables, day.times, name=day.name, format=max(day.format, fleet.format), **of_the_network)


def buses_of(fleet: Case) -> list[str]:
    return sorted(
        {bus for table in (fleet.units, fleet.storage, fleet.demand, fleet.contracts) for bus in table["bus"]}
    )


def holdings(fleet: Case) -> set[tuple[str, str]]:
    """Return the kind and the name of each of a fleet's units, consumers and stores."""
    return {(kind, name) for kind, table in _OWNED_IN.items() for name in getattr(fleet, table)[kind]}


def _held_by(owner: str, case: Case, kind: str) -> set[str]:
    table = getattr(case, _OWNED_IN[kind])
    return set(table.loc[table["owner"] == owner, kind]) if "owner" in table else set()


def _rows_of(table: pd.DataFrame, kind: str, names: set[str]) -> pd.DataFrame:
    return table[table[kind].isin(names)].reset_index(drop=True)
