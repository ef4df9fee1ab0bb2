"""However little time there is, an answer comes back."""

import threading

from builders import FAULTS

import pricemaker as pm
from pricemaker.cli import display
from pricemaker.equilibria import search
from pricemaker.runtime.deadline import stop_requested


def offered(folder, **options):
    return pm.offer(
        FAULTS / "offers" / folder / "curves.csv",
        own_offers="none",
        fleet=FAULTS / "offers" / folder / "fleet",
        **options,
    )


def test_with_no_time_a_store_rests_and_the_units_are_marked_up():
    result = offered("store-ignores-time-limit", time_limit=1e-3)
    assert set(result.offers["unit"]) == {"G"} and result.summary["method"].startswith("the plan, then markup rule")
    assert "cut short the search for the stores' plan" in " ".join(result.summary["notes"])


def test_a_request_to_stop_still_gives_offers():
    stop_requested.set()
    try:
        assert len(offered("store-ignores-time-limit").offers) >= 24
    finally:
        stop_requested.clear()


def test_a_store_larger_than_the_market_sells_what_pays():
    assert offered("store-above-market").offers["quantity"].tolist() == [243.5, 259.1, 110.1, 251.9]


def test_a_company_that_time_leaves_unanswered_may_gain_any_amount(monkeypatch):
    monkeypatch.setattr(search, "SECONDS_FOR_LAST_ANSWERS", 0.0)
    result = pm.equilibrium("duopoly", time_limit=1e-6, out="out", report=True)
    assert result.status == "approximate" and result.companies["deviation_bound"].isna().all()
    assert result.profit >= result.truthful_profit - 1 and pm.audit("out").passed


def test_a_step_that_reports_nothing_still_shows(monkeypatch):
    said = threading.Event()
    monkeypatch.setattr(display, "_SECONDS_BETWEEN_LINES", 0.01)
    monkeypatch.setattr(display, "say", lambda text: said.set())
    with display.progress_bar("periods"):
        assert said.wait(60)
