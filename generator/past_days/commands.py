"""The commands that work from past days."""

import json
import time
from pathlib import Path
from typing import Annotated, Any

import typer

from ..cli import options as o
from ..cli.display import figures_text, plain, progress_bar, resumable_progress, say, starts_text, table_text
from ..defaults import TIME_LIMIT, WINDOW
from ..errors import check_number

Days = Annotated[
    list[str],
    typer.Argument(
        metavar="DAY...", help="Oldest first: cases, a folder of them, a table of curves, or an exchange's files."
    ),
]
Fleet = Annotated[
    str | None,
    typer.Option(metavar="CASE", help="The company's units, stores, contracts and settings, if not the days'."),
]
RunningTotals = Annotated[
    bool | None,
    typer.Option(
        "--running-totals/--no-running-totals",
        help="Whether a table's MW are running totals. Default: its header or its data decide.",
        show_default=False,
    ),
]
Forecast = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Expected prices by time, past days included. For starts and stores."),
]
Sensitivities = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="The exchange's prices with more or less demand: the market's depth."),
]
Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder to write, or an .xlsx workbook.")]


def offer(
    days: Days,
    fleet: Fleet = None,
    own_offers: o.OwnOffers = None,
    zones: o.Zones = None,
    templates: o.Templates = None,
    time_limit: o.TimeLimit = TIME_LIMIT,
    jobs: o.Jobs = None,
    out: Out = Path("out", "offer"),
    report: o.Report = False,
    as_json: o.Json = False,
    running_totals: RunningTotals = None,
    forecast: Forecast = None,
    prices: o.Prices = None,
    sensitivities: Sensitivities = None,
    date: Annotated[
        str | None, typer.Option(metavar="YYYY-MM-DD", help="The day of delivery. Default: the one after the last.")
    ] = None,
    time_zone: Annotated[
        str | None, typer.Option(metavar="NAME", help="The market's, such as Europe/Madrid, for a change of clocks.")
    ] = None,
    force: o.Force = False,
) -> None:
    """Make tomorrow's offers from past days, and forecast what they gain."""
    started = time.monotonic()

    from .offer import offer as find_offers

    check_number("time_limit", time_limit, above=0, at_most=float("inf"))
    left = max(1e-3, time_limit - (time.monotonic() - started))
    with progress_bar("periods") as show:
        result = find_offers(
            days,
            fleet=fleet,
            own_offers=own_offers,
            zones=zones,  # type: ignore[arg-type]
            templates=templates,
            time_limit=left,
            date=date,
            time_zone=time_zone,
            jobs=jobs,
            out=out,
            report=report,
            force=force,
            running_totals=running_totals,
            forecast=forecast,
            prices=prices,
            sensitivities=sensitivities,
            progress=lambda done, total: show(done, total, "tried"),
        )
    summary, chance = result.summary, f"{result.summary['chance_within_the_range']:.0%}"
    figures = [
        (f"Expected gain over {summary['gain_over']}", summary["expected_gain"]),
        (f"{chance} of days: from", summary["expected_gain_low"]),
        (f"{chance} of days: to", summary["expected_gain_high"]),
    ]
    lines = [table_text(result.methods), ""] if len(result.methods) else []
    lines += [*figures_text(figures), "", f"The offers are by this method: {summary['method']}."]
    if summary["plan"] is not None:
        lines.append(f"Starts and stores are planned {summary['plan']}.")
    lines += [_at_midnight(name, **left) for name, left in summary.get("at_midnight", {}).items()]
    _print(summary, lines, out, report, as_json)


def _at_midnight(name: str, least_mw: float, most_mw: float, hours: float) -> str:
    output = (
        "off" if not most_mw else f"at {most_mw:g} MW" if least_mw == most_mw else f"at {least_mw:g} to {most_mw:g} MW"
    )
    return plain(f"The day leaves {name} {output}" + (f", with initial_hours of {hours:g}" if hours else "") + ".")


def backtest(
    days: Days,
    window: Annotated[int, typer.Option(help="The days that each set of offers is made from.")] = WINDOW,
    fleet: Fleet = None,
    own_offers: o.OwnOffers = None,
    zones: o.Zones = None,
    templates: o.Templates = None,
    time_limit: Annotated[float | None, typer.Option(help="Seconds. The days finished by then are kept.")] = None,
    jobs: o.Jobs = None,
    scheduler: o.Scheduler = None,
    out: Out = Path("out", "backtest"),
    report: o.Report = False,
    as_json: o.Json = False,
    running_totals: RunningTotals = None,
    forecast: Forecast = None,
    prices: o.Prices = None,
    sensitivities: Sensitivities = None,
    force: o.Force = False,
) -> None:
    """Show what `offer` would have earned on each past day. Run it again to resume."""

    from .backtest import backtest as run_backtest

    with resumable_progress("days", out) as show:
        result = run_backtest(
            days,
            window=window,
            fleet=fleet,
            own_offers=own_offers,
            zones=zones,  # type: ignore[arg-type]
            templates=templates,
            time_limit=time_limit,
            jobs=jobs,
            scheduler=scheduler,
            out=out,
            report=report,
            force=force,
            running_totals=running_totals,
            forecast=forecast,
            prices=prices,
            sensitivities=sensitivities,
            progress=lambda done, total: show(done, total, ""),
        )
    summary, table = result.summary, result.days
    gains = table[["day", "expected_gain"]].assign(gain=table["profit"] - table["truthful_profit"])
    base = summary["gain_over"]
    compared = {
        "Profit": "profit",
        "At cost" if base == "cost" else f"By {base}": "truthful_profit",
        "By the markup rule": "markup_profit",
    }
    compared |= {"With perfect foresight": "foresight_profit"} if summary["foresight_is_finished"] else {}
    lines = [table_text(gains), "", *figures_text([(label, summary[name]) for label, name in compared.items()]), ""]
    if summary["gain_kept"] is not None:
        at_most = "" if summary["foresight_is_finished"] else "at most "
        lines.append(
            f"The offers keep {at_most}{summary['gain_kept']:.0%} of what perfect foresight gains over {base}."
        )
    if "shortfall_mwh" in summary:
        mwh, cost = summary["shortfall_mwh"], summary["shortfall_cost"]
        lines.append(f"The stores fall short of the steps by {mwh:,.1f} MWh, which costs {cost:,.2f} to settle.")
    if "starts" in summary:
        lines.append(starts_text(summary))
    lines.append(f"They do worse than {base} on {summary['days_below_cost']} of {summary['days']} days.")
    _print(summary, lines, out, report, as_json)


def _print(summary: dict[str, Any], lines: list[str], out: Path, report: bool, as_json: bool) -> None:
    from ..pipeline.run import report_path

    if summary["prices_matched"] is not None:
        lines.append(
            f"The curves clear within a tick of the published price in {summary['prices_matched']:.1%} of periods."
        )
    lines.append(summary["depth"])
    print(json.dumps(summary, indent=2) if as_json else "\n".join(lines))
    say(f"The result is in {out}")
    if report:
        say(f"The report is {report_path(out)}")
