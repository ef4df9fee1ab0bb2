"""The Japan Electric Power Exchange. Prices are in yen a kWh, and periods are half-hours."""

import re

import pandas as pd

from ....errors import InputError
from .layout import WHOLE_MARKET, Layout, Read, Sheet, check_rising, cut_short

_HOURS, _TICK = 0.5, 10.0
_MOVE = re.compile(r"([売買])\D*(\d+) ?MW", re.I)


def _when(sheet: Sheet) -> pd.DataFrame:
    periods = sheet.words(1, int, "a half-hour's number")
    return pd.DataFrame({"row": periods.index, "date": sheet.dates(0), "period": periods, "zone": WHOLE_MARKET})


def _per_mwh(sheet: Sheet, column: int) -> pd.Series:
    return (1000 * sheet.numbers(column)).round(6)


def _curves(sheet: Sheet) -> Read:
    """Running totals by rising price. Rows with an area's number repeat the system's, for areas that split off."""
    rows = _when(sheet).assign(price=_per_mwh(sheet, 2), sold=sheet.numbers(3), bought=sheet.numbers(4))
    rows["area"] = sheet.words(5, str, "an area") if len(sheet.header) > 5 else ""
    ends = rows.groupby(["date", "period", "area"], sort=False)["bought"].min()
    if len(ends) > 1 and ends.iloc[-1] > 0 and not ends.iloc[:-1].any():
        raise cut_short(sheet.name, f"its last curve, of half-hour {ends.index[-1][1]}, does not reach its end")
    if not (rows := rows[rows["area"] == ""]).size:
        raise InputError(
            f"{sheet.name}: all its rows are of split areas. The system's, which have no number, are needed."
        )
    rows = rows.sort_values(["date", "period", "price", "sold", "bought"], ascending=[True] * 4 + [False])
    curves = rows.groupby(["date", "period"])
    offered, bid = (
        rows["sold"] - curves["sold"].shift(fill_value=0),
        rows["bought"] - curves["bought"].shift(-1, fill_value=0),
    )
    for steps in (offered, bid):
        check_rising(rows, steps, sheet.name)
    sides = [rows.assign(sells=sells, quantity=steps.round(6)) for sells, steps in ((True, offered), (False, bid))]
    return Read(pd.concat(sides).query("quantity > 0").drop(columns=["sold", "bought", "area"]), _HOURS)


def _prices(sheet: Sheet) -> Read:
    return Read(_when(sheet).assign(price=_per_mwh(sheet, sheet.position("システムプライス"))), _HOURS)


def _sensitivities(sheet: Sheet) -> Read:
    """Its columns are the system price, and that with so many more MW sold (売) or bought (買)."""
    prices = _prices(sheet).rows.assign(quantity=0.0)
    moves = {at: found for at, cell in enumerate(sheet.header) if (found := _MOVE.match(cell))}
    moved = [
        prices.assign(price=_per_mwh(sheet, at), quantity=float(move[2]) * (1 if move[1] == "買" else -1))
        for at, move in moves.items()
    ]
    return Read(pd.concat([prices, *moved]), _HOURS)


LAYOUTS = (
    Layout("JEPX", "curves", "入札価格.*売入札量累積.*買入札量累積", "cp932", ("JPY",), _curves, _TICK),
    Layout(
        "JEPX",
        "sensitivities",
        f"時刻コード.*システムプライス.*{_MOVE.pattern}",
        "cp932",
        ("JPY",),
        _sensitivities,
        _TICK,
    ),
    Layout("JEPX", "prices", "時刻コード.*システムプライス", "cp932", ("JPY",), _prices, _TICK),
)
