"""Reading a long table of published curves: a row for each step, with its day and time, zone, side, price and MW."""

import datetime as dt
import os
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from ...errors import InputError, quoted
from ..case import Case, currencies_of
from ..schema import CURVES, Table
from ..tables.currencies import check_one_currency
from ..tables.delimited import read_grid
from ..tables.grid import Grid, Problems, place
from ..tables.headers import DATE_NAMES, header_score, split_header, squashed, time_positions
from ..tables.measures import hours_named, refusal
from ..tables.names import unify_spellings
from ..tables.parsing import parse
from ..tables.rows import Rows
from ..tables.sheets import SUFFIXES, read_sheets
from ..tables.text import File
from ..tables.time_cells import Label, Stamp

CurvesSource = str | os.PathLike[str] | pd.DataFrame
_OTHER_NAMES = dict.fromkeys(("bus", "area", "node", "biddingzone", "zona"), "zone")
_OTHER_NAMES |= dict.fromkeys(("mw", "mwh", "volume", "size", "power"), "quantity")
_OTHER_NAMES |= dict.fromkeys(("forecast", "priceforecast", "forecastprice", "expectedprice", "clearingprice"), "price")
_OTHER_NAMES |= dict.fromkeys(("type", "curve", "direction", "buysell", "sellbuy", "salepurchase", "purpose"), "side")
_TOTALS = re.compile(r"(?<![a-z])(?:(?:ac)?cum(?:ul[a-z]*)?|running[ _]totals?)(?![a-z])\.?", re.I)
_SELLS = dict.fromkeys(("supply", "sell", "sale", "offer", "off", "ask", "s"), True)
_SELLS |= dict.fromkeys(("demand", "buy", "purchase", "bid", "b", "d"), False)
_IN_UTC = re.compile(r"(utc|gmt)(?!\s*[+-])", re.I)
_ROWS_SEARCHED_FOR_HEADER = 200


@dataclass(frozen=True)
class Curves:
    """`rows` has the columns `row`, `zone`, `sells`, `price`, `quantity` and `is_repeat`, and either `start`, or `date`
    and `period`."""

    source: str
    rows: pd.DataFrame
    unknown: pd.DataFrame  # the other columns, under the same index
    has_zones: bool
    in_mwh: bool
    says_totals: bool  # its header says that the quantities are running totals
    period_hours: float | None  # if the periods' labels or header give it


def read_curves(source: CurvesSource | File, fleet: Case, all_sell: bool = False) -> tuple[Curves, list[str]]:
    """With any warnings. With `all_sell`, the table needs no side."""
    columns = tuple(
        replace(c, optional=True, may_be_empty=True) if all_sell and c.name == "side" else c for c in CURVES.columns
    )
    rows, table, says_totals, warnings = read_by_time(source, replace(CURVES, columns=columns), fleet)
    table = table.assign(sells=_sides(rows))
    measured = {column.name: where_and_how for column, where_and_how in rows.measures.items()}
    if "price" in measured and fleet.period_hours != 1:
        raise InputError(refusal(*measured["price"], "A price is per MWh."))
    unknown = pd.DataFrame(rows.unknown, index=table.index, dtype=object).fillna("").astype(str)
    has_zones, in_mwh = "zone" in rows.cells, "quantity" in measured
    table = table if has_zones else table.assign(zone="")
    return Curves(rows.source, table, unknown, has_zones, in_mwh, says_totals, _stated_hours(rows)), warnings


def read_by_time(source: CurvesSource | File, schema: Table, fleet: Case) -> tuple[Rows, pd.DataFrame, bool, list[str]]:
    """Any table with a time and a price in each row: as it was parsed, and with its times as `Curves` has them. Then
    whether its header speaks of running totals, and any warnings."""
    problems = Problems()
    grid, says_totals = _with_our_names(_grid(source, schema.name))
    rows = parse(grid, schema, problems)
    check_one_currency(currencies_of(fleet) | rows.currencies, problems)
    if rows.complete and not rows.numbers:
        problems.errors.append(f"{rows.source}: the table has no rows.")
    problems.raise_if_any()
    unify_spellings([rows], {"zone": fleet.units["bus"].tolist()}, as_stored=False)
    table = pd.DataFrame({"row": rows.numbers} | {name: rows.values(name) for name in ("zone", "price", "quantity")})
    return rows, table.assign(**_when(rows, problems)), says_totals, problems.warnings


def _stated_hours(rows: Rows) -> float | None:
    """A table may go from hours to quarter-hours, and then states no one length."""
    periods = set(rows.values("period"))
    lengths = {period.hours if isinstance(period, Label) else None for period in periods}
    return hours_named(split_header(rows.period_header)[1]) or (lengths.pop() if len(lengths) == 1 else None)


def _grid(source: CurvesSource | File, name: str) -> Grid:
    if isinstance(source, pd.DataFrame):
        return Grid.from_frame(name, source)
    if isinstance(source, File):
        return read_grid(source, _score)
    path = Path(source)
    if path.suffix.lower() not in SUFFIXES or not path.is_file():
        return read_grid(path, _score)
    sheets = read_sheets(path, name.__eq__) or read_sheets(path, bool)
    if len(sheets) != 1:
        raise InputError(f'{path.name}: name the sheet with the {name} "{name}".')
    return next(iter(sheets.values()))


def _our_name(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    word, measure = squashed(cell).replace("/", ""), split_header(cell)[1]
    name = _OTHER_NAMES.get(word)
    return f"{name} ({measure or 'mwh' * (word == 'mwh')})" if name else cell


def _without_the_word_for_totals(cell: Any) -> Any:
    return _TOTALS.sub("", cell) if isinstance(cell, str) else cell


def _gives_the_quantity(cell: Any) -> bool:
    return squashed(_our_name(cell)) == "quantity"


def _score(row: list[Any]) -> int:
    return header_score(CURVES, [_our_name(_without_the_word_for_totals(cell)) for cell in row])


def _with_our_names(grid: Grid) -> tuple[Grid, bool]:
    """And whether the header calls the quantities running totals. A date beside a period becomes a column of its own,
    since periods start again each day."""
    if not grid.rows:
        return grid, False
    header = written = max((row for _, row in grid.rows[:_ROWS_SEARCHED_FOR_HEADER]), key=_score)
    if not any(_gives_the_quantity(cell) and not _TOTALS.search(cell) for cell in written):
        bare = map(_without_the_word_for_totals, written)
        header = [new if _gives_the_quantity(new) else old for old, new in zip(written, bare, strict=True)]
    says_totals, taken = header != written, set(map(squashed, header))
    header = [
        cell if squashed(_our_name(cell)) in taken or _TOTALS.search(str(cell)) else _our_name(cell) for cell in header
    ]
    times = time_positions(header)[0]
    header = [
        "delivery" if squashed(cell) in DATE_NAMES and at not in times else cell for at, cell in enumerate(header)
    ]
    return replace(grid, rows=[(number, header if row == written else row) for number, row in grid.rows]), says_totals


def _sides(rows: Rows) -> list[bool]:
    sells = {side: _SELLS.get((side or "supply").lower()) for side in set(rows.values("side"))}
    for number, side in rows.numbered("side") if None in sells.values() else ():
        if sells[side] is None:
            raise InputError(
                f"{place(rows.source, number, 'side')}: {quoted(side)} is no side. Write supply or demand."
            )
    return [bool(sells[side]) for side in rows.values("side")]


def _when(rows: Rows, problems: Problems) -> dict[str, Any]:
    pairs = list(rows.tuples("delivery", "period"))
    first_rows = dict(zip(reversed(pairs), reversed(rows.numbers), strict=True))
    dates = {pair: _date_in(pair[0], pair[1], place(rows.source, number)) for pair, number in first_rows.items()}
    order = _order_of_day_and_month(set(dates.values()), rows.source, problems)
    days = {pair: getattr(stamp, order) for pair, stamp in dates.items()}
    kinds = {isinstance(period, Stamp) for _, period in first_rows}
    if len(kinds) > 1:
        raise InputError(f"{rows.source}, {rows.period_header}: some are times and some are numbers. Use one kind.")
    if kinds == {False}:
        numbers = [period.number if isinstance(period, Label) else period for _, period in pairs]
        repeats = [isinstance(period, Label) and period.turn == 2 for _, period in pairs]
        return {"date": [days[pair].date() for pair in pairs], "period": numbers, "is_repeat": repeats}
    starts = {pair: day if pair[1].dated else day + pair[1].since_midnight for pair, day in days.items()}
    named = dt.UTC if _IN_UTC.search(rows.period_header) else None
    starts = {pair: start.replace(tzinfo=pair[1].moment.tzinfo or named) for pair, start in starts.items()}
    if len({start.tzinfo is None for start in starts.values()}) > 1:
        raise InputError(f"{rows.source}: some times have an offset from UTC and some have none. Write all alike.")
    return {
        "start": pd.Series([starts[pair] for pair in pairs], dtype=object),
        "is_repeat": [period.is_repeat for _, period in pairs],
    }


def _date_in(delivery: Any, period: Any, where: str) -> Stamp:
    for cell in (period, delivery):
        if isinstance(cell, Stamp) and cell.dated:
            return cell
    try:
        day = dt.datetime.strptime(f"{delivery:08d}", "%Y%m%d")
    except (TypeError, ValueError):
        raise InputError(f"{where}: the row has no date. Give one as in 2025-06-21, in a column named date.") from None
    return Stamp(day, day)


def _order_of_day_and_month(stamps: set[Stamp], source: str, problems: Problems) -> str:
    """Where both can be read, the days lie closer together under the right one."""
    spans = {}
    for order in ("day_first", "month_first"):
        if all(getattr(stamp, order) for stamp in stamps):
            days = [getattr(stamp, order).date() for stamp in stamps]
            spans[order] = (max(days) - min(days), min(days), max(days))
    if not spans:
        raise InputError(f"{source}: some dates have the day first and some the month. Write 2025-06-21.")
    order = min(spans, key=lambda order: spans[order][0])
    if len(set(spans.values())) > 1:
        problems.warnings.append(
            f"{source}: the day or the month could come first. The days are read as {spans[order][1]} to "
            f"{spans[order][2]}."
        )
    return order
