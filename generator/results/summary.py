"""The entries of summary.json, and its notes on ties, angles and plants."""

import math
import platform
from collections.abc import Iterable, Sequence
from functools import cache
from importlib import metadata
from typing import Any, NamedTuple

from ..engines.interface import Engine
from ..errors import first_few, quoted
from ..market.components.supply import broken_limits, plant_outputs, start_costs, starts
from ..market.matrix import Vector
from ..market.model import Market
from ..market.records import Values
from ..market.scale import decimals_for
from ..solving.case_clearing import Tie
from ..solving.subproblem import Standing, Task, relative_gap
from .result import Result

_PACKAGES = ("pricemaker", "amplpy", "highspy", "pyscipopt")
_PRICED = 1e-6
_MOST_LISTED = 8
_TICKS = 2  # an offer lies a tick below the price, and is then rounded down to a tick
_ROUNDING = 1e-4
Ends = Sequence[float | None]


@cache
def versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {name: metadata.version(name) for name in _PACKAGES}


def search_summary(
    task: Task,
    subproblems: Sequence[Standing],
    *,
    status: str,
    objective: float,
    bound: float,
    guaranteed: float | None,
) -> dict[str, Any]:
    """Return a search's entries of the summary. The figures are in the user's units."""
    gap = relative_gap(objective, bound)
    return {
        "status": status,
        "bound": bound if math.isfinite(bound) else None,
        "gap": gap if math.isfinite(gap) else None,
        "guaranteed_profit": guaranteed,
        "form": task.form,
        "engine": task.engine.name,
        "solver": task.engine.solver,
        "solved_by": _solved_by(subproblems),
        "gap_target": task.gap,
        "big_m": task.big_m,
    }


def _solved_by(subproblems: Sequence[Standing]) -> dict[str, list[int]]:
    """Return the periods whose bound each method gave."""
    methods: dict[str, list[int]] = {}
    for subproblem in subproblems:
        source = subproblem.proved.source if subproblem.proved else "trial offers, with no bound"
        methods.setdefault(source, []).extend(subproblem.periods)
    return {method: sorted(periods) for method, periods in methods.items()}


def summary_of(
    source: dict[str, Any],
    engine: Engine,
    profit: float,
    truthful_profit: float | None,
    notes: list[str],
    variables: Iterable[str],
) -> dict[str, Any]:
    """Return the summary of a clearing. `source` says what was read. A solve lays `search_summary` over it."""
    return source | {
        "status": "optimal",
        "profit": profit,
        "bound": None,
        "gap": None,
        "truthful_profit": truthful_profit,
        "guaranteed_profit": None,
        "form": "market",
        "engine": engine.name,
        "solver": engine.solver,
        "seconds": 0.0,
        "notes": notes,
        "variables": list(variables),
        "versions": dict(versions()),
    }


def periods_text(periods: Iterable[int]) -> str:
    listed = sorted(set(periods))
    return f"period{'s' if len(listed) > 1 else ''} {first_few(listed, _MOST_LISTED)}"


def priced_angle_limits(market: Market, values: Values) -> list[str]:
    priced = [
        i for side in ("max", "min") for i, dual in values.get(f"angle_{side}_dual", {}).items() if dual > _PRICED
    ]
    if not priced:
        return []
    bus = min(priced)[1]
    return [
        f"The limit on angles has a price at bus {quoted(market.name_of(bus))}, in "
        f"{periods_text(t for t, _ in priced)}, so it shapes the prices. If no such limit is meant, check the "
        'susceptances, or set angle_limit = "none".'
    ]


def tied_prices(
    ties: Iterable[Tie | None], profit: float, money: float, key: str, lead: str
) -> tuple[list[str], dict[str, Any]]:
    """Return a note, and the range of the profit under `key` for the summary. An end with no limit is None."""
    found = [tie for tie in ties if tie is not None]
    if not all(tie.periods for tie in found):
        return [f"{lead} not known to be unique: there was no time to check that."], {}
    if not found:
        return [], {}
    ends = profit - money * sum(tie.below for tie in found), profit + money * sum(tie.above for tie in found)
    rounded = [round(end, decimals_for(money, 6)) if math.isfinite(end) else None for end in ends]
    low, high = ("no limit" if end is None else f"{end:,.{decimals_for(money, 2)}f}" for end in rounded)
    spread = f"is {low} at any of them" if low == high != "no limit" else f"ranges from {low} to {high}"
    periods = periods_text(t for tie in found for t in tie.periods)
    return [f"{lead} not unique in {periods}. One choice is shown; the company's profit {spread}."], {key: rounded}


def ends_of_a_tie(result: Result) -> tuple[Ends | None, Ends | None]:
    """Return the worst and the best profit, of the offers and at cost, where a tie decides more than ticks.

    An end that has no limit, or is not known, is None."""
    summary, case = result.summary, result.case
    tick = summary.get("offer_tick", 0.0) if "market" in summary else case.offer_tick * case.period_hours
    offered = result.offers["quantity"].abs().sum()
    ticks = _TICKS * tick * offered + _ROUNDING * (1 + abs(result.profit))

    def wide(ends: Ends | None) -> Ends | None:
        return ends if ends and (ends[0] is None or ends[1] is None or ends[1] - ends[0] > ticks) else None

    is_one_solve = summary["form"] != "market" and "strategic" not in summary
    guaranteed = result.guaranteed_profit if is_one_solve else None
    of_the_offers = summary.get("profit_range") if guaranteed is None else (guaranteed, result.profit)
    return wide(of_the_offers), wide(summary.get("truthful_profit_range"))


class PlantsRun(NamedTuple):
    costs: Vector  # of the starts, by period
    figures: dict[str, int]  # for the summary
    notes: list[str]


def plants_run(market: Market, values: Values) -> PlantsRun:
    outputs, broken = plant_outputs(market, values), dict[tuple[str, str], list[int]]()
    for name, column, t in broken_limits(market, outputs):
        broken.setdefault((name, column), []).append(t)
    notes = [
        f"Unit {quoted(market.name_of(name))} breaks its {column} in {periods_text(periods)}."
        for (name, column), periods in broken.items()
    ]
    count = sum(int(starts(plant, outputs[name]).sum()) for name, plant in market.plants.items())
    figures = {"starts": count, "limits_broken": sum(map(len, broken.values()))}
    return PlantsRun(start_costs(market, outputs), figures, notes)
