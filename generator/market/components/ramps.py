"""Limits on how far a unit's output may move from one period to the next."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

from .interface import Component, Data, Fields, Finite, Limit, Members

if TYPE_CHECKING:
    from ..from_case import CaseRows
    from ..lp_builder import LPBuilder
    from ..model import Market

_ROUNDING = 1e-9
_FIELDS = ("ramps_up", "ramps_down")  # each lists the later period and the unit


class Ramps(Component):
    limits = (Limit("rise_max", "rising"), Limit("fall_max", "falling"))

    def read(self, case: CaseRows, earlier: Fields) -> Fields:
        every = [(t, name, unit) for t in case.periods[1:] for name, unit in earlier["units"].items()]
        return {
            "ramps_up": tuple((t, name) for t, name, unit in every if unit.ramp_up < math.inf),
            "ramps_down": tuple((t, name) for t, name, unit in every if unit.ramp_down < math.inf),
        }

    def within(self, market: Market, periods: tuple[int, ...]) -> Fields:
        inside = set(periods)
        return {
            name: tuple((t, u) for t, u in getattr(market, name) if t in inside and t - 1 in inside) for name in _FIELDS
        }

    def shifted(self, market: Market, by: int) -> Fields:
        return {name: tuple((t + by, u) for t, u in getattr(market, name)) for name in _FIELDS}

    def joined_periods(self, market: Market) -> set[int]:
        return {t for t, _ in market.ramps_up + market.ramps_down}

    def without_idle_limits(self, market: Market) -> Fields:
        units, capacity = market.units, market.capacity if self.joined_periods(market) else {}
        return {
            "ramps_up": tuple((t, u) for t, u in market.ramps_up if units[u].ramp_up < capacity[t, u] - _ROUNDING),
            "ramps_down": tuple(
                (t, u) for t, u in market.ramps_down if units[u].ramp_down < capacity[t - 1, u] - _ROUNDING
            ),
        }

    def add_to_lp(self, market: Market, lp: LPBuilder) -> None:
        for name, ramps, sign in (("rise_max", market.ramps_up, 1.0), ("fall_max", market.ramps_down, -1.0)):
            limits = [market.units[u].ramp_up if sign > 0 else market.units[u].ramp_down for _, u in ramps]
            for row, (t, u) in zip(lp.add_rows(name, list(ramps), -math.inf, limits), ramps, strict=True):
                lp.add_output(row, t, u, sign)
                lp.add_output(row, t - 1, u, -sign)

    def data(self, market: Market) -> Iterator[Data]:
        for name in ("ramp_up", "ramp_down"):
            yield Finite(name, {(unit,): mw for unit, mw in _per_hour(market, name).items()})
        yield Members("RAMPS_UP", market.ramps_up)
        yield Members("RAMPS_DOWN", market.ramps_down)


def _per_hour(market: Market, ramp: str) -> dict[str, float]:
    return {name: getattr(unit, ramp) / market.scale.hours for name, unit in market.units.items()}
