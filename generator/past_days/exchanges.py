"""The files of JEPX, OMIE and EPEX SPOT, as they are published. To add an exchange, list its layouts in `LAYOUTS`.

OMIE's offered rows are not its market, since complex offers are rejected whole. The matched rows are, but they end at
the price. So the curves are the matched rows, continued by the offered steps that lie beyond the price on each side.
Block orders do not continue them: one that is accepted stands among the matched rows already, at another price.
"""

import csv
import datetime as dt
import re
from collections.abc import Callable
from itertools import chain
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from ..case.tables.grid import CellError, decimal_mark_shown, place, to_number
from ..case.tables.text import File
from ..errors import InputError, quoted

WHOLE_MARKET = "system"  # the zone of curves that hold for all zones
_BYTES_SNIFFED = 3000
_ROWS_SNIFFED = 200
_HOURS = 0.5  # of JEPX's periods. Its prices are in yen a kWh
_JEPX_AREAS = {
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
_MOVE = re.compile(r"([売買])\D*(\d+) ?MW", re.I)
_OMIE_AREAS = {"ES": "^es$|spain|espa[ñn]a", "PT": "^pt$|portugal"}
_OMIE_CURVE = ["date", "period", "zone"]
_ZONES = {"MI": WHOLE_MARKET, "ES": "ES", "PT": "PT"}
_CAP_IN_CENTS = 18.03  # a kWh, while prices were published so
_MOST_HOURS = 25
_OUT_OF_BALANCE = 1e-3
# EPEX's curves are running totals by the hour or the quarter, with a straight line between points.
_SIDES = {"sell": True, "sale": True, "purchase": False, "buy": False}
_EPEX_CURVE = ["date", "period", "sells"]
_TICK, _LOT = 0.1, 0.1
_MOST_STEPS_OF_A_LINE = 200
_HEADER = r"Date\W+Week\W+Week ?Day\W+Hour\W+(Quarter ?hour\W+)?Price\W+Volume\W+Sale/Purchase"


class Read(NamedTuple):
    """`Read` is what an exchange's file holds. `rows` has `row`, `date`, `period`, `zone` and `price`, per MWh. Curves
    also have `sells`, `quantity` as steps in MW, and perhaps the price at which they `cleared`. Sensitivities have the
    `quantity` of demand that was added. Areas have no price, and give the `area` that the curves of each `zone`
    hold."""

    rows: pd.DataFrame
    period_hours: float
    notes: tuple[str, ...] = ()


class Exchange(NamedTuple):
    """An `Exchange` has a tick, a floor and a cap per MWh."""

    name: str
    currencies: tuple[str, ...]
    time_zone: str
    tick: float
    floor: float
    cap: float
    areas: dict[str, str]  # each with a pattern for the names of a bus in it
    least_cost: float = 0.0  # a fleet whose dearest block costs less has its costs per kWh

    def area_of(self, bus: str) -> str | None:
        return next((area for area, names in self.areas.items() if re.search(names, bus, re.I)), None)


class Layout(NamedTuple):
    exchange: Exchange
    holds: Literal["curves", "areas", "prices", "sensitivities"]
    header: str  # a pattern for its line
    encoding: str  # the exchange's own, which is tried after UTF-8
    reader: Callable[["Sheet"], Read]

    @property
    def _encodings(self) -> tuple[str, ...]:
        """Return those to try. The one that shows the header is the file's."""
        return "utf-8", "utf-16", self.encoding

    def fits(self, file: File) -> bool:
        heads = (file.raw[:_BYTES_SNIFFED].decode(encoding, "ignore") for encoding in self._encodings)
        return any(re.search(self.header, head, re.I) for head in heads)

    def read(self, file: File, with_areas: bool = False) -> Read:
        for encoding in self._encodings:
            try:
                text = file.raw.decode(encoding)
            except UnicodeError:
                continue
            if re.search(self.header, text[:_BYTES_SNIFFED], re.I):
                return self.reader(Sheet(file.name, text, self.header, with_areas))
        raise cut_short(file.name, f"its text is neither UTF-8 nor {self.encoding} throughout")


def cut_short(name: str, sign: str) -> InputError:
    return InputError(f"{name}: the file is cut short or damaged, since {sign}. Download it again.")


class Sheet:
    """`Sheet` holds the cells below a file's header, as text, under the number of their line."""

    def __init__(self, name: str, text: str, header: str, with_areas: bool) -> None:
        self.with_areas = with_areas  # the curves of split areas are wanted too, where they repeat the whole market's
        lines = re.split(r"\r*\n|\r", text.lstrip("\ufeff").rstrip("\x1a\x00"))
        start = next(at for at, line in enumerate(lines) if re.search(header, line, re.I))
        self.name, self.title, self.delimiter = name, " ".join(lines[:start]), max(",;\t", key=lines[start].count)
        self.header = [cell.strip() for cell in self._split(start + 1, lines[start])]
        body = {
            number: self._split(number, line)
            for number, line in enumerate(lines[start + 1 :], start + 2)
            if line.strip(' ,;\t*"') and line != lines[start]
        }
        if not body:
            raise cut_short(name, "it has no rows")
        first, last = body[min(body)], body[max(body)]
        if len(last) < len(first) and max(body) == len(lines):
            raise cut_short(name, f"it ends within row {len(lines)}")
        self.is_closed = any(line.strip() for line in lines[max(body) :])  # by a line with no cells
        width = len(self.header if self._names_its_columns else first)
        for number, row in body.items():
            if any(row[width:]):
                raise InputError(f"{place(name, number)}: it has more cells than the header.")
        self.cells = pd.DataFrame(body.values(), list(body), dtype=object).reindex(columns=range(width)).fillna("")

    @property
    def _names_its_columns(self) -> bool:
        return any(self.header[1:])

    def _split(self, number: int, line: str) -> list[str]:
        try:
            return next(csv.reader([line], delimiter=self.delimiter)) if '"' in line else line.split(self.delimiter)
        except csv.Error as error:
            raise InputError(f"{place(self.name, number)}: {error}.") from None

    def position(self, pattern: str) -> int:
        for at, cell in enumerate(self.header):
            if re.match(pattern, cell, re.I):
                return at
        raise InputError(f"{self.name}: the header has no column like {quoted(pattern)}.")

    def words(self, column: int, read: Callable[[str], object], wanted: str) -> pd.Series:
        """Read a column. Each distinct cell is read once. One that gives a ValueError or a KeyError is an error."""
        codes, distinct = pd.factorize(self.cells[column])
        values = []
        for code, cell in enumerate(distinct):
            try:
                values.append(read(cell.strip()))
            except (ValueError, KeyError) as error:
                name = self.header[column] if self._names_its_columns else f"column {column + 1}"
                cause = error if isinstance(error, CellError) else f"{quoted(cell)} is not {wanted}."
                raise InputError(f"{place(self.name, self.cells.index[codes == code][0], name)}: {cause}") from None
        return pd.Series(values).take(codes).set_axis(self.cells.index)

    def numbers(self, column: int) -> pd.Series:
        """Read a column of numbers. The column's own cells say what marks decimals, or else those beside them."""
        shown = map(decimal_mark_shown, chain(self.cells[column].unique(), self.cells[:_ROWS_SNIFFED].to_numpy().flat))
        mark = next(filter(None, shown), None)
        return self.words(column, lambda cell: to_number(cell, mark), "a number")

    def dates(self, column: int, day_first: bool = False) -> pd.Series:
        return self.words(column, lambda cell: _date(cell, day_first), "a date")


def _date(cell: str, day_first: bool) -> dt.date:
    parts = re.split(r"[-/.]", cell.partition(" ")[0]) if not cell.isdecimal() else [cell[:4], cell[4:6], cell[6:]]
    year, month, day = map(int, parts[::-1] if day_first and len(parts[0]) < 4 else parts)
    return dt.date(year + 2000 * (year < 100), month, day)


def check_rising(rows: pd.DataFrame, steps: pd.Series, name: str) -> None:
    for number in rows.index[steps < -1e-6][:1]:
        raise InputError(f"{place(name, number)}: a running total falls here, so this is not the exchange's layout.")


JEPX = Exchange("JEPX", ("JPY",), "Asia/Tokyo", 10.0, 10.0, 999_990.0, _JEPX_AREAS, least_cost=100.0)
OMIE = Exchange("OMIE", ("EUR",), "Europe/Madrid", 0.01, -500.0, 4000.0, _OMIE_AREAS)
EPEX = Exchange("EPEX", ("EUR", "GBP", "CHF"), "Europe/Berlin", _TICK, -500.0, 4000.0, {})
EXCHANGES = (JEPX, OMIE, EPEX)


def _when(sheet: Sheet) -> pd.DataFrame:
    periods = sheet.words(1, int, "a half-hour's number")
    return pd.DataFrame({"row": periods.index, "date": sheet.dates(0), "period": periods, "zone": WHOLE_MARKET})


def _per_mwh(sheet: Sheet, column: int) -> pd.Series:
    return (1000 * sheet.numbers(column)).round(6)


def _group(cell: str) -> str:
    return cell and f"{float(cell):g}"


def _jepx_curves(sheet: Sheet) -> Read:
    """Read JEPX's curves, which are running totals by rising price. Rows with an area's number repeat the system's, for
    areas that split off."""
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
    """Read JEPX's split areas. Each row names the areas that one numbered curve holds. An area that stands alone has no
    row, and no curve."""
    rows = _when(sheet).assign(zone=sheet.words(3, _group, "an area's number"))
    names = sheet.words(2, str, "areas")
    held = (rows[names.str.contains(pattern, case=False)].assign(area=area) for area, pattern in _JEPX_AREAS.items())
    return Read(pd.concat(held), _HOURS)


def _jepx_prices(sheet: Sheet) -> Read:
    columns = {JEPX.area_of(cell): at for at, cell in enumerate(sheet.header) if "プライス" in cell}
    rows = (_when(sheet).assign(zone=area, price=_per_mwh(sheet, at)) for area, at in columns.items() if area)
    return Read(pd.concat(rows), _HOURS)


def _sensitivities(sheet: Sheet) -> Read:
    """Read JEPX's simulated prices. Its columns are the system price, and that with so many more MW sold (売) or bought
    (買)."""
    prices = _when(sheet).assign(price=_per_mwh(sheet, sheet.position("システムプライス")), quantity=0.0)
    moves = {at: found for at, cell in enumerate(sheet.header) if (found := _MOVE.match(cell))}
    moved = [
        prices.assign(price=_per_mwh(sheet, at), quantity=float(move[2]) * (1 if move[1] == "買" else -1))
        for at, move in moves.items()
    ]
    return Read(pd.concat([prices, *moved]), _HOURS)


_JEPX_LAYOUTS = (
    Layout(JEPX, "curves", "入札価格.*売入札量累積.*買入札量累積", "cp932", _jepx_curves),
    Layout(JEPX, "areas", "エリアグループ.*分断エリア連番", "cp932", _areas),
    Layout(JEPX, "sensitivities", f"時刻コード.*システムプライス.*{_MOVE.pattern}", "cp932", _sensitivities),
    Layout(JEPX, "prices", "時刻コード.*システムプライス", "cp932", _jepx_prices),
)


def _period(cell: str) -> int:
    quarter = re.fullmatch(r"H(\d+)Q([1-4])", cell, re.I)
    return 4 * int(quarter[1]) + int(quarter[2]) - 4 if quarter else int(cell)


def _omie_curves(sheet: Sheet) -> Read:
    if "intradiario" in sheet.title.lower():
        raise InputError(f"{sheet.name}: these are curves of the intraday market. Give the day-ahead ones, curva_pbc.")
    amount, notes = sheet.position("Energ|Potencia"), []
    rows = pd.DataFrame(
        {
            "row": sheet.cells.index,
            "date": sheet.dates(sheet.position("Fecha"), day_first=True),
            "period": sheet.words(0, _period, "a period"),
            "zone": sheet.words(sheet.position("Pa"), _ZONES.__getitem__, "MI, ES or PT"),
            "sells": sheet.words(sheet.position("Tipo Oferta"), {"V": True, "C": False}.__getitem__, "V or C"),
            "price": sheet.numbers(sheet.position("Precio")),
            "quantity": sheet.numbers(amount),
            "is_matched": sheet.words(sheet.position("Ofertada"), {"C": True, "O": False}.__getitem__, "O or C"),
            "is_a_block": False,
        }
    )
    if any(cell.lower().startswith("tipolog") for cell in sheet.header):
        is_a_block = sheet.words(sheet.position("Tipolog"), lambda cell: cell.upper().startswith("C"), "a kind")
        rows = rows[rows["is_matched"] | ~is_a_block].assign(is_a_block=is_a_block)
    hours = 0.25 if "Q" in sheet.cells[0].iloc[0].upper() or rows["period"].max() > _MOST_HOURS else 1.0
    if sheet.header[amount].lower().startswith("energ"):
        rows["quantity"] /= hours
    if rows["price"].max() <= _CAP_IN_CENTS and sheet.cells[sheet.position("Precio")].str.contains(r"[,.]\d{3}").any():
        rows["price"] = (10 * rows["price"]).round(6)
        notes.append("OMIE's old files give prices in cents a kWh. They are converted to euros a MWh.")
    curves = pd.concat(_market(curve, sheet.name) for _, curve in rows.groupby(_OMIE_CURVE))
    return Read(curves, hours, (*notes, *_out_of_balance(rows[rows["is_matched"]], sheet)))


def _out_of_balance(matched: pd.DataFrame, sheet: Sheet) -> list[str]:
    """Warn of matched rows that do not balance. In a file that lacks its closing line, they show where it was cut."""
    totals = (
        matched.pivot_table("quantity", _OMIE_CURVE, "sells", "sum").set_axis(["bought", "sold"], axis=1).reset_index()
    )
    odd = totals[(totals["sold"] - totals["bought"]).abs() > _OUT_OF_BALANCE * totals["bought"]]
    signs = [
        f"the matched rows of period {row.period} sell {row.sold:,.1f} MW and buy {row.bought:,.1f}"
        for row in odd[:1].itertuples()
    ]
    if signs and not sheet.is_closed:
        raise cut_short(sheet.name, signs[0])
    return [f"{sheet.name}: {sign}, so its curves may not clear at the price." for sign in signs]


def _market(rows: pd.DataFrame, name: str) -> pd.DataFrame:
    matched, offered, when = rows[rows["is_matched"]], rows[~rows["is_matched"]], f"period {rows['period'].iloc[0]}"
    sold, bought = (matched[matched["sells"] == sells] for sells in (True, False))
    if sold.empty or bought.empty or offered["sells"].nunique() < 2:
        raise cut_short(name, f"{when} does not have both the offered (O) and the matched (C) rows of both sides")
    # The price is that of the step which was matched in part, and that step keeps its rest.
    sold, bought = (side if side["is_a_block"].all() else side[~side["is_a_block"]] for side in (sold, bought))
    margins = (sold, sold["price"].max()), (bought, bought["price"].min())
    rests = [_rest(offered, side, price) for side, price in margins]
    side, price = margins[int(rests[1] > rests[0])]
    beyond = offered[(offered["price"] > price).where(offered["sells"], offered["price"] < price)]
    rest = side.iloc[:1].assign(price=price, quantity=round(max(*rests, 0.0), 6))
    return pd.concat([matched, rest, beyond]).drop(columns=["is_matched", "is_a_block"]).assign(cleared=price)


def _rest(offered: pd.DataFrame, side: pd.DataFrame, price: float) -> float:
    there = offered[(offered["sells"] == side["sells"].iloc[0]) & (offered["price"] == price)]
    return float(there["quantity"].sum() - side.loc[side["price"] == price, "quantity"].sum())


def _omie_prices(sheet: Sheet) -> Read:
    """Read marginalpdbc, which has the year, month, day, period, and the prices of Portugal and of Spain."""
    if len(sheet.cells.columns) < 6:
        raise cut_short(sheet.name, "its rows do not have a date, a period and two prices")
    sheet.cells[0] = sheet.cells[0] + "-" + sheet.cells[1] + "-" + sheet.cells[2]
    when = pd.DataFrame(
        {"row": sheet.cells.index, "date": sheet.dates(0), "period": sheet.words(3, _period, "a period")}
    )
    rows = pd.concat(when.assign(zone=zone, price=sheet.numbers(at)) for zone, at in (("PT", 4), ("ES", 5)))
    return Read(rows, 0.25 if rows["period"].max() > _MOST_HOURS else 1.0)


_OMIE_LAYOUTS = (
    Layout(OMIE, "curves", r"(Hora|Periodo)\W+Fecha\W.*Tipo Oferta.*Ofertada", "latin-1", _omie_curves),
    Layout(OMIE, "prices", r"MARGINALPDBC;", "latin-1", _omie_prices),
)


def _epex_curves(sheet: Sheet) -> Read:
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
        [*_EPEX_CURVE, "merit", "total"]
    )
    before = rows.groupby(_EPEX_CURVE)[["price", "total"]].shift().fillna({"price": rows["price"], "total": 0.0})
    check_rising(rows, rows["total"] - before["total"], sheet.name)
    rows = rows.assign(start=before["price"], quantity=rows["total"] - before["total"]).query("quantity > 0")
    return Read(_in_steps(rows).drop(columns=["total", "merit", "start"]), 1 / quarters)


def _quarter(cell: str) -> int:
    """Read a quarter, which may be numbered within each hour or through the day."""
    return (int(cell.upper().lstrip("Q").rstrip("AB")) - 1) % 4 + 1


def _check_the_last_curve(rows: pd.DataFrame, name: str) -> None:
    """Refuse a last curve that does not run from the exchange's lowest price to its highest."""
    spans = rows.groupby(_EPEX_CURVE, sort=False)["price"].agg(["min", "max"])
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


_EPEX_LAYOUTS = (Layout(EPEX, "curves", _HEADER, "cp1252", _epex_curves),)
LAYOUTS = (*_JEPX_LAYOUTS, *_OMIE_LAYOUTS, *_EPEX_LAYOUTS)


def layout_of(file: File) -> Layout | None:
    return next((layout for layout in LAYOUTS if layout.fits(file)), None)
