"""Times the default method on the bundled cases, and against two baselines, on the same cores and to the same gap.

    python benchmarks/run.py                      everything
    python benchmarks/run.py --only rts24         the rows whose case has this name
    python benchmarks/run.py --no-baselines       the default method alone
    python benchmarks/run.py --also DIR           another case as well; DIR:20 gives it a limit of 20 seconds
    python benchmarks/run.py --against PYTHON     take T from `solve rts24` with that Python's pricemaker

It prints a Markdown table. Each row is a whole command, from start to exit.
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
import numpy as np
import pandas as pd
import psutil

import pricemaker

HERE = Path(__file__).parent
COMMAND = [sys.executable, "-m", "pricemaker"]
GAP = "1e-4"


class Row(NamedTuple):
    case: str
    method: str
    command: list[str]
    repeats: int = 1
    reference: str = "T"  # the case whose default time its own is divided by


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


def plan(options: argparse.Namespace, scratch: Path, t: float) -> Iterator[Row]:
    """`t` is T in seconds. A case is only made if its rows are wanted."""

    def wanted(name: str) -> bool:
        return not options.only or name in options.only

    for case in filter(wanted, ("rts24", "paper24")):
        yield solving(case, options, scratch)
        for method, script in (("paper, M = 1000", "paper_baseline.py"), ("Pyomo, M = 1000", "pyomo_baseline.py")):
            command = [sys.executable, str(HERE / script), case, "--gap", GAP, "--jobs", str(options.jobs)]
            yield from [Row(case, method, command, reference=case)] * options.baselines
    for case in filter(wanted, ("rts24-congested", "rts73", "rts24-hydro-wind")):
        yield solving(case, options, scratch)
    for name, (make, verb, limit) in made_cases.CASES.items():
        if wanted(name):
            row = solving(
                str(pricemaker.save_case(make(), scratch / name)), options, scratch, limit and limit * t, verb
            )
            yield row._replace(repeats=1)
    for case, _, seconds in (also.partition(":") for also in options.also):
        yield solving(case, options, scratch, float(seconds) if seconds else None)
    for case in filter(wanted, ("rts24-ramps", "rts24-congested-ramps")):
        yield from (solving(case, options, scratch, limit * t) for limit in options.ramps_limits)
    yield from [Row("", "`--help`", [*COMMAND, "--help"], 9, "")] * (not options.only)


def time_of_t(options: argparse.Namespace, scratch: Path) -> float:
    command = [options.against or sys.executable, *solving("rts24", options, scratch).command[1:]]
    return statistics.median(measure(command)["seconds"] for _ in range(5))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", action="append", default=[])
    parser.add_argument("--also", action="append", default=[])
    parser.add_argument("--against")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--ramps-limits", type=float, nargs="*", default=[15, 75], help="in T")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--no-baselines", dest="baselines", action="store_false")
    options = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: options.jobs])
    with tempfile.TemporaryDirectory() as scratch:
        references = {"T": time_of_t(options, Path(scratch))}
        print(f"T is {references['T']:.2f} s.\n")
        print(
            "| Case | Method | Seconds | Ratio | Peak MB | Status | Profit | Gap |\n|---|---|--:|--:|--:|---|--:|--:|"
        )
        for row in plan(options, Path(scratch), references["T"]):
            runs = [measure(row.command) for _ in range(row.repeats)]
            seconds, last = statistics.median(run["seconds"] for run in runs), runs[-1]
            ratio = seconds / references.get(row.reference, np.nan)
            references.setdefault(row.case, seconds)
            figures = (
                (seconds, ".2f" if seconds < 1 else ".1f"),
                (ratio, ".1f"),
                (max(run["megabytes"] for run in runs), ".0f"),
                (last.get("status"), ""),
                (last.get("profit"), ",.2f"),
                (last.get("gap"), ".3%"),
            )
            cells = ["" if pd.isna(value) else format(value, style) for value, style in figures]
            print("| " + " | ".join([row.case and f"`{row.case}`", row.method, *cells]) + " |", flush=True)


if __name__ == "__main__":
    main()
