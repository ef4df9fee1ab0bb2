"""The bound for coupled hours, held to the optimum of the whole market as one MILP."""

import random

import pytest
from builders import case, seeds, solve
from random_markets import random_case

import pricemaker as pm
from pricemaker.market.from_case import case_scale
from pricemaker.solving import coupled, milp, subproblem
from pricemaker.solving.coupled import CoupledSearch

KINDS = ("ramps", "limits", "hydro-wind", "initial", "all")


def with_everything_linked(seed):
    """Rivals with tight ramps, and one of them with water too."""
    drawn, chance = random_case("mesh", seed, periods=4), random.Random(seed)
    ramps = {name: [chance.uniform(4, 25) for _ in range(4)] for name in ("ramp_up", "ramp_down")}
    return drawn.replace(units=drawn.units.assign(**ramps, energy_limit=[None, 90, chance.uniform(30, 120), None]))


def draw(kind, seed):
    return with_everything_linked(seed) if kind == "all" else random_case(kind, seed)


@pytest.fixture
def cut_into_hours(monkeypatch):
    monkeypatch.setattr(subproblem, "SMALL_SUBPROBLEM_BLOCKS", 0)
    monkeypatch.setattr(coupled, "SECONDS_A_SEARCH", 0.05)


@pytest.fixture
def settled_bound(cut_into_hours, monkeypatch, claims):
    """After many passes and no MILP. Only a bound that has come near the optimum can show a fault."""
    monkeypatch.setattr(CoupledSearch, "_is_over", property(lambda search: search.passes >= 25))
    monkeypatch.setattr(CoupledSearch, "_seconds_for_closing", lambda *_: 0.0)

    def bound(market):
        solve(market)
        return min(claim.bound for claim in claims if "multipliers" in claim.basis) * case_scale(market).money

    return bound


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(1, 4))
@pytest.mark.parametrize("kind", KINDS)
def test_no_bound_from_multipliers_is_below_the_optimum(kind, seed, settled_bound):
    market = draw(kind, seed)
    assert settled_bound(market) >= solve(market, form="mpec").profit - 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "seed"), [("ramps", 0), ("limits", 1), ("hydro-wind", 0), ("initial", 0)])
def test_a_plain_solve_gets_a_useful_bound_from_multipliers(kind, seed, cut_into_hours, claims):
    market = draw(kind, seed)
    optimum, result = solve(market, form="mpec").profit, solve(market)
    assert (result.status, result.profit) == ("optimal", pytest.approx(optimum, rel=1e-4))
    bounds = [claim.bound * case_scale(market).money for claim in claims if "multipliers" in claim.basis]
    assert optimum - 1e-4 <= min(bounds) < 1.5 * optimum


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_the_hours_narrowed_ranges_keep_the_optimum(kind, cut_into_hours):
    market = draw(kind, 5)
    result = solve(market)
    assert (result.status, result.profit) == ("optimal", pytest.approx(solve(market, form="mpec").profit, rel=1e-4))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("limits", "optimum"), [("10, ,", 4300), (", 10,", 4300), (", , 70", 2800), ("10, 10, 80", 2200)]
)
def test_the_multipliers_alone_prove_a_price_taker_within_its_limits(limits, optimum, settled_bound):
    """A large rival sets prices of 50, 0 and 50, so the problem is an LP, and leaves the multipliers no gap."""
    market = case(
        f"unit, bus, owner, ramp_up, ramp_down, energy_limit\nG, 1, us, {limits}\nR, 1, them, , ,",
        "unit, period, block, quantity, price\nG, , 1, 60, 10\nR, 1, 1, 500, 50\nR, 2, 1, 500, 0\nR, 3, 1, 500, 50",
        "consumer, bus, period, block, quantity, price\nD, 1, 1, 1, 200, 90\nD, 1, 2, 1, 200, 90\nD, 1, 3, 1, 200, 90",
        periods=3,
    )
    assert settled_bound(market) == pytest.approx(optimum, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(4, 16))
def test_the_bound_holds_where_a_rival_climbs_for_hours(seed, settled_bound):
    """On one bus, with a cheap and slow rival that follows demand up and down, and may be short of water too."""
    chance = random.Random(seed)
    ramp, water = chance.choice([15, 20, 30]), chance.choice(["", 150, 250]) if seed % 2 else ""
    loads = [chance.randint(5, 30), *(chance.randint(70, 130) for _ in range(3)), chance.randint(5, 60)]
    market = case(
        f"unit, bus, owner, ramp_up, ramp_down, energy_limit\nG, 1, us, , ,\nR, 1, them, {ramp}, {ramp}, {water}"
        "\nPeaker, 1, them, , ,",
        f"unit, block, quantity, price\nG, 1, 25, 5\nR, 1, {chance.choice([60, 80, 120])}, 20\nPeaker, 1, 200, 60",
        "consumer, bus, period, block, quantity, price\n"
        + "\n".join(f"D, 1, {t}, 1, {load}, 90" for t, load in enumerate(loads, start=1)),
        periods=len(loads),
    )
    optimum = solve(market, form="mpec").profit
    assert optimum - 1e-4 <= settled_bound(market) < 1.5 * optimum


def test_a_push_that_water_hides_still_raises_the_next_hour(settled_bound):
    """R makes 10 and 30 MW. Its water is worth 25 and its ramp 15, so its link values are 10 and 40."""
    market = case(
        "unit, bus, owner, ramp_up, energy_limit\nG, 1, us, ,\nR, 1, them, 20, 40\nLarge, 1, them, ,",
        "unit, period, block, quantity, price\nG, , 1, 25, 5\nR, , 1, 60, 20"
        "\nLarge, 1, 1, 500, 30\nLarge, 2, 1, 500, 60",
        "consumer, bus, period, block, quantity, price\nD, 1, 1, 1, 200, 90\nD, 1, 2, 1, 200, 90",
        periods=2,
    )
    assert settled_bound(market) == pytest.approx(25 * (30 - 5) + 25 * (60 - 5), rel=1e-3)


@pytest.mark.slow
def test_two_congested_hours_get_good_offers_before_their_milp(monkeypatch, in_this_process):
    """The trials alone leave them at 36,626."""
    monkeypatch.setattr(milp, "solve_subproblem", lambda task, subproblem, deadline: subproblem)
    day = pm.load_case("rts24-congested-ramps")
    demand = day.demand[day.demand["period"].between(8, 9)].assign(period=lambda rows: rows["period"] - 7)
    assert solve(day.replace(periods=2, demand=demand)).profit > 0.99 * 50_696.58
