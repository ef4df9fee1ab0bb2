"""The HTML report and its charts."""

import re
from pathlib import Path

import pandas as pd
import pytest
from builders import EXAMPLES, case, edit, solve

import pricemaker as pm


def test_the_report_leads_with_the_answer_and_needs_nothing_else(three_bus, run):
    page = Path(run("report", three_bus.save("result"), "--hour", 2).stdout.strip()).read_text(encoding="utf-8")
    assert "The company earns <b>9,400</b>, against 1,200 if it offers at cost." in page
    assert "It withholds 200 MWh" in page
    assert '<div class="taken">50 @ 69.99</div><div class="quiet">70 @ 70.01</div>' in page
    assert "Supply and demand in hour 2" in page
    assert page.count("<svg") == 7
    assert not re.search(r"https?://|<script|<link|src=", page)
    identifiers = re.findall(r' id="([^"]+)"', page)
    assert len(identifiers) == len(set(identifiers))
    assert set(re.findall(r'(?:url\(|href=")#([^)"]+)', page)) <= set(identifiers)


def test_who_gains_and_who_loses(three_bus):
    table = three_bus.surplus.set_index("group")
    assert table["surplus"].tolist() == [9400, 60 * 40 + 60 * 70 + 50 * 30, 50 * 70 + 110 * 30, 0]
    assert table["truthful_surplus"].tolist() == [1200, 60 * 15, 50 * 90 + 110 * 80 + 170 * 30, 80 * 75]


def test_congested_lines_of_a_clearing():
    page = pm.report(pm.clear("three-bus", engine="embedded"))
    assert "<td>80.0</td><td>1</td><td>75.00</td><td>6,000</td>" in page


def test_a_result_that_fails_its_audit_says_so_first(three_bus):
    edit(three_bus.save("result") / "prices.csv", "30.0", "31.0")
    page = pm.report("result")
    assert page.index("fails its audit") < page.index("The company earns")


def test_a_market_in_which_nothing_trades():
    nothing = case(
        "unit,bus,owner\nA,1,us", "unit,block,quantity,price\nA,1,0,9", "consumer,bus,block,quantity,price\nD,1,1,0,5"
    )
    assert "It withholds nothing." in pm.report(solve(nothing))


def test_charts_draw_the_results_numbers(three_bus):
    (axes,) = pm.chart(three_bus, "output").axes
    assert [[bar.get_height() for bar in bars] for bars in axes.containers] == [[50, 50, 60], [0, 60, 110]]
    assert pm.chart(three_bus, "curves", hour=2).axes[0].lines[0].get_xydata().tolist() == [[110, 70]]
    assert pm.chart(three_bus, "prices")._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(pm.InputError, match="periods, 1 to 3"):
        pm.chart(three_bus, "curves", hour=4)


def test_a_report_replaces_no_other_file(three_bus):
    Path("mine.html").write_text("mine")
    with pytest.raises(pm.InputError, match="not a report that pricemaker wrote"):
        pm.report(three_bus, out="mine.html")


@pytest.mark.slow
def test_the_offers_come_first_with_the_digits_of_the_file(three_bus):
    thirds = three_bus.case.replace(supply=three_bus.case.supply.assign(quantity=155 / 3), currency="<Kč>")
    result = solve(thirds, out="out", report=True)
    page = Path("out/report.html").read_text("utf-8")
    printed = sorted((float(mw), float(price)) for mw, price in re.findall(r">([\d.]+) @ ([\d.]+)<", page))
    stored = pd.read_csv("out/offers.csv", converters={"quantity": float, "price": float})
    assert printed == sorted(zip(stored["quantity"], stored["price"], strict=True))
    assert page.index("What to offer") < page.index("<svg") and "only as good as the owners given" in page
    assert "quantity_tick" in page and "quantity_tick" not in pm.report(three_bus)
    assert "&lt;Kč&gt;" in page and pm.load_result("out").case.currency == result.case.currency == "<Kč>"


@pytest.mark.parametrize("name", ["offers", "curves"])
def test_bids_at_the_cap_do_not_flatten_a_price_axis(three_bus, name):
    cleared = pm.clear(three_bus.case.replace(demand=three_bus.case.demand.assign(price=4000)), engine="embedded")
    low, high = pm.chart(cleared, name, hour=2).axes[0].get_ylim()
    assert low < cleared.periods["price"][1] < high < 200


@pytest.mark.slow
def test_scenarios_show_ranges_and_only_finished_foresight():
    result = solve(EXAMPLES / "two-scenarios")
    assert "too few for this profit to be believed" in result.summary["notes"][0]
    band = pm.chart(result, "prices").axes[0].patches[0].get_data()
    assert (band.baseline[0], band.values[0]) == (result.periods["price"].min(), result.periods["price"].max())
    assert '<td class="text">Perfect foresight' in pm.report(result)
    result.scenario_profits["foresight_bound"] *= 1.5
    assert '<td class="text">Perfect foresight' not in pm.report(result)
