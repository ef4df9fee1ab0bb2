"""A case's scenarios: their checks, each as a case of its own, and their mean."""

import copy
from itertools import islice
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ..errors import quoted
from . import views
from .consistency import check_references
from .schema import MOST_BLOCKS, MOST_SCENARIOS, PARAMETER_PREFIX
from .tables.grid import Problems, Rows, place

VARYING = ("supply", "demand", "availability", "interconnectors")
ONLY = "forecast"  # the name of the one scenario of a case that has none
_LEAST_ROUNDING, _MOST_ROUNDING = 1e-4, 0.04  # of the sum of the probabilities

T = TypeVar("T", bound=views.Tables)


def check_scenarios(tables: dict[str, Rows], owner: str, periods: int, problems: Problems) -> None:
    listed, names = tables["scenarios"], set(tables["scenarios"].values("scenario"))
    for rows in (tables[name] for name in VARYING if listed.complete):
        check_references(rows, "scenario", names, f"is not in {listed.source}", problems, once=True)
    if not names:
        return
    _check_probabilities(listed, problems)
    if len(names) > MOST_SCENARIOS:
        problems.errors.append(f"{listed.source}: {len(names):,} scenarios are beyond the limit of {MOST_SCENARIOS:,}.")
    rows_of = (tables[name].tuples("period", "scenario") for name in ("supply", "demand"))
    blocks = sum((1 if t else periods) * (1 if s else len(names)) for rows in rows_of for t, s in rows)
    if blocks > MOST_BLOCKS:
        problems.errors.append(
            f"{listed.source}: {blocks:,} blocks in all scenarios and periods are beyond the limit of {MOST_BLOCKS:,}."
        )
    own = {unit for unit, holder in tables["units"].tuples("unit", "owner") if holder == owner}
    for number, unit in _first_varying(tables["supply"], own):
        problems.errors.append(
            f"{place(tables['supply'].source, number, 'scenario')}: unit {quoted(unit)} is the company's, and its "
            "blocks are the same in every scenario. Leave the cell empty."
        )
    demand = tables["demand"]
    own_rows = (n for n, holder, name in demand.numbered("owner", "scenario") if name and holder == owner)
    for number in islice(own_rows, 1) if any(demand.values("owner")) else ():
        problems.errors.append(
            f"{place(demand.source, number, 'scenario')}: this consumer is the company's, and its blocks are the same "
            "in every scenario. Leave the cell empty."
        )
    for number, unit in _first_varying(tables["availability"], own):
        problems.warnings.append(
            f"{place(tables['availability'].source, number, 'scenario')}: unit {quoted(unit)} is the company's, and "
            "one submission must hold in every scenario. So its lowest factor in each period counts in all."
        )


def _first_varying(rows: Rows, units: set[str]) -> list[tuple[int, str]]:
    found = next(((n, unit) for n, unit, name in rows.numbered("unit", "scenario") if name and unit in units), None)
    return [found] if found else []


def _check_probabilities(listed: Rows, problems: Problems) -> None:
    given = listed.values("probability")
    if None in given and any(value is not None for value in given):
        where = place(listed.source, listed.numbers[given.index(None)], "probability")
        problems.errors.append(f"{where}: the cell is empty. Give every scenario a probability, or none.")
    elif None not in given and listed.complete and abs(sum(given) - 1) > _rounding_of(given):
        problems.errors.append(f"{listed.source}, probability: they sum to {sum(given):.6g}, and must sum to 1.")


def _rounding_of(given: list[float]) -> float:
    """Return how far from 1 the sum can be if each was rounded to the decimals shown, as a third is to 0.33."""
    decimals = next((d for d in range(2, 9) if all(abs(p - round(p, d)) < 1e-12 for p in given)), 9)
    return min(max(0.5 * 10.0**-decimals * len(given), _LEAST_ROUNDING), _MOST_ROUNDING) + 1e-12


def probabilities(case: views.Tables) -> dict[str, float]:
    given = case.scenarios["probability"].fillna(1.0).to_numpy()
    return dict(zip(case.scenarios["scenario"], (given / given.sum()).tolist(), strict=True)) or {ONLY: 1.0}


def each_scenario(case: T) -> dict[str, T]:
    """Return each scenario as a case. The tables have been checked as a whole, so these are not checked again."""
    if case.scenarios.empty:
        return {ONLY: case}
    tables = {name: getattr(case, name) for name in VARYING} | {"availability": _with_own_lowest(case)}
    parts = {name: _by_scenario(table, list(case.scenarios["scenario"])) for name, table in tables.items()}
    cases = {}
    for name in case.scenarios["scenario"]:
        own = {table: parts[table][name] for table in VARYING}
        own["interconnectors"] = _with_absent_closed(own["interconnectors"], case.interconnectors)
        cases[name] = _with(case, own | {"units": _without_absent_starts(case, own["supply"])})
    return cases


def _with_absent_closed(borders: pd.DataFrame, of_all_scenarios: pd.DataFrame) -> pd.DataFrame:
    known = of_all_scenarios.drop_duplicates("interconnector")[borders.columns]
    absent = known[~known["interconnector"].isin(borders["interconnector"])]
    if absent.empty:
        return borders
    closed = absent.assign(period=None, capacity=0.0, reverse_capacity=0.0).astype({"period": "Int64"})
    return pd.concat([borders, closed], ignore_index=True) if len(borders) else closed.reset_index(drop=True)


def _without_absent_starts(case: views.Tables, supply: pd.DataFrame) -> pd.DataFrame:
    """Return the units without the initial outputs of absent rivals. A rival that takes no part in a scenario has no
    output to ramp down from."""
    units = case.units
    if "initial_output" not in units or units["initial_output"].isna().all():
        return units
    takes_part = units["unit"].isin(supply["unit"]) | (units["owner"] == case.strategic_owner)
    return units.assign(initial_output=units["initial_output"].where(takes_part))


def first_scenario(case: T) -> T:
    """Return the first scenario, which serves for what is the same in all, such as the company."""
    return next(iter(each_scenario(_with_only_the_first(case)).values()))


def _with_only_the_first(case: T) -> T:
    changed = copy.copy(case)
    changed.scenarios = case.scenarios.iloc[:1]
    return changed if len(case.scenarios) else case


def _with(case: T, tables: dict[str, pd.DataFrame]) -> T:
    changed: Any = copy.copy(case)
    vars(changed).update(tables, scenarios=case.scenarios.iloc[:0], _as_checked={})
    return changed


def _by_scenario(table: pd.DataFrame, names: list[str]) -> dict[str, pd.DataFrame]:
    if "scenario" not in table:
        return dict.fromkeys(names, table)
    plain, shared = table.drop(columns="scenario"), np.flatnonzero(table["scenario"].isna())
    rows = table.groupby("scenario").indices
    return {
        name: plain.take(np.sort(np.r_[shared, rows.get(name, shared[:0])])).reset_index(drop=True) for name in names
    }


def _with_own_lowest(case: views.Tables) -> pd.DataFrame:
    table = case.availability
    own = table["unit"].isin(table.loc[table.get("scenario", table["unit"][:0]).dropna().index, "unit"])
    own &= table["unit"].isin(views.own_units(case))
    if not own.any():
        return table
    lowest = views.in_every_period(table[own], case.periods).groupby(["unit", "period"])["factor"].min().reset_index()
    return pd.concat([table[~own], lowest.astype({"period": "Int64"})], ignore_index=True)


def mean_forecast(cases: list[T], weights: list[float]) -> T:
    """Return a case with each block at its mean size, and at its mean price where it has any size."""
    if len(cases) == 1:
        return cases[0]
    first, own = cases[0], cases[0].supply["unit"].isin(views.own_units(cases[0]))

    def mean_blocks(tables: list[pd.DataFrame], keys: list[str]) -> pd.DataFrame:
        rows = pd.concat(
            [table.assign(quantity=table["quantity"] * w) for table, w in zip(tables, weights, strict=True)]
        )
        rows = rows[rows["quantity"] > 0].assign(price=lambda rows: rows["price"] * rows["quantity"])
        parameters = {column: "mean" for column in rows.columns if column.startswith(PARAMETER_PREFIX)}
        sums = rows.groupby(keys, sort=False, as_index=False).agg({"quantity": "sum", "price": "sum"} | parameters)
        # A very unlikely scenario would move a price by less than a solver can tell from a tie.
        prices = [float(f"{price:.7g}") for price in sums["price"] / sums["quantity"]]
        return sums.assign(price=prices).astype({"period": "Int64"})

    rivals = [blocks[~blocks["own"]] for blocks in map(views.supply_blocks, cases)]
    bids = [blocks[~blocks["own"]] for blocks in map(views.demand_blocks, cases)]
    mean_bids = mean_blocks(bids, ["consumer", "bus", "period", "block"])
    bought = first.demand[views.is_the_companys(first, first.demand)]
    borders, limits = [views.borders(case) for case in cases], ["capacity", "reverse_capacity"]
    mean_borders = borders[0].astype({"period": "Int64"})
    mean_borders[limits] = sum(table[limits] * w for table, w in zip(borders, weights, strict=True))
    tables = {
        "supply": pd.concat([first.supply[own], mean_blocks(rivals, ["unit", "period", "block"])], ignore_index=True),
        "demand": pd.concat([mean_bids, bought], ignore_index=True) if len(bought) else mean_bids,
        "availability": first.availability[first.availability["unit"].isin(views.own_units(first))],
        "interconnectors": mean_borders,
    }
    return _with(first, tables)
