"""The paper's MILP with M = 1000, hour by hour on HiGHS at its default settings, and nothing else.

    python benchmarks/paper_baseline.py CASE [--gap G] [--jobs N] [--time-limit S]

`pricemaker solve --big-m 1000` solves the same MILPs, but also proves bounds and audits, which would slow it.
"""

import time

from hourly import Hour, main

from pricemaker import Case
from pricemaker.ampl.rendering.forms import bigm_problem
from pricemaker.ampl.rendering.library import Templates
from pricemaker.engines import highs
from pricemaker.engines.translator import translate
from pricemaker.market.from_case import market_of
from pricemaker.market.ranges import UNBOUNDED, Ranges
from pricemaker.runtime import workers
from pricemaker.runtime.deadline import Deadline

BIG_M = 1000


def solve_hour(case: Case, gap: float, end: float, hour: int) -> Hour:
    market, workers.serving = market_of(case).within([hour]), True
    ranges = Ranges({"price": {(hour, bus): UNBOUNDED for bus in market.buses}})
    matrix = translate(bigm_problem(Templates(), market, ranges, BIG_M))
    result = highs.solve_mip(matrix, gap, Deadline.after(end - time.time()))
    return (None, None) if result.x is None else (matrix.objective(result.x), result.bound)


if __name__ == "__main__":
    main(solve_hour)
