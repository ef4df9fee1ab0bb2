"""What the commands print, on streams that outlast their reader. Names are printed as text, never as markup."""

import io
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

import typer

if TYPE_CHECKING:
    import pandas as pd

    from ..results.result import Result

_MOST_ROWS = 200
_LARGE_CASE_BYTES = 100_000
_SECONDS_BETWEEN_LINES = 5


class _Stream(io.FileIO):
    label = ""
    _given_up = False

    def write(self, data: Any) -> int:
        """Once `head` has left, the rest is dropped: the command still ends its work, with its own exit code."""
        try:
            return len(data) if self._given_up else super().write(data)
        except OSError as error:
            self._given_up = True
            if isinstance(error, BrokenPipeError):
                return len(data)
            raise OSError(error.errno, error.strerror, self.label) from None


def forgiving(stream: TextIO, label: str) -> TextIO:
    """Return a stream that survives a closed pipe and a narrow code page."""
    if not isinstance(stream, io.TextIOWrapper):
        return stream
    if stream.isatty():
        stream.reconfigure(errors="replace")
        return stream
    raw = _Stream(stream.fileno(), "w", closefd=False)
    raw.label = label
    return io.TextIOWrapper(io.BufferedWriter(raw), stream.encoding, "replace", line_buffering=True)


def say(text: object) -> None:
    print(text, file=sys.stderr)


def announce_if_large(case: str) -> None:
    """Say that a large case is being read, before the libraries are loaded, so that it shows at once."""
    with suppress(OSError):  # reading the case will say what is wrong
        path = Path(case)
        size = sum(file.stat().st_size for file in (path.glob("*.csv") if path.is_dir() else [path]))
        if size > _LARGE_CASE_BYTES:
            say(f"Reading {plain(case)} ({size / 1e6:.1f} MB) ...")


def plain(text: object) -> str:
    return "".join(char if char.isprintable() else " " for char in str(text))


def table_text(table: "pd.DataFrame") -> str:
    if table.empty:
        return ""
    formatters: Any = {column: plain for column in table.columns if table[column].dtype.kind == "O"}
    return table.to_string(
        index=False,
        float_format=lambda v: f"{round(v, 2) + 0.0:.2f}",
        na_rep="-",
        max_rows=_MOST_ROWS,
        formatters=formatters,
    )


def figures_text(figures: list[tuple[str, float | None]]) -> list[str]:
    return [f"{label:<26}{'none' if value is None else f'{value:,.2f}':>16}" for label, value in figures]


def _mean_by_period(result: "Result", hours: "pd.DataFrame") -> "pd.DataFrame":
    """Return each period's mean over the scenarios that the offers were chosen for."""
    table = result.scenario_profits.set_index("scenario")
    chances = table["probability"] * (1 - table.get("held_out", 0.0))
    keys = [hours[name] for name in ("period", "time") if name in hours]
    figures = hours.drop(columns=["period", "time"], errors="ignore")
    return (
        figures.mul(result.periods["scenario"].map(chances / chances.sum()), axis=0).groupby(keys).sum().reset_index()
    )


def starts_text(summary: dict[str, Any]) -> str:
    return f"The units' starts: {summary['starts']}. Limits broken: {summary['limits_broken']}."


def _decisions(result: "Result") -> "pd.DataFrame":
    """Return the values of the leader's variables."""
    import pandas as pd

    rows = [
        (f"{name}[{','.join(subscripts)}]" if subscripts else name, value)
        for name in result.summary["decisions"]
        for *subscripts, value in result.variables[name].itertuples(index=False)
    ]
    return pd.DataFrame(rows, columns=["decision", "value"])


def result_text(result: "Result") -> str:
    from ..auditing.findings import verdict
    from ..results.summary import ends_of_a_tie

    summary = result.summary
    shown = ["period", "time", "strategic_mw", "withheld_mw", "storage_mw", "own_demand_mw"]
    shown += ["rival_mw", "consumed_mw", "price", "profit"]
    if summary["form"] == "market":
        shown += ["truthful_price", "truthful_profit"]
    hours = result.periods[[column for column in shown if column in result.periods]]
    tie, tie_at_cost = ends_of_a_tie(result)
    lines: list[tuple[str, float | None]] = [("Profit", result.profit)]
    at_cost = [("At cost", result.truthful_profit)]
    if tie:
        lines += [
            ("  if ties go against it", tie[0]),
            *([("  if ties go its way", tie[1])] if tie[1] != result.profit else []),
        ]
    if tie_at_cost:
        at_cost += [("  if ties go against it", tie_at_cost[0]), ("  if ties go its way", tie_at_cost[1])]
    if "market" in summary:  # written in AMPL, so it has no periods
        hours = result.payments.groupby("constraint", sort=False)[["quantity", "payment"]].sum().reset_index()
    if "scenario" in result.periods:
        hours = _mean_by_period(result, hours)
        lines[0] = ("Mean profit", result.profit)
        if result.case.risk_weight:
            lines.append(("Objective", summary["objective"]))
    if "leader" in summary:
        hours, at_cost = _decisions(result), []
        lines = [("Objective", result.profit), ("  if ties go against it", summary["worst_objective"])]
    audited = verdict(summary["checks"], summary["checks_skipped"])
    outcome = f"The market is cleared, {audited}"
    if summary["form"] == "market":
        lines += at_cost * ("truthful_price" in result.periods or "market" in summary)
        if "market_objective" in summary:
            has_a_company = any(summary[option] for option in ("company", "sells", "buys"))
            lines = [("The market's objective", summary["market_objective"]), *(lines if has_a_company else [])]
    else:
        lines += [
            *at_cost,
            *([("One forecast's offers", summary.get("forecast_profit"))] if "scenario" in result.periods else []),
            *([] if "leader" in summary else [("Guaranteed by offers.csv", result.guaranteed_profit)]),
            ("Bound", result.bound),
        ]
        held_out = {"Held out: these offers": "profit", "Held out: one forecast's": "forecast_profit"}
        held_out["Held out: at cost"] = "truthful_profit"
        lines += [(label, summary["holdout"][key]) for label, key in held_out.items() if "holdout" in summary]
        gap = "no bound" if result.gap is None else f"gap {result.gap:.3%}"
        outcome = (
            f"Status: {result.status}{' (not proved optimal)' if result.status != 'optimal' else ''}, {gap}, {audited}"
        )
    figures = figures_text(lines)
    how = f"{summary['form']} form, {summary['engine']} engine with {summary['solver']}, {summary['seconds']:.1f} s"
    figures += [starts_text(summary)] if "starts" in summary else []
    figures += [f"The bound is from {'; '.join(summary['solved_by'])}."] if result.bound is not None else []
    if tie and summary["form"] != "market":
        figures.append("A tie decides the profit. Only the lower figure is sure.")
    return "\n".join([*([table_text(hours), ""] if len(hours) else []), *figures, "", f"{outcome} ({how})."])


@contextmanager
def _lines_in_a_log(unit: str) -> Iterator[Callable[[int, int, str], None]]:
    """Print progress by the clock, so that a long step that reports nothing still shows."""
    started, state, has_ended = time.monotonic(), ["working"], threading.Event()

    def print_lines() -> None:
        while not has_ended.wait(_SECONDS_BETWEEN_LINES):
            say(f"{state[0]}  ({time.monotonic() - started:.0f} s)")

    def show(done: int, total: int, text: str) -> None:
        state[0] = f"{done}/{total} {unit}  {text}".rstrip()

    printer = threading.Thread(target=print_lines, daemon=True)
    printer.start()
    try:
        yield show
    finally:
        has_ended.set()
        printer.join()


@contextmanager
def progress_bar(unit: str) -> Iterator[Callable[[int, int, str], None]]:
    """Show a live bar on a terminal, and a line now and then in a log."""
    if not sys.stderr.isatty():
        with _lines_in_a_log(unit) as show:
            yield show
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.BarColumn(12),
        progress.MofNCompleteColumn(),
        unit,
        "{task.description}",
        progress.TimeElapsedColumn(),
    )
    with progress.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("", total=None)
        yield lambda done, total, text: bar.update(task, completed=done, total=total, description=text)


@contextmanager
def resumable_progress(unit: str, out: Path) -> Iterator[Callable[[int, int, str], None]]:
    """Show the progress of work that is kept in `out`, and say how to resume it after Ctrl-C."""
    with progress_bar(unit) as show:
        try:
            yield show
        except KeyboardInterrupt:
            say(f"Interrupted. The finished {unit} are kept in {out}; run the same command again to resume.")
            raise typer.Exit(1) from None
