"""A submission as tables with periods down and units across."""

from typing import Any

import pandas as pd

from ..case.offers import ENERGY

_UNITS_ACROSS = 8
_MOST_PERIODS = 168
_MOST_CELLS = 4000
_MOST_UNITS = 32


def offer_tables(offers: pd.DataFrame, traded: dict[tuple[int, str, bool], float] | None = None) -> dict[str, Any]:
    """With what each unit has `traded` on either side, its steps are marked as taken or not."""
    if "product" in offers:  # each product of a unit gets a column of its own
        offers = offers.assign(
            unit=offers["unit"].where(offers["product"] == ENERGY, offers["unit"] + ": " + offers["product"])
        )
    largest = offers["quantity"].abs().groupby(offers["unit"], sort=False).sum()
    units = largest[largest.index.isin(largest.nlargest(_MOST_UNITS).index)].index.tolist()
    periods = sorted(set(offers["period"]))
    shown = periods[: min(_MOST_PERIODS, max(25, _MOST_CELLS // max(len(units), 1)))]
    listed = offers[offers["unit"].isin(units) & offers["period"].isin(shown)].sort_values("price", kind="stable")
    cells: dict[tuple[int, str], list[dict[str, Any]]] = {}
    for t, unit, mw, price in listed[["period", "unit", "quantity", "price"]].itertuples(index=False):
        steps = cells.setdefault((t, unit), [])
        steps.append({"quantity": mw, "price": price, "taken": None})
    for (t, unit), steps in cells.items() if traded is not None else ():
        for is_sold, in_merit in ((True, steps), (False, steps[::-1])):
            left = (traded or {}).get((t, unit, is_sold), 0.0)
            for step in (step for step in in_merit if (step["quantity"] >= 0) == is_sold):
                step["taken"], left = abs(step["quantity"]) / 2 < left, left - abs(step["quantity"])
    count = -(-len(units) // _UNITS_ACROSS)
    across = -(-len(units) // max(count, 1))
    groups = [units[number * across : (number + 1) * across] for number in range(count)]
    return {
        "tables": [{"units": g, "rows": [(t, [cells.get((t, u), []) for u in g]) for t in shown]} for g in groups],
        "times": dict(zip(offers["period"], offers["time"], strict=True)) if "time" in offers else {},
        "is_marked": traded is not None,
        "has_bids": bool((offers["quantity"] < 0).any()),
        "is_finer_than_usual": bool((offers["quantity"] != offers["quantity"].round(3)).any()),
        "periods": (len(shown), len(periods)),
        "units": (len(units), len(largest)),
    }
