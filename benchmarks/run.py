"""Times the default method on the bundled cases, and against the paper's form, on the same cores and to the same gap.

    python benchmarks/run.py                      everything
    python benchmarks/run.py --only rts24         the rows whose case has this name
    python benchmarks/run.py --no-baselines       the default method alone, and the baseline B
    python benchmarks/run.py --also DIR           another case as well; DIR:20 gives it a limit of 20 seconds
    python benchmarks/run.py --compare PYTHON     also run each row with that Python's pricemaker, to judge a change

It prints a Markdown table. Each row is a whole command, from start to exit.
B is the time of the paper's form on `rts24`.
"""

import argparse
import contextlib
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import made_cases
import pandas as pd
import psutil

import pricemaker

HERE = Path(__file__).parent
COMMAND = [sys.executable, "-m", "pricemaker"]
GAP = "1e-4"
FIGURES = ["Seconds", "In B", "Peak MB", "Status", "Profit", "Gap"]


class Row(NamedTuple):
    case: str
    method: str
    command: list[str]
    repeats: int = 1


def measure(command: list[str]) -> dict[str, Any]:
    """Wall time, and the peak of the resident memory summed over all processes."""
    with tempfile.TemporaryFile("w+") as output:
        started, peak = time.perf_counter(), 0
        process = psutil.Popen(command, stdout=output, stderr=subprocess.DEVNULL)
        while True:
            with contextlib.suppress(psutil.Error):
                peak = max(peak, sum(p.memory_info().rss for p in [process, *process.children(recursive=True)]))
            with contextlib.suppress(psutil.TimeoutExpired):
                code = process.wait(0.01 if time.perf_counter() < started + 0.5 else 0.1)
                break
        seconds = time.perf_counter() - started
        output.seek(0)
        text = output.read()
    if code:
        sys.exit(f"{' '.join(command)} ended with code {code}.")
    return (json.loads(text) if text.startswith("{") else {}) | {"seconds": seconds, "megabytes": peak / 1e6}


def solving(
    case: str, options: argparse.Namespace, scratch: Path, seconds: float | None = None, verb: str = "solve"
) -> Row:
    flags = ["--engine", "embedded", "--json", "--out", str(scratch / "out")]
    flags += ["--gap", GAP, "--jobs", str(options.jobs), "--time-limit", str(seconds or 300)] * (verb == "solve")
    method = verb + (f", {seconds:.0f} s limit" if seconds else "")
    return Row(Path(case).name, method, [*COMMAND, verb, case, *flags], 1 if seconds else options.repeats)


def baseline(case: str, options: argparse.Namespace, script: str = "paper_baseline.py") -> list[str]:
    return [sys.executable, str(HERE / script), case, "--gap", GAP, "--jobs", str(options.jobs)]


def plan(options: argparse.Namespace, scratch: Path) -> Iterator[Row]:
    """A case is only made if its rows are wanted."""

    def wanted(name: str) -> bool:
        return not options.only or name in options.only

    for case in filter(wanted, ("rts24", "paper24")):
        yield solving(case, options, scratch)
        if options.baselines:
            yield Row(case, "the paper's form", baseline(case, options))
            yield Row(case, "the same in Pyomo", baseline(case, options, "pyomo_baseline.py"))
    for case in filter(wanted, ("rts24-congested", "rts73", "rts24-hydro-wind")):
        yield solving(case, options, scratch)
    for name, (make, verb, limit) in made_cases.CASES.items():
        if wanted(name):
            case = str(pricemaker.save_case(make(), scratch / name))
            yield solving(case, options, scratch, limit, verb)._replace(repeats=1)
    for case, _, seconds in (also.partition(":") for also in options.also):
        yield solving(case, options, scratch, float(seconds) if seconds else None)
    for case in filter(wanted, ("rts24-ramps", "rts24-congested-ramps")):
        yield from (solving(case, options, scratch, limit) for limit in options.ramps_limits)
    yield from [Row("", "`--help`", [*COMMAND, "--help"], 9)] * (not options.only)


def timed(row: Row, other_python: str | None) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    """The row's runs, and those with another installation. They take turns, so that both meet the same noise."""
    ours, theirs = [], []
    for _ in range(row.repeats):
        if other_python and row.command[: len(COMMAND)] == COMMAND:
            theirs.append(measure([other_python, *row.command[1:]]))
        ours.append(measure(row.command))
    return ours, theirs


def median_seconds(runs: list[dict[str, Any]]) -> float:
    return statistics.median(run["seconds"] for run in runs)


def cells(runs: list[dict[str, Any]], baseline_seconds: float) -> list[str]:
    if not runs:
        return [""] * len(FIGURES)
    seconds, last = median_seconds(runs), runs[-1]
    figures = (
        (seconds, ".2f" if seconds < 1 else ".1f"),
        (seconds / baseline_seconds, ".3f"),
        (max(run["megabytes"] for run in runs), ".0f"),
        (last.get("status"), ""),
        (last.get("profit"), ",.2f"),
        (last.get("gap"), ".3%"),
    )
    return ["" if pd.isna(value) else format(value, style) for value, style in figures]


def print_row(texts: list[str]) -> None:
    print("| " + " | ".join(texts) + " |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", action="append", default=[])
    parser.add_argument("--also", action="append", default=[])
    parser.add_argument("--compare")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--ramps-limits", type=float, nargs="*", default=[60], help="in seconds")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--no-baselines", dest="baselines", action="store_false")
    options = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: options.jobs])
    baseline_seconds = measure(baseline("rts24", options))["seconds"]
    print(f"B is {baseline_seconds:.1f} s.\n")
    heads = ["Case", "Method", *FIGURES, *(f"Other: {name}" for name in FIGURES if options.compare)]
    print_row(heads)
    print_row(["---"] * len(heads))
    with tempfile.TemporaryDirectory() as scratch:
        for row in plan(options, Path(scratch)):
            ours, theirs = timed(row, options.compare)
            compared = cells(theirs, baseline_seconds) if options.compare else []
            print_row([row.case and f"`{row.case}`", row.method, *cells(ours, baseline_seconds), *compared])


if __name__ == "__main__":
    main()
