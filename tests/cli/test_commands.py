"""The command line, and what it leaves on disk and in the process table."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
from builders import POSIX, all_end, edit, solve

import pricemaker as pm


def contents(folder):
    return {str(path): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_solve_writes_the_folder_of_the_contract(run):
    summary = json.loads(run("solve", "three-bus", "--json").stdout)
    assert summary == json.loads(Path("out/three-bus/summary.json").read_text())
    keys = "format status profit bound gap truthful_profit guaranteed_profit form engine solver seconds versions"
    assert set(keys.split()) <= set(summary)
    headers = {
        "prices": "period,bus,price",
        "dispatch": "period,unit,owner,block,quantity,offer",
        "consumption": "period,consumer,block,quantity",
        "flows": "period,line,flow,shadow_price",
        "offers": "period,unit,step,quantity,price",
    }
    assert {name: Path(f"out/three-bus/{name}.csv").read_text().splitlines()[0] for name in headers} == headers
    assert "is valid" in run("check", "out/three-bus/case").stdout


def test_clear_and_render_leave_a_solve_alone(run):
    run("solve", "three-bus")
    before = contents("out")
    cleared = json.loads(run("clear", "three-bus", "--offers", "out/three-bus/offers.csv", "--json").stdout)
    run("render", "three-bus", "--form", "mpec")
    assert cleared["profit"] == pytest.approx(9400 - 0.01 * 160)
    assert before.items() < contents("out").items()
    run("audit", "out/three-bus/clear")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("solve paper42", 'Did you mean "paper24"?'),
        ("solve three-bus --form tihgt", 'form: "tihgt" is not one of'),
        ("solve three-bus --engine glpk", 'engine: "glpk" is not one of'),
        ("solve three-bus --gap nan", "gap:"),
        ("solve three-bus --time-limit -1", "time_limit:"),
        ("solve three-bus --jobs 0", "jobs:"),
        ("solve three-bus --big-m 0", "big_m:"),
        ("solve three-bus --big-m 9 --form mpec", "does not go with the mpec form"),
        ("solve three-bus --engine embedded --solver gurobi", "the embedded engine solves"),
        ("render three-bus --solver a;b", "is not the name of a solver"),
        ("solve three-bus --templates nowhere", "not a folder with .j2 files"),
        ("clear three-bus --offers none.csv", "there is no such file"),
        ("audit nowhere", "this is not a result"),
        ("stress three-bus", "--offers"),
        ("sweep three-bus --demand-scale 1,x", '--demand-scale: "x" is not a number'),
    ],
)
def test_bad_usage_ends_with_code_2(run, words, message):
    assert message in run(*words.split(), code=2).stderr
    assert not Path("out").exists()


@pytest.mark.slow
def test_out_keeps_foreign_files_and_drops_its_own_stale_ones(run):
    run("solve", "three-bus", "--out", "here", "--report")
    for name in ("here/notes.txt", "here/case/notes.txt"):
        Path(name).write_text("mine")
    run("solve", "big-m-trap", "--out", "here", "--force")
    assert Path("here/notes.txt").read_text() == Path("here/case/notes.txt").read_text() == "mine"
    assert not Path("here/report.html").exists()


@pytest.mark.parametrize("name", ["here/prices.csv", "here/case/units.csv", "here", "here.xlsx"])
def test_a_foreign_file_in_the_way_is_refused(run, name):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text("mine")
    run("solve", "three-bus", "--out", name.split("/")[0], code=2)
    assert contents(".") == {name: b"mine"}


def test_a_write_that_fails_halfway_changes_nothing(three_bus, monkeypatch):
    three_bus.save("here")
    before, other, replace, calls = contents("here"), solve("big-m-trap"), os.replace, iter(range(100))

    def failing(source, target):
        if next(calls) == 25:
            raise OSError(28, "No space left on device")
        replace(source, target)

    monkeypatch.setattr(os, "replace", failing)
    with pytest.raises(pm.InputError, match=r"here/\S+\.\w+: cannot be written \(No space left"):
        other.save("here", force=True)
    assert contents("here") == before


def started_long_solve():
    """Returns once the search has reported an answer."""
    command = [
        sys.executable,
        "-m",
        "pricemaker",
        "solve",
        "rts24-ramps",
        "--engine",
        "embedded",
        "--jobs",
        "2",
        "--force",
        "--out",
        "here",
    ]
    process = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)
    assert "gap" in process.stderr.readline()
    return process, process.children(recursive=True)


@POSIX
@pytest.mark.slow
def test_ctrl_c_writes_the_best_answer_so_far():
    process, workers = started_long_solve()
    process.send_signal(signal.SIGINT)
    process.communicate(timeout=120)
    result = pm.load_result("here")
    assert (process.returncode, result.status, len(workers)) == (0, "feasible", 2)
    assert result.truthful_profit <= result.profit < result.bound
    assert all_end(workers)


@POSIX
@pytest.mark.slow
def test_a_killed_run_leaves_the_old_result_and_no_process(three_bus):
    before = contents(three_bus.save("here"))
    process, workers = started_long_solve()
    process.kill()
    process.communicate()
    assert workers
    assert all_end(workers)
    assert contents("here") == before


def imported_by(*arguments):
    command = [sys.executable, "-X", "importtime", "-m", "pricemaker", *arguments]
    ran = subprocess.run(command, capture_output=True, text=True, check=True)
    return {line.split("|")[-1].strip() for line in ran.stderr.splitlines()}


def test_help_imports_nothing_heavy():
    imported = imported_by("--help")
    assert "typer" in imported
    assert not imported & {"numpy", "pandas", "jinja2", "pydantic", "highspy", "amplpy", "matplotlib"}


def test_a_solve_imports_nothing_that_only_past_days_need():
    imported = imported_by("solve", "three-bus", "--engine", "embedded")
    assert "highspy" in imported and not imported & {"scipy.ndimage", "pricemaker.past_days.reading", "matplotlib"}


def test_the_public_surface():
    assert all(callable(getattr(pm, name)) for name in pm.__all__)
    assert not hasattr(pm, "nothing")


KILLED_WHILE_SWAPPING = """
import itertools, os, sys, pricemaker
result, calls = pricemaker.load_result("other"), itertools.count()
def dying(move):
    return lambda *paths: os._exit(9) if next(calls) == int(sys.argv[1]) else move(*paths)
os.replace, os.rename = dying(os.replace), dying(os.rename)
result.save("here", force=True)
"""


@pytest.mark.slow
@pytest.mark.parametrize(("moves", "profit"), [(0, 9400), (5, 2000), (30, 2000)])
def test_a_run_killed_while_it_swaps_leaves_one_whole_result(three_bus, run, moves, profit):
    three_bus.save("here")
    solve("big-m-trap", out="other")
    assert subprocess.run([sys.executable, "-c", KILLED_WHILE_SWAPPING, str(moves)]).returncode == 9
    assert list(Path("here").glob(".staging-*"))
    run("audit", "here")
    assert pm.load_result("here").profit == profit
    assert not list(Path("here").glob(".staging-*"))


@pytest.mark.slow
@POSIX
def test_a_closed_pipe_is_no_failure_and_a_full_disk_is_named():
    command = [sys.executable, "-m", "pricemaker", "solve", "three-bus", "--engine", "embedded"]
    read_end, write_end = os.pipe()
    os.close(read_end)
    assert subprocess.run(command, stdout=write_end, stderr=write_end).returncode == 0
    os.close(write_end)
    assert pm.load_result("out/three-bus").profit == 9400
    if os.path.exists("/dev/full"):
        with open("/dev/full", "w") as full:
            ran = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
        assert (ran.returncode, ran.stderr) == (2, "Standard output: No space left on device.\n")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda result: pm.chart(result.case, "output"), "result: expected a Result"),
        (lambda result: pm.solve(result.case, progress=True), "progress: expected a function"),
        (lambda result: pm.sweep(result.case, progress=True), "progress: expected a function"),
        (lambda result: pm.clear(result.case, offers=result), "as in result.offers"),
        (lambda result: pm.solve(result), "case: expected a Case"),
        (lambda result: pm.report(result.case), "source: expected a Result"),
        (lambda result: pm.save_case(result, "x"), "case: expected a Case"),
        (lambda result: pm.render(result.case, out=True), "out: expected a path"),
        (lambda result: pm.solve(result.case, templates={}), "templates: expected a path"),
        (lambda result: pm.solve(result.case, gap=None), "gap: expected a number"),
        (lambda result: pm.load_case(result.case), "source: expected a path"),
        (lambda result: pm.audit(7), "source: expected a Result"),
    ],
)
def test_a_wrong_argument_is_named(three_bus, call, message):
    with pytest.raises(pm.InputError, match=message):
        call(three_bus)


def test_a_case_logs_its_warnings_once_whether_loaded_or_not(folder, run, caplog):
    edit(folder / "units.csv", "owner", "owner,fuel")
    solve(pm.load_case(folder))
    assert caplog.text.count('column "fuel" is unknown') == 1
    assert run("solve", folder).stderr.count('column "fuel" is unknown') == 1
