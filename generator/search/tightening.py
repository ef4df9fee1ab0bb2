"""Narrow the ranges: push each price and flow as far as the LP relaxation lets it go while the profit stays high."""

import math

from ..bounds.network import release_slack_limits
from ..bounds.ranges import LINK_PAIRS, NETWORK_PAIRS, round_up
from ..bounds.staircases import Staircase
from ..engines.deadline import Deadline
from .hull import Hull
from .setup import with_margin
from .tight_model import Built, TightModel

FEW_BINARIES = 40
_WORTH_ANOTHER_ROUND = 0.85  # the share of binaries that a round must get below
_MOST_ROUNDS = 10
_FIRST_BATCHES = 4


def tighten(model: TightModel, least_profit: float, deadline: Deadline) -> Built:
    """Keeps every point of the model that earns `least_profit`, and returns the last model built."""
    built, before = model.build(), math.inf
    for _ in range(_MOST_ROUNDS):
        first = before == math.inf
        if deadline.expired or (not first and not FEW_BINARIES < built.binaries < _WORTH_ANOTHER_ROUND * before):
            break
        before = built.binaries
        # The first big-M values of the network are so large that their rows only slow the LP down.
        matrix = built.matrix.with_rows(~built.matrix.row_mask(_is_network_pair)) if first else built.matrix
        hull = Hull(matrix.with_cutoff(with_margin(least_profit)), model.market, built.stairs, deadline)
        _narrow_levels(model, hull, built, first)
        _narrow_limits(model, hull, built)
        built = model.build()
    return built


def _is_network_pair(family: str) -> bool:
    return family.removesuffix("_slack_off").removesuffix("_dual_off") in NETWORK_PAIRS


def _narrow_levels(model: TightModel, hull: Hull, built: Built, first: bool) -> None:
    """The largest staircases first. They often prove the whole network free, and then all buses share their range."""
    stairs = [stair for stair in built.stairs.all if stair.steps or not first]
    stairs.sort(key=lambda stair: stair.net_supply[0] - stair.net_supply[-1])
    batches = _FIRST_BATCHES if first and model.islands and not model.ranges.linked_units(model.market) else 1
    size = math.ceil(len(stairs) / batches) or 1
    for start in range(0, len(stairs), size):
        for sign in (-1, 1):  # all lows, then all highs: each LP then starts near its answer
            for stair in stairs[start : start + size]:
                _narrow_level(model, hull, stair, sign)
        if model.islands is not None:
            release_slack_limits(model.market, model.islands, model.ranges)
            if not any(high for dual in NETWORK_PAIRS.values() for _, high in model.ranges[dual].values()):
                return


def _narrow_level(model: TightModel, hull: Hull, stair: Staircase, sign: int) -> None:
    t, ranges = stair.period, model.ranges
    end = stair.top if sign > 0 else -stair.bottom
    most = round_up(hull.furthest(hull.column("level", (t, stair.number)), sign, end))
    if most >= end:
        return
    name, members = ("faced_price", [stair.unit]) if stair.unit else ("price", stair.buses)
    for member in members:
        ranges.narrow(name, (t, member), stair.bottom, stair.top)
        ranges.narrow(name, (t, member), **({"high": most} if sign > 0 else {"low": -most}))
    hull.confine(stair, *ranges[name][t, members[0]])


def _narrow_limits(model: TightModel, hull: Hull, built: Built) -> None:
    ranges = model.ranges
    for pair, dual in (NETWORK_PAIRS | LINK_PAIRS).items():
        kind, side, _ = dual.split("_")
        for index in built.matrix.columns.get(pair, {}):
            if pair in NETWORK_PAIRS and ranges.most(dual, index) > 0:
                sign = 1 if side == "max" else -1
                limit = model.market.lines[index[1]].capacity if kind == "flow" else math.pi
                if round_up(hull.furthest(hull.column(kind, index), sign, limit)) < limit:
                    ranges.narrow(dual, index, high=0.0)
            column = hull.column(dual, index)
            if ranges.most(dual, index) > 0:
                ranges.narrow(dual, index, high=round_up(hull.furthest(column, 1, ranges.most(dual, index))))
            hull.lp.set_bounds([column], [0.0], [ranges.most(dual, index)])
            if ranges.most(dual, index) == 0:
                hull.lp.set_bounds([hull.column(pair, index)], [0.0], [0.0])
