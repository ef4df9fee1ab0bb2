"""Seeded random markets of every kind."""

import numpy as np
import pytest
from builders import MARKETS, case, expected, optimum_of, seeds, slow_but, solve
from random_markets import ADDITIONS, KINDS, random_case, wide_case

import pricemaker as pm
from pricemaker.ampl.rendering.forms import Problem
from pricemaker.ampl.rendering.library import Rendered
from pricemaker.case import views
from pricemaker.engines.translator import translate
from pricemaker.market.from_case import market_of
from pricemaker.market.ranges import islands_of, most_price_gaps
from pricemaker.solving import formulations


def random_offers(case, chance):
    blocks = views.supply_blocks(case).query("own").rename(columns={"block": "step"})
    prices = chance.uniform(-40, 130, len(blocks)).round(2)
    offers = blocks[["period", "unit", "step", "quantity"]].assign(price=prices)
    return offers.assign(price=offers["price"].clip(case.offer_floor, case.offer_cap))


def possible_case(kind, seed):
    """A draw may force more output than its network can take. Then another is drawn."""
    case = random_case(kind, seed)
    try:
        pm.clear(case, engine="embedded")
    except pm.InputError as error:
        assert "forced to produce" in str(error)
        return possible_case(kind, seed + 1000)
    return case


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(1, 3))
@pytest.mark.parametrize("kind", slow_but(KINDS + ADDITIONS, *KINDS[::2], *ADDITIONS[::2]))
def test_the_forms_agree_and_no_random_offers_beat_them(kind, seed):
    case = possible_case(kind, seed)
    tight, bigm, mpec = (solve(case, form=form) for form in ("tight", "bigm", "mpec"))
    assert {tight.status, bigm.status, mpec.status} == {"optimal"}
    assert [bigm.profit, mpec.profit] == pytest.approx([tight.profit] * 2, rel=1e-4, abs=1e-4)
    chance = np.random.default_rng(seed)
    for _ in range(4):
        cleared = pm.clear(case, random_offers(case, chance), engine="embedded")
        broke_own_energy_limit = any("energy limit" in note for note in cleared.summary["notes"])
        assert cleared.profit <= tight.bound + 1e-4 or broke_own_energy_limit


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2, 10))
def test_zero_ramps_empty_blocks_and_dead_islands(seed):
    case = random_case("degenerate", seed)
    tight, mpec = solve(case), solve(case, form="mpec")
    assert (tight.status, tight.profit) == ("optimal", pytest.approx(mpec.profit, rel=1e-4, abs=1e-4))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_prices_bounded_from_a_few_others_keep_the_optimum(seed):
    case = wide_case(seed)
    tight, mpec = solve(case), solve(case, form="mpec")
    assert (tight.status, tight.profit) == ("optimal", pytest.approx(mpec.profit, rel=1e-4, abs=1e-4))


@pytest.mark.parametrize("line", ["a, 1, 2", "a, 2, 1"])
@pytest.mark.parametrize(("most_dual", "most_rent"), [(30, 1e6), (1e6, 300)])
def test_the_price_gaps_that_one_full_line_allows(line, most_dual, most_rent):
    """In a triangle of equal lines, a dual of 30 on the flow from 1 to 2 puts bus 2 up by 20 and bus 3 by 10."""
    market = market_of(
        case(
            "unit, bus, owner\nG, 1, us",
            "unit, block, quantity, price\nG, 1, 50, 10",
            "consumer, bus, period, block, quantity, price\nD, 2, 1, 1, 50, 90",
            f"line, from_bus, to_bus, susceptance, capacity\n{line}, 500, 10\nb, 2, 3, 500,\nc, 3, 1, 500,",
        )
    ).in_user_units()
    (island,) = islands_of(market)
    drops = (island.effect - island.effect[:, [0]])[:1] * (1 if line == "a, 1, 2" else -1)
    below, above = (most_price_gaps(d, np.array([most_dual]), island.limits[:1], most_rent) for d in (drops, -drops))
    assert [*below, *above] == pytest.approx([0, 0, 0, 0, 20, 10])


@pytest.mark.parametrize("name", slow_but(["mesh-0", "zones-7", "store-and-plant-15", "all-13"], "mesh-0"))
def test_narrowing_leaves_fewer_binaries_and_the_same_optimum(name, monkeypatch):
    def binaries(files):
        return translate(Problem("", Rendered(files["model.mod"], (), ()), files["data.dat"])).integer.sum()

    narrowed = pm.render(MARKETS / name)
    monkeypatch.setattr(formulations, "first_extremes", lambda *_: None)
    assert binaries(narrowed) < binaries(pm.render(MARKETS / name))
    assert optimum_of(narrowed) == pytest.approx(expected(MARKETS / name), rel=1e-5)
