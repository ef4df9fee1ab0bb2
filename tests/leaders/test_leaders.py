"""A stated leader gets its optimum, as proved, written and audited. What cannot be meant is refused."""

import json
import math
import re
from dataclasses import replace
from pathlib import Path

import amplpy
import pytest
from ampl_double import Script, double_for
from builders import EXAMPLES, edit, optimum_of, seeds, slow_but, solve
from glpk_reader import read_by_glpk
from random_leaders import drawn, solved

import pricemaker as pm
from pricemaker.engines.highs import solve_mip
from pricemaker.engines.scip import solve_with_scip
from pricemaker.pipeline.scripts import market_at
from pricemaker.runtime.deadline import Deadline

HERE = Path(__file__).parent
POOL = {"case": EXAMPLES / "leaders/market.mod", "data": EXAMPLES / "leaders/market.dat"}
OPTIMA = {
    "two-variables/leader": 102,
    "tariff/leader": 670.25,
    "quadratic/leader": 1395,
    "leaders/one-offer": 2435,
    "leaders/markup": 1540,
    "leaders/price-cap": 2404,
    "leaders/invest": 1580,
    "leaders/merchant-line": 1485,
    "leaders/carbon-tax": 50,
}
PROFIT = "maximize profit: sum {s in S, g in FIRM} chance[s] * (balance[s,zone[g]].dual - cost[g]) * p[s,g];"
ASK = "var ask {g in FIRM} >= 0, <= 150;"


def files(name):
    leader = (EXAMPLES if name.startswith("leaders/") else HERE) / f"{name}.mod"
    data = leader.with_name("market.dat")
    return leader.with_name("market.mod"), {"leader": leader, "data": data if data.exists() else None}


def in_the_pool(text, **options):
    Path("leader.mod").write_text(text)
    return solve(POOL["case"], data=options.pop("data", POOL["data"]), leader="leader.mod", **options)


def on(market, leader, **options):
    Path("market.mod").write_text(market)
    Path("leader.mod").write_text(leader)
    return solve("market.mod", leader="leader.mod", **options)


@pytest.mark.parametrize("name", OPTIMA)
def test_a_known_optimum_is_proved_and_the_written_milp_has_it(name):
    market, given = files(name)
    result = solve(market, **given, out="result")
    assert (result.status, result.summary["objective"]) == ("optimal", pytest.approx(OPTIMA[name]))
    assert pm.audit("result").passed and "ASSUMED" not in result.files["model.mod"]
    if name != "quadratic/leader":  # GLPK reads no squares
        milp = read_by_glpk(result.files["model.mod"], result.files["data.dat"])
        assert milp.objective(solve_mip(milp, 1e-9, Deadline()).x) == pytest.approx(OPTIMA[name])


@pytest.mark.parametrize("form", ["mpec", "bigm"])
@pytest.mark.parametrize("name", slow_but([*OPTIMA], "quadratic/leader", "leaders/carbon-tax"))
def test_each_form_is_sound_when_it_is_read_back_as_a_users_own(name, form):
    market, given = files(name)
    result = solve(market, **given, form=form)
    Path("mine.mod").write_text(f"{result.files['model.mod']}\ndata;\n{result.files['data.dat']}")
    Path("market.run").write_text(market.read_text() + (f"data;\n{given['data'].read_text()}" if given["data"] else ""))
    verdict = pm.audit("mine.mod", market="market.run", leader=given["leader"])
    assert (verdict.verdict, verdict.claimed) == ("sound", pytest.approx(OPTIMA[name], rel=1e-5))


@pytest.mark.parametrize("seed", seeds(12, 150))
def test_a_random_leader_gets_what_enumeration_gives(seed):
    assert solved(drawn(seed), Path()) == pytest.approx(drawn(seed).best(), abs=1e-4)


@pytest.mark.parametrize("seed", seeds(3, 25))
def test_a_planted_mistake_that_moves_the_optimum_is_found(seed):
    problem = next(each for each in map(drawn, range(10 * seed, 10**4)) if math.isfinite(each.best()))
    market, leader = problem.write(Path())
    written = solve(market, leader=leader).files
    model, sense = written["model.mod"], -1 if problem.minimises else 1
    pair = re.findall(r"subject to \w+_dual_off[^;]*;", model)[seed % 4]
    for mistake in (model.replace(pair, ""), model.replace(pair, pair.replace("<=", "<= 0.001 *"))):
        assert mistake != model
        Path("mine.mod").write_text(f"{mistake}\ndata;\n{written['data.dat']}")
        verdict = pm.audit("mine.mod", market=market, leader=leader)
        gain = -math.inf if verdict.claimed is None else sense * verdict.claimed
        if verdict.claimed is not None:
            assert verdict.claimed == pytest.approx(optimum_of(written | {"model.mod": mistake}), abs=1e-2)
        if abs(gain - problem.best()) > 1e-2:
            assert verdict.verdict == "overstates" or (verdict.verdict == "cuts_off" and gain < problem.best())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("leader", "data", "objective"),
    [("one-offer", "six-bus-1", 83100.88), ("one-offer", "rts24-1", 575335.72), ("store", "rts24-1", 19410.79)],
)
def test_a_day_is_proved_by_the_search_that_knows_its_form(leader, data, objective):
    result = solve(HERE / "day/market.mod", data=HERE / f"day/{data}.dat", leader=HERE / f"day/{leader}.mod")
    assert (result.status, result.profit) == ("optimal", pytest.approx(objective, abs=0.01))
    assert "scip" not in str(result.summary["solved_by"])


def test_every_command_takes_a_leader(run):
    market, given = files("leaders/invest")
    words = [market, "--data", given["data"], "--leader", given["leader"]]
    assert "Its own variables: sets (2)" in run("check", *words).stdout
    assert "1,580.00" in run("solve", *words, "--out", "result").stdout
    assert json.loads(run("clear", *words, "--offers", "result", "--json").stdout)["objective"] == pytest.approx(1580)
    assert "p_stationarity" in run("describe", *words).stdout
    run("render", *words, "--form", "bigm", "--out", "rendered")
    written = {name: Path("rendered", name).read_text() for name in ("model.mod", "data.dat")}
    assert optimum_of(written) == pytest.approx(1580)
    run("audit", "result")


def test_decisions_that_break_the_leaders_limits_are_not_cleared():
    result = in_the_pool(ASK + PROFIT)
    with pytest.raises(pm.InputError, match="markup"):
        pm.clear(POOL["case"], result, data=POOL["data"], leader=EXAMPLES / "leaders/markup.mod")


@pytest.mark.parametrize("table", ["ask", "p", "balance_dual"])
def test_the_audit_finds_a_changed_table(table):
    in_the_pool(ASK + PROFIT, out="result")
    path = Path(f"result/variables/{table}.csv")
    head, *rows = path.read_text().splitlines()
    path.write_text("\n".join([head, *(f"{row.rpartition(',')[0]},7" for row in rows)]))
    assert not pm.audit("result").passed


def test_the_audit_judges_an_edited_model():
    in_the_pool(ASK + PROFIT, out="result")
    edit(Path("result/model.mod"), "<= 150", "<= 20")
    assert not pm.audit("result").passed


def test_ampl_is_given_the_written_model(monkeypatch):
    monkeypatch.setattr(amplpy, "AMPL", double_for(script := Script()))
    result = in_the_pool(ASK + PROFIT, engine="ampl")
    assert (result.profit, result.summary["notes"]) == (pytest.approx(2435), []) and script.sessions


@pytest.mark.parametrize(
    ("text", "data"),
    [
        ("param markup; data; param markup := 2; model;", ""),
        ("param markup;", "param markup := 2;"),
        ("param markup := 2;", ""),
    ],
)
def test_a_leader_has_data_of_its_own(text, data):
    Path("more.dat").write_text(data)
    leader = f"{text} var ask {{g in FIRM}} >= 0, <= markup * cost[g]; {PROFIT}"
    assert in_the_pool(leader, data=[POOL["data"], "more.dat"], out="result").profit == pytest.approx(1540)
    assert pm.audit("result").passed


class TestASmallPool:
    """Three units of 10 MW at 1, 5 and 9 serve 25 MW."""

    MARKET = """set G := 1..3; param cost {g in G} default 4 * g - 3; param tax default 0; param load default 25;
        param asked {g in G} := cost[g] + tax;
        var p {G} >= 0, <= 10;
        minimize total: sum {g in G} asked[g] * p[g];
        s.t. balance: sum {g in G} p[g] = load;"""

    @pytest.mark.parametrize(
        ("leader", "objective"),
        [
            ("var tax >= 0, <= 3; maximize price: balance.dual;", 12),
            ("var tax >= 0, <= 3; maximize revenue: tax * sum {g in G} p[g];", 75),
            ("var tax >= 0, <= 3; minimize miss: (balance.dual - 10.5)^2 + 1;", 1),
            ("var tax >= 0, <= 3; maximize spent: total;", 180),
            ("var load >= 1, <= 29; maximize value: (8 - balance.dual) * load;", 70),
            ("var p {g in 1..1} >= 5.5; minimize low: p[1];", 5.5),
            ("var p {g in 1..1} integer, >= 5.5; minimize low: p[1];", 6),
            ("var p {g in 1..1} >= 6; maximize gain: (balance.dual - 1) * p[1];", 80),
            ("var cost {g in 3..3} >= 0, <= 2 * cost[g]; maximize price: balance.dual;", 18),
            ("var load >= 1, <= 29; var spare = 30 - load; s.t. r: spare >= 12; maximize most: load;", 18),
            (
                "var load >= 1, <= 29; var a >= 0; var b >= 0, <= 2; s.t. net: load = a - b;"
                "maximize value: (8 - balance.dual) * (a - b);",
                70,
            ),
        ],
    )
    def test_it_may_choose_and_want_many_things(self, leader, objective):
        result = on(self.MARKET, leader, out="result")
        assert (result.status, result.profit) == ("optimal", pytest.approx(objective, abs=1e-4))
        assert pm.audit("result").passed

    @pytest.mark.parametrize("sense", [1, -1])
    @pytest.mark.parametrize(
        ("row", "dual"),
        [("sum {g in G} p[g] >= load", 1), ("load <= sum {g in G} p[g] <= 99", 1), ("-sum {g in G} p[g] <= -load", -1)],
    )
    def test_a_dual_has_ampls_sign(self, row, dual, sense):
        market = self.MARKET.replace("sum {g in G} p[g] = load", row)
        market = market if sense > 0 else market.replace("minimize total: ", "maximize total: -")
        assert on(market, "var tax >= 1, <= 1; maximize o: balance.dual;").profit == pytest.approx(10 * dual * sense)

    def test_a_product_that_stays_is_named(self):
        result = on(self.MARKET, "var tax >= 0, <= 3; maximize o: tax * p[2];")
        assert (result.status, result.profit) == ("optimal", pytest.approx(30, abs=1e-3))
        assert "cannot be taken out" in result.summary["notes"][0]

    def test_the_worst_tie_is_given(self):
        result = on(self.MARKET, "var cost {g in 1..1} >= 0, <= 9; maximize o: cost[1] * p[1];")
        assert (result.profit, result.summary["worst_objective"]) == pytest.approx((90, 45))

    @pytest.mark.parametrize(
        ("leader", "message"),
        [
            ("var tax >= 0; maximize o: balance.dual;", "has no limit"),
            ("var tax >= 0; maximize o: tax^2;", "has no limit"),
            ("var tax integer, >= 0; maximize o: tax;", "has no limit"),
            ("var tax >= 4, <= 3; maximize o: tax;", "the problem is infeasible"),
            ("var loads; var tax >= 0, <= 1; maximize o: tax;", "has no loads.*Did you mean .?load"),
            ("var load >= 31; maximize o: load;", "the problem is infeasible"),
            ("var tax >= 0, <= 1; s.t. r: balance.dual <= 3; maximize o: tax;", "the problem is infeasible"),
            ("var taxes >= 0, <= 1; maximize o: taxes;", "does not depend on anything"),
            ("var tax >= 0;", "one objective"),
            ("param tax := 2; var load; maximize o: load;", "has the name tax already"),
            ("var cost {1..4}; maximize o: p[1];", r"has no cost\[4\]"),
            ("var tax >= 0; maximize o: balanse.dual;", "balanse"),
            ("var tax >= 0; maximize o: p[1].rc;", "only suffix is .dual"),
            ("var tax >= 0; s.t. r: tax * p[1] <= 3; maximize o: tax;", "not linear"),
            ("var tax >= 0; let tax := 1; maximize o: tax;", "no `let`"),
        ],
    )
    def test_what_has_no_answer_is_refused(self, leader, message):
        with pytest.raises(pm.InputError, match=message):
            on(self.MARKET, leader)

    @pytest.mark.parametrize("command", ["let load := 25 - tax;", "if asked[1] = 1 then let load := 5;"])
    def test_a_command_cannot_freeze_what_the_leader_moves(self, command):
        leader = "var tax >= 0, <= 3; maximize o: balance.dual;"
        assert on(f"{self.MARKET} let tax := tax + 1; let load := 15;", leader).profit == pytest.approx(8)
        with pytest.raises(pm.InputError, match="line 5: this command uses the value of"):
            on(self.MARKET + command, leader)

    def test_a_choice_cannot_be_a_coefficient_in_a_row(self):
        with pytest.raises(pm.InputError, match="line 5: .*not linear"):
            on(self.MARKET.replace("p[g] = load", "p[g] = load + tax * p[1]"), "var tax >= 0, <= 1; maximize o: tax;")


PUBLISHED = {
    "Bard 1998, example 5.1.1": (
        "var x; var y >= 0; minimize f: y; s.t. a: x + y >= 3; b: y <= 2*x; c: 2*x + y <= 12; d: 3*x - 2*y <= 4;",
        "var x >= 0; minimize F: x - 4*y;",
        -12,
    ),
    "Candler and Townsley 1982": (
        """var x {1..2}; var y {1..3} >= 0; minimize f: x[1] + 2*x[2] + y[1] + y[2] + 2*y[3];
        s.t. a: -y[1] + y[2] + y[3] <= 1; b: 2*x[1] - y[1] + 2*y[2] - y[3]/2 <= 1;
        c: 2*x[2] + 2*y[1] - y[2] - y[3]/2 <= 1;""",
        "var x {1..2} >= 0; minimize F: -8*x[1] - 4*x[2] + 4*y[1] - 40*y[2] - 4*y[3];",
        -29.2,
    ),
    "Shimizu and Aiyoshi 1981, example 1": (
        "var x; var y >= 0, <= 20; minimize f: (x + 2*y - 30)^2; s.t. a: x + y <= 20;",
        "var x >= 0, <= 15; s.t. c: y <= x; minimize F: x^2 + (y - 10)^2;",
        100,
    ),
    "Shimizu and Aiyoshi 1981, example 2": (
        "var x {1..2}; var y {1..2} >= 0, <= 10; minimize f: sum {i in 1..2} (x[i] - y[i])^2;",
        """var x {1..2}; s.t. a: x[1] + 2*x[2] >= 30; b: x[1] + x[2] <= 25; c: x[2] <= 15;
        minimize F: (x[1] - 30)^2 + (x[2] - 20)^2 - 20*y[1] + 20*y[2];""",
        225,
    ),
    "Bard 1988, example 1": (
        """var x; var y >= 0; minimize f: (y - 1)^2 - 1.5*x*y;
        s.t. a: 3*x - y >= 3; b: x - 0.5*y <= 4; c: x + y <= 7;""",
        "var x >= 0; minimize F: (x - 5)^2 + (2*y + 1)^2;",
        17,
    ),
    "Aiyoshi and Shimizu 1984": (
        """var x {1..2}; var y {1..2} >= -10, <= 20; minimize f: sum {i in 1..2} (y[i] - x[i] + 20)^2;
        s.t. a {i in 1..2}: x[i] - 2*y[i] >= 10;""",
        """var x {1..2} >= 0, <= 50; s.t. c: x[1] + x[2] + y[1] - 2*y[2] <= 40;
        minimize F: 2*x[1] + 2*x[2] - 3*y[1] - 3*y[2] - 60;""",
        0,
    ),
}


@pytest.mark.parametrize("source", PUBLISHED)
def test_a_published_bilevel_problem_gets_its_optimum(source):
    market, leader, objective = PUBLISHED[source]
    result = on(market, leader, out="result")
    assert (result.status, result.profit) == ("optimal", pytest.approx(objective, abs=1e-4))
    assert pm.audit("result").passed


def test_products_can_be_solved_time_after_time_in_one_process():
    Path("m.mod").write_text("var x >= 0, <= 3; var y >= 0, <= 3; minimize o: (x - 1)^2 + (y - x)^2;")
    matrix = replace(market_at("m.mod", {}, needs_a_company=False).conditions.market.matrix.negated(), maximise=True)
    for _ in range(100):
        assert solve_with_scip(matrix, [], 1e-6, Deadline()).x == pytest.approx([1, 1], abs=1e-2)


class TestAModelByHand:
    """The MPEC of the quadratic market, with its profit as a price times a quantity."""

    MPEC = """set G := 1..3; param b {G}; param a {G}; param size {G};
        var ask {1..1} >= 0; var p {G}; var d; var price; var rent {G};
        maximize profit: (price - b[1]) * p[1] - a[1] * p[1]^2;
        s.t. balance: d = sum {g in G} p[g];
        s.t. runs {g in G}: p[g] >= 0 complements (if g = 1 then ask[1] else b[g]) + 2*a[g]*p[g] + rent[g] - price >= 0;
        s.t. full {g in G}: rent[g] >= 0 complements size[g] - p[g] >= 0;
        s.t. buys: d >= 0 complements price - 100 + 0.5 * d >= 0;"""

    @pytest.mark.parametrize("upper", [{"leader": HERE / "quadratic/leader.mod"}, {"company": "p[1]"}])
    @pytest.mark.parametrize(
        ("old", "new", "verdict"),
        [("", "", "sound"), ("{1..1} >= 0", "{1..1} >= 0, <= 15", "cuts_off"), ("0.5 * d", "0.25 * d", "overstates")],
    )
    def test_it_is_judged(self, upper, old, new, verdict):
        Path("mine.mod").write_text(self.MPEC.replace(old, new))
        market, given = files("quadratic/leader")
        found = pm.audit("mine.mod", market=market, data=given["data"], **upper)
        assert (found.verdict, found.proved) == (verdict, pytest.approx(1395, rel=1e-5))


class TestACompanyWithQuadraticCosts:
    @pytest.mark.parametrize("form", ["bigm", "mpec"])
    def test_it_earns_what_the_same_leader_does(self, form):
        market, given = files("quadratic/leader")
        result = solve(market, data=given["data"], company="p[1]", form=form, out="result")
        assert (result.status, result.profit) == ("optimal", pytest.approx(1395))
        assert result.truthful_profit < result.guaranteed_profit <= result.profit + 1e-6
        cleared = pm.clear(market, "result/offers.csv", data=given["data"], company="p[1]")
        assert cleared.profit == pytest.approx(1395, rel=1e-3) and pm.audit("result").passed

    @pytest.mark.parametrize("unit", [1, 1000, 0.001])
    @pytest.mark.parametrize(("cap", "quantity"), [(None, 30), (55, 45)])
    def test_a_monopolist_follows_the_textbook_in_any_units(self, unit, cap, quantity):
        Path("m.mod").write_text(
            f"""var p >= 0, <= {200 * unit}; var d >= 0; s.t. balance: p = d;
            maximize w: (100 - 0.5 * d / {unit}) * d - 10 * p - 0.5 * p^2 / {unit};"""
        )
        result = solve("m.mod", sells="p", offer_cap=cap)
        assert result.profit == pytest.approx(unit * (90 * quantity - 1.5 * quantity**2), rel=1e-5)
        assert result.status == "optimal"


def test_one_free_offer_for_each_trade_is_the_company():
    folder = EXAMPLES / "in-ampl"
    paid = "(energy.dual + sum {l in L} H[l,gnode[g]] * line[l].dual - cost[g]) * p[g]"
    Path("leader.mod").write_text(f"var ask {{FIRM}}; maximize profit: sum {{g in FIRM}} {paid};")
    assert solve(folder / "market.mod", data=folder / "market.dat", leader="leader.mod").profit == pytest.approx(3250)
