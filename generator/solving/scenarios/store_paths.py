"""The stores' best plan for given profits, by dynamic programming over each store's level.

On stepped curves the profit is a saw's edge in what the stores sell, and a MILP takes seconds to prove a plan. That is
spent in vain on a mean of days or scenarios, and again for each day that is left out.
"""

import numpy as np

from ...market.matrix import Vector
from ...market.model import Market
from ...market.records import Store
from ...runtime.deadline import Deadline
from .. import effort

Profits = list[tuple[Vector, Vector]]  # for each period: a rising grid of what the stores sell, and what each earns
_ROUNDING = 1e-9
_OUT_OF_REACH = 1e6  # times the largest profit: what a trade costs that the market cannot take
_SHORT_AT_THE_END = 100  # likewise, for a whole power's worth of energy


def best_paths(market: Market, profits: Profits, deadline: Deadline) -> dict[str, Vector] | None:
    """What each store sells, less what it buys. Several are planned in turn. None if no plan is possible in time."""
    largest = max(np.abs(each[np.isfinite(each)]).max(initial=0.0) for _, each in profits) or 1.0
    profits = [(nets, np.nan_to_num(each, neginf=-_OUT_OF_REACH * largest)) for nets, each in profits]
    stores = market.own_stores
    sold = {name: np.zeros(len(profits)) for name in stores}
    for _ in range(effort.ROUNDS_OF_THE_STORES if len(stores) > 1 else 1):
        for name, store in stores.items():
            if deadline.expired:
                return None
            others = sum(sold.values(), np.zeros(len(profits))) - sold[name]
            inflows = np.array([market.inflows[t].get(name, 0.0) for t in market.periods])
            path = _Path(store, inflows, [(nets - mw, each) for (nets, each), mw in zip(profits, others, strict=True)])
            starts = (
                np.linspace(store.final, store.energy, effort.STARTS_OF_A_CYCLE) if store.is_cyclic else [store.initial]
            )
            value, sold[name] = max((path.best(start, largest) for start in starts), key=lambda found: found[0])
    return sold if value > -_OUT_OF_REACH * largest / 2 else None


class _Path:
    def __init__(self, store: Store, inflows: Vector, profits: Profits) -> None:
        self.store, self.inflows, self.profits = store, inflows, profits
        ends = [0.0, -store.charge_power, store.power]
        self._nets = [np.r_[ends, nets[(nets > ends[1]) & (nets < ends[2])]] for nets, _ in profits]

    def best(self, start: float, largest: float) -> tuple[float, Vector]:
        """From this level, with what that earns. A cyclic store must come back to it."""
        store, count = self.store, len(self.profits)
        final = start if store.is_cyclic else store.final
        lowest = start * store.retention**count + count * store.gain(0.0, store.power)
        highest = start + count * store.gain(store.charge_power, 0.0) + self.inflows.sum()
        grid = np.linspace(max(lowest, 0.0), min(highest, store.energy), effort.LEVELS_OF_A_STORE)
        levels = np.unique(np.r_[grid, start, final])
        per_mwh = _SHORT_AT_THE_END * largest / (max(store.power, store.charge_power) or 1.0)
        to_come = [-per_mwh * np.maximum(final - levels, 0.0)]
        for t in reversed(range(1, count)):
            to_come.insert(0, self._choices(t, levels, final, levels, to_come[0])[0].max(axis=1))
        level, sold, worth = start, np.zeros(count), []
        for t in range(count):
            values, nets, after = (each[0] for each in self._choices(t, np.array([level]), final, levels, to_come[t]))
            chosen = int((values >= values.max() - _ROUNDING * largest).argmax())  # so that it rests in a tie
            worth.append(float(values[chosen]))
            level, sold[t] = after[chosen], nets[chosen]
        return worth[0], sold

    def _choices(self, t: int, before: Vector, final: float, levels: Vector, to_come: Vector) -> tuple[Vector, ...]:
        """By level and choice: its worth, its MW, and the level after it. Three choices end at a level that matters."""
        store, held = self.store, self.store.retention * before[:, None] + self.inflows[t]
        lacking = np.array([0.0, final, store.energy]) - held
        exact = -np.where(lacking > 0, lacking / store.charge_efficiency, lacking * store.discharge_efficiency)
        nets = np.c_[np.tile(self._nets[t], (len(before), 1)), np.clip(exact, -store.charge_power, store.power)]
        given = np.maximum(nets, 0.0)
        after = held + store.charge_efficiency * (given - nets) - given / store.discharge_efficiency
        is_possible = (after > -_ROUNDING) & (after < store.energy + self.inflows[t] + _ROUNDING)
        after = np.clip(after, 0.0, store.energy)
        values = np.interp(nets, *self.profits[t]) - store.cost * given + np.interp(after, levels, to_come)
        return np.where(is_possible, values, -np.inf), nets, after
