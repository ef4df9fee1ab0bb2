"""A PyPSA network as a case."""

import contextlib
import logging
import math
import os
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..case.case import Case
from ..case.schema import MOST_PERIODS
from ..errors import InputError, check_number, check_type, did_you_mean, quoted
from .common import (
    CURVED,
    MOST_BLOCKS,
    OWNER,
    RIVAL,
    Bids,
    Notes,
    Records,
    bid_curve,
    block_count,
    block_rows,
    largest_units,
)
from .pypsa_parts import Commitment, Storage, behind_links, commitment_of, left_out, unread, with_commitments

Series = NDArray[np.float64]
_IN_PLACE_OF_INFINITY = 2  # times the peak load
_BEYOND_THE_PEAK, _BEYOND_ANY_PLANT = 1.1, 100  # likewise
_NEXT_TO_NOTHING = 1e-5  # MW
_SHEDDING = re.compile(r"(?:\b|_|load)shed|slack|unserved|lost.?load|\bvoll\b|^load$", re.I)


class Network:
    def __init__(self, network: Any, blocks: int | None, bids: Bids, notes: Notes) -> None:
        if isinstance(network.snapshots, pd.MultiIndex) or getattr(network, "has_scenarios", False):
            raise InputError("The network has investment periods or scenarios. Select one of them first.")
        self.network, self.blocks, self.notes = network, blocks, notes
        self._with_impedances = _with_impedances(network)
        self.units: Records = []
        self.supply: Records = []
        self.demand: Records = []
        self.lines: Records = []
        self.availability: Records = []
        self.interconnectors: Records = []
        self.capacity: dict[str, float] = {}
        self.commitments: dict[str, Commitment] = {}  # of the committable generators
        self.shedding: set[str] = set()  # generators that stand for load which goes unserved
        self.snapshots, self.hours = self._periods()
        self.times, self._energy_factor = self._times(), self._hours_per_hour_of_energy()
        self._loads = self.in_service("loads")
        self._drawn = self.series("loads", "p_set").fillna(0.0) * -self._loads["sign"]
        self._peak = float(self._drawn.clip(lower=0).sum(axis=1).max())
        self.generators = self.in_service("generators")
        behind = behind_links(self)
        self._read_generators({name for each in behind.values() for name in each.generators})
        self.defaults = self._read_loads(bids)
        self._read_branches("lines", "")
        self._read_branches("transformers", "transformer ")
        self.storage = Storage(self, behind)
        self._read_links([name for each in behind.values() for name in each[:2]])
        carriers = network.components["buses"].static["carrier"]
        self.note("Buses whose carrier is neither AC nor DC are taken as electricity", ~carriers.isin(["AC", "DC"]))
        for part, words, names in (*left_out(network), *unread(network)):
            self.note(words, names, part)

    def note(self, what: str, names: Any, part: str = "") -> None:
        """Note what was done with some components. `names` is an index, or a mask over one. With a `part`, the case is
        no longer the network."""
        self.notes.add(what, *map(str, names.index[names] if isinstance(names, pd.Series) else names), part=part)

    def _periods(self) -> tuple[NDArray[np.int_], float]:
        """Return each period's snapshot, and their common length. A heavier snapshot is repeated."""
        hours = self.network.snapshot_weightings["objective"].to_numpy(dtype=float)
        minutes = np.round(60 * hours).astype(int)
        length = hours[0] if np.ptp(hours) == 0 else math.gcd(*minutes.tolist()) / 60
        repeats = np.round(hours / max(length, 1e-9)).astype(int)
        if length <= 0 or not np.allclose(repeats * length, hours) or repeats.sum() > MOST_PERIODS:
            raise InputError(
                f"snapshots: their weights do not divide into at most {MOST_PERIODS:,} periods of one length. "
                "Select fewer snapshots, or give them one weight."
            )
        self.note(
            f"Periods last {length:g} hours, so these snapshots are repeated", self.network.snapshots[repeats > 1]
        )
        return np.repeat(np.arange(len(hours)), repeats), float(length)

    def _hours_per_hour_of_energy(self) -> float:
        """Return the hours of a period for each hour of its energy. A period lasts its weight in the objective, and
        PyPSA counts energy by the generators' weights."""
        weights = self.network.snapshot_weightings
        factor = weights["objective"].sum() / weights["generators"].sum() if weights["generators"].any() else 1.0
        is_limited = self.in_service("generators")["e_sum_max"] < math.inf
        if not np.allclose(weights["objective"], factor * weights["generators"]):
            self.note(
                "The generators' weights are not in step with the objective's, which e_sum_max follows",
                is_limited,
                "uneven-weights",
            )
        elif factor != 1:
            self.note(f"The objective's weights are {factor:g} times the generators', and so is e_sum_max", is_limited)
        return float(factor)

    def _times(self) -> list[Any] | None:
        stamps = self.network.snapshots
        if not isinstance(stamps, pd.DatetimeIndex):
            return None
        times = pd.date_range(stamps[0], periods=len(self.snapshots), freq=pd.Timedelta(hours=self.hours))
        if stamps.isin(times).all() and times[int(np.searchsorted(self.snapshots, len(stamps) - 1))] == stamps[-1]:
            return list(times)
        self.note("The snapshots are not as far apart as their weights, so periods are numbered from", stamps[:1])
        return None

    def in_service(self, kind: str) -> pd.DataFrame:
        table = self.network.components[kind].static
        return table[table["active"]] if "active" in table else table

    def series(self, kind: str, attribute: str) -> pd.DataFrame:
        """Return a row for each period, and a column for each component in service."""
        static, varying = self.in_service(kind), self.network.components[kind].dynamic.get(attribute, pd.DataFrame())
        constants = np.tile(static.reindex(columns=[attribute])[attribute].to_numpy(float), (len(self.snapshots), 1))
        table = pd.DataFrame(constants, columns=static.index)
        if len(names := varying.columns.intersection(static.index)):
            if varying.index.has_duplicates:
                twice = varying.index[varying.index.duplicated()][0]
                raise InputError(f"{kind}, {attribute}: the series has the snapshot {twice} twice. Keep one.")
            by_label = varying[names].reindex(self.network.snapshots).to_numpy(float)[self.snapshots]
            table[names] = np.where(np.isnan(by_label), table[names], by_label)
            if not self.network.snapshots.isin(varying.index).all():
                self.note(f"The series {attribute} lacks some snapshots, which take the static value", names)
        return table

    def sizes(self, kind: str, nominal: str) -> pd.Series:
        table = self.in_service(kind)
        extendable = table[f"{nominal}_extendable"].astype(bool)
        optimised = table[f"{nominal}_opt"].fillna(0.0)
        is_solved = self.network.is_solved or (optimised > 0).any()
        if not is_solved:
            self.note(
                f"Extendable {kind} that have not been optimised keep their present size", extendable, "expansion"
            )
            return table[nominal]
        self.note(f"Extendable {kind} keep their optimised size", extendable)
        return table[nominal].where(~extendable, optimised)

    def finite(self, sizes: pd.Series, mw_each: pd.Series | float = 1.0) -> pd.Series:
        self.note(f"An infinite size becomes {_IN_PLACE_OF_INFINITY} times the peak load", sizes == math.inf)
        return sizes.where(sizes < math.inf, _IN_PLACE_OF_INFINITY * self._peak / mw_each)

    def _read_generators(self, inflows: set[str]) -> None:
        table, sizes = self.generators, self.sizes("generators", "p_nom")
        is_named = table["carrier"].str.contains(_SHEDDING) | table.index.str.contains(_SHEDDING)
        self.shedding = set(table.index[is_named | (sizes * table["sign"].abs() > _BEYOND_ANY_PLANT * self._peak)])
        sizes = self.finite(sizes, table["sign"].abs())
        names = "p_min_pu p_max_pu marginal_cost marginal_cost_quadratic ramp_limit_up ramp_limit_down p_set"
        series = {name: self.series("generators", name) for name in names.split()}
        self.note(
            "A generator's p_set is not modelled, so the market dispatches it",
            series["p_set"].notna().any(),
            "fixed-dispatch",
        )
        self.note("A least energy (e_sum_min) is not modelled", table["e_sum_min"] > 0, "least-energy")
        for name, row in table.drop(list(inflows)).iterrows():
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
            self.note("Generators that can draw power also become consumers, who bid the marginal cost", [name])
            self.note(
                "The least that a generator draws is not modelled",
                [name] if (high < 0).any() else [],
                "least-consumption",
            )
            has_ramps = not np.isnan([series["ramp_limit_up"], series["ramp_limit_down"]]).all()
            is_limited = has_ramps or row["e_sum_max"] < math.inf
            self.note(
                "Ramp limits, p_init and e_sum_max do not hold for what a generator draws",
                [name] if is_limited else [],
                "limits-on-drawing",
            )
            head = {"consumer": f"{name} drawing", "bus": row["bus"]}
            self.demand += self._blocks(head, size * np.minimum(low, 0), linear, quadratic)
        if size <= 0 or not (high > 0).any():
            return
        high, peak = np.maximum(high, 0), size * float(high.max())
        pieces = self._pieces(name, size, sign)
        scales = np.ptp(high) > 0 and not quadratic.any() and not pieces
        mw = np.full(len(high), peak) if scales else size * high
        head = {"unit": name}
        self.note(
            "The quadratic cost within a piece is taken at its mean",
            [name] if pieces and quadratic.any() else [],
            "curved-pieces",
        )
        self.supply += (
            _piecewise_blocks(head, mw, pieces, quadratic) if pieces else self._blocks(head, mw, linear, quadratic)
        )
        factors = enumerate((high / high.max()).tolist() if scales else [], start=1)
        self.availability += [{"unit": name, "period": t, "factor": factor} for t, factor in factors]
        self.capacity[name], nominal = peak, size * abs(sign)
        ramps = {f"ramp_{way}": self._ramp(name, series[f"ramp_limit_{way}"]) * nominal for way in ("up", "down")}
        has_a_ramp, has_energy_limit = pd.notna(list(ramps.values())).any(), row["e_sum_max"] < math.inf and sign > 0
        self.units.append(
            {"unit": name, "bus": row["bus"], **ramps, "min_output": self._least(name, size * low, size * high)}
            | {"energy_limit": row["e_sum_max"] * sign * self._energy_factor if has_energy_limit else None}
            | {"initial_output": np.maximum(row.get("p_init", math.nan) * sign, 0) if has_a_ramp else None}
        )
        if row["committable"]:
            self.commitments[name] = commitment_of(
                row, nominal, series["p_min_pu"][high > 0], self.units[-1], self.hours
            )

    def _pieces(self, name: str, size: float, sign: float) -> list[tuple[float, float]]:
        """Return the MW at the end of each piece of a piecewise marginal cost, and its cost."""
        curves = getattr(self.network.components["generators"], "piecewise", {}).get("marginal_cost", pd.DataFrame())
        if curves.empty or name not in curves.columns.get_level_values(0):
            return []
        points = curves[name].dropna(subset="p_pu")
        if sign < 0 or points["p_pu"].iloc[0] != 0:
            raise InputError(f"generators: the piecewise marginal_cost of {name} must start at no output, and rise.")
        return list(zip(points["p_pu"].iloc[1:] * size * sign, points["marginal_cost"].iloc[1:] / sign, strict=True))

    def _ramp(self, name: str, shares: Series) -> float:
        """Return a ramp per hour. PyPSA's is a share of the size for each snapshot."""
        if np.isnan(shares).all():
            return math.nan
        self.note("A ramp that varies is taken at its widest", [name] if np.ptp(shares) != 0 else [], "varying-limits")
        if len(set(self.snapshots)) < len(self.snapshots):
            self.note("A ramp holds for each repeat of a heavy snapshot", [name], "uneven-weights")
        return float(shares.max()) / self.hours

    def _least(self, name: str, low: Series, high: Series) -> float | None:
        """Return a unit's minimum output. A minimum output is one figure, or all that is available if that is less."""
        if low.max() > 0 and np.allclose(low, np.minimum(low.max(), high)):
            return float(low.max())
        self.note(
            "A minimum output that varies is taken at its lowest", [name] if low.max() > 0 else [], "varying-limits"
        )
        return float(low.min()) if low.min() > 0 else None

    def _blocks(self, head: dict[str, Any], mw: Series, linear: Series, quadratic: Series) -> Records:
        """Return a unit's blocks, each at its mean marginal cost. They have no period if they are the same in all."""
        periods: list[Any] = list(range(1, len(mw) + 1)) if np.ptp([mw, linear, quadratic], axis=1).any() else [None]
        reach, count = mw, 1
        if quadratic.any():
            # The blocks are spent on the MW that the load can call for, and one more holds the rest.
            reach = np.minimum(mw, _BEYOND_THE_PEAK * self._peak or math.inf)
            ends = zip(linear.tolist(), (linear + 2 * quadratic * reach).tolist(), strict=True)
            count = max(block_count(self.blocks, first, last) for first, last in ends)
            self.note(CURVED, [f"{head.get('unit') or head['consumer']} ({count})"])
        rows = []
        for t, (size, end, a, b) in zip(periods, np.transpose([mw, reach, linear, quadratic]).tolist(), strict=False):
            edges = [end * k / count for k in range(count + 1)] + ([size] if size > end else [])
            for block, (start, stop) in enumerate(pairwise(edges), start=1):
                price = a + b * (start + stop)
                rows.append(head | {"period": t, "block": block, "quantity": abs(stop - start), "price": price})
        return rows

    def _read_loads(self, bids: Bids) -> list[str]:
        steps, defaults = bid_curve(bids, max(abs(row["price"]) for row in self.supply))
        for name, bus in self._loads["bus"].items():
            drawn = self._drawn[name].to_numpy()
            if (drawn > 0).any():
                self.demand += block_rows({"consumer": name, "bus": bus}, steps, np.maximum(drawn, 0).tolist())
            if (drawn < 0).any():
                self.note("Negative loads become rival units that must run", [name])
                self.units.append({"unit": f"{name} feeding", "bus": bus, "min_output": -drawn.min()})
                self.supply += block_rows({"unit": f"{name} feeding"}, [(1.0, 0.0)], np.maximum(-drawn, 0).tolist())
        if not self.demand:
            raise InputError("loads: none is active and draws any power.")
        return defaults

    def _read_branches(self, kind: str, prefix: str) -> None:
        table, shares = self.in_service(kind), self.series(kind, "s_max_pu")
        if table.empty:
            return
        self.note(
            f"Ratings that vary are taken at their lowest, for the {kind}",
            shares.max() > shares.min(),
            "varying-limits",
        )
        shifted = self.series(kind, "phase_shift").fillna(0.0).any()
        self.note("Phase shifts are not modelled, and are taken as zero", shifted, "phase-shifts")
        self.note("Limits on an angle difference are left out", table["v_ang_max"] < math.inf, "angle-differences")
        capacity = (self.sizes(kind, "s_nom") * shares.min()).replace(math.inf, math.nan)
        capacity = capacity.clip(lower=_NEXT_TO_NOTHING)  # as in PyPSA, a line of no size still ties its angles
        # PyPSA shares a flow out by reactance between AC buses, and by resistance between any others.
        is_ac = table["bus0"].map(self.network.components["buses"].static["carrier"]) == "AC"
        per_unit = self._with_impedances.components[kind].static.loc[table.index]
        if not per_unit["r_pu_eff"][~is_ac].any():
            self.note(f"Between buses that are not AC, {kind} with no resistance follow their reactance", ~is_ac)
            is_ac[:] = True
        impedance = per_unit["x_pu_eff"].where(is_ac, per_unit["r_pu_eff"])
        if len(bad := table.index[~(impedance.abs() > 0)]):
            what, attribute = ("reactance", "x") if is_ac[bad[0]] else ("resistance", "r")
            raise InputError(f"{kind}: {bad[0]} has no {what}, so its flow is not determined. Give it an {attribute}.")
        rows = {"from_bus": table["bus0"], "to_bus": table["bus1"], "susceptance": 1 / impedance, "capacity": capacity}
        self.lines += pd.DataFrame(rows).assign(line=prefix + table.index.astype(str)).to_dict("records")  # type: ignore[arg-type]

    def _read_links(self, of_stores: list[str]) -> None:
        """Read the links. Those `of_stores` are parts of stores, with their efficiencies and costs."""
        table = self.in_service("links")
        if table.empty:
            return
        further = table.filter(regex=r"^bus([2-9]|\d\d+)$").fillna("")
        self.note("A link's third bus (bus2) and beyond are left out", (further != "").any(axis=1), "third-buses")
        self.note(
            "Commitment is not modelled, so these committable links may carry any flow",
            table["committable"],
            "link-commitment",
        )
        for name in ("p_set", "ramp_limit_up", "ramp_limit_down"):
            self.note(f"A link's {name} is not modelled", self.series("links", name).notna().any(), "link-limits")
        table, sizes = table.drop(of_stores), self.finite(self.sizes("links", "p_nom").drop(of_stores))
        names = ("p_min_pu", "p_max_pu", "efficiency", "marginal_cost")
        low, high, efficiency, cost = (self.series("links", name)[table.index] for name in names)
        low, high = low * sizes, high * sizes
        self.note("A link's losses are not modelled, so its efficiency is 1", (efficiency != 1).any(), "link-losses")
        self.note("A link's marginal_cost is not modelled", cost.any(), "link-costs")
        self.note(
            "Links may fall to zero, whatever their p_min_pu or p_max_pu", ((low > 0) | (high < 0)).any(), "least-flows"
        )
        for name, start, end in zip(table.index, table["bus0"], table["bus1"], strict=True):
            limits = list(zip(high[name].clip(lower=0), (-low[name]).clip(lower=0), strict=True))
            periods: list[Any] = list(range(1, len(limits) + 1)) if len(set(limits)) > 1 else [None]
            head = {"interconnector": name, "from_bus": start, "to_bus": end}
            self.interconnectors += [
                head | {"period": t, "capacity": forward, "reverse_capacity": backward}
                for t, (forward, backward) in zip(periods, limits, strict=False)
            ]


def _piecewise_blocks(
    head: dict[str, Any], mw: Series, pieces: list[tuple[float, float]], quadratic: Series
) -> Records:
    """Return the blocks of a piecewise cost. What is not available is taken off the last pieces."""
    periods: list[Any] = list(range(1, len(mw) + 1)) if np.ptp([mw, quadratic], axis=1).any() else [None]
    starts, rows = [0.0, *(end for end, _ in pieces)], []
    for t, available, curvature in zip(periods, mw.tolist(), quadratic.tolist(), strict=False):
        for block, (start, (end, cost)) in enumerate(zip(starts, pieces, strict=False), start=1):
            size = max(min(end, available) - start, 0.0)
            rows.append(
                head | {"period": t, "block": block, "quantity": size, "price": cost + curvature * (2 * start + size)}
            )
    return rows


def _with_impedances(network: Any) -> Any:
    """Return a copy of the grid, since PyPSA works the per-unit values out in place. A solved model cannot be
    copied."""
    copy = network.__class__()
    for kind in ("line_types", "transformer_types", "buses", "lines", "transformers"):
        copy.components[kind].static = network.components[kind].static.copy()
    copy.calculate_dependent_values()
    return copy


def import_pypsa(
    network: Any,
    *,
    strategic: Sequence[str] | str | None = None,
    owners: str | None = None,
    blocks: int | None = None,
    bids: Bids = None,
    without: Sequence[str] | str | None = None,
) -> Case:
    """Read a PyPSA network. Each default that is taken is listed in `Case.warnings`.

    Args:
        network: A `pypsa.Network`, a netCDF, HDF5 or Excel file, or a CSV folder. It needs the `pypsa` extra.
        strategic: The company: owners, carriers, generators or stores, by name. By default the largest generators.
        owners: The generators' column that names their owners, such as `carrier`. By default `owner`, if it is there.
        blocks: How many blocks a quadratic cost becomes. By default its steps are within 1% of its mean cost.
        bids: What the loads bid: one price, or pairs of a share of the load and its price.
        without: The parts to leave out. One that a case cannot hold is refused, with its name, unless it is here.

    Example:
        >>> import pypsa
        >>> network = pypsa.Network()
        >>> _ = network.add("Bus", "A"), network.add("Load", "Town", bus="A", p_set=50)
        >>> _ = network.add("Generator", "Coal", bus="A", p_nom=80, marginal_cost=10)
        >>> pricemaker.import_pypsa(network, strategic="Coal", bids=100).strategic_owner
        'price-maker'
    """
    check_type("strategic", strategic, Iterable | None, "a list of names")
    check_type("owners", owners, str | None, "the name of a column")
    check_number("blocks", blocks, at_least=1, at_most=MOST_BLOCKS)
    with _pypsa() as library:
        loaded = _opened(library, Path(network)) if isinstance(network, str | os.PathLike) else network
        check_type("network", loaded, library.Network, "a pypsa.Network or a path")
        read = Network(loaded, blocks, bids, Notes(without))
    wanted = [strategic] if isinstance(strategic, str) else [str(name) for name in strategic or ()]
    owner_of, company, defaults = _owners(read, wanted, owners)
    own = {name for name, owner in owner_of.items() if owner == company}
    units, storage = (
        pd.DataFrame(with_commitments(read.units, read.commitments, own, read.notes)),
        pd.DataFrame(read.storage.rows),
    )
    left_out = read.notes.left_out()
    case = Case(
        units.assign(owner=units["unit"].map(owner_of).fillna(RIVAL)),
        pd.DataFrame(read.supply),
        pd.DataFrame(read.demand),
        pd.DataFrame(read.lines, columns=["line", "from_bus", "to_bus", "susceptance", "capacity"]),
        pd.DataFrame(read.availability) if read.availability else None,
        interconnectors=pd.DataFrame(read.interconnectors) if read.interconnectors else None,
        storage=storage.assign(owner=storage["storage"].map(owner_of)) if len(storage) else None,
        inflows=pd.DataFrame(read.storage.inflows) if read.storage.inflows else None,
        strategic_owner=company,
        periods=len(read.snapshots),
        name=Path(network).stem if loaded is not network else loaded.name or None,
        period_hours=read.hours,
        angle_limit="none",
        times=read.times,
        left_out=left_out,
    )
    case.warnings = defaults + read.defaults + read.notes.lines() + case.warnings
    return case


@contextlib.contextmanager
def _pypsa() -> Iterator[Any]:
    """Import PyPSA quietly, and keep it from looking online for a newer release of itself."""
    log = logging.getLogger("pypsa")
    level = log.level
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        try:
            import pypsa
        except ImportError:
            raise InputError("PyPSA is not installed. Install pricemaker with its `pypsa` extra.") from None
        log.setLevel(logging.ERROR)
        try:
            with pypsa.option_context("general.allow_network_requests", False):
                yield pypsa
        finally:
            log.setLevel(level)


def _opened(library: Any, path: Path) -> Any:
    if not path.exists():
        raise InputError(f"{path}: there is no such file or folder.")
    if path.is_dir() and not (path / "buses.csv").is_file():
        raise InputError(f"{path}: this is not a PyPSA folder: it has no buses.csv.")
    try:
        return library.Network(path)
    except ImportError as error:
        raise InputError(f"{path}: install pricemaker with its `pypsa` extra to read this ({error}).") from None
    except Exception as error:  # PyPSA and the readers under it share no base but Exception
        raise InputError(
            f"{path}: PyPSA cannot read this ({' '.join(str(error).split())[:200]}). It reads what it has exported "
            "itself: a CSV folder, or an .nc, .h5 or .xlsx file."
        ) from None


def _owners(read: Network, wanted: list[str], column: str | None) -> tuple[dict[str, str], str, list[str]]:
    """Return each generator's and store's owner, the company's name, and a note if it was chosen by default."""
    table = read.generators.loc[list(read.capacity)]
    if column is not None and column not in table:
        raise InputError(
            f"owners: the generators have no column {quoted(column)}.{did_you_mean(column, table.columns)}"
        )
    if read.storage.origins:
        table = pd.concat([table.astype(object), pd.DataFrame(read.storage.origins).T])
    stated = table.get(column or "owner", pd.Series(RIVAL, table.index))
    owner = stated.astype(object).where(stated.notna() & (stated != ""), RIVAL).astype(str)
    if len(wanted) == 1 and wanted[0] in set(owner):
        return dict(owner), wanted[0], []
    plants = {name: mw for name, mw in read.capacity.items() if name not in read.shedding} or read.capacity
    if not wanted and owner[list(read.capacity)].nunique() > 1:
        largest = str(pd.Series(plants).groupby(owner).sum().idxmax())
        return dict(owner), largest, [f"The company is {quoted(largest)}, the owner with the most capacity."]
    chosen, notes = [], []
    for name in wanted:
        matches = (table.index[known == name] for known in (owner, table.index, table["carrier"]))
        if (found := next(filter(len, matches), None)) is None:
            hint = did_you_mean(name, {*owner, *table.index, *table["carrier"]})
            raise InputError(f"strategic: {quoted(name)} is no owner, generator or carrier.{hint}")
        chosen += list(found)
    if not wanted:
        chosen, note = largest_units(plants)
        notes.append(note)
    return dict(owner) | dict.fromkeys(chosen, OWNER), OWNER, notes
