"""Whatever is solved without the templates' text is held to that text."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from ampl_rules import faults
from builders import MARKETS, case, seeds, solve, table
from random_markets import ADDITIONS, KINDS, on_one_bus, pivotal_hour, random_case

import pricemaker as pm
from pricemaker.ampl.rendering.forms import market_problem, mpec_problem
from pricemaker.ampl.rendering.library import Templates
from pricemaker.engines.growing import GrowingProgram
from pricemaker.engines.highs import LinearProgram
from pricemaker.engines.translator import market_matrix, translate
from pricemaker.market.from_case import case_scale, market_of
from pricemaker.market.ranges import islands_of
from pricemaker.runtime import workers
from pricemaker.solving import branching, relaxation, single_period
from pricemaker.solving.horizon import Horizon
from pricemaker.solving.one_price import Incumbent, Period
from pricemaker.solving.relaxation import Box, Relaxation
from pricemaker.solving.subproblem import Task

SCAN, BRANCHING = "a scan of the residual demand", "branching on prices (highs)"


def by_the_milp(market, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Task, "may_take_shortcuts", False)
        result = solve(market)
    assert not {SCAN, BRANCHING} & set(result.summary["solved_by"])
    return result


def assert_same_matrix(market):
    market = market.stated_in_working_units()
    built = market_matrix(Templates(), market, with_company=True)
    read = translate(market_problem(Templates(), market, market.offers_at_cost(), with_company=True))
    rows, columns = (
        [theirs[family][index] for family in ours for index in ours[family]]
        for ours, theirs in ((built.rows, read.rows), (built.columns, read.columns))
    )
    assert built.a.shape == read.a.shape
    assert abs(built.a - read.a[rows][:, columns]).max() < 1e-9
    for name, order in {"cost": columns, "low": columns, "high": columns, "row_low": rows, "row_high": rows}.items():
        assert getattr(built, name) == pytest.approx(getattr(read, name)[order])


@pytest.mark.parametrize("kind", KINDS + ADDITIONS)
def test_the_market_built_directly_is_the_one_of_the_text(kind):
    assert_same_matrix(market_of(random_case(kind, 3)))


@pytest.mark.parametrize("name", ["all-20", "cyclic-19"])
def test_so_are_its_stores_and_own_demand(name):
    assert_same_matrix(market_of(pm.load_case(MARKETS / name)))


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(2, 6))
@pytest.mark.parametrize("kind", ["negative", "limits", "contracts", "minimum"])
def test_the_scan_finds_the_optimum_of_the_milp(kind, seed, monkeypatch, claims):
    market = on_one_bus(random_case(kind, seed))
    result = solve(market)
    scanned = sum(claim.bound for claim in claims if claim.basis == SCAN) * case_scale(market).money
    assert (result.status, result.gap) == ("optimal", 0)
    assert set(result.summary["solved_by"]) <= {SCAN, "the welfare, by LP (highs)"}
    assert [result.profit, scanned] == pytest.approx([by_the_milp(market, monkeypatch).profit] * 2, rel=1e-4, abs=1e-4)


def limits_taken_in_one_by_one(monkeypatch, nodes_a_zone):
    monkeypatch.setattr(relaxation, "LIMITS_ALL_HELD", 0)
    monkeypatch.setattr(branching, "ZONES_ALWAYS_PROBED", 0)
    monkeypatch.setattr(single_period, "NODES_A_ZONE", nodes_a_zone)
    monkeypatch.setattr(Incumbent, "nearly_reached", lambda self, _: np.zeros(len(self.period.limit), dtype=bool))


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(2, 6))
@pytest.mark.parametrize("nodes_before_narrowing", [None, 0.1, 1000])
def test_branching_on_prices_finds_the_optimum_of_the_milp(
    seed, nodes_before_narrowing, monkeypatch, claims, in_this_process
):
    if nodes_before_narrowing:
        limits_taken_in_one_by_one(monkeypatch, nodes_before_narrowing)
    result = solve(pivotal_hour(seed))
    by_branching = min(claim.bound * case_scale(result.case).money for claim in claims if claim.basis in BRANCHING)
    milp = by_the_milp(pivotal_hour(seed), monkeypatch)
    assert (result.status, result.summary["solved_by"]) == ("optimal", {BRANCHING: [1]})
    assert result.profit == pytest.approx(milp.profit, rel=1e-4)
    assert milp.profit - 1e-3 <= by_branching <= milp.profit * 1.0002


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(1, 4))
def test_one_core_proves_a_hard_period_while_another_climbs(seed, monkeypatch):
    started, sides = Horizon._started, []

    def with_the_period_hard(horizon, *arguments):
        schedule = started(horizon, *arguments)
        horizon.subproblems[1] = replace(horizon.subproblems[1], hard=True)
        return schedule

    monkeypatch.setattr(workers, "_BLOCKS_WORTH_PROCESSES", 0)
    monkeypatch.setattr(Horizon, "_started", with_the_period_hard)
    monkeypatch.setattr(single_period, "tested_again", lambda _, found: sides.append(found) or found)
    result = solve(pivotal_hour(seed), jobs=2)
    assert len(sides) == 1
    assert (result.status, result.summary["solved_by"]) == ("optimal", {BRANCHING: [1]})
    assert result.profit == pytest.approx(by_the_milp(pivotal_hour(seed), monkeypatch).profit, rel=1e-4)


@pytest.mark.parametrize("seed", seeds(3, 8))
def test_an_lp_that_takes_in_limits_as_they_matter_has_the_optimum_of_the_whole(seed):
    market = market_of(pivotal_hour(seed)).stated_in_working_units()
    period = Period(market, islands_of(market))
    wide, count = np.full(len(period.buses), 200.0), len(period.limit)
    relaxation = Relaxation(period, Box(-wide, wide, np.full(count, 500.0), 2 * period.limit))
    whole = LinearProgram(relaxation.matrix)
    growing = GrowingProgram(relaxation.matrix, relaxation.limits, np.zeros(count, dtype=bool))
    for zone, price in enumerate(np.random.default_rng(seed).uniform(0, 90, 8)):
        for lp in (whole, growing):
            lp.set_bounds([relaxation.prices[zone]], price, price)  # which only the limits' duals can bring about
        assert whole.solve() == growing.solve()
        if whole.is_optimal:
            assert [growing.safe_bound(), relaxation.matrix.objective(growing.x)] == pytest.approx(
                [whole.objective] * 2
            )
            assert growing.x[relaxation.slacks].min() > -1e-6
    assert 0 < growing.is_held.sum() < count


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(2, 6))
def test_short_of_time_a_period_first_gets_a_bound_from_one_lp(seed, monkeypatch, claims, in_this_process):
    monkeypatch.setattr(single_period, "SECONDS_TO_PROVE_A_PERIOD", math.inf)
    result = solve(pivotal_hour(seed))
    money = case_scale(result.case).money
    (rough,) = (claim.bound * money for claim in claims if claim.basis == "the LP relaxation")
    (welfare,) = (claim.bound * money for claim in claims if claim.basis == "the welfare, by LP")
    assert by_the_milp(pivotal_hour(seed), monkeypatch).profit - 1e-3 <= rough < welfare


@pytest.mark.slow
def test_thousands_of_bids_against_a_plain_search_over_them():
    chance = np.random.default_rng(0)
    rivals = pd.DataFrame({"quantity": chance.uniform(1, 30, 2000), "price": chance.uniform(0, 200, 2000)})
    supply = pd.concat([table("unit,block,quantity,price\nA,0,6000,20"), rivals.assign(unit="B", block=rivals.index)])
    demand = table("consumer,bus,block,quantity,price\nD,1,1,20000,3000")
    result = solve(pm.Case(table("unit,bus,owner\nA,1,us\nB,1,them"), supply, demand, strategic_owner="us", periods=2))
    left = [(p, 20_000 - rivals.loc[rivals["price"] < p, "quantity"].sum()) for p in rivals["price"]]
    best = max(
        (p - 20) * min(mw, 6000) for p, mw in left if mw - rivals.loc[rivals["price"] == p, "quantity"].sum() <= 6000
    )
    assert (result.profit, result.summary["solved_by"]) == (pytest.approx(2 * best), {SCAN: [1, 2]})


def test_zones_split_no_more_than_they_must():
    market = case(
        "unit,bus,owner\nA,1,us\nB,2,them",
        "unit,block,quantity,price\nA,1,20,10\nA,2,20,25\nB,1,90,30",
        "consumer,bus,block,quantity,price\nD,2,1,50,90",
        interconnectors=table("interconnector,from_bus,to_bus,capacity\nX,1,2,20"),
    )
    assert pm.clear(market, engine="embedded").prices["price"].tolist() == [25, 30]
    assert solve(market).truthful_profit == 20 * 15


def test_the_sets_at_each_bus_are_data_in_a_large_network():
    lines = "".join(f"\nL{n},{n},{n + 1},900,50" for n in range(1, 150))
    large = case(
        "unit,bus,owner\nA,1,us",
        "unit,block,quantity,price\nA,1,80,10",
        "consumer,bus,block,quantity,price\nD,9,1,60,90",
        "line,from_bus,to_bus,susceptance,capacity" + lines,
    )
    assert_same_matrix(market_of(large))
    assert faults(*pm.render(large, form="mpec").values()) == []
    opened = mpec_problem(Templates(), market_of(large)).opened
    with pytest.raises(pm.InputError, match="check"):
        translate(type(opened)("mpec", opened.rendered, opened.data.replace("'L7' '7' '8'", "'L7' '6' '8'")))
