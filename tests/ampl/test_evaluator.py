"""The evaluator against AMPL's rules, and against GLPK where the two languages agree."""

import math
import random

import numpy as np
import pytest
from builders import EXAMPLES, FAULTS, MARKETS, ROOT, seeds, slow_but
from random_ampl import random_model
from reading import read

import pricemaker as pm
from pricemaker.ampl.evaluator.limits import file_of
from pricemaker.ampl.rendering.forms import open_problem
from pricemaker.ampl.rendering.library import Templates
from pricemaker.ampl.scripts.reading import Source, model_of, run
from pricemaker.case.scenarios import first_scenario
from pricemaker.engines.translator import translate
from pricemaker.market.from_case import market_of
from pricemaker.market.matrix import key_of

SETS = """
set T ordered := {'a', 'b', 'c'}; set C circular := 1..4; set D ordered by reversed Integers := {2, 9, 4};
set E ordered by T := {'c', 'a'}; set L := {(1,'x'), (1,'y'), (2,'x')}; set S {i in 1..3} := i..3; param one := 1;
"""


def glpk():
    pytest.importorskip("swiglpk")
    import glpk_reader

    return glpk_reader


def value(expression):
    return read(f"{SETS} var x; minimize c: x + ({expression});").offset


def given(declarations, data, name="p"):
    script = run(Source(file_of("m.mod", f"{declarations} data; {data}")), None)
    script.instance.validate()
    values = script.instance.entities[name].given.values
    return list(values[()]) if name == "S" else values


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("-7 mod 3", -1),
        ("-7 div 2", -3),
        ("round(-3.5) * 10 + round(2.5)", -37),
        ("round(1234.567, -2) + round(0.126, 2)", 1200.13),
        ("trunc(0.29, 2)", 0.29),
        ("trunc(-2.7)", -2),
        ("precision(1234.5, 2)", 1200),
        ("3 less 5 + 1", 1),
        ("-2^2 + 2^-1 + 2**3^2", 508.5),
        ("1d2 + .5", 100.5),
        ("if 1.797e308 < Infinity and 0.9 * Infinity = Infinity then 1", 1),
        ("if min {i in {}} i = Infinity and max {i in 1..0} i = -Infinity then 1", 1),
        ("if 1 = '1' then 5", 0),
        ("if 0 then 1 else 2 + 3", 5),
        ("sum {i in 1..3} i * 2 + 1", 13),
        ("prod {i in 1..4} i", 24),
        ("card(0 .. 1 by 0.25) + card(5..1 by -2)", 8),
        ("if 0.75 in 0 .. 1 by 0.25 and 4 not in 1..9 by 2 and 'a' not in 1..3 then 1", 1),
        ("if next('a', T) = 'b' and prevw('a', T) = 'c' and member(2, T) = 'b' and last(T) = 'c' then 1", 1),
        ("sum {t in T: ord(t) > 1} ord(prev(t), T)", 3),
        ("sum {c in C} c * next(c, 2)", 22),
        ("ord0('z', T) + first(D) + ord('c', E)", 11),
        ("card({(one,j) in L}) + sum {i in 1..2, (i,j) in L} i", 6),
        ("sum {n in 1..2, (i,j) in L: j = 'x' and i = n} 10 * i", 30),
        ("card(union {i in 1..3} S[i]) + 10 * card(inter {i in 1..3} S[i])", 13),
        ("card(S[1] symdiff 3..4) + card(setof {(i,j) in L} i + 1)", 5),
        ("if L within 1..2 cross {'x', 'y'} and exists {(i,j) in L} j = 'y' and forall {c in C} c < 5 then 1", 1),
        ("if 'u' & 1 & 2.5 = sprintf('%s%d%.1f', substr('bus', 2, 1), 1, 2.5) then length('abc') + num('4')", 7),
        ("<<1, {k in 2..2} k; 1, 10, 100>> 2.5 + <<0; -1, 1>> (3, -1)", 63),
        (" + ".join(["1 - 0.5"] * 3000), 1500),
    ],
    ids=lambda each: str(each)[:30],
)
def test_the_arithmetic_is_ampls(expression, expected):
    assert value(expression) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    "data",
    [
        "param p := a 1 10, a 2 20, b 2 40;",
        "param p : 1 2 := a 10 20 b . 40;",
        "param p (tr) : a b := 1 10 . 2 20 40;",
        "param p [tr] : a b := 1 10 . 2 20 40;",
        "param p : 1 := a 10 : 2 := a 20 b 40;",
        "param p := [a,*] 1 10 2 20 [*,2] b 40;",
        "param p = [a,1] 1e1 ['a',2] 0x14 (b,2) 4d1;",
        "param : p := a 1 10 a 2 20 b 1 . b 2 40;",
        "param : P : p q := a 1 10 0 a 2 20 . [b,*] 2 40 1;",
        'param p := "a" 1 10; /* more; */ param p := a 2 20 # ; \n b 2.0 40;',
    ],
)
def test_every_form_of_a_parameters_data(data):
    declarations = "set P dimen 2; param p {{'a','b'}, 1..2}; param q {P};"
    assert given(declarations, data) == {("a", 1): 10, ("a", 2): 20, ("b", 2): 40}


@pytest.mark.parametrize(
    "data",
    [
        "set S := (a,1,x) (a,2,x) (b,2,x);",
        "set S a 1 x, a 2 x, b 2 x;",
        "set S := (a,*,x) 1 2 (b,2,x);",
        "set S := (*,*,x) : 1 2 := a + + b - +;",
        "set S : 1 2 : x x := a + + b - +;",
        "set S := (*,*,x) (tr) a b := 1 + - 2 + +;",
    ],
)
def test_every_form_of_a_sets_data(data):
    assert given("set S dimen 3;", data, "S") == [("a", 1, "x"), ("a", 2, "x"), ("b", 2, "x")]


def test_a_default_in_the_data_and_members_that_look_alike():
    matrix = read("""
        set S; param p {S}; var x {s in S} <= p[s]; minimize c: sum {s in S} x[s];
        data; set S := 1 '1' 007 'a,b' '' ' ' 'it''s' '.' ':'; param p default 5 := '1' Infinity;""")
    assert [key_of(name)[1][0] for name in matrix.column_names] == [1, "1", 7, "a,b", "", " ", "it's", ".", ":"]
    assert matrix.high.tolist() == [5, math.inf, *[5] * 7] and len(set(matrix.column_names)) == 9


def test_rows_of_degree_two_and_pairs():
    source = Source(
        file_of(
            "m.mod",
            """var x {1..2}; var y; var d {i in 1..2} = 2 * x[i] + 1;
            minimize c: (d[1] - y)^2 / 2; s.t. q: x[1] * x[2] + y <= 4;
            s.t. one: y >= 1 complements x[1] <= 3; s.t. two: 0 <= x[2] <= Infinity complements y - 2;""",
        )
    )
    found = model_of(source, run(source, None), None).generated(None)
    matrix, point = found.matrix, np.array([3.0, 5.0, 2.0, 0.0])
    assert matrix.objective(point) == 12.5 and found.pairs == ["one", "two_min", "two_max"]
    assert found.squares @ point[found.factors].prod(axis=1) == pytest.approx([15, *[0] * 6])
    slacks, duals = matrix.pair_rows(found.pairs)
    sides = matrix.a @ point - matrix.row_low
    assert (sides[slacks].tolist(), sides[duals].tolist()) == ([1, 5, 1], [0, 0, 0])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "param p {1..2};\ns.t. r {i in 1..2}:\n x >=\n p[i];\ndata; param p := 1 5;",
            r"line 5: no value for p\[2\], in r\[2\]",
        ),
        ("param p {i in 1..3} := 1 / (i - 2);\ns.t. r: x >= p[2];", r"line 2: there is a division by zero, in p\[2\]"),
        ("param p {1..2} >= 0;\ndata;\nparam p := 1 1 2 -3;", r"line 4: p\[2\] is -3, which is not >= 0.*line 2"),
        ("param p := 1.5 integer;", "p is 1.5, which is not integer"),
        ("set A := {1}; set B within A;\ndata; set B := 1 2;", "line 3: B has the member 2, which is not within A"),
        ("param p {1..2};\ndata; param p := 3 1;", r"line 3: p\[3\] is out of its domain"),
        ("param p {1..3};\ndata; param p :=\n1 1\n2 2,5\n3 1;", "line 5: the data of p do not come out"),
        ("param p {1..2};\ndata; param p :=\n1 1\n2 n/a;", 'line 5: p is given "n/a", which is no number'),
        ("param p;\ndata; param p := 1;\nparam p := 2;", "line 4: p is given twice, first at model.mod, line 3"),
        ("param p := 1;\ndata; param p := 2;", "p is defined in the model.*`default`"),
        ("set S;\ndata; set S := a b a;", "S has the member a twice"),
        ("param price;\ndata; param prices := 2;", 'line 3: "prices" is not declared. Did you mean "price"'),
        ("check {i in 1..3}: i <> 2;", r"line 2: this check failed for \[2\]: i <> 2"),
        ("s.t. r {i in {'a'}}: x >= i + 1;", r"a text is used as a number, in r\[a\]"),
        ("s.t. r {i in {'3'}}: i * x >= 1;", "a text is used as a number"),
        ("s.t. r {i in 1..2}: sum {i in 1..2} x >= 1;", "has no new dummy"),
        ("s.t. r {t in 1..2}: x >= prev(t);", r"no member number 0, in r\[1\].*ord\(t\) > 1"),
        ("s.t. r: abs(x) <= 1;", r'"abs\(x\)" is neither linear nor quadratic'),
        ("s.t. r: x^3 <= 1;", "is neither linear nor quadratic"),
        ("s.t. r: x * x * x <= 1;", "is neither linear nor quadratic"),
        ("s.t. r: x < 1;", "r needs one of <=, >= and ="),
        ("s.t. r: Infinity * x <= 1;", "r has Infinity as a coefficient"),
        ("s.t. r: x <= 0 * Infinity;", "r takes Infinity times zero"),
        ("s.t. r: x >= Infinity;", "r asks for Infinity"),
        ("s.t. r: x >= Uniform(0, 1);", "Uniform would not give what it gives in AMPL"),
        ("var y = 2 * x, >= 0;", "State its bounds as constraints"),
        ("param p := x;", "the variable x stands where data are needed"),
        ("param p {i in 1..1e9} := p[i+1]; s.t. r: x >= p[1];", "a chain of over 1,000,000 values"),
        ("s.t. r: x >= sum {1..1e5, 1..1e5} 1;", "1e.10 members are too many"),
        ("s.t. r: x >= " + "(" * 20_000 + "1" + ")+1" * 20_000 + ";", "nested more than 200 deep"),
        ("s.t. r: " + "".join(f"sum {{i{k} in 1..1}} " for k in range(30)) + "x >= 0;", "nested too deeply"),
    ],
    ids=lambda text: text[:25],
)
def test_an_error_has_the_place_the_member_and_the_cause(text, message):
    with pytest.raises(pm.InputError, match=message):
        read(f"var x; minimize c: x;\n{text}")


def test_no_text_of_a_model_is_run_as_python():
    matrix = read("""set __import__ := {"');raise SystemExit#"}; param loop {__import__} := 2; param row := 3;
        var keys {key in __import__} >= loop[key] * row; minimize ends: sum {d0 in __import__} keys[d0];""")
    assert matrix.low.tolist() == [6]


BUNDLED = ["three-bus", "battery", "two-zones", "rts24-hydro-wind", "rts24-ramps"]


@pytest.mark.parametrize("form", ["market", "bigm", "tight"])
@pytest.mark.parametrize("case", slow_but(BUNDLED, "three-bus", "battery"))
def test_glpk_reads_the_same_matrix_from_the_bundled_model(case, form):
    files = pm.render(case, form=form, **({"big_m": 1000} if form == "bigm" else {}))
    texts = files["model.mod"], files["data.dat"]
    assert glpk().differences(read(*texts), glpk().read_by_glpk(*texts)) == []


@pytest.mark.parametrize("folder", slow_but(sorted(path.parent for path in MARKETS.glob("**/case.toml"))))
def test_glpk_reads_the_same_conditions_of_every_test_market(folder):
    problem = open_problem(Templates(), market_of(first_scenario(pm.load_case(folder))).in_user_units())
    theirs = glpk().read_by_glpk(problem.model, problem.data)
    assert glpk().differences(read(problem.model, problem.data), theirs) == []
    assert translate(problem).a.shape == theirs.a.shape


def test_glpk_reads_the_same_matrix_from_the_examples():
    folders = EXAMPLES, ROOT / "tests" / "in_ampl", FAULTS / "company", FAULTS / "audit"
    compared = 0
    for path in (path for folder in folders for path in sorted(folder.glob("**/*.mod"))):
        data = path.with_name("market.dat")
        texts = path.read_text(), data.read_text() if data.is_file() else ""
        if (theirs := glpk().read_by_glpk(*texts)) is not None:
            assert glpk().differences(read(*texts), theirs) == [], path
            compared += 1
    assert compared >= 20


@pytest.mark.parametrize("seed", seeds(40, 400))
def test_glpk_reads_the_same_matrix_from_a_random_model(seed):
    text = random_model(random.Random(seed))
    theirs = glpk().read_by_glpk(text)
    assert theirs is not None and glpk().differences(read(text), theirs) == [], text
