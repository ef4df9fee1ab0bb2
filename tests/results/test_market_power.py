"""A monitor's figures: what is withheld, who is pivotal where, and what a clearing is compared with."""

import pandas as pd
import pytest
from builders import FAULTS, case, solve, table

import pricemaker as pm

OTHER = FAULTS / "other"
SUPPLY = "unit,block,quantity,price\nOwn,1,100,10\nRival,1,500,40"
DEMAND = "consumer,bus,block,quantity,price\nTown,Z,1,300,90"


@pytest.mark.parametrize("folder", ["ramp-withheld", "rationed-at-floor"])
def test_nothing_is_withheld_at_cost(folder):
    assert not pm.clear(OTHER / folder, engine="embedded").periods["withheld_mw"].any()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("limits", "withheld"),
    [
        (",,", [80, 80, 80]),
        ("30,20,", [30, 60, 80]),
        (",,100", [40, 0, 0]),
        ("30,20,160", [30, 60, 10]),
    ],
)
def test_only_what_could_be_delivered_is_withheld(limits, withheld):
    units = f"unit,bus,owner,ramp_up,initial_output,energy_limit\nOwn,Z,us,{limits}\nRival,Z,them,,,"
    offers = table("unit,step,quantity,price\nOwn,1,20,10\nOwn,2,50,60")
    result = pm.clear(case(units, SUPPLY, DEMAND, periods=3, format=2), offers, engine="embedded")
    assert result.periods["withheld_mw"].tolist() == withheld
    assert f"It withholds {sum(withheld)} MWh" in pm.report(result)


@pytest.mark.parametrize("joined_by", ["border", "line"])
def test_a_company_is_pivotal_in_a_pocket(joined_by):
    pocket = pm.load_case(OTHER / "pocket")
    if joined_by == "line":
        lines = table("line,from_bus,to_bus,susceptance,capacity\nC,Mainland,Island,1000,50")
        pocket = pocket.replace(interconnectors=None, lines=lines)
    result = pm.load_result(solve(pocket).save("out"))
    zones = result.market_power.set_index("zone")
    assert zones["residual_supply_index"].to_dict() == pytest.approx({"Island": 50 / 150, "Mainland": 950 / 300}, 1e-5)
    assert zones["pivotal"].to_dict() == {"Island": 1, "Mainland": 0} and result.periods["pivotal"].tolist() == [1]


def test_imports_are_no_more_than_the_neighbours_can_spare():
    pocket = pm.load_case(OTHER / "pocket")
    scarce = pocket.replace(supply=pocket.supply.assign(quantity=[200, 320]))
    assert solve(scarce).market_power["residual_supply_index"][0] == pytest.approx(20 / 150, 1e-5)


def test_each_company_of_an_equilibrium_has_its_own_figures():
    duopoly = pm.load_case("duopoly")
    result = pm.equilibrium(duopoly.replace(supply=duopoly.supply.assign(quantity=[100, 20])))
    consumed = result.periods["consumed_mw"][0]
    assert result.companies["residual_supply_index"].tolist() == pytest.approx([20 / consumed, 100 / consumed])
    assert result.companies["pivotal_periods"].tolist() == [1, 0]


@pytest.mark.parametrize(
    ("owner", "blocks", "is_given"), [("Volt", 3, True), ("rivals", 3, False), ("Volt", 40, False)]
)
def test_no_hhi_is_given_over_anonymous_rivals(owner, blocks, is_given):
    supply = "unit,block,quantity,price\nOwn,1,100,10" + "".join(f"\nAll,{b},100,{20 + b}" for b in range(blocks))
    result = pm.clear(case(f"unit,bus,owner\nOwn,Z,us\nAll,Z,{owner}", supply, DEMAND), engine="embedded")
    assert result.periods[["hhi", "capacity_hhi"]].notna().to_numpy().tolist() == [[is_given] * 2]


def test_given_offers_stand_beside_those_at_cost(run, three_bus):
    three_bus.offers.to_csv("offers.csv", index=False)
    assert "truthful_price" in run("clear", "three-bus", "--offers", "offers.csv", "--out", "out").stdout
    result = pm.load_result("out")
    assert result.truthful_profit == 1200
    assert result.periods["truthful_price"].equals(three_bus.periods["truthful_price"])
    result.summary["truthful_profit"] += 1
    assert "profit at cost" in [check.name for check in pm.audit(result).failures]


@pytest.mark.slow
@pytest.mark.parametrize("conduct", ["prices", "quantities"])
def test_an_equilibriums_offers_clear_as_it_says(conduct):
    found = pm.equilibrium("duopoly", conduct=conduct, out="found")
    pm.clear("duopoly", "found/offers.csv", engine="embedded", out="cleared")
    cleared = pm.load_result("cleared")
    pd.testing.assert_frame_equal(cleared.periods, found.periods)
    assert pm.audit(cleared).passed and "Market clearing for North, South" in pm.report(cleared)
