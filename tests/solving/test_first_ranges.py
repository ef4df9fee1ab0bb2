"""The ranges that follow from rents and offers, before anything is narrowed."""

import math

import pytest
from builders import MARKETS, expected

import pricemaker as pm
from pricemaker.ampl.rendering.forms import bigm_problem
from pricemaker.ampl.rendering.library import Templates
from pricemaker.engines.highs import solve_mip
from pricemaker.engines.translator import translate
from pricemaker.market.from_case import market_of
from pricemaker.market.ranges import Ranges, islands_of
from pricemaker.runtime.deadline import Deadline
from pricemaker.solving.case_clearing import CaseClearing
from pricemaker.solving.near_offers import physical_ranges, ranges_near_offers, rent_budget
from pricemaker.solving.ranges import bound_own_links


@pytest.mark.parametrize("name", ["zones-7", "contracts-12", "min-output-11"])
def test_ranges_near_the_offers_are_proved_and_keep_the_optimum(name):
    market = market_of(pm.load_case(MARKETS / name))
    clearing, islands = CaseClearing(Templates(), market), islands_of(market)
    clearing.clear_as_asked()
    physical = physical_ranges(market, islands)
    budget = rent_budget(market, physical, clearing.welfare - clearing.outcome().value)
    ranges = ranges_near_offers(market, islands, physical, budget)
    assert not ranges.assumed and all(math.isfinite(end) for ends in ranges["price"].values() for end in ends)
    matrix = translate(bigm_problem(Templates(), market, ranges))
    best = matrix.objective(solve_mip(matrix, 1e-7, Deadline()).x) * market.scale.money
    assert best == pytest.approx(expected(MARKETS / name), rel=1e-5)


def test_a_contract_that_the_others_cannot_deliver_leaves_no_budget():
    market = market_of(pm.load_case(MARKETS / "contracts-12"))
    physical = physical_ranges(market, islands_of(market))
    assert rent_budget(market, physical, 1e6).deliverable
    tables = pm.load_case(MARKETS / "contracts-12")
    oversold = market_of(tables.replace(contracts=tables.contracts.assign(quantity=1e6)))
    assert rent_budget(oversold, physical, 1e6) == (math.inf, False)


def test_own_ramps_are_priced_by_what_the_prices_may_exceed_the_cap():
    tables = pm.load_case(MARKETS / "ramps-1").replace(offer_cap=100)
    market = market_of(tables).in_user_units()
    unit = next(u for u in market.linked_units if market.units[u].own)
    ranges = Ranges({"price": {(t, bus): (0, 130) for t in market.periods for bus in market.buses}})
    bound_own_links(market, ranges)
    most = 30 * len(market.periods)
    assert ranges["link_value"][1, unit] == pytest.approx((-most, most), rel=1e-3)
