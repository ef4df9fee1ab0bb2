"""A bound for coupled hours: put prices on the rows that join them, and solve each hour alone.

Any multipliers give a valid bound. Better ones come from an LP over the hourly points seen so far, kept within a
box around the best multipliers yet.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ....ampl.engines.highs import LinearProgram
from ....ampl.engines.translator import translate
from ....ampl.rendering.forms import tight_problem
from ....market.matrix import Key, Matrix, Vector, key_of
from ....market.model import Market
from ....market.outcomes import Outcome
from ....market.ranges import LINK_PAIRS, Ranges
from ....market.records import Index, Values
from ....runtime.deadline import Deadline
from ...bounds.tight_model import LINKING_ROWS
from ...formulations import tight_model
from ...task import Task

_HOURLY = ("output", "link_value", "link_excess")
_ZERO = 1e-7
_FIRST_STEP = 0.06  # as a share of the typical price: the hours' points are good only near where they were found
_FIRST_LINK_STEP = 0.15  # the same, as a share of a unit's size
_MOST_SIZES = 3  # with a far larger multiplier on its link value, an hour alone would gain from absurd prices
_INERTIA = 1e-4  # the least gain worth a step, as a share of a typical unit's revenue
_PROMISE_KEPT = 0.5  # a step that gains this share of what it promised shows that the box is too small
_WIDENING, _SHRINKING = 2, 0.6  # a bad step costs a whole pass, so the box shrinks less than it grows back
_RINGS = (0.0, 0.25, 0.5, 1.0)  # shares of the radius: a multiplier moves further only for a larger gain


@dataclass(frozen=True)
class Point:
    """A solution of one hour: its worth with no multipliers, and what it puts into the linking rows."""

    worth: float
    usage: Vector
    values: Values

    def worth_under(self, y: Vector) -> float:
        return self.worth - float(y @ self.usage)


class Multipliers:
    def __init__(self, task: Task, market: Market, ranges: Ranges, deadline: Deadline) -> None:
        self.market = market
        model = tight_model(task, market, ranges)
        (stairs, _), ranges = model.text(), model.ranges
        whole = translate(tight_problem(task.templates, market, ranges, stairs, for_multipliers=True))
        linking = {*LINKING_ROWS, *task.edits.touched}
        self.links = whole.bounded(ranges.of).with_rows(whole.row_mask(linking.__contains__))
        keys = {int(column): key_of(str(whole.column_names[column])) for column in np.unique(self.links.a.indices)}
        self.shared = np.array([column for column, (name, _) in keys.items() if name not in _HOURLY], dtype=int)
        self.hourly: dict[int, dict[int, Key]] = {t: {} for t in market.periods}
        for column, (name, index) in keys.items():
            if name in _HOURLY:
                self.hourly[index[0]][column] = name, index
        self.points: dict[int, list[Point]] = {t: [] for t in market.periods}
        self.bound = self.model_bound = math.inf
        self.hour_bounds: dict[int, float] = {}
        self.plan: dict[Index, float] = {}
        self._start(whole, deadline)

    def _start(self, whole: Matrix, deadline: Deadline) -> None:
        """From the LP relaxation. The multipliers of link values are outputs, in MW; the others are prices."""
        market, links = self.market, self.links
        self.low = np.where(np.isfinite(links.row_low), -np.inf, 0.0)
        self.high = np.where(np.isfinite(links.row_high), np.inf, 0.0)
        relaxation = whole.with_rows(
            ~whole.row_mask(lambda name: name.startswith((*LINK_PAIRS, "link_excess", "held", "pushed")))
        )
        lp, row_duals, typical_price = LinearProgram(relaxation, deadline), {}, 1.0
        if lp.solve():
            row_duals = dict(zip(relaxation.row_names, lp.duals, strict=True))
            typical_price += float(np.abs(lp.x[list(whole.columns["price"].values())]).mean())
        y = np.array([row_duals.get(name, 0.0) for name in links.row_names])
        y[links.row_mask(("rise_max", "fall_max").__contains__)] = 0.0  # the relaxation overrates these
        self.radius = _FIRST_STEP * typical_price / np.maximum(abs(links.a).max(axis=1).toarray().ravel(), 1e-3)
        for family in ("link_value_definition", "link_excess_max"):
            for index, row in links.rows.get(family, {}).items():
                # The company's own ramps earn no rent that could offset a multiplier.
                size = 0.0 if market.units[index[1]].own else market.capacity[index]
                self.low[row] = 0.0
                self.high[row] = _MOST_SIZES * size * (1 if family == "link_value_definition" else 2)
                self.radius[row] = _FIRST_LINK_STEP * size
        typical_size = float(np.mean(list(market.capacity.values())))
        self.inertia = _INERTIA * typical_price * typical_size / np.maximum(self.radius, 1e-9)
        self.centre = self._with_spare_rents(np.clip(y, self.low, self.high))

    def _with_spare_rents(self, y: Vector) -> Vector:
        """Whatever part of a dual's rent the multipliers leave unused, charge it for holding a rival back."""
        links, rows = self.links, list(self.links.rows.get("link_excess_max", {}).values())
        duals = -links.a[rows].minimum(0)
        duals.eliminate_zeros()
        spare = np.maximum(links.a.T @ y - links.cost, 0) / np.maximum(duals.sum(axis=0), 1)
        for position, row in enumerate(rows):
            columns = duals.indices[duals.indptr[position] : duals.indptr[position + 1]]
            y[row] = min(y[row] + spare[columns].min(initial=np.inf), self.high[row])
        return y

    def shift(self, t: int, y: Vector) -> Values:
        """What the multipliers add to an hour's objective."""
        terms = -(self.links.a.T @ y)
        shift: Values = {}
        for column, (name, index) in self.hourly[t].items():
            shift.setdefault(name, {})[index] = float(terms[column])
        return shift

    def add(self, t: int, y: Vector, outcome: Outcome) -> None:
        x = np.zeros(len(self.links.cost))
        for column, (name, index) in self.hourly[t].items():
            x[column] = outcome.values.get(name, {}).get(index, 0.0)
        usage = self.links.a @ x
        self.points[t].append(Point(outcome.value + float(y @ usage), usage, outcome.values))

    def forget_points_outside(self, ranges: Ranges) -> None:
        def inside(point: Point) -> bool:
            ends = ((price, *ranges["price"][index]) for index, price in point.values["price"].items())
            return all(low <= price <= high for price, low, high in ends)

        self.points = {t: list(filter(inside, points)) or points for t, points in self.points.items()}

    def best_points(self, t: int, y: Vector, count: int) -> list[Values]:
        """The best under `y`, no two with the same outputs."""
        distinct: dict[tuple[float, ...], Values] = {}
        for point in sorted(self.points[t], key=lambda point: -point.worth_under(y)):
            if len(distinct) == count:
                break
            outputs = tuple(round(mw, 1) for _, mw in sorted(point.values["output"].items()))
            distinct.setdefault(outputs, point.values)
        return list(distinct.values())

    def known_worth(self, y: Vector) -> float:
        """What the best points so far earn under `y`, summed over the hours."""
        return sum(max(point.worth_under(y) for point in points) for points in self.points.values())

    def evaluate(self, y: Vector, hour_bounds: dict[int, float]) -> None:
        """Take in the bounds of all hours under `y`, and move the box there if that is an improvement."""
        links, shared = self.links, self.shared
        reduced = (links.cost - links.a.T @ y)[shared]
        moving = np.abs(reduced) > _ZERO
        ends = np.where(reduced > 0, links.high[shared], links.low[shared])
        sides = np.where(y > 0, links.row_high, links.row_low)
        bound = sum(hour_bounds.values()) + float(reduced[moving] @ ends[moving] + y[y != 0] @ sides[y != 0])
        if bound < self.bound:
            if self.bound - bound > _PROMISE_KEPT * (self.bound - self.model_bound):
                self.radius = self.radius * _WIDENING
            self.bound, self.centre, self.hour_bounds = bound, y, hour_bounds
        elif bound - self.bound > self.bound - self.model_bound:
            self.radius = self.radius * _SHRINKING

    def propose(self) -> Vector | None:
        """The multipliers that look best by the points so far. `model_bound` is what they promise, and `plan` is
        the mix of the company's outputs that earns it."""
        links, shared, size = self.links, self.shared, len(self.centre)
        points = [(hour, point) for hour, t in enumerate(self.points) for point in self.points[t]]
        hours, identity = len(self.points), sparse.eye_array(size)
        usage = sparse.csr_array(np.array([point.usage for _, point in points])).T
        one_each = sparse.csr_array(
            (np.ones(len(points)), ([hour for hour, _ in points], range(len(points)))), (hours, len(points))
        )
        # Each ring of the box lets a linking row be missed by a little, at the price of that ring's edge.
        lows = [np.maximum(self.low, self.centre - ring * self.radius) for ring in _RINGS]
        highs = [np.minimum(self.high, self.centre + ring * self.radius) for ring in _RINGS]
        room = [self.inertia] * (len(_RINGS) - 1) + [np.full(size, np.inf)]
        misses = sparse.hstack([-identity] * len(_RINGS) + [identity] * len(_RINGS))
        a = sparse.block_array([[usage, links.a[:, shared], misses], [one_each, None, None]], format="csr")
        lp = LinearProgram(
            replace(
                links,
                cost=np.r_[[point.worth for _, point in points], links.cost[shared], -np.concatenate(highs), *lows],
                offset=0.0,
                a=a,
                row_low=np.r_[links.row_low, np.ones(hours)],
                row_high=np.r_[links.row_high, np.ones(hours)],
                low=np.r_[np.zeros(len(points)), links.low[shared], np.zeros(2 * size * len(_RINGS))],
                high=np.r_[np.full(len(points), np.inf), links.high[shared], *room, *room],
                integer=np.zeros(a.shape[1], dtype=bool),
            )
        )
        if not lp.solve():
            return None
        self.model_bound, self.plan = lp.objective, dict.fromkeys(self.market.own_blocks, 0.0)
        for (_, point), weight in zip(points, lp.x, strict=False):
            for index in point.values["output"].keys() & self.plan.keys() if weight > 0 else ():
                self.plan[index] += weight * point.values["output"][index]
        return np.clip(lp.duals[:size], lows[-1], highs[-1])
