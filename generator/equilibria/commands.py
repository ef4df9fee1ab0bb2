"""The command for several strategic companies."""

import json
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..cli import options as o
from ..cli.display import announce_if_large, figures_text, progress_bar, say, table_text
from ..cli.solving import load_to_keep, start_workers_early
from ..defaults import CONDUCTS, TIME_LIMIT

if TYPE_CHECKING:
    from ..results.result import Result


def equilibrium(
    context: typer.Context,
    case: o.CaseArgument,
    strategic: Annotated[
        list[str] | None,
        typer.Option(
            metavar="A,B,...", help="The owners who choose their offers. Default: those with 5% of the capacity."
        ),
    ] = None,
    conduct: Annotated[
        str,
        typer.Option(
            metavar="|".join(CONDUCTS), help="Capacity that is not sold is offered just above the price, or left out."
        ),
    ] = CONDUCTS[0],
    time_limit: Annotated[
        float, typer.Option(help="Seconds. At the limit the best offers seen are kept.")
    ] = TIME_LIMIT,
    jobs: o.Jobs = None,
    scheduler: o.Scheduler = None,
    templates: o.Templates = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The folder to write, or an .xlsx workbook. Default: out/<case>-equilibrium."),
    ] = None,
    report: o.Report = False,
    as_json: o.Json = False,
    force: o.Force = False,
) -> None:
    """Find offers of several companies from which none can gain alone, and prove it."""
    started = time.monotonic()
    announce_if_large(case)
    start_workers_early(context, jobs)
    from ..errors import check_number
    from ..pipeline.run import report_path
    from ..runtime.folders import default_folder
    from . import solving

    check_number("time_limit", time_limit, above=0, at_most=float("inf"))
    loaded = load_to_keep(case)
    out = out or default_folder(f"{loaded.name}-equilibrium")
    with progress_bar("periods settled") as show:

        def progress(at: Any) -> None:
            settled = f"{at.periods_settled}/{at.periods} periods settled"
            say(f"Round {at.number}: {settled}, largest gain left {at.gain:,.2f}")
            show(at.periods_settled, at.periods, "")

        result = solving.equilibrium(
            loaded,
            strategic or None,
            conduct,
            time_limit=max(1e-3, time_limit - (time.monotonic() - started)),
            jobs=jobs,
            scheduler=scheduler,
            templates=templates,
            out=out,
            report=report,
            force=force,
            progress=progress,
        )
    print(json.dumps(result.summary, indent=2) if as_json else _text(result))
    say(f"The result is in {out}")
    if report:
        say(f"The report is {report_path(out)}")


def _text(result: "Result") -> str:
    from ..auditing.findings import verdict

    summary = result.summary
    hours = result.periods.filter(["period", "time", "strategic_mw", "withheld_mw", "price", "truthful_price"])
    shown = ["owner", "profit", "truthful_profit", "output_mwh", "withheld_mwh", "deviation_bound", "tolerance"]
    figures = [
        ("Mean price", summary["price"]),
        ("Mean price at cost", summary["truthful_price"]),
        ("Consumers pay", summary["consumers_pay"]),
        ("Consumers pay at cost", summary["truthful_consumers_pay"]),
        ("Welfare lost", summary["welfare_lost"]),
    ]
    status = result.status + (" (not proved an equilibrium)" if result.status != "equilibrium" else "")
    audited = verdict(summary["checks"], summary["checks_skipped"])
    how = f"{summary['rounds']} round{'s' if summary['rounds'] != 1 else ''}, {summary['seconds']:.1f} s"
    outcome = f"Status: {status} under the conduct {summary['conduct']}, {audited} ({how})."
    return "\n".join(
        [table_text(hours), "", table_text(result.companies[shown]), "", *figures_text(figures), "", outcome]
    )
