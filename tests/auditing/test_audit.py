"""The audit of an answer, and of its big-M values."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from builders import MARKETS, ROOT, edit, expected, solve

import pricemaker as pm
from pricemaker.pipeline import cases


@pytest.fixture(scope="module")
def solved():
    return solve(MARKETS / "ramps-1")


@pytest.fixture
def stored(solved):
    return solved.save("result")


def failures(source):
    return {check.name: check.where for check in pm.audit(source).failures}


def test_a_result_passes_wherever_its_folder_goes(stored, run):
    shutil.move(stored, "elsewhere")
    found = json.loads(run("audit", "elsewhere", "--json").stdout)
    assert found["passed"]
    assert {check["status"] for check in found["checks"]} == {"pass"}
    assert {row["origin"] for row in found["big_m"]} == {"proved"}
    assert "equilibrium" in found["proves"][0]
    assert "solver's bound" in found["rests_on"][0]


@pytest.mark.parametrize(
    ("file", "column", "change", "check", "where"),
    [
        ("prices", "price", 0.01, "stationarity", "period 1"),
        ("dispatch", "quantity", 0.01, "primal feasibility", "period 1"),
        ("dispatch", "offer", 0.01, "stationarity", 'output, period 1, unit "G1", block "1"'),
        ("consumption", "quantity", -0.01, "primal feasibility", "balance, period 1"),
        ("flows", "flow", 0.01, "primal feasibility", "period 1"),
        ("flows", "shadow_price", 0.01, "tables agree", 'flows.csv, shadow_price, period 1, line "L1"'),
        ("angles", "angle", 0.01, "primal feasibility", "period 1"),
        ("duals", "value", -1000, "dual feasibility", "negative price"),
        ("duals", "value", 1, "strong duality", "rents"),
        ("duals", "value", 1, "linear profit", "rents"),
        ("periods", "profit", 0.01, "tables agree", "periods.csv, profit, period 1"),
        ("periods", "withheld_mw", 500, "tables agree", "periods.csv, withheld_mw, period 1"),
        ("offers", "price", 0.02, "offers.csv and guaranteed profit", ""),
        ("offers", "quantity", 500, "offers.csv and guaranteed profit", "Quantities are step sizes"),
        ("dispatch", "offer", 500, "re-cleared with model's offers", "least possible"),
    ],
)
def test_a_changed_table_fails(stored, run, file, column, change, check, where):
    table = pd.read_csv(stored / f"{file}.csv", dtype={"block": str, "item": str})
    table.loc[0, column] += change
    table.to_csv(stored / f"{file}.csv", index=False)
    assert where in failures(stored)[check]
    assert "The audit failed" in run("audit", stored, code=1).stdout


@pytest.mark.parametrize(
    ("key", "change", "check", "where"),
    [
        ("profit", -0.01, "summary agrees", "summary.json"),
        ("bound", 50, "summary agrees", "says optimal, but the gap is above its target"),
        ("truthful_profit", 1, "summary agrees", "truthful_profit"),
        ("guaranteed_profit", 0.5, "offers.csv and guaranteed profit", "is guaranteed"),
    ],
)
def test_a_changed_summary_fails(stored, key, change, check, where):
    summary = json.loads((stored / "summary.json").read_text())
    (stored / "summary.json").write_text(json.dumps(summary | {key: summary[key] + change}))
    assert where in failures(stored)[check]


def test_slack_with_a_price_fails_complementarity(three_bus):
    stored = three_bus.save("result")
    with (stored / "duals.csv").open("a") as file:
        file.write("flow_max_dual,2,East-City,,3\nflow_min_dual,2,East-City,,3\n")
    assert 'period 2, line "East-City"' in failures(stored)["complementarity"]
    assert "stationarity" not in failures(stored)


@pytest.mark.slow
def test_a_missing_row_or_a_changed_model_fails(stored):
    edit(stored / "model.mod", "maximize", "minimize")
    assert "model.mod" in failures(stored)["model.mod as edited"]
    (stored / "prices.csv").write_text("".join((stored / "prices.csv").read_text().splitlines(keepends=True)[:-1]))
    assert failures(stored) == {"tables cover the case": 'prices.csv has no finite price for period 3, bus "3"'}


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("summary.json", '"format": 1', '"format": 6', "Upgrade pricemaker"),
        ("summary.json", "{", "", "not JSON"),
        ("prices.csv", "price\n1,1,", "price\n1,1,x", "prices.csv, row 2, price"),
        ("flows.csv", "shadow_price", "other", 'the column "shadow_price" is missing'),
    ],
)
def test_a_damaged_result_gets_a_clear_error(stored, run, file, old, new, message):
    edit(stored / file, old, new)
    assert message in run("audit", stored, code=2).stderr


def test_an_answer_that_fails_is_kept_and_marked(monkeypatch, run):
    solved_result = cases.solved_result

    def with_a_wrong_price(*arguments):
        result = solved_result(*arguments)
        result.prices.loc[0, "price"] += 1
        return result

    monkeypatch.setattr(cases, "solved_result", with_a_wrong_price)
    assert "failed its audit. Do not use it" in run("solve", "three-bus", "--engine", "embedded", code=1).stderr
    assert pm.load_result("out/three-bus").status == "failed"


def test_a_plausible_big_m_gives_a_worse_answer_with_no_bound_active():
    best, guessed = solve("big-m-trap"), solve("big-m-trap", big_m=200, out="guess")
    assert (best.status, best.profit) == ("optimal", expected(ROOT / "cases" / "big-m-trap"))
    assert guessed.case.demand["price"].max() < 200
    assert (guessed.status, guessed.summary["form"]) == ("feasible", "bigm")
    assert guessed.profit < 0.95 * best.profit
    assert guessed.bound >= best.profit
    duals = guessed.big_m.query("side == 'dual'")
    assert duals["nearest"].max() < 0.9
    assert (set(duals["origin"]), set(duals["largest"])) == ({"assumed"}, {200})
    assert pm.audit("guess").passed
    edit(Path("guess/summary.json"), '"feasible"', '"optimal"')
    assert "below the proved" in failures("guess")["big-M and status"]


@pytest.mark.parametrize(("big_m", "status"), [(0.5, "feasible"), (5000, "optimal")])
def test_a_big_m_is_proved_only_if_it_is_large_enough(big_m, status):
    result = solve("three-bus", big_m=big_m)
    assert result.status == status
    assert result.truthful_profit <= result.profit <= 9400 <= result.bound


def test_a_profit_at_cost_that_agrees_with_its_tables_but_not_with_the_market_fails():
    result = solve("three-bus")
    result.summary["truthful_profit"] += 300
    result.periods.loc[0, "truthful_profit"] += 300
    result.surplus["truthful_surplus"] += [300, 0, -300, 0]
    assert failures(result) == {"profit at cost": "summary.json, truthful_profit: no clearing at cost gives 1500.00"}


@pytest.mark.parametrize("offers", [False, True])
def test_a_clearing_is_audited(three_bus, offers):
    result = pm.clear("three-bus", three_bus.offers if offers else None, engine="embedded")
    assert (result.summary["checks_skipped"], failures(result)) == (0, {})
    result.offers["price"] += 1000
    assert "the company's steps" in failures(result)
    result.prices["price"] = 0.0
    assert "stationarity" in failures(result)


def test_checks_of_the_templates_do_not_vouch_for_a_changed_model(stored):
    edit(stored / "model.mod", "- sum {l in LINES_FROM[n]} flow", "+ sum {l in LINES_FROM[n]} flow")
    checked = pm.audit(stored)
    assert not checked.passed and not any("model:" in check.name for check in checked.checks)


def test_one_mw_more_withheld_fails_where_no_ramp_leaves_a_range():
    folder = solve("three-bus").save("result")
    table = pd.read_csv(folder / "periods.csv")
    table.loc[0, "withheld_mw"] += 1
    table.to_csv(folder / "periods.csv", index=False)
    assert "withheld_mw, period 1" in failures(folder)["tables agree"]
