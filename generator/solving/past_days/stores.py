"""The plan of the company's stores for a day to come, and what such a plan has gained on days left out."""

import numpy as np

from ...errors import SolveError
from ...market.model import Market
from ...runtime.deadline import Deadline
from ..clearing import Clearing
from ..scenarios.as_seller import StoreSteps, as_seller
from ..scenarios.curves import Rules
from ..scenarios.store_steps import PooledProfits, at_any_price, nearest_allowed
from ..task import Task


class StorePlanner:
    """A plan fits the mean of several days, so it leans on no one day's prices."""

    def __init__(self, markets: list[Market], rules: Rules) -> None:
        self.markets, self.rules, self._profits = markets, rules, PooledProfits(markets)

    def steps(self, is_fitted: np.ndarray) -> StoreSteps:
        best = self._profits.best_plan(is_fitted / is_fitted.sum(), Deadline())
        for plan in (best or {}, {}):
            if (allowed := nearest_allowed(self.markets[0], plan, self.rules)) is not None:
                # The extremes of real days are the exchange's own limits, so no step may lie beyond them.
                return at_any_price(allowed, self.markets, self.rules, ticks_beyond=0)
        raise SolveError("No plan was found that keeps the stores' limits in whole quantity ticks. Set a finer one.")


def gain_of_a_plan(task: Task, market: Market, steps: StoreSteps, rules: Rules) -> float:
    """With the units at cost, against the operator running the stores, which it does knowing the day."""
    return profit_at_cost(task, as_seller(market, steps, rules)) - profit_at_cost(task, market)


def profit_at_cost(task: Task, market: Market) -> float:
    clearing = Clearing(task.templates, market, asked=market.offers_at_cost())
    clearing.clear_as_asked()
    clearing.choose_prices()
    return clearing.company.profit(clearing.x, clearing.row_duals)
