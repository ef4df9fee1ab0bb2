"""The one place that chooses how a span is solved. To add a way, put it in this list."""

from ...market.model import Market
from ..task import Task
from . import milp
from .coupled import passes
from .interface import Way
from .single_period import strategy as hourly

WAYS = (hourly.WAY, passes.WAY, milp.WAY)  # the first that suits is taken; the last suits all


def way_for(task: Task, market: Market) -> Way:
    return next(way for way in WAYS if way.suits(task, market))
