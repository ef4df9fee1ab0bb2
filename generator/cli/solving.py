"""The commands that solve, clear or render a market, and those that look at a result or a model."""

import gc
import json
import math
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..defaults import FORMS, GAP, TIME_LIMIT
from ..runtime.workers import without_collections
from . import options as o
from .display import announce_if_large, plain, progress_bar, result_text, say

if TYPE_CHECKING:
    from ..case.case import Case
    from ..results.result import Result

_EARLY_WORKERS = 2


def start_workers_early(context: typer.Context, jobs: int | None) -> None:
    from ..runtime import workers

    context.with_resource(workers.started_early(min(workers.available_cores(), jobs or _EARLY_WORKERS, _EARLY_WORKERS)))


def solve(
    context: typer.Context,
    case: o.ModelArgument,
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
    given: o.InAmpl = o.NO_SCRIPT,
    force: o.Force = False,
) -> None:
    """Find the company's most profitable offers, and audit the answer."""
    started = time.monotonic()
    announce_if_large(case)
    start_workers_early(context, jobs)
    from .. import api
    from ..pipeline.run import report_path
    from ..runtime.folders import default_folder

    api.check_solve_options(form, engine, solver, time_limit, gap, big_m)
    loaded, name = _loaded(case, given)
    out = out or default_folder(name)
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
            force=force,
            **given,
        )
    _print(result, out, as_json)
    if report:
        say(f"The report is {report_path(out)}")


def clear(
    case: o.ModelArgument,
    offers: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Offers as in offers.csv. Default: at cost. With --leader, a result."),
    ] = None,
    engine: o.Engine = "auto",
    solver: o.Solver = None,
    templates: o.Templates = None,
    out: o.Out = None,
    as_json: o.Json = False,
    given: o.InAmpl = o.NO_SCRIPT,
    fleet: Annotated[
        str | None, typer.Option(metavar="CASE", help="The company. CASE may then be any past day that offer takes.")
    ] = None,
    date: Annotated[
        str | None, typer.Option(metavar="YYYY-MM-DD", help="Which of several days. Default: the offers' own.")
    ] = None,
    own_offers: o.OwnOffers = None,
    zones: o.Zones = None,
    prices: o.Prices = None,
    force: o.Force = False,
) -> None:
    """Clear the market, with the company at cost or with given offers."""
    announce_if_large(case)
    from .. import api
    from ..runtime.folders import default_beside_a_solve

    loaded, name = _loaded(case, given) if fleet is None else (case, Path(case).name.partition(".")[0])
    out = out or default_beside_a_solve(name, "clear")
    options: dict[str, Any] = {"templates": templates, "fleet": fleet, "date": date, "force": force} | given
    options |= {"own_offers": own_offers, "zones": zones, "prices": prices}
    _print(api.clear(loaded, offers, engine=engine, solver=solver, out=out, **options), out, as_json)


def render(
    case: o.ModelArgument,
    form: o.AnyForm = None,
    solver: Annotated[str | None, typer.Option(help="The solver that solve.run names.")] = None,
    jobs: o.Jobs = None,
    big_m: o.BigM = None,
    templates: o.Templates = None,
    out: o.OutFolder = None,
    given: o.InAmpl = o.NO_SCRIPT,
    force: o.Force = False,
) -> None:
    """Write the AMPL model, data and run files. This needs no AMPL."""
    from .. import api
    from ..runtime.folders import default_beside_a_solve

    loaded, name = _loaded(case, given)
    out = out or default_beside_a_solve(name, "render")
    options: dict[str, Any] = {"templates": templates, "out": out, "force": force} | given
    for file in api.render(loaded, form=form, solver=solver, jobs=jobs, big_m=big_m, **options):
        print(out / file)


def _loaded(case: str, given: o.InAmpl) -> tuple["Case | str", str]:
    """Return the case with its name. A market in AMPL is read later, within the time limit."""
    from ..pipeline.scripts import is_in_ampl

    if is_in_ampl(case, given):
        return case, Path(case).stem
    loaded = load_to_keep(case)
    return loaded, loaded.name


def load_to_keep(case: str) -> "Case":
    """Load a case that stays to the end, as the libraries do, so that the collector need never scan them."""
    from ..case.files import load_case

    with without_collections():
        loaded = load_case(case)
        gc.freeze()
    return loaded


def _print(result: "Result", out: Path, as_json: bool) -> None:
    print(json.dumps(result.summary, indent=2) if as_json else result_text(result))
    say(f"The result is in {out}")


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
    given: o.InAmpl = o.NO_SCRIPT,
    time_limit: o.TimeLimit = TIME_LIMIT,
) -> None:
    """Check a result by arithmetic of its own, and check the model behind it."""
    from .. import api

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
    from ..api import page_of
    from ..pipeline.run import claim_for_a_report, store_page
    from ..results.reading import load_result

    loaded = load_result(result)
    claim_for_a_report(result, out, force)
    print(store_page(page_of(loaded, hour), result, out))


def describe(
    case: o.ModelArgument,
    form: Annotated[str, typer.Option(metavar="|".join(FORMS))] = "mpec",
    style: Annotated[str, typer.Option("--format", metavar="table|markdown|latex")] = "table",
    templates: o.Templates = None,
    given: o.InAmpl = o.NO_SCRIPT,
) -> None:
    """List a model's variables and constraints, or print its algebra."""
    from .. import api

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
