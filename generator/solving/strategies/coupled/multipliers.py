"""A bound for coupled hours: put prices on the rows that join them, and solve each hour alone.

Any multipliers give a valid bound. Better ones come from an LP over the hourly points seen so far, kept within a
box around the best multipliers yet.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from ....engines.highs import LinearProgram
from ....market.components.stores import OWN_LEVEL_ROWS
from ....market.matrix import Vector
from ....market.model import Market
from ....market.outcomes import Outcome, dual_name
from ....market.ranges import Ranges
from ....market.records import Index
from .hours import Point
from .link_prices import HELD, End
from .linking import RAMP_ROWS, Linking

# The hours' points are good only near where they were found, so the first box is small.
_FIRST_STEP = 0.2  # as a share of the typical price: water is worth about as much as power
_FIRST_RAMP_STEP = 0.02  # the same: most ramps have no price at all
_FIRST_LINK_STEP = 0.07  # as a share of a unit's size
_ABOVE_THE_PRICE = 0.2
_MOST_SIZES = 3  # with a far larger multiplier on its link value, an hour alone would gain from absurd prices
_INERTIA = 1e-4  # the least gain worth a step, as a share of a typical unit's revenue
_PROMISE_KEPT = 0.5  # a step that gains this share of what it promised shows that the box is too small
_WIDENING, _SHRINKING = 2, 0.6  # a bad step costs a whole pass, so the box shrinks less than it grows back
_RINGS = (0.0, 0.25, 0.5, 1.0)  # shares of the radius: a multiplier moves further only for a larger gain


class Multipliers:
    def __init__(self, linking: Linking, prices: dict[Index, float], trials: dict[int, Outcome], best: Outcome) -> None:
        """`prices` are those that the hours reach alone, in `trials`. Stored energy starts at its worth in `best`."""
        self.linking, market = linking, linking.market
        self.points: dict[int, list[Point]] = {t: [] for t in market.periods}
        for t, trial in trials.items():
            self.points[t].append(Point(trial.value, linking.seen(t, trial.values), trial.values["price"]))
        self.bound = self.model_bound = math.inf
        self.hour_bounds: dict[int, float] = {}
        self.plan: dict[Index, float] = {}

        # The multipliers of the rows on outputs are prices. Those of the paths' ends are outputs, in MW.
        typical_price = 1 + float(np.mean(np.abs(list(prices.values()))))
        typical_size = float(np.mean(list(market.capacity.values())))
        largest_entries = np.maximum(abs(linking.on_outputs.a).max(axis=1).toarray().ravel(), 1e-3)
        sizes = np.array([market.capacity[end.period, end.unit] for end in linking.ends])
        steps = np.where(linking.on_outputs.rows_of(*RAMP_ROWS), _FIRST_RAMP_STEP, _FIRST_STEP)
        self.radius = np.r_[steps * typical_price / largest_entries, _FIRST_LINK_STEP * sizes]
        self.inertia = _INERTIA * typical_price * typical_size / np.maximum(self.radius, 1e-9)
        self.low = np.where(np.isfinite(linking.row_low), -np.inf, 0.0)
        self.high = np.where(np.isfinite(linking.row_high), np.inf, 0.0)
        is_held = np.array([end.sign == HELD for end in linking.ends], dtype=bool)
        self.high[len(largest_entries) :] = np.where(is_held, np.inf, _MOST_SIZES * sizes)
        worth = -linking.on_outputs.row_vector({OWN_LEVEL_ROWS: best.values.get(dual_name(OWN_LEVEL_ROWS), {})})
        outputs = [_in_merit(market, end, prices) for end in linking.ends]
        self.centre = linking.with_rents_charged(np.r_[worth, outputs])

    def forget_points_outside(self, ranges: Ranges) -> None:
        def is_inside(point: Point) -> bool:
            ends = ((price, *ranges["price"][index]) for index, price in point.prices.items())
            return all(low <= price <= high for price, low, high in ends)

        self.points = {t: list(filter(is_inside, points)) or points for t, points in self.points.items()}

    def known(self, t: int, y: Vector) -> float:
        gains = self.linking.gains(t, y)
        return max((point.worth_under(gains) for point in self.points[t]), default=-math.inf)

    def evaluate(self, y: Vector, hour_bounds: dict[int, float]) -> None:
        """Take in the bounds of all hours under `y`, and move the box there if that is an improvement."""
        bound = self.linking.bound(y, sum(hour_bounds.values()))
        if bound < self.bound:
            if self.bound - bound > _PROMISE_KEPT * (self.bound - self.model_bound):
                self.radius = self.radius * _WIDENING
            self.bound, self.centre, self.hour_bounds = bound, y, hour_bounds
        elif bound - self.bound > self.bound - self.model_bound:
            self.radius = self.radius * _SHRINKING

    def propose(self) -> Vector:
        """The multipliers that look best by the points so far. `model_bound` is what they promise, and `plan` is
        the mix of the company's outputs that earns it."""
        if not all(self.points.values()):
            return self.centre
        linking, shared, size = self.linking, self.linking.shared, len(self.centre)
        points = [point for each in self.points.values() for point in each]
        seen = {t: np.array([point.seen for point in each]).T for t, each in self.points.items()}
        usage = sparse.hstack([linking.of_hour[t] @ sparse.csr_array(each) for t, each in seen.items()])
        one_each = sparse.block_diag([np.ones((1, len(each))) for each in self.points.values()])
        hours, identity = len(self.points), sparse.eye_array(size)
        # Each ring of the box lets a linking row be missed by a little, at the price of that ring's edge.
        lows = [np.maximum(self.low, self.centre - ring * self.radius) for ring in _RINGS]
        highs = [np.minimum(self.high, self.centre + ring * self.radius) for ring in _RINGS]
        room = [self.inertia] * (len(_RINGS) - 1) + [np.full(size, np.inf)]
        misses = sparse.hstack([-identity] * len(_RINGS) + [identity] * len(_RINGS))
        a = sparse.block_array([[usage, shared.a, misses], [one_each, None, None]], format="csr")
        lp = LinearProgram(
            replace(
                shared,
                cost=np.r_[[point.worth for point in points], shared.cost, -np.concatenate(highs), *lows],
                a=a,
                row_low=np.r_[shared.row_low, np.ones(hours)],
                row_high=np.r_[shared.row_high, np.ones(hours)],
                low=np.r_[np.zeros(len(points)), shared.low, np.zeros(2 * size * len(_RINGS))],
                high=np.r_[np.full(len(points), np.inf), shared.high, *room, *room],
                integer=np.zeros(a.shape[1], dtype=bool),
            )
        )
        if not lp.solve():
            return self.centre
        self.model_bound, self.plan = lp.objective, {}
        weights = np.split(lp.x[: len(points)], np.cumsum([len(each) for each in self.points.values()]))
        for (t, each), mix in zip(seen.items(), weights, strict=False):
            self.plan.update(zip(linking.trades[t], (each @ mix).tolist(), strict=False))
        return linking.with_rents_charged(np.clip(lp.duals[:size], lows[-1], highs[-1]))


def _in_merit(market: Market, end: End, prices: dict[Index, float]) -> float:
    """The MW that the unit offers up to a little above its price. Paid for less, an hour gains from pushing it."""
    price = prices[end.period, market.units[end.unit].bus]
    blocks = (block for block in market.supply[end.period] if block.holder == end.unit)
    return sum(block.size for block in blocks if block.price <= price + _ABOVE_THE_PRICE * abs(price))
