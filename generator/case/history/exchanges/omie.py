"""OMIE, for Spain and Portugal.

Its offered rows are not its market, since complex offers are rejected whole. The matched rows are, but they end at the
price. So the curves are the matched rows, continued by the offered steps that lie beyond the price on each side.
Block orders do not continue them: one that is accepted stands among the matched rows already, at another price.
"""

import re

import pandas as pd

from ....errors import InputError
from .layout import WHOLE_MARKET, Exchange, Layout, Read, Sheet, cut_short

_AREAS = {"ES": "^es$|spain|espa[ñn]a", "PT": "^pt$|portugal"}
OMIE = Exchange("OMIE", ("EUR",), "Europe/Madrid", 0.01, -500.0, 4000.0, _AREAS)
_CURVE = ["date", "period", "zone"]
_ZONES = {"MI": WHOLE_MARKET, "ES": "ES", "PT": "PT"}
_CAP_IN_CENTS = 18.03  # a kWh, while prices were published so
_MOST_HOURS = 25
_OUT_OF_BALANCE = 1e-3


def _period(cell: str) -> int:
    quarter = re.fullmatch(r"H(\d+)Q([1-4])", cell, re.I)
    return 4 * int(quarter[1]) + int(quarter[2]) - 4 if quarter else int(cell)


def _curves(sheet: Sheet) -> Read:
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
    curves = pd.concat(_market(curve, sheet.name) for _, curve in rows.groupby(_CURVE))
    return Read(curves, hours, (*notes, *_out_of_balance(rows[rows["is_matched"]], sheet)))


def _out_of_balance(matched: pd.DataFrame, sheet: Sheet) -> list[str]:
    """In a file that lacks its closing line, that shows where it was cut."""
    totals = matched.pivot_table("quantity", _CURVE, "sells", "sum").set_axis(["bought", "sold"], axis=1).reset_index()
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


def _prices(sheet: Sheet) -> Read:
    """marginalpdbc: year, month, day, period, and the prices of Portugal and of Spain."""
    if len(sheet.cells.columns) < 6:
        raise cut_short(sheet.name, "its rows do not have a date, a period and two prices")
    sheet.cells[0] = sheet.cells[0] + "-" + sheet.cells[1] + "-" + sheet.cells[2]
    when = pd.DataFrame(
        {"row": sheet.cells.index, "date": sheet.dates(0), "period": sheet.words(3, _period, "a period")}
    )
    rows = pd.concat(when.assign(zone=zone, price=sheet.numbers(at)) for zone, at in (("PT", 4), ("ES", 5)))
    return Read(rows, 0.25 if rows["period"].max() > _MOST_HOURS else 1.0)


LAYOUTS = (
    Layout(OMIE, "curves", r"(Hora|Periodo)\W+Fecha\W.*Tipo Oferta.*Ofertada", "latin-1", _curves),
    Layout(OMIE, "prices", r"MARGINALPDBC;", "latin-1", _prices),
)
