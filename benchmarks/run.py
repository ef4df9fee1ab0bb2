"""Times the default method against two baselines, on the same cores and to the same gap.

    python benchmarks/run.py                  everything
    python benchmarks/run.py --only rts24     the rows whose case has this name
    python benchmarks/run.py --no-baselines   the default method alone
    python benchmarks/run.py --also DIR       another case as well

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

import numpy as np
import pandas as pd
import psutil

import pricemaker

HERE = Path(__file__).parent
COMMAND = [sys.executable, "-m", "pricemaker"]
GAP = "1e-4"
REPEATS = 3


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


def ten_days(folder: Path) -> Path:
    """`rts24` over 240 periods, each with its own demand factor between 0.95 and 1.05."""
    day, factors = pricemaker.load_case("rts24"), np.random.default_rng(0).uniform(0.95, 1.05, 241)
    demand = pd.concat([day.demand.assign(period=day.demand["period"] + 24 * number) for number in range(10)])
    demand["quantity"] = (demand["quantity"] * factors[demand["period"]]).round(3)
    return pricemaker.save_case(day.replace(demand=demand, periods=240), folder / "rts24-240")


def plan(options: argparse.Namespace, scratch: Path) -> Iterator[Row]:
    shared = ["--gap", GAP, "--jobs", str(options.jobs)]

    def default(case: str, seconds: int = 300, repeats: int = REPEATS) -> Row:
        flags = ["--engine", "embedded", "--json", "--time-limit", str(seconds), "--out", str(scratch / "out")]
        method = "default" if repeats > 1 else f"default, {seconds} s limit"
        return Row(Path(case).name, method, [*COMMAND, "solve", case, *shared, *flags], repeats)

    for case in ("rts24", "paper24"):
        yield default(case)
        for method, script in (("paper, M = 1000", "paper_baseline.py"), ("Pyomo, M = 1000", "pyomo_baseline.py")):
            if options.baselines:
                yield Row(case, method, [sys.executable, str(HERE / script), case, *shared])
    for case in ("rts24-congested", "rts73", "rts24-hydro-wind", str(ten_days(scratch)), *options.also):
        yield default(case)
    for case in ("rts24-ramps", "rts24-congested-ramps"):
        yield from (default(case, seconds, repeats=1) for seconds in (60, 300))
    yield Row("", "`--help`", [*COMMAND, "--help"], 9)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", action="append", default=[])
    parser.add_argument("--also", action="append", default=[])
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--no-baselines", dest="baselines", action="store_false")
    options = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: options.jobs])
    print("| Case | Method | Seconds | Ratio | Peak MB | Status | Profit | Gap |\n|---|---|--:|--:|--:|---|--:|--:|")
    default_seconds: dict[str, float] = {}
    with tempfile.TemporaryDirectory() as scratch:
        for row in (row for row in plan(options, Path(scratch)) if not options.only or row.case in options.only):
            runs = [measure(row.command) for _ in range(row.repeats)]
            seconds, last = statistics.median(run["seconds"] for run in runs), runs[-1]
            reference = row.case if "M = " in row.method else "rts24"
            if row.method == "default":
                default_seconds[row.case] = seconds
            ratio = (
                seconds / default_seconds.get(reference, np.nan)
                if row.repeats < 9 and "limit" not in row.method
                else np.nan
            )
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
