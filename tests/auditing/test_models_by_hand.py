"""The audit of a single-level model that was written or edited by hand."""

import json
import random
import re
from pathlib import Path

import pytest
from builders import EXAMPLES, FAULTS, ROOT, edit, optimum_of, seeds, solve

import pricemaker as pm
from pricemaker.ampl.rendering.forms import Problem
from pricemaker.ampl.rendering.library import Rendered
from pricemaker.auditing import verdict as verdicts
from pricemaker.engines.highs import solve_mip
from pricemaker.engines.translator import translate
from pricemaker.runtime.deadline import Deadline

STYLES = ROOT / "tests" / "in_ampl"
NAMES = ["angles", "store", "reserve", "rival-store"]
POOL = EXAMPLES / "in-ampl" / "market.mod"
FIRM = {"market": POOL, "data": POOL.with_suffix(".dat"), "company": "{g in FIRM} p[g]"}


@pytest.mark.parametrize(
    ("name", "verdict", "claimed", "row"),
    [
        ("ok", "sound", 3250, None),
        ("small_m", "cuts_off", 2900, "c_line_d[l13]"),
        ("missing_pair", "overstates", 3450, "p_up[r2]"),
        ("wrong_sign", "cuts_off", 2200, "dLdp[r2]"),
        ("infeasible", "cuts_off", None, "dLdp[r2]"),
        ("latent_pair", "sound", 3250, None),
    ],
)
def test_each_planted_mistake_gets_its_verdict(name, verdict, claimed, row, run):
    options = [part for key, value in FIRM.items() for part in (f"--{key}", value)]
    found = json.loads(
        run("audit", STYLES / f"milp_{name}.mod", *options, "--json", code=int(verdict != "sound")).stdout
    )
    assert (found["verdict"], found["claimed"], found["proved"]) == (verdict, claimed, 3250)
    assert row in found["rows"] if row else not found["rows"] and "any other data" in found["rests_on"][0]


def changed(*pairs):
    Path("mine.mod").write_text((STYLES / "milp_ok.mod").read_text())
    for old, new in pairs:
        edit(Path("mine.mod"), old, new)
    return pm.audit("mine.mod", **FIRM)


def test_the_big_m_that_is_named_is_enough_and_no_less_is():
    found = changed(("M default 1000", "M default 150"))
    assert found.enough == {"c_line_d[l13]": 164} and "line 27: c_line_d has 150, and 164 is enough" in str(found)
    assert [changed(("M default 1000", f"M default {m}")).verdict for m in (164, 163)] == ["sound", "cuts_off"]


def test_a_bound_on_a_dual_is_a_big_m_too():
    assert changed(("var mu {L} >= 0", "var mu {L} >= 0, <= 100")).enough == {"mu[l13]": 164}


def test_a_rent_that_is_left_out_is_named():
    found = changed((" - sum {l in L} fmax[l] * mu[l]", ""))
    assert (found.verdict, found.rows) == ("overstates", ["line[l13]"])


def test_a_model_with_both_faults_is_told_of_both():
    Path("mine.mod").write_text(
        (STYLES / "milp_missing_pair.mod").read_text().replace("M default 1000", "M default 150")
    )
    found = pm.audit("mine.mod", **FIRM)
    assert found.verdict == "overstates" and "cuts off" in str(found) and "164 is enough" in str(found)


def test_a_limit_of_the_market_that_is_left_out_is_named():
    found = changed(
        ("s.t. q_up {d in D}: q[d] <= dmax[d];", ""), ("s.t. c_qu_p", "#"), ("- sum {d in D} dmax[d] * qu[d]", "")
    )
    assert found.verdict == "overstates" and "q_up[d1]" in found.rows


def test_data_may_hold_what_only_one_of_the_models_declares():
    Path("m.dat").write_text("param M := 150;")
    assert pm.audit(STYLES / "milp_ok.mod", **FIRM | {"data": [FIRM["data"], "m.dat"]}).claimed == 2900


def test_a_model_must_keep_the_markets_names():
    Path("mine.mod").write_text(re.sub(r"\bq\b", "load", (STYLES / "milp_ok.mod").read_text()))
    with pytest.raises(pm.InputError, match="mine.mod: it has no variable q"):
        pm.audit("mine.mod", **FIRM)


def test_with_no_time_nothing_is_claimed():
    found = pm.audit(STYLES / "milp_ok.mod", time_limit=1e-3, **FIRM)
    assert (found.verdict, found.passed, found.proved) == ("unproved", False, None)


def as_by_hand(path, company):
    """The derived MILP under other names, with one guessed big-M for all pairs."""
    files = pm.render(path, form="bigm", company=company)
    model = re.sub(r"(_(?:slack|dual)_m .*)default 0", r"\1default 1000", files["model.mod"])
    data = re.sub(r"param : \w+_slack_m [^;]*;", "", files["data.dat"])
    return [re.sub(r"\b(\w+?)_(dual|binds)", r"\2_of_\1", text) for text in (model, data)]


def with_a_mistake(model, chance):
    kinds = {
        "small": (r"(?<=_dual_m )(.*)default 1000", rf"\1default {chance.choice([3, 10, 25])}"),
        "no pair": (r"subject to \w+_slack_off[^;]*;", ""),
        "sign": (r"(?m)^  \+(?= .*dual_of.*# From)", "  -"),
        "no rent": (r"(?m)^  [-+] .*# The rent of.*$", ""),
    }
    pattern, new = kinds[chance.choice(list(kinds))]
    found = chance.choice(list(re.finditer(pattern, model)))
    return model[: found.start()] + found.expand(new) + model[found.end() :]


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(2, 16))
def test_every_mistake_that_changes_the_optimum_is_caught_and_no_sound_model_is_blamed(seed):
    path, chance = STYLES / f"{NAMES[seed % len(NAMES)]}.mod", random.Random(seed)
    company = path.read_text().splitlines()[0].removeprefix("# company: ").split(" | ")
    model, data = as_by_hand(path, company)
    true = optimum_of({"model.mod": model, "data.dat": data})
    for text in [model, *(with_a_mistake(model, chance) for _ in range(4))]:
        Path("mine.mod").write_text(text + data)
        found = pm.audit("mine.mod", market=path, company=company)
        its = solve_mip(translate(Problem("", Rendered(text, (), ()), data)), 1e-7, Deadline())
        optimum = its.bound if its.status == "optimal" else -1e9
        assert found.proved == pytest.approx(true, rel=1e-5)
        if abs(optimum - true) > 1e-4 * abs(true):
            assert found.verdict in (["overstates"] if optimum > true else ["cuts_off", "overstates"]), text
            assert found.rows or found.verdict == "overstates"
        else:
            assert found.verdict == "sound" or (text != model and found.verdict == "overstates" and found.rows)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["tight", "bigm", "mpec"])
def test_a_results_edited_model_is_audited_as_it_now_stands(form):
    solve("three-bus", form=form, out="result")
    model = Path("result/model.mod")
    model.write_text("# A remark.\n" + model.read_text())
    assert "verdict is sound" in pm.audit("result").checks[-1].where and pm.audit("result").passed
    edit(model, "  - sum {(t,u,b) in SUPPLY} supply_price", "  + sum {(t,u,b) in SUPPLY} supply_price")
    (failure,) = pm.audit("result").failures
    assert failure.name == "model.mod as edited" and "verdict is overstates" in failure.where


def test_the_same_holds_for_a_market_in_ampl():
    solve(POOL, data=FIRM["data"], company=FIRM["company"], out="result")
    edit(Path("result/model.mod"), "<= (if line_binds_dual_m[l] > 0 then line_binds_dual_m[l]", "<= (if 1 > 0 then 150")
    assert "line_binds_dual_off has 150, and 164 is enough" in pm.audit("result").failures[0].where


def judged(folder, mine="mine.mod", **options):
    place = FAULTS / "audit" / folder
    return pm.audit(place / mine, market=place / "market.mod", **options)


@pytest.mark.parametrize(
    ("folder", "mine", "options", "verdict"),
    [
        ("negative-rivals", "mine.mod", {"company": "p", "offer_floor": 0, "offer_cap": 50}, "sound"),
        ("negative-rivals", "mine_no_cap.mod", {"company": "p", "offer_cap": 50}, "overstates"),
        ("total-of-blocks", "mine.mod", {"company": ["blk", "P"], "offer_floor": 0, "offer_cap": 100}, "sound"),
    ],
)
def test_the_verdict_does_not_depend_on_the_markets_style(folder, mine, options, verdict):
    assert judged(folder, mine, **options).verdict == verdict


@pytest.mark.parametrize("row", ["mu[l] / M <= zmu[l]", "mu[l] <= M * zmu[l]", "1e-9 * mu[l] - zmu[l] <= 0"])
def test_a_huge_big_m_is_treated_exactly_and_called_unsafe(row):
    place = FAULTS / "audit" / "divided-big-m"
    Path("mine.mod").write_text((place / "mine.mod").read_text().replace("mu[l] / M <= zmu[l]", row))
    found = pm.audit("mine.mod", market=place / "market.mod", data=place / "market.dat", company="{g in FIRM} p[g]")
    assert (found.verdict, found.claimed) == ("sound", 3250)
    assert "unsafe in a solver" in found.findings[0] and "c_line_d" in found.findings[0]


def test_only_the_family_whose_loss_gives_the_true_optimum_is_blamed():
    found = judged("markup", company="p")
    assert (found.verdict, found.rows) == ("cuts_off", ["markup"])


def test_one_offer_for_two_scenarios_is_another_problem_and_no_mistake():
    found = judged("one-offer", company="p")
    assert (found.claimed, found.rows) == (1800, [])
    assert "more restricted than those of --company, since offer" in str(found)


def test_the_audit_of_an_edited_file_keeps_to_the_time_limit(monkeypatch):
    pm.solve("three-bus", engine="embedded", out="result")
    Path("result/model.mod").write_text("# Edited.\n" + Path("result/model.mod").read_text())
    given, judge = [], verdicts.verdict_on
    monkeypatch.setattr(verdicts, "verdict_on", lambda *args: given.append(args[2].remaining) or judge(*args))
    assert pm.audit("result", time_limit=20).passed
    assert 0 < given[0] <= 20
