"""Errors that only show across rows and tables: duplicates, unknown references and missing periods."""

from collections.abc import Collection

from ..errors import did_you_mean, quoted
from .grid import Problems, place
from .schema import MOST_BLOCKS, MOST_BUSES
from .settings import Settings
from .tables import Rows

_MOST_SUGGESTIONS = 50


def check_case(tables: dict[str, Rows], settings: Settings | None, source: str, problems: Problems) -> None:
    units, supply, demand, lines = (tables[name] for name in ("units", "supply", "demand", "lines"))
    for rows in tables.values():
        check_duplicates(rows, problems)
        if rows.complete and not rows.numbered and not rows.table.optional:
            problems.errors.append(f"{rows.source}: the table has no rows.")
    if units.complete:
        for rows in (supply, tables["availability"]):
            check_references(rows, "unit", set(units.values("unit")), f"is not in {units.source}", problems)
    _check_consumer_buses(demand, problems)
    _check_lines(lines, problems)
    borders = tables["interconnectors"]
    _check_borders(borders, problems)
    for number, row in tables["availability"].numbered:
        if row["factor"] > 1:
            where = place(tables["availability"].source, number, "factor")
            problems.errors.append(f"{where}: {row['factor']:g} is above 1. A factor is a share, not a percentage.")
    buses = {*units.values("bus"), *demand.values("bus"), *lines.values("from_bus"), *lines.values("to_bus")}
    buses |= {*borders.values("from_bus"), *borders.values("to_bus")}
    if all(rows.complete for rows in tables.values()):
        check_references(tables["contracts"], "bus", buses, "is no bus of the market", problems)
    if len(buses) > MOST_BUSES:
        problems.errors.append(f"{lines.source}: {len(buses):,} buses are beyond the limit of {MOST_BUSES:,}.")
    if len(buses) > 1 and lines.complete and not lines.columns and not borders.columns:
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
    if units.complete and owner not in units.values("owner"):
        hint = did_you_mean(owner, units.values("owner"))
        problems.errors.append(f"{source}, strategic_owner: {quoted(owner)} owns no unit in {units.source}.{hint}")
    if reference is not None and reference not in buses and all(rows.complete for rows in tables.values()):
        hint = did_you_mean(reference, buses)
        problems.errors.append(f"{source}, reference_bus: there is no bus {quoted(reference)}.{hint}")
    periods = tables["supply"].values("period") + tables["demand"].values("period")
    blocks = len(periods) + periods.count(None) * (settings.periods - 1)
    if blocks > MOST_BLOCKS:
        problems.errors.append(f"{source}, periods: {blocks:,} blocks in all are beyond the limit of {MOST_BLOCKS:,}.")
        return
    advice = "Add rows, with quantity 0 if there is nothing."
    for name, column in (("supply", "unit"), ("demand", "consumer")):
        problems.errors += [
            f"{gap} {advice}" for gap in check_periods(tables[name], column, settings.periods, problems)
        ]
    check_periods(tables["contracts"], "bus", settings.periods, problems)
    gaps = check_periods(tables["interconnectors"], "interconnector", settings.periods, problems)
    problems.errors += [f"{gap} Add rows, with capacity 0 if the border is closed." for gap in gaps]
    gaps = check_periods(tables["availability"], "unit", settings.periods, problems)
    problems.warnings += [f"{gap} Its factor there is 1." for gap in gaps]


def check_duplicates(rows: Rows, problems: Problems) -> None:
    names = [column for column in rows.table.key if column != "period"]
    seen: dict[tuple[str, ...], dict[int | None, int]] = {}
    for number, row in rows.numbered if names else ():
        period = row.get("period")
        earlier = seen.setdefault(tuple(row[name] for name in names), {})
        # A row with no period holds for all of them, so it clashes with any other.
        first = next(iter(earlier.values()), None) if period is None else earlier.get(period, earlier.get(None))
        if first is not None:
            what = ", ".join(f"{name} {quoted(row[name])}" for name in names)
            when = f" in period {period}" if period else ""
            problems.errors.append(
                f"{place(rows.source, number, names[-1])}: {what}{when} is a duplicate of row {first}."
            )
        earlier.setdefault(period, number)


def check_references(rows: Rows, column: str, known: Collection[str], fault: str, problems: Problems) -> None:
    unknown = [(number, row[column]) for number, row in rows.numbered if row[column] not in known]
    for count, (number, name) in enumerate(unknown):
        hint = did_you_mean(name, known) if count < _MOST_SUGGESTIONS else ""
        problems.errors.append(f"{place(rows.source, number, column)}: {quoted(name)} {fault}.{hint}")


def check_periods(rows: Rows, column: str, periods: int, problems: Problems) -> list[str]:
    """Refuse periods past the last one, and describe those that a name lacks."""
    covered: dict[str, set[int | None]] = {}
    first_rows: dict[str, int] = {}
    for number, row in rows.numbered:
        covered.setdefault(row[column], set()).add(row["period"])
        first_rows.setdefault(row[column], number)
        if (row["period"] or 0) > periods:
            where = place(rows.source, number, "period")
            problems.errors.append(f"{where}: {row['period']} is past the case's last period, {periods}.")
    gaps = []
    for name, present in covered.items():
        missing = [] if None in present else [t for t in range(1, periods + 1) if t not in present]
        if missing and rows.complete:
            listed = ", ".join(map(str, missing[:8])) + ", ..." * (len(missing) > 8)
            where = place(rows.source, first_rows[name], "period")
            gaps.append(f"{where}: {column} {quoted(name)} is missing period {listed}.")
    return gaps


def _check_consumer_buses(demand: Rows, problems: Problems) -> None:
    homes: dict[str, tuple[int, str]] = {}
    for number, row in demand.numbered:
        first, bus = homes.setdefault(row["consumer"], (number, row["bus"]))
        if bus != row["bus"]:
            problems.errors.append(
                f"{place(demand.source, number, 'bus')}: consumer {quoted(row['consumer'])} is at bus {quoted(bus)} "
                f"in row {first}. A consumer has one bus; give this one another name."
            )


def _check_lines(lines: Rows, problems: Problems) -> None:
    for number, row in lines.numbered:
        if row["from_bus"] == row["to_bus"]:
            where = place(lines.source, number, "to_bus")
            problems.errors.append(f"{where}: the line starts and ends at bus {quoted(row['to_bus'])}.")
        if abs(row["susceptance"]) < 1e-6:
            where = place(lines.source, number, "susceptance")
            problems.errors.append(f"{where}: a line with no susceptance carries nothing. Remove the row.")


def _check_borders(borders: Rows, problems: Problems) -> None:
    homes: dict[str, tuple[int, str, str]] = {}
    for number, row in borders.numbered:
        first, *ends = homes.setdefault(row["interconnector"], (number, row["from_bus"], row["to_bus"]))
        where, name = place(borders.source, number, "to_bus"), quoted(row["interconnector"])
        if row["from_bus"] == row["to_bus"]:
            problems.errors.append(f"{where}: interconnector {name} starts and ends at bus {quoted(row['to_bus'])}.")
        elif ends != [row["from_bus"], row["to_bus"]]:
            problems.errors.append(
                f"{where}: interconnector {name} has other ends in row {first}. Give the other direction as "
                "reverse_capacity, or give this one another name."
            )
