"""The Japan Electric Power Exchange. Prices are in yen a kWh, and periods are half-hours."""

import re

import pandas as pd

from ....errors import InputError
from .layout import WHOLE_MARKET, Exchange, Layout, Read, Sheet, check_rising, cut_short

_HOURS = 0.5
_AREAS = {
    "Hokkaido": "北海道|hokkaid",
    "Tohoku": "東北|t[oō]u?hoku",
    "Tokyo": "東京|t[oō]ky[oō]",
    "Chubu": "中部|ch[uū]bu",
    "Hokuriku": "北陸|hokuriku",
    "Kansai": "関西|kansai",
    "Chugoku": "中国|ch[uū]goku",
    "Shikoku": "四国|shikoku",
    "Kyushu": "九州|ky[uū]u?s[hy][uū]",
    WHOLE_MARKET: "システム|^(?:日本|全国|japan|jp|jepx|system)$",
}
JEPX = Exchange("JEPX", ("JPY",), "Asia/Tokyo", 10.0, 10.0, 999_990.0, _AREAS, least_cost=100.0)
_MOVE = re.compile(r"([売買])\D*(\d+) ?MW", re.I)


def _when(sheet: Sheet) -> pd.DataFrame:
    periods = sheet.words(1, int, "a half-hour's number")
    return pd.DataFrame({"row": periods.index, "date": sheet.dates(0), "period": periods, "zone": WHOLE_MARKET})


def _per_mwh(sheet: Sheet, column: int) -> pd.Series:
    return (1000 * sheet.numbers(column)).round(6)


def _group(cell: str) -> str:
    return cell and f"{float(cell):g}"


def _curves(sheet: Sheet) -> Read:
    """Running totals by rising price. Rows with an area's number repeat the system's, for areas that split off."""
    rows = _when(sheet).assign(price=_per_mwh(sheet, 2), sold=sheet.numbers(3), bought=sheet.numbers(4))
    rows["area"] = sheet.words(5, _group, "an area's number") if len(sheet.header) > 5 else ""
    ends = rows.groupby(["date", "period", "area"], sort=False)["bought"].min()
    if len(ends) > 1 and ends.iloc[-1] > 0 and not ends.iloc[:-1].any():
        raise cut_short(sheet.name, f"its last curve, of half-hour {ends.index[-1][1]}, does not reach its end")
    if not (is_whole := rows["area"] == "").any():
        raise InputError(
            f"{sheet.name}: all its rows are of split areas. The system's, which have no number, are needed."
        )
    rows = rows.assign(zone=rows["area"].mask(is_whole, WHOLE_MARKET)) if sheet.with_areas else rows[is_whole]
    rows = rows.sort_values(["date", "period", "price", "sold", "bought"], ascending=[True] * 4 + [False])
    curves = rows.groupby(["date", "period", "zone"])
    offered, bid = (
        rows["sold"] - curves["sold"].shift(fill_value=0),
        rows["bought"] - curves["bought"].shift(-1, fill_value=0),
    )
    for steps in (offered, bid):
        check_rising(rows, steps, sheet.name)
    sides = [rows.assign(sells=sells, quantity=steps.round(6)) for sells, steps in ((True, offered), (False, bid))]
    return Read(pd.concat(sides).query("quantity > 0").drop(columns=["sold", "bought", "area"]), _HOURS)


def _areas(sheet: Sheet) -> Read:
    """Each row names the areas that one numbered curve holds. An area that stands alone has no row, and no curve."""
    rows = _when(sheet).assign(zone=sheet.words(3, _group, "an area's number"))
    names = sheet.words(2, str, "areas")
    held = (rows[names.str.contains(pattern, case=False)].assign(area=area) for area, pattern in _AREAS.items())
    return Read(pd.concat(held), _HOURS)


def _prices(sheet: Sheet) -> Read:
    columns = {JEPX.area_of(cell): at for at, cell in enumerate(sheet.header) if "プライス" in cell}
    rows = (_when(sheet).assign(zone=area, price=_per_mwh(sheet, at)) for area, at in columns.items() if area)
    return Read(pd.concat(rows), _HOURS)


def _sensitivities(sheet: Sheet) -> Read:
    """Its columns are the system price, and that with so many more MW sold (売) or bought (買)."""
    prices = _when(sheet).assign(price=_per_mwh(sheet, sheet.position("システムプライス")), quantity=0.0)
    moves = {at: found for at, cell in enumerate(sheet.header) if (found := _MOVE.match(cell))}
    moved = [
        prices.assign(price=_per_mwh(sheet, at), quantity=float(move[2]) * (1 if move[1] == "買" else -1))
        for at, move in moves.items()
    ]
    return Read(pd.concat([prices, *moved]), _HOURS)


LAYOUTS = (
    Layout(JEPX, "curves", "入札価格.*売入札量累積.*買入札量累積", "cp932", _curves),
    Layout(JEPX, "areas", "エリアグループ.*分断エリア連番", "cp932", _areas),
    Layout(JEPX, "sensitivities", f"時刻コード.*システムプライス.*{_MOVE.pattern}", "cp932", _sensitivities),
    Layout(JEPX, "prices", "時刻コード.*システムプライス", "cp932", _prices),
)
