"""One suite for every engine, then what is particular to AMPL."""

import functools
import os
import re
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import amplpy
import psutil
import pytest
from ampl_double import Script, double_for
from builders import EXAMPLES, MARKETS, NAMES, POSIX, ROOT, all_end, awkward_case, case, expected, solve
from random_markets import in_other_units, random_case

import pricemaker as pm
from pricemaker.engines import highs
from pricemaker.engines.ampl import find_solver
from pricemaker.engines.interface import solver_options
from pricemaker.errors import EngineUnavailable


@functools.cache
def why_no_ampl(form):
    try:
        find_solver(None, form)
    except EngineUnavailable as reason:
        return str(reason)
    return None


def need_ampl(form="tight"):
    if reason := why_no_ampl(form):
        pytest.skip(reason)


@pytest.fixture
def script(monkeypatch):
    script = Script()
    monkeypatch.setattr(amplpy, "AMPL", double_for(script))
    yield script
    assert all(session.closed for session in script.sessions)


@pytest.fixture(params=["embedded", "double of AMPL", "real AMPL"])
def engine(request):
    if request.param == "double of AMPL":
        request.getfixturevalue("script")
    elif request.param == "real AMPL":
        need_ampl()
    return "embedded" if request.param == "embedded" else "ampl"


@pytest.mark.slow
def test_the_scenario_model_and_derived_conditions(engine):
    result = pm.solve(EXAMPLES / "two-scenarios", engine=engine, form="bigm")
    assert (result.summary["engine"], result.summary["model_bound"]) == (engine, pytest.approx(2000, rel=1e-4))
    assert (
        pm.solve(EXAMPLES / "battery" / "case", templates=EXAMPLES / "battery" / "templates", engine=engine).profit
        == 9000
    )


def test_ampl_solves_what_it_is_asked_to_without_shortcuts(script):
    methods = pm.solve("three-bus", engine="ampl").summary["solved_by"]
    assert any("through AMPL" in method for method in methods)
    assert not any("scan" in method or "branching on prices" in method for method in methods)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("market", "form"), [("mesh-0", "bigm"), ("ramps-1", "tight"), ("offer-limits-3", "tight"), ("all-20", "tight")]
)
def test_the_optimum(engine, market, form):
    result = solve(MARKETS / market, engine=engine, form=form)
    assert (result.status, result.summary["engine"]) == ("optimal", engine)
    assert result.profit == pytest.approx(expected(MARKETS / market), rel=1e-4)


def test_clearing_gives_prices(engine):
    result = pm.clear("three-bus", engine=engine)
    assert result.prices.query("period == 3")["price"].tolist() == pytest.approx([70, 45, 20])
    assert result.flows.query("period == 3")["shadow_price"].tolist() == pytest.approx([75, 0, 0])


@pytest.mark.slow
def test_names_water_and_added_variables(engine):
    assert solve(awkward_case(NAMES), engine=engine, form="bigm").dispatch["unit"].tolist() == NAMES
    water = random_case("hydro-wind", 0)
    assert solve(water, engine=engine).profit == pytest.approx(solve(water).profit, rel=1e-4)
    example = EXAMPLES / "emissions-cap"
    result = solve(example / "case", templates=example / "templates", engine=engine)
    assert result.variables["emissions"]["value"].sum() == pytest.approx(90)


def test_real_ampl_solves_the_mpec():
    need_ampl("mpec")
    assert solve("three-bus", engine="ampl", form="mpec").profit == pytest.approx(9400)


@pytest.mark.parametrize("form", ["tight", "bigm", "mpec"])
def test_real_ampl_runs_the_exported_script(form):
    need_ampl(form)
    pm.render("three-bus", form=form, solver=find_solver(None, form), out="m")
    ran = subprocess.run([shutil.which("ampl"), "solve.run"], cwd="m", capture_output=True, text=True)
    assert "profit = 9400" in ran.stdout


def test_auto_takes_the_best_solver_that_works_and_hands_it_a_start(script):
    script.solvers = {"cbc", "xpress"}
    result = pm.solve("three-bus", time_limit=100.9)
    assert (result.summary["engine"], result.summary["solver"]) == ("ampl", "xpress")
    assert "mip:gap=5e-05" in script.sessions[-1].options["xpress_options"]
    assert "lim:time=" in script.sessions[-1].options["xpress_options"]
    assert script.sessions[-1].starts["price"][3, "City"] == pytest.approx(100)
    assert "option solver xpress;" in result.files["solve.run"]


def test_each_solver_gets_its_own_option_names():
    assert solver_options("gurobi", 0.01, 60, 2) == "mip:gap=0.01 inttol=1e-07 lim:time=60 threads=2 bestbound=1"
    assert solver_options("scip", 0.01, 60, 2) == "mip:gap=0.01 feastol=1e-07 lim:time=60 bestbound=1"
    assert solver_options("cbc", 0.01, 60, 2) == "ratioGap=0.01 integerTolerance=1e-07 lim:time=60"
    assert solver_options("knitro", 0.01, 60, 2) == ""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("code", "reports_bound", "status", "profit"),
    [
        (99, False, "optimal", 9400),
        (405, True, "optimal", 9400),
        (402, False, "feasible", 9400),
        (150, True, "feasible", 9400),
        (472, False, "feasible", 1200),
        (200, True, "feasible", 1200),
        (300, True, "feasible", 1200),
        (460, True, "feasible", 1200),
        (500, True, "feasible", 1200),
    ],
)
def test_status_codes(script, code, reports_bound, status, profit):
    script.code, script.reports_bound = code, reports_bound
    result = pm.solve("three-bus", engine="ampl", big_m=5000)  # with it, only the engine can beat offers at cost
    assert (result.status, result.profit) == (status, pytest.approx(profit))
    assert result.bound >= 9400


def test_an_unlisted_solver_proves_nothing(script):
    script.solvers = {"knitro"}
    assert pm.solve("three-bus", engine="ampl", solver="knitro").status == "feasible"


def test_a_warning_is_passed_on(script, caplog):
    script.warning = "Warning:\n\ttolerance violations"
    pm.solve("three-bus", engine="ampl")
    assert "AMPL: Warning: tolerance violations" in caplog.messages


def test_an_ampl_error_names_the_template(script):
    line = pm.render("three-bus", form="market")["model.mod"].splitlines().index("set BUSES;") + 1
    script.error = lambda file: amplpy.AMPLException(file, line, 0, "syntax error")
    with pytest.raises(pm.InputError, match=r"declarations.j2, line \d+: syntax error"):
        pm.clear("three-bus", engine="ampl")


@pytest.mark.parametrize("trouble", ["no solver", "licence"])
def test_auto_falls_back_in_one_line(script, caplog, trouble):
    if trouble == "licence":
        script.code, script.message = -1, "Sorry, a demo license is limited to 2000 variables"
    else:
        script.solvers = set()
    assert pm.solve("three-bus").summary["engine"] == "embedded"
    (line,) = [record.message for record in caplog.records if record.name == "pricemaker"]
    assert line.endswith("using the embedded engine with highs.")
    with pytest.raises(pm.SolveError, match="amplpy.modules install"):
        pm.solve("three-bus", engine="ampl")


@pytest.mark.parametrize("trouble", [500, 200, 150, -1, "rejected text", "crash"])
def test_under_auto_any_failure_gives_the_embedded_engines_answer(script, trouble):
    if trouble == "rejected text":
        script.error = lambda file: amplpy.AMPLException(file, 3, 0, "syntax error")
    elif trouble == "crash":
        script.error = lambda file: RuntimeError("AMPL has ended.")
    else:
        script.code = trouble
    pool = {"data": EXAMPLES / "in-ampl" / "market.dat", "company": "{g in FIRM} p[g]"}
    results = pm.solve("three-bus"), pm.clear("three-bus"), pm.solve(EXAMPLES / "in-ampl" / "market.mod", **pool)
    assert [(result.status, result.profit) for result in results] == [("optimal", each) for each in (9400, 1200, 3250)]
    for result in results:
        assert result.summary["engine"] == "embedded"
        assert "using the embedded engine" in " ".join(result.summary["notes"])


def test_a_solver_is_probed_with_the_options_that_it_will_get(script):
    script.solvers, script.refuses = {"gurobi", "cbc"}, "mip:gap"
    assert find_solver(None, "tight") == "cbc"


def test_ampl_that_does_not_start(monkeypatch, run):
    def absent():
        raise RuntimeError("AMPL could not be started.")

    monkeypatch.setattr(amplpy, "AMPL", absent)
    assert run("solve", "three-bus").stderr.startswith("AMPL could not be started; using the embedded engine")
    assert "amplpy.modules install" in run("solve", "three-bus", "--engine", "ampl", code=1).stderr


@pytest.mark.slow
@pytest.mark.parametrize("example", ["corridor", "emissions-cap"])
def test_own_templates_in_other_units(engine, example):
    folder = EXAMPLES / example
    plain = solve(folder / "case", templates=folder / "templates")
    scaled = in_other_units(plain.case, 25_000, 0.001)
    scaled = scaled.replace(parameters={name: 0.001 * value for name, value in scaled.parameters.items()})
    result = solve(scaled, templates=folder / "templates", engine=engine)
    assert (result.status, result.profit) == ("optimal", pytest.approx(25 * plain.profit))
    cleared = pm.clear(scaled, templates=folder / "templates", engine=engine)
    assert cleared.profit == pytest.approx(25 * plain.truthful_profit)


def test_zeros_for_duals_are_not_published_as_prices(script):
    script.solvers = {"scip"}
    result = pm.clear("three-bus", engine="ampl")
    assert result.prices.query("period == 3")["price"].tolist() == pytest.approx([70, 45, 20])
    assert "scip returned no valid duals" in result.summary["notes"][0]


def test_a_loss_with_no_binaries_is_proved_without_a_bestbound(script):
    forced = case(
        "unit,bus,owner\nA,1,us",
        "unit,block,quantity,price\nA,1,80,50",
        "consumer,bus,block,quantity,price\nD,1,1,50,100",
        offer_cap=20,
    )
    result = pm.solve(forced, engine="ampl")
    assert (result.status, result.bound) == ("optimal", pytest.approx(50 * -30, rel=1e-4))


def test_the_solvers_time_limit_leaves_room_for_ampl(script):
    pm.solve(MARKETS / "ramps-1", engine="ampl", time_limit=50)
    assert float(re.search(r"lim:time=(\S+)", script.sessions[-1].options["highs_options"])[1]) <= 49.7


WITH_A_SLOW_DOUBLE = f"""
import sys, amplpy
sys.path.insert(0, {str(ROOT / "tests" / "support")!r})
from ampl_double import Script, double_for
script = Script()
script.pid_file = "pids"
amplpy.AMPL = double_for(script)
"""


def slow_ampl_solve(market):
    """The command, and the processes of AMPL and of its owner once that is solving. Workers get the double too."""
    Path("sitecustomize.py").write_text(WITH_A_SLOW_DOUBLE)
    process = psutil.Popen(
        [sys.executable, "-m", "pricemaker", "solve", market, "--engine", "ampl", "--jobs", "1", "--out", "here"],
        env=os.environ | {"PYTHONPATH": os.getcwd()},
        stdout=subprocess.DEVNULL,
    )
    while not (Path("pids").exists() and Path("pids").read_text()):
        assert process.poll() is None
        time.sleep(0.05)
    return process, *(psutil.Process(int(pid)) for pid in Path("pids").read_text().split())


@pytest.mark.slow
@POSIX
def test_ctrl_c_reaches_ampl_in_a_small_solve():
    process, ampl, _ = slow_ampl_solve("three-bus")
    process.send_signal(signal.SIGINT)
    assert (process.wait(60), pm.load_result("here").status) == (0, "feasible")
    assert all_end([ampl])


@pytest.mark.slow
@POSIX
@pytest.mark.parametrize("victim", ["worker", "command"])
def test_ampl_outlives_no_killed_process(victim):
    process, ampl, worker = slow_ampl_solve("rts24")
    assert worker.pid != process.pid
    (worker if victim == "worker" else process).kill()
    process.wait(60)
    assert all_end([ampl, worker])


def test_a_market_in_ampl_is_solved_and_cleared_by_the_engine(engine):
    market = EXAMPLES / "in-ampl" / "market.mod"
    given = {"data": market.with_suffix(".dat"), "company": "{g in FIRM} p[g]"}
    result, cleared = pm.solve(market, engine=engine, form="bigm", **given), pm.clear(market, engine=engine, **given)
    reference = pm.solve(market, engine="embedded", **given)
    assert (result.summary["engine"], result.status, cleared.summary["engine"]) == (engine, "optimal", engine)
    assert (result.profit, cleared.profit) == pytest.approx((reference.profit, reference.truthful_profit))


@POSIX
def test_ctrl_c_ends_a_long_run_of_highs():
    class Endless:
        cancelled = threading.Event()
        cancelSolve = cancelled.set

        def getNumNz(self):
            return 10**7

        def run(self):
            time.sleep(0.2)
            os.kill(os.getpid(), signal.SIGINT)
            self.cancelled.wait(30)

    with pytest.raises(KeyboardInterrupt):
        highs._run(Endless())
    assert Endless.cancelled.is_set()
