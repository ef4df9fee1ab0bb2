"""EPEX SPOT's aggregated curves: running totals by the hour or the quarter, with a straight line between points."""

import numpy as np
import pandas as pd

from .layout import WHOLE_MARKET, Exchange, Layout, Read, Sheet, check_rising, cut_short

_SIDES = {"sell": True, "sale": True, "purchase": False, "buy": False}
_CURVE = ["date", "period", "sells"]
_TICK, _LOT = 0.1, 0.1
EPEX = Exchange("EPEX", ("EUR", "GBP", "CHF"), "Europe/Berlin", _TICK, -500.0, 4000.0, {})
_MOST_STEPS_OF_A_LINE = 200


def _curves(sheet: Sheet) -> Read:
    hours = sheet.words(
        sheet.position("Hour"), lambda cell: int(cell.upper().rstrip("AB")) + cell.upper().endswith("B") / 2, "an hour"
    )
    rows = pd.DataFrame(
        {
            "row": sheet.cells.index,
            "date": sheet.dates(sheet.position("Date"), day_first=True),
            "period": hours,
            "zone": WHOLE_MARKET,
            "sells": sheet.words(sheet.position("Sale"), lambda cell: _SIDES[cell.lower()], "Sell or Purchase"),
            "price": sheet.numbers(sheet.position("Price")),
            "total": sheet.numbers(sheet.position("Volume")),
        }
    )
    quarters = 4 if any(cell.lower().startswith("quarter") for cell in sheet.header) else 1
    within = sheet.words(sheet.position("Quarter"), _quarter, "a quarter of the hour") if quarters > 1 else 1
    _check_the_last_curve(rows.assign(period=hours + within / 100), sheet.name)
    repeats = rows.loc[hours % 1 > 0].groupby("date")["period"].min()  # from 3B on, the hours are numbered through
    rows["period"] = ((hours + (hours >= rows["date"].map(repeats))).astype(int) - 1) * quarters + within
    rows = rows.assign(merit=rows["price"].where(rows["sells"], -rows["price"])).sort_values(
        [*_CURVE, "merit", "total"]
    )
    before = rows.groupby(_CURVE)[["price", "total"]].shift().fillna({"price": rows["price"], "total": 0.0})
    check_rising(rows, rows["total"] - before["total"], sheet.name)
    rows = rows.assign(start=before["price"], quantity=rows["total"] - before["total"]).query("quantity > 0")
    return Read(_in_steps(rows).drop(columns=["total", "merit", "start"]), 1 / quarters)


def _quarter(cell: str) -> int:
    """They may be numbered within each hour, or through the day."""
    return (int(cell.upper().lstrip("Q").rstrip("AB")) - 1) % 4 + 1


def _check_the_last_curve(rows: pd.DataFrame, name: str) -> None:
    """Each runs from the exchange's lowest price to its highest."""
    spans = rows.groupby(_CURVE, sort=False)["price"].agg(["min", "max"])
    if len(spans) > 2 and len(spans[:-1].drop_duplicates()) == 1 and len(spans.drop_duplicates()) > 1:
        raise cut_short(name, "its last curve does not span the prices that the others do")


def _in_steps(lines: pd.DataFrame) -> pd.DataFrame:
    """Each line from its `start` to its `price` becomes equal steps, about a tick apart."""
    counts = np.minimum((lines["price"] - lines["start"]).abs() / _TICK, lines["quantity"] / _LOT)
    counts = counts.round().clip(1, _MOST_STEPS_OF_A_LINE).astype(int)
    steps = lines.assign(count=counts).loc[lines.index.repeat(counts)]
    share = (steps.groupby(level=0).cumcount() + 0.5) / steps["count"]
    prices = (steps["start"] + share * (steps["price"] - steps["start"])).round(4)
    return steps.assign(price=prices, quantity=steps["quantity"] / steps["count"]).drop(columns="count")


_HEADER = r"Date\W+Week\W+Week ?Day\W+Hour\W+(Quarter ?hour\W+)?Price\W+Volume\W+Sale/Purchase"
LAYOUTS = (Layout(EPEX, "curves", _HEADER, "cp1252", _curves),)
