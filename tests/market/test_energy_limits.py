"""Small markets with water and wind, worked out by hand."""

import pytest
from builders import case, solve

import pricemaker as pm

FORMS = pytest.mark.parametrize("form", ["tight", "bigm", "mpec"])


def output(result, unit):
    return result.dispatch[result.dispatch["unit"] == unit].groupby("period")["quantity"].sum().tolist()


def own_dam(**settings):
    """Rivals set the price at 20 in hour 1, and at 60 in hour 2 as long as the company sells at most 40 MW."""
    return case(
        "unit,bus,owner,energy_limit\nDam,1,us,50\nBase,1,them,\nPeak,1,them,",
        "unit,block,quantity,price\nDam,1,50,0\nBase,1,100,20\nPeak,1,100,60",
        "consumer,bus,period,block,quantity,price\nD,1,1,1,60,200\nD,1,2,1,140,200",
        periods=2,
        **settings,
    )


@FORMS
def test_the_company_moves_water_to_the_dear_hour(form):
    result = solve(own_dam(), form=form)
    assert (result.status, output(result, "Dam"), result.profit) == ("optimal", [10, 40], 10 * 20 + 40 * 60)
    assert output(pm.clear(result.case, result.offers, engine="embedded"), "Dam") == pytest.approx([10, 40])
    assert result.truthful_profit == 50 * 20


def test_offers_that_use_too_much_water_are_named():
    offers = own_dam().supply.query("unit == 'Dam'").rename(columns={"block": "step"})
    assert "beyond its energy limit of 50" in pm.clear(own_dam(), offers, engine="embedded").summary["notes"][0]


def test_a_cap_that_forces_out_more_water_than_there_is():
    with pytest.raises(pm.SolveError, match="No offers meet all of the company's limits"):
        solve(own_dam(offer_cap=10))


@FORMS
def test_a_rivals_water_has_a_value_and_a_rent(form):
    market = case(
        "unit,bus,owner,energy_limit\nOurs,1,us,\nDam,1,them,60\nPeak,1,them,",
        "unit,block,quantity,price\nOurs,1,100,10\nDam,1,100,5\nPeak,1,100,40",
        "consumer,bus,block,quantity,price\nD,1,1,80,200",
        periods=2,
    )
    result = solve(market, form=form)
    assert (result.status, result.profit) == ("optimal", (160 - 60) * (40 - 10))
    assert result.duals.query("name == 'energy_max_dual'")["value"].tolist() == [40 - 5]
    assert "water_used" in pm.listing(market)["name"].tolist()
    assert "water_used" not in pm.listing("three-bus")["name"].tolist()


def windy():
    """In hour 1 a rival's subsidised wind covers all demand. In hour 2 selling 30 MW at 80 beats 60 MW at 20."""
    return case(
        "unit,bus,owner\nWind,1,us\nFarm,1,them\nBase,1,them\nPeak,1,them",
        "unit,block,quantity,price\nWind,1,100,0\nFarm,1,100,-5\nBase,1,60,20\nPeak,1,100,80",
        "consumer,bus,block,quantity,price\nD,1,1,90,200",
        availability="unit,period,factor\nWind,1,0.5\nWind,2,0.6\nFarm,1,1\nFarm,2,0",
        periods=2,
    )


@FORMS
def test_wind_is_withheld_when_that_pays_and_curtailed_when_it_is_not_wanted(form):
    result = solve(windy(), form=form)
    assert (output(result, "Wind"), result.profit) == ([0, 30], 30 * 80)
    assert result.periods["withheld_mw"].tolist() == [0, 30]
    assert result.periods["curtailed_mw"].tolist() == [50 + 10, 0]


def test_the_report_tells_curtailment_from_withholding():
    assert "<td>110.0</td><td>30.0</td><td>30.0</td>\n<td>50.0</td>" in pm.report(solve(windy()))


def test_availability_that_falls_faster_than_the_ramp_is_named():
    market = case(
        "unit,bus,owner,ramp_down\nWind,1,us,20",
        "unit,block,quantity,price\nWind,1,100,0",
        "consumer,bus,block,quantity,price\nD,1,1,200,50",
        availability="unit,period,factor\nWind,1,0.9\nWind,2,0.1",
        periods=2,
    )
    (warning,) = market.warnings
    assert 'row 3, factor: the availability of unit "Wind" falls by 80 MW into period 2' in warning
    assert output(solve(market), "Wind") == [30, 10]
