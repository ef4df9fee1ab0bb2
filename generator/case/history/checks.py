"""What is wrong or doubtful in a run of days."""

import datetime as dt
import hashlib
from itertools import pairwise

import pandas as pd

from ...errors import InputError, did_you_mean, quoted
from .. import views
from ..case import Case, settings_of, with_tables
from ..schema import CASE_TABLES
from .clocks import may_last
from .day import Day, of_length, starts_of, usual_length
from .fleet import fleet_of, holdings

_MOST_NAMED = 4


def fingerprint(case: Case) -> str:
    """Equal for cases that differ only in name and times."""
    digest = hashlib.sha256(settings_of(case).model_dump_json(exclude={"name"}).encode())
    for table in CASE_TABLES:
        digest.update(pd.util.hash_pandas_object(getattr(case, table.name), index=False).to_numpy().tobytes())
    return digest.hexdigest()


def check_days(days: list[Day]) -> list[str]:
    """Returns the warnings."""
    first = days[0]
    for day in days:
        if day.case.period_hours != first.case.period_hours:
            raise InputError(
                f"{day.name}: its periods last {60 * day.case.period_hours:g} minutes, and those of {first.name} "
                f"{60 * first.case.period_hours:g}. Give days with periods of one length."
            )
        if usual_length(day.case) != usual_length(first.case):
            of_length(day.case, first.case.periods, day.name)
    return _changes_of_clocks(days) + _check_order(days) + _copies(days) + _other_zones(days)


def _changes_of_clocks(days: list[Day]) -> list[str]:
    odd = [day for day in days if day.case.periods != usual_length(day.case)]
    for day in (day for day in odd if day.date):
        assert day.date is not None
        hours, starts = round(day.case.periods * day.case.period_hours), starts_of(day.case)
        # By a clock that changes, the day still runs from midnight to midnight. In UTC it does not.
        on_the_clock = bool(starts) and (starts[0].tzinfo is None or starts[0].utcoffset() != starts[-1].utcoffset())
        step = dt.timedelta(hours=day.case.period_hours)
        is_shown = on_the_clock and starts[0].time() == (starts[-1] + step).time()
        if not (is_shown and starts[0].tzinfo) and not (may_last(day.date, hours) and is_shown == on_the_clock):
            cause = "its times show no change of clocks" if may_last(day.date, hours) else "no clocks change so then"
            raise InputError(f"{day.name}: it has {hours} hours, but {cause}. Give the whole day, or leave it out.")
    undated = [day.name for day in odd if day.date is None]
    return [f"With no date to tell by, {_listed(undated)} is taken for a change of clocks."] * bool(undated)


def _check_order(days: list[Day]) -> list[str]:
    seen: dict[object, Day] = {}
    for day in days:
        if (earlier := seen.setdefault(day.date or day.name, day)) is not day:
            also = f", also as {earlier.name}" * (earlier.name != day.name)
            raise InputError(f"{day.name}: this day is given twice{also}. Give each day once, under its own name.")
    dated, gaps = [(day.date, day.name) for day in days if day.date], []
    for (before, earlier_name), (date, name) in pairwise(dated):
        if date < before:
            raise InputError(
                f"{name}: it is given after {earlier_name}, so the days are out of order. Give the oldest first."
            )
        if (date - before).days > 1 and len(dated) == len(days):
            gaps.append(f"between {before} and {date}")
    return [f"Days are missing {_listed(gaps)}. The days that are given are used."] * bool(gaps)


def _copies(days: list[Day]) -> list[str]:
    first_with: dict[str, str] = {}
    copies = [
        f"{day.name} repeats {first}"
        for day in days
        if (first := first_with.setdefault(fingerprint(day.case), day.name)) != day.name
    ]
    return [f"{_listed(copies)}, in every figure. Gains on such days look better than they are."] * bool(copies)


def _other_zones(days: list[Day]) -> list[str]:
    zones = {day.name: set(views.buses(day.case)) for day in days}
    every = set().union(*zones.values())
    lacking = [f"{name} lacks {quoted(min(every - own))}" for name, own in zones.items() if own != every]
    for (earlier, its), (later, own) in pairwise(zones.items()):
        if its.isdisjoint(own):
            raise InputError(
                f"{later}: its zones, such as {quoted(min(own))}, are not those of {earlier}, such as "
                f"{quoted(min(its))}. Give days of one market, with one name for each zone."
            )
    return [f"The days have different zones: {_listed(lacking)}. Nothing trades there then."] * bool(lacking)


def check_fleet(fleet: Case, days: list[Day]) -> None:
    """Refuse a fleet whose periods or buses are not those of the days."""
    if fleet.period_hours != days[0].case.period_hours:
        raise InputError(
            f"{fleet.name}: the fleet's periods last {60 * fleet.period_hours:g} minutes, and those of the days "
            f"{60 * days[0].case.period_hours:g}. Set its period_hours to theirs."
        )
    known = {bus for day in days for bus in _market_buses(day.case)}
    placed = [(f"unit {quoted(unit)}", bus) for unit, bus in zip(fleet.units["unit"], fleet.units["bus"], strict=True)]
    for kind, column, table in (("store", "storage", fleet.storage), ("consumer", "consumer", fleet.demand)):
        placed += [
            (f"{kind} {quoted(name)}", bus) for name, bus in dict(zip(table[column], table["bus"], strict=True)).items()
        ]
    placed += [("a contract", bus) for bus in fleet.contracts["bus"].unique()]
    if faults := [
        f"{fleet.name}: {what} is at bus {quoted(bus)}, which no day has.{did_you_mean(bus, known)}"
        for what, bus in placed
        if bus not in known
    ]:
        raise InputError(*faults)


def check_one_company(fleet: Case, days: list[Day]) -> None:
    """Refuse days whose own company would stay in the market beside the fleet, under another name."""
    for day in (day for day in days if day.case.strategic_owner != fleet.strategic_owner):
        if staying := sorted(holdings(fleet_of(day.case)) - holdings(fleet)):
            raise InputError(
                f"{day.name}: its company is {quoted(day.case.strategic_owner)}, and the fleet's is "
                f"{quoted(fleet.strategic_owner)}, so {quoted(staying[0][1])} would count as a rival's. If they are "
                "one company, give them one name. If not, give --own-offers none."
            )


def fleet_of_all(days: list[Day]) -> Case:
    """Return the fleet that all these days have, in a day of the usual length. If they differ, none is tomorrow's."""
    usual = [day for day in days if day.case.periods == usual_length(day.case)] or days[-1:]
    fleets = {day.name: fleet_of(day.case) for day in usual}
    stated = {name: _as_stated(fleet) for name, fleet in fleets.items()}
    *earlier, last = stated
    for name in reversed(earlier):
        if differing := [part for part, values in stated[last].items() if values != stated[name][part]]:
            raise InputError(
                f"The company's {' and '.join(differing)} on {last} differ from those on {name}, so the days do not "
                "say what it has tomorrow. Give that as --fleet CASE. A past day's case will do."
            )
    return with_tables(of_length(fleets[last], usual_length(fleets[last]), last), {}, [])


def _as_stated(fleet: Case) -> dict[str, object]:
    """Return what a fleet is, in a form that the order of its rows does not change."""
    tables = {
        "units": views.units_as_stated(fleet),
        "blocks or availability": views.supply_blocks(fleet)[["unit", "period", "quantity", "price"]],
        "bids": views.demand_blocks(fleet)[["consumer", "bus", "period", "quantity", "price"]],
        "stores": views.stores(fleet),
        "inflows": views.in_every_period(fleet.inflows, fleet.periods),
        "contracts": views.in_every_period(fleet.contracts, fleet.periods),
    }
    settings = settings_of(fleet).model_dump(exclude={"name", "format", "reference_bus", "angle_limit", "parameters"})
    own = {name: table.filter(regex="^(?!param_)") for name, table in tables.items()}
    return {name: sorted(map(repr, table.to_numpy().tolist())) for name, table in own.items()} | {"settings": settings}


def _market_buses(case: Case) -> set[str]:
    """Those that more than the company's units stand at."""
    rivals = case.units.loc[case.units["owner"] != case.strategic_owner, "bus"]
    ends = [table[end] for table in (case.lines, case.interconnectors) for end in ("from_bus", "to_bus")]
    others = [table.loc[~views.is_the_companys(case, table), "bus"] for table in (case.demand, case.storage)]
    return {bus for column in (rivals, *others, *ends) for bus in column.unique()}


def _listed(texts: list[str]) -> str:
    return ", ".join(texts[:_MOST_NAMED]) + f" and {len(texts) - _MOST_NAMED} more" * (len(texts) > _MOST_NAMED)
