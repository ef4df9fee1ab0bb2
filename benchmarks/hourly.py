"""The command line that the two baselines share: solve each hour in a pool, and print the totals as JSON."""

import argparse
import json
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import pricemaker

Hour = tuple[float | None, float | None]  # the profit and the bound


def main(solve_hour: Callable[[pricemaker.Case, float, float, int], Hour]) -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("case")
    parser.add_argument("--gap", type=float, default=1e-4)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--time-limit", type=float, default=900)
    options = parser.parse_args()
    case = pricemaker.load_case(options.case)
    with ProcessPoolExecutor(options.jobs) as pool:
        work = partial(solve_hour, case, options.gap, time.time() + options.time_limit)
        hours = list(pool.map(work, range(1, case.periods + 1)))
    profit, bound = (None if None in column else sum(column) for column in zip(*hours, strict=True))
    gap = None if profit is None or bound is None else (bound - profit) / abs(profit)
    print(json.dumps({"status": "assumed M" if profit is not None else "no answer", "profit": profit, "gap": gap}))
