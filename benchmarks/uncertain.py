"""Times one submission for drawn scenarios, and judges it on fresh ones against one forecast's offers.

    python benchmarks/uncertain.py CASE [--count 50] [--fresh 300] [--time-limit SECONDS] [--compare PYTHON]

The errors are the defaults of `pricemaker scenarios`, and a unit may offer five steps. It prints one Markdown row,
after one for the other installation if `--compare` names one. B is as in run.py.
"""

import argparse
import logging
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from run import baseline, cells, measure, print_row, solving, timed

import pricemaker
from pricemaker.ampl.edits.permissions import Edits
from pricemaker.ampl.rendering.library import Templates
from pricemaker.results.from_clearing import profit_of_offers
from pricemaker.solving.scenarios.from_case import Scenarios


def gain_on_fresh_scenarios(forecast, offers, count):
    markets = Scenarios(pricemaker.scenarios(forecast, count=count, seed=1)).markets
    plain = pricemaker.solve(forecast, engine="embedded").offers
    ours, theirs = (
        np.mean([profit_of_offers(market, each, Templates(), Edits()) for market in markets])
        for each in (offers, plain)
    )
    return f"{ours / theirs - 1:+.1%}"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("case")
    parser.add_argument("--count", type=int, default=50)
    parser.add_argument("--fresh", type=int, default=300)
    parser.add_argument("--time-limit", type=float)
    parser.add_argument("--compare")
    parser.set_defaults(jobs=2, repeats=1)
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    forecast = pricemaker.load_case(options.case)
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        baseline_seconds = measure(baseline("rts24", options))["seconds"]
        pricemaker.scenarios(forecast.replace(max_steps=5), count=options.count, out=scratch / "drawn")
        ours, theirs = timed(solving(str(scratch / "drawn"), options, scratch, options.time_limit), options.compare)
        gain = gain_on_fresh_scenarios(forecast, scratch_offers(scratch), options.fresh) if options.fresh else ""
    if theirs:
        print_row(["The other installation", str(options.count), *cells(theirs, baseline_seconds), ""])
    print_row([f"`{forecast.name}`", str(options.count), *cells(ours, baseline_seconds), gain])


def scratch_offers(scratch):
    return pd.read_csv(scratch / "out" / "offers.csv", dtype={"unit": str})


if __name__ == "__main__":
    main()
