"""The market's LP in working units, built from the tables and not from the templates."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..market.matrix import Matrix
from .arrays import ResultArrays
from .keys import Array
from .trades import TradeSteps


class UnitSteps(NamedTuple):
    """Supply as the operator sees it. `bus` and `unit` are positions in flattened arrays by period."""

    bus: Array
    unit: Array
    size: Array
    price: Array


def _placed(cells: Array, height: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(cells)), (cells, np.arange(len(cells)))), shape=(height, len(cells)))


def market_lp(arrays: ResultArrays, steps: UnitSteps) -> tuple[Matrix, Array]:
    """Columns: supply steps, demand blocks, angles, transfers. The first rows are the balances.

    Also which rows are the company's own energy limits, which the operator does not know.
    """
    periods, buses, units, lines = arrays.periods, len(arrays.bus_number), len(arrays.unit_number), len(arrays.capacity)

    each_period = sparse.eye_array(periods)
    ends = _placed(arrays.start, buses) - _placed(arrays.end, buses)
    flows = ends.T.multiply(arrays.susceptance[:, None] / arrays.mw) if lines else ends.T
    totals = _placed(steps.unit, periods * units)
    available = arrays.per_unit(arrays.size)
    up = np.where(arrays.ramp_up < available[1:], arrays.ramp_up, np.inf).ravel()  # a wider ramp cannot bind
    down = np.where(arrays.ramp_down < available[:-1], arrays.ramp_down, np.inf).ravel()
    a = sparse.block_array(
        [
            [
                _placed(steps.bus, periods * buses),
                -_placed(arrays.demand_bus, periods * buses),
                -sparse.kron(each_period, ends @ flows),
                _placed(arrays.importer, periods * buses) - _placed(arrays.exporter, periods * buses),
            ],
            [None, None, sparse.kron(each_period, flows), None],
            [totals[units:] - totals[: (periods - 1) * units], None, None, None],
            [totals, None, None, None],
            [_placed(steps.unit % units, units), None, None, None],
        ],
        format="csr",
    )
    capacity, angle = (
        np.tile(arrays.capacity, periods),
        np.tile(np.where(arrays.is_reference, 0.0, arrays.angle_limit), periods),
    )
    least, most = (limits.ravel() for limits in arrays.unit_limits)
    row_low = (
        np.r_[np.zeros(periods * buses), -capacity, -down, np.where(least > 0, least, -np.inf), np.full(units, -np.inf)]
        / arrays.mw
    )
    row_high = np.r_[np.zeros(periods * buses), capacity, up, most, arrays.energy] / arrays.mw
    own_water = np.r_[np.zeros(len(row_low) - units, dtype=bool), arrays.own_unit]
    kept = np.isfinite(row_low) | np.isfinite(row_high)
    a = a[kept]
    a.eliminate_zeros()
    matrix = Matrix(
        maximise=False,
        cost=np.r_[steps.price, -arrays.bid, np.zeros(len(angle) + len(arrays.forward))] / arrays.per_mwh,
        offset=0.0,
        a=a,
        row_low=row_low[kept],
        row_high=row_high[kept],
        low=np.r_[0 * steps.size, 0 * arrays.wanted, -angle, -arrays.reverse / arrays.mw],
        high=np.r_[steps.size / arrays.mw, arrays.wanted / arrays.mw, angle, arrays.forward / arrays.mw],
        integer=np.zeros(a.shape[1], dtype=bool),
        column_names=np.full(a.shape[1], "", dtype=object),
        row_names=np.full(a.shape[0], "", dtype=object),
    )
    return matrix, own_water[kept]


def store_buses(arrays: ResultArrays) -> Array:
    """The balance of each period and store."""
    return (np.arange(arrays.periods)[:, None] * len(arrays.bus_number) + arrays.stores.bus).ravel()


def with_stores_and_trades(plain: Matrix, arrays: ResultArrays, trades: TradeSteps) -> Matrix:
    """More columns: each store's discharging, charging, spilling and level, then the steps. More rows: the levels."""
    stores, height, zero = arrays.stores, len(plain.row_low), np.zeros(arrays.stores.shape)
    if not zero.size and not len(trades.size):
        return plain
    at_buses, unseen = _placed(store_buses(arrays), height), sparse.csr_array((height, 2 * zero.size))
    levels = stores.level_rows() if zero.size else sparse.csr_array((0, 0))
    a = sparse.block_array(
        [[plain.a, sparse.hstack([at_buses, -at_buses, unseen]), _placed(trades.bus, height)], [None, levels, None]],
        format="csr",
    )
    a.eliminate_zeros()

    def by_column(*of_stores: Array, of_steps: Array) -> Array:
        return np.concatenate([*((zero + each).ravel() for each in of_stores), of_steps])

    low = by_column(zero, zero, zero, stores.least, of_steps=np.minimum(trades.size, 0))
    high = by_column(
        stores.power, stores.charge_power, stores.inflow, stores.energy, of_steps=np.maximum(trades.size, 0)
    )
    return replace(
        plain,
        cost=np.r_[plain.cost, by_column(stores.cost, zero, zero, zero, of_steps=trades.price) / arrays.per_mwh],
        a=a,
        row_low=np.r_[plain.row_low, -stores.given.ravel() / arrays.mw],
        row_high=np.r_[plain.row_high, -stores.given.ravel() / arrays.mw],
        low=np.r_[plain.low, low / arrays.mw],
        high=np.r_[plain.high, high / arrays.mw],
        integer=np.zeros(a.shape[1], dtype=bool),
    )
