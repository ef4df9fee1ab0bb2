"""From the company's outputs and the prices that go with them to an outcome of the whole market."""

import numpy as np

from ....engines.matrix import Mask, Vector
from ....market.outcomes import Outcome, best_of
from ... import effort
from ...trial_market import TrialMarket
from .arrays import Period
from .one_price import Scan
from .relaxation import Relaxation

_HAIR = 1e-5  # MW held back, so that a price stays at the top of its step


class Answers:
    """Keeps the best outcome. Each one is a clearing of the market's own LP, so its profit is really reached."""

    def __init__(self, period: Period, trial: TrialMarket, best: Outcome | None) -> None:
        self.period, self.trial, self.best = period, trial, best
        limits = [(*family.split("_"), name) for family, name in period.limit_names]
        self._limited = np.array([trial.matrix.columns[kind][period.t, name] for kind, _, name in limits], dtype=int)
        self._signs = np.repeat([1.0, -1.0], len(limits) // 2)
        self._were_full = np.zeros(len(limits), dtype=bool)  # in any trial

    def nearly_reached(self, outcome: Outcome) -> Mask:
        used = self._signs * self.trial.matrix.vector(outcome.values)[self._limited]
        return self._were_full | (used >= effort.NEARLY_REACHED * self.period.limit)

    @property
    def profit(self) -> float:
        return self.best.value if self.best else -np.inf

    def try_outputs(self, outputs: Vector, only_if_better: bool = False) -> Outcome | None:
        outputs = np.clip(outputs - _HAIR * (outputs < self.period.size - _HAIR), self.period.least, self.period.size)
        if (earned := self.trial.clear_at(outputs)) is None:
            return None
        self._were_full |= self._signs * self.trial.x[self._limited] >= self.period.limit - _HAIR
        if only_if_better and earned <= self.profit:
            return None
        self.best = best_of(self.best, outcome := self.trial.outcome())
        return outcome

    def try_scan(self, scan: Scan) -> None:
        prices = np.full(len(self.period.buses), scan.price)
        if not self._try_prices(scan.outputs, prices, np.zeros(len(self.period.limit)), scan.profit):
            self.try_outputs(scan.outputs)

    def try_point(self, relaxation: Relaxation, x: Vector, is_equilibrium: bool) -> float:
        outputs, duals = x[relaxation.outputs], np.zeros(len(self.period.limit))
        duals[relaxation.priced] = x[relaxation.duals[: len(relaxation.priced)]]
        prices = x[relaxation.prices][relaxation.zone]
        if not (is_equilibrium and self._try_prices(outputs, prices, duals, relaxation.matrix.objective(x))):
            self.try_outputs(outputs, only_if_better=True)
        return self.profit

    def _try_prices(self, outputs: Vector, prices: Vector, duals: Vector, promised: float) -> bool:
        """Whether these are prices of the market when the company sells that much."""
        if promised <= self.profit:
            return True
        if self.trial.clear_at(np.clip(outputs, self.period.least, self.period.size)) is None:
            return False
        if not self.trial.adopt(self._slopes(prices, np.maximum(duals, 0))):
            return False
        self.best = best_of(self.best, outcome := self.trial.outcome())
        return outcome is not None

    def _slopes(self, prices: Vector, duals: Vector) -> Vector:
        """The slope of every row of the market's LP. Those of flows, borders and references follow from the rest."""
        period, matrix = self.period, self.trial.matrix
        rows, t, y = matrix.rows, period.t, np.zeros(len(matrix.row_low))
        for at in np.flatnonzero(duals).tolist():
            family, name = period.limit_names[at]
            y[rows[family][t, name]] = -duals[at] if family.endswith("max") else duals[at]
        y[[rows["balance"][t, bus] for bus in period.all_buses]] = period.at_every_bus(prices, duals)
        splits = prices[period.end] - prices[period.start]
        for side, clipped in (("max", np.maximum(splits, 0)), ("min", np.minimum(splits, 0))):
            y[list(rows.get(f"transfer_{side}", {}).values())] = -clipped
        for family, variable in (("flow_law", "flow"), ("reference_angle", "angle")):
            unmet = matrix.a.T @ y
            for index, row in rows.get(family, {}).items():
                y[row] = -unmet[matrix.columns[variable][index]]
        return y
