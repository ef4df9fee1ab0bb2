"""A MATPOWER or PGLib network as a case."""

import math
import os
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..defaults import IMPORT_BID, IMPORT_BLOCKS, IMPORT_STRATEGIC_SHARE
from ..errors import InputError, check_number, check_path, check_type, did_you_mean, quoted
from ..inputs.case import Case
from ..inputs.grid import Problems
from ..inputs.schema import PROFILE
from ..inputs.tables import parse, read_csv
from .matpower_file import MatpowerFile, read_matpower

OWNER, RIVAL = "price-maker", "rival"
_ISOLATED, _REFERENCE = 4, 3
_LEAST_REACTANCE = 1e-5  # per unit
_MOST_BLOCKS = 100


def import_matpower(
    file: str | os.PathLike[str],
    *,
    strategic: Sequence[str | int] | None = None,
    blocks: int = IMPORT_BLOCKS,
    profile: Sequence[float] | str | os.PathLike[str] = (1.0,),
    bids: float | Sequence[tuple[float, float]] | None = None,
    ramp: float | None = None,
) -> Case:
    """Read a MATPOWER case. What the model cannot hold, and each default taken, is listed in `Case.warnings`.

    Args:
        file: The case file.
        strategic: The company's generators by their row, as `3` or `"G3"`. By default the largest ones.
        blocks: How many blocks a polynomial cost becomes.
        profile: Factors on the loads, one for each period, or a CSV file with the columns period and factor.
        bids: One price, or pairs of a share of the load and its price.
        ramp: The share of a unit's capacity that it may move in an hour.

    Example:
        >>> pricemaker.import_matpower("network.m", strategic=["G1"], profile=[0.7, 1]).periods
        2
    """
    check_path("file", file, optional=False)
    check_type("strategic", strategic, Iterable | None, "a list of generators")
    check_type("profile", profile, Iterable | os.PathLike, "a list of factors or a path")
    check_number("blocks", blocks, at_least=1, at_most=_MOST_BLOCKS)
    check_number("ramp", ramp, at_least=0, at_most=1)
    factors, source = _factors(profile), read_matpower(Path(file))
    network = _Network(source)
    network.read_lines()
    network.read_generators(int(blocks), ramp)
    network.problems.raise_if_any()
    defaults = network.choose_strategic(strategic) + network.read_loads(factors, bids)
    if not network.tables["demand"]:
        raise InputError(f"{source.name}: no bus in service has a load.")
    lines = pd.DataFrame(network.tables["lines"], columns=["line", "from_bus", "to_bus", "susceptance", "capacity"])
    used = {
        *lines["from_bus"],
        *lines["to_bus"],
        *(row["bus"] for name in ("units", "demand") for row in network.tables[name]),
    }
    case = Case(
        pd.DataFrame(network.tables["units"]),
        pd.DataFrame(network.tables["supply"]),
        pd.DataFrame(network.tables["demand"]),
        lines,
        strategic_owner=OWNER,
        periods=len(factors),
        name=Path(file).stem,
        reference_bus=next((bus for bus, row in network.buses.items() if row[1] == _REFERENCE and bus in used), None),
    )
    case.warnings = defaults + network.notes() + [w for w in case.warnings if "per unit" not in w]
    return case


def _factors(profile: Sequence[float] | str | os.PathLike[str]) -> list[float]:
    if not isinstance(profile, str | os.PathLike):
        for factor in profile:
            check_number("profile", factor, at_least=0)
        return list(profile)
    problems = Problems()
    rows = parse(read_csv(Path(profile), PROFILE), PROFILE, problems)
    problems.raise_if_any()
    periods = rows.values("period")
    if any(periods) and sorted(period or 0 for period in periods) != list(range(1, len(periods) + 1)):
        raise InputError(f"{rows.source}, period: the periods must be 1 to {len(periods)}, each once.")
    return [
        factor for _, factor in sorted(zip(periods, rows.values("factor"), strict=True), key=lambda row: row[0] or 0)
    ]


def _bus(number: float) -> str:
    return f"{number:.15g}"


class _Network:
    def __init__(self, source: MatpowerFile) -> None:
        self.source, self.problems = source, Problems()
        self.tables: dict[str, list[dict[str, Any]]] = {"units": [], "supply": [], "demand": [], "lines": []}
        self.left_out: dict[str, list[str]] = defaultdict(list)
        self.capacity: dict[str, float] = {}
        self.flexible_loads: list[tuple[str, str, list[tuple[float, float]]]] = []
        self.buses: dict[str, list[float]] = {}
        for line, row in source.matrices["bus"]:
            if self.buses.setdefault(_bus(row[0]), row) is not row:
                self.problems.errors.append(f"{source.name}, line {line}, bus: bus {_bus(row[0])} is listed twice.")
            if row[1] == _ISOLATED:
                self.left_out["Buses out of service are left out, with all that is at them"].append(_bus(row[0]))
        for _, row in source.matrices.get("dcline", []):
            if row[2] > 0:
                self.left_out["DC lines are not modelled, and are left out"].append(f"{_bus(row[0])} to {_bus(row[1])}")
        self.left_out["These fields are not read"] += source.other_fields

    def notes(self) -> list[str]:
        return [
            f"{what}: {', '.join(names[:6])}{f' and {len(names) - 6} more' * (len(names) > 6)}."
            for what, names in self.left_out.items()
            if names
        ]

    def _in_service(self, line: int, *numbers: float) -> bool:
        for bus in map(_bus, numbers):
            if bus not in self.buses:
                self.problems.errors.append(f"{self.source.name}, line {line}: there is no bus {bus}.")
        return all(bus in self.buses and self.buses[bus][1] != _ISOLATED for bus in map(_bus, numbers))

    def read_lines(self) -> None:
        for number, (line, row) in enumerate(self.source.matrices["branch"], start=1):
            name, reactance, rating, tap, shift = f"L{number}", row[3], row[5], row[8] or 1.0, row[9]
            if not self._in_service(line, row[0], row[1]) or row[10] <= 0 or row[0] == row[1]:
                self.left_out["Branches out of service, or with both ends at one bus, are left out"].append(name)
                continue
            if reactance == 0:
                self.left_out[f"Branches with no reactance get {_LEAST_REACTANCE:g} per unit"].append(name)
            if shift:
                self.left_out["Phase shifts are not modelled, and are taken as zero"].append(name)
            susceptance = self.source.base_mva / ((reactance or _LEAST_REACTANCE) * tap)
            capacity = abs(rating) if 0 < abs(rating) < 1e9 else math.inf
            angle = min((abs(limit) for limit in row[11:13] if 0 < abs(limit) < 360), default=math.inf)
            if abs(susceptance) * math.radians(angle) < capacity:
                self.left_out[
                    "Limits on a branch's angle difference are not modelled, and are tighter than its rating"
                ].append(name)
            ends = {"from_bus": _bus(row[0]), "to_bus": _bus(row[1])}
            limit = capacity if capacity < math.inf else None
            self.tables["lines"].append(
                {"line": name, **ends, "susceptance": float(f"{susceptance:.12g}"), "capacity": limit}
            )

    def read_generators(self, blocks: int, ramp: float | None) -> None:
        generators, costs = self.source.matrices["gen"], self.source.matrices["gencost"]
        if len(costs) < len(generators):
            raise InputError(f"{self.source.name}: gencost has {len(costs)} rows for {len(generators)} generators.")
        for number, ((line, row), cost) in enumerate(zip(generators, costs, strict=False), start=1):
            name, bus, most, least = f"G{number}", _bus(row[0]), row[8], row[9]
            if not self._in_service(line, row[0]) or row[7] <= 0 or (most <= 0 <= least):
                self.left_out["Generators out of service, or with no capacity, are left out"].append(name)
                continue
            if least > 0 or most < 0:
                self.left_out["Minimum outputs are not modelled, so these units may fall to zero"].append(name)
            if -math.inf < least < 0:
                self.left_out["Generators that can draw power also become consumers, who bid the marginal cost"].append(
                    name
                )
                self.flexible_loads.append((name, bus, self._blocks(name, cost, least, 0.0, blocks)[::-1]))
            if most > 0:
                self.capacity[name], limit = most, None if ramp is None else round(ramp * most, 6)
                self.tables["units"].append(
                    {"unit": name, "bus": bus, "owner": RIVAL, "ramp_up": limit, "ramp_down": limit}
                )
                self.tables["supply"] += [
                    {"unit": name, "block": block, "quantity": size, "price": price}
                    for block, (size, price) in enumerate(self._blocks(name, cost, 0.0, most, blocks), start=1)
                ]
        if not self.capacity and not self.problems.errors:
            self.problems.errors.append(f"{self.source.name}: no generator is in service.")

    def _blocks(
        self, name: str, cost: tuple[int, list[float]], low: float, high: float, count: int
    ) -> list[tuple[float, float]]:
        """Sizes and mean marginal costs. A piecewise curve keeps its own breakpoints, and its end slopes extend it."""
        line, (model, startup, shutdown, terms, *numbers) = cost
        numbers = numbers[: max(0, int(terms)) * (2 if model == 1 else 1)]
        mw, money = np.array(numbers[::2]), np.array(numbers[1::2])
        whole = len(numbers) == terms * (2 if model == 1 else 1) > 0
        if not whole or model not in (1, 2) or (model == 1 and (terms < 2 or (np.diff(mw) <= 0).any())):
            self.problems.errors.append(
                f"{self.source.name}, line {line}, gencost: this is neither model 1 with rising points nor model 2, "
                "with as many numbers as column 4 says."
            )
            return []
        if startup or shutdown or (model == 2 and numbers[-1]):
            self.left_out["Start-up, shut-down and no-load costs are not modelled"].append(name)
        if model == 2:
            edges = np.linspace(low, high, count + 1)
            slopes = np.diff(np.polyval(numbers, edges)) / np.diff(edges)
        else:
            edges = np.array([low, *(point for point in mw[1:-1] if low < point < high), high])
            slopes = (np.diff(money) / np.diff(mw))[np.searchsorted(mw[1:-1], edges[:-1], side="right")]
        sizes = [round(end - start, 9) for start, end in pairwise(edges.tolist())]
        return list(zip(sizes, np.round(slopes, 7).tolist(), strict=True))

    def choose_strategic(self, wanted: Sequence[str | int] | None) -> list[str]:
        chosen, total = [], sum(self.capacity.values())
        for item in [wanted] if isinstance(wanted, str) else wanted or ():
            chosen.append("G" + str(item).strip().lstrip("Gg"))
            if chosen[-1] not in self.capacity:
                hint = did_you_mean(chosen[-1], self.capacity)
                raise InputError(
                    f"strategic: {quoted(item)} is not a generator in service, counted by row from G1.{hint}"
                )
        for name in sorted(self.capacity, key=lambda name: -self.capacity[name]) if not wanted else ():
            if sum(map(self.capacity.__getitem__, chosen)) < IMPORT_STRATEGIC_SHARE * total:
                chosen.append(name)
        for unit in self.tables["units"]:
            unit["owner"] = OWNER if unit["unit"] in chosen else RIVAL
        share = sum(map(self.capacity.__getitem__, chosen)) / total
        return (
            [] if wanted else [f"The company owns the largest units, {share:.0%} of all capacity: {', '.join(chosen)}."]
        )

    def read_loads(self, factors: list[float], bids: float | Sequence[tuple[float, float]] | None) -> list[str]:
        default = max(IMPORT_BID, 2 * max(abs(row["price"]) for row in self.tables["supply"]))
        steps = list(bids) if isinstance(bids, Sequence) else [(1.0, default if bids is None else bids)]
        if abs(sum(share for share, _ in steps) - 1) > 1e-6 or any(share <= 0 for share, _ in steps):
            raise InputError("bids: the shares of the load must be positive and add up to 1, as in 0.9:500,0.1:60.")
        periods = list(enumerate(factors, start=1))
        for bus, row in self.buses.items():
            load = (row[2] + row[4]) * (row[1] != _ISOLATED)  # a shunt's conductance draws power too
            if load > 0:
                curve = [(share * load, price) for share, price in steps]
                self._add_consumer(f"D{bus}", bus, curve, periods)
            elif load < 0:
                self.left_out["Negative loads become rival units that offer at minus the highest bid"].append(f"N{bus}")
                self.tables["units"].append({"unit": f"N{bus}", "bus": bus, "owner": RIVAL})
                price = -max(abs(price) for _, price in steps)
                self.tables["supply"] += [
                    {"unit": f"N{bus}", "period": t, "block": 1, "quantity": round(-load * factor, 6), "price": price}
                    for t, factor in periods
                ]
        for name, bus, curve in self.flexible_loads:
            self._add_consumer(name, bus, curve, [(t, 1.0) for t, _ in periods])
        return [
            f"Every load bids {default:g} per MWh, so a company that the load cannot do without gets that price."
        ] * (bids is None)

    def _add_consumer(
        self, name: str, bus: str, curve: list[tuple[float, float]], periods: list[tuple[int, float]]
    ) -> None:
        self.tables["demand"] += [
            {
                "consumer": name,
                "bus": bus,
                "period": t,
                "block": block,
                "quantity": round(size * factor, 6),
                "price": price,
            }
            for t, factor in periods
            for block, (size, price) in enumerate(curve, start=1)
        ]
