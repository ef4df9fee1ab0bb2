"""Looks for wrong answers in random markets, which draw any combination of features.

    python benchmarks/hunt.py [--seed S] [--markets N] [--jobs J] [--time-limit SECONDS]

Each market is solved in several units, row orders and forms. No run's bound may lie below what another run reaches,
or what brute force over offers finds. Each run's offers must earn what it guarantees when they are cleared again.
It is also solved under a template that changes nothing, which must give the same, and under one that binds, whose
offers must keep its limit when they are cleared again. And it is solved as a market in AMPL, if its `market` form says
all of it. The exit code is 1 if anything is found.
"""

import argparse
import contextlib
import logging
import math
import random
import sys
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

from brute_force import BruteForce
from mixed_markets import FIRST_SEED_WITH_PLANTS, mixed_case
from random_markets import in_other_units, pivotal_hour, shuffled, wide_case, with_top_bids

import pricemaker as pm
from pricemaker.market.from_case import market_of
from pricemaker.runtime import workers
from pricemaker.stochastic import local_search, submission

PRICE_FACTORS = (0.001, 0.03, 4, 150, 4000, 25_000)
POWER_FACTORS = (0.001, 0.05, 1, 10, 100)
RUNS_A_MARKET = 4
MOST_CURVES_FOR_BRUTE_FORCE = 3
REFUSALS = {"the profit has no limit": "unbounded", "forced to produce": "impossible", "No offers": "impossible"}
REFUSALS |= {"no multiple of it lies between": "impossible", "the market cannot deliver": "impossible"}
REFUSALS |= {"No plan was found": "no plan", "cannot be combined": "not combined", "no dispatch": "impossible"}
REFUSALS |= {"the market is infeasible": "impossible"}

CAP = 25
HEADROOM = "sum {b in BLOCKS[t,u]} output[t,u,b] + %s[t,u] <= sum {b in BLOCKS[t,u]} supply_size[t,u,b]"
PARTS = {
    "aside": {
        "market_variables": "var aside >= 0, <= 1;",
        "extra_cost_terms": "aside",
        "market_constraints": "s.t. aside_floor: aside >= 0.5;",
    },
    "spare": {
        "market_variables": "var spare {t in PERIODS, u in UNITS diff OWN_UNITS} >= 0;",
        "market_constraints": "s.t. spare_room {t in PERIODS, u in UNITS diff OWN_UNITS}: " + HEADROOM % "spare" + ";",
    },
    "tally": {"company_constraints": "var tally; s.t. tallied: tally = sum {(t,u,b) in OWN_SUPPLY} output[t,u,b];"},
    "cap": {
        "market_variables": "var offset >= 0;",
        "extra_cost_terms": "1000 * offset",
        "market_constraints": "s.t. emissions: sum {(t,u,b) in SUPPLY: u in {'Own0', 'Rival0'}} output[t,u,b] - offset"
        f" <= {CAP};",
    },
    "reserve": {
        "unit_variables": "var reserve {t in PERIODS, u in UNITS} >= 0, <= (if u in {'Own0', 'Rival0'} then 8);",
        "market_variables": "var short {t in PERIODS} >= 0;",
        "extra_cost_terms": "sum {t in PERIODS} (50 * short[t] + sum {u in UNITS} 3 * reserve[t,u])",
        "market_constraints": "s.t. headroom {t in PERIODS, u in UNITS}: " + HEADROOM % "reserve" + ";\n"
        "s.t. met {t in PERIODS}: sum {u in UNITS} reserve[t,u] + short[t] >= 12;",
    },
}
IDLE_PARTS = ["aside", "spare", "tally"]


class Run(NamedTuple):
    """Its figures are in the units of the market as drawn."""

    label: str
    status: str
    reached: float = -math.inf
    bound: float = math.inf
    guaranteed: float | None = None
    offers: object = None


class Claim(NamedTuple):
    basis: str
    periods: tuple
    bound: float
    is_refuted: bool


class Claims(logging.Handler):
    """Collects every bound as it was computed. Use it in a `with` block."""

    def __enter__(self):
        self.seen, self.log = [], logging.getLogger("pricemaker.bounds")
        self.level_before = self.log.level
        self.log.setLevel(logging.DEBUG)
        self.log.addHandler(self)
        return self.seen

    def __exit__(self, *_):
        self.log.removeHandler(self)
        self.log.setLevel(self.level_before)

    def emit(self, record):
        self.seen.append(Claim(record.bound.basis.value, record.bound.periods, record.bound.value, record.is_refuted))


def drawn(seed):
    """With whether it is small enough for brute force. One in twenty each is a large or a wide network."""
    chance = random.Random(f"kind {seed}")
    if (share := chance.random()) < 0.1:
        return pivotal_hour(seed) if share < 0.05 else wide_case(seed), False
    case = with_top_bids(mixed_case(seed), chance.choice([1, 1, 1, 30, 2000]))
    curves = (case.units["owner"] == "us").sum() * case.periods
    return case, curves <= MOST_CURVES_FOR_BRUTE_FORCE and seed < FIRST_SEED_WITH_PLANTS


@contextlib.contextmanager
def folder_of(parts):
    """Each part is a file of its own, so that their blocks must add up. With no parts there is no folder."""
    with tempfile.TemporaryDirectory() as folder:
        for name in parts:
            blocks = (f"{{% block {block} %}}\n{text}\n{{% endblock %}}\n" for block, text in PARTS[name].items())
            Path(folder, f"{name}.j2").write_text("".join(blocks))
        yield folder if parts else None


def cleared_again(case, result, templates):
    """What is wrong with the offers of a solve under templates, if anything."""
    if result.guaranteed_profit is None:
        return None
    again = pm.clear(case, result.offers, engine="embedded", templates=templates)
    if is_below(again.profit, result.guaranteed_profit, case):
        return f"{result.guaranteed_profit:.4f} is guaranteed, and its offers earn {again.profit:.4f}"
    made = again.dispatch[again.dispatch["unit"].isin(["Own0", "Rival0"])]
    most = made.groupby("scenario")["quantity"].sum().max() if "scenario" in made else made["quantity"].sum()
    is_over = "offset" in again.variables and most > CAP + again.variables["offset"]["value"].max() + 1e-4
    return f"its offers emit {most:g}" if is_over else None


def one_run(case, per_mwh, mw, form, time_limit, parts=()):
    label, money = ", ".join([form, *parts, f"prices x {per_mwh:g}, MW x {mw:g}"]), per_mwh * mw
    try:
        case = in_other_units(case, per_mwh, mw)
        with Claims() as claims, folder_of(parts) as templates:
            result = pm.solve(case, engine="embedded", form=form, jobs=1, time_limit=time_limit, templates=templates)
            if parts and (fault := cleared_again(case, result, templates)):
                return Run(f"{label}: {fault}", "error")
    except Exception as error:
        return failed(label, error)
    if refuted := [claim for claim in claims if claim.is_refuted]:
        return Run(f"{label}: a profit reached lies above {refuted[0]}", "error")
    if broken := [note for note in result.summary["notes"] if "These offers" in note]:
        return Run(f"{label}: {broken[0]}", "error")
    return Run(
        label,
        result.status,
        result.summary.get("objective", result.profit) / money,
        math.inf if result.bound is None else result.bound / money,
        None if result.guaranteed_profit is None else result.guaranteed_profit / money,
        result.offers.assign(quantity=result.offers["quantity"] / mw, price=result.offers["price"] / per_mwh),
    )


def in_ampl(case, **options):
    """Its `market` form solved as a user's own model, or None if that form lacks a part of the company's."""
    own, rules = case.units[case.units["owner"] == case.strategic_owner], (case.max_steps, case.quantity_tick)
    has_more = len(case.scenarios) or len(case.contracts) or any(rules) or own["energy_limit"].notna().any()
    market = None if has_more else market_of(case)
    if market is None or market.own_stores or market.plants or not market.own_blocks:
        return None
    options |= {"offer_floor": case.offer_floor, "offer_cap": case.offer_cap, "jobs": 1}
    options |= {"sells": "{(t,u,b) in OWN_SUPPLY} output[t,u,b]", "buys": ["mw_bought"] * market.features.own_demand}
    with tempfile.TemporaryDirectory() as folder:
        pm.render(case.replace(offer_floor=None, offer_cap=None), form="market", out=folder)
        return pm.solve(Path(folder, "model.mod"), data=Path(folder, "data.dat"), engine="embedded", **options)


def run_in_ampl(case, time_limit):
    try:
        with Claims() as claims:
            result = in_ampl(case, time_limit=time_limit)
    except Exception as error:
        return [failed("in AMPL", error)]
    if refuted := [claim for claim in claims if claim.is_refuted]:
        return [Run(f"in AMPL: a profit reached lies above {refuted[0]}", "error")]
    if result is None:
        return []
    bound = math.inf if result.bound is None else result.bound * case.period_hours
    return [Run("in AMPL", result.status, result.profit * case.period_hours, bound, offers=result.offers)]


def failed(label, error):
    """A crash is a finding like any other."""
    refusals = [kind for words, kind in REFUSALS.items() if words in str(error)]
    return Run(f"{label}: {error!r}", refusals[0] if isinstance(error, pm.PricemakerError) and refusals else "error")


def is_below(first, second, case):
    """By more than a hair of a MW at the highest bid."""
    return first < second - 0.01 - 2e-6 * abs(second) - 2e-5 * case.demand["price"].max()


def against_brute_force(case, runs, chance):
    brute = BruteForce(case)
    best, offers = brute.best(chance)
    for run in runs:
        if is_below(run.bound, best, case):
            yield f"{run.label}: the bound is {run.bound:.4f}, and {offers} reach {best:.4f}"
        has_nothing_to_price = "offer_tick" in run.label and not any(offers.values())
        if run.status == "impossible" and best > -math.inf and not has_nothing_to_price:
            yield f"{run.label}: yet {offers} can be cleared"
        if run.guaranteed is not None and is_below(earned := brute.mean_profit(run.offers), run.guaranteed, case):
            yield f"{run.label}: {run.guaranteed:.4f} is guaranteed, and its offers earn {earned:.4f}"


def hunt(seed, time_limit=10, runs=RUNS_A_MARKET):
    """The runs of one market, whether brute force was tried, and what is wrong."""
    (case, is_tiny), chance = drawn(seed), random.Random(f"hunt {seed}")
    forms = ["tight"] if len(case.units) > 20 else ["bigm", "mpec", "tight"]
    done = [one_run(case, 1, 1, "tight", time_limit)]
    for number in range(runs - 1):
        units = chance.choice(PRICE_FACTORS), chance.choice(POWER_FACTORS)
        done.append(one_run(shuffled(case, number), *units, forms[(seed + number) % len(forms)], time_limit))
    edited = []
    if len(case.units) <= 20:
        idle = one_run(case, 1, 1, "tight", time_limit, chance.sample(IDLE_PARTS, chance.choice([1, 2])))
        done += [idle] if idle.status != "not combined" else []
        done += run_in_ampl(case, time_limit)
        binding = chance.choice([["cap"], ["reserve"], ["cap", "reserve"]])
        edited = [one_run(case, 1, 1, "tight", time_limit, binding)] if "Own0" in set(case.units["unit"]) else []
    best = max(run.reached for run in done)
    faults = [run.label for run in done + edited if run.status == "error"]
    faults += [
        f"{run.label}: the bound is {run.bound:.4f}, and {best:.4f} was reached"
        for run in done
        if is_below(run.bound, best, case)
    ]
    is_unbounded = any(run.status == "unbounded" for run in done)  # a run that had no time to see that claims no bound
    decided = [
        run
        for run in done
        if run.status != "error" and not (is_unbounded and run.offers is not None and run.bound == math.inf)
    ]
    if len({run.offers is None for run in decided}) > 1:
        faults.append("only some runs were refused: " + next(run.label for run in done if run.offers is None))
    faults += against_brute_force(case, done, chance) if is_tiny else []
    return done + edited, is_tiny, [f"{seed}: {fault}" for fault in faults]


def in_a_worker():
    logging.getLogger("pricemaker").addHandler(logging.NullHandler())
    workers.serving = True
    local_search.PATIENCE, submission.MOST_RESTARTS = (
        15,
        0,
    )  # the claims are on trial, and a poor answer hides no low bound


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--markets", type=int, default=1400)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--time-limit", type=float, default=2)
    options = parser.parse_args()
    seeds = range(options.seed, options.seed + options.markets)
    statuses, tiny, found = Counter(), 0, 0
    with ProcessPoolExecutor(options.jobs, initializer=in_a_worker) as pool:
        for runs, is_tiny, faults in pool.map(partial(hunt, time_limit=options.time_limit), seeds):
            statuses.update(run.status for run in runs)
            tiny, found = tiny + is_tiny, found + len(faults)
            print(*faults, sep="\n", end="\n" * bool(faults), flush=True)
    counts = ", ".join(f"{count} {status}" for status, count in statuses.most_common())
    print(f"{statuses.total()} solves ({counts}); {tiny} markets against brute force; {found} faults.")
    sys.exit(bool(found))


if __name__ == "__main__":
    main()
