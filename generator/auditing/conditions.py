"""The market's optimality conditions, worked out afresh from the tables."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .arrays import ResultArrays
from .findings import Residual
from .keys import Array, Keys


class Limit(NamedTuple):
    what: str
    keys: Keys
    slack: Array  # infinite where there is no such limit
    dual: Array
    bound: Array  # what a unit of the dual earns as rent
    own: Array | bool = False
    in_radians: bool = False

    def units(self, arrays: ResultArrays) -> tuple[float, float]:
        """Of the slack and of the dual."""
        return (1.0, arrays.mw * arrays.per_mwh) if self.in_radians else (arrays.mw, arrays.per_mwh)


def _limits(arrays: ResultArrays) -> list[Limit]:
    dual, totals = arrays.dual, arrays.per_unit(arrays.output)
    rise, first = np.diff(totals, axis=0, prepend=totals[:1]), np.arange(arrays.periods)[:, None] == 0
    ramp_up, ramp_down = np.where(first, np.inf, arrays.ramp_up), np.where(first, np.inf, arrays.ramp_down)
    pi, energy = np.array(arrays.angle_limit), np.where(arrays.own_unit, np.inf, arrays.energy)
    least, most = arrays.block_limits
    return [
        Limit("size of a supply block", arrays.supply, most - arrays.output, dual["output_max"], most, arrays.own),
        Limit("least output", arrays.supply, arrays.output - least, dual["output_min"], -least, arrays.own),
        Limit("forward border", arrays.borders, arrays.forward - arrays.transfer, dual["transfer_max"], arrays.forward),
        Limit(
            "backward border", arrays.borders, arrays.reverse + arrays.transfer, dual["transfer_min"], arrays.reverse
        ),
        Limit(
            "size of a demand block",
            arrays.demand,
            arrays.wanted - arrays.consumption,
            dual["consumption_max"],
            arrays.wanted,
        ),
        Limit("consumption at zero", arrays.demand, arrays.consumption, dual["consumption_min"], 0 * arrays.wanted),
        Limit("forward capacity", arrays.lines, arrays.capacity - arrays.flow, dual["flow_max"], arrays.capacity),
        Limit("backward capacity", arrays.lines, arrays.capacity + arrays.flow, dual["flow_min"], arrays.capacity),
        Limit("highest angle", arrays.buses, pi - arrays.angle, dual["angle_max"], pi, in_radians=True),
        Limit("lowest angle", arrays.buses, pi + arrays.angle, dual["angle_min"], pi, in_radians=True),
        Limit("ramp up", arrays.units, ramp_up - rise, dual["rise_max"], ramp_up, arrays.own_unit),
        Limit("ramp down", arrays.units, ramp_down + rise, dual["fall_max"], ramp_down, arrays.own_unit),
        Limit("energy limit", arrays.horizon, energy - totals.sum(axis=0), dual["energy_max"], energy),
        *_store_limits(arrays),
    ]


def _store_limits(arrays: ResultArrays) -> Iterator[Limit]:
    """The operator knows the power of the company's stores, but puts no price on it, and does not know their levels."""
    stores, zero = arrays.stores, np.zeros(arrays.stores.shape)
    least, most = np.where(stores.own, -np.inf, stores.least), np.where(stores.own, np.inf, stores.energy)
    for what, name, amount, low, high in (
        ("discharging", "mw_discharged", stores.discharge, zero, stores.power),
        ("charging", "mw_charged", stores.charge, zero, stores.charge_power),
        ("spilling", "mw_spilt", stores.spill, zero, stores.inflow),
        ("level", "energy_held", stores.level, least, most),
    ):
        yield Limit(f"most {what}", stores.keys, high - amount, arrays.dual[f"{name}_max"] * ~stores.own, high)
        yield Limit(f"least {what}", stores.keys, amount - low, arrays.dual[f"{name}_min"] * ~stores.own, -low)


def primal_feasibility(arrays: ResultArrays, with_own: bool = True) -> Iterator[Residual]:
    """`with_own` adds the limits of the company's water and stores, which given offers may break."""
    for limit in _limits(arrays):
        yield from limit.keys.worst(limit.what, -limit.slack, limit.units(arrays)[0])
    injected = arrays.per_bus(arrays.supply_bus, arrays.output) - arrays.per_bus(arrays.demand_bus, arrays.consumption)
    injected += arrays.per_bus(arrays.importer, arrays.transfer) - arrays.per_bus(arrays.exporter, arrays.transfer)
    np.add.at(injected.T, arrays.stores.bus, arrays.stores.net.T)
    yield from arrays.stores.own_limits(arrays.mw) if with_own else arrays.stores.levels_follow(arrays.mw, False)
    yield from arrays.buses.worst("balance", np.abs(injected - arrays.leaving(arrays.flow)), arrays.mw, injected)
    by_angles = arrays.susceptance * (arrays.angle[:, arrays.start] - arrays.angle[:, arrays.end])
    yield from arrays.lines.worst(
        "flow against the angles",
        np.abs(arrays.flow - by_angles),
        arrays.mw,
        np.abs(arrays.flow) + 1e-3 * np.abs(arrays.susceptance),
    )
    yield from arrays.buses.worst("reference angle", np.abs(arrays.angle * arrays.is_reference), 1.0)
    if with_own:
        yield from arrays.horizon.worst(
            "energy limit", arrays.per_unit(arrays.output).sum(axis=0) - arrays.energy, arrays.mw
        )


def allowed_offers(arrays: ResultArrays, with_own: bool = True) -> Iterator[Residual]:
    floor, cap, live = arrays.case.offer_floor, arrays.case.offer_cap, with_own & arrays.own & (arrays.size > 0)
    stores, own = arrays.stores, with_own & arrays.stores.own
    yield from arrays.supply.worst(
        "a rival's offer is not the case's", np.abs(arrays.offer - arrays.cost) * ~arrays.own, arrays.per_mwh
    )
    if floor is not None:
        yield from arrays.supply.worst("offer floor", (floor - arrays.offer) * live, arrays.per_mwh)
        yield from _trades_beyond(arrays, stores.keys, stores.discharge * own, floor - arrays.price[:, stores.bus])
    if cap is not None:
        yield from arrays.supply.worst("offer cap", (arrays.offer - cap) * live, arrays.per_mwh)
        yield from _trades_beyond(arrays, stores.keys, stores.charge * own, arrays.price[:, stores.bus] - cap)
        bought = arrays.consumption * (with_own & arrays.own_demand)
        yield from _trades_beyond(arrays, arrays.demand, bought, arrays.charged - cap)


def _trades_beyond(arrays: ResultArrays, keys: Keys, mw: Array, beyond: Array) -> list[Residual]:
    return keys.worst(
        "MW traded beyond the floor or cap", np.minimum(mw, beyond * arrays.mw / arrays.per_mwh), arrays.mw
    )


def dual_feasibility(arrays: ResultArrays) -> Iterator[Residual]:
    for limit in _limits(arrays):
        yield from limit.keys.worst(f"negative price of the {limit.what}", -limit.dual, limit.units(arrays)[1])
        yield from limit.keys.worst(
            f"price of an absent {limit.what}", limit.dual * np.isinf(limit.slack), limit.units(arrays)[1]
        )
    yield from arrays.buses.worst(
        "price of an absent reference",
        np.abs(arrays.dual["reference_angle"] * ~arrays.is_reference),
        arrays.mw * arrays.per_mwh,
    )


def link_values(arrays: ResultArrays) -> Array:
    """What the limits across periods add to each unit's offers, flattened by period."""
    net = arrays.dual["rise_max"] - arrays.dual["fall_max"]
    return (net - np.vstack([net[1:], 0 * net[:1]]) + arrays.dual["energy_max"]).ravel()


def block_stationarity(arrays: ResultArrays, with_own: bool = True) -> Iterator[Residual]:
    """An empty block can have any duals, so it has nothing to check."""
    dual, link = arrays.dual, link_values(arrays)[arrays.supply_unit]
    supply = (arrays.offer - arrays.paid + dual["output_max"] - dual["output_min"] + link) * (with_own | ~arrays.own)
    demand = arrays.charged - arrays.bid + dual["consumption_max"] - dual["consumption_min"]
    yield from arrays.supply.worst(
        "offer against the price", np.abs(supply) * (arrays.size > 0), arrays.per_mwh, arrays.paid
    )
    yield from arrays.demand.worst(
        "bid against the price",
        np.abs(demand) * (arrays.wanted > 0) * ~arrays.own_demand,
        arrays.per_mwh,
        arrays.charged,
    )
    yield from arrays.stores.stationarity(arrays.price, dual, arrays.per_mwh)


def network_stationarity(arrays: ResultArrays) -> Iterator[Residual]:
    dual = arrays.dual
    along = arrays.price[:, arrays.start] - arrays.price[:, arrays.end] + dual["flow_max"] - dual["flow_min"]
    yield from arrays.lines.worst("price gap along a line", np.abs(along - dual["flow_law"]), arrays.per_mwh, along)
    prices = arrays.price.ravel()
    across = prices[arrays.exporter] - prices[arrays.importer] + dual["transfer_max"] - dual["transfer_min"]
    yield from arrays.borders.worst("price split at a border", np.abs(across), arrays.per_mwh, prices[arrays.exporter])
    at_bus = (
        arrays.leaving(arrays.susceptance * along) + dual["angle_max"] - dual["angle_min"] - dual["reference_angle"]
    )
    stiffness = np.full(arrays.price.shape[1], arrays.mw)  # dividing by it states the residual as a price
    for ends in (arrays.start, arrays.end):
        np.maximum.at(stiffness, ends, np.abs(arrays.susceptance))
    yield from arrays.buses.worst("prices around a bus", np.abs(at_bus) / stiffness, arrays.per_mwh, arrays.price)


def complementarity(arrays: ResultArrays, with_own: bool = True) -> Iterator[Residual]:
    """Each side counts in its own unit, and the residual is given in that of the slack."""
    for limit in _limits(arrays):
        slack_unit, dual_unit = limit.units(arrays)
        both = np.minimum(limit.slack, limit.dual * slack_unit / dual_unit)
        both = both * ~arrays.own if limit.keys is arrays.supply and not with_own else both
        yield from limit.keys.worst(f"slack and price of the {limit.what}", both, slack_unit)


def _rents(arrays: ResultArrays, with_own: bool) -> float:
    of_limits = sum(
        float((np.where(np.isinf(limit.bound), 0, limit.bound) * limit.dual * (with_own | ~np.array(limit.own))).sum())
        for limit in _limits(arrays)
    )
    of_water = float((arrays.stores.given * arrays.dual["energy_carried"])[:, ~arrays.stores.own].sum())
    return arrays.period_hours * (of_limits + of_water + with_own * arrays.trading_margins)


def strong_duality(arrays: ResultArrays) -> Iterator[Residual]:
    yield arrays.money(abs(arrays.declared_cost + _rents(arrays, True)), "declared welfare against the sum of rents")


def linear_profit(arrays: ResultArrays) -> Iterator[Residual]:
    linear = arrays.welfare - _rents(arrays, False) + arrays.contract_gains(arrays.price).sum() + arrays.added.sum()
    yield arrays.money(abs(linear - arrays.profit), "welfare less rents against price x output less cost")
