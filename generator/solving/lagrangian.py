"""The Lagrangian bound of coupled hours: the rows that join them, and the search for their multipliers.

With prices on those rows, each hour is solved alone. Any multipliers give a valid bound. Better ones come from an LP
over the hourly points seen so far, kept within a box around the best multipliers yet.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from ..engines.highs import LinearProgram
from ..engines.translator import market_matrix
from ..market.components.stores import OWN_LEVEL_ROWS
from ..market.linear_market import Outcome, dual_name
from ..market.matrix import Matrix, Vector
from ..market.model import Market
from ..market.ranges import Ranges
from ..market.records import Index, Values
from .hours import HELD, PUSHED, WATER, End, LinkedUnit, Part, Point, parts_of, paths_of
from .subproblem import Task

RAMP_ROWS = ("rise_max", "fall_max")
_ROWS_ON_OUTPUTS = (*RAMP_ROWS, "energy_max", "own_energy_max", OWN_LEVEL_ROWS)
_SHOWN = ("output", "mw_discharged", "mw_charged", "mw_bought")
_ZERO = 1e-7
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


class Linking:
    """`Linking` holds the rows that join the hours. First come the rows on outputs. Then each end of a rival's paths
    has one: a held end is at most the paths that reach it, and a pushed end is at least those that leave it."""

    def __init__(self, task: Task, market: Market, ranges: Ranges) -> None:
        self.market = market
        self.trades: dict[int, list[Index]] = {t: [] for t in market.periods}  # what each hour shows first
        for index in market.trades:
            self.trades[index[0]].append(index)
        lp = market_matrix(task.templates, market, with_company=True)
        self.on_outputs = lp.with_rows(lp.rows_of(*{*_ROWS_ON_OUTPUTS, *task.edits.touched}))
        self.paths = paths_of(market, ranges)
        parts = parts_of(self.paths)
        self.ends = [part.end for part in parts]
        self._row_of = {end: len(self.on_outputs.row_low) + at for at, end in enumerate(self.ends)}
        self.row_low = np.r_[self.on_outputs.row_low, np.full(len(self.ends), -np.inf)]
        self.row_high = np.r_[self.on_outputs.row_high, np.zeros(len(self.ends))]
        self._by_column = sparse.csc_array(self.on_outputs.a, copy=True)
        self._by_column.resize((len(self.row_low), len(lp.cost)))

        self.units = self._linked_units(parts, ranges)
        self.of_hour = {t: self._columns_of(t) for t in market.periods}
        self.shared = self._shared()

    def _linked_units(self, parts: list[Part], ranges: Ranges) -> dict[int, list[LinkedUnit]]:
        market, of_unit = self.market, dict[tuple[int, str], list[Part]]()
        for part in parts:
            of_unit.setdefault(part.end[:2], []).append(part)
        rivals = [u for u in market.linked_units if not market.units[u].own]
        return {
            t: [
                LinkedUnit(market, t, u, of_unit.get((t, u), []), ranges["link_value"][t, u])
                for u in rivals
                if market.capacity[t, u]
            ]
            for t in market.periods
        }

    def _columns_of(self, t: int) -> sparse.csr_array:
        where, trades = self.on_outputs.columns, [self.market.trades[index] for index in self.trades[t]]
        of_trades = self._by_column[:, [where[trade.variable][trade.subscripts] for trade in trades]]
        columns = [of_trades @ sparse.diags_array([float(trade.sign) for trade in trades], shape=(len(trades),) * 2)]
        # These rows count only a rival's whole output, so any of its blocks stands for it.
        a_block = {block.holder: where["output"][t, block.holder, block.name] for block in self.market.rival_blocks(t)}
        for unit in self.units[t]:
            columns.append(self._by_column[:, [a_block[unit.name]]])
            columns.append(self._on_ends([{part.end: part.end.sign} for part in unit.parts]))
        return sparse.hstack(columns, format="csr")

    def _on_ends(self, columns: list[dict[End, int]]) -> sparse.csc_array:
        entries = [(self._row_of[end], at, value) for at, column in enumerate(columns) for end, value in column.items()]
        rows, ats, values = np.array(entries, dtype=int).reshape(-1, 3).T
        return sparse.csc_array((values.astype(float), (rows, ats)), (len(self.row_low), len(columns)))

    def _shared(self) -> Matrix:
        """Return the columns that no hour owns: the stores' levels, a user's own variables, the paths and the
        offsets."""
        lp, paths, offsets = self.on_outputs, self.paths, self._offsets()
        added = np.setdiff1d(lp.a.indices, [at for name in _SHOWN for at in lp.columns.get(name, {}).values()])
        columns = [{end: -end.sign for end in path.ends} for path in paths]
        on_ends = self._on_ends(columns + [{pushed: PUSHED, water: HELD} for pushed, water, _ in offsets])
        a = sparse.hstack([self._by_column[:, added], on_ends], format="csr")
        return Matrix(
            maximise=True,
            cost=np.r_[np.zeros(len(added)), [-path.rent for path in paths], np.zeros(len(offsets))],
            offset=0.0,
            a=a,
            row_low=self.row_low,
            row_high=self.row_high,
            low=np.r_[lp.low[added], np.zeros(len(paths) + len(offsets))],
            high=np.r_[lp.high[added], [path.most for path in paths], [most for _, _, most in offsets]],
            integer=np.zeros(a.shape[1], dtype=bool),
            column_names=np.full(a.shape[1], "", dtype=object),
            row_names=np.full(a.shape[0], "", dtype=object),
        )

    def _offsets(self) -> list[tuple[End, End, float]]:
        """Return the pairs of ends that cancel. A push and a water value cancel within a link value, so no hour shows
        that much of either."""
        most_water = {end: path.most for path in self.paths for end in path.ends if end.length == WATER}
        pairs = ((end, end._replace(sign=HELD, length=WATER)) for end in self.ends if end.sign == PUSHED)
        return [(pushed, water, most_water[water]) for pushed, water in pairs if water in most_water]

    def gains(self, t: int, y: Vector) -> Vector:
        """Return what the multipliers `y` pay an hour for each thing that it shows."""
        return -(y @ self.of_hour[t])

    def bound(self, y: Vector, of_the_hours: float) -> float:
        shared = self.shared
        reduced = shared.cost - y @ shared.a
        moving, priced = np.abs(reduced) > _ZERO, y != 0
        ends = np.where(reduced > 0, shared.high, shared.low)
        sides = np.where(y > 0, self.row_high, self.row_low)
        return of_the_hours + float(reduced[moving] @ ends[moving] + y[priced] @ sides[priced])

    def seen(self, t: int, values: Values) -> Vector:
        """Return the coupling values of an hour that was cleared by itself."""
        outputs = values.get("output", {})
        trades = (self.market.trades[index] for index in self.trades[t])
        seen = [trade.sign * values[trade.variable][trade.subscripts] for trade in trades]
        for unit in self.units[t]:
            seen.append(sum(outputs[t, b.holder, b.name] for b in self.market.supply[t] if b.holder == unit.name))
            seen += [0.0] * len(unit.parts)
        return np.array(seen)

    def with_rents_charged(self, y: Vector) -> Vector:
        """Return multipliers that charge the rents. Each held end pays all that it can before a shared column would
        gain, which would raise the bound."""
        y, most_held = y.copy(), dict[int, float]()
        for path in self.paths:
            if path.is_water:
                rows = [self._row_of[end] for end in path.ends]
                y[rows] = _summing_to(path.rent, y[rows])
        for pushed, water, _ in self._offsets():
            y[self._row_of[pushed]] = min(y[self._row_of[pushed]], y[self._row_of[water]])
        for path in self.paths:
            if not path.is_water:
                pushed_row, held_row = (self._row_of[end] for end in path.ends)
                most_held[held_row] = min(most_held.get(held_row, np.inf), path.rent + y[pushed_row])
        y[list(most_held)] = list(most_held.values())
        return y


def _summing_to(total: float, amounts: Vector) -> Vector:
    evened = np.maximum(amounts + (total - amounts.sum()) / len(amounts), 0)
    return evened * (total / evened.sum()) if evened.sum() > total else evened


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
        """Return the multipliers that look best by the points so far. `model_bound` is what they promise, and `plan` is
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
    """Return the MW that the unit offers up to a little above its price. Paid for less, an hour gains from pushing
    it."""
    price = prices[end.period, market.units[end.unit].bus]
    blocks = (block for block in market.supply[end.period] if block.holder == end.unit)
    return sum(block.size for block in blocks if block.price <= price + _ABOVE_THE_PRICE * abs(price))
