"""Looks for wrong answers in random markets in which the company shares rows with others.

    python benchmarks/shared_rows.py [--seed S] [--markets N] [--jobs J]

Each market gets a reserve, an emission cap, or both, and sometimes free permits or a transmission right. It is solved
in all three forms and in other units. No run's bound may lie below what another reaches, or what brute force over the
offers of energy and reserve finds. The exit code is 1 if anything is found.
"""

import argparse
import itertools
import logging
import math
import random
import sys
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from mixed_markets import mixed_case
from random_markets import ADDITIONS, KINDS, in_other_units, on_one_bus, random_case, with_additions
from scipy.optimize import linprog

import pricemaker as pm

RESERVE = {
    "unit_variables": "param most {u in UNITS} default 0; param keeping {u in UNITS} default 0;\n"
    "var reserve {t in PERIODS, u in UNITS} >= 0, <= most[u];",
    "market_variables": "param need; param penalty; var short {t in PERIODS} >= 0;",
    "extra_cost_terms": "+ sum {t in PERIODS} (penalty * short[t] + sum {u in UNITS} keeping[u] * reserve[t,u])",
    "market_constraints": "s.t. headroom {t in PERIODS, u in UNITS}:\n"
    "  sum {b in BLOCKS[t,u]} output[t,u,b] + reserve[t,u] <= sum {b in BLOCKS[t,u]} supply_size[t,u,b];\n"
    "s.t. met {t in PERIODS}: sum {u in UNITS} reserve[t,u] + short[t] >= need;",
}
CAP = {
    "market_constraints": "param rate {u in UNITS} default 0; param allowed;\n"
    "s.t. emissions: sum {(t,u,b) in SUPPLY} rate[u] * output[t,u,b] <= allowed;"
}
PERMITS = {"extra_profit": "+ 0.1 * allowed * period_hours * emissions_dual"}
RIGHT = {"extra_profit": "+ sum {t in PERIODS, l in LINES} 0.01 * need * (price[t,to_bus[l]] - price[t,from_bus[l]])"}
REFUSALS = ("has no limit", "forced to produce", "no dispatch", "cannot deliver", "No offers")


def drawn(seed):
    """A case, the parts of its template, and whether it is small enough for brute force."""
    chance = random.Random(f"shared {seed}")
    is_small = seed % 3 == 0
    if is_small:
        case = on_one_bus(random_case("mesh", seed, periods=1))
    else:
        draws = [
            lambda: random_case(chance.choice(KINDS), seed),
            lambda: with_additions(chance.choice(ADDITIONS), seed),
        ]
        case = chance.choice([*draws, lambda: mixed_case(seed)])()
    case = case.replace(format=3, max_steps=None, quantity_tick=None)
    if len(case.scenarios):
        return drawn(seed + 1_000_003)
    parts = chance.choice([[RESERVE], [CAP], [RESERVE, CAP], [CAP, PERMITS], [RESERVE, CAP, PERMITS], [RESERVE, RIGHT]])
    size = case.supply["quantity"].sum() / case.supply["unit"].nunique() / max(case.supply["period"].nunique(), 1)
    columns = {"most": (0, 0.3 * size), "keeping": (0, 15), "rate": (0, 1)}
    units = case.units.assign(
        **{
            f"param_{name}": [round(chance.uniform(*ends), 1) for _ in case.units["unit"]]
            for name, ends in columns.items()
        }
    )
    parameters = {"need": chance.uniform(0.2, 0.7) * size, "penalty": chance.uniform(40, 150)}
    parameters["allowed"] = chance.uniform(0.4, 1.5) * size * case.periods
    return case.replace(units=units, parameters=parameters), parts, is_small


def write_templates(parts, folder):
    blocks = {name: "\n".join(part.get(name, "") for part in parts) for part in parts for name in part}
    Path(folder, "shared.j2").write_text(
        "".join(f"{{% block {n} %}}\n{t}\n{{% endblock %}}\n" for n, t in blocks.items())
    )


def in_units(case, per_mwh, mw):
    units = case.units.assign(
        param_most=case.units["param_most"] * mw, param_keeping=case.units["param_keeping"] * per_mwh
    )
    factors = {"need": mw, "penalty": per_mwh, "allowed": mw}
    parameters = {name: value * factors[name] for name, value in case.parameters.items()}
    return in_other_units(case.replace(units=units, parameters=parameters), per_mwh, mw)


class OneBus:
    """One period's LP, written out here with no part of pricemaker. Its columns are the blocks of supply, those of
    demand, the reserves and the shortage."""

    def __init__(self, case, parts):
        supply, demand, units, given = case.supply, case.demand, case.units.set_index("unit"), case.parameters
        of_unit = (supply["unit"].to_numpy() == units.index.to_numpy()[:, None]).astype(float)
        own, count, wanted = (units["owner"] == case.strategic_owner).to_numpy(), len(units), len(demand)
        self.cost = np.r_[supply["price"], -demand["price"], units["param_keeping"], given["penalty"]]
        tops = np.r_[supply["quantity"], demand["quantity"], units["param_most"] * (RESERVE in parts), np.inf]
        self.bounds, self.balance = (
            np.c_[0 * self.cost, tops],
            np.r_[np.ones(len(supply)), -np.ones(wanted), np.zeros(count + 1)],
        )
        met = -np.r_[np.zeros(len(supply) + wanted), np.ones(count + 1)]
        emitted = np.r_[units["param_rate"] @ of_unit, np.zeros(wanted + count + 1)]
        self.limits = np.vstack(
            [met, emitted, np.c_[of_unit, np.zeros((count, wanted)), np.eye(count), np.zeros(count)]]
        )
        shared = [-given["need"] * (RESERVE in parts), given["allowed"] if CAP in parts else 1e9]
        self.sides, self.permits = (
            np.r_[shared, of_unit @ supply["quantity"]],
            0.1 * given["allowed"] * (PERMITS in parts),
        )
        self.energy, self.reserve = np.flatnonzero(own @ of_unit), len(supply) + wanted + np.flatnonzero(own)

    def earned(self, asks):
        own, cost = np.r_[self.energy, self.reserve], self.cost.copy()
        cost[own] = asks
        found = linprog(cost, self.limits, self.sides, self.balance[None, :], [0.0], self.bounds)
        assert found.status == 0, found.message
        duals = found.ineqlin.marginals[:2]
        paid = found.eqlin.marginals[0] * self.balance + duals @ self.limits[:2]
        return (paid - self.cost)[own] @ found.x[own] - self.permits * duals[1]

    def best(self, chance):
        """One price for all energy and one for all reserve, and then each offer in turn."""
        prices, own = np.unique(np.abs(self.cost)) - 1e-4, np.r_[self.energy, self.reserve]
        counts = [len(self.energy), len(self.reserve)]
        pairs = itertools.product(prices[::2], repeat=2)
        asks = max((np.maximum(np.repeat(pair, counts), self.cost[own]) for pair in pairs), key=self.earned)
        best = self.earned(asks)
        for _ in range(300):
            trial = asks.copy()
            trial[chance.randrange(len(own))] = chance.choice([chance.choice(prices), chance.uniform(-20, 160)])
            if (earned := self.earned(trial)) > best:
                asks, best = trial, earned
        return best


def findings(seed):
    """What is wrong, and the status of each run."""
    logging.disable(logging.WARNING)
    (case, parts, is_small), chance, runs, wrong = drawn(seed), random.Random(seed), {}, []
    other_units = "tight", chance.choice([0.03, 150, 4000]), chance.choice([0.01, 1, 100])
    with tempfile.TemporaryDirectory() as folder:
        write_templates(parts, folder)
        for run in [("tight", 1, 1), ("bigm", 1, 1), ("mpec", 1, 1), other_units]:
            form, per_mwh, mw = run
            try:
                result = pm.solve(
                    in_units(case, per_mwh, mw), templates=folder, form=form, engine="embedded", jobs=1, time_limit=20
                )
            except Exception as error:  # a crash is a finding like any other
                is_refusal = isinstance(error, pm.PricemakerError) and any(words in str(error) for words in REFUSALS)
                wrong += [f"{run}: {error!r}"] * (not is_refusal)
                runs[run] = "refused", -math.inf, math.inf
                continue
            runs[run] = (
                result.status,
                result.profit / per_mwh / mw,
                (result.bound if result.bound is not None else math.inf) / per_mwh / mw,
            )
            if (
                result.truthful_profit is not None
                and not len(case.storage)
                and result.profit < result.truthful_profit - 1e-3 * per_mwh * mw
            ):
                wrong.append(f"{run}: less than at cost")
    logging.disable(logging.NOTSET)
    reached = max(profit for _, profit, _ in runs.values())
    if is_small:
        reached = max(reached, OneBus(case, parts).best(chance))
    wrong += [
        f"{run}: the bound is {bound}, and {reached} is reached"
        for run, (_, _, bound) in runs.items()
        if bound < reached - 0.01 - 1e-5 * abs(reached)
    ]
    if len({status == "refused" for status, *_ in runs.values()}) > 1 and not wrong:
        wrong.append(f"only some runs are refused: {runs}")
    return [f"seed {seed}, {fault}" for fault in wrong], [status for status, *_ in runs.values()]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for name, default in (("seed", 0), ("markets", 100), ("jobs", 2)):
        parser.add_argument(f"--{name}", type=int, default=default)
    given, faults, statuses = parser.parse_args(), 0, Counter()
    with ProcessPoolExecutor(given.jobs) as pool:
        for wrong, its_statuses in pool.map(findings, range(given.seed, given.seed + given.markets)):
            print(*wrong, sep="\n", end="\n" * bool(wrong), flush=True)
            faults += len(wrong)
            statuses.update(its_statuses)
    print(f"{given.markets} markets, {dict(statuses)}, {faults} findings")
    return int(faults > 0)


if __name__ == "__main__":
    sys.exit(main())
