"""A result's tables as arrays, lined up with its case. Nothing here comes from the templates."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..case import views
from ..errors import quoted
from ..market.from_case import market_of, scale_of
from ..market.model import Market
from ..results.result import Result
from .findings import TOLERANCE, Incomplete, Residual

Array = NDArray[Any]


@dataclass(frozen=True)
class Keys:
    """`Keys` holds the rows that a table must have, in the order of the arrays."""

    frame: pd.DataFrame

    def describe(self, position: int) -> str:
        row = self.frame.iloc[position]
        return ", ".join(f"period {int(v)}" if k == "period" else f"{k} {quoted(v)}" for k, v in row.items())

    def worst(self, what: str, sizes: Array, unit: Array | float, scale: Array | float = 0.0) -> list[Residual]:
        """Return the residual that is worst against its tolerance. `unit` is the working unit of the sizes, and `scale`
        the size of the figures that they are left over from."""
        if not np.size(sizes):
            return []
        sizes = np.maximum(np.ravel(sizes), 0)
        tolerances = np.broadcast_to(TOLERANCE * np.ravel(unit) + 1e-8 * np.abs(np.ravel(scale)), sizes.shape)
        position = int(np.argmax(sizes / tolerances))
        return [Residual(sizes[position], tolerances[position], f"{what}, {self.describe(position)}")]

    @cached_property
    def _positions(self) -> dict[tuple[Any, ...], int]:
        return {
            key: i for i, key in enumerate(zip(*(column.tolist() for _, column in self.frame.items()), strict=True))
        }

    def locate(self, table: pd.DataFrame, file: str) -> Array:
        """Return where each row of `table` belongs."""
        columns = list(self.frame.columns)
        if table.empty or all(table[column].equals(self.frame[column]) for column in columns):
            return np.arange(len(table))
        keys = list(zip(*(table[column].tolist() for column in columns), strict=True))
        positions = np.array([self._positions.get(key, -1) for key in keys], dtype=int)
        if (positions < 0).any():
            raise Incomplete(f"{file} has a row for {keys[int(np.argmin(positions))]}, which the case does not have")
        if len(np.unique(positions)) < len(positions):
            raise Incomplete(f"{file} has {self.describe(int(np.bincount(positions).argmax()))} twice")
        return positions

    def read(self, table: pd.DataFrame, column: str, file: str, default: float = np.nan) -> Array:
        values = np.full(len(self.frame), default)
        values[self.locate(table, file)] = table[column].to_numpy(dtype=float)
        if not np.isfinite(values).all():
            raise Incomplete(f"{file} has no finite {column} for {self.describe(int(np.argmin(np.isfinite(values))))}")
        return values


class StoreArrays:
    """`StoreArrays` holds the stores of a result. Each array has a row for each period. Levels are MWh divided by the
    period's hours, as the duals have them."""

    def __init__(self, result: Result, keys: Keys, bus_number: dict[str, int]) -> None:
        case, table = result.case, views.stores(result.case)
        self.keys, hours = keys, case.period_hours
        self.shape = case.periods, len(table)
        self.own, self.bus = table["own"].to_numpy(dtype=bool), table["bus"].map(bus_number).to_numpy(dtype=int)
        self.power, self.charge_power, self.cost, self.into, self.out_of = (
            table[name].to_numpy(dtype=float)
            for name in ("power", "charge_power", "cost", "charge_efficiency", "discharge_efficiency")
        )
        self.energy, initial, final = (
            table[name].to_numpy(dtype=float) / hours for name in ("energy", "initial_energy", "final_energy")
        )
        self.retention = (1 - table["standing_loss"].to_numpy(dtype=float)) ** hours
        self.is_cyclic, self.inflow, self.least = np.isnan(initial), views.inflows(case), np.zeros(self.shape)
        self.given = self.inflow.copy()
        self.given[0] += self.retention * np.nan_to_num(initial)
        self.least[-1] = final
        self.charge, self.discharge, self.spill, mwh = (
            keys.read(result.storage_levels, column, "storage_levels.csv").reshape(self.shape)
            for column in ("charge", "discharge", "spill", "level")
        )
        self.level = mwh / hours

    @property
    def net(self) -> Array:
        return self.discharge - self.charge

    def earnings(self, prices: Array) -> Array:
        """Return what each store earns in an hour of each period."""
        return prices[:, self.bus] * self.net - self.cost * self.discharge


class ResultArrays:
    """`ResultArrays` holds a result's tables, lined up with its case. Arrays over periods and buses, lines or units
    have a row for each period. Those over blocks are flat."""

    def __init__(self, result: Result) -> None:
        case = self.case = result.case
        self.result, self.periods = result, case.periods
        buses, units, lines = views.buses(case), case.units["unit"].tolist(), case.lines["line"].tolist()
        self.bus_number = {bus: i for i, bus in enumerate(buses)}
        self.unit_number = {unit: i for i, unit in enumerate(units)}
        supply, demand = views.supply_blocks(case), views.demand_blocks(case)
        self.scale = scale_of(supply, demand, case.period_hours)
        self.mw, self.per_mwh = self.scale.power, self.scale.price
        self.supply, self.demand = (
            Keys(supply[["period", "unit", "block"]]),
            Keys(demand[["period", "consumer", "block"]]),
        )
        self.buses, self.lines, self.units = (
            self._grid("bus", buses),
            self._grid("line", lines),
            self._grid("unit", units),
        )
        self.horizon, self.hours = (
            Keys(case.units[["unit"]]),
            Keys(pd.DataFrame({"period": range(1, case.periods + 1)})),
        )

        self.size, self.cost, self.own = (supply[column].to_numpy() for column in ("quantity", "price", "own"))
        self.wanted, self.bid = demand["quantity"].to_numpy(), demand["price"].to_numpy()
        self.own_demand = demand["own"].to_numpy(dtype=bool)
        self.supply_hour, self.demand_hour = supply["period"].to_numpy() - 1, demand["period"].to_numpy() - 1
        self.supply_bus, self.demand_bus = (
            self.cell(supply, "bus", self.bus_number),
            self.cell(demand, "bus", self.bus_number),
        )
        self.supply_unit = self.cell(supply, "unit", self.unit_number)
        self.start, self.end = (
            case.lines[end].map(self.bus_number).to_numpy(dtype=int) for end in ("from_bus", "to_bus")
        )
        self.susceptance, self.capacity = (
            case.lines["susceptance"].to_numpy(),
            case.lines["capacity"].fillna(np.inf).to_numpy(),
        )
        # Ramps per period, and energy as MW summed over the periods.
        limits, self.period_hours, self.angle_limit = views.units(case), case.period_hours, views.angle_limit(case)
        self.ramp_up, self.ramp_down = (limits[c].to_numpy() * self.period_hours for c in ("ramp_up", "ramp_down"))
        self.energy = limits["energy_limit"].to_numpy() / self.period_hours
        self.min_output, self.initial = limits["min_output"].to_numpy(), limits["initial_output"].to_numpy()
        borders, contracts = views.borders(case), views.contracts(case)
        self.borders = Keys(borders[["period", "interconnector"]])
        self.exporter, self.importer = (self.cell(borders, end, self.bus_number) for end in ("from_bus", "to_bus"))
        self.forward, self.reverse = borders["capacity"].to_numpy(), borders["reverse_capacity"].to_numpy()
        self.contract_bus = self.cell(contracts, "bus", self.bus_number)
        self.contracted, self.agreed = contracts["quantity"].to_numpy(), contracts["price"].to_numpy()
        self.owner = pd.factorize(supply["owner"])[0]
        self.own_unit = limits["own"].to_numpy()
        self.is_reference = np.isin(buses, views.reference_buses(case))

        self.output, self.offer = (
            self.supply.read(result.dispatch, column, "dispatch.csv") for column in ("quantity", "offer")
        )
        self.consumption = self.demand.read(result.consumption, "quantity", "consumption.csv")
        self.price = self.by_period(self.buses.read(result.prices, "price", "prices.csv"))
        self.angle = self.by_period(self.buses.read(result.angles, "angle", "angles.csv"))
        self.flow, self.shadow_price = (
            self.by_period(self.lines.read(result.flows, c, "flows.csv")) for c in ("flow", "shadow_price")
        )
        self.transfer, self.border_price = (
            self.borders.read(result.interconnector_flows, c, "interconnector_flows.csv")
            for c in ("flow", "shadow_price")
        )
        # What a user's templates add to the profit. The edited model's objective checks it.
        self.extra_profit, self.beyond_energy = (
            self.hours.read(result.periods.assign(added=result.periods.get(name, 0.0)), "added", "periods.csv")
            for name in ("added_profit", "profit_beyond_energy")
        )
        self.added = self.extra_profit + self.beyond_energy
        self.stores = StoreArrays(result, self._grid("storage", case.storage["storage"].tolist()), self.bus_number)
        self.dual_rows = result.duals.groupby("name").indices
        owners = supply["owner"].to_numpy()[self.supply.locate(result.dispatch, "dispatch.csv")]
        if (wrong := result.dispatch["unit"][owners != result.dispatch["owner"].to_numpy()]).size:
            raise Incomplete(f"dispatch.csv gives unit {quoted(wrong.iloc[0])} another owner than the case does")

    def _grid(self, column: str, names: list[str]) -> Keys:
        return Keys(
            pd.DataFrame(
                {"period": np.repeat(np.arange(1, self.periods + 1), len(names)), column: names * self.periods}
            )
        )

    def by_period(self, flat: Array) -> Array:
        return flat.reshape(self.periods, len(flat) // self.periods)

    @staticmethod
    def cell(table: pd.DataFrame, column: str, number: dict[str, int]) -> Array:
        """Return each row's position in a flattened array of periods by `column`."""
        return (table["period"].to_numpy(dtype=int) - 1) * len(number) + np.array(
            [number[name] for name in table[column].tolist()], dtype=int
        )

    def per_unit(self, amounts: Array) -> Array:
        return self.by_period(np.bincount(self.supply_unit, amounts, self.periods * len(self.unit_number)))

    @property
    def paid(self) -> Array:
        return self.price.ravel()[self.supply_bus]

    @property
    def charged(self) -> Array:
        return self.price.ravel()[self.demand_bus]

    @cached_property
    def market(self) -> Market:
        """Return the case's market, which only the checks of an edited model need."""
        return market_of(self.case)

    @property
    def consumers_gains(self) -> Array:
        return (self.bid - self.charged) * self.consumption

    @property
    def welfare(self) -> float:
        costs = self.cost @ self.output + (self.stores.cost * self.stores.discharge).sum()
        return self.period_hours * float(self.bid @ self.consumption - costs)

    def contract_gains(self, prices: Array) -> Array:
        return self.period_hours * (self.agreed - prices.ravel()[self.contract_bus]) * self.contracted

    def dual(self, name: str, keys: Keys) -> Array:
        """Return the stored duals of a family of limits, with zero for those that are not listed."""
        if f"{name}_dual" not in self.dual_rows:
            return np.zeros(len(keys.frame))
        item = next(column for column in keys.frame.columns if column not in ("period", "block"))
        rows = self.result.duals.take(np.asarray(self.dual_rows[f"{name}_dual"]))
        return keys.read(rows.rename(columns={"item": item}), "value", "duals.csv", 0.0)
