"""The attributes that a PyPSA network sets and the import does not read, by PyPSA's own tables of attributes."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from .pypsa_commitment import READ

_BRANCH = "bus0 bus1 type x r s_nom s_nom_extendable s_max_pu num_parallel active v_ang_max"
# Those that are read, or that get a note of their own. The rest of a kind that is not listed is left out whole.
_READ = {
    "buses": "v_nom carrier",
    "loads": "bus p_set sign active",
    "generators": "bus carrier active sign p_nom p_nom_extendable p_min_pu p_max_pu p_init p_set e_sum_min e_sum_max "
    f"marginal_cost marginal_cost_quadratic ramp_limit_up ramp_limit_down committable {READ}",
    "lines": f"{_BRANCH} length",
    "transformers": f"{_BRANCH} tap_ratio tap_side tap_position phase_shift",
    "links": "bus0 bus1 active p_nom p_nom_extendable p_min_pu p_max_pu p_set efficiency marginal_cost "
    "ramp_limit_up ramp_limit_down committable",
    "storage_units": "bus carrier active p_nom p_nom_extendable p_min_pu p_max_pu marginal_cost max_hours inflow "
    "efficiency_store efficiency_dispatch standing_loss state_of_charge_initial cyclic_state_of_charge",
    "stores": "bus carrier active e_nom e_nom_extendable e_min_pu e_max_pu e_initial e_cyclic standing_loss",
}
_READ_IN_PIECES = {("generators", "marginal_cost")}
_WORKED_OUT_BY_A_SOLVE = {"control": "Slack"}
_ONLY_DESCRIBE = ("line_types", "transformer_types", "sub_networks", "carriers", "shapes")


def left_out(network: Any) -> Iterator[tuple[str, pd.Index]]:
    """Each kind of component that a case cannot hold, in words, with its members."""
    for component in network.components.values():
        if component.list_name not in (*_READ, *_ONLY_DESCRIBE):
            yield component.list_name.replace("_", " ").capitalize(), component.static.index


def unread(network: Any) -> Iterator[tuple[str, pd.Index]]:
    """Each attribute in words, with the components in service for which it differs from its default."""
    for kind, read in _READ.items():
        component = network.components[kind]
        static, attributes = component.static, component.defaults
        in_service = static.index[static["active"]] if "active" in static else static.index
        inputs = attributes[attributes["status"].str.startswith("Input")].drop("name", errors="ignore")
        for name, default in inputs["default"].drop(read.split(), errors="ignore").items():
            varying = component.dynamic.get(name, pd.DataFrame())
            differing = varying.columns[_differs(varying, default).any()]
            if name in static:
                is_set = _differs(static[name], default) & (static[name] != _WORKED_OUT_BY_A_SOLVE.get(name))
                differing = differing.union(static.index[is_set & ~_is_inherited(network, kind, name)])
            yield f"The {name} of {kind.replace('_', ' ')}", in_service.intersection(differing)
        for name, pieces in getattr(component, "piecewise", {}).items():
            if (kind, name) not in _READ_IN_PIECES and not pieces.empty:
                yield f"The piecewise {name} of {kind}", in_service.intersection(pieces.columns.get_level_values(0))


def _differs(values: Any, default: Any) -> Any:
    return values.notna() & (values != default)


def _is_inherited(network: Any, kind: str, name: str) -> Any:
    """A solve gives each branch the carrier of its first bus."""
    static = network.components[kind].static
    if name != "carrier" or "bus0" not in static:
        return pd.Series(False, static.index)
    return static["carrier"] == static["bus0"].map(network.components["buses"].static["carrier"])
