"""The commands that run many cases."""

from pathlib import Path
from typing import Annotated, Any

import typer

from ..cli import options as o
from ..cli.display import plain, resumable_progress, say, table_text
from ..defaults import GAP, TIME_LIMIT
from ..errors import InputError


def _values(help_text: str) -> Any:
    return typer.Option(metavar="A,B,...", help=help_text)


def sweep(
    context: typer.Context,
    cases: Annotated[list[str], typer.Argument(metavar="CASE...", help="One or more cases.")],
    demand_scale: Annotated[list[str] | None, _values("Factors on every demand block's size.")] = None,
    rival_price_scale: Annotated[list[str] | None, _values("Factors on the rivals' offers.")] = None,
    line_capacity_scale: Annotated[list[str] | None, _values("Factors on every line's capacity.")] = None,
    offer_cap: Annotated[list[str] | None, _values("Caps on the company's offers; none for no cap.")] = None,
    strategic_owner: Annotated[list[str] | None, _values("Owners who take the company's place.")] = None,
    strategic: Annotated[list[str] | None, _values("Find the equilibrium of these owners in each run.")] = None,
    conduct: Annotated[list[str] | None, _values("Find the equilibrium under prices, quantities or both.")] = None,
    transfer: Annotated[
        list[str] | None,
        typer.Option(metavar="B=A", help="Compare the equilibrium once this owner or unit is A's. It may be repeated."),
    ] = None,
    offers: Annotated[Path | None, typer.Option(metavar="FILE", help="The offers to test. Required.")] = None,
    form: o.SolvedForm = None,
    engine: o.Engine = "auto",
    solver: o.Solver = None,
    time_limit: Annotated[float, typer.Option(help="Seconds for each run.")] = TIME_LIMIT,
    gap: o.Gap = GAP,
    templates: o.Templates = None,
    jobs: o.Jobs = None,
    scheduler: o.Scheduler = None,
    out: o.OutFolder = None,
    as_json: o.Json = False,
    force: o.Force = False,
) -> None:
    """Solve a grid of variations, or a list of cases, into one table and a chart. Run it again to resume."""
    from ..runtime.folders import default_folder
    from .sweep import sweep as run_sweep

    if context.info_name == "stress" and offers is None:
        raise InputError("--offers: give the offers to test, such as the offers.csv of a result.")
    scales = {
        "demand_scale": demand_scale,
        "rival_price_scale": rival_price_scale,
        "line_capacity_scale": line_capacity_scale,
    }
    axes: dict[str, Any] = {
        name: [None if word.lower() == "none" else o.number("--" + name.replace("_", "-"), word) for word in words]
        for name, texts in (scales | {"offer_cap": offer_cap}).items()
        if (words := o.listed(texts))
    }
    stem = "sweep" if offers is None else "stress"
    out = out or default_folder(f"{Path(cases[0]).resolve().stem}-{stem}" if len(cases) == 1 else stem)
    with resumable_progress("runs", out) as show:
        table = run_sweep(
            cases,
            **axes,
            strategic_owner=o.listed(strategic_owner),
            strategic=strategic or None,
            conduct=o.listed(conduct),
            transfer=transfer or None,
            offers=offers,
            form=form,
            engine=engine,
            solver=solver,
            time_limit=time_limit,
            gap=gap,
            templates=templates,
            jobs=jobs,
            scheduler=scheduler,
            out=out,
            force=force,
            progress=lambda done, total: show(done, total, ""),
        )
    failures = table[table["status"] == "failed"]
    print(table.to_json(orient="records", indent=2) if as_json else _text(table))
    for case, message in zip(failures["case"], failures["message"], strict=True):
        say(plain(f"A run of {case} failed: {message}"))
    say(f"The table is {out / f'{stem}.csv'}, and the chart is {out / f'{stem}.png'}")
    raise typer.Exit(1 if len(failures) else 0)


def _text(table: Any) -> str:
    heads = list(table.columns[: table.columns.get_loc("status")])
    varied = [name for name in heads if table[name].nunique(dropna=False) > 1] or ["case"]
    stressed = "offers_profit" in table
    figures = (
        ["offers_profit", "profit", "regret", "share_of_best"]
        if stressed
        else ["profit", "truthful_profit", "price", "withheld_mwh"]
    )
    if "conduct" in table:
        figures = ["price", "truthful_price", "profit", "consumers_pay", "welfare_lost"]
    shown = table[[*varied, "status", *figures]].rename(columns={"profit": "best_profit"} if stressed else {})
    for name in (name for name in varied if table[name].dtype.kind == "f"):
        shown[name] = [f"{value:g}".replace("nan", "none") for value in table[name]]
    if not stressed or table["share_of_best"].isna().all():
        return table_text(shown)
    shares = table["share_of_best"]
    verdict = f"These offers earn from {shares.min():.1%} to {shares.max():.1%} of the best profit found."
    return f"{table_text(shown)}\n\n{verdict}"
