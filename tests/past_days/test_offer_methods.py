"""The methods of `offer`, and the choice among them."""

import itertools
import math

import numpy as np
import pytest
from builders import case, table

from pricemaker.market.from_case import market_of
from pricemaker.market.scale import Scale
from pricemaker.past_days.choice import forecast, judged_gains, scores_of
from pricemaker.past_days.methods import AT_COST, Bidder, Blur, Markup, rising_path
from pricemaker.solving.one_price import residual_demand
from pricemaker.stochastic.curves import Rules

RULES = Rules(0.01, 0.1, 10, -math.inf, math.inf)
METHODS = [AT_COST, Markup(1), Markup(2), Blur(0.1, 0)]


def linear_day(demand, **more):
    """Rivals offer 10 MW for each unit of price, and the company has 300 MW at a cost of 20."""
    steps = "".join(f"\nR,{number},2.5,{number / 4}" for number in range(1, 601))
    return market_of(
        case(
            "unit,bus,owner\nA,1,us\nR,1,them",
            "unit,block,quantity,price\nA,1,300,20" + steps,
            f"consumer,bus,block,quantity,price\nD,1,1,{demand},4000",
            **more,
        ),
        Scale(),
    )


def curve_of(method, markets):
    days = [{1: residual_demand(market, 1)} for market in markets]
    return Bidder(markets[0], RULES, days).submissions([method], list(range(len(days))))[0][1, "A"]


@pytest.mark.parametrize("contracted", [0, 100])
def test_linear_residual_demand_gives_the_textbook_supply_function(contracted):
    """Klemperer and Meyer: q - contracts = slope x (p - cost), whichever way demand shifts."""
    contracts = table(f"bus,quantity,price\n1,{contracted},40")
    curve = curve_of(Blur(0.1, 0.0), [linear_day(mw, contracts=contracts) for mw in (300, 450, 600, 750)])
    assert len(curve.prices) == 10
    for price in (25, 30, 35):
        offered = max(top for asked, top in zip(*curve, strict=True) if asked <= price)
        assert offered == pytest.approx(contracted + 10 * (price - 20), abs=18)


def test_the_markup_rule_by_hand():
    curve = curve_of(Markup(0.1), [linear_day(500)])
    sizes = np.diff(curve.tops, prepend=0)
    assert sizes == pytest.approx([30] * 10, abs=5.1) and curve.tops[-1] == pytest.approx(300)
    assert curve.prices == pytest.approx(20 + 0.1 * (curve.tops - sizes / 2), abs=0.26)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("most_steps", [1, 2, 3, 9])
def test_the_rising_path_is_the_best_of_all(seed, most_steps):
    values = np.random.default_rng(seed).normal(size=(5, 6))
    paths = [p for p in itertools.combinations_with_replacement(range(6), 5) if len(set(p)) <= most_steps]
    assert tuple(rising_path(values, most_steps)) == max(paths, key=lambda path: values[range(5), path].sum())


def test_the_markup_rule_is_scored_with_the_slope_that_other_days_choose():
    gains = np.array([[0, 0, 0], [9, -3, -3], [-3, 4, 4], [1, 1, 1]])
    assert scores_of(METHODS, gains) == {0: 0, 2: -3, 3: 1}


def test_a_day_is_judged_by_a_choice_that_it_had_no_part_in():
    """The blur looks best on all days together, but only for the first. Without that day, cost is chosen."""
    by_day = np.array([[0, 0, 0, 0], [-5, -5, -5, -5], [-6, -6, -6, -6], [100, -1, -1, -1]], dtype=float)
    gains = np.repeat(by_day[:, None, :], 4, axis=1)
    assert judged_gains(METHODS, gains, np.arange(4)).tolist() == [0, -1, -1, -1]


def test_the_range_holds_a_new_day_four_times_in_five():
    draws = np.random.default_rng(0).normal(50, 20, (2000, 8))
    within = [low < new < high for *past, new in draws for _, low, high in [forecast(np.array(past))]]
    assert np.mean(within) == pytest.approx(0.8, abs=0.025)
