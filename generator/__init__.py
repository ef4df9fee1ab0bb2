"""Profit-maximising offers of a generating company that moves day-ahead prices.

The names below are the public surface. Everything in the subpackages may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .api import audit, chart, clear, formulation, listing, render, report, solve
    from .auditing.findings import Audit
    from .case.case import Case
    from .case.files import load_case, save_case
    from .equilibria.solving import equilibrium
    from .errors import InputError, PricemakerError, SolveError
    from .importers.matpower import import_matpower
    from .importers.pypsa import import_pypsa
    from .past_days.backtest import backtest
    from .past_days.offer import offer
    from .past_days.reading import import_curves
    from .results.reading import load_result
    from .results.result import Result
    from .studies.making import scenarios
    from .studies.sweep import stress, sweep

__all__ = [
    "Audit",
    "Case",
    "InputError",
    "PricemakerError",
    "Result",
    "SolveError",
    "audit",
    "backtest",
    "chart",
    "clear",
    "equilibrium",
    "formulation",
    "import_curves",
    "import_matpower",
    "import_pypsa",
    "listing",
    "load_case",
    "load_result",
    "offer",
    "render",
    "report",
    "save_case",
    "scenarios",
    "solve",
    "stress",
    "sweep",
]

# Imported on first use, so that the command line and the worker processes start quickly.
_HOMES = {
    "api": "audit chart clear formulation listing render report solve",
    "auditing.findings": "Audit",
    "errors": "InputError PricemakerError SolveError",
    "case.case": "Case",
    "past_days.reading": "import_curves",
    "importers.matpower": "import_matpower",
    "importers.pypsa": "import_pypsa",
    "case.files": "load_case save_case",
    "results.reading": "load_result",
    "results.result": "Result",
    "equilibria.solving": "equilibrium",
    "past_days.offer": "offer",
    "past_days.backtest": "backtest",
    "studies.making": "scenarios",
    "studies.sweep": "stress sweep",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version(__name__)
    for home, names in _HOMES.items():
        if name in names.split():
            return getattr(import_module(f".{home}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
