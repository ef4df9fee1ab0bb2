"""Stores and the company's own demand, in a day that is known."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from builders import EXAMPLES, FAULTS, MARKETS, case, seeds, solve, table
from random_markets import on_one_bus, random_case

import pricemaker as pm
from pricemaker.market.from_case import case_scale
from pricemaker.solving import subproblem
from pricemaker.solving.subproblem import Task

QUOTAS, MULTIPLIERS = "the price-quota curves", "the hours alone, under multipliers"
BATTERY = pm.load_case("battery")


def with_stores(market, seed, count=1):
    chance, bus = np.random.default_rng(seed), market.units["bus"].iloc[0]
    stores = {"storage": [f"S{n}" for n in range(count)], "bus": bus, "owner": market.strategic_owner}
    stores |= {"power": chance.uniform(10, 40, count), "energy": chance.uniform(20, 60, count), "cost": 1.0}
    stores |= {"charge_efficiency": 0.8, "standing_loss": 0.02, "initial_energy": chance.choice(["cyclic", "0"])}
    return market.replace(storage=pd.DataFrame(stores))


def by_the_milp(market, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Task, "may_take_shortcuts", False)
        return solve(market, gap=1e-6).profit


def test_the_battery_worked_by_hand():
    result = solve("battery")
    assert (result.status, result.profit, result.truthful_profit) == ("optimal", 1350, 0)
    assert result.offers[["quantity", "price"]].to_numpy().tolist() == [[-25, 10.01], [20, 79.99]]
    assert result.storage_levels.iloc[:, 2:].to_numpy().tolist() == [[25, 0, 0, 20], [0, 20, 0, 0]]
    assert result.guaranteed_profit == pytest.approx(1350 - 0.45, abs=0.011)
    cleared = pm.clear("battery", result.offers, engine="embedded")
    assert cleared.storage_levels.equals(result.storage_levels)


def test_a_store_does_not_waste_energy_by_going_both_ways():
    """At a price of -10 it would be paid to charge 50 MW and give 40 back. It may only fill its 8 MWh."""
    market = case(
        "unit,bus,owner\nWind,1,them",
        "unit,block,quantity,price\nWind,1,500,-10",
        "consumer,bus,block,quantity,price\nD,1,1,50,90",
        storage=table("storage,bus,owner,power,energy,charge_efficiency\nS,1,us,50,8,0.8"),
    )
    results = [solve(market, form=form) for form in ("tight", "bigm", "mpec")]
    assert [(result.status, result.profit) for result in results] == [("optimal", pytest.approx(100))] * 3
    assert results[0].truthful_profit == pytest.approx(10 * (50 - 32))


def test_a_consumer_buys_less_to_keep_the_price_down():
    market = case(
        "unit,bus,owner\nG,1,them",
        "unit,block,quantity,price\nG,1,60,20\nG,2,60,50",
        "consumer,bus,block,quantity,price,owner\nD,1,1,30,90,\nWorks,1,1,40,60,us",
        format=3,
    )
    result = solve(market)
    assert (result.profit, result.truthful_profit) == (30 * (60 - 20), 40 * (60 - 50))
    assert result.offers[["quantity", "price"]].to_numpy().tolist() == [[-10, 19.99], [-30, 20.01]]
    assert dict(result.surplus[["group", "surplus"]].to_numpy())["consumers"] == 30 * (90 - 20)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["tight", "bigm", "mpec"])
@pytest.mark.parametrize(
    ("limit", "profit"), [({"offer_cap": 5}, 0), ({"offer_cap": 20}, 1350), ({"offer_floor": 90}, 0)]
)
def test_a_store_buys_only_below_the_cap_and_sells_only_above_the_floor(form, limit, profit):
    result = solve(BATTERY.replace(**limit), form=form)
    assert (result.status, result.profit) == ("optimal", pytest.approx(profit))


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(1, 5))
@pytest.mark.parametrize("kind", ["negative", "limits", "contracts"])
def test_the_price_quota_curves_find_the_optimum_of_the_milp(kind, seed, monkeypatch, claims):
    market = with_stores(on_one_bus(random_case(kind, seed)), seed, 1 + seed % 2)
    result = solve(market, gap=1e-6)
    (bound,) = (claim.bound * case_scale(market).money for claim in claims if claim.basis == QUOTAS)
    assert [result.profit, bound] == pytest.approx([by_the_milp(market, monkeypatch)] * 2, rel=1e-5, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(1, 4))
@pytest.mark.parametrize("kind", ["mesh", "ramps"])
def test_the_hours_alone_bound_a_day_with_a_store(kind, seed, monkeypatch, claims):
    market = with_stores(random_case(kind, seed), seed)
    best = solve(market, gap=1e-6).profit
    monkeypatch.setattr(subproblem, "SMALL_SUBPROBLEM_BLOCKS", 0)
    assert solve(market, time_limit=20).profit == pytest.approx(best, rel=2e-4)
    bounds = [claim.bound * case_scale(market).money for claim in claims if claim.basis == MULTIPLIERS]
    assert best - 1e-3 <= min(bounds) < math.inf


@pytest.mark.parametrize(
    ("steps", "words", "levels"),
    [
        ("2,20,0", "20 MWh short", [0, -20]),
        ("1,-50,500\n2,-10,500", "put 8 MWh more into", [40, 48]),
        ("1,-10,500\n1,5,0", "at once, in period 1", [3, 3]),
    ],
)
def test_clear_says_where_offers_break_a_store(steps, words, levels):
    offers = table("period,quantity,price\n" + steps).assign(unit="Battery", step=lambda rows: rows.index)
    result = pm.clear("battery", offers, engine="embedded")
    assert [words in note for note in result.summary["notes"]] == [True]
    assert result.storage_levels["level"].tolist() == levels


def test_water_is_spilt_early_to_make_room():
    flooded = BATTERY.replace(inflows=table("storage,period,inflow\nBattery,1,30\nBattery,2,0"))
    result = pm.clear(flooded, table("period,unit,step,quantity,price\n2,Battery,1,-40,500"), engine="embedded")
    assert result.storage_levels[["spill", "level"]].to_numpy().tolist() == [[22, 8], [0, 40]]
    assert result.summary["notes"] == []


@pytest.mark.parametrize("form", ["tight", "bigm"])
def test_a_rivals_store_can_set_a_price_above_every_bid(form):
    market = case(
        "unit,bus,owner\nA,1,us\nB,1,them",
        "unit,block,quantity,price\nA,1,50,10\nB,1,5,30",
        "consumer,bus,block,quantity,price\nD,1,1,20,90",
        storage=table(
            "storage,bus,owner,power,energy,initial_energy,final_energy,cost\n"
            "Empty,1,them,20,20,0,20,0\nDear,1,them,40,40,40,0,500"
        ),
    )
    assert solve(market, form=form).profit == pytest.approx(15 * 490)


def test_a_rival_that_must_be_filled_from_the_company_makes_the_profit_endless():
    market = case(
        "unit,bus,owner\nA,1,us\nB,1,them",
        "unit,block,quantity,price\nA,1,50,10\nB,1,5,30",
        "consumer,bus,block,quantity,price\nD,1,1,20,90",
        storage=table("storage,bus,owner,power,energy,final_energy\nS,1,them,20,20,20"),
    )
    with pytest.raises(pm.InputError, match="storage, final_energy: the profit has no limit"):
        solve(market)
    assert solve(market.replace(offer_cap=200)).profit == 15 * 190


@pytest.mark.slow
@pytest.mark.parametrize("example", ["corridor", "emissions-cap", "start-up"])
def test_stores_and_own_demand_with_a_users_templates(example):
    plain, templates = pm.load_case(EXAMPLES / example / "case"), EXAMPLES / example / "templates"
    stores = table("storage,bus,owner,power,energy\nOurs,City,Acme,10,15\nTheirs,City,Rival,5,10")
    works = table("consumer,bus,block,quantity,price,owner\nWorks,City,1,8,45,Acme")
    market = plain.replace(storage=stores, demand=pd.concat([plain.demand, works]))
    tight, mpec = (solve(market, templates=templates, form=form) for form in ("tight", "mpec"))
    assert (tight.status, tight.profit) == ("optimal", pytest.approx(mpec.profit))
    assert pm.audit(tight).passed
    assert pm.clear(market, tight.offers, templates=templates).profit >= (tight.guaranteed_profit or -math.inf)


@pytest.fixture(scope="module")
def everything():
    return solve(MARKETS / "all-20")


@pytest.mark.parametrize("row", range(6))
@pytest.mark.parametrize("column", ["charge", "discharge", "spill", "level"])
def test_the_audit_sees_any_changed_figure_of_a_store(everything, column, row):
    levels = everything.storage_levels.copy()
    levels.loc[row, column] += 0.1
    assert not pm.audit(replace(everything, storage_levels=levels)).passed


def test_the_audit_sees_a_level_above_the_capacity():
    smaller = BATTERY.replace(storage=BATTERY.storage.assign(energy=19.0))
    failures = pm.audit(replace(solve(BATTERY), case=smaller)).failures
    assert any("energy_held, period 1" in str(failure) for failure in failures)


def test_the_audit_sees_a_changed_bid_or_water_value(everything):
    offers, duals = everything.offers, everything.duals
    changes = (
        {"offers": offers.assign(price=offers["price"] - (offers["quantity"] < 0))},
        {"duals": duals.assign(value=duals["value"] + (duals["name"] == "energy_carried_dual"))},
    )
    assert [pm.audit(replace(everything, **change)).passed for change in ({}, *changes)] == [True, False, False]


@pytest.mark.parametrize(
    ("file", "old", "new", "check"),
    [
        ("store_conditions.j2", "- charge_efficiency[s] * energy", "- energy", "stationarity"),
        (
            "store_conditions.j2",
            'slack="mw_charged[t,s]", dual="mw_discharged")',
            'slack="0 * mw_charged[t,s]", dual="mw_discharged")',
            "one pair per limit",
        ),
        ("own_stores.j2", "s in OWN_STORES}", "s in OWN_STORES: t > 1}", "the company's stores"),
        ("profit.j2", "+ energy_given[t,s] *", "- energy_given[t,s] *", "linear profit"),
    ],
)
def test_the_models_audit_sees_a_slip_in_the_stores(tmp_path, file, old, new, check):
    text = (EXAMPLES.parent.parent / "templates" / file).read_text()
    assert old in text
    (tmp_path / file).write_text(text.replace(old, new))
    assert [each.name for each in pm.audit(MARKETS / "all-20", templates=tmp_path).failures] == [f"model: {check}"]


def test_the_report_sets_the_store_against_a_price_taker():
    page = pm.report(solve("battery"))
    assert [f"<td>{figure}</td>" in page for figure in ("2,700", "-300", "1,350")] == [True] * 3
    assert "Where output is withheld" not in page


def test_describe_lists_the_stores():
    duals = pm.listing(MARKETS / "all-20").set_index("name")["dual"]
    assert (duals["energy_carried"], duals["not_buying"]) == ("energy_carried_dual", "mw_bought_min_dual")
    assert "The company's stores" in pm.formulation(MARKETS / "all-20")


def test_a_cyclic_level_that_cancels_out_of_its_only_row_keeps_its_limits():
    store = table("storage,bus,owner,power,energy,initial_energy,final_energy\nS,A,North,10,30,cyclic,17")
    result = solve(pm.load_case("duopoly").replace(storage=store), form="mpec")
    assert (result.profit, result.storage_levels["level"].tolist()) == (pytest.approx(800), [17])


def test_a_reservoir_spills_only_when_it_is_full():
    case = pm.load_case(FAULTS / "other" / "reservoir-spill")
    assert solve(case).storage_levels["level"].tolist() == [20, 40, 60]
    small = solve(case.replace(storage=case.storage.assign(energy=45))).storage_levels
    assert (small["level"].tolist(), small["spill"].tolist()) == ([20, 40, 45], [0, 0, 15])


def with_forced_surplus(store):
    """The nuclear unit must make 10 MW, of which the town takes 4 at night."""
    tables = (
        "unit, bus, owner, min_output\nNuclear, A, them, 10\nGas, A, us, 0",
        "unit, block, quantity, price\nNuclear, 1, 10, 5\nGas, 1, 30, 40",
        "consumer, bus, period, block, quantity, price\nTown, A, 1, 1, 4, 100\nTown, A, 2, 1, 30, 100",
    )
    storage = table(f"storage, bus, owner, power, energy\nStore, A, {store}")
    return pm.Case(*map(table, tables), storage=storage, strategic_owner="us", periods=2, format=3)


def test_a_store_takes_forced_output_beyond_the_demand():
    """The rival's store moves 6 MWh to the day, which leaves 14 for the gas unit, at the town's bid."""
    result = solve(with_forced_surplus("them, 20, 6"))
    assert (result.status, result.profit) == ("optimal", pytest.approx(14 * (100 - 40)))


@pytest.mark.parametrize(
    ("store", "message"),
    [
        ("us, 5, 50", "force 10 MW in period 1, and all demand, with what the stores can take, is 9 MW"),
        ("us, 20, 5", 'min_output: .* cannot take all that unit "Nuclear"'),
        ("them, 20, 5", 'min_output: .* cannot take all that unit "Nuclear"'),
    ],
)
def test_forced_output_beyond_a_store_too_is_named(store, message):
    with pytest.raises(pm.InputError, match=message):
        solve(with_forced_surplus(store))
