"""The one place that chooses how a subproblem is solved. To add a strategy, put it in this list."""

from ...market.model import Market
from ..task import Task
from . import milp, on_the_matrix, with_plants
from .coupled import passes
from .interface import Strategy
from .price_quota import strategy as price_quota
from .single_period import strategy as single_period

# The first that suits is taken. The last suits all.
STRATEGIES = (
    single_period.STRATEGY,
    price_quota.STRATEGY,
    passes.STRATEGY,
    on_the_matrix.STRATEGY,
    with_plants.STRATEGY,
    milp.STRATEGY,
)


def strategy_for(task: Task, market: Market) -> Strategy:
    return next(strategy for strategy in STRATEGIES if strategy.suits(task, market))
