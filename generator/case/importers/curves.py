"""An exchange's own files as one plain table of curves."""

import os
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from ...errors import InputError, check_path, check_type
from ...runtime.folders import write_new
from ...runtime.notes import warn
from ..history.clocks import may_last
from ..history.exchanges import EXCHANGES, layout_of
from ..history.exchanges.jepx import JEPX
from ..history.published import PublishedCurves
from ..history.reading import paths_within
from ..tables.archives import files_in
from ..tables.delimited import csv_text
from ..tables.sheets import SUFFIXES

_Path = str | os.PathLike[str]


def import_curves(files: _Path | Sequence[_Path], *, out: _Path | None = None, force: bool = False) -> pd.DataFrame:
    """The table that `offer` reads from an exchange's files: date, period, zone, side, price per MWh, and MW.

    Args:
        files: Curves of JEPX, OMIE or EPEX as published: files or folders, each plain or in `.gz` or `.zip`.
        out: A new CSV file to write the table to.
        force: Replace that file if it exists.

    Example:
        >>> import pathlib
        >>> rows = ["Date,Week,Week Day,Hour,Price,Volume,Sale/Purchase", "02/06/2025,23,1,1,40,500,Sell"]
        >>> _ = pathlib.Path("epex.csv").write_text("\\n".join(rows))
        >>> pricemaker.import_curves("epex.csv")["MW"].tolist()
        [500.0]
    """
    check_type("files", files, str | os.PathLike | Sequence, "a path, or a list of them")
    check_path("out", out)
    if out is not None and Path(out).suffix.lower() != ".csv":
        raise InputError(f"out: an exchange's curves become one table. Name a .csv file, and not {out}.")
    published, days = PublishedCurves(None), []
    for given in [files] if isinstance(files, str | os.PathLike) else files:
        check_path("files", given, optional=False)
        for file in (file for path in paths_within(Path(given)) for file in files_in(path)):
            if (layout := layout_of(file)) is None:
                known = ", ".join(each.name for each in EXCHANGES)
                raise InputError(f"{file.name}: this is no file of curves from an exchange that is known ({known}).")
            published.add(file, layout)
    for curves in published.days():
        rows, count = curves.rows.sort_values("period", kind="stable"), curves.rows["period"].nunique()
        if not may_last(date := rows["date"].iloc[0], count * (curves.period_hours or 1)):
            published.warnings.append(f"{curves.source}: {date} has only {count} of its periods. Is it cut short?")
        sides = rows["sells"].map({True: "supply", False: "demand"})
        days.append(
            rows[["date", "period", "zone"]].assign(
                date=str(date), side=sides, price=rows["price"], MW=rows["quantity"]
            )
        )
    warn(*published.checked())
    if not days:
        raise InputError("files: give at least one with curves.")
    if (exchange := published.exchange) and exchange is not JEPX:
        warn(
            f"The table does not say that it is {exchange.name}'s. A fleet that is used with it needs "
            f"offer_tick = {exchange.tick:g} and offer_floor = {exchange.floor:g}."
        )
    table = pd.concat(days, ignore_index=True)
    if out is not None:
        write_new(Path(out).parent, {Path(out).name: csv_text(table)}, force)
    return table


def holds_curves(path: Path) -> bool:
    """Whether its first file is an exchange's."""
    first = paths_within(path)[0]
    is_text = first.is_file() and first.suffix.lower() not in (".mat", ".nc", ".nc4", ".h5", *SUFFIXES)
    return is_text and layout_of(next(files_in(first))) is not None
