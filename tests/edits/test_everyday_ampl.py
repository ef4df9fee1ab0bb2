"""AMPL as modelers write it, the names that they choose, and the figures beside the optimum."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest
from ampl_rules import faults
from builders import FAULTS, blocks, optimum_of, slow_but, solve, table
from random_markets import in_other_units

import pricemaker as pm
from pricemaker.reporting.formulation import escape

GATE = "s.t. gate {t in PERIODS}: flow[t,'North-City'] + flow[t,'East-City'] <= %s;"


def fault(name):
    return FAULTS / "templates" / name / "case", FAULTS / "templates" / name / "templates"


def solved(name, **options):
    market, templates = fault(name)
    return solve(market, templates=templates, **options)


def cleared(name):
    market, templates = fault(name)
    return pm.clear(market, templates=templates, engine="embedded")


def surplus(result, column="surplus"):
    return result.surplus.set_index("group")[column].to_dict()


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    slow_but(
        [
            "param-soc-max",
            "inf-bound",
            "gate-inf",
            "bal-if-noparen",
            "no-plus",
            "first-prev",
            "definedvar",
            "gate-seteq",
        ],
        "inf-bound",
        "first-prev",
    ),
)
def test_everyday_ampl_works(name):
    result = solved(name)
    assert (result.status, result.profit) == ("optimal", pytest.approx(7000 if "gate" in name else 9400))
    assert name.startswith("gate") or surplus(result)["added parts"] == pytest.approx(700)
    assert set(faults(*result.files.values())) <= {"if without parentheses", "= where := is meant"}


@pytest.mark.slow
@pytest.mark.parametrize(
    "texts",
    [
        {
            "market_constraints": "param most default Infinity; param low {PERIODS} default -most;\n"
            + GATE % "min(100, most)"
            + "s.t. wide {t in PERIODS}: low[t] <= flow[t,'North-City'] <= 2 * most;"
        },
        {
            "market_constraints": GATE % 100
            + "s.t. half {t in PERIODS, u in UNITS}: 0 * angle[t,'City'] <= ramp_up[u] / 2;"
        },
        {"market_constraints": (GATE % 100).replace("[t,", "[nextw(t),")},
        {
            "market_variables": "var through {t in PERIODS} = flow[t,'North-City'] + flow[t,'East-City'];\n"
            "var room {PERIODS} := 3, >= 0, <= (if card(PERIODS) > 0 then 100 else Infinity);",
            "market_constraints": "s.t. demand_side {t in PERIODS}: through[t] <= room[t];",
        },
        {"market_constraints": "set SIZES ordered := {100, 9};" + GATE % "first(SIZES)"},
        {"market_constraints": GATE % 100 + "s.t. never {if card(LINES) = 0}: angle[1,'City'] >= 1;"},
        {"market_constraints": GATE % 100 + "param most default 1e30; s.t. x: angle[1,'City'] <= most;"},
        {
            "market_variables": "param most default Infinity; var x <= most; var room {PERIODS} in [0, 100];",
            "market_constraints": GATE % "room[t]" + "s.t. y: x >= 1;",
        },
    ],
    ids=[
        "both infinities",
        "a bundled limit",
        "cyclic order",
        "defined and guessed",
        "ordered",
        "if",
        "huge",
        "bounds",
    ],
)
def test_other_ways_to_write_the_corridor(texts):
    result = solve("three-bus", templates=blocks(**texts))
    assert result.profit == pytest.approx(7000) == optimum_of(result.files)


def test_each_if_of_a_block_of_terms_is_a_term_of_its_own():
    terms = "if n = 'City' then 20  # An import.\n- if n = 'North' then 5\n+ if n = 'East' then 1;"
    result = pm.clear("three-bus", templates=blocks(extra_balance_terms=terms), engine="embedded")
    assert result.periods.eval("consumed_mw - strategic_mw - rival_mw").tolist() == pytest.approx([16] * 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("block", "text", "message"),
    [
        ("market_constraints", "param price := 100;", 'the bundled model has the name "price"'),
        ("company_constraints", "var level >= 0; s.t. low: level <= 1;", 'the bundled model has the name "level"'),
        ("market_constraints", "param option := 100;", 'AMPL reserves the name "option"'),
        ("market_constraints", "param _most := 100;", 'AMPL reserves the name "_most"'),
        ("market_constraints", "param sealed_weight := 1;", 'the name "sealed_weight" has a meaning'),
        ("market_constraints", "s.t. energy_max: flow[1,'North-City'] <= 9;", 'the name "energy_max" has a meaning'),
        ("market_constraints", "param gate_dual := 1; " + GATE % 9, 'the name "gate_dual" is also declared'),
        ("market_variables", "var x <= 5; s.t. x_max: x <= 4;", "the constraint x_max and the upper bound of x"),
        ("market_constraints", "param i := 1; s.t. x {i in PERIODS}: angle[i,'City'] <= 1;", '"i" is a declared'),
        ("market_constraints", "minimize cost: 0;", "the model has its objective"),
        ("market_constraints", "param most; let most := 5;", "templates hold declarations"),
        ("market_constraints", "s.t. x: <<0; 1, 2>> angle[1,'City'] <= 1;", "a variable for each piece"),
    ],
)
def test_what_cannot_be_taken_is_named_at_the_users_line(block, text, message):
    with pytest.raises(pm.InputError, match=f"^mine.j2, line 2: .*{re.escape(message)}"):
        solve("three-bus", templates=blocks(**{block: text}))


def test_a_battery_is_no_congestion():
    expected = {"company": 3000, "rivals": 3600, "consumers": 3000, "congestion rent": 0, "added parts": 1100}
    assert surplus(solved("battery-as-congestion")) == pytest.approx(expected)


@pytest.mark.parametrize(("per_mwh", "mw"), [(1, 1), (4000, 1)])
def test_a_reserve_is_paid_and_pays(per_mwh, mw):
    market, templates = fault("reserve-surplus")
    rows = surplus(solve(in_other_units(pm.load_case(market), per_mwh, mw), templates=templates))
    assert (rows["added parts"], rows["paid for added requirements"]) == pytest.approx(
        (1200 * per_mwh, -1200 * per_mwh)
    )
    assert sum(rows.values()) == pytest.approx((150 * 90 - 110 * 10 - 40 * 30) * per_mwh)


def test_a_cost_on_all_output_is_added_to_every_offer():
    result, at_cost = solved("carbon-price-on-all"), cleared("carbon-price-on-all")
    assert result.truthful_profit == at_cost.profit == 50 * 5 + 80 * 25
    assert surplus(at_cost) == surplus(result, "truthful_surplus")
    assert surplus(at_cost)["rivals"] == 0
    assert result.guaranteed_profit == pytest.approx(result.profit, abs=1)


@pytest.mark.parametrize("command", [solved, cleared])
def test_the_audit_adds_the_surplus_up(command):
    result = command("no-plus")
    result.surplus.loc[result.surplus["group"] == "added parts", "surplus"] += 1
    assert ["the total against the welfare" in check.where for check in pm.audit(result).failures] == [True]


def test_a_clearing_gives_the_edited_markets_own_duals():
    market, templates = fault("reserve-surplus")
    offers = table("unit,step,quantity,price\nCoal,1,55,0")
    result = pm.clear(market, offers, templates=templates, engine="embedded")
    assert result.variables["h_dual"]["value"].tolist() == [0, 60]
    assert result.duals.query("item == 'Gas' and period == 2").empty


@pytest.mark.parametrize("command", [solved, cleared])
def test_a_dispatch_at_cost_that_breaks_the_companys_limit_is_left_out(command):
    result = command("at-cost-breaks-company-limit")
    assert (result.truthful_profit, "truthful_surplus" in result.surplus) == (None, False)
    assert re.search("breaks? a limit of the company's", " ".join(result.summary["notes"]))


@pytest.mark.parametrize("form", ["tight", "mpec"])
def test_a_load_that_must_be_served_needs_a_cap(form):
    market, templates = fault("unbounded-firm-load")
    with pytest.raises(pm.InputError, match="the profit has no limit.*set offer_cap"):
        solve(market, templates=templates, form=form)
    capped = solve(pm.load_case(market).replace(offer_cap=200), templates=templates, form=form)
    assert (capped.status, capped.profit) == ("optimal", pytest.approx(11_200))


@pytest.mark.parametrize("command", [solved, cleared])
def test_a_term_in_no_balance_is_refused(command):
    with pytest.raises(pm.InputError) as refusal:
        command("bus-typo-silent")
    notes = str(refusal.value)
    assert "the term with ch, dis is in no balance" in notes
    assert 'm.j2, line 5: the case has nothing called "city". Did you mean "City"?' in notes


@pytest.mark.slow
@pytest.mark.parametrize("out", ["result", "result.xlsx"])
def test_a_clearing_of_scenarios_keeps_the_added_variables(out):
    result = pm.load_result(cleared("clear-scenarios-drops-variables").save(out))
    assert (list(result.variables["soc"]), len(result.variables["soc"])) == (["period", "value", "scenario"], 4)
    assert pm.audit(result).passed


def test_a_reserve_that_the_operator_holds_on_the_companys_units_pays_for_their_headroom():
    result = solved("company-reserve")
    assert result.status == "optimal" and pm.audit(result).passed
    assert set(result.payments["constraint"]) > {"balance"}


def test_added_variables_are_named_after_their_indexes():
    templates = blocks(
        market_variables="set STORES := {'a', 'b'}; set THEIRS := UNITS diff OWN_UNITS;\n"
        "var x {PERIODS, STORES} >= 0; var y {b in STORES, THEIRS} >= 0; var z {RIVAL_SUPPLY} >= 0;"
        "var w {BUSES, BUSES} >= 0;",
    )
    columns = {name: " ".join(frame) for name, frame in solve("three-bus", templates=templates).variables.items()}
    assert columns["x"] == columns["x_min_dual"] == "period stores value"
    assert [columns[name] for name in "yzw"] == ["stores unit value", "period unit block value", "bus bus_2 value"]


def test_latex_gets_only_characters_that_it_knows():
    assert escape("CO₂ ≤ 5 € 水") == r"CO\textsubscript{2} \ensuremath{\le} 5 EUR [U+6C34]"


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_the_latex_compiles_whatever_a_comment_holds():
    market, templates = fault("latex-unicode-comment")
    every = "\n\n".join(escape("".join(map(chr, range(start, start + 64)))) for start in range(0, 0x2400, 64))
    document = pm.formulation(market, format="latex", templates=templates)
    Path("model.tex").write_text(document.replace("\\end{document}", every + "\n\\end{document}"), "utf-8")
    ran = subprocess.run(["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "model.tex"], capture_output=True)
    assert ran.returncode == 0, ran.stdout[-500:]


def test_a_name_of_the_tight_form_is_free_where_that_form_is_not_used():
    market, templates = fault("no-plus")
    Path("level.j2").write_text((templates / "m.j2").read_text().replace("soc", "level"))
    assert solve(market, templates=".").variables["level"]["value"].tolist() == [20, 20, 0]
