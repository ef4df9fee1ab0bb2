"""The entries of summary.json, for a solve and a clearing alike."""

import math
import platform
from collections.abc import Iterable, Sequence
from functools import cache
from importlib import metadata
from typing import Any

from ..engines.interface import Engine
from ..solving.subproblem import Standing, Task, relative_gap

_PACKAGES = ("pricemaker", "amplpy", "highspy", "pyscipopt")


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
    """The figures are in the user's units."""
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
    """The periods whose bound each method gave."""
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
