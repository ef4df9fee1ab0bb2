"""Arguments and options that several commands share."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from ..defaults import ENGINES, FORMS, SOLVED_FORMS
from ..errors import InputError, quoted

CaseArgument = Annotated[
    str, typer.Argument(metavar="CASE", help="A folder, an .xlsx workbook, or the name of a bundled case.")
]
ResultArgument = Annotated[Path, typer.Argument(metavar="DIR", help="A result folder or workbook.")]
SolvedForm = Annotated[
    str | None, typer.Option("--form", metavar="|".join(SOLVED_FORMS), help="Default: tight, or bigm with --big-m.")
]
AnyForm = Annotated[
    str | None, typer.Option("--form", metavar="|".join(FORMS), help="Default: tight, or bigm with --big-m.")
]
Engine = Annotated[
    str, typer.Option(metavar="|".join(ENGINES), help="auto takes AMPL if it works, else the embedded engine.")
]
Solver = Annotated[str | None, typer.Option(help="One of AMPL's solvers. Default: the best one found.")]
TimeLimit = Annotated[float, typer.Option(help="Seconds. At the limit the best answer so far is kept.")]
Gap = Annotated[float, typer.Option(help="The relative gap at which an answer counts as optimal.")]
Jobs = Annotated[int | None, typer.Option(help="Processes. Default: one for each core.")]
BigM = Annotated[float | None, typer.Option(help="Bound every dual by this guess, as the paper does.")]
Templates = Annotated[
    Path | None, typer.Option(metavar="DIR", help="A folder of your own templates, or none for the bundled model.")
]
Out = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="The folder to write, or an .xlsx workbook. Default: out/<case name>."),
]
OutFolder = Annotated[
    Path | None, typer.Option("--out", metavar="DIR", help="The folder to write. Default: under out/.")
]
Report = Annotated[bool, typer.Option("--report", help="Also write report.html.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON instead of a table.")]


def listed(texts: list[str] | None) -> list[str] | None:
    """Return the words of an option that may be repeated, and may hold commas."""
    return [word.strip() for text in texts for word in text.split(",") if word.strip()] if texts else None


def number(option: str, word: str) -> float:
    try:
        return float(word)
    except ValueError:
        raise InputError(
            f"{option}: {quoted(word)} is not a number. Separate values by commas, as in 0.9,1,1.1."
        ) from None


Data = Annotated[
    list[Path] | None, typer.Option(metavar="FILE", help="The data of a market in AMPL. It may be repeated.")
]
Company = Annotated[
    list[str] | None,
    typer.Option(
        metavar="TEXT", help="The company's variables in that market, as `display` names them. It may be repeated."
    ),
]
Assignments = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Change a parameter of that market. It may be repeated."),
]
Objective = Annotated[str | None, typer.Option(metavar="NAME", help="Which objective, if that market has several.")]
SolveNumber = Annotated[
    int | None, typer.Option("--solve", metavar="N", help="Which solve, if its script has several. The first is 1.")
]
Leader = Annotated[
    Path | None, typer.Option(metavar="FILE", help="In place of --company: who moves first in that market, in AMPL.")
]
Sells = Annotated[list[str] | None, typer.Option(metavar="TEXT", help="As --company, for variables that sell.")]
Buys = Annotated[list[str] | None, typer.Option(metavar="TEXT", help="As --company, for variables that buy.")]
Force = Annotated[
    bool, typer.Option("--force", help="Replace files that were changed, another case's result, or this run's input.")
]
OfferFloor = Annotated[float | None, typer.Option(metavar="X", help="The lowest offer allowed in that market.")]
OfferCap = Annotated[float | None, typer.Option(metavar="X", help="The highest offer allowed in that market.")]
ModelArgument = Annotated[
    str,
    typer.Argument(
        metavar="CASE", help="A folder, an .xlsx workbook, a bundled case, or a market in AMPL (.mod, .run)."
    ),
]
OwnOffers = Annotated[
    str | None,
    typer.Option(
        metavar="FILE|none", help="The company's past offers, to take out of curves. none: it is not in them."
    ),
]
Zones = Annotated[
    str | None, typer.Option(metavar="merged|own", help="For curves of several zones: one price, or the fleet's zone.")
]
Prices = Annotated[Path | None, typer.Option(metavar="FILE", help="The published prices of the past days.")]
Without = Annotated[
    list[str] | None, typer.Option(metavar="NAME", help="Leave out this part. A refusal gives the names.")
]


InAmpl = Any  # the options for a market in AMPL, by the names that the library has for them
NO_SCRIPT: InAmpl = {}
_OF_A_SCRIPT = {
    "data": Data,
    "company": Company,
    "leader": Leader,
    "sells": Sells,
    "buys": Buys,
    "offer_floor": OfferFloor,
    "offer_cap": OfferCap,
    "set": Assignments,
    "objective": Objective,
    "solve": SolveNumber,
}


def with_options_of_a_script(command: Callable[..., None]) -> Callable[..., None]:
    """Return the command with those options in place of its parameter `given`, which then receives them."""
    parameters = list(inspect.signature(command).parameters.values())
    at = next((at for at, parameter in enumerate(parameters) if parameter.name == "given"), None)
    if at is None:
        return command

    @functools.wraps(command)
    def gathering(**options: Any) -> None:
        command(given={name: options.pop(name) for name in _OF_A_SCRIPT}, **options)

    parameters[at : at + 1] = (
        parameters[at].replace(name=name, annotation=kind, default=None) for name, kind in _OF_A_SCRIPT.items()
    )
    gathering.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return gathering
