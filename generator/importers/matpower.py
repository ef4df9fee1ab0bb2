"""A MATPOWER or PGLib network as a case."""

import math
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd

from ..case.case import Case
from ..case.schema import PROFILE
from ..case.tables.grid import Problems
from ..case.tables.parsing import parse, read_csv
from ..case.tables.timeline import number_periods
from ..errors import InputError, check_number, check_path, check_type, did_you_mean, quoted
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
from .matpower_file import MatpowerFile, read_matpower

_PIECEWISE, _POLYNOMIAL = 1, 2
_ISOLATED, _REFERENCE = 4, 3
_LEAST_REACTANCE = 1e-5  # per unit
_NO_LIMIT = 1e9
_EXTENSIONS = ("A", "N", "reserves", "if", "softlims", "dclinecost", "storage", "switch")  # which change the dispatch
_IN_PLACE_OF_INFINITY = 2  # times the peak load


class Cost:
    def __init__(self, row: list[float]) -> None:
        self.model, startup, shutdown, terms, *numbers = row
        count = terms * (2 if self.model == _PIECEWISE else 1)
        self.numbers = numbers[: max(0, int(count))]
        self.mw, self.money = np.array(self.numbers[::2]), np.array(self.numbers[1::2])
        rising = terms >= 2 and (np.diff(self.mw) > 0).all()
        self.is_valid = len(self.numbers) == count > 0 and (
            self.model == _POLYNOMIAL or (self.model == _PIECEWISE and rising)
        )
        self.is_curved = self.model == _POLYNOMIAL and any(self.numbers[:-2])
        self.has_fixed_part = bool(startup or shutdown or (self.model == _POLYNOMIAL and any(self.numbers[-1:])))

    def blocks(self, end: float, blocks: int | None, called_for: float) -> list[tuple[float, float]]:
        """Return sizes and mean marginal costs from zero to `end`, which is negative for a load.

        A piecewise curve keeps its own breakpoints, and its end slopes extend it. A curved one spends its blocks on
        the MW that can be `called_for`, with that point in the middle of the last; one more block holds the rest.
        """
        if self.model == _PIECEWISE:
            low, high = sorted((0.0, end))
            edges = np.array([low, *(point for point in self.mw[1:-1] if low < point < high), high])
            slopes = (np.diff(self.money) / np.diff(self.mw))[np.searchsorted(self.mw[1:-1], edges[:-1], side="right")]
            edges, slopes = (edges, slopes) if end > 0 else (edges[::-1], slopes[::-1])
        else:
            reach = np.copysign(min(abs(end), called_for), end)
            count = block_count(blocks, *np.polyval(np.polyder(self.numbers), [0, reach]))
            fine = called_for * count / (count - 0.5)
            is_cut = 0 < fine < abs(end) and self.is_curved
            edges = np.linspace(0, np.copysign(fine, end) if is_cut else end, count + 1)
            edges = np.append(edges, [end] if is_cut else [])
            slopes = np.diff(np.polyval(self.numbers, edges)) / np.diff(edges)
        sizes = [round(abs(stop - start), 9) for start, stop in pairwise(edges.tolist())]
        return list(zip(sizes, np.round(slopes, 7).tolist(), strict=True))


@dataclass(frozen=True)
class Options:
    blocks: int | None
    factors: list[float]
    bids: Bids
    ramp: float | None
    without: list[str]


def _bus(number: float) -> str:
    return f"{number:.15g}"


class Network:
    def __init__(self, source: MatpowerFile, options: Options) -> None:
        self.source, self.options, self.problems, self.notes = source, options, Problems(), Notes(options.without)
        self.units: Records = []
        self.supply: Records = []
        self.demand: Records = []
        self.lines: Records = []
        self.interconnectors: Records = []
        self.capacity: dict[str, float] = {}
        self.buses: dict[str, list[float]] = {}
        self._flexible: Records = []
        self._dearest = 0.0
        self._read_buses()
        self._peak = self._peak_load()
        self._read_lines()
        self._read_dc_lines()
        self._read_generators()
        for field in source.other_fields:
            self.notes.add("These fields are not read", field, part=field if field in _EXTENSIONS else "")
        self.problems.raise_if_any()
        self.defaults = self._read_loads()

    @property
    def reference_bus(self) -> str | None:
        used = {line[end] for line in self.lines for end in ("from_bus", "to_bus")}
        used |= {row["bus"] for row in self.units + self.demand}
        return next((bus for bus, row in self.buses.items() if row[1] == _REFERENCE and bus in used), None)

    def _read_buses(self) -> None:
        for where, row in self.source.matrices["bus"]:
            if self.buses.setdefault(_bus(row[0]), row) is not row:
                self.problems.errors.append(f"{self.source.name}, {where}, bus: bus {_bus(row[0])} is listed twice.")
            if row[1] == _ISOLATED:
                self.notes.add("Buses out of service are left out, with all that is at them", _bus(row[0]))

    def _load(self, bus: str) -> float:
        row = self.buses[bus]
        return (row[2] + row[4]) * (row[1] != _ISOLATED)  # a shunt's conductance draws power too

    def _peak_load(self) -> float:
        drawn = sum(-row[9] for _, row in self.source.matrices["gen"] if row[7] > 0 and -math.inf < row[9] < 0)
        fixed = sum(max(0.0, self._load(bus)) for bus in self.buses)
        return max(self.options.factors) * fixed + max(1.0, *self.options.factors) * drawn

    def _finite(self, limit: float, name: str) -> float:
        if abs(limit) < math.inf:
            return limit
        self.notes.add(f"A limit of Inf becomes {_IN_PLACE_OF_INFINITY} times the peak load", name)
        return math.copysign(_IN_PLACE_OF_INFINITY * self._peak, limit)

    def _in_service(self, where: str, *numbers: float) -> bool:
        for bus in map(_bus, numbers):
            if bus not in self.buses:
                self.problems.errors.append(f"{self.source.name}, {where}: there is no bus {bus}.")
        return all(bus in self.buses and self.buses[bus][1] != _ISOLATED for bus in map(_bus, numbers))

    def _read_lines(self) -> None:
        for number, (where, row) in enumerate(self.source.matrices["branch"], start=1):
            name, reactance, rating, tap, shift = f"L{number}", row[3], row[5], row[8] or 1.0, row[9]
            if not self._in_service(where, row[0], row[1]) or row[10] <= 0 or row[0] == row[1]:
                self.notes.add("Branches out of service, or with both ends at one bus, are left out", name)
                continue
            if reactance == 0:
                self.notes.add(f"Branches with no reactance get {_LEAST_REACTANCE:g} per unit", name)
            if shift:
                self.notes.add("Phase shifts are taken as zero", name, part="phase-shifts")
            susceptance = self.source.base_mva / ((reactance or _LEAST_REACTANCE) * tap)
            capacity = self._capacity(name, abs(rating) if 0 < abs(rating) < _NO_LIMIT else math.inf, susceptance, row)
            ends = {"line": name, "from_bus": _bus(row[0]), "to_bus": _bus(row[1])}
            limit = capacity if capacity < math.inf else None
            self.lines.append(ends | {"susceptance": float(f"{susceptance:.12g}"), "capacity": limit})

    def _capacity(self, name: str, rating: float, susceptance: float, row: list[float]) -> float:
        """Return a line's capacity. A limit on the angle difference is one on the flow."""
        angles = [abs(limit) if 0 < abs(limit) < 360 else math.inf for limit in row[11:13]] or [math.inf]
        by_angle = round(abs(susceptance) * math.radians(min(angles)), 6)
        if by_angle >= rating:
            return rating
        if "angle-differences" in self.options.without:
            self.notes.add("Limits on a branch's angle difference are left out", name, part="angle-differences")
            return rating
        if min(angles) != max(angles):
            what = "The tighter of two limits on an angle difference holds in both directions"
            self.notes.add(what, name, part="one-sided-angle-differences")
        return by_angle

    def _read_dc_lines(self) -> None:
        for number, (where, row) in enumerate(self.source.matrices.get("dcline", []), start=1):
            name, ends = f"DC{number}", {"from_bus": _bus(row[0]), "to_bus": _bus(row[1])}
            if row[2] <= 0 or not self._in_service(where, row[0], row[1]):
                continue
            if "dc-lines" in self.options.without:
                self.notes.add("DC lines are left out", " to ".join(ends.values()), part="dc-lines")
            elif len(row) < 11:
                self.problems.errors.append(f"{self.source.name}, {where}, dcline: the row has no PMIN and PMAX.")
            else:
                least, most = self._finite(row[9], name), self._finite(row[10], name)
                if least > 0 or most < 0:
                    self.notes.add("DC lines may fall to zero, whatever their least flow", name, part="least-flows")
                if any(row[15:17]):
                    self.notes.add("The losses of DC lines are left out", name, part="link-losses")
                limits = {"capacity": max(most, 0.0), "reverse_capacity": max(-least, 0.0)}
                self.interconnectors.append({"interconnector": name, **ends, **limits})

    def _read_generators(self) -> None:
        generators, costs = self.source.matrices["gen"], self.source.matrices["gencost"]
        if len(costs) < len(generators):
            raise InputError(f"{self.source.name}: gencost has {len(costs)} rows for {len(generators)} generators.")
        for number, ((where, row), (cost_place, numbers)) in enumerate(zip(generators, costs, strict=False), start=1):
            name, cost = f"G{number}", Cost(numbers)
            if not self._in_service(where, row[0]) or row[7] <= 0 or (row[8] <= 0 <= row[9]):
                self.notes.add("Generators out of service, or with no capacity, are left out", name)
            elif not cost.is_valid:
                self.problems.errors.append(
                    f"{self.source.name}, {cost_place}, gencost: this is neither model 1 with rising points nor model "
                    "2, with as many numbers as column 4 says."
                )
            else:
                self._add_generator(name, _bus(row[0]), self._finite(row[9], name), self._finite(row[8], name), cost)
        if not self.capacity and not self.problems.errors:
            self.problems.errors.append(f"{self.source.name}: no generator is in service.")

    def _add_generator(self, name: str, bus: str, least: float, most: float, cost: Cost) -> None:
        options = self.options
        if cost.has_fixed_part:
            what = "Start-up, shut-down and no-load costs change no dispatch, and the profit is before them"
            self.notes.add(what, name)
        if least > 0 and "min-outputs" in options.without:
            self.notes.add("Minimum outputs are left out, so these units may fall to zero", name, part="min-outputs")
        if most < 0:
            self.notes.add("The least consumption of a dispatchable load is left out", name, part="least-consumption")
        if least < 0:
            self.notes.add("Generators that can draw power also become consumers, who bid the marginal cost", name)
            factors = options.factors if most <= 0 else [1.0] * len(options.factors)  # a pump is no load
            curve = cost.blocks(least, options.blocks, math.inf)
            self._flexible += block_rows({"consumer": name, "bus": bus}, curve, factors)
        if most > 0:
            self.capacity[name], limit = most, None if options.ramp is None else round(options.ramp * most, 6)
            kept = {"min_output": least} if least > 0 and "min-outputs" not in options.without else {}
            self.units.append({"unit": name, "bus": bus, "owner": RIVAL, "ramp_up": limit, "ramp_down": limit} | kept)
            ahead, curve = 0.0, cost.blocks(most, options.blocks, self._peak)
            if cost.is_curved:
                self.notes.add(CURVED, f"{name} ({len(curve)})")
            for block, (size, price) in enumerate(curve, start=1):
                self.supply.append({"unit": name, "block": block, "quantity": size, "price": price})
                self._dearest, ahead = max(self._dearest, abs(price) * (ahead <= self._peak)), ahead + size

    def _read_loads(self) -> list[str]:
        (steps, defaults), factors = bid_curve(self.options.bids, self._dearest), self.options.factors
        for bus in self.buses:
            if (load := self._load(bus)) > 0:
                curve = [(share * load, price) for share, price in steps]
                self.demand += block_rows({"consumer": f"D{bus}", "bus": bus}, curve, factors)
            elif load < 0:
                self.notes.add("Negative loads become rival units that offer at minus the highest bid", f"N{bus}")
                self.units.append({"unit": f"N{bus}", "bus": bus, "owner": RIVAL})
                self.supply += block_rows({"unit": f"N{bus}"}, [(-load, -max(abs(p) for _, p in steps))], factors)
        if self.options.bids is not None:
            what = "--bids is for fixed loads. These keep the bids of their cost curves"
            self.notes.add(what, *dict.fromkeys(row["consumer"] for row in self._flexible))
        defaults = defaults if self.demand else []
        self.demand += self._flexible
        if not self.demand:
            raise InputError(f"{self.source.name}: no bus in service has a load.")
        return defaults


def import_matpower(
    file: str | os.PathLike[str],
    *,
    strategic: Sequence[str | int] | None = None,
    blocks: int | None = None,
    profile: Sequence[float] | str | os.PathLike[str] = (1.0,),
    bids: Bids = None,
    ramp: float | None = None,
    without: Sequence[str] | str | None = None,
    angle_limit: float | str | None = None,
) -> Case:
    """Read a MATPOWER case. Each default that is taken is listed in `Case.warnings`.

    Args:
        file: The case, as `.m` or `.mat`.
        strategic: The company's generators by their row, as `3` or `"G3"`. By default the largest ones.
        blocks: How many blocks a curved cost becomes. By default its steps are within 1% of its mean cost.
        profile: Factors on the loads, one for each period, or a CSV file with the columns period and factor.
        bids: One price, or pairs of a share of the load and its price.
        ramp: The share of a unit's capacity that it may move in an hour.
        without: The parts to leave out. One that a case cannot hold is refused, with its name, unless it is here.
        angle_limit: Radians from the reference bus. By default there is no limit, as in MATPOWER.

    Example:
        >>> pricemaker.import_matpower("network.m", strategic=["G1"], profile=[0.7, 1]).periods
        2
    """
    check_path("file", file, optional=False)
    check_type("strategic", strategic, Iterable | None, "a list of generators")
    check_type("profile", profile, Iterable | os.PathLike, "a list of factors or a path")
    check_number("blocks", blocks, at_least=1, at_most=MOST_BLOCKS)
    check_number("ramp", ramp, at_least=0, at_most=1)
    (factors, times), source = _profile(profile), read_matpower(Path(file))
    without = Notes(without).without
    network = Network(source, Options(blocks, factors, bids, ramp, without))
    left_out = network.notes.left_out()
    chosen, defaults = _company(strategic, network.capacity)
    units = pd.DataFrame(network.units)
    try:
        case = Case(
            units.assign(owner=[OWNER if unit in chosen else RIVAL for unit in units["unit"]]),
            pd.DataFrame(network.supply),
            pd.DataFrame(network.demand),
            pd.DataFrame(network.lines, columns=["line", "from_bus", "to_bus", "susceptance", "capacity"]),
            interconnectors=pd.DataFrame(network.interconnectors) if network.interconnectors else None,
            strategic_owner=OWNER,
            periods=len(factors),
            name=Path(file).stem,
            reference_bus=network.reference_bus,
            angle_limit="none" if angle_limit is None else angle_limit,
            times=times,
            left_out=left_out,
        )
    except InputError as error:
        remedy = ["To leave the minimum outputs out, give --without min-outputs."] if "min_output" in str(error) else []
        raise InputError(*error.problems, *remedy) from None
    case.warnings = defaults + network.defaults + network.notes.lines() + case.warnings
    return case


def _profile(profile: Sequence[float] | str | os.PathLike[str]) -> tuple[list[float], list[str]]:
    """Return the factors, and their times if a file gives any."""
    problems, times = Problems(), []
    if isinstance(profile, str | os.PathLike):
        rows = parse(read_csv(Path(profile), PROFILE), PROFILE, problems)
        times = number_periods([rows], len(rows.numbers), 1.0, (), problems)
        problems.raise_if_any()
        periods = rows.values("period")
        if any(periods) and sorted(period or 0 for period in periods) != list(range(1, len(periods) + 1)):
            raise InputError(f"{rows.source}, period: the periods must be 1 to {len(periods)}, each once.")
        profile = [factor for _, factor in sorted(rows.tuples("period", "factor"), key=lambda row: row[0] or 0)]
    factors = list(profile)
    for factor in factors or ["nothing"]:
        check_number("profile", factor, at_least=0)
    return factors, times


def _company(wanted: Sequence[str | int] | None, capacity: dict[str, float]) -> tuple[list[str], list[str]]:
    """Return the company's units, and a note if they were chosen by default."""
    if not wanted:
        chosen, note = largest_units(capacity)
        return chosen, [note]
    names = {"G" + str(item).strip().lstrip("Gg"): item for item in ([wanted] if isinstance(wanted, str) else wanted)}
    for name, item in names.items():
        if name not in capacity:
            hint = did_you_mean(name, capacity)
            raise InputError(f"strategic: {quoted(item)} is not a generator in service, counted by row from G1.{hint}")
    return list(names), []
