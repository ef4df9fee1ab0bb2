"""What every engine offers."""

import math
from dataclasses import dataclass, field
from typing import Protocol

from ...market.records import Values
from ...runtime.deadline import Deadline
from ..rendering.forms import Problem


@dataclass(frozen=True)
class Solution:
    """`values` is empty if there is no point. `bound` limits a maximised objective from above."""

    status: str  # "optimal", "limit", "infeasible", "unbounded" or "failed"
    bound: float = math.inf
    values: Values = field(default_factory=dict)
    row_duals: Values = field(default_factory=dict)  # of the objective in each row's bound; for the market form only
    message: str = ""
    is_doubted: bool = False  # by the solver itself, which stopped before any limit


class Engine(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def solver(self) -> str: ...

    def solve(self, problem: Problem, gap: float, deadline: Deadline, start: Values | None = None) -> Solution: ...
