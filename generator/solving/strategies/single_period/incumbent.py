"""From the company's outputs and the prices that go with them to an outcome of the whole market."""

import numpy as np

from ....market.matrix import Mask, Vector
from ....market.outcomes import Outcome, best_of
from ... import effort
from ...case_clearing import HAIR, CaseClearing
from .arrays import Period
from .one_price import Scan
from .plans import Candidate, outcome_of
from .relaxation import Relaxation


class Incumbent:
    """Keeps the best outcome. Each one is a clearing of the market's own LP, so its profit is really reached."""

    def __init__(self, period: Period, clearing: CaseClearing, best: Outcome | None) -> None:
        self.period, self.clearing, self.best = period, clearing, best
        limits = [(*family.split("_"), name) for family, name in period.limit_names]
        self._limited = np.array([clearing.matrix.columns[kind][period.t, name] for kind, _, name in limits], dtype=int)
        self._signs = np.repeat([1.0, -1.0], len(limits) // 2)
        self._were_full = np.zeros(len(limits), dtype=bool)  # in any trial

    def nearly_reached(self, outcome: Outcome) -> Mask:
        used = self._signs * self.clearing.matrix.vector(outcome.values)[self._limited]
        return self._were_full | (used >= effort.NEARLY_REACHED * self.period.limit)

    @property
    def profit(self) -> float:
        return self.best.value if self.best else -np.inf

    def try_outputs(self, outputs: Vector, only_if_better: bool = False) -> Outcome | None:
        if (earned := self.clearing.clear_at_best_prices(outputs)) is None:
            return None
        self._were_full |= self._signs * self.clearing.x[self._limited] >= self.period.limit - HAIR
        if only_if_better and earned <= self.profit:
            return None
        self.best = best_of(self.best, outcome := self.clearing.outcome())
        return outcome

    def try_scan(self, scan: Scan) -> None:
        if not self._try_prices(Candidate.of_scan(self.period, scan)):
            self.try_outputs(scan.outputs)

    def try_point(self, relaxation: Relaxation, x: Vector, is_equilibrium: bool) -> float:
        plan = Candidate.at(relaxation, x)
        if not (is_equilibrium and self._try_prices(plan)):
            self.try_outputs(plan.outputs, only_if_better=True)
        return self.profit

    def _try_prices(self, plan: Candidate) -> bool:
        """Whether these are prices of the market when the company sells that much."""
        if plan.profit <= self.profit:
            return True
        self.best = best_of(self.best, outcome := outcome_of(plan, self.clearing))
        return outcome is not None
