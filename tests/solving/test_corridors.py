"""One plant's dynamic program, against trying every path."""

import itertools
import math

import numpy as np
import pytest
from plants import broken, random_unit, starts

from pricemaker.market.records import Plant
from pricemaker.past_days.outlook import trust_in
from pricemaker.solving.plants import CorridorSearch


def plant_of(unit):
    rise, fall = (math.inf if math.isnan(unit[name]) else unit[name] for name in ("ramp_up", "ramp_down"))
    times = (max(1, unit[name]) for name in ("min_up_hours", "min_down_hours"))
    return Plant(unit["start_cost"], unit["min_stable_output"], 0.0, rise, fall, *times, unit["initial_output"])


@pytest.mark.parametrize("seed", range(25))
def test_no_corridors_that_keep_the_limits_are_worth_more(seed):
    chance = np.random.default_rng(seed)
    unit, periods = random_unit(chance), 4
    search = CorridorSearch(plant_of(unit), np.full(periods, 40.0), quantum=10.0)
    margins = chance.normal(chance.normal(0, 15, periods), 15, (3, periods))

    def worth(least, most):
        return np.maximum(margins * least, margins * most).mean(axis=0).sum() - unit["start_cost"] * starts(unit, most)

    choices = [(0, 0), *itertools.combinations_with_replacement(range(unit["min_stable_output"], 41, 10), 2)]
    paths = (np.array(path).T for path in itertools.product(choices, repeat=periods))
    widest = max(plant_of(unit).rise, plant_of(unit).fall)
    best = max(worth(*path) for path in paths if np.diff(path, axis=0).max() <= widest and not broken(unit, *path))
    found = search.best(margins[:, :, None] * search.levels)
    assert broken(unit, *found) == [] and worth(*found) == pytest.approx(best)


def test_an_outage_is_reached_in_time_and_water_is_not_overspent():
    unit = {"min_stable_output": 100, "start_cost": 0, "min_up_hours": 2, "min_down_hours": 1, "initial_output": 400}
    unit |= {"ramp_up": 150, "ramp_down": 150, "energy_limit": 1500}
    available = np.array([400, 400, 400, 0, 250.05, 400, 400, 400])
    search = CorridorSearch(plant_of(unit), available, quantum=0.1)
    found = search.best(np.full((1, 8, 1), 10.0) * search.levels, energy_limit=1500)
    assert broken(unit, *found) == [] and (found.most <= available).all() and found.most.sum() > 500
    assert CorridorSearch(plant_of(unit), np.array([400.0, 0.0]), 0.1).best(np.ones((1, 2, len(search.levels)))) is None


def test_a_forecast_is_trusted_by_the_share_of_its_moves_that_came_true():
    chance = np.random.default_rng(0)
    actual, error = chance.normal(50, 10, (2, 7, 24))
    assert trust_in(actual + 30, actual) == pytest.approx(1)
    assert trust_in(actual + error, actual) == pytest.approx(0.5, abs=0.1)
    assert trust_in(error, actual) == trust_in(-actual, actual) == trust_in(actual[:2], actual[:2]) == 0


def test_chance_seldom_earns_any_trust():
    forecasts, actuals = np.random.default_rng(0).normal(size=(2, 100, 7, 24))
    assert sum(trust_in(*pair) > 0 for pair in zip(forecasts, actuals, strict=True)) < 10
