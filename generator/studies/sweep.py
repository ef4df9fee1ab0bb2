"""Many solves into one table and its chart, with every finished run kept on disk."""

import contextlib
import logging
import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter

from ..ampl.rendering.library import Templates
from ..case.case import Case
from ..case.companies import Names, transfer_text
from ..case.files import case_files
from ..case.offers import OffersSource, read_offers
from ..case.tables.parsing import csv_text
from ..defaults import GAP, TIME_LIMIT
from ..errors import InputError, check_path, check_progress, check_type, warn
from ..pipeline.run import CaseSource, PathLike, as_case, check_solve_options, job_count
from ..reporting.style import MUTED, new_axes, picture, short, styled
from ..results.targets import Origin, claim
from ..runtime.cluster import Row, digest, run_all, store, stored
from ..runtime.folders import replace_files
from .runs import (
    DIMENSIONS,
    EQUILIBRIUM_FIGURES,
    NUMBERS,
    EquilibriumRun,
    Run,
    Transfers,
    equilibrium_axes,
    failed,
    grid,
    named_companies,
    refuse_options_of_a_solve,
)

log = logging.getLogger("pricemaker")
_FIGURES = [
    "profit",
    "bound",
    "gap",
    "truthful_profit",
    "guaranteed_profit",
    "price",
    "strategic_mwh",
    "withheld_mwh",
    "seconds",
]
Numbers = Iterable[float] | float | None
_MOST_NAMED_LINES = 10
_MOST_TICKS = 25
_HOLLOW: dict[str, Any] = {"marker": "o", "markerfacecolor": "white", "ls": ""}


class _Layout(NamedTuple):
    """`_Layout` holds of a table: the name of its file, and its columns."""

    stem: str
    varied: Sequence[str]
    figures: Sequence[str]
    remarks: Sequence[str] = ("engine", "message")


_SOLVES = _Layout("sweep", DIMENSIONS, _FIGURES)
_STRESS = _Layout("stress", DIMENSIONS, ["offers_profit", "regret", "share_of_best", *_FIGURES])
_EQUILIBRIA = _Layout("sweep", (*NUMBERS, "transfer", "conduct"), EQUILIBRIUM_FIGURES, ("strategic", "message"))


def sweep(
    cases: CaseSource | Sequence[CaseSource],
    *,
    demand_scale: Numbers = None,
    rival_price_scale: Numbers = None,
    line_capacity_scale: Numbers = None,
    offer_cap: Iterable[float | None] | float | None = None,
    strategic_owner: Iterable[str] | None = None,
    offers: OffersSource | None = None,
    form: str | None = None,
    engine: str = "auto",
    solver: str | None = None,
    time_limit: float | None = TIME_LIMIT,
    gap: float = GAP,
    templates: PathLike | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    out: PathLike | None = None,
    progress: Callable[[int, int], None] | None = None,
    strategic: Names | None = None,
    conduct: Names | None = None,
    transfer: Transfers | None = None,
    force: bool = False,
) -> pd.DataFrame:
    """Solve every case under every combination of the given values, and return a row for each run.

    Args:
        cases: One case or several.
        demand_scale, rival_price_scale, line_capacity_scale: Factors on the demand, the rivals' offers and the lines.
        offer_cap: Caps on the company's offers, with None for no cap.
        strategic_owner: Owners who take the company's place.
        offers: If given, each row also has what these offers earn.
        form, engine, solver, time_limit, gap, templates, jobs, force: As in `solve`. The time limit is for each run.
        scheduler: The address of a Dask scheduler.
        out: A folder for the table and a chart. A second call resumes where the first stopped.
        progress: Called with the number of runs done, and of all runs.
        strategic, conduct: As in `equilibrium`, with one conduct or both. With either, each run is an equilibrium.
        transfer: Mergers or sales to compare with the market as it is, in equilibrium. Each maps owners or units to
            their new owners, as in `{"B": "A"}`.

    Example:
        >>> pricemaker.sweep("three-bus", demand_scale=[0.8, 1])["profit"].tolist()
        [6880.0, 9400.0]
    """
    check_progress(progress)
    check_path("out", out)
    check_type("cases", cases, Case | os.PathLike | Iterable, "a case or a list of cases")
    options: dict[str, Any] = {"form": form, "engine": engine, "solver": solver, "time_limit": time_limit, "gap": gap}
    check_solve_options(**options)
    cores, sources = job_count(jobs), Templates.from_folder(templates)
    loaded, rows = _load([cases] if isinstance(cases, Case | str | os.PathLike) else list(cases))
    if offers is not None and strategic_owner is not None:
        raise InputError("strategic_owner: offers belong to one owner, so they cannot be tested under another.")
    steps = [None if offers is None else _read(offers, case) for _, case in loaded]
    axes: dict[str, Any] = dict(
        zip(DIMENSIONS, (demand_scale, rival_price_scale, line_capacity_scale, offer_cap, strategic_owner), strict=True)
    )
    known, layout, names = [case for _, case in loaded], _SOLVES if offers is None else _STRESS, None
    if any(option is not None for option in (strategic, conduct, transfer)):
        refuse_options_of_a_solve(
            offers=offers,
            strategic_owner=strategic_owner,
            templates=templates,
            form=form,
            solver=solver,
            engine=engine if engine == "ampl" else None,
            gap=None if gap == GAP else gap,
        )
        axes |= equilibrium_axes(known, conduct, transfer)
        layout, names = _EQUILIBRIA, named_companies(known, strategic, axes["transfer"])
    digests = [
        digest(case_files(case), options, sources.own, None if s is None else csv_text(s), names)
        for case, s in zip(known, steps, strict=True)
    ]
    runs: dict[str, Callable[[], Row]] = {}
    planned: list[tuple[str, Row]] = []
    for position, variation in grid(known, axes):
        key, head = digest(digests[position], variation), {"case": loaded[position][0], **variation}
        if layout is _EQUILIBRIA:
            runs[key] = EquilibriumRun(known[position], variation, names, time_limit)
            head["transfer"] = transfer_text(variation["transfer"])
        else:
            runs[key] = Run(known[position], variation, options, sources, steps[position])
        planned.append((key, head))
    if out is not None:
        claim(Path(out), Origin(layout.stem), [f"{layout.stem}.csv", f"{layout.stem}.png"], force=force)
    return _run_and_tabulate(
        runs, planned, rows, layout, None if out is None else Path(out), cores, scheduler, progress
    )


def _run_and_tabulate(
    runs: dict[str, Callable[[], Row]],
    planned: list[tuple[str, Row]],
    unread: list[Row],
    layout: _Layout,
    folder: Path | None,
    cores: int,
    scheduler: str | None,
    progress: Callable[[int, int], None] | None,
) -> pd.DataFrame:
    stem = layout.stem
    done = {key: row for key in runs if folder and (row := stored(folder, key))}
    if done:
        log.warning("%d of %d runs are already in %s, and are not solved again.", len(done), len(runs), folder)
    waiting = {key: run for key, run in runs.items() if key not in done}
    try:
        (progress or _ignore)(len(done), len(runs))
        with contextlib.closing(run_all(waiting, cores, scheduler)) as finishing:
            for key, outcome in finishing:
                row = done[key] = failed(outcome) if isinstance(outcome, BaseException) else outcome
                if folder is not None and row["status"] != "failed":
                    store(folder, key, row)
                (progress or _ignore)(len(done), len(runs))
    finally:
        table = _table([head | done.get(key, {"status": "not run"}) for key, head in planned] + unread, layout)
        if folder is not None and done:
            files = {f"{stem}.csv": csv_text(table), f"{stem}.png": picture(sweep_chart(table), "png")}
            replace_files(folder, files, keep_others=True)  # type: ignore[arg-type]
    return table


def stress(case: CaseSource, offers: OffersSource, **options: Any) -> pd.DataFrame:
    """Return what fixed offers earn under each variation, against the best possible there.

    Args:
        case: A `Case`, a folder, a workbook, or the name of a bundled case.
        offers: A file or DataFrame like `offers.csv`.
        options: Those of `sweep`.

    Example:
        >>> offers = pricemaker.solve("three-bus").offers
        >>> pricemaker.stress("three-bus", offers, demand_scale=[0.8])["offers_profit"].round().tolist()
        [4819.0]
    """
    check_type("offers", offers, pd.DataFrame | str | os.PathLike, "a DataFrame or a path")
    return sweep(case, offers=offers, **options)


def _ignore(*_: int) -> None:
    pass


def _load(sources: list[CaseSource]) -> tuple[list[tuple[str, Case]], list[Row]]:
    """Return the readable cases under distinct names, and a failed row for each of the rest."""
    loaded, rows, problems = [], [], []
    for source in sources:
        try:
            loaded.append((source, as_case(source)))
        except InputError as error:
            rows.append({"case": str(source)} | failed(error))
            problems += [f"{source}: {problem}" if len(sources) > 1 else problem for problem in error.problems]
    if not loaded:
        raise InputError(*problems or ["cases: give at least one."])
    names = [case.name for _, case in loaded]
    return [
        (
            case.name
            if names.count(case.name) == 1
            else f"{case.name} {number}"
            if isinstance(source, Case)
            else str(source),
            case,
        )
        for number, (source, case) in enumerate(loaded, start=1)
    ], rows


def _read(offers: OffersSource, case: Case) -> pd.DataFrame:
    steps, warnings = read_offers(offers, case)
    warn(*warnings)
    return steps


def _table(rows: list[Row], layout: _Layout) -> pd.DataFrame:
    table = pd.DataFrame(rows, columns=["case", *layout.varied, "status", *layout.figures, *layout.remarks])
    return table.astype(dict.fromkeys([*layout.figures, *NUMBERS], "float64"))


class _Shown(NamedTuple):
    """`_Shown` holds two columns of the table."""

    axis: str
    first: str
    first_label: str
    second: str
    second_label: str


def _shown_of(table: pd.DataFrame) -> _Shown:
    if "conduct" in table:
        return _Shown("Mean price", "price", "In equilibrium", "truthful_price", "At cost")
    if "offers_profit" in table:
        return _Shown("Profit", "profit", "Best offers", "offers_profit", "These offers")
    return _Shown("Profit", "profit", "Best offers", "truthful_profit", "Offers at cost")


def _text(value: Any) -> str:
    return "none" if pd.isna(value) else f"{value:g}" if isinstance(value, float) else short(value)


def sweep_chart(table: pd.DataFrame) -> Figure:
    """Draw profit, or the price of an equilibrium, along the dimension with the most values. Each setting of the others
    has a line."""
    heads = list(table.columns)[1 : list(table.columns).index("status")]
    varied = [name for name in (*heads, "case") if table[name].nunique(dropna=False) > 1] or ["case"]
    across = max(varied, key=lambda name: table[name].nunique(dropna=False))
    others, shown = [name for name in varied if name != across], _shown_of(table)
    continuous = pd.api.types.is_numeric_dtype(table[across]) and table[across].notna().all()
    labels = table[across].map(_text) if across in NUMBERS else table[across]
    ticks = list(dict.fromkeys(labels))
    table = table.assign(x=table[across] if continuous else labels.map(ticks.index)).sort_values("x", kind="stable")
    groups = [rows for _, rows in table.groupby(others, dropna=False, sort=False)] if others else [table]
    with styled():
        figure, axes = new_axes(across.replace("_", " ").capitalize(), shown.axis, 4.2)
        line = "-" if across in NUMBERS else ""
        keys = [
            Line2D([], [], color=MUTED, marker="o", ls=line, label=shown.first_label),
            Line2D([], [], color=MUTED, marker="x", ls=line and "--", label=shown.second_label),
        ]
        for number, rows in enumerate(groups):
            color = colormaps["tab10"](number % 10)
            axes.plot(rows["x"], rows[shown.first], color=color, marker="o", ls=line)
            axes.plot(rows["x"], rows[shown.second], color=color, marker="x", ls=line and "--")
            _mark_unproved(axes, rows, color)
            if others and len(groups) <= _MOST_NAMED_LINES:
                label = ", ".join(f"{name.replace('_', ' ')} {_text(rows[name].iloc[0])}" for name in others)
                keys.append(Line2D([], [], color=color, lw=3, label=label))
        if (table["status"] == "feasible").any():
            keys.insert(2, Line2D([], [], color=MUTED, marker="_", ls="", label="Bound, where not proved best"))
        if (table["status"] == "approximate").any():
            keys.insert(2, Line2D([], [], color=MUTED, label="Not proved an equilibrium", **_HOLLOW))
        if not continuous:
            stride = -(-len(ticks) // _MOST_TICKS)
            axes.set_xticks(
                range(0, len(ticks), stride),
                map(short, ticks[::stride]),
                rotation=30 * (len(ticks) > 5),
                ha="right" if len(ticks) > 5 else "center",
            )
            axes.set_xlim(-0.5, len(ticks) - 0.5)
        elif len(ticks) <= 10:
            axes.set_xticks(table["x"].unique())
        if missing := int(table["profit"].isna().sum()):
            axes.set_title(f"{missing} of {len(table)} runs have no answer", loc="left", fontsize=9.5)
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
        figure.legend(
            handles=keys,
            loc="outside right upper" if len(keys) > 3 else "outside upper left",
            ncols=1 if len(keys) > 3 else 3,
            fontsize=8.5,
        )
    return figure


def _mark_unproved(axes: Axes, rows: pd.DataFrame, color: tuple[float, ...]) -> None:
    if len(approximate := rows[rows["status"] == "approximate"]):
        axes.plot(approximate["x"], approximate["price"], color=color, **_HOLLOW)
    if "bound" in rows and len(open_rows := rows[(rows["status"] == "feasible") & rows["bound"].notna()]):
        above = open_rows["bound"] - open_rows["profit"]
        axes.errorbar(
            open_rows["x"], open_rows["profit"], np.array([0 * above, above]), fmt="none", color=color, capsize=4
        )
