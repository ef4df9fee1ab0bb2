"""A MATPOWER or PGLib network as a case."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

import pandas as pd

from ...errors import InputError, check_number, check_path, check_type, did_you_mean, quoted
from ..case import Case
from ..schema import PROFILE
from ..tables.grid import Problems
from ..tables.parsing import parse, read_csv
from ..tables.timeline import number_periods
from .common import MOST_BLOCKS, OWNER, RIVAL, Bids, Notes, largest_units
from .matpower_file import read_matpower
from .matpower_network import Network, Options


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
    """The factors, and their times if a file gives any."""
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
    """Its units, and a note if they were chosen by default."""
    if not wanted:
        chosen, note = largest_units(capacity)
        return chosen, [note]
    names = {"G" + str(item).strip().lstrip("Gg"): item for item in ([wanted] if isinstance(wanted, str) else wanted)}
    for name, item in names.items():
        if name not in capacity:
            hint = did_you_mean(name, capacity)
            raise InputError(f"strategic: {quoted(item)} is not a generator in service, counted by row from G1.{hint}")
    return list(names), []
