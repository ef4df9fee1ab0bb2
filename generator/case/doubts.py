"""Input that can be read as it stands, but may not be what was meant. It is refused, or gets a warning."""

import re
from collections import defaultdict
from collections.abc import Collection
from itertools import islice
from operator import itemgetter

from ..errors import did_you_mean, nearest, quoted
from . import views
from .connected import islands
from .settings import Settings
from .tables.grid import Rows, lookalikes, place

_MOST_OF_A_KIND = 5
_WIDEST_USUAL_ANGLE = 1.5  # radians across one line at full load
_SUSPECT_SHARE = 0.3  # of all lines: a real network has a few weak ones, and one in per unit has little else
_TOTALS = ("total", "totals", "subtotal", "grand total", "total geral", "sum", "soma", "summe")
_FACTORS_OF_A_PROFILE = 3  # with fewer distinct ones, a unit's rows are taken for a list of its outages
_MOST_TRIED = 50
_ALIKE_OWNERS, _ALIKE_BUSES = 0.85, 0.75  # rivals are many, and islands rare


def likely_slips(case: views.Tables, tables: dict[str, Rows], settings: Settings) -> list[str]:
    return a_few_of_each(
        lookalikes(list(tables.values()), ("unit", "consumer", "line", "interconnector", "storage", "scenario")),
        _unreached_buses(tables),
        _stranded_demand(tables),
        _units_without_blocks(tables),
        _nearly_the_company(tables, settings.strategic_owner),
        _falling_prices(case, tables["supply"]),
        _ramps_against_availability(tables, settings.periods, settings.period_hours),
    )


def a_few_of_each(*kinds: list[str]) -> list[str]:
    messages = []
    for found in kinds:
        messages += found[:_MOST_OF_A_KIND]
        if len(found) > _MOST_OF_A_KIND:
            messages[-1] += f" (And {len(found) - _MOST_OF_A_KIND} more like it.)"
    return messages


def _links(tables: dict[str, Rows]) -> set[tuple[str, str]]:
    return {ends for name in ("lines", "interconnectors") for ends in tables[name].tuples("from_bus", "to_bus")}


def _first_mentions(rows: Rows) -> dict[str, str]:
    first_rows = dict(zip(reversed(rows.values("bus")), reversed(rows.numbers), strict=True))
    return {bus: place(rows.source, number, "bus") for bus, number in sorted(first_rows.items(), key=itemgetter(1))}


def reached_and_not(tables: dict[str, Rows]) -> tuple[set[str], dict[str, str]]:
    """Return the buses that a line or an interconnector reaches, and the others with their first mention."""
    reached = {bus for ends in _links(tables) for bus in ends}
    of_units = _first_mentions(tables["units"])
    mentions = of_units | _first_mentions(tables["storage"]) | _first_mentions(tables["demand"]) | of_units
    return reached, {bus: where for bus, where in mentions.items() if bus not in reached}


def _unreached_buses(tables: dict[str, Rows]) -> list[str]:
    reached, unreached = reached_and_not(tables)
    if not reached and len(unreached) == 1:
        return []
    return [
        f"{where}: no line reaches bus {quoted(bus)}, so it is an island."
        + (did_you_mean(bus, reached) if count < _MOST_OF_A_KIND else "")
        for count, (bus, where) in enumerate(unreached.items())
    ]


def _stranded_demand(tables: dict[str, Rows]) -> list[str]:
    links, mentions, supplied = _links(tables), _first_mentions(tables["demand"]), set(tables["units"].values("bus"))
    supplied |= set(tables["storage"].values("bus"))
    stranded = [island for island in islands(mentions, links) if len(island) > 1 and supplied.isdisjoint(island)]
    return [
        f"{mentions[island[0]]}: the island of buses {', '.join(map(quoted, sorted(island)[:8]))}"
        f"{', ...' if len(island) > 8 else ''} has no unit, so its demand goes unserved."
        for island in stranded
    ]


def _units_without_blocks(tables: dict[str, Rows]) -> list[str]:
    units, supplied = tables["units"], set(tables["supply"].values("unit"))
    return [
        f"{place(units.source, number, 'unit')}: {quoted(unit)} has no block in {tables['supply'].source}."
        for number, unit in units.numbered("unit")
        if unit not in supplied
    ]


def _nearly_the_company(tables: dict[str, Rows], company: str) -> list[str]:
    """Find owners whose name is nearly the company's. A store or a consumer with a misspelt owner would quietly be a
    rival's."""
    known = {*tables["units"].values("owner"), company, None}
    return [
        f"{place(rows.source, rows.numbers[rows.values('owner').index(owner)], 'owner')}: {quoted(owner)} is not the "
        f"company.{hint}"
        for rows in (tables["storage"], tables["demand"])
        for owner in dict.fromkeys(rows.values("owner"))
        if owner not in known and (hint := did_you_mean(owner, [company]))
    ]


def _falling_prices(case: views.Tables, supply: Rows) -> list[str]:
    """Warn of blocks whose prices fall. A plant's stable output runs first, so its blocks need no warning."""
    units, blocks = views.units_as_stated(case), views.in_turn(case.supply.assign(row=supply.numbers))
    is_a_plants = blocks["unit"].isin(units.loc[units["own"] & (units["min_stable_output"] > 0), "unit"])
    falls = blocks[blocks["is_dearer"] & ~is_a_plants].drop_duplicates("unit")
    return [
        f"{place(supply.source, number, 'price')}: the price of unit {quoted(unit)} falls from "
        f"{before:g} to {after:g}. The cheaper block runs first, whatever its name."
        for number, unit, before, after in falls[["row", "unit", "price", "cheapest_later"]].itertuples(index=False)
    ]


def _ramps_against_availability(tables: dict[str, Rows], periods: int, hours: float) -> list[str]:
    availability, varying = tables["availability"], set(tables["availability"].values("unit"))
    ramps = [
        (unit, ramp, sign, verb, limit)
        for unit, *limits in tables["units"].tuples("unit", "ramp_down", "ramp_up")
        for ramp, sign, verb, limit in zip(("ramp_down", "ramp_up"), (-1, 1), ("falls", "rises"), limits, strict=True)
        if unit in varying and limit is not None
    ]
    if not ramps or tables["scenarios"].numbers:
        return []
    factors = {(unit, t): (n, factor) for n, unit, t, factor in availability.numbered("unit", "period", "factor")}
    sizes: dict[tuple[str, int | None], float] = defaultdict(float)
    for unit, t, quantity in tables["supply"].tuples("unit", "period", "quantity"):
        sizes[unit, t] += quantity

    def available(unit: str, period: int) -> float:
        _, factor = factors.get((unit, period), factors.get((unit, None), (None, 1.0)))
        return (sizes[unit, period] + sizes[unit, None]) * factor

    found = []
    for unit, ramp, sign, verb, limit in ramps:
        changes = ((t, sign * (available(unit, t) - available(unit, t - 1))) for t in range(2, periods + 1))
        if clash := next(((t, mw) for t, mw in changes if mw > limit * hours + 1e-9), None):
            period, change = clash
            number, _ = factors.get((unit, period), (None, 1.0))
            found.append(
                f"{place(availability.source, number, 'factor')}: the availability of unit {quoted(unit)} {verb} "
                f"by {change:g} MW into period {period}, which contradicts its {ramp} of {limit:g}. The ramp "
                f"holds, so the unit cannot use all that is available in period {period - (sign < 0)}."
            )
    return found


def is_about_islands(warning: str) -> bool:
    return "so it is an island." in warning or "has no unit, so its demand goes unserved." in warning


def doubtful_input(tables: dict[str, Rows], settings: Settings, is_fleet: bool) -> list[str]:
    has_an_angle_limit = "angle_limit" in settings.model_fields_set
    return a_few_of_each(
        lookalikes(list(tables.values()), ("owner", "bus")) or _misspelt_names(tables, settings.strategic_owner),
        [] if has_an_angle_limit else _per_unit_susceptances(tables),
        _rows_of_totals(tables),
        _closed_lines(tables["lines"]),
        _profiles_with_gaps(tables["availability"], settings.periods),
        [] if is_fleet else _tables_cut_short(tables, settings.periods),
    )


def _misspelt_names(tables: dict[str, Rows], company: str) -> list[str]:
    """Find names that are nearly another's. A misspelt company would be a rival, and a misspelt bus an island."""
    found = []
    for rows in (tables["units"], tables["storage"], tables["demand"]):
        for owner in set(rows.values("owner")) - {None, company}:
            if _meant(owner, [company], _ALIKE_OWNERS):
                where = place(rows.source, rows.numbers[rows.values("owner").index(owner)], "owner")
                found.append(
                    f"{where}: {quoted(owner)} is not the company. Did you mean {quoted(company)}? If it is a rival, "
                    "give it a name that differs more."
                )
    reached, unreached = reached_and_not(tables)
    for bus, where in islice(unreached.items(), _MOST_TRIED):
        if meant := _meant(bus, reached, _ALIKE_BUSES):
            found.append(
                f"{where}: no line reaches bus {quoted(bus)}. Did you mean {quoted(meant)}? If it is an island, "
                "give it a name that differs more."
            )
    return found


def _meant(name: str, known: Collection[str], likeness: float) -> str | None:
    """Return the name of which this is a misspelling. Those of a series, such as Firm 1 or Zone B, are none."""
    match = nearest(name, known, cutoff=likeness)
    if match is None or re.findall(r"\d+", name) != re.findall(r"\d+", match):
        return None
    return None if _without_labels(name) == _without_labels(match) else match


def _without_labels(name: str) -> str:
    return re.sub(r"(?<=[a-z\W_])[A-Z]{1,3}$|[\W_]+[a-z]$", "", name).strip(" -_")


def _per_unit_susceptances(tables: dict[str, Rows]) -> list[str]:
    lines = tables["lines"]
    if not lines.numbers:
        return []
    largest_block = min(max(tables["demand"].values("quantity")), sum(tables["supply"].values("quantity")))
    suspects = [
        (number, susceptance)
        for number, susceptance, capacity in lines.numbered("susceptance", "capacity")
        if min(capacity or largest_block, 10 * largest_block) > _WIDEST_USUAL_ANGLE * abs(susceptance)
    ]
    if len(suspects) < _SUSPECT_SHARE * len(lines.numbers):
        return []
    number, susceptance = suspects[0]
    return [
        f"{place(lines.source, number, 'susceptance')}: {susceptance:g} MW per radian is so low that the default limit "
        "of π on angles may bind first. If the column is in per unit, multiply it by the base, often 100 MVA. Or state "
        'angle_limit in the settings, as radians or "none".'
    ]


def _rows_of_totals(tables: dict[str, Rows]) -> list[str]:
    found = []
    for rows in (rows for rows in tables.values() if rows.table.key):
        column = rows.table.columns[0].name
        for name in sorted(name for name in set(rows.values(column)) if name.lower().rstrip(":") in _TOTALS):
            if len(set(rows.values(column))) > 1:
                where = place(rows.source, rows.numbers[rows.values(column).index(name)], column)
                found.append(f"{where}: {quoted(name)} looks like a row of sums. Delete it, or rename the {column}.")
    return found


def _closed_lines(lines: Rows) -> list[str]:
    return [
        f"{place(lines.source, number, 'capacity')}: 0 would hold the flow at zero and tie the two angles together. "
        "Leave it empty for no limit, or remove the row for a line out of service."
        for number, capacity in lines.numbered("capacity")
        if capacity == 0
    ]


def _profiles_with_gaps(rows: Rows, periods: int) -> list[str]:
    """Find profiles that lack periods. A period that is left out has the factor 1, which is right for outages and wrong
    for wind or sun."""
    covered, factors = defaultdict(set), defaultdict(set)
    for unit, period, factor in rows.tuples("unit", "period", "factor"):
        covered[unit].add(period)
        factors[unit].add(factor)
    return [
        f"{place(rows.source, rows.numbers[rows.values('unit').index(unit)], 'period')}: the profile of unit "
        f"{quoted(unit)} lacks period {min(set(range(1, periods + 1)) - held)}. Give it a factor in every period."
        for unit, held in covered.items()
        if None not in held and len(held) < periods and min(len(held), len(factors[unit])) >= _FACTORS_OF_A_PROFILE
    ]


def _tables_cut_short(tables: dict[str, Rows], periods: int) -> list[str]:
    found = []
    for rows in (tables["supply"], tables["demand"]):
        if None not in (present := set(rows.values("period"))) and 0 < max(present, default=0) < periods:
            found.append(
                f"{rows.source}: its rows end in period {max(present)} of {periods}. Is it cut short? If there is "
                "nothing after that, add a row with the quantity 0 in the last period."
            )
    return found
