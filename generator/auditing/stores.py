"""A result's stores as arrays, with a row for each period and a column for each store. Levels are MWh divided by the
period's hours, as the duals have them."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from ..case import views
from ..results.result import Result
from .findings import Residual
from .keys import Array, Keys

DUALS = [
    f"{name}_{side}" for name in ("mw_discharged", "mw_charged", "mw_spilt", "energy_held") for side in ("max", "min")
]
DUALS += ["energy_carried"]


class StoreArrays:
    def __init__(self, result: Result, keys: Keys, bus_number: dict[str, int]) -> None:
        case, table = result.case, views.stores(result.case)
        self.keys, self.names, hours = keys, table["storage"].tolist(), case.period_hours
        self.may_end_higher = case.quantity_tick is not None  # than a cycle starts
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
        """Per hour."""
        return prices[:, self.bus] * self.net - self.cost * self.discharge

    def levels_follow(self, mw: float, with_own: bool) -> Iterator[Residual]:
        """Given offers need not bring a cyclic store of the company's back to its start."""
        before = np.roll(self.level, 1, axis=0)
        before[0] *= self.is_cyclic
        gains = self.into * self.charge - self.discharge / self.out_of + self.given - self.spill
        misses = self.retention * before + gains - self.level
        misses[0, self.own & self.is_cyclic & self.may_end_higher & (misses[0] > 0)] = 0.0
        misses = np.abs(misses)
        misses[0] *= with_own | ~(self.own & self.is_cyclic)
        yield from self.keys.worst("level against charging and discharging", misses, mw, self.level)

    def own_limits(self, mw: float) -> Iterator[Residual]:
        beyond = np.maximum(self.level - self.energy, self.least - self.level)
        yield from self.keys.worst("level beyond its limits", beyond * self.own, mw)
        yield from self.keys.worst("charging while discharging", np.minimum(self.charge, self.discharge) * self.own, mw)
        yield from self.levels_follow(mw, with_own=True)

    def stationarity(self, prices: Array, dual: dict[str, Array], per_mwh: float) -> Iterator[Residual]:
        """Of the rivals' stores."""
        price, worth = prices[:, self.bus], dual["energy_carried"]
        later = np.roll(worth, -1, axis=0)
        later[-1] *= self.is_cyclic
        for what, name, cost in (
            ("discharging", "mw_discharged", self.cost + worth / self.out_of - price),
            ("charging", "mw_charged", price - self.into * worth),
            ("spilling", "mw_spilt", worth * (self.inflow > 0)),
            ("holding", "energy_held", worth - self.retention * later),
        ):
            misses = np.abs(cost + dual[f"{name}_max"] - dual[f"{name}_min"]) * ~self.own
            yield from self.keys.worst(f"{what} against the value of stored energy", misses, per_mwh, price)

    def level_rows(self) -> sparse.csr_array:
        """Over discharging, charging, spilling and the levels. They equal minus what is `given`."""
        periods, wraps = self.shape[0], sparse.diags_array(self.retention * self.is_cyclic, shape=self.shape[1:] * 2)
        each_period, first_from_last = sparse.eye_array(periods), sparse.eye_array(periods, k=periods - 1)
        out_of, into, kept = (sparse.diags_array(each) for each in (1 / self.out_of, self.into, self.retention))
        everywhere = sparse.eye_array(self.level.size)
        carried = sparse.kron(sparse.eye_array(periods, k=-1), kept) + sparse.kron(first_from_last, wraps)
        parts = -sparse.kron(each_period, out_of), sparse.kron(each_period, into), -everywhere, carried - everywhere
        return sparse.csr_array(sparse.hstack(parts))
