"""Looks for wrong answers with scenarios: small random markets under random rules, in two sets of units.

    python benchmarks/hunt_scenarios.py [FIRST SEED] [MARKETS]

No bound may lie below what the other run, or the scenario model, reaches. The exit code is 1 if anything is found.
"""

import logging
import random
import sys

from hunt import is_impossible
from random_markets import ADDITIONS, KINDS, in_other_units, on_one_bus, random_case

import pricemaker as pm
from pricemaker.search import effort


def drawn(seed):
    chance = random.Random(f"scenarios {seed}")
    on_a_bus = chance.random() < 0.6
    case = random_case(chance.choice(KINDS + ADDITIONS), seed, periods=1 if on_a_bus else 2)
    rules = {"max_steps": chance.choice([1, 2, 3, None]), "quantity_tick": chance.choice([None, None, 0.1, 5])}
    rules["risk_weight"] = chance.choice([0, 0, 0.5])
    case = (on_one_bus(case) if on_a_bus else case).replace(format=2, risk_share=0.4, **rules)
    errors = {"demand_error": chance.choice([0, 0.15]), "price_error": chance.choice([0, 0.2]), "outage_rate": 0.15}
    return pm.scenarios(case, count=chance.randint(1, 3), seed=seed, **errors), on_a_bus


def faults_of(seed):
    try:
        case, on_a_bus = drawn(seed)
        runs = [(pm.solve(case, engine="embedded", time_limit=10), 1)]
        other = in_other_units(case, 4000, 10).replace(quantity_tick=case.quantity_tick and 10 * case.quantity_tick)
        runs.append((pm.solve(other, engine="embedded", form="bigm" if on_a_bus else "tight", time_limit=10), 40_000))
    except pm.PricemakerError as error:
        return [] if is_impossible(error) or "No offers were found" in str(error) else [str(error)]
    best = max(
        (run.summary["objective"] / money for run, money in runs if run.guaranteed_profit is not None), default=0
    )
    bounds = [run.bound / money for run, money in runs if run.bound is not None and run.guaranteed_profit is not None]
    return [f"the bound is {bound:.4f}, and {best:.4f} was reached" for bound in bounds if bound < best - 0.01]


def main():
    logging.disable(logging.WARNING)
    effort.PATIENCE = 30  # the bounds are on trial, and not the search
    first, count = map(int, [*sys.argv[1:], *["0", "200"][len(sys.argv) - 1 :]])
    found = 0
    for seed in range(first, first + count):
        for fault in faults_of(seed):
            print(f"{seed}: {fault}", flush=True)
            found += 1
    print(f"{count} markets; {found} faults.")
    sys.exit(bool(found))


if __name__ == "__main__":
    main()
