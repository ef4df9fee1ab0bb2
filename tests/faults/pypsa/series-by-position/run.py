"""A load series whose rows are not the network's snapshots in order. Right prices: 10, 50 in all three."""

import pandas as pd
import pypsa

import pricemaker

pypsa.options.general.allow_network_requests = False
hours = pd.date_range("2030-01-06 23:00", periods=3, freq="h", name="snapshot")
whole = pd.DataFrame({"Town": [20.0, 50.0, 100.0]}, index=hours)
for name, load in {"reversed": whole.iloc[:0:-1], "longer": whole, "shorter": whole.iloc[2:]}.items():
    n = pypsa.Network()
    n.set_snapshots(hours[1:])
    n.add("Bus", "A")
    n.add("Load", "Town", bus="A")
    n.add("Generator", ["Coal", "Gas"], bus="A", p_nom=[80, 200], marginal_cost=[10, 50])
    n.loads_t.p_set = load
    try:
        ours = pricemaker.clear(pricemaker.import_pypsa(n, strategic="Coal")).prices["price"].tolist()
    except Exception as error:
        ours = repr(error)
    n.optimize(log_to_console=False)
    print("RESULT", name, "pricemaker", ours, "PyPSA", n.buses_t.marginal_price["A"].tolist())
