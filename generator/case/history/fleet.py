"""The company's side of a case, taken out of one market and put into another."""

import pandas as pd

from .. import views
from ..case import Case, with_tables
from ..scenarios import first_scenario
from ..schema import MARKET_TABLES

_BY_UNIT = ("units", "supply", "availability")


def fleet_of(case: Case) -> Case:
    """Its units, costs, contracts and settings. Nothing of its rivals, demand or network is left."""
    case, own = first_scenario(case), views.own_units(case)
    tables = {name: _of_units(getattr(case, name), own) for name in _BY_UNIT}
    return with_tables(case, tables | {name: getattr(case, name).iloc[:0] for name in MARKET_TABLES}, case.times)


def rivals_in(day: Case, fleet: Case) -> list[str]:
    is_rival = (day.units["owner"] != fleet.strategic_owner) & ~day.units["unit"].isin(fleet.units["unit"])
    return day.units.loc[is_rival, "unit"].tolist()


def with_fleet(day: Case, fleet: Case) -> Case:
    """The day's market with this fleet in place of the company's own. They must have the same periods."""
    rivals, tables = rivals_in(day, fleet), {name: getattr(day, name) for name in MARKET_TABLES}
    for name in _BY_UNIT:
        parts = [table for table in (getattr(fleet, name), _of_units(getattr(day, name), rivals)) if len(table)]
        tables[name] = pd.concat(parts, ignore_index=True) if parts else getattr(day, name).iloc[:0]
    of_the_network = {"reference_bus": day.reference_bus, "angle_limit": day.angle_limit}
    return with_tables(fleet, tables, day.times, name=day.name, format=max(day.format, fleet.format), **of_the_network)


def _of_units(table: pd.DataFrame, units: list[str]) -> pd.DataFrame:
    return table[table["unit"].isin(units)].reset_index(drop=True)
