"""A finished search is never lost."""

import signal
from pathlib import Path

import pytest
from builders import EXAMPLES, solve

import pricemaker as pm
from pricemaker import api
from pricemaker.pipeline import cases, scripts
from pricemaker.stochastic import solving


def breaking(monkeypatch, module, name, error=KeyError):
    def broken(*_, **__):
        raise error("planted")

    monkeypatch.setattr(module, name, broken)


@pytest.mark.slow
@pytest.mark.parametrize("out", ["result", "result.xlsx"])
@pytest.mark.parametrize(
    ("module", "name", "message", "status"),
    [
        (cases, "export_of", "The AMPL files could not be made", "optimal"),
        (cases, "audit_result", "The audit could not be finished", "unaudited"),
        (api, "page_of", "The report could not be made", "optimal"),
    ],
    ids=["export", "audit", "report"],
)
def test_a_failure_after_the_search_leaves_the_answer(monkeypatch, run, out, module, name, message, status):
    breaking(monkeypatch, module, name)
    said = run("solve", "three-bus", "--engine", "embedded", "--report", "--out", out, code=1).stderr
    assert f"{message} (KeyError: 'planted'). The answer is in {out}, with the status \"{status}\"." in said
    result = pm.load_result(out)
    assert (result.status, result.profit, pm.audit(result).passed) == (status, 9400, True)


def test_with_scenarios_and_no_folder_the_error_holds_the_answer(monkeypatch):
    breaking(monkeypatch, solving, "scenario_problem")
    with pytest.raises(pm.SolveError, match="this error's `result`") as caught:
        solve(EXAMPLES / "two-scenarios")
    assert caught.value.result.profit == pytest.approx(2000, abs=0.5)


def test_a_market_in_ampl_reports_progress_and_is_saved_before_its_export(monkeypatch):
    breaking(monkeypatch, scripts, "files_of")
    market, seen = EXAMPLES / "in-ampl" / "market.mod", []
    with pytest.raises(pm.SolveError, match="The answer is in result"):
        solve(
            market,
            data=market.with_suffix(".dat"),
            company="{g in FIRM} p[g]",
            progress=seen.append,
            out="result",
        )
    stored = pm.load_result("result")
    assert [seen[-1].profit, seen[-1].bound, stored.profit] == pytest.approx([3250] * 3, rel=1e-4)
    assert seen[-1].periods_done == seen[-1].periods and len(stored.offers)


def test_an_interrupted_audit_says_where_the_answer_is(monkeypatch, run):
    breaking(monkeypatch, cases, "audit_result", KeyboardInterrupt)
    assert (
        'Interrupted. The answer is in here, with the status "unaudited"'
        in run("solve", "three-bus", "--out", "here", code=1).stderr
    )


@pytest.mark.slow
def test_the_search_leaves_time_for_the_report(monkeypatch):
    ends, search = [], api.solve_one_outcome

    def watched(case, templates, request, background):
        ends.append(request.ends_at)
        return search(case, templates, request, background)

    monkeypatch.setattr(api, "solve_one_outcome", watched)
    monkeypatch.setattr(api, "seconds_for_a_report", lambda case: 10_000)
    solve("three-bus", time_limit=50_000)
    solve("three-bus", time_limit=50_000, report=True, out="result")
    assert ends[0] - ends[1] == pytest.approx(10_000, rel=0.1)
    assert "model: stationarity" in Path("result/report.html").read_text("utf-8")


def test_a_handler_that_was_not_set_from_python_is_left_alone(monkeypatch):
    changed = []
    monkeypatch.setattr(signal, "getsignal", lambda number: None)
    monkeypatch.setattr(signal, "signal", lambda number, handler: changed.append(number))
    assert (solve("three-bus", out="result").profit, changed) == (9400, [])
