"""Conditions that are derived from what a modeler adds to the market."""

import random

import pytest
from ampl_rules import faults
from builders import EXAMPLES, MARKETS, ROOT, blocks, seeds, solve
from random_markets import in_other_units, random_case

import pricemaker as pm
from pricemaker.ampl.language.parser import declarations, parse
from pricemaker.ampl.language.tree import text
from pricemaker.ampl.rendering.library import Templates
from pricemaker.auditing.model import ModelAudit
from pricemaker.market.from_case import market_of

BY_HAND = (
    "link_value network_stationarity border_conditions line_pairs angle_pairs ramp_pairs energy_pairs block_duals "
    "supply_stationarity demand_stationarity supply_pairs demand_pairs"
)
KNOWS_FORMAT_2 = "{# if timed, if must_run, if free_angles, if interconnectors #}"
OFFERS = "set LINKED_UNITS; param offer_floor; param offer_cap; var offer {(t,u,b) in OWN_SUPPLY};"
PROFIT_FROM_SCRATCH = """maximize profit: {{ "period_hours * " if timed }}(
- sum {(t,u,b) in OWN_SUPPLY} supply_price[t,u,b] * output[t,u,b]
{{ "+ sum {(t,k) in CONTRACTS} contract_size[t,k] * (contract_price[t,k] - price[t,contract_bus[t,k]])" if contracts }}
{{ derived.profit | join("\\n") }}
);"""
# Each is a market constraint without its sign and limit, and the indexing that it needs.
EXPRESSIONS = [
    ("{t in PERIODS}", "flow[t,'L0'] - 2 * flow[t,'L1']"),
    ("{t in PERIODS: t > 1}", "flow[t,'L0'] - flow[t-1,'L0']"),
    ("{i in PERIODS, l in LINES: i + 1 in PERIODS}", "(flow[i+1,l] - flow[i,l]) / 2"),
    ("{t in PERIODS, n in BUSES}", "sum {l in LINES_FROM[n]} flow[t,l] - sum {l in LINES: to_bus[l] = n} flow[t,l]"),
    ("{t in PERIODS, l in LINES}", "200 * (angle[t,from_bus[l]] - angle[t,to_bus[l]])"),
    ("", "sum {t in PERIODS} sum {u in UNITS diff OWN_UNITS} sum {b in BLOCKS[t,u]} output[t,u,b] / 3"),
    ("{t in PERIODS, u in UNITS}", "sum {b in BLOCKS[t,u]} (if b = '1' then 1 else 0.5) * output[t,u,b]"),
    (
        "{t in PERIODS}",
        "sum {(t,u,b) in RIVAL_SUPPLY} output[t,u,b] - 0.3 * sum {(t,c,b) in DEMAND} consumption[t,c,b]",
    ),
    ("{c in CONSUMERS}", "sum {(t,d,b) in DEMAND: d = c} (if t = 1 then consumption[t,d,b] else -consumption[t,d,b])"),
    ("{t in PERIODS}", "sum {i in 1..t} flow[i,'L2'] / (1 + sum {l in LINES: from_bus[l] = '1'} 1)"),
]


def conditions(templates, market):
    """Every row of stationarity, each pair's slack by its dual, and the profit, with link values spelt out."""
    model = ModelAudit(templates, market, "mpec", [])
    names = model.system.row_names
    found = {name: model._expanded(row.side(1)) for name, row in model.rows.items() if "_stationarity" in name}
    for slack, dual in zip(*model.system.pair_rows(model.pair_names), strict=True):
        found[next(iter(model.rows[names[dual]].terms))] = model.rows[names[slack]].side(1)
    found["profit"] = model._profit_terms()
    return {(name, term): value for name, terms in found.items() for term, value in terms.items() if abs(value) > 1e-12}


@pytest.mark.parametrize("source", ["all-13", "ramps-1", "hydro-wind"])
def test_deriving_the_bundled_market_from_scratch_gives_the_written_conditions(source):
    market = market_of(random_case(source, 0) if source == "hydro-wind" else pm.load_case(MARKETS / source))
    emptied = dict.fromkeys(BY_HAND.split(), "") | {
        "network_duals": OFFERS,
        "offers": "",
        "profit": PROFIT_FROM_SCRATCH,
    }
    emptied = {name: KNOWS_FORMAT_2 + text for name, text in emptied.items()}
    derived = conditions(Templates.from_folder(blocks(**emptied)), market)
    assert derived == pytest.approx(conditions(Templates(), market))


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(3, 3 * len(EXPRESSIONS)))
def test_random_constraints_pass_the_audit_and_the_forms_agree(seed):
    chance, (domain, expression) = random.Random(seed), EXPRESSIONS[seed % len(EXPRESSIONS)]
    limit = chance.randint(5, 25)
    sides = [f"{expression} <= {limit}", f"{limit} - ({expression}) >= 0", f"-{limit} <= {expression} <= {limit}"]
    sides += [f"2 * ({expression}) <= {limit} + {expression}", f"{expression} = 0"]
    templates = blocks(market_constraints=f"subject to added {domain}: {sides[(seed + seed // 10) % 5]};")
    market = random_case("mesh", seed)
    bigm, mpec = (solve(market, templates=templates, form=form) for form in ("bigm", "mpec"))
    assert (mpec.status, bigm.profit) == ("optimal", pytest.approx(mpec.profit, rel=2e-4, abs=1e-3))
    assert {check.status for check in pm.audit(bigm).checks if not check.name.startswith("offers.csv")} == {"pass"}


@pytest.mark.slow
@pytest.mark.parametrize("form", ["tight", "mpec"])
@pytest.mark.parametrize(("name", "profit"), [("battery", 1400 + 3000 + 4600), ("start-up", 1700 - 500 + 5400)])
def test_the_worked_examples(name, profit, form):
    result = solve(EXAMPLES / name / "case", templates=EXAMPLES / name / "templates", form=form, out="result")
    assert (result.status, result.profit) == ("optimal", pytest.approx(profit))
    assert pm.audit("result").passed
    assert faults(*result.files.values()) == []
    cleared = pm.clear(result.case, result.offers, templates=EXAMPLES / name / "templates", engine="embedded")
    assert profit >= cleared.profit >= result.guaranteed_profit > profit - 3


def test_a_corridor_written_by_hand_keeps_working():
    assert (
        solve(EXAMPLES / "corridor" / "case", templates=ROOT / "tests" / "stored" / "corridor-by-hand").profit == 7000
    )


def test_a_link_of_the_operators_is_an_interconnector():
    templates = blocks(
        market_variables="var link {PERIODS} >= -15, <= 15;",
        extra_balance_terms="+ (if n = '3' then link[t]) - (if n = '1' then link[t])",
    )
    market = random_case("islands", 2)
    border = pm.load_case("two-zones").interconnectors.assign(
        from_bus="1", to_bus="3", capacity=15, reverse_capacity=15
    )
    assert solve(market, templates=templates).profit == pytest.approx(
        solve(market.replace(interconnectors=border)).profit
    )


def test_a_subsidy_counts_at_cost_too_and_in_any_units():
    templates = blocks(extra_profit="+ sum {(t,u,b) in OWN_SUPPLY} 8000 * output[t,u,b]")
    result = solve(in_other_units(pm.load_case("three-bus"), 4000, 10), templates=templates)
    assert result.profit == pytest.approx(40_000 * (9400 + 2 * 160))
    assert result.truthful_profit == pytest.approx(40_000 * (1200 + 2 * (50 + 110 + 90)))


def test_the_derived_text_reads_like_a_persons():
    model = pm.render(EXAMPLES / "corridor" / "case", templates=EXAMPLES / "corridor" / "templates")["model.mod"]
    assert "  + corridor[l] * corridor_max_dual[t]  # From corridor_max." in model
    assert "  - sum {t in PERIODS} corridor_limit * corridor_max_dual[t]  # The rent of corridor_max." in model


@pytest.mark.slow
@pytest.mark.parametrize(
    ("texts", "code", "message"),
    [
        (
            {"market_constraints": "s.t. x: flow[1,'a'] * angle[1,'b'] <= 1;"},
            2,
            "line 2: flow[1,'a'] * angle[1,'b'] is not",
        ),
        (
            {"market_constraints": "\ns.t. x: abs(flow[1,'a']) <= 1;"},
            2,
            "mine.j2, line 3: abs(flow[1,'a']) is not linear",
        ),
        ({"market_constraints": "s.t. x:\n flow[1,'a'] <= <= 1;"}, 2, 'mine.j2, line 3: syntax error at "<="'),
        ({"market_constraints": "s.t. x: flow[1] <= 1;"}, 2, "mine.j2, line 2: flow must have 2 subscripts"),
        ({"market_constraints": "s.t. x: flow[1,'a'] < 1;"}, 2, "mine.j2, line 2: x needs one of"),
        ({"market_variables": "var x binary;"}, 2, 'mine.j2, line 2: the operator\'s variable x is "binary"'),
        ({"extra_profit": "+ price[1,'North'] * output[1,'Coal','1']"}, 2, "is in the profit already"),
        ({"extra_profit": "- flow[1,'North-East']"}, 1, "is not the company's to choose"),
        ({"extra_profit": "+ flow_max_dual[1,'North-East'] * output[1,'Coal','1']"}, 2, "as many permits as it uses"),
        ({"unit_variables": "var x {PERIODS} >= 0;"}, 2, "mine.j2, line 2: x is in unit_variables, but has no"),
    ],
)
def test_what_cannot_be_derived_is_named(run, texts, code, message):
    assert message in run("solve", "three-bus", "--templates", blocks(**texts), code=code).stderr


@pytest.mark.parametrize("form", ["tight", "mpec"])
def test_every_expression_of_the_bundled_model_prints_as_it_was_read(form):
    model = pm.render(MARKETS / "all-13", form=form)["model.mod"]
    sides = [side for item in declarations(model) for chain in item.chains for side in chain.sides]
    assert len(sides) > 50
    assert [parse(f"maximize z: {text(side)}").chains[0].sides[0] for side in sides] == sides
