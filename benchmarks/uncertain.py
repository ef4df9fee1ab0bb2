"""Times one submission for drawn scenarios, and judges it on fresh ones against one forecast's offers.

    python benchmarks/uncertain.py CASE:COUNT[:SECONDS]... [--fresh 300] [--compare PYTHON]

The errors are the defaults of `pricemaker scenarios`, and a unit may offer five steps. It prints a Markdown row for
each case, after one for the other installation if `--compare` names one. B is as in run.py. Only a run with a time
limit is judged on fresh scenarios.
"""

import argparse
import logging
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from run import baseline, cells, measure, print_row, solving, timed

import pricemaker
from pricemaker.ampl.rendering.library import Templates
from pricemaker.edits.analysis import Edits
from pricemaker.results.from_clearing import profit_of_offers
from pricemaker.stochastic.scenario_model import Scenarios


def gain_on_fresh_scenarios(forecast, offers, count):
    markets = Scenarios(pricemaker.scenarios(forecast, count=count, seed=1)).markets
    plain = pricemaker.solve(forecast, engine="embedded").offers
    ours, theirs = (
        np.mean([profit_of_offers(market, each, Templates(), Edits()) for market in markets])
        for each in (offers, plain)
    )
    return f"{ours / theirs - 1:+.1%}"


def print_rows(wanted, options, scratch, baseline_seconds):
    case, count, *limit = wanted.split(":")
    forecast = pricemaker.load_case(case)
    pricemaker.scenarios(forecast.replace(max_steps=5), count=int(count), out=scratch / "drawn")
    ours, theirs = timed(solving(str(scratch / "drawn"), options, scratch, *map(float, limit)), options.compare)
    offers = pd.read_csv(scratch / "out" / "offers.csv", dtype={"unit": str})
    gain = gain_on_fresh_scenarios(forecast, offers, options.fresh) if limit and options.fresh else ""
    if theirs:
        print_row(["The other installation", count, *cells(theirs, baseline_seconds), ""])
    print_row([f"`{forecast.name}`", count, *cells(ours, baseline_seconds), gain])


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="+")
    parser.add_argument("--fresh", type=int, default=300)
    parser.add_argument("--compare")
    parser.set_defaults(jobs=2, repeats=1)
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    baseline_seconds = measure(baseline("rts24", options))["seconds"]
    print(f"B is {baseline_seconds:.1f} s.\n")
    for wanted in options.cases:
        with tempfile.TemporaryDirectory() as scratch:
            print_rows(wanted, options, Path(scratch), baseline_seconds)


if __name__ == "__main__":
    main()
