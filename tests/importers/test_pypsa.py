"""Networks built with PyPSA clear at PyPSA's own prices."""

import numpy as np
import pandas as pd
import pytest
from builders import FAULTS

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


@pytest.mark.slow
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


def with_many_stores(network, seed):
    """Pumped stores, reservoirs with no pump, a plain store, and one behind two links."""
    chance, buses = np.random.default_rng(seed), network.buses.index[::2][:40]
    count, hours = len(buses), network.snapshots
    inflow = pd.DataFrame(chance.uniform(0, 12, (len(hours), count)) * (np.arange(count) % 2), hours, buses)
    sizes = {"p_nom": chance.uniform(5, 30, count), "max_hours": chance.uniform(1, 3, count), "p_min_pu": -0.8}
    losses = {"efficiency_store": np.resize([0.9, 0.0, 0.8], count), "efficiency_dispatch": 0.92, "standing_loss": 0.01}
    starts = {"cyclic_state_of_charge": np.arange(count) % 4 == 0, "state_of_charge_initial": 3.0}
    network.add("StorageUnit", buses, bus=buses, inflow=inflow, marginal_cost=0.5, **sizes, **losses, **starts)
    network.add("Store", "Tank", bus="B1", e_nom=30, e_min_pu=0.2, e_initial=20)
    network.add("Bus", "Cells")
    network.add("Store", "Cells", bus="Cells", e_nom=25, e_cyclic=True, standing_loss=0.02)
    ends = {"bus0": ["B3", "Cells"], "bus1": ["Cells", "B3"], "marginal_cost": [0, 1.5]}
    network.add("Link", ["In", "Out"], p_nom=[10, 14], efficiency=[0.95, 0.9], **ends)
    return network


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"weights": (1,) * 4}, {"weights": (0.5,) * 4}, {"buses": 300, "weights": (1,) * 12}],
    ids=["hours", "half-hours", "300 buses"],
)
def test_clear_with_stores_gives_the_cost_and_prices_of_pypsa(options):
    network = with_many_stores(drawn(1, **options), 2)
    case = pm.import_pypsa(network, strategic=["coal", "Tank"], bids=1e4)
    assert network.optimize(solver_name="highs", log_to_console=False) == ("ok", "optimal")
    result = pm.clear(case, engine="embedded")
    value = 1e4 * result.consumption["quantity"].sum() * case.period_hours
    assert value - result.surplus["surplus"].sum() == pytest.approx(network.objective, rel=1e-7)
    ours = result.prices.pivot(index="period", columns="bus", values="price")
    assert ours.to_numpy() == pytest.approx(network.buses_t.marginal_price[ours.columns].to_numpy(), abs=1e-3)
    assert case.storage.set_index("storage")["owner"][["Tank", "Cells"]].tolist() == ["price-maker", "rival"]
    assert set(case.interconnectors["interconnector"]) == {"DC"}


@pytest.mark.slow
@pytest.mark.parametrize("target", ["grid.nc", "grid"])
def test_the_command_reads_files_and_names_what_it_cannot_hold(run, target):
    network = drawn(0)
    network.add("StorageUnit", "Battery", bus="B1", p_nom=10, spill_cost=1, carrier="battery")
    network.generators.loc[network.generators["carrier"] == "oil", "committable"] = True
    network.links["efficiency"] = 0.97
    (network.export_to_netcdf if "." in target else network.export_to_csv_folder)(target)
    command = "import", target, "--out", "case", "--owners", "carrier", "--strategic", "coal"
    without = run(*command, code=2).stderr.partition("the rest, give ")[2].strip(".\n").split()
    assert without[1::2] == ["link-losses", "spill-cost", "rival-commitment"]
    said = run(*command, *without).stderr
    for words in (
        "spill_cost of storage units is not read: Battery.",
        "committable rivals may run at any output",
        "efficiency is 1: DC.",
    ):
        assert words in said
    case = pm.load_case("case")
    assert (case.strategic_owner, set(case.units["owner"])) == ("coal", {"coal", "oil", "wind", "hydro"})
    assert case.times[-1] == "2025-06-21 02:00"
    assert (
        'Did you mean "coal"?'
        in run("import", target, "--out", "other", "--strategic", "coall", *without, code=2).stderr
    )


def prices_of(network, **options):
    case = pm.import_pypsa(network, strategic="Coal", bids=1e6, **options)
    return pm.clear(case, engine="embedded").prices["price"].tolist()


def pypsas_prices(network):
    assert network.optimize(solver_name="highs", log_to_console=False) == ("ok", "optimal")
    return pytest.approx(network.buses_t.marginal_price.to_numpy().ravel().tolist(), abs=1e-5)


def small(load=(70, 70), buses="A", **coal):
    network = pypsa.Network()
    network.set_snapshots(pd.date_range("2030-01-07", periods=len(load), freq="h"))
    network.add("Bus", list(buses), v_nom=380)
    network.add("Load", "Town", bus=buses[-1], p_set=pd.Series(load, network.snapshots, dtype=float))
    network.add("Generator", "Coal", **({"bus": "A", "p_nom": 80, "marginal_cost": 10} | coal))
    network.add("Generator", "Gas", bus=buses[-1], p_nom=200, marginal_cost=50)
    return network


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "prices"),
    [("piecewise-cost/net", [30]), ("unbuilt-unit/net", [50]), ("representative-day/net", [10, 10])],
)
def test_files_that_clear_at_the_prices_of_pypsa(name, prices):
    assert prices_of(FAULTS / "pypsa" / name) == prices


@pytest.mark.slow
def test_a_workbook_and_an_hdf5_file_are_read(run):
    small(load=[100]).export_to_hdf5("net.h5")
    for number, file in enumerate([FAULTS / "pypsa" / "pypsa-workbook" / "net.xlsx", "net.h5"]):
        run("import", file, "--out", number, "--strategic", "Coal")
        assert pm.clear(str(number), engine="embedded").prices["price"].tolist() == [50]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "note"),
    [
        ("link-quadratic", "The marginal_cost_quadratic of links is not read: Cable."),
        ("link-delay", "The delay of links is not read: Cable."),
        ("phase-shift-range", "The phase_shift_max of transformers is not read: T."),
        ("maintenance", "The maintainable of generators is not read: Coal."),
    ],
)
def test_what_is_not_read_is_refused(name, note):
    with pytest.raises(pm.InputError, match=note):
        pm.import_pypsa(FAULTS / "pypsa" / name / "net")


@pytest.mark.slow
def test_load_shedding_is_not_the_company():
    warnings = pm.import_pypsa(FAULTS / "pypsa" / "shedding" / "net").warnings
    assert "The company owns the largest units, 71% of all capacity: Gas." in warnings


@pytest.mark.slow
def test_a_network_that_is_read_whole_gets_no_note_even_once_solved():
    network = small(buses="AB")
    network.add("Line", "L", bus0="A", bus1="B", x=10, s_nom=50)
    assert prices_of(network) == pypsas_prices(network)
    assert pm.import_pypsa(network, strategic="Coal", bids=100).warnings == []
    network.generators_t.efficiency["Gas"] = [1, 0.5]  # it counts only in global constraints
    assert pm.import_pypsa(network, strategic="Coal", bids=100).warnings == []


@pytest.mark.slow
@pytest.mark.parametrize("rows", [[2, 1], [0, 1, 2], [2]], ids=["reversed", "longer", "shorter"])
def test_series_are_matched_by_label(rows):
    network, hours = small(), pd.date_range("2030-01-06 23:00", periods=3, freq="h", name="snapshot")
    network.loads.loc["Town", "p_set"] = 5
    network.loads_t.p_set = pd.DataFrame({"Town": [200.0, 50.0, 100.0]}, index=hours).iloc[rows]
    assert prices_of(network) == [10, 50]


@pytest.mark.slow
def test_an_edited_line_type():
    network, kind = small(buses="AB"), "Al/St 240/40 4-bundle 380.0"
    network.add("Line", "L1", bus0="A", bus1="B", type=kind, length=100, s_nom=20)
    network.add("Line", "L2", bus0="A", bus1="B", x=24.6, s_nom=100)
    network.line_types.loc[kind, "x_per_length"] = 0.984
    assert prices_of(network) == [10] * 4 == pypsas_prices(network)


@pytest.mark.slow
@pytest.mark.parametrize("resistances", [[4, 1], [1, 4]])
def test_lines_between_buses_that_are_not_ac_follow_their_resistance(resistances):
    network = small(buses="AB")
    network.buses["carrier"] = "electricity"
    network.add("Line", ["L1", "L2"], bus0="A", bus1="B", x=1, r=resistances, s_nom=[20, 100])
    assert prices_of(network) == pypsas_prices(network)


@pytest.mark.slow
@pytest.mark.parametrize(
    "coal",
    [
        {"sign": 0.001, "p_nom": 80_000, "marginal_cost": 0.01, "p_init": 20_000, "ramp_limit_up": 0.5},
        {"sign": 0.001, "p_nom": np.inf, "marginal_cost": 0.01},
        {"marginal_cost": {0: 0, 0.5: 20, 1: 40}, "p_max_pu": [0.8, 1]},
    ],
    ids=["initial output in kW", "no limit in kW", "piecewise and varying"],
)
def test_generators_in_other_units_or_pieces(coal):
    network = small(**coal)
    assert prices_of(network) == pypsas_prices(network)


def test_the_limits_of_a_generator_that_draws_are_named():
    notes = pm.import_pypsa(small(p_min_pu=-1, ramp_limit_up=0.1), without="limits-on-drawing").warnings
    assert "Ramp limits, p_init and e_sum_max do not hold for what a generator draws: Coal." in notes


def test_the_companys_committable_units_keep_their_starts():
    network = pypsa.Network(snapshots=range(4))
    network.add("Bus", "A"), network.add("Load", "Town", bus="A", p_set=[50, 150, 150, 50])
    limits = {"committable": True, "p_min_pu": 0.6, "start_up_cost": 700, "min_up_time": 3, "min_down_time": 2}
    network.add(
        "Generator", "Coal", bus="A", p_nom=100, marginal_cost=10, up_time_before=0, down_time_before=5, **limits
    )
    network.add("Generator", "Gas", bus="A", p_nom=200, marginal_cost=40, **limits)
    case = pm.import_pypsa(network, strategic="Coal", bids=100, without="rival-commitment")
    columns = ["min_stable_output", "start_cost", "min_up_hours", "min_down_hours", "initial_output"]
    assert case.units[columns].iloc[0].tolist() == [60, 700, 3, 2, 0] and case.units[columns].iloc[1].isna().all()
    assert [note for note in case.warnings if "start_up_cost" in note][0].endswith(": Gas.")
    assert pm.solve(case, engine="embedded").profit == 0  # three hours on would take it into one of 50 MW
