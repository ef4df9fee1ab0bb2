"""Seeded markets that mix every feature, held to each other and to brute force."""

import random
from dataclasses import replace

import pytest
from brute_force import BruteForce
from builders import EXAMPLES, FAULTS, case, seeds, solve
from hunt import Run, against_brute_force, drawn, hunt, one_run
from mixed_markets import FIRST_SEED_WITH_PLANTS, FIRST_SEED_WITH_STORES

import pricemaker as pm
from pricemaker.stochastic import local_search, submission


@pytest.fixture(autouse=True)
def short_searches(monkeypatch):
    monkeypatch.setattr(local_search, "PATIENCE", 15)
    monkeypatch.setattr(submission, "MOST_RESTARTS", 0)


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(5, 80))
def test_a_quick_hunt_finds_nothing(seed):
    assert hunt(seed, time_limit=3, runs=2)[2] == []


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(2, 30))
def test_a_quick_hunt_with_stores_finds_nothing(seed):
    assert hunt(FIRST_SEED_WITH_STORES + seed, time_limit=3, runs=2)[2] == []


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(2, 12))
def test_a_quick_hunt_with_plants_finds_nothing(seed):
    assert hunt(FIRST_SEED_WITH_PLANTS + seed, time_limit=3, runs=2)[2] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed",
    [2, 24, 55, 92, 682, 2214, 2419, 2898, 10071, 10221, 12112, 4376, 5105],
    ids=[
        "cap rounded",
        "floor rounded",
        "mean off by a hair",
        "rival out of reach",
        "idle bus",
        "far price",
        "water in a tie",
        "water in another tie",
        "a store alone on its bus",
        "dual method undecided",
        "a payment for few MW at a high price",
        "a payment at a tiny price",
        "payments that cancel in tiny units",
    ],
)
def test_markets_that_once_failed(seed):
    assert hunt(seed, time_limit=3)[2] == []


@pytest.mark.slow
@pytest.mark.parametrize("seed", [4024, 20045], ids=["less than a quantity tick", "beyond the first ramp"])
def test_a_reserve_counts_the_mw_that_are_offered(seed):
    assert one_run(drawn(seed)[0], 1, 1, "tight", 3, ["cap", "reserve"]).status in ("optimal", "feasible")


@pytest.mark.parametrize(
    ("market", "best"),
    [
        ("three-bus", 9400),
        ("battery", 1350),
        (EXAMPLES / "two-scenarios", 2000),
        (FAULTS / "scenarios" / "tie-at-floor", 1400),
    ],
)
def test_brute_force_finds_what_was_worked_by_hand(market, best):
    assert BruteForce(pm.load_case(market)).best(random.Random(0))[0] == pytest.approx(best, abs=0.01)


def test_brute_force_catches_a_low_bound_and_a_false_guarantee():
    market = pm.load_case(FAULTS / "scenarios" / "first-ramp-quantity-tick-bound")
    offers = pm.solve(market, engine="embedded").offers.assign(quantity=25.0)
    faults = list(against_brute_force(market, [Run("", "optimal", 500, 500, 580, offers)], random.Random(0)))
    assert ["reach 580" in faults[0], "its offers earn 500" in faults[1]] == [True, True]


def test_what_forced_mw_ask_guarantees_no_price():
    """The two minimum outputs just meet the first bid, so any price from the second bid to B's offer clears."""
    market = case(
        "unit,bus,owner,min_output\nA,1,us,2\nB,1,them,8",
        "unit,block,quantity,price\nA,1,40,15\nB,1,20,30",
        "consumer,bus,block,quantity,price\nD,1,1,10,110\nD,1,2,10,16",
        format=2,
    )
    result = solve(market)
    assert (result.profit, result.guaranteed_profit) == pytest.approx((2 * (30 - 15), 2 * (16 - 15)), abs=0.02)
    assert pm.audit(result).passed
    for_what_they_ask = replace(result, summary=result.summary | {"guaranteed_profit": 2 * (29.99 - 15)})
    assert [check.name for check in pm.audit(for_what_they_ask).checks if check.status == "fail"] == [
        "offers.csv and guaranteed profit"
    ]


def test_a_tie_at_the_cap_sells_no_water_that_is_not_there():
    """All 40 MW must be offered, and the cap is the rivals' price. Only with that tie lost do 10 MWh suffice."""
    market = case(
        "unit,bus,owner,energy_limit\nA,1,us,10\nB,1,them,\nC,1,them,",
        "unit,block,quantity,price\nA,1,40,0\nB,1,45,30\nC,1,30,30",
        "consumer,bus,block,quantity,price\nD,1,1,50,110",
        format=2,
        offer_cap=30,
        max_steps=2,
    )
    result = solve(market)
    assert result.profit == pytest.approx(10 * 30, abs=0.01)
    assert result.guaranteed_profit is None
