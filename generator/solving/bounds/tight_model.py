"""The tight form of some periods within their current ranges, as text and as a matrix."""

from dataclasses import dataclass

import numpy as np

from ...ampl.rendering.big_m import Staircases, build_staircases
from ...ampl.rendering.forms import Problem, tight_problem
from ...ampl.rendering.library import Templates
from ...engines.translator import translate
from ...market.islands import Island, narrow_borders, release_slack_limits, release_unreached
from ...market.matrix import Matrix
from ...market.model import Market
from ...market.ranges import Ranges
from .links import narrow_links


@dataclass
class TightModel:
    """`islands` is None if an edit has changed how the network forms prices."""

    templates: Templates
    market: Market
    islands: list[Island] | None
    ranges: Ranges

    def draw_conclusions(self) -> None:
        """Everything that follows from the ranges with no LP."""
        narrow_links(self.market, self.ranges)
        release_unreached(self.market, self.ranges)
        narrow_borders(self.market, self.ranges)
        if self.islands is not None:
            release_slack_limits(self.market, self.islands, self.ranges)

    def text(self) -> tuple[Staircases, Problem]:
        self.draw_conclusions()
        stairs = build_staircases(self.market, self.ranges, self.islands)
        return stairs, tight_problem(self.templates, self.market, self.ranges, stairs)

    def build(self) -> "Built":
        stairs, problem = self.text()
        return Built(self.ranges, stairs, problem, translate(problem))


@dataclass(frozen=True)
class Built:
    ranges: Ranges
    stairs: Staircases
    problem: Problem
    matrix: Matrix

    @property
    def binaries(self) -> int:
        return int(np.count_nonzero(self.matrix.integer))
