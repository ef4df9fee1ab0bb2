"""The tight form of some periods within their current ranges, as text and as a matrix."""

from dataclasses import dataclass, replace

import numpy as np

from ...ampl.engines.translator import translate
from ...ampl.rendering.forms import Problem, tight_problem
from ...ampl.rendering.library import Templates
from ...ampl.rendering.staircases import Staircases, build_staircases
from ...market.islands import Island, narrow_borders, release_slack_limits, release_unreached
from ...market.matrix import Matrix
from ...market.model import Market
from ...market.ranges import Ranges
from ...market.records import Values
from .links import narrow_links

LINKING_ROWS = {"rise_max", "fall_max", "energy_max", "own_energy_max", "link_value_definition", "link_excess_max"}


@dataclass
class TightModel:
    """`islands` is None if an edit has changed how the network forms prices.

    With a `shift` this is one hour cut out of a coupled subproblem: its link values are free within their ranges, and
    the shift adds the multipliers' terms to its objective.
    """

    templates: Templates
    market: Market
    islands: list[Island] | None
    ranges: Ranges
    shift: Values | None = None

    def draw_conclusions(self) -> None:
        """Everything that follows from the ranges with no LP."""
        if self.shift is None:
            narrow_links(self.market, self.ranges)
        release_unreached(self.market, self.ranges)
        narrow_borders(self.market, self.ranges)
        if self.islands is not None:
            release_slack_limits(self.market, self.islands, self.ranges)

    def text(self) -> tuple[Staircases, Problem]:
        self.draw_conclusions()
        stairs = build_staircases(self.market, self.ranges, self.islands)
        return stairs, tight_problem(self.templates, self.market, self.ranges, stairs, self.shift is not None)

    def build(self) -> "Built":
        stairs, problem = self.text()
        matrix = translate(problem)
        if self.shift is not None:
            cost = matrix.cost + matrix.vector(self.shift)
            opened = matrix.bounded({"link_value": self.ranges["link_value"]})
            matrix = replace(opened.with_rows(~matrix.row_mask(LINKING_ROWS.__contains__)), cost=cost)
        return Built(stairs, problem, matrix)


@dataclass(frozen=True)
class Built:
    stairs: Staircases
    problem: Problem
    matrix: Matrix

    @property
    def binaries(self) -> int:
        return int(np.count_nonzero(self.matrix.integer))
