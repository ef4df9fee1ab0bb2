"""From PyPSA's components to the rows of a case's tables."""

import math
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..errors import InputError
from ..inputs.schema import MOST_PERIODS
from .common import Bids, Notes, Records, bid_curve, block_rows

Series = NDArray[np.float64]
_LEFT_OUT = {
    "storage_units": "Storage units",
    "stores": "Stores",
    "processes": "Processes",
    "global_constraints": "Global constraints",
}
_IN_PLACE_OF_INFINITY = 2  # times the peak load


class Network:
    def __init__(self, network: Any, blocks: int, bids: Bids) -> None:
        if isinstance(network.snapshots, pd.MultiIndex) or getattr(network, "has_scenarios", False):
            raise InputError("The network has investment periods or scenarios. Select one of them first.")
        self.network, self.blocks, self.notes = _with_reactances(network), blocks, Notes()
        self.units: Records = []
        self.supply: Records = []
        self.demand: Records = []
        self.lines: Records = []
        self.availability: Records = []
        self.interconnectors: Records = []
        self.capacity: dict[str, float] = {}
        self.snapshots, self.hours = self._periods()
        self.times = self._times()
        self._loads = self._in_service("loads")
        self._drawn = self._series("loads", "p_set").fillna(0.0) * -self._loads["sign"]
        self._peak = float(self._drawn.clip(lower=0).sum(axis=1).max())
        self.generators = self._in_service("generators")
        self._read_generators()
        self.defaults = self._read_loads(bids)
        self._read_branches("lines", "")
        self._read_branches("transformers", "transformer ")
        self._read_links()
        for name, words in _LEFT_OUT.items():
            self._note(f"{words} are not modelled, and are left out", getattr(network, name, pd.DataFrame()).index)

    def _note(self, what: str, names: Any) -> None:
        """`names` is an index, or a mask over one."""
        self.notes.add(what, *map(str, names.index[names] if isinstance(names, pd.Series) else names))

    def _periods(self) -> tuple[NDArray[np.int_], float]:
        """Each period's snapshot, and their common length. A heavier snapshot is repeated."""
        weights = self.network.snapshot_weightings
        if not np.allclose(weights["objective"], weights["generators"]):
            self._note("Money follows the objective's weights, and so does energy, in place of", ["generators"])
        hours = weights["objective"].to_numpy(dtype=float)
        minutes = np.round(60 * hours).astype(int)
        length = hours[0] if np.ptp(hours) == 0 else math.gcd(*minutes.tolist()) / 60
        repeats = np.round(hours / max(length, 1e-9)).astype(int)
        if length <= 0 or not np.allclose(repeats * length, hours) or repeats.sum() > MOST_PERIODS:
            raise InputError(
                f"snapshots: their weights do not divide into at most {MOST_PERIODS:,} periods of one length. "
                "Select fewer snapshots, or give them one weight."
            )
        what = f"Periods last {length:g} hours, so these snapshots are repeated, with a ramp for each repeat"
        self._note(what, self.network.snapshots[repeats > 1])
        return np.repeat(np.arange(len(hours)), repeats), float(length)

    def _times(self) -> list[Any] | None:
        stamps = self.network.snapshots
        if not isinstance(stamps, pd.DatetimeIndex):
            return None
        times = pd.date_range(stamps[0], periods=len(self.snapshots), freq=pd.Timedelta(hours=self.hours))
        if stamps.isin(times).all() and times[int(np.searchsorted(self.snapshots, len(stamps) - 1))] == stamps[-1]:
            return list(times)
        self._note("The snapshots are not as far apart as their weights, so periods are numbered from", stamps[:1])
        return None

    def _in_service(self, kind: str) -> pd.DataFrame:
        table = getattr(self.network, kind)
        return table[table["active"]] if "active" in table else table

    def _series(self, kind: str, attribute: str) -> pd.DataFrame:
        """A row for each period, and a column for each component in service."""
        static, varying = self._in_service(kind), getattr(self.network, f"{kind}_t").get(attribute, pd.DataFrame())
        constants = np.tile(static.reindex(columns=[attribute])[attribute].to_numpy(float), (len(self.snapshots), 1))
        table = pd.DataFrame(constants, columns=static.index)
        if len(names := varying.columns.intersection(static.index)):
            table[names] = varying[names].to_numpy(float)[self.snapshots]
        return table

    def _sizes(self, kind: str, nominal: str) -> pd.Series:
        table = self._in_service(kind)
        extendable = table[f"{nominal}_extendable"].astype(bool)
        self._note(f"Extendable {kind} keep their optimised size, or else their present one", extendable)
        return table[nominal].where(~(extendable & (table[f"{nominal}_opt"] > 0)), table[f"{nominal}_opt"])

    def _finite(self, sizes: pd.Series) -> pd.Series:
        self._note(f"An infinite size becomes {_IN_PLACE_OF_INFINITY} times the peak load", sizes == math.inf)
        return sizes.replace(math.inf, _IN_PLACE_OF_INFINITY * self._peak)

    def _read_generators(self) -> None:
        table, sizes = self.generators, self._finite(self._sizes("generators", "p_nom"))
        names = "p_min_pu p_max_pu marginal_cost marginal_cost_quadratic ramp_limit_up ramp_limit_down p_set"
        series = {name: self._series("generators", name) for name in names.split()}
        self._note("Commitment is not modelled, so these generators may run at any output", table["committable"])
        self._note("A generator's p_set is not modelled, so the market dispatches it", series["p_set"].notna().any())
        self._note("A least energy (e_sum_min) is not modelled", table["e_sum_min"] > 0)
        for name, row in table.iterrows():
            self._add_generator(
                str(name), row, sizes[str(name)], {key: frame[name].to_numpy() for key, frame in series.items()}
            )
        if not self.capacity:
            raise InputError("generators: none is active and has any capacity.")

    def _add_generator(self, name: str, row: pd.Series, size: float, series: dict[str, Series]) -> None:
        sign = row["sign"]
        low, high = np.sort(
            [series["p_min_pu"] * (not row["committable"]), series["p_max_pu"]] * np.array(sign), axis=0
        )
        linear, quadratic = series["marginal_cost"] / sign, series["marginal_cost_quadratic"] / sign**2
        if size > 0 and (low < 0).any():
            self._note("Generators that can draw power also become consumers, who bid the marginal cost", [name])
            self._note("The least that a generator draws is not modelled", [name] * bool((high < 0).any()))
            head = {"consumer": f"{name} drawing", "bus": row["bus"]}
            self.demand += self._blocks(head, size * np.minimum(low, 0), linear, quadratic)
        if size <= 0 or not (high > 0).any():
            return
        high, peak = np.maximum(high, 0), size * float(high.max())
        scales = np.ptp(high) > 0 and not quadratic.any()
        self.supply += self._blocks(
            {"unit": name}, np.full(len(high), peak) if scales else size * high, linear, quadratic
        )
        factors = enumerate((high / high.max()).tolist() if scales else [], start=1)
        self.availability += [{"unit": name, "period": t, "factor": factor} for t, factor in factors]
        self.capacity[name], mw = peak, size * abs(sign)
        ramps = {f"ramp_{way}": self._ramp(name, series[f"ramp_limit_{way}"]) * mw for way in ("up", "down")}
        self.units.append(
            {"unit": name, "bus": row["bus"], **ramps, "min_output": self._least(name, size * low, size * high)}
            | {"energy_limit": row["e_sum_max"] * abs(sign) if row["e_sum_max"] < math.inf else None}
            | {"initial_output": row.get("p_init") if pd.notna(list(ramps.values())).any() else None}
        )

    def _ramp(self, name: str, shares: Series) -> float:
        """PyPSA's is a share of the size for each snapshot."""
        if np.isnan(shares).all():
            return math.nan
        self._note("A ramp that varies is taken at its widest", [name] * bool(np.ptp(shares) != 0))
        return float(shares.max()) / self.hours

    def _least(self, name: str, low: Series, high: Series) -> float | None:
        """A minimum output is one figure, or all that is available if that is less."""
        if low.max() > 0 and np.allclose(low, np.minimum(low.max(), high)):
            return float(low.max())
        self._note("A minimum output that varies is taken at its lowest", [name] * bool(low.max() > 0))
        return float(low.min()) if low.min() > 0 else None

    def _blocks(self, head: dict[str, Any], mw: Series, linear: Series, quadratic: Series) -> Records:
        """Each at its mean marginal cost. They have no period if they are the same in all."""
        count = self.blocks if quadratic.any() else 1
        periods: list[Any] = list(range(1, len(mw) + 1)) if np.ptp([mw, linear, quadratic], axis=1).any() else [None]
        return [
            head
            | {"period": t, "block": k + 1, "quantity": abs(size) / count, "price": a + b * size * (2 * k + 1) / count}
            for t, size, a, b in zip(periods, mw.tolist(), linear.tolist(), quadratic.tolist(), strict=False)
            for k in range(count)
        ]

    def _read_loads(self, bids: Bids) -> list[str]:
        steps, defaults = bid_curve(bids, max(abs(row["price"]) for row in self.supply))
        for name, bus in self._loads["bus"].items():
            drawn = self._drawn[name].to_numpy()
            if (drawn > 0).any():
                self.demand += block_rows({"consumer": name, "bus": bus}, steps, np.maximum(drawn, 0).tolist())
            if (drawn < 0).any():
                self._note("Negative loads become rival units that must run", [name])
                self.units.append({"unit": f"{name} feeding", "bus": bus, "min_output": -drawn.min()})
                self.supply += block_rows({"unit": f"{name} feeding"}, [(1.0, 0.0)], np.maximum(-drawn, 0).tolist())
        if not self.demand:
            raise InputError("loads: none is active and draws any power.")
        return defaults

    def _read_branches(self, kind: str, prefix: str) -> None:
        table, shares = self._in_service(kind), self._series(kind, "s_max_pu")
        if table.empty:
            return
        self._note(f"Ratings that vary are taken at their lowest, for the {kind}", shares.max() > shares.min())
        shifted = self._series(kind, "phase_shift").fillna(0.0).any()
        self._note("Phase shifts are not modelled, and are taken as zero", shifted)
        self._note("Limits on an angle difference are not modelled", table["v_ang_max"] < math.inf)
        is_direct = table["bus0"].map(self.network.buses["carrier"]) == "DC"
        impedance = table["r_pu_eff"].where(is_direct, table["x_pu_eff"])
        if len(bad := table.index[~(impedance.abs() > 0)]):
            raise InputError(f"{kind}: {bad[0]} has no reactance, so its flow is not determined. Give it an x.")
        capacity = (self._sizes(kind, "s_nom") * shares.min()).replace(math.inf, math.nan)
        rows = {"from_bus": table["bus0"], "to_bus": table["bus1"], "susceptance": 1 / impedance, "capacity": capacity}
        self.lines += pd.DataFrame(rows).assign(line=prefix + table.index.astype(str)).to_dict("records")  # type: ignore[arg-type]

    def _read_links(self) -> None:
        table = self._in_service("links")
        if table.empty:
            return
        sizes = self._finite(self._sizes("links", "p_nom"))
        low, high = (self._series("links", name) * sizes for name in ("p_min_pu", "p_max_pu"))
        further = table.filter(regex=r"^bus([2-9]|\d\d+)$").fillna("")
        self._note(
            "A link's losses are not modelled, so its efficiency is 1", (self._series("links", "efficiency") != 1).any()
        )
        self._note("A link's cost is not modelled", self._series("links", "marginal_cost").any())
        self._note("A link's third bus and beyond are left out", (further != "").any(axis=1))
        self._note("Links may fall to zero, whatever their least flow", ((low > 0) | (high < 0)).any())
        limited = [self._series("links", name).notna().any() for name in ("p_set", "ramp_limit_up", "ramp_limit_down")]
        self._note("A link's p_set, ramps and commitment are not modelled", sum(limited, table["committable"]) > 0)
        for name, start, end in zip(table.index, table["bus0"], table["bus1"], strict=True):
            limits = list(zip(high[name].clip(lower=0), (-low[name]).clip(lower=0), strict=True))
            periods: list[Any] = list(range(1, len(limits) + 1)) if len(set(limits)) > 1 else [None]
            head = {"interconnector": name, "from_bus": start, "to_bus": end}
            self.interconnectors += [
                head | {"period": t, "capacity": forward, "reverse_capacity": backward}
                for t, (forward, backward) in zip(periods, limits, strict=False)
            ]


def _with_reactances(network: Any) -> Any:
    """A copy, since PyPSA works the per-unit values out in place. A solved model cannot be copied with it."""
    copy = network.__class__()
    copy.set_snapshots(network.snapshots)
    copy.snapshot_weightings = network.snapshot_weightings
    for component, kind in _COPIED.items():
        table = getattr(network, kind)
        if len(table := table.drop(getattr(copy, kind).index, errors="ignore")):
            copy.add(component, table.index, **table)
        for attribute, frame in getattr(network, f"{kind}_t", {}).items():
            getattr(copy, f"{kind}_t")[attribute] = frame
    copy.calculate_dependent_values()
    return copy


_COPIED = {
    "LineType": "line_types",
    "TransformerType": "transformer_types",
    "Bus": "buses",
    "Line": "lines",
    "Transformer": "transformers",
    "Link": "links",
    "Generator": "generators",
    "Load": "loads",
}
