"""The steps in offers.csv of the company's stores and consumers. A bid has a negative size."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..case import views
from .arrays import ResultArrays
from .findings import Residual
from .keys import TOLERANCE, Array, Keys

_SIDES = ("bids", "offers")


class TradeSteps:
    """A `cell` is a position among the periods, the stores and consumers, and the two sides."""

    def __init__(self, arrays: ResultArrays) -> None:
        self.arrays, case, stores = arrays, arrays.case, arrays.stores
        names = views.own_traders(case)
        number, offers = {name: at for at, name in enumerate(names)}, arrays.result.offers
        every = pd.MultiIndex.from_product(
            [range(1, case.periods + 1), names, _SIDES], names=["period", "unit", "side"]
        )
        self.keys, self._count = Keys(every.to_frame(index=False)), len(every)
        steps, blocks = offers[offers["unit"].isin(names)], views.demand_blocks(case)[arrays.own_demand]
        homes = dict(zip(blocks["consumer"], blocks["bus"], strict=True))
        homes |= dict(zip(case.storage["storage"], case.storage["bus"], strict=True))
        self.size, self.price = steps["quantity"].to_numpy(dtype=float), steps["price"].to_numpy(dtype=float)
        self.trader = steps["unit"].to_numpy(dtype=object)
        self.bus = arrays.cell(steps.assign(bus=steps["unit"].map(homes)), "bus", arrays.bus_number)
        self.cell = 2 * arrays.cell(steps, "unit", number) + (self.size > 0)

        self._wanted = pd.DataFrame(
            {"cell": 2 * arrays.cell(blocks, "consumer", number), "size": blocks["quantity"], "value": blocks["price"]}
        ).sort_values("value", ascending=False)
        self._wanted["before"] = self._wanted.groupby("cell")["size"].cumsum() - self._wanted["size"]
        shape, own = (case.periods, len(names), 2), np.count_nonzero(stores.own)
        bought = arrays.consumption[arrays.own_demand]
        traded = (
            np.bincount(2 * arrays.cell(blocks, "consumer", number), bought, self._count).astype(float).reshape(shape)
        )
        costs, is_store = np.zeros(shape), np.zeros(shape, dtype=bool)
        traded[:, :own] = np.stack([stores.charge, stores.discharge], axis=2)[:, stores.own]
        costs[:, :own, 1], is_store[:, :own] = stores.cost[stores.own], True
        self.traded, self._store_cost, self._is_store = traded.ravel(), costs.ravel(), is_store.ravel()

    def totals(self, sold: Array) -> Array:
        return np.bincount(self.cell, np.abs(sold), self._count)

    def cost_of(self, sold: Array) -> float:
        """The stores' costs, less the value of what the consumers get."""
        totals, wanted = self.totals(sold), self._wanted
        used = np.clip(totals[wanted["cell"]] - wanted["before"], 0, wanted["size"])
        return float(totals @ self._store_cost - used @ wanted["value"])

    def marginal_costs(self, sold: Array) -> Array:
        """For each step, its store's cost or the value of the last block that its consumer uses."""
        wanted, costs = self._wanted, self._store_cost.copy()
        reached = wanted[(wanted["before"] == 0) | (wanted["before"] < self.totals(sold)[wanted["cell"]])]
        values = reached.groupby("cell")["value"].min()
        costs[values.index] = values
        return costs[self.cell]

    def follow_prices(self, with_stores: bool) -> Iterator[Residual]:
        arrays = self.arrays
        margin = np.sign(self.size) * (arrays.price.ravel()[self.bus] - self.price)
        tie = TOLERANCE * arrays.per_mwh + 1e-8 * np.abs(self.price)
        least, most = (self.totals(self.size * is_taken) for is_taken in (margin > tie, margin >= -tie))
        misses = np.maximum(least - self.traded, self.traded - most) * (with_stores | ~self._is_store)
        yield from self.keys.worst("MW traded against the steps", misses, arrays.mw)
