"""Known optima: reference markets, the bundled cases, and markets worked out by hand."""

import pandas as pd
import pytest
from builders import MARKETS, ROOT, case, expected, slow_but, solve

import pricemaker as pm

CASES = ROOT / "cases"


@pytest.mark.parametrize("form", slow_but(["tight", "bigm", "mpec"], "tight"))
@pytest.mark.parametrize("market", sorted(path.parent.name for path in MARKETS.glob("*/case.toml")))
def test_reference_markets(market, form):
    result = solve(MARKETS / market, form=form)
    assert (result.status, result.summary["form"]) == ("optimal", form)
    assert result.profit == pytest.approx(expected(MARKETS / market), abs=0.01)
    assert pm.clear(result.case, result.offers, engine="embedded").profit >= result.guaranteed_profit
    traded = result.periods.filter(["strategic_mw", "storage_mw", "own_demand_mw"]).abs().to_numpy().sum()
    assert result.profit - result.guaranteed_profit < 0.021 * traded


@pytest.mark.slow
def test_paper24_gives_the_published_tables():
    result, published = solve("paper24"), pd.read_csv(CASES / "paper24" / "published.csv")
    assert result.status == "optimal"
    assert result.periods["strategic_mw"].tolist() == pytest.approx(published["price_maker_mw"].tolist(), abs=0.5)
    assert result.periods["price"].tolist() == pytest.approx(published["clearing_price"].tolist(), abs=0.01)
    sold = result.dispatch.query("owner == 'price-maker' and quantity > 0").merge(result.case.units[["unit", "bus"]])
    sold = sold.merge(result.prices)
    assert sold["offer"].tolist() == pytest.approx(sold["price"].tolist())
    assert pm.audit(result).passed


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rts24", "rts24-congested", pytest.param("rts73", marks=pytest.mark.slow)])
def test_bundled_cases(name):
    result = solve(name, time_limit=None)
    assert result.status == "optimal"
    assert result.profit == pytest.approx(expected(CASES / name), rel=1e-4)
    assert pm.audit(result).passed


@pytest.mark.slow
def test_the_hydro_and_wind_case():
    result, best = solve("rts24-hydro-wind", gap=3e-3, time_limit=None), expected(CASES / "rts24-hydro-wind")
    assert (result.status, result.profit) == ("optimal", pytest.approx(best, rel=3e-3))
    assert result.bound >= best
    assert pm.audit(result).passed


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rts24-ramps", "rts24-congested-ramps"])
def test_a_coupled_day_cut_short_has_a_valid_bound(name):
    result = solve(name, time_limit=4)
    assert result.status == "feasible"
    assert result.truthful_profit <= result.profit < result.bound
    assert result.bound >= expected(CASES / name, "best_known_profit")
    assert pm.audit(result).passed


def test_three_bus_by_hand(three_bus):
    assert three_bus.periods["strategic_mw"].tolist() == [50, 50, 60]
    assert three_bus.periods["price"].tolist() == [30, 70, 100]
    assert three_bus.periods["withheld_mw"].tolist() == [70, 70, 60]
    assert (three_bus.profit, three_bus.truthful_profit) == (50 * 20 + 50 * 60 + 60 * 90, 1200)
    assert three_bus.offers.query("period == 2")[["quantity", "price"]].values.tolist() == [[50, 69.99], [70, 70.01]]


UNITS = "unit,bus,owner\nA,1,us\nB,1,them"
DEMAND = "consumer,bus,block,quantity,price\nD,1,1,50,100"


@pytest.mark.slow
@pytest.mark.parametrize("form", ["tight", "bigm", "mpec"])
@pytest.mark.parametrize(
    ("supply", "settings", "profit"),
    [
        pytest.param("A,1,80,10", {}, 50 * 90, id="monopoly"),
        pytest.param("A,1,80,10", {"offer_cap": 40}, 50 * 30, id="capped monopoly"),
        pytest.param("A,1,80,10\nB,1,90,5", {}, 0, id="undercut"),
        pytest.param("A,1,0,10\nB,1,90,5", {}, 0, id="nothing to sell"),
        pytest.param("A,1,80,10\nB,1,90,30", {"offer_floor": 35}, 0, id="floor above the rival"),
        pytest.param("A,1,80,50\nB,1,90,30", {"offer_cap": 20}, 50 * -30, id="cap forces a loss"),
        pytest.param("A,1,80,-20\nB,1,90,-5", {}, 50 * 15, id="negative prices"),
    ],
)
def test_one_bus_by_hand(form, supply, settings, profit):
    result = solve(case(UNITS, f"unit,block,quantity,price\n{supply}", DEMAND, **settings), form=form)
    assert (result.status, result.profit) == ("optimal", pytest.approx(profit))


def test_the_company_gains_by_filling_a_line_that_is_slack_at_cost():
    market = case(
        "unit,bus,owner\nA,2,us\nB,1,them",
        "unit,block,quantity,price\nA,1,100,10\nB,1,200,20",
        "consumer,bus,block,quantity,price\nD,2,1,80,100",
        "line,from_bus,to_bus,susceptance,capacity\nL,1,2,500,50",
    )
    assert pm.clear(market, engine="embedded").flows["flow"].tolist() == [0]
    result = solve(market)
    assert (result.profit, result.flows["shadow_price"].tolist()) == (30 * 90, [80])


def test_a_bound_that_cannot_be_proved_is_named_and_not_relied_on():
    market = case(
        "unit,bus,owner\nA,2,us\nB,1,them",
        "unit,block,quantity,price\nA,1,100,10\nB,1,200,20",
        "consumer,bus,block,quantity,price\nD,2,1,80,100",
        "line,from_bus,to_bus,susceptance,capacity\nL,1,2,500,0",
    )
    market._doubts = []  # a closed line is refused, and is the simplest whose price has no bound
    result = solve(market)
    assert (result.status, result.profit) == ("optimal", 80 * 90)
    assert "assumed" in set(result.big_m["origin"])
    assert "No bound could be proved" in result.summary["notes"][0]


def test_no_time_at_all_still_gives_offers_at_cost_and_a_valid_bound():
    result = solve("three-bus", time_limit=1e-6)
    assert (result.status, result.profit) == ("feasible", 1200)
    assert result.bound >= 9400


def test_progress_ends_at_the_answer():
    seen = []
    solve("three-bus", progress=seen.append)
    assert seen[0].periods_done < seen[-1].periods_done == 3
    assert (seen[-1].profit, seen[-1].gap) == pytest.approx((9400, 0), abs=1e-6)
