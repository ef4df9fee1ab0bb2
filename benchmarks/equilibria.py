"""Count the equilibria found on random markets, and hunt for false claims.

    python benchmarks/equilibria.py KIND FIRST_SEED LAST_SEED [--conduct quantities] [--no-brute-force]

KIND is a number of buses, or `mixed` for markets with every feature. Each company's problem is made again from the
case and offers.csv. Then the paper's MILP solves it, and brute force tries offers in a clearing of its own.
"""

import argparse
import logging
import random
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import pandas as pd
from brute_force import BruteForce
from oligopolies import COMPANIES, mixed_oligopoly, oligopoly

import pricemaker as pm
from pricemaker.case import views
from pricemaker.defaults import CONDUCTS
from pricemaker.equilibria.audit import case_faced_by

ROUNDING = 0.01


def problem_of(name, result):
    faced = case_faced_by(name, result)
    contracts = views.contracts(faced)
    return faced.replace(strategic_owner=name, contracts=contracts if len(contracts) else None)


def false_claims(result, with_brute_force=True):
    faults = [str(check) for check in pm.audit(result).failures]
    for row in result.companies.to_dict("records"):
        if pd.isna(row["deviation_bound"]):
            continue
        problem = problem_of(row["owner"], result)
        found = {"the MILP": pm.solve(problem, form="bigm", engine="embedded", jobs=1, gap=1e-6).profit}
        brute = BruteForce(problem)
        if with_brute_force:
            found["brute force"] = brute.best(random.Random(0))[0]
        traders = views.own_units(problem) + views.own_traders(problem)
        earned = brute.mean_profit(result.offers[result.offers["unit"].isin(traders)])
        faults += [
            f"{row['owner']} gains {profit - earned:.3f} by {how}, and at most {row['deviation_bound']:.3f} is claimed"
            for how, profit in found.items()
            if profit - earned > row["deviation_bound"] + ROUNDING
        ]
    return faults


def can_be_cleared(case):
    try:
        pm.clear(case, engine="embedded")
    except pm.PricemakerError:
        return False
    return True


def examine(kind, conduct, with_brute_force, seed):
    case, names = (mixed_oligopoly(seed), COMPANIES[:2]) if kind == "mixed" else (oligopoly(seed, int(kind)), COMPANIES)
    try:
        result = pm.equilibrium(case, names, conduct, jobs=1)
        return result.status, false_claims(result, with_brute_force)
    except Exception as error:
        if isinstance(error, pm.PricemakerError) and ("without limit" in str(error) or not can_be_cleared(case)):
            return "refused", []
        return "failed", [f"{type(error).__name__}: {error}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind")
    parser.add_argument("first", type=int)
    parser.add_argument("last", type=int)
    parser.add_argument("--conduct", choices=CONDUCTS, default=CONDUCTS[0])
    parser.add_argument("--no-brute-force", action="store_true")
    given, counts = parser.parse_args(), Counter()
    seeds, work = (
        range(given.first, given.last + 1),
        partial(examine, given.kind, given.conduct, not given.no_brute_force),
    )
    with ProcessPoolExecutor(initializer=logging.disable, initargs=[logging.WARNING]) as pool:
        for seed, (status, faults) in zip(seeds, pool.map(work, seeds), strict=True):
            counts.update([status, *["with faults"] * bool(faults)])
            if faults or status == "approximate":
                print(f"seed {seed}: {status}", *faults, sep="\n    ", flush=True)
    print(dict(counts))
    raise SystemExit(bool(counts["with faults"]))


if __name__ == "__main__":
    main()
