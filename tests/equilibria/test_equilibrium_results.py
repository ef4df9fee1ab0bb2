"""An equilibrium as users meet it: the command, its files, their audit, the report and sweeps."""

import json
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pandas as pd
import psutil
import pytest
from builders import FAULTS, NAMES, POSIX, all_end, awkward_case, edit, table
from oligopolies import COMPANIES, dealt

import pricemaker as pm


@pytest.fixture(scope="module")
def duopoly():
    return pm.equilibrium("duopoly")


@pytest.mark.slow
def test_the_command(run):
    printed = run("equilibrium", "duopoly", "--strategic", "South, North", "--conduct", "quantities", "--report").output
    out = Path("out/duopoly-equilibrium")
    summary = json.loads((out / "summary.json").read_text())
    assert "Round 2: 1/1 periods settled" in printed
    assert [summary[key] for key in ("status", "conduct", "strategic")] == [
        "equilibrium",
        "quantities",
        ["South", "North"],
    ]
    assert list(pd.read_csv(out / "companies.csv"))[:4] == ["owner", "profit", "truthful_profit", "deviation_bound"]
    assert set(pd.read_csv(out / "dispatch.csv")["owner"]) == {"North", "South"}
    assert "set OWN_UNITS := 'Coal';" in " ".join((out / "companies/South/data.dat").read_text().split())
    assert "no company can gain more than its deviation_bound" in run("audit", out).output
    run("solve", "duopoly", "--engine", "embedded", "--out", out, "--force")
    assert not (out / "companies").exists()


def test_a_workbook_reads_back_whole(duopoly):
    again = pm.load_result(duopoly.save("e.xlsx"))
    pd.testing.assert_frame_equal(again.companies, duopoly.companies, check_dtype=False)
    assert again.summary == duopoly.summary
    assert pm.audit(again).passed


def test_by_default_the_owners_of_a_twentieth_are_strategic():
    owners = {"unit": ["A", "B", "C"], "bus": "A", "owner": ["Big", "Edge", "Small"]}
    sizes = pd.DataFrame({"unit": ["A", "B", "C"], "block": 1, "quantity": [90.1, 5, 4.9], "price": [10, 11, 12]})
    market = pm.load_case("duopoly").replace(units=pd.DataFrame(owners), supply=sizes, strategic_owner="Small")
    assert pm.equilibrium(market).summary["strategic"] == ["Big", "Edge"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--strategic North,Suoth", '"Suoth" owns nothing in the case. Did you mean "South"?'),
        ("--strategic Coal", 'The owners are "North", "South".'),
        ("--strategic ,", "name at least one owner"),
        ("--conduct quantity", 'Did you mean "quantities"?'),
        ("--time-limit 0", "time_limit"),
    ],
)
def test_bad_options(run, words, message):
    assert message in run("equilibrium", "duopoly", *words.split(), code=2).output


def test_cases_that_are_refused():
    market = pm.load_case("duopoly")
    with pytest.raises(pm.InputError, match="without scenarios"):
        pm.equilibrium(pm.scenarios(market, count=2))
    with pytest.raises(pm.InputError, match='"Hydro" names a unit of "North" and a consumer of "South"'):
        pm.equilibrium(market.replace(format=3, demand=market.demand.assign(consumer="Hydro", owner="South")))


def test_rules_for_steps_are_said_to_be_left_aside():
    assert "max_steps" in pm.equilibrium(pm.load_case("duopoly").replace(max_steps=1)).summary["notes"][-1]


@pytest.mark.slow
def test_names_stay_text():
    owners = ["../up", "<b>A, B</b>", "=1+1", "..?up"]
    market = awkward_case(NAMES[:6])
    market = market.replace(units=market.units.assign(owner=[*owners, *owners[:2]]), strategic_owner=owners[0])
    result = pm.equilibrium(market, owners, out="here/e", report=True)
    assert len(list(Path("here/e/companies").glob("*/model.mod"))) == 4
    assert [path.name for path in Path("here").iterdir()] == ["e"]
    assert "<b>A, B" not in Path("here/e/report.html").read_text()
    assert pm.load_result("here/e").companies["owner"].tolist() == owners == result.summary["strategic"]
    assert pm.audit("here/e").passed


def with_north(result, **figures):
    companies = result.companies.copy()
    companies.loc[0, list(figures)] = list(figures.values())
    return replace(result, companies=companies)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("figures", "check"),
    [
        ({"profit": 801}, "companies.csv and the totals"),
        ({"withheld_mwh": 0}, "companies.csv and the totals"),
        ({"truthful_profit": 290}, "profits at cost"),
        ({"guaranteed_profit": 800, "deviation_bound": 0}, "offers.csv cleared again"),
        ({"deviation_bound": 0.1}, "deviation bounds and status"),
        ({"deviation_bound": 5.4, "bound": 805}, "deviation bounds and status"),
        ({"deviation_bound": None}, "deviation bounds and status"),
        ({"tolerance": 9}, "deviation bounds and status"),
        ({"owner": "South"}, "tables cover the case"),
    ],
)
def test_the_audit_sees_a_wrong_figure(duopoly, figures, check):
    assert check in [failure.name for failure in pm.audit(with_north(duopoly, **figures)).failures]


def test_the_audit_sees_offers_at_cost_passed_off_as_an_equilibrium():
    honest = pm.equilibrium("duopoly", time_limit=1e-3)
    table = honest.companies
    forged = table.assign(bound=table["profit"], best_profit=table["profit"])
    forged["deviation_bound"] = forged["bound"] - forged["guaranteed_profit"]
    checked = pm.audit(replace(honest, companies=forged, summary=honest.summary | {"status": "equilibrium"}))
    assert [failure.name for failure in checked.failures] == ["best answers solved again"]


@pytest.mark.parametrize(
    ("file", "old", "new"),
    [
        ("offers.csv", "20.0,30.01", "20.0,29.0"),
        ("companies/North/data.dat", "59.999", "58"),
        ("summary.json", '"welfare_lost": 100.0', '"welfare_lost": 0'),
        ("summary.json", '"problems": {', '"problems": {"North": 1}, "was": {'),
    ],
)
def test_the_audit_sees_an_edited_file(duopoly, run, file, old, new):
    edit(duopoly.save("e") / file, old, new)
    assert "The audit failed" in run("audit", "e", code=1).output


@pytest.mark.slow
def test_the_report(duopoly):
    page = " ".join(pm.report(duopoly).split())
    assert "In this equilibrium the mean price is <b>30.00</b> per MWh, against 15.00" in page
    assert "Consumers pay 1,500 more" in page
    assert page.count("<svg") == 4
    assert "This is not proved an equilibrium" in pm.report(pm.equilibrium("duopoly", time_limit=1e-3))
    assert [bar.get_height() for bar in pm.chart(duopoly, "withheld").axes[0].patches] == [20, 0]
    assert pm.chart(duopoly, "curves").axes


@pytest.mark.slow
def test_a_sweep_compares_a_merger_and_a_sale(run):
    market = pm.load_case("duopoly")
    units = pd.concat([market.units, table("unit,bus,owner\nGas,A,South")])
    supply = pd.concat([market.supply, table("unit,block,quantity,price\nGas,1,50,20")])
    pm.save_case(market.replace(units=units, supply=supply), "c")
    run("sweep", "c", "--strategic", "North,South", "--transfer", "North=Big,South=Big", "--transfer", "Gas=New")
    rows = pd.read_csv("out/c-sweep/sweep.csv")
    assert rows["transfer"].tolist() == ["none", "North=Big,South=Big", "Gas=New"]
    assert rows["strategic"].tolist() == ["North,South", "Big", "North,South"]
    assert rows["price"].tolist() == pytest.approx([30, 100, 20], abs=0.011)
    assert (
        "3 of 3 runs are already"
        in run(
            "sweep", "c", "--strategic", "North,South", "--transfer", "North=Big,South=Big", "--transfer", "Gas=New"
        ).output
    )


@pytest.mark.slow
def test_in_a_sweep_of_equilibria_the_rivals_are_the_fringe():
    rows = pm.sweep("duopoly", conduct=["prices", "quantities"], rival_price_scale=[3], jobs=1)
    assert rows[["price", "truthful_price"]].to_numpy().tolist() == [[30, 15], [60, 15]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transfer": "Suoth=North"}, 'Did you mean "South"'),
        ({"transfer": "South"}, "as in B=A"),
        ({"strategic": "North,Nwe", "transfer": {"Coal": "New"}}, 'Did you mean "New"'),
        ({"conduct": "prices", "form": "mpec"}, "form: it is for one company's solve"),
    ],
)
def test_bad_sweeps(options, message):
    with pytest.raises(pm.InputError, match=message):
        pm.sweep("duopoly", **options)


@POSIX
@pytest.mark.slow
def test_ctrl_c_writes_the_best_offers_seen():
    pm.save_case(dealt(pm.load_case("rts24-ramps")), "c")
    command = [
        sys.executable,
        "-m",
        "pricemaker",
        "equilibrium",
        "c",
        "--jobs",
        "2",
        "--time-limit",
        "40",
        "--out",
        "e",
    ]
    process = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)
    assert any(line.startswith("Round 1") for line in process.stderr)
    workers = process.children(recursive=True)
    process.send_signal(signal.SIGINT)
    process.communicate(timeout=120)
    result = pm.load_result("e")
    assert (process.returncode, result.status, list(result.summary["unsettled"])) == (0, "approximate", ["time"])
    assert result.companies["deviation_bound"].notna().all()
    assert all_end(workers)


@pytest.mark.slow
def test_dask_gives_the_same_equilibrium():
    distributed, market = pytest.importorskip("distributed"), dealt(pm.load_case("rts24"))
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(**options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
        distributed.get_task_stream(client) as stream,
    ):
        result = pm.equilibrium(market, COMPANIES, time_limit=None, scheduler=cluster.scheduler_address)
    assert len(stream.data) >= 24 * 3
    pd.testing.assert_frame_equal(result.offers, pm.equilibrium(market, COMPANIES, time_limit=None).offers)


@pytest.mark.slow
def test_the_strategic_owner_may_sell_its_last_unit():
    rows = pm.sweep(FAULTS / "other" / "transfer-last-unit", transfer=["G0=Q", "G1=P"], jobs=1)
    assert rows["status"].tolist() == ["equilibrium"] * 3 and rows["price"][1] > rows["price"][0]
