"""Backtests a month of an exchange's own files with a window of 7, and prints a Markdown row for each run.

    python benchmarks/exchange_days.py MONTH --reference CASE [--fleet CASE --prices FILE --sensitivities FILE]
                                                              [--plants CASE --forecast FILE]

`--fleet` is run on the curves and in the deep market. `--plants` is run with no forecast, with it, and with its days
shuffled. Times are also given as ratios to `solve` on the reference.
"""

import argparse
import tempfile

import numpy as np
import pandas as pd
from past_days import cost
from run import COMMAND, measure, median_seconds, print_row

HEADS = ["Run", "Profit", "Gain", "Kept", "Promised / earned", "Prices matched", "Limits broken", "Time and memory"]


def shuffled(forecast, out):
    table = pd.read_csv(forecast)
    dates = table["date"].unique()
    table["date"] = table["date"].map(dict(zip(dates, np.random.default_rng(0).permutation(dates), strict=True)))
    table.to_csv(out, index=False)
    return out


def runs(options, scratch):
    if options.fleet:
        checked = ["--fleet", options.fleet, "--prices", options.prices]
        yield "the curves", checked
        yield "the deep market", [*checked, "--sensitivities", options.sensitivities]
    if options.plants:
        plants = ["--fleet", options.plants]
        yield "plants", plants
        yield "plants, forecast", [*plants, "--forecast", options.forecast]
        yield (
            "plants, shuffled forecast",
            [*plants, "--forecast", shuffled(options.forecast, f"{scratch}/shuffled.csv")],
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("month")
    parser.add_argument("--reference", required=True)
    for name in ("fleet", "prices", "sensitivities", "plants", "forecast", "out"):
        parser.add_argument(f"--{name}")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        solving = [*COMMAND, "solve", options.reference, "--engine", "embedded", "--out", f"{scratch}/solve"]
        seconds = median_seconds([measure(solving) for _ in range(3)])
        print_row(HEADS)
        print_row(["---"] * len(HEADS))
        for number, (name, given) in enumerate(runs(options, scratch)):
            out = f"{options.out or scratch}/{number}"
            run = measure([*COMMAND, "backtest", options.month, *given, "--own-offers", "none", "--json", "--out", out])
            gain, kept = (
                run["profit"] - run["truthful_profit"],
                f"{run['gain_kept']:.1%}" * run["foresight_is_finished"],
            )
            figures = [f"{run['profit']:,.0f}", f"{gain:,.0f}", kept, f"{run['expected_gain'] / gain:.2f}"]
            counts = [str(run.get(key, "")).replace("None", "") for key in ("prices_matched", "limits_broken")]
            print_row([name, *figures, *counts, cost(run, seconds)])


if __name__ == "__main__":
    main()
