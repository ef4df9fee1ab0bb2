"""The company's capacity in one period, cut into thin slices that can each be given a price."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...market.matrix import Vector
from ...market.model import Market
from ...market.records import Index
from .. import effort
from ..scenarios.one_subproblem import Start


class MeritOrder(NamedTuple):
    """Cheapest first."""

    period: int
    unit: NDArray[np.str_]
    cost: Vector
    size: Vector
    forced: Vector  # the part of each size that a minimum or an initial output forces
    contracted: float

    @property
    def edges(self) -> Vector:
        return np.r_[0.0, np.cumsum(self.size)]

    @property
    def exposed(self) -> Vector:
        """In the middle of each slice, the MW whose revenue moves with the price."""
        return self.edges[1:] - self.size / 2 - self.contracted


def merit_order(market: Market, t: int) -> MeritOrder:
    blocks = sorted((b for index, b in market.own_blocks.items() if index[0] == t), key=lambda block: block.price)
    sizes, forced = np.array([(block.size, block.least) for block in blocks]).reshape(-1, 2).T
    counts = np.maximum(1, np.round(effort.SLICES_OF_THE_CAPACITY * sizes / (sizes.sum() or 1.0))).astype(int)
    return MeritOrder(
        t,
        unit=np.repeat(np.array([block.holder for block in blocks], dtype=str), counts),
        cost=np.repeat([block.price for block in blocks], counts),
        size=np.repeat(sizes / counts, counts),
        forced=np.repeat(forced / counts, counts),
        contracted=sum(contract.size for contract in market.contracts[t]),
    )


def best_steps(order: MeritOrder, prices: Vector, values: Vector, most_steps: int, is_a_trial: bool = False) -> Start:
    """`values` says what each slice is worth when it asks each of the `prices`. In a trial, the steps keep to prices
    that the slices would ask if steps were free, which is many times quicker and all but as good."""
    curves: dict[Index, list[tuple[float, float]]] = {}
    for unit in dict.fromkeys(order.unit[order.size > 0].tolist()):
        slices = np.flatnonzero((order.unit == unit) & (order.size > 0))
        path = free_path(values[slices])
        if len(asked := sorted(set(path))) > most_steps:
            columns = np.array(asked) if is_a_trial else np.arange(len(prices))
            path = columns[rising_path(values[slices][:, columns], most_steps)].tolist()
        tops = dict(zip(prices[path].tolist(), np.cumsum(order.size[slices]).tolist(), strict=True))
        curves[order.period, unit] = list(tops.items())
    return curves


def free_path(values: Vector) -> list[int]:
    """As `rising_path`, with no limit on the steps."""
    best = values.copy()
    for row in range(1, len(values)):
        best[row] += np.maximum.accumulate(best[row - 1])
    path = [values.shape[1] - 1]
    for totals in best[::-1]:
        path.append(int(totals[: path[-1] + 1].argmax()))
    return path[:0:-1]


def rising_path(values: Vector, most_steps: int) -> list[int]:
    """A column for each row, never to the left of the one before and with at most that many different ones, so that
    their values add up to the most. By dynamic programming over the rows and the steps used."""
    best = np.full((len(values), min(most_steps, len(values)), values.shape[1]), -np.inf)
    best[0, 0] = values[0]
    for row in range(1, len(values)):
        best[row] = best[row - 1]
        after_a_rise = np.maximum.accumulate(best[row - 1, :-1], axis=1)
        np.maximum(best[row, 1:], after_a_rise, out=best[row, 1:])
        best[row] += values[row]
    step, column = divmod(int(best[-1].argmax()), values.shape[1])
    path = [column]
    for before in best[-2::-1]:
        if step:
            lower = int(before[step - 1, : column + 1].argmax())
            if before[step - 1, lower] > before[step, column]:
                step, column = step - 1, lower
        path.append(column)
    return path[::-1]
