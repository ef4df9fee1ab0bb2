"""Made-up runs of days.

python benchmarks/made_history.py small OUT [SEED DAYS]  the bundled history, or another like it
python benchmarks/made_history.py CASE OUT [SEED DAYS]   a month around that case, such as rts24-congested
"""

import datetime as dt
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import pricemaker
from pricemaker.case.scenarios import each_scenario

FIRST_DAY = dt.date(2025, 3, 3)
SHAPE = (
    np.array([66, 62, 60, 60, 62, 68, 80, 91, 96, 95, 93, 92, 90, 89, 89, 90, 93, 98, 100, 98, 93, 85, 77, 70]) / 100
)
WEEKEND = 0.9


def dates(count):
    return [FIRST_DAY + dt.timedelta(days=number) for number in range(count)]


def small(seed=0, count=14):
    """One zone. The rivals' prices follow a fuel price that wanders, and now and then one of them is out."""
    chance = np.random.default_rng(seed)
    sizes, costs = chance.integers(6, 14, 30) * 10, 20 + 130 * np.linspace(0, 1, 30) ** 1.6
    rivals, fuel = [f"R{number:02d}" for number in range(1, 31)], 1.0
    own = pd.DataFrame(
        {"unit": ["Coal", "Coal", "Gas", "Gas"], "block": [1, 2, 1, 2], "quantity": [300, 200, 200, 150]}
    ).assign(price=[35, 42, 55, 64])
    units = pd.DataFrame({"unit": ["Coal", "Gas", *rivals], "bus": "Zone", "owner": ["Acme"] * 2 + ["Rivals"] * 30})
    for date in dates(count):
        fuel *= 1 + chance.normal(0, 0.02)
        prices = (costs * fuel * (1 + chance.normal(0, 0.03, 30))).round(1)
        offers = pd.DataFrame({"unit": rivals, "block": 1, "quantity": sizes, "price": prices})
        peak = 2400 * (WEEKEND if date.weekday() > 4 else 1) * (1 + chance.normal(0, 0.04))
        wanted = (peak * SHAPE * (1 + chance.normal(0, 0.015, 24))).round()
        demand = pd.DataFrame({"consumer": "Load", "bus": "Zone", "period": range(1, 25), "block": 1})
        supply = pd.concat([own, offers[chance.random(30) > 0.04]])
        yield pricemaker.Case(
            units[units["unit"].isin(supply["unit"])],
            supply,
            demand.assign(quantity=wanted, price=500),
            strategic_owner="Acme",
            periods=24,
            name=str(date),
            currency="EUR",
        )


def month_around(case, seed=0, count=30):
    """With the usual errors of `scenarios`, and less demand at weekends."""
    drawn = each_scenario(pricemaker.scenarios(case, count=count, seed=seed)).values()
    for date, day in zip(dates(count), drawn, strict=True):
        factor = WEEKEND if date.weekday() > 4 else 1
        yield day.replace(name=str(date), demand=day.demand.assign(quantity=(day.demand["quantity"] * factor).round(3)))


if __name__ == "__main__":
    source, out, *rest = sys.argv[1:]
    numbers = [int(word) for word in rest]
    for day in small(*numbers) if source == "small" else month_around(source, *numbers):
        pricemaker.save_case(day, Path(out, day.name))
