"""Input that can be read as it stands, but most likely means another market. It is refused, with the remedy."""

import re
from collections import defaultdict
from collections.abc import Collection
from itertools import islice

from ...errors import nearest, quoted
from ..settings import Settings
from ..tables.grid import place
from ..tables.names import lookalikes
from ..tables.rows import Rows
from .slips import a_few_of_each, reached_and_not

_WIDEST_USUAL_ANGLE = 1.5  # radians across one line at full load
_SUSPECT_SHARE = 0.3  # of all lines: a real network has a few weak ones, and one in per unit has little else
_TOTALS = ("total", "totals", "subtotal", "grand total", "total geral", "sum", "soma", "summe")
_FACTORS_OF_A_PROFILE = 3  # with fewer distinct ones, a unit's rows are taken for a list of its outages
_MOST_TRIED = 50
_ALIKE_OWNERS, _ALIKE_BUSES = 0.85, 0.75  # rivals are many, and islands rare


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
    """A misspelt company would be a rival, and a misspelt bus an island."""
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
    """A period that is left out has the factor 1, which is right for outages and wrong for wind or sun."""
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
