"""Narrow a box: push each price and limit as far as the relaxation lets it go while the profit stays high."""

import numpy as np

from ....bounds.ranges import round_up, with_margin
from ....running.deadline import Deadline
from ....tightening.probe import Probe
from .arrays import Box
from .relaxation import Relaxation


def narrowed(relaxation: Relaxation, least_profit: float, deadline: Deadline) -> Box:
    """Keeps every point that earns `least_profit`."""
    probe = Probe(relaxation.matrix.with_cutoff(with_margin(least_profit)), deadline)
    low, high = _prices(relaxation, probe)
    box, zone = relaxation.box, relaxation.zone
    box = relaxation.period.released(Box(low[zone], high[zone], box.most_dual, box.most_slack))
    duals, slacks = box.most_dual.copy(), box.most_slack.copy()
    limits = list(zip(relaxation.priced.tolist(), relaxation.duals.tolist(), relaxation.slacks.tolist(), strict=False))
    released = [dual for at, dual, _ in limits if duals[at] == 0]
    probe.lp.set_bounds(released, 0.0, 0.0)
    probe.forget()
    for at, dual, slack in limits:
        if duals[at] > 0 and round_up(probe.furthest(slack, -1, 0.0)) < 0:
            duals[at] = 0.0
            probe.lp.set_bounds([dual], 0.0, 0.0)
    for at, dual, slack in (limit for limit in limits if duals[limit[0]] > 0):
        duals[at] = min(duals[at], round_up(probe.furthest(dual, 1, duals[at])))
        slacks[at] = min(slacks[at], round_up(probe.furthest(slack, 1, slacks[at])))
    return Box(box.low, box.high, duals, slacks)


def _prices(relaxation: Relaxation, probe: Probe) -> tuple[np.ndarray, np.ndarray]:
    """The zones with most at stake come first, and each result narrows the LP for the next."""
    ends = {-1: -relaxation.low, 1: relaxation.high.copy()}
    first, last, prices = relaxation.first, relaxation.last, relaxation.corner_price
    at_stake = relaxation.corner_supply[last] - relaxation.corner_supply[first]
    at_stake += relaxation.by_zone(relaxation.own_zone, relaxation.period.size)
    for sign in (-1, 1):  # all lows, then all highs: each LP then starts near its answer
        for zone in np.argsort(-at_stake)[: np.count_nonzero(at_stake)].tolist():
            most = round_up(probe.furthest(int(relaxation.prices[zone]), sign, ends[sign][zone]))
            if -ends[-sign][zone] <= most < ends[sign][zone]:
                ends[sign][zone] = most
                beyond = first[zone] + np.flatnonzero(sign * prices[first[zone] : last[zone] + 1] > most)
                probe.lp.set_bounds(beyond[1:] if sign > 0 else beyond[:-1], 0.0, 0.0)
                probe.lp.set_bounds([relaxation.prices[zone]], -ends[-1][zone], ends[1][zone])
    return -ends[-1], ends[1]
