"""A market in AMPL whose company has integer variables."""

import itertools
import random
from pathlib import Path

import pandas as pd
import pytest
from builders import optimum_of, seeds, solve

import pricemaker as pm

MODEL = """set G; set FIRM within G; set T := 1..2;
param size {G}; param least {G} default 0; param cost {G}; param idle {G} default 0; param start default 0;
param load {T};
var p {g in G, T} >= 0, <= size[g];
var on {FIRM, T} binary;
var starts {FIRM} >= 0;
minimize total: sum {g in G, t in T} cost[g] * p[g,t]
    + sum {g in FIRM} (start * starts[g] + sum {t in T} idle[g] * on[g,t]);
s.t. balance {t in T}: sum {g in G} p[g,t] = load[t];
s.t. most {g in FIRM, t in T}: p[g,t] <= size[g] * on[g,t];
s.t. stable {g in FIRM, t in T}: p[g,t] >= least[g] * on[g,t];
s.t. started {g in FIRM}: starts[g] >= on[g,2] - on[g,1];
"""
DATA = """data; set FIRM := a; param load := 1 100  2 100;
param : G : size least cost idle := a 80 60 10 100  r 50 . 20 .  z 200 . 50 .;
"""
FIRM = ["{g in FIRM, t in T} p[g,t]", "on", "starts"]


def market(data=DATA, model=MODEL):
    Path("m.mod").write_text(model + data)
    return "m.mod"


def test_the_company_keeps_its_least_stable_output():
    # With fractions it would sell 50 MW at 50. It must sell 60 or more, so the price is 20 and it sells all.
    result = solve(market(), company=FIRM, out="result")
    assert (result.status, result.profit, result.truthful_profit) == ("optimal", 1400, 1400)
    assert "It fixes these integers before the market clears: on (2)." in result.summary["understood"]
    assert pm.audit("result").passed and "on_stationarity" not in result.files["model.mod"]
    assert pm.clear("m.mod", "result", company=FIRM).profit == pytest.approx(1400)


@pytest.mark.parametrize("seed", seeds(6, 60))
def test_it_earns_the_most_of_all_commitments(seed):
    chance = random.Random(seed)
    pick = chance.randrange
    idle = {g: pick(0, 300) for g in "ab"}
    units = [f"{g} {pick(50, 90)} {pick(10, 50)} {pick(5, 25)} {idle[g]}" for g in "ab"]
    units += [f"r{at} {pick(20, 60)} . {pick(10, 45)} ." for at in range(3)]
    data = f"data; set FIRM := a b; param start := {pick(0, 400)}; param load := 1 {pick(60, 200)} 2 {pick(60, 200)};\n"
    data += f"param : G : size least cost idle := {'  '.join(units)}  z 300 . 70 .;\n"
    rules = {"offer_cap": 30.0} if seed % 3 == 2 else {}
    best = 0.0
    for pattern in itertools.product((0, 1), repeat=4):
        fixes = list(zip(itertools.product("ab", (1, 2)), pattern, strict=True))
        fixed = market(data + "model;" + "".join(f"fix on['{g}',{t}] := {on};" for (g, t), on in fixes))
        try:
            earned = solve(fixed, company=[FIRM[0], "starts"], gap=0, **rules).profit
            best = max(best, earned - sum(idle[g] * on for (g, _), on in fixes))
        except pm.InputError as error:
            assert "infeasible" in str(error)
    result = solve(market(data), company=FIRM, gap=1e-7, out="result", **rules)
    assert (result.status, result.profit) == ("optimal", pytest.approx(best, abs=0.01))
    assert pm.audit("result").passed and optimum_of(result.files) == pytest.approx(best, abs=0.01)
    assert pm.clear("m.mod", "result", company=FIRM, **rules).profit >= result.guaranteed_profit


def test_rivals_members_may_be_fixed_beside_the_companys():
    model = MODEL.replace("var on {FIRM, T}", "var on {G, T}").replace("most {g in FIRM", "most {g in G")
    market(DATA.replace("80 60", "80 40") + "model; fix {g in G diff FIRM, t in T} on[g,t] := 1;", model)
    result = solve("m.mod", company=["{g in FIRM, t in T} (p[g,t], on[g,t])", "starts"], out="result")
    assert result.profit == 2 * (50 * 40 - 100) == pytest.approx(optimum_of(result.files))
    assert pm.audit("result").passed


def test_an_integer_may_be_all_that_the_company_sells():
    model = """var n integer >= 0, <= 4; var r >= 0, <= 50; var z >= 0;
    minimize total: 200 * n + 20 * r + 50 * z; s.t. balance: 20 * n + r + z = 100;"""
    result = solve(market("", model), company="n", out="result")
    assert (result.profit, result.truthful_profit, result.guaranteed_profit) == (
        1600,
        800,
        pytest.approx(1600, abs=0.1),
    )
    assert pm.audit("result").passed


def test_a_fraction_that_would_be_pivotal_does_not_count():
    data = DATA.replace("  z 200 . 50 .", "")  # 50 MW are missing, and the plant cannot sell just those
    assert solve(market(data), company=FIRM).profit == 1400
    with pytest.raises(pm.InputError, match="no limit"):
        solve(market(data.replace("80 60", "80 40")), company=FIRM)


def test_a_fraction_in_a_stored_result_fails_its_audit():
    solve(market(), company=FIRM, out="result")
    path = Path("result/variables/on.csv")
    pd.read_csv(path).assign(value=0.99).to_csv(path, index=False)
    assert pm.audit("result").failures[0].name == "primal feasibility"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rows: rows.iloc[:-1], r"on\[a,2\] needs exactly one row"),
        (lambda rows: rows.assign(price=5.0), "leave its price empty"),
        (lambda rows: rows.assign(price=None), "Only an integer variable"),
        (lambda rows: rows.assign(quantity=0.5), "must be a whole number within its bounds"),
    ],
)
def test_offers_must_state_each_integer(change, message):
    offers = solve(market(), company=FIRM).offers
    with pytest.raises(pm.InputError, match=message):
        pm.clear("m.mod", change(offers), company=FIRM)


def test_an_integer_that_is_not_named_is_refused():
    with pytest.raises(pm.InputError, match="line 5: the variable on .* name the company's members with --company"):
        solve(market(), company=FIRM[0])
