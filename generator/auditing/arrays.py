"""A result's tables as arrays, lined up with the case. Nothing here comes from the templates."""

from functools import cached_property

import numpy as np
import pandas as pd

from ..case import views
from ..errors import quoted
from ..market.from_case import market_of, scale_of
from ..market.model import Market
from ..results.result import Result
from .findings import Residual
from .keys import Array, Incomplete, Keys
from .stores import DUALS, StoreArrays


class ResultArrays:
    """Arrays over periods and buses, lines or units have a row for each period. Those over blocks are flat."""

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
        self.dual = self._duals(result.duals)
        owners = supply["owner"].to_numpy()[self.supply.locate(result.dispatch, "dispatch.csv")]
        if (wrong := result.dispatch["unit"][owners != result.dispatch["owner"].to_numpy()]).size:
            raise Incomplete(f"dispatch.csv gives unit {quoted(wrong.iloc[0])} another owner than the case does")

    def _grid(self, column: str, names: list[str]) -> Keys:
        return Keys(
            pd.DataFrame(
                {"period": np.repeat(np.arange(1, self.periods + 1), len(names)), column: names * self.periods}
            )
        )

    def _duals(self, table: pd.DataFrame) -> dict[str, Array]:
        homes = dict.fromkeys(("output_max", "output_min"), self.supply) | dict.fromkeys(
            ("consumption_max", "consumption_min"), self.demand
        )
        homes |= dict.fromkeys(("flow_max", "flow_min", "flow_law"), self.lines) | dict.fromkeys(
            ("rise_max", "fall_max"), self.units
        )
        homes |= dict.fromkeys(("angle_max", "angle_min", "reference_angle"), self.buses) | {"energy_max": self.horizon}
        homes |= dict.fromkeys(("transfer_max", "transfer_min"), self.borders)
        homes |= dict.fromkeys(DUALS, self.stores.keys) | {"mw_bought_min": self.demand}
        if unknown := set(table["name"]) - {f"{name}_dual" for name in homes}:
            raise Incomplete(f"duals.csv has the unknown dual {quoted(unknown.pop())}")
        duals, rows = {}, table.groupby("name").indices
        for name, keys in homes.items():
            item = next(column for column in keys.frame.columns if column not in ("period", "block"))
            values = np.zeros(len(keys.frame))
            if f"{name}_dual" in rows:
                values = keys.read(
                    table.take(np.asarray(rows[f"{name}_dual"])).rename(columns={"item": item}),
                    "value",
                    "duals.csv",
                    0.0,
                )
            duals[name] = (
                self.by_period(values)
                if any(keys is grid for grid in (self.buses, self.lines, self.units, self.stores.keys))
                else values
            )
        return duals

    def by_period(self, flat: Array) -> Array:
        return flat.reshape(self.periods, len(flat) // self.periods)

    @staticmethod
    def cell(table: pd.DataFrame, column: str, number: dict[str, int]) -> Array:
        """Each row's position in a flattened array of periods by `column`."""
        return (table["period"].to_numpy(dtype=int) - 1) * len(number) + np.array(
            [number[name] for name in table[column].tolist()], dtype=int
        )

    def per_bus(self, cells: Array, amounts: Array) -> Array:
        return self.by_period(np.bincount(cells, amounts, self.price.size).astype(float))

    def per_unit(self, amounts: Array) -> Array:
        return self.by_period(np.bincount(self.supply_unit, amounts, self.periods * len(self.unit_number)))

    def leaving(self, on_lines: Array) -> Array:
        """At each bus, the sum over lines that start there less the sum over lines that end there."""
        total = np.zeros_like(self.price)
        np.add.at(total.T, self.start, on_lines.T)
        np.subtract.at(total.T, self.end, on_lines.T)
        return total

    @property
    def paid(self) -> Array:
        return self.price.ravel()[self.supply_bus]

    @property
    def charged(self) -> Array:
        return self.price.ravel()[self.demand_bus]

    @property
    def profit(self) -> float:
        margins = float(((self.paid - self.cost) * self.output)[self.own].sum()) + self.trading_margins
        return self.period_hours * margins + float(self.contract_gains(self.price).sum() + self.added.sum())

    @cached_property
    def market(self) -> Market:
        """Only the checks of an edited model need it."""
        return market_of(self.case)

    @property
    def consumers_gains(self) -> Array:
        return (self.bid - self.charged) * self.consumption

    @property
    def trading_margins(self) -> float:
        """Of the company's stores and consumers, per hour."""
        return float(
            self.stores.earnings(self.price)[:, self.stores.own].sum() + self.consumers_gains @ self.own_demand
        )

    @property
    def welfare(self) -> float:
        costs = self.cost @ self.output + (self.stores.cost * self.stores.discharge).sum()
        return self.period_hours * float(self.bid @ self.consumption - costs)

    def contract_gains(self, prices: Array) -> Array:
        return self.period_hours * (self.agreed - prices.ravel()[self.contract_bus]) * self.contracted

    @cached_property
    def unit_limits(self) -> tuple[Array, Array]:
        """The least and most of each unit in each period, by its minimum output and its ramps from the start."""
        available = self.per_unit(self.size)
        least, most = np.minimum(self.min_output, available), np.full(available.shape, np.inf)
        least[0], most[0] = (
            np.fmax(least[0], self.initial - self.ramp_down),
            np.fmin(most[0], self.initial + self.ramp_up),
        )
        return least, most

    @cached_property
    def block_limits(self) -> tuple[Array, Array]:
        """Those limits laid on the blocks, cheapest first. The stored duals are those of these bounds."""
        least, most = (ends.ravel()[self.supply_unit] for ends in self.unit_limits)
        if not least.any() and np.isinf(most).all():
            return least, self.size
        blocks = pd.DataFrame({"unit": self.supply_unit, "size": self.size, "cost": self.cost})
        ahead = blocks.sort_values("cost", kind="stable").groupby("unit")["size"].cumsum().sort_index() - self.size
        return np.clip(least - ahead.to_numpy(), 0, self.size), np.clip(most - ahead.to_numpy(), 0, self.size)

    @property
    def declared_cost(self) -> float:
        """The company's stores and consumers count at their true costs and values."""
        return self.period_hours * float((self.offer - self.cost) @ self.output) - self.welfare

    def money(self, size: float, what: str) -> Residual:
        """A sum over the whole market, which is allowed the rounding of its terms."""
        turnover = (np.abs(self.offer) + np.abs(self.paid)) @ np.abs(self.output) + np.abs(self.bid) @ np.abs(
            self.consumption
        )
        turnover += (np.abs(self.price[:, self.stores.bus]) * (self.stores.charge + self.stores.discharge)).sum()
        return Residual(size, 1e-3 * self.scale.money + 5e-8 * turnover * self.period_hours, what)
