"""Seeded random markets of every kind."""

import numpy as np
import pytest
from builders import KINDS, random_case, solve
from hypothesis import given, settings
from hypothesis import strategies as st

import pricemaker as pm
from pricemaker.inputs import cells, views
from pricemaker.search import direct


def random_offers(case, chance):
    blocks = views.supply_blocks(case).query("own").rename(columns={"block": "step"})
    prices = chance.uniform(-40, 130, len(blocks)).round(2)
    offers = blocks[["period", "unit", "step", "quantity"]].assign(price=prices)
    return offers.assign(price=offers["price"].clip(case.offer_floor, case.offer_cap))


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", KINDS)
def test_the_forms_agree_and_no_random_offers_beat_them(kind, seed):
    case = random_case(kind, seed)
    tight, bigm, mpec = (solve(case, form=form) for form in ("tight", "bigm", "mpec"))
    assert {tight.status, bigm.status, mpec.status} == {"optimal"}
    assert [bigm.profit, mpec.profit] == pytest.approx([tight.profit] * 2, rel=1e-4, abs=1e-4)
    chance = np.random.default_rng(seed)
    for _ in range(4):
        cleared = pm.clear(case, random_offers(case, chance), engine="embedded")
        broke_own_energy_limit = bool(cleared.summary["notes"])
        assert cleared.profit <= tight.bound + 1e-4 or broke_own_energy_limit


@pytest.mark.parametrize("seed", range(2, 10))
def test_zero_ramps_empty_blocks_and_dead_islands(seed):
    case = random_case("degenerate", seed)
    tight, mpec = solve(case), solve(case, form="mpec")
    assert (tight.status, tight.profit) == ("optimal", pytest.approx(mpec.profit, rel=1e-4, abs=1e-4))


@pytest.mark.parametrize(
    ("kind", "seed"), [(kind, seed) for kind in ("ramps", "limits", "hydro-wind") for seed in (0, 1)]
)
def test_no_bound_from_multipliers_is_below_the_optimum(kind, seed, monkeypatch):
    case, seen = random_case(kind, seed), []
    optimum = solve(case, form="mpec").profit
    monkeypatch.setattr(direct, "_SMALL_SPAN_BLOCKS", 0)  # so that even this market is cut into hours
    result = solve(case, progress=seen.append)
    assert (result.status, result.profit) == ("optimal", pytest.approx(optimum, rel=1e-4))
    assert len(seen) > 3
    assert min(at.bound for at in seen) >= optimum - 1e-4


@settings(derandomize=True, database=None)
@given(st.text(alphabet="'=+-@1a. ", max_size=6))
def test_escaping_a_formula_can_be_undone(name):
    assert cells.unescape_formula(cells.escape_formula(name)) == name


@settings(derandomize=True, database=None)
@given(st.integers(-(10**10), 10**10), st.sampled_from(["", ".", " ", "\u00a0"]))
def test_numbers_with_decimal_commas(cents, thousands):
    text = f"{cents / 100:_.2f}".replace(".", ",").replace("_", thousands)
    assert cells.to_number(text, cells.decimal_mark_shown(text)) == cents / 100
