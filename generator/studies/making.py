"""The library's `scenarios`: a case whose scenarios are past days, or are drawn around a forecast."""

import math
import numbers
import os
from collections.abc import Collection, Hashable, Iterable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..case import views
from ..case.case import Case, settings_of
from ..case.files import named_after, save_case
from ..case.schema import MOST_BLOCKS, MOST_ROWS, MOST_SCENARIOS
from ..defaults import AVAILABILITY_ERROR, DEMAND_ERROR, OUTAGE_RATE, PRICE_ERROR, SCENARIO_COUNT
from ..errors import InputError, check_number, check_path, check_type, quoted
from ..importers.common import Notes
from ..pipeline.run import CaseSource, PathLike, as_case

_PERSISTENCE = 0.9  # the correlation of an error with that of the hour before
_HOURS_OF_AN_OUTAGE = 48  # on average
_UNIT_DATA = ["bus", "ramp_up", "ramp_down", "energy_limit", "min_output", "initial_output"]


class _Draws:
    def __init__(self, case: Case, seed: int) -> None:
        self.chance, self.periods, self.hours = np.random.default_rng(seed), case.periods, case.period_hours

    def factors(self, spread: float, count: int) -> NDArray[np.float64]:
        """Return one plus an error that persists, by period and item."""
        errors, kept = self.chance.standard_normal((self.periods, count)), _PERSISTENCE**self.hours
        for t in range(1, self.periods):
            errors[t] = kept * errors[t - 1] + math.sqrt(1 - kept**2) * errors[t]
        return np.maximum(1 + spread * errors, 0.0)

    def outages(self, rate: float, count: int) -> NDArray[np.bool_]:
        """Draw outages. Now and then a unit's state is drawn afresh, so the rate holds in every period."""
        out = self.chance.random((self.periods, count)) < rate
        stays = self.chance.random((self.periods, count)) < math.exp(-self.hours / _HOURS_OF_AN_OUTAGE)
        for t in range(1, self.periods):
            out[t] = np.where(stays[t], out[t - 1], out[t])
        return out


def drawn(case: Case, count: int, seed: int, demand: float, price: float, outage: float, availability: float) -> Case:
    """Draw scenarios around a forecast. The errors are standard deviations, as shares. The first scenarios do not
    depend on the count."""
    if len(case.scenarios):
        raise InputError(f"{case.name}: the case has scenarios already. Draw around a plain forecast.")
    units, own = pd.Index(case.units["unit"]), views.own_units(case)
    is_bought = views.is_the_companys(case, case.demand)
    bids = views.in_every_period(case.demand[~is_bought], case.periods)
    rivals, weather = (
        views.in_every_period(table[~table["unit"].isin(own)], case.periods)
        for table in (case.supply, case.availability)
    )
    _check_size(count, len(bids), len(rivals))
    # A unit that must ramp down from its initial output cannot be gone at once.
    may_fail = ~(views.units(case)["initial_output"].notna() & case.units["ramp_down"].notna()).to_numpy()
    offer_at, weather_at = (
        (table["period"].to_numpy() - 1, units.get_indexer(table["unit"])) for table in (rivals, weather)
    )
    draws, names = _Draws(case, seed), [f"s{number}" for number in range(1, count + 1)]
    decimals = 4 - math.floor(math.log10(case.offer_tick))  # far finer than the tick, so that ties stay rare
    parts = {
        name: [table[table["unit"].isin(own)]]
        for name, table in (("supply", case.supply), ("availability", case.availability))
    }
    parts["demand"] = [case.demand[is_bought]]
    for name in names:
        wanted = bids["quantity"] * draws.factors(demand, 1)[bids["period"] - 1, 0]
        asked = rivals["price"] * draws.factors(price, len(units))[offer_at]
        sizes = rivals["quantity"] * ~(draws.outages(outage, len(units)) & may_fail)[offer_at]
        factors = weather["factor"] * draws.factors(availability, len(units))[weather_at]
        parts["demand"].append(bids.assign(quantity=wanted.round(6), scenario=name))
        parts["supply"].append(rivals.assign(quantity=sizes, price=asked.round(decimals), scenario=name))
        parts["availability"].append(weather.assign(factor=factors.clip(upper=1).round(6), scenario=name))
    return case.replace(scenarios=pd.DataFrame({"scenario": names}), **joined(parts))


def _check_size(count: int, *rows: int) -> None:
    most = min(MOST_ROWS // max(*rows, 1), MOST_BLOCKS // max(sum(rows), 1))
    if count > most:
        raise InputError(
            f"count: {count:,} scenarios of this case are beyond the limit on rows. Draw at most {most:,}."
        )


def joined(parts: dict[str, list[pd.DataFrame]]) -> dict[str, pd.DataFrame | None]:
    filled = {name: [table for table in tables if len(table)] for name, tables in parts.items()}
    return {name: pd.concat(tables, ignore_index=True) if tables else None for name, tables in filled.items()}


class _Names:
    """`_Names` keeps the names of one kind apart across days. A case has one bus and one set of limits for a name. So
    what has others on a later day gets a new name there."""

    def __init__(self, kind: str) -> None:
        self.kind = kind
        self.versions: dict[str, dict[Hashable, str]] = {}

    def on(self, day: str, table: pd.DataFrame, fixed: list[str]) -> dict[str, str]:
        """Map the day's names to the case's."""
        rows = table.drop_duplicates(self.kind)[[self.kind, *fixed]]
        names = {}
        for name, *data in rows.astype(object).where(rows.notna(), None).itertuples(index=False):
            versions = self.versions.setdefault(name, {})
            names[name] = versions.setdefault(tuple(data), f"{name} ({day})" if versions else name)
        return names

    def notes(self, what: str) -> list[str]:
        changed = [list(versions.values()) for versions in self.versions.values() if len(versions) > 1]
        return [
            f"{self.kind.capitalize()} {quoted(first)} has {what} on a later day, so there it is {quoted(second)}."
            + (f" The same holds for {len(changed) - 1} more." if len(changed) > 1 else "")
            for first, second, *_ in changed[:1]
        ]


def from_days(days: list[Case], without: Sequence[str] | str | None) -> Case:
    """Return a case with a scenario for each day. The company's units, demand and contracts, all stores, the network
    and the settings are the first day's."""
    first, own, names = days[0], views.own_units(days[0]), [day.name for day in days]
    names = names if len(set(names)) == len(names) else [f"{name} {n}" for n, name in enumerate(names, start=1)]
    tables = {"units": first.units, "supply": first.supply, "availability": first.availability}
    parts = {name: [table[table["unit"].isin(own)]] for name, table in tables.items()}
    parts |= {"demand": [first.demand[views.is_the_companys(first, first.demand)]], "interconnectors": []}
    units, consumers, borders = _Names("unit"), _Names("consumer"), _Names("interconnector")
    for name, day in zip(names, days, strict=True):
        if len(day.scenarios) or (day.periods, day.period_hours) != (first.periods, first.period_hours):
            raise InputError(
                f"{name}: each day must be a case without scenarios, with the periods of {quoted(names[0])}."
            )
        is_rival = (day.units["owner"] != first.strategic_owner) & ~day.units["unit"].isin(own)
        rivals = units.on(name, views.units(day)[is_rival], _UNIT_DATA)
        parts["units"].append(_renamed(day.units, "unit", rivals))
        for table, column, renaming in (
            ("supply", "unit", rivals),
            ("availability", "unit", rivals),
            ("demand", "consumer", consumers.on(name, day.demand[~views.is_the_companys(first, day.demand)], ["bus"])),
            ("interconnectors", "interconnector", borders.on(name, day.interconnectors, ["from_bus", "to_bus"])),
        ):
            parts[table].append(_renamed(getattr(day, table), column, renaming).assign(scenario=name))
    parts["units"] = [pd.concat([table for table in parts["units"] if len(table)]).drop_duplicates("unit")]
    lines = _lines_to_every_bus(days)
    differing = Notes(without)
    for name, day in zip(names, days, strict=True):
        if not _are_among(day.lines, lines) or not _are_among(_between(lines, views.buses(day)), day.lines):
            differing.add("All scenarios have the same lines, and these days have others", name, part="other-lines")
        if not (day.storage.equals(first.storage) and day.inflows.equals(first.inflows)):
            differing.add("All scenarios have the same stores, and these days have others", name, part="other-stores")
    left_out = [*filter(None, [settings_of(first).left_out]), *differing.left_out()]
    case = first.replace(scenarios=pd.DataFrame({"scenario": names}), lines=lines, left_out=left_out, **joined(parts))
    notes = units.notes("another bus or other limits") + consumers.notes("another bus") + borders.notes("other ends")
    case.warnings = notes + case.warnings
    return case


def _are_among(rows: pd.DataFrame, others: pd.DataFrame) -> bool:
    """Return whether each of these lines is one of the others, under any name."""
    return {*map(repr, rows.drop(columns="line").to_numpy().tolist())} <= {
        *map(repr, others.drop(columns="line").to_numpy().tolist())
    }


def _between(lines: pd.DataFrame, buses: Collection[str]) -> pd.DataFrame:
    return lines[lines["from_bus"].isin(buses) & lines["to_bus"].isin(buses)]


def _renamed(table: pd.DataFrame, column: str, names: dict[str, str]) -> pd.DataFrame:
    """Return only the rows that have one of these names."""
    kept = table[table[column].isin(names)]
    return kept.assign(**{column: kept[column].map(names)})


def _lines_to_every_bus(days: list[Case]) -> pd.DataFrame:
    """Return the first day's lines, and those of later days that reach a bus which was not there before."""
    lines, buses = days[0].lines, set(views.buses(days[0]))
    for day in days[1:]:
        new = day.lines.drop(_between(day.lines, buses).index)
        if len(new):
            names = new["line"].where(~new["line"].isin(lines["line"]), new["line"] + f" ({day.name})")
            lines = pd.concat([*([lines] if len(lines) else []), new.assign(line=names)], ignore_index=True)
        buses |= set(views.buses(day))
    return lines


def scenarios(
    cases: CaseSource | Sequence[CaseSource],
    *,
    count: int | None = None,
    seed: int | None = None,
    demand_error: float | None = None,
    price_error: float | None = None,
    outage_rate: float | None = None,
    availability_error: float | None = None,
    out: PathLike | None = None,
    force: bool = False,
    without: Sequence[str] | str | None = None,
) -> Case:
    """Return a case with scenarios: drawn around one forecast, or one for each of several past days.

    Args:
        cases: The forecast, or the days. The company's units are those of the first.
        count: How many to draw. By default 50.
        seed: The same seed draws the same scenarios. By default 0.
        demand_error, price_error, availability_error: Standard deviations, as shares, of all demand, of each rival's
            prices, and of each rival's availability. By default 0.03, 0.05 and 0.1.
        outage_rate: The chance that a rival's unit is out. By default 0.03.
        out: A new folder or workbook to write the case to.
        force: Replace a case that is there already.
        without: What may be left out of later days, such as `other-lines`. A refusal gives the names.

    Example:
        >>> len(pricemaker.scenarios("three-bus", count=5, seed=1).scenarios)
        5
    """
    check_path("out", out)
    check_type("cases", cases, Case | os.PathLike | Iterable, "a case or a list of cases")
    shares = {"demand_error": demand_error, "price_error": price_error, "outage_rate": outage_rate}
    shares["availability_error"] = availability_error
    for name, share in shares.items():
        check_number(name, share, at_least=0, at_most=1)
    for name, whole, least, most in (("count", count, 1, MOST_SCENARIOS), ("seed", seed, 0, 1e15)):
        check_type(name, whole, numbers.Integral | None, "a whole number")
        check_number(name, whole, at_least=least, at_most=most)
    days = [as_case(source) for source in ([cases] if isinstance(cases, Case | str | os.PathLike) else cases)]
    if len(days) == 1:
        usual = (DEMAND_ERROR, PRICE_ERROR, OUTAGE_RATE, AVAILABILITY_ERROR)
        errors = (default if share is None else share for share, default in zip(shares.values(), usual, strict=True))
        case = drawn(days[0], count or SCENARIO_COUNT, seed or 0, *errors)
    elif given := [name for name, value in (shares | {"count": count, "seed": seed}).items() if value is not None]:
        raise InputError(f"{given[0]}: it is for drawing around one forecast, and past days are taken as they are.")
    elif days:
        case = from_days(days, without)
    else:
        raise InputError("cases: give at least one.")
    if out is not None:
        case = named_after(case, Path(out))
        save_case(case, out, force)
    return case
