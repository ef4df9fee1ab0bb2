"""Sweeps and stress tests, in local processes and on a Dask cluster on loopback."""

import os
import signal
from pathlib import Path

import pandas as pd
import pytest
from builders import edit, solve

import pricemaker as pm
from pricemaker.runtime import cluster as cluster_runs
from pricemaker.runtime.workers import WorkerDied, Workers

EMBEDDED = {"engine": "embedded", "jobs": 2}


@pytest.mark.slow
def test_each_row_is_the_solve_of_its_variation():
    axes = {"demand_scale": [0.8], "rival_price_scale": [1.5], "line_capacity_scale": [0.5], "offer_cap": [60, None]}
    table = pm.sweep("three-bus", **axes, strategic_owner=["Acme", "Rival"], out="s", **EMBEDDED)
    base = pm.load_case("three-bus")
    by_hand = base.replace(
        demand=base.demand.assign(quantity=[40, 88, 136]),
        supply=base.supply.assign(price=[15, 30, 30, 70]),
        lines=base.lines.assign(capacity=[40, 100, 100]),
        strategic_owner="Rival",
    )
    expected = [solve(by_hand.replace(offer_cap=cap)).profit for cap in (60, None)]
    assert table.query("strategic_owner == 'Rival'")["profit"].tolist() == pytest.approx(expected)
    assert pd.read_csv("s/sweep.csv")["profit"].tolist() == table["profit"].tolist()
    assert Path("s/sweep.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_an_interrupted_sweep_resumes_and_a_changed_case_does_not(folder):
    def interrupt(done, _):
        if done == 2:
            raise KeyboardInterrupt

    def counts_seen():
        seen = []
        table = pm.sweep(folder, **grid, progress=lambda done, _: seen.append(done))
        assert set(table["status"]) == {"optimal"}
        return seen

    grid = {"demand_scale": [0.7, 0.8, 0.9, 1], "out": "s", **EMBEDDED}
    with pytest.raises(KeyboardInterrupt):
        pm.sweep(folder, **grid, progress=interrupt)
    assert pd.read_csv("s/sweep.csv")["status"].value_counts().to_dict() == {"optimal": 2, "not run": 2}
    assert counts_seen() == [2, 3, 4]
    edit(folder / "supply.csv", "50,70", "50,75")
    assert counts_seen() == [0, 1, 2, 3, 4]


@pytest.mark.slow
def test_failed_runs_do_not_lose_the_others(folder, run):
    edit(folder / "case.toml", "periods", "offer_floor = 50\nperiods")
    stderr = run("sweep", "three-bus", folder, "absent", "--offer-cap", "40,none", "--out", "s", code=1).stderr
    assert pd.read_csv("s/sweep.csv")["status"].tolist() == ["optimal", "optimal", "failed", "optimal", "failed"]
    assert "50 is above offer_cap" in stderr


def test_a_worker_that_dies_costs_one_task():
    with Workers(1) as workers:
        results = dict(workers.run([("dies", os.abort), ("lives", os.getcwd)], None, survive=True))
    assert isinstance(results["dies"], WorkerDied)
    assert results["lives"] == os.getcwd()


@pytest.mark.slow
def test_stress_compares_fixed_offers_with_the_best(three_bus):
    table = pm.stress("three-bus", three_bus.offers, demand_scale=[0.8, 1], out="s", **EMBEDDED)
    at_low_demand = 40 * 19.99 + 28 * 59.99 + 26 * 89.99
    assert table["offers_profit"].tolist() == pytest.approx([at_low_demand, 9400 - 1.6])
    assert table["regret"].tolist() == pytest.approx([6880 - at_low_demand, 1.6])
    assert Path("s/stress.png").exists()


@pytest.mark.skipif(os.name != "posix", reason="it kills a worker with SIGKILL")
@pytest.mark.slow
def test_dask_with_no_shared_disk_and_a_worker_killed_midway(folder):
    distributed = pytest.importorskip("distributed")
    scales, killed = [0.5 + step / 20 for step in range(10)], []
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        pids = client.run(os.getpid)

        def sabotage(done, _):
            if done == 0:
                folder.rename("gone")  # the workers can only know what they are sent
            if done == 2:
                busiest = max(pids, key=lambda address: len(client.processing()[address]))
                killed.append(len(client.processing()[busiest]))
                os.kill(pids[busiest], signal.SIGKILL)

        table = pm.sweep(
            folder, demand_scale=scales, scheduler=cluster.scheduler_address, progress=sabotage, **EMBEDDED
        )
    assert killed[0] > 0
    assert table["profit"].tolist() == pm.sweep("three-bus", demand_scale=scales, **EMBEDDED)["profit"].tolist()


@pytest.mark.slow
def test_a_cluster_with_no_worker_is_given_up(monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(cluster_runs, "_SECONDS_FOR_A_WORKER", 1)
    with (
        distributed.LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        pytest.raises(pm.SolveError, match="has no worker"),
    ):
        pm.sweep("three-bus", scheduler=cluster.scheduler_address)
