"""A submission as tables with periods down and units across."""

from typing import Any

import pandas as pd

_UNITS_ACROSS = 8
_MOST_PERIODS = 168
_MOST_CELLS = 4000
_MOST_UNITS = 32


def offer_tables(offers: pd.DataFrame, sold: dict[tuple[int, str], float] | None = None) -> dict[str, Any]:
    """With what each unit `sold`, its steps are marked as taken or not."""
    largest = offers.groupby("unit", sort=False)["quantity"].sum()
    units = largest[largest.index.isin(largest.nlargest(_MOST_UNITS).index)].index.tolist()
    periods = sorted(set(offers["period"]))
    shown = periods[: min(_MOST_PERIODS, max(25, _MOST_CELLS // max(len(units), 1)))]
    listed = offers[offers["unit"].isin(units) & offers["period"].isin(shown)].sort_values("price", kind="stable")
    cells: dict[tuple[int, str], list[dict[str, Any]]] = {}
    for t, unit, mw, price in listed[["period", "unit", "quantity", "price"]].itertuples(index=False):
        steps = cells.setdefault((t, unit), [])
        middle = sum(step["quantity"] for step in steps) + mw / 2
        steps.append(
            {"quantity": mw, "price": price, "taken": None if sold is None else middle < sold.get((t, unit), 0)}
        )
    count = -(-len(units) // _UNITS_ACROSS)
    across = -(-len(units) // max(count, 1))
    groups = [units[number * across : (number + 1) * across] for number in range(count)]
    return {
        "tables": [{"units": g, "rows": [(t, [cells.get((t, u), []) for u in g]) for t in shown]} for g in groups],
        "times": dict(zip(offers["period"], offers["time"], strict=True)) if "time" in offers else {},
        "is_marked": sold is not None,
        "is_finer_than_usual": bool((offers["quantity"] != offers["quantity"].round(3)).any()),
        "periods": (len(shown), len(periods)),
        "units": (len(units), len(largest)),
    }
