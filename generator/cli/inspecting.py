"""The commands that look at a result or a model."""

import json
from pathlib import Path
from typing import Annotated

import typer

from ..defaults import FORMS, TIME_LIMIT
from . import options as o
from .display import plain, progress_bar, say


def audit(
    source: Annotated[
        str,
        typer.Argument(metavar="DIR", help="A result. Or a case, to audit the model alone. Or your own MILP (.mod)."),
    ],
    templates: o.Templates = None,
    as_json: o.Json = False,
    market: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The market that your own MILP stands for.")
    ] = None,
    data: o.Data = None,
    company: o.Company = None,
    sells: o.Sells = None,
    buys: o.Buys = None,
    offer_floor: o.OfferFloor = None,
    offer_cap: o.OfferCap = None,
    assignments: o.Assignments = None,
    objective: o.Objective = None,
    solve_number: o.SolveNumber = None,
    time_limit: o.TimeLimit = TIME_LIMIT,
) -> None:
    """Check a result by arithmetic of its own, and check the model behind it."""
    from .. import api

    given = api.InAmpl(
        data, company, offer_floor, offer_cap, sells, buys, assignments, objective, solve_number
    )._asdict()
    with progress_bar("audit"):
        checked = api.audit(source, templates=templates, market=market, time_limit=time_limit, **given)
    print(json.dumps(checked.to_dict(), indent=2) if as_json else checked)
    raise typer.Exit(0 if checked.passed else 1)


def report(
    result: o.ResultArgument,
    hour: Annotated[
        int | None, typer.Option(help="The hour whose curves are drawn. Default: the one that gains most.")
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Default: report.html in the result folder.")] = None,
    force: o.Force = False,
) -> None:
    """Write a result as one HTML page that works offline."""
    from ..api.pages import claim_for_a_report, write_report
    from ..results.reading import load_result

    loaded = load_result(result)
    claim_for_a_report(result, out, force)
    print(write_report(loaded, result, hour, out))


def describe(
    case: o.ModelArgument,
    form: Annotated[str, typer.Option(metavar="|".join(FORMS))] = "mpec",
    style: Annotated[str, typer.Option("--format", metavar="table|markdown|latex")] = "table",
    templates: o.Templates = None,
    data: o.Data = None,
    company: o.Company = None,
    sells: o.Sells = None,
    buys: o.Buys = None,
    offer_floor: o.OfferFloor = None,
    offer_cap: o.OfferCap = None,
    assignments: o.Assignments = None,
    objective: o.Objective = None,
    solve_number: o.SolveNumber = None,
) -> None:
    """List a model's variables and constraints, or print its algebra."""
    from .. import api

    given = api.InAmpl(
        data, company, offer_floor, offer_cap, sells, buys, assignments, objective, solve_number
    )._asdict()
    if style != "table":
        print(api.formulation(case, form=form, format=style, templates=templates, **given), end="")
        return
    table = api.listing(case, form=form, templates=templates, **given).astype(str)
    rows = [list(table.columns), *table.to_numpy().tolist()]
    widths = [max(len(row[column]) for row in rows) for column in range(table.shape[1])]
    for row in rows:
        print("  ".join(plain(cell).ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


def templates(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to put them.")], force: o.Force = False
) -> None:
    """Copy the bundled templates out, to start a model of your own."""
    from ..ampl.rendering.library import bundled_sources
    from ..runtime.folders import write_new

    print(write_new(folder, bundled_sources(), force))
    say(f"Edit any of them, then pass --templates {folder}. Those that you delete fall back on the bundled ones.")
