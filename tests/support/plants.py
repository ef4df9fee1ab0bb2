"""A judge of plants' limits that shares nothing with the product, and made-up markets to offer them in."""

import math

import numpy as np
import pandas as pd
from builders import table

import pricemaker as pm

SLACK = 1e-6


def broken(unit, least, most, hours=1.0):
    """The limits that some path between `least` and `most` breaks. `unit` is a row of a units table."""

    def limit(name, default):
        return default if pd.isna(unit.get(name)) else float(unit[name])

    stable, initial, found = limit("min_stable_output", 0), limit("initial_output", math.nan), []
    least, most, lasted = [initial, *map(float, least)], [initial, *map(float, most)], math.inf
    for t in range(1, len(least)):
        was_on, is_on = most[t - 1] > SLACK, most[t] > SLACK
        jump = stable * (was_on != is_on)
        found += ["stable"] * (is_on and least[t] < stable - SLACK)
        found += ["minimum"] * (least[t] < limit("min_output", 0) - SLACK)
        found += ["up"] * (most[t] - least[t - 1] > max(limit("ramp_up", math.inf) * hours, jump) + SLACK)
        found += ["down"] * (most[t - 1] - least[t] > max(limit("ramp_down", math.inf) * hours, jump) + SLACK)
        found += ["time"] * (was_on != is_on and lasted < limit("min_up_hours" if was_on else "min_down_hours", 0))
        lasted = hours + (lasted if was_on == is_on else 0)
    return found + ["energy"] * (sum(most[1:]) * hours > limit("energy_limit", math.inf) + SLACK)


def starts(unit, outputs):
    return int((np.diff(1 * (np.r_[unit.get("initial_output", 0), outputs] > SLACK)) > 0).sum())


def random_unit(chance):
    """In tens of MW, up to 40."""
    stable = 10 * int(chance.integers(1, 4))
    return {
        "min_stable_output": stable,
        "start_cost": 100 * int(chance.integers(0, 6)),
        "min_up_hours": int(chance.integers(0, 4)),
        "min_down_hours": int(chance.integers(0, 4)),
        "ramp_up": chance.choice([10, 20, math.nan]),
        "ramp_down": chance.choice([10, 20, math.nan]),
        "initial_output": chance.choice([0, stable, 40, math.nan]),
    }


def fleet(units, supply, periods=12, **more):
    settings = {"strategic_owner": "us", "periods": periods, "period_hours": 24 / periods, "format": 4}
    settings |= {"offer_floor": -100, "offer_cap": 3000, "operator_keeps_limits": False}
    nobody = table("consumer,bus,block,quantity,price\nTown,Z,1,5000,100")
    lines = table("line,from_bus,to_bus,susceptance,capacity")
    return pm.Case(table(units), table(supply), more.pop("demand", nobody), lines, **settings | more)


def history(days=8, periods=12, seed=0):
    """Curves that rise by 1 for each 20 MW, under a demand whose level and peak move from day to day. And the prices
    that they clear at."""
    chance, curves, prices = np.random.default_rng(seed), [], []
    for day in pd.date_range("2025-05-01", periods=days).strftime("%Y-%m-%d"):
        level, peak = chance.uniform(500, 1300), chance.uniform(0, periods)
        for t in range(1, periods + 1):
            wanted = round(level + 450 * math.cos(2 * math.pi * (t - peak) / periods), 1)
            sizes = 60 + 2 * (-1) ** np.arange(45)
            curves += [(day, t, "supply", 3.0 * step, size) for step, size in enumerate(sizes.tolist())]
            curves += [(day, t, "demand", 2000.0, wanted), (day, t, "demand", -50.0, 1500.0)]
            prices.append((day, t, 3.0 * int(np.searchsorted(np.cumsum(sizes), wanted))))
    return pd.DataFrame(curves, columns=["date", "period", "side", "price", "MW"]), pd.DataFrame(
        prices, columns=["date", "period", "price"]
    )
