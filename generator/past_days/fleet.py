"""The company's fleet in past days: its place in each, its terms, its state at midnight, and the checks of all that."""

import datetime as dt
import hashlib
import math
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ..case import views
from ..case.case import Case, settings_of, with_tables
from ..case.scenarios import first_scenario
from ..case.schema import CASE_TABLES
from ..errors import InputError, did_you_mean, first_few, quoted
from ..market.matrix import Vector
from .day import Day, may_last, of_length, starts_of, usual_length
from .exchanges import Exchange

_NETWORK = ("lines", "interconnectors")
# The tables that hold rows of both the company and the others, with the column that says whose a row is.
_HOLDERS = dict.fromkeys(("units", "supply", "availability"), "unit") | {"demand": "consumer"}
_HOLDERS |= dict.fromkeys(("storage", "inflows"), "storage")
_OWNED_IN = {"unit": "units", "consumer": "demand", "storage": "storage"}
_PER_KWH = 300  # times the dearest cost, beyond which the prices are in other units
State = dict[str, tuple[float, float]]  # each plant's `initial_output` and `initial_hours`
_ROUNDING = 1e-6  # MW
_MOST_NAMED = 4


def fleet_of(case: Case) -> Case:
    """Return the company's units, stores, demand, costs, contracts and settings. Nothing of the others or the network
    is left."""
    case = first_scenario(case)
    own = {kind: _held_by(case.strategic_owner, case, kind) for kind in _OWNED_IN}
    tables = {name: _rows_of(getattr(case, name), kind, own[kind]) for name, kind in _HOLDERS.items()}
    return with_tables(case, tables | {name: getattr(case, name).iloc[:0] for name in _NETWORK}, case.times)


def with_fleet(day: Case, fleet: Case) -> Case:
    """Return the day's market with this fleet in place of the company's own. They must have the same periods."""
    tables = {name: getattr(day, name) for name in _NETWORK}
    for name, kind in _HOLDERS.items():
        replaced = _held_by(fleet.strategic_owner, day, kind) | set(getattr(fleet, _OWNED_IN[kind])[kind])
        of_the_day = getattr(day, name)
        parts = [table for table in (getattr(fleet, name), of_the_day[~of_the_day[kind].isin(replaced)]) if len(table)]
        tables[name] = pd.concat(parts, ignore_index=True) if parts else of_the_day.iloc[:0]
    of_the_network: dict[str, Any] = {"reference_bus": day.reference_bus, "angle_limit": day.angle_limit}
    of_the_network["parameters"] = {**fleet.parameters, **day.parameters}  # for templates: the day has its own
    return with_tables(fleet, tables, day.times, name=day.name, format=max(day.format, fleet.format), **of_the_network)


def buses_of(fleet: Case) -> list[str]:
    return sorted(
        {bus for table in (fleet.units, fleet.storage, fleet.demand, fleet.contracts) for bus in table["bus"]}
    )


def holdings(fleet: Case) -> set[tuple[str, str]]:
    """Return the kind and the name of each of a fleet's units, consumers and stores."""
    return {(kind, name) for kind, table in _OWNED_IN.items() for name in getattr(fleet, table)[kind]}


def _held_by(owner: str, case: Case, kind: str) -> set[str]:
    table = getattr(case, _OWNED_IN[kind])
    return set(table.loc[table["owner"] == owner, kind]) if "owner" in table else set()


def _rows_of(table: pd.DataFrame, kind: str, names: set[str]) -> pd.DataFrame:
    return table[table[kind].isin(names)].reset_index(drop=True)


def with_simple_bids(fleet: Case) -> Case:
    """Return the fleet with its limits its own to keep, unless it says that the operator keeps them."""
    if "operator_keeps_limits" in settings_of(fleet).model_fields_set:
        return fleet
    units = views.units_as_stated(fleet).query("own")
    must_offer_its_water = fleet.offer_cap is not None and (units["energy_limit"] < math.inf).any()
    if views.has_ramps_or_a_minimum(units).any() or len(views.plants(fleet)) or must_offer_its_water:
        return with_tables(fleet, {}, fleet.times, operator_keeps_limits=False)
    return fleet


def on_the_terms_of(exchange: Exchange | None, fleet: Case) -> Case:
    """Return the fleet with a tick and a floor that the exchange takes, and no higher cap than it has."""
    if exchange is None:
        return fleet
    finer, coarser = sorted((fleet.offer_tick, exchange.tick))
    if not round(coarser / finer, 6).is_integer():
        raise InputError(
            f"{fleet.name}, offer_tick: {exchange.name} takes prices in steps of {exchange.tick:g} per MWh. Give a "
            f"multiple of that in place of {fleet.offer_tick:g}, or leave it out."
        )
    floor = max(exchange.floor, -math.inf if fleet.offer_floor is None else fleet.offer_floor)
    cap = None if fleet.offer_cap is None else min(fleet.offer_cap, exchange.cap)
    if floor > (exchange.cap if cap is None else cap):
        raise InputError(
            f"{fleet.name}: its offer_floor and offer_cap leave none of the prices that {exchange.name} takes, from "
            f"{exchange.floor:g} to {exchange.cap:g} per MWh."
        )
    return with_tables(fleet, {}, fleet.times, offer_tick=coarser, offer_floor=floor, offer_cap=cap)


def check_units_of_costs(fleet: Case, usual_price: float, exchange: Exchange | None) -> None:
    dearest = float(fleet.supply["price"].max())
    if 0 < dearest < max(usual_price / _PER_KWH, exchange.least_cost if exchange else 0.0):
        raise InputError(
            f"{fleet.name}, supply: its dearest block costs {dearest:g}, and the market's prices lie near "
            f"{usual_price:,.0f} per MWh. If the costs are per kWh, multiply them by 1,000. If they are next to "
            "nothing, write 0."
        )


def state_after(fleet: Case, outputs: dict[str, Vector]) -> State:
    """Return the state after these MW by period. Hours beyond a plant's least time on or off do not count."""
    state = {}
    for plant in views.plants(fleet).to_dict("records"):
        path = outputs.get(plant["unit"], np.zeros(fleet.periods))
        switches = np.flatnonzero(np.diff(np.r_[plant["initial_output"], path] > _ROUNDING))
        periods, before = (len(path) - int(switches[-1]), 0.0) if len(switches) else (len(path), plant["initial_hours"])
        hours = min(before + periods * fleet.period_hours, max(plant["min_up_hours"], plant["min_down_hours"]))
        state[plant["unit"]] = round(float(path[-1]), 6) + 0.0, hours
    return state


def starting_from(state: State, case: Case) -> Case:
    """Return the case with its plants in this state before the first period."""
    if not state:
        return case
    units = case.units.copy()
    for at, column in enumerate(("initial_output", "initial_hours")):
        given = units[column] if column in units else [math.nan] * len(units)
        units[column] = [
            state[name][at] if name in state else old for name, old in zip(units["unit"], given, strict=True)
        ]
    return with_tables(case, {"units": units}, case.times)


def plants_at_midnight(fleet: Case, plan: pd.DataFrame) -> dict[str, Any]:
    """Return the entry of a summary that says how the plan leaves each plant, if the fleet has any."""
    rows = dict(list(plan.groupby("unit")))
    state = state_after(fleet, {str(name): each["most_mw"].to_numpy() for name, each in rows.items()})
    left = {
        name: {
            "least_mw": abs(float(rows[name]["least_mw"].iloc[-1])) if most else 0.0,
            "most_mw": most,
            "hours": hours,
        }
        for name, (most, hours) in state.items()
    }
    return {"at_midnight": left} if left else {}


def fingerprint(case: Case) -> str:
    """Return a digest that is equal for cases that differ only in name and times."""
    digest = hashlib.sha256(settings_of(case).model_dump_json(exclude={"name"}).encode())
    for table in CASE_TABLES:
        digest.update(pd.util.hash_pandas_object(getattr(case, table.name), index=False).to_numpy().tobytes())
    return digest.hexdigest()


def check_days(days: list[Day]) -> list[str]:
    """Refuse days that do not go together, and return any warnings."""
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
    return (
        [f"With no date to tell by, {first_few(undated, _MOST_NAMED)} is taken for a change of clocks."]
        if undated
        else []
    )


def _check_order(days: list[Day]) -> list[str]:
    seen: dict[object, Day] = {}
    for day in days:
        if (earlier := seen.setdefault(day.date or day.name, day)) is not day:
            also = f", also as {earlier.name}" if earlier.name != day.name else ""
            raise InputError(f"{day.name}: this day is given twice{also}. Give each day once, under its own name.")
    dated, gaps = [(day.date, day.name) for day in days if day.date], []
    for (before, earlier_name), (date, name) in pairwise(dated):
        if date < before:
            raise InputError(
                f"{name}: it is given after {earlier_name}, so the days are out of order. Give the oldest first."
            )
        if (date - before).days > 1 and len(dated) == len(days):
            gaps.append(f"between {before} and {date}")
    return [f"Days are missing {first_few(gaps, _MOST_NAMED)}. The days that are given are used."] if gaps else []


def _copies(days: list[Day]) -> list[str]:
    first_with: dict[str, str] = {}
    copies = [
        f"{day.name} repeats {first}"
        for day in days
        if (first := first_with.setdefault(fingerprint(day.case), day.name)) != day.name
    ]
    return (
        [f"{first_few(copies, _MOST_NAMED)}, in every figure. Gains on such days look better than they are."]
        if copies
        else []
    )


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
    return (
        [f"The days have different zones: {first_few(lacking, _MOST_NAMED)}. Nothing trades there then."]
        if lacking
        else []
    )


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
    """Return those that more than the company's units stand at."""
    rivals = case.units.loc[case.units["owner"] != case.strategic_owner, "bus"]
    ends = [table[end] for table in (case.lines, case.interconnectors) for end in ("from_bus", "to_bus")]
    others = [table.loc[~views.is_the_companys(case, table), "bus"] for table in (case.demand, case.storage)]
    return {bus for column in (rivals, *others, *ends) for bus in column.unique()}
