"""PyPSA's storage units and stores as rows of the storage table."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..schema import CYCLIC
from .common import Records

if TYPE_CHECKING:
    from .pypsa_network import Network

_BUS_COLUMNS = r"^bus\d*$"


class Storage:
    def __init__(self, read: Network) -> None:
        self.read, self._taken = read, {unit["unit"] for unit in read.units}
        self.rows: Records = []
        self.inflows: Records = []
        self.origins: dict[str, pd.Series] = {}  # each row's component, for its owner and carrier
        self.links: list[str] = []  # those that have become a store's charger and discharger
        weights = read.network.snapshot_weightings
        # A period lasts its weight in the objective, and PyPSA moves levels by the stores' weights.
        self._factor = weights["objective"].sum() / weights["stores"].sum() if weights["stores"].any() else 1.0
        self._read_storage_units()
        self._read_stores()
        if not np.allclose(weights["objective"], self._factor * weights["stores"]):
            read.note(
                "The stores' weights are not in step with the objective's, which their levels follow", [*self.origins]
            )
        elif self._factor != 1:
            read.note(
                f"The objective's weights are {self._factor:g} times the stores', and so are the MWh of",
                [*self.origins],
            )

    def _steady(self, kind: str, attribute: str, pick: str = "mean") -> pd.Series:
        series = self.read.series(kind, attribute)
        varies = series.max() > series.min()
        word = {"min": "lowest", "max": "highest", "mean": "mean"}[pick]
        self.read.note(f"The {attribute} of {kind} varies, and is taken at its {word}", varies)
        return series.agg(pick).where(varies, series.iloc[0])

    def _add(self, name: str, origin: pd.Series, row: dict[str, Any], loss: float, start: float | None) -> str:
        """`start` is None for a cyclic store. PyPSA loses none of it in the first period."""
        label = f"{name} store" if name in self._taken else name
        self._taken.add(label)
        loss, energy = 1 - (1 - loss) ** (1 / self._factor), row["energy"] * self._factor
        before_the_loss = (start or 0.0) * self._factor / (1 - loss) ** self.read.hours if loss < 1 else 0.0
        self.read.note(
            "A store starts a little lower, as it loses energy in the first period too",
            [name] * bool(before_the_loss > energy),
        )
        initial = CYCLIC if start is None else min(max(before_the_loss, 0.0), energy)
        levels = {"energy": energy, "standing_loss": loss, "initial_energy": initial, "final_energy": 0.0}
        self.rows.append({"storage": label} | row | levels)
        self.origins[label] = origin
        return label

    def _read_storage_units(self) -> None:
        read, kind = self.read, "storage_units"
        if (table := read.in_service(kind)).empty:
            return
        sizes, inflow = read.finite(read.sizes(kind, "p_nom")), read.series(kind, "inflow").fillna(0.0)
        most, least = self._steady(kind, "p_max_pu", "min"), self._steady(kind, "p_min_pu", "max")
        into, out_of, loss, cost = (
            self._steady(kind, name)
            for name in ("efficiency_store", "efficiency_dispatch", "standing_loss", "marginal_cost")
        )
        read.note("A negative inflow is not modelled", (inflow < 0).any())
        for name in table.index[sizes > 0]:
            origin, size = table.loc[name], sizes[name]
            # PyPSA states a reservoir with no pump by an efficiency of zero.
            row = {"bus": origin["bus"], "power": max(most[name], 0) * size * (out_of[name] > 0), "cost": cost[name]}
            row |= {
                "charge_power": max(-least[name], 0) * size * (into[name] > 0),
                "energy": origin["max_hours"] * size,
            }
            row |= {"charge_efficiency": into[name] or 1.0, "discharge_efficiency": out_of[name] or 1.0}
            start = None if origin["cyclic_state_of_charge"] else origin["state_of_charge_initial"]
            label = self._add(str(name), origin, row, loss[name], start)
            flows = enumerate(inflow[name].clip(lower=0).tolist() if (inflow[name] > 0).any() else [], start=1)
            self.inflows += [{"storage": label, "period": t, "inflow": mw} for t, mw in flows]

    def _read_stores(self) -> None:
        read, kind = self.read, "stores"
        if (table := read.in_service(kind)).empty:
            return
        sizes = read.sizes(kind, "e_nom")
        most, least = self._steady(kind, "e_max_pu", "min"), self._steady(kind, "e_min_pu", "max")
        loss = self._steady(kind, "standing_loss")
        read.note("A store of no finite size is left out", sizes == math.inf)
        read.note("The standing loss of the energy below e_min_pu is not modelled", (least != 0) & (loss > 0))
        for name in table.index[(sizes > 0) & (sizes < math.inf)]:
            origin, energy = table.loc[name], max(most[name] - least[name], 0) * sizes[name]
            unlimited = energy * self._factor / read.hours
            row = self._behind_links(origin["bus"]) or {"bus": origin["bus"], "power": unlimited}
            start = None if origin["e_cyclic"] else origin["e_initial"] - least[name] * sizes[name]
            self._add(str(name), origin, row | {"energy": energy}, loss[name], start)

    def _behind_links(self, bus: str) -> dict[str, Any] | None:
        """A store alone on its bus, with one link in from another bus and one back to it, is a store at that one."""
        read, links = self.read, self.read.in_service("links")
        kinds = ("generators", "loads", "stores", "storage_units", "lines", "transformers", "links")
        if sum(int((read.in_service(kind).filter(regex=_BUS_COLUMNS) == bus).to_numpy().sum()) for kind in kinds) != 3:
            return None
        inward, outward = links.index[links["bus1"] == bus], links.index[links["bus0"] == bus]
        if len(inward) != 1 or len(outward) != 1 or links["bus0"][inward[0]] != links["bus1"][outward[0]]:
            return None
        both = [inward[0], outward[0]]
        names = ("p_min_pu", "p_max_pu", "efficiency", "marginal_cost")
        least, most, efficiency, cost = series = [read.series("links", name)[both].to_numpy() for name in names]
        is_plain = not np.ptp(series, axis=1).any() and not least.any() and not cost[0, 0]
        if not is_plain or not ((efficiency > 0) & (efficiency <= 1)).all():
            return None
        self.links += both
        charge_power, power = most[0] * read.finite(read.sizes("links", "p_nom")[both]).to_numpy()
        into, out_of = efficiency[0]
        row = {"bus": links["bus0"][inward[0]], "power": power * out_of, "charge_power": charge_power}
        return row | {"charge_efficiency": into, "discharge_efficiency": out_of, "cost": cost[0, 1] / out_of}
