"""Networks built with PyPSA clear at PyPSA's own prices."""

import numpy as np
import pandas as pd
import pytest

import pricemaker as pm

pypsa = pytest.importorskip("pypsa")
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")


def drawn(seed, buses=6, weights=(1, 1, 1), ramps=False):
    """A ring with chords, a transformer and a link. Every bus has a dear generator, so all load can be served."""
    chance, network, names = np.random.default_rng(seed), pypsa.Network(), [f"B{i}" for i in range(buses)]
    network.set_snapshots(pd.Timestamp("2025-06-21") + pd.to_timedelta(np.cumsum([0, *weights[:-1]]), "h"))
    network.snapshot_weightings = pd.Series(weights, network.snapshots, dtype=float)

    def series(low, high, labels):
        return pd.DataFrame(chance.uniform(low, high, (len(weights), len(labels))), network.snapshots, labels)

    network.add("Bus", names, v_nom=[220] * (buses - 1) + [110])
    ends = [(i, i + 1) for i in range(buses - 2)] + [(i, (i * 7 + 3) % (buses - 1)) for i in range(0, buses - 1, 2)]
    start, end = ([names[pair[side]] for pair in ends if pair[0] != pair[1]] for side in (0, 1))
    sizes = {"x": chance.uniform(5, 30, len(start)), "s_nom": chance.uniform(20, 90, len(start)), "s_max_pu": 0.8}
    network.add("Line", [f"L{i}" for i in range(len(start))], bus0=start, bus1=end, **sizes)
    network.add("Transformer", ["L0", "T1"], bus0=names[:2], bus1=names[-1], x=0.1, s_nom=[40, 30], tap_ratio=1.05)
    network.add(
        "Link", "DC", bus0=names[0], bus1=names[3], p_nom=25, p_min_pu=-0.5, p_max_pu=series(0.3, 1, ["a"])["a"]
    )
    network.add("Load", names, bus=names, p_set=series(10, 60, names))
    network.add("Generator", names, bus=names, p_nom=80, marginal_cost=series(60, 200, names), carrier="oil")
    limits = {"ramp_limit_up": 0.05, "ramp_limit_down": 0.05} if ramps else {}
    cheap = {"p_nom": 150, "marginal_cost": chance.uniform(10, 40, len(names[::3])), "p_min_pu": 0.05, **limits}
    network.add("Generator", [f"Coal {bus}" for bus in names[::3]], bus=names[::3], carrier="coal", **cheap)
    network.add("Generator", "Wind", bus=names[1], p_nom=70, p_max_pu=series(0, 1, ["a"])["a"], carrier="wind")
    network.add("Generator", "Dam", bus=names[2], p_nom=40, marginal_cost=1, e_sum_max=33 * weights[0], carrier="hydro")
    return network


@pytest.mark.parametrize(
    "options",
    [{}, {"ramps": True}, {"ramps": True, "weights": (0.25,) * 4}, {"weights": (1, 3, 2)}, {"buses": 300}],
    ids=["plain", "ramps", "quarter-hours", "uneven weights", "300 buses"],
)
def test_clear_gives_the_prices_of_pypsa(options):
    network = drawn(len(str(options)), **options)
    assert network.optimize(solver_name="highs", log_to_console=False) == ("ok", "optimal")
    result = pm.clear(pm.import_pypsa(network, strategic="coal", bids=1e5), engine="embedded")
    ours = result.prices.assign(time=pd.to_datetime(result.prices["time"])).pivot(
        index="time", columns="bus", values="price"
    )
    theirs = network.buses_t.marginal_price
    assert ours.loc[theirs.index, theirs.columns].to_numpy() == pytest.approx(theirs.to_numpy(), abs=1e-4)
    assert theirs.std(axis=1).max() > 0.1


@pytest.mark.parametrize("target", ["grid.nc", "grid"])
def test_the_command_reads_files_and_names_what_it_cannot_hold(run, target):
    network = drawn(0)
    network.add("StorageUnit", "Battery", bus="B1", p_nom=10)
    network.generators.loc["Coal B0", "committable"] = True
    network.links["efficiency"] = 0.97
    (network.export_to_netcdf if "." in target else network.export_to_csv_folder)(target)
    said = run("import", target, "--out", "case", "--owners", "carrier", "--strategic", "coal").stderr
    for words in ("are left out: Battery.", "at any output: Coal B0.", "efficiency is 1: DC."):
        assert words in said
    case = pm.load_case("case")
    assert (case.strategic_owner, set(case.units["owner"])) == ("coal", {"coal", "oil", "wind", "hydro"})
    assert case.times[-1] == "2025-06-21 02:00"
    assert 'Did you mean "coal"?' in run("import", target, "--out", "other", "--strategic", "coall", code=2).stderr
