"""The one place that chooses how a span is solved. To add a way, put it in this list."""

from ..market.model import Market
from .task import Task
from .ways import direct
from .ways.coupled import passes
from .ways.hourly import way as hourly
from .ways.interface import Way

WAYS = (hourly.WAY, passes.WAY, direct.WAY)  # the first that suits is taken; the last suits all


def way_for(task: Task, market: Market) -> Way:
    return next(way for way in WAYS if way.suits(task, market))
