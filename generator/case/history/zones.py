"""Which of the published curves set the price that the fleet is paid, where a market has several zones."""

from dataclasses import replace
from typing import Literal

import pandas as pd

from ...errors import InputError, did_you_mean, quoted
from .curve_table import Curves
from .exchanges import EXCHANGES
from .exchanges.jepx import JEPX
from .exchanges.layout import WHOLE_MARKET

Zones = Literal["merged", "own"] | None
_MERGED = "--zones merged for one price in all zones"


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
    for place in sorted(set(places) - zones)[:1]:
        raise InputError(
            f"{source}: the market splits into zones, and the fleet's bus {quoted(place)} is none of them."
            f"{did_you_mean(place, zones)} Name one of {', '.join(sorted(zones))} as its bus, or give {_MERGED}."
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
