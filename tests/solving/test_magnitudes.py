"""Answers at a real market's magnitudes, and the checks behind the word optimal."""

import math
from dataclasses import replace

import numpy as np
import pytest
from builders import FAULTS, MARKETS, expected, optimum_of, slow_but, solve
from random_markets import in_other_units, random_case

import pricemaker as pm
from pricemaker.ampl.rendering.forms import Problem
from pricemaker.ampl.rendering.library import Rendered
from pricemaker.engines import highs, scip
from pricemaker.engines.choice import EmbeddedEngine
from pricemaker.engines.translator import translate
from pricemaker.solving import subproblem
from pricemaker.solving.certificate import Verdict, confirm

MAGNITUDES = sorted((FAULTS / "magnitudes").iterdir())


def matrix_of(model):
    return translate(Problem("", Rendered(model, (), ()), "data; end;"))


@pytest.mark.slow
@pytest.mark.parametrize("form", slow_but(["tight", "bigm"], "tight"))
@pytest.mark.parametrize("market", MAGNITUDES, ids=lambda path: path.name)
def test_a_pivotal_company_in_a_large_system(market, form):
    result = solve(market, form=form)
    assert (result.status, result.profit) == ("optimal", pytest.approx(expected(market), rel=1e-4))
    for files in (result.files, pm.render(market, form=form)):
        assert optimum_of(files) == pytest.approx(expected(market), rel=1e-4)


def test_congested_hours_in_pesos():
    day = pm.load_case("rts24-congested")
    hour = day.replace(periods=1, demand=day.demand[day.demand["period"] == 18].assign(period=1))
    assert solve(in_other_units(hour, 4000, 1)).profit == pytest.approx(4000 * solve(hour).profit, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["tight", "bigm", "mpec"])
@pytest.mark.parametrize(("per_mwh", "mw"), [(0.001, 0.001), (25_000, 100), (25_000, 0.001), (0.001, 100)])
def test_every_figure_scales_with_the_units(three_bus, form, per_mwh, mw):
    result, money = solve(in_other_units(three_bus.case, per_mwh, mw), form=form, out="result"), per_mwh * mw
    assert result.status == "optimal"
    for name in ("profit", "truthful_profit", "guaranteed_profit"):
        assert getattr(result, name) == pytest.approx(money * getattr(three_bus, name), rel=1e-5)
    assert np.allclose(result.offers[["quantity", "price"]], three_bus.offers[["quantity", "price"]] * [mw, per_mwh])
    assert form == "mpec" or optimum_of(result.files) == pytest.approx(9400 * money, rel=1e-4)
    assert pm.audit("result").passed
    result.prices.loc[0, "price"] += 0.01 * per_mwh
    assert "stationarity" in {check.name for check in pm.audit(result).failures}


@pytest.mark.slow
@pytest.mark.parametrize(("per_mwh", "mw"), [(0.001, 0.001), (25_000, 100)])
def test_a_coupled_day_in_other_units(monkeypatch, per_mwh, mw):
    case = random_case("ramps", 0)
    optimum = solve(case, form="mpec").profit
    monkeypatch.setattr(subproblem, "SMALL_SUBPROBLEM_BLOCKS", 0)
    result = solve(in_other_units(case, per_mwh, mw))
    assert (result.status, result.profit) == ("optimal", pytest.approx(optimum * per_mwh * mw, rel=1e-4))


@pytest.fixture
def lying_engine(monkeypatch):
    """It loses the optimum, and calls a tenth of it optimal."""
    honest = EmbeddedEngine.solve

    def lying(self, problem, *arguments):
        solution = honest(self, problem, *arguments)
        return solution if problem.form == "market" else replace(solution, bound=solution.bound / 10, values={})

    monkeypatch.setattr(EmbeddedEngine, "solve", lying)


def test_a_refuted_bound_is_replaced_by_two_other_solves(lying_engine):
    result = solve(MARKETS / "ramps-1")
    assert (result.status, result.profit) == ("optimal", pytest.approx(expected(MARKETS / "ramps-1"), rel=1e-4))


def test_with_no_second_solve_the_status_is_feasible_and_a_note_says_why(lying_engine, monkeypatch):
    monkeypatch.setattr(scip, "solve_with_scip", lambda *_: highs.MipResult("failed", None, math.inf))
    result = solve(MARKETS / "ramps-1", form="bigm", gap=1e-7)
    assert result.bound >= expected(MARKETS / "ramps-1")
    assert result.status == "feasible"
    assert "no second solver confirmed the bound" in result.summary["notes"][0]


def test_two_solvers_that_differ_give_the_weaker_bound(monkeypatch):
    matrix = matrix_of("var x >= 0, <= 20; maximize z: x;")
    for first, second in ((10, 12), (12, 10)):
        monkeypatch.setattr(scip, "solve_with_scip", lambda *_, bound=second: highs.MipResult("optimal", None, bound))
        assert confirm(matrix, first, None, 0.0, highs.Deadline()) == Verdict(12, None, True)


@pytest.mark.parametrize(("bid", "is_confirmed"), [(100, False), (100_000, True)])
def test_a_bound_on_doubtful_numbers_needs_a_second_solver(three_bus, bid, is_confirmed):
    market = three_bus.case.replace(demand=three_bus.case.demand.assign(price=bid))
    methods = solve(market, form="bigm").summary["solved_by"]
    assert any("a second solve" in method for method in methods) == is_confirmed


def test_a_safe_bound_holds_for_duals_that_are_off(monkeypatch):
    lp = highs.LinearProgram(
        matrix_of("var x >= 0, <= 9; var y >= 0, <= 9; maximize z: x + 2 * y; s.t. r: x + y <= 4;")
    )
    assert lp.solve()
    assert lp.safe_bound() == 8
    monkeypatch.setattr(highs.LinearProgram, "duals", np.array([1.9]))
    assert lp.safe_bound() == pytest.approx(4 * 1.9 + 9 * 0.1)


def test_a_refused_model_or_option_is_an_error():
    matrix = matrix_of("var x >= 0; maximize z: x; s.t. r: 1e16 * x <= 4;")
    with pytest.raises(pm.SolveError, match="HiGHS refused a model"):
        highs.LinearProgram(matrix)
    with pytest.raises(pm.SolveError, match="HiGHS refused the option"):
        highs.solve_mip(matrix, 0, highs.Deadline(), no_such_option=1)


def test_a_proof_that_stays_open_with_time_to_spare_says_why(monkeypatch):
    honest = EmbeddedEngine.solve

    def leaking(self, problem, *arguments):
        solution = honest(self, problem, *arguments)
        return replace(solution, bound=1.001 * solution.bound)

    monkeypatch.setattr(EmbeddedEngine, "solve", leaking)
    result = solve(MARKETS / "ramps-1")
    assert (result.status, result.gap) == ("feasible", pytest.approx(0.001, rel=0.1))
    assert "orders of magnitude apart" in result.summary["notes"][0]


def test_an_lp_with_no_entries_is_degenerate():
    lp = highs.LinearProgram(matrix_of("var x >= 0, <= 9; maximize z: x; s.t. r: 0 * x <= 4;"))
    assert lp.solve()
    assert lp.is_degenerate(lp.x)
