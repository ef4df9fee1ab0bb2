"""Batteries, pumped hydro and reservoirs. The operator keeps a rival's level, and the company its own."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from ..records import Block, Index, Store, Trade, Values
from .interface import Columns, Component, Data, Fields, Finite, Limit, Members, ResultTable

if TYPE_CHECKING:
    from ..from_case import CaseRows
    from ..lp_builder import LPBuilder
    from ..model import Market

ONE_WAY = "one_way_only"  # the pair of the company's charging and discharging
OWN_LEVEL_ROWS = "own_energy_carried"
_COLUMNS = """storage bus own power charge_power energy initial_energy final_energy cost charge_efficiency
    discharge_efficiency standing_loss"""
_PARAMETERS = """store_power charge_power store_energy initial_energy final_energy store_cost charge_efficiency
    discharge_efficiency store_retention"""
_ROUNDING = 1e-9


class Stores(Component):
    by_period = ("inflows",)
    in_mw = ("mw_discharged", "mw_charged", "mw_spilt", "energy_held")
    limits = (
        Limit("mw_discharged_max", "discharging_fully"),
        Limit("mw_discharged_min", "not_discharging"),
        Limit("mw_charged_max", "charging_fully"),
        Limit("mw_charged_min", "not_charging"),
        Limit("mw_spilt_max", "spilling_all"),
        Limit("mw_spilt_min", "not_spilling"),
        Limit("energy_held_max", "held_at_most"),
        Limit("energy_held_min", "held_at_least"),
        Limit("energy_carried"),
    )

    def read(self, case: CaseRows, earlier: Fields) -> Fields:
        stores, hours = {}, case.period_hours
        for name, bus, own, power, intake, *mwh, cost, into, out_of, loss in case.rows("storage", _COLUMNS):
            energy, initial, final = (each / hours for each in mwh)
            stores[case.label[name]] = Store(
                case.label[bus], own, power, intake, energy, initial, final, cost, into, out_of, (1 - loss) ** hours
            )
        by_period = zip(case.periods, case.inflows.tolist(), strict=True)
        inflows = {t: {name: mw for name, mw in zip(stores, each, strict=True) if mw > 0} for t, each in by_period}
        return {"stores": stores, "inflows": inflows}

    def rescaled(self, market: Market, price: float, power: float) -> Fields:
        in_mw = ("power", "charge_power", "energy", "initial", "final")
        stores = {
            name: store._replace(cost=store.cost * price, **{field: getattr(store, field) * power for field in in_mw})
            for name, store in market.stores.items()
        }
        inflows = {t: {name: mw * power for name, mw in each.items()} for t, each in market.inflows.items()}
        return {"stores": stores, "inflows": inflows}

    def joined_periods(self, market: Market) -> set[int]:
        return set(market.periods) if market.stores else set()

    def add_to_lp(self, market: Market, lp: LPBuilder) -> None:
        if not market.stores:
            return
        every = dict(_in_every_period(market, market.stores))
        places, stores = [(t, store.bus) for (t, _), store in every.items()], every.values()
        given = lp.add_columns("mw_discharged", list(every), [s.cost for s in stores], 0.0, [s.power for s in stores])
        lp.add_injections(places, given, 1.0)
        taken = lp.add_columns("mw_charged", list(every), 0.0, 0.0, [store.charge_power for store in stores])
        lp.add_injections(places, taken, -1.0)
        add_levels(market, lp, market.stores if lp.with_company else market.rival_stores)

    def switches(self, market: Market) -> dict[str, bool]:
        return {"stores": bool(market.stores)}

    def data(self, market: Market) -> Iterator[Data]:
        if stores := market.stores:
            rows = ((name, store.bus, *_as_stated(market, store)) for name, store in stores.items())
            yield Columns(" ".join(["store_bus", *_PARAMETERS.split()]), rows, "STORES")
            yield Members("OWN_STORES", market.own_stores)
            yield Members("CYCLIC_STORES", (name for name, store in stores.items() if store.is_cyclic))
            yield Columns("store_inflow", ((*index, mw) for index, mw in _inflows(market).items()), "INFLOWS")
            yield Finite("store_floor", {(): market.floor})
            yield Finite("store_cap", {(): market.cap})

    def trades(self, market: Market) -> Iterator[tuple[Index, Trade]]:
        for (t, name), store in _in_every_period(market, market.own_stores):
            if store.power:
                selling = Block(name, "discharge", store.bus, store.power, store.cost)
                yield (t, name, selling.name), Trade(selling, "mw_discharged", (t, name), 1)
            if store.charge_power:
                buying = Block(name, "charge", store.bus, 0.0, 0.0, least=-store.charge_power)
                yield (t, name, buying.name), Trade(buying, "mw_charged", (t, name), -1)

    def implied_duals(self, market: Market, values: Values) -> Values:
        duals: Values = {}

        def split(variable: str, index: Index, margin: float) -> None:
            duals.setdefault(f"{variable}_max_dual", {})[index] = max(0.0, margin)
            duals.setdefault(f"{variable}_min_dual", {})[index] = max(0.0, -margin)

        for (t, name), store in _in_every_period(market, market.stores):
            price = values["price"].get((t, store.bus), 0.0)
            if store.own:
                duals.setdefault("mw_discharged_min_dual", {})[t, name] = max(0.0, market.floor - price)
                duals.setdefault("mw_charged_min_dual", {})[t, name] = max(0.0, price - market.cap)
                continue
            worth = values["energy_carried_dual"]
            later = worth.get((t + 1, name), worth[market.periods[0], name] * store.is_cyclic)
            split("mw_discharged", (t, name), price - store.offer_at(worth[t, name]))
            split("mw_charged", (t, name), store.bid_at(worth[t, name]) - price)
            split("energy_held", (t, name), store.retention * later - worth[t, name])
            if name in market.inflows[t]:
                split("mw_spilt", (t, name), -worth[t, name])
        return duals

    def tables(self, market: Market) -> Iterator[ResultTable]:
        if market.stores:
            columns = {"charge": ("mw_charged",), "discharge": ("mw_discharged",), "spill": ("mw_spilt",)}
            indices = market.in_every_period(market.stores)
            yield ResultTable("storage_levels", "storage", indices, columns | {"level": ("energy_held",)}, ("level",))


def add_levels(market: Market, lp: LPBuilder, stores: dict[str, Store]) -> None:
    """Add the stores' levels to an LP that has their charging and discharging already."""
    every = dict(_in_every_period(market, stores))
    least = [least_held(market, *index) for index in every]
    lp.add_columns("energy_held", list(every), 0.0, least, [store.energy for store in every.values()])
    inflows = {index: mw for index, mw in _inflows(market).items() if index in every}
    lp.add_columns("mw_spilt", list(inflows), 0.0, 0.0, list(inflows.values()))
    for family, own in (("energy_carried", False), (OWN_LEVEL_ROWS, True)):
        indices = [index for index, store in every.items() if store.own == own]
        sides = [-energy_given(market, *index) for index in indices]
        for row, index in zip(lp.add_rows(family, indices, sides, sides), indices, strict=True):
            terms = list(_level_terms(market, *index))
            columns = [lp.columns[variable][subscripts] for variable, subscripts, _ in terms]
            lp.add_entries([row] * len(terms), columns, [factor for _, _, factor in terms])


def earnings(market: Market, stores: dict[str, Store], values: Values) -> Iterator[tuple[int, float]]:
    for (t, name), store in _in_every_period(market, stores):
        price, sold = values["price"][t, store.bus], values["mw_discharged"][t, name]
        yield t, (price - store.cost) * sold - price * values["mw_charged"][t, name]


def least_held(market: Market, t: int, name: str) -> float:
    return market.stores[name].final if t == market.periods[-1] else 0.0


def energy_given(market: Market, t: int, name: str) -> float:
    """Return a store's inflow, and in the first period also what is left of its initial energy."""
    store = market.stores[name]
    left = store.retention * store.initial if t == market.periods[0] and not store.is_cyclic else 0.0
    return left + market.inflows[t].get(name, 0.0)


def must_charge(market: Market, name: str) -> bool:
    """Return whether a store that never buys would miss its final level."""
    store = market.stores[name]
    level = store.final if store.is_cyclic else store.initial
    for t in market.periods:
        level = min(store.retention * level + market.inflows[t].get(name, 0.0), store.energy)
    return level < store.final - _ROUNDING


def _level_terms(market: Market, t: int, name: str) -> Iterator[tuple[str, Index, float]]:
    store = market.stores[name]
    if t > market.periods[0] or store.is_cyclic:
        yield "energy_held", (t - 1 if t > market.periods[0] else market.periods[-1], name), store.retention
    yield "energy_held", (t, name), -1.0
    yield "mw_charged", (t, name), store.gain(1.0, 0.0)
    yield "mw_discharged", (t, name), store.gain(0.0, 1.0)
    if name in market.inflows[t]:
        yield "mw_spilt", (t, name), -1.0


def _in_every_period(market: Market, stores: dict[str, Store]) -> Iterator[tuple[Index, Store]]:
    return (((t, name), store) for t in (market.periods if stores else ()) for name, store in stores.items())


def _inflows(market: Market) -> dict[Index, float]:
    return {(t, name): mw for t, each in market.inflows.items() for name, mw in each.items()}


def _as_stated(market: Market, store: Store) -> list[float]:
    """Return a store's figures in the user's units, in the order of `_PARAMETERS`."""
    mwh = [each * market.scale.hours for each in (store.energy, 0.0 if store.is_cyclic else store.initial, store.final)]
    shares = store.charge_efficiency, store.discharge_efficiency, store.retention
    return [store.power, store.charge_power, *mwh, store.cost, *shares]
