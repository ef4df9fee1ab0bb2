"""A plant's best corridor, against a judge of its own and brute force."""

import itertools

import numpy as np
import pandas as pd
import pytest
from plants import broken, fleet, random_unit, starts

from pricemaker.market.from_case import market_of
from pricemaker.solving.plants.corridors import CorridorSearch

PERIODS = 5


def searched(seed, is_a_schedule):
    """Margins jump from hour to hour, so that every limit is worth breaking."""
    chance = np.random.default_rng(seed)
    unit = {"unit": "G", "bus": "Z", "owner": "us"} | random_unit(chance)
    case = fleet(
        pd.DataFrame([unit]).to_csv(index=False), "unit,block,quantity,price\nG,1,40,20", PERIODS, period_hours=1
    )
    margins = chance.normal(0, 40, (3, PERIODS)) + 60 * chance.choice([-1, 1], PERIODS)
    search = CorridorSearch(market_of(case).in_user_units().plants["G"], np.full(PERIODS, 40.0), 10, is_a_schedule)
    return unit, margins, search.best(margins[:, :, None] * search.levels)


def test_every_path_through_a_corridor_keeps_the_limits():
    found = [searched(seed, False) for seed in range(40)]
    assert [broken(unit, *corridor) for unit, _, corridor in found] == [[]] * 40
    assert sum((corridor.most > corridor.least).any() for *_, corridor in found) > 5


@pytest.mark.parametrize("seed", range(12))
def test_a_schedule_is_the_best_that_keeps_them(seed):
    unit, margins, corridor = searched(seed, True)

    def earned(path):
        return margins.mean(axis=0) @ path - unit["start_cost"] * starts(unit, path)

    paths = itertools.product(range(0, 41, 10), repeat=PERIODS)
    assert earned(corridor.most) == pytest.approx(max(earned(path) for path in paths if not broken(unit, path, path)))
