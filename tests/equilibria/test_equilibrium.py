"""Several companies: the textbook results, what each company sees of the others, and claims against brute force."""

import equilibria
import pandas as pd
import pytest
from builders import case, optimum_of, seeds, slow_but, solve, table
from oligopolies import COMPANIES, dealt, oligopoly
from random_markets import in_other_units

import pricemaker as pm
from pricemaker.equilibria import search
from pricemaker.equilibria.search import Search
from pricemaker.solving.subproblem import Subproblem


def linear_market(*costs, capacity=100, **settings):
    """Demand is 100 - price, in steps of a third of a MW."""
    owners = COMPANIES[: len(costs)]
    return pm.Case(
        pd.DataFrame({"unit": [f"G{owner}" for owner in owners], "bus": "Z", "owner": owners}),
        pd.DataFrame({"unit": [f"G{owner}" for owner in owners], "block": 1, "quantity": capacity, "price": costs}),
        pd.DataFrame([("Town", "Z", k, 1 / 3, 100 - k / 3) for k in range(1, 300)], columns=_DEMAND),
        strategic_owner="A",
        periods=1,
        **settings,
    )


_DEMAND = ["consumer", "bus", "block", "quantity", "price"]


def by_owner(result, column):
    return result.companies[column].tolist()


@pytest.mark.parametrize("costs", [(10, 10), (10, 10, 10), (10, 30)])
def test_cournot(costs):
    """With costs of 10 and 30, the cheaper would gain by undercutting a rival that offered its quantity at cost."""
    result, price = (
        pm.equilibrium(linear_market(*costs), conduct="quantities", jobs=1),
        (100 + sum(costs)) / (len(costs) + 1),
    )
    assert result.status == "equilibrium"
    assert result.summary["price"] == pytest.approx(price, abs=0.7)
    assert by_owner(result, "output_mwh") == pytest.approx([price - cost for cost in costs], abs=1)
    assert result.offers["quantity"].sum() == pytest.approx(sum(by_owner(result, "output_mwh")))


@pytest.mark.parametrize(("costs", "price", "profits"), [((10, 10), 10, [0, 0]), ((10, 30), 30, [20 * 70, 0])])
def test_bertrand(costs, price, profits):
    result = pm.equilibrium(linear_market(*costs), jobs=1)
    assert (result.status, result.summary["price"]) == ("equilibrium", pytest.approx(price))
    assert by_owner(result, "profit") == pytest.approx(profits, abs=1e-6)
    assert by_owner(result, "withheld_mwh")[1] == 0
    assert result.offers["quantity"].sum() == pytest.approx(200)


def test_the_duopoly_that_the_manual_works_by_hand():
    prices, quantities = (pm.equilibrium("duopoly", conduct=conduct) for conduct in ("prices", "quantities"))
    assert prices.offers[["quantity", "price"]].to_numpy().tolist() == [
        *([39.999, 10], [0.001, 29.99], [20, 30.01]),
        *([59.999, 15], [0.001, 29.99]),
    ]
    assert [by_owner(prices, column) for column in ("profit", "truthful_profit")] == [[800, 900], [300, 0]]
    assert by_owner(prices, "deviation_bound") == pytest.approx([0.4, 0.6])
    assert [by_owner(quantities, column) for column in ("profit", "withheld_mwh")] == [[1500, 1800], [30, 20]]
    figures = [quantities.summary[key] for key in ("price", "consumers_pay", "truthful_consumers_pay", "welfare_lost")]
    assert figures == [60, 4200, 1500, 600]
    assert '"quantities"' in quantities.summary["notes"][0]
    assert "Other equilibria may exist" in quantities.summary["notes"][0]


def test_under_a_cap_what_is_not_sold_is_offered_at_the_cap():
    result = pm.equilibrium(pm.load_case("duopoly").replace(offer_cap=80), conduct="quantities")
    assert result.status == "equilibrium"
    assert result.offers.query("price == 80")["quantity"].tolist() == [30, 20]


@pytest.mark.slow
@pytest.mark.parametrize("conduct", ["prices", "quantities"])
@pytest.mark.parametrize("name", ["three-bus", "two-zones", "battery", "big-m-trap"])
def test_one_company_gives_the_result_of_solve(name, conduct):
    solved = solve(name)
    result = pm.equilibrium(name, [solved.case.strategic_owner], conduct)
    assert (result.status, result.profit) == ("equilibrium", pytest.approx(solved.profit))
    assert result.truthful_profit == pytest.approx(solved.truthful_profit)
    pd.testing.assert_series_equal(result.periods["price"], solved.periods["price"])


def everything():
    """Two zones, half hours, a ramp and a minimum output, and for each company a contract, water, a store or demand."""
    return pm.Case(
        table("""
            unit,bus,owner,ramp_up,ramp_down,energy_limit,min_output
            A1,N,A,30,30,,5
            A2,S,A,,,20,
            B1,S,B,,,,
            F1,N,fringe,,,,
            F2,S,fringe,,,,"""),
        table("unit,block,quantity,price\nA1,1,60,12\nA2,1,30,2\nB1,1,40,18\nB1,2,30,26\nF1,1,30,41\nF2,1,40,57"),
        table("""
            consumer,bus,period,block,quantity,price,owner
            Town,S,1,1,50,95,
            Town,S,2,1,190,95,
            Town,S,,2,23,33,
            Mill,N,,1,22,70,
            Works,N,,1,11,48,B"""),
        interconnectors=table("interconnector,from_bus,to_bus,capacity\nNS,N,S,27"),
        contracts=table("bus,quantity,price,owner\nN,12,40,\nS,9,45,B\nS,50,45,fringe"),
        storage=table("storage,bus,owner,power,energy,charge_efficiency\nSA,S,A,8,4,0.9\nSB,S,B,13,6,0.9"),
        strategic_owner="A",
        periods=2,
        period_hours=0.5,
    )


@pytest.mark.slow
@pytest.mark.parametrize("conduct", slow_but(["prices", "quantities"], "prices"))
def test_all_features_together(conduct):
    result = pm.equilibrium(everything(), ["A", "B"], conduct)
    assert result.status == "equilibrium"
    assert {"SA", "SB", "Works"} <= set(result.offers["unit"])
    assert equilibria.false_claims(result) == []
    for row in result.companies.itertuples():
        files = {name.split("/")[-1]: text for name, text in result.files.items() if f"/{row.owner}/" in name}
        assert optimum_of(files) == pytest.approx(row.best_profit, rel=1e-4)


def test_a_contract_that_names_no_owner_is_the_strategic_owners_alone():
    market = pm.load_case("duopoly").replace(contracts=table("bus,quantity,price\nA,60,20"))
    both, south = pm.equilibrium(market), pm.equilibrium(market, ["South"])
    assert by_owner(both, "truthful_profit") == [300 + 60 * (20 - 15), 0]
    assert by_owner(both, "output_mwh") == [60, 40]  # North no longer gains from the price, so South holds it up
    assert by_owner(south, "profit") == [600]


@pytest.mark.slow
@pytest.mark.parametrize(("water", "offered"), [(40, 40), (50, 50), (500, 60)])
def test_no_more_is_offered_than_an_energy_limit_allows(water, offered):
    """Otherwise an offer that cannot be kept would hold the others back."""
    duopoly = pm.load_case("duopoly")
    result = pm.equilibrium(duopoly.replace(units=duopoly.units.assign(energy_limit=[water, None])))
    assert result.status == "equilibrium"
    assert result.offers.query("unit == 'Hydro'")["quantity"].sum() == pytest.approx(offered)


def test_a_seller_and_a_buyer_settle_once_their_offers_are_firm(monkeypatch):
    market = case(
        "unit,bus,owner\nG,Z,us\nF,Z,fringe",
        "unit,block,quantity,price\nG,1,100,10\nF,1,20,25",
        "consumer,bus,block,quantity,price,owner\nTown,Z,1,30,80,\nWorks,Z,1,40,90,buyer",
        format=3,
    )
    assert pm.equilibrium(market, ["us", "buyer"]).status == "equilibrium"
    monkeypatch.setattr(search, "MOST_STARTS", 1)
    result = pm.equilibrium(market, ["us", "buyer"])
    assert (result.status, result.summary["unsettled"]) == ("approximate", {"cycle": [1]})


@pytest.mark.parametrize(("per_mwh", "mw"), [(4000, 100), (0.001, 0.001)])
def test_other_magnitudes(per_mwh, mw):
    result = pm.equilibrium(in_other_units(pm.load_case("duopoly"), per_mwh, mw), conduct="quantities")
    assert result.status == "equilibrium"
    assert by_owner(result, "profit") == pytest.approx([1500 * per_mwh * mw, 1800 * per_mwh * mw])


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(6, 100))
def test_one_bus_has_an_equilibrium_under_prices_in_two_rounds(seed):
    result = pm.equilibrium(oligopoly(seed), COMPANIES)
    assert (result.status, result.summary["rounds"] <= 2) == ("equilibrium", True)


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(1, 12))
@pytest.mark.parametrize(("kind", "conduct"), [("1", "quantities"), ("3", "prices"), ("mixed", "quantities")])
def test_no_claim_is_false(kind, conduct, seed, monkeypatch):
    monkeypatch.setattr(search, "MOST_STARTS", 3)
    assert equilibria.examine(kind, conduct, True, seed)[1] == []


def test_the_hunt_sees_a_false_claim():
    result = pm.equilibrium("duopoly")
    result.offers.loc[2, "price"] = 99  # North's spare capacity no longer holds South back
    faults = " ".join(equilibria.false_claims(result))
    assert all(words in faults for words in ("South gains", "by the MILP", "by brute force", "solved again"))


@pytest.mark.slow
def test_a_market_that_never_settles_is_approximate(monkeypatch):
    monkeypatch.setattr(search, "MOST_STARTS", 3)
    result = pm.equilibrium(oligopoly(39, buses=3), COMPANIES)
    assert (result.status, result.summary["unsettled"]) == ("approximate", {"cycle": [1]})
    assert "not proved an equilibrium" in result.summary["notes"][1]
    assert equilibria.false_claims(result, with_brute_force=False) == []


def test_the_offers_are_those_with_the_least_gain_seen(monkeypatch):
    monkeypatch.setattr(search, "MOST_STARTS", 4)
    rounds, seen, consider = [], [], Search.consider
    monkeypatch.setattr(Search, "consider", lambda s, profile: (seen.append(s.excess(profile)), consider(s, profile)))
    result = pm.equilibrium(oligopoly(1003, buses=3), COMPANIES, progress=rounds.append)
    assert 1 < min(seen) < min(seen[0], seen[-1]) / 1.1
    assert result.companies.eval("deviation_bound / tolerance").max() == pytest.approx(min(seen), rel=1e-3)
    assert [each.number for each in rounds] == list(range(1, result.summary["rounds"] + 1))


@pytest.mark.parametrize("limited", ["Hydro", "Coal"])
def test_nothing_is_guaranteed_if_a_tie_could_take_water_that_is_not_there(limited, monkeypatch):
    """All must be offered at 30, so either unit could be asked for 60 MW."""
    monkeypatch.setattr(search, "MOST_STARTS", 1)
    duopoly = pm.load_case("duopoly")
    units = duopoly.units.assign(energy_limit=[50 if unit == limited else None for unit in duopoly.units["unit"]])
    result = pm.equilibrium(duopoly.replace(units=units, offer_floor=30, offer_cap=30))
    assert result.status == "approximate"
    assert result.companies["deviation_bound"].isna().tolist() == units["energy_limit"].notna().tolist()


def test_a_profit_that_hangs_on_a_tie_proves_nothing(monkeypatch):
    """All is sold, and any price from a tick under the cap of 50 to the bid of 60 clears the market."""
    monkeypatch.setattr(search, "MOST_STARTS", 1)
    market = pm.load_case("duopoly").replace(
        demand=table("consumer,bus,block,quantity,price\nTown,A,1,120,60"), offer_cap=50
    )
    result = pm.equilibrium(market)
    assert (result.status, by_owner(result, "deviation_bound")) == ("approximate", pytest.approx([600] * 2, abs=1))
    assert "only if a tie falls otherwise" in result.summary["notes"][2]


def test_a_bound_below_what_a_company_earns_is_not_used(monkeypatch):
    monkeypatch.setattr(Subproblem, "bound", -1.0)
    result = pm.equilibrium("duopoly")
    assert result.status == "approximate"
    assert result.companies["deviation_bound"].isna().all()


@pytest.mark.slow
def test_with_no_time_the_offers_are_at_cost_and_the_bounds_still_hold():
    result = pm.equilibrium("three-bus", time_limit=1e-3)
    assert (result.status, result.summary["unsettled"]) == ("approximate", {"time": [1, 2, 3]})
    assert result.profit == pytest.approx(result.truthful_profit, rel=0.01)
    assert equilibria.false_claims(result, with_brute_force=False) == []


def test_a_price_with_no_limit():
    """A store must be filled. Either company alone could not hold it to ransom."""
    market = pm.load_case("duopoly").replace(
        storage=table("storage,bus,owner,power,energy,final_energy\nS,A,Grid,10,10,10")
    )
    with pytest.raises(pm.InputError, match=r"offer_cap: with none, the companies together can raise the price"):
        pm.equilibrium(market, ["North", "South"])
    assert pm.equilibrium(market.replace(offer_cap=200), ["North", "South"]).status == "equilibrium"


def test_a_period_with_no_demand():
    duopoly = pm.load_case("duopoly")
    result = pm.equilibrium(duopoly.replace(periods=2, demand=duopoly.demand.assign(period=2)))
    assert (result.status, result.profit) == ("equilibrium", 1700)
    assert "In this equilibrium" in pm.report(result)


@pytest.mark.slow
@pytest.mark.parametrize("conduct", ["prices", "quantities"])
@pytest.mark.parametrize("name", ["rts24", "rts24-congested"])
def test_a_day_on_24_buses(name, conduct):
    result = pm.equilibrium(dealt(pm.load_case(name)), COMPANIES, conduct, time_limit=None, jobs=2)
    assert result.status == "equilibrium"
    assert "no company can gain" in pm.audit(result).proves[-1]
