"""The audit's own LP of a case, built from the result's tables. It shares nothing with the templates or the search."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..case.offers import ENERGY, read_offers
from ..errors import InputError, quoted
from ..market.linear_market import LinearMarket, OfferRules, Positions, Seller, Steps, shared_rows, terms_paid
from ..market.matrix import Mask, Matrix
from .answer import Claim
from .arrays import Array, Keys, ResultArrays
from .findings import Incomplete

OFFER, BID = "an offer", "a bid"
_IN_RADIANS = ("angle", "reference_angle")


class _Builder:
    """A `_Builder` holds families of columns and rows in the user's units, each with its stored values."""

    def __init__(self, arrays: ResultArrays) -> None:
        self.arrays, self.places, self.duals_read = arrays, dict[str, Callable[[int], str]](), {"mw_bought_min_dual"}
        self.columns: dict[str, list[Array]] = defaultdict(list)
        self.rows: dict[str, list[Array]] = defaultdict(list)
        self.entries: list[tuple[Array, ...]] = []

    def dual(self, name: str, keys: Keys) -> Array:
        self.duals_read.add(f"{name}_dual")
        return self.arrays.dual(name, keys)

    def _add(self, side: dict[str, list[Array]], family: str, keys: Keys, **fields: Any) -> Positions:
        first, count, self.places[family] = sum(map(len, side["unit"])), len(keys.frame), keys.describe
        fields |= {"name": np.array(family, dtype=object), "unit": 1.0 if family in _IN_RADIANS else self.arrays.mw}
        for name, values in fields.items():
            side[name].append(np.broadcast_to(np.ravel(values), count))
        return first + np.arange(count)

    def add_columns(
        self, family: str, keys: Keys, x: Any, low: Any, high: Any, cost: Any = 0.0, own: Any = False
    ) -> Positions:
        lower, upper = (self.dual(f"{family}_{side}", keys) for side in ("min", "max"))
        return self._add(
            self.columns, family, keys, x=x, low=low, high=high, cost=cost, own=own, lower=lower, upper=upper
        )

    def add_rows(self, family: str, keys: Keys, y: Any, low: Any, high: Any, known: Any = True) -> Positions:
        return self._add(self.rows, family, keys, y=y, low=low, high=high, known=known)

    def add_limits(self, family: str, keys: Keys, most: Array, can_bind: Array, known: Any = True) -> Positions:
        """Add the upper limits that can bind or have a price. Return the row of each, or minus one."""
        dual, rows = self.dual(family, keys), np.full(most.size, -1)
        kept = can_bind.ravel() | (dual != 0)
        known = np.broadcast_to(known, most.size)[kept]
        rows[kept] = self.add_rows(family, Keys(keys.frame[kept]), -dual[kept], -np.inf, most.ravel()[kept], known)
        return rows

    def enter(self, rows: Array, columns: Array, values: Any) -> None:
        rows, columns, values = (each.ravel() for each in np.broadcast_arrays(rows, columns, values))
        self.entries.append(tuple(each[(rows >= 0) & (values != 0)] for each in (rows, columns, values)))


def _add_blocks(lp: _Builder, balance: Positions) -> None:
    arrays, units = lp.arrays, len(lp.arrays.unit_number)
    output = lp.add_columns("output", arrays.supply, arrays.output, *_block_limits(arrays), arrays.cost, arrays.own)
    used = lp.add_columns(
        "consumption", arrays.demand, arrays.consumption, 0.0, arrays.wanted, -arrays.bid, arrays.own_demand
    )
    lp.enter(balance[arrays.supply_bus], output, 1.0)
    lp.enter(balance[arrays.demand_bus], used, -1.0)
    available, is_first = arrays.per_unit(arrays.size), np.arange(arrays.periods)[:, None] == 0
    for family, ramp, reach, sign in (
        ("rise_max", arrays.ramp_up, available, 1),
        ("fall_max", arrays.ramp_down, np.roll(available, 1, 0), -1),
    ):
        most = np.where(is_first, np.inf, ramp)
        rows = np.r_[lp.add_limits(family, arrays.units, most, most < reach), np.full(units, -1)]
        lp.enter(rows[arrays.supply_unit], output, sign)
        lp.enter(rows[arrays.supply_unit + units], output, -sign)
    rows = lp.add_limits(
        "energy_max", arrays.horizon, arrays.energy, arrays.energy < available.sum(axis=0), ~arrays.own_unit
    )
    lp.enter(rows[arrays.supply_unit % units], output, 1.0)


def _block_limits(arrays: ResultArrays) -> tuple[Array, Array]:
    """Return each unit's minimum output, and its ramps from the start, as bounds on its blocks, the cheapest first."""
    least = np.minimum(arrays.min_output, arrays.per_unit(arrays.size))
    most = np.full(least.shape, np.inf)
    least[0], most[0] = (
        np.fmax(least[0], arrays.initial - arrays.ramp_down),
        np.fmin(most[0], arrays.initial + arrays.ramp_up),
    )
    if not least.any() and np.isinf(most).all():
        return 0 * arrays.size, arrays.size
    blocks = pd.DataFrame({"unit": arrays.supply_unit, "size": arrays.size, "cost": arrays.cost})
    ahead = (
        blocks.sort_values("cost", kind="stable").groupby("unit")["size"].cumsum().sort_index() - arrays.size
    ).to_numpy()
    low, high = (np.clip(end.ravel()[arrays.supply_unit] - ahead, 0, arrays.size) for end in (least, most))
    return low, high


def _add_network(lp: _Builder, balance: Positions) -> None:
    arrays, capacity = lp.arrays, np.tile(lp.arrays.capacity, lp.arrays.periods)
    flow = arrays.by_period(lp.add_columns("flow", arrays.lines, arrays.flow, -capacity, capacity))
    angle = lp.add_columns("angle", arrays.buses, arrays.angle, -arrays.angle_limit, arrays.angle_limit)
    law = arrays.by_period(lp.add_rows("flow_law", arrays.lines, lp.dual("flow_law", arrays.lines), 0.0, 0.0))
    lp.enter(law, flow, 1.0)
    for end, sign in ((arrays.start, -1.0), (arrays.end, 1.0)):
        lp.enter(arrays.by_period(balance)[:, end], flow, sign)
        lp.enter(law, arrays.by_period(angle)[:, end], sign * arrays.susceptance)
    slack = np.tile(np.where(arrays.is_reference, 0.0, np.inf), arrays.periods)
    lp.enter(
        lp.add_rows("reference_angle", arrays.buses, lp.dual("reference_angle", arrays.buses), -slack, slack),
        angle,
        1.0,
    )
    transfer = lp.add_columns("transfer", arrays.borders, arrays.transfer, -arrays.reverse, arrays.forward)
    lp.enter(balance[arrays.exporter], transfer, -1.0)
    lp.enter(balance[arrays.importer], transfer, 1.0)


def _add_stores(lp: _Builder, balance: Positions) -> None:
    arrays, stores = lp.arrays, lp.arrays.stores
    keys, zero = stores.keys, np.zeros(stores.shape)
    own = zero + stores.own > 0

    def columns(family: str, x: Array, low: Any, high: Any, cost: Any = 0.0) -> Array:
        return lp.add_columns(family, keys, x, zero + low, zero + high, zero + cost, own).reshape(stores.shape)

    given = columns("mw_discharged", stores.discharge, 0.0, stores.power, stores.cost)
    taken = columns("mw_charged", stores.charge, 0.0, stores.charge_power)
    spilt, held = (
        columns("mw_spilt", stores.spill, 0.0, stores.inflow),
        columns("energy_held", stores.level, stores.least, stores.energy),
    )
    rows = lp.add_rows(
        "energy_carried", keys, lp.dual("energy_carried", keys), -stores.given, -stores.given, ~own
    ).reshape(stores.shape)
    kept = zero + stores.retention
    kept[0] *= stores.is_cyclic
    for column, factor in (
        (given, -1 / stores.out_of),
        (taken, stores.into),
        (spilt, -1.0),
        (held, -1.0),
        (np.roll(held, 1, 0), kept),
    ):
        lp.enter(rows, column, factor)
    lp.enter(arrays.by_period(balance)[:, stores.bus], given, 1.0)
    lp.enter(arrays.by_period(balance)[:, stores.bus], taken, -1.0)


def claim_of_a_case(arrays: ResultArrays) -> Claim:
    """Return the stored answer in the bundled market."""
    lp, rate = _Builder(arrays), arrays.mw * arrays.per_mwh
    balance = lp.add_rows("balance", arrays.buses, arrays.price, 0.0, 0.0)
    for add in (_add_blocks, _add_network, _add_stores):
        add(lp, balance)
    for unknown in arrays.dual_rows.keys() - lp.duals_read:
        raise Incomplete(f"duals.csv has the unknown dual {quoted(unknown)}")
    columns, rows = ({name: np.concatenate(parts) for name, parts in side.items()} for side in (lp.columns, lp.rows))
    at_row, at_column, values = map(np.concatenate, zip(*lp.entries, strict=True))
    unit, row_unit = columns["unit"], rows["unit"]
    a = sparse.csr_array((values * unit[at_column] / row_unit[at_row], (at_row, at_column)), (len(row_unit), len(unit)))
    ends = rows["low"] / row_unit, rows["high"] / row_unit, columns["low"] / unit, columns["high"] / unit
    matrix = Matrix(False, columns["cost"] * unit / rate, 0.0, a, *ends, unit < 0, columns["name"], rows["name"])
    market, sellers = _marked(arrays, matrix, np.flatnonzero(columns["own"]), rows["known"])
    asked = np.where(columns["own"], np.nan, matrix.cost)
    if arrays.result.summary.get("form") != "market":
        asked[: len(arrays.size)] = np.where(arrays.own, arrays.offer, arrays.cost) / arrays.per_mwh
    # What is empty is not in the model, and may have any duals.
    asked[: len(arrays.size)][arrays.size == 0] = asked[
        matrix.columns_of("consumption", "mw_spilt") & (matrix.high == 0)
    ] = np.nan
    # Steps in whole ticks may leave a cyclic store above its start.
    may_rise, stores = np.zeros(len(row_unit), dtype=bool), arrays.stores
    may_rise[len(may_rise) - stores.level.size :][: len(stores.own)] = (
        stores.own & stores.is_cyclic & (arrays.case.quantity_tick is not None)
    )
    return Claim(
        arrays.result,
        market,
        arrays.scale.money,
        columns["x"] / unit,
        rows["y"] * row_unit / rate,
        asked,
        *offers_in_the_table(arrays, market, sellers),
        added=arrays.extra_profit.sum() / arrays.scale.money,
        bound_duals=(columns["lower"] * unit / rate, columns["upper"] * unit / rate),
        limits=replace(matrix, row_high=np.where(may_rise, np.inf, matrix.row_high)),
        places=lp.places,
    )


def _marked(arrays: ResultArrays, matrix: Matrix, own: Positions, is_known: Mask) -> tuple[LinearMarket, pd.DataFrame]:
    """Return the market with the company at cost, and the period, the name and the side of each column that it
    offers."""
    case, stores, family = arrays.case, arrays.stores, matrix.column_names[own]
    of_stores = stores.keys.frame[np.tile(stores.own, arrays.periods)].rename(columns={"storage": "unit"})
    bidders = arrays.demand.frame[arrays.own_demand].rename(columns={"consumer": "unit"})
    sides = (arrays.supply.frame[arrays.own], OFFER), (bidders, BID), (of_stores, OFFER), (of_stores, BID)
    sellers = pd.concat([frame[["period", "unit"]].assign(side=side) for frame, side in sides], ignore_index=True)
    is_offered, is_a_store = np.arange(len(own)) < len(sellers), np.isin(family, ("mw_discharged", "mw_charged"))
    signs, store = np.where(np.isin(family, ("consumption", "mw_charged")), -1.0, 1.0), np.full(len(own), -1)
    store[is_a_store] = np.tile(np.arange(len(of_stores)), 2)
    floor = np.where(is_offered, -np.inf if case.offer_floor is None else case.offer_floor / arrays.per_mwh, -np.inf)
    cap = np.where(is_offered, np.inf if case.offer_cap is None else case.offer_cap / arrays.per_mwh, np.inf)
    least, most = np.sort(signs * [matrix.low[own], matrix.high[own]], axis=0)
    rules = OfferRules(is_offered, floor, cap, 0 * signs, least.clip(min=0), most * ~is_a_store, store, store, store)
    is_shared, costs, at_cost = (
        shared_rows(matrix, own) | matrix.rows_of("balance"),
        signs * matrix.cost[own],
        matrix.cost.copy(),
    )
    at_cost[own] = signs * np.where(is_a_store, costs, np.clip(costs, floor, cap))
    contracted = np.bincount(arrays.contract_bus, arrays.contracted / arrays.mw, len(is_known)).astype(float)
    agreed = float(arrays.agreed @ arrays.contracted) / (arrays.mw * arrays.per_mwh)
    company = Seller(own, terms_paid(matrix, own, signs, is_shared), costs, contracted, agreed, signs)
    return LinearMarket(replace(matrix, cost=at_cost), company, rules, is_shared, is_known), sellers.assign(
        size=arrays.mw
    )


def offers_in_the_table(
    arrays: ResultArrays, market: LinearMarket, sellers: pd.DataFrame
) -> tuple[Callable[[], Steps], Positions]:
    """Return a reader of offers.csv, and a number for each of the company's columns that tells its trader.

    `sellers` has a row for each column that is offered: its period, unit, side or product, and working unit of size.
    """
    keys, traders = ["period", "unit", "side"], np.arange(len(market.signs))
    sellers = sellers.assign(offerer=np.arange(len(sellers)))
    traders[: len(sellers)] = sellers.groupby(keys)["offerer"].transform("first")

    def read() -> Steps:
        try:
            offers, _ = read_offers(arrays.result.offers, arrays.case, "product" in arrays.result.offers)
        except InputError as error:
            raise Incomplete(error.problems[0].replace("offers,", "offers.csv,", 1)) from None
        product = offers.get("product", ENERGY)
        sides = np.where(product == ENERGY, np.where(offers["quantity"] < 0, BID, OFFER), product)
        found = offers.assign(side=sides).merge(sellers.drop_duplicates(keys), on=keys)
        at, unit = found["offerer"].to_numpy(dtype=int), found["size"].to_numpy(dtype=float)
        prices = found["price"].to_numpy(dtype=float) * unit / (arrays.mw * arrays.per_mwh) + market.rules.surcharge[at]
        return Steps(at, found["quantity"].to_numpy(dtype=float) / unit, prices)

    return read, traders
