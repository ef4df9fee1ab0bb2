"""The plan of the company's stores for a day to come."""

import numpy as np

from ...errors import SolveError
from ...market.matrix import Vector
from ...market.model import Market
from ...runtime.deadline import Deadline
from .. import effort
from ..scenarios.as_seller import StoreSteps
from ..scenarios.curves import Rules
from ..scenarios.store_steps import PooledProfits, at_any_price, extreme_prices, nearest_allowed


class StorePlanner:
    """A plan fits the mean of several days, so it leans on no one day's prices."""

    def __init__(self, markets: list[Market], rules: Rules) -> None:
        self.market, self.rules, self.extremes = markets[0], rules, extreme_prices(markets, rules, ticks_beyond=0)
        if (at_rest := nearest_allowed(self.market, {}, rules, Deadline())) is None:
            raise SolveError(
                "No plan was found that keeps the stores' limits in whole quantity ticks. Set a finer one."
            )
        self._at_rest, self._profits = at_rest, PooledProfits(markets, rules)

    def steps(self, is_fitted: np.ndarray, deadline: Deadline, shifts: Vector | None = None) -> tuple[StoreSteps, bool]:
        """And whether the search ended in time. With no better plan the stores rest, as far as their limits allow.
        `shifts` are added to the prices, by period."""
        best = self._profits.best_plan(is_fitted / is_fitted.sum(), deadline, shifts)
        is_finished, soon = not deadline.expired, deadline.at_least(effort.SECONDS_TO_ROUND_A_PLAN)
        allowed = nearest_allowed(self.market, best, self.rules, soon) if best else None
        # The extremes of real days are the exchange's own limits, so no step may lie beyond them.
        return at_any_price(self._at_rest if allowed is None else allowed, self.extremes), is_finished
