"""What the rows of a table of curves mean. Rows that share a time are added up only once it is clear that they are
different steps of one market: not another auction's, not copies, and not running totals."""

import math
import re
from dataclasses import replace

import numpy as np
import pandas as pd

from ...errors import InputError, quoted
from ..tables.grid import place
from ..tables.headers import squashed, unused
from .curve_days import key_columns
from .curve_table import Curves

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


def of_one_market(curves: Curves, warnings: list[str]) -> tuple[Curves, list[str]]:
    """Without the matched rows, if it has those beside the offered ones. With the warnings that then hold."""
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
    """Its `other` values may not each have a market of their own, nor part rows of one price, unless they only number
    the steps."""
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
    """The rows have a `slot`, which counts the periods of all days, and is their position in these lists."""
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
        + f", and of {len(doubled) - 1} more periods," * (len(doubled) > 1)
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
    """A second version of some periods shows as a jump in both their rows and their MW. Since a small market may jump
    too, their prices must repeat as well, or their rows stand in twice as many places of a sorted file."""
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
    """With any warnings. Unless the option or the header says what the quantities are, their shape must."""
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
    return odds >= _SURE_ODDS, [f"{doubt} They are read as step sizes. {_OPTION}"] * (1 < odds < _SURE_ODDS)
