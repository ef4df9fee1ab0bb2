"""Published curves as cases. They are anonymous, so each zone's offers become one rival and its bids one consumer.

Rows that share a time are added up only once it is clear that they are different steps of one market: not another
auction's, not copies, and not running totals.
"""

import math
import re
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd

from ..case.case import Case, with_tables
from ..case.tables.grid import place
from ..case.tables.headers import energy_note, squashed, unused
from ..case.tables.text import File
from ..case.tables.time_cells import HOUR, NIGHT
from ..errors import InputError, did_you_mean, quoted
from .curve_table import Curves, CurvesSource, DayOfCurves, days_in, key_columns, read_curves
from .day import Day, in_shorter_periods, of_length
from .exchanges import EXCHANGES, JEPX, WHOLE_MARKET, Exchange
from .fleet import buses_of, with_fleet

_CURVE = ["slot", "zone", "sells"]
_OFFERED_AND_MATCHED = (("o", "c"), ("offered", "matched"), ("ofertada", "casada"))
_NAMES_A_BIDDER_OR_A_STEP = re.compile(
    r"(market|bidding)?(unit|plant|generator|consumer|asset|participant|agent|bidder|owner|company|portfolio|trader|"
    r"technology|tech|fuel|order|bid|offer|step|block|unidad)(id|code|name|no|number)?"
)
_TWICE = 1.7  # times the MW of the periods beside it
_MORE_REPEATS = 0.2  # in the share of the rows whose price stands in an earlier one
# By chance, step sizes rise along a curve of n prices once in n factorial. These are such odds.
_DOUBTFUL_ODDS, _SURE_ODDS = 4, 1000
_ODDS_OF_A_CORNER = 10  # a price that stands twice, and then its MW again at the next price
_NEARLY_ALL = 0.9
_OPTION = "Give --running-totals or --no-running-totals."
Zones = Literal["merged", "own"] | None
_MERGED = "--zones merged for one price in all zones"


def of_one_market(curves: Curves, warnings: list[str]) -> tuple[Curves, list[str]]:
    """Return the curves without the matched rows, if they have those beside the offered ones, and the warnings that
    then hold."""
    for name in curves.unknown:
        words = curves.unknown[name].str.strip().str.lower()
        for offered, matched in _OFFERED_AND_MATCHED:
            if set(words) == {matched}:
                raise InputError(
                    f"{curves.source}, {name}: all rows are matched ones, which end at the price. Give the "
                    "offered ones."
                )
            if set(words) == {offered, matched}:
                kept = words == offered
                curves = replace(curves, rows=curves.rows[kept], unknown=curves.unknown[kept].drop(columns=name))
                note = f"{curves.source}, {name}: the matched rows repeat offered ones, and are left out."
                return of_one_market(curves, [*(text for text in warnings if unused(name) not in text), note])
    rows = curves.rows.assign(slot=curves.rows.groupby(key_columns(curves), sort=False).ngroup())
    for name in curves.unknown.columns.drop(_bidder_columns(curves)):
        _check_that_it_splits_nothing(rows.assign(other=curves.unknown[name]), name, curves.source)
    return curves, warnings


def _bidder_columns(curves: Curves) -> list[str]:
    return [name for name in curves.unknown.columns if _NAMES_A_BIDDER_OR_A_STEP.fullmatch(squashed(name))]


def _check_that_it_splits_nothing(rows: pd.DataFrame, name: str, source: str) -> None:
    """Refuse an unknown column that splits the market. Its `other` values may not each have a market of their own, nor
    part rows of one price, unless they only number the steps."""
    sides = rows.groupby(["slot", "zone", "other"])["sells"].transform("nunique")
    by_market = rows.assign(sides=sides).groupby(["slot", "zone"])
    is_split, alike = (by_market["other"].transform("nunique") > 1) & (by_market["sides"].transform("min") > 1), _CURVE
    if not is_split.any():
        if not rows.drop_duplicates([*_CURVE, "price", "quantity", "other"]).duplicated([*_CURVE, "other"]).any():
            return
        alike = [*_CURVE, "price"]
        is_split = rows.groupby(alike)["other"].transform("nunique") > 1
    if is_split.any():
        _, told_apart = next(iter(rows[is_split].groupby(alike, sort=False)))
        first, second, *_ = told_apart.drop_duplicates("other").itertuples()
        raise InputError(
            f"{source}: column {quoted(name)} is not understood, and tells rows {first.row} and {second.row} apart "
            f"({quoted(first.other)} and {quoted(second.other)}), which have the same time, zone and side. If they "
            "belong to different auctions, keep one. If to different periods or zones, say so in those columns. If all "
            "are steps of one market, delete the column."
        )


def without_copies(curves: Curves, names: list[str], is_night: list[bool]) -> tuple[Curves, list[str]]:
    """Drop periods that are given more than once. The rows have a `slot`, which counts the periods of all days, and is
    their position in these lists."""
    rows = curves.rows
    figures, bidders = rows[[*_CURVE, "price", "quantity"]], curves.unknown.loc[rows.index, _bidder_columns(curves)]
    same = rows.groupby([column for table in (figures, bidders) for _, column in table.items()])
    rows = rows.assign(count=same["row"].transform("size"), turn=same.cumcount())
    _check_for_two_hours_in_one(rows, names, is_night, curves.source)
    copies = rows.groupby(["slot", "zone"])["count"].transform(np.gcd.reduce)
    is_a_copy = rows["turn"] >= rows["count"] // copies
    doubled, kept = sorted(set(rows.loc[is_a_copy, "slot"])), rows[~is_a_copy]
    _check_for_other_doubles(kept.assign(count=kept["count"] // copies[~is_a_copy]), names, curves.source)
    warnings = [
        f"{place(curves.source, rows.loc[is_a_copy, 'row'].min())}: every row of {names[first]}"
        + (f", and of {len(doubled) - 1} more periods," if len(doubled) > 1 else "")
        + " is there more than once. The copies are left out."
        for first in doubled[:1]
    ]
    return replace(curves, rows=kept.drop(columns=["count", "turn"])), warnings


def _check_for_two_hours_in_one(rows: pd.DataFrame, names: list[str], is_night: list[bool], source: str) -> None:
    mw = rows.groupby("slot")["quantity"].sum().reindex(range(len(names)), fill_value=0.0).to_numpy()
    rises, falls = np.flatnonzero(mw[1:] > _TWICE * mw[:-1]) + 1, np.flatnonzero(mw[:-1] > _TWICE * mw[1:])
    for first in rises.tolist():
        last = min(falls[falls >= first], default=None)
        if last is not None and all(is_night[first : last + 1]):
            raise InputError(
                f"{source}: {names[first]} has twice the MW of the hours beside it, as if the clocks went back there. "
                "Give the offsets from UTC, mark the hours as 3A and 3B, or number the periods through."
            )


def _check_for_other_doubles(rows: pd.DataFrame, names: list[str], source: str) -> None:
    """Refuse a period that is given in two versions. A second version of some periods shows as a jump in both their
    rows and their MW. Since a small market may jump too, their prices must repeat as well, or their rows stand in twice
    as many places of a sorted file."""
    places = rows["slot"].ne(rows["slot"].shift()).groupby(rows["slot"]).sum()
    is_in_two_places = (places == 2 * places.min()) & (places.min() <= 2)
    curves = (
        rows.assign(repeats=rows.duplicated([*_CURVE, "price"]))
        .groupby(["zone", "sells", "slot"])
        .agg(size=("row", "size"), mw=("quantity", "sum"), repeats=("repeats", "mean"), copies=("count", "min"))
    )
    comes_again = is_in_two_places[curves.index.get_level_values("slot")].to_numpy()
    for by in (1, -1):
        beside = curves.groupby(["zone", "sells"]).shift(by)
        jumps = (curves["size"] > _TWICE * beside["size"]) & (curves["mw"] > _TWICE * beside["mw"])
        repeats = curves["repeats"] > beside["repeats"] + _MORE_REPEATS
        sides = (jumps & (repeats | comes_again)).groupby(["slot", "zone"]).sum()
        one_side_copied = curves.index[jumps & repeats & (curves["copies"] > 1)]
        if doubled := [slot for slot, _ in sides.index[sides > 1]] + [slot for *_, slot in one_side_copied]:
            raise InputError(
                f"{source}: {names[min(doubled)]} has twice the rows and the MW of the period beside it, as if it were "
                "given twice. Keep one version of each period."
            )


def as_steps(curves: Curves, running_totals: bool | None) -> tuple[Curves, list[str]]:
    """Return the curves as step sizes, and any warnings. Unless the option or the header says what the quantities are,
    their shape must."""
    rows = curves.rows.assign(merit=curves.rows["price"].where(curves.rows["sells"], -curves.rows["price"]))
    rows = rows.sort_values([*_CURVE, "merit", "quantity"], kind="stable")
    steps = rows.groupby(_CURVE)["quantity"].diff()
    if running_totals is None:
        running_totals, warnings = (True, []) if curves.says_totals else _are_totals(rows, steps, curves.source)
    else:
        warnings = []
    if not running_totals:
        return curves, warnings
    if (steps < 0).any():
        raise InputError(
            f"{place(curves.source, rows.loc[steps < 0, 'row'].iloc[0], 'quantity')}: a running total falls here. "
            "Totals must grow as the price of supply rises, and as that of demand falls."
        )
    rows = curves.rows.assign(quantity=steps.fillna(rows["quantity"]).round(9))
    note = f"{curves.source}: the quantities are read as running totals, so a step is the rise from the price before."
    return replace(curves, rows=rows), [note]


def _are_totals(rows: pd.DataFrame, steps: pd.Series, source: str) -> tuple[bool, list[str]]:
    is_new_price = rows["merit"].ne(rows["merit"].shift()) | steps.isna()
    ends = rows[is_new_price.shift(-1, fill_value=True)]  # the last row at each price
    marks = rows[["date", *_CURVE]].assign(
        falls=steps < 0,
        rises=(ends.groupby(_CURVE)["quantity"].diff() > 0).reindex(rows.index, fill_value=False),
        corners=is_new_price & (steps == 0) & (~is_new_price & (steps > 0)).shift(fill_value=False),
    )
    curves = marks.groupby(["date", *_CURVE]).sum()
    log_odds = (curves["rises"] + 2).map(math.lgamma) + curves["corners"] * math.log(_ODDS_OF_A_CORNER)
    if curves["falls"].any():
        looks_so = ((curves["falls"] == 0) & (log_odds >= math.log(_SURE_ODDS))).groupby(["date", "sells"]).mean()
        for date, sells in looks_so.index[looks_so >= _NEARLY_ALL][:1]:
            raise InputError(
                f"{source}: the {'supply' if sells else 'demand'} of {date} looks like running totals, but the MW fall "
                f"in row {rows.loc[steps < 0, 'row'].iloc[0]}. Write all curves alike. If they are step sizes, give "
                "--no-running-totals."
            )
        return False, []
    odds = round(math.exp(min(log_odds.groupby("sells").max().sum(), math.log(_SURE_ODDS))))
    doubt = f"{source}: the MW never fall along a curve, so they may be running totals or step sizes."
    if _DOUBTFUL_ODDS <= odds < _SURE_ODDS:
        raise InputError(f"{doubt} {_OPTION}")
    return odds >= _SURE_ODDS, [f"{doubt} They are read as step sizes. {_OPTION}"] if 1 < odds < _SURE_ODDS else []


def of_the_fleets_price(curves: Curves, buses: list[str], zones: Zones, is_published: bool) -> tuple[Curves, str]:
    """Return the curves that count, and the fleet's zone if they are its own. The rows have a `slot`.

    An exchange has its own names for zones, and so has a table with rows for the whole market. Those are dropped."""
    rows, present = curves.rows, set(curves.rows["zone"])
    has_own_names, home = is_published or WHOLE_MARKET in present, ""
    if present == {WHOLE_MARKET} and not is_published and zones != "merged":
        _check_that_no_area_is_hidden(curves.source, buses)
    if not has_own_names and (len(present) == 1 or zones == "merged"):
        return curves, home
    if not has_own_names and zones is None:
        raise InputError(
            f"{curves.source}: it has several zones, and no borders between them. Give {_MERGED}, or --zones own for "
            "the fleet's zone alone. For borders, give a case for each day."
        )
    is_whole = rows["zone"] == WHOLE_MARKET
    if zones == "merged" or is_whole.all():
        is_kept = is_whole | ~is_whole.groupby(rows["slot"]).transform("any")
    else:
        home = _home([bus if bus in present else _area_of(bus) for bus in buses], present, curves.source)
        is_home = rows["zone"] == home
        is_kept = is_home | (is_whole & ~is_home.groupby(rows["slot"]).transform("any"))
    return replace(curves, rows=rows[is_kept].assign(zone=""), has_zones=False), home


def _area_of(bus: str) -> str:
    return next((area for exchange in EXCHANGES if (area := exchange.area_of(bus))), bus)


def _home(places: list[str], zones: set[str], source: str) -> str:
    """Return the one zone in which all the fleet stands."""
    zones = zones - {WHOLE_MARKET}
    for bus in sorted(set(places) - zones)[:1]:
        raise InputError(
            f"{source}: the market splits into zones, and the fleet's bus {quoted(bus)} is none of them."
            f"{did_you_mean(bus, zones)} Name one of {', '.join(sorted(zones))} as its bus, or give {_MERGED}."
        )
    if len(set(places)) > 1:
        raise InputError(
            f"{source}: the fleet stands in {' and '.join(sorted(set(places)))}, which have their own prices. Make a "
            f"fleet for each, or give {_MERGED}."
        )
    return places[0]


def _check_that_no_area_is_hidden(source: str, buses: list[str]) -> None:
    for area in [area for bus in buses if (area := JEPX.area_of(bus)) not in (None, WHOLE_MARKET)][:1]:
        raise InputError(
            f"{source}: it has only the system's curves, and a fleet in {area} is paid that area's price. Give JEPX's "
            f"own files, or {_MERGED}."
        )


def of_the_area(rows: pd.DataFrame, groups: pd.DataFrame | None, buses: list[str], source: str) -> pd.DataFrame:
    """Return one day of JEPX's curves, with those that hold the fleet's area under its name, and the system's.

    JEPX publishes no curves for an area that stands alone. It gets what the others leave of the system's, in rows that
    are marked `is_remainder`. Their shape is about right, and their price is not."""
    area = _home([JEPX.area_of(bus) or bus for bus in buses], set(JEPX.areas), source)
    is_whole = rows["zone"] == WHOLE_MARKET
    if groups is None or not _curves_in(rows[~is_whole]) <= _curves_in(groups):
        raise InputError(
            f"{source}: the market splits, and a fleet in {area} is paid that area's price. Give JEPX's "
            f"spot_splitting_areas_{rows['date'].iloc[0]:%Y%m%d}.csv beside the curves, or {_MERGED}."
        )
    numbers = groups[groups["area"] == area].drop_duplicates("period").set_index("period")["zone"]
    own = rows[rows["zone"] == rows["period"].map(numbers)]
    alone = rows[rows["period"].isin(set(rows.loc[~is_whole, "period"]) - set(own["period"]))]
    signed = alone.assign(quantity=alone["quantity"].where(alone["zone"] == WHOLE_MARKET, -alone["quantity"]))
    left = signed.groupby(["date", "period", "sells", "price"], as_index=False).agg({"row": "min", "quantity": "sum"})
    left = left.round({"quantity": 6}).query("quantity > 0").assign(is_repeat=False)
    parts = rows[is_whole], own.assign(zone=area), left.assign(zone=area)
    marked = (part.assign(is_remainder=part is parts[-1]) for part in parts if len(part))
    return pd.concat(marked, ignore_index=True)


def _curves_in(rows: pd.DataFrame) -> set[tuple[int, str]]:
    return set(zip(rows["period"], rows["zone"], strict=True))


def days_of_curves(
    source: CurvesSource | File, fleet: Case, running_totals: bool | None, zones: Zones
) -> tuple[list[Day], list[str]]:
    """Return a table's days with the fleet in each, and any warnings."""
    curves, warnings = of_one_market(*read_curves(source, fleet))
    found, strays = days_in(curves, fleet)
    periods = [(day, t, time) for day in found for t, time in enumerate(day.times, start=1)]
    curves = _with_slots(curves, found)
    names = [f"{day.date}, {day.name_of(time)}" for day, _, time in periods]
    curves, copies = without_copies(curves, names, [time // HOUR in NIGHT for *_, time in periods])
    curves, totals = as_steps(curves, running_totals)
    warnings += strays + copies + totals
    if curves.in_mwh:
        warnings += [energy_note(curves.source, step / HOUR) for step in {day.step for day in found} - {HOUR}]
    # `import` writes the zone of the whole market, and no other exchange has bids at this price.
    exchange = JEPX if WHOLE_MARKET in set(curves.rows["zone"]) and curves.rows["price"].max() == JEPX.cap else None
    curves, area = of_the_fleets_price(curves, buses_of(fleet), zones, is_published=False)
    by_date = curves.rows.groupby("date")
    days = [_day(day, by_date.get_group(day.date), curves, fleet) for day in found]
    return [replace(day, exchange=exchange, area=area) for day in days], warnings


def day_of_an_exchange(curves: Curves, fleet: Case, exchange: Exchange, zones: Zones) -> Day:
    """Return one day of an exchange's curves. Its layout says what the rows are, so nothing is decided from the
    data."""
    (found,), _ = days_in(curves, fleet)
    curves, area = of_the_fleets_price(_with_slots(curves, [found]), buses_of(fleet), zones, is_published=True)
    return replace(_day(found, curves.rows, curves, fleet), exchange=exchange, area=area)


def _with_slots(curves: Curves, days: list[DayOfCurves]) -> Curves:
    """Return each row with its `date`, its `period` in that day, and its `slot` among the periods of all days."""
    places = [(key, day.date, t) for day in days for t, key in enumerate(day.keys, start=1)]
    slots = {key: slot for slot, (key, _, _) in enumerate(places)}
    distinct = curves.rows[key_columns(curves)].drop_duplicates().itertuples(index=False, name=None)
    in_order = np.array([slots.get(key, -1) for key in distinct])
    rows = curves.rows.assign(slot=in_order[curves.rows.groupby(key_columns(curves), sort=False).ngroup()]).query(
        "slot >= 0"
    )
    dates, periods = (np.array([each[part] for each in places])[rows["slot"]] for part in (1, 2))
    return replace(curves, rows=rows.assign(date=dates, period=periods))


def _day(day: DayOfCurves, rows: pd.DataFrame, curves: Curves, fleet: Case) -> Day:
    for sells, side in ((True, "supply"), (False, "demand")):
        given = set(rows.loc[rows["sells"] == sells, "period"])
        if missing := next((t for t in range(1, len(day.keys) + 1) if t not in given), None):
            raise InputError(
                f"{curves.source}, {day.date}: {day.name_of(day.times[missing - 1])} has no {side}. Add its rows, or "
                "leave the day out."
            )
    hours, name = day.step / HOUR, str(day.date)
    rows = rows.assign(quantity=rows["quantity"] / (hours if curves.in_mwh else 1))
    zones = sorted(set(rows["zone"])) if curves.has_zones else buses_of(fleet)
    tables = _tables(rows if curves.has_zones else rows.assign(zone=zones[0]), zones, fleet)
    times = [start.isoformat(" ", "minutes") for start, _ in day.keys] if day.is_timed else []
    settings = {"periods": len(day.keys), "period_hours": hours, "format": 2, "reference_bus": None}
    market = with_tables(fleet, tables, times, name=name, **settings)
    numbered = () if day.is_timed else tuple(key[1:] for key in day.keys)
    unpriced = tuple(rows.loc[rows["is_remainder"], "period"].unique().tolist()) if "is_remainder" in rows else ()
    read = Day(name, market, day.date, numbered, is_of_curves=True, published=_published(rows), unpriced=unpriced)
    read = read if round(hours / fleet.period_hours) == 1 else in_shorter_periods(read, fleet.period_hours)
    return replace(read, case=with_fleet(read.case, of_length(fleet, read.case.periods, name)))


def _published(rows: pd.DataFrame) -> tuple[float, ...]:
    """Return each period's published price, which is NaN where zones that had their own prices were joined."""
    if "cleared" not in rows:
        return ()
    prices = rows.groupby("period")["cleared"]
    return tuple(prices.min().where(prices.nunique() == 1))


def _tables(rows: pd.DataFrame, zones: list[str], fleet: Case) -> dict[str, pd.DataFrame]:
    steps = rows.groupby(["sells", "zone", "period", "price"], as_index=False).agg(quantity=("quantity", "sum"))
    steps = steps[steps["quantity"] > 0]
    blocks = steps.groupby(["sells", "zone", "period"]).cumcount() + 1
    steps = steps.assign(block=blocks.astype("str"), bus=steps["zone"]).astype({"period": "Int64"})
    supply = steps[steps["sells"]].assign(unit=lambda steps: "offers in " + steps["bus"])
    demand = steps[~steps["sells"]].assign(consumer=lambda steps: "bids in " + steps["bus"])
    hub, *others = zones
    own_mw = [fleet.supply["quantity"], fleet.demand["quantity"], fleet.storage["power"], fleet.storage["charge_power"]]
    ample = steps.groupby("period")["quantity"].sum().max() + sum(column.sum() for column in own_mw)
    borders = pd.DataFrame({"from_bus": hub, "to_bus": others, "capacity": ample}).assign(interconnector=others)
    tables = {
        "units": supply[["unit", "bus"]].drop_duplicates().assign(owner=f"not {fleet.strategic_owner}"),
        "supply": supply,
        "demand": demand,
        "interconnectors": borders,
    }
    like_the_fleets = {name: getattr(fleet, name).dtypes for name in tables}
    return {
        name: tables[name].reindex(columns=kinds.index).astype(kinds.to_dict()).reset_index(drop=True)
        for name, kinds in like_the_fleets.items()
    }
