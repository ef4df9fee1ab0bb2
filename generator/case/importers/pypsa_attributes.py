"""The attributes that a PyPSA network sets and the import does not read, by PyPSA's own tables of attributes."""

import re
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
# Those that play no part in the dispatch of a network whose sizes are given.
_IDLE = re.compile(
    r"type|[xygb]|unit|location|carrier|control|length|terrain_factor|weight|efficiency|q_set|v_mag_pu_\w+|v_ang_min"
    r"|[pse]_nom_\w+|build_year|lifetime|(capital|overnight|fom)_cost|discount_rate|\w+_per_period"
)
_OF_COMMITMENT = re.compile(r"(start_up|shut_down|stand_by)_cost|min_(up|down)_time|(up|down)_time_before")
_ONLY_DESCRIBE = ("line_types", "transformer_types", "sub_networks", "carriers", "shapes")


def left_out(network: Any) -> Iterator[tuple[str, str, pd.Index]]:
    """Yield each kind of component that a case cannot hold: its name for `--without`, a sentence, and its members."""
    for component in network.components.values():
        if (kind := component.list_name) not in (*_READ, *_ONLY_DESCRIBE):
            part = "" if kind == "shunt_impedances" else kind.replace("_", "-")  # PyPSA's dispatch ignores them too
            yield part, f"{kind.replace('_', ' ').capitalize()} are left out", component.static.index


def unread(network: Any) -> Iterator[tuple[str, str, pd.Index]]:
    """Likewise for each attribute that bears on the dispatch, with the components for which it is not the default."""
    for kind, read in _READ.items():
        component = network.components[kind]
        static, attributes = component.static, component.defaults
        in_service = static.index[static["active"]] if "active" in static else static.index
        inputs = attributes[attributes["status"].str.startswith("Input")].drop("name", errors="ignore")
        for name, default in inputs["default"].drop(read.split(), errors="ignore").items():
            if _IDLE.fullmatch(name):
                continue
            varying = component.dynamic.get(name, pd.DataFrame())
            differing = varying.columns[_differs(varying, default).any()]
            if name in static:
                differing = differing.union(static.index[_differs(static[name], default)])
            if _OF_COMMITMENT.fullmatch(name):
                differing = differing.intersection(static.index[static["committable"]])
            words = f"The {name} of {kind.replace('_', ' ')} is not read"
            yield name.replace("_", "-"), words, in_service.intersection(differing)
        for name, pieces in getattr(component, "piecewise", {}).items():
            if (kind, name) not in _READ_IN_PIECES and not pieces.empty:
                members = in_service.intersection(pieces.columns.get_level_values(0))
                yield f"piecewise-{name.replace('_', '-')}", f"The piecewise {name} of {kind} is not read", members


def _differs(values: Any, default: Any) -> Any:
    return values.notna() & (values != default)
