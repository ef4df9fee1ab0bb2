"""A case, the same case under templates, and its market in AMPL give one answer."""

import random

import numpy as np
import pandas as pd
import pytest
from builders import seeds, solve
from hunt import folder_of, in_ampl
from random_markets import ADDITIONS, KINDS, random_case, with_additions


def drawn(seed):
    """Each price is moved a little, so that no tie leaves two answers."""
    chance, moves = random.Random(seed), np.random.default_rng(seed)
    case = random_case(chance.choice(KINDS), seed) if seed % 2 else with_additions(chance.choice(ADDITIONS), seed)
    tables = {
        name: table.assign(price=table["price"] + moves.uniform(0, 0.5, len(table)).round(3))
        for name, table in (("supply", case.supply), ("demand", case.demand))
    }
    units = case.units.assign(energy_limit=np.nan)
    return case.replace(contracts=None, units=units, offer_floor=None, offer_cap=None, offer_tick=0.01, **tables)


def paid(result, hours=1.0):
    payments = result.payments.query("constraint == 'balance' and abs(quantity) > 1e-3")
    return (hours * payments.set_index("subscripts")["payment"]).to_dict()


def planned(offers, prices):
    """By period and unit: the MW that are offered below the price, and what the dearest of them asks."""
    steps = offers.merge(prices, on=["period", "unit"]).query("price < paid and quantity > 1e-3")
    totals = steps.groupby(["period", "unit"]).agg({"quantity": "sum", "price": "max"})
    return totals["quantity"].to_dict(), totals["price"].to_dict()


@pytest.mark.parametrize("seed", seeds(6, 40))
def test_the_same_profit_payments_and_offers(seed):
    case = drawn(seed)
    plain, written = solve(case, gap=0), in_ampl(case, gap=0)
    with folder_of(["aside"]) as templates:
        edited = solve(case, templates=templates, gap=0)
    assert "The templates change the model" in edited.summary["notes"][0]
    assert [edited.profit, written.profit * case.period_hours] == pytest.approx([plain.profit] * 2, rel=1e-5, abs=0.01)
    assert paid(edited) == pytest.approx(paid(plain), rel=1e-4, abs=0.05)
    assert paid(written, case.period_hours) == pytest.approx(paid(plain), rel=1e-4, abs=0.05)

    prices = plain.prices.merge(case.units[["unit", "bus"]]).rename(columns={"price": "paid"})
    subscripts = written.offers["subscripts"].str.split(",", expand=True)
    by_unit = pd.DataFrame({"period": subscripts[0].astype(int), "unit": subscripts[1]}).join(written.offers)
    mw, asks = planned(plain.offers, prices)
    for its_mw, its_asks in (planned(edited.offers, prices), planned(by_unit, prices)):
        assert its_mw == pytest.approx(mw, rel=3e-4, abs=2e-3)
        assert its_asks == pytest.approx(asks, abs=0.021)  # their ticks may differ
