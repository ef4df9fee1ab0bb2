"""One set of offers cleared in every scenario, as one `Result`, and such a result taken apart again."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..case.case import Case, lowest_format
from ..case.offers import numbered_steps
from ..case.scenarios import ONLY, each_scenario, probabilities
from ..market.model import Market
from ..market.scale import decimals_for
from ..results.result import Result, empty_table, is_at_cost
from .curves import Submission
from .scenario_model import objective_of

OUTCOMES = (
    "payments",
    "periods",
    "prices",
    "dispatch",
    "consumption",
    "flows",
    "angles",
    "duals",
    "surplus",
    "interconnector_flows",
    "storage_levels",
    "market_power",
)
_MOST_NOTES = 3


def offers_table(market: Market, submission: Submission, tick: float) -> pd.DataFrame:
    scale = market.scale
    rows = [
        (
            t,
            market.name_of(u),
            round(mw * scale.power, decimals_for(scale.power, 9)),
            round(p * scale.price, decimals_for(tick, 7)),
        )
        for (t, u), curve in submission.items()
        for p, mw in curve.steps()
    ]
    frame = pd.DataFrame(rows, columns=["period", "unit", "quantity", "price"])
    return numbered_steps(frame.astype({"period": "int64", "unit": "str", "quantity": "float64", "price": "float64"}))


def mean_of(table: pd.DataFrame, column: str, money: float) -> float | None:
    mean = float(np.average(table[column], weights=table["probability"]))
    return round(mean, decimals_for(money, 6)) if np.isfinite(mean) else None


def _stacked(by_scenario: dict[str, pd.DataFrame]) -> pd.DataFrame:
    parts = [table.assign(scenario=scenario) for scenario, table in by_scenario.items()]
    return pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True).astype({"scenario": "str"})


def joined(case: Case, cleared: dict[str, Result], money: float) -> Result:
    """The clearings of all scenarios, with the mean profit."""
    first, chances = next(iter(cleared.values())), probabilities(case)
    tables: dict[str, Any] = {name: getattr(first, name) for name in OUTCOMES}
    variables = first.variables
    if len(case.scenarios):
        tables = {name: _stacked({s: getattr(result, name) for s, result in cleared.items()}) for name in OUTCOMES}
        tables["periods"] = tables["periods"].fillna({"profit_beyond_energy": 0.0})  # a row may be in some only
        names = dict.fromkeys(name for result in cleared.values() for name in result.variables)
        variables = {n: _stacked({s: r.variables[n] for s, r in cleared.items() if n in r.variables}) for n in names}
    profits = pd.DataFrame({"scenario": pd.Series(list(chances), dtype="str"), "probability": list(chances.values())})
    profits["profit"] = [cleared[name].profit for name in chances]
    common = [
        note for note in first.summary["notes"] if all(note in each.summary["notes"] for each in cleared.values())
    ]
    notes = [
        f"In scenario {s}: {note}"
        for s, each in cleared.items()
        for note in each.summary["notes"]
        if note not in common
    ]
    if len(notes) > _MOST_NOTES:
        notes[_MOST_NOTES:] = [f"There are {len(notes) - _MOST_NOTES} more such notes."]
    mean = mean_of(profits, "profit", money)
    summary = {key: value for key, value in first.summary.items() if key != "profit_range"} | {
        "variables": list(variables),
        "format": lowest_format(case),
        "profit": mean,
        "objective": round(objective_of(case, profits)(profits["profit"].to_numpy()), decimals_for(money, 6)),
        "truthful_profit": None if any(result.truthful_profit is None for result in cleared.values()) else mean,
        "notes": common + notes,
    }
    return replace(first, case=case, summary=summary, scenario_profits=profits, variables=variables, **tables)


def apart(result: Result) -> dict[str, Result]:
    """Each scenario as a plain clearing."""
    profits, at_cost = result.scenario_profits.set_index("scenario")["profit"], result.summary.get("form") == "market"
    at_cost &= is_at_cost(result)
    rows = {
        name: table.groupby("scenario").indices for name in OUTCOMES if "scenario" in (table := getattr(result, name))
    }
    parts = {}
    for name, case in each_scenario(result.case).items():
        tables: dict[str, Any] = {
            table: getattr(result, table).take(found.get(name, [])).drop(columns="scenario").reset_index(drop=True)
            for table, found in rows.items()
            if name != ONLY or len(result.case.scenarios)
        }
        tables["variables"] = {
            variable: table[table["scenario"] == name].drop(columns="scenario") if "scenario" in table else table
            for variable, table in result.variables.items()
        }
        profit = float(profits.get(name, np.nan))
        summary = {
            "form": "market",
            "status": "optimal",
            "profit": profit,
            "truthful_profit": profit if at_cost else None,
        }
        parts[name] = replace(
            result, case=case, summary=summary, files={}, scenario_profits=empty_table("scenario_profits"), **tables
        )
    return parts
