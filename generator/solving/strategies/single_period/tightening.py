"""Narrow a box: push each price and limit as far as the relaxation lets it go while the profit stays high."""

from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from ....market.islands import most_price_gaps
from ....market.matrix import Vector
from ....market.ranges import round_all_up, round_up, with_margin
from ....runtime.deadline import Deadline
from ... import effort
from ...bounds.tightening_lp import TighteningLP
from .nodes import Box
from .relaxation import Relaxation

R = TypeVar("R", bound=Relaxation)


def narrowest(relaxation: R, least_profit: float, deadline: Deadline, few_choices: int = effort.FEW_CHOICES) -> R:
    while relaxation.choices > few_choices and not deadline.expired:
        before, relaxation = relaxation, relaxation.within(_narrowed(relaxation, least_profit, deadline))
        has_fewer_limits = len(relaxation.priced) < effort.WORTH_A_SMALLER_LP * len(before.priced)
        if relaxation.choices >= effort.WORTH_NARROWING_AGAIN * before.choices and not has_fewer_limits:
            break
    return relaxation


def roughly_narrowed(relaxation: R, least_profit: float, deadline: Deadline) -> R:
    """By three LPs an island. They are too unlike for the primal method to gain from each other."""
    box = _from_a_reference_zone(relaxation, _earning(relaxation, least_profit, deadline, by_primal=False))
    return relaxation.within(box) if box else relaxation


def _earning(relaxation: Relaxation, least_profit: float, deadline: Deadline, by_primal: bool = True) -> TighteningLP:
    program = partial(relaxation.program, new_costs=by_primal)
    return TighteningLP(relaxation.matrix.with_cutoff(with_margin(least_profit)), deadline, program)


def _narrowed(relaxation: Relaxation, least_profit: float, deadline: Deadline) -> Box:
    """Keeps every point that earns `least_profit`."""
    tightening = _earning(relaxation, least_profit, deadline)
    box, few = relaxation.box, effort.WORTH_A_SMALLER_LP * len(relaxation.priced)
    if len(relaxation.priced):  # every price takes two LPs, which are quicker once most limits are gone
        box = _from_a_reference_zone(relaxation, tightening) or box
        if relaxation.is_large and np.count_nonzero(box.priced) >= few:
            box = _without_unreached_limits(relaxation, box, tightening)
        if np.count_nonzero(box.priced) < few:
            return box
    low, high = (ends[relaxation.zone] for ends in _prices(relaxation, tightening))
    low = np.clip(low, box.low, box.high)
    box = relaxation.period.released(replace(box, low=low, high=np.clip(high, low, box.high)))
    box = _without_unreached_limits(relaxation, box, tightening)
    duals, slacks = box.most_dual.copy(), box.most_slack.copy()
    for at, dual, slack in _limits(relaxation):
        if duals[at] > 0:
            duals[at] = min(duals[at], round_up(tightening.furthest(dual, 1, duals[at])))
            slacks[at] = min(slacks[at], round_up(tightening.furthest(slack, 1, slacks[at])))
    return replace(box, most_dual=duals, most_slack=slacks)


def _limits(relaxation: Relaxation) -> list[tuple[int, int, int]]:
    """Each limit's place in a box, and the columns of its dual and its slack."""
    limits = relaxation.limits
    return list(zip(relaxation.priced.tolist(), limits.duals.tolist(), limits.slacks.tolist(), strict=True))


def _without_unreached_limits(relaxation: Relaxation, box: Box, tightening: TighteningLP) -> Box:
    duals = box.most_dual.copy()
    tightening.lp.set_bounds([dual for at, dual, _ in _limits(relaxation) if duals[at] == 0], 0.0, 0.0)
    tightening.forget()
    for at, dual, slack in _limits(relaxation):
        if duals[at] > 0 and round_up(tightening.furthest(slack, -1, 0.0)) < 0:
            duals[at] = 0.0
            tightening.lp.set_bounds([dual], 0.0, 0.0)
    return replace(box, most_dual=duals)


def _from_a_reference_zone(relaxation: Relaxation, tightening: TighteningLP) -> Box | None:
    """From the limits' whole rent and one price an island."""
    box, priced, effect = relaxation.box, relaxation.priced, relaxation.effect
    limits = relaxation.period.weight[priced]
    rent = round_up(tightening.most(relaxation.duals[: len(priced)].tolist(), limits))
    if not limits.all() or rent == np.inf:
        return None
    duals, low, high = box.most_dual.copy(), relaxation.low.copy(), relaxation.high.copy()
    duals[priced] = np.minimum(duals[priced], round_all_up(rent / limits))
    for island in range(relaxation.island.max() + 1):
        zones = np.flatnonzero(relaxation.island == island)
        reference = zones[np.argmax(_at_stake(relaxation)[zones])]
        drops = effect[:, zones] - effect[:, [reference]]
        for sign, ends in ((-1, low), (1, high)):
            most = min(
                sign * ends[reference], tightening.most([int(relaxation.prices[reference])], np.array([float(sign)]))
            )
            reach = most_price_gaps(-sign * drops, duals[priced], limits, rent)
            ends[zones] = sign * np.minimum(sign * ends[zones], round_all_up(most + reach))
    return relaxation.period.released(Box(low[relaxation.zone], high[relaxation.zone], duals, box.most_slack))


def _at_stake(relaxation: Relaxation) -> Vector:
    """The others' supply between the ends of each zone's range of prices, plus the company's capacity there."""
    others = relaxation.corner_supply[relaxation.last] - relaxation.corner_supply[relaxation.first]
    return others + relaxation.by_zone(
        relaxation.own_zone, relaxation.period.size - np.minimum(relaxation.period.least, 0)
    )


def _worth_probing(at_stake: Vector) -> list[int]:
    """The most first. Of many zones, those with the least at stake hardly move the bound."""
    zones = np.argsort(-at_stake)[: np.count_nonzero(at_stake)]
    enough = np.searchsorted(np.cumsum(at_stake[zones]), effort.SHARE_OF_THE_STAKE_PROBED * at_stake.sum()) + 1
    return zones[: max(int(enough), effort.ZONES_ALWAYS_PROBED)].tolist()


def _prices(relaxation: Relaxation, tightening: TighteningLP) -> tuple[np.ndarray, np.ndarray]:
    """Each result narrows the LP for the next."""
    ends = {-1: -relaxation.low, 1: relaxation.high.copy()}
    first, last, prices = relaxation.first, relaxation.last, relaxation.corner_price
    probed = _worth_probing(_at_stake(relaxation))
    for sign in (-1, 1):  # all lows, then all highs: each LP then starts near its answer
        for zone in probed:
            most = round_up(tightening.furthest(int(relaxation.prices[zone]), sign, ends[sign][zone]))
            if -ends[-sign][zone] <= most < ends[sign][zone]:
                ends[sign][zone] = most
                beyond = first[zone] + np.flatnonzero(sign * prices[first[zone] : last[zone] + 1] > most)
                is_out = np.zeros(len(prices), dtype=bool)
                is_out[beyond[1:] if sign > 0 else beyond[:-1]] = True
                tightening.lp.set_bounds(relaxation.weights[is_out[relaxation.mixed.corner]], 0.0, 0.0)
                tightening.lp.set_bounds([relaxation.prices[zone]], -ends[-1][zone], ends[1][zone])
    return -ends[-1], ends[1]
