"""Times `equilibrium` on days whose units are dealt in turn to three companies and a fringe.

    python benchmarks/dealt_days.py CASE[:CONDUCT[:SECONDS]]...

It prints a Markdown table. The baseline is `solve rts24`, in the same run.
"""

import statistics
import sys
import tempfile
from pathlib import Path

import pandas as pd
from oligopolies import COMPANIES, dealt
from run import COMMAND, measure, print_row

import pricemaker as pm


def main():
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch, "out")
        solving = [*COMMAND, "solve", "rts24", "--engine", "embedded", "--out", str(out)]
        baseline = statistics.median(measure(solving)["seconds"] for _ in range(3))
        print(f"`solve rts24` takes {baseline:.1f} s.\n")
        heads = ["Case", "Conduct", "Seconds", "In solves", "Peak MB", "Rounds", "Status", "Largest deviation bound"]
        print_row([*heads, "Price", "At cost"])
        print_row(["---"] * (len(heads) + 2))
        for number, row in enumerate(sys.argv[1:]):
            name, conduct, seconds = (*row.split(":"), *["prices", "300"][row.count(":") :])
            case = pm.save_case(dealt(pm.load_case(name)), Path(scratch, str(number)))
            flags = ["--strategic", ",".join(COMPANIES), "--conduct", conduct, "--time-limit", seconds]
            run = measure([*COMMAND, "equilibrium", str(case), *flags, "--json", "--out", str(out)])
            largest = pd.read_csv(out / "companies.csv").eval("deviation_bound / profit").abs().max()
            cost = [f"{run['seconds']:.1f}", f"{run['seconds'] / baseline:.1f}", f"{run['megabytes']:.0f}"]
            outcome = [str(run["rounds"]), run["status"], f"{largest:.2%}"]
            prices = [f"{run[key]:.2f}" for key in ("price", "truthful_price")]
            print_row([f"`{Path(name).name}`", conduct, *cost, *outcome, *prices])


if __name__ == "__main__":
    main()
