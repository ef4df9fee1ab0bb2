"""The commands that check and make cases."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .. import defaults as d
from ..defaults import IMPORT_BID, IMPORT_STRATEGIC_SHARE, holds_ampl
from ..errors import InputError
from . import options as o
from .display import plain, say

if TYPE_CHECKING:
    from ..case.case import Case

_TARGET_HELP = "A new folder, or an .xlsx workbook."


def check(
    case: o.ModelArgument,
    given: o.InAmpl = o.NO_SCRIPT,
) -> None:
    """Read a case or a market in AMPL, and report its errors, its likely slips and what was understood."""
    from ..case.files import load_case

    if any(option not in (None, []) for option in given.values()) or holds_ampl(Path(case)):
        from ..pipeline.leader import check_leader
        from ..pipeline.scripts import check_script, is_in_ampl

        if is_in_ampl(case, given):
            print(*map(plain, (check_leader if given["leader"] else check_script)(case, given)), sep="\n")
            return
    _summarise(load_case(case))


def init(target: Annotated[Path, typer.Argument(metavar="CASE", help=_TARGET_HELP)], force: o.Force = False) -> None:
    """Write a small commented case to start from."""
    from ..case.files import write_starter

    print(write_starter(target, force))
    say(f"Edit it, then run: pricemaker solve {target} --report")


def import_network(
    files: Annotated[
        list[Path],
        typer.Argument(
            metavar="FILE...",
            help="A MATPOWER case (.m, .mat), a PyPSA network (.nc, .h5, .xlsx, CSV folder), or an exchange's curves.",
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="CASE", help=f"{_TARGET_HELP} For curves, a new .csv file.")],
    strategic: Annotated[
        list[str] | None,
        typer.Option(
            metavar="G1,G2,...",
            help=f"The company's generators, by row; for PyPSA, owners, carriers or generators by name. "
            f"Default: the largest, until they hold {IMPORT_STRATEGIC_SHARE:.0%} of capacity.",
        ),
    ] = None,
    blocks: Annotated[
        int | None, typer.Option(help="Blocks for each curved cost. Default: steps of 1% of its mean.")
    ] = None,
    profile: Annotated[
        str,
        typer.Option(
            metavar="FACTORS|FILE", help="Load factors by hour: 0.7,0.9,1, or a CSV file with a factor column."
        ),
    ] = "1",
    bids: Annotated[
        str | None,
        typer.Option(
            metavar="PRICE|SHARE:PRICE,...",
            help=f"As in 500, or 0.9:500,0.1:60. Default: {IMPORT_BID:g}, or twice the dearest offer if that is more.",
        ),
    ] = None,
    ramp: Annotated[
        float | None, typer.Option(help="The share of its capacity that a unit may move in an hour. Default: no limit.")
    ] = None,
    without: o.Without = None,
    angle_limit: Annotated[
        str | None, typer.Option(metavar="RADIANS", help="From MATPOWER's reference bus. Default: no limit.")
    ] = None,
    owners: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="The column of PyPSA's generators with their owners.")
    ] = None,
    force: o.Force = False,
) -> None:
    """Turn a MATPOWER, PGLib or PyPSA network into a case, or an exchange's curves into one table."""
    from ..case.files import named_after, save_case
    from ..importers.matpower import import_matpower
    from ..importers.pypsa import import_pypsa
    from ..past_days.reading import holds_curves, import_curves

    from_file = os.path.exists(profile) or profile.lower().endswith((".csv", ".txt"))
    factors = profile if from_file else [o.number("--profile", word) for word in o.listed([profile]) or []]
    steps = [word.rpartition(":") for word in (o.listed([bids]) or [] if bids else [])]
    curve = [(o.number("--bids", share or "1"), o.number("--bids", price)) for share, _, price in steps]
    shared: dict[str, Any] = {"strategic": o.listed(strategic), "blocks": blocks, "bids": curve or None}
    shared["without"] = o.listed(without)
    kept: dict[str, Any] = {"ramp": ramp, "angle_limit": angle_limit}
    file = files[0]
    if len(files) > 1 or out.suffix.lower() == ".csv" or holds_curves(file):
        _refuse_options(
            kept | {"strategic": strategic, "bids": bids, "owners": owners, "without": without or None}, "network"
        )
        table = import_curves(files, out=out, force=force)
        print(f"{len(table):,} steps, from {table['date'].min()} to {table['date'].max()}.")
        say(f"The curves are in {out}")
        return
    if file.is_dir() or file.suffix.lower() in (".nc", ".nc4", ".h5", ".xlsx", ".xlsm", ".xls"):
        _refuse_options(kept | {"profile": None if profile == "1" else profile}, "MATPOWER")
        case = import_pypsa(file, owners=owners, **shared)
    else:
        _refuse_options({"owners": owners}, "PyPSA")
        case = import_matpower(file, profile=factors, **shared, **kept)
    case = named_after(case, out)
    path = save_case(case, out, force)
    _summarise(case)
    say(f"The case is in {path}")


def _share(meaning: str, default: float) -> Any:
    return typer.Option(metavar="SHARE", help=f"{meaning}. Default: {default:g}.")


def scenarios(
    cases: Annotated[list[str], typer.Argument(metavar="CASE...", help="One forecast, or several past days.")],
    out: Annotated[Path, typer.Option(metavar="NEW", help=_TARGET_HELP)],
    count: Annotated[int | None, typer.Option(help=f"How many to draw. Default: {d.SCENARIO_COUNT}.")] = None,
    seed: Annotated[int | None, typer.Option(help="The same seed draws the same scenarios. Default: 0.")] = None,
    demand_error: Annotated[float | None, _share("The standard deviation of all demand", d.DEMAND_ERROR)] = None,
    price_error: Annotated[float | None, _share("That of each rival's prices", d.PRICE_ERROR)] = None,
    outage_rate: Annotated[float | None, _share("The chance that a rival's unit is out", d.OUTAGE_RATE)] = None,
    availability_error: Annotated[
        float | None, _share("The standard deviation of each rival's availability", d.AVAILABILITY_ERROR)
    ] = None,
    force: o.Force = False,
    without: o.Without = None,
) -> None:
    """Draw scenarios around a forecast, or take past days as the scenarios."""
    from ..studies import making

    errors = {"demand_error": demand_error, "price_error": price_error, "availability_error": availability_error}
    errors["outage_rate"] = outage_rate
    _summarise(
        making.scenarios(cases, count=count, seed=seed, out=out, force=force, without=o.listed(without), **errors)
    )
    say(f"The case is in {out}")


def _refuse_options(options: dict[str, Any], tool: str) -> None:
    for name, value in options.items():
        if value is not None and value is not False:
            raise InputError(f"--{name.replace('_', '-')}: this option is only for {tool} files.")


def _summarise(case: "Case") -> None:
    from ..case import views
    from ..case.case import beyond_doubt

    beyond_doubt(case)
    for warning in case.warnings:
        say(warning)
    counts = {"period": case.periods, "bus": len(views.buses(case)), "line": len(case.lines), "unit": len(case.units)}
    counts["consumer"] = case.demand["consumer"].nunique()
    later = {"interconnector": case.interconnectors["interconnector"].nunique(), "contract": len(case.contracts)}
    later |= {"store": len(case.storage), "scenario": len(case.scenarios)}
    counts |= {noun: count for noun, count in later.items() if count}
    sizes = ", ".join(
        f"{count} {noun}{'' if count == 1 else 'es' if noun == 'bus' else 's'}" for noun, count in counts.items()
    )
    print(
        plain(f"{case.name} is valid: {sizes}. {case.strategic_owner} owns {len(views.own_units(case))} of the units.")
    )
