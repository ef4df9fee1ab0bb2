"""Errors that only show across rows and tables: duplicates, unknown references, missing periods and stores."""

from collections import defaultdict
from collections.abc import Collection
from itertools import islice, product
from typing import Any

import numpy as np

from ..errors import did_you_mean, quoted
from . import views
from .schema import CYCLIC, MOST_BLOCKS, MOST_BUSES
from .settings import Settings
from .tables.grid import Problems, Rows, place

_MOST_SUGGESTIONS = 50
_MOST_LISTED = 8
_ANY = object()
_ROUNDING = 1e-9


def check_case(
    tables: dict[str, Rows], settings: Settings | None, source: str, problems: Problems, has_market: bool
) -> None:
    units, supply, demand, lines = (tables[name] for name in ("units", "supply", "demand", "lines"))
    for rows in tables.values():
        check_duplicates(rows, problems)
        if rows.complete and not rows.numbers and not rows.table.optional:
            problems.errors.append(f"{rows.source}: the table has no rows.")
    if units.complete:
        for rows in (supply, tables["availability"]):
            check_references(rows, "unit", set(units.values("unit")), f"is not in {units.source}", problems)
    _check_consumer_buses(demand, problems)
    _check_consumer_owners(demand, problems)
    _check_lines(lines, problems)
    borders = tables["interconnectors"]
    _check_borders(borders, problems)
    for number, factor in tables["availability"].numbered("factor"):
        if factor > 1:
            where = place(tables["availability"].source, number, "factor")
            problems.errors.append(f"{where}: {factor:g} is above 1. A factor is a share, not a percentage.")
    buses = {*units.values("bus"), *demand.values("bus"), *lines.values("from_bus"), *lines.values("to_bus")}
    buses |= {*borders.values("from_bus"), *borders.values("to_bus"), *tables["storage"].values("bus")}
    if not has_market:  # the days that a fleet is put into say which buses there are
        buses |= {*tables["contracts"].values("bus"), settings and settings.reference_bus} - {None}
    if all(rows.complete for rows in tables.values()):
        check_references(tables["contracts"], "bus", buses, "is no bus of the market", problems)
    if len(buses) > MOST_BUSES:
        problems.errors.append(f"{lines.source}: {len(buses):,} buses are beyond the limit of {MOST_BUSES:,}.")
    if has_market and len(buses) > 1 and lines.complete and not lines.columns and not borders.columns:
        problems.errors.append(
            f"{lines.source}: the table is missing, and the case has {len(buses)} buses. "
            "If no line joins them, give the header alone."
        )
    if settings is not None:
        _check_against_settings(tables, buses, settings, source, problems)


def _check_against_settings(
    tables: dict[str, Rows], buses: set[str], settings: Settings, source: str, problems: Problems
) -> None:
    units, owner, reference = tables["units"], settings.strategic_owner, settings.reference_bus
    holdings = [tables[name] for name in ("units", "storage", "demand")]
    owners = {name for rows in holdings for name in set(rows.values("owner"))} - {None}
    if units.complete and tables["storage"].complete and owner not in owners:
        hint = did_you_mean(owner, owners)
        cause = f"{quoted(owner)} owns no unit in {units.source}, and no store or consumer"
        problems.errors.append(f"{source}, strategic_owner: {cause}.{hint}")
    if all(rows.complete for rows in holdings):
        check_references(tables["contracts"], "owner", owners, "owns no unit, store or consumer", problems, once=True)
    if reference is not None and reference not in buses and all(rows.complete for rows in tables.values()):
        hint = did_you_mean(reference, buses)
        problems.errors.append(f"{source}, reference_bus: there is no bus {quoted(reference)}.{hint}")
    periods = tables["supply"].values("period") + tables["demand"].values("period")
    blocks = len(periods) + periods.count(None) * (settings.periods - 1)
    if blocks > MOST_BLOCKS:
        problems.errors.append(f"{source}, periods: {blocks:,} blocks in all are beyond the limit of {MOST_BLOCKS:,}.")
        return
    for rows in tables.values():
        check_last_period(rows, settings.periods, problems)
    problems.warnings += _absent_bidders(tables, settings.periods) + _absent_borders(tables)
    gaps = _gaps(tables["interconnectors"], "interconnector", settings.periods) or _gaps_by_scenario(
        tables, settings.periods
    )
    problems.errors += [f"{gap} Add rows, with capacity 0 if the border is closed." for gap in gaps]
    gaps = _gaps(tables["availability"], "unit", settings.periods)
    problems.warnings += [f"{gap} Its factor there is 1." for gap in gaps]
    problems.warnings += [
        f"{gap} It has no inflow then." for gap in _gaps(tables["inflows"], "storage", settings.periods)
    ]


def check_duplicates(rows: Rows, problems: Problems) -> None:
    names = [column for column in rows.table.key if column != "period"]
    if not names or _are_distinct(rows, names):
        return
    seen: dict[tuple[Any, ...], int] = {}
    for number, period, scenario, *key in rows.numbered("period", "scenario", *names):
        # A row with no period or no scenario holds in all of them, so it clashes with any other.
        rivals = product(*((_ANY,) if part is None else (part, None) for part in (period, scenario)))
        if first := min((seen[full] for rival in rivals if (full := (*key, *rival)) in seen), default=None):
            what = ", ".join(f"{name} {quoted(value)}" for name, value in zip(names, key, strict=True))
            when = f" in period {period}" if period else ""
            problems.errors.append(
                f"{place(rows.source, number, names[-1])}: {what}{when} is a duplicate of row {first}."
            )
        for own in product((period, _ANY), (scenario, _ANY)):
            seen.setdefault((*key, *own), number)


def _are_distinct(rows: Rows, names: list[str]) -> bool:
    """Return whether no two rows share these columns. The test is quick, and says no where it cannot tell."""
    for column in ("period", "scenario"):
        if None in (given := set(rows.values(column))) and len(given) > 1:
            uses = set(zip(rows.tuples(*names), (cell is None for cell in rows.values(column)), strict=True))
            if len(uses) > len({key for key, _ in uses}):
                return False
    return len(set(rows.tuples("period", "scenario", *names))) == len(rows.numbers)


def check_references(
    rows: Rows, column: str, known: Collection[str], fault: str, problems: Problems, once: bool = False
) -> None:
    """Report each name that is not known. With `once`, each unknown name is reported at its first row only."""
    missing = set(rows.values(column)) - {None, *known}
    unknown = [(number, name) for number, name in rows.numbered(column) if name in missing] if missing else []
    if once:
        unknown = sorted((number, name) for name, number in {name: n for n, name in reversed(unknown)}.items())
    for count, (number, name) in enumerate(unknown):
        hint = did_you_mean(name, known) if count < _MOST_SUGGESTIONS else ""
        problems.errors.append(f"{place(rows.source, number, column)}: {quoted(name)} {fault}.{hint}")


def check_last_period(rows: Rows, periods: int, problems: Problems) -> None:
    if max(set(rows.values("period")) - {None}, default=0) > periods:
        (number, period), *others = [(n, t) for n, t in rows.numbered("period") if t and t > periods]
        more = f" So are {len(others)} more rows." if others else ""
        where = place(rows.source, number, rows.period_header)
        problems.errors.append(f"{where}: {period} is past the case's last period, {periods}.{more}")


def _covered(rows: Rows, column: str, periods: int) -> dict[str, set[Any]]:
    """Return the periods of each name that lacks some, in the order of the table."""
    covered: dict[str, set[Any]] = defaultdict(set)
    for name, period in dict.fromkeys(rows.tuples(column, "period")) if rows.complete else ():
        covered[name].add(period)
    return {name: held for name, held in covered.items() if None not in held and len(held) < periods}


def _lacking(held: set[Any], periods: int) -> str:
    missing = [t for t in range(1, periods + 1) if t not in held]
    return ", ".join(map(str, missing[:_MOST_LISTED])) + (", ..." if len(missing) > _MOST_LISTED else "")


def _gaps(rows: Rows, column: str, periods: int) -> list[str]:
    first_rows = dict(zip(reversed(rows.values(column)), reversed(rows.numbers), strict=True))
    return [
        f"{place(rows.source, first_rows[name], 'period')}: {column} {quoted(name)} is missing period "
        f"{_lacking(held, periods)}."
        for name, held in _covered(rows, column, periods).items()
    ]


def _gaps_by_scenario(tables: dict[str, Rows], periods: int) -> list[str]:
    """Return the errors for borders that lack periods in a scenario. A border with no rows at all in a scenario is
    closed there. One with some must have all."""
    rows = tables["interconnectors"]
    given, present = (set(rows.tuples("interconnector", *key)) for key in (("period", "scenario"), ("scenario",)))
    gaps = (
        f"{rows.source}: interconnector {quoted(name)} is missing period {t} in scenario {quoted(scenario)}."
        for name in dict.fromkeys(name for name, scenario in rows.tuples("interconnector", "scenario") if scenario)
        for scenario in tables["scenarios"].values("scenario")
        if not present.isdisjoint([(name, scenario), (name, None)])
        for t in range(1, periods + 1)
        if rows.complete and given.isdisjoint(product([name], (t, None), (scenario, None)))
    )
    return list(islice(gaps, 1))


def _absent_borders(tables: dict[str, Rows]) -> list[str]:
    rows = tables["interconnectors"]
    present = set(rows.tuples("interconnector", "scenario"))
    absent = [
        (name, scenario)
        for name in dict.fromkeys(rows.values("interconnector"))
        for scenario in tables["scenarios"].values("scenario")
        if present.isdisjoint([(name, scenario), (name, None)])
    ]
    return [
        f"{rows.source}: interconnector {quoted(name)} has no rows in scenario {quoted(scenario)}, so it is closed."
        + (f" The same holds in {len(absent) - 1} more places." if len(absent) > 1 else "")
        for name, scenario in absent[:1]
    ]


def _absent_bidders(tables: dict[str, Rows], periods: int) -> list[str]:
    """Return one warning for the units and consumers that lack periods."""
    parts, whole = [], []
    for rows, column in ((tables["supply"], "unit"), (tables["demand"], "consumer")):
        if covered := _covered(rows, column, periods):
            name, count = next(iter(covered)), sum(periods - len(held) for held in covered.values())
            parts.append(
                f"{rows.source}: {len(covered):,} {column}{'s have' if len(covered) > 1 else ' has'} no rows in some "
                f"periods ({count:,} in all; {quoted(name)} in period {_lacking(covered[name], periods)})"
            )
            if None not in (present := set(rows.values("period"))) and len(present) < periods:
                whole.append(f" No {column} at all has a row in period {_lacking(present, periods)}.")
    return [f"{'; '.join(parts)}. They offer or bid nothing then.{''.join(whole)}"] if parts else []


def _check_consumer_buses(demand: Rows, problems: Problems) -> None:
    if len(set(demand.tuples("consumer", "bus"))) == len(set(demand.values("consumer"))):
        return
    homes: dict[str, tuple[int, str]] = {}
    for number, consumer, bus in demand.numbered("consumer", "bus"):
        first, home = homes.setdefault(consumer, (number, bus))
        if home != bus:
            problems.errors.append(
                f"{place(demand.source, number, 'bus')}: consumer {quoted(consumer)} is at bus {quoted(home)} "
                f"in row {first}. A consumer has one bus; give this one another name."
            )


def _check_consumer_owners(demand: Rows, problems: Problems) -> None:
    first_rows: dict[str, tuple[int, str | None]] = {}
    for number, consumer, owner in demand.numbered("consumer", "owner") if any(demand.values("owner")) else ():
        first, its_owner = first_rows.setdefault(consumer, (number, owner))
        if its_owner != owner:
            has = "no owner" if its_owner is None else f"the owner {quoted(its_owner)}"
            problems.errors.append(
                f"{place(demand.source, number, 'owner')}: consumer {quoted(consumer)} has {has} in row {first}. "
                "Give all of its rows the same."
            )


def _check_lines(lines: Rows, problems: Problems) -> None:
    for number, start, end, susceptance in lines.numbered("from_bus", "to_bus", "susceptance"):
        if start == end:
            where = place(lines.source, number, "to_bus")
            problems.errors.append(f"{where}: the line starts and ends at bus {quoted(end)}.")
        if abs(susceptance) < 1e-6:
            where = place(lines.source, number, "susceptance")
            problems.errors.append(f"{where}: a line with no susceptance carries nothing. Remove the row.")


def _check_borders(borders: Rows, problems: Problems) -> None:
    homes: dict[str, tuple[int, str, str]] = {}
    for number, name, start, end in borders.numbered("interconnector", "from_bus", "to_bus"):
        first, *ends = homes.setdefault(name, (number, start, end))
        if start == end:
            fault = f"starts and ends at bus {quoted(end)}."
        elif ends != [start, end]:
            fault = (
                f"has other ends in row {first}. Give the other direction as reverse_capacity, or give this one "
                "another name."
            )
        else:
            continue
        problems.errors.append(f"{place(borders.source, number, 'to_bus')}: interconnector {quoted(name)} {fault}")


def check_storage(tables: dict[str, Rows], settings: Settings | None, problems: Problems) -> None:
    storage = tables["storage"]
    if storage.complete:
        names = set(storage.values("storage"))
        check_references(tables["inflows"], "storage", names, f"is not in {storage.source}", problems, once=True)
    problems.errors += _shares(storage) + _levels(storage)
    if settings is not None:
        problems.errors += _shared_names(tables, settings.strategic_owner)


def _shares(storage: Rows) -> list[str]:
    errors = []
    for column in ("charge_efficiency", "discharge_efficiency", "standing_loss"):
        for number, share in storage.numbered(column):
            where, is_a_loss = place(storage.source, number, column), column == "standing_loss"
            if share is not None and share > 1:
                meant = f" For {share:g}%, write {share / 100:g} or {share:g}%." if share <= 100 else ""
                errors.append(f"{where}: {share:g} is above 1. It is a share, not a percentage.{meant}")
            elif share == (1 if is_a_loss else 0):
                advice = "Give a share below 1." if is_a_loss else "For no pump, set charge_power to 0."
                errors.append(f"{where}: with {share:g}, all energy would be lost. {advice}")
    return errors


def _levels(storage: Rows) -> list[str]:
    return [
        f"{place(storage.source, number, column)}: {level:g} MWh is above the store's energy, {energy:g} MWh."
        for column in ("initial_energy", "final_energy")
        for number, level, energy in storage.numbered(column, "energy")
        if level not in (None, CYCLIC) and level > energy
    ]


def _shared_names(tables: dict[str, Rows], company: str) -> list[str]:
    """Return the errors for names that the company's traders share. `offers.csv` names the company's units, stores and
    consumers in one column."""
    units, storage, demand = tables["units"], tables["storage"], tables["demand"]
    own_units = {unit for unit, owner in units.tuples("unit", "owner") if owner == company}
    owned = demand.numbered("consumer", "owner") if any(demand.values("owner")) else ()
    consumers = {name: number for number, name, owner in reversed(list(owned)) if owner == company}
    taken = set(units.values("unit")) | consumers.keys()
    return [
        f"{place(storage.source, number, 'storage')}: a {'consumer' if name in consumers else 'unit'} is named "
        f"{quoted(name)} too. Rename one, so that offers can tell them apart."
        for number, name in storage.numbered("storage")
        if name in taken
    ] + [
        f"{place(demand.source, number, 'consumer')}: a unit of the company's is named {quoted(name)} too. Rename one, "
        "so that offers can tell them apart."
        for name, number in consumers.items()
        if name in own_units
    ]


def unreachable_levels(case: views.Tables, storage: Rows) -> list[str]:
    """Return the errors for final levels that cannot be reached. A store that charges at full power all the time must
    reach its final level."""
    if case.storage.empty:
        return []
    stores, hours = views.stores(case), case.period_hours
    energy, initial, final = (stores[name].to_numpy() for name in ("energy", "initial_energy", "final_energy"))
    gains = hours * (views.inflows(case) + (stores["charge_power"] * stores["charge_efficiency"]).to_numpy())
    kept, is_cyclic = (1 - stores["standing_loss"].to_numpy()) ** hours, np.isnan(initial)
    level = np.where(is_cyclic, final, initial)  # a cycle that cannot return to this level cannot keep a higher one
    for gain in gains:
        level = np.minimum(kept * level + gain, energy)
    faults = []
    for at in np.flatnonzero(level < final * (1 - _ROUNDING)).tolist():
        why = ", which is its initial_energy" if storage.values("final_energy")[at] is None else ""
        faults.append(
            f"{place(storage.source, storage.numbers[at], 'final_energy')}: store {quoted(stores['storage'][at])} must "
            f"end with {final[at]:g} MWh{why}, but charging all the time brings it to only {level[at]:.6g}. Give a "
            "lower final_energy."
        )
    return faults
