"""`--company` means one thing, whatever the style in which a market is written."""

import json
import math
from pathlib import Path

import pytest
from builders import FAULTS, ROOT, optimum_of, seeds, solve
from styles import faults_in

import pricemaker as pm

COMPANY = FAULTS / "company"
BLOCKS = "{g in FIRM} p[g]"


def written(text):
    Path("m.mod").write_text(text)
    return "m.mod"


@pytest.mark.parametrize(
    ("file", "options", "profit"),
    [
        ("negative-rivals", {"company": "p", "offer_cap": 50}, 2800),
        ("negative-rivals", {"company": "p", "offer_floor": 0}, 5600),
        ("total-of-blocks", {"company": ["blk", "P"], "offer_cap": 100}, 3600),
        ("total-of-blocks", {"company": "P", "offer_cap": 100}, 3600),
        ("total-of-blocks", {"company": "blk", "offer_cap": 100}, 3600),
        ("cost-variable", {"company": "p", "offer_floor": 0, "offer_cap": 100}, 3600),
        ("fuel", {"company": ["p", "fuel"]}, 3200),
        ("fuel", {"company": "p"}, 3200),
        ("fuel", {"company": ["p", "fuel"], "offer_cap": 50}, 1600),
        ("investment", {"company": ["x", "p"]}, 50),
        ("investment", {"company": "p"}, 50),
        ("blocks-not-named", {"company": BLOCKS}, 3300),
    ],
)
def test_the_profit_its_files_and_its_offers(file, options, profit):
    path = COMPANY / f"{file}.mod"
    result = solve(path, out="result", **options)
    assert (result.status, result.profit) == ("optimal", pytest.approx(profit))
    assert optimum_of(result.files) == pytest.approx(profit)
    assert profit >= pm.clear(path, result.offers, **options).profit >= result.guaranteed_profit >= profit - 1
    assert pm.audit("result").passed


@pytest.mark.parametrize("seed", seeds(4, 60))
def test_every_style_has_the_same_profit(seed):
    assert list(faults_in(seed)) == []


def test_what_was_understood_comes_first(run):
    options = COMPANY / "blocks-not-named.mod", "--company", BLOCKS
    said = [
        "The company sells: p[own].",
        "It is paid the prices of: bal.",
        "Its other variables, which carry no offer: x (2).",
        "Its own limits: total[own].",
        "These serve only the company, and are taken as its own: x.",
    ]
    assert run("check", *options).stdout.splitlines()[:5] == said
    solved = run("solve", *options, "--json")
    assert solved.stderr.splitlines()[:5] == json.loads(solved.stdout)["understood"] == said


def test_a_side_in_doubt_is_asked_for_only_where_it_matters():
    """These are three subsidised generators under a fixed load, or three buyers of a fixed supply."""
    path = written(
        "var a >= 0, <= 60; var b >= 0, <= 70; var c >= 0, <= 70;"
        "minimize cost: -30 * a - 20 * b - 5 * c; s.t. balance: a + b + c = 100;"
    )
    assert solve(path, company="a").profit == 750
    with pytest.raises(pm.InputError, match="sells or buys a.*--sells or --buys"):
        solve(path, company="a", offer_floor=-10)
    assert solve(path, sells="a", offer_floor=-10).profit == 750  # 30 MW at -5
    assert solve(path, sells="a", offer_cap=-10).profit == 600  # it must undercut c, and so sells 30 MW at -10
    assert solve(path, buys="a", offer_floor=15).profit == 600  # a bid of 15 buys 30 MW, and one of 20 all 60
    with pytest.raises(pm.InputError, match="a is named by --sells too"):
        solve(path, sells="a", buys="a")


def test_a_bid_under_a_floor_covers_all_that_the_company_can_buy():
    path = written(
        "var q >= 0, <= 50; var d >= 0, <= 60; var g >= 0, <= 70; var h >= 0, <= 90;"
        "minimize cost: 10 * g + 55 * h - 60 * q - 90 * d; s.t. balance: g + h = q + d;"
    )
    result = solve(path, company="q", offer_floor=20)
    assert (result.profit, result.offers["quantity"].sum()) == (10 * (60 - 20), -50)


def test_parts_that_could_be_the_market_are_named():
    path = written(
        "var x >= 0, <= 50; var p >= 0; var q >= 0, <= 30; minimize c: 10 * x - 90 * q;"
        "s.t. total: p = x; s.t. balance: p = q;"
    )
    with pytest.raises(pm.InputError, match="cannot be told whose these are: x, q"):
        solve(path, company="p")
    assert solve(path, company=["p", "x"]).profit == 30 * 80


def test_a_stores_level_is_the_companys_and_a_rival_in_a_second_market_is_not():
    path = written(
        "set T := 1..2; param dear {t in T} := if t = 1 then 10 else 50;"
        "var ch {T} >= 0, <= 20; var dis {T} >= 0, <= 20; var level {0..2} >= 0, <= 15; var g {T} >= 0, <= 200;"
        "var boiler >= 0; minimize c: sum {t in T} dear[t] * g[t] + 7 * boiler;"
        "s.t. start: level[0] = 5; s.t. keep {t in T}: level[t] = level[t-1] + ch[t] - dis[t];"
        "s.t. balance {t in T}: g[t] + dis[t] - ch[t] = 100; s.t. heat: dis[2] + boiler = 40;"
    )
    result = solve(path, company=["ch", "dis"])
    assert set(result.payments["constraint"]) == {"balance", "heat"}
    assert result.profit == 15 * 50 - 10 * 10 + 20 * 7  # it also passes 5 MW through in the second hour


def test_an_import_at_a_fixed_price_is_no_definition():
    path = written("var p >= 0, <= 80; var bought; minimize c: 10 * p + 40 * bought; s.t. balance: p + bought = 50;")
    result = solve(path, company="p")
    assert (result.profit, result.offers["variable"].tolist()) == (80 * 30, ["p"])


def test_costs_that_are_defined_in_turn_and_by_period():
    text = (
        "set T := 1..2; var p {T} >= 0, <= 100; var r {T} >= 0, <= 60; var hourly {T} >= 0; var z;"
        "minimize obj: z; param c := 30; s.t. all_told: 0 = z - sum {t in T} hourly[t];"
        "s.t. each {t in T}: 10 * p[t] + c * r[t] = hourly[t]; s.t. balance {t in T}: p[t] + r[t] = 100;"
    )
    result = solve(written(text), company="p", offer_floor=0, offer_cap=100)
    assert result.profit == optimum_of(result.files) == 7200
    with pytest.raises(pm.InputError, match="z is defined by all_told.*Take that bound away"):
        solve(written(text.replace("var z;", "var z <= 1e6;")), company="p", offer_cap=100)


def test_at_cost_moves_the_blocks_behind_a_total_inside_the_cap():
    """The second block costs 20, and under a cap of 15 it sets that price."""
    cleared = pm.clear(COMPANY / "total-of-blocks.mod", company="P", offer_cap=15)
    assert cleared.profit == 100 * 15 - 50 * 10 - 50 * 20


def test_where_a_tie_decides_both_figures_lead(run):
    """At 40 MW the row `least` binds and may take any price, so no offers are sure of more than the rival's 30."""
    path = COMPANY / "forced-quantity.mod"
    lines = [" ".join(line.split()) for line in run("solve", path, "--company", "p").stdout.splitlines()]
    assert lines[lines.index("Profit 3,200.00") + 1] == "if ties go against it 799.99"
    assert pm.clear(path, "out/forced-quantity", company="p").profit == pytest.approx(3199.6)


@pytest.mark.parametrize("form", ["tight", "bigm", "mpec"])
def test_a_profit_with_no_limit_is_refused_with_the_remedy_that_is_left(form):
    for command in (solve, pm.render):
        with pytest.raises(pm.InputError, match="no limit.*offer_floor") as refusal:
            command(COMPANY / "two-towns.mod", company="x", offer_cap=100, form=form)
        assert "offer_cap" not in str(refusal.value)
        with pytest.raises(pm.InputError, match="no limit.*offer_cap"):
            command(COMPANY / "pivotal.mod", company="p", form=form)


def test_with_a_floor_too_the_two_towns_have_an_optimum(claims):
    result = solve(COMPANY / "two-towns.mod", company="x", offer_floor=0, offer_cap=100)
    assert result.status == "optimal" and result.profit == pytest.approx(optimum_of(result.files))
    assert min(claim.bound for claim in claims if math.isfinite(claim.bound)) > 0


def test_no_two_files_differ_in_letter_case_alone_and_none_is_a_device():
    result = solve(COMPANY / "p-and-P.mod", company="p['a']", out="result")
    names = [path.name.lower() for path in Path("result/variables").iterdir()]
    assert len(set(names)) == len(names) == len(result.variables) and "aux.csv" not in names
    stored = pm.load_result("result").variables
    assert all(stored[name].equals(result.variables[name]) for name in ("p", "P", "aux"))


def test_results_stored_by_an_earlier_release_open_and_are_audited():
    """The second took its generator for a buyer, so its profit holds and its offers do not."""
    assert pm.audit(ROOT / "tests" / "stored" / "in-ampl").passed
    mistaken = pm.load_result(ROOT / "tests" / "stored" / "in-ampl-cost-variable")
    assert (mistaken.profit, set(mistaken.variables) >= {"z", "def_cost_dual"}) == (3200, True)
    assert [check.name for check in pm.audit(mistaken).failures] == ["offers.csv and guaranteed profit"]
