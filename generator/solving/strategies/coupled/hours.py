"""The steps on one hour of a coupled subproblem, cut loose and priced by multipliers."""

from typing import NamedTuple

from ....ampl.rendering.library import Templates
from ....market.matrix import Vector
from ....market.model import Market
from ....market.outcomes import Outcome
from ....market.ranges import Ranges
from ....market.records import Index
from ....runtime.deadline import Deadline
from ... import effort
from ...case_clearing import CaseClearing
from ...heuristics.price_scan import scan_prices
from ..single_period.branching import Tree
from ..single_period.tightening import narrowest
from .linked_period import FineRelaxation, Hour, LinkedPeriod, LinkedRelaxation


class Point(NamedTuple):
    """Of an hour's relaxation."""

    worth: float  # with no multipliers
    seen: Vector  # what the other hours see of it
    prices: dict[Index, float]

    def worth_under(self, gains: Vector) -> float:
        return self.worth + float(gains @ self.seen)


def trial_hour(market: Market, deadline: Deadline) -> Outcome | None:
    """Good offers, as if nothing joined this hour to the others."""
    return scan_prices(CaseClearing(Templates(), market, with_company=False), deadline)


def solve_hour(hour: Hour, known: float, slack: float, deadline: Deadline) -> tuple[float, list[Point]]:
    """A bound on its objective, and the points met on the way. The value `known` is reached by an earlier point."""
    period = LinkedPeriod(hour)
    rough = LinkedRelaxation(period, period.box_of(hour.ranges))
    relaxation = FineRelaxation(period, narrowest(rough, known, deadline.share(effort.SHARE_FOR_NARROWING)).box)
    found: list[Point] = []

    def keep(x: Vector, is_equilibrium: bool) -> float:
        if not is_equilibrium:
            return known
        seen, value = relaxation.seen_by_others(x), relaxation.matrix.objective(x)
        prices = zip(period.buses, x[relaxation.prices][relaxation.zone].tolist(), strict=True)
        found.append(Point(value - float(hour.gains @ seen), seen, {(period.t, bus): p for bus, p in prices}))
        return value

    tree = Tree(relaxation, keep, known, 0.0, slack=slack)
    tree.grow(deadline)
    return max(tree.bound, known), found


def narrow_hour(hour: Hour, least: float, deadline: Deadline) -> Ranges:
    """The ranges of all points whose objective reaches `least`."""
    period = LinkedPeriod(hour)
    narrow = narrowest(LinkedRelaxation(period, period.box_of(hour.ranges)), least, deadline)
    return period.narrowed(hour.ranges, narrow.box)
