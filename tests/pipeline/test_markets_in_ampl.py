"""Markets that a modeler wrote in AMPL: solved, cleared, rendered and described."""

import json
import random
from pathlib import Path

import numpy as np
import pytest
from builders import EXAMPLES, ROOT, edit, optimum_of, seeds, slow_but, solve
from random_markets import ADDITIONS, KINDS, in_other_units, random_case, with_additions
from scipy import sparse
from scipy.optimize import linprog

import pricemaker as pm
from pricemaker.ampl.scripts import conditions
from pricemaker.pipeline.scripts import InAmpl, market_at

STYLES = ROOT / "tests" / "in_ampl"
NAMES = ["angles", "shift-factors", "store", "reserve", "rival-store"]
POOL = EXAMPLES / "in-ampl" / "market.mod"
FIRM = {"data": POOL.with_suffix(".dat"), "company": "{g in FIRM} p[g]"}


def style(name):
    """Its first line names the company."""
    path = STYLES / f"{name}.mod"
    return path, {"company": path.read_text().splitlines()[0].removeprefix("# company: ").split(" | ")}


def by_brute_force(path, company, tries=1000, restarts=5):
    """Offers drawn near the costs and prices seen so far, each cleared by SciPy. It shares only the matrix."""
    market = market_at(path, InAmpl(company=company)).conditions.market
    lp, own, chance = market.matrix, market.own, random.Random(0)
    is_shared = abs(np.delete(lp.a.toarray(), own, axis=1)).sum(axis=1) > 0
    equal, upper = lp.row_low == lp.row_high, np.isinf(lp.row_low)
    limits = ~equal & np.isfinite(np.where(upper, lp.row_high, lp.row_low))
    signs = np.where(upper, 1.0, -1.0)[limits]
    a_ub, b_ub = sparse.diags(signs) @ lp.a[limits], signs * np.where(upper, lp.row_high, lp.row_low)[limits]

    def earned(asks):
        cost, y = lp.cost.copy(), np.zeros(len(equal))
        cost[own] = asks
        found = linprog(cost, a_ub, b_ub, lp.a[equal], lp.row_low[equal], np.c_[lp.low, lp.high])
        y[equal], y[limits] = found.eqlin.marginals, signs * found.ineqlin.marginals
        return ((y * is_shared) @ lp.a - lp.cost)[own] @ found.x[own]

    def climbed(asks):
        best = earned(asks)
        for _ in range(tries):
            trial, price = asks.copy(), chance.choice([chance.choice(prices), chance.uniform(prices[0], prices[-1])])
            for at in chance.sample(range(len(own)), min(len(own), chance.choice([1, 1, 2]))):
                trial[at] = chance.choice([price, price, trial[at] * chance.gauss(1, 0.02)])
            if (profit := earned(trial)) >= best:
                asks, best = trial, profit
        return best

    prices = np.unique(np.r_[lp.cost, -lp.cost]) * (1 - 1e-6)
    return max(map(climbed, [lp.cost[own], *(np.array(chance.choices(prices, k=len(own))) for _ in range(restarts))]))


@pytest.mark.parametrize("form", ["tight", "bigm", "mpec"])
def test_the_pool(form):
    result = solve(POOL, form=form, **FIRM)
    assert (result.status, result.profit, result.truthful_profit) == ("optimal", 3250, 2200)
    assert result.offers.to_numpy().tolist() == [["p", "s1", 80, 48.99], ["p", "s2", 10, 89.99]]
    assert result.payments.to_numpy().tolist() == [["energy", "", 90, 90, 8100], ["line", "l13", 164, -20, -3280]]
    assert result.variables["line_dual"].to_dict("list") == {"l": ["l13"], "value": [164]}


def test_from_the_command_line_to_an_audited_folder(run):
    options = ["--data", FIRM["data"], "--company", FIRM["company"]]
    assert json.loads(run("solve", POOL, *options, "--json").stdout)["profit"] == 3250
    assert "The audit passed" in run("audit", "out/market").stdout
    assert "3,249.50" in run("clear", POOL, *options, "--offers", "out/market").stdout
    assert "line_binds" in run("describe", POOL, *options).stdout
    assert "5 variables and 12 constraints" in run("check", POOL, *options).stdout
    assert "needs a case" in run("report", "out/market", code=2).output
    edit(Path("out/market/variables/p.csv"), "80", "79")
    assert "primal feasibility" in run("audit", "out/market", code=1).stdout.splitlines()[-1]


@pytest.mark.parametrize("name", NAMES)
def test_each_style_is_proved_and_its_files_have_that_optimum(name):
    path, given = style(name)
    result = solve(path, **given)
    assert (result.status, set(result.big_m["origin"])) == ("optimal", {"proved"})
    assert result.profit > result.truthful_profit + 1 and result.summary["checks_skipped"] == 0
    assert optimum_of(result.files) == pytest.approx(result.profit, rel=1e-4)
    assert pm.clear(path, result.offers, **given).profit >= result.guaranteed_profit > 0.995 * result.profit


@pytest.mark.parametrize("name", slow_but(NAMES))
def test_each_style_agrees_with_brute_force(name):
    path, given = style(name)
    profit = solve(path, **given).profit
    assert 0.99 * profit <= by_brute_force(path, given["company"]) <= profit * (1 + 1e-6)


@pytest.mark.parametrize("name", slow_but(NAMES, "reserve"))
def test_under_a_floor_and_a_cap_the_search_agrees_with_branching_on_the_pairs(name):
    path, given = style(name)
    given |= {"offer_floor": 0, "offer_cap": 12 if name == "shift-factors" else 40}
    found, alone = solve(path, **given), pm.render(path, form="mpec", **given)
    Path("mpec.mod").write_text(alone["model.mod"] + alone["data.dat"])
    verdict = pm.audit("mpec.mod", market=path, **given)
    assert (found.status, verdict.verdict, verdict.claimed) == (
        "optimal",
        "sound",
        pytest.approx(found.profit, rel=1e-4),
    )
    assert found.offers["price"].between(0, given["offer_cap"]).all()


def test_the_market_form_of_a_case_is_a_market_in_ampl():
    pm.render("three-bus", form="market", out="files")
    result = solve("files/model.mod", data="files/data.dat", company="{(t,u,b) in OWN_SUPPLY} output[t,u,b]")
    assert (result.status, result.profit) == ("optimal", pytest.approx(9400))


def test_a_variable_in_no_row_and_names_that_we_would_derive_do_no_harm():
    Path("m.mod").write_text(
        POOL.read_text() + "var lone >= 1, <= 4; param p_offer := 1; param profit := 2; set line_dual := {1};"
    )
    result = solve("m.mod", **FIRM)
    assert (result.profit, optimum_of(result.files)) == (3250, pytest.approx(3250))
    assert result.variables["line_dual_"]["value"].item() == 164


def test_offers_as_a_spreadsheet_saves_them():
    Path("offers.csv").write_text("Our offers\nVariable;Subscripts;Quantity;Price\np;s1;80,0;48,99\np;s2;10;89,99\n")
    assert pm.clear(POOL, "offers.csv", **FIRM).profit == pytest.approx(3249.5)


def test_a_pivotal_company_needs_a_cap():
    text = "var a >= 0, <= 10; var b >= 0, <= 6; minimize c: 2 * a + 5 * b; s.t. d: a + b = 9;"
    Path("m.mod").write_text(text)
    with pytest.raises(pm.InputError, match="no limit.*offer_cap"):
        solve("m.mod", company="a")
    result = solve("m.mod", company="a", offer_cap=50)
    assert (result.status, result.profit, optimum_of(result.files)) == ("optimal", 3 * 48, pytest.approx(3 * 48))


def test_prices_that_no_rent_limits_are_assumed_in_the_files_and_not_in_the_bound():
    Path("m.mod").write_text("var a >= 0, <= 10; var d >= 0, <= 6; maximize w: 30 * d - 2 * a; s.t. b: a = d;")
    result = solve("m.mod", company="a")
    assert (result.status, result.profit) == ("optimal", 6 * 28)
    assert "assumed" in set(result.big_m["origin"]) and "ASSUMED" in result.files["model.mod"]


def test_a_wrong_derivation_fails_the_audit(monkeypatch):
    monkeypatch.setattr(conditions.Conditions, "_holds_others", lambda *_: conditions.ALWAYS)
    with pytest.raises(pm.SolveError, match="the profit is not the welfare less the rents"):
        solve(POOL, **FIRM)


def test_no_command_is_run_or_passed_on():
    commands = """
        option solver cplex; shell 'touch ran'; printf "x; y" > "ran"; table t OUT "CSV" "ran": g;
        solve; data /etc/passwd; let ask['s1'] := 0; for {g in G} { display p[g] > ran; } write gran;"""
    Path("m.mod").write_text(POOL.read_text() + commands)
    result = solve("m.mod", out="result", **FIRM)
    assert result.profit == 3250 and not list(Path().glob("ran*"))
    assert "not run: option (line 20), shell (line 20)" in result.summary["notes"][0]
    assert not any(word in path.read_text() for path in Path("result").rglob("*.mod") for word in ("touch", "passwd"))


@pytest.mark.parametrize(
    ("added", "message"),
    [
        ("s.t. x: p['s1'] * q['d1'] <= 5;", r"m.mod, line 19: p\[s1\] \* q\[d1\] is not linear"),
        ("var on binary; s.t. x: p['r1'] <= 90 * on;", 'line 19: the variable on is "binary"'),
        ("s.t. x: p['r1'] >= 1000;", r"line \d+: the market is infeasible.*(x|p_up\[r1\])"),
        ("s.t. x: p['zz'] >= 1;", r"line 19: p\[zz\] is out of its domain, in x. p is declared over \{G\}"),
        ("include other.mod;", 'line 19: there is no file "other.mod"'),
        ("param z; s.t. x: p['r1'] <= z;", "line 19: no value for z, in x. Give it .* --data"),
        ("s.t. x: p['r1'] <= 5", "line 19: this statement has no semicolon"),
        ("/* s.t. x", "line 19: this comment is never closed"),
        ("var p;", "line 19: p is already declared, at m.mod, line 8"),
        ("param n := 10^9; var w {1..n};", "line 19: 1e.09 members are too many, in w"),
        ("set A := 1..9000; s.t. x {A, A}: p['r1'] >= 0;", "line 19: 8.1e.07 members are too many, in x"),
        ("s.t. x: " + "-(" * 5000 + "p['r1']" + ")" * 5000 + " <= 5;", "line 19: this is nested more than 200 deep"),
    ],
    ids=lambda text: text[:20],
)
def test_what_is_no_linear_market_is_named_with_its_line(added, message):
    Path("m.mod").write_text(POOL.read_text() + added)
    with pytest.raises(pm.InputError, match=message):
        solve("m.mod", **FIRM)


def test_an_unbounded_market_names_its_variables():
    Path("m.mod").write_text(POOL.read_text().replace("s.t. p_lo", "#").replace("s.t. p_up", "#"))
    with pytest.raises(pm.InputError, match=r"m.mod, line 8: the market is unbounded, since p\["):
        solve("m.mod", **FIRM)


def test_a_model_that_only_its_data_make_too_large_is_stopped():
    Path("m.mod").write_text(POOL.read_text() + "param n := card(G) * 10^8; s.t. x: sum {1..n} p['r1'] >= 0;")
    with pytest.raises(pm.InputError, match="m.mod, line 19: 4e.08 members are too many"):
        solve("m.mod", **FIRM)


@pytest.mark.parametrize(
    ("company", "message"),
    [
        (None, "name the company's variables"),
        ("pp", 'no variable of market.mod.*Did you mean "p"'),
        ("{g in FIRM: g = 'x'} p[g]", "names no member of p"),
        ("{g in FIRMS} p[g]", "--company .*: FIRMS is not declared"),
        ("p['s1',1]", "p must have 1 subscripts"),
        ("p; shell 'x'", "cannot be read"),
        ("p, q", "nothing pays it"),
    ],
)
def test_a_company_that_names_nothing_useful(company, message):
    with pytest.raises(pm.InputError, match=message):
        solve(POOL, data=FIRM["data"], company=company)


def test_options_of_cases_and_of_ampl_do_not_mix():
    with pytest.raises(pm.InputError, match="offer_cap: it goes with a market in AMPL"):
        solve("three-bus", offer_cap=50)
    with pytest.raises(pm.InputError, match="big_m: it goes with a case"):
        solve(POOL, big_m=50, **FIRM)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*seeds(2, 20), *slow_but([51])])
def test_a_random_case_and_its_market_form_have_one_optimum(seed):
    chance = random.Random(seed)
    case = random_case(chance.choice(KINDS), seed) if seed % 2 else with_additions(chance.choice(ADDITIONS), seed)
    case = case.replace(contracts=None, units=case.units.assign(energy_limit=np.nan))
    case = in_other_units(case, chance.choice([1, 0.02, 150]), chance.choice([1, 0.01, 1000]))
    files = pm.render(case.replace(offer_floor=None, offer_cap=None), form="market", out="files")
    limits = {"offer_floor": case.offer_floor, "offer_cap": case.offer_cap, "time_limit": 30}
    in_ampl = solve("files/model.mod", data="files/data.dat", company="{(t,u,b) in OWN_SUPPLY} output[t,u,b]", **limits)
    assert "OWN_SUPPLY" in files["model.mod"] and in_ampl.status == "optimal"
    assert in_ampl.profit * case.period_hours == pytest.approx(solve(case).profit, rel=2e-4, abs=1e-6)
