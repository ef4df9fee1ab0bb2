"""Profit-maximising offers of a generating company that moves day-ahead prices.

The names below are the public surface. Everything in the subpackages may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .api import audit, clear, formulation, listing, render, report, solve
    from .api.equilibria import equilibrium
    from .api.past_days import offer
    from .api.studies.backtesting import backtest
    from .api.studies.making import scenarios
    from .api.studies.sweeping import stress, sweep
    from .auditing.findings import Audit
    from .case.case import Case
    from .case.files import load_case
    from .case.importers.curves import import_curves
    from .case.importers.matpower import import_matpower
    from .case.importers.pypsa import import_pypsa
    from .case.new_cases import save_case
    from .errors import InputError, PricemakerError, SolveError
    from .reporting.charts import chart
    from .results.reading import load_result
    from .results.result import Result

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
    "api": "audit clear formulation listing render report solve",
    "auditing.findings": "Audit",
    "errors": "InputError PricemakerError SolveError",
    "case.case": "Case",
    "case.importers.curves": "import_curves",
    "case.importers.matpower": "import_matpower",
    "case.importers.pypsa": "import_pypsa",
    "case.files": "load_case",
    "reporting.charts": "chart",
    "case.new_cases": "save_case",
    "results.reading": "load_result",
    "results.result": "Result",
    "api.equilibria": "equilibrium",
    "api.past_days": "offer",
    "api.studies.backtesting": "backtest",
    "api.studies.making": "scenarios",
    "api.studies.sweeping": "stress sweep",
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
