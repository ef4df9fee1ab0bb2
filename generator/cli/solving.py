"""The commands that solve, clear or render one case."""

import json
import math
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..defaults import GAP, TIME_LIMIT
from . import options as o
from .display import announce_if_large, progress_bar, result_text, say

if TYPE_CHECKING:
    from ..results.result import Result

_EARLY_WORKERS = 2


def start_workers_early(context: typer.Context, jobs: int | None) -> None:
    from ..runtime import workers

    context.with_resource(workers.started_early(min(workers.available_cores(), jobs or _EARLY_WORKERS, _EARLY_WORKERS)))


def solve(
    context: typer.Context,
    case: o.CaseArgument,
    form: o.SolvedForm = None,
    engine: o.Engine = "auto",
    solver: o.Solver = None,
    time_limit: o.TimeLimit = TIME_LIMIT,
    gap: o.Gap = GAP,
    jobs: o.Jobs = None,
    big_m: o.BigM = None,
    templates: o.Templates = None,
    out: o.Out = None,
    report: o.Report = False,
    as_json: o.Json = False,
    holdout: Annotated[
        float | None, typer.Option(metavar="SHARE", help="Keep this share of the scenarios back, to judge the offers.")
    ] = None,
) -> None:
    """Find the company's most profitable offers, and audit the answer."""
    started = time.monotonic()
    announce_if_large(case)
    start_workers_early(context, jobs)
    from .. import api
    from ..api.pages import report_path
    from ..case.files import load_case
    from ..runtime.folders import default_folder

    api.check_solve_options(form, engine, solver, time_limit, gap, big_m)
    loaded = load_case(case)
    out = out or default_folder(loaded.name)
    left = max(1e-3, time_limit - (time.monotonic() - started))
    with progress_bar("periods") as show:

        def progress(at: Any) -> None:
            bound = f"bound {at.bound:,.0f}  gap {at.gap:.2%}" if math.isfinite(at.bound) else "so far"
            show(at.periods_done, at.periods, f"profit {at.profit:,.0f}  {bound}")

        result = api.solve(
            loaded,
            form=form,
            engine=engine,
            solver=solver,
            time_limit=left,
            gap=gap,
            jobs=jobs,
            big_m=big_m,
            templates=templates,
            out=out,
            progress=progress,
            holdout=holdout,
            report=report,
        )
    _print(result, out, as_json)
    if report:
        say(f"The report is {report_path(out)}")


def clear(
    case: o.CaseArgument,
    offers: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Offers as in offers.csv. Default: at cost.")
    ] = None,
    engine: o.Engine = "auto",
    solver: o.Solver = None,
    templates: o.Templates = None,
    out: o.Out = None,
    as_json: o.Json = False,
) -> None:
    """Clear the market, with the company at cost or with given offers."""
    announce_if_large(case)
    from .. import api
    from ..case.files import load_case
    from ..runtime.folders import default_beside_a_solve

    loaded = load_case(case)
    out = out or default_beside_a_solve(loaded.name, "clear")
    _print(api.clear(loaded, offers, engine=engine, solver=solver, templates=templates, out=out), out, as_json)


def render(
    case: o.CaseArgument,
    form: o.AnyForm = None,
    solver: Annotated[str | None, typer.Option(help="The solver that solve.run names.")] = None,
    jobs: o.Jobs = None,
    big_m: o.BigM = None,
    templates: o.Templates = None,
    out: o.OutFolder = None,
) -> None:
    """Write the AMPL model, data and run files. This needs no AMPL."""
    from .. import api
    from ..case.files import load_case
    from ..runtime.folders import default_beside_a_solve

    loaded = load_case(case)
    out = out or default_beside_a_solve(loaded.name, "render")
    for name in api.render(loaded, form=form, solver=solver, jobs=jobs, big_m=big_m, templates=templates, out=out):
        print(out / name)


def _print(result: "Result", out: Path, as_json: bool) -> None:
    print(json.dumps(result.summary, indent=2) if as_json else result_text(result))
    say(f"The result is in {out}")
