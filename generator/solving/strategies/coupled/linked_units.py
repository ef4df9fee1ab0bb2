"""A rival whose ramps or water join the hours, as one hour by itself sees it.

It faces its bus's price less its link value, so at one price it may make any of several outputs. Multipliers pay for
the output, and for each part of the link value.
"""

from typing import NamedTuple

import numpy as np

from ....market.linear_market import Positions
from ....market.matrix import Mask, Vector
from ....market.model import Market
from ....market.ranges import Interval
from .link_prices import HELD, PUSHED, Part

_ROUNDING = 1e-6  # MW
_DECIMALS = 9  # slopes that agree to these are one


class Choices(NamedTuple):
    """The best link value at each of some prices, in rows, and at each level of output, in columns."""

    worth: Vector  # minus infinity where no link value brings that output about
    link_value: Vector
    part: Positions  # the one that takes it


class LinkedUnit:
    def __init__(self, market: Market, t: int, name: str, parts: list[Part], link_range: Interval) -> None:
        self.name, self.bus, self.parts, self._link_range = name, market.units[name].bus, parts, link_range
        blocks = [block for block in market.supply[t] if block.holder == name]
        free = sorted((block.price, block.size - block.least) for block in blocks if block.size > block.least)
        self._offers, sizes = np.array(free, dtype=float).reshape(-1, 2).T
        self._tops = sum(block.least for block in blocks) + np.r_[0, np.cumsum(sizes)]

        self.levels = self._tops
        for part in parts:
            if self._tops[0] < part.level < self._tops[-1] and np.abs(self.levels - part.level).min() > _ROUNDING:
                self.levels = np.sort(np.r_[self.levels, part.level])
        # The prices that it may face at each level lie between the offers on either side.
        padded = np.r_[-np.inf, self._offers, np.inf]
        self._lowest_faced = padded[np.searchsorted(self._tops, self.levels, side="left")]
        self._highest_faced = padded[np.searchsorted(self._tops, self.levels, side="right")]

    def output_if_free(self, prices: Vector, is_after: Mask) -> Vector:
        """With no link value. A block at that very price runs at the corner after its step."""
        before, after = (np.searchsorted(self._offers, prices, side=side) for side in ("left", "right"))
        return self._tops[np.where(is_after, after, before)]

    def choices(self, prices: Vector, gains: Vector) -> Choices:
        """`gains` is what the multipliers pay for a MW, and then for a unit of each part."""
        least, most = prices[:, None] - self._highest_faced, prices[:, None] - self._lowest_faced
        least[:, -1] = np.minimum(self._link_range[0], most[:, -1])
        most[:, 0] = np.maximum(self._link_range[1], least[:, 0])
        (held_part, if_held), (pushed_part, if_pushed) = self._best_parts(gains, HELD), self._best_parts(gains, PUSHED)
        most = np.where(held_part < 0, np.minimum(most, 0), most)
        least = np.where(pushed_part < 0, np.maximum(least, 0), least)

        def worth(link_value: Vector) -> Vector:
            return link_value * np.where(link_value > 0, self.levels + if_held, self.levels - if_pushed)

        best = np.clip(0, least, most)
        for end in (least, most):
            best = np.where(worth(end) > worth(best), end, best)
        total = np.where(least <= most, worth(best) + gains[0] * self.levels, -np.inf)
        return Choices(total, best, np.where(best > 0, held_part, pushed_part))

    def _best_parts(self, gains: Vector, sign: int) -> tuple[Positions, Vector]:
        """At each level, the part of that sign that is paid most, and what it is paid. It is -1 if none is allowed."""
        best, paid = np.full(len(self.levels), -1), np.zeros(len(self.levels))
        for at, (part, gain) in enumerate(zip(self.parts, gains[1:].tolist(), strict=True)):
            if part.end.sign == sign:
                is_better = (sign * (self.levels - part.level) >= -_ROUNDING) & ((best < 0) | (gain > paid))
                best[is_better], paid[is_better] = at, gain
        return best, paid

    def slopes(self, worth: Vector) -> Vector:
        """Of the least concave function above each row, from one level to the next. They are infinite beyond the
        levels that can be reached."""
        with np.errstate(invalid="ignore", divide="ignore"):
            chords = (worth[:, None, :] - worth[:, :, None]) / (self.levels - self.levels[:, None])
        steepest_to_here_or_on = np.fmax.accumulate(chords[:, :, ::-1], axis=2)[:, :, ::-1]
        flattest_from_here_or_before = np.fmin.accumulate(steepest_to_here_or_on, axis=1)
        return np.diagonal(flattest_from_here_or_before, offset=1, axis1=1, axis2=2).round(_DECIMALS)
