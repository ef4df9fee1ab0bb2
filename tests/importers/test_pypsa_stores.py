"""Whatever is folded into a store keeps its meaning, or a note names it."""

import numpy as np
import pandas as pd
import pytest
from builders import FAULTS, seeds

import pricemaker as pm

pypsa = pytest.importorskip("pypsa")
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
BID, HOURS = 1000, 5


def cleared(network, without=None):
    case = pm.import_pypsa(network, strategic="cheap", bids=BID, without=without)
    result = pm.clear(case, engine="embedded")
    cost = BID * result.consumption["quantity"].sum() * case.period_hours - result.surplus["surplus"].sum()
    return cost, result, " ".join(case.warnings)


@pytest.mark.parametrize("folder", ["charger-cost", "store-links-inflow"])
def test_links_keep_their_losses(folder):
    _, result, _ = cleared(FAULTS / "pypsa" / folder)
    assert result.prices["price"].tolist() == pytest.approx([10, 10, 90, 40])


def test_a_level_pinned_at_the_end_leaves_the_store_its_size():
    assert cleared(FAULTS / "pypsa" / "store-pinned-end", "varying-limits")[0] == pytest.approx(7500)


@pytest.mark.parametrize(
    ("folder", "attribute"), [("store-link-ramp", "ramp_limit_"), ("start-below-min", "e_initial")]
)
def test_what_a_store_cannot_hold_is_named(folder, attribute):
    with pytest.raises(pm.InputError, match=attribute):
        cleared(FAULTS / "pypsa" / folder)


def oddities(chance):
    """By component and attribute, a value that a user might set."""

    def series(low, high):
        return pd.Series(chance.uniform(low, high, HOURS))

    def at_the_end(usual, last):
        return pd.Series([usual] * (HOURS - 1) + [last])

    of_a_link = {
        "marginal_cost": [4.0, series(0, 9)],
        "ramp_limit_up": [0.2],
        "ramp_limit_down": [0.2],
        "p_max_pu": [0.6, series(0.2, 1)],
        "p_min_pu": [0.1, -0.5],
        "efficiency": [series(0.6, 1), 1.0],
        "p_set": [2.0],
        "marginal_cost_quadratic": [0.3],
    }
    values = {
        "in": of_a_link,
        "out": of_a_link,
        "S": {
            "e_min_pu": [0.3, series(0, 0.4), at_the_end(0.0, 0.6)],
            "e_max_pu": [0.7, series(0.5, 1), at_the_end(1.0, 0.3)],
            "e_initial": [0.0, 41.0],
            "standing_loss": [0.1, series(0, 0.2)],
            "marginal_cost": [3.0],
            "marginal_cost_storage": [0.7],
            "e_set": [at_the_end(np.nan, 20.0)],
        },
        "river": {"marginal_cost": [15.0], "p_min_pu": [0.2], "e_sum_max": [6.0], "ramp_limit_up": [0.05]},
        "U": {
            "inflow": [series(0, 6)],
            "standing_loss": [0.1],
            "spill_cost": [2.0],
            "p_min_pu": [-0.4, series(-1, 0)],
            "state_of_charge_set": [at_the_end(np.nan, 15.0)],
            "marginal_cost": [series(0, 9)],
        },
    }
    return [(name, key, each) for name, table in values.items() for key, some in table.items() for each in some]


def drawn(seed):
    """With the attributes that are odd in it. The first seeds each have one of those, in turn."""
    chance, network = np.random.default_rng(seed), pypsa.Network()
    every = oddities(chance)
    odd = [every[at] for at in ([seed] if seed < len(every) else chance.choice(len(every), 3))]

    def add(kind, name, **usual):
        network.add(kind, name, **usual | {key: value for its_name, key, value in odd if its_name == name})

    network.set_snapshots(range(HOURS))
    network.snapshot_weightings = pd.Series(chance.choice([1.0, 0.5]), network.snapshots)
    network.add("Bus", ["A", "B"])
    network.add("Load", "town", bus="A", p_set=pd.Series(chance.permutation([50, 70, 120, 170, 190])))
    network.add("Generator", ["cheap", "mid", "peak"], bus="A", p_nom=[95, 45, 150], marginal_cost=[10, 40, 90])
    add("Store", "S", bus="B", e_nom=40.0, e_initial=16.0, e_cyclic=chance.random() < 0.4)
    add("Link", "in", bus0="A", bus1="B", p_nom=22.0, efficiency=0.9)
    add("Link", "out", bus0="B", bus1="A", p_nom=18.0, efficiency=0.8)
    add("StorageUnit", "U", bus="A", p_nom=10.0, max_hours=2.0, efficiency_store=0.9, state_of_charge_initial=5.0)
    if chance.random() < 0.4 or any(name == "river" for name, _, _ in odd):
        add("Generator", "river", bus="B", p_nom=6.0, p_max_pu=pd.Series(chance.uniform(0.3, 1, HOURS)))
    return network, [(name, key) for name, key, _ in odd]


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(4, 80))
def test_pypsas_cost_or_a_refusal(seed):
    network, odd = drawn(seed)
    try:
        cost = cleared(network)[0]
    except pm.InputError as refusal:
        # A store that cannot be folded keeps its bus, and its links then have losses that a case cannot hold.
        assert any(cause in str(refusal) for cause in ["efficiency", "_initial", *(key for _, key in odd)]), odd
        return
    if network.optimize(solver_name="highs", log_to_console=False) != ("ok", "optimal"):
        pytest.skip("PyPSA finds this network infeasible")
    assert cost == pytest.approx(network.objective, rel=1e-6), odd
