"""The plan of the company's stores for a day to come, and what such a plan has gained on days left out."""

import numpy as np

from ...ampl.edits.added_profit import added_at_cost
from ...errors import SolveError
from ...market.model import Market
from ...runtime.deadline import Deadline
from .. import effort
from ..clearing import Clearing
from ..scenarios.as_seller import StoreSteps, as_seller
from ..scenarios.curves import Rules
from ..scenarios.store_steps import PooledProfits, at_any_price, extreme_prices, nearest_allowed
from ..task import Task


class StorePlanner:
    """A plan fits the mean of several days, so it leans on no one day's prices."""

    def __init__(self, markets: list[Market], rules: Rules) -> None:
        self.market, self.rules, self.extremes = markets[0], rules, extreme_prices(markets, rules, ticks_beyond=0)
        if (at_rest := nearest_allowed(self.market, {}, rules, Deadline())) is None:
            raise SolveError(
                "No plan was found that keeps the stores' limits in whole quantity ticks. Set a finer one."
            )
        self._at_rest, self._profits = at_rest, PooledProfits(markets, rules)

    def steps(self, is_fitted: np.ndarray, deadline: Deadline) -> tuple[StoreSteps, bool]:
        """And whether the search ended in time. With no better plan the stores rest, as far as their limits allow."""
        best = self._profits.best_plan(is_fitted / is_fitted.sum(), deadline)
        is_finished, soon = not deadline.expired, deadline.at_least(effort.SECONDS_TO_ROUND_A_PLAN)
        allowed = nearest_allowed(self.market, best, self.rules, soon) if best else None
        # The extremes of real days are the exchange's own limits, so no step may lie beyond them.
        return at_any_price(self._at_rest if allowed is None else allowed, self.extremes), is_finished


def gains_without_a_fold(
    task: Task, planner: StorePlanner, is_fitted: np.ndarray, left_out: list[Market], deadline: Deadline
) -> list[float] | None:
    """In each day left out. None if time ran out."""
    steps, is_finished = planner.steps(is_fitted, deadline)
    gains = [gain_of_a_plan(task, day, steps, planner.rules) for day in left_out if not deadline.expired]
    return gains if is_finished and len(gains) == len(left_out) else None


def gain_of_a_plan(task: Task, market: Market, steps: StoreSteps, rules: Rules) -> float:
    """With the units at cost, against the operator running the stores, which it does knowing the day."""
    return profit_at_cost(task, as_seller(market, steps, rules)) - profit_at_cost(task, market)


def profit_at_cost(task: Task, market: Market) -> float:
    clearing = Clearing(task.templates, market, asked=market.offers_at_cost())
    clearing.clear_as_asked()
    clearing.choose_prices()
    added = (
        added_at_cost(task.templates, task.edits, market, clearing.values()) if task.edits.adds_to_the_profit else None
    )
    return clearing.company.profit(clearing.x, clearing.row_duals) + (0.0 if added is None else float(added.sum()))
