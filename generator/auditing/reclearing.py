"""The market cleared again, by an LP that is built from the tables and not from the templates."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..engines.highs import LinearProgram
from ..engines.matrix import Matrix
from ..errors import InputError
from ..inputs.offers import read_offers
from .findings import Residual
from .ledger import Array, Incomplete, Ledger

_COLUMNS_AT_ONCE = 800


class Steps(NamedTuple):
    """Supply as the operator sees it. `bus` and `unit` are positions in flattened arrays by period."""

    bus: Array
    unit: Array
    size: Array
    price: Array


def submitted_steps(book: Ledger) -> tuple[Steps, pd.DataFrame]:
    try:
        offers, _ = read_offers(book.result.offers, book.case)
    except InputError as error:
        raise Incomplete(error.problems[0].replace("offers,", "offers.csv,", 1)) from None
    offers["bus"] = offers["unit"].map(dict(zip(book.case.units["unit"], book.case.units["bus"], strict=True)))
    cells = book.cell(offers, "bus", book.bus_number), book.cell(offers, "unit", book.unit_number)
    return Steps(*cells, offers["quantity"].to_numpy(), offers["price"].to_numpy()), offers


class Reclearing:
    """One LP holds the model's offers and those of offers.csv. Each clearing switches the other set off."""

    def __init__(self, book: Ledger, submitted: Steps) -> None:
        self.book, self.submitted = book, submitted
        modelled = Steps(book.supply_bus, book.supply_unit, book.size, book.offer)
        steps = Steps(*(np.r_[first, second] for first, second in zip(modelled, submitted, strict=True)))
        matrix = _market(book, steps)
        blocks = len(book.size)
        self._own, self._new = np.flatnonzero(book.own), np.arange(blocks, len(steps.size))
        self.solutions = [(np.full(len(matrix.cost), np.nan), np.zeros(len(matrix.row_low))) for _ in range(2)]
        buses = len(book.bus_number)
        hours = np.r_[steps.bus // buses, book.demand_hour, np.arange(book.price.size) // buses]
        for rows, columns in _independent_parts(matrix.a, hours):
            part = Matrix(
                *(
                    False,
                    matrix.cost[columns],
                    0.0,
                    matrix.a[rows][:, columns],
                    matrix.row_low[rows],
                    matrix.row_high[rows],
                ),
                *(
                    matrix.low[columns],
                    matrix.high[columns],
                    matrix.integer[columns],
                    matrix.column_names,
                    matrix.row_names,
                ),
            )
            lp = LinearProgram(part)
            for (x, y), off in zip(self.solutions, (self._new, self._own), strict=True):
                lp.set_bounds(np.arange(len(columns)), part.low, np.where(np.isin(columns, off), 0.0, part.high))
                if lp.solve():
                    x[columns], y[rows] = lp.x, lp.duals
        self._cost = matrix.cost

    def with_model_offers(self) -> Iterator[Residual]:
        least = float(self._cost @ self.solutions[0][0])
        yield self.book.money(
            abs(self.book.declared_cost - least), "declared cost of the dispatch against the least possible"
        )

    def with_submitted_offers(self) -> Iterator[Residual]:
        book, (x, y) = self.book, self.solutions[1]
        sold = x[self._new]
        totals = np.bincount(self.submitted.unit, sold, book.periods * len(book.unit_number))
        cost = _least_cost(book, totals)
        earned = float(y[self.submitted.bus] @ sold) - cost
        guaranteed = book.result.guaranteed_profit
        if guaranteed is not None:
            yield Residual(
                max(guaranteed - earned, 0.0) + 0 * earned,
                1e-3,
                f"offers.csv earns {earned:.2f}, and {guaranteed:.2f} is guaranteed",
            )
        if book.case.offer_floor is None and book.case.offer_cap is None:
            planned = book.per_unit(book.output * book.own).ravel()
            yield from book.units.worst("what offers.csv sells against the plan", np.abs(totals - planned))
            yield from _tick_on_both_sides(book, self.submitted, planned)
            asked = float(self.submitted.price @ sold) - cost
            if guaranteed is not None:
                yield Residual(
                    max(guaranteed - asked, 0.0),
                    1e-3,
                    f"offers.csv is sure of {asked:.2f} only, and {guaranteed:.2f} is guaranteed",
                )


def _tick_on_both_sides(book: Ledger, steps: Steps, planned: Array) -> Iterator[Residual]:
    """If so, every optimal clearing dispatches the plan and pays at least what the offers ask."""
    margin, least = book.price.ravel()[steps.bus] - steps.price, book.case.offer_tick * (1 - 1e-3)
    below, above = (
        np.bincount(steps.unit, steps.size * side, len(planned)) for side in (margin >= least, margin <= -least)
    )
    yield from book.units.worst("MW offered a tick below the price against the plan", np.abs(below - planned))
    spare = book.per_unit(book.size * book.own).ravel() - planned
    yield from book.units.worst("MW offered a tick above the price against the rest", np.abs(above - spare))


def _least_cost(book: Ledger, totals: Array) -> float:
    blocks = pd.DataFrame({"unit": book.supply_unit, "size": book.size, "cost": book.cost})[book.own].sort_values(
        "cost"
    )
    before = blocks.groupby("unit")["size"].cumsum() - blocks["size"]
    return float(np.clip(totals[blocks["unit"]] - before, 0, blocks["size"]) @ blocks["cost"])


def _market(book: Ledger, steps: Steps) -> Matrix:
    """Columns: supply steps, demand blocks, angles. The first rows are the balances."""
    periods, buses, units, lines = book.periods, len(book.bus_number), len(book.unit_number), len(book.capacity)

    def placed(cells: Array, height: int) -> sparse.csr_array:
        return sparse.csr_array((np.ones(len(cells)), (cells, np.arange(len(cells)))), shape=(height, len(cells)))

    each_period = sparse.eye_array(periods)
    ends = placed(book.start, buses) - placed(book.end, buses)
    flows = ends.T.multiply(book.susceptance[:, None]) if lines else ends.T
    totals = placed(steps.unit, periods * units)
    available = book.per_unit(book.size)
    up = np.where(book.ramp_up < available[1:], book.ramp_up, np.inf).ravel()  # a wider ramp cannot bind
    down = np.where(book.ramp_down < available[:-1], book.ramp_down, np.inf).ravel()
    a = sparse.block_array(
        [
            [
                placed(steps.bus, periods * buses),
                -placed(book.demand_bus, periods * buses),
                -sparse.kron(each_period, ends @ flows),
            ],
            [None, None, sparse.kron(each_period, flows)],
            [totals[units:] - totals[: (periods - 1) * units], None, None],
            [placed(steps.unit % units, units), None, None],
        ],
        format="csr",
    )
    capacity, angle = np.tile(book.capacity, periods), np.tile(math.pi * ~book.is_reference, periods)
    row_low = np.r_[np.zeros(periods * buses), -capacity, -down, np.full(units, -np.inf)]
    row_high = np.r_[np.zeros(periods * buses), capacity, up, np.where(book.own_unit, np.inf, book.energy)]
    kept, no_names = np.isfinite(row_low) | np.isfinite(row_high), np.array([], dtype=object)
    a = a[kept]
    a.eliminate_zeros()
    return Matrix(
        *(False, np.r_[steps.price, -book.bid, 0 * angle], 0.0, a, row_low[kept], row_high[kept]),
        *(np.r_[0 * steps.size, 0 * book.wanted, -angle], np.r_[steps.size, book.wanted, angle]),
        *(np.zeros(a.shape[1], dtype=bool), no_names, no_names),
    )


def _independent_parts(a: sparse.csr_array, hours: Array) -> Iterator[tuple[Array, Array]]:
    """Several small LPs are quicker than one large one. `hours` has the hour of each column."""
    rows = np.flatnonzero(np.diff(a.indptr))
    first, last = (pick.reduceat(hours[a.indices], a.indptr[rows]) for pick in (np.minimum, np.maximum))
    batch = hours * 0 if (first < last).any() else np.searchsorted(np.sort(hours), hours) // _COLUMNS_AT_ONCE
    for number in np.unique(batch):
        yield rows[batch[a.indices[a.indptr[rows]]] == number], np.flatnonzero(batch == number)
