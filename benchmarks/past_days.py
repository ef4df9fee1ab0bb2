"""Backtests runs of days with a window of 7, and prints a Markdown row for each.

    python benchmarks/past_days.py DAYS... [--kept-back 5] [--reference CASE]

Each DAYS is a folder with a case for each day; made_history.py makes some. The last days that were `--kept-back` from
all tuning are also reported apart. With `--reference`, times are also given as ratios to `solve` on that case.
"""

import argparse
import tempfile
from pathlib import Path

import pandas as pd
from run import COMMAND, measure, median_seconds, print_row

HEADS = ["Days", "Kept", "Markup rule", "Below cost", "Promised / earned", "Within the range"]


def figures(days):
    gain, markup, foreseen = (days[f"{name}profit"] - days["truthful_profit"] for name in ("", "markup_", "foresight_"))
    within = gain.between(days["expected_gain_low"], days["expected_gain_high"])
    kept = [f"{each.sum() / foreseen.sum():.1%}" for each in (gain, markup)]
    promised = f"{days['expected_gain'].sum() / gain.sum():.2f}"
    return [str(len(days)), *kept, str((gain < -0.01).sum()), promised, str(within.sum())]


def cost(run, reference_seconds):
    ratio = f", {run['seconds'] / reference_seconds:.1f} times" if reference_seconds else ""
    return f"{run['seconds']:.0f} s{ratio}, {run['megabytes']:.0f} MB"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("days", nargs="+", type=Path)
    parser.add_argument("--kept-back", type=int, default=0)
    parser.add_argument("--reference")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        solving = [*COMMAND, "solve", options.reference, "--engine", "embedded", "--out", f"{scratch}/solve"]
        seconds = median_seconds([measure(solving) for _ in range(3)]) if options.reference else None
        print_row(["History", *HEADS, "One offer", "Backtest"])
        print_row(["---"] * (len(HEADS) + 3))
        for number, folder in enumerate(options.days):
            week, out = sorted(map(str, folder.iterdir()))[:7], f"{scratch}/{number}"
            offer = measure([*COMMAND, "offer", *week, "--out", f"{scratch}/offer"])
            backtest = measure([*COMMAND, "backtest", str(folder), "--out", out])
            days = pd.read_csv(f"{out}/days.csv")
            print_row([f"`{folder.name}`", *figures(days), cost(offer, seconds), cost(backtest, seconds)])
            if options.kept_back:
                print_row(["Kept back", *figures(days.tail(options.kept_back)), "", ""])


if __name__ == "__main__":
    main()
