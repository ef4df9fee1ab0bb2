"""Looks for wrong answers: each market is solved in several units, row orders and forms, and the runs must agree.

    python benchmarks/hunt.py [--seed S] [--markets N] [--jobs J] [--time-limit SECONDS] [--kind KIND]

No run's bound may lie below the profit of another, or below what another's offers earn when they are cleared again.
The exit code is 1 if anything is found.
"""

import argparse
import logging
import random
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

from random_markets import (
    ADDITIONS,
    KINDS,
    in_other_units,
    on_one_bus,
    pivotal_hour,
    random_case,
    shuffled,
    wide_case,
    with_top_bids,
)

import pricemaker as pm
from pricemaker.running import workers

PRICE_FACTORS = (0.001, 0.03, 4, 150, 4000, 25_000)
POWER_FACTORS = (0.001, 0.05, 1, 10, 100)
ALL_KINDS = (*KINDS, *ADDITIONS, "one-bus", "wide", "pivotal", "pivotal", "pivotal")
RUNS_A_MARKET = 5


class Run(NamedTuple):
    """Its figures are in the units of the market as drawn."""

    label: str
    status: str
    profit: float = -float("inf")
    cleared: float = -float("inf")
    bound: float = float("inf")


def drawn(kind, seed):
    if kind == "pivotal":
        return pivotal_hour(seed)
    if kind == "one-bus":
        case = on_one_bus(random_case(random.Random(seed).choice(KINDS + ADDITIONS), seed))
    else:
        case = wide_case(seed) if kind == "wide" else random_case(kind, seed)
    return with_top_bids(case, random.Random(f"top {kind} {seed}").choice([1, 1, 30, 2000]))


def one_run(case, per_mwh, mw, form, time_limit):
    label, money = f"{form}, prices x {per_mwh:g}, MW x {mw:g}", per_mwh * mw
    case = in_other_units(case, per_mwh, mw)
    try:
        result = pm.solve(case, engine="embedded", form=form, jobs=1, time_limit=time_limit)
        cleared = pm.clear(case, result.offers, engine="embedded")
    except pm.PricemakerError as error:
        return Run(f"{label}: {error}", "impossible" if is_impossible(error) else "error")
    keeps_own_limits = not any("energy limit" in note for note in cleared.summary["notes"])
    return Run(
        label,
        result.status,
        result.profit / money,
        cleared.profit / money if keeps_own_limits else -float("inf"),
        float("inf") if result.bound is None else result.bound / money,
    )


def is_impossible(error):
    return isinstance(error, pm.InputError) or str(error).startswith("No offers meet")


def hunt(kind, seed, time_limit=20, runs=RUNS_A_MARKET):
    """The runs of one market, and what is wrong with them."""
    case, chance = drawn(kind, seed), random.Random(f"hunt {kind} {seed}")
    forms = ["tight"] if kind == "pivotal" else ["bigm", "mpec", "tight"]
    done = [one_run(case, 1, 1, "tight", time_limit)]
    for number in range(runs - 1):
        units = chance.choice(PRICE_FACTORS), chance.choice(POWER_FACTORS)
        done.append(one_run(shuffled(case, number), *units, forms[number % len(forms)], time_limit))
    best = max(max(run.profit, run.cleared) for run in done)
    faults = [run.label for run in done if run.status == "error"]
    faults += [
        f"{run.label}: the bound is {run.bound:.4f}, and {best:.4f} was reached"
        for run in done
        if run.bound < best - 1e-3 - 2e-6 * abs(best)
    ]
    if len({run.status == "impossible" for run in done}) > 1:
        faults.append("only some runs found it impossible")
    return done, [f"{kind} {seed}: {fault}" for fault in faults]


def one_core_each():
    logging.disable(logging.WARNING)
    workers.serving = True


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--markets", type=int, default=1040)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--time-limit", type=float, default=20)
    parser.add_argument("--kind", action="append", choices=sorted(set(ALL_KINDS)))
    options = parser.parse_args()
    known = options.kind or ALL_KINDS
    kinds = [known[number % len(known)] for number in range(options.markets)]
    seeds = range(options.seed, options.seed + options.markets)
    statuses, found = Counter(), 0
    with ProcessPoolExecutor(options.jobs, initializer=one_core_each) as pool:
        hunted = pool.map(partial(hunt, time_limit=options.time_limit), kinds, seeds)
        for kind, seed, (runs, faults) in zip(kinds, seeds, hunted, strict=True):
            statuses.update(run.status for run in runs)
            found += len(faults)
            unproved = [f"{kind} {seed}: {run.label}: not proved" for run in runs if run.status == "feasible"]
            print(*faults, *unproved, sep="\n", end="\n" * bool(faults or unproved), flush=True)
    print(
        f"{statuses.total()} solves ({', '.join(f'{n} {status}' for status, n in statuses.items())}); {found} faults."
    )
    sys.exit(bool(found))


if __name__ == "__main__":
    main()
