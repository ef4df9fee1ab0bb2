"""Scripts as people write them: commands, files, several solves, curved costs, and the limits of reading."""

import json
import os
import random
import re
import signal
import threading
from contextlib import suppress
from pathlib import Path

import pytest
from builders import EXAMPLES, FAULTS, POSIX, ROOT, optimum_of, seeds, solve
from random_ampl import mutated, random_model
from random_markets import KINDS, in_other_units, random_case

import pricemaker as pm
from pricemaker.ampl.evaluator import limits
from pricemaker.ampl.language.linear import has_a_meaning
from pricemaker.engines.translator import translate
from pricemaker.pipeline.scripts import InAmpl, market_at

TEXT = FAULTS / "text"
MODEL = """set G ordered; param cap {G} >= 0; param cost {G}; param load default 100;
var p {g in G} >= 0, <= cap[g];  # MW
minimize total: sum {g in G} cost[g] * p[g];
s.t. balance: sum {g in G} p[g] = load;
"""
DATA = "param : G : cap cost := a 60 10  b 60 20  z 100 50;\n"
AT_FIRST = 1400  # 60 MW at 10, and 40 at 20


def script(commands, **files):
    for name, text in ({"m.mod": MODEL, "m.dat": DATA, "m.run": commands} | files).items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(text)
    return "m.run"


def after_loading(commands):
    return script(f"reset; model m.mod; data m.dat;\n{commands}")


def clear(path, *offers, **options):
    return pm.clear(path, *offers, engine="embedded", **options)


def objective(path, **options):
    """Its exported files must have that optimum too."""
    result = clear(path, out="cleared", force=True, **options)
    again = clear("cleared/solve.run").summary["market_objective"]
    assert again == pytest.approx(result.summary["market_objective"]) and pm.audit("cleared").passed
    return result.summary["market_objective"]


@pytest.mark.parametrize(
    ("name", "options", "profit"),
    [
        ("data-after-solve", {"company": "p['a']"}, 1800),
        ("share-of-infinity", {"company": "p['a']"}, 2475),
        ("scalar-infinity", {"company": "p['a']"}, 1800),
        ("huge-bound", {"company": "p['a']"}, 1800),
        ("sets-named-like-words", {"company": "p['a']"}, 1755),
        ("name-of-a-dummy", {"company": "{g in G: g = 'a'} p[g]"}, 1575),
        ("two-objectives", {"company": "{g in FIRM} p[g]", "objective": "declared"}, 3250),
        ("data-command", {"company": "p"}, 8100),
        ("huge-lines", {"company": "p", "offer_cap": 100}, 3600),
        ("number-and-text", {"company": "p"}, 3200),
        ("deep-recursion", {"company": "p"}, 3920),
    ],
)
def test_what_was_once_misread(name, options, profit):
    result = solve(TEXT / f"{name}.mod", out="result", **options)
    assert (result.status, result.profit, optimum_of(result.files)) == ("optimal", profit, pytest.approx(profit))
    assert pm.audit("result").passed and result.big_m["largest"].max() < 1e9
    assert clear(TEXT / f"{name}.mod", "result", **options).profit == pytest.approx(profit, rel=1e-3)
    assert not [
        word
        for word in re.findall(r"(\w+) in ", re.sub("#.*", "", result.files["model.mod"]))
        if has_a_meaning(word) and word not in ("not", "symbolic")
    ]


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("two-objectives", "line 12: the model has several objectives.*--objective"),
        ("failing-check", "line 19: this check failed"),
        ("circular", r"a\[\d\] is defined by itself"),
        pytest.param("doubling-set", r"members are too many, in S\[23\]", marks=pytest.mark.slow),
    ],
)
def test_what_is_refused(name, message):
    with pytest.raises(pm.InputError, match=message):
        solve(TEXT / f"{name}.mod", company="p")


@pytest.mark.parametrize("members", ["'a,b' c a 'b,c'", "'' x ' ' x", "1 x '1' x", "'=1' x \"'=1\" x"])
def test_members_that_look_alike_stay_apart_in_the_tables(members):
    Path(
        "m.mod"
    ).write_text(f"""set F dimen 2; param most {{(i,j) in F}} := 10 * card({{(k,l) in F: k = i}}) + length(i);
        var p {{(i,j) in F}} >= 0, <= most[i,j]; var r >= 0, <= 90; var q >= 0, <= 100;
        minimize c: sum {{(i,j) in F}} p[i,j] + 30*r - 90*q; s.t. b: sum {{(i,j) in F}} p[i,j] + r = q;
        data; set F := {members};""")
    result = solve("m.mod", company="p", out="result")
    assert result.offers["subscripts"].nunique() == 2 and pm.audit("result").passed
    assert clear("m.mod", "result", company="p").profit == pytest.approx(result.profit, rel=1e-3)


@pytest.mark.parametrize(
    ("commands", "expected"),
    [
        ("solve; display p;", AT_FIRST),
        ("for {g in G} { let cap[g] := cap[g] / 2; } let load := 70;", 1400),
        ("let {g in G} cost[g] := cost[nextw(g)];", 1000),
        ("param twice := 2 * load; let cap['z'] := twice; let load := 10; let load := twice;", 200),
        ("for {g in G} if cost[g] > 15 then let cap[g] := 30; else { let cap[g] := 50 }", 2100),
        ("repeat { let load := load + 7; } until load > 118;", 1850),
        ("repeat while load in {100, 101} { let load := load + 1; };", 1440),
        (
            "for outer {i in 1..9} for {j in 1..9} { if j = 2 then continue outer; "
            "if i = 4 then break outer; let load := load + 1; }",
            1460,
        ),
        ("let G := {'z', 'a', 'b'}; let cap[first(G)] := 0; let cap[last(G)] := 40;", AT_FIRST),
        ("fix p['z'] := 10;", 1700),
        ("let p['z'] := 10; fix p['z']; fix p['a']; unfix p['a'];", 1700),
        ("fix p; unfix {g in G: g <> 'a'} p[g];", 3200),
        ("var on binary := 1; s.t. least: p['z'] >= 10 * on; fix on;", 1700),
        ("var on {G} binary; s.t. least {g in G}: on[g] * p[g] >= 10 * on[g]; fix {g in G} on[g] := 1;", 1700),
        ("var on binary; s.t. least: p['z'] >= 30 - 20 * on; option solver cbc, relax_integrality 1;", 1700),
        ("s.t. least {g in G}: p[g] >= 10; drop least;", AT_FIRST),
        ("s.t. least {g in G}: p[g] >= 45; drop least; restore least['b'];", 1450),
        ("s.t. odd: sin(p['a']) = 2; drop odd;", AT_FIRST),
        ("maximize of {g in G}: p[g] - 1; objective of['z'];", 99),
        ("maximize other: p['a']; drop total;", 60),
        ("s.t. least: p['z'] >= 10; problem loose: p, total, balance; problem Initial; solve loose;", AT_FIRST),
        ("update data cap; data; param cap := a 100;", 1000),
        ("let load := 5; reset data; data m.dat;", AT_FIRST),
        ("let load := 5; reset; mod m.mod; data ('m.' & 'dat');", AT_FIRST),
        ("solve; let load := 5; display load; this is no AMPL '", AT_FIRST),
        ("for {1..2} { solve; display p; } solve;", AT_FIRST),
        ("close {g in G}: p[g] <= 50; write: p['z'] >= 10; display {g in G}: p[g];", 1800),
        ("var idle binary; var on integer >= 1, <= 1; s.t. least: p['z'] >= 10 * on;", 1700),
        ("problem other; var y >= 3; minimize its: y;", 3),
        ("table t 'out.tab': [G] IN, p OUT; write table t;", AT_FIRST),
        ("quit; let load := 5;", AT_FIRST),
    ],
    ids=lambda each: str(each)[:40],
)
def test_commands_change_the_model_as_in_ampl(commands, expected):
    assert objective(after_loading(commands)) == expected


def test_files_are_read_from_anywhere_in_a_script():
    files = {"sub/Rows.txt": "a 60 10 b 60 20\n", "sub/more.dat": "param load := 50;"}
    commands = "include m.mod\ndata; param : G : cap cost := include sub\\rows.txt z 100 50;\ninclude 'sub/more.dat';"
    assert objective(script(commands, **files)) == 500
    assert objective(Path("m.run").rename("dispatch.txt")) == 500


def test_data_files_are_read_where_data_are_first_needed():
    path = script(
        "model m.mod; let load := load - cap['a']; param more; let load := load + more;",
        **{"b.dat": "param more := 5;"},
    )
    assert objective(path, data=["m.dat", "b.dat"]) == 450


def test_data_after_the_solve_count_only_in_mathprogs_layout():
    assert objective(script(f"{MODEL} solve; param shown; data; {DATA} param shown := 1;")) == AT_FIRST
    defaults = "param load default 5; var p >= load; minimize c: p; solve; data; param load := 7;"
    assert (objective(script(defaults)), objective(script(f"{defaults} end;"))) == (5, 7)
    with pytest.raises(pm.InputError, match='"laod" is not declared'):
        clear(script(defaults.replace("load :=", "laod :=") + "end;"))


def test_a_solve_in_a_file_of_data_hides_no_command():
    files = {"m.dat": f"{DATA} solve; display p;"}
    assert objective(script("model m.mod; solve;", **files), data="m.dat") == AT_FIRST
    with pytest.raises(pm.InputError, match="m.dat, line 2: this solve would come before the command at m.run"):
        clear(script("model m.mod; let load := 5; let load := 6;", **files), data="m.dat")


def test_set_overrides_a_parameter_just_before_the_solve(run):
    path = after_loading("param floor_z := 0; s.t. least: p['z'] >= floor_z; let load := 30;")
    assert objective(path, set={"load": 100, "cap['a']": 100}) == 1000
    assert objective(path, set=["floor_z=10", "{g in G: g <> 'z'} cost[g] = 2 * cost[g]"]) == 900
    said = run("solve", path, "--set", "load=100", "--company", "p['b']", "--json").stdout
    assert json.loads(said)["profit"] == 1200
    assert re.search("The market's objective +300.00", run("clear", path, "--out", "plain").stdout)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("lode=1", 'Did you mean "load"'),
        ("load", "Write NAME=VALUE"),
        ("cap['y']=1", r"cap\[y\] is out of"),
        ("cap['a']=-1", "is -1, which is not >= 0"),
        ("p['a']=1", "cannot change p"),
        ("load=1; shell 'x'", "cannot be read"),
    ],
)
def test_a_wrong_set_is_refused(given, message):
    with pytest.raises(pm.InputError, match=f"set.*{message}"):
        clear(after_loading(""), set=given)


@pytest.mark.parametrize(
    "commands",
    [
        "solve; let load := 50; solve;",
        "for {k in 1..2} { let load := 150 - 50 * k; solve; }",
        "solve; include again.run",
    ],
)
def test_a_second_solve_after_a_change_is_chosen_by_its_number(commands):
    Path("again.run").write_text("let load := 50; solve;")
    with pytest.raises(pm.InputError, match="solves again here.*--solve"):
        clear(path := after_loading(commands))
    assert (objective(path, solve=1), objective(path, solve=2)) == (AT_FIRST, 500)
    with pytest.raises(pm.InputError, match="has 2 solves"):
        clear(path, solve=3)


@pytest.mark.parametrize("use", ["let load := p['a']", "fix p['a']", "let load := balance", "let load := balance.dual"])
def test_a_later_solve_that_rests_on_an_earlier_one_is_refused(use):
    with pytest.raises(pm.InputError, match="m.run, line 2: .*(solve|is not read)"):
        clear(after_loading(f"solve; {use}; solve;"), solve=2)


@pytest.mark.parametrize(
    ("commands", "message"),
    [
        ("include ../outside.dat;", "is not in the script's folder"),
        ("data /etc/passwd;", "is not in the script's folder"),
        ("data C:\\data\\m.dat;", "is not in the script's folder"),
        ("cd sub; data m.dat;", "it follows a `cd`"),
        ("include m.run;", "include each other"),
        ("table t IN 'm.csv': G <- [g], cap; read table t;", "`table` is not read"),
        ("param k := 1; let k := 2;", "Declare it with `default`"),
        ("let cap['y'] := 2;", r"cap\[y\] is out of its domain"),
        ("for {g in G} let cap[g] := 1 / (cost[g] - 20);", r"division by zero, in the pass for \[b\]"),
        ("let p['a'].relax := 1;", "the suffix .relax is not read"),
        ("repeat { let load := 1; }", "has not ended after 100,000 passes"),
        ("param s symbolic default 'x'; for {1..99} let s := s & s;", "a text grows too long"),
        ("if 1 then " * 40 + "solve;", "nested more than 30 deep"),
        ("break;", "is in no such loop"),
        ("var on {1..2} binary; s.t. one: on[1] <= on[2]; fix on[1];", 'the variable on is "binary"'),
    ],
    ids=lambda text: text[:25],
)
def test_a_command_that_cannot_be_followed_is_refused_with_its_line(commands, message):
    with pytest.raises(pm.InputError, match=f"m.run, line [12]: .*{message}"):
        clear(after_loading(commands))


def test_a_file_that_a_script_reads_is_not_written_over():
    pm.render(after_loading(""), form="market", out="files")
    Path("m.run").write_text("model files/model.mod; data files/data.dat; let load := 1;")
    with pytest.raises(pm.InputError, match="--force"):
        pm.render("m.run", form="market", out="files")


@POSIX
def test_a_link_does_not_lead_out_of_the_folder():
    Path("secret.dat").write_text(DATA)
    script("", **{"in/m.run": f"{MODEL} data link.dat;"})
    Path("in/link.dat").symlink_to("../secret.dat")
    with pytest.raises(pm.InputError, match="is not in the script's folder"):
        clear("in/m.run")


ENDLESS = "param big := sum {i in 1..1e6} sum {j in 1..1e6} i * j; let load := big;"


@pytest.mark.parametrize(("limit", "most"), [("MOST_STEPS", 10**6), ("MOST_MEGABYTES", 20)])
def test_the_limits_on_steps_and_memory(monkeypatch, limit, most):
    monkeypatch.setattr(limits, limit, most)
    with pytest.raises(pm.InputError, match=f"line 2: the model is too large.*{most:,}"):
        clear(after_loading("set S {i in 1..1e6} := i..i+999; let load := sum {i in 1..1e4} card(S[i]);"))


def test_reading_ends_at_the_time_limit():
    with pytest.raises(pm.SolveError, match="time_limit: it ended while the model was being read"):
        solve(after_loading(ENDLESS), company="p['a']", time_limit=0.1)


@POSIX
def test_reading_ends_on_ctrl_c():
    threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        solve(after_loading(ENDLESS), company="p['a']")


def test_the_files_keep_the_declarations_as_written_and_the_data_as_they_stood():
    more = "var output=sum{g in G}p[g];   # all\ns.t. band: 0<=output<=500;\n"
    files = solve(after_loading(f"{more}let cap['b'] := 200 / 3;"), company="p['a']").files
    assert more in files["model.mod"] and "var p {g in G} >= 0, <= cap[g];  # MW\n" in files["model.mod"]
    assert "'b' 66.66666666666667 20" in files["data.dat"] and "let " not in "".join(files.values())


def test_a_fixed_commitment_is_a_constant_and_pays_no_price():
    commands = "var on {G} binary; s.t. most {g in G}: p[g] <= 50 * on[g]; fix {g in G} on[g] := 1;"
    assert solve(after_loading(commands), company="p['a']").profit == 50 * 40


def test_costs_of_very_mixed_sizes_are_cleared():
    Path("m.mod").write_text("""var x {1..8} >= 0, <= 1; var y >= 0, <= 9;
        minimize c: sum {i in 1..8} 1e-9 * x[i] + 3e4 * y; s.t. b: sum {i in 1..8} x[i] + y = 10;""")
    market = market_at("m.mod", InAmpl(), needs_a_company=False).linear.matrix
    assert market.cost.max() < 1e12 and objective("m.mod") == pytest.approx(6e4)


def test_a_model_by_hand_is_a_script_too():
    folder = EXAMPLES / "in-ampl"
    files = {name: (folder / name).read_text() for name in ("market.mod", "market.dat", "mine.mod")}
    script("model market.mod; data market.dat;", **files | {"large.dat": "param M := 1000;"})
    verdicts = []
    for commands in ("data large.dat;", ""):
        Path("mine.run").write_text(f"model mine.mod; {commands} solve;")
        verdicts.append(pm.audit("mine.run", market="m.run", company="{g in FIRM} p[g]").verdict)
    assert verdicts == ["sound", "cuts_off"]


def test_neighbours_slices_and_conditional_rows_get_their_conditions():
    Path("m.mod").write_text("""set T circular := {'night', 'day', 'eve'}; param want {t in T} := 40 + 30 * ord(t);
        param hub := 1; set L := {(1,'r'), (1,'s'), (2,'s')};
        var p {T} >= 0, <= 50; var r {T, {'r', 's'}} >= 0, <= 45; var shed {T} >= 0;
        minimize c: sum {t in T} (10 * p[t] + 20 * r[t,'r'] + 35 * r[t,'s'] + 90 * shed[t]);
        s.t. b {t in T}: p[t] + sum {(hub,k) in L} r[t,k] + shed[t] = want[t];
        s.t. ramp {t in T}: r[t,'s'] - r[prev(t),'s'] <= 25;
        s.t. once {if hub = 1}: r['day','r'] <= 40; s.t. never {if hub = 2}: r['day','r'] <= 0;""")
    result = solve("m.mod", company="p")
    assert result.status == "optimal" and result.summary["checks_skipped"] == 0
    assert optimum_of(result.files) == pytest.approx(result.profit, rel=1e-4)


class TestPiecewiseCosts:
    REST = "var q >= 0, <= 100; s.t. b: sum {g in G} p[g] = q;"
    BLOCKS = f"""set G := 1..2; var x {{G, 1..2}} >= 0, <= 30; var p {{G}};
        s.t. all_ {{g in G}}: p[g] = x[g,1] + x[g,2];
        {REST} var q2 >= 0; s.t. top: q2 >= q - 50;
        minimize c: sum {{g in G}} (10 * g * x[g,1] + 25 * g * x[g,2]) - 90 * q + 30 * q2;"""
    TERMS = f"""set G := 1..2; var p {{G}} >= 0, <= 60; {REST}
        maximize c: <<50; 90, 60>> q - sum {{g in G}} <<30; {{k in 0..1}} (10 + 15 * k) * g>> p[g];"""

    def test_they_are_the_same_market_as_blocks(self):
        blocks, terms = (solve(script(text), company="p[1]") for text in (self.BLOCKS, self.TERMS))
        assert terms.profit == pytest.approx(blocks.profit) == optimum_of(terms.files)
        assert objective(script(self.TERMS)) == -objective(script(self.BLOCKS)) == 5350
        assert objective(script(self.TERMS.replace("50; 90, 60", "50, Infinity; 90, 60, 99"))) == 5350

    @pytest.mark.parametrize(
        ("old", "new"), [("90, 60", "60, 90"), ("10 + 15", "30 - 15"), ("50; 90, 60", "5, 9; 1, 9, 2")]
    )
    def test_one_that_is_not_convex_is_refused(self, old, new):
        with pytest.raises(pm.InputError, match="line 2: .*(is not convex|both rise and fall)"):
            clear(script(self.TERMS.replace(old, new)))


class TestQuadraticMarkets:
    """Marginal costs of 10 + 0.2 a and 20 + 0.4 b meet a marginal value of 100 - 0.5 q at a price of 350 / 9.5."""

    TEXT = """var a >= 0, <= 500; var b >= 0; var q >= 0;
        maximize w: (100 - 0.25 * q) * q - (10 * a + 0.1 * a^2) - 0.2 * (b + 50)^2 + 500;
        s.t. balance: a + b = q;"""
    PRICE = 300 / 9.5

    def test_it_is_cleared_at_its_marginal_costs(self, run):
        result = clear(script(self.TEXT), company="a", out="result")
        sold = (self.PRICE - 10) / 0.2
        assert result.payments[["price", "quantity"]].to_numpy()[0] == pytest.approx([self.PRICE, sold])
        assert result.profit == pytest.approx(0.1 * sold**2) and pm.audit("result").passed
        welfare = 0.1 * sold**2 + (self.PRICE - 20) ** 2 / 0.8 + (100 - self.PRICE) ** 2
        assert objective("m.run") == pytest.approx(welfare)
        assert "is a convex quadratic market with 3 variables" in run("check", "m.run").stdout
        Path("result/variables/balance_dual.csv").write_text("value\n31\n")
        assert not pm.audit("result").passed

    def test_offers_are_cleared_against_its_curves(self):
        Path("offers.csv").write_text("variable,subscripts,quantity,price\na,,45,0\na,,100,99\n")
        assert clear(script(self.TEXT), "offers.csv", company="a").profit == pytest.approx(45 * 205 / 4.5 - 450 - 202.5)
        capped = clear("m.run", sells="a", offer_cap=20)
        assert capped.profit == pytest.approx(160 * 20 - 1600 - 2560)

    def test_its_conditions_are_described(self):
        algebra = pm.formulation(script(self.TEXT), company="a")
        assert "q_stationarity" in algebra and "b_stationarity" in set(pm.listing("m.run", company="a")["name"])

    def test_its_derived_conditions_hold_at_the_clearing_and_give_the_profit(self):
        result = clear(script(self.TEXT), company="a")
        form = translate(market_at("m.run", InAmpl(company="a")).conditions.problem("open"))
        values = {name: {(): table["value"].item()} for name, table in result.variables.items()}
        x = form.vector(values | {"a_offer": {(): self.PRICE}})
        assert (form.a @ x - form.row_low)[form.row_low == form.row_high] == pytest.approx([0] * 4, abs=1e-6)
        assert form.objective(x) == pytest.approx(result.profit)

    @pytest.mark.parametrize(
        ("old", "new", "message"),
        [
            ("+ 0.1 * a^2", "- 0.1 * a^2", "not convex in a"),
            ("+ 500", "+ b * q", "not convex in b"),
            ("+ 500", "- 0.01 * a * b", "multiplies a with a variable that is not the company's"),
            ("a + b = q", "a + b = q + 0.01 * b^2", r"b \* b is not linear"),
            ("a + b = q", "a + b + q = -1", "the market is infeasible"),
        ],
    )
    def test_what_has_no_prices_is_refused(self, old, new, message):
        with pytest.raises(pm.InputError, match=f"m.run, line \\d: .*{message}"):
            clear(script(self.TEXT.replace(old, new)), company="a")

    def test_its_best_offer_meets_the_residual_demand(self):
        """The others take 250 - 4.5 times the price, so the profit is a parabola in the sale."""
        result = solve(script(self.TEXT), company="a")
        assert result.profit == pytest.approx((205 / 4.5) ** 2 / (4 * (1 / 4.5 + 0.1)), rel=1e-5)


@pytest.mark.parametrize("seed", seeds(3, 30))
def test_a_mutated_script_is_read_or_refused(monkeypatch, seed):
    monkeypatch.setattr(limits, "MOST_STEPS", 10**6)
    chance, refused = random.Random(seed), 0
    texts = [path.read_text() for path in sorted((ROOT / "tests" / "in_ampl").glob("*.mod"))]
    texts += [random_model(chance), TestPiecewiseCosts.TERMS, TestQuadraticMarkets.TEXT]
    texts += [(EXAMPLES / "in-ampl" / "dispatch.run").read_text()]
    texts += [
        f"{MODEL} data m.dat; for {{g in G}} {{ if ord(g) > 1 then fix p[prev(g)] := 9; else drop balance; }}"
    ] * 3
    for _ in range(100):
        refused += 1
        with suppress(pm.InputError):
            clear(script(mutated(chance.choice(texts), chance)))
            refused -= 1
    assert 0 < refused < 100


@pytest.mark.parametrize("seed", seeds(4, 40))
def test_a_random_market_with_curved_costs_is_cleared_in_any_units(seed):
    """The audit holds each clearing to the optimality conditions, which are enough for a convex market."""
    chance = random.Random(seed)
    price, power = chance.choice([1, 0.02, 150]), chance.choice([1, 0.01, 1000])
    case = in_other_units(random_case(chance.choice(KINDS), seed), price, power).replace(contracts=None)
    files, curve = pm.render(case, form="market"), chance.choice([1e-4, 0.01, 1]) * price / power
    squares = f"sum {{(t,u,b) in {chance.choice(['SUPPLY', 'OWN_SUPPLY', 'RIVAL_SUPPLY'])}}} {curve} * output[t,u,b]^2"
    path = script(re.sub(r"(minimize \w+:)", rf"\1 {squares} + ", files["model.mod"]), **{"m.dat": files["data.dat"]})
    given = {"data": "m.dat", "sells": "{(t,u,b) in OWN_SUPPLY} output[t,u,b]"}
    result = clear(path, **given, offer_cap=chance.choice([None, 40 * price]))
    assert result.status == "optimal" and pm.audit(result).passed
    assert clear(path, result.offers, **given).status == "optimal"
