"""Markets with several strategic companies, for the tests and the benchmarks."""

import contextlib
import random

import pandas as pd
from mixed_markets import FIRST_SEED_WITH_STORES, mixed_case

import pricemaker as pm

COMPANIES = ["A", "B", "C"]
FRINGE = "fringe"


def dealt(case):
    """With its units dealt in turn to three companies and a fringe."""
    owners = [[*COMPANIES, FRINGE][at % 4] for at in range(len(case.units))]
    return case.replace(units=case.units.assign(owner=owners), strategic_owner=COMPANIES[0])


def oligopoly(seed, buses=1):
    """One hour. Half of the markets have round figures, which tie all the time, and a quarter have a cap."""
    chance = random.Random(f"oligopoly {buses} {seed}")
    is_coarse = chance.random() < 0.5

    def between(low, high):
        return 5.0 * chance.randint(low // 5, high // 5) if is_coarse else round(chance.uniform(low, high), 2)

    units = [
        (f"{owner}{number}", chance.randint(1, buses), owner)
        for owner in [*COMPANIES, FRINGE]
        for number in range(1, chance.randint(1, 2) + 1)
    ]
    supply = [
        (unit, block, between(10, 40), between(5, 30) * block * (1.5 if owner == FRINGE else 1))
        for unit, _, owner in units
        for block in range(1, chance.randint(1, 3) + 1)
    ]
    demand = [
        (f"Town{bus}", bus, block, between(15, 75) / buses, between(15, 150))
        for bus in range(1, buses + 1)
        for block in range(1, chance.randint(3, 7) + 1)
    ]
    lines = [
        (f"L{bus}", bus, bus % buses + 1, between(200, 600), between(10, 60))
        for bus in range(1, buses + 1)
        if buses > 1
    ]
    return pm.Case(
        pd.DataFrame(units, columns=["unit", "bus", "owner"]),
        pd.DataFrame(supply, columns=["unit", "block", "quantity", "price"]),
        pd.DataFrame(demand, columns=["consumer", "bus", "block", "quantity", "price"]),
        pd.DataFrame(lines, columns=["line", "from_bus", "to_bus", "susceptance", "capacity"]),
        strategic_owner=COMPANIES[0],
        periods=1,
        offer_cap=between(50, 120) if chance.random() < 0.25 else None,
    )


def mixed_oligopoly(seed):
    """A market with any features but scenarios, whose units, stores, consumers and contracts go to two companies and a
    fringe by chance. Odd seeds have stores or demand of the companies'."""
    chance, owners = random.Random(f"mixed oligopoly {seed}"), [*COMPANIES[:2], FRINGE]
    while True:
        case = mixed_case(chance.randrange(FIRST_SEED_WITH_STORES) + FIRST_SEED_WITH_STORES * (seed % 2))
        if len(case.scenarios):
            continue
        of_units = chance.sample(owners, 3) + chance.choices(owners, k=len(case.units))
        tables = {"units": case.units.assign(owner=of_units[: len(case.units)])}
        for name in (name for name in ("storage", "contracts") if len(getattr(case, name))):
            table = getattr(case, name)
            tables[name] = table.assign(owner=chance.choices(owners, k=len(table)))
        if "owner" in case.demand:
            tables["demand"] = case.demand.assign(owner=case.demand["owner"].replace("us", chance.choice(owners)))
        if set(COMPANIES[:2]) <= set(tables["units"]["owner"]):
            with contextlib.suppress(pm.InputError):
                return case.replace(**tables, strategic_owner="A", format=3, max_steps=None, quantity_tick=None)
