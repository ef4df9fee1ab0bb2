"""`offer` and `backtest` for plants with starts, and with a forecast."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from builders import ROOT, slow_but, table
from plants import broken, fleet, history, starts

import pricemaker as pm

CURVES, PRICES = history(days=10)
WEEK = CURVES[CURVES["date"] <= "2025-05-07"]
UNITS = """unit,bus,owner,ramp_up,ramp_down,min_stable_output,start_cost,min_up_hours,min_down_hours,initial_output
Coal,Z,us,15,20,60,3000,8,6,120
Gas,Z,us,40,40,50,800,4,4,0"""
SUPPLY = "unit,block,quantity,price\nCoal,1,70,25\nCoal,2,80,32\nGas,1,120,42"
FLEET = fleet(UNITS, SUPPLY)
STORE = table("storage,bus,owner,power,energy,charge_efficiency\nPump,Z,us,40,240,0.85")
VARIANTS = {
    "plain": FLEET,
    "one step": FLEET.replace(max_steps=1, quantity_tick=5),
    "no floor or cap": FLEET.replace(offer_floor=None, offer_cap=None),
    "left to the operator": FLEET.replace(operator_keeps_limits=True),
    "ramps and a minimum": fleet(
        "unit,bus,owner,ramp_up,ramp_down,min_output\nCoal,Z,us,10,10,30\nGas,Z,us,15,,", SUPPLY
    ),
    "water": fleet("unit,bus,owner,energy_limit\nCoal,Z,us,2000\nGas,Z,us,1500", SUPPLY),
    "one is out": FLEET.replace(availability=table("unit,factor\nGas,0")),
    "larger than the market": fleet(
        UNITS.replace("15,20", ","), SUPPLY.replace("70,25", "70,-65").replace("80,32", "4000,-60")
    ),
    "everything": FLEET.replace(
        units=FLEET.units.assign(energy_limit=[None, 900]),
        availability=table("unit,period,factor\nCoal,7,0.75\nGas,10,0"),
        storage=STORE,
        contracts=table("bus,quantity,price\nZ,50,40"),
        demand=table("consumer,bus,block,quantity,price,owner\nMill,Z,1,300,45,us"),
    ),
}


def corridors(offers, unit, case):
    steps = offers[offers["unit"] == unit]
    sure = steps["price"] <= (-50 if case.offer_floor is None else case.offer_floor)
    periods = range(1, case.periods + 1)
    return [
        rows.groupby("period")["quantity"].sum().reindex(periods, fill_value=0.0).to_numpy()
        for rows in (steps[sure], steps)
    ]


@pytest.mark.parametrize("name", slow_but(VARIANTS, "plain", "everything"))
def test_whatever_is_accepted_keeps_every_limit(name):
    case = VARIANTS[name]
    result = pm.offer(WEEK, own_offers="none", fleet=case, forecast=PRICES, jobs=1)
    assert result.offers.groupby(["period", "unit"]).size().max() <= (case.max_steps or 10)
    for unit in case.units.to_dict("records"):
        least, most = corridors(result.offers, unit["unit"], case)
        assert broken(unit, least, most, hours=2) == []
        plan = result.plan[result.plan["unit"] == unit["unit"]]
        if not most.any() and plan.empty:
            continue
        assert plan["most_mw"].tolist() == pytest.approx(most) and (plan["least_mw"] <= least + 1e-6).all()
        assert plan["expected_mw"].between(plan["least_mw"] - 1e-3, plan["most_mw"] + 1e-3).all()
        assert "start_cost" not in unit or pd.isna(unit["start_cost"]) or plan["start"].sum() == starts(unit, most)
    assert result.plan["most_mw"].sum() > 500
    assert ("No operator starts" in " ".join(result.summary["notes"])) == (name == "left to the operator")
    assert pm.clear(CURVES, result.offers, own_offers="none", fleet=case).summary["limits_broken"] == 0


def test_a_minimum_output_is_offered_at_the_floor():
    folder = ROOT / "tests" / "faults" / "offers" / "min-output"
    result = pm.offer(folder / "curves.csv", own_offers="none", fleet=folder / "fleet")
    first = result.offers.query("step == 1")
    assert (first["quantity"].tolist(), set(first["price"])) == ([30] * 4, {-500})
    assert result.summary["gain_over"] == "a price taker's plan"


def test_a_forecast_counts_only_if_it_has_been_right():
    wrong = PRICES.assign(price=np.roll(PRICES["price"], 3 * 12))
    plain, right, useless = (
        pm.offer(WEEK, own_offers="none", fleet=FLEET, forecast=each, jobs=1) for each in (None, PRICES, wrong)
    )
    assert (right.summary["plan"], right.summary["forecast_trust"] > 0.7) == ("by the forecast", True)
    assert useless.offers.equals(plain.offers) and "has not changed the offers" in useless.summary["notes"][0]
    earned = [pm.clear(CURVES, each.offers, own_offers="none", fleet=FLEET).profit for each in (plain, right)]
    assert earned[1] > earned[0] + 1000
    came = PRICES.query("date == '2025-05-08'")["price"]
    assert np.corrcoef(right.plan.query("unit == 'Coal'")["expected_price"], came)[0, 1] > 0.95


def test_the_plan_at_cost_pays_its_starts_too():
    steps = "side,price,MW\nsupply,50,5000\ndemand,100,1000"
    flat = table("date\n2025-05-01\n2025-05-02\n2025-05-03").merge(table("period\n1\n2"), how="cross")
    gas = fleet(
        "unit,bus,owner,start_cost,min_stable_output\nG,Z,us,700,50", "unit,block,quantity,price\nG,1,100,20", 2
    )
    (day,) = pm.backtest(
        flat.merge(table(steps), how="cross"), own_offers="none", fleet=gas, window=2, jobs=1
    ).days.itertuples()
    assert (day.starts, day.profit, day.truthful_profit) == (1, 24 * 100 * 30 - 700, 24 * 100 * 30 - 700)


def test_a_forecast_steers_a_store_and_the_plan_shows_its_level():
    alone = fleet("unit,bus,owner\nG,Z,us", "unit,block,quantity,price\nG,1,1,500", storage=STORE)
    plain, right = (pm.offer(WEEK, own_offers="none", fleet=alone, forecast=each, jobs=1) for each in (None, PRICES))
    earned = [pm.clear(CURVES, each.offers, own_offers="none", fleet=alone).profit for each in (plain, right)]
    assert earned[1] > max(earned[0], 0) + 1000
    store = right.plan.query("unit == 'Pump'")
    gains = -2 * store["least_mw"].where(store["least_mw"] > 0, 0.85 * store["least_mw"])
    assert store["level_mwh"].tolist() == pytest.approx(gains.cumsum().tolist(), abs=0.01)


def test_the_forecast_must_be_for_the_day_of_delivery():
    with pytest.raises(pm.InputError, match="forecast: it has no rows for 2025-05-11, which the offers are for"):
        pm.offer(CURVES, own_offers="none", fleet=FLEET, forecast=PRICES)
    with pytest.raises(pm.InputError, match="2025-05-02 has no price for period 3"):
        pm.offer(WEEK, own_offers="none", fleet=FLEET, forecast=PRICES.drop(14))
    with pytest.raises(pm.InputError, match='it has no zone "Z" on 2025-05-01'):
        pm.offer(WEEK, own_offers="none", fleet=FLEET, forecast=pd.concat([PRICES.assign(zone=zone) for zone in "AB"]))
    timed = pd.DataFrame({"time": pd.date_range("2025-05-09", periods=12, freq="2h"), "forecast": 40})
    later = pm.offer(WEEK, own_offers="none", fleet=FLEET, forecast=timed, date="2025-05-09", time_limit=1e-3)
    assert set(later.offers["date"]) == {"2025-05-09"}
    assert any("needs rows for 4 past days" in note for note in later.summary["notes"])
    assert broken(FLEET.units.iloc[0], *corridors(later.offers, "Coal", FLEET), hours=2) == []


@pytest.mark.slow
def test_a_backtest_pays_the_starts_and_its_offers_can_be_cleared_again(run):
    CURVES.to_csv("curves.csv", index=False), PRICES.to_csv("forecast.csv", index=False), pm.save_case(FLEET, "fleet")
    options = ["--fleet", "fleet", "--own-offers", "none", "--forecast", "forecast.csv", "--report"]
    summary = json.loads(run("backtest", "curves.csv", *options, "--json").stdout)
    days, offers = pd.read_csv("out/backtest/days.csv"), pd.read_csv("out/backtest/offers.csv")
    assert (
        summary["limits_broken"] == days["limits_broken"].sum() == 0 and summary["profit"] > summary["truthful_profit"]
    )
    assert (days["profit"] <= days["foresight_profit"]).all() and (
        days["foresight_profit"] <= days["foresight_bound"]
    ).all()
    assert summary["starts"] == sum(
        starts(unit, np.concatenate([corridors(its, unit["unit"], FLEET)[1] for _, its in offers.groupby("day")]))
        for unit in FLEET.units.to_dict("records")
    )
    first = ["--offers", "out/backtest/offers.csv", "--date", "2025-05-08"]
    again = run("clear", "curves.csv", *options[:4], *first, "--json")
    assert json.loads(again.stdout)["profit"] == pytest.approx(days["profit"][0])
    assert pm.audit("out/curves").passed
    assert (
        offers.query("day == '2025-05-08'")["price"].tolist()
        == pm.offer(WEEK, own_offers="none", fleet=FLEET, forecast=PRICES).offers["price"].tolist()
    )


def test_the_report_shows_the_plan():
    pm.offer(
        WEEK[WEEK["date"] >= "2025-05-05"],
        own_offers="none",
        fleet=VARIANTS["everything"],
        out="offer",
        report=True,
        jobs=1,
    )
    page = Path("offer/report.html").read_text(encoding="utf-8")
    assert all(
        words in page for words in ("Offers for 2025-05-08", "Must run", "The store's level", "half as deep again")
    )
    assert pd.read_csv("offer/plan.csv").columns[:6].tolist() == [
        "period",
        "unit",
        "least_mw",
        "most_mw",
        "expected_mw",
        "expected_price",
    ]
