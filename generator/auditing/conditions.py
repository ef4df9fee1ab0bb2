"""The market's optimality conditions, worked out afresh from the tables."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .arrays import Array, Keys, Ledger
from .findings import Residual


class Limit(NamedTuple):
    what: str
    keys: Keys
    slack: Array  # infinite where there is no such limit
    dual: Array
    bound: Array  # what a unit of the dual earns as rent
    own: Array | bool = False
    in_radians: bool = False

    def units(self, book: Ledger) -> tuple[float, float]:
        """Of the slack and of the dual."""
        return (1.0, book.mw * book.per_mwh) if self.in_radians else (book.mw, book.per_mwh)


def _limits(book: Ledger) -> list[Limit]:
    dual, totals = book.dual, book.per_unit(book.output)
    rise, first = np.diff(totals, axis=0, prepend=totals[:1]), np.arange(book.periods)[:, None] == 0
    ramp_up, ramp_down = np.where(first, np.inf, book.ramp_up), np.where(first, np.inf, book.ramp_down)
    pi, energy = np.array(book.angle_limit), np.where(book.own_unit, np.inf, book.energy)
    least, most = book.block_limits
    return [
        Limit("size of a supply block", book.supply, most - book.output, dual["output_max"], most, book.own),
        Limit("least output", book.supply, book.output - least, dual["output_min"], -least, book.own),
        Limit("forward border", book.borders, book.forward - book.transfer, dual["transfer_max"], book.forward),
        Limit("backward border", book.borders, book.reverse + book.transfer, dual["transfer_min"], book.reverse),
        Limit(
            "size of a demand block", book.demand, book.wanted - book.consumption, dual["consumption_max"], book.wanted
        ),
        Limit("consumption at zero", book.demand, book.consumption, dual["consumption_min"], 0 * book.wanted),
        Limit("forward capacity", book.lines, book.capacity - book.flow, dual["flow_max"], book.capacity),
        Limit("backward capacity", book.lines, book.capacity + book.flow, dual["flow_min"], book.capacity),
        Limit("highest angle", book.buses, pi - book.angle, dual["angle_max"], pi, in_radians=True),
        Limit("lowest angle", book.buses, pi + book.angle, dual["angle_min"], pi, in_radians=True),
        Limit("ramp up", book.units, ramp_up - rise, dual["rise_max"], ramp_up, book.own_unit),
        Limit("ramp down", book.units, ramp_down + rise, dual["fall_max"], ramp_down, book.own_unit),
        Limit("energy limit", book.horizon, energy - totals.sum(axis=0), dual["energy_max"], energy),
    ]


def primal_feasibility(book: Ledger, with_own: bool = True) -> Iterator[Residual]:
    """`with_own` adds the company's energy limits, which given offers may break."""
    for limit in _limits(book):
        yield from limit.keys.worst(limit.what, -limit.slack, limit.units(book)[0])
    injected = book.per_bus(book.supply_bus, book.output) - book.per_bus(book.demand_bus, book.consumption)
    injected += book.per_bus(book.importer, book.transfer) - book.per_bus(book.exporter, book.transfer)
    yield from book.buses.worst("balance", np.abs(injected - book.leaving(book.flow)), book.mw, injected)
    by_angles = book.susceptance * (book.angle[:, book.start] - book.angle[:, book.end])
    yield from book.lines.worst(
        "flow against the angles",
        np.abs(book.flow - by_angles),
        book.mw,
        np.abs(book.flow) + 1e-3 * np.abs(book.susceptance),
    )
    yield from book.buses.worst("reference angle", np.abs(book.angle * book.is_reference), 1.0)
    if with_own:
        yield from book.horizon.worst("energy limit", book.per_unit(book.output).sum(axis=0) - book.energy, book.mw)


def allowed_offers(book: Ledger, with_own: bool = True) -> Iterator[Residual]:
    floor, cap, live = book.case.offer_floor, book.case.offer_cap, with_own & book.own & (book.size > 0)
    yield from book.supply.worst(
        "a rival's offer is not the case's", np.abs(book.offer - book.cost) * ~book.own, book.per_mwh
    )
    if floor is not None:
        yield from book.supply.worst("offer floor", (floor - book.offer) * live, book.per_mwh)
    if cap is not None:
        yield from book.supply.worst("offer cap", (book.offer - cap) * live, book.per_mwh)


def dual_feasibility(book: Ledger) -> Iterator[Residual]:
    for limit in _limits(book):
        yield from limit.keys.worst(f"negative price of the {limit.what}", -limit.dual, limit.units(book)[1])
        yield from limit.keys.worst(
            f"price of an absent {limit.what}", limit.dual * np.isinf(limit.slack), limit.units(book)[1]
        )
    yield from book.buses.worst(
        "price of an absent reference",
        np.abs(book.dual["reference_angle"] * ~book.is_reference),
        book.mw * book.per_mwh,
    )


def link_values(book: Ledger) -> Array:
    """What the limits across periods add to each unit's offers, flattened by period."""
    net = book.dual["rise_max"] - book.dual["fall_max"]
    return (net - np.vstack([net[1:], 0 * net[:1]]) + book.dual["energy_max"]).ravel()


def block_stationarity(book: Ledger, with_own: bool = True) -> Iterator[Residual]:
    """An empty block can have any duals, so it has nothing to check."""
    dual, link = book.dual, link_values(book)[book.supply_unit]
    supply = (book.offer - book.paid + dual["output_max"] - dual["output_min"] + link) * (with_own | ~book.own)
    demand = book.charged - book.bid + dual["consumption_max"] - dual["consumption_min"]
    yield from book.supply.worst("offer against the price", np.abs(supply) * (book.size > 0), book.per_mwh, book.paid)
    yield from book.demand.worst(
        "bid against the price", np.abs(demand) * (book.wanted > 0), book.per_mwh, book.charged
    )


def network_stationarity(book: Ledger) -> Iterator[Residual]:
    dual = book.dual
    along = book.price[:, book.start] - book.price[:, book.end] + dual["flow_max"] - dual["flow_min"]
    yield from book.lines.worst("price gap along a line", np.abs(along - dual["flow_law"]), book.per_mwh, along)
    prices = book.price.ravel()
    across = prices[book.exporter] - prices[book.importer] + dual["transfer_max"] - dual["transfer_min"]
    yield from book.borders.worst("price split at a border", np.abs(across), book.per_mwh, prices[book.exporter])
    at_bus = book.leaving(book.susceptance * along) + dual["angle_max"] - dual["angle_min"] - dual["reference_angle"]
    stiffness = np.full(book.price.shape[1], book.mw)  # dividing by it states the residual as a price
    for ends in (book.start, book.end):
        np.maximum.at(stiffness, ends, np.abs(book.susceptance))
    yield from book.buses.worst("prices around a bus", np.abs(at_bus) / stiffness, book.per_mwh, book.price)


def complementarity(book: Ledger, with_own: bool = True) -> Iterator[Residual]:
    """Each side counts in its own unit, and the residual is given in that of the slack."""
    for limit in _limits(book):
        slack_unit, dual_unit = limit.units(book)
        both = np.minimum(limit.slack, limit.dual * slack_unit / dual_unit)
        both = both * ~book.own if limit.keys is book.supply and not with_own else both
        yield from limit.keys.worst(f"slack and price of the {limit.what}", both, slack_unit)


def _rents(book: Ledger, with_own: bool) -> float:
    return book.period_hours * sum(
        float((np.where(np.isinf(limit.bound), 0, limit.bound) * limit.dual * (with_own | ~np.array(limit.own))).sum())
        for limit in _limits(book)
    )


def strong_duality(book: Ledger) -> Iterator[Residual]:
    yield book.money(abs(book.declared_cost + _rents(book, True)), "declared welfare against the sum of rents")


def linear_profit(book: Ledger) -> Iterator[Residual]:
    welfare = book.period_hours * (book.bid @ book.consumption - book.cost @ book.output)
    linear = welfare - _rents(book, False) + book.contract_gains(book.price).sum() + book.added.sum()
    yield book.money(abs(linear - book.profit), "welfare less rents against price x output less cost")
