"""The parts of a PyPSA network that need more than a row each: commitment, storage, and what is not read."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ..case.schema import CYCLIC
from .common import Notes, Records

if TYPE_CHECKING:
    from .pypsa import Network

READ = (
    "start_up_cost min_up_time min_down_time up_time_before down_time_before ramp_limit_start_up ramp_limit_shut_down"
)
_BRANCH = "bus0 bus1 type x r s_nom s_nom_extendable s_max_pu num_parallel active v_ang_max"
# Those that are read, or that get a note of their own. The rest of a kind that is not listed is left out whole.
_READ = {
    "buses": "v_nom carrier",
    "loads": "bus p_set sign active",
    "generators": "bus carrier active sign p_nom p_nom_extendable p_min_pu p_max_pu p_init p_set e_sum_min e_sum_max "
    f"marginal_cost marginal_cost_quadratic ramp_limit_up ramp_limit_down committable {READ}",
    "lines": f"{_BRANCH} length",
    "transformers": f"{_BRANCH} tap_ratio tap_side tap_position phase_shift",
    "links": "bus0 bus1 active p_nom p_nom_extendable p_min_pu p_max_pu p_set efficiency marginal_cost "
    "ramp_limit_up ramp_limit_down committable",
    "storage_units": "bus carrier active p_nom p_nom_extendable p_min_pu p_max_pu marginal_cost max_hours inflow "
    "efficiency_store efficiency_dispatch standing_loss state_of_charge_initial cyclic_state_of_charge",
    "stores": "bus carrier active e_nom e_nom_extendable e_min_pu e_max_pu e_initial e_cyclic standing_loss",
}
_READ_IN_PIECES = {("generators", "marginal_cost")}
# Those that play no part in the dispatch of a network whose sizes are given.
_IDLE = re.compile(
    r"type|[xygb]|unit|location|carrier|control|length|terrain_factor|weight|efficiency|q_set|v_mag_pu_\w+|v_ang_min"
    r"|[pse]_nom_\w+|build_year|lifetime|(capital|overnight|fom)_cost|discount_rate|\w+_per_period"
)
_OF_COMMITMENT = re.compile(r"(start_up|shut_down|stand_by)_cost|min_(up|down)_time|(up|down)_time_before")
_ONLY_DESCRIBE = ("line_types", "transformer_types", "sub_networks", "carriers", "shapes")
_BUS_COLUMNS = r"^bus\d*$"


class Commitment(NamedTuple):
    columns: dict[str, float | None]  # of the units table
    notes: list[tuple[str, str]]  # each with the name of the part that it leaves out


def commitment_of(row: pd.Series, size: float, least_shares: Any, unit: dict[str, Any], hours: float) -> Commitment:
    """Return a generator's commitment columns. PyPSA counts times in snapshots. By default a generator is on before the
    first, at no given output."""
    stable, was_on = size * max(float(np.min(least_shares)), 0.0), row["up_time_before"] > 0
    given = float(row.get("p_init", math.nan))
    initial = max(stable, given) if given > 0 else (stable or size)
    before, least = (
        (row["up_time_before"], row["min_up_time"]) if was_on else (row["down_time_before"], row["min_down_time"])
    )
    has_ramps = pd.notna([unit["ramp_up"], unit["ramp_down"]]).any()
    # PyPSA's limits on the jump at a start or a stop are the whole size, unless they are given.
    theirs = np.nan_to_num([row.get(f"ramp_limit_{name}", math.nan) for name in ("start_up", "shut_down")], nan=1.0)
    ours = np.maximum(np.nan_to_num([unit["ramp_up"] * hours, unit["ramp_down"] * hours], nan=size), stable)
    notes = []
    if np.ptp(least_shares) > 0:
        notes.append(("A least stable output that varies is taken at its lowest", "varying-limits"))
    if was_on and has_ramps and not given > 0:
        notes.append(
            (
                "With no p_init, these give their least stable output before the first period, or else their size",
                "free-first-ramp",
            )
        )
    if not np.allclose(np.minimum(theirs * size, size), np.minimum(ours, size)):
        what = "These start at no more than their least stable output or their ramp, and stop from that"
        notes.append((f"{what}, whatever ramp_limit_start_up and ramp_limit_shut_down say", "start-up-ramps"))
    columns = {
        "min_stable_output": stable or None,
        "start_cost": row["start_up_cost"] or None,
        "min_up_hours": row["min_up_time"] * hours or None,
        "min_down_hours": row["min_down_time"] * hours or None,
        "initial_output": initial if was_on else 0.0,
        "initial_hours": before * hours if 0 < before < least else None,
    }
    return Commitment(columns, notes)


def with_commitments(units: Records, commitments: dict[str, Commitment], own: set[str], notes: Notes) -> Records:
    others = [name for name in commitments if name not in own]
    notes.add(
        "The operator commits no units, so these committable rivals may run at any output, with no "
        "start_up_cost, min_up_time or min_down_time",
        *others,
        part="rival-commitment",
    )
    for name in (name for name in commitments if name in own):
        for what, part in commitments[name].notes:
            notes.add(what, name, part=part)
    return [
        unit | commitments[unit["unit"]].columns if unit["unit"] in own & commitments.keys() else unit for unit in units
    ]


def left_out(network: Any) -> Iterator[tuple[str, str, pd.Index]]:
    """Yield each kind of component that a case cannot hold: its name for `--without`, a sentence, and its members."""
    for component in network.components.values():
        if (kind := component.list_name) not in (*_READ, *_ONLY_DESCRIBE):
            part = "" if kind == "shunt_impedances" else kind.replace("_", "-")  # PyPSA's dispatch ignores them too
            yield part, f"{kind.replace('_', ' ').capitalize()} are left out", component.static.index


def unread(network: Any) -> Iterator[tuple[str, str, pd.Index]]:
    """Yield each attribute that bears on the dispatch and is not read, with the components for which it is not the
    default."""
    for kind, read in _READ.items():
        component = network.components[kind]
        static, attributes = component.static, component.defaults
        in_service = static.index[static["active"]] if "active" in static else static.index
        inputs = attributes[attributes["status"].str.startswith("Input")].drop("name", errors="ignore")
        for name, default in inputs["default"].drop(read.split(), errors="ignore").items():
            if _IDLE.fullmatch(name):
                continue
            varying = component.dynamic.get(name, pd.DataFrame())
            differing = varying.columns[_differs(varying, default).any()]
            if name in static:
                differing = differing.union(static.index[_differs(static[name], default)])
            if _OF_COMMITMENT.fullmatch(name):
                differing = differing.intersection(static.index[static["committable"]])
            words = f"The {name} of {kind.replace('_', ' ')} is not read"
            yield name.replace("_", "-"), words, in_service.intersection(differing)
        for name, pieces in getattr(component, "piecewise", {}).items():
            if (kind, name) not in _READ_IN_PIECES and not pieces.empty:
                members = in_service.intersection(pieces.columns.get_level_values(0))
                yield f"piecewise-{name.replace('_', '-')}", f"The piecewise {name} of {kind} is not read", members


def _differs(values: Any, default: Any) -> Any:
    return values.notna() & (values != default)


class Behind(NamedTuple):
    """`Behind` holds what stands with a store on a bus of its own."""

    charger: str
    discharger: str
    generators: list[str]


def behind_links(read: Network) -> dict[str, Behind]:
    """Return what stands behind links, by store. One that has a link in from another bus and one back to it, and beside
    it only generators that can be its inflow, is a store at that other bus."""
    stores, links, generators = (read.in_service(kind) for kind in ("stores", "links", "generators"))
    kinds = ("generators", "loads", "stores", "storage_units", "lines", "transformers", "links")
    attached = Counter(
        bus for kind in kinds for bus in read.in_service(kind).filter(regex=_BUS_COLUMNS).to_numpy().flat
    )
    least, efficiency = (read.series("links", name) for name in ("p_min_pu", "efficiency"))
    is_plain = ~least.any() & ((efficiency > 0) & (efficiency <= 1)).all()
    costs_or_draws = ("marginal_cost", "marginal_cost_quadratic", "p_min_pu")
    is_an_inflow = ~pd.concat(read.series("generators", name) for name in costs_or_draws).any() & (
        generators["sign"] > 0
    )
    found = {}
    for name, bus in stores["bus"][read.sizes("stores", "e_nom").between(0, math.inf, "neither")].items():
        inward, outward = links.index[links["bus1"] == bus], links.index[links["bus0"] == bus]
        inflows = generators.index[(generators["bus"] == bus) & is_an_inflow]
        is_alone = attached[bus] == 3 + len(inflows) and len(inward) == len(outward) == 1
        if is_alone and links["bus0"][inward[0]] == links["bus1"][outward[0]] and is_plain[[*inward, *outward]].all():
            found[str(name)] = Behind(inward[0], outward[0], list(inflows))
    return found


class Storage:
    def __init__(self, read: Network, behind: dict[str, Behind]) -> None:
        self.read, self._behind, self._taken = read, behind, {unit["unit"] for unit in read.units}
        self.rows: Records = []
        self.inflows: Records = []
        self.origins: dict[str, pd.Series] = {}  # each row's component, for its owner and carrier
        weights = read.network.snapshot_weightings
        # A period lasts its weight in the objective, and PyPSA moves levels by the stores' weights.
        self._factor = weights["objective"].sum() / weights["stores"].sum() if weights["stores"].any() else 1.0
        self._read_storage_units()
        self._read_stores()
        if not np.allclose(weights["objective"], self._factor * weights["stores"]):
            read.note(
                "The stores' weights are not in step with the objective's, which their levels follow",
                [*self.origins],
                "uneven-weights",
            )
        elif self._factor != 1:
            read.note(
                f"The objective's weights are {self._factor:g} times the stores', and so are the MWh of",
                [*self.origins],
            )

    def _steady(self, kind: str, attribute: str, pick: str = "mean", series: pd.DataFrame | None = None) -> pd.Series:
        series = self.read.series(kind, attribute) if series is None else series
        varies = series.max() > series.min()
        word = {"min": "lowest", "max": "highest", "mean": "mean"}[pick]
        self.read.note(f"The {attribute} of {kind} varies, and is taken at its {word}", varies, "varying-limits")
        return series.agg(pick).where(varies, series.iloc[0])

    def _add(
        self, name: str, origin: pd.Series, row: dict[str, Any], loss: float, start: float | None, end: float = 0.0
    ) -> str:
        """Add a store. `start` is None for a cyclic store. PyPSA loses none of it in the first period."""
        label = f"{name} store" if name in self._taken else name
        self._taken.add(label)
        loss, energy = 1 - (1 - loss) ** (1 / self._factor), row["energy"] * self._factor
        before_the_loss = (start or 0.0) * self._factor / (1 - loss) ** self.read.hours if loss < 1 else 0.0
        of_the_start = "its e_initial or state_of_charge_initial"
        self.read.note(
            f"A store starts full, since {of_the_start}, with the first period's standing_loss, is more",
            [name] if before_the_loss > energy else [],
            "initial-levels",
        )
        self.read.note(
            "A store starts at e_min_pu at no cost, though its e_initial is lower",
            [name] if before_the_loss < 0 else [],
            "initial-levels",
        )
        initial = CYCLIC if start is None else min(max(before_the_loss, 0.0), energy)
        levels = {
            "energy": energy,
            "standing_loss": loss,
            "initial_energy": initial,
            "final_energy": min(end * self._factor, energy),
        }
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
        read.note("A negative inflow is not modelled", (inflow < 0).any(), "negative-inflows")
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
            self._add_inflow(label, inflow[name])

    def _add_inflow(self, label: str, inflow: pd.Series) -> None:
        flows = enumerate(inflow.clip(lower=0).tolist() if (inflow > 0).any() else [], start=1)
        self.inflows += [{"storage": label, "period": t, "inflow": mw} for t, mw in flows]

    def _read_stores(self) -> None:
        read, kind = self.read, "stores"
        if (table := read.in_service(kind)).empty:
            return
        sizes, loss = read.sizes(kind, "e_nom"), self._steady(kind, "standing_loss")
        highest, lowest = read.series(kind, "e_max_pu"), read.series(kind, "e_min_pu")
        # A case has a limit of its own for the last level.
        most = self._steady(kind, "e_max_pu", "min", highest[:-1] if len(highest) > 1 else highest)
        least = self._steady(kind, "e_min_pu", "max", lowest[:-1] if len(lowest) > 1 else lowest)
        read.note(
            "The e_max_pu of the last snapshot is taken to be that of the others",
            highest.iloc[-1] != most,
            "varying-limits",
        )
        read.note(
            "The e_min_pu of the last snapshot is kept within the others' limits",
            ~lowest.iloc[-1].between(least, most),
            "varying-limits",
        )
        read.note("A store of no finite size is left out", sizes == math.inf, "unlimited-stores")
        read.note(
            "The standing_loss of the energy below e_min_pu is not modelled",
            (least != 0) & (loss > 0),
            "losses-below-the-least-level",
        )
        for name in table.index[(sizes > 0) & (sizes < math.inf)]:
            origin, energy = table.loc[name], max(most[name] - least[name], 0) * sizes[name]
            row = {"bus": origin["bus"], "power": energy * self._factor / read.hours}
            if behind := self._behind.get(name):
                row = self._through_links(behind, keeps_all=origin["e_cyclic"] and not loss[name])
            start = None if origin["e_cyclic"] else origin["e_initial"] - least[name] * sizes[name]
            end = max(lowest[name].iloc[-1] - least[name], 0) * sizes[name]
            label = self._add(str(name), origin, row | {"energy": energy}, loss[name], start, end)
            if behind and behind.generators:
                self._add_inflow(label, self._as_inflow(behind.generators))

    def _through_links(self, behind: Behind, keeps_all: bool) -> dict[str, Any]:
        """Return the columns of a store that is reached through links. A cost of charging is laid on what comes out
        again. That is exact if the store `keeps_all` that goes in."""
        read, both = self.read, list(behind[:2])
        most, efficiency, cost = (
            self._steady("links", name, pick, read.series("links", name)[both]).to_numpy()
            for name, pick in (("p_max_pu", "min"), ("efficiency", "mean"), ("marginal_cost", "mean"))
        )
        is_moved = bool(cost[0]) and not (keeps_all and not behind.generators)
        read.note(
            "The marginal_cost of a charging link is paid only on what is discharged", both[:1] * is_moved, "link-costs"
        )
        charge_power, power = most * read.finite(read.sizes("links", "p_nom")[both]).to_numpy()
        into, out_of = efficiency
        return {
            "bus": read.in_service("links")["bus0"][behind.charger],
            "power": power * out_of,
            "charge_power": charge_power,
            "charge_efficiency": into,
            "discharge_efficiency": out_of,
            "cost": (cost[0] / into + cost[1]) / out_of,
        }

    def _as_inflow(self, names: list[str]) -> pd.Series:
        read, table = self.read, self.read.in_service("generators").loc[names]
        limits = {
            name: read.series("generators", name)[names].notna().any() for name in ("ramp_limit_up", "ramp_limit_down")
        }
        for name, is_set in (limits | {"e_sum_max": table["e_sum_max"] < math.inf}).items():
            read.note(f"The {name} of a generator that is a store's inflow is not modelled", is_set, "inflow-limits")
        sizes = read.finite(read.sizes("generators", "p_nom")[names]) * table["sign"]
        return (read.series("generators", "p_max_pu")[names] * sizes).sum(axis=1)
