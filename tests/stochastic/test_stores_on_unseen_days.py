"""Stores and the company's own demand with scenarios, in `offer` and in `backtest`."""

import pandas as pd
import pytest
from builders import EXAMPLES, MARKETS, slow_but, solve, table

import pricemaker as pm
from pricemaker.stochastic import local_search, submission

BATTERY = pm.load_case("battery")


@pytest.fixture(autouse=True)
def short_searches(monkeypatch):
    monkeypatch.setattr(local_search, "PATIENCE", 15)
    monkeypatch.setattr(submission, "MOST_RESTARTS", 0)


@pytest.mark.slow
@pytest.mark.parametrize("name", slow_but(["all-20", "cyclic-19", "own-demand-18", "reservoir-17"], "all-20"))
@pytest.mark.parametrize("rules", [{}, {"max_steps": 2, "quantity_tick": 0.1}], ids=["free", "rules"])
def test_the_level_holds_in_every_scenario(name, rules):
    market = pm.scenarios(pm.load_case(MARKETS / name).replace(**rules), count=4)
    result = solve(market)
    assert result.truthful_profit < result.guaranteed_profit <= result.bound
    assert result.profit > 0.95 * result.bound
    cleared = pm.clear(market, result.offers, engine="embedded")
    levels = cleared.storage_levels.merge(market.storage)
    assert levels["level"].between(-1e-6, levels["energy"] + 1e-6).all()
    assert cleared.profit == pytest.approx(result.profit)
    assert not [note for note in cleared.summary["notes"] if "These offers" in note]
    assert ("The stores</h2>" in pm.report(result)) == bool(len(market.storage))


def test_one_plan_for_two_scenarios_by_hand():
    """On a windless morning any purchase costs 30. Buying 25 MW then earns 850, and 1,350 otherwise."""
    wind = table("unit,period,scenario,factor\nWind,1,calm,0.5\nWind,2,calm,1")
    result = solve(BATTERY.replace(scenarios=table("scenario\nwindy\ncalm"), availability=wind))
    assert result.profit == pytest.approx((1275 + 1275) / 2, rel=0.04)
    assert result.bound == pytest.approx((1350 + 1275) / 2)


def test_what_cannot_be_combined_is_said():
    market = pm.load_case(EXAMPLES / "corridor" / "case").replace(
        max_steps=2, storage=BATTERY.storage.assign(bus="City")
    )
    with pytest.raises(pm.InputError, match="cannot be combined with stores"):
        solve(market, templates=EXAMPLES / "corridor" / "templates")
    with pytest.raises(pm.InputError, match="The scenario model cannot hold stores"):
        pm.render(market, templates="none")


def day(name, morning=35, evening=150, **changes):
    return BATTERY.replace(name=name, demand=BATTERY.demand.assign(quantity=[morning, evening]), **changes)


@pytest.mark.slow
def test_offer_plans_a_store_that_the_days_can_follow():
    days = [day(f"day {number}", 30 + number, 150 + number) for number in range(4)]
    offered = pm.offer(days)
    bought, sold = offered.offers["quantity"]
    assert (bought < -20, sold) == (True, pytest.approx(-0.8 * bought, abs=0.1))
    gains = [pm.clear(each, offered.offers).profit - pm.clear(each).profit for each in days]
    assert offered.summary["expected_gain"] == pytest.approx(sum(gains) / 4, rel=0.3)


def test_a_fleet_may_be_a_store_and_a_consumer_alone(tmp_path):
    (tmp_path / "case.toml").write_text('format = 3\nstrategic_owner = "Acme"\nperiods = 2\n')
    BATTERY.storage.to_csv(tmp_path / "storage.csv", index=False)
    (tmp_path / "demand.csv").write_text("consumer,bus,block,quantity,price,owner\nWorks,Town,1,5.05,50,Acme\n")
    days = [day(f"day {number}", 20 + number, 160 + number) for number in range(3)]
    offers = pm.offer(days, fleet=tmp_path, out="o", report=True).offers
    assert offers.query("unit == 'Works'").groupby("period")["quantity"].sum().tolist() == pytest.approx([-5, -5])
    assert offers.query("unit == 'Battery'")["quantity"].gt(0).tolist() == [False, True]


@pytest.mark.slow
def test_a_backtest_never_earns_from_energy_that_was_not_there():
    """On the last morning the price is above the cap, so nothing is bought. The evening's offer sells all the same."""
    days = [day(f"day {number}", 30 + number, offer_cap=50) for number in range(3)] + [day("last", 125, offer_cap=50)]
    tested = pm.backtest(days, window=3, jobs=1, out="b", report=True)
    (row,), sold = tested.days.to_dict("records"), tested.offers["quantity"].max()
    assert row["shortfall_mwh"] == pytest.approx(sold)
    assert (row["shortfall_cost"], row["profit"]) == pytest.approx((sold * 80 / 0.8, sold * (80 - 100)))
    assert tested.summary["shortfall_mwh"] == pytest.approx(sold)
    assert "could not follow" in row["notes"]
    assert pd.read_csv("b/days.csv")["shortfall_cost"].tolist() == [row["shortfall_cost"]]
