"""The rows that join the hours of a coupled subproblem, over what each hour shows of itself and some shared columns."""

import numpy as np
from scipy import sparse

from ....engines.translator import market_matrix
from ....market.components.stores import OWN_LEVEL_ROWS
from ....market.matrix import Matrix, Vector
from ....market.model import Market
from ....market.ranges import Ranges
from ....market.records import Index, Values
from ...subproblem import Task
from .link_prices import HELD, PUSHED, WATER, End, Part, parts_of, paths_of
from .linked_units import LinkedUnit

RAMP_ROWS = ("rise_max", "fall_max")
_ROWS_ON_OUTPUTS = (*RAMP_ROWS, "energy_max", "own_energy_max", OWN_LEVEL_ROWS)
_SHOWN = ("output", "mw_discharged", "mw_charged", "mw_bought")
_ZERO = 1e-7


class Linking:
    """First come the rows on outputs. Then each end of a rival's paths has one: a held end is at most the paths that
    reach it, and a pushed end is at least those that leave it."""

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
        """The stores' levels, a user's own variables, the paths, whose rents come out of the profit, and offsets."""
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
        """A push and a water value cancel within a link value, so no hour shows that much of either."""
        most_water = {end: path.most for path in self.paths for end in path.ends if end.length == WATER}
        pairs = ((end, end._replace(sign=HELD, length=WATER)) for end in self.ends if end.sign == PUSHED)
        return [(pushed, water, most_water[water]) for pushed, water in pairs if water in most_water]

    def gains(self, t: int, y: Vector) -> Vector:
        """What the multipliers `y` pay an hour for each thing that it shows."""
        return -(y @ self.of_hour[t])

    def bound(self, y: Vector, of_the_hours: float) -> float:
        shared = self.shared
        reduced = shared.cost - y @ shared.a
        moving, priced = np.abs(reduced) > _ZERO, y != 0
        ends = np.where(reduced > 0, shared.high, shared.low)
        sides = np.where(y > 0, self.row_high, self.row_low)
        return of_the_hours + float(reduced[moving] @ ends[moving] + y[priced] @ sides[priced])

    def seen(self, t: int, values: Values) -> Vector:
        """Of an hour that was cleared by itself."""
        outputs = values.get("output", {})
        trades = (self.market.trades[index] for index in self.trades[t])
        seen = [trade.sign * values[trade.variable][trade.subscripts] for trade in trades]
        for unit in self.units[t]:
            seen.append(sum(outputs[t, b.holder, b.name] for b in self.market.supply[t] if b.holder == unit.name))
            seen += [0.0] * len(unit.parts)
        return np.array(seen)

    def with_rents_charged(self, y: Vector) -> Vector:
        """Each held end pays all that it can before a shared column would gain, which would raise the bound."""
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
