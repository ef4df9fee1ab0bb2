"""The market cleared again, by an LP that is built from the tables and not from the templates."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..ampl.engines.alternative_optima import Seller, extreme_profit
from ..ampl.engines.highs import LinearProgram
from ..case.offers import read_offers
from ..errors import InputError
from ..market.matrix import Matrix
from .arrays import ResultArrays
from .at_cost import AtCost
from .conditions import link_values
from .findings import Residual
from .keys import TOLERANCE, Array, Incomplete

_COLUMNS_AT_ONCE = 800


class Steps(NamedTuple):
    """Supply as the operator sees it. `bus` and `unit` are positions in flattened arrays by period."""

    bus: Array
    unit: Array
    size: Array
    price: Array


def submitted_steps(arrays: ResultArrays) -> tuple[Steps, pd.DataFrame]:
    try:
        offers, _ = read_offers(arrays.result.offers, arrays.case)
    except InputError as error:
        raise Incomplete(error.problems[0].replace("offers,", "offers.csv,", 1)) from None
    offers["bus"] = offers["unit"].map(dict(zip(arrays.case.units["unit"], arrays.case.units["bus"], strict=True)))
    cells = arrays.cell(offers, "bus", arrays.bus_number), arrays.cell(offers, "unit", arrays.unit_number)
    return Steps(*cells, offers["quantity"].to_numpy(), offers["price"].to_numpy()), offers


class Reclearing:
    """One LP, in working units, holds the model's offers and offers.csv. Each clearing switches one set off."""

    def __init__(self, arrays: ResultArrays, submitted: Steps) -> None:
        self.arrays, self.submitted = arrays, submitted
        modelled = Steps(arrays.supply_bus, arrays.supply_unit, arrays.size, arrays.offer)
        steps = Steps(*(np.r_[first, second] for first, second in zip(modelled, submitted, strict=True)))
        self._matrix, self._own_water = _market(arrays, steps)
        self._own, self._new = np.flatnonzero(arrays.own), np.arange(len(arrays.size), len(steps.size))
        buses = len(arrays.bus_number)
        hours = np.r_[
            steps.bus // buses, arrays.demand_hour, np.arange(arrays.price.size) // buses, arrays.exporter // buses
        ]
        self._parts = [
            (rows, columns, LinearProgram(_part(self._matrix, rows, columns)))
            for rows, columns in _independent_parts(self._matrix.a, hours)
        ]

    def _cleared(self, off: Array, cost: Array, keeps_own_water: bool = False) -> tuple[Matrix, Array, Array]:
        """The LP and its solution, which is NaN where there is none."""
        high, row_high = self._matrix.high.copy(), self._matrix.row_high.copy()
        high[off], row_high[self._own_water & (not keeps_own_water)] = 0.0, np.inf
        matrix = replace(self._matrix, cost=cost, high=high, row_high=row_high)
        x, y = np.full(len(cost), np.nan), np.zeros(len(row_high))
        for rows, columns, lp in self._parts:
            lp.set_costs(cost[columns])
            lp.set_bounds(np.arange(len(columns)), matrix.low[columns], high[columns])
            for row in np.flatnonzero(self._own_water[rows]).tolist():
                lp.set_row_bounds(row, -np.inf, row_high[rows[row]])
            if lp.solve():
                x[columns], y[rows] = lp.x, lp.duals
        return matrix, x, y

    def at_cost(self) -> AtCost:
        arrays, cost = self.arrays, self._matrix.cost.copy()
        costs, floor, cap = arrays.cost[self._own], arrays.case.offer_floor, arrays.case.offer_cap
        cost[self._own] = np.clip(costs, -np.inf if floor is None else floor, cap) / arrays.per_mwh
        contracted = np.bincount(arrays.contract_bus, arrays.contracted / arrays.mw, len(self._matrix.row_low))
        agreed = float(arrays.agreed @ arrays.contracted) / (arrays.mw * arrays.per_mwh)
        company = Seller(
            self._own, arrays.supply_bus[self._own], costs / arrays.per_mwh, contracted.astype(float), agreed
        )
        return AtCost(*self._cleared(self._new, cost, True), company, arrays.scale.money)

    def spread_over_ties(self) -> float:
        """How far the profit of offers.csv can move when the operator breaks ties another way."""
        _, x, y = self._cleared(self._own, self._matrix.cost)
        return self._moved_by_ties(x, y, best=True) - self._moved_by_ties(x, y, best=False)

    def _moved_by_ties(self, x: Array, y: Array, best: bool) -> float:
        """From the last clearing of offers.csv to that which is best, or worst, for the company."""
        arrays, steps = self.arrays, self.submitted
        tied = [(rows, columns, lp) for rows, columns, lp in self._parts if lp.has_other_optima(x[columns])]
        if not tied:
            return 0.0
        totals = np.bincount(steps.unit, x[self._new] * arrays.mw, arrays.periods * len(arrays.unit_number))
        costs = _marginal_costs(arrays, steps, totals) / arrays.per_mwh
        contracted, moved = np.bincount(arrays.contract_bus, arrays.contracted / arrays.mw, len(y)).astype(float), 0.0
        for rows, columns, lp in tied:
            ours = np.isin(self._new, columns)
            places = np.searchsorted(columns, self._new[ours]), np.searchsorted(rows, steps.bus[ours])
            company = Seller(*places, costs[ours], contracted[rows], 0.0)
            extreme = extreme_profit(lp.matrix, x[columns], y[rows], company, best)
            moved += np.nan if extreme is None else extreme - company.profit(x[columns], y[rows])
        return moved * arrays.scale.money

    def with_model_offers(self) -> Iterator[Residual]:
        matrix, x, _ = self._cleared(self._new, self._matrix.cost)
        least = self.arrays.scale.money * matrix.objective(x)
        yield self.arrays.money(
            abs(self.arrays.declared_cost - least), "declared cost of the dispatch against the least possible"
        )

    def with_submitted_offers(self) -> Iterator[Residual]:
        arrays, (_, x, y) = self.arrays, self._cleared(self._own, self._matrix.cost)
        sold, tolerance = x[self._new] * arrays.mw, 1e-3 * arrays.scale.money
        totals = np.bincount(self.submitted.unit, sold, arrays.periods * len(arrays.unit_number))
        cost = _least_cost(arrays, totals) - arrays.added.sum() / arrays.period_hours
        prices = arrays.per_mwh * y[: arrays.price.size]
        earned = (
            arrays.period_hours * (float(prices[self.submitted.bus] @ sold) - cost)
            + arrays.contract_gains(prices).sum()
        )
        guaranteed = arrays.result.guaranteed_profit
        if guaranteed is not None:
            yield Residual(
                max(guaranteed - earned, 0.0) + 0 * earned,
                tolerance,
                f"offers.csv earns {earned:.2f}, and {guaranteed:.2f} is guaranteed",
            )
        if arrays.case.offer_floor is None and arrays.case.offer_cap is None:
            planned = arrays.per_unit(arrays.output * arrays.own).ravel()
            yield from arrays.units.worst("what offers.csv sells against the plan", np.abs(totals - planned), arrays.mw)
            yield from _tick_on_both_sides(arrays, self.submitted, planned)
            if guaranteed is not None:
                # Each MW is paid what it asks, unless it is forced or sold ahead. Only then are LPs needed.
                sure = arrays.period_hours * (float(self.submitted.price @ sold) - cost)
                if len(arrays.contracted) or arrays.unit_limits[0].ravel()[self.submitted.unit].any():
                    sure = earned + self._moved_by_ties(x, y, best=False)
                what = f"offers.csv is sure of {sure:.2f}, and {guaranteed:.2f} is guaranteed"
                yield Residual(float(np.maximum(guaranteed - sure, 0.0)), tolerance, what)


def steps_follow_prices(arrays: ResultArrays, steps: Steps, checked_units: Array) -> Iterator[Residual]:
    """In a clearing, a unit sells all that it offered below the price that it faces, and nothing above."""
    margin = arrays.price.ravel()[steps.bus] - link_values(arrays)[steps.unit] - steps.price
    tie = TOLERANCE * arrays.per_mwh + 1e-8 * np.abs(steps.price)
    sold = arrays.per_unit(arrays.output * arrays.own).ravel()
    below, not_above = (
        np.bincount(steps.unit, steps.size * side, len(sold)) for side in (margin > tie, margin >= -tie)
    )
    least, most = (ends.ravel() for ends in arrays.unit_limits)
    misses = np.maximum(np.minimum(below, most) - sold, sold - np.maximum(not_above, least)) * np.tile(
        checked_units, arrays.periods
    )
    yield from arrays.units.worst("MW sold against the steps offered", misses, arrays.mw)


def _part(matrix: Matrix, rows: Array, columns: Array) -> Matrix:
    return replace(
        matrix,
        cost=matrix.cost[columns],
        a=matrix.a[rows][:, columns],
        row_low=matrix.row_low[rows],
        row_high=matrix.row_high[rows],
        low=matrix.low[columns],
        high=matrix.high[columns],
        integer=matrix.integer[columns],
    )


def _tick_on_both_sides(arrays: ResultArrays, steps: Steps, planned: Array) -> Iterator[Residual]:
    """If so, every optimal clearing dispatches the plan and pays at least what the offers ask."""
    margin, least = (
        arrays.price.ravel()[steps.bus] - steps.price,
        arrays.case.offer_tick * (1 - 1e-3) - 1e-8 * arrays.per_mwh,
    )
    least = max(least, arrays.case.offer_tick / 2)
    below, above = (
        np.bincount(steps.unit, steps.size * side, len(planned)) for side in (margin >= least, margin <= -least)
    )
    yield from arrays.units.worst(
        "MW offered a tick below the price against the plan", np.abs(below - planned), arrays.mw
    )
    spare = arrays.per_unit(arrays.size * arrays.own).ravel() - planned
    yield from arrays.units.worst(
        "MW offered a tick above the price against the rest", np.abs(above - spare), arrays.mw
    )


def _own_blocks(arrays: ResultArrays) -> pd.DataFrame:
    """Cheapest first, each with the MW of its unit that come before it."""
    blocks = pd.DataFrame({"unit": arrays.supply_unit, "size": arrays.size, "cost": arrays.cost})[
        arrays.own & (arrays.size > 0)
    ]
    blocks = blocks.sort_values("cost")
    return blocks.assign(before=blocks.groupby("unit")["size"].cumsum() - blocks["size"])


def _least_cost(arrays: ResultArrays, totals: Array) -> float:
    blocks = _own_blocks(arrays)
    return float(np.clip(totals[blocks["unit"]] - blocks["before"], 0, blocks["size"]) @ blocks["cost"])


def _marginal_costs(arrays: ResultArrays, steps: Steps, totals: Array) -> Array:
    """For each step, the cost of the block that it lies in. Of several, that nearest to its unit's output."""
    rising = pd.DataFrame({"unit": steps.unit, "size": steps.size}).iloc[np.argsort(steps.price, kind="stable")]
    tops, hair = rising.groupby("unit")["size"].cumsum().sort_index().to_numpy(), 1e-6 * arrays.mw
    reached = np.clip(totals[steps.unit] - hair, tops - steps.size + hair, tops - hair)
    pairs = pd.DataFrame({"unit": steps.unit, "reached": reached}).reset_index().merge(_own_blocks(arrays), on="unit")
    running = pairs[(pairs["before"] == 0) | (pairs["before"] < pairs["reached"])]
    return running.groupby("index")["cost"].max().reindex(range(len(reached)), fill_value=0.0).to_numpy()


def _market(arrays: ResultArrays, steps: Steps) -> tuple[Matrix, Array]:
    """Columns: supply steps, demand blocks, angles, transfers. The first rows are the balances.

    Also which rows are the company's own energy limits, which the operator does not know.
    """
    periods, buses, units, lines = arrays.periods, len(arrays.bus_number), len(arrays.unit_number), len(arrays.capacity)

    def placed(cells: Array, height: int) -> sparse.csr_array:
        return sparse.csr_array((np.ones(len(cells)), (cells, np.arange(len(cells)))), shape=(height, len(cells)))

    each_period = sparse.eye_array(periods)
    ends = placed(arrays.start, buses) - placed(arrays.end, buses)
    flows = ends.T.multiply(arrays.susceptance[:, None] / arrays.mw) if lines else ends.T
    totals = placed(steps.unit, periods * units)
    available = arrays.per_unit(arrays.size)
    up = np.where(arrays.ramp_up < available[1:], arrays.ramp_up, np.inf).ravel()  # a wider ramp cannot bind
    down = np.where(arrays.ramp_down < available[:-1], arrays.ramp_down, np.inf).ravel()
    a = sparse.block_array(
        [
            [
                placed(steps.bus, periods * buses),
                -placed(arrays.demand_bus, periods * buses),
                -sparse.kron(each_period, ends @ flows),
                placed(arrays.importer, periods * buses) - placed(arrays.exporter, periods * buses),
            ],
            [None, None, sparse.kron(each_period, flows), None],
            [totals[units:] - totals[: (periods - 1) * units], None, None, None],
            [totals, None, None, None],
            [placed(steps.unit % units, units), None, None, None],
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


def _independent_parts(a: sparse.csr_array, hours: Array) -> Iterator[tuple[Array, Array]]:
    """Several small LPs are quicker than one large one. `hours` has the hour of each column."""
    rows = np.flatnonzero(np.diff(a.indptr))
    first, last = (pick.reduceat(hours[a.indices], a.indptr[rows]) for pick in (np.minimum, np.maximum))
    batch = hours * 0 if (first < last).any() else np.searchsorted(np.sort(hours), hours) // _COLUMNS_AT_ONCE
    for number in np.unique(batch):
        yield rows[batch[a.indices[a.indptr[rows]]] == number], np.flatnonzero(batch == number)
