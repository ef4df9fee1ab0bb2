"""Zones, short periods, contracts and forced outputs, on markets that are worked by hand."""

import pandas as pd
import pytest
from ampl_rules import faults
from builders import MARKETS, ROOT, case, edit, solve, table

import pricemaker as pm

FORMS = ["tight", "bigm", "mpec"]
UNITS = "unit,bus,owner\nA,1,us\nB,1,them"
SUPPLY = "unit,block,quantity,price\nA,1,80,10\nB,1,60,30"
DEMAND = "consumer,bus,block,quantity,price\nD,1,1,100,90"


@pytest.fixture(scope="module")
def zones():
    return solve("two-zones")


def test_a_contract_takes_away_the_gain_from_withholding(zones):
    assert zones.periods["strategic_mw"].tolist() == [70, 80, 90, 95]
    assert (zones.profit, zones.periods["contract_profit"].sum()) == (2275, 60 * (50 - 40))
    without = solve(zones.case.replace(contracts=None))
    assert without.periods["strategic_mw"].tolist() == [70, 80, 30, 35]
    assert without.profit == (1400 + 1600 + 2100 + 2450) / 4


def test_borders_and_indices(zones):
    assert zones.interconnector_flows[["flow", "shadow_price"]].values.tolist() == [[40, 30]] * 4
    first = zones.periods.iloc[0]
    assert (first["lerner_index"], first["residual_supply_index"], first["pivotal"]) == (0.5, 360 / 160, 0)
    assert first["hhi"] == pytest.approx(10_000 * (70**2 + 90**2) / 160**2)
    assert solve(case(UNITS, SUPPLY, DEMAND)).periods["pivotal"].tolist() == [1]


def test_the_report_has_contracts_and_borders_after_the_offers(zones):
    page = pm.report(zones)
    assert "Together they earn <b>+600</b>" in page
    assert "<td>40</td><td>0</td><td>4</td><td>30.00</td><td>30.00</td><td>1,200</td>" in page
    assert "It withholds 16 MWh" in page
    assert page.index("<h2>What to offer") < page.index("<h2>Market power") < page.index("<h3>Borders")


@pytest.mark.parametrize("form", FORMS)
def test_a_closed_border_has_a_proved_bound(zones, form):
    closed = zones.case.interconnectors.assign(capacity=0, reverse_capacity=0)
    result = solve(zones.case.replace(interconnectors=closed, contracts=None), form=form)
    assert (result.status, result.profit) == ("optimal", pytest.approx((50 + 60 + 70 + 75) * 70 / 4))
    assert "assumed" not in set(result.big_m["origin"])


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("units", "settings", "profit"),
    [
        pytest.param("min_output\nA,1,us,70\nB,1,them,", {}, 80 * 20, id="own minimum"),
        pytest.param("min_output\nA,1,us,\nB,1,them,500", {}, 40 * 80, id="minimum above what is available"),
        pytest.param("ramp_up,initial_output\nA,1,us,,\nB,1,them,10,20", {}, 70 * 80, id="rival starts low"),
        pytest.param("ramp_up,initial_output\nA,1,us,,\nB,1,them,40,20", {"period_hours": 0.25}, 70 * 20, id="quarter"),
        pytest.param("energy_limit\nA,1,us,10\nB,1,them,", {"period_hours": 0.5}, 10 * 80, id="energy in MWh"),
    ],
)
def test_one_bus_by_hand(form, units, settings, profit):
    result = solve(case(f"unit,bus,owner,{units}", SUPPLY, DEMAND, format=2, **settings), form=form)
    assert (result.status, result.profit) == ("optimal", pytest.approx(profit))


def test_what_later_formats_add_is_read_under_format_1(folder):
    edit(folder / "units.csv", "owner", "owner,min_output")
    (folder / "contracts.csv").write_text("bus,quantity,price\nNorth,50,40\n")
    edit(folder / "case.toml", "periods", "period_hours = 0.5\nperiods")
    loaded = pm.load_case(folder)
    assert (loaded.format, loaded.period_hours, loaded.contracts["quantity"].tolist(), loaded.warnings) == (
        2,
        0.5,
        [50],
        [],
    )


@pytest.mark.parametrize("target", ["copy", "copy.xlsx"])
def test_a_case_is_written_whole_in_the_lowest_format_that_holds_it(target):
    original = pm.load_case(MARKETS / "all-13")
    copy = pm.load_case(pm.save_case(original, target))
    for name in ("units", "interconnectors", "contracts"):
        pd.testing.assert_frame_equal(getattr(copy, name), getattr(original, name))
    assert (copy.period_hours, copy.angle_limit) == (original.period_hours, original.angle_limit)
    assert pm.load_case(pm.save_case(pm.load_case("three-bus").replace(format=2), f"plain-{target}")).format == 1


@pytest.mark.parametrize(
    ("units", "message"),
    [
        ("min_output\nA,1,us,70\nB,1,them,50", "force 120 MW in period 1, and all demand is 100"),
        ("ramp_down,initial_output\nA,1,us,5,95\nB,1,them,,", 'row 2, initial_output: unit "A" cannot fall below 90'),
        ("ramp_up,initial_output,min_output\nA,1,us,5,0,20\nB,1,them,,,", "its ramp_up lets it reach only 5"),
    ],
)
def test_impossible_outputs_are_named(units, message):
    with pytest.raises(pm.InputError, match=message):
        case(f"unit,bus,owner,{units}", SUPPLY, DEMAND, format=2)


@pytest.mark.parametrize("command", [pm.solve, pm.clear])
def test_a_minimum_output_that_the_network_cannot_take(command):
    line = "line,from_bus,to_bus,susceptance,capacity\nL,1,2,500,20"
    market = case("unit,bus,owner,min_output\nA,1,us,\nB,2,them,50", SUPPLY, DEMAND, line, format=2)
    with pytest.raises(pm.InputError, match='min_output: .* cannot take all that unit "B"'):
        command(market, engine="embedded")


@pytest.mark.parametrize("form", FORMS)
def test_a_contract_that_leaves_the_profit_no_limit(form):
    small = DEMAND.replace("100,90", "50,90")
    market = case(UNITS, SUPPLY, small, contracts=table("bus,quantity,price\n1,70,40"))
    with pytest.raises(pm.InputError, match='contracts: the profit has no limit.* bus "1" in period 1.*offer_floor'):
        solve(market, form=form)
    result = solve(market.replace(offer_floor=-100), form=form)
    assert (result.status, result.profit) == ("optimal", pytest.approx(50 * -110 + 70 * 140))


def test_a_price_that_is_not_unique_gives_a_range():
    market = case(UNITS, SUPPLY, DEMAND.replace("100,90", "80,90"))
    cleared = pm.clear(market, engine="embedded")
    assert cleared.summary["profit_range"] == solve(market).summary["truthful_profit_range"] == [0, 80 * 20]
    assert "not unique in period 1" in cleared.summary["notes"][0]
    assert "profit_range" not in pm.clear(case(UNITS, SUPPLY, DEMAND), engine="embedded").summary


def test_an_angle_limit_with_a_price_is_said():
    line = "line,from_bus,to_bus,susceptance,capacity\nL,1,2,10,"
    market = case("unit,bus,owner\nA,2,us\nB,1,them", SUPPLY, DEMAND, line, angle_limit=3)
    assert "The limit on angles has a price" in pm.clear(market, engine="embedded").summary["notes"][0]
    assert not pm.clear(market.replace(angle_limit="none"), engine="embedded").summary["notes"]


@pytest.mark.parametrize("form", [*FORMS, "market"])
def test_the_files_keep_to_what_ampl_reads_and_can_be_described(form):
    assert [faults(*pm.render(MARKETS / name, form=form).values()) for name in ("all-13", "all-20")] == [[], []]
    assert "transfer" in set(pm.listing("two-zones", form=form)["name"])


def test_templates_copied_out_of_format_1():
    released = ROOT / "tests" / "stored" / "format-1-templates"
    copy = pm.save_case(pm.load_case("three-bus"), "copy")
    (copy / "dispatch.j2").write_text((released / "dispatch.j2").read_text() + "# Edited.\n")
    assert solve("three-bus", templates=copy).profit == 9400
    with pytest.raises(pm.InputError, match="dispatch.j2: this case needs the parts under the switch"):
        solve("two-zones", templates=copy)


def test_a_sweep_scales_the_borders():
    swept = pm.sweep("two-zones", line_capacity_scale=[1, 0.75], engine="embedded", jobs=1)
    assert swept["profit"].tolist() == [2275, (80 + 90) * 20 / 4 + 2 * 600 / 4 + (2600 + 2600) / 4]
    assert swept["strategic_mwh"][0] == (70 + 80 + 90 + 95) / 4
