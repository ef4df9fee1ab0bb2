"""What follows directly from a case's tables: its buses, islands and blocks in each period."""

import math
from typing import Protocol

import numpy as np
import pandas as pd

from .connected import islands
from .schema import COMMITMENT_COLUMNS, CYCLIC

_ROUNDING = 1e-5  # of a price, as costs read off a nearly straight curve have it


class Tables(Protocol):
    """`Tables` holds what these functions need of a case. The case's own checks use them, so they cannot import it."""

    units: pd.DataFrame
    supply: pd.DataFrame
    demand: pd.DataFrame
    lines: pd.DataFrame
    availability: pd.DataFrame
    interconnectors: pd.DataFrame
    contracts: pd.DataFrame
    scenarios: pd.DataFrame
    storage: pd.DataFrame
    inflows: pd.DataFrame
    _acting: tuple[str, ...]

    @property
    def periods(self) -> int: ...

    @property
    def period_hours(self) -> float: ...

    @property
    def strategic_owner(self) -> str: ...

    @property
    def reference_bus(self) -> str | None: ...

    @property
    def angle_limit(self) -> float | str: ...

    @property
    def operator_keeps_limits(self) -> bool: ...


def buses(case: Tables) -> list[str]:
    ends = [table[end] for table in (case.lines, case.interconnectors) for end in ("from_bus", "to_bus")]
    columns = case.units["bus"], case.demand["bus"], case.contracts["bus"], case.storage["bus"], *ends
    named = {bus for column in columns for bus in column.unique()}
    return sorted(named, key=lambda name: (not name.isdecimal(), len(name) if name.isdecimal() else 0, name))


def reference_buses(case: Tables) -> list[str]:
    """Return one bus in each island: the case's own choice, or else the first."""
    every = buses(case)
    starts = [case.reference_bus, *every] if case.reference_bus in every else every
    return [island[0] for island in islands(starts, zip(case.lines["from_bus"], case.lines["to_bus"], strict=True))]


def units_as_stated(case: Tables) -> pd.DataFrame:
    """Return the units with the columns of every format. A limit that is not given is infinite, and a minimum or a
    start's cost zero."""
    zeros = ("min_output", *COMMITMENT_COLUMNS)
    defaults = dict.fromkeys(("ramp_up", "ramp_down", "energy_limit", "initial_hours"), math.inf) | dict.fromkeys(
        zeros, 0.0
    )
    columns = dict(case.units.items()) | {"own": is_the_companys(case, case.units)}
    for name, default in (defaults | {"initial_output": math.nan}).items():
        given = columns[name].to_numpy() if name in columns else np.full(len(case.units), math.nan)
        columns[name] = pd.Series(np.where(np.isnan(given), default, given), case.units.index)
    return pd.DataFrame(columns)


def units(case: Tables) -> pd.DataFrame:
    """Return the units with the limits that the operator keeps. Its ramps let a unit start at its least stable
    output."""
    table = units_as_stated(case)
    if not case.operator_keeps_limits:
        table.loc[table["own"], ["ramp_up", "ramp_down"]] = math.inf
        table.loc[table["own"], ["min_output", "initial_output"]] = 0.0, math.nan
    elif (jumps := table["min_stable_output"] * table["own"] / case.period_hours).any():
        table = table.assign(**{ramp: np.maximum(table[ramp], jumps) for ramp in ("ramp_up", "ramp_down")})
    return table


def plants(case: Tables) -> pd.DataFrame:
    """Return the company's units that have limits or starts which the operator does not know of, with all their
    limits."""
    table = units_as_stated(case)
    is_plant = (table[list(COMMITMENT_COLUMNS)] > 0).any(axis=1)
    if not case.operator_keeps_limits:
        is_plant |= has_ramps_or_a_minimum(table) | (table["energy_limit"] < math.inf)
    return table[is_plant & table["own"]]


def has_ramps_or_a_minimum(table: pd.DataFrame) -> pd.Series:
    return (table["min_output"] > 0) | (table[["ramp_up", "ramp_down"]] < math.inf).any(axis=1)


def angle_limit(case: Tables) -> float:
    return math.inf if isinstance(case.angle_limit, str) else case.angle_limit


def borders(case: Tables) -> pd.DataFrame:
    """Return every interconnector in every period, in the same order in each, with both its capacities."""
    table = in_every_period(case.interconnectors, case.periods)
    if table.empty:
        return table
    table = table.sort_values(["period", "interconnector"])
    return table.assign(reverse_capacity=table["reverse_capacity"].fillna(table["capacity"])).reset_index(drop=True)


def all_contracts(case: Tables) -> pd.DataFrame:
    """Return the contracts of all owners. One that names no owner is the strategic owner's."""
    table = case.contracts
    return table.assign(owner=table["owner"].fillna(case.strategic_owner) if "owner" in table else case.strategic_owner)


def contracts(case: Tables) -> pd.DataFrame:
    """Return the company's contracts."""
    table = all_contracts(case)
    return in_every_period(table[is_the_companys(case, table)], case.periods)


def stores(case: Tables) -> pd.DataFrame:
    """Return the stores with every default filled in. The initial energy of a cyclic store is NaN."""
    table = case.storage
    is_cyclic = table["initial_energy"].astype(object).eq(CYCLIC)
    initial = table["initial_energy"].mask(is_cyclic).astype("float64").fillna(0.0)
    defaults = {"charge_efficiency": 1.0, "discharge_efficiency": 1.0, "standing_loss": 0.0, "cost": 0.0}
    return table.fillna(defaults).assign(
        charge_power=table["charge_power"].fillna(table["power"]),
        initial_energy=initial.mask(is_cyclic),
        final_energy=table["final_energy"].fillna(initial),
        own=is_the_companys(case, table),
    )


def inflows(case: Tables) -> np.ndarray:
    """Return the inflows in MW, with a row for each period and a column for each store."""
    given, table = np.zeros((case.periods, len(case.storage))), in_every_period(case.inflows, case.periods)
    given[table["period"].to_numpy(dtype=int) - 1, pd.Index(case.storage["storage"]).get_indexer(table["storage"])] = (
        table["inflow"]
    )
    return given


def acting(case: Tables) -> tuple[str, ...]:
    """Return the owners who count as the company."""
    return case._acting or (case.strategic_owner,)


def is_the_companys(case: Tables, table: pd.DataFrame) -> pd.Series:
    """Return whether each row of a table that may name an owner is the company's."""
    return table["owner"].isin(acting(case)) if "owner" in table else pd.Series(False, index=table.index)


def traders(case: Tables) -> pd.DataFrame:
    """Return the name, kind and owner of each unit, store and consumer that has an owner."""
    homes = (case.units, "unit", "unit"), (case.storage, "storage", "store"), (case.demand, "consumer", "consumer")
    tables = [
        pd.DataFrame({"name": table[column], "kind": kind, "owner": table["owner"]}, dtype=object)
        for table, column, kind in homes
        if "owner" in table
    ]
    return pd.concat(tables, ignore_index=True).dropna().drop_duplicates()


def owners(case: Tables) -> set[str]:
    return set(traders(case)["owner"])


def own_traders(case: Tables) -> list[str]:
    """Return the company's stores and consumers."""
    consumers = case.demand.loc[is_the_companys(case, case.demand), "consumer"].unique().tolist()
    return case.storage.loc[is_the_companys(case, case.storage), "storage"].tolist() + consumers


def own_units(case: Tables) -> list[str]:
    return case.units.loc[is_the_companys(case, case.units), "unit"].tolist()


def in_every_period(table: pd.DataFrame, periods: int) -> pd.DataFrame:
    """Repeat each row that has no period for all of them, and order the rows by period."""
    stated = table["period"].to_numpy(dtype="int64", na_value=0)
    rows = np.repeat(np.arange(len(table)), np.where(stated == 0, periods, 1))
    period = stated[rows]
    period[period == 0] = np.tile(np.arange(1, periods + 1), int((stated == 0).sum()))
    order = np.argsort(period, kind="stable")
    expanded = table.take(rows[order]).reset_index(drop=True)
    expanded["period"] = period[order]
    return expanded


def supply_blocks(case: Tables) -> pd.DataFrame:
    """Return every supply block in every period, scaled by availability, with its unit's bus and owner."""
    blocks = in_every_period(case.supply, case.periods)
    if len(case.availability):
        factors = in_every_period(case.availability, case.periods)[["period", "unit", "factor"]]
        factor = blocks[["period", "unit"]].merge(factors, how="left")["factor"]
        blocks["quantity"] = blocks["quantity"].where(factor.isna(), (blocks["quantity"] * factor).round(9))
    unit = pd.Index(case.units["unit"]).get_indexer(blocks["unit"])
    for column in ("bus", "owner"):
        blocks[column] = case.units[column].array.take(unit)
    blocks["own"] = is_the_companys(case, case.units).to_numpy()[unit]
    stable = case.units["min_stable_output"].to_numpy()[unit] if "min_stable_output" in case.units else 0.0
    return _with_no_load_costs(blocks, blocks["own"] & (stable > 0))


def _with_no_load_costs(blocks: pd.DataFrame, has_a_stable_output: pd.Series) -> pd.DataFrame:
    """Move the no-load cost out of the blocks' prices. A block that is dearer than a later one lies within the stable
    output, so it runs whenever its plant does.

    It takes the later block's price, and the rest of its cost per hour goes into the column `no_load`.
    """
    if not has_a_stable_output.any():
        return blocks
    curves = in_turn(blocks[has_a_stable_output])
    if not curves["is_dearer"].any():
        return blocks
    prices = curves["cheapest_later"].where(curves["is_dearer"]).reindex(blocks.index).fillna(blocks["price"])
    return blocks.assign(price=prices, no_load=(blocks["price"] - prices) * blocks["quantity"])


def in_turn(blocks: pd.DataFrame) -> pd.DataFrame:
    """Order each unit's blocks by their numbers, or else by their rows, and mark those that a later one undercuts.

    The columns that are added are `cheapest_later`, `is_dearer`, and `top`, the MW up to a block's end."""
    blocks = blocks[blocks["quantity"] > 0]
    curve = blocks.groupby(list(blocks.filter(["unit", "period", "scenario"])), dropna=False, sort=False).ngroup()
    rank = blocks["block"].map({name: float(name) if name.isdecimal() else np.nan for name in blocks["block"].unique()})
    rank = rank.where(~rank.isna().groupby(curve).transform("any"), 0.0)
    blocks = blocks.assign(curve=curve, rank=rank).sort_values(["curve", "rank"], kind="stable")
    later = blocks[::-1].groupby("curve")["price"].cummin()[::-1]
    is_dearer = later < blocks["price"] - _ROUNDING * blocks["price"].abs()
    return blocks.assign(cheapest_later=later, is_dearer=is_dearer, top=blocks.groupby("curve")["quantity"].cumsum())


def demand_blocks(case: Tables) -> pd.DataFrame:
    blocks = in_every_period(case.demand, case.periods)
    return blocks.assign(own=is_the_companys(case, blocks))
