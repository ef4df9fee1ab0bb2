"""The curves of past days: checked against prices, made as deep as a simulation, and cut to the company's reach."""

import numpy as np
import pandas as pd
import pytest
from builders import table
from plants import fleet, history

import pricemaker as pm
from pricemaker.market.from_case import market_of
from pricemaker.past_days.outlook import Auction
from pricemaker.past_days.preparing import Beside, given_fleet, history_of
from pricemaker.past_days.reading import read_history
from pricemaker.solving.one_price import residual_demand
from pricemaker.stochastic.curves import Curve

CURVES, PRICES = history(days=5)
FLEET = fleet("unit,bus,owner\nG,Z,us\nH,Y,us", "unit,block,quantity,price\nG,1,200,10\nG,2,100,22\nH,1,100,16")


def simulation(per_mw):
    return pd.concat(
        PRICES.assign(MW=mw, price=(PRICES["price"] + per_mw * mw).round(2)) for mw in (-600, -300, 0, 300, 600)
    )


def test_the_deepened_curves_pass_through_the_simulated_prices():
    past = history_of(CURVES, given_fleet(FLEET), Beside("none", sensitivities=simulation(1 / 40)), False).days[0]
    for t, price in enumerate(PRICES["price"][:12], start=1):
        more = np.array([-600, -300, 0, 300, 600.0])
        low, high = (past.hours[t].price_for(-more + hair) for hair in (1e-3, -1e-3))
        assert (low - 0.011 <= price + more / 40).all() and (price + more / 40 <= high + 0.011).all()


def test_a_market_twice_as_deep_gains_less_and_a_shallower_simulation_changes_nothing():
    plain, deep, deeper, shallow = (
        pm.offer(CURVES, own_offers="none", fleet=FLEET, sensitivities=each, jobs=1).summary
        for each in (None, simulation(1 / 30), simulation(1 / 40), simulation(1).query("MW >= 0"))
    )
    assert 0 < deeper["expected_gain"] < deep["expected_gain"] < 0.8 * plain["expected_gain"]
    assert shallow["expected_gain"] == pytest.approx(plain["expected_gain"], rel=1e-6)
    assert 0 < plain["gain_if_deeper"] < 0.8 * plain["expected_gain"] and "assumes no hidden depth" in plain["depth"]
    assert deep["gain_if_deeper"] is None


def test_no_row_for_the_day_to_come_is_read():
    week, simulated = CURVES[CURVES["date"] < "2025-05-05"], simulation(1 / 40)
    other = simulated.assign(price=simulated["price"].mask(simulated["date"] == "2025-05-05", 0))
    first, second = (
        pm.offer(week, own_offers="none", fleet=FLEET, sensitivities=each, jobs=1).offers for each in (simulated, other)
    )
    assert first.equals(second)
    with pytest.raises(pm.InputError, match="sensitivities: it has no rows for the days from 2025-05-01"):
        pm.offer(week, own_offers="none", fleet=FLEET, sensitivities=simulated[simulated["date"] == "2025-05-05"])


def test_a_period_without_a_simulation_is_refused_and_a_row_for_no_more_demand_keeps_its_depth():
    simulated = simulation(1 / 40)
    is_first = simulated["date"] == "2025-05-01"
    with pytest.raises(pm.InputError, match="it lacks periods of 2025-05-01"):
        pm.offer(CURVES, own_offers="none", fleet=FLEET, sensitivities=simulated[~is_first])
    kept, plain = (
        history_of(CURVES, given_fleet(FLEET), Beside("none", sensitivities=each), False).days[0].hours[1]
        for each in (simulated[~is_first | (simulated["MW"] == 0)], None)
    )
    sold = np.array([-300, 0, 300.0])
    assert kept.price_for(sold) == pytest.approx(plain.price_for(sold))


def test_a_poor_match_of_the_prices_comes_first():
    wrong = PRICES.assign(price=PRICES["price"] + 5 * (PRICES["period"] > 6))
    good, poor = (
        pm.offer(CURVES, own_offers="none", fleet=FLEET, prices=each, time_limit=1e-3).summary
        for each in (PRICES, wrong)
    )
    assert (good["prices_matched"], poor["prices_matched"]) == (1, 0.5) and "only 50%" in poor["notes"][0]
    cases = [pm.load_case("three-bus").replace(name=f"2025-05-0{day}") for day in (1, 2)]
    published = pd.concat(
        pm.clear(case).prices.rename(columns={"bus": "zone"}).assign(date=case.name) for case in cases
    )
    assert pm.offer(cases, prices=published).summary["prices_matched"] == 1


@pytest.mark.parametrize("seed", range(3))
def test_the_auction_the_cut_day_and_the_whole_day_pay_alike(seed):
    chance = np.random.default_rng(seed)
    company = FLEET.replace(
        storage=table("storage,bus,owner,power,energy,initial_energy,final_energy,cost\nS,Z,us,90,9000,4500,0,2"),
        contracts=table("bus,quantity,price\nZ,70,30"),
    )
    whole = read_history([CURVES], given_fleet(company)).days[seed].case
    cut = history_of(CURVES, given_fleet(company), Beside("none"), False).days[seed].day.case
    steps = [
        (t, unit, step, size, price)
        for t in range(1, 13)
        for unit, size in (("G", 140.05), ("H", 50.0), ("S", chance.choice([-45.0, 45.0])))
        for step, price in enumerate(np.sort(chance.uniform(0, 80, 2)).round(3).tolist())
    ]
    offers = pd.DataFrame(steps, columns=["period", "unit", "step", "quantity", "price"])
    earned = pm.clear(whole, offers).profit
    assert len(cut.supply) < len(whole.supply) / 2 and pm.clear(cut, offers).profit == pytest.approx(earned)
    market = market_of(whole).in_user_units()
    curves = {
        key: Curve(tuple(rows["price"]), tuple(rows["quantity"].cumsum()))
        for key, rows in offers.groupby(["period", "unit"])
    }
    sales = (Auction(market, t).clear(curves, residual_demand(market, t)) for t in market.periods)
    assert 2 * sum(sale.profit for sale in sales) == pytest.approx(earned)
