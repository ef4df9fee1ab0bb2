"""A standard line type with four times its reactance. Right prices: 10 at both buses."""

import pypsa

import pricemaker

pypsa.options.general.allow_network_requests = False
kind = "Al/St 240/40 4-bundle 380.0"
n = pypsa.Network()
n.add("Bus", ["A", "B"], v_nom=380)
n.add("Load", "Town", bus="B", p_set=70)
n.add("Generator", ["Coal", "Gas"], bus=["A", "B"], p_nom=[80, 200], marginal_cost=[10, 50])
n.add("Line", "L1", bus0="A", bus1="B", type=kind, length=100, s_nom=20)
n.add("Line", "L2", bus0="A", bus1="B", x=24.6, s_nom=100)
n.line_types.loc[kind, "x_per_length"] = 0.984
ours = pricemaker.clear(pricemaker.import_pypsa(n, strategic="Coal")).prices["price"].tolist()
n.optimize(log_to_console=False)
print("RESULT pricemaker", ours, "PyPSA", n.buses_t.marginal_price.iloc[0].tolist())
