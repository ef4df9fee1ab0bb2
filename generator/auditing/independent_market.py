"""The market cleared again, by the audit's own LP."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from ..case import views
from ..case.offers import energy_steps, read_offers
from ..engines.highs import LinearProgram
from ..engines.optima import extreme_profit
from ..errors import InputError
from ..market.linear_market import Seller, one_row_each
from ..market.matrix import Matrix
from .arrays import ResultArrays
from .at_cost import AtCost
from .conditions import link_values
from .findings import Residual
from .independent_lp import UnitSteps, market_lp, store_buses, with_stores_and_trades
from .keys import TOLERANCE, Array, Incomplete
from .trades import TradeSteps

_COLUMNS_AT_ONCE = 800


def submitted_steps(arrays: ResultArrays) -> tuple[UnitSteps, pd.DataFrame]:
    """Those of the units, and the whole table."""
    try:
        offers, _ = read_offers(arrays.result.offers, arrays.case, "product" in arrays.result.offers)
    except InputError as error:
        raise Incomplete(error.problems[0].replace("offers,", "offers.csv,", 1)) from None
    offers["bus"] = offers["unit"].map(dict(zip(arrays.case.units["unit"], arrays.case.units["bus"], strict=True)))
    steps = energy_steps(offers[offers["unit"].isin(views.own_units(arrays.case))])
    cells = arrays.cell(steps, "bus", arrays.bus_number), arrays.cell(steps, "unit", arrays.unit_number)
    return UnitSteps(*cells, steps["quantity"].to_numpy(), steps["price"].to_numpy()), offers


class Reclearing:
    """One LP, in working units, holds the model's offers and offers.csv. Each clearing switches one set off."""

    def __init__(self, arrays: ResultArrays, submitted: UnitSteps) -> None:
        self.arrays, self.submitted = arrays, submitted
        modelled = UnitSteps(arrays.supply_bus, arrays.supply_unit, arrays.size, arrays.offer)
        steps = UnitSteps(*(np.r_[first, second] for first, second in zip(modelled, submitted, strict=True)))
        self._own, self._new = np.flatnonzero(arrays.own), np.arange(len(arrays.size), len(steps.size))
        self.trades, buses, stores = TradeSteps(arrays), len(arrays.bus_number), arrays.stores
        plain, own_water = market_lp(arrays, steps)
        self._matrix = with_stores_and_trades(plain, arrays, self.trades)
        self._own_limits = np.r_[own_water, np.tile(stores.own, arrays.periods)]
        self._new_trades = np.arange(len(self._matrix.cost) - len(self.trades.size), len(self._matrix.cost))
        self._find_the_companys_trades(len(steps.size), len(plain.cost))
        hours = np.r_[
            steps.bus // buses,
            arrays.demand_hour,
            np.arange(arrays.price.size) // buses,
            arrays.exporter // buses,
            np.tile(np.repeat(np.arange(arrays.periods), len(stores.names)), 4),
            self.trades.bus // buses,
        ]
        self._parts = [
            (rows, columns, LinearProgram(_part(self._matrix, rows, columns)))
            for rows, columns in _independent_parts(self._matrix.a, hours)
        ]

    def _find_the_companys_trades(self, first_of_demand: int, first_of_stores: int) -> None:
        """Its blocks of demand, and its stores' discharging and charging: their columns, buses, signs and plan."""
        arrays, stores = self.arrays, self.arrays.stores
        blocks, cells = np.flatnonzero(arrays.own_demand), np.flatnonzero(np.tile(stores.own, arrays.periods))
        buses = store_buses(arrays)[cells]
        self._bought = first_of_demand + blocks
        self._traded = np.r_[self._bought, first_of_stores + cells, first_of_stores + stores.level.size + cells]
        self._traded_at = np.r_[arrays.demand_bus[blocks], buses, buses]
        self._signs = np.repeat([-1.0, 1.0, -1.0], [len(blocks), len(cells), len(cells)])
        self._plan = np.r_[arrays.consumption[blocks], stores.discharge.ravel()[cells], stores.charge.ravel()[cells]]

    def _cleared(
        self, off: Array, cost: Array, keeps_own_limits: bool = False, plan: Array | None = None
    ) -> tuple[Matrix, Array, Array]:
        """The LP and its solution, which is NaN where there is none. A `plan` fixes the company's trades."""
        whole, is_dropped = self._matrix, self._own_limits & (not keeps_own_limits)
        low, high = whole.low.copy(), whole.high.copy()
        low[off] = high[off] = 0.0
        if plan is not None:
            low[self._traded] = high[self._traded] = plan
        row_low, row_high = np.where(is_dropped, -np.inf, whole.row_low), np.where(is_dropped, np.inf, whole.row_high)
        matrix = replace(whole, cost=cost, low=low, high=high, row_low=row_low, row_high=row_high)
        x, y = np.full(len(cost), np.nan), np.zeros(len(row_high))
        for rows, columns, lp in self._parts:
            lp.set_costs(cost[columns])
            lp.set_bounds(np.arange(len(columns)), low[columns], high[columns])
            for row in np.flatnonzero(self._own_limits[rows]).tolist():
                lp.set_row_bounds(row, row_low[rows[row]], row_high[rows[row]])
            if lp.solve():
                x[columns], y[rows] = lp.x, lp.duals
        return matrix, x, y

    def _cleared_as_submitted(self) -> tuple[Array, Array]:
        return self._cleared(np.r_[self._own, self._traded], self._matrix.cost)[1:]

    def at_cost(self) -> AtCost:
        arrays, cost = self.arrays, self._matrix.cost.copy()
        floor, cap = -np.inf if arrays.case.offer_floor is None else arrays.case.offer_floor, arrays.case.offer_cap
        cost[self._own] = np.clip(arrays.cost[self._own], floor, cap) / arrays.per_mwh
        cost[self._bought] = -np.clip(arrays.bid[arrays.own_demand], floor, cap) / arrays.per_mwh
        cleared = self._cleared(np.r_[self._new, self._new_trades], cost, True)
        return AtCost(*cleared, self.seller_at_cost(arrays), arrays.scale.money)

    def seller_at_cost(self, company: ResultArrays) -> Seller:
        """Here and below, `company` is the same result with all or only some of the owners as the company."""
        arrays = self.arrays
        of_stores = np.tile(company.stores.own[arrays.stores.own], 2 * arrays.periods)
        its = np.r_[company.own[self._own], company.own_demand[arrays.own_demand], of_stores]
        costs = np.r_[arrays.cost[self._own] / arrays.per_mwh, self._signs * self._matrix.cost[self._traded]]
        agreed = float(company.agreed @ company.contracted) / (arrays.mw * arrays.per_mwh)
        columns, rows = np.r_[self._own, self._traded], np.r_[arrays.supply_bus[self._own], self._traded_at]
        signs = np.r_[np.ones(len(self._own)), self._signs]
        contracted = self._contracted(company)
        return Seller(
            columns[its], one_row_each(rows[its], len(contracted)), costs[its], contracted, agreed, signs[its]
        )

    def _contracted(self, company: ResultArrays) -> Array:
        rows = len(self._matrix.row_low)
        return np.bincount(company.contract_bus, company.contracted / company.mw, rows).astype(float)

    def least_earned(self, companies: list[ResultArrays]) -> list[float]:
        """By each from offers.csv, however ties fall."""
        x, y = self._cleared_as_submitted()
        return [self._earned(x, y, company) + self._moved_by_ties(x, y, False, company) for company in companies]

    def _steps_of(self, company: ResultArrays) -> tuple[Array, Array]:
        """Which of the units' steps, and which of the stores' and consumers'."""
        of_units = company.own_unit[self.submitted.unit % len(company.own_unit)]
        return of_units, np.isin(self.trades.trader, views.own_traders(company.case))

    def _sold(self, x: Array, company: ResultArrays) -> tuple[Array, Array]:
        of_units, of_traders = self._steps_of(company)
        return x[self._new] * company.mw * of_units, x[self._new_trades] * company.mw * of_traders

    def _by_unit(self, sold: Array) -> Array:
        return np.bincount(self.submitted.unit, sold, self.arrays.periods * len(self.arrays.unit_number))

    def _cost(self, sold: Array, traded: Array) -> float:
        """For an hour."""
        added = self.arrays.added.sum() / self.arrays.period_hours
        return _least_cost(self.arrays, self._by_unit(sold)) + self.trades.cost_of(traded) - added

    def _earned(self, x: Array, y: Array, company: ResultArrays) -> float:
        (sold, traded), prices = self._sold(x, company), company.per_mwh * y[: company.price.size]
        revenue = float(prices[self.submitted.bus] @ sold + prices[self.trades.bus] @ traded)
        return company.period_hours * (revenue - self._cost(sold, traded)) + company.contract_gains(prices).sum()

    def spread_over_ties(self) -> float:
        """How far the profit of offers.csv can move when the operator breaks ties another way."""
        x, y = self._cleared_as_submitted()
        return self._moved_by_ties(x, y, True, self.arrays) - self._moved_by_ties(x, y, False, self.arrays)

    def _moved_by_ties(self, x: Array, y: Array, best: bool, company: ResultArrays) -> float:
        """From the last clearing of offers.csv to that which is best, or worst, for the company."""
        arrays, steps = self.arrays, self.submitted
        if np.isnan(x).any():  # it could not be cleared
            return np.nan
        tied = [(rows, columns, lp) for rows, columns, lp in self._parts if lp.has_other_optima(x[columns])]
        if not tied:
            return 0.0
        totals = self._by_unit(x[self._new] * arrays.mw)
        of_trades = self.trades.marginal_costs(x[self._new_trades] * arrays.mw)
        costs = np.r_[_marginal_costs(arrays, steps, totals), of_trades] / arrays.per_mwh
        submitted, buses = np.r_[self._new, self._new_trades], np.r_[steps.bus, self.trades.bus]
        its, contracted, moved = np.concatenate(self._steps_of(company)), self._contracted(company), 0.0
        for rows, columns, lp in tied:
            ours = its & np.isin(submitted, columns)
            paid = one_row_each(np.searchsorted(rows, buses[ours]), len(rows))
            seller = Seller(np.searchsorted(columns, submitted[ours]), paid, costs[ours], contracted[rows], 0.0)
            extreme = extreme_profit(lp.matrix, x[columns], y[rows], seller, best)
            moved += np.nan if extreme is None else extreme - seller.profit(x[columns], y[rows])
        return moved * arrays.scale.money

    def with_model_offers(self) -> Iterator[Residual]:
        off = np.r_[self._new, self._new_trades]
        matrix, x, _ = self._cleared(off, self._matrix.cost, plan=self._plan / self.arrays.mw)
        least = self.arrays.scale.money * matrix.objective(x)
        yield self.arrays.money(
            abs(self.arrays.declared_cost - least), "declared cost of the dispatch against the least possible"
        )

    def with_submitted_offers(self) -> Iterator[Residual]:
        arrays, trades, (x, y) = self.arrays, self.trades, self._cleared_as_submitted()
        (sold, traded), tolerance = self._sold(x, arrays), 1e-3 * arrays.scale.money
        totals, cost, earned = self._by_unit(sold), self._cost(sold, traded), self._earned(x, y, arrays)
        guaranteed = arrays.result.guaranteed_profit
        if guaranteed is not None:
            yield Residual(
                max(guaranteed - earned, 0.0) + 0 * earned,
                tolerance,
                f"offers.csv earns {earned:.2f}, and {guaranteed:.2f} is guaranteed",
            )
        has_free_offers = arrays.case.offer_floor is None and arrays.case.offer_cap is None
        if has_free_offers or (guaranteed is not None and arrays.stores.own.any()):
            misses = np.abs(trades.totals(traded) - trades.traded)
            yield from trades.keys.worst("what offers.csv trades against the plan", misses, arrays.mw)
        if has_free_offers:
            planned = arrays.per_unit(arrays.output * arrays.own).ravel()
            yield from arrays.units.worst("what offers.csv sells against the plan", np.abs(totals - planned), arrays.mw)
            yield from _tick_on_both_sides(arrays, self.submitted, planned)
            if guaranteed is not None:
                # Each MW is paid what it asks, unless it is forced or sold ahead. Only then are LPs needed.
                sure = arrays.period_hours * (float(self.submitted.price @ sold + trades.price @ traded) - cost)
                if len(arrays.contracted) or arrays.unit_limits[0].ravel()[self.submitted.unit].any():
                    sure = earned + self._moved_by_ties(x, y, False, arrays)
                what = f"offers.csv is sure of {sure:.2f}, and {guaranteed:.2f} is guaranteed"
                yield Residual(float(np.maximum(guaranteed - sure, 0.0)), tolerance, what)


def steps_follow_prices(arrays: ResultArrays, steps: UnitSteps, checked_units: Array) -> Iterator[Residual]:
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


def _tick_on_both_sides(arrays: ResultArrays, steps: UnitSteps, planned: Array) -> Iterator[Residual]:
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


def _marginal_costs(arrays: ResultArrays, steps: UnitSteps, totals: Array) -> Array:
    """For each step, the cost of the block that it lies in. Of several, that nearest to its unit's output."""
    rising = pd.DataFrame({"unit": steps.unit, "size": steps.size}).iloc[np.argsort(steps.price, kind="stable")]
    tops, hair = rising.groupby("unit")["size"].cumsum().sort_index().to_numpy(), 1e-6 * arrays.mw
    reached = np.clip(totals[steps.unit] - hair, tops - steps.size + hair, tops - hair)
    pairs = pd.DataFrame({"unit": steps.unit, "reached": reached}).reset_index().merge(_own_blocks(arrays), on="unit")
    running = pairs[(pairs["before"] == 0) | (pairs["before"] < pairs["reached"])]
    return running.groupby("index")["cost"].max().reindex(range(len(reached)), fill_value=0.0).to_numpy()


def _independent_parts(a: sparse.csr_array, hours: Array) -> Iterator[tuple[Array, Array]]:
    """Several small LPs are quicker than one large one. `hours` has the hour of each column."""
    rows = np.flatnonzero(np.diff(a.indptr))
    first, last = (pick.reduceat(hours[a.indices], a.indptr[rows]) for pick in (np.minimum, np.maximum))
    batch = hours * 0 if (first < last).any() else np.searchsorted(np.sort(hours), hours) // _COLUMNS_AT_ONCE
    for number in np.unique(batch):
        yield rows[batch[a.indices[a.indptr[rows]]] == number], np.flatnonzero(batch == number)
